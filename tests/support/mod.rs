//! Clusters and helpers that the test binaries share.

#![allow(dead_code, unused_imports, reason = "each test binary uses a part")]

pub mod certificates;
pub mod file;
pub mod key_settings;
pub mod network;
pub mod process;
pub mod redis;
pub mod shop;
pub mod site;
pub mod values;

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use cluster_cache::{Cluster, ClusterBuilder, Limit, Member, PeerService, Stats};
use tokio::{net::TcpListener, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use self::network::Network;

pub const SECRET: &str = "only for tests";

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[derive(Clone, Debug, Default)]
pub struct Counter(Arc<AtomicUsize>);

impl Counter {
    /// Counts one, and returns the new count.
    pub fn next(&self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

pub fn reached(stats: &Stats, limit: Limit) -> u64 {
    stats.limits.iter().find(|(counted, _)| *counted == limit).unwrap().1
}

/// Waits for something that has no event of its own to wait on.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..3000 {
        if holds().await {
            return;
        }
        sleep(millis(10)).await;
    }
    panic!("in 30 seconds, it never came about that {what}");
}

pub async fn listener() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").await.unwrap()
}

pub fn background<T: Send + 'static>(
    task: impl Future<Output = T> + Send + 'static,
) -> AbortOnDropHandle<T> {
    AbortOnDropHandle::new(tokio::spawn(task))
}

/// Nodes called n0, n1 and so on, all up.
pub struct Fleet {
    pub nodes: Vec<Cluster>,
    pub members: Vec<Member>,
    pub network: Network,
    servers: Vec<AbortOnDropHandle<()>>,
    loaders: Mutex<Vec<PeerService>>,
}

impl Fleet {
    /// With no sockets, so it works under paused time.
    pub async fn new(size: usize) -> Self {
        Self::with(&vec!["memory"; size], |_, builder| builder).await
    }

    pub async fn on_sockets(size: usize) -> Self {
        Self::with(&vec!["http"; size], |_, builder| builder).await
    }

    /// One node for each scheme.
    pub async fn with(
        schemes: &[&str],
        configure: impl Fn(usize, ClusterBuilder) -> ClusterBuilder,
    ) -> Self {
        let (mut members, mut sockets) = (Vec::new(), Vec::new());
        for (index, &scheme) in schemes.iter().enumerate() {
            let socket = if scheme == "memory" { None } else { Some(listener().await) };
            let host = socket
                .as_ref()
                .map_or(format!("n{index}"), |s| s.local_addr().unwrap().to_string());
            members.push(Member::new(format!("n{index}"), format!("{scheme}://{host}")));
            sockets.push(socket);
        }
        let (nodes, network, servers, loaders) = Default::default();
        let mut fleet = Self { nodes, members, network, servers, loaders };
        for (index, socket) in sockets.into_iter().enumerate() {
            let node = configure(index, fleet.builder(index)).build().unwrap();
            match socket {
                Some(socket) => fleet.servers.push(background(node.peer_service().serve(socket))),
                None => fleet.network.hosts.listen(node.id(), node.peer_service()),
            }
            fleet.nodes.push(node);
        }
        fleet.all_up().await;
        fleet
    }

    pub fn builder(&self, index: usize) -> ClusterBuilder {
        Cluster::builder(format!("n{index}"))
            .peers(self.members.clone())
            .secret(SECRET)
            .transport("memory", self.network.from(index))
    }

    /// Starts an in-process node, in place of one with the same index.
    pub fn start(&mut self, index: usize) -> Cluster {
        let node = self.builder(index).build().unwrap();
        self.network.hosts.listen(node.id(), node.peer_service());
        self.nodes.splice(index..(index + 1).min(self.nodes.len()), [node.clone()]);
        node
    }

    /// Ends an in-process node with no goodbye.
    pub async fn crash(&self, index: usize) {
        self.network.hosts.close(&format!("n{index}"));
        (0..self.nodes.len()).for_each(|other| self.network.reset(index, other));
        self.nodes[index].shutdown(Duration::ZERO).await;
        sleep(millis(1)).await;
    }

    pub async fn all_up(&self) {
        let up = |node: &Cluster| node.members().iter().all(|member| member.up);
        eventually("every member was up", async || self.nodes.iter().all(up)).await;
    }

    /// Keeps a peer service's loaders alive.
    pub fn keep(&self, service: PeerService) {
        self.loaders.lock().unwrap().push(service);
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        self.nodes.iter().for_each(|node| self.network.hosts.close(node.id()));
    }
}

/// The index in an id such as "n2".
pub fn index_of(id: &str) -> usize {
    id[1..].parse().unwrap()
}
