//! What all of a node's groups share: the connection of the moment, and who else writes.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::AtomicU64},
};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{script::Commands, settings::Redis};
use crate::{BackgroundError, cluster::Node};

/// The writers that are remembered while this node has not met them. One is all that it takes.
const MAX_OUTSIDERS: usize = 64;

/// A connection is never repaired: the bus replaces it, and catches up first.
pub(super) struct Connection {
    pub(super) commands: Box<dyn Commands>,
    pub(super) generation: u64,
    pub(super) broken: CancellationToken,
    /// How many bulky operations have been answered.
    pub(super) bulk_replies: AtomicU64,
}

pub(super) struct Client {
    pub(super) settings: Redis,
    pub(super) channel: String,
    pub(super) node: Arc<Node>,
    connection: ArcSwapOption<Connection>,
    /// The first attempt to connect has ended.
    tried: CancellationToken,
    /// Why Redis is down.
    problem: Mutex<Option<BackgroundError>>,
    /// The runs that have written. One may turn out to be a member that had yet to dial.
    outsiders: Mutex<VecDeque<u64>>,
    /// Brings the next heartbeat forward.
    pub(super) work: Notify,
}

impl Client {
    pub(super) fn new(settings: Redis, node: Arc<Node>) -> Arc<Self> {
        let default = || format!("cluster-cache:{}", settings.namespace);
        let channel = settings.channel.clone().unwrap_or_else(default);
        let (connection, tried, problem, outsiders, work) = Default::default();
        Arc::new(Self { settings, channel, node, connection, tried, problem, outsiders, work })
    }

    /// Fails at once while Redis is down. Only a node that has just started waits.
    pub(super) async fn connection(&self) -> Result<Arc<Connection>, String> {
        if !self.tried.is_cancelled()
            && timeout(self.settings.timeout, self.tried.cancelled()).await.is_err()
        {
            self.tried.cancel();
        }
        let connection =
            self.connection.load_full().filter(|connection| !connection.broken.is_cancelled());
        connection.ok_or_else(|| match &*self.problem.lock() {
            Some(BackgroundError::Redis(why) | BackgroundError::Subscription(why)) => why.clone(),
            _ => "it is not connected".into(),
        })
    }

    pub(super) fn is_connected(&self) -> bool {
        self.connection.load().is_some()
    }

    pub(super) fn set_connection(&self, connection: Option<Arc<Connection>>) {
        if connection.is_some() {
            *self.problem.lock() = None;
        }
        self.connection.store(connection);
        self.tried.cancel();
    }

    /// Reports a problem unless it is the last one again, with any password taken out.
    pub(super) fn report(
        &self,
        kind: fn(String) -> BackgroundError,
        cause: impl ToString,
    ) -> String {
        let passwords =
            [&self.settings.password, &self.settings.sentinel_password].into_iter().flatten();
        let cause =
            passwords.fold(cause.to_string(), |text, password| text.replace(password, "***"));
        let problem = kind(cause.clone());
        if self.problem.lock().replace(problem.clone()).as_ref() != Some(&problem) {
            self.node.tasks.report(&problem);
        }
        cause
    }

    /// Says whether the run is outside the ring, as far as this node knows.
    pub(super) fn note_writer(&self, run: u64) -> bool {
        let is_outside = !self.node.members.has_met(run);
        let mut outsiders = self.outsiders.lock();
        if is_outside && !outsiders.contains(&run) {
            outsiders.truncate(MAX_OUTSIDERS - 1);
            outsiders.push_front(run);
        }
        is_outside
    }

    /// A run that writes to Redis, and has never had a link with this node.
    pub(super) fn outsider(&self) -> Option<u64> {
        let mut outsiders = self.outsiders.lock();
        while outsiders.back().is_some_and(|&run| self.node.members.has_met(run)) {
            outsiders.pop_back();
        }
        outsiders.back().copied()
    }

    /// Whether Redis's log may have invalidations that the ring's does not.
    pub(super) fn has_outside_writers(&self) -> bool {
        self.settings.outside_writers || !self.node.members.has_peers() || self.outsider().is_some()
    }
}
