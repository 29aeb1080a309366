//! Accepting connections, for the peer port, the admin port and the proxy's own.

use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
    time::{Instant, sleep},
};

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// A listening socket with a limit on its connections.
#[derive(Debug)]
pub struct Port {
    name: &'static str,
    listener: TcpListener,
    slots: Arc<Semaphore>,
    next_warning: Instant,
}

/// A new connection.
#[derive(Debug)]
pub struct Accepted {
    /// It has `TCP_NODELAY` set.
    pub socket: TcpStream,
    /// The other end.
    pub client: SocketAddr,
    /// The connection counts against the limit until this is dropped.
    pub slot: OwnedSemaphorePermit,
}

impl Port {
    /// `name` is for the log.
    pub fn new(name: &'static str, listener: TcpListener, slots: Arc<Semaphore>) -> Self {
        Self { name, listener, slots, next_warning: Instant::now() }
    }

    /// The next connection that gets a slot. The others are closed at once.
    pub async fn accept(&mut self) -> Accepted {
        loop {
            match (self.listener.accept().await, self.slots.clone().try_acquire_owned()) {
                (Ok((socket, client)), Ok(slot)) => {
                    if socket.set_nodelay(true).is_ok() {
                        return Accepted { socket, client, slot };
                    }
                }
                (Ok(_), Err(_)) => self.warn("closing new connections: too many are open"),
                (Err(error), _) => {
                    self.warn(&format!("cannot accept a connection: {error}"));
                    // Most likely the process is out of file descriptors, which time may cure.
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// Serves each connection on a task of its own. Dropping the future ends those too.
    pub(crate) async fn serve_each<F>(mut self, serve: impl Fn(Accepted) -> F) -> Infallible
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut connections = JoinSet::new();
        loop {
            connections.spawn(serve(self.accept().await));
            while connections.try_join_next().is_some() {}
        }
    }

    fn warn(&mut self, what: &str) {
        if self.next_warning <= Instant::now() {
            tracing::warn!(port = self.name, "{what}");
            self.next_warning = Instant::now() + WARNING_INTERVAL;
        }
    }
}
