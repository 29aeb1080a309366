//! Finding a request's entry in memory, and the one way to put an entry there.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{
    Group,
    flight::table::Claim,
    policy::{Fit, Rules},
};
use crate::{
    entry::{Item, Tags},
    reason::Reason,
    removals::Validity,
    stats::Limit,
    store::{Entry, EvictionCause, StoredBody, Variants},
    time::{Standing, Tick},
};

/// How far an entry's head or body may pass the entry limit, which is about what users give.
const FRAMING: usize = 1024;

/// What memory has for one request.
pub(super) struct Found<P: Rules> {
    /// Every entry under the key.
    all: Variants<P::Head>,
    /// The request's variant, if the key varies as those entries do.
    pub(super) variant: P::Variant,
    /// The entry that suits the request, however stale.
    pub(super) entry: Option<(Arc<Entry<P::Head>>, Standing)>,
}

impl<P: Rules> Found<P> {
    /// The policy runs with no lock held, and works out the request's variant only once.
    pub(super) fn among(all: Variants<P::Head>, policy: &P, query: &P::Query, now: Tick) -> Self {
        let variant = policy.variant_for(query, all.first().map(|entry| &entry.item.head));
        let suits = |entry: &&Arc<Entry<P::Head>>| {
            now < entry.item.life.end() && policy.fit(query, &variant, &entry.item.head) == Fit::Yes
        };
        let entry =
            all.iter().find(suits).map(|e| (e.clone(), policy.standing(query, &e.item, now)));
        Self { all, variant, entry }
    }

    /// Whether the key still holds the same entries.
    pub(super) fn is_still(&self, now: &Variants<P::Head>) -> bool {
        self.all.len() == now.len() && self.all.iter().zip(now).all(|(a, b)| Arc::ptr_eq(a, b))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }
}

pub(super) fn find<P: Rules>(group: &Group<P>, key: &[u8], query: &P::Query) -> Found<P> {
    Found::among(group.store.variants(key), &group.policy, query, group.clock.now())
}

/// Where an entry is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Placement {
    /// In memory alone, as a copy of another member's entry.
    Hot,
    /// In memory, and in this many of the first tiers.
    Owned { tiers: usize },
}

impl Placement {
    /// For an entry that no tier has yet.
    pub(super) const OWNED: Self = Self::Owned { tiers: usize::MAX };
}

/// Stores an entry, unless a removal has overtaken `claim`. Its tags must include those of its key.
pub(super) fn keep<P: Rules>(
    group: &Group<P>,
    claim: &Claim<P::Head>,
    item: Item<P::Head>,
    body: StoredBody,
    placement: Placement,
) -> Result<(), Reason> {
    let Group { policy, settings, store, counters, clock, .. } = group;
    if group.node().is_closed() {
        // A node that has shut down hears of no removals.
        return Err(Reason::Overtaken);
    }
    let (head, head_size) = policy.for_store(&item.head, &body.content()).ok_or(Reason::Status)?;
    let fits = body.len().max(head_size) <= settings.max_entry + FRAMING;
    if !fits {
        counters.limits.add(Limit::EntrySize);
    }
    // The body itself is among the held bytes until it is stored.
    let room = group.budget.store_room(body.len());
    let (key, now, tags) = (&claim.key().bytes, clock.now(), item.tags.clone());
    let mut entry = Entry::new(key, Item { head, ..item }, body);
    entry.is_bulk = policy.whole_of(key).is_some();
    // An entry that cannot be kept still takes the place of the one before it.
    let is_kept = fits && now < entry.item.life.end();
    let weight = if is_kept { entry.weight(head_size) } else { usize::MAX };
    settings.sweep_interval.inspect(|&interval| store.keep_sweeping(interval, *clock));

    let tiers = if let Placement::Owned { tiers } = placement { tiers } else { 0 };
    let writes =
        group.tiers.iter().take(tiers).filter_map(|tier| tier.write(group, &entry, is_kept));
    let writes: SmallVec<[_; 1]> = writes.collect();
    let insert = || {
        writes.into_iter().for_each(|write| write(key));
        let replaces = |new: &P::Head, old: &P::Head| policy.replaces(new, old);
        store.insert(entry, weight, placement == Placement::Hot, room, now, replaces)
    };
    let stored = claim.if_current(&tags, insert).map(drop);
    if stored == Err(Validity::Unknown) {
        counters.limits.add(Limit::Removals);
    }
    stored.map_err(|_| Reason::Overtaken)?;
    if fits { Ok(()) } else { Err(Reason::TooLarge) }
}

/// Drops the entry that suits `query`, because the service has shown it to be out of date. Returns
/// false if `claim` was overtaken: whatever is stored now is then newer than that news.
pub(super) fn discard<P: Rules>(
    group: &Group<P>,
    claim: &Claim<P::Head>,
    query: &P::Query,
) -> bool {
    let key = &claim.key().bytes;
    let found = find(group, key, query).entry;
    let discard = || {
        group.tiers.iter().for_each(|tier| tier.discard(key));
        found.iter().for_each(|(entry, _)| group.store.discard(entry, EvictionCause::Removed));
    };
    claim.if_current(&Tags::default(), discard).is_ok()
}
