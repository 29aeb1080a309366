//! A body that many readers follow, each at its own pace, while it arrives.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    ops::ControlFlow,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

use super::{Charge, Content, Polled};

/// What a chunk is charged beyond its bytes, so that a flood of tiny ones is bounded too.
pub(super) const CHUNK_COST: usize = 64;

/// How long slower readers may hold up one at the front, in all, before it is told so.
const MAX_DELAY: Duration = Duration::from_secs(1);

/// Why a body ends early. Clients tell a timeout from other errors by its kind.
pub(crate) type Cut = (io::ErrorKind, &'static str);

#[derive(Debug)]
pub(crate) struct Fill {
    length: Option<u64>,
    state: Mutex<State>,
    /// A reader moved or left.
    progress: Notify,
    /// A reader left, or turned out to be a peer's.
    departure: Notify,
}

#[derive(Debug)]
struct State {
    chunks: VecDeque<Bytes>,
    /// How many readers take each chunk next. The last count is of those that have read them all.
    readers_at: VecDeque<usize>,
    /// The readers that have not been left behind.
    readers: usize,
    /// The readers that are this node's own callers, and when one last left.
    callers: (usize, Option<Instant>),
    /// The number of `chunks[0]`. Above zero, the start of the body is gone.
    first: u64,
    held: usize,
    charge: Charge,
    /// The stored body, which takes the place of the chunks.
    whole: Option<Bytes>,
    trailers: Option<HeaderMap>,
    end: Option<Result<(), Cut>>,
    /// How long the front has waited for the back.
    delay: Duration,
    last_reader: u64,
    waiting: BTreeMap<u64, Waker>,
}

impl State {
    /// Where a reader's next chunk is, unless it has been left behind.
    fn index_of(&self, next: u64) -> Option<usize> {
        usize::try_from(next.checked_sub(self.first)?).ok()
    }

    fn drop_while(&mut self, unwanted: impl Fn(&Self) -> bool) {
        while unwanted(self)
            && let Some(chunk) = self.chunks.pop_front()
        {
            self.readers -= self.readers_at.pop_front().unwrap_or(0);
            self.held -= chunk.len() + CHUNK_COST;
            self.first += 1;
        }
        self.charge.set(self.held);
    }
}

impl Fill {
    /// A reader from the first byte, unless that is gone.
    pub(crate) fn reader(self: &Arc<Self>) -> Option<Reader> {
        let mut state = self.state.lock();
        let index = state.index_of(0)?;
        state.readers_at[index] += 1;
        state.readers += 1;
        state.callers.0 += 1;
        state.last_reader += 1;
        let (fill, id) = (self.clone(), state.last_reader);
        Some(Reader { fill, id, next: 0, read: 0, done: false, is_callers: true })
    }

    fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let (result, waiting) = (change(&mut state), std::mem::take(&mut state.waiting));
        drop(state);
        waiting.into_values().for_each(Waker::wake);
        result
    }
}

/// The writing end of a [`Fill`]. Dropped before [`Filler::finish`], it fails the readers.
#[derive(Debug)]
pub(crate) struct Filler(Arc<Fill>);

impl Filler {
    pub(crate) fn new(length: Option<u64>, charge: Charge) -> Self {
        let (chunks, readers, first, held, whole, trailers, end, last_reader, waiting) =
            Default::default();
        let readers_at = VecDeque::from([0]);
        let state = Mutex::new(State {
            chunks,
            readers_at,
            readers,
            callers: (0, None),
            delay: Duration::ZERO,
            first,
            held,
            charge,
            whole,
            trailers,
            end,
            last_reader,
            waiting,
        });
        Self(Arc::new(Fill { length, state, progress: Notify::new(), departure: Notify::new() }))
    }

    pub(crate) fn fill(&self) -> &Arc<Fill> {
        &self.0
    }

    /// Adds a frame, and says whether the budget had room for it.
    pub(crate) fn push(&self, frame: Frame<Bytes>) -> bool {
        // A chunk is a slice of a read buffer, all of which it would keep alive.
        let frame = frame.map_data(|chunk| Bytes::copy_from_slice(&chunk));
        self.0.update(|state| {
            match frame.into_data() {
                Ok(chunk) if chunk.is_empty() => {}
                Ok(chunk) => {
                    state.held += chunk.len() + CHUNK_COST;
                    state.chunks.push_back(chunk);
                    state.readers_at.push_back(0);
                }
                Err(frame) => state.trailers = frame.into_trailers().ok(),
            }
            let had_room = state.charge.grow_to(state.held);
            if !had_room {
                state.charge.set(state.held);
            }
            had_room
        })
    }

    pub(crate) fn readers(&self) -> usize {
        self.0.state.lock().readers
    }

    pub(crate) fn held(&self) -> usize {
        self.0.state.lock().held
    }

    /// Resolves once nobody is reading.
    pub(crate) async fn deserted(&self) {
        while self.readers() > 0 {
            self.departure().await;
        }
    }

    /// For one waiter at a time.
    pub(crate) async fn departure(&self) {
        self.0.departure.notified().await;
    }

    /// When `grace` after the last caller's leaving ends. `None` while one is reading.
    pub(crate) fn unread_from(&self, grace: Duration) -> Option<Instant> {
        let (callers, last_left) = self.0.state.lock().callers;
        (callers == 0).then(|| last_left.map_or_else(Instant::now, |left| left + grace))
    }

    /// A copy of everything pushed. Only whole if [`Self::make_room`] was never called.
    pub(crate) fn content(&self) -> Content {
        let state = self.0.state.lock();
        let (chunks, trailers) = (Vec::from(state.chunks.clone()), state.trailers.clone());
        drop(state);
        Content::detached(&chunks, trailers.as_ref())
    }

    /// Has the readers go on in `whole`, so that slow ones do not keep a second copy alive.
    pub(crate) fn replace_chunks(&self, whole: Bytes) {
        let mut state = self.0.state.lock();
        let chunks = std::mem::take(&mut state.chunks);
        (state.whole, state.held) = (Some(whole), 0);
        state.charge.set(0);
        drop((state, chunks));
    }

    /// For a body that is not kept: forgets what everyone has read, and waits until less than
    /// `window` is held. Returns how many readers that left behind, or `None` if nobody reads.
    ///
    /// Memory is bounded, so the slowest reader sets the pace. It is only left behind if it takes
    /// nothing for `patience` while another waits.
    pub(crate) async fn make_room(&self, window: usize, patience: Duration) -> Option<usize> {
        // Since when a reader has waited, and since when the back has been where it is.
        let (mut waits_since, mut back) = (None::<Instant>, (u64::MAX, Instant::now()));
        loop {
            let now = Instant::now();
            let step = |state: &mut State| {
                let readers = state.readers;
                state.delay += waits_since.map_or(Duration::ZERO, |since| now - since);
                state.drop_while(|state| state.readers_at[0] == 0);
                if waits_since.is_some() && state.first == back.0 && now - back.1 >= patience {
                    state.drop_while(|state| state.first == back.0 || state.readers_at[0] == 0);
                }
                if readers == 0 {
                    // A waiter that has yet to take its reader must load for itself.
                    state.first += 1;
                    return ControlFlow::Break(None);
                } else if state.held <= window || state.readers < readers {
                    return ControlFlow::Break(Some(readers - state.readers));
                }
                let is_awaited =
                    state.readers_at.back().is_some_and(|&at_the_front| at_the_front > 0);
                ControlFlow::Continue((
                    state.first,
                    is_awaited,
                    MAX_DELAY.saturating_sub(state.delay),
                ))
            };
            let (first, is_awaited, until_told) = match self.0.update(step) {
                ControlFlow::Break(left_behind) => return left_behind,
                ControlFlow::Continue(found) => found,
            };
            if first != back.0 || waits_since.is_none() {
                back = (first, now);
            }
            waits_since = is_awaited.then_some(now);
            let left = patience.saturating_sub(now - back.1);
            let time = if until_told.is_zero() { left } else { left.min(until_told) };
            let _due =
                timeout(if is_awaited { time } else { Duration::MAX }, self.0.progress.notified())
                    .await;
        }
    }

    pub(crate) fn finish(&self, end: Result<(), Cut>) {
        self.0.update(|state| state.end = Some(end));
    }
}

impl Drop for Filler {
    fn drop(&mut self) {
        self.0.update(|state| {
            state.end.get_or_insert(Err((
                io::ErrorKind::UnexpectedEof,
                "the load stopped before the body ended",
            )));
            state.charge.set(state.held);
        });
    }
}

#[derive(Debug)]
pub(crate) struct Reader {
    fill: Arc<Fill>,
    id: u64,
    /// The number of the chunk that it takes next.
    next: u64,
    read: usize,
    done: bool,
    is_callers: bool,
}

impl Reader {
    pub(super) fn pass_to_peer(&mut self) {
        if std::mem::take(&mut self.is_callers) {
            self.fill.state.lock().callers.0 -= 1;
            self.fill.departure.notify_one();
        }
    }

    pub(super) fn length(&self) -> Option<u64> {
        self.fill.length.map(|length| length.saturating_sub(self.read as u64))
    }

    /// Ready with true if it would wait for slower readers, who have long held up the front. Ready
    /// with false if it can read on.
    pub(super) fn poll_held_up(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let state = &mut *self.fill.state.lock();
        let must_wait = state.end.is_none()
            && state.whole.is_none()
            && state.index_of(self.next) == Some(state.chunks.len());
        if !must_wait || state.delay >= MAX_DELAY {
            return Poll::Ready(must_wait && state.readers > 1);
        }
        state.waiting.insert(self.id, cx.waker().clone());
        Poll::Pending
    }

    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        if self.done {
            return Poll::Ready(None);
        }
        let state = &mut *self.fill.state.lock();
        let Some(index) = state.index_of(self.next) else {
            self.done = true;
            let why = "stopped reading a body that is too large to keep, while others waited";
            return Poll::Ready(Some(Err(why.into())));
        };
        if let Some(whole) = state.whole.as_ref().filter(|whole| self.read < whole.len()) {
            let rest = whole.slice(std::mem::replace(&mut self.read, whole.len())..);
            return Poll::Ready(Some(Ok(Frame::data(rest))));
        } else if let Some(chunk) = state.chunks.get(index) {
            state.readers_at[index] -= 1;
            state.readers_at[index + 1] += 1;
            (self.next, self.read) = (self.next + 1, self.read.saturating_add(chunk.len()));
            self.fill.progress.notify_one();
            return Poll::Ready(Some(Ok(Frame::data(chunk.clone()))));
        }
        let Some(end) = &state.end else {
            state.waiting.insert(self.id, cx.waker().clone());
            return Poll::Pending;
        };
        self.done = true;
        Poll::Ready(match end {
            Ok(()) => state.trailers.clone().map(|trailers| Ok(Frame::trailers(trailers))),
            Err((kind, why)) => Some(Err(io::Error::new(*kind, *why).into())),
        })
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.fill.state.lock();
        state.waiting.remove(&self.id);
        if let Some(index) = state.index_of(self.next) {
            state.readers_at[index] -= 1;
            state.readers -= 1;
        }
        if self.is_callers {
            state.callers = (state.callers.0 - 1, Some(Instant::now()));
        }
        self.fill.progress.notify_one();
        self.fill.departure.notify_one();
    }
}
