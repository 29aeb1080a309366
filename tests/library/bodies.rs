//! Bodies that stream, stop early, or never end.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use axum::body::Body;
use bytes::Bytes;
use futures::future::join_all;
use http::HeaderValue;
use http_body::Frame;
use http_body_util::BodyExt;
use tokio::time::sleep;

use crate::support::{site::*, *};

/// A site whose first response has a body that the test writes. Entries are limited to 1 MiB.
async fn fed(fleet: Fleet, mode: Mode, lines: &'static str) -> (Site, Feed) {
    let (feed, body) = channel();
    let body = Mutex::new(Some(body));
    let handler = move |_| {
        std::future::ready(respond(
            200,
            lines,
            body.lock().unwrap().take().unwrap_or("again".into()),
        ))
    };
    (Site::on(fleet, mode, |builder| builder.max_entry_size(1 << 20), handler), feed)
}

async fn open_all(site: &Site, count: usize) -> Vec<Body> {
    join_all((0..count).map(|node| site.open(node, "/a", "")))
        .await
        .into_iter()
        .map(|r| r.into_body())
        .collect()
}

async fn next(body: &mut Body) -> Bytes {
    body.frame().await.unwrap().unwrap().into_data().unwrap()
}

/// Writes 64 KiB chunks until the body is dropped, and counts them.
fn flood(feed: Feed, chunks: usize) -> Counter {
    let sent = Counter::default();
    let counter = sent.clone();
    tokio::spawn(async move {
        while feed.send(data(vec![7; 64 << 10])).await.is_ok() && counter.next() < chunks {}
    });
    sent
}

#[tokio::test(start_paused = true)]
async fn waiters_on_every_node_read_while_the_body_fills() {
    for mode in MODES {
        let (site, feed) = fed(Fleet::new(3).await, mode, FRESH).await;
        let mut bodies = open_all(&site, 6).await;
        feed.send(data("first")).await.unwrap();
        for body in &mut bodies {
            assert_eq!(next(body).await, "first");
        }
        let latecomer = site.open(1, "/a", "").await;
        feed.send(data(" last")).await.unwrap();
        drop(feed);
        // The first six never read on, which holds up nobody.
        assert_eq!(Reply::read(latecomer).await.text(), "first last");
        assert_eq!(
            (site.everywhere("/a").await, site.loads()),
            (vec!["first last".to_owned(); 3], 1)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_ends_early_is_an_error_and_is_not_stored() {
    for mode in MODES {
        for (lines, fails) in
            [(FRESH, true), ("cache-control: max-age=60\ncontent-length: 9", false)]
        {
            let (site, feed) = fed(Fleet::new(3).await, mode, lines).await;
            let bodies = open_all(&site, 6).await;
            feed.send(data("half")).await.unwrap();
            if fails {
                feed.send(Err("cut".into())).await.unwrap();
            }
            drop(feed);
            for body in bodies {
                assert!(body.collect().await.is_err());
            }
            site.open(0, "/a", "").await;
            assert_eq!(site.loads(), 2);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_body_fails_after_the_load_timeout() {
    let (site, _feed) = fed(Fleet::new(3).await, Mode::OwnerLoads, FRESH).await;
    assert!(site.herd(3, "/a").await.iter().all(|reply| reply.body.is_none()));
    assert_eq!(site.get(0, "/a").await.text(), "again");
}

#[tokio::test(start_paused = true)]
async fn repeated_lines_odd_bytes_and_trailers_survive_every_path() {
    for mode in MODES {
        let site = Site::new(mode, |call| async move {
            let (feed, body) = channel();
            tokio::spawn(async move {
                feed.send(data("body")).await.unwrap();
                feed.send(Ok(Frame::trailers(headers("sum: 1\nsum: 2")))).await.unwrap();
            });
            let mut response =
                respond(200, "cache-control: max-age=60\nlink: <a>\nlink: <b>", body);
            response.headers_mut().insert("odd", HeaderValue::from_bytes(b"\xff\xfe").unwrap());
            assert_eq!(call.header("sent"), "1, é");
            response
        })
        .await;
        let owner = site.owner("/a").await;
        for node in [owner + 1, owner + 2, owner, owner + 1] {
            let reply = site.send(node, "/a", "sent: 1\nsent: é").await;
            assert_eq!((reply.text(), reply.headers.get_all("link").iter().count()), ("body", 2));
            assert_eq!(reply.headers["odd"].as_bytes(), b"\xff\xfe");
            assert_eq!(reply.trailers, Some(headers("sum: 1\nsum: 2")));
        }
        assert_eq!(site.loads(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_over_the_limit_reaches_every_reader_and_is_not_stored() {
    for mode in MODES {
        let (site, feed) = fed(Fleet::new(3).await, mode, FRESH).await;
        let bodies = open_all(&site, 6).await;
        flood(feed, 160);
        for body in join_all(bodies.into_iter().map(BodyExt::collect)).await {
            assert_eq!(body.unwrap().to_bytes().len(), 10 << 20);
        }
        assert_eq!(site.get(0, "/a").await.text(), "again");
    }
}

#[tokio::test(start_paused = true)]
async fn an_endless_body_goes_at_its_readers_pace_and_stops_with_them() {
    for (mode, lines) in
        MODES.into_iter().flat_map(|mode| [(mode, FRESH), (mode, "cache-control: no-store")])
    {
        let (site, feed) = fed(Fleet::new(3).await, mode, lines).await;
        let mut body = site.open(site.owner("/a").await + 1, "/a", "").await.into_body();
        let sent = flood(feed.clone(), usize::MAX);
        for read in 1..=300 {
            next(&mut body).await;
            sleep(millis(100)).await;
            assert!(sent.get() < read + 64, "{} chunks sent and {read} read", sent.get());
        }
        drop(body);
        feed.closed().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_stuck_reader_of_a_huge_body_is_dropped_so_that_the_others_go_on() {
    let (site, feed) = fed(Fleet::new(3).await, Mode::OwnerLoads, FRESH).await;
    let mut bodies = open_all(&site, 6).await;
    let stuck = bodies.split_off(3);
    flood(feed, 160);
    for body in join_all(bodies.into_iter().map(BodyExt::collect)).await {
        assert_eq!(body.unwrap().to_bytes().len(), 10 << 20);
    }
    for body in stuck {
        assert!(body.collect().await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn a_stored_slice_does_not_pin_its_buffer() {
    struct Buffer(Vec<u8>, Arc<AtomicBool>);
    impl AsRef<[u8]> for Buffer {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    impl Drop for Buffer {
        fn drop(&mut self) {
            self.1.store(true, SeqCst);
        }
    }
    let freed = Arc::new(AtomicBool::new(false));
    let flag = freed.clone();
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |b| b,
        move |_| {
            let buffer = Bytes::from_owner(Buffer(vec![b'x'; 1 << 20], flag.clone()));
            let mut response = respond(200, FRESH, buffer.slice(..4));
            response
                .headers_mut()
                .insert("x", HeaderValue::from_maybe_shared(buffer.slice(4..8)).unwrap());
            std::future::ready(response)
        },
    );
    drop(site.get(0, "/a").await);
    let (first, second) = (site.get(0, "/a").await, site.get(0, "/a").await);
    assert_eq!((first.cache().as_str(), first.text(), freed.load(SeqCst)), ("hit", "xxxx", true));
    assert_eq!(first.text().as_ptr(), second.text().as_ptr(), "hits share one buffer");
}

#[tokio::test(start_paused = true)]
async fn the_budget_counts_keys_and_headers() {
    let lines = format!("{FRESH}\npadding: {}", "x".repeat(4000));
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |b| b.memory(100_000),
        move |_| std::future::ready(respond(200, &lines, "")),
    );
    for n in 0..100 {
        site.get(0, &format!("/{n}/{}", "k".repeat(4000))).await;
    }
    let main = site.caches[0].stats().main;
    assert!(main.bytes <= 100_000 && (8..=12).contains(&main.items), "{main:?}");
    assert_eq!(main.items + main.evictions, 100);
}

#[tokio::test(start_paused = true)]
async fn long_downloads_do_not_keep_other_bodies_out_of_the_store() {
    let small =
        |builder: cluster_cache::Builder<_>| builder.memory(4 << 20).max_entry_size(1 << 20);
    let site = Site::on(Fleet::new(1).await, Mode::Lease, small, |call| async move {
        let (feed, body) = channel();
        flood(feed, if call.target == "/page" { 2 } else { usize::MAX });
        respond(200, FRESH, body)
    });
    let _unread = join_all((0..8).map(|n| site.open(0, &format!("/{n}"), ""))).await;
    sleep(secs(1)).await;
    site.get(0, "/page").await;
    assert_eq!(site.get(0, "/page").await.cache(), "hit");
}
