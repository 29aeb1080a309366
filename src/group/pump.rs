//! Moves a body from its source to its readers, and into the store if it ends within the limits.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use http_body_util::BodyExt;
use tokio::time::timeout;

use super::{Group, flight::Pilot, policy::Rules};
use crate::{
    body::{Filler, Payload},
    entry::Item,
};

/// The least that is buffered of a body that will not be stored.
const MIN_WINDOW: usize = 256 << 10;

const CUT_SHORT: &str = "the body ended early";
const STALLED: &str = "the body stalled for longer than the load timeout";

pub(super) struct Pump<P: Rules> {
    pub(super) pilot: Pilot<P>,
    /// What to store with the body.
    pub(super) item: Option<Item<P::Head>>,
    pub(super) hot: bool,
    pub(super) credentials: u8,
}

/// One fill's part of the bytes that all of a group's fills hold.
struct Charge<'a> {
    total: &'a AtomicUsize,
    bytes: usize,
}

impl Charge<'_> {
    /// Returns the new total.
    fn raise_to(&mut self, bytes: usize) -> usize {
        let more = bytes.saturating_sub(self.bytes);
        self.bytes += more;
        self.total.fetch_add(more, Relaxed) + more
    }
}

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}

impl<P: Rules> Group<P> {
    pub(super) async fn pump(self: Arc<Self>, pump: Pump<P>, mut body: Payload, filler: Filler) {
        let (patience, limit) = (self.settings.load_timeout, self.settings.max_entry);
        let unwanted_after = self.clock.now().plus(patience);
        let mut charge = Charge { total: &self.filling, bytes: 0 };
        let held = loop {
            let frame = match timeout(patience, body.frame()).await {
                Ok(Some(Ok(frame))) => frame,
                Ok(None) => {
                    if let Some(item) = pump.item {
                        self.commit_detached(&pump.pilot, item, pump.hot, || filler.content());
                    }
                    drop(pump.pilot);
                    return filler.finish(Ok(()));
                }
                failed => {
                    // First, so that a reader that tries again does not find this flight.
                    drop(pump);
                    return filler.finish(Err(if failed.is_ok() { CUT_SHORT } else { STALLED }));
                }
            };
            let (data, held) = filler.push(frame);
            let all_fills = charge.raise_to(held);
            if data > limit {
                self.remember_uncacheable(&pump.pilot.flight.key, pump.credentials);
                break held;
            }
            let unwanted = self.clock.now() > unwanted_after && !filler.has_readers();
            if unwanted || all_fills > self.settings.max_filling() {
                break held;
            }
        };

        // It will not be stored, so from here on the readers set the pace.
        drop(pump);
        while filler.make_room(held.max(MIN_WINDOW)).await {
            let next = tokio::select! {
                biased;
                next = body.frame() => next,
                () = filler.deserted() => return,
            };
            match next {
                Some(Ok(frame)) => drop(filler.push(frame)),
                Some(Err(_)) => return filler.finish(Err(CUT_SHORT)),
                None => return filler.finish(Ok(())),
            }
        }
    }
}
