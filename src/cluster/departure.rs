//! Moving entries to their owners, when members come and when this node goes.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::{link_task, node::Node};
use crate::peer::message::Message;

/// Lets a burst of changes pass before entries are moved.
const CALM: Duration = Duration::from_millis(100);
/// A member that has just started may not have built its groups yet, so offers are repeated.
const OFFER_ATTEMPTS: u32 = 6;
/// How long a goodbye may take to reach the other members.
const GOODBYE: Duration = Duration::from_millis(500);

/// How long the disk may take over what is waiting. It is consistent even if that is not enough.
const DISK_CLOSE: Duration = Duration::from_secs(5);

/// The times of a stop that a signal has announced.
#[derive(Clone, Copy, Debug)]
pub struct Stopping {
    /// Clients are still accepted, while load balancers learn of it.
    pub delay: Duration,
    /// For the requests under way, and then for the entries.
    pub timeout: Duration,
}

impl Default for Stopping {
    fn default() -> Self {
        Self { delay: Duration::ZERO, timeout: Duration::from_secs(20) }
    }
}

pub(super) async fn keep_balanced(node: Arc<Node>) {
    loop {
        node.members.unbalanced().await;
        for attempt in 0..OFFER_ATTEMPTS {
            sleep(CALM * (1 << attempt)).await;
            if node.members.is_leaving() || hand_off(&node).await {
                break;
            }
        }
    }
}

async fn hand_off(node: &Node) -> bool {
    let groups = node.groups.all();
    !join_all(groups.iter().map(|(_, group)| group.hand_off())).await.contains(&false)
}

/// Gives up ownership of every key, and tells the other nodes now.
pub(super) fn leave(node: &Node) {
    node.members.leave();
    node.members.links().iter().for_each(|session| link_task::ping(node, session));
}

/// Says whether everything was done in time.
pub(super) async fn shut_down(node: &Node, deadline: Duration) -> bool {
    leave(node);
    let in_good_order = async {
        // Entries first, so that a slow load cannot use up their time.
        hand_off(node).await;
        join_all(node.groups.all().iter().map(|(_, group)| group.drained())).await;
        let handed_off = hand_off(node).await;
        while node.members.links().iter().any(|s| s.link.is_up() && !s.link.is_idle()) {
            sleep(Duration::from_millis(10)).await;
        }
        handed_off
    };
    let started = node.clock.now();
    let complete = timeout(deadline, in_good_order).await.unwrap_or(false);
    // No invalidation arrives from here on, so nothing stored may be served.
    node.members.close();
    for (_, group) in node.groups.all() {
        group.empty_memory().await;
    }
    let left = deadline.saturating_sub(node.clock.now().since(started));
    if !left.is_zero() {
        let _unheard = timeout(left.min(GOODBYE), say_goodbye(node)).await;
    }
    if let Some(disk) = &node.disk {
        let _stuck = timeout(DISK_CLOSE, disk.close()).await;
    }
    node.tasks.stop();
    complete
}

/// Each member closes its link when it has heard.
async fn say_goodbye(node: &Node) {
    let mut links = node.members.links();
    links.retain(|session| session.link.is_up() && !session.hello.is_first_release());
    links.iter().for_each(|session| session.link.send_control(&Message::Goodbye));
    join_all(links.iter().map(|session| session.link.closed())).await;
}
