//! Removals that make entries stale, and keep them.

use cluster_cache::WriteError;
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::support::{site::*, values::*, *};

async fn shelf() -> Shelf {
    Shelf::with(Fleet::new(3).await, |b| b.stale_while_revalidate(secs(10)))
}

async fn remove_softly(shelf: &Shelf, way: &str, key: &str) -> Result<(), WriteError> {
    let cache = shelf.caches[1].softly();
    match way {
        "key" => cache.remove(key).await,
        "tag" => cache.remove_tag("t").await,
        "prefix" => cache.remove_prefix("k").await,
        _ => cache.clear().await,
    }
}

#[tokio::test(start_paused = true)]
async fn readers_get_the_old_value_at_once_while_one_refresh_runs() {
    for way in ["key", "tag", "prefix", "all"] {
        let shelf = shelf().await;
        shelf.everywhere("k tag=t").await;
        remove_softly(&shelf, way, "k tag=t").await.unwrap();
        let start = Instant::now();
        assert_eq!(join_all((0..30).map(|n| shelf.get(n, "k tag=t"))).await, ["k tag=t#1"; 30]);
        assert_eq!(start.elapsed(), secs(0), "{way}");
        sleep(secs(2)).await;
        assert_eq!(shelf.everywhere("k tag=t").await, ["k tag=t#2"; 3], "{way}");
        assert_eq!(shelf.ran().len(), 2, "{way}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_stale_window_starts_at_the_first_removal_and_others_stay_fresh() {
    let shelf = shelf().await;
    let keys: Vec<_> = (0..1000).map(|n| format!("k{n} quick tag=t")).collect();
    shelf.caches[0].get_many(keys.clone()).await;
    shelf.everywhere("other").await;
    for _ in 0..2 {
        remove_softly(&shelf, "tag", "").await.unwrap();
        sleep(secs(6)).await;
    }
    for key in &keys {
        assert!(!shelf.caches[0].has(key).await, "{key}");
    }
    assert_eq!(shelf.everywhere("other").await, ["other#1001"; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_load_that_it_overtakes_is_not_fresh_and_a_hard_removal_is_still_final() {
    let shelf = shelf().await;
    let removal = async {
        sleep(millis(500)).await;
        remove_softly(&shelf, "key", "k").await.unwrap();
    };
    tokio::join!(shelf.get(0, "k"), removal);
    assert_eq!(shelf.everywhere("k").await, ["k#2"; 3]);

    remove_softly(&shelf, "key", "k").await.unwrap();
    assert_eq!(shelf.get(0, "k").await, "k#2");
    sleep(millis(100)).await;
    shelf.caches[2].remove("k").await.unwrap();
    assert_eq!(shelf.everywhere("k").await, ["k#4"; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_page_with_no_stale_window_is_revalidated() {
    for mode in MODES {
        let site = Site::new(mode, async |call| {
            let status = if call.header("if-none-match").is_empty() { 200 } else { 304 };
            respond(status, "cache-control: max-age=60\netag: \"1\"", call.number.to_string())
        })
        .await;
        site.everywhere("/a").await;
        site.caches[0].softly().remove(url("/a")).await.unwrap();
        assert_eq!(site.everywhere("/a").await, ["1"; 3]);
        site.caches[1].softly().remove_path("/a").await.unwrap();
        assert_eq!(site.everywhere("/a").await, ["1"; 3]);
        let conditions: Vec<_> = site.calls().iter().map(|c| c.header("if-none-match")).collect();
        assert_eq!(conditions, ["", "\"1\"", "\"1\""], "{mode:?}");
    }
}
