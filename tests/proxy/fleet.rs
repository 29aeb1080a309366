//! Three processes through crashes, restarts and changes.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures::future::join_all;
use tokio::sync::Semaphore;

use crate::{support::redis::RedisServer, *};

async fn read_all(proxy: &Proxy, keys: usize) {
    for n in 0..keys {
        assert_eq!(proxy.get(&format!("/{n}")).await.text(), format!("/{n}"));
    }
}

#[tokio::test]
async fn killing_one_node_fails_no_request_to_the_others() {
    let origin = Origin::start(async |request: Request| {
        tokio::task::yield_now().await;
        respond(200, FRESH, request.uri().to_string().repeat(500))
    })
    .await;
    let mut fleet = Proxy::fleet(origin.port, "").await;
    let (mut victim, sent, done) =
        (fleet.pop().unwrap(), Counter::default(), AtomicBool::new(false));
    let load = join_all((0..16).map(async |client| {
        while !done.load(SeqCst) {
            let target = format!("/{}", sent.next() / 2);
            assert_eq!(fleet[client % 2].get(&target).await.text(), target.repeat(500));
        }
    }));
    tokio::join!(load, async {
        for round in 1..=3 {
            eventually("the load was under way", async || sent.get() > round * 400).await;
            victim.restart().await;
        }
        victim.process.kill();
        let so_far = sent.get();
        eventually("the load went on", async || sent.get() > so_far + 400).await;
        done.store(true, SeqCst);
    });
}

#[tokio::test]
async fn a_rolling_restart_keeps_the_cache_warm() {
    let origin = Origin::echo().await;
    let mut fleet = Proxy::fleet(origin.port, "").await;
    read_all(&fleet[0], 300).await;
    for n in 0..3 {
        fleet[n].process.signal("TERM");
        assert!(fleet[n].process.exit().await.success());
        fleet[n].restart().await;
        until_all_up(&fleet).await;
        eventually("it had its share back", async || {
            fleet[n].stats().await["groups"]["http"]["main"]["items"].as_u64() > Some(50)
        })
        .await;
    }
    read_all(&fleet[1], 300).await;
    assert_eq!(origin.loads(), 300);
}

#[tokio::test]
async fn sigterm_fails_readyz_and_finishes_the_requests_under_way() {
    static GATE: Semaphore = Semaphore::const_new(0);
    let origin = Origin::start(async |_| {
        drop(GATE.acquire().await);
        respond(200, FRESH, "finished")
    })
    .await;
    let mut proxy = Proxy::start(origin.port, "").await;
    assert_eq!(proxy.admin("/readyz", "").await.status, 200);
    let (reply, ()) = tokio::join!(proxy.get("/"), async {
        eventually("the request arrived", async || origin.loads() == 1).await;
        proxy.process.signal("TERM");
        eventually("/readyz failed", async || proxy.admin("/readyz", "").await.status == 503).await;
        assert_eq!(proxy.admin("/healthz", "").await.status, 200);
        GATE.add_permits(1);
    });
    assert_eq!((reply.text(), proxy.process.exit().await.code()), ("finished", Some(0)));
}

#[tokio::test]
async fn members_and_secrets_follow_their_files() {
    let (origin, directory, ports) =
        (Origin::echo().await, tempfile::tempdir().unwrap(), [free_port(), free_port()]);
    let write = |name: &str, text: &str| {
        std::fs::write(directory.path().join(name), text).unwrap();
        directory.path().join(name).display().to_string()
    };
    let line = |n: usize| format!("n{n}=http://127.0.0.1:{}\r\n", ports[n]);
    let mut fleet = Vec::new();
    for (n, port) in ports.into_iter().enumerate() {
        let (peers, secrets) = (
            write(&format!("peers{n}"), &line(n)),
            write(&format!("secrets{n}"), &format!("secret {n}")),
        );
        let mut proxy = Proxy::start(origin.port, "").await;
        proxy.process.kill();
        let flags = format!(
            "--id n{n} --peer-listen 127.0.0.1:{port} --peers-file {peers} --secret-file {secrets}"
        );
        proxy.process =
            Process::listening(&mut binary(&format!("{} {flags}", proxy.words)), proxy.port).await;
        fleet.push(proxy);
    }
    for name in ["peers0", "peers1"] {
        write(name, &format!("\u{feff}# both\r\n{}{}", line(0), line(1)));
    }
    eventually("the wrong secret was logged", async || {
        fleet[0].process.log().contains("secret is missing or wrong")
    })
    .await;
    write("secrets1", "\u{feff}# rotated\r\n\r\nsecret 0\r\n");
    until_all_up(&fleet).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_redis_entries_and_purges_outlive_every_process() {
    for with_peers in [true, false] {
        let (origin, redis) =
            (Origin::echo().await, RedisServer::start("user app on >hunter2 ~* &* +@all").await);
        let flags = format!(
            "--redis {} --redis-timeout 5s --log-level debug",
            redis.url().replace("//", "//app:hunter2@")
        );
        let mut fleet = match with_peers {
            true => Proxy::fleet(origin.port, &flags).await,
            false => join_all([(); 3].map(|()| Proxy::start(origin.port, &flags))).await,
        };
        join_all(fleet.iter().map(|proxy| read_all(proxy, 60))).await;
        redis.until_entries(60).await;
        assert_eq!(
            (origin.loads(), fleet[1].admin("POST /purge", r#"{"url": "/7"}"#).await.status),
            (60, 200)
        );
        assert!(!fleet[0].process.log().contains("hunter2"));

        fleet.iter_mut().for_each(|proxy| proxy.process.kill());
        join_all(fleet.iter_mut().map(Proxy::restart)).await;
        join_all(fleet.iter().map(|proxy| read_all(proxy, 60))).await;
        assert_eq!((origin.loads(), origin.calls.lock().unwrap()[60].uri.path()), (61, "/7"));
    }
}
