//! Storing a flight's result, and telling those who wait for it.

use std::sync::Arc;

use super::plan::{Origin, Withholding};
use crate::{
    body::Charge,
    cluster::shared_store::StorePermit,
    entry::{Item, Outage, Provenance, Share, Tags},
    error::Fault,
    group::{
        Group, encoded,
        fetch::{Lease, search::Findings},
        flight::{Ending, Shared, SharedBody},
        leader::Leader,
        memory::{self, Placement},
        outcome::RetryReason,
        policy::Rules,
        source::load::Stale,
        wire,
    },
    peer::message::Message,
    reason::Reason,
    stats::Limit,
    store::StoredBody,
};

/// A flight whose result is known. The flight ends when this is dropped, if not before.
pub(super) struct Publisher<P: Rules> {
    leader: Leader<P>,
    origin: Origin,
    /// Where the result is stored once it is complete.
    placement: Option<Placement>,
    /// The body of the entry that was found or revalidated, which the result may share.
    known_body: StoredBody,
    /// This node has a stale entry that the result makes obsolete.
    replaces_stale: bool,
    /// The owner waits for the result too.
    lease: Option<Lease>,
    store_permit: Option<Box<dyn StorePermit>>,
}

impl<P: Rules> Publisher<P> {
    /// `hit` is the entry that a tier has found, if that is the result.
    pub(super) fn new(
        leader: Leader<P>,
        origin: Origin,
        findings: Findings<P>,
        hit: Stale<P>,
        lease: Option<Lease>,
    ) -> Self {
        let Findings { stale, had_stale, store_permit, .. } = findings;
        let replaces_stale = had_stale || stale.is_some();
        let known_body = hit.or(stale).map(|entry| entry.body().clone()).unwrap_or_default();
        Self { leader, origin, placement: None, known_body, replaces_stale, lease, store_permit }
    }

    pub(super) fn group(&self) -> &Arc<Group<P>> {
        &self.leader.group
    }

    pub(super) fn outage(&self, head: &P::Head) -> Option<Outage> {
        self.group().policy.outage(&self.leader.query, head)
    }

    /// Chooses where the result is stored, unless there is no room there.
    pub(super) fn place(&mut self, placement: Option<Placement>, provenance: Provenance) {
        let group = self.group();
        self.placement = placement.filter(|&placement| {
            let is_hot = placement == Placement::Hot;
            group.store.capacity(is_hot) > 0
                && !group.node().is_closed()
                && (!is_hot || self.deserves_copy(provenance))
        });
    }

    /// Most keys are never asked for again, and a copy costs both time and an owned entry's memory.
    fn deserves_copy(&self, provenance: Provenance) -> bool {
        let (Leader { group, claim, .. }, was_read_before) =
            (&self.leader, !provenance.loaded || provenance.stale);
        // A peek has no flight, and `set_and_keep` makes its copy with one.
        self.replaces_stale
            || claim.flight().is_none_or(|flight| flight.waiters() > 0)
            || group.store.admits_copy(claim.key().hash, was_read_before)
    }

    /// Makes the stale entry the result. The owner is told of `fault`, and decides for its own waiters.
    pub(super) fn fall_back(&mut self, fault: Fault) {
        self.lease.take().inspect(|lease| lease.stream.send_last(&Message::Failed(fault)));
        (self.origin, self.store_permit) = (Origin::Tier(None), None);
    }

    /// Finds memory for a body that is still arriving, and lets reads of its variant join meanwhile.
    pub(super) fn reserve_for(&mut self, length: Option<u64>, head: &P::Head) -> Option<Charge> {
        let Leader { group, claim, .. } = &self.leader;
        let bytes = length.map_or(0, |n| usize::try_from(n).unwrap_or(usize::MAX));
        let stored = || group.store.stats().iter().map(|part| part.bytes as usize).sum();
        let beside_store = || group.budget.reserve_beside(bytes, stored());
        let charge =
            group.budget.reserve(bytes).or_else(|| (claim.waiters() > 0).then(beside_store)?)?;
        // A slow body must not keep the one that it replaces in memory.
        self.known_body = StoredBody::default();
        self.leader.note_variant(head);
        Some(charge)
    }

    /// Returns the result with the body for the waiters, which is charged while any of them has it.
    pub(super) fn store_if_whole(&mut self, shared: Shared<P::Head>) -> Shared<P::Head> {
        let SharedBody::Whole(content) = shared.body else { return shared };
        let (budget, is_placed) = (&self.leader.group.budget, self.placement.is_some());
        let (body, reason) = if self.known_body.is(&content) {
            (std::mem::take(&mut self.known_body), None)
        } else if is_placed && budget.reserve(content.data.len()).is_some() {
            (budget.follow(content.detach()).into(), None)
        } else {
            (
                budget.follow(content).into(),
                is_placed.then(|| self.give_up_on_memory(shared.share)).flatten(),
            )
        };
        let content = body.content();
        let not_stored = self.store(&shared.item, shared.share, || body);
        let reason = shared.provenance.reason.or(reason).or(not_stored);
        let provenance = Provenance { reason, ..shared.provenance };
        Shared { body: SharedBody::Whole(content), provenance, ..shared }
    }

    /// Stores a complete result if it has a place. Returns the reason if that failed.
    pub(super) fn store(
        &mut self,
        item: &Item<P::Head>,
        share: Share,
        body: impl FnOnce() -> StoredBody,
    ) -> Option<Reason> {
        let Leader { group, claim, query } = &self.leader;
        if share == Share::Store {
            group.predictor.note_shared(claim.key().hash, group.policy.credentials(query));
        }
        let (placement, body) = (self.placement?, body());
        let for_shared_store = self.store_permit.take().map(|permit| (permit, body.content()));
        if let Err(reason) = memory::keep(group, claim, item.clone(), body, placement) {
            return self.count_loss(reason);
        }
        let (permit, content) = for_shared_store?;
        permit.keep(encoded::for_shared_store(group, item, &content).ok()?);
        None
    }

    /// Gives the result to the waiters, and to the owner if the load was leased.
    pub(super) fn publish(&mut self, shared: Shared<P::Head>) {
        if let Some((lease, answer)) = self.lease.take().and_then(|it| Some((it, shared.answer()?)))
        {
            match wire::pack(self.group(), answer, lease.granted) {
                Ok(packed) => self
                    .group()
                    .node()
                    .tasks
                    .spawn(async move { packed.send_last(&lease.stream).await }),
                Err(_) => {
                    lease.stream.send_last(&Message::Withheld { remember: true, outage: None })
                }
            }
        }
        self.leader.claim.end(Ending::Shared(shared));
    }

    /// Makes the waiters try again.
    pub(super) fn withhold(&mut self, Withholding { retry, drops_stale }: Withholding) {
        if retry == (RetryReason::Private { remember: true }) {
            self.note_private();
        }
        if drops_stale {
            self.drop_stale();
        }
        self.end(wire::withheld(retry), Ending::Retry(retry));
    }

    pub(super) fn fail(&mut self, fault: Fault) {
        self.end(Some(Message::Failed(fault.clone())), Ending::Failed(fault));
    }

    fn end(&mut self, to_owner: Option<Message>, ending: Ending<P::Head>) {
        self.lease.take().zip(to_owner).inspect(|(lease, message)| lease.stream.send_last(message));
        self.leader.claim.end(ending);
    }

    /// The flight takes no more waiters, and goes on for those that it has.
    pub(super) fn close(&self) {
        self.leader.claim.close();
    }

    /// Later reads of the key will go straight to the service.
    pub(super) fn note_private(&self) {
        let Leader { group, claim, query } = &self.leader;
        let (until, credentials) = (
            group.clock.now().plus(group.settings.uncacheable_for),
            group.policy.credentials(query),
        );
        let note = || group.predictor.note_private(claim.key().hash, credentials, until);
        let _overtaken = claim.if_current(&Tags::default(), note);
    }

    /// The service has given something that is not stored, so the old entry is out of date.
    pub(super) fn drop_stale(&mut self) {
        if self.replaces_stale {
            let Leader { group, claim, query } = &self.leader;
            let is_current = memory::discard(group, claim, query);
            self.store_permit
                .take()
                .filter(|_| is_current)
                .into_iter()
                .for_each(StorePermit::discard);
        }
    }

    /// The body is not stored, because slow readers hold the memory that it needs.
    pub(super) fn give_up_on_memory(&mut self, share: Share) -> Option<Reason> {
        self.group().counters.limits.add(Limit::HeldMemory);
        if share == Share::Store {
            self.drop_stale();
        }
        let reason = self.count_loss(Reason::Memory);
        self.placement = None;
        reason
    }

    /// Counts a reason that every node which gets the result knows, on the node that loaded it.
    pub(super) fn count_not_stored(&self, reason: Option<Reason>) {
        if let (Origin::Service { .. }, Some(reason)) = (self.origin, reason) {
            self.group().counters.not_stored(reason);
        }
    }

    /// Counts a result that should have been stored and was not. Returns the reason if it holds for
    /// the cluster, and not only for this node's copy.
    pub(super) fn count_loss(&self, reason: Reason) -> Option<Reason> {
        let is_lost =
            self.origin.is_load() && matches!(self.placement, Some(Placement::Owned { .. }));
        if is_lost {
            self.group().counters.not_stored(reason);
        }
        Some(reason).filter(|_| is_lost || reason == Reason::Overtaken)
    }
}
