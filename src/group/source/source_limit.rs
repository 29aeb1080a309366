//! The limit on the calls that a source gets at once from this node, and the queue before it.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::stats::{Limit, LimitCounts};

#[derive(Debug)]
pub(super) struct SourceLimit {
    free: Arc<Semaphore>,
    queue_timeout: Duration,
    counts: Arc<LimitCounts>,
}

/// One call's share of the limit.
#[derive(Debug)]
pub(super) struct Turn(Mutex<TurnState>);

#[derive(Debug)]
struct TurnState {
    /// `None` while the turn is lent.
    permit: Option<OwnedSemaphorePermit>,
    /// The reads that the call's own code has under way.
    nested_reads: usize,
}

impl SourceLimit {
    pub(super) fn new(calls: usize, queue_timeout: Duration, counts: Arc<LimitCounts>) -> Self {
        let free = Arc::new(Semaphore::new(calls.min(Semaphore::MAX_PERMITS)));
        Self { free, queue_timeout, counts }
    }

    pub(super) fn has_free(&self) -> bool {
        self.free.available_permits() > 0
    }

    /// First come, first served. `None` after the queue timeout.
    pub(super) async fn take(&self) -> Option<Arc<Turn>> {
        let permit = Some(self.queue().await?);
        Some(Arc::new(Turn(Mutex::new(TurnState { permit, nested_reads: 0 }))))
    }

    async fn queue(&self) -> Option<OwnedSemaphorePermit> {
        let permit = Box::pin(timeout(self.queue_timeout, self.free.clone().acquire_owned())).await;
        permit.inspect_err(|_| self.counts.add(Limit::LoadQueue)).ok()?.ok()
    }

    /// Gives up a load's turn while it makes `read`, whose own load may need that very turn.
    pub(super) async fn lend<T>(&self, turn: &Turn, read: impl Future<Output = T>) -> T {
        let loan = Loan::of(turn);
        let outcome = read.await;
        drop(loan);
        let is_due = |state: &TurnState| state.permit.is_none() && state.nested_reads == 0;
        // A load that has begun goes on even if it does not get its turn back in time.
        if is_due(&turn.0.lock())
            && let Some(permit) = self.queue().await
        {
            let mut state = turn.0.lock();
            if is_due(&state) {
                state.permit = Some(permit);
            }
        }
        outcome
    }
}

struct Loan<'a>(&'a Turn);

impl<'a> Loan<'a> {
    fn of(turn: &'a Turn) -> Self {
        let mut state = turn.0.lock();
        *state = TurnState { permit: None, nested_reads: state.nested_reads + 1 };
        Self(turn)
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.0.0.lock().nested_reads -= 1;
    }
}
