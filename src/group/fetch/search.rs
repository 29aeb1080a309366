//! A flight's search for its result, and what it finds on the way.

use std::sync::Arc;

use crate::{
    cluster::shared_store::StorePermit,
    group::{
        leader::Leader,
        memory::{self, Placement},
        policy::Rules,
        read::decide::{Coalescing, Read},
        source::{gate::Applicant, load::Stale},
    },
    store::Entry,
};

/// An entry that a tier has found.
pub(crate) struct TierHit<H> {
    pub(crate) entry: Arc<Entry<H>>,
    /// It came over the network.
    pub(crate) is_remote: bool,
    /// Where it should be copied. `None` if it is there already.
    pub(crate) promotion: Option<Placement>,
}

/// How much of the copying a tier asks for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Promote {
    /// The tier has stored the entry itself.
    Done,
    /// Into memory and the tiers before this one.
    Upward,
    /// Into this tier again as well, which would otherwise soon evict it.
    UpwardAndHere,
}

/// What a search leaves for the commit, beside its result.
pub(crate) struct Findings<P: Rules> {
    /// Where a result that may be stored belongs on this node, if anywhere.
    pub(crate) placement: Option<Placement>,
    /// The entry to revalidate, or to serve if the load fails.
    pub(crate) stale: Stale<P>,
    /// Memory had a stale entry when the flight started.
    pub(crate) had_stale: bool,
    /// The right to put a loaded result in the shared store.
    pub(crate) store_permit: Option<Box<dyn StorePermit>>,
}

pub(crate) struct Search<'a, P: Rules> {
    leader: &'a Leader<P>,
    read: &'a Read,
    coalescing: Coalescing,
    /// The index of the tier that is being tried.
    tier: usize,
    /// The shared store lacks the stale entry, perhaps because of a removal that has yet to arrive
    /// here. Revalidating it would put it back there, so it may only be served in place of a failure.
    is_stale_in_doubt: bool,
    findings: Findings<P>,
}

impl<'a, P: Rules> Search<'a, P> {
    pub(crate) fn new(
        leader: &'a Leader<P>,
        read: &'a Read,
        coalescing: Coalescing,
        placement: Option<Placement>,
        stale: Stale<P>,
    ) -> Self {
        let had_stale = stale.is_some();
        let findings = Findings { placement, stale, had_stale, store_permit: None };
        Self { leader, read, coalescing, tier: 0, is_stale_in_doubt: false, findings }
    }

    pub(crate) fn finish(self) -> Findings<P> {
        self.findings
    }

    pub(super) fn leader(&self) -> &'a Leader<P> {
        self.leader
    }

    pub(super) fn read(&self) -> &'a Read {
        self.read
    }

    pub(super) fn coalescing(&self) -> Coalescing {
        self.coalescing
    }

    /// Whether other reads may wait for this one.
    pub(super) fn is_shared(&self) -> bool {
        self.coalescing == Coalescing::Shared
    }

    pub(super) fn stale(&self) -> &Stale<P> {
        &self.findings.stale
    }

    pub(super) fn is_stale_in_doubt(&self) -> bool {
        self.is_stale_in_doubt
    }

    /// The stale entry that the load is given, which it may revalidate.
    pub(super) fn stale_for_load(&self) -> Stale<P> {
        let policy = &self.leader.group.policy;
        let stale = self.stale().as_ref();
        stale
            .filter(|it| !(self.is_stale_in_doubt && policy.can_revalidate(&it.item.head)))
            .cloned()
    }

    pub(super) fn applicant(&self) -> Applicant<'_, P> {
        self.leader.applicant(self.stale().as_deref())
    }

    pub(super) async fn try_tiers(&mut self) -> Option<TierHit<P::Head>> {
        self.offer_fallback(false);
        for (index, tier) in self.leader.group.tiers.iter().enumerate() {
            self.tier = index;
            if let Some(hit) = tier.fetch(self).await {
                return Some(hit);
            }
        }
        None
    }

    /// Returns a hit if the read accepts `entry`. Otherwise that becomes the stale entry.
    pub(super) fn consider(
        &mut self,
        entry: Arc<Entry<P::Head>>,
        is_remote: bool,
        promote: Promote,
    ) -> Option<TierHit<P::Head>> {
        let Leader { group, query, .. } = self.leader;
        let promotion = match promote {
            Promote::Done => None,
            Promote::Upward => Some(Placement::Owned { tiers: self.tier }),
            Promote::UpwardAndHere => Some(Placement::Owned { tiers: self.tier + 1 }),
        };
        if self.read.accepts(group.policy.standing(query, &entry.item, group.clock.now())) {
            return Some(TierHit { entry, is_remote, promotion });
        }
        let copy = promotion.filter(|_| !self.findings.had_stale).and_then(|_| self.copy(&entry));
        self.findings.stale = copy.or(Some(entry));
        self.offer_fallback(false);
        None
    }

    /// Puts a stale entry in memory, where later reads find it during a back-off. If that were left
    /// until the load has failed, it could replace the result of a later load.
    fn copy(&self, entry: &Entry<P::Head>) -> Stale<P> {
        let Leader { group, claim, query } = self.leader;
        let held = || memory::find(group, &claim.key().bytes, query).entry.map(|(entry, _)| entry);
        if held().is_some_and(|held| held.item.life.expires > entry.item.life.expires) {
            return None;
        }
        let mut item = entry.item.clone();
        item.tags.add(&group.policy.tags_of_key(&claim.key().bytes));
        memory::keep(group, claim, item, entry.body().clone(), Placement::Owned { tiers: 0 })
            .ok()?;
        held()
    }

    /// Lets those who wait have the stale entry after the soft timeout.
    pub(super) fn offer_fallback(&self, is_for_asker: bool) {
        self.leader.claim.fallback().inspect(|it| it.offer(self.stale().clone(), is_for_asker));
    }

    pub(super) fn doubt_stale(&mut self, is_in_doubt: bool) {
        self.is_stale_in_doubt = is_in_doubt;
    }

    /// Puts the owner's stale entry, or none, in the place of this node's copy.
    pub(super) fn replace_stale(&mut self, owners: Stale<P>) {
        self.findings.stale = owners;
    }

    pub(super) fn hold_store_permit(&mut self, mut permit: Box<dyn StorePermit>) {
        if let Some(flight) = self.leader.claim.flight().cloned() {
            permit.unlock_when(Box::pin(async move { flight.released().await }));
        }
        self.findings.store_permit = Some(permit);
    }

    pub(super) fn keep_nothing(&mut self) {
        self.findings.placement = None;
    }
}
