//! SIGHUP, and certificates whose files change.

use crate::{support::certificates::Authority, *};

impl Proxy {
    /// Returns what it logged.
    async fn reload(&self) -> String {
        let start = self.process.log().len();
        let news = || self.process.log().split_off(start);
        self.process.signal("HUP");
        eventually("it had reloaded, or not", async || {
            news().contains(" settings\n") || news().contains("keeping")
        })
        .await;
        news()
    }
}

#[tokio::test]
async fn a_reload_keeps_connections_and_the_entries_of_rules_that_stay() {
    let (old, new, folder) =
        (Origin::named("old").await, Origin::named("new").await, Folder::new());
    let write = |changed: &str, moved: &Origin, more: &str| {
        let routes = format!(
            "[[route]]\npath = '/changed'\ndefault-ttl = '{changed}'\n[[route]]\npath = '/moved'\norigin = '{}'\n[[route]]\npath = '/same'",
            moved.url()
        );
        folder
            .write("c.toml", format!("default-ttl = '1h'\npreserve-host = true\n{more}\n{routes}"))
    };
    let fleet = Proxy::fleet(old.port, &format!("--config {}", write("1h", &old, ""))).await;
    let loads = async |proxies: &[Proxy]| {
        let mut loads = Vec::new();
        for target in ["/", "/same", "/changed", "/moved"] {
            let before = old.loads() + new.loads();
            for proxy in proxies {
                proxy.get(target).await;
            }
            loads.push(old.loads() + new.loads() - before);
        }
        loads
    };
    assert_eq!(loads(&fleet).await, [1; 4]);
    let mut client = connect(fleet[0].port, "HEAD / HTTP/1.1\r\nhost: shop.test\r\n\r\n").await;
    read_head(&mut client).await.unwrap();

    write("soon", &new, "");
    assert!(fleet[0].reload().await.contains("line 6: invalid value 'soon'"));
    assert_eq!(loads(&fleet).await, [0; 4]);

    write("2h", &new, "memory = '1g'");
    assert!(fleet[0].reload().await.contains("need a restart settings=\"memory\""));
    assert_eq!(loads(&fleet[..1]).await[..3], [0, 0, 1], "the others still have the old rule");
    for proxy in &fleet[1..] {
        proxy.reload().await;
    }
    assert_eq!(loads(&fleet).await[..2], [0, 0]);
    assert_eq!(loads(&fleet).await, [0; 4]);
    for proxy in &fleet {
        assert_eq!(proxy.get("/moved").await.text(), "new for shop.test");
    }
    client.write_all(b"HEAD / HTTP/1.1\r\nhost: shop.test\r\n\r\n").await.unwrap();
    assert!(read_head(&mut client).await.unwrap().contains("hit"));
}

#[tokio::test]
async fn a_rule_that_no_longer_ignores_a_cookie_does_not_serve_its_old_entries() {
    let (origin, folder) = (Origin::echo().await, Folder::new());
    let proxy = Proxy::start(
        origin.port,
        &format!("--config {}", folder.write("c.toml", "ignore-cookie = '*'")),
    )
    .await;
    fetch(proxy.port, "/", "cookie: id=1").await;
    folder.write("c.toml", "");
    proxy.reload().await;
    assert_eq!(fetch(proxy.port, "/", "cookie: id=1").await.cache(), "fwd=uri-miss; stored");
    assert_eq!(origin.last_headers()["cookie"], "id=1");
}

#[tokio::test]
async fn certificates_follow_their_files() {
    let (origin, folder) = (Origin::echo().await, Folder::new());
    let issue = |authority: &Authority| {
        let (certificate, key) = authority.issue("127.0.0.1");
        format!(
            "--tls-cert {} --tls-key {}",
            folder.write("cert", certificate),
            folder.write("key", key)
        )
    };
    let (first, second) = (Authority::new(), Authority::new());
    let secure = Proxy::start(origin.port, &issue(&first)).await;
    let flags = format!(
        "--origin https://127.0.0.1:{} --origin-ca {}",
        secure.port,
        folder.write("ca", second.pem())
    );
    let front = Proxy::start(0, &flags).await;
    assert_eq!(front.get("POST /").await.status, 502);
    issue(&second);
    eventually("the new certificate was shown", async || front.get("POST /").await.status == 200)
        .await;

    folder.write("key", "half a key");
    eventually("it complained", async || {
        secure.process.log().contains("keeping the last certificates")
    })
    .await;
    assert_eq!(Proxy::start(0, &flags).await.get("POST /").await.status, 200);
    folder.write("ca", first.pem());
    eventually("the old authority was dropped", async || front.get("POST /").await.status == 502)
        .await;
}

#[tokio::test]
async fn a_rule_that_comes_back_starts_cold() {
    let (old, new, folder) =
        (Origin::named("old").await, Origin::named("new").await, Folder::new());
    let route = |origin: &Origin, more: &str| {
        folder.write(
            "c.toml",
            format!(
                "default-ttl = '1h'\n[[route]]\npath = '/*'\norigin = '{}'\n{more}",
                origin.url()
            ),
        )
    };
    let proxy = Proxy::start(0, &format!("--config {}", route(&old, "preserve-host = true"))).await;
    assert_eq!(proxy.get("/a").await.text(), "old for shop.test");
    for more in ["", "preserve-host = true"] {
        route(&new, more);
        proxy.reload().await;
    }
    assert_eq!(proxy.get("/a").await.text(), "new for shop.test");
    route(&new, "[[route]]\npath = ['/*']\norigin = 'http://127.0.0.1:1'");
    assert!(proxy.reload().await.contains("line 5: route 1 has the same host and path"));
}
