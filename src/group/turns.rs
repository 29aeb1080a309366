//! The limit on the calls that a source gets at once from this node, and the queue before it.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::{
    error::Failure,
    stats::{Limit, LimitCounts},
};

/// The right to call the source. It is `None` where there is no limit.
pub(crate) type Turn = Option<OwnedSemaphorePermit>;

#[derive(Debug)]
pub(crate) struct Turns {
    limit: Option<(Arc<Semaphore>, Duration)>,
    counts: Arc<LimitCounts>,
}

impl Turns {
    pub(super) fn new(limit: Option<(usize, Duration)>, counts: Arc<LimitCounts>) -> Arc<Self> {
        let semaphore = |loads: usize| Arc::new(Semaphore::new(loads.min(Semaphore::MAX_PERMITS)));
        Arc::new(Self { limit: limit.map(|(loads, wait)| (semaphore(loads), wait)), counts })
    }

    /// Tells this group's loads from another's.
    pub(super) fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// First come, first served.
    pub(crate) async fn take(&self) -> Result<Turn, Failure> {
        let Some((free, wait)) = &self.limit else { return Ok(None) };
        let turn = Box::pin(timeout(*wait, free.clone().acquire_owned())).await;
        turn.map(Result::ok).map_err(|_| {
            self.counts.add(Limit::LoadQueue);
            Failure::Busy
        })
    }
}
