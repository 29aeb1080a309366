//! One connection between two members, shared by any number of [`Stream`]s.
//!
//! HTTP/2 would also multiplex, but a link does two things that it does not: it keeps all
//! messages in one order, which invalidation relies on, and it sends concurrent requests in one
//! write.

use std::{
    collections::{BTreeMap, VecDeque},
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use http_body::{Body, Frame};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::{frames::Encoder, message::Message, stream::Stream};
use crate::signal::wait_until;

/// Bodies wait while this much is unwritten, so pings and invalidations never queue behind more.
const BACKLOG: usize = 1 << 20;
/// The bytes of one body that may be in transit. A stalled reader holds up nothing else.
pub(super) const WINDOW: usize = 512 << 10;
/// A piece of a body below this size may be a small part of the buffer that it was read into.
const SMALL_PIECE: usize = 64 << 10;
/// Open streams, beyond which the other side's new ones are closed at once.
const MAX_STREAMS: usize = 1 << 16;
/// More unread messages than a sender that keeps to its window can cause.
const MAX_UNREAD: usize = 1 << 14;

#[derive(Debug)]
pub(crate) struct Link {
    state: Mutex<State>,
    /// The link fell quiet or closed.
    lost: Notify,
}

#[derive(Debug, Default)]
pub(super) struct State {
    pub(super) closed: bool,
    /// The other side has been silent for long enough to count as down.
    pub(super) quiet: bool,
    heard: bool,
    /// The other side would take an unknown message on an open stream for a fault.
    pub(super) is_first_release: bool,
    next_stream: u64,
    pub(super) inboxes: BTreeMap<u64, Inbox>,
    unwritten: Encoder,
    writer: Option<Waker>,
    pub(super) waiting_for_room: BTreeMap<u64, Waker>,
}

#[derive(Debug, Default)]
pub(super) struct Inbox {
    pub(super) unread: VecDeque<Message>,
    pub(super) closed: bool,
    /// Body bytes sent and not yet credited back.
    pub(super) in_transit: usize,
    /// Body bytes read and not yet credited back.
    pub(super) owed: usize,
    pub(super) reader: Option<Waker>,
    pub(super) sender: Option<Waker>,
    pub(super) unwanted: bool,
    /// The tasks that wait for it to be unwanted or closed.
    pub(super) watchers: Vec<Waker>,
}

impl Inbox {
    fn wake(&mut self) {
        if self.closed || self.unwanted {
            self.watchers.drain(..).for_each(Waker::wake);
        }
        self.reader.take().into_iter().chain(self.sender.take()).for_each(Waker::wake);
    }
}

impl State {
    pub(super) fn send(&mut self, stream: u64, message: &Message) {
        if !self.closed {
            self.unwritten.push(stream, message);
            self.writer.take().into_iter().for_each(Waker::wake);
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.unwritten.len() < BACKLOG
    }
}

/// A frame that no open stream was waiting for.
#[derive(Debug)]
pub(crate) enum Arrival {
    Control(Message),
    Opened(Stream, Message),
}

impl Link {
    /// The side that dialled numbers its streams 1, 3, 5 and the other 2, 4, 6.
    pub(crate) fn new(dialled: bool) -> (Arc<Self>, Outgoing) {
        let state = State { next_stream: if dialled { 1 } else { 2 }, ..State::default() };
        let link = Arc::new(Self { state: Mutex::new(state), lost: Notify::new() });
        (link.clone(), Outgoing { link, idle: false })
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(crate) fn set_first_release(&self, is_first_release: bool) {
        self.state().is_first_release = is_first_release;
    }

    pub(crate) fn is_first_release(&self) -> bool {
        self.state().is_first_release
    }

    pub(crate) fn send_control(&self, message: &Message) {
        self.state().send(0, message);
    }

    pub(crate) fn open(self: &Arc<Self>, message: &Message) -> Stream {
        let mut state = self.state();
        let id = state.next_stream;
        state.next_stream += 2;
        state.inboxes.insert(id, Inbox::default());
        state.send(id, message);
        Stream::new(self.clone(), id)
    }

    /// Notes a sign of life.
    pub(crate) fn hear(&self) {
        let mut state = self.state();
        (state.heard, state.quiet) = (true, false);
    }

    /// Whether anything has arrived since the last call.
    pub(crate) fn take_heard(&self) -> bool {
        std::mem::take(&mut self.state().heard)
    }

    /// Hands a frame to its stream, or back to the caller.
    pub(crate) fn deliver(self: &Arc<Self>, id: u64, message: Message) -> Option<Arrival> {
        if id == 0 {
            return Some(Arrival::Control(message));
        }
        let mut state = self.state();
        if let Some(inbox) = state.inboxes.get_mut(&id) {
            match message {
                Message::Credit(n) => {
                    inbox.in_transit = inbox.in_transit.saturating_sub(n as usize)
                }
                Message::Close => inbox.closed = true,
                Message::Unwanted => inbox.unwanted = true,
                _ if inbox.closed || inbox.unread.len() >= MAX_UNREAD => inbox.closed = true,
                // The reader is behind, and a slice would keep the link's whole read buffer alive.
                Message::Data(piece) if !inbox.unread.is_empty() && piece.len() < SMALL_PIECE => {
                    inbox.unread.push_back(Message::Data(Bytes::copy_from_slice(&piece)));
                }
                message => inbox.unread.push_back(message),
            }
            inbox.wake();
        } else if message.opens_stream() || matches!(message, Message::Unknown) {
            if id % 2 != state.next_stream % 2 && state.inboxes.len() < MAX_STREAMS {
                state.inboxes.insert(id, Inbox::default());
                return Some(Arrival::Opened(Stream::new(self.clone(), id), message));
            }
            state.send(id, &Message::Close);
        }
        None
    }

    pub(crate) fn is_up(&self) -> bool {
        let state = self.state();
        !state.closed && !state.quiet
    }

    pub(crate) fn has_room(&self) -> bool {
        self.state().has_room()
    }

    pub(crate) fn is_idle(&self) -> bool {
        let state = self.state();
        state.inboxes.is_empty() && state.unwritten.len() == 0
    }

    /// Fails everything that waits for a reply. Bodies in transit keep waiting: they cannot be
    /// fetched elsewhere, and the other side may only have stalled.
    pub(crate) fn fall_quiet(&self) {
        self.lose(|state| state.quiet = true);
    }

    pub(crate) fn close(&self) {
        self.lose(|state| state.closed = true);
    }

    fn lose(&self, how: impl FnOnce(&mut State)) {
        let mut state = self.state();
        how(&mut state);
        state.inboxes.values_mut().for_each(Inbox::wake);
        state.writer.take().into_iter().for_each(Waker::wake);
        drop(state);
        self.lost.notify_waiters();
    }

    /// Resolves once the link is quiet or closed.
    pub(crate) async fn down(&self) {
        self.until(|state| state.closed || state.quiet).await;
    }

    pub(crate) async fn closed(&self) {
        self.until(|state| state.closed).await;
    }

    async fn until(&self, reached: impl Fn(&State) -> bool) {
        wait_until(&self.lost, || reached(&self.state()).then_some(())).await;
    }
}

/// What a link writes, as a body for its transport. Dropping it closes the link.
#[derive(Debug)]
pub(crate) struct Outgoing {
    link: Arc<Link>,
    idle: bool,
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let Self { link, idle } = self.get_mut();
        let mut state = link.state();
        if *idle && state.unwritten.len() > 0 {
            // Tokio runs a woken task next. Going to the back of the queue instead lets the
            // other ready tasks add their frames, and one write carries them all.
            *idle = false;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        match state.unwritten.pop() {
            Some(chunk) => {
                if state.unwritten.len() < BACKLOG / 2 {
                    std::mem::take(&mut state.waiting_for_room).into_values().for_each(Waker::wake);
                }
                Poll::Ready(Some(Ok(Frame::data(chunk))))
            }
            None if state.closed => Poll::Ready(None),
            None => {
                *idle = true;
                state.writer = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.link.close();
    }
}
