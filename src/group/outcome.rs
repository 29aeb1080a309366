//! Who a read is for, and how it can end.

use std::sync::{Arc, atomic::AtomicBool};

use super::{decide::Setback, policy::Rules};
use crate::{
    entry::{Answer, Outage},
    error::Failure,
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
    Failed(Failure, Option<E>),
    /// A peek found nothing, or a refresh had nothing to do.
    Absent,
    Setback(Setback),
}

impl<E> Unanswered<E> {
    /// The failure of others' requests, if that is all that this read gets.
    pub(crate) fn outage(&self) -> Option<Outage> {
        if let Self::Setback(Setback::Outage(outage)) = self { Some(*outage) } else { None }
    }

    /// For a read with a request of its own, which ends in an answer or a failure.
    pub(crate) fn into_failure(self) -> (Failure, Option<E>) {
        match self {
            Self::Failed(failure, error) => (failure, error),
            _ => (Failure::Load("".into()), None),
        }
    }
}

impl<E> From<Setback> for Unanswered<E> {
    fn from(setback: Setback) -> Self {
        Self::Setback(setback)
    }
}

impl<E> From<Failure> for Unanswered<E> {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure, None)
    }
}

pub(crate) type Outcome<P, E> = Result<Answer<<P as Rules>::Head>, Unanswered<E>>;
