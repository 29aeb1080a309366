//! The reads of one `get_many`, which travel together so that a batch loader gets them at once.
//!
//! Each read holds a [`BatchTicket`] while it is on its way. It gives the ticket up when it has
//! reached the loader, is about to ask its owner, or turns out to need no load. Once no ticket is
//! held, the loader is called and the asks are sent. Each ask says how many there are, so the owner
//! can do the same. The number of queries therefore does not depend on how fast any task runs.

use std::{collections::HashMap, sync::Arc, time::Duration};

use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::{peer::message::BatchMark, random, signal::Signal};

/// How long a batch waits for a read that is held up, as by a previous owner.
const MAX_WAIT: Duration = Duration::from_millis(250);

/// How long leased reads wait for the rest of their batch. One that gets no lease may be waiting for
/// another node's batch, which may in turn be waiting for this one.
const MAX_WAIT_FOR_LEASES: Duration = Duration::from_millis(20);

/// A query whose read may be one of a batch. The defaults suit a policy with no batches.
pub trait Batchable {
    fn ticket(&self) -> Option<&BatchTicket> {
        None
    }

    /// Makes a peer's read one of a batch.
    fn join_batch(&mut self, _ticket: BatchTicket) {}

    /// Lets the batch go without this read, which is about to wait for something other than its load.
    fn leave_batch(&self) {
        self.ticket().inspect(|ticket| ticket.give_up());
    }
}

#[derive(Debug)]
pub(crate) struct Batch {
    pub(crate) id: u64,
    max_wait: Duration,
    tickets_held: Signal<usize>,
    asks: Mutex<Asks>,
    /// The reads that have asked their owners, any of which may be given a lease.
    leases: Option<Arc<Batch>>,
}

#[derive(Debug, Default)]
struct Asks {
    /// By the owner's run.
    counts: HashMap<u64, u32>,
    /// The first has been sent with its count, so the counts are final.
    have_left: bool,
}

impl Batch {
    /// The caller must take `size` tickets.
    pub(crate) fn new(size: usize) -> Arc<Self> {
        Self::with(size, MAX_WAIT, Some(Self::with(0, MAX_WAIT_FOR_LEASES, None)))
    }

    fn with(size: usize, max_wait: Duration, leases: Option<Arc<Self>>) -> Arc<Self> {
        let (tickets_held, asks) = (Signal::new(size), Mutex::default());
        Arc::new(Self { id: random::id(), max_wait, tickets_held, asks, leases })
    }

    pub(crate) fn ticket(self: &Arc<Self>) -> BatchTicket {
        BatchTicket(Mutex::new(Some(self.clone())))
    }

    /// Resolves once no read is still on its way.
    pub(crate) async fn gathered(&self) {
        let all_given_up = self.tickets_held.until(|&held| (held == 0).then_some(()));
        let _held_up = timeout(self.max_wait, all_given_up).await;
    }

    fn release(&self) {
        self.tickets_held.update(|held| {
            *held = held.saturating_sub(1);
            *held == 0
        });
    }

    /// False if the other asks have left already.
    fn count_ask(&self, owner: u64) -> bool {
        let Asks { counts, have_left } = &mut *self.asks.lock();
        if !*have_left {
            *counts.entry(owner).or_default() += 1;
        }
        !*have_left
    }
}

/// A read's place in its batch. A read that travels alone has an empty one.
#[derive(Debug, Default)]
pub struct BatchTicket(Mutex<Option<Arc<Batch>>>);

impl BatchTicket {
    pub(crate) fn batch(&self) -> Option<Arc<Batch>> {
        self.0.lock().clone()
    }

    fn give_up(&self) {
        self.0.lock().take().inspect(|batch| batch.release());
    }

    /// Moves the ticket out, for a load that outlives its query.
    pub(crate) fn take(&self) -> Self {
        Self(Mutex::new(self.0.lock().take()))
    }

    /// Waits for the rest of the batch, and returns the mark for an ask of the run `owner`. From
    /// then on this is a ticket in the batch of those that wait for a reply.
    pub(crate) async fn before_asking(&self, owner: u64) -> Option<BatchMark> {
        let batch = self.batch()?;
        let leases = batch.leases.clone()?;
        leases.tickets_held.update(|held| {
            *held += 1;
            false
        });
        *self.0.lock() = Some(leases);
        let is_counted = batch.count_ask(owner);
        batch.release();
        if !is_counted {
            return None;
        }
        batch.gathered().await;
        let mut asks = batch.asks.lock();
        asks.have_left = true;
        Some(BatchMark { id: batch.id, size: *asks.counts.get(&owner)? })
    }
}

impl Drop for BatchTicket {
    fn drop(&mut self) {
        self.give_up();
    }
}

/// At an owner: the batches of which some asks have yet to arrive, by id.
#[derive(Debug, Default)]
pub(crate) struct ArrivingBatches(DashMap<u64, Arriving>);

#[derive(Debug)]
struct Arriving {
    batch: Arc<Batch>,
    missing: u32,
    since: Instant,
}

impl ArrivingBatches {
    pub(crate) fn ticket(&self, BatchMark { id, size }: BatchMark) -> BatchTicket {
        if !self.0.contains_key(&id) {
            // The rest of a batch that is this old was lost with its link.
            self.0.retain(|_, arriving| arriving.since.elapsed() < MAX_WAIT * 4);
        }
        let mut arriving = self.0.entry(id).or_insert_with(|| Arriving {
            batch: Batch::with(size as usize, MAX_WAIT, None),
            missing: size,
            since: Instant::now(),
        });
        arriving.missing = arriving.missing.saturating_sub(1);
        let ticket = arriving.batch.ticket();
        drop(arriving);
        self.0.remove_if(&id, |_, arriving| arriving.missing == 0);
        ticket
    }
}
