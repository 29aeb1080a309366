//! Whom a `Retry-After` or a back-off holds back, and until when.

use futures::future::join_all;
use tokio::time::sleep;

use crate::support::{site::*, *};

#[tokio::test(start_paused = true)]
async fn one_visitors_429_does_not_reach_those_who_waited_with_it() {
    let site = Site::new(Mode::Lease, async |call| {
        sleep(millis(20)).await;
        match &*call.header("x-forwarded-for") {
            "192.0.2.1" => respond(429, "retry-after: 30", "192.0.2.1 is over its limit"),
            _ => respond(200, FRESH, "page"),
        }
    })
    .await;
    let others = async {
        sleep(millis(5)).await;
        let anonymous = (0..3).map(|n| site.send(n, "/", "x-forwarded-for: 192.0.2.2"));
        let signed_in = (0..3).map(|n| site.send(n, "/", "cookie: id=7"));
        join_all(anonymous.chain(signed_in)).await
    };
    let (_, others) = tokio::join!(site.send(0, "/", "x-forwarded-for: 192.0.2.1"), others);
    assert_eq!(others.iter().map(Reply::text).collect::<Vec<_>>(), ["page"; 6]);
}

#[tokio::test(start_paused = true)]
async fn one_visitors_429_does_not_drop_an_entry_that_others_may_be_served() {
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |b| b,
        async |call| match call.number {
            1 => respond(200, "cache-control: max-age=1, stale-while-revalidate=600", "old"),
            _ => respond(429, "retry-after: 30", "slow down"),
        },
    );
    site.get(0, "/").await;
    sleep(secs(2)).await;
    assert_eq!(site.send(0, "/", "x-forwarded-for: 192.0.2.1").await.text(), "old");
    sleep(secs(1)).await;
    assert_eq!(site.send(0, "/", "x-forwarded-for: 192.0.2.2").await.text(), "old");
}

#[tokio::test(start_paused = true)]
async fn a_pause_costs_one_call_a_node_on_a_key_whose_responses_were_private() {
    let site = Site::new(Mode::Lease, async |call| match call.number {
        ..=3 => respond(200, "cache-control: private", "yours"),
        _ => respond(429, "retry-after: 30", "slow down"),
    })
    .await;
    for node in 0..30 {
        site.send(node, "/me", "authorization: one").await;
    }
    assert_eq!(site.loads() - 3, 3);
}

#[tokio::test(start_paused = true)]
async fn a_pause_holds_when_many_clients_of_one_url_are_paused() {
    let limited = async |_| respond(429, "retry-after: 30", "slow down");
    let site = Site::on(Fleet::new(1).await, Mode::Lease, |b| b, limited);
    for client in (0..5).flat_map(|_| 0..65) {
        site.send(0, "/me", &format!("authorization: {client}")).await;
    }
    assert!(site.loads() <= 70, "{} calls for 65 clients", site.loads());
}

#[tokio::test(start_paused = true)]
async fn removing_a_url_ends_its_pause_when_a_header_is_in_the_key() {
    let site = Site::with(
        Mode::Lease,
        |b| b.key_header("x-tenant"),
        async |call| match call.number {
            1 => respond(503, "retry-after: 60", "maintenance"),
            _ => respond(200, FRESH, "back"),
        },
    )
    .await;
    site.send(0, "/", "x-tenant: a").await;
    site.caches[0].remove(url("/")).await.unwrap();
    assert_eq!(site.send(0, "/", "x-tenant: a").await.status, 200);
}

#[tokio::test(start_paused = true)]
async fn the_back_off_hides_only_the_statuses_that_a_stale_entry_covers() {
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |b| b,
        async |call| match call.number {
            1 => respond(200, "cache-control: max-age=1, stale-if-error=600", "old"),
            _ => respond(507, "cache-control: no-store", ""),
        },
    );
    site.get(0, "/").await;
    sleep(secs(2)).await;
    assert_eq!([site.get(0, "/").await.status, site.get(0, "/").await.status], [507, 507]);
}
