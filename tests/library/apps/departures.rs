//! Clients that leave, and nodes that do.

use cluster_cache::{Limit, WriteError};
use futures::future::join_all;
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep, timeout};

use super::*;

#[tokio::test]
async fn entries_are_handed_over_though_the_server_has_dropped_the_last_layer() {
    for leaves_first in [true, false] {
        let calls = Counter::default();
        let mut apps =
            Apps::new(|cache, _| Router::new().route("/{n}", numbered(&calls)).layer(cache)).await;
        join_all((0..30).map(|n| apps.send(2, &format!("/{n}"), ""))).await;
        assert!(apps.caches.pop().unwrap().stats().main.items > 0);
        let (cluster, app) = (apps.fleet.nodes[2].clone(), apps.routers.pop().unwrap());
        let node = cluster.clone();
        let stop = async move {
            if leaves_first {
                node.leave();
            }
        };
        axum::serve(listener().await, app).with_graceful_shutdown(stop).await.unwrap();
        assert!(cluster.shutdown(secs(30)).await);
        join_all((0..30).map(|n| apps.send(0, &format!("/{n}"), ""))).await;
        assert_eq!(calls.get(), 30);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_group_frees_its_name_at_once_and_its_memory_soon() {
    let fleet = Fleet::new(2).await;
    for _ in 0..2 {
        ClusterCacheLayer::http(&fleet.nodes[0], "g").build().unwrap();
    }
    sleep(secs(31)).await;
    assert!(fleet.nodes[0].stats().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_member_that_said_goodbye_fails_no_removal_until_it_is_back() {
    let mut apps = Apps::new(|_, _| Router::new()).await;
    assert!(apps.fleet.nodes[2].shutdown(secs(5)).await);
    assert_eq!(apps.caches[0].clear().await, Ok(()));
    apps.fleet.start(2);
    apps.fleet.all_up().await;
    apps.fleet.crash(2).await;
    let outcome = apps.caches[0].clear().await;
    assert_eq!(outcome, Err(WriteError::Unreached(vec!["n2".into()])));
    assert_eq!(outcome.or_else(WriteError::accept_unreached), Ok(()));
    assert_eq!(WriteError::Closed.accept_unreached(), Err(WriteError::Closed));
}

/// Each call sends `lines` lines, one every `pause`. The counter is of bodies that were given up.
async fn feed(mode: Mode, lines: usize, pause: u64) -> (Site, Counter) {
    let stopped = Counter::default();
    let counted = stopped.clone();
    let site = Site::new(mode, move |call| {
        let ((feed, body), stopped) = (channel(), counted.clone());
        tokio::spawn(async move {
            for line in 0..lines {
                let _closed = feed.send(data(format!("{} {line}\n", call.number))).await;
                if timeout(millis(pause), feed.closed()).await.is_ok() {
                    stopped.next();
                    return;
                }
            }
        });
        async {
            respond(200, "cache-control: max-age=600\ncontent-type: application/x-ndjson", body)
        }
    });
    (site.await, stopped)
}

#[tokio::test(start_paused = true)]
async fn an_endless_body_stops_within_two_seconds_of_its_last_reader() {
    for (mode, pause) in MODES.into_iter().flat_map(|mode| [(mode, 100), (mode, 60_000)]) {
        for (first, second) in (0..9).map(|pair| (pair / 3, pair % 3)) {
            let (site, stopped) = feed(mode, usize::MAX, pause).await;
            let bodies = [site.open(first, "/a", "").await, site.open(second, "/a", "").await];
            for body in bodies {
                sleep(secs(5)).await;
                assert_eq!(stopped.get(), 0, "{mode:?}: it stopped under a reader");
                drop(body);
            }
            sleep(secs(2)).await;
            assert_eq!(stopped.get(), 1, "{mode:?}, read on {first} and then {second}");
            let mut next = site.open(first, "/a", "").await;
            assert_eq!(next.frame().await.unwrap().unwrap().into_data().unwrap(), "2 0\n");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_body_of_no_stated_length_is_stored_if_anyone_reads_it() {
    for mode in MODES {
        for node in 0..3 {
            let (site, _) = feed(mode, 10, 1000).await;
            site.get(node, "/a").await;
            site.everywhere("/a").await;
            assert_eq!(site.loads(), 1, "{mode:?} on {node}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_handler_holds_later_requests_for_two_seconds_once_its_waiters_have_left() {
    for mode in MODES {
        for (first, second) in (0..9).map(|pair| (pair / 3, pair % 3)) {
            let site = Site::new(mode, async |call| {
                sleep(secs(if call.number == 1 { 100_000 } else { 0 })).await;
                respond(200, FRESH, call.number.to_string())
            })
            .await;
            assert!(timeout(secs(1), site.get(first, "/a")).await.is_err());
            let start = Instant::now();
            assert_eq!(site.get(second, "/a").await.text(), "2");
            assert!(start.elapsed() < millis(2100), "{mode:?}, {first} and then {second}");
            assert!(site.limits_reached(Limit::DesertedLoad) > 0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_patient_waiter_keeps_a_slow_load_the_only_one() {
    for mode in MODES {
        for (first, second) in (0..9).map(|pair| (pair / 3, pair % 3)) {
            let site = Site::new(mode, async |call| {
                sleep(secs(20)).await;
                respond(200, FRESH, call.number.to_string())
            })
            .await;
            let (_, patient) = tokio::join!(timeout(secs(1), site.get(first, "/a")), async {
                sleep(millis(100)).await;
                site.get(second, "/a").await
            });
            assert_eq!(site.everywhere("/a").await, [patient.text(); 3]);
            assert_eq!(site.loads(), 1, "{mode:?}, {first} and then {second}");
        }
    }
}
