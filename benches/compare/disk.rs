//! Hits on disk, with the files in the kernel's memory, and starting with a full one.

use std::{
    fs,
    time::{Duration, Instant},
};

use cluster_cache::Cluster;
use tokio::time::sleep;

use crate::{
    blobs,
    clients::{download, wrk},
    machine::*,
    report::{Contender, Goal, Report, interleave, median, medians},
    roles, runtime,
    servers::*,
};

const PAGES: usize = 2000;
const LARGE: usize = 96 << 20;

pub fn hits(report: &mut Report) {
    let (_folder, path) = folder(true);
    for (name, size) in [("small", 1 << 10), ("page", 64 << 10), ("large", LARGE)] {
        fs::write(format!("{path}/{name}"), vec![7; size]).unwrap();
    }
    let script = format!("{path}/pages.lua");
    fs::write(
        &script,
        format!(
            "function request() return wrk.format('GET', '/page?' .. math.random({PAGES})) end"
        ),
    )
    .unwrap();
    let origin = nginx_with(
        LOAD_CORE,
        1,
        false,
        &format!("server {{ listen 127.0.0.1:PORT; root {path}; expires 1h; }}"),
    );
    let servers = [
        ours(
            SERVER_CORE,
            origin.port,
            &format!("--memory 8MiB --disk {path}/cache --disk-size 1GiB"),
        ),
        nginx_with(
            SERVER_CORE,
            origin.port,
            true,
            "server { listen 127.0.0.1:PORT; sendfile on; location / { CACHED } }",
        ),
        ours(SERVER_CORE, origin.port, "--memory 8MiB"),
    ];
    let [on, nginx, off] = &servers;
    runtime().block_on(async {
        // Twice, in case the disk was behind.
        for server in [on, nginx, on] {
            let mut connection = roles::connect(server.port).await;
            let pages = (1..=PAGES).map(|page| format!("/page?{page}"));
            for target in pages.chain(["/large".into(), "/small".into()]) {
                roles::get(&mut connection, &format!("127.0.0.1:{}", server.port), &target).await;
            }
        }
        roles::fetch(off.port, "/small").await;
    });
    drop(origin);
    let compare = |servers: [&Server; 2], load: &dyn Fn(&Server) -> f64| {
        medians(servers.map(|server| Box::new(move || load(server)) as Contender<'_>))
    };
    let [ours, theirs] =
        compare([on, nginx], &|server| wrk(server, "http", "/", &["-s", &script]).cpu);
    report.add("Hit on disk, 64 KiB", ours, "µs CPU", &[("nginx", theirs, Goal::Within(1.5))]);
    let [ours, theirs] = compare([on, nginx], &|server| download(server, "/large", LARGE) / 1000.0);
    report.add(
        "Download of 96 MiB from disk",
        ours,
        "ms CPU",
        &[("nginx", theirs, Goal::Within(1.5))],
    );
    let [with, without] = compare([on, off], &|server| wrk(server, "http", "/small", &[]).cpu);
    report.add(
        "Hit in memory, with the disk on",
        with,
        "µs CPU",
        &[("with it off", without, Goal::Within(1.05))],
    );
    start(report);
}

fn start(report: &mut Report) {
    const ENTRIES: u64 = 1_000_000;
    let (_folder, path) = folder(true);
    let open = || {
        let cluster = Cluster::builder("n").disk(&path, 2 << 30).build().unwrap();
        (blobs(&cluster, 100, |builder| builder), cluster)
    };
    let in_use = async |cluster: &Cluster| {
        while cluster.disk().unwrap().problem.is_some() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    runtime().block_on(async {
        let (cache, cluster) = open();
        in_use(&cluster).await;
        for batch in (0..10_000).take_while(|_| cluster.disk().unwrap().items < ENTRIES) {
            cache.get_many((0..1000).map(|n| format!("key:{batch}:{n}"))).await;
        }
        assert!(cluster.disk().unwrap().items >= ENTRIES);
        cluster.shutdown(Duration::from_secs(60)).await;
    });
    let restart: Contender<'_, [f64; 2]> = Box::new(|| {
        runtime().block_on(async {
            let (began, (cache, cluster)) = (Instant::now(), open());
            cache.get("new").await.unwrap();
            let answered = began.elapsed();
            in_use(&cluster).await;
            cache.get("key:0:0").await.unwrap();
            let times = [answered, began.elapsed()].map(|time| time.as_secs_f64());
            assert_eq!(cache.stats().disk_hits, 1);
            cluster.shutdown(Duration::from_secs(60)).await;
            times
        })
    });
    let samples = interleave(&mut [restart]).remove(0);
    for (index, (what, limit)) in
        [("first answer", 1.0), ("first hit on disk", 10.0)].into_iter().enumerate()
    {
        let time = median(samples.iter().map(|times| times[index]));
        report.add(
            format!("Start with a million entries on disk, {what}"),
            time,
            "s",
            &[("the limit", limit, Goal::Within(1.0))],
        );
    }
}
