//! Serving a stale entry in place of a result that the source cannot give.

use std::sync::Arc;

use super::{
    Group,
    flight::fallback::StaleFallback,
    memory,
    policy::{self, Fit, Rules},
};
use crate::{
    entry::{Answer, Provenance, Share},
    stats::{Count, Limit},
    store::Entry,
};

/// Why a stale entry is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// The source has just failed or has asked for a pause, so it was not called.
    BackOff,
    /// The load has outlasted the soft timeout, and goes on.
    SoftTimeout,
    /// The load failed.
    Failure,
}

/// Whether this request may have `entry` when the source gives it nothing better.
pub(super) fn is_usable<P: Rules>(
    group: &Group<P>,
    query: &P::Query,
    entry: &Entry<P::Head>,
) -> bool {
    group.policy.is_usable_on_error(query, &entry.item, group.clock.now())
}

/// The answer from an entry that [`is_usable`].
pub(super) fn answer<P: Rules>(
    group: &Group<P>,
    entry: &Entry<P::Head>,
    cause: Cause,
) -> Answer<P::Head> {
    match cause {
        Cause::BackOff => group.counters.limits.add(Limit::BackOff),
        Cause::SoftTimeout => group.counters.limits.add(Limit::SoftTimeout),
        Cause::Failure => group.counters.add(Count::Fallback),
    }
    let was_tried = cause != Cause::BackOff;
    let provenance = Provenance { loaded: was_tried, stale: was_tried, ..Provenance::default() };
    Answer { provenance, ..entry.answer(Share::Fallback) }
}

/// Resolves once a flight has outlasted the soft timeout. `None` if this request may have no stale
/// entry, and so must go on waiting.
pub(super) async fn after_soft_timeout<P: Rules>(
    group: Arc<Group<P>>,
    query: Arc<P::Query>,
    fallback: Arc<StaleFallback<P::Head>>,
    is_asker: bool,
) -> Option<Answer<P::Head>> {
    let offered = fallback.due(is_asker).await;
    let suits = policy::fit(&group.policy, &query, &offered.item.head) == Fit::Yes
        && group.flights.is_fallback_current(&fallback, &offered.item.tags);
    // After a soft removal, or for another variant, memory may still have one.
    let stored = || Some(memory::find(&group, &fallback.watch().key.bytes, &query).entry?.0);
    let entry = suits.then_some(offered).or_else(stored)?;
    is_usable(&group, &query, &entry).then(|| answer(&group, &entry, Cause::SoftTimeout))
}
