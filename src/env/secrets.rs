//! Following a file of secrets while the node runs.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use tokio::time::sleep;

use crate::cluster::{Node, set_secrets};

const INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn follow_secrets(
    read: impl Fn() -> Result<Vec<String>, String> + Send + Sync + 'static,
) -> impl FnOnce(Arc<Node>) -> BoxFuture<'static, ()> + Send + Sync {
    let (mut applied, mut previous) = (read(), read());
    move |node| {
        Box::pin(async move {
            loop {
                sleep(INTERVAL).await;
                let current = read();
                // Twice the same, so that a half-written secret closes no links.
                if current == previous && current != applied {
                    let set = |secrets| set_secrets(&node, secrets).map_err(|e| e.to_string());
                    match current.clone().and_then(set) {
                        Ok(()) => tracing::info!("the secrets have changed"),
                        Err(error) => tracing::warn!(error, "keeping the last secrets"),
                    }
                    applied = current.clone();
                }
                previous = current;
            }
        })
    }
}
