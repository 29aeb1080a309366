//! What to do with a flight's result. These rules take no lock, do no I/O and read no clock.

use crate::{
    entry::{Outage, Share},
    group::{memory::Placement, outcome::RetryReason, stale::Cause},
    reason::Reason,
};

/// All that the plan depends on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Facts {
    pub(super) origin: Origin,
    pub(super) got: Got,
    /// Where a result that may be stored belongs on this node, if anywhere.
    pub(super) placement: Option<Placement>,
    pub(super) stale: Option<StaleFacts>,
    /// The policy lets a stale entry be served in place of this kind of failure.
    pub(super) allows_stale: bool,
}

/// Where the result came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// A tier, from which it should be copied to this place.
    Tier(Option<Placement>),
    Owner,
    /// The service, called by this node.
    Service {
        has_lease: bool,
        needs_approval: bool,
    },
    /// The service, called by a peer under a lease from this node.
    LeaseHolder,
    /// The gate, which refused the load because of a back-off or a pause.
    BackOff,
    Nowhere,
}

impl Origin {
    /// Whether this very flight called the service, here or through a lease.
    pub(super) fn is_load(self) -> bool {
        matches!(self, Self::Service { .. } | Self::LeaseHolder)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Got {
    /// A value or a response. It has an `outage` if it says that the service is failing.
    Answer {
        share: Share,
        reason: Option<Reason>,
        outage: Option<Outage>,
    },
    /// An error. `if_own` is what others are told if it may be the fault of this one client.
    Failure {
        outage: Option<Outage>,
        if_own: Option<Outage>,
    },
    /// The load found no turn, here or at the holder of its lease.
    Busy,
    Retry(RetryReason),
}

impl Got {
    pub(super) fn outage(self) -> Option<Outage> {
        match self {
            Self::Answer { outage, .. } | Self::Failure { outage, .. } => outage,
            Self::Retry(RetryReason::Outage(outage)) => Some(outage),
            Self::Retry(_) | Self::Busy => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct StaleFacts {
    /// The leader's request may have it when the source gives nothing better.
    pub(super) is_usable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Plan {
    pub(super) action: Action,
    /// Why the answer that was fetched is not stored, if that is known already.
    pub(super) reason: Option<Reason>,
    /// The source has failed in this way, and may have asked for a pause.
    pub(super) outage: Option<Outage>,
    /// The stale entry is to answer for a while, before the source is tried again.
    pub(super) backs_off: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// The waiters may have the answer, once the companion has approved it if it must.
    Share { placement: Option<Placement>, drops_stale: bool, needs_approval: bool },
    /// Everyone gets the stale entry instead.
    ServeStale(Cause),
    /// Only the leader gets its outcome, and the waiters try again.
    Withhold(Withholding),
    /// Everyone gets the same error.
    Fail,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Withholding {
    pub(super) retry: RetryReason,
    /// The service no longer gives what the stale entry shows.
    pub(super) drops_stale: bool,
}

impl Withholding {
    pub(super) fn of(retry: RetryReason) -> Self {
        Self { retry, drops_stale: retry == RetryReason::Private { remember: true } }
    }

    /// For an answer that the companion has refused.
    pub(super) fn refused(reason: Reason) -> Self {
        let private = Self::of(RetryReason::Private { remember: reason != Reason::Unseen });
        // A cookie is about one visitor, and says nothing against the entry that the others have.
        Self { drops_stale: private.drops_stale && reason != Reason::SetCookie, ..private }
    }
}

pub(super) fn plan(facts: Facts) -> Plan {
    let is_failure = match facts.got {
        Got::Answer { share, outage, .. } => {
            facts.origin.is_load() && (outage.is_some() || share == Share::Error)
        }
        Got::Retry(retry) => matches!(retry, RetryReason::Outage(_)),
        Got::Failure { .. } | Got::Busy => true,
    };
    let is_held_back = facts.origin == Origin::BackOff;
    let (usual, reason) = without_stale(facts);
    let may_serve_stale = is_held_back || is_failure && facts.allows_stale;
    let action = match facts.stale {
        Some(StaleFacts { is_usable: true }) if may_serve_stale => {
            Action::ServeStale(if is_held_back { Cause::BackOff } else { Cause::Failure })
        }
        _ => usual,
    };
    let has_failed = is_failure && facts.origin.is_load() && !matches!(facts.got, Got::Busy);
    Plan {
        action,
        reason,
        // A refusal repeats a pause that is known already, and must not prolong it.
        outage: facts.got.outage().filter(|_| is_failure && !is_held_back),
        backs_off: has_failed && facts.allows_stale && facts.stale.is_some(),
    }
}

/// What happens unless a stale entry is served, and why an answer is not stored.
fn without_stale(facts: Facts) -> (Action, Option<Reason>) {
    let withhold = |retry| Action::Withhold(Withholding::of(retry));
    let (share, reason, outage) = match facts.got {
        Got::Answer { share, reason, outage } => (share, reason, outage),
        Got::Failure { outage, if_own } => {
            return (
                outage.or(if_own).map(RetryReason::Outage).map_or(Action::Fail, withhold),
                None,
            );
        }
        Got::Busy => return (Action::Fail, None),
        Got::Retry(retry) => return (withhold(retry), None),
    };
    let needs_approval = matches!(facts.origin, Origin::Service { needs_approval: true, .. });
    match outage {
        Some(outage) if share.is_private() => {
            return (withhold(RetryReason::Outage(outage)), reason);
        }
        // Session layers omit `Set-Cookie` on errors, so the companion cannot tell whether an error
        // is personal. Treat it as private.
        Some(outage) if needs_approval => {
            return (withhold(RetryReason::Outage(outage)), reason.or(Some(Reason::Status)));
        }
        None if share.is_private() => {
            return (
                withhold(RetryReason::Private { remember: share == Share::Uncacheable }),
                reason,
            );
        }
        _ => {}
    }
    let (placement, reason) = match facts.origin {
        _ if share != Share::Store => (None, reason),
        Origin::Tier(promotion) => (promotion, reason),
        // The request went as it came, so its answer only shows that the key is not private.
        Origin::Service { .. } if reason == Some(Reason::Uncacheable) => (None, reason),
        // Only the owner fills the cache, and this load went past it.
        Origin::Service { has_lease: false, .. } if facts.placement.is_none() => {
            (None, Some(Reason::Uncacheable))
        }
        _ => (facts.placement, reason),
    };
    (Action::Share { placement, drops_stale: share == Share::Once, needs_approval }, reason)
}

#[cfg(test)]
mod tests;
