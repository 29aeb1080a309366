//! The limit on the calls that a source gets at once from this node, and the queue before it.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::{
    error::Failure,
    stats::{Limit, LimitCounts},
};

/// The right to call the source. It is `None` where there is no limit.
pub(crate) type Turn = Option<Arc<Held>>;

#[derive(Debug)]
pub(crate) struct SourceLimit {
    limit: Option<(Arc<Semaphore>, Duration)>,
    counts: Arc<LimitCounts>,
}

impl SourceLimit {
    pub(crate) fn new(limit: Option<(usize, Duration)>, counts: Arc<LimitCounts>) -> Arc<Self> {
        let semaphore = |loads: usize| Arc::new(Semaphore::new(loads.min(Semaphore::MAX_PERMITS)));
        Arc::new(Self { limit: limit.map(|(loads, wait)| (semaphore(loads), wait)), counts })
    }

    /// Tells this group's loads from another's.
    pub(crate) fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub(crate) fn has_free(&self) -> bool {
        self.limit.as_ref().is_none_or(|(free, _)| free.available_permits() > 0)
    }

    /// First come, first served.
    pub(crate) async fn take(&self) -> Result<Turn, Failure> {
        let permit = self.queue().await?;
        Ok(permit.map(|permit| Arc::new(Held(Mutex::new((Some(permit), 0))))))
    }

    async fn queue(&self) -> Result<Option<OwnedSemaphorePermit>, Failure> {
        let Some((free, wait)) = &self.limit else { return Ok(None) };
        let turn = Box::pin(timeout(*wait, free.clone().acquire_owned())).await;
        turn.map(Result::ok).map_err(|_| {
            self.counts.add(Limit::LoadQueue);
            Failure::Busy
        })
    }

    /// Gives up a load's turn while it makes `read`, whose own load may need that very turn.
    pub(crate) async fn lend<T>(&self, turn: &Held, read: impl Future<Output = T>) -> T {
        let loan = Loan::of(turn);
        let outcome = read.await;
        drop(loan);
        let is_due = |held: &(Option<_>, usize)| held.0.is_none() && held.1 == 0;
        // A load that has begun is not failed for want of a turn.
        if is_due(&turn.0.lock())
            && let Ok(permit) = self.queue().await
        {
            let mut held = turn.0.lock();
            if is_due(&held) {
                held.0 = permit;
            }
        }
        outcome
    }
}

/// A turn, and the number of its load's own reads that are under way.
#[derive(Debug)]
pub(crate) struct Held(Mutex<(Option<OwnedSemaphorePermit>, usize)>);

struct Loan<'a>(&'a Held);

impl<'a> Loan<'a> {
    fn of(turn: &'a Held) -> Self {
        let mut held = turn.0.lock();
        *held = (None, held.1 + 1);
        Self(turn)
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.0.0.lock().1 -= 1;
    }
}
