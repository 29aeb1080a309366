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
    cluster::tier::Permit,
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
    pub(super) permit: Option<Box<dyn Permit>>,
    /// The head allows storing, even if this node keeps no copy.
    pub(super) storable: bool,
    pub(super) hot: bool,
    pub(super) credentials: u8,
}

/// One fill's part of the bytes that all of a group's fills hold.
struct Charge {
    total: Arc<AtomicUsize>,
    bytes: usize,
}

impl Charge {
    /// Returns the new total.
    fn set(&mut self, bytes: usize) -> usize {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        self.total.fetch_add(change, Relaxed).wrapping_add(change)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

impl<P: Rules> Group<P> {
    pub(super) async fn pump(self: Arc<Self>, pump: Pump<P>, mut body: Payload, filler: Filler) {
        let (patience, limit) = (self.settings.load_timeout, self.settings.max_entry);
        let unwanted_after = self.clock.now().plus(patience);
        let mut charge = Charge { total: self.filling.clone(), bytes: 0 };
        loop {
            let frame = match timeout(patience, body.frame()).await {
                Ok(Some(Ok(frame))) => frame,
                Ok(None) => {
                    if pump.storable {
                        self.passes.remove(&pump.pilot.flight.key, pump.credentials);
                    }
                    if let Some(item) = pump.item {
                        self.keep(&pump.pilot, pump.permit, item, pump.hot, || filler.content());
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
            // Giving up on a small body would free nothing.
            let crowded = charge.set(held) > self.settings.max_filling() && held > MIN_WINDOW;
            if data > limit {
                self.remember_uncacheable(&pump.pilot, pump.credentials);
                break;
            } else if crowded || self.clock.now() > unwanted_after && filler.readers() == 0 {
                break;
            }
        }
        // An endless body must not keep the node alive.
        drop((pump, self));
        pass_through(body, filler, charge).await;
    }
}

/// For a body that will not be stored: from here on its readers set the pace.
async fn pass_through(mut body: Payload, filler: Filler, mut charge: Charge) {
    // Several readers keep the slack that they have had so far. One needs none.
    let slack = charge.bytes.max(MIN_WINDOW);
    while filler.make_room(if filler.readers() > 1 { slack } else { MIN_WINDOW }).await {
        charge.set(filler.held());
        let next = tokio::select! {
            biased;
            next = body.frame() => next,
            () = filler.deserted() => return,
        };
        match next {
            Some(Ok(frame)) => _ = filler.push(frame),
            Some(Err(_)) => return filler.finish(Err(CUT_SHORT)),
            None => return filler.finish(Ok(())),
        }
    }
}
