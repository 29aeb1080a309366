//! This crate beside its peers, in one run. `docs/performance.md` has the method.
//!
//! `cargo bench` runs the rows that need nothing else. `scripts/bench` runs them all. Names of
//! groups may follow, to run only those.

mod clients;
#[cfg(feature = "disk")]
mod disk;
mod forwarding;
mod growth;
mod hit_ratio;
mod hits;
mod machine;
mod proxy;
mod report;
mod roles;
mod servers;
mod sites;
mod traffic;

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use cluster_cache::{
    Builder, Cluster, ClusterCacheLayer,
    peer::InProcess,
    value::{Cache, Raw, Values},
};
use tokio::runtime::Runtime;

use self::report::Report;

/// The proxy's allocator, for every contender in Rust.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Its name, the heading that its rows come under, and its measurements.
type Group = (&'static str, &'static str, fn(&mut Report));

const QUICK: [&str; 3] = ["typed", "http", "bypass"];
const GROUPS: &[Group] = &[
    ("traffic", "The proxy, with a browser's requests", traffic::proxies),
    ("proxy", "The proxy's hits, with bare requests", proxy::hits),
    #[cfg(feature = "disk")]
    ("disk", "The disk", disk::hits),
    ("typed", "The library", hits::typed),
    ("redis", "The library", hits::with_redis),
    ("http", "The library", hits::http),
    ("bypass", "The library", hits::bypass),
    ("axum", "The library", traffic::axum),
    ("forwarding", "Between members", forwarding::gets),
    ("writes", "Between members", forwarding::writes),
    ("ratio", "Hit ratio", hit_ratio::patterns),
    ("memory", "Memory and growth", growth::memory),
    ("growth", "Memory and growth", growth::scaling),
];

fn main() {
    let words: Vec<_> = std::env::args().skip(1).collect();
    let has = |word: &str| words.iter().any(|given| given == word);
    if has("role") {
        return roles::play(&words[1..]);
    } else if !has("--bench") {
        return println!("the benchmarks run under `cargo bench`, in a release build");
    }
    let named = GROUPS.iter().any(|(name, ..)| has(name));
    let mut report = Report::default();
    for (name, heading, run) in GROUPS {
        if has(name) || !named && (has("--all") || QUICK.contains(name)) {
            eprintln!("measuring: {name}");
            report.heading = heading;
            run(&mut report);
        }
    }
    println!("{}", report.tables(true));
    if has("--write") {
        report.write_docs();
    }
}

fn runtime() -> Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

type Blobs = Cache<String, Bytes>;

/// A cache whose loader makes `size` bytes.
fn blobs(
    cluster: &Cluster,
    size: usize,
    configure: impl Fn(Builder<Values<String, Bytes>>) -> Builder<Values<String, Bytes>>,
) -> Blobs {
    let layer = configure(ClusterCacheLayer::values(cluster, "blobs", Raw)).build().unwrap();
    layer.load_with(move |_| std::future::ready(Ok::<_, Infallible>(Bytes::from(vec![7; size]))))
}

fn alone() -> Cluster {
    Cluster::builder("alone").build().unwrap()
}

/// Nodes in this process, past the time in which they ask previous owners. The network must be
/// closed for them to end.
async fn in_process(size: usize) -> (Vec<Cluster>, impl Drop) {
    struct Closing(InProcess, Arc<[String]>);
    impl Drop for Closing {
        fn drop(&mut self) {
            self.1.iter().for_each(|id| self.0.close(id));
        }
    }
    let (network, ids) =
        (InProcess::new(), (1..=size).map(|n| format!("n{n}")).collect::<Arc<[_]>>());
    let start = |id: &String| {
        let members = ids.iter().map(|id| (id, format!("memory://{id}")));
        let node = Cluster::builder(id)
            .peers(members)
            .secret("s")
            .transport("memory", network.clone())
            .build()
            .unwrap();
        network.listen(id, node.peer_service());
        node
    };
    let nodes = ids.iter().map(start).collect();
    tokio::time::pause();
    tokio::time::sleep(std::time::Duration::from_secs(31)).await;
    tokio::time::resume();
    (nodes, Closing(network, ids))
}

/// Draws from `0..keys`, where the chance of `n` falls as 1 / (n + 1)^exponent.
fn zipf(keys: usize, exponent: f64, seed: u64) -> impl Iterator<Item = usize> {
    let mut sum = 0.0;
    let bounds: Vec<f64> = (1..=keys)
        .map(|n| {
            sum += (n as f64).powf(-exponent);
            sum
        })
        .collect();
    let mut random = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(move || {
        let draw = random.f64() * sum;
        bounds.partition_point(|&bound| bound < draw)
    })
}
