//! One exchange on a link: a request, its replies, and their bodies.

use std::{
    error::Error,
    fmt,
    future::poll_fn,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame};

use super::{
    link::{Inbox, Link, WINDOW},
    message::Message,
};
use crate::{
    body::{Payload, Polled},
    error::BoxError,
};

/// The most body bytes in one frame.
pub(crate) const PIECE: usize = 128 << 10;
/// What a piece takes from the window beyond its bytes.
const PIECE_COST: usize = 64;

/// The other member is down, or ended the exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lost;

impl fmt::Display for Lost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("lost contact with the member that was sending the body")
    }
}

impl Error for Lost {}

/// Dropping a stream tells the other side, unless it was [finished](Self::finish).
#[derive(Debug)]
pub(crate) struct Stream {
    link: Arc<Link>,
    id: u64,
    finished: AtomicBool,
}

impl Stream {
    pub(super) fn new(link: Arc<Link>, id: u64) -> Self {
        Self { link, id, finished: AtomicBool::new(false) }
    }

    pub(crate) fn send(&self, message: &Message) {
        self.link.state().send(self.id, message);
    }

    /// Sends the message that ends the exchange.
    pub(crate) fn send_last(&self, message: &Message) {
        self.send(message);
        self.finish();
    }

    /// Notes that both sides know the exchange to be over.
    pub(crate) fn finish(&self) {
        self.finished.store(true, Relaxed);
    }

    /// The next message. It fails as soon as the link falls quiet.
    pub(crate) async fn recv(&self) -> Result<Message, Lost> {
        poll_fn(|cx| self.poll_recv(cx, false)).await
    }

    /// The message that ends the exchange.
    pub(crate) async fn recv_last(&self) -> Result<Message, Lost> {
        self.recv().await.inspect(|_| self.finish())
    }

    pub(crate) fn link(&self) -> &Arc<Link> {
        &self.link
    }

    /// Tells the owner that no caller on this node is waiting for the result any more.
    pub(crate) fn say_unwanted(&self) {
        let mut state = self.link.state();
        if !state.is_first_release {
            state.send(self.id, &Message::Unwanted);
        }
    }

    /// Resolves once the asker has said that, or has gone.
    pub(crate) async fn unwanted(&self) {
        self.until(|inbox| inbox.unwanted || inbox.closed).await;
    }

    /// Resolves once the other side has dropped the stream, or its link has closed.
    pub(crate) async fn closed(&self) {
        self.until(|inbox| inbox.closed).await;
    }

    async fn until(&self, reached: impl Fn(&Inbox) -> bool) {
        let watch = poll_fn(|cx| match self.link.state().inboxes.get_mut(&self.id) {
            Some(inbox) if !reached(inbox) => {
                if !inbox.watchers.iter().any(|waker| waker.will_wake(cx.waker())) {
                    inbox.watchers.push(cx.waker().clone());
                }
                Poll::Pending
            }
            _ => Poll::Ready(()),
        });
        tokio::select! {
            biased;
            () = watch => {}
            () = self.link.closed() => {}
        }
    }

    fn poll_recv(&self, cx: &mut Context<'_>, patient: bool) -> Poll<Result<Message, Lost>> {
        let state = &mut *self.link.state();
        let inbox = state.inboxes.get_mut(&self.id).ok_or(Lost)?;
        let Some(message) = inbox.unread.pop_front() else {
            if inbox.closed || state.closed || state.quiet && !patient {
                return Poll::Ready(Err(Lost));
            }
            inbox.reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        if let Message::Data(piece) = &message {
            inbox.owed += piece.len() + PIECE_COST;
            if inbox.owed >= WINDOW / 2 {
                let credit = u32::try_from(std::mem::take(&mut inbox.owed)).unwrap_or(u32::MAX);
                state.send(self.id, &Message::Credit(credit));
            }
        }
        Poll::Ready(Ok(message))
    }

    /// Ready when both the stream's window and the link can take more.
    fn poll_room(&self, cx: &mut Context<'_>) -> Poll<Result<(), Lost>> {
        let state = &mut *self.link.state();
        let link_has_room = state.has_room();
        let inbox = state.inboxes.get_mut(&self.id).filter(|i| !i.closed && !state.closed);
        let inbox = inbox.ok_or(Lost)?;
        // Also when ready, so that a sender waiting for its source hears of a close.
        inbox.sender = Some(cx.waker().clone());
        if inbox.in_transit >= WINDOW {
            return Poll::Pending;
        } else if !link_has_room {
            state.waiting_for_room.insert(self.id, cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }

    pub(crate) async fn room(&self) -> Result<(), Lost> {
        poll_fn(|cx| self.poll_room(cx)).await
    }

    /// Sends `body` no faster than the other side reads it.
    pub(crate) async fn send_body(&self, mut body: Payload) -> Result<(), Lost> {
        let last = loop {
            let next = poll_fn(|cx| {
                ready!(self.poll_room(cx))?;
                Pin::new(&mut body).poll_frame(cx).map(Ok)
            });
            match next.await?.map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(data))) => self.send_data(data).await?,
                Some(Ok(Err(frame))) => {
                    frame
                        .into_trailers()
                        .into_iter()
                        .for_each(|t| self.send(&Message::Trailers(t)));
                }
                Some(Err(_)) => break Message::Abort,
                None => break Message::End,
            }
        };
        self.send(&last);
        Ok(())
    }

    async fn send_data(&self, mut data: Bytes) -> Result<(), Lost> {
        while !data.is_empty() {
            self.room().await?;
            let piece = data.split_to(data.len().min(PIECE));
            let mut state = self.link.state();
            state.inboxes.get_mut(&self.id).ok_or(Lost)?.in_transit += piece.len() + PIECE_COST;
            state.send(self.id, &Message::Data(piece));
        }
        Ok(())
    }

    /// The body that the other side is about to send.
    pub(crate) fn body(self: Arc<Self>, length: Option<u64>) -> Payload {
        Payload::stream(Incoming(Some(self)), length)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let mut state = self.link.state();
        let inbox = state.inboxes.remove(&self.id);
        state.waiting_for_room.remove(&self.id);
        if !*self.finished.get_mut() && inbox.as_ref().is_some_and(|inbox| !inbox.closed) {
            state.send(self.id, &Message::Close);
        }
        drop(state);
    }
}

struct Incoming(Option<Arc<Stream>>);

impl Body for Incoming {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Some(stream) = &self.0 else { return Poll::Ready(None) };
        let last = match ready!(stream.poll_recv(cx, true)) {
            Ok(Message::Data(data)) => return Poll::Ready(Some(Ok(Frame::data(data)))),
            Ok(Message::Trailers(map)) => return Poll::Ready(Some(Ok(Frame::trailers(map)))),
            Ok(Message::End) => None,
            Ok(Message::Abort) => Some(Err("the body ended early".into())),
            Ok(_) | Err(Lost) => Some(Err(Lost.into())),
        };
        self.0 = None;
        Poll::Ready(last)
    }
}
