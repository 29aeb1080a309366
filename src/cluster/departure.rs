//! Moving entries to their owners, when members come and when this node goes.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::node::Node;

/// Lets a burst of changes pass before entries are moved.
const CALM: Duration = Duration::from_millis(100);
/// A member that has just started may not have built its groups yet, so offers are repeated.
const OFFER_ATTEMPTS: u32 = 6;

impl Node {
    pub(super) async fn keep_balanced(self: Arc<Self>) {
        loop {
            self.rebalance.notified().await;
            for attempt in 0..OFFER_ATTEMPTS {
                sleep(CALM * (1 << attempt)).await;
                if self.is_leaving() || self.hand_off().await {
                    break;
                }
            }
        }
    }

    async fn hand_off(&self) -> bool {
        let tenants = self.tenants();
        !join_all(tenants.iter().map(|(_, tenant)| tenant.hand_off())).await.contains(&false)
    }

    /// Gives up ownership of every key, and tells the other nodes now.
    pub(super) fn leave(&self) {
        self.leaving.store(true, SeqCst);
        self.links().iter().for_each(|session| session.ping(self));
    }

    /// Says whether everything was done in time.
    pub(super) async fn shut_down(&self, deadline: Duration) -> bool {
        self.leave();
        let in_good_order = async {
            // Entries first, so that a slow load cannot use up their time.
            self.hand_off().await;
            join_all(self.tenants().iter().map(|(_, tenant)| tenant.drained())).await;
            let handed_off = self.hand_off().await;
            while self.links().iter().any(|session| session.link.is_up() && !session.link.is_idle())
            {
                sleep(Duration::from_millis(10)).await;
            }
            handed_off
        };
        let complete = timeout(deadline, in_good_order).await.unwrap_or(false);
        // No invalidation arrives from here on, so nothing stored may be served.
        self.stop.cancel();
        let _gate = self.gate.close().await;
        self.drop_entries().await;
        complete
    }
}
