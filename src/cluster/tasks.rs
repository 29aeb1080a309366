//! A node's background tasks, which all end when it does.

use std::panic::{AssertUnwindSafe, catch_unwind};

use futures::FutureExt;
use tokio_util::sync::CancellationToken;

use crate::error::BackgroundError;

pub(super) type OnError = dyn Fn(&BackgroundError) + Send + Sync;

pub(crate) struct Tasks {
    node: String,
    stop: CancellationToken,
    on_error: Option<Box<OnError>>,
}

impl Tasks {
    pub(super) fn new(node: String, on_error: Option<Box<OnError>>) -> Self {
        Self { node, stop: CancellationToken::new(), on_error }
    }

    pub(crate) fn stop(&self) {
        self.stop.cancel();
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Runs `task` until it ends or the node does.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// The same, but it starts here and now. Work that seldom waits then needs no task.
    pub(super) fn start(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut task = Box::pin(task);
        if (&mut task).now_or_never().is_none() {
            self.spawn(task);
        }
    }

    /// For work that must not stop half-way, nor hold a lock while its caller is not polled.
    /// `None` if the node stopped first.
    pub(crate) async fn run_to_the_end<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task)).await.ok().flatten()
    }

    pub(super) async fn until_stopped(&self, task: impl Future) {
        self.stop.run_until_cancelled(task).await;
    }

    pub(crate) fn report(&self, error: &BackgroundError) {
        tracing::warn!(node = self.node, "{error}");
        if let Some(on_error) = &self.on_error {
            // The task that reports is one that every miss may be waiting for.
            let _panicked = catch_unwind(AssertUnwindSafe(|| on_error(error)));
        }
    }
}
