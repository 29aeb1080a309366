//! `examples/shop` as three processes, set up by variables and stopped by a signal.

use std::process::Command;

use crate::support::{process::*, site::Reply, *};

async fn post(port: u16, path: &str, cookie: &str, form: String) -> Reply {
    let lines = format!("{cookie}\ncontent-type: application/x-www-form-urlencoded");
    Reply::read(open(port, &format!("POST {path}"), &lines, form).await).await
}

fn cookie_of(reply: &Reply) -> String {
    format!("cookie: {}", reply.header("set-cookie").split(';').next().unwrap())
}

#[tokio::test]
#[ignore = "needs the examples to be built"]
async fn a_write_clears_the_list_everywhere_and_sigterm_hands_the_entries_over() {
    let program = std::env::current_exe().unwrap().parent().unwrap().join("../examples/shop");
    let (data, ports) =
        (tempfile::tempdir().unwrap(), [(); 3].map(|()| [(); 3].map(|()| free_port())));
    let peers = [0, 1, 2].map(|n| format!("n{n}=http://127.0.0.1:{}", ports[n][1])).join(",");
    let mut nodes = Vec::new();
    for (n, [port, peer, admin]) in ports.into_iter().enumerate() {
        let mut command = Command::new(&program);
        command.env_clear().env("DATA", data.path()).env("LISTEN", format!("127.0.0.1:{port}"));
        command.env("CLUSTER_CACHE_ID", format!("n{n}")).env("CLUSTER_CACHE_PEERS", &peers);
        command.env("CLUSTER_CACHE_PEER_LISTEN", format!("127.0.0.1:{peer}"));
        command.env("CLUSTER_CACHE_ADMIN_LISTEN", format!("127.0.0.1:{admin}"));
        nodes.push(Process::listening(command.env("CLUSTER_CACHE_SECRET", SECRET), admin).await);
    }
    for [.., admin] in ports {
        let is_up =
            |line: &&str| line.starts_with("cluster_cache_member_up") && line.ends_with(" 1");
        let up = async || {
            fetch(admin, "/metrics", "host: localhost").await.text().lines().filter(is_up).count()
        };
        eventually("all were up", async || up().await == 3).await;
    }
    let [a, b, c] = ports.map(|[port, ..]| port);

    let form = fetch(a, "/login", "").await;
    assert_ne!(form.text(), fetch(b, "/login", "").await.text());
    let token = form.text().split("value=\"").nth(1).unwrap().split('"').next().unwrap();
    let login = format!("token={token}&name=ann&password=demo");
    let cookie = cookie_of(&post(b, "/login", &cookie_of(&form), login).await);
    assert!(fetch(c, "/", &cookie).await.text().contains("Hello, ann"));
    assert!(!fetch(c, "/", "cookie: _ga=1").await.text().contains("ann"));
    assert!(fetch(a, "/", "cookie: _ga=2").await.cache().starts_with("hit"));

    fetch(a, "/items?page=0", &cookie).await;
    assert!(fetch(b, "/items?page=0", "").await.cache().starts_with("hit"));
    assert_eq!(post(c, "/items", &cookie, format!("token={token}&name=boots")).await.status, 303);
    for port in [a, b, c] {
        assert!(fetch(port, "/items?page=0", "").await.text().contains("boots"));
    }

    let pages = || (1..30).map(|page| format!("/items?page={page}"));
    for page in pages() {
        fetch(a, &page, "").await;
    }
    nodes[0].signal("TERM");
    assert!(nodes[0].exit().await.success(), "{}", nodes[0].log());
    for page in pages() {
        assert!(fetch(b, &page, "").await.cache().starts_with("hit"), "{page}");
    }
    let lines = "host: localhost\ncontent-type: application/json";
    let purge = open(ports[1][2], "POST /purge", lines, r#"{"path": "/items"}"#).await;
    assert_eq!(purge.status(), 200, "a member that said goodbye is not unreached");
}
