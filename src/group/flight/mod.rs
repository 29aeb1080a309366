//! A flight: a result that this node is waiting for, as its waiters see it.

pub(super) mod fallback;
pub(super) mod table;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{sync::Notify, time::Instant};

use self::fallback::StaleFallback;
use super::outcome::RetryReason;
use crate::{
    body::{Content, Fill, Payload},
    entry::{Answer, Item, Outage, Provenance, Share},
    error::Fault,
    peer::message::Want,
    removals::{Hashes, Sequence, Watch},
    signal::wait_until,
};

/// A client's retry can arrive before its first request is seen to disconnect. Waiters that joined
/// this recently do not keep a hung load open.
const RETRY_LEAD: Duration = Duration::from_millis(250);

/// How a flight ended, for its waiters.
#[derive(Debug)]
pub(crate) enum Ending<H> {
    Shared(Shared<H>),
    Failed(Fault),
    Retry(RetryReason),
}

/// A result that waiters may take.
#[derive(Debug)]
pub(crate) struct Shared<H> {
    pub(crate) item: Item<H>,
    pub(crate) share: Share,
    pub(crate) provenance: Provenance,
    pub(crate) body: SharedBody,
    /// What those who may not have it can know, if it is a failure.
    pub(crate) outage: Option<Outage>,
}

#[derive(Debug)]
pub(crate) enum SharedBody {
    Whole(Content),
    Filling(Arc<Fill>),
}

impl<H: Clone> Shared<H> {
    /// `None` if the body was not kept, and its start is gone.
    pub(crate) fn answer(&self) -> Option<Answer<H>> {
        let body = match &self.body {
            SharedBody::Whole(content) => Payload::Whole(content.clone()),
            SharedBody::Filling(fill) => Payload::Filling(fill.reader()?),
        };
        let Self { share, provenance, .. } = *self;
        Some(Answer { item: self.item.clone(), share, provenance, body })
    }
}

#[derive(Debug)]
pub(crate) struct Ended<H> {
    pub(crate) ending: Ending<H>,
    /// The hashes of the result's tags.
    pub(crate) tags: Hashes,
    /// One of them was removed after the flight started.
    pub(crate) lost_a_tag: bool,
}

/// Where a flight goes for its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Upstream {
    /// To the member with this run.
    Ask(u64),
    /// As the owner: to the tiers, and then the service.
    Own,
    /// As the owner, but to the tiers alone, because the source has asked for this pause.
    Tiers(Outage),
    /// Straight to the service.
    Direct,
}

/// What a flight is for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Purpose {
    pub(crate) upstream: Upstream,
    pub(crate) want: Want,
    /// The kind of credentials of the request that started it.
    pub(crate) credentials: u8,
}

impl Purpose {
    /// Whether one coalescing key has no use for both flights.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        match (self.upstream, other.upstream) {
            (Upstream::Ask(_), Upstream::Ask(_)) => self.want == other.want,
            (own, others) => own == others,
        }
    }
}

pub(crate) struct Flight<H> {
    watch: Watch,
    purpose: Purpose,
    started: Instant,
    /// Present if the group has a soft timeout.
    fallback: Option<Arc<StaleFallback<H>>>,
    waiters: AtomicUsize,
    /// How many have ever joined.
    joined: AtomicUsize,
    /// Those who came before anyone gave up, and are still waiting.
    interested: AtomicUsize,
    has_lost_one: AtomicBool,
    closed: AtomicBool,
    ended: OnceLock<Ended<H>>,
    wake: Notify,
}

impl<H> Flight<H> {
    pub(crate) fn new(
        watch: Watch,
        purpose: Purpose,
        fallback: Option<Arc<StaleFallback<H>>>,
    ) -> Arc<Self> {
        let (waiters, joined, interested, has_lost_one, closed, ended, wake) = Default::default();
        Arc::new(Self {
            watch,
            purpose,
            started: Instant::now(),
            fallback,
            waiters,
            joined,
            interested,
            has_lost_one,
            closed,
            ended,
            wake,
        })
    }

    pub(crate) fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub(crate) fn watch(&self) -> &Watch {
        &self.watch
    }

    pub(crate) fn purpose(&self) -> Purpose {
        self.purpose
    }

    pub(crate) fn fallback(&self) -> Option<&Arc<StaleFallback<H>>> {
        self.fallback.as_ref()
    }

    pub(crate) fn waiters(&self) -> usize {
        self.waiters.load(SeqCst)
    }

    pub(crate) fn ended(&self) -> Option<&Ended<H>> {
        self.ended.get()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// It takes no more waiters, and goes on for those that it has.
    pub(crate) fn close(&self) {
        self.closed.store(true, SeqCst);
    }

    /// `began` is the position at which the waiter's read began.
    pub(crate) fn join(self: &Arc<Self>, began: Sequence) -> Waiter<H> {
        self.waiters.fetch_add(1, SeqCst);
        let is_early = self.ended().is_none();
        let number = self.joined.fetch_add(1, SeqCst) + 1;
        Waiter { flight: self.clone(), number, is_early, is_newer: began > self.watch.start }
    }

    /// Registers a caller for whose sake a slow load stays open. Those who come after the first has
    /// given up get `None`, or a steady trickle of them would keep a hung load open for ever.
    pub(crate) fn interest(self: &Arc<Self>) -> Option<Interest<H>> {
        (!self.has_lost_one.load(SeqCst)).then(|| {
            self.interested.fetch_add(1, SeqCst);
            Interest { flight: self.clone(), joined: Instant::now(), is_served: false }
        })
    }

    /// Resolves once all those who first waited for it have given up.
    pub(crate) async fn deserted(&self) {
        let is_deserted = || self.has_lost_one.load(SeqCst) && self.interested.load(SeqCst) == 0;
        self.until(|| is_deserted().then_some(())).await;
    }

    pub(crate) async fn ending(&self) -> &Ending<H> {
        self.until(|| self.ended().map(|ended| &ended.ending)).await
    }

    async fn until<T>(&self, reached: impl Fn() -> Option<T>) -> T {
        wait_until(&self.wake, reached).await
    }

    /// Makes the waiters try again, while the load goes on.
    pub(crate) fn release_waiters(&self) {
        let ending = Ending::Retry(RetryReason::Missed);
        self.end(Ended { ending, tags: Hashes::new(), lost_a_tag: false });
        self.wake_waiters();
    }

    /// Resolves if the waiters are told to try again, as they are when a load seems to hang.
    pub(crate) async fn released(&self) {
        if !matches!(self.ending().await, Ending::Retry(RetryReason::Missed)) {
            std::future::pending().await
        }
    }

    /// Only a result that may be stored is of use to later reads.
    pub(crate) fn end(&self, ended: Ended<H>) {
        if !matches!(ended.ending, Ending::Shared(Shared { share: Share::Store, .. })) {
            self.close();
        }
        self.ended.get_or_init(|| ended);
    }

    pub(crate) fn wake_waiters(&self) {
        self.wake.notify_waiters();
    }
}

/// Dropped before the flight has ended, it says that its holder gave up.
pub(crate) struct Interest<H> {
    flight: Arc<Flight<H>>,
    joined: Instant,
    is_served: bool,
}

impl<H> Interest<H> {
    /// Resolves if its holder came so shortly before another gave up that it may be that one's retry.
    pub(crate) async fn came_late(&self) {
        let Self { flight, joined, .. } = self;
        flight.until(|| flight.has_lost_one.load(SeqCst).then_some(())).await;
        if joined.elapsed() >= RETRY_LEAD.min(flight.started.elapsed() / 2) {
            std::future::pending().await
        }
    }

    /// Its holder leaves with a stale entry, and so has not given up. Otherwise a slow source would
    /// get a new load every few seconds, beside those that it is still working on.
    pub(crate) fn leave_served(mut self) {
        self.is_served = true;
        self.flight.has_lost_one.store(false, SeqCst);
        self.flight.interested.fetch_sub(1, SeqCst);
    }
}

impl<H> Drop for Interest<H> {
    fn drop(&mut self) {
        if self.flight.ended().is_none() && !self.is_served {
            let is_first = !self.flight.has_lost_one.swap(true, SeqCst);
            if self.flight.interested.fetch_sub(1, SeqCst) == 1 || is_first {
                self.flight.wake_waiters();
            }
        }
    }
}

/// A place among a flight's waiters.
pub(crate) struct Waiter<H> {
    flight: Arc<Flight<H>>,
    number: usize,
    /// It joined before the flight had a result.
    is_early: bool,
    /// Some invalidation finished between the flight's start and the start of its read.
    is_newer: bool,
}

impl<H> Waiter<H> {
    pub(crate) fn flight(&self) -> &Arc<Flight<H>> {
        &self.flight
    }

    pub(crate) fn is_early(&self) -> bool {
        self.is_early
    }

    pub(crate) fn is_last(&self) -> bool {
        self.number == self.flight.joined.load(SeqCst)
    }

    pub(crate) async fn ending(&self) -> &Ending<H> {
        self.flight.ending().await
    }

    /// The key was checked when it joined. So were the tags, unless it came early.
    pub(crate) fn is_overtaken(&self) -> bool {
        self.is_early && self.is_newer && self.flight.ended().is_some_and(|e| e.lost_a_tag)
    }
}

impl<H> Drop for Waiter<H> {
    fn drop(&mut self) {
        self.flight.waiters.fetch_sub(1, SeqCst);
    }
}
