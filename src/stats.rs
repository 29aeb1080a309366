//! Counters, and the snapshot that users see.

use std::{
    hash::BuildHasher,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{reason::Reason, time::Tick};

/// A limit at which the cache gives something up. `docs/configuration.md` has their values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Limit {
    /// A result was too large to store, or had too many tags.
    EntrySize,
    /// A large body was not kept, because slow readers and other bodies held the memory.
    HeldMemory,
    /// A reader stopped while others waited for a body that was not kept, and got an error.
    SlowReader,
    /// A read waited in vain for too many flights and went on alone, or for too long and failed.
    Waits,
    /// Those who first waited for a load had all given up, so later reads started another.
    DesertedLoad,
    /// A read got only the status of a failure, after three requests had failed.
    Probes,
    /// Three members in turn gave a read no answer, so this node acted as the owner.
    Owners,
    /// A member that answers pings took too long over a request.
    PeerWait,
    /// A result was not stored, because too many tags or prefixes were removed while it loaded.
    Removals,
    /// Every entry was dropped, because no member had the invalidations that this node missed.
    InvalidationLog,
    /// Every entry was dropped, because Redis no longer had the events that this node missed.
    RedisLog,
    /// Redis no longer had those events, and the entries were kept: only the ring writes.
    RedisLogSkipped,
    /// More was removed from Redis than was asked, because too many removals were waiting.
    RedisBacklog,
    /// A load stopped waiting for another node's lock in Redis.
    RedisLock,
    /// A load found no turn among the concurrent loads within the queue's timeout.
    LoadQueue,
    /// A read got a stale entry, because its load outlasted the soft timeout.
    SoftTimeout,
    /// A read was kept from a source that is failing, or that has asked for a pause.
    BackOff,
    /// A failure caused no back-off, because too many were remembered already.
    BackOffTable,
    /// An entry was not written to the disk, because that had fallen behind.
    DiskBacklog,
}

impl Limit {
    const ALL: [Self; 19] = [
        Self::EntrySize,
        Self::HeldMemory,
        Self::SlowReader,
        Self::Waits,
        Self::DesertedLoad,
        Self::Probes,
        Self::Owners,
        Self::PeerWait,
        Self::Removals,
        Self::InvalidationLog,
        Self::RedisLog,
        Self::RedisLogSkipped,
        Self::RedisBacklog,
        Self::RedisLock,
        Self::LoadQueue,
        Self::SoftTimeout,
        Self::BackOff,
        Self::BackOffTable,
        Self::DiskBacklog,
    ];

    /// A fixed name, for logs and metric labels.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::EntrySize => "entry-size",
            Self::HeldMemory => "held-memory",
            Self::SlowReader => "slow-reader",
            Self::Waits => "waits",
            Self::DesertedLoad => "deserted-load",
            Self::Probes => "probes",
            Self::Owners => "owners",
            Self::PeerWait => "peer-wait",
            Self::Removals => "removals",
            Self::InvalidationLog => "invalidation-log",
            Self::RedisLog => "redis-log",
            Self::RedisLogSkipped => "redis-log-skipped",
            Self::RedisBacklog => "redis-backlog",
            Self::RedisLock => "redis-lock",
            Self::LoadQueue => "load-queue",
            Self::SoftTimeout => "soft-timeout",
            Self::BackOff => "back-off",
            Self::BackOffTable => "back-off-table",
            Self::DiskBacklog => "disk-backlog",
        }
    }
}

/// One group's counters on one node, since the group was built.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads by this node's own callers: `hits` plus `misses`.
    pub gets: u64,
    /// Reads answered from this node's memory.
    pub hits: u64,
    /// Hits that also asked for a background refresh.
    pub stale_hits: u64,
    /// Reads that had to wait for a result.
    pub misses: u64,
    /// Reads, from here or from peers, answered by another's flight.
    pub coalesced: u64,
    /// Flights started here: what is left of the misses after coalescing.
    pub flights: u64,
    /// Calls of the wrapped service on this node.
    pub loads: u64,
    /// Loads that failed, panicked, timed out or gave a server error.
    pub load_errors: u64,
    /// Flights that were background refreshes.
    pub refreshes: u64,
    /// Failed loads for which a stale entry stood in.
    pub fallbacks: u64,
    /// Reads refused for too many loads or waiters.
    pub refusals: u64,
    /// Results fetched from their owners.
    pub peer_fetches: u64,
    /// Requests to owners that got no usable answer.
    pub peer_errors: u64,
    /// The slowest request to an owner in the last one to two minutes.
    pub slowest_peer_fetch: Duration,
    /// Reads served for peers.
    pub peer_requests: u64,
    /// Reads served for peers, of keys that this node does not think it owns.
    pub peer_requests_not_owned: u64,
    /// Loads that this node, as owner, leased to the peer that asked.
    pub leases: u64,
    /// Entries taken over from a previous owner.
    pub handed_in: u64,
    /// Flights answered by this node's disk.
    pub disk_hits: u64,
    /// Flights for which the disk had nothing usable.
    pub disk_misses: u64,
    /// Those of the misses for which an entry was damaged, or could not be read.
    pub disk_errors: u64,
    /// Flights answered by Redis.
    pub redis_hits: u64,
    /// Flights for which Redis had nothing usable.
    pub redis_misses: u64,
    /// Flights that went without Redis because it was down.
    pub redis_errors: u64,
    /// Results from elsewhere that did not decode, each of which became a miss.
    pub decode_errors: u64,
    /// Invalidations applied, whichever member issued them.
    pub invalidations: u64,
    /// Requests that went straight to the wrapped service, by reason.
    pub bypasses: Vec<(Reason, u64)>,
    /// Responses of the wrapped service that were not stored, by reason. It includes those of
    /// requests that went past the cache.
    pub not_stored: Vec<(Reason, u64)>,
    /// How often each limit was reached.
    pub limits: Vec<(Limit, u64)>,
    /// Bytes held outside the store: mostly bodies that are filling, and bodies that a slow reader
    /// still has after their entries have gone.
    pub held_bytes: u64,
    /// The entries that this node owns.
    pub main: StoreStats,
    /// Its copies of other members' entries.
    pub hot: StoreStats,
    /// The group's byte budget.
    pub memory: u64,
    /// How long loads took to give a head or a value.
    pub load_latency: Histogram,
    /// How long owners took to answer.
    pub peer_latency: Histogram,
}

impl Stats {
    /// The counts that are summed over the fleet, by name. A reason's is `not_stored.` and its own.
    pub(crate) fn to_add_up(&self) -> Vec<(Bytes, u64)> {
        let counts = [
            ("gets", self.gets),
            ("hits", self.hits),
            ("peer_fetches", self.peer_fetches),
            ("disk_hits", self.disk_hits),
            ("coalesced", self.coalesced),
            ("loads", self.loads),
            ("bypasses", self.bypasses.iter().map(|(_, count)| count).sum()),
            (
                "known_private",
                self.bypasses
                    .iter()
                    .filter(|(why, _)| *why == Reason::Uncacheable)
                    .map(|(_, count)| count)
                    .sum(),
            ),
            ("owned", self.main.items),
            ("hot", self.hot.items),
            ("bytes", self.main.bytes + self.hot.bytes),
            ("memory", self.memory),
        ];
        let reason =
            |(why, count): &(Reason, u64)| (format!("not_stored.{}", why.as_str()).into(), *count);
        let counts = counts.into_iter().map(|(name, count)| (name.into(), count));
        counts.chain(self.not_stored.iter().map(reason)).collect()
    }
}

/// The counters of the main or the hot part of a store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreStats {
    /// Memory charged to the budget.
    pub bytes: u64,
    /// Entries held.
    pub items: u64,
    /// Reads that looked here.
    pub gets: u64,
    /// Reads answered from here.
    pub hits: u64,
    /// Unexpired entries given up to make room.
    pub evictions: u64,
    /// Expired entries removed, by a sweep or to make room.
    pub expirations: u64,
}

/// A distribution of durations.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Histogram {
    /// Rising upper bounds, each with the number of durations at or under it.
    pub buckets: Vec<(Duration, u64)>,
    /// The number of durations.
    pub count: u64,
    /// Their total.
    pub sum: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Count {
    MainHit,
    HotHit,
    StaleHit,
    Miss,
    Coalesced,
    Flight,
    Load,
    LoadError,
    Refresh,
    Fallback,
    Refusal,
    PeerFetch,
    PeerError,
    PeerRequest,
    PeerRequestNotOwned,
    Lease,
    HandedIn,
    DiskHit,
    DiskMiss,
    DiskError,
    RedisHit,
    RedisMiss,
    RedisError,
    DecodeError,
    Invalidation,
    /// The first of one counter for each [`Reason`] to bypass.
    Bypass,
}

const COUNTS: usize = Count::Bypass as usize + Reason::BYPASSES.len();
const STRIPES: usize = 32;

#[derive(Debug, Default)]
#[repr(align(128))]
struct Stripe([AtomicU64; COUNTS]);

thread_local! {
    /// Threads count on different cache lines, so that hits scale with cores.
    static STRIPE: usize = {
        let hash = foldhash::quality::FixedState::default().hash_one(std::thread::current().id());
        hash as usize % STRIPES
    };
}

#[derive(Debug, Default)]
pub(crate) struct LimitCounts([AtomicU64; Limit::ALL.len()]);

impl LimitCounts {
    pub(crate) fn add(&self, limit: Limit) {
        self.0[limit as usize].fetch_add(1, Relaxed);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    stripes: Box<[Stripe; STRIPES]>,
    not_stored: [AtomicU64; Reason::ALL.len()],
    /// Shared, so that a body that outlives its group can still count.
    pub(crate) limits: Arc<LimitCounts>,
    pub(crate) load_latency: Latencies,
    pub(crate) peer_latency: Latencies,
}

impl Counters {
    #[inline]
    fn bump(&self, index: usize) {
        let stripe = STRIPE.try_with(|stripe| *stripe).unwrap_or(0);
        self.stripes[stripe % STRIPES].0[index].fetch_add(1, Relaxed);
    }

    #[inline]
    pub(crate) fn add(&self, count: Count) {
        self.bump(count as usize);
    }

    #[inline]
    pub(crate) fn hit(&self, hot: bool) {
        self.add(if hot { Count::HotHit } else { Count::MainHit });
    }

    #[inline]
    pub(crate) fn bypass(&self, reason: Reason) {
        self.bump(Count::Bypass as usize + reason as usize);
    }

    pub(crate) fn not_stored(&self, reason: Reason) {
        self.not_stored[reason as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn snapshot(
        &self,
        [main, hot]: [StoreStats; 2],
        memory: usize,
        held: usize,
        now: Tick,
    ) -> Stats {
        let sum = |index: usize| self.stripes.iter().map(|s| s.0[index].load(Relaxed)).sum::<u64>();
        let of = |count: Count| sum(count as usize);
        let (main_hits, hot_hits, misses) =
            (of(Count::MainHit), of(Count::HotHit), of(Count::Miss));
        let bypassed = |why: Reason| sum(Count::Bypass as usize + why as usize);
        // A request for a key that is known to be private is counted by what its response says.
        let not_stored = |why: Reason| {
            let is_unjudged = why != Reason::Uncacheable && Reason::BYPASSES.contains(&why);
            self.not_stored[why as usize].load(Relaxed)
                + if is_unjudged { bypassed(why) } else { 0 }
        };
        let gets = main_hits + hot_hits + misses;
        Stats {
            gets,
            hits: main_hits + hot_hits,
            stale_hits: of(Count::StaleHit),
            misses,
            coalesced: of(Count::Coalesced),
            flights: of(Count::Flight),
            loads: of(Count::Load),
            load_errors: of(Count::LoadError),
            refreshes: of(Count::Refresh),
            fallbacks: of(Count::Fallback),
            refusals: of(Count::Refusal),
            peer_fetches: of(Count::PeerFetch),
            peer_errors: of(Count::PeerError),
            slowest_peer_fetch: self.peer_latency.slowest(now),
            peer_requests: of(Count::PeerRequest),
            peer_requests_not_owned: of(Count::PeerRequestNotOwned),
            leases: of(Count::Lease),
            handed_in: of(Count::HandedIn),
            disk_hits: of(Count::DiskHit),
            disk_misses: of(Count::DiskMiss),
            disk_errors: of(Count::DiskError),
            redis_hits: of(Count::RedisHit),
            redis_misses: of(Count::RedisMiss),
            redis_errors: of(Count::RedisError),
            decode_errors: of(Count::DecodeError),
            invalidations: of(Count::Invalidation),
            bypasses: Reason::BYPASSES.iter().map(|&why| (why, bypassed(why))).collect(),
            not_stored: Reason::ALL.iter().map(|&why| (why, not_stored(why))).collect(),
            limits: Limit::ALL.map(|l| (l, self.limits.0[l as usize].load(Relaxed))).into(),
            held_bytes: held as u64,
            main: StoreStats { gets, hits: main_hits, ..main },
            hot: StoreStats { gets: gets - main_hits, hits: hot_hits, ..hot },
            memory: memory as u64,
            load_latency: self.load_latency.snapshot(),
            peer_latency: self.peer_latency.snapshot(),
        }
    }
}

const BOUNDS_MICROS: [u64; 14] = [
    100, 250, 1_000, 2_500, 10_000, 25_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000,
    5_000_000, 10_000_000, 60_000_000,
];

#[derive(Debug, Default)]
pub(crate) struct Latencies(Mutex<Recorded>);

#[derive(Debug, Default)]
struct Recorded {
    buckets: [u64; BOUNDS_MICROS.len() + 1],
    sum: Duration,
    /// The minute and its slowest duration, for the last even and the last odd minute.
    slowest: [(u64, Duration); 2],
}

fn minute(now: Tick) -> u64 {
    now.since(Tick::ZERO).as_secs() / 60
}

impl Latencies {
    pub(crate) fn record(&self, start: Tick, now: Tick) {
        let (took, minute) = (now.since(start), minute(now));
        let bucket = BOUNDS_MICROS.partition_point(|&bound| Duration::from_micros(bound) < took);
        let mut recorded = self.0.lock();
        recorded.buckets[bucket] += 1;
        recorded.sum = recorded.sum.saturating_add(took);
        let slowest = &mut recorded.slowest[usize::from(minute % 2 == 1)];
        *slowest = (*slowest).max((minute, took));
    }

    fn slowest(&self, now: Tick) -> Duration {
        let recent = self.0.lock().slowest.into_iter().filter(|s| s.0 + 1 >= minute(now));
        recent.map(|(_, took)| took).max().unwrap_or_default()
    }

    fn snapshot(&self) -> Histogram {
        let recorded = self.0.lock();
        let mut total = 0;
        let buckets = BOUNDS_MICROS.iter().zip(recorded.buckets).map(|(&bound, count)| {
            total += count;
            (Duration::from_micros(bound), total)
        });
        let buckets = buckets.collect();
        Histogram { buckets, count: recorded.buckets.iter().sum(), sum: recorded.sum }
    }
}
