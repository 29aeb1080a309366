//! Shuttle runs the real read loop, flights, removals and store under thousands of schedules.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

use shuttle::{future::block_on, thread};

use crate::{
    Cluster, ClusterCacheLayer,
    entry::Target,
    sync::explore,
    value::{Cache, Loaded, Text},
};

/// A value is the version of the source that it was loaded from.
struct World {
    cache: Cache<String, String>,
    source: Arc<Source>,
    is_removed: AtomicBool,
}

#[derive(Default)]
struct Source {
    version: AtomicUsize,
    loads: AtomicUsize,
}

fn value(version: usize) -> Loaded<String> {
    Loaded::new(version.to_string()).tag("tag")
}

impl World {
    fn new() -> Arc<Self> {
        let (cluster, source) = (Cluster::builder("n").build().unwrap(), Arc::<Source>::default());
        let layer = ClusterCacheLayer::values(&cluster, "g", Text).sweep_interval(None);
        let loaded = source.clone();
        let cache = layer.build().unwrap().load_with_clone(async move |_| {
            loaded.loads.fetch_add(1, SeqCst);
            Ok::<_, Infallible>(value(loaded.version.load(SeqCst)))
        });
        Arc::new(Self { cache, source, is_removed: false.into() })
    }

    fn stored(&self) -> Option<usize> {
        let entry = self.cache.group.store.variants(b"key").pop()?;
        entry.item.head.as_ref()?.parse().ok()
    }

    fn read(&self) -> usize {
        block_on(self.cache.get("key")).unwrap().parse().unwrap()
    }

    fn set(&self, version: usize) {
        block_on(self.cache.set("key", value(version))).unwrap();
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
        assert!(self.cache.group.flights.is_idle());
        assert_eq!(self.cache.group.budget.held(), 0);
    }
}

#[test]
fn concurrent_reads_load_once() {
    explore(|| {
        let world = World::new();
        world.finish([(); 3].map(|()| world.spawn(|world| _ = world.read())));
        assert_eq!(world.source.loads.load(SeqCst), 1);
    });
}

#[test]
fn no_read_that_begins_after_a_removal_sees_what_it_removed() {
    for target in [Target::Key("key".into()), Target::Tag("tag".into()), Target::Prefix("k".into())]
    {
        explore(move || {
            let (world, target) = (World::new(), target.clone());
            let read = |world: &World| {
                let least = usize::from(world.is_removed.load(SeqCst));
                assert!(world.read() >= least);
            };
            let writer = world.spawn(move |world| {
                world.source.version.store(1, SeqCst);
                block_on(world.cache.invalidate(vec![target])).unwrap();
                world.is_removed.store(true, SeqCst);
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
