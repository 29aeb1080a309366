//! What a large cluster costs to keep.

use cluster_cache::Ring;
use tokio::time::sleep;

use crate::support::{values::Shelf, *};

#[tokio::test(start_paused = true)]
async fn a_hundred_nodes_cost_each_a_fixed_amount_for_each_peer() {
    const NODES: usize = 100;
    let fleet =
        Fleet::with(&["memory"; NODES], |_, builder| builder.ring(Ring::with_points(8))).await;
    let shelf = Shelf::with(fleet, |builder| builder);
    let network = &shelf.fleet.network;
    let in_one_second = async || {
        sleep(secs(1)).await;
        network.take_traffic()
    };
    sleep(millis(100)).await;
    network.take_traffic();
    let idle = in_one_second().await;
    shelf.caches[0].remove("key").await.unwrap();
    let direct = network.take_traffic();
    let later = in_one_second().await.bytes - idle.bytes;
    println!(
        "idle, each node sends {} writes and {} bytes a second; one removal takes {} writes and {} bytes, \
         and adds {later} bytes to the pings that follow",
        idle.writes / NODES,
        idle.bytes / NODES,
        direct.writes,
        direct.bytes,
    );
    // A ping and a pong, four times a second, for each peer.
    assert_eq!(idle.writes / NODES, 8 * (NODES - 1));
    assert_eq!(direct.writes, 2 * (NODES - 1));
    assert_eq!(shelf.everywhere("quick").await, ["quick#1"; NODES]);
}
