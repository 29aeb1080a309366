//! The reads of one `get_many`, which travel together so that a batch loader gets them at once.
//!
//! Each read holds a [`BatchTicket`] while it is on its way, and gives it up when it has reached a batch,
//! is about to ask its owner, or turns out to need no load. Once no seat is held, the batch and the
//! asks go. The asks say how many they are, so the owner can do the same. So the number of queries
//! does not depend on how fast any task runs.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::group::signal::Signal;
use crate::{peer::message::BatchMark, random};

/// How long reads wait for one of their party that is held up, as by a previous owner.
const MAX_WAIT: Duration = Duration::from_millis(250);

/// The same for leases. A read that gets none may be waiting for another node's batch, which may
/// in turn be waiting for this one.
const MAX_WAIT_FOR_LEASES: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(crate) struct Batch {
    pub(crate) id: u64,
    max_wait: Duration,
    held: Signal<usize>,
    /// The asks for each owner's run, until they are sent.
    asks: Mutex<Option<HashMap<u64, u32>>>,
    sent: Mutex<HashMap<u64, u32>>,
    /// The reads that have asked, any of which may be given a lease.
    leases: Option<Arc<Batch>>,
}

impl Batch {
    /// Each of the `size` seats must be taken.
    pub(crate) fn new(size: usize) -> Arc<Self> {
        Self::with(size, MAX_WAIT, Some(Self::with(0, MAX_WAIT_FOR_LEASES, None)))
    }

    fn with(size: usize, max_wait: Duration, leases: Option<Arc<Self>>) -> Arc<Self> {
        let (held, asks) = (Signal::new(size), Mutex::new(Some(HashMap::new())));
        Arc::new(Self { id: random::id(), max_wait, held, asks, sent: Mutex::default(), leases })
    }

    pub(crate) fn ticket(self: &Arc<Self>) -> BatchTicket {
        BatchTicket(Mutex::new(Some(self.clone())))
    }

    /// Resolves once no read is still on its way.
    pub(crate) async fn gathered(&self) {
        let _held_up =
            timeout(self.max_wait, self.held.until(|&held| (held == 0).then_some(()))).await;
    }

    fn release(&self) {
        self.held.update(|held| {
            *held = held.saturating_sub(1);
            *held == 0
        });
    }
}

/// A read's place in its party. A read that travels alone has an empty one.
#[derive(Debug, Default)]
pub struct BatchTicket(Mutex<Option<Arc<Batch>>>);

impl BatchTicket {
    pub(crate) fn batch(&self) -> Option<Arc<Batch>> {
        self.0.lock().clone()
    }

    pub(crate) fn give_up(&self) {
        self.0.lock().take().inspect(|batch| batch.release());
    }

    /// Moves the seat out, for a load that outlives its query.
    pub(crate) fn take(&self) -> Self {
        Self(Mutex::new(self.0.lock().take()))
    }

    /// Waits for the rest of the party, and returns the mark for an ask of the run `owner`. From
    /// then on this is a seat among those who wait for a reply.
    pub(crate) async fn before_asking(&self, owner: u64) -> Option<BatchMark> {
        let batch = self.batch()?;
        let leases = batch.leases.clone()?;
        leases.held.update(|held| {
            *held += 1;
            false
        });
        *self.0.lock() = Some(leases);
        let is_counted =
            batch.asks.lock().as_mut().map(|asks| *asks.entry(owner).or_default() += 1);
        batch.release();
        // One that comes after the others have left goes alone.
        is_counted?;
        batch.gathered().await;
        let mut sent = batch.sent.lock();
        sent.extend(batch.asks.lock().take().into_iter().flatten());
        Some(BatchMark { id: batch.id, size: *sent.get(&owner)? })
    }
}

impl Drop for BatchTicket {
    fn drop(&mut self) {
        self.give_up();
    }
}

/// At an owner: the parties of which some asks have yet to arrive.
#[derive(Debug, Default)]
pub(crate) struct ArrivingBatches(Mutex<HashMap<u64, Arriving>>);

#[derive(Debug)]
struct Arriving {
    batch: Arc<Batch>,
    missing: u32,
    since: Instant,
}

impl ArrivingBatches {
    pub(crate) fn ticket(&self, BatchMark { id, size }: BatchMark) -> BatchTicket {
        let mut batches = self.0.lock();
        if !batches.contains_key(&id) {
            // The rest of such a party was lost with its link.
            batches.retain(|_, arriving| arriving.since.elapsed() < MAX_WAIT * 4);
        }
        let arriving = batches.entry(id).or_insert_with(|| Arriving {
            batch: Batch::with(size as usize, MAX_WAIT, None),
            missing: size,
            since: Instant::now(),
        });
        arriving.missing = arriving.missing.saturating_sub(1);
        let ticket = arriving.batch.ticket();
        if arriving.missing == 0 {
            batches.remove(&id);
        }
        ticket
    }
}
