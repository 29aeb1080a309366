//! Loads that borrow from their caller.
//!
//! A flight runs on a task of its own, which can borrow nothing. So it is given a [`Remote`], and
//! the caller does the work itself while it waits. If the caller leaves, the load ends with it, and
//! the next waiter runs its own.

use std::{
    convert::Infallible,
    future::pending,
    panic::{AssertUnwindSafe, resume_unwind},
    thread,
};

use futures::FutureExt;
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::context::LoadContext;

type Call<Q, R> = (Q, Option<LoadContext>, oneshot::Sender<thread::Result<R>>);

/// `deadline` is when the caller will leave, if it has said.
pub(crate) fn caller_bound<Q, R>(deadline: Option<Instant>) -> (Remote<Q, R>, Worker<Q, R>) {
    let ((calls, incoming), caller) = (mpsc::channel(1), CancellationToken::new());
    (
        Remote { calls, caller_bound: CallerBound { caller: caller.clone(), deadline } },
        Worker { incoming, _here: caller.drop_guard() },
    )
}

/// Tells a flight that its load's caller has left.
#[derive(Clone, Debug)]
pub(crate) struct CallerBound {
    caller: CancellationToken,
    deadline: Option<Instant>,
}

impl CallerBound {
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub(crate) async fn caller_left(&self) {
        self.caller.cancelled().await;
    }
}

/// The flight's end.
pub(crate) struct Remote<Q, R> {
    calls: mpsc::Sender<Call<Q, R>>,
    pub(crate) caller_bound: CallerBound,
}

impl<Q, R> Remote<Q, R> {
    /// `None` if the caller has left.
    pub(crate) async fn try_call(&self, request: Q) -> Option<R> {
        let (reply, replied) = oneshot::channel();
        self.calls.send((request, LoadContext::current(), reply)).await.ok()?;
        // A panic is the flight's, as if the load had run there, and so fails all its waiters.
        Some(replied.await.ok()?.unwrap_or_else(|panic| resume_unwind(panic)))
    }

    /// If the caller has left this never ends, and the flight learns why from the [`CallerBound`].
    pub(crate) async fn call(&self, request: Q) -> R {
        let Some(reply) = self.try_call(request).await else { return pending().await };
        reply
    }
}

impl<Q, R> Clone for Remote<Q, R> {
    fn clone(&self) -> Self {
        Self { calls: self.calls.clone(), caller_bound: self.caller_bound.clone() }
    }
}

/// The caller's end.
pub(crate) struct Worker<Q, R> {
    incoming: mpsc::Receiver<Call<Q, R>>,
    _here: DropGuard,
}

impl<Q, R> Worker<Q, R> {
    /// Waits for `read`, and meanwhile does the `work` if its flight asks for that.
    pub(crate) async fn beside<T, F: Future<Output = R>>(
        mut self,
        read: impl Future<Output = T>,
        work: impl FnOnce(Q) -> F,
    ) -> T {
        let serve = async {
            if let Some((request, load, reply)) = self.incoming.recv().await {
                let work = AssertUnwindSafe(LoadContext::scope(load, work(request))).catch_unwind();
                let _given_up = reply.send(work.await);
            }
            pending::<Infallible>().await
        };
        tokio::select! {
            biased;
            outcome = read => outcome,
            never = serve => match never {},
        }
    }
}
