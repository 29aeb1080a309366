//! HTTP responses in Redis: their variants, and their tags.

use super::*;
use crate::support::{redis::RedisServer, site::*};

/// A node of its own, whose responses vary on `language` and have `tags` tags.
async fn site(server: &RedisServer, tags: usize) -> Site {
    let fleet = Fleet::with(&["memory"], |_, builder| builder.redis(patient(&server.url()))).await;
    let lines = format!(
        "{FRESH}\nvary: language\nsurrogate-key: {}",
        (0..tags).map(|n| format!("t{n} ")).collect::<String>()
    );
    Site::on(
        fleet,
        Mode::Lease,
        |builder| builder,
        move |call| {
            std::future::ready(respond(200, &lines, call.header("language").repeat(50_000)))
        },
    )
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_fetch_moves_only_the_variant_that_it_needs() {
    let server = RedisServer::start("").await;
    let (first, second) = (site(&server, 0).await, site(&server, 0).await);
    for language in 'a'..='t' {
        first.send(0, "/", &format!("language: {language}")).await;
    }
    server.until_entries(1).await;
    let fields =
        || server.cli(&["EVAL", "return redis.call('HLEN', redis.call('KEYS', '*}:e*')[1])", "0"]);
    eventually("Redis had every variant", async || fields() == "40").await;
    server.cli(&["CONFIG", "RESETSTAT"]);
    assert!(second.send(0, "/", "language: c").await.text().starts_with("ccc"));
    let stats = server.cli(&["INFO", "stats"]);
    let sent = stats.lines().find_map(|line| line.strip_prefix("total_net_output_bytes:")).unwrap();
    assert!(second.loads() == 0 && sent.trim().parse::<u32>().unwrap() < 100_000, "{sent}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_entry_with_more_tags_than_lua_can_unpack_is_shared_and_purged() {
    let server = RedisServer::start("").await;
    let mut loads = Vec::new();
    for purges in [false, true, false] {
        let site = site(&server, 9000).await;
        site.get(0, "/").await;
        server.until_entries(1).await;
        loads.push(site.loads());
        if purges {
            site.caches[0].remove_tag("t8999").await.unwrap();
        }
    }
    assert_eq!(loads, [1, 0, 1]);
}
