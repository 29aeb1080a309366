//! Steady writes, stalled readers and lost members cost only what they touch.

use std::time::Duration;

use axum::body::Body;
use cluster_cache::Limit;
use futures::future::join_all;
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep};

use crate::support::{site::*, values::Shelf, *};

const MIB: usize = 1 << 20;

#[tokio::test(start_paused = true)]
async fn a_slow_page_is_stored_beside_thousands_of_unrelated_writes() {
    for mode in MODES {
        let site = Site::new(mode, |call| async move {
            sleep(secs(if call.target == "/slow" { 3 } else { 0 })).await;
            respond(200, "cache-control: max-age=60\nsurrogate-key: kept", call.number.to_string())
        })
        .await;
        let writes = async {
            sleep(millis(10)).await;
            for n in 0..1500 {
                site.get(n, &format!("POST /other/{n}")).await;
                site.caches[n % 3].remove_tag(format!("tag {n}")).await.unwrap();
                site.caches[n % 3].remove_prefix(url(&format!("/s{n}"))).await.unwrap();
            }
        };
        tokio::join!(site.herd(3, "/slow"), writes);
        assert_eq!(site.everywhere("/slow").await, ["1"; 3]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_costs_a_bystander_nothing_while_another_member_has_the_records() {
    let fleet = Fleet::with(&["memory"; 3], |_, builder| builder.invalidation_log(4096)).await;
    let mut shelf = Shelf::with(fleet, |builder| builder);
    for n in 0..100 {
        shelf.caches[0].remove(&format!("wraps the log {n}")).await.unwrap();
    }
    shelf.caches[1].get_many((0..30).map(|n| format!("quick {n}"))).await;
    // So n2 starts with a position that n1 has not reached, and with no records to give it.
    shelf.fleet.network.slow_down(0, 1, millis(400));
    let writer = shelf.caches[0].clone();
    let write = background(async move { writer.remove("unrelated").await });
    shelf.fleet.crash(2).await;
    shelf.fleet.start(2);
    let _n2_was_unreached = write.await.unwrap();
    sleep(secs(3)).await;
    let stats = shelf.caches[1].stats();
    assert_eq!(stats.main.items + stats.hot.items, 30);
    assert_eq!(reached(&stats, Limit::InvalidationLog), 0);
}

#[tokio::test(start_paused = true)]
async fn stalled_readers_are_charged_for_and_do_not_keep_others_out() {
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |builder| builder.memory(8 * MIB),
        |call| async move {
            let size = if call.target.starts_with("/large") { MIB - 4096 } else { 1000 };
            respond(200, FRESH, vec![b'x'; size])
        },
    );
    let mut stalled = Vec::new();
    for n in 0..6 {
        stalled.push(site.open(0, &format!("/large/{n}"), "").await);
    }
    assert_eq!(site.caches[0].stats().held_bytes, 0, "what is stored is charged there");
    site.caches[0].clear().await.unwrap();
    assert!(site.caches[0].stats().held_bytes > 5 * MIB as u64);

    for _ in 0..2 {
        assert_eq!(site.get(0, "/large/next").await.text().len(), MIB - 4096);
        assert_eq!(site.get(0, "/page").await.text().len(), 1000);
    }
    assert_eq!((site.loads(), site.limits_reached(Limit::HeldMemory)), (9, 2));

    drop(stalled);
    site.everywhere("/large/next").await;
    assert_eq!(site.get(0, "/large/next").await.cache(), "hit");
    assert_eq!(site.caches[0].stats().held_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn thousands_of_variants_at_once_each_load_once_and_in_parallel() {
    for mode in MODES {
        let site = Site::new(mode, |call| async move {
            sleep(secs(1)).await;
            respond(200, "cache-control: max-age=60\nvary: x-v", call.header("x-v"))
        })
        .await;
        let start = Instant::now();
        let replies =
            join_all((0..3000).map(|n| site.send(n / 2, "/a", &format!("x-v: {}", n / 2)))).await;
        assert!(replies.iter().enumerate().all(|(n, reply)| reply.text() == (n / 2).to_string()));
        // The owner learns how the key varies from the first load, and the others from the second.
        assert_eq!((site.loads(), start.elapsed().as_secs()), (1500, 3));
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_read_does_not_join_a_body_whose_sender_is_down() {
    let site = Site::new(Mode::OwnerLoads, |call| async move {
        if call.number > 1 {
            return respond(200, FRESH, "whole");
        }
        let (feed, body) = channel();
        tokio::spawn(async move {
            while feed.send(data("piece")).await.is_ok() {
                sleep(millis(100)).await;
            }
        });
        respond(200, FRESH, body)
    })
    .await;
    let owner = site.owner("/a").await;
    let mut early = site.open(owner + 1, "/a", "").await.into_body();
    early.frame().await.unwrap().unwrap();
    site.fleet.network.isolate(owner);
    sleep(millis(1300)).await;
    let start = Instant::now();
    assert_eq!(site.get(owner + 1, "/a").await.text(), "whole");
    assert_eq!(start.elapsed().as_secs(), 0);
}

/// A body that sends each piece after `pause`.
fn dripping(pieces: usize, size: usize, pause: Duration) -> Body {
    let (feed, body) = channel();
    tokio::spawn(async move {
        for _ in 0..pieces {
            let _unread = feed.send(data(vec![b'x'; size])).await;
            sleep(pause).await;
        }
    });
    body
}

#[tokio::test(start_paused = true)]
async fn small_bodies_that_stall_with_no_reader_stay_within_the_budget() {
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |b| b.memory(8 * MIB),
        async |_| respond(200, FRESH, dripping(2, 200 << 10, secs(1000))),
    );
    for n in 0..200 {
        site.open(0, &format!("/{n}"), "").await;
        sleep(millis(10)).await;
    }
    assert!(site.caches[0].stats().held_bytes <= 8 * MIB as u64);
}

#[tokio::test(start_paused = true)]
async fn a_body_that_pauses_is_buffered_once_on_each_node() {
    let site = Site::new(Mode::OwnerLoads, async |_| {
        let lines = "cache-control: max-age=600\ncontent-length: 4194304";
        respond(200, lines, dripping(32, 128 << 10, secs(1)))
    })
    .await;
    let (node, mut readers) = ((site.owner("/a").await + 1) % 3, Vec::new());
    for _ in 0..20 {
        readers.push(background(site.send(node, "/a", "")));
        sleep(millis(900)).await;
    }
    assert_eq!(site.caches[node].stats().held_bytes, 4 * MIB as u64);
}

#[tokio::test(start_paused = true)]
async fn a_herd_may_use_the_memory_that_the_store_leaves_empty() {
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |b| b.memory(8 * MIB),
        async |call| {
            if call.target != "/hot" {
                return respond(200, FRESH, vec![b'x'; MIB - 4096]);
            }
            sleep(secs(1)).await;
            let lines = "cache-control: max-age=60\ncontent-length: 655360";
            respond(200, lines, dripping(10, 64 << 10, millis(1)))
        },
    );
    let _stalled = join_all((0..6).map(|n| site.open(0, &format!("/{n}"), ""))).await;
    site.caches[0].clear().await.unwrap();
    assert!(site.herd(300, "/hot").await.iter().all(|reply| reply.text().len() == 655_360));
    assert_eq!(site.loads(), 7);
}
