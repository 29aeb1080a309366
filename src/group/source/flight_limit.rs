//! The limit on a group's flights, `max_loads`, which bounds the memory that they take.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The right to run one flight.
pub(crate) struct FlightPermit {
    _any: OwnedSemaphorePermit,
    _released: Option<OwnedSemaphorePermit>,
}

#[derive(Debug)]
pub(crate) struct FlightLimit {
    all: Arc<Semaphore>,
    /// The part that may go to waiters whom a flight has released with no answer. They queue, and
    /// new misses do not, so without this they would take every permit that is freed.
    for_released: Arc<Semaphore>,
}

impl FlightLimit {
    pub(crate) fn new(count: usize) -> Self {
        let count = count.min(Semaphore::MAX_PERMITS);
        let [all, for_released] = [count, count - count / 4].map(|n| Arc::new(Semaphore::new(n)));
        Self { all, for_released }
    }

    pub(crate) fn has_free(&self, is_released: bool) -> bool {
        self.all.available_permits() > 0
            && (!is_released || self.for_released.available_permits() > 0)
    }

    pub(crate) fn take(&self, is_released: bool) -> Option<FlightPermit> {
        let released = is_released.then(|| self.for_released.clone().try_acquire_owned());
        let _released = released.transpose().ok()?;
        Some(FlightPermit { _any: self.all.clone().try_acquire_owned().ok()?, _released })
    }

    pub(crate) async fn queue(&self) -> Option<FlightPermit> {
        let _released = Some(self.for_released.clone().acquire_owned().await.ok()?);
        Some(FlightPermit { _any: self.all.clone().acquire_owned().await.ok()?, _released })
    }
}
