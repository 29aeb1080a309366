//! The admin port, as Prometheus and a browser see it.

use crate::*;

#[tokio::test]
#[ignore = "needs prometheus and promtool"]
async fn promtool_accepts_the_metrics_and_prometheus_scrapes_them() {
    let (origin, directory) = (Origin::echo().await, tempfile::tempdir().unwrap());
    let proxy = Proxy::start(origin.port, "").await;
    for _ in 0..4 {
        proxy.get("/a").await;
    }
    let metrics = directory.path().join("metrics");
    std::fs::write(&metrics, proxy.admin("/metrics", "").await.text()).unwrap();
    let checked = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(std::fs::File::open(metrics).unwrap())
        .output()
        .unwrap();
    assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stderr));

    let (port, config) = (free_port(), directory.path().join("prometheus.yml"));
    let job = format!(
        "scrape_configs: [{{job_name: c, scrape_interval: 1s, static_configs: [{{targets: ['127.0.0.1:{}']}}]}}]",
        proxy.admin
    );
    std::fs::write(&config, job).unwrap();
    let mut command = Command::new("prometheus");
    command
        .arg("--config.file")
        .arg(config)
        .arg("--storage.tsdb.path")
        .arg(directory.path().join("data"));
    let _prometheus =
        Process::listening(command.arg(format!("--web.listen-address=127.0.0.1:{port}")), port)
            .await;
    eventually("Prometheus had the hits", async || {
        let answer = fetch(port, "/api/v1/query?query=cluster_cache_hits_total", "").await;
        answer.text().contains(r#""group":"http""#) && answer.text().contains(r#","3"]"#)
    })
    .await;
}

#[tokio::test]
#[ignore = "needs chromium, chromium-driver and python3-selenium"]
async fn the_status_page_works_and_shows_markup_as_text() {
    const MARKUP: &str = "<img/src/onerror>";
    let origin = Origin::start(async |request: Request| match request.uri().path() {
        "/a" => respond(200, &format!("{FRESH}\ncache-tag: {MARKUP}"), ""),
        _ => respond(200, "", ""),
    })
    .await;
    let proxy = Proxy::start(origin.port, &format!("--id {MARKUP} --admin-token t0ken")).await;
    proxy.get("/a").await;
    proxy.get("/b").await;
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/proxy/status_page.py");
    let screenshot = concat!(env!("CARGO_TARGET_TMPDIR"), "/status.png");
    let url = format!("http://127.0.0.1:{}/", proxy.admin);
    let output = tokio::process::Command::new("/usr/bin/python3")
        .args(["-B", script, &url, "t0ken", MARKUP, screenshot])
        .output()
        .await
        .unwrap();
    let shown = String::from_utf8_lossy(&output.stdout);
    for expected in [
        &format!("{MARKUP} (this node) up"),
        &format!("Purged {MARKUP} on every member."),
        &format!("/{MARKUP} in http: owned by {MARKUP}"),
        "no-lifetime 1 1 The response stated no lifetime",
        "images: 0",
    ] {
        assert!(shown.contains(expected), "{shown}{}", String::from_utf8_lossy(&output.stderr));
    }
    assert_eq!(proxy.get("/a").await.cache(), "fwd=uri-miss; stored");
}

#[tokio::test]
async fn any_member_adds_up_the_fleets_counters_and_names_those_missing() {
    let origin = Origin::start(async |_| respond(200, "cache-control: private", "")).await;
    let mut fleet = Proxy::fleet(origin.port, "").await;
    for (n, proxy) in fleet.iter().enumerate() {
        proxy.get(&format!("/{n}")).await;
    }
    let totals = async |proxy: &Proxy| -> serde_json::Value {
        serde_json::from_str(proxy.admin("/fleet", "").await.text()).unwrap()
    };
    let group = &totals(&fleet[0]).await["groups"]["http"];
    assert_eq!([&group["gets"], &group["loads"], &group["not_stored"]["private"]], [3; 3]);
    fleet[2].process.kill();
    assert_eq!(totals(&fleet[1]).await["missing"], serde_json::json!(["n2"]));
}
