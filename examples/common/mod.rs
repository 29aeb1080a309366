//! Three nodes in one process. In production each is a process of its own.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use cluster_cache::{BoxError, Cluster};
use tokio::net::TcpListener;

/// Each node, with the socket on which its peers expect it.
pub async fn three_nodes() -> Result<Vec<(Cluster, TcpListener)>, BoxError> {
    let (mut members, mut sockets) = (Vec::new(), Vec::new());
    for id in ["n1", "n2", "n3"] {
        let socket = TcpListener::bind("127.0.0.1:0").await?;
        members.push((id, format!("http://{}", socket.local_addr()?)));
        sockets.push(socket);
    }
    let secret = format!("{:x}", fastrand::u128(..));
    let build = |id| Cluster::builder(id).peers(members.clone()).secret(&secret).build();
    members.iter().zip(sockets).map(|((id, _), socket)| Ok((build(*id)?, socket))).collect()
}

/// Counts the calls of whatever is slow.
#[derive(Clone, Default)]
pub struct Calls(Arc<AtomicUsize>);

impl Calls {
    pub fn add(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }

    pub fn count(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}
