//! The real cluster code under random faults.
//!
//! It mostly runs on an in-process network in paused time, where a seed decides everything, so a
//! failure replays. `SEEDS=A..B` chooses the seeds, and `scripts/simulate` runs many. It is inside
//! the crate so that a model can take the place of the Redis server.

mod callers;
mod checker;
mod drills;
mod drive;
mod faults;
#[allow(dead_code, unreachable_pub, reason = "other tests use the rest")]
#[path = "../../tests/support/network.rs"]
mod network;
mod redis_model;
mod releases;
mod source;
mod world;

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    thread,
    time::Duration,
};

use tokio::{runtime, task::JoinSet, time::sleep};

use self::{
    checker::History,
    world::{Pace, Setup, World},
};

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn up_to(most: u64) -> Duration {
    millis(fastrand::u64(0..=most))
}

fn one_in(n: u32) -> bool {
    fastrand::u32(..n) == 0
}

/// The index in an id such as "n2".
fn index_of(id: &str) -> usize {
    id[1..].parse().unwrap()
}

/// Reads, writes and faults at random. Returns the callers that are still at work.
async fn chaos(world: &World, steps: usize, faults_in_1000: u32, pause: u64) -> JoinSet<()> {
    let mut callers = JoinSet::new();
    for _ in 0..steps {
        match fastrand::u32(..1000) {
            n if n < faults_in_1000 => faults::any(world).await,
            ..340 => drop(callers.spawn(callers::any_write(world.clone()))),
            340..345 => drop(callers.spawn(drills::herd_under_faults(world.clone()))),
            _ => drop(callers.spawn(callers::any_read(world.clone()))),
        }
        sleep(up_to(pause)).await;
    }
    callers
}

fn paused() -> runtime::Runtime {
    runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

fn simulate(seed: u64) -> History {
    fastrand::seed(seed);
    paused().block_on(async {
        let world = World::new(Setup::random(Pace::Simulated));
        for _ in 0..3 {
            let callers = chaos(&world, 150, 100, 60).await;
            faults::calm_down(&world).await;
            callers.join_all().await;
            drills::any(&world).await;
        }
        drills::charges_return_to_zero(&world).await;
        world.end().await
    })
}

fn seeds(default: &str) -> Range<u64> {
    let text = std::env::var("SEEDS").unwrap_or(default.into());
    let (first, end) = text.split_once("..").expect("SEEDS must be like 0..300");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn the_promises_hold_for_every_seed() {
    let (seeds, next) = (seeds("0..100"), AtomicU64::new(0));
    let run_some = || {
        let taken = std::iter::repeat_with(|| seeds.start + next.fetch_add(1, SeqCst));
        let outcome = |seed| {
            let history = simulate(seed);
            let bound = history.check().map_err(|violation| {
                fastrand::seed(seed);
                format!("seed {seed}: {violation}, with {:?}", Setup::random(Pace::Simulated))
            })?;
            let unreached = history.writes.iter().filter(|write| !write.acknowledged).count();
            Ok([history.reads.len(), bound, unreached, history.measures.len()])
        };
        taken
            .take_while(|seed| seeds.contains(seed))
            .map(outcome)
            .collect::<Vec<Result<_, String>>>()
    };
    let outcomes: Vec<_> = thread::scope(|scope| {
        let threads = thread::available_parallelism().map_or(1, usize::from);
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(run_some)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    let failures: Vec<_> = outcomes.iter().filter_map(|outcome| outcome.clone().err()).collect();
    let [reads, bound, unreached, measures] =
        [0, 1, 2, 3].map(|column| outcomes.iter().flatten().map(|row| row[column]).sum::<usize>());
    println!(
        "seeds {seeds:?}: {reads} reads, {bound} of them bound by a write; \
         {unreached} writes that missed a member; {measures} bounds on loads and times"
    );
    assert!(
        failures.is_empty(),
        "{}\nReplay seed N with: scripts/simulate N..N+1",
        failures.join("\n")
    );
    assert!(bound > 0 && measures > 0, "the run checked nothing");
}

/// The allocator is the witness here, and not the cache's own count.
#[test]
fn stalled_readers_take_no_more_memory_than_is_promised() {
    for seed in 0..4 {
        fastrand::seed(seed);
        let (runtime, mut readers) = (paused(), 0);
        let allocated = allocation_counter::measure(|| {
            runtime.block_on(async {
                let setup = Setup {
                    pages: true,
                    redis: false,
                    disks: false,
                    ..Setup::random(Pace::Simulated).uniform()
                };
                let world = World::new(setup);
                readers = drills::stalled_readers(&world).await;
                drills::charges_return_to_zero(&world).await;
                world.end().await.check().unwrap();
            });
        });
        // Each reader also holds a piece of the source's body, and the test's own copy of one.
        let most = 3 * world::MEMORY + readers * (256 << 10);
        assert!(allocated.bytes_max <= most as u64, "seed {seed}: {allocated:?}, not {most}");
    }
}

/// The usual drives are so quick that a commit is over before the network has carried its answer.
#[test]
fn a_removal_waits_for_a_slow_drive() {
    let came_back_warm = (0..24).filter(|&seed| {
        fastrand::seed(seed);
        let setup = Setup {
            redis: false,
            disks: true,
            drive_latency: 200,
            ..Setup::random(Pace::Simulated).uniform()
        };
        paused().block_on(async {
            let world = World::new(setup);
            let is_warm = drills::crash_after_removal(&world).await;
            world
                .end()
                .await
                .check()
                .unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
            is_warm
        })
    });
    assert!(came_back_warm.count() >= 6, "the disks were not put to the test");
}

/// Between its goodbye and the closing of its disk, a node hears of no more removals.
#[test]
fn a_node_that_has_said_goodbye_does_not_read_its_disk() {
    let tested = (0..8).filter(|&seed| {
        fastrand::seed(seed);
        let setup = Setup {
            pages: false,
            redis: false,
            disks: true,
            drive_latency: 200,
            ..Setup::random(Pace::Simulated).uniform()
        };
        paused().block_on(async {
            let world = World::new(setup);
            let was_open = drills::peek_after_goodbye(&world).await;
            world.end().await.check().unwrap();
            was_open
        })
    });
    assert!(tested.count() >= 2, "the disks were not put to the test");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..6 {
        assert!(simulate(seed) == simulate(seed), "seed {seed} gave two histories");
    }
    assert!(simulate(0) != simulate(1));
}

/// The seed decides what is asked for, and the threads decide the order. So only the order of
/// events is checked, and no time.
#[test]
fn the_promises_hold_on_real_threads_and_sockets() {
    for seed in seeds("0..4") {
        fastrand::seed(seed);
        let runtime = runtime::Builder::new_multi_thread().worker_threads(4).enable_all().build();
        let history = runtime.unwrap().block_on(async {
            let mut setup = Setup::random(Pace::Real);
            (setup.pages, setup.redis, setup.disks) = (seed % 2 == 1, seed % 4 > 1, seed % 3 == 0);
            let (world, mut callers) = (World::new(setup), Vec::new());
            for _ in 0..4 {
                callers.push(chaos(&world, 500, 8, 1).await);
                faults::heal(&world).await;
            }
            futures::future::join_all(callers.into_iter().map(JoinSet::join_all)).await;
            drills::charges_return_to_zero(&world).await;
            world.end().await
        });
        let bound = history.check().unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
        assert!(bound > 0, "seed {seed} checked nothing");
    }
}
