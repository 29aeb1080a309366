//! Work that crosses the network: an owner on one core, and an asker on the other.

use std::{convert::Infallible, time::Instant};

use bytes::Bytes;
use cluster_cache::{Cluster, ClusterCacheLayer};
use http::{Request, Response};
use http_body_util::Empty;
use tokio::net::TcpListener;
use tower::Layer;

use crate::{
    machine::*,
    report::{Contender, Goal, Report, medians},
    runtime,
};

/// Microseconds of both sides' CPU for each get. The asker prints a line when it is warm, and its
/// count when it is done.
fn pair(kind: &'static str, size: usize) -> Contender<'static> {
    Box::new(move || {
        let (owner_port, asker_port) = (free_port(), free_port());
        let start = |core, side| match format!("{side} {kind} {owner_port} {asker_port} {size}") {
            arguments if kind == "go" => Process::start(core, built("BENCH_GO"), &arguments),
            arguments => Process::role(core, &arguments),
        };
        let owner = start(SERVER_CORE, "owner").listening(owner_port);
        let mut asker = start(LOAD_CORE, "asker");
        asker.line();
        let before = owner.cpu() + asker.cpu();
        let gets: f64 = asker.line().parse().unwrap();
        (owner.cpu() + asker.cpu() - before) / gets
    })
}

pub fn gets(report: &mut Report) {
    let [ours, many, hyper, go, rust] =
        medians(["ours", "many", "hyper", "go", "groupcache"].map(|kind| pair(kind, 1 << 10)));
    report.add(
        "Forwarded get, 1 KiB",
        ours,
        "µs CPU",
        &[
            ("a hyper round trip", hyper, Goal::Within(1.25)),
            ("Go groupcache", go, Goal::Beats(2.3)),
            ("Rust groupcache", rust, Goal::Beats(1.0)),
        ],
    );
    report.add(
        "get_many of 100 remote keys, per key",
        many,
        "µs CPU",
        &[("Go groupcache", go, Goal::Beats(10.0))],
    );
    let [ours, hyper, go] = medians(["ours", "hyper", "go"].map(|kind| pair(kind, 64 << 10)));
    report.add(
        "Forwarded get, 64 KiB",
        ours,
        "µs CPU",
        &[("a hyper round trip", hyper, Goal::Within(1.4)), ("Go groupcache", go, Goal::None)],
    );
}

/// What invalidation adds to a route that only writes. All three nodes share one thread, so the
/// time is the whole cluster's work.
pub fn writes(report: &mut Report) {
    let runtime = runtime();
    let layers = runtime.block_on(async {
        let sockets =
            futures::future::try_join_all([0; 3].map(|_| TcpListener::bind("127.0.0.1:0")))
                .await
                .unwrap();
        let members: Vec<_> = sockets
            .iter()
            .enumerate()
            .map(|(n, s)| (n.to_string(), format!("http://{}", s.local_addr().unwrap())))
            .collect();
        let node = |(n, socket): (usize, _)| {
            let node =
                Cluster::builder(n.to_string()).peers(members.clone()).secret("s").build().unwrap();
            tokio::spawn(node.peer_service().serve(socket));
            [true, false].map(|on| {
                ClusterCacheLayer::http(&node, on.to_string())
                    .invalidate_on_write(on)
                    .build()
                    .unwrap()
            })
        };
        sockets.into_iter().enumerate().map(node).collect::<Vec<_>>()
    });
    for (at_once, work) in
        [(1, "PUT on three nodes, one at a time"), (64, "PUT on three nodes, 64 at once")]
    {
        let [on, off] = medians(layers[0].each_ref().map(|layer| -> Contender<'_> {
            let service = layer.layer(tower::service_fn(|_| {
                std::future::ready(Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new())))
            }));
            let runtime = &runtime;
            Box::new(move || {
                let write = |n| {
                    service.serve(
                        Request::put(format!("/orders/{n}")).body(Empty::<Bytes>::new()).unwrap(),
                    )
                };
                let start = Instant::now();
                runtime.block_on(async {
                    for _ in 0..6400 / at_once {
                        futures::future::join_all((0..at_once).map(write)).await;
                    }
                });
                start.elapsed().as_secs_f64() * 1e6 / 6400.0
            })
        }));
        assert!(layers[2][0].stats().invalidations >= 6400);
        report.add(work, on, "µs", &[("with invalidation off", off, Goal::None)]);
    }
}
