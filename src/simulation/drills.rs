//! One fault at a time on a calm cluster, where the promises have exact numbers.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::sleep;

use super::{
    callers::{Got, perform, read, read_many, read_slowly, url, write},
    checker::{CalmTraffic, Visitor, Write},
    drive::Drive,
    faults::crash,
    index_of, millis, one_in,
    releases::Release,
    secs,
    source::Name,
    up_to,
    world::{Group, Node, World},
};
use crate::value::Cache;

/// What the calm network and a quick load add to any read.
const QUICK: Duration = Duration::from_millis(200);
const FROZEN: Duration = Duration::from_millis(1250);

pub(super) async fn any(world: &World) {
    world.state().calm = true;
    if world.setup.batches || world.setup.limits_loads {
        // A refresh that is still running would hold up its batch, or take a place in the limit.
        sleep(secs(3)).await;
    }
    never_worse(world).await;
    // The other drills count on a key having one owner.
    if world.setup.pages && world.setup.mixes_keys {
        return world.state().calm = false;
    }
    herd(world).await;
    if let Group::Values(cache) = &world.nodes()[0].group
        && world.setup.batches
        && world.setup.oldest_release() > Release::First
    {
        batch(world, cache).await;
    }
    match fastrand::u8(..10) {
        _ if world.setup.disks && one_in(2) => fleet_crash(world).await,
        // The first release makes a soft removal a hard one, and tells nobody of an outage or an outsider.
        3.. if world.setup.oldest_release() == Release::First => lost_owner(world).await,
        9 if world.setup.oldest_release() == Release::Current => overflow(world).await,
        8 => soft_removal(world).await,
        0 => unrelated_writes(world).await,
        1 => restart(world).await,
        2 => lost_owner(world).await,
        3 | 4 if world.setup.redis => redis(world).await,
        3 | 5 if world.setup.pages => dead_fill(world).await,
        _ if world.setup.pages => failing_origin(world).await,
        _ => concurrent_sets(world).await,
    }
    world.state().calm = false;
}

/// A key that nobody has read. `source.rs` says what its letter and digit mean.
fn new_key(world: &World, letter: char, digit: u8) -> String {
    format!("{letter}{}-{digit}", world.state().step())
}

async fn owner_of(node: &Node, key: &str) -> usize {
    index_of(&match &node.group {
        Group::Values(cache) => cache.owner(&Name(key.into())),
        Group::Pages(cache, _) => cache.locate(&url(key)).await.unwrap().owner,
    })
}

/// Reads at once on each node, and returns how long the slowest took.
async fn read_all(world: &World, nodes: &[Node], key: &str, times: usize) -> Duration {
    let start = world.now();
    let got =
        join_all(nodes.iter().cycle().take(nodes.len() * times).map(|n| read(world, n, key))).await;
    let failed = got.iter().filter(|got| !matches!(got, Got::Value(_))).count();
    world.measure("reads that failed or were cut with every fault known", failed, 0);
    world.now() - start
}

/// Requests of every kind for new keys, at once and then a few more.
async fn never_worse(world: &World) {
    let nodes = world.nodes();
    for _ in 0..2 {
        let letter = fastrand::choice(['q', 'q', 'd', 'x', 'l']).unwrap();
        let (key, requests) = (new_key(world, letter, fastrand::u8(1..=4)), fastrand::usize(1..7));
        let request = async |_| {
            sleep(if fastrand::bool() { up_to(600) } else { Duration::ZERO }).await;
            let visitor = Visitor { language: fastrand::u8(..2), user: fastrand::u8(..3) };
            let node = fastrand::choice(&nodes).unwrap();
            read_slowly(world, node, &key, visitor, up_to(50)).await
        };
        let got = join_all((0..requests).map(request)).await;
        let is_unanswered = |got: &&Got| letter != 'x' && !matches!(got, Got::Value(_));
        let unanswered = got.iter().filter(is_unanswered).count();
        world.state().history.calm_traffic.push(CalmTraffic { key, requests, unanswered });
    }
}

/// A member misses more removals in the second group than any log holds.
async fn overflow(world: &World) {
    let (nodes, key) = (world.nodes(), new_key(world, 'q', 1));
    let [writer, absent, ..] = &nodes[..] else { return };
    // Twice at once, so that it keeps a copy.
    read_all(world, &nodes[1..2], &key, 2).await;
    world.network.isolate(absent.index);
    sleep(secs(2)).await;
    for _ in 0..100 {
        let _unreached = perform(world, writer, "unrelated", &new_key(world, 'c', 0), 0).await;
    }
    world.network.heal();
    sleep(secs(3)).await;
    let misses = absent.stats().misses;
    read(world, absent, &key).await;
    let lost = (absent.stats().misses - misses) as usize;
    world.measure("entries that another group's overflow cost", lost, 0);
}

async fn herd(world: &World) {
    for digit in 1..=3 {
        let key = new_key(world, 'q', digit);
        for _ in 0..2 {
            let took = read_all(world, &world.nodes(), &key, 2).await;
            world.measure_time("milliseconds for a herd on a calm cluster", took, QUICK);
        }
        world.measure("promise 1: loads for two herds on a calm cluster", world.loads_of(&key), 1);
    }
}

/// Whatever goes wrong, each node loads once as an owner and once under a lease, for each time
/// that it loses everything.
pub(super) async fn herd_under_faults(world: World) {
    let (key, nodes) = (new_key(&world, 'q', fastrand::u8(1..=3)), world.nodes());
    let runs = world.state().runs;
    let is_clear = |write: &&Write| write.what == "clear";
    let clears = || world.state().history.writes.iter().filter(is_clear).count();
    let before = clears();
    let was_settled =
        world.state().history.writes.iter().filter(is_clear).all(|w| w.ended.is_some());
    join_all(nodes.iter().cycle().take(nodes.len() * 8).map(|node| read(&world, node, &key))).await;
    // A node that has shut down passes every request through.
    if was_settled && clears() == before && nodes.iter().all(|n| !n.cluster.node().is_closed()) {
        let nodes = nodes.len() + world.state().runs - runs;
        world.measure("loads for a herd under faults", world.loads_of(&key), 2 * nodes);
    }
}

/// Keys that end in 3 are leased, which makes one more batch on the node that asked.
async fn batch(world: &World, cache: &Cache<Name, String, String>) {
    let (nodes, last_digit, before) = (world.nodes(), fastrand::u8(2..=3), world.state().batches);
    let keys = (0..40).map(|_| new_key(world, 'q', fastrand::u8(1..=last_digit))).collect();
    read_many(world, nodes[0].run, cache, keys).await;
    let batches = world.state().batches - before;
    world.measure("queries for one get_many", batches, nodes.len() + usize::from(last_digit == 3));
}

async fn soft_removal(world: &World) {
    let (nodes, key) = (world.nodes(), new_key(world, 'q', fastrand::u8(1..=3)));
    read_all(world, &nodes, &key, 1).await;
    write(world, &nodes[0], "soft remove", &key).await;
    let got = join_all(nodes.iter().cycle().take(12).map(|node| read(world, node, &key))).await;
    let old = Got::Value(world.state().history.values.iter().position(|v| v.key == key).unwrap());
    // Under the companion, the request that refreshes waits for the result.
    let waited = got.iter().filter(|got| **got != old).count();
    world.measure(
        "readers that waited after a soft removal",
        waited,
        world.setup.has_companion.into(),
    );
    sleep(millis(500)).await;
    read_all(world, &nodes, &key, 1).await;
    sleep(secs(2)).await;
    read_all(world, &nodes, &key, 1).await;
    world.measure("loads around a soft removal", world.loads_of(&key), 2);
}

async fn keep_writing(world: &World, node: &Node, count: u32, time: Duration) {
    let unrelated = async |number: u32| {
        sleep(time * number / count).await;
        let key = new_key(world, 'u', 0);
        let _unreached = perform(world, node, "unrelated", &key, 0).await;
    };
    join_all((0..count).map(unrelated)).await;
}

async fn unrelated_writes(world: &World) {
    let (nodes, key) = (world.nodes(), new_key(world, 's', fastrand::u8(1..=3)));
    let count = if one_in(4) { 1300 } else { 50 };
    let readers = (0..30).map(async |number| {
        sleep(millis(100) * number).await;
        read(world, &nodes[number as usize % nodes.len()], &key).await
    });
    tokio::join!(keep_writing(world, &nodes[0], count, millis(2500)), join_all(readers));
    world.measure("loads of a slow key beside unrelated writes", world.loads_of(&key), 1);
}

/// The restarted node hears of each write before a bystander does, and has no log to give it.
async fn restart(world: &World) {
    let nodes = world.nodes();
    let [writer, bystander, restarted, ..] = &nodes[..] else { return };
    keep_writing(world, writer, 80, millis(400)).await;
    let keys: Vec<_> = (0..4).map(|_| new_key(world, 'q', 1)).collect();
    // Twice at once, so that it keeps a copy.
    join_all(keys.iter().chain(&keys).map(|key| read(world, bystander, key))).await;
    world.network.slow_down(writer.index, bystander.index, millis(150));
    let restart = async {
        sleep(millis(200) + up_to(300)).await;
        crash(world, restarted.index, true).await;
        world.start_node(restarted.index);
    };
    // Few enough are under way at once for the writer's log to have them all.
    let count = if world.setup.log_bytes > 2000 { 60 } else { 2 };
    tokio::join!(keep_writing(world, writer, count, millis(1500)), restart);
    world.network.slow_down(writer.index, bystander.index, Duration::ZERO);
    sleep(secs(1)).await;
    let misses = bystander.stats().misses;
    join_all(keys.iter().map(|key| read(world, bystander, key))).await;
    let lost = (bystander.stats().misses - misses) as usize;
    world.measure("entries that another member's restart cost a bystander", lost, 0);
}

/// One member misses a removal, and then every other dies too. They come back in any order.
async fn fleet_crash(world: &World) {
    let (mut nodes, [kept, removed]) = (world.nodes(), [(); 2].map(|()| new_key(world, 'q', 1)));
    let is_in_use = |node: &Node| node.cluster.disk().is_some_and(|disk| disk.problem.is_none());
    let all_are_known = nodes.iter().all(is_in_use) && world.state().drives.len() == nodes.len();
    for key in [&kept, &removed] {
        read_all(world, &nodes, key, 1).await;
    }
    sleep(millis(1100)).await;
    fastrand::shuffle(&mut nodes);
    let boots = world.state().drives.values().map(Drive::boots).sum::<u32>();
    crash(world, nodes[0].index, true).await;
    if let Some(writer) = nodes.get(1) {
        write(world, writer, "remove", &removed).await;
    }
    join_all(nodes.iter().skip(1).map(|node| crash(world, node.index, true))).await;
    fastrand::shuffle(&mut nodes);
    for node in &nodes {
        world.start_node(node.index);
        join_all(world.nodes().iter().map(|node| read(world, node, &removed))).await;
        sleep(up_to(300)).await;
    }
    sleep(secs(2)).await;
    let loads = world.loads_of(&kept);
    for key in [&kept, &removed] {
        read_all(world, &world.nodes(), key, 1).await;
    }
    // Entries are not synced, so a power failure may cost any of them.
    if all_are_known && boots == world.state().drives.values().map(Drive::boots).sum::<u32>() {
        world.measure(
            "loads of an entry on disk after every process was killed",
            world.loads_of(&kept) - loads,
            0,
        );
    }
}

/// Every node dies the moment that a removal returns. Says whether the disks gave another key back.
pub(super) async fn crash_after_removal(world: &World) -> bool {
    let (nodes, [kept, removed]) = (world.nodes(), [(); 2].map(|()| new_key(world, 'q', 1)));
    sleep(secs(5)).await;
    for key in [&kept, &removed] {
        read_all(world, &nodes, key, 1).await;
    }
    sleep(secs(2)).await;
    write(world, &nodes[0], "remove", &removed).await;
    join_all(nodes.iter().map(|node| crash(world, node.index, true))).await;
    nodes.iter().for_each(|node| world.start_node(node.index));
    sleep(secs(3)).await;
    for key in [&kept, &removed] {
        read_all(world, &world.nodes(), key, 1).await;
    }
    world.loads_of(&kept) == 1
}

/// Says whether the disk was still open.
pub(super) async fn peek_after_goodbye(world: &World) -> bool {
    sleep(secs(5)).await;
    let (nodes, key) = (world.nodes(), new_key(world, 'q', 1));
    let owner = owner_of(&nodes[0], &key).await;
    let owner = nodes.iter().find(|node| node.index == owner).unwrap();
    let Group::Values(cache) = &owner.group else { unreachable!("it is for typed values") };
    // The others are left for the disk to write while the node stops.
    let keys = [key.clone()].into_iter().chain((0..40).map(|_| new_key(world, 'q', 1)));
    read_many(world, owner.run, cache, keys.collect()).await;
    let peek = async {
        while !owner.cluster.node().is_closed() || owner.stats().main.items > 0 {
            sleep(millis(1)).await;
        }
        let was_open = owner.cluster.disk().is_some_and(|disk| disk.problem.is_none());
        let is_found = cache.peek(&Name(key)).await.is_some();
        world.measure("promise 5: values that a node gave after its goodbye", is_found.into(), 0);
        was_open
    };
    tokio::join!(peek, owner.cluster.shutdown(secs(5))).0
}

async fn lost_owner(world: &World) {
    let (mut nodes, key) = (world.nodes(), new_key(world, 'q', fastrand::u8(1..=3)));
    let (owner, is_killed) = (owner_of(&nodes[0], &key).await, fastrand::bool());
    nodes.retain(|node| node.index != owner);
    sleep(up_to(250)).await;
    if is_killed {
        crash(world, owner, true).await
    } else {
        world.network.isolate(owner)
    }
    let most = if is_killed { QUICK } else { FROZEN + QUICK };
    let took = read_all(world, &nodes, &key, 3).await;
    world.measure_time("promise 2: milliseconds to get past a lost owner", took, most);
    world.measure("promise 1: loads with the owner down", world.loads_of(&key), 1);
    sleep(most.saturating_sub(took)).await;
    let took = read_all(world, &nodes, &new_key(world, 'q', 1), 1).await;
    world.measure_time("promise 2: milliseconds for a read once that is known", took, QUICK);
}

/// The member that a body comes from freezes half-way.
async fn dead_fill(world: &World) {
    let (mut nodes, key) = (world.nodes(), new_key(world, 'd', 1));
    let owner = owner_of(&nodes[0], &key).await;
    let first = nodes.iter().find(|node| node.index != owner).unwrap().clone();
    let frozen = if world.setup.owners_load_pages || one_in(2) { owner } else { first.index };
    let others = nodes.clone();
    let early = others.iter().map(async |node| {
        sleep(if node.index == first.index { millis(0) } else { millis(100) }).await;
        read(world, node, &key).await
    });
    nodes.retain(|node| node.index != frozen);
    let late = async {
        sleep(millis(400)).await;
        world.network.isolate(frozen);
        sleep(secs(2)).await;
        read_all(world, &nodes, &key, 2).await
    };
    let (_, took) = tokio::join!(join_all(early), late);
    world.measure_time("milliseconds for a body whose first sender froze", took, secs(1) + QUICK);
}

async fn failing_origin(world: &World) {
    let (nodes, key) = (world.nodes(), new_key(world, 'x', 1));
    let anonymous = one_in(3);
    let reads = (0..40).map(|n: u8| {
        let visitor = Visitor { user: if anonymous { 0 } else { n + 1 }, language: n };
        read_slowly(world, &nodes[usize::from(n) % nodes.len()], &key, visitor, Duration::ZERO)
    });
    join_all(reads).await;
    world.measure(
        "loads for a herd at a failing origin",
        world.loads_of(&key),
        1 + 2 * nodes.len(),
    );
}

async fn concurrent_sets(world: &World) {
    let (nodes, key) = (world.nodes(), new_key(world, 'q', 1));
    let sets = nodes.iter().chain(&nodes).map(async |node| {
        sleep(up_to(10)).await;
        write(world, node, "set", &key).await;
        read(world, node, &key).await
    });
    join_all(sets).await;
    let loads = world.loads_of(&key);
    read_all(world, &nodes, &key, 1).await;
    world.measure("loads of a key that has been set", world.loads_of(&key) - loads, 0);
}

async fn redis(world: &World) {
    let (nodes, outsider) = (world.nodes(), world.state().outsider.clone().unwrap());
    let key = new_key(world, 'q', 1);
    read_all(world, &nodes, &key, 2).await;
    let has_written =
        world.state().history.writes.iter().any(|w| w.binds.contains_key(&outsider.run));
    if !world.setup.outside_writers && !has_written && !world.state().had_strangers {
        let misses = || nodes.iter().map(|node| node.stats().misses as usize).sum::<usize>();
        let before = misses();
        world.redis.restart_empty();
        sleep(secs(3)).await;
        read_all(world, &nodes, &key, 1).await;
        return world.measure("entries that an empty Redis cost the ring", misses() - before, 0);
    }
    // The members hear of the purge at different times, and read from each other meanwhile.
    nodes.iter().for_each(|node| world.redis.delay(node.index, up_to(60)));
    let readers = (0..40).map(async |number: u32| {
        sleep(millis(3) * number).await;
        read(world, &nodes[number as usize % nodes.len()], &key).await
    });
    let (purge, _) = tokio::join!(write(world, &outsider, "remove", &key), join_all(readers));
    sleep(millis(500)).await;
    {
        let mut state = world.state();
        let now = state.step();
        let purge = &mut state.history.writes[purge];
        purge
            .binds
            .extend(nodes.iter().filter(|_| purge.ended.is_some()).map(|node| (node.run, now)));
    }
    read_all(world, &nodes, &key, 1).await;
}

pub(super) async fn charges_return_to_zero(world: &World) {
    super::faults::heal(world).await;
    let held = || world.nodes().iter().map(|node| node.stats().held_bytes as usize).sum::<usize>();
    for _ in 0..300 {
        if held() > 0 {
            sleep(millis(100)).await;
        }
    }
    world.measure("promise 7: bytes still charged with nobody reading", held(), 0);
}

/// Clients that stop reading, each of another large page. Returns how many there were.
pub(super) async fn stalled_readers(world: &World) -> usize {
    for other in world.nodes().iter().skip(1) {
        crash(world, other.index, true).await;
    }
    let (node, count) = (&world.nodes()[0], fastrand::usize(100..150));
    let stalled = (0..count).map(async |number| {
        sleep(millis(50) * number as u32).await;
        read_slowly(world, node, &new_key(world, 'l', 1), Visitor::default(), secs(100)).await
    });
    let reader = async {
        sleep(millis(50) * count as u32).await;
        read_all(world, &world.nodes(), &new_key(world, 'l', 1), 1).await;
    };
    tokio::select! {
        _ = join_all(stalled) => unreachable!("they have stalled"),
        () = reader => count,
    }
}
