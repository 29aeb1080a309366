//! Who a read is for, and how it can end.

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    policy::{Load, Rules},
    read::decide::RetryReason,
};
use crate::{
    entry::{Answer, Outage},
    error::{Failure, Fault},
    peer::stream::Stream,
    time::Tick,
};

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
            .and_then(|caller_bound| Some(caller_bound.deadline?.duration_since(Instant::now())));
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
    /// It was told to load, so it needs no answer.
    pub(super) leased: AtomicBool,
}

/// Why a read, or one step of it, has no answer.
#[derive(Debug)]
pub(crate) enum Unanswered<E> {
    /// With the service's own error if this caller's request ran.
    Failed(Fault, Option<E>),
    /// A peek found nothing, or a refresh had nothing to do.
    Absent,
    Retry(RetryReason),
}

impl<E> Unanswered<E> {
    /// The failure of others' requests, if that is all that this read gets.
    pub(crate) fn outage(&self) -> Option<Outage> {
        if let Self::Retry(RetryReason::Outage(outage)) = self { Some(*outage) } else { None }
    }

    /// For a read with a request of its own, which ends in an answer or a failure.
    pub(crate) fn into_failure(self) -> (Fault, Option<E>) {
        match self {
            Self::Failed(fault, error) => (fault, error),
            _ => (Fault::unexplained(), None),
        }
    }
}

impl<E> From<RetryReason> for Unanswered<E> {
    fn from(reason: RetryReason) -> Self {
        Self::Retry(reason)
    }
}

impl<E> From<Failure> for Unanswered<E> {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure.into(), None)
    }
}

impl<E> From<Fault> for Unanswered<E> {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault, None)
    }
}

pub(crate) type Outcome<P, E> = Result<Answer<<P as Rules>::Head>, Unanswered<E>>;
