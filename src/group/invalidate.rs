//! Applying an invalidation on this node, whatever its source.
//!
//! Before its first wait, each function here has overtaken the flights that it matches and has told
//! the tiers. The invalidation log relies on that to let other invalidations start meanwhile.

use futures::future::BoxFuture;
use smallvec::SmallVec;

use super::{
    Group, encoded,
    flight::table::Claim,
    memory::{self, Placement},
    policy::Rules,
};
use crate::{
    cluster::shared_store::Pushed,
    entry::{Effect, Item, Target},
    removals::{Bringing, Cause},
    stats::Count,
    store::StoredBody,
};

/// Removes what `targets` match, and stores the value that may have come with them.
pub(super) async fn apply<P: Rules>(
    group: &Group<P>,
    targets: &[Target],
    effect: Effect,
    pushed: Option<Pushed<'_>>,
) {
    if let (Some(pushed), [Target::Key(key)]) = (pushed, targets)
        && let Some(item) = encoded::accept(group, key, &pushed)
    {
        let claim = group.claim(key.clone(), Bringing::Set);
        return Box::pin(replace(group, &claim, || (pushed.is_latest)().then_some(item))).await;
    }
    group.counters.add(Count::Invalidation);
    let _removing = group.flights.begin_removal(targets, Cause::Removal);
    group.predictor.forget(targets, group.flights.hashing());
    if effect == Effect::Remove {
        group.gate.end_back_offs(targets, group.flights.hashing());
    }
    for rest in remove_from_tiers(group, targets, effect) {
        rest.await;
    }
    group.store.invalidate(targets, effect, group.clock.now()).await;
}

/// Invalidates the claim's key and stores `value` there, so that a reader finds the old value or the
/// new one. If a removal has overtaken the claim, the two were concurrent, and the removal wins.
pub(super) async fn replace<P: Rules>(
    group: &Group<P>,
    claim: &Claim<P::Head>,
    value: impl FnOnce() -> Option<Item<P::Head>>,
) {
    group.counters.add(Count::Invalidation);
    let key = [Target::Key(claim.key().bytes.clone())];
    let _removing = group.flights.begin_removal(&key, Cause::Set);
    group.predictor.forget(&key, group.flights.hashing());
    for rest in remove_from_tiers(group, &key, Effect::Remove) {
        rest.await;
    }
    let keep = |item| memory::keep(group, claim, item, StoredBody::default(), Placement::OWNED);
    if value().is_none_or(|item| keep(item).is_err()) {
        group.store.invalidate(&key, Effect::Remove, group.clock.now()).await;
    }
}

/// For a node that has shut down. The tiers keep their entries.
pub(super) async fn empty_memory<P: Rules>(group: &Group<P>) {
    let _removing = group.flights.begin_removal(&[Target::All], Cause::Removal);
    group.store.invalidate(&[Target::All], Effect::Remove, group.clock.now()).await;
}

/// Returns the work that the tiers have left for later.
fn remove_from_tiers<P: Rules>(
    group: &Group<P>,
    targets: &[Target],
    effect: Effect,
) -> SmallVec<[BoxFuture<'static, ()>; 1]> {
    group.tiers.iter().filter_map(|tier| tier.remove(targets, effect)).collect()
}
