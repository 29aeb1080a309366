//! Shuttle runs the real flights, removals and store under thousands of schedules.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use bytes::Bytes;
use shuttle::{future::block_on, thread};

use crate::group::{
    flight::table::{Claim, CoalescingKeys},
    flight::{Ending, Purpose, Shared, SharedBody, Waiter},
    local::{Local, Part},
    policy::Rules,
    read::decide::{RetryReason, Upstream},
    settings::Settings,
};
use crate::{
    BoxError,
    body::Content,
    entry::{Effect, Item, Share, Target},
    peer::message::Want,
    removals::Bringing,
    sync::explore,
    time::{Clock, Lifetime, Tick},
};

/// Values are the version of the source that they were loaded from.
struct Versions;

impl Rules for Versions {
    type Head = usize;
    type Query = ();
    type Variant = ();

    fn for_store(&self, head: &usize, _: &Content) -> Option<(usize, usize)> {
        Some((*head, 0))
    }

    fn encode_query(&self, (): &()) -> Bytes {
        Bytes::new()
    }

    fn decode_query(&self, _: Bytes) -> Result<(), BoxError> {
        Ok(())
    }

    fn encode_head(&self, _: &usize, _: Tick) -> Result<Bytes, BoxError> {
        Err("there are no peers".into())
    }

    fn decode_head(&self, _: Bytes, _: Tick) -> Result<usize, BoxError> {
        Err("there are no peers".into())
    }
}

struct World {
    local: Local<Versions>,
    source: AtomicUsize,
    removed: AtomicBool,
    loads: AtomicUsize,
}

fn item(version: usize) -> Item<usize> {
    Item { head: version, life: Lifetime::until(Tick::NEVER), tags: ["tag"].into_iter().collect() }
}

impl World {
    fn new() -> Arc<Self> {
        let settings = Settings { sweep_interval: None, ..Settings::default() }.resolve().unwrap();
        let (source, removed, loads) = Default::default();
        let local = Local::new(&settings, Clock::new(), Arc::default(), Default::default(), None);
        Arc::new(Self { local, source, removed, loads })
    }

    fn stored(&self) -> Option<usize> {
        self.local.find(&Versions, b"key", &(), Tick::ZERO).entry.map(|(entry, _)| entry.item.head)
    }

    #[allow(clippy::result_large_err, reason = "neither is an error")]
    fn join_or_start(&self) -> Result<Waiter<usize>, Claim<usize>> {
        let (key, flights) = (self.local.hash("key".into()), self.local.flights.lock());
        let began = flights.position();
        if let Some(flight) = flights.open(&key, &[1], began).first() {
            return Ok(flight.join(began));
        }
        let purpose = Purpose { upstream: Upstream::Own, want: Want::Read, credentials: 0 };
        Err(flights.start(key, purpose, CoalescingKeys::from_slice(&[1]), None))
    }

    /// The same steps, in the same order, as `read.rs` and `ending.rs`.
    fn read(&self) -> usize {
        loop {
            if let Some(version) = self.stored() {
                return version;
            }
            match self.join_or_start() {
                Ok(waiter) => match block_on(waiter.ending()) {
                    Ending::Shared(shared) if !waiter.is_overtaken() => return shared.item.head,
                    _ => {}
                },
                Err(claim) if self.stored().is_some() => {
                    claim.end(Ending::Retry(RetryReason::Missed))
                }
                Err(claim) => return self.load(&claim),
            }
        }
    }

    fn load(&self, claim: &Claim<usize>) -> usize {
        self.loads.fetch_add(1, SeqCst);
        let item = item(self.source.load(SeqCst));
        let _overtaken =
            self.local.keep(&Versions, claim, item.clone(), Default::default(), Part::Owned);
        let (body, provenance) = (SharedBody::Whole(Content::default()), Default::default());
        let shared =
            Shared { item: item.clone(), share: Share::Store, provenance, body, outage: None };
        claim.end(Ending::Shared(shared));
        item.head
    }

    fn set(&self, version: usize) {
        let claim = self.local.claim("key".into(), Bringing::Set);
        block_on(self.local.replace(&Versions, &claim, || Some(item(version))));
    }

    fn spawn(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) + Send + 'static,
    ) -> thread::JoinHandle<()> {
        let world = self.clone();
        thread::spawn(move || work(&world))
    }

    fn finish(&self, threads: impl IntoIterator<Item = thread::JoinHandle<()>>) {
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert!(self.local.flights.is_idle());
        assert_eq!(self.local.budget.held(), 0);
    }
}

#[test]
fn concurrent_reads_load_once() {
    explore(|| {
        let world = World::new();
        world.finish([(); 3].map(|()| world.spawn(|world| _ = world.read())));
        assert_eq!(world.loads.load(SeqCst), 1);
    });
}

#[test]
fn no_read_that_begins_after_a_removal_sees_what_it_removed() {
    for target in [Target::Key("key".into()), Target::Tag("tag".into()), Target::Prefix("k".into())]
    {
        explore(move || {
            let (world, target) = (World::new(), target.clone());
            let read = |world: &World| {
                let least = usize::from(world.removed.load(SeqCst));
                assert!(world.read() >= least);
            };
            let writer = world.spawn(move |world| {
                world.source.store(1, SeqCst);
                block_on(world.local.invalidate(&[target], Effect::Remove));
                world.removed.store(true, SeqCst);
                read(world);
            });
            world.finish([world.spawn(read), writer, world.spawn(read)]);
            assert_ne!(world.stored(), Some(0));
        });
    }
}

#[test]
fn a_set_beats_a_running_load_and_one_of_two_sets_stays() {
    explore(|| {
        let world = World::new();
        let reader = world.spawn(|world| _ = world.read());
        world.finish([
            reader,
            world.spawn(|world| world.set(1)),
            world.spawn(|world| world.set(2)),
        ]);
        assert!(matches!(world.stored(), Some(1 | 2)));
    });
}

#[test]
fn a_key_that_is_being_set_again_is_never_missing() {
    explore(|| {
        let world = World::new();
        world.set(1);
        world.finish([
            world.spawn(|world| world.set(2)),
            world.spawn(|world| assert_ne!(world.read(), 0)),
        ]);
    });
}
