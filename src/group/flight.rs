//! Flights: the results that this node is waiting for, and their right to be stored.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use bytes::Bytes;
use dashmap::DashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::Notify;

use super::policy::Rules;
use crate::{
    body::{Content, Fill, Payload},
    cluster::Cause,
    entry::{Answer, Item, Share, Tags, Target, Trail},
    error::Failure,
};

/// Tag removals that a flight remembers. One more voids it.
const MAX_REMOVED_TAGS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// It asks another member. A peer never joins it, so no two members wait for each other.
    Asking,
    /// It asks another member for a refresh, which no reader should wait for.
    Refreshing,
    /// It loads as the key's owner.
    Owning,
    /// Nobody joins it.
    Alone,
    /// It holds the right to store a value that `set` is bringing.
    Setting,
}

/// How a flight ended, for its waiters.
#[derive(Debug)]
pub(super) enum Landing<H> {
    Answer(Shared<H>),
    Failed(Failure),
    /// The result was private: load for yourself.
    Released {
        remember: bool,
    },
    /// No result: start again, as the owner if `own`.
    Again {
        own: bool,
    },
}

#[derive(Debug)]
pub(super) struct Shared<H> {
    pub(super) item: Item<H>,
    pub(super) share: Share,
    pub(super) trail: Trail,
    pub(super) body: SharedBody,
}

#[derive(Debug)]
pub(super) enum SharedBody {
    Whole(Content),
    Filling(Arc<Fill>),
}

impl<H: Clone> Shared<H> {
    /// `None` if the body outgrew the entry limit, and its start is gone.
    pub(super) fn answer(&self) -> Option<Answer<H>> {
        let body = match &self.body {
            SharedBody::Whole(content) => Payload::Whole(content.clone()),
            SharedBody::Filling(fill) => Payload::Filling(fill.reader()?),
        };
        Some(Answer { item: self.item.clone(), share: self.share, trail: self.trail, body })
    }
}

pub(super) struct Flight<P: Rules> {
    pub(super) key: Bytes,
    pub(super) role: Role,
    /// The request of the caller that started it.
    pub(super) query: Option<Arc<P::Query>>,
    state: Mutex<State>,
    landing: OnceLock<Landing<P::Head>>,
    landed: Notify,
}

#[derive(Debug, Default)]
struct State {
    /// An invalidation overtook it. It answers the waiters that it has, and is not stored.
    void: bool,
    /// It takes no more waiters.
    closed: bool,
    /// Tags removed since it started, which matter only once its own are known.
    removed_tags: Vec<Bytes>,
    waiters: usize,
}

impl<P: Rules> Flight<P> {
    pub(super) fn is_open(&self) -> bool {
        let state = self.state.lock();
        !state.void && !state.closed
    }

    pub(super) fn close(&self) {
        self.state.lock().closed = true;
    }

    pub(super) fn join(self: &Arc<Self>, max_waiters: usize) -> Result<Waiter<P>, Failure> {
        let mut state = self.state.lock();
        if state.waiters >= max_waiters {
            return Err(Failure::TooManyWaiters);
        }
        state.waiters += 1;
        let (removed_tags, early) = (state.removed_tags.len(), self.landing.get().is_none());
        Ok(Waiter { flight: self.clone(), removed_tags, early })
    }

    pub(super) fn land(&self, landing: Landing<P::Head>) {
        if !matches!(landing, Landing::Answer(Shared { share: Share::Store, .. })) {
            self.close();
        }
        if self.landing.set(landing).is_ok() {
            self.landed.notify_waiters();
        }
    }

    /// Runs `store` unless an invalidation has overtaken a result with these tags. None can
    /// arrive meanwhile, so what is stored is there for the next one to remove.
    pub(super) fn unless_overtaken(&self, tags: &Tags, store: impl FnOnce()) -> bool {
        let state = self.state.lock();
        let valid = !state.void && !state.removed_tags.iter().any(|tag| tags.contains(tag));
        valid.then(store).is_some()
    }

    fn overtake(&self, target: &Target, cause: Cause) {
        let mut state = self.state.lock();
        match target {
            Target::Key(_) if cause == Cause::LocalSet && self.role == Role::Setting => {}
            Target::Tag(tag) if state.removed_tags.len() < MAX_REMOVED_TAGS => {
                state.removed_tags.push(tag.clone());
            }
            Target::Tag(_) => state.void = true,
            _ => state.void |= target.matches(&self.key, &Tags::default()),
        }
    }
}

/// A place in a flight's queue.
pub(super) struct Waiter<P: Rules> {
    pub(super) flight: Arc<Flight<P>>,
    /// How many of the flight's removed tags were removed before this read began to wait.
    removed_tags: usize,
    /// It joined before the flight had a result.
    pub(super) early: bool,
}

impl<P: Rules> Waiter<P> {
    pub(super) async fn landing(&self) -> &Landing<P::Head> {
        loop {
            let landed = self.flight.landed.notified();
            if let Some(landing) = self.flight.landing.get() {
                return landing;
            }
            landed.await;
        }
    }

    /// Whether a result with these tags was already invalid when this read joined.
    pub(super) fn came_too_late_for(&self, tags: &Tags) -> bool {
        self.removed_tags > 0 && {
            let state = self.flight.state.lock();
            state.removed_tags.iter().take(self.removed_tags).any(|tag| tags.contains(tag))
        }
    }
}

impl<P: Rules> Drop for Waiter<P> {
    fn drop(&mut self) {
        self.flight.state.lock().waiters -= 1;
    }
}

pub(super) type KeyFlights<P> = SmallVec<[Arc<Flight<P>>; 1]>;

/// A group's flights.
pub(super) struct Flights<P: Rules> {
    by_key: DashMap<Bytes, KeyFlights<P>, foldhash::fast::RandomState>,
    /// Flights that others can join, which the limit on loads counts.
    shared: AtomicUsize,
    drained: Notify,
}

impl<P: Rules> Flights<P> {
    pub(super) fn new() -> Arc<Self> {
        let (by_key, shared, drained) = Default::default();
        Arc::new(Self { by_key, shared, drained })
    }

    pub(super) fn shared(&self) -> usize {
        self.shared.load(SeqCst)
    }

    /// Runs `decide` while no flight for `key` can start or end.
    pub(super) fn with_key<R>(
        &self,
        key: &Bytes,
        decide: impl FnOnce(&mut KeyFlights<P>) -> R,
    ) -> R {
        let mut entry = match self.by_key.entry(key.clone()) {
            dashmap::Entry::Occupied(entry) => entry,
            dashmap::Entry::Vacant(entry) => entry.insert_entry(SmallVec::new()),
        };
        let decision = decide(entry.get_mut());
        if entry.get().is_empty() {
            entry.remove();
        }
        decision
    }

    /// Adds a flight to `list`, which [`Self::with_key`] gave. The caller holds the node's gate.
    pub(super) fn start(
        self: &Arc<Self>,
        list: &mut KeyFlights<P>,
        key: Bytes,
        role: Role,
        query: Option<Arc<P::Query>>,
    ) -> Pilot<P> {
        let (state, landing, landed) = Default::default();
        let flight = Arc::new(Flight { key, role, query, state, landing, landed });
        list.push(flight.clone());
        if is_shared(role) {
            self.shared.fetch_add(1, SeqCst);
        }
        Pilot { flight, flights: self.clone() }
    }

    pub(super) fn overtake(&self, target: &Target, cause: Cause) {
        let overtake = |list: &KeyFlights<P>| list.iter().for_each(|f| f.overtake(target, cause));
        match target {
            Target::Key(key) => self.by_key.get(key).iter().for_each(|list| overtake(list)),
            _ => self.by_key.iter().for_each(|list| overtake(&list)),
        }
    }

    pub(super) async fn drained(&self) {
        loop {
            let drained = self.drained.notified();
            if self.shared() == 0 {
                return;
            }
            drained.await;
        }
    }
}

fn is_shared(role: Role) -> bool {
    !matches!(role, Role::Alone | Role::Setting)
}

/// Owns a flight. Dropping it ends the flight, and frees any waiters that a panic left behind.
pub(super) struct Pilot<P: Rules> {
    pub(super) flight: Arc<Flight<P>>,
    flights: Arc<Flights<P>>,
}

impl<P: Rules> Drop for Pilot<P> {
    fn drop(&mut self) {
        let Self { flight, flights } = self;
        flights.with_key(&flight.key, |list| list.retain(|other| !Arc::ptr_eq(other, flight)));
        flight.land(Landing::Failed(Failure::Panic));
        if is_shared(flight.role) && flights.shared.fetch_sub(1, SeqCst) == 1 {
            flights.drained.notify_waiters();
        }
    }
}
