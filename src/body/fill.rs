//! A body that many readers follow, each at its own pace, while it arrives.

use std::{
    collections::VecDeque,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;
use parking_lot::Mutex;
use slab::Slab;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

use super::{Content, Polled};

/// What a chunk is charged beyond its bytes, so that a flood of tiny ones is bounded too.
pub(super) const CHUNK_COST: usize = 64;

/// How long readers at the back of a body too large to keep may hold up one at the front.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Fill {
    length: Option<u64>,
    state: Mutex<State>,
    /// A reader moved or left.
    progress: Notify,
}

#[derive(Debug, Default)]
struct State {
    chunks: VecDeque<Bytes>,
    /// The number of `chunks[0]`. Above zero, the start of the body is gone.
    first: u64,
    held: usize,
    trailers: Option<HeaderMap>,
    end: Option<Result<(), &'static str>>,
    readers: Slab<Cursor>,
}

#[derive(Debug, Default)]
struct Cursor {
    next: u64,
    waker: Option<Waker>,
}

impl State {
    fn front(&self) -> u64 {
        self.first + self.chunks.len() as u64
    }

    /// The positions of the readers that have not been left behind.
    fn positions(&self) -> impl Iterator<Item = u64> {
        self.readers.iter().map(|(_, cursor)| cursor.next).filter(|&next| next >= self.first)
    }

    fn drop_while(&mut self, unwanted: impl Fn(&Self) -> bool) {
        while unwanted(self)
            && let Some(chunk) = self.chunks.pop_front()
        {
            self.held -= chunk.len() + CHUNK_COST;
            self.first += 1;
        }
    }
}

impl Fill {
    /// A reader from the first byte, unless that is gone.
    pub(crate) fn reader(self: &Arc<Self>) -> Option<Reader> {
        let mut state = self.state.lock();
        (state.first == 0).then(|| Reader {
            fill: self.clone(),
            cursor: state.readers.insert(Cursor::default()),
            read: 0,
            done: false,
        })
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let wakers: Vec<_> = state.readers.iter_mut().filter_map(|(_, c)| c.waker.take()).collect();
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }
}

/// The writing end of a [`Fill`]. Dropped before [`Filler::finish`], it fails the readers.
#[derive(Debug)]
pub(crate) struct Filler(Arc<Fill>);

impl Filler {
    pub(crate) fn new(length: Option<u64>) -> Self {
        Self(Arc::new(Fill { length, state: Mutex::default(), progress: Notify::new() }))
    }

    pub(crate) fn fill(&self) -> &Arc<Fill> {
        &self.0
    }

    /// Returns the bytes of data now held, and the memory charged for them.
    pub(crate) fn push(&self, frame: Frame<Bytes>) -> (usize, usize) {
        let mut held = (0, 0);
        self.0.update(|state| {
            match frame.into_data() {
                Ok(chunk) if chunk.is_empty() => {}
                Ok(chunk) => {
                    state.held += chunk.len() + CHUNK_COST;
                    state.chunks.push_back(chunk);
                }
                Err(frame) => state.trailers = frame.into_trailers().ok(),
            }
            held = (state.held - state.chunks.len() * CHUNK_COST, state.held);
        });
        held
    }

    pub(crate) fn readers(&self) -> usize {
        self.0.state.lock().positions().count()
    }

    pub(crate) fn held(&self) -> usize {
        self.0.state.lock().held
    }

    /// Resolves once nobody is reading.
    pub(crate) async fn deserted(&self) {
        while self.readers() > 0 {
            self.0.progress.notified().await;
        }
    }

    /// A copy of everything pushed. Only whole if [`Self::make_room`] was never called.
    pub(crate) fn content(&self) -> Content {
        let state = self.0.state.lock();
        let (chunks, trailers) = (Vec::from(state.chunks.clone()), state.trailers.clone());
        drop(state);
        Content::detached(&chunks, trailers.as_ref())
    }

    /// For a body too large to keep: forgets what everyone has read, and waits until less than
    /// `window` is held. Returns false once nobody is reading.
    ///
    /// Memory is bounded, so a slow reader must either hold up a fast one or be dropped. It gets
    /// [`PATIENCE`] to clear half the window. Readers that are all slow are never dropped.
    pub(crate) async fn make_room(&self, window: usize) -> bool {
        let mut goal = window;
        let mut deadline = None;
        loop {
            {
                let mut state = self.0.state.lock();
                let Some(slowest) = state.positions().min() else {
                    // A waiter that has yet to take its reader must load for itself.
                    state.first += 1;
                    return false;
                };
                let overdue = deadline.is_some_and(|deadline| Instant::now() >= deadline);
                state.drop_while(|state| state.first < slowest || overdue && state.held > goal);
                if state.held <= goal {
                    return true;
                }
                if state.positions().any(|next| next == state.front()) {
                    deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
                }
            }
            goal = window / 2;
            match deadline {
                Some(deadline) => drop(timeout_at(deadline, self.0.progress.notified()).await),
                None => self.0.progress.notified().await,
            }
        }
    }

    pub(crate) fn finish(self, end: Result<(), &'static str>) {
        self.0.update(|state| state.end = Some(end));
    }
}

impl Drop for Filler {
    fn drop(&mut self) {
        self.0.update(|state| {
            state.end.get_or_insert(Err("the load stopped before the body ended"));
        });
    }
}

#[derive(Debug)]
pub(crate) struct Reader {
    fill: Arc<Fill>,
    cursor: usize,
    read: u64,
    done: bool,
}

impl Reader {
    pub(super) fn length(&self) -> Option<u64> {
        self.fill.length.map(|length| length.saturating_sub(self.read))
    }

    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        if self.done {
            return Poll::Ready(None);
        }
        let state = &mut *self.fill.state.lock();
        let cursor = &mut state.readers[self.cursor];
        let Some(index) = cursor.next.checked_sub(state.first) else {
            self.done = true;
            let why = "fell too far behind the other readers of a body too large to keep";
            return Poll::Ready(Some(Err(why.into())));
        };
        if let Some(chunk) = usize::try_from(index).ok().and_then(|i| state.chunks.get(i)) {
            cursor.next += 1;
            self.read += chunk.len() as u64;
            self.fill.progress.notify_one();
            return Poll::Ready(Some(Ok(Frame::data(chunk.clone()))));
        }
        let Some(end) = &state.end else {
            cursor.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        self.done = true;
        Poll::Ready(match end {
            Ok(()) => state.trailers.clone().map(|trailers| Ok(Frame::trailers(trailers))),
            Err(why) => Some(Err((*why).into())),
        })
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.fill.state.lock().readers.remove(self.cursor);
        self.fill.progress.notify_one();
    }
}
