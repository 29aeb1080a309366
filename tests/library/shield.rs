//! Sparing a source that is slow, failing, rate-limited or small.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use cluster_cache::{
    ClusterCacheLayer, Failure, Limit,
    value::{Cache, Error, Text},
};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::support::{site::*, values::*, *};

const COVERED: &str = "cache-control: public, max-age=1, stale-if-error=600\nsurrogate-key: t";

/// Its page has been loaded and has gone stale. Every later call gets `status` and `lines`.
async fn failing(mode: Mode, status: u16, lines: &'static str) -> Site {
    let site = Site::new(mode, move |call| async move {
        sleep(millis(20)).await;
        match call.number {
            1 => respond(200, COVERED, "old"),
            _ if call.header("authorization") == "within quota" => respond(200, "", "new"),
            _ => respond(status, lines, "no"),
        }
    })
    .await;
    site.everywhere("/").await;
    sleep(secs(2)).await;
    site
}

/// 300 callers, each of whom asks ten times a second for 10 s. All must get the stale page.
async fn hammer(site: &Site, lines: impl Fn(usize) -> String) -> usize {
    let end = Instant::now() + secs(10);
    let caller = async |n: usize| {
        sleep(millis(n as u64 % 100)).await;
        while Instant::now() < end {
            assert_eq!(site.send(n, "/", &lines(n)).await.text(), "old");
            sleep(millis(100)).await;
        }
    };
    join_all((0..300).map(caller)).await;
    site.loads() - 1
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_honoured_by_the_whole_fleet() {
    for (mode, status, lines) in [
        (Mode::Lease, 429, "authorization: one"),
        (Mode::OwnerLoads, 429, "x-caller: N"),
        (Mode::Lease, 503, "x-caller: N"),
    ] {
        let site = failing(mode, status, "retry-after: 5").await;
        assert_eq!(hammer(&site, |n| lines.replace('N', &n.to_string())).await, 2, "{lines}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_failing_source_is_tried_at_a_bounded_rate() {
    for (mode, lines, most) in
        [(Mode::Lease, "x-caller: N", 10), (Mode::OwnerLoads, "cookie: id=N", 30)]
    {
        let site = failing(mode, 500, "cache-control: no-store").await;
        let calls = hammer(&site, |n| lines.replace('N', &n.to_string())).await;
        assert!((9..=most).contains(&calls), "{calls} calls with {lines}");
        assert!(site.get(0, "/").await.cache().ends_with("detail=stale-if-error"));
    }
}

#[tokio::test(start_paused = true)]
async fn one_credential_never_waits_for_anothers_quota() {
    for mode in MODES {
        let site = failing(mode, 429, "retry-after: 30").await;
        assert_eq!(site.send(0, "/", "authorization: spent").await.text(), "old");
        assert_eq!(site.send(1, "/", "authorization: within quota").await.text(), "new");

        let spent =
            (0..60).map(|n| site.send(n, "/cold", &format!("authorization: user {}", n % 5)));
        let (spent, other) = tokio::join!(biased; join_all(spent), site.send(2, "/cold", "authorization: within quota"));
        assert!(spent.iter().all(|reply| reply.status == 429));
        assert_eq!(other.text(), "new");
        assert!(site.loads() <= 3 + 5 * 3 + 1, "{} calls", site.loads());
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_stale_entry_callers_get_the_status_until_the_cap() {
    for mode in MODES {
        let site = Site::with(
            mode,
            |b| b.max_retry_after(secs(20)),
            async |_| {
                sleep(millis(20)).await;
                respond(429, "retry-after: 3600", "slow down")
            },
        )
        .await;
        let herd = join_all((0..60).map(|n| site.send(n, "/", "authorization: one"))).await;
        assert!(herd.iter().all(|reply| reply.status == 429));
        sleep(secs(15)).await;
        for node in 0..3 {
            let reply = site.send(node, "/", "authorization: one").await;
            assert_eq!((reply.status, reply.header("retry-after")), (429, "5".into()));
        }
        assert_eq!(site.loads(), 1);
        sleep(secs(7)).await;
        assert_eq!(site.send(0, "/", "authorization: one").await.text(), "slow down");

        // A server's limit on one anonymous visitor is not everyone's.
        site.send(0, "/page", "x-forwarded-for: 192.0.2.1").await;
        site.send(0, "/page", "x-forwarded-for: 192.0.2.2").await;
        assert_eq!(site.loads(), 4);
    }
}

async fn slow_after_the_first(mode: Mode) -> Site {
    let site = Site::with(
        mode,
        |b| b.soft_timeout(millis(200)),
        async |call| {
            sleep(secs(if call.number == 1 { 0 } else { 10 })).await;
            let lines = if call.number == 1 { COVERED } else { FRESH };
            respond(200, lines, call.number.to_string())
        },
    )
    .await;
    site.everywhere("/").await;
    sleep(secs(2)).await;
    site
}

#[tokio::test(start_paused = true)]
async fn after_the_soft_timeout_callers_get_the_stale_entry_and_the_one_load_goes_on() {
    for (mode, first) in MODES.into_iter().flat_map(|mode| [0, 1, 2].map(|node| (mode, node))) {
        let site = slow_after_the_first(mode).await;
        let start = Instant::now();
        assert_eq!(site.get(first, "/").await.text(), "1");
        assert_eq!(start.elapsed(), millis(200));
        for _ in 0..9 {
            let start = Instant::now();
            assert!(site.herd(9, "/").await.iter().all(|reply| reply.text() == "1"));
            assert_eq!(start.elapsed(), secs(0));
            sleep(secs(1)).await;
        }
        sleep(secs(1)).await;
        assert_eq!((site.everywhere("/").await, site.loads()), (vec!["2".to_owned(); 3], 2));
        assert!(site.limits_reached(Limit::SoftTimeout) > 0);
    }
}

#[tokio::test(start_paused = true)]
async fn the_soft_timeout_never_brings_a_removed_entry_back() {
    for (mode, first) in MODES.into_iter().flat_map(|mode| [0, 1, 2].map(|node| (mode, node))) {
        let site = slow_after_the_first(mode).await;
        site.get(first, "/").await;
        site.caches[0].remove_tag("t").await.unwrap();
        assert!(site.herd(9, "/").await.iter().all(|reply| reply.text() == "2"));
    }
}

#[tokio::test(start_paused = true)]
async fn loads_take_turns_and_give_up_after_the_queues_timeout() {
    let shelf = Shelf::with(Fleet::new(1).await, |b| b.concurrent_loads(2, millis(2500)));
    let start = Instant::now();
    let read = async |n: usize| (shelf.caches[0].get(&n.to_string()).await.err(), start.elapsed());
    let mut ends = join_all((0..8).map(read)).await;
    ends.sort_by_key(|(_, time)| *time);
    let (done, busy) =
        (|time| (None, secs(time)), (Some(Error::Failed(Failure::Busy)), millis(2500)));
    assert_eq!(ends, [done(1), done(1), done(2), done(2), busy.clone(), busy, done(3), done(3)]);
    assert_eq!(reached(&shelf.caches[0].stats(), Limit::LoadQueue), 2);
}

#[tokio::test(start_paused = true)]
async fn a_turn_lasts_until_the_body_has_come() {
    let [now, most] = [(); 2].map(|()| Arc::new(AtomicUsize::new(0)));
    let seen = most.clone();
    let handler = move |_| {
        most.fetch_max(now.fetch_add(1, SeqCst) + 1, SeqCst);
        let ((feed, body), now) = (channel(), now.clone());
        tokio::spawn(async move {
            sleep(secs(1)).await;
            feed.send(data("all")).await.unwrap();
            now.fetch_sub(1, SeqCst);
        });
        async { respond(200, FRESH, body) }
    };
    let site = Site::with(Mode::Lease, |b| b.concurrent_loads(3, secs(60)), handler).await;
    let replies = join_all((0..20).map(|n| site.send(0, &format!("/{n}"), ""))).await;
    assert!(replies.iter().all(|reply| reply.text() == "all"));
    assert_eq!(seen.load(SeqCst), 3);
}

#[tokio::test(start_paused = true)]
async fn a_load_may_read_its_own_group_with_no_turn_free_but_not_another() {
    let fleet = Fleet::new(1).await;
    let build = |name| {
        let builder = ClusterCacheLayer::values(&fleet.nodes[0], name, Text);
        builder.concurrent_loads(1, millis(500)).build().unwrap()
    };
    let rows: Cache<u8, String, String> = build("rows").load_with(async |_| {
        sleep(secs(1)).await;
        Ok("row".to_owned())
    });
    let pages: ClusterCacheLayer<_> = build("pages");
    let page = async {
        let part = pages.get_with(&2, async { "part".to_owned() }).await.unwrap();
        let rows = rows.get_many([1, 2]).await;
        format!("{part}, {}", rows.iter().filter(|row| row.is_ok()).count())
    };
    assert_eq!(*pages.get_with(&1, page).await.unwrap(), "part, 1");
}
