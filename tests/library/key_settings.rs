//! A purge reaches an entry whatever key settings it was stored under.

use std::cell::Cell;

use tokio::time::sleep;

use crate::support::{key_settings::*, site::*, *};

/// A load takes a second. The first node has the first settings.
async fn site(settings: [&str; 2]) -> Site {
    let node = Cell::new(0);
    let each = |builder| configure(builder, settings[node.replace(1)]);
    Site::on(Fleet::new(2).await, Mode::Lease, each, async |call| {
        sleep(secs(1)).await;
        respond(200, FRESH, call.number.to_string())
    })
}

#[tokio::test(start_paused = true)]
async fn on_another_member() {
    for (stored, purged, named) in cases() {
        let site = site([stored, purged]).await;
        site.get(0, TARGET).await;
        assert_eq!(site.get(0, TARGET).await.text(), "1");
        purge(&site.caches[1], &named).await;
        assert_eq!(site.get(0, TARGET).await.text(), "2", "{stored:?} {purged:?} {named}");
    }
}

#[tokio::test(start_paused = true)]
async fn while_it_is_being_loaded() {
    for (stored, purged, named) in cases() {
        let site = site([stored, purged]).await;
        tokio::join!(site.get(0, TARGET), async {
            sleep(millis(500)).await;
            purge(&site.caches[1], &named).await;
        });
        assert_eq!(site.get(0, TARGET).await.text(), "2", "{stored:?} {purged:?} {named}");
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_write_too() {
    let site = site(["utm", ""]).await;
    site.get(0, TARGET).await;
    site.get(1, &format!("POST {TARGET}")).await;
    assert_eq!(site.get(0, TARGET).await.text(), "3");
}

#[tokio::test(start_paused = true)]
async fn where_the_settings_are_the_same_other_queries_keep_their_entries_and_their_loads() {
    for settings in SETTINGS {
        let site = site([settings; 2]).await;
        let named = if settings.contains("hostless") { TARGET.into() } else { url(TARGET) };
        site.get(0, "/item?colour=blue").await;
        tokio::join!(site.get(0, "/item?colour=green"), async {
            sleep(millis(500)).await;
            purge(&site.caches[1], &named).await;
        });
        site.everywhere("/item?colour=blue").await;
        site.everywhere("/item?colour=green").await;
        assert_eq!(site.loads(), 2, "{settings:?}");
    }
}
