//! Following the files of secrets and certificates while the node runs.

use std::time::Duration;

use tokio::time::sleep;

use super::Result;

const INTERVAL: Duration = Duration::from_secs(1);

/// Notices when what `read` gives has changed, and has stopped changing.
#[derive(Debug)]
pub struct Changes<T> {
    applied: Result<T, String>,
    previous: Result<T, String>,
}

impl<T: Clone + PartialEq> Changes<T> {
    pub fn since(first: Result<T>) -> Self {
        let applied = first.map_err(|error| error.to_string());
        Self { previous: applied.clone(), applied }
    }

    /// It waits for the same twice, so that a half-written file, or a certificate whose key is yet to
    /// be written, is not taken.
    pub async fn next(&mut self, read: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            sleep(INTERVAL).await;
            let current = read().map_err(|error| error.to_string());
            let is_steady = std::mem::replace(&mut self.previous, current.clone()) == current;
            if is_steady && current != self.applied {
                self.applied = current.clone();
                return Ok(current?);
            }
        }
    }

    /// Calls `apply` for each change of the files that hold `what`.
    pub(super) async fn follow(
        mut self,
        what: &str,
        read: impl Fn() -> Result<T>,
        apply: impl Fn(T) -> Result<()>,
    ) {
        loop {
            match self.next(&read).await.and_then(&apply) {
                Ok(()) => tracing::info!("the {what} have changed"),
                Err(error) => tracing::warn!(%error, "keeping the last {what}"),
            }
        }
    }
}
