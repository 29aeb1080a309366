//! What nodes share while Redis is well.

use cluster_cache::WriteError;
use futures::future::join_all;

use super::*;
use crate::support::{redis::RedisServer, site::*, values::Shelf};

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_no_ring_a_lock_keeps_it_to_one_load_and_a_redis_hit_fills_the_local_level() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let nodes = [(); 3].map(|()| source.node(&server.url()));
    let release = async {
        eventually("all were waiting", async || {
            nodes.iter().all(|node| node.cache.stats().misses == 10)
        })
        .await;
        // The lock is renewed for as long as the load takes.
        let left = || {
            server.keys('k').first().map_or(0, |lock| server.cli(&["PTTL", lock]).parse().unwrap())
        };
        eventually("the lock had run down", async || (1..2500).contains(&left())).await;
        eventually("the lock was renewed", async || left() > 2500).await;
        source.gate.add_permits(9);
    };
    let (values, ()) = tokio::join!(join_all((0..30).map(|n| nodes[n % 3].get("gated"))), release);
    assert!(values.iter().all(|value| value == "gated#1"));
    assert_eq!(nodes.iter().map(|node| node.cache.stats().redis_hits).sum::<u64>(), 2);
    drop(server);
    for node in &nodes {
        assert_eq!((node.get("gated").await.as_str(), node.cache.stats().hits), ("gated#1", 1));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn set_pushes_or_invalidates_and_a_hook_can_change_or_refuse_what_is_pushed() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let review = |b: Builder<Strings>| {
        b.on_push(|key, value: String| (key != b"refused").then(|| value.to_uppercase()))
    };
    let [writer, reader] = [(); 2].map(|()| source.node_with(patient(&server.url()), review));
    reader.until_connected().await;
    let heard = async |count| {
        eventually("the event came", async || reader.cache.stats().invalidations == count).await
    };

    writer.cache.set("k", "pushed".to_owned()).await.unwrap();
    heard(1).await;
    assert_eq!((reader.get("k").await, writer.get("k").await), ("PUSHED".into(), "pushed".into()));
    assert_eq!((reader.cache.stats().redis_hits, writer.cache.stats().invalidations), (0, 1));

    writer.cache.set_and_invalidate("k", "fetched".to_owned()).await.unwrap();
    writer.cache.set("refused", "v".to_owned()).await.unwrap();
    heard(3).await;
    assert_eq!(
        (reader.held(), reader.get("k").await, source.loads.get()),
        (0, "fetched".into(), 0)
    );
}

async fn purge(cache: &Cache<String, String>, way: &str, key: &str) {
    match way {
        "key" => cache.remove(key).await,
        "tag" => cache.remove_tag("all").await,
        "prefix" => cache.remove_prefix(&key[..1]).await,
        _ => cache.clear().await,
    }
    .unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_removal_reaches_redis_and_every_node_and_beats_a_running_load() {
    for way in ["key", "tag", "prefix", "all"] {
        let (server, source) = (RedisServer::start("").await, Source::new());
        let [a, b] = [(); 2].map(|()| source.node(&server.url()));
        assert_eq!((a.get("k").await, b.get("k").await), ("k#1".into(), "k#1".into()));
        purge(&a.cache, way, "k").await;
        assert_eq!(a.held(), 0);
        assert_eq!(source.node(&server.url()).cache.peek("k").await, None, "{way}");
        b.until_it_drops_all().await;
        server.until_entries(0).await;

        // This node hears no events, so only Redis itself can refuse its late write.
        let relay = crate::support::redis::Relay::to(server.port).await;
        let deaf = source.node_with(patient(&relay.url).channel("elsewhere"), |builder| builder);
        let (old, ()) = tokio::join!(deaf.get("gated"), async {
            eventually("the load ran", async || source.loads.get() == 2).await;
            relay.flow.send_replace(crate::support::redis::Flow::Held);
            purge(&a.cache, way, "gated").await;
            source.gate.add_permits(2);
        });
        relay.flow.send_replace(crate::support::redis::Flow::Open);
        deaf.until_it_drops_all().await;
        assert_eq!((old, b.get("gated").await), ("gated#2".into(), "gated#3".into()), "{way}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn concurrent_sets_leave_every_node_with_what_redis_holds() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let nodes = [(); 3].map(|()| source.node(&server.url()));
    join_all(nodes.iter().map(Node::until_connected)).await;
    join_all((0..150).map(async |n| {
        nodes[n % 3].cache.set("k", n.to_string()).await.unwrap();
        nodes[(n + 1) % 3].get("k").await;
    }))
    .await;
    let winner = source.node(&server.url()).get("k").await;
    eventually("all events came", async || {
        nodes.iter().all(|node| node.cache.stats().invalidations == 150)
    })
    .await;
    assert_eq!(join_all(nodes.iter().map(|node| node.get("k"))).await, [&winner[..]; 3]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_event_that_comes_again_or_out_of_order_replaces_nothing() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let client = ::redis::Client::open(server.url()).unwrap();
    let mut tap = client.get_async_pubsub().await.unwrap();
    tap.subscribe("cluster-cache:default").await.unwrap();
    let (writer, reader) = (
        source.node(&server.url()),
        source.node_with(patient(&server.url()).channel("replay"), |b| b),
    );
    reader.until_connected().await;
    let mut messages = Vec::new();
    for value in ["one", "two", "three"] {
        writer.cache.set("k", value.to_owned()).await.unwrap();
        messages.push(
            futures::StreamExt::next(&mut tap.on_message())
                .await
                .unwrap()
                .get_payload_bytes()
                .to_vec(),
        );
    }
    // Version 1 of what the script publishes, up to the random epoch.
    assert!(messages[0].starts_with(b"M\x01\0\0\0\x1dcluster-cache:{default:g:0}:s\0\0\0\x10"));
    let mut publisher = client.get_multiplexed_async_connection().await.unwrap();
    for message in [&messages[2][..], &messages[0], &messages[1], b"not a message", &messages[0]] {
        ::redis::cmd("PUBLISH")
            .arg("replay")
            .arg(message)
            .exec_async(&mut publisher)
            .await
            .unwrap();
        assert_eq!(reader.get("k").await, "three");
    }
    writer.cache.remove("other").await.unwrap();
    eventually("the last event came", async || reader.cache.stats().invalidations == 4).await;
    assert_eq!(reader.get("k").await, "three");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn copies_indexes_and_the_log_expire_with_what_redis_holds() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let [a, b] = [(); 2]
        .map(|()| source.node_with(patient(&server.url()), |builder| builder.ttl(secs(600))));
    a.cache.remove("other").await.unwrap();
    a.get("k").await;
    server.until_entries(1).await;
    for kind in ['e', 't', 'l'] {
        let left: u64 = server.cli(&["TTL", &server.keys(kind)[0]]).parse().unwrap();
        assert!((500..=600).contains(&left), "{kind}: {left}");
    }
    server.cli(&["PEXPIRE", &server.keys('e')[0], "1500"]);
    assert_eq!(b.get("k").await, "k#1");
    server.until_entries(0).await;
    assert_eq!(b.get("k").await, "k#2");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn names_stay_distinct_and_clear_touches_only_its_own() {
    let config =
        "rename-command KEYS \"\"\nrename-command FLUSHDB \"\"\nrename-command FLUSHALL \"\"";
    let (server, source) = (RedisServer::start(config).await, Source::new());
    server.cli(&["SET", "someone else's", "1"]);
    let names =
        [("a", "*"), ("a", "b:c"), ("a:b", "c"), ("a", "b%3Ac"), ("a", "{x}"), ("*", "[a-z]\\?")];
    let keys = ["*", "k", "k:1", "}{", "\0\n ключ"];
    let open = |(namespace, group): (&str, &str)| {
        let cluster = Cluster::builder("n")
            .redis(patient(&server.url()).namespace(namespace))
            .build()
            .unwrap();
        source.cache(&cluster, group, |builder| builder)
    };
    for (name, key) in names.into_iter().flat_map(|name| keys.map(|key| (name, key))) {
        open(name).set(key, Loaded::new(format!("{name:?} {key}")).tag(key)).await.unwrap();
    }
    let removers = names.map(open);
    removers[0].clear().await.unwrap();
    removers[1].remove_tag("*").await.unwrap();
    removers[2].remove_prefix("*").await.unwrap();
    eventually("the removed were deleted", async || {
        server.cli(&["DBSIZE"]) == (1 + 23 * 2 + 6 * 2).to_string()
    })
    .await;
    for (index, name) in names.into_iter().enumerate() {
        for key in keys {
            let gone = index == 0 || index < 3 && key == "*";
            assert_eq!(
                open(name).peek(key).await.as_deref(),
                (!gone).then(|| format!("{name:?} {key}")).as_ref()
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_large_tag_is_invalid_at_once_and_deleted_afterwards() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let keys = || (0..1500).map(|n| n.to_string());
    let node = source.node(&server.url());
    for key in keys() {
        node.get(&key).await;
    }
    server.until_entries(1500).await;
    node.cache.remove_tag("all").await.unwrap();
    assert!(
        !join_all(keys().step_by(10).map(async |key| node.cache.has(&key).await))
            .await
            .contains(&true)
    );
    server.until_entries(0).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_corrupt_unknown_or_evicted_part_is_a_miss() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let (entry, index, state) = (
        "cluster-cache:{default:g:0}:ek",
        "cluster-cache:{default:g:0}:tall",
        "cluster-cache:{default:g:0}:s",
    );
    source
        .node(&server.url())
        .cache
        .set("k", Loaded::new("first".to_owned()).tag("all"))
        .await
        .unwrap();
    for (number, (damage, counted)) in (1..).zip([
        (&["HSET", entry, "b", "E\x02 from a later release"][..], true),
        (&["HSET", entry, "m", "junk"], true),
        (&["SET", entry, "another type"], true),
        (&["DEL", index], false),
        (&["DEL", state], false),
    ]) {
        server.cli(damage);
        let node = source.node(&server.url());
        assert_eq!(
            (node.get("k").await, node.cache.stats().decode_errors > 0),
            (format!("k#{number}"), counted)
        );
        source.node(&server.url()).until_it_sees("k", &format!("k#{number}")).await;
    }
}

/// Users keep these keys in Redis, so every later release must read them.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn version_1_of_the_layout_is_byte_exact() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let mut redis = ::redis::Client::open(server.url()).unwrap().get_connection().unwrap();
    let name = |rest: &str| format!("cluster-cache:{{default:g:0}}:{rest}");
    let entry = |key: &str| {
        [
            &b"E\x01\x7f\xff\xff\xff\xff\xff\xff\xff"[..],
            &[0; 16],
            b"\0\0\0\x01\0\0\0\x01t\0\x0c",
            &[0; 8],
            b"\0\0\0\x04V\x01\x01",
            key.as_bytes(),
            b"\0",
        ]
        .concat()
    };
    let summed = |entry: Vec<u8>| [&entry[..], &crc32fast::hash(&entry).to_be_bytes()].concat();
    // MessagePack: the format, the epoch, the log's number, the base, the end, and the tags.
    let meta = b"\x96\x01\xa5epoch\x00\x01\x00\xa1t";
    ::redis::pipe()
        .hset_multiple(name("s"), &[("epoch", "epoch"), ("number", "0")])
        .hset_multiple(name("ek"), &[("m", meta.to_vec()), ("b", summed(entry("v")))])
        .zadd(name("tt"), &b"\0\0\0\x01k"[..], "+inf")
        .exec(&mut redis)
        .unwrap();
    let node = source.node(&server.url());
    assert_eq!(node.get("k").await, "v");

    node.cache.set("k", Loaded::new("w".to_owned()).tag("t")).await.unwrap();
    let (meta, written): (Vec<u8>, Vec<u8>) =
        ::redis::cmd("HMGET").arg(name("ek")).arg("m").arg("b").query(&mut redis).unwrap();
    assert_eq!(written, summed(entry("w")));
    assert!(
        meta.starts_with(b"\x96\x01\xa5epoch\x01\xcf")
            && meta.ends_with(b"\x00\xa1t")
            && meta.len() == 21
    );
    let event: Vec<u8> = ::redis::cmd("LINDEX").arg(name("l")).arg(0).query(&mut redis).unwrap();
    assert_eq!((&event[..2], &event[10..]), (&b"N\x01"[..], &b"\0\0\0\0\x01\0\0\0\0\x01k"[..]));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_reader_never_writes_and_a_group_can_stay_out() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let reader = source.node_with(patient(&server.url()).read_only(), |builder| builder);
    let apart = source.node_with(patient(&server.url()), Builder::without_redis);
    assert_eq!((reader.get("k").await, apart.get("k").await), ("k#1".into(), "k#2".into()));
    assert_eq!(
        (reader.cache.remove("k").await, apart.cache.remove("k").await),
        (Err(WriteError::ReadOnly), Ok(()))
    );
    assert_eq!(server.cli(&["DBSIZE"]), "0");
    source.node(&server.url()).cache.set("k", "written".to_owned()).await.unwrap();
    reader.until_it_sees("k", "written").await;
}

async fn ring_over(server: &RedisServer) -> Fleet {
    Fleet::with(&["http"; 3], |_, builder| builder.redis(patient(&server.url()))).await
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn under_the_ring_entries_outlive_the_fleet_and_its_memory_and_removals_stay_final() {
    let server = RedisServer::start("").await;
    let keys: Vec<_> = (0..200).map(|n| format!("quick {n}")).collect();
    let shelf = Shelf::with(ring_over(&server).await, |builder| builder.memory(5000));
    for (node, key) in keys.iter().enumerate() {
        let old = shelf.everywhere(key).await;
        if node < 30 {
            shelf.caches[node % 3].remove(key).await.unwrap();
            assert!(!shelf.everywhere(key).await.contains(&old[0]));
            shelf.caches[node % 3].set(key, "set".to_owned()).await.unwrap();
            assert_eq!(shelf.everywhere(key).await, ["set"; 3]);
        }
    }
    assert_eq!(shelf.ran().len(), 230);
    server.until_entries(200).await;
    shelf.caches[0].remove(&keys[0]).await.unwrap();
    drop(shelf);

    let shelf = Shelf::with(ring_over(&server).await, |builder| builder);
    let values = shelf.caches[0].get_many(keys).await;
    assert_eq!((shelf.ran().len(), values[1].as_deref().unwrap().as_str()), (1, "set"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn responses_keep_their_variants_and_are_revalidated_from_redis() {
    let server = RedisServer::start("").await;
    for (round, loads) in [(1, 3), (2, 1)] {
        let site = Site::on(
            ring_over(&server).await,
            Mode::OwnerLoads,
            |builder| builder,
            |call| async move {
                let lines = if call.target == "/checked" {
                    "cache-control: no-cache\netag: \"1\""
                } else {
                    "cache-control: max-age=60\nvary: size"
                };
                respond(
                    if call.headers.contains_key("if-none-match") { 304 } else { 200 },
                    lines,
                    call.header("size"),
                )
            },
        );
        for cache in &site.caches {
            // A write returns once its node follows the log.
            cache.remove_tag("none").await.unwrap();
        }
        for (node, size) in ["s", "m", "s", "m"].into_iter().enumerate() {
            assert_eq!(site.send(node, "/a", &format!("size: {size}")).await.text(), size);
        }
        assert_eq!(site.send(0, "/checked", &format!("size: {round}")).await.text(), "1");
        assert_eq!(site.loads(), loads);
        let hashes = || {
            server.keys('e').len()
                + server
                    .cli(&["HLEN", "cluster-cache:{default:site:0}:eshop.test\n/a"])
                    .parse::<usize>()
                    .unwrap()
        };
        eventually("all three were written", async || hashes() == 2 + 4).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_variant_too_many_takes_the_place_of_one_other() {
    let server = RedisServer::start("").await;
    let site = Site::on(
        ring_over(&server).await,
        Mode::OwnerLoads,
        |b| b,
        async |_| respond(200, "cache-control: max-age=60\nvary: size", ""),
    );
    for cache in &site.caches {
        cache.remove_tag("none").await.unwrap();
    }
    let entry = "cluster-cache:{default:site:0}:eshop.test\n/a";
    let fields = || server.cli(&["HKEYS", entry]);
    for size in 0..66 {
        let before = fields();
        site.send(0, "/a", &format!("size: {size}")).await;
        eventually("the variant was written", async || fields() != before).await;
    }
    assert_eq!(server.cli(&["HLEN", entry]), "128");
}

/// The owner may not have heard yet of the removal that took the entry out of Redis.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_entry_that_redis_lacks_is_not_revalidated_back_into_it() {
    let server = RedisServer::start("").await;
    let fleet = Fleet::with(&["memory"], |_, builder| builder.redis(patient(&server.url()))).await;
    let site = Site::on(
        fleet,
        Mode::Lease,
        |b| b,
        async |call| {
            let status = if call.headers.contains_key("if-none-match") { 304 } else { 200 };
            respond(status, "cache-control: no-cache\netag: W/\"a\"", call.number.to_string())
        },
    );
    site.caches[0].remove_tag("none").await.unwrap();
    assert_eq!(site.get(0, "/a").await.text(), "1");
    server.until_entries(1).await;
    server.cli(&["DEL", "cluster-cache:{default:site:0}:eshop.test\n/a"]);
    assert_eq!(site.get(0, "/a").await.text(), "2");
    server.until_entries(1).await;
    assert_eq!(site.get(0, "/a").await.text(), "2");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn removing_a_path_reaches_redis_and_entries_that_have_no_tag_for_theirs() {
    let server = RedisServer::start("").await;
    let start = async || {
        let fleet = Fleet::with(&["memory"], |_, b| b.redis(patient(&server.url()))).await;
        let site = Site::on(fleet, Mode::Lease, |b| b, async |_| respond(200, FRESH, ""));
        site.caches[0].remove_tag("none").await.unwrap();
        site
    };
    let (first, pages) = (start().await, ["/items?page=1", "/items?old", "/other"]);
    for page in pages {
        first.get(0, page).await;
    }
    server.until_entries(3).await;
    let as_the_first_release_wrote_it = "for _, field in ipairs(redis.call('HKEYS', KEYS[1])) do \
        if field:sub(1, 1) == 'm' then \
          local meta = cmsgpack.unpack(redis.call('HGET', KEYS[1], field)) \
          redis.call('ZREM', ARGV[1] .. meta[6], \
            struct.pack('>I4', #ARGV[2]) .. ARGV[2] .. field:sub(2)) \
          redis.call('HSET', KEYS[1], field, cmsgpack.pack({unpack(meta, 1, 5)})) end end";
    let old = "cluster-cache:{default:site:0}:eshop.test\n/items?old";
    let (tags, key) = ("cluster-cache:{default:site:0}:t", "shop.test\n/items?old");
    server.cli(&["EVAL", as_the_first_release_wrote_it, "1", old, tags, key]);
    let second = start().await;
    assert_eq!((second.get(0, pages[1]).await.status, second.loads()), (200, 0));
    second.caches[0].remove_path("/items").await.unwrap();
    for page in pages {
        second.get(0, page).await;
    }
    assert_eq!(second.calls().iter().map(|call| &call.target).collect::<Vec<_>>(), pages[..2]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_soft_removal_reaches_nodes_with_no_ring_and_costs_one_load() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let node = || source.node_with(patient(&server.url()), |b| b.stale_while_revalidate(secs(600)));
    let (writer, reader) = (node(), node());
    source.gate.add_permits(1);
    assert_eq!([writer.get("gated").await, reader.get("gated").await], ["gated#1"; 2]);
    let before = reader.cache.stats().invalidations;
    writer.cache.softly().remove_tag("all").await.unwrap();
    eventually("the reader heard", async || reader.cache.stats().invalidations > before).await;
    assert_eq!([writer.get("gated").await, reader.get("gated").await], ["gated#1"; 2]);
    source.gate.add_permits(1);
    writer.until_it_sees("gated", "gated#2").await;
    reader.until_it_sees("gated", "gated#2").await;
    assert_eq!(source.loads.get(), 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_tags_index_forgets_the_entries_that_are_replaced_or_removed() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let node = source.node(&server.url());
    let set = async |key: &str, colour: &str| {
        let value = Loaded::new(colour.to_owned()).tag(colour).tag("any");
        node.cache.set(key, value).await.unwrap();
    };
    set("7", "red").await;
    set("7", "blue").await;
    assert_eq!(server.keys('t').len(), 2);
    node.cache.remove_tag("red").await.unwrap();
    assert_eq!(source.node(&server.url()).get("7").await, "blue");

    for key in ["8", "prefix 9"] {
        set(key, key).await;
    }
    node.cache.remove("7").await.unwrap();
    node.cache.remove_tag("8").await.unwrap();
    node.cache.remove_prefix("prefix").await.unwrap();
    eventually("only the log was left", async || {
        server.keys('t').len() + server.keys('e').len() == 0
    })
    .await;
}
