//! `--disk`, and large files, across `kill -9`.

use crate::{support::file::File, *};

impl Proxy {
    async fn disk(&self) -> serde_json::Value {
        self.stats().await["disk"].take()
    }

    async fn until_disk_is_in_use(&self) {
        eventually("the disk was in use", async || self.disk().await["problem"].is_null()).await;
    }
}

async fn fleet_with_disks(origin: u16, folder: &Folder, flags: &str) -> Vec<Proxy> {
    let flags = format!("--disk {}/NODE --disk-size 64MiB {flags}", folder.0.path().display());
    let fleet = Proxy::fleet(origin, &flags).await;
    futures::future::join_all(fleet.iter().map(Proxy::until_disk_is_in_use)).await;
    fleet
}

/// Loads the pages below, and returns the number of the origin's call that each came from.
async fn editions(proxy: &Proxy, folder: &str) -> Vec<usize> {
    let mut editions = Vec::new();
    for page in 0..12 {
        editions.push(proxy.get(&format!("/{folder}/{page}")).await.text().parse().unwrap());
    }
    editions
}

/// A removal that finds its entry on disk commits all that came before it.
async fn commit(fleet: &[Proxy]) {
    assert_eq!(fleet[0].admin("POST /purge", r#"{"prefix": "/none"}"#).await.status, 200);
}

#[tokio::test]
async fn a_fleet_that_is_killed_comes_back_warm_and_without_what_one_member_missed() {
    let (calls, folder) = (Counter::default(), Folder::new());
    let origin = Origin::start(move |request: Request| {
        let tag = request.uri().path().split('/').nth(1).unwrap();
        std::future::ready(respond(
            200,
            &format!("cache-control: max-age=600\nsurrogate-key: {tag}"),
            calls.next().to_string(),
        ))
    })
    .await;
    let mut fleet = fleet_with_disks(origin.port, &folder, "").await;
    let kept = editions(&fleet[0], "kept").await;
    editions(&fleet[0], "gone").await;
    commit(&fleet).await;
    eventually("every entry was in its file", async || {
        let files = (0..3).flat_map(|n| {
            std::fs::read(folder.0.path().join(format!("n{n}/00000001.entries")))
                .unwrap_or_default()
        });
        files.collect::<Vec<_>>().windows(11).filter(|text| text == b"max-age=600").count() == 24
    })
    .await;

    fleet[2].process.kill();
    assert_eq!(fleet[0].admin("POST /purge", r#"{"tag": "gone"}"#).await.status, 207);
    fleet.iter_mut().take(2).for_each(|proxy| proxy.process.kill());
    fleet[2].restart().await;
    eventually("it said what it waits for", async || {
        fleet[2].disk().await["problem"] == "is waiting to hear from n0, n1"
    })
    .await;
    assert!(editions(&fleet[2], "gone").await.iter().all(|&edition| edition > 24));
    for proxy in &mut fleet[..2] {
        proxy.restart().await;
    }
    until_all_up(&fleet).await;
    futures::future::join_all(fleet.iter().map(Proxy::until_disk_is_in_use)).await;
    fleet[2].restart().await;
    until_all_up(&fleet).await;
    fleet[2].until_disk_is_in_use().await;
    for proxy in &fleet {
        assert!(editions(proxy, "gone").await.iter().all(|&edition| edition > 24));
        assert_eq!(editions(proxy, "kept").await, kept);
    }
    let metrics = fleet[2].admin("/metrics", "").await;
    assert!(
        metrics.text().contains("cluster_cache_disk_hits_total")
            && metrics.text().contains("cluster_cache_disk_bytes")
    );
}

#[tokio::test]
async fn a_file_larger_than_the_fleets_memory_is_fetched_once() {
    let (file, folder) = (File::new(7 << 20), Folder::new());
    let served = file.clone();
    let origin =
        Origin::start(move |request: Request| std::future::ready(served.serve(request.headers())))
            .await;
    let fleet =
        fleet_with_disks(origin.port, &folder, "--memory 2MiB --max-entry-size 256KiB").await;
    for proxy in &fleet {
        assert!(proxy.get("/film").await.body == Some(file.bytes()));
    }
    let resumed = fetch(fleet[1].port, "/film", "range: bytes=5000000-").await;
    assert!(resumed.body == Some(file.bytes().slice(5_000_000..)));
    assert_eq!(file.take_calls().len(), 29);

    let plain = Proxy::start(origin.port, "--max-entry-size 1MiB --slices=false").await;
    assert!(plain.get("/film").await.body == Some(file.bytes()));
    assert_eq!(file.take_calls(), ["whole"]);
}

#[tokio::test]
async fn a_second_process_is_refused_the_folder() {
    let (origin, folder) = (Origin::echo().await, Folder::new());
    let flags = format!("--disk {} --disk-size 16MiB", folder.0.path().display());
    let _first = Proxy::start(origin.port, &flags).await;
    let run = |words: &str| {
        binary(&format!("{words} --origin {} --listen 127.0.0.1:{}", origin.url(), free_port()))
            .output()
            .unwrap()
    };
    let second = run(&format!("serve {flags}"));
    assert!(
        !second.status.success()
            && String::from_utf8_lossy(&second.stderr).contains("in use by another node")
    );
    assert!(run(&format!("check {flags}")).status.success());
    assert!(String::from_utf8_lossy(&run("check --disk folder").stderr).contains("--disk-size"));
}
