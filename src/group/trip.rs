//! What a read carries along the read path.

use std::sync::{Arc, atomic::AtomicBool};

use bytes::Bytes;

use super::{
    flight::Pilot,
    policy::{Rules, Stale},
};
use crate::{
    cluster::tier::Permit,
    entry::Answer,
    error::Failure,
    peer::{message::Want, stream::Stream},
    time::{Standing, Tick},
};

/// Where a flight goes for its result. A read only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Route {
    /// To whoever owns the key.
    Ring,
    /// This node acts as the owner, whatever the ring says.
    Own,
    /// Straight to the wrapped service.
    Here,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub(super) want: Want,
    /// The read joins no flight, and nobody joins its own.
    pub(super) alone: bool,
    /// It joins only flights started with its own kind of credentials.
    pub(super) own_kind: bool,
    pub(super) route: Route,
    /// An owner's answer may be kept as a hot copy.
    pub(super) keep_copy: bool,
}

impl Plan {
    pub(crate) fn new(want: Want) -> Self {
        Self {
            want,
            alone: want == Want::Peek,
            own_kind: false,
            route: Route::Ring,
            keep_copy: true,
        }
    }

    #[cfg(feature = "go")]
    pub(crate) fn owning(self) -> Self {
        Self { route: Route::Own, ..self }
    }

    pub(crate) fn without_copy(self) -> Self {
        Self { keep_copy: false, ..self }
    }

    pub(super) fn accepts(&self, standing: Standing) -> bool {
        standing == Standing::Fresh || standing == Standing::Refresh && self.want != Want::Refresh
    }
}

/// A peer that waits for this node's answer.
#[derive(Debug)]
pub(crate) struct Asker {
    pub(super) stream: Arc<Stream>,
    /// When its request arrived.
    pub(super) asked: Tick,
    /// It was told to load, so it needs no answer.
    pub(super) leased: AtomicBool,
}

/// Who would run a read's load.
#[derive(Debug)]
pub(crate) enum Source<L> {
    Caller(L),
    /// The peer that asked: by the owner's loader if there is one, or else by a lease.
    Peer(Arc<Asker>),
    /// Nobody: the read only looks.
    Nobody,
    /// The request has run.
    Spent,
}

impl<L> Source<L> {
    pub(super) fn is_peer(&self) -> bool {
        matches!(self, Self::Peer(_))
    }

    pub(super) fn is_spent(&self) -> bool {
        matches!(self, Self::Spent)
    }
}

/// Why a read has no answer.
#[derive(Debug)]
pub(crate) enum Unanswered<E> {
    /// With the service's own error if this caller's request ran.
    Failed(Failure, Option<E>),
    /// A peek found nothing.
    Absent,
    /// The result was not for this reader, who must load for itself.
    Withheld { remember: bool },
    /// The flight came to nothing. If `own`, no other member could answer.
    Again { own: bool },
}

impl<E> Unanswered<E> {
    /// For a read with a request of its own, which ends in an answer or a failure.
    pub(crate) fn into_failure(self) -> (Failure, Option<E>) {
        match self {
            Self::Failed(failure, error) => (failure, error),
            _ => (Failure::Load("".into()), None),
        }
    }
}

pub(crate) type Outcome<P, E> = Result<Answer<<P as Rules>::Head>, Unanswered<E>>;

/// A load that this node runs for the owner, who waits for the result.
#[derive(Debug)]
pub(super) struct Lease {
    pub(super) stream: Arc<Stream>,
    pub(super) granted: Tick,
}

/// A flight in the hands of the read that started it.
pub(super) struct Trip<P: Rules, L> {
    pub(super) pilot: Pilot<P>,
    pub(super) query: Arc<P::Query>,
    pub(super) source: Source<L>,
    pub(super) plan: Plan,
    /// This node answers for the key.
    pub(super) owned: bool,
    pub(super) stale: Stale<P>,
    /// This node's store had a stale entry when the flight started.
    pub(super) had_stale: bool,
    pub(super) lease: Option<Lease>,
    /// The right to put the result in the shared store.
    pub(super) permit: Option<Box<dyn Permit>>,
    /// Landing stores the result.
    pub(super) store: bool,
}

impl<P: Rules, L> Trip<P, L> {
    pub(super) fn new(
        pilot: Pilot<P>,
        query: Arc<P::Query>,
        source: Source<L>,
        plan: Plan,
        owned: bool,
        stale: Stale<P>,
    ) -> Self {
        // A copy must be of what the owner has, or members would give different answers.
        let store = owned || plan.keep_copy && plan.route != Route::Here;
        Self {
            pilot,
            query,
            source,
            plan,
            owned,
            had_stale: stale.is_some(),
            stale,
            lease: None,
            permit: None,
            store,
        }
    }

    pub(super) fn key(&self) -> &Bytes {
        &self.pilot.flight.key
    }
}
