//! The admin service.

use axum::{Router, body::Body};
use cluster_cache::{
    ClusterCacheLayer,
    admin::Admin,
    value::{Key, Serialized, Text, Values},
};
use serde_json::{Value, json};
use tower::ServiceExt;

use crate::support::{site::*, *};

const LOCAL: &str = "host: 127.0.0.1:6001\ncontent-type: application/json";

async fn send(admin: &Admin, line: &str, lines: &str, body: &str) -> Reply {
    let request = request::<()>(line, lines).map(|()| Body::from(body.to_owned()));
    Reply::read(admin.clone().oneshot(request).await.unwrap()).await
}

fn parsed(reply: &Reply) -> Value {
    serde_json::from_str(reply.text()).unwrap()
}

async fn site() -> (Site, Admin) {
    let lines = "cache-control: max-age=60\ncache-tag: sale";
    let site =
        Site::new(
            Mode::Lease,
            move |call| async move { respond(200, lines, call.number.to_string()) },
        )
        .await;
    let admin = Admin::on_loopback(&site.fleet.nodes[0]);
    (site, admin)
}

#[tokio::test(start_paused = true)]
async fn purge_removes_and_names_who_missed_it() {
    let (site, admin) = site().await;
    let ways = [
        json!({"url": url("/a")}),
        json!({"prefix": url("/")}),
        json!({"tag": "sale", "group": "site"}),
        json!({"all": true}),
    ];
    for (n, what) in (1..).zip(ways) {
        assert_eq!(site.everywhere("/a").await, vec![format!("{n}"); 3]);
        assert_eq!(send(&admin, "POST /purge", LOCAL, &what.to_string()).await.status, 200);
    }
    site.fleet.crash(2).await;
    let partial = send(&admin, "POST /purge", LOCAL, r#"{"all": true}"#).await;
    assert_eq!((partial.status, &parsed(&partial)["unreached"]), (207, &json!(["n2"])));
}

#[tokio::test(start_paused = true)]
async fn a_typed_key_is_purged_by_its_json_and_softly_if_asked() {
    async fn check<K: Key + 'static>(key: K, other: K, json: Value) {
        let fleet = Fleet::new(2).await;
        let cache = |node| {
            ClusterCacheLayer::values(node, "g", Text)
                .stale_while_revalidate(secs(9))
                .build()
                .unwrap()
        };
        let caches: Vec<ClusterCacheLayer<Values<K, String>>> =
            fleet.nodes.iter().map(cache).collect();
        for key in [&key, &other] {
            caches[1].set(key, String::new()).await.unwrap();
        }
        let admin = Admin::on_loopback(&fleet.nodes[0]);
        for soft in [true, false] {
            let order = json!({"group": "g", "key": json, "soft": soft}).to_string();
            assert_eq!(send(&admin, "POST /purge", LOCAL, &order).await.status, 200);
            assert_eq!(
                (caches[1].has(&key).await, caches[1].has(&other).await),
                (soft, true),
                "{order}"
            );
        }
    }
    #[derive(serde::Serialize)]
    struct Search {
        text: &'static str,
        page: Option<u8>,
    }
    let search = |page| Serialized::new(Search { text: "a \"b\"", page }).unwrap();
    check(7, 70, json!(7)).await;
    check("a b".to_owned(), "a".to_owned(), json!("a b")).await;
    check((1, "a".to_owned()), (1, "b".to_owned()), json!([1, "a"])).await;
    check(search(Some(2)), search(None), json!({"text": "a \"b\"", "page": 2})).await;
}

#[tokio::test(start_paused = true)]
async fn a_bad_purge_is_refused_and_removes_nothing() {
    let (site, admin) = site().await;
    site.everywhere("/a").await;
    let huge = format!(r#"{{"tag": "{}"}}"#, "x".repeat(70_000));
    for (body, status) in [
        ("", 400),
        ("{}", 400),
        (r#"{"all": false}"#, 400),
        (r#"{"all": true, "tag": "x"}"#, 400),
        (r#"{"tag": 1}"#, 400),
        (r#"{"prefix": ""}"#, 400),
        (r#"{"all": true, "soft": "yes"}"#, 400),
        (r#"{"key": "/a"}"#, 404),
        (r#"{"url": "shop.test/a"}"#, 400),
        (r#"{"all": true, "group": "none"}"#, 404),
        (&huge, 413),
    ] {
        let reply = send(&admin, "POST /purge", LOCAL, body).await;
        assert!(reply.status == status && parsed(&reply)["error"].is_string(), "{reply:?}");
    }
    assert_eq!(send(&admin, "/purge", LOCAL, "").await.status, 405);
    assert_eq!(site.everywhere("/a").await, ["1"; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_page_from_another_site_can_neither_read_nor_purge() {
    let (_site, admin) = site().await;
    for (lines, read, purge) in [
        (format!("{LOCAL}\norigin: http://127.0.0.1:6001"), 200, 200),
        ("host: localhost\ncontent-type: text/plain".into(), 200, 415),
        (format!("{LOCAL}\norigin: http://127.0.0.1:8080"), 403, 403),
        (format!("{LOCAL}\norigin: null"), 403, 403),
        (format!("{LOCAL}\nsec-fetch-site: cross-site"), 403, 403),
        ("host: rebound.test:6001\ncontent-type: application/json".into(), 403, 403),
    ] {
        assert_eq!(send(&admin, "/stats", &lines, "").await.status, read, "{lines}");
        assert_eq!(
            send(&admin, "POST /purge", &lines, r#"{"all": true}"#).await.status,
            purge,
            "{lines}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_guards_all_but_the_probes_and_the_empty_page() {
    let (site, _) = site().await;
    let app = Router::new()
        .nest_service("/cache", Admin::with_token(&site.fleet.nodes[0], "t0ken").unwrap());
    let status = async |path: &str, lines| {
        app.clone()
            .oneshot(request::<Body>(&format!("/cache{path}"), lines))
            .await
            .unwrap()
            .status()
    };
    for path in ["/stats", "/metrics", "/locate?url=http://a/"] {
        assert_eq!(status(path, LOCAL).await, 401);
        assert_eq!(status(path, "authorization: Bearer wrong").await, 401);
        assert_eq!(status(path, "authorization: bearer t0ken").await, 200);
    }
    for path in ["", "/healthz", "/readyz"] {
        assert_eq!(status(path, "").await, 200);
    }
    site.fleet.nodes[0].leave();
    assert_eq!(
        (status("/healthz", "").await.as_u16(), status("/readyz", "").await.as_u16()),
        (200, 503)
    );
}

#[tokio::test(start_paused = true)]
async fn it_reports_counters_and_places() {
    let (site, admin) = site().await;
    let _odd = ClusterCacheLayer::http(&site.fleet.nodes[0], "a\"b\\\n").build().unwrap();
    let mut target = 0;
    while site.owner(&format!("/{target}")).await != 1 {
        target += 1;
    }
    let locate = async || {
        parsed(&send(&admin, &format!("/locate?url=http%3A//shop.test/{target}"), LOCAL, "").await)
            ["groups"][1]
            .clone()
    };
    for (node, here, there) in
        [(None, false, false), (Some(1), false, true), (Some(0), true, true), (Some(0), true, true)]
    {
        if let Some(node) = node {
            site.get(node, &format!("/{target}")).await;
        }
        assert_eq!(
            locate().await,
            json!({"group": "site", "owner": "n1", "cached_here": here, "cached_at_owner": there})
        );
    }
    let stats = parsed(&send(&admin, "/stats", LOCAL, "").await);
    assert_eq!(
        (&stats["groups"]["site"]["hot"]["hits"], &stats["members"][2]["up"]),
        (&json!(1), &json!(true))
    );
    let metrics = send(&admin, "/metrics", LOCAL, "").await;
    for line in [
        r#"cluster_cache_hits_total{group="site"} 1"#,
        r#"cluster_cache_hits_total{group="a\"b\\\n"} 0"#,
        r#"cluster_cache_peer_fetch_duration_seconds_bucket{group="site",le="+Inf"} 1"#,
        r#"cluster_cache_member_up{member="n2"} 1"#,
    ] {
        assert!(metrics.text().lines().any(|found| found == line), "{line}");
    }
}
