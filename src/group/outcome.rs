//! How a read, or one step of it, can end.

use super::policy::Rules;
use crate::{
    entry::{Answer, Outage},
    error::{Failure, Fault},
};

/// Why a step gave a read no answer, so that it may try again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RetryReason {
    /// The member with this run gave no answer.
    MemberLost(u64),
    /// The owner's answer did not decode, and the next owner would probably send the same.
    Unreadable,
    /// The flight came to nothing, or its result was too old for this read.
    Missed,
    /// The load needed its caller, who left.
    Abandoned,
    OtherVariant,
    /// The result was private, for another kind of credentials than this read has.
    OtherKind,
    /// The result must be validated for each request.
    SingleUse,
    /// The body was not buffered, so it had only one reader.
    Unbuffered,
    /// The result was only for the request that ran. With `remember`, the next will be too.
    Private {
        remember: bool,
    },
    /// Another's request failed, with a response that this read may not have.
    Outage(Outage),
}

impl RetryReason {
    /// What the leader's reason means for a waiter, given the kinds of their credentials. A result
    /// that was private for one kind may be public for another. So may a failure be, unless the
    /// leader's request had no credentials that could have caused it.
    pub(crate) fn for_waiter(self, leaders: u8, waiters: u8) -> Self {
        match self {
            Self::Private { .. } if leaders != waiters => Self::OtherKind,
            Self::Outage(_) if leaders != 0 && leaders != waiters => Self::OtherKind,
            reason => reason,
        }
    }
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
