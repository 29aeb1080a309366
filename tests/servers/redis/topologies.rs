//! Logins, TLS, Sentinel and Redis Cluster.

use super::*;
use crate::support::{certificates::Authority, process::free_port, redis::RedisServer};

/// One node's writes reach another, through Redis and over the bus.
async fn assert_shared(redis: Redis) {
    let source = Source::new();
    let [a, b] = [(); 2].map(|()| source.node_with(redis.clone(), |builder| builder));
    a.cache.set("k", "one".to_owned()).await.unwrap();
    assert_eq!(b.get("k").await, "one");
    a.cache.set("k", "two".to_owned()).await.unwrap();
    b.until_it_sees("k", "two").await;
    assert_eq!((source.loads.get(), a.errors.lock().unwrap().len()), (0, 0));
}

async fn complaint(redis: Redis) -> String {
    let node = Source::new().node_with(redis, |builder| builder);
    format!("{} {:?}", node.cache.clear().await.unwrap_err(), node.errors.lock().unwrap())
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn passwords_users_and_databases() {
    let server = RedisServer::start("requirepass hunter2\nuser app on >p@ss ~cluster-cache:* &cluster-cache:* +@all -@dangerous").await;
    let address = format!("127.0.0.1:{}", server.port);
    assert_shared(patient(&format!("redis://:hunter2@{address}/3"))).await;
    assert_shared(patient(&format!("redis://app:p%40ss@{address}/4"))).await;
    assert_shared(patient(&server.url()).user("app").password("p@ss").database(5)).await;
    let keyspace = server.cli(&["-a", "hunter2", "INFO", "keyspace"]);
    assert_eq!(
        ["db0", "db3", "db4", "db5"].map(|database| keyspace.contains(database)),
        [false, true, true, true]
    );
    let refused = complaint(patient(&server.url()).password("hunter3")).await;
    assert!(refused.contains("WRONGPASS") && !refused.contains("hunter3"), "{refused}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn tls() {
    let (authority, directory) = (Authority::new(), tempfile::tempdir().unwrap());
    let (certificate, key) = authority.issue("127.0.0.1");
    let path = directory.path().join("server.pem");
    std::fs::write(&path, certificate + &key).unwrap();
    let trusted = directory.path().join("authority.pem");
    std::fs::write(&trusted, authority.pem()).unwrap();
    let (certificate, key) = authority.issue("client.test");
    for asks in ["no", "yes"] {
        let config = format!(
            "port 0\ntls-port PORT\ntls-auth-clients {asks}\ntls-cert-file {0}\ntls-key-file {0}\ntls-ca-cert-file {1}",
            path.display(),
            trusted.display()
        );
        let server = RedisServer::start(&config).await;
        let redis = patient(&server.url().replace("redis:", "rediss:"));
        assert!(
            complaint(redis.clone().tls_authority(Authority::new().pem()))
                .await
                .contains("certificate")
        );
        let mut redis = redis.tls_authority(authority.pem());
        if asks == "yes" {
            complaint(redis.clone()).await;
            redis = redis.tls_identity(&*certificate, &*key);
        }
        assert_shared(redis).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_sentinel_failover() {
    let mut master = RedisServer::start("repl-diskless-sync-delay 0").await;
    let replica = RedisServer::start(&format!("replicaof 127.0.0.1 {}", master.port)).await;
    eventually("the replica was in step", async || {
        replica.cli(&["INFO", "replication"]).contains("link_status:up")
    })
    .await;
    let config = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 2000",
        master.port
    );
    let sentinel = RedisServer::start(&config).await;
    eventually("Sentinel knew the replica", async || {
        sentinel.cli(&["SENTINEL", "replicas", "main"]).contains("ok")
    })
    .await;

    // One of the two Sentinels is dead.
    let (source, url) = (
        Source::new(),
        format!("redis+sentinel://127.0.0.1:{},127.0.0.1:{}/main", sentinel.port, free_port()),
    );
    let [a, b] = [(); 2].map(|()| source.node(&url));
    tokio::join!(a.until_connected(), b.until_connected());
    a.cache.set("k", "before".to_owned()).await.unwrap();
    b.until_it_sees("k", "before").await;
    replica.until_entries(1).await;
    master.process.kill();
    eventually("a write reached the new master", async || {
        a.cache.set("k2", "after".to_owned()).await.is_ok()
    })
    .await;
    b.until_connected().await;
    assert_eq!(
        (b.get("k").await, b.get("k2").await, source.loads.get()),
        ("before".into(), "after".into(), 0)
    );
    a.cache.remove("k").await.unwrap();
    b.until_it_sees("k", "k#1").await;
}

async fn three_masters() -> Vec<RedisServer> {
    let mut servers = Vec::new();
    for (first, last) in [("0", "5460"), ("5461", "10922"), ("10923", "16383")] {
        let bus = free_port().to_string();
        let server = RedisServer::start(&format!("cluster-enabled yes\ncluster-port {bus}")).await;
        server.cli(&["CLUSTER", "ADDSLOTSRANGE", first, last]);
        servers.iter().for_each(|other: &RedisServer| {
            drop(other.cli(&["CLUSTER", "MEET", "127.0.0.1", &server.port.to_string(), &bus]))
        });
        servers.push(server);
    }
    eventually("the cluster formed", async || {
        servers.iter().all(|s| s.cli(&["CLUSTER", "INFO"]).contains("state:ok"))
    })
    .await;
    servers
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_of_three_masters() {
    let servers = three_masters().await;
    let url =
        format!("redis+cluster://127.0.0.1:{},127.0.0.1:{}", servers[0].port, servers[1].port);
    assert_shared(patient(&url).namespace("first")).await;

    let source = Source::new();
    let [a, b] = [(); 2].map(|()| source.node(&url));
    let keys = || (0..100).map(|n| format!("k{n}"));
    let entries = || servers.iter().map(|server| server.keys('e').len()).collect::<Vec<_>>();
    for (round, way) in (1..).zip(["tag", "prefix", "all"]) {
        a.cache.get_many(keys()).await;
        b.cache.get_many(keys()).await;
        assert_eq!(source.loads.get(), 100 * round);
        assert!(entries().iter().all(|&count| count > 5), "{:?}", entries());
        match way {
            "tag" => a.cache.remove_tag("all").await,
            "prefix" => a.cache.remove_prefix("k").await,
            _ => a.cache.clear().await,
        }
        .unwrap();
        b.until_it_drops_all().await;
        eventually("only the other namespace was left", async || {
            entries().iter().sum::<usize>() == 1
        })
        .await;
        eventually("every partition had reported", async || {
            b.cache.stats().invalidations == 16 * round as u64
        })
        .await;
    }
}

/// The steps of `redis-cli --cluster reshard`, with a pause while a slot's keys are on two masters.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_removal_during_a_reshard_is_refused_or_final() {
    let (servers, source) = (three_masters().await, Source::new());
    let url = format!("redis+cluster://127.0.0.1:{}", servers[0].port);
    let (node, keys) = (source.node(&url), || (0..100).map(|n| format!("k{n}")));
    let old = node.cache.get_many(keys()).await;
    let stored = || servers.iter().map(|server| server.keys('e').len()).sum::<usize>();
    eventually("Redis had them all", async || stored() == 100).await;

    let (from, to) = (&servers[0], &servers[1]);
    let slot = from.cli(&["CLUSTER", "KEYSLOT", &from.keys('e')[0]]);
    let [from_id, to_id] = [from, to].map(|server| server.cli(&["CLUSTER", "MYID"]));
    to.cli(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &from_id]);
    from.cli(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &to_id]);
    let migrate = |which: fn(&str) -> bool| {
        for key in
            from.cli(&["CLUSTER", "GETKEYSINSLOT", &slot, "1000"]).lines().filter(|key| which(key))
        {
            assert_eq!(
                from.cli(&["MIGRATE", "127.0.0.1", &to.port.to_string(), key, "0", "5000"]),
                "OK",
                "{key}"
            );
        }
    };
    migrate(|key| !key.ends_with("}:s"));
    let was_acknowledged = node.cache.remove_tag("all").await.is_ok();
    migrate(|_| true);
    servers
        .iter()
        .rev()
        .for_each(|server| drop(server.cli(&["CLUSTER", "SETSLOT", &slot, "NODE", &to_id])));
    if !was_acknowledged {
        eventually("the removal that was owed was made", async || stored() == 0).await;
    }
    let new = source.node(&url).cache.get_many(keys()).await;
    assert!(old.iter().zip(&new).all(|(old, new)| old != new));
}
