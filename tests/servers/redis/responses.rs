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

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_purge_reaches_what_was_stored_or_is_being_loaded_under_other_key_settings() {
    use crate::support::key_settings::*;
    let server = RedisServer::start("").await;
    let gate = Arc::new(Semaphore::new(0));
    let node = async |settings: &str, namespace: usize| {
        let (redis, gate) =
            (|| patient(&server.url()).namespace(format!("n{namespace}")), gate.clone());
        let fleet = Fleet::with(&["memory"], |_, builder| builder.redis(redis())).await;
        Site::on(
            fleet,
            Mode::Lease,
            |it| configure(it, settings),
            move |_| {
                let gate = gate.clone();
                async move {
                    gate.acquire().await.unwrap().forget();
                    respond(200, FRESH, "")
                }
            },
        )
    };
    for (index, (stored, purged, named)) in cases().into_iter().step_by(3).enumerate() {
        server.cli(&["FLUSHALL"]);
        let (first, purger) = (node(stored, index).await, node(purged, index).await);
        let load = background(first.send(0, TARGET, ""));
        eventually("the load began", async || first.loads() == 1).await;
        if index % 2 == 0 {
            gate.add_permits(1);
            server.until_entries(1).await;
            purge(&purger.caches[0], &named).await;
        } else {
            purge(&purger.caches[0], &named).await;
            gate.add_permits(1);
        }
        load.await.unwrap();
        let later = node(stored, index).await;
        gate.add_permits(1);
        later.get(0, TARGET).await;
        assert_eq!(later.loads(), 1, "{stored:?} {purged:?} {named}");
    }
}
