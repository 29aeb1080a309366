//! Groups that outlive their layers for a while.
//!
//! A server drops its router, and with it the last layer, just before its node is shut down. The
//! entries must still be there to hand over.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::{groups::AnyGroup, node::Node};

const CHECK_EVERY: Duration = Duration::from_secs(10);
/// The checks in a row at which a group must be unused.
const CHECKS: u8 = 3;

/// Only the user's handles hold this. A group that held it would never be freed.
#[derive(Default)]
pub(super) struct GracePeriod(Mutex<Vec<(Arc<dyn AnyGroup>, u8)>>);

impl GracePeriod {
    pub(super) fn keep_all(&self, node: &Node) {
        let mut kept = self.0.lock();
        for (_, group) in node.groups.all() {
            if !kept.iter().any(|(other, _)| Arc::ptr_eq(other, &group)) {
                kept.push((group, 0));
            }
        }
    }

    /// Frees the group called `name` now, if nothing else uses it.
    pub(super) fn release(&self, node: &Node, name: &str) {
        let Some(named) = node.groups.get(name.as_bytes()) else { return };
        let is_unused =
            |group: &Arc<_>| Arc::ptr_eq(group, &named) && Arc::strong_count(group) == 2;
        self.0.lock().retain(|(group, _)| !is_unused(group));
    }

    pub(super) async fn release_in_time(this: Weak<Self>, node: Arc<Node>) {
        while !node.members.is_leaving() {
            if let Some(this) = this.upgrade() {
                let is_over = |(group, checks): &mut (Arc<_>, u8)| {
                    *checks = if Arc::strong_count(group) == 1 { *checks + 1 } else { 0 };
                    *checks >= CHECKS
                };
                let freed: Vec<_> = this.0.lock().extract_if(.., is_over).collect();
                drop(freed);
            }
            sleep(CHECK_EVERY).await;
        }
    }
}
