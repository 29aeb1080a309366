//! What goes wrong, and its end.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::sleep;

use super::{
    callers::{KEYS, read},
    millis, one_in, secs, up_to,
    world::{MAX_NODES, Pace, World},
};

pub(super) async fn any(world: &World) {
    let (a, b) = (fastrand::usize(..MAX_NODES), fastrand::usize(..MAX_NODES));
    let (network, listed) = (&world.network, world.state().listed.clone());
    let scale = if world.setup.pace == Pace::Real { 50 } else { 1 };
    world.state().calm = false;
    match fastrand::u8(0..if world.setup.redis { 20 } else { 16 }) {
        0 => network.delay(millis(0), up_to(150 / scale)),
        1 | 2 => network.stall(a, b),
        3 => network.isolate(a),
        4 | 5 => network.reset(a, b),
        6..=8 => {
            network.heal();
            world.redis.heal();
        }
        9 => crash(world, a, fastrand::bool()).await,
        10 => drop(tokio::spawn(world.clone().stop_node(a, secs(1)))),
        11 if listed.len() > 2 => {
            world.state().listed.remove(&a);
            announce_members(world);
            let world = world.clone();
            tokio::spawn(async move {
                sleep(up_to(800 / scale)).await;
                world.stop_node(a, secs(1)).await;
            });
        }
        12 => {
            world.state().listed.insert(a);
            world.start_node(a);
            announce_members(world);
        }
        16 | 17 => world.redis.cut_off(a),
        18 => world.redis.delay(a, up_to(100 / scale)),
        19 if one_in(2) => world.redis.restart_empty(),
        _ => listed.into_iter().for_each(|index| world.start_node(index)),
    }
}

/// A killed process resets its connections. A dead machine does not.
pub(super) async fn crash(world: &World, index: usize, resets: bool) {
    if resets {
        (0..MAX_NODES).for_each(|other| world.network.reset(index, other));
    } else {
        world.network.isolate(index);
    }
    world.clone().stop_node(index, Duration::ZERO).await;
}

fn announce_members(world: &World) {
    for (&index, node) in &world.state().nodes {
        let (world, cluster) = (world.clone(), node.cluster.clone());
        tokio::spawn(async move {
            sleep(up_to(500)).await;
            let members = world.state().members(index);
            cluster.set_peers(members).unwrap();
        });
    }
}

pub(super) async fn heal(world: &World) {
    let listed = world.state().listed.clone();
    for index in (0..MAX_NODES).filter(|index| !listed.contains(index)) {
        world.clone().stop_node(index, Duration::ZERO).await;
    }
    listed.iter().for_each(|&index| world.start_node(index));
    world.network.delay(millis(0), millis(if world.setup.pace == Pace::Real { 0 } else { 5 }));
    world.network.heal();
    world.redis.heal();
}

/// Ends all faults. Two seconds on, every node must have caught up.
pub(super) async fn calm_down(world: &World) {
    sleep(secs(2)).await;
    heal(world).await;
    let contact = world.state().step();
    sleep(secs(2)).await;

    let nodes = world.nodes();
    {
        let mut state = world.state();
        let (now, outsider) = (state.step(), state.outsider.as_ref().map(|outsider| outsider.run));
        for write in
            state.history.writes.iter_mut().filter(|w| w.ended.is_some_and(|at| at < contact))
        {
            // If every node that knew of it has died, so has the news.
            let mut runs = nodes.iter().map(|node| node.run).chain(outsider);
            if runs.any(|run| write.binds.contains_key(&run)) {
                nodes.iter().for_each(|node| _ = write.binds.entry(node.run).or_insert(now));
            }
        }
    }
    join_all(KEYS.iter().flat_map(|key| nodes.iter().map(|node| read(world, node, key)))).await;
}
