//! Members that die, freeze, join, leave and disagree.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use cluster_cache::{BackgroundError, Cluster, Member, Ring, WriteError, discovery::PeersFile};
use futures::{channel::mpsc, future::join_all};
use tokio::{
    runtime::Handle,
    time::{Instant, sleep},
};

use crate::support::{values::*, *};

fn keys(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("quick {n}")).collect()
}

fn ids(cluster: &Cluster) -> Vec<String> {
    cluster.members().into_iter().map(|member| member.id).collect()
}

impl Shelf {
    async fn read_all(&self, nodes: &[usize], keys: &[String]) {
        for values in
            join_all(nodes.iter().map(|&node| self.caches[node].get_many(keys.to_vec()))).await
        {
            assert!(values.iter().all(Result::is_ok));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn survivors_of_a_crash_agree_on_the_next_owner() {
    let shelf = Shelf::new(3).await;
    shelf.fleet.crash(2).await;
    shelf.read_all(&[0, 1, 0, 1], &keys(100)).await;
    assert_eq!(shelf.ran().len(), 100);
    shelf.fleet.crash(1).await;
    let slow: Vec<_> = (0..20).map(|n| format!("slow {n}")).collect();
    shelf.read_all(&[0, 0, 0], &slow).await;
    assert_eq!(shelf.ran()[100..], [0; 20], "the last node loads by itself, still coalesced");
}

#[tokio::test(start_paused = true)]
async fn a_frozen_member_is_noticed_skipped_and_taken_back() {
    for phase in [0, 100, 249] {
        let shelf = Shelf::new(3).await;
        sleep(millis(phase)).await;
        shelf.fleet.network.isolate(2);
        let (start, keys) = (Instant::now(), keys(200));
        shelf.read_all(&[0, 1], &keys[..100]).await;
        assert!(start.elapsed() <= millis(1500), "{:?}", start.elapsed());
        let start = Instant::now();
        shelf.read_all(&[0, 1], &keys[100..]).await;
        assert_eq!((start.elapsed(), shelf.ran().len()), (secs(0), 200));
        assert!(shelf.caches[0].stats().peer_errors > 0);
        assert_eq!(
            shelf.fleet.nodes[0].members()[2].error.as_deref(),
            Some("it stopped answering")
        );

        sleep(secs(20)).await;
        shelf.fleet.network.heal();
        sleep(secs(2)).await;
        assert!(shelf.fleet.nodes.iter().all(|node| node.members().iter().all(|member| member.up)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_was_away_catches_up_or_drops_everything() {
    for (log, kept) in [(1 << 20, true), (1000, false)] {
        let shelf =
            Shelf::with(Fleet::with(&["memory"; 3], |_, b| b.invalidation_log(log)).await, |b| b);
        let keys = keys(60);
        shelf.read_all(&[2], &keys).await;
        shelf.fleet.network.isolate(2);
        for key in &keys[1..] {
            assert_eq!(
                shelf.caches[0].remove(key).await,
                Err(WriteError::Unreached(vec!["n2".into()]))
            );
        }
        // The sender forgets all of it, so the news has to come from a third member.
        shelf.fleet.network.hosts.close("n0");
        shelf.fleet.nodes[0].shutdown(secs(0)).await;
        shelf.fleet.network.heal();
        sleep(secs(2)).await;
        let stats = shelf.caches[2].stats();
        assert_eq!(stats.main.items + stats.hot.items, u64::from(kept));
    }
}

#[tokio::test(start_paused = true)]
async fn nobody_takes_an_old_value_from_a_member_that_missed_its_removal() {
    let shelf = Shelf::new(3).await;
    let key = keys(99).into_iter().find(|key| shelf.owner(key) == 2).unwrap();
    let old = shelf.get(2, &key).await;
    shelf.fleet.network.stall(0, 2);
    let cache = shelf.caches[0].clone();
    let name = key.clone();
    let _removal = background(async move { cache.remove(&name).await });
    // Sooner than any ping could tell the owner.
    sleep(millis(1)).await;
    assert_ne!(shelf.get(1, &key).await, old);
}

#[tokio::test(start_paused = true)]
async fn nodes_may_start_in_any_order() {
    let mut shelf = Shelf::new(3).await;
    join_all([0, 1, 2].map(|node| shelf.fleet.crash(node))).await;
    for node in [2, 0, 1] {
        shelf.start(node);
        shelf.read_all(&[node], &keys(100)).await;
        sleep(secs(5)).await;
    }
    shelf.fleet.all_up().await;
    assert_eq!(shelf.ran().len(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_new_owner_asks_the_previous_one_and_then_takes_its_whole_share() {
    let mut shelf = Shelf::new(2).await;
    let keys = keys(600);
    shelf.read_all(&[0], &keys).await;
    shelf.fleet.members.push(Member::new("n2", "memory://n2"));
    shelf.start(2);
    shelf.fleet.nodes.iter().for_each(|node| node.set_peers(shelf.fleet.members.clone()).unwrap());
    shelf.read_all(&[2], &keys[..300]).await;
    sleep(secs(1)).await;
    for (node, cache) in shelf.caches.iter().enumerate() {
        let owned = keys.iter().filter(|key| shelf.owner(key) == node).count();
        assert_eq!(cache.stats().main.items, owned as u64);
    }
    assert_eq!(shelf.ran().len(), 600);
}

#[tokio::test(start_paused = true)]
async fn a_rolling_restart_reloads_nothing() {
    let mut shelf = Shelf::with(Fleet::new(3).await, |builder| builder.weights(1, 0));
    let keys = keys(1000);
    shelf.read_all(&[0], &keys).await;
    for node in 0..3 {
        assert!(shelf.fleet.nodes[node].shutdown(secs(10)).await);
        assert!(!shelf.fleet.nodes[node].is_ready());
        shelf.start(node);
        sleep(secs(2)).await;
    }
    sleep(secs(60)).await;
    shelf.read_all(&[0, 1, 2], &keys).await;
    assert_eq!(shelf.ran().len(), 1000);
}

#[tokio::test(start_paused = true)]
async fn short_of_time_the_most_used_entries_go_first() {
    let shelf = Shelf::with(Fleet::new(2).await, |builder| builder.weights(1, 0));
    let keys: Vec<_> = keys(8000).into_iter().filter(|key| shelf.owner(key) == 0).collect();
    let popular = &keys[keys.len() - 100..];
    shelf.read_all(&[0], &keys).await;
    shelf.read_all(&[0], popular).await;
    shelf.fleet.network.delay(millis(10), millis(10));
    let start = Instant::now();
    assert!(!shelf.fleet.nodes[0].shutdown(millis(500)).await);
    assert_eq!(start.elapsed(), millis(500));
    assert!(shelf.caches[1].stats().main.items < 2000);
    shelf.read_all(&[1], popular).await;
    assert_eq!(shelf.ran().len(), keys.len());
}

#[tokio::test(start_paused = true)]
async fn shutdown_finishes_the_loads_that_others_wait_for() {
    let shelf = Shelf::new(3).await;
    let owner = shelf.owner("k");
    let leave = async {
        sleep(millis(100)).await;
        shelf.fleet.nodes[owner].shutdown(secs(10)).await
    };
    assert_eq!(tokio::join!(shelf.get(owner + 1, "k"), leave), ("k#1".into(), true));
    assert_eq!(shelf.get(owner + 2, "k").await, "k#1");
}

#[tokio::test(start_paused = true)]
async fn two_members_that_each_think_the_other_owns_a_key_do_not_deadlock() {
    let fleet =
        Fleet::with(&["memory"; 2], |index, builder| builder.picker(move |_, _| Some(1 - index)))
            .await;
    let shelf = Shelf::with(fleet, |builder| builder);
    let start = Instant::now();
    join_all([shelf.get(0, "k"), shelf.get(1, "k")]).await;
    assert_eq!(start.elapsed(), secs(1));
    assert!(shelf.caches.iter().all(|cache| cache.stats().peer_requests_not_owned == 1));
}

#[tokio::test(start_paused = true)]
async fn the_ring_can_be_the_users_own() {
    let ring = || Ring::with_points(5);
    let fleet = Fleet::with(&["memory"; 3], |_, builder| builder.ring(ring())).await;
    let mut expected = ring();
    expected.extend(ids(&fleet.nodes[0]));
    assert!(keys(200).iter().all(|key| fleet.nodes[1].owner(key) == expected.owner(key).unwrap()));
    assert!(
        (fleet.nodes[0].members().iter().map(|member| member.share).sum::<f64>() - 1.0).abs()
            < 1e-9
    );
}

#[tokio::test(start_paused = true)]
async fn a_bad_peer_list_names_its_fault_and_changes_nothing() {
    let fleet = Fleet::new(2).await;
    for (list, cause) in [
        ("n1=http://a:1", "does not include this node's id, n0"),
        ("n0=http://a:1,n0=http://b:1", "has the id n0 twice"),
        ("n0=http://a:1,n1=ftp://b:1", "no transport for the peer URL ftp://b:1"),
        ("n0=http://a:1,n1=b:1", "is not like http://host:port"),
        ("n0=http://a:1,n1=http://b:99999", "is not like http://host:port"),
        ("n0=http://a:1,n 1=http://b:1", "no space"),
        ("n0=http://a:1,n1=http://user:hunter2@b:1", "must not hold a user name"),
    ] {
        let members = list.split(',').map(|member| member.split_once('=').unwrap());
        let error = fleet.nodes[0].set_peers(members).unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        assert_eq!(ids(&fleet.nodes[0]), ["n0", "n1"]);
    }
    let error = Cluster::builder("n0").peers(fleet.members.clone()).build().unwrap_err();
    assert!(error.to_string().contains("needs a shared secret"));
}

#[tokio::test(start_paused = true)]
async fn a_node_finds_itself_among_bare_addresses() {
    let urls = ["memory://n0", "memory://n1", "memory://n2", "memory://n2/again"].map(Member::at);
    let shelf = Shelf::with(
        Fleet::with(&["memory"; 3], |_, builder| builder.peers(urls.clone())).await,
        |b| b,
    );
    assert_eq!(ids(&shelf.fleet.nodes[2]), ["n0", "n1", "n2"]);
    shelf.read_all(&[0, 1, 2], &keys(100)).await;
    assert_eq!((shelf.ran().len(), shelf.caches[0].clear().await), (100, Ok(())));
}

fn reporting(builder: cluster_cache::ClusterBuilder) -> (Cluster, Arc<Mutex<Vec<String>>>) {
    let reports = Arc::new(Mutex::new(Vec::new()));
    let sink = reports.clone();
    let note = move |error: &BackgroundError| {
        if let BackgroundError::Discovery(why) = error {
            sink.lock().unwrap().push(why.clone());
        }
    };
    (builder.on_error(note).build().unwrap(), reports)
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_fails_or_is_empty_keeps_the_last_good_members() {
    let (fleet, (sets, stream)) = (Fleet::new(0).await, mpsc::unbounded());
    let (node, reports) = reporting(fleet.builder(0).discover(stream));
    let (n0, n1) = (("n0", "memory://n0"), ("n1", "memory://n1"));
    for (set, members) in [
        (Ok(vec![n0, n1]), 2),
        (Err("no answer"), 2),
        (Ok(vec![]), 2),
        (Ok(vec![n1]), 2),
        (Ok(vec![n0]), 1),
    ] {
        sets.unbounded_send(set).unwrap();
        sleep(millis(1)).await;
        assert_eq!(node.members().len(), members);
    }
    assert_eq!(reports.lock().unwrap()[..2], ["no answer", "it found no members"]);
    assert_eq!(reports.lock().unwrap().len(), 3);
}

#[tokio::test]
async fn a_watched_file_is_followed_and_a_half_written_one_is_not() {
    let (fleet, directory) = (Fleet::new(0).await, tempfile::tempdir().unwrap());
    let path = directory.path().join("peers");
    std::fs::write(&path, "n0=memory://n0:1\nn1=memory://n1:1\n").unwrap();
    let (node, reports) =
        reporting(fleet.builder(0).discover(PeersFile::new(&path).interval(millis(5)).watch()));
    node.ready().await;
    assert_eq!(ids(&node), ["n0", "n1"]);

    std::fs::write(&path, "n0=memory://n0:1\nn2=memo").unwrap();
    eventually("it was reported", async || {
        reports.lock().unwrap().iter().any(|why| why.contains("line 2"))
    })
    .await;
    assert_eq!(ids(&node), ["n0", "n1"]);
    std::fs::write(&path, "n0=memory://n0:1\nn2=memory://n2:1").unwrap();
    eventually("the new list held", async || ids(&node) == ["n0", "n2"]).await;
}

#[tokio::test]
async fn dropping_the_handles_frees_the_entries_and_ends_every_task() {
    let fleet = Fleet::on_sockets(3).await;
    let build = |node| {
        let layer = cluster_cache::ClusterCacheLayer::values(node, "g", cluster_cache::value::Text)
            .build()
            .unwrap();
        layer.load_with(|n: u32| std::future::ready(Ok::<_, Infallible>(n.to_string())))
    };
    let caches: Vec<_> = fleet.nodes.iter().map(build).collect();
    caches[0].get_many(0..30).await;
    let values: Vec<_> =
        caches[0].get_many(0..30).await.into_iter().map(|v| Arc::downgrade(&v.unwrap())).collect();
    assert!(values.iter().all(|value| value.strong_count() == 1));
    drop((caches, fleet));
    eventually("no task was left", async || Handle::current().metrics().num_alive_tasks() == 0)
        .await;
    assert!(values.iter().all(|value| value.strong_count() == 0));
}

#[tokio::test(start_paused = true)]
async fn until_discovery_succeeds_reads_work_and_writes_say_so() {
    let (fleet, (sets, stream)) = (Fleet::new(0).await, mpsc::unbounded());
    let node =
        fleet.builder(0).discover(stream).on_error(|_| panic!("the callback panics on purpose"));
    let cache = scripted(&node.build().unwrap(), &Ran::default(), |builder| builder);
    sets.unbounded_send(Err("no answer")).unwrap();
    assert_eq!(*cache.get("k").await.unwrap(), "k#1");
    assert_eq!(
        cache.remove("k").await.unwrap_err().to_string(),
        "not acknowledged by (undiscovered members)"
    );
    sets.unbounded_send(Ok([("n0", "memory://n0")])).unwrap();
    sleep(millis(1)).await;
    assert_eq!(cache.remove("k").await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_large_value_on_a_slow_link_is_not_a_dead_peer() {
    use futures::StreamExt;
    use http_body_util::{BodyExt, StreamBody};

    let mut fleet = Fleet::new(2).await;
    fleet.crash(0).await;
    // A kibibyte each millisecond.
    let throttle = |body: cluster_cache::peer::LinkBody| {
        let pieces = body.into_data_stream().flat_map(|chunk| {
            futures::stream::iter(
                chunk.unwrap().chunks(1024).map(<[u8]>::to_vec).collect::<Vec<_>>(),
            )
        });
        cluster_cache::peer::LinkBody::new(StreamBody::new(pieces.then(async |piece| {
            sleep(millis(1)).await;
            site::data(piece)
        })))
    };
    let slow =
        tower::ServiceExt::map_request(fleet.network.from(0), move |request: http::Request<_>| {
            request.map(throttle)
        });
    fleet.nodes[0] =
        fleet.builder(0).picker(|_, _| Some(1)).transport("memory", slow).build().unwrap();
    fleet.network.hosts.listen("n0", fleet.nodes[0].peer_service());
    fleet.all_up().await;
    let shelf = Shelf::with(fleet, |builder| builder);
    shelf.caches[0].set("k", "v".repeat(4 << 20)).await.unwrap();
    assert_eq!([0, 1].map(|node| shelf.caches[node].stats().main.items), [0, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_hand_off_sends_each_variant_once() {
    use crate::support::site::*;
    const BODY: usize = 10_000;
    let lines = format!("{FRESH}\nvary: language");
    let site = Site::on(
        Fleet::new(2).await,
        Mode::Lease,
        |builder| builder,
        move |_| std::future::ready(respond(200, &lines, vec![0; BODY])),
    );
    let owner = site.owner("/").await;
    let read_all = async |node| {
        for language in 0..30 {
            site.send(node, "/", &format!("language: {language}")).await;
        }
    };
    read_all(owner).await;
    site.fleet.network.take_traffic();
    assert!(site.fleet.nodes[owner].shutdown(secs(30)).await);
    let sent = site.fleet.network.take_traffic().bytes;
    read_all(owner + 1).await;
    assert!(site.loads() == 30 && sent < 33 * BODY, "{} loads, {sent} bytes", site.loads());
}
