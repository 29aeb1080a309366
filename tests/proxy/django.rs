//! The manual's worked example: three nodes in front of Django and its admin, seen from Chromium.

use crate::*;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/django");

#[test]
fn the_manual_shows_the_examples_configuration() {
    assert!(
        include_str!("../../docs/routes.md")
            .contains(include_str!("../../examples/django/cache.toml"))
    );
}

#[tokio::test]
#[ignore = "needs python3-django, chromium, chromium-driver and python3-selenium"]
async fn an_edit_on_one_node_is_seen_at_once_on_another() {
    let (port, directory) = (free_port(), tempfile::tempdir().unwrap());
    let fleet = Proxy::fleet(port, &format!("--config {EXAMPLE}/cache.toml")).await;
    let django = |words: &str| {
        let mut command = Command::new("/usr/bin/python3");
        command.arg(format!("{EXAMPLE}/pages.py")).args(words.split(' ')).current_dir(&directory);
        command.env_clear().envs([("SECRET_KEY", SECRET), ("DJANGO_SUPERUSER_PASSWORD", SECRET)]);
        command.env("CACHE_ADMIN", format!("http://127.0.0.1:{}", fleet[2].admin));
        command
    };
    for words in
        ["migrate", "createsuperuser --noinput --username editor --email editor@pages.test"]
    {
        let output = django(words).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
    let server = Process::listening(
        &mut django(&format!("runserver --insecure --noreload 127.0.0.1:{port}")),
        port,
    )
    .await;

    let output = tokio::process::Command::new("/usr/bin/python3")
        .args(["-B", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/proxy/django_visit.py")])
        .args([fleet[0].port, fleet[1].port].map(|port| port.to_string()))
        .output()
        .await
        .unwrap();
    let seen = String::from_utf8_lossy(&output.stdout)
        .replace("cluster-cache; ", "")
        .replace("; detail=peer", "");
    assert_eq!(
        seen.lines().collect::<Vec<_>>(),
        [
            "editor sees editor: first | fwd=bypass; detail=declined",
            "visitor sees Not signed in: first | hit",
            "tracked visitor sees Not signed in: first | hit",
            "styles: hit",
            "tracked visitor sees Not signed in: second | hit",
            "editor sees editor: second | fwd=bypass; detail=declined",
        ],
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let third = fetch(fleet[2].port, "/pages/about/", "host: pages.test\ncookie: _ga=8").await;
    assert!(third.cache().starts_with("hit") && third.text().contains("second"), "{third:?}");
    let loads = || server.log().matches("GET /pages/about/ ").count();
    eventually("Django had logged the editor's two, and one for each version", async || {
        loads() == 4
    })
    .await;
}
