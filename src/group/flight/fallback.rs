//! The soft timeout: a stale entry that a slow flight offers to those who wait for it.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use crate::{removals::Watch, signal::Signal, store::Entry};

/// Shared by a flight, its leader and its waiters.
pub(crate) struct StaleFallback<H> {
    timeout: Duration,
    started: Instant,
    /// The flight's. A removal since its start may have matched the entry.
    watch: Watch,
    offer: Signal<Option<Offer<H>>>,
}

struct Offer<H> {
    entry: Arc<Entry<H>>,
    /// The load runs without the peer that asked for it. Until that is known, the peer must stay,
    /// because it may yet be given a lease.
    is_for_asker: bool,
}

impl<H> StaleFallback<H> {
    pub(crate) fn new(timeout: Duration, watch: Watch) -> Arc<Self> {
        Arc::new(Self { timeout, started: Instant::now(), watch, offer: Signal::new(None) })
    }

    pub(crate) fn offer(&self, entry: Option<Arc<Entry<H>>>, is_for_asker: bool) {
        let mut offer = entry.map(|entry| Offer { entry, is_for_asker });
        self.offer.update(|old| {
            std::mem::swap(old, &mut offer);
            old.is_some()
        });
    }

    pub(crate) fn watch(&self) -> &Watch {
        &self.watch
    }

    pub(crate) fn withdraw(&self) {
        self.offer(None, false);
    }

    pub(crate) fn is_offered(&self) -> bool {
        self.offer.get(Option::is_some)
    }

    /// The entry, once the flight has taken too long.
    pub(crate) async fn due(&self, is_asker: bool) -> Arc<Entry<H>> {
        sleep(self.timeout.saturating_sub(self.started.elapsed())).await;
        let take =
            |offer: &Offer<H>| (offer.is_for_asker || !is_asker).then(|| offer.entry.clone());
        self.offer.until(|offer| take(offer.as_ref()?)).await
    }
}
