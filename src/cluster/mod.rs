//! Members, their health, and the invalidations that they share.

mod builder;
mod departure;
mod gate;
mod health;
mod invalidation;
mod log;
mod member;
mod node;
mod service;
mod session;
pub(crate) mod tier;
mod view;

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Once},
    time::Duration,
};

#[cfg(any(feature = "go", feature = "redis"))]
pub(crate) use self::log::random_id;
pub use self::{
    builder::ClusterBuilder,
    member::{Member, MemberStatus},
    service::PeerService,
};
pub(crate) use self::{
    node::{Cause, Node, Tenant},
    session::Session,
    view::Owner,
};
use crate::{error::ConfigError, peer::handshake::Token, stats::Stats};

/// This node's place in a cluster. Clones share it.
///
/// Layers and the peer service each hold a clone. When the last is dropped, the node's tasks end
/// and the other members see it as crashed; [`shutdown`](Self::shutdown) leaves in good order.
#[derive(Clone)]
pub struct Cluster(Arc<Handle>);

struct Handle {
    node: Arc<Node>,
    balancing: Once,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.node.stop.cancel();
    }
}

impl Cluster {
    /// Starts building the node called `id`. Keep the id across restarts, so that the node gets
    /// the same keys back.
    pub fn builder(id: impl Into<String>) -> ClusterBuilder {
        ClusterBuilder::new(id.into())
    }

    fn new(node: Arc<Node>) -> Self {
        Self(Arc::new(Handle { node, balancing: Once::new() }))
    }

    #[inline]
    pub(crate) fn node(&self) -> &Arc<Node> {
        &self.0.node
    }

    /// This node's id.
    pub fn id(&self) -> &str {
        self.node().id()
    }

    /// Replaces the members. A list of ids must include this node's, and an empty list leaves
    /// the node alone. On an error nothing changes.
    pub fn set_peers(
        &self,
        members: impl IntoIterator<Item = impl Into<Member>>,
    ) -> Result<(), ConfigError> {
        self.node().set_peers(members.into_iter().map(Into::into).collect())?;
        if !self.node().view.load().peers.is_empty() {
            self.keep_balanced();
        }
        Ok(())
    }

    /// Started on demand, so that a lone node can be built outside a runtime.
    fn keep_balanced(&self) {
        self.0.balancing.call_once(|| self.node().spawn(self.node().clone().keep_balanced()));
    }

    /// Replaces the shared secrets, and within 10 seconds closes the links opened with any other.
    ///
    /// To rotate, give every member the old and the new secret, and then only the new one.
    pub fn set_secrets(
        &self,
        secrets: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<(), ConfigError> {
        let tokens = secrets.into_iter().map(|secret| Token::new(secret.as_ref()));
        let tokens: Vec<_> = tokens.collect::<Result<_, _>>()?;
        if tokens.is_empty() {
            return Err(ConfigError::new("at least one secret is needed"));
        }
        self.node().set_tokens(tokens);
        Ok(())
    }

    /// Every member, in order of id, as this node sees it now.
    pub fn members(&self) -> Vec<MemberStatus> {
        self.node().members()
    }

    /// The id of the member that answers for `key` now, leaving out those that are down.
    pub fn owner(&self, key: impl AsRef<[u8]>) -> String {
        match self.node().owner(key.as_ref(), &[]) {
            Owner::Peer(session) => session.hello.member.clone(),
            Owner::Untried(id) => id,
            Owner::Me => self.id().into(),
        }
    }

    /// The service that the other members dial.
    pub fn peer_service(&self) -> PeerService {
        PeerService::new(self.clone())
    }

    /// Every group on this node, by name, with its counters.
    pub fn stats(&self) -> BTreeMap<String, Stats> {
        self.node().tenants().into_iter().map(|(name, group)| (name, group.stats())).collect()
    }

    /// Resolves once every member has been dialled, whether or not it answered. Reads wait for
    /// this by themselves, so it is only needed for a readiness probe.
    pub async fn ready(&self) {
        self.node().settle().await;
    }

    /// Whether the node is [`ready`](Self::ready) and not leaving: what a readiness probe asks.
    pub fn is_ready(&self) -> bool {
        !self.is_leaving() && self.node().is_settled()
    }

    /// Whether [`leave`](Self::leave) or [`shutdown`](Self::shutdown) has been called.
    pub fn is_leaving(&self) -> bool {
        self.node().is_leaving()
    }

    /// Stops owning keys. The node still serves its own callers, and the new owners ask it for
    /// its entries. Call it when a stop is announced, and `shutdown` when the callers are gone.
    pub fn leave(&self) {
        self.node().leave();
    }

    /// Leaves, hands this node's entries to their next owners, most used first, finishes its
    /// loads, and closes its links. Returns whether all that was done within `deadline`.
    ///
    /// Afterwards nothing is cached: HTTP and gRPC layers pass requests through, and typed reads
    /// and all writes fail as closed.
    pub async fn shutdown(&self, deadline: Duration) -> bool {
        let node = self.node().clone();
        tokio::spawn(async move { node.shut_down(deadline).await }).await.unwrap_or(false)
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster").field("id", &self.id()).finish_non_exhaustive()
    }
}
