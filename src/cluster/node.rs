//! The parts of this node, which its tasks and groups share. It does not keep the cluster alive.

use std::{fmt, sync::Arc};

use super::{
    disk::Disk, groups::Groups, invalidation::Invalidations, members::Members, secrets::Secrets,
    tasks::Tasks,
};
use crate::{peer::transport::Transports, time::Clock};

pub(crate) struct Node {
    pub(crate) clock: Clock,
    pub(crate) tasks: Arc<Tasks>,
    pub(crate) members: Arc<Members>,
    pub(crate) groups: Arc<Groups>,
    pub(crate) invalidations: Arc<Invalidations>,
    pub(crate) disk: Option<Arc<dyn Disk>>,
    pub(crate) secrets: Secrets,
    pub(super) transports: Transports,
    /// Held while a new link catches up, so that a new node does not fetch every member's log.
    pub(super) greeting: tokio::sync::Mutex<()>,
    #[cfg(feature = "tls")]
    pub(super) tls: Option<crate::peer::Tls>,
}

impl Node {
    pub(crate) fn id(&self) -> &str {
        &self.members.me().member
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.members.is_closed()
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("id", &self.id()).finish_non_exhaustive()
    }
}
