//! The handle that keeps a node alive.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Once, Weak},
    time::Duration,
};

use super::{
    departure::{self, Stopping},
    disk::DiskStatus,
    grace_period::GracePeriod,
    groups::AnyGroup,
    link_task, listing,
    member::{Member, MemberStatus},
    members::Owner,
    node::Node,
    shared_store::SharedStore,
};
use crate::{error::ConfigError, peer::handshake::Token, stats::Stats};

/// A store that all members share, which gives each group its [`SharedStore`].
pub(crate) trait SharedStores: Send + Sync {
    fn for_group(&self, name: &str, group: Weak<dyn AnyGroup>) -> Arc<dyn SharedStore>;
}

/// This node's place in a cluster. Clones share it.
///
/// Layers and the peer service each hold a clone. When the last is dropped, the node's tasks end
/// and the other members see it as crashed; [`shutdown`](Self::shutdown) leaves in good order.
/// So that it has something to hand over, a node with peers keeps a group's entries for up to 30
/// seconds after the group's last layer is dropped.
#[derive(Clone)]
pub struct Cluster(Arc<Handle>, Option<Arc<GracePeriod>>);

struct Handle {
    node: Arc<Node>,
    shared_stores: Option<Arc<dyn SharedStores>>,
    stopping: Stopping,
    balancing: Once,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.node.tasks.stop();
    }
}

impl Cluster {
    pub(super) fn new(
        node: Arc<Node>,
        shared_stores: Option<Arc<dyn SharedStores>>,
        stopping: Stopping,
    ) -> Self {
        Self(
            Arc::new(Handle { node, shared_stores, stopping, balancing: Once::new() }),
            Some(Arc::default()),
        )
    }

    /// A handle that keeps the node alive, and no group.
    pub(crate) fn for_group(&self) -> Self {
        Self(self.0.clone(), None)
    }

    pub(crate) fn add_group(
        &self,
        name: &str,
        group: Weak<dyn AnyGroup>,
    ) -> Result<(), ConfigError> {
        self.1.iter().for_each(|grace_period| grace_period.release(self.node(), name));
        self.node().groups.add(name, group)?;
        self.keep_balanced();
        Ok(())
    }

    pub(crate) fn stopping(&self) -> Stopping {
        self.0.stopping
    }

    pub(crate) fn shared_stores(&self) -> Option<&dyn SharedStores> {
        self.0.shared_stores.as_deref()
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
        listing::set_peers(self.node(), members.into_iter().map(Into::into).collect())?;
        self.keep_balanced();
        Ok(())
    }

    /// Started on demand, so that a lone node can be built outside a runtime.
    pub(super) fn keep_balanced(&self) {
        let node = self.node();
        if node.members.has_peers() && tokio::runtime::Handle::try_current().is_ok() {
            self.1.iter().for_each(|grace_period| grace_period.keep_all(node));
            self.0.balancing.call_once(|| {
                node.tasks.spawn(departure::keep_balanced(node.clone()));
                let grace_period = self.1.as_ref().map(Arc::downgrade).unwrap_or_default();
                node.tasks.spawn(GracePeriod::release_in_time(grace_period, node.clone()));
            });
        }
    }

    /// Replaces the shared secrets, and within 10 seconds closes the links opened with any other.
    ///
    /// To rotate, give every member the old and the new secret, and then only the new one.
    pub fn set_secrets(
        &self,
        secrets: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<(), ConfigError> {
        set_secrets(self.node(), secrets)
    }

    /// Every member, in order of id, as this node sees it now.
    pub fn members(&self) -> Vec<MemberStatus> {
        self.node().members.statuses()
    }

    /// The id of the member that answers for `key` now, leaving out those that are down.
    pub fn owner(&self, key: impl AsRef<[u8]>) -> String {
        match self.node().members.owner(key.as_ref(), &[]) {
            Owner::Peer(session) => session.hello.member.clone(),
            Owner::Untried(id) => id,
            Owner::Me => self.id().into(),
        }
    }

    /// Every group on this node, by name, with its counters.
    pub fn stats(&self) -> BTreeMap<String, Stats> {
        self.node().groups.all().into_iter().map(|(name, group)| (name, group.stats())).collect()
    }

    /// What this node's disk holds, if it has one.
    pub fn disk(&self) -> Option<DiskStatus> {
        self.node().disk.as_ref().map(|disk| disk.status())
    }

    /// Resolves once every member has been dialled, whether or not it answered. Reads wait for
    /// this by themselves, so it is only needed for a readiness probe.
    pub async fn ready(&self) {
        self.node().members.settle().await;
    }

    /// Whether the node is [`ready`](Self::ready) and not leaving: what a readiness probe asks.
    pub fn is_ready(&self) -> bool {
        !self.is_leaving() && self.node().members.is_settled()
    }

    /// Whether [`leave`](Self::leave) or [`shutdown`](Self::shutdown) has been called.
    pub fn is_leaving(&self) -> bool {
        self.node().members.is_leaving()
    }

    /// Stops owning keys. The node still serves its own callers, and the new owners ask it for
    /// its entries. Call it when a stop is announced, and `shutdown` when the callers are gone.
    pub fn leave(&self) {
        departure::leave(self.node());
    }

    /// Leaves, hands this node's entries to their next owners, most used first, finishes its
    /// loads, and closes its links. Returns whether all that was done within `deadline`.
    ///
    /// Afterwards nothing is cached: HTTP and gRPC layers pass requests through, and typed reads
    /// and all writes fail as closed.
    pub async fn shutdown(&self, deadline: Duration) -> bool {
        let node = self.node().clone();
        tokio::spawn(async move { departure::shut_down(&node, deadline).await })
            .await
            .unwrap_or(false)
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster").field("id", &self.id()).finish_non_exhaustive()
    }
}

pub(crate) fn set_secrets(
    node: &Node,
    secrets: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<(), ConfigError> {
    let tokens = secrets.into_iter().map(|secret| Token::new(secret.as_ref()));
    let tokens: Vec<_> = tokens.collect::<Result<_, _>>()?;
    if tokens.is_empty() {
        return Err(ConfigError::new("at least one secret is needed"));
    }
    node.secrets.replace(tokens);
    for session in node.members.links() {
        if !node.secrets.knows(session.opening.token.as_ref()) {
            link_task::expire(node, &session);
        }
    }
    Ok(())
}
