//! Whom a read is for.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::time::Instant;

use super::{policy::Rules, source::load::Load};
use crate::{peer::stream::Stream, time::Tick};

/// Who would run a read's load.
#[derive(Debug)]
pub(crate) enum Requester<L> {
    Caller(L),
    /// The peer that asked: by the owner's loader if there is one, or else by a lease.
    Peer(Arc<Asker>),
    /// Nobody: the read only looks.
    Nobody,
    /// The request has run.
    Spent,
}

impl<L> Requester<L> {
    /// Moves the request out, to run it.
    pub(super) fn take(&mut self) -> Self {
        std::mem::replace(self, Self::Spent)
    }

    /// See [`Load::needs_caller`].
    pub(super) fn needs_caller<P: Rules>(&self) -> bool
    where
        L: Load<P>,
    {
        matches!(self, Self::Caller(load) if load.needs_caller())
    }

    /// How long its caller can wait and still be answered before its own timeout.
    pub(super) fn patience<P: Rules>(&self) -> Duration
    where
        L: Load<P>,
    {
        let caller_bound = if let Self::Caller(load) = self { load.caller_bound() } else { None };
        let left = caller_bound
            .and_then(|caller_bound| Some(caller_bound.deadline()?.duration_since(Instant::now())));
        left.map_or(Duration::MAX, |left| left - left / 10)
    }
}

/// A peer that waits for this node's answer.
#[derive(Debug)]
pub(crate) struct Asker {
    pub(super) stream: Arc<Stream>,
    /// When its request arrived.
    pub(super) asked: Tick,
    pub(super) must_lease: bool,
    has_lease: AtomicBool,
}

impl Asker {
    pub(super) fn new(stream: Stream, asked: Tick, must_lease: bool) -> Arc<Self> {
        Arc::new(Self { stream: Arc::new(stream), asked, must_lease, has_lease: false.into() })
    }

    pub(super) fn grant_lease(&self) {
        self.has_lease.store(true, SeqCst);
    }

    /// Whether it was told to run the load, so that it needs no answer.
    pub(super) fn has_lease(&self) -> bool {
        self.has_lease.load(SeqCst)
    }
}
