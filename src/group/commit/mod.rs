//! The end of a flight: whether its result is private, and how it is stored. `sharing.rs` gives
//! a result that is not private to the waiters.

pub(super) mod approval;
pub(super) mod fill;
pub(super) mod result;
pub(super) mod sharing;
pub(super) mod shield;

use std::sync::Arc;

use crate::group::{
    Group,
    commit::approval::Approval,
    encoded as shared,
    fetch::disk::FromDisk,
    flight::Ending,
    flight::table::Claim,
    local::Part,
    outcome::{Outcome, Unanswered},
    policy::{Rules, Stale},
    read::decide::RetryReason,
    source::source_limit::Turn,
    wire,
};
use crate::{
    body::{Charged, Content},
    cluster::shared_store::StorePermit,
    entry::{Answer, Item, Outage, Share},
    error::Failure,
    peer::{link::Link, message::Message, stream::Stream},
    reason::Reason,
    stats::Limit,
    time::Tick,
};

/// A load that this node runs for the owner, who waits for the result.
#[derive(Debug)]
pub(crate) struct Lease {
    pub(crate) stream: Arc<Stream>,
    pub(crate) granted: Tick,
}

/// A flight that has yet to end, with what its ending will need.
pub(crate) struct Unfinished<P: Rules> {
    pub(crate) group: Arc<Group<P>>,
    pub(crate) claim: Claim<P::Head>,
    pub(crate) query: Arc<P::Query>,
    /// Where the result is to be kept.
    pub(crate) part: Option<Part>,
    /// The result was taken from this node's store.
    pub(crate) is_stored: bool,
    /// The result was read from this node's disk.
    pub(crate) from_disk: Option<FromDisk>,
    pub(crate) stale: Stale<P>,
    /// The shared store lacks the stale entry, perhaps for a removal that has yet to arrive here.
    /// Renewing it would put it back there, so it may only stand in for a failure.
    pub(crate) is_stale_in_doubt: bool,
    /// This node's store had a stale entry when the flight started.
    pub(crate) had_stale: bool,
    pub(crate) lease: Option<Lease>,
    /// The exchange with the peer that runs the load for this node.
    pub(crate) leased_to: Option<Arc<Stream>>,
    /// It is held until the source has sent the whole body.
    pub(crate) turn: Turn,
    /// This node called the service.
    pub(crate) ran_here: bool,
    pub(crate) approval: Option<Approval>,
    /// The right to put the result in the shared store.
    pub(crate) permit: Option<Box<dyn StorePermit>>,
    /// The link that the body comes over, unless it comes from the service.
    pub(crate) sender: Option<Arc<Link>>,
}

impl<P: Rules> Unfinished<P> {
    pub(crate) fn new(
        group: Arc<Group<P>>,
        claim: Claim<P::Head>,
        query: Arc<P::Query>,
        stale: Stale<P>,
        part: Option<Part>,
    ) -> Self {
        Self {
            turn: None,
            group,
            claim,
            query,
            part,
            is_stored: false,
            from_disk: None,
            had_stale: stale.is_some(),
            stale,
            is_stale_in_doubt: false,
            lease: None,
            leased_to: None,
            ran_here: false,
            approval: None,
            permit: None,
            sender: None,
        }
    }

    /// Whether this very flight called the service, here or under a lease.
    pub(crate) fn was_loaded(&self) -> bool {
        self.ran_here || self.leased_to.is_some()
    }

    /// The entry that the load is given.
    pub(crate) fn stale_for_load(&self) -> Stale<P> {
        let can_revalidate = |head| self.group.policy.can_revalidate(head);
        let stale = self.stale.as_ref();
        stale.filter(|stale| !(self.is_stale_in_doubt && can_revalidate(&stale.item.head))).cloned()
    }

    /// Lets those who wait have the stale entry after the soft timeout.
    pub(crate) fn offer_fallback(&self, is_for_asker: bool) {
        self.claim.fallback().inspect(|fallback| fallback.offer(self.stale.clone(), is_for_asker));
    }

    /// Ends the flight, unless its result is one to share. Returns the leader's own outcome.
    pub(crate) fn settle<E>(&mut self, outcome: Outcome<P, E>) -> Outcome<P, E> {
        let outcome = outcome.map(|answer| self.within_limits(answer));
        let reason = outcome.as_ref().ok().and_then(|answer| answer.provenance.reason);
        let outcome =
            shield::cover(self, outcome).map(|answer| self.unless_hiding_a_cookie(answer));
        let awaits_ruling =
            self.approval.is_some() && outcome.as_ref().is_ok_and(|a| !a.share.is_private());
        if let Some(reason) = reason.filter(|_| !awaits_ruling) {
            self.count_if_loaded_here(reason);
        }
        match &outcome {
            Ok(answer) if !answer.share.is_private() => {}
            Ok(answer) => {
                let outage = self.group.policy.outage(&self.query, &answer.item.head);
                self.keep_private(outage, answer.share == Share::Uncacheable);
            }
            Err(Unanswered::Failed(fault, _)) => {
                let own = || self.group.policy.own_failure(&self.query, &fault.failure);
                let own = fault.outage.or_else(own).filter(|_| fault.failure != Failure::Busy);
                let reason = own.map(|outage| Ending::Retry(RetryReason::Outage(outage)));
                self.withhold(reason.unwrap_or_else(|| Ending::Failed(fault.clone())));
            }
            Err(Unanswered::Retry(RetryReason::Private { remember })) => {
                self.keep_private(None, *remember)
            }
            Err(Unanswered::Retry(reason)) => self.withhold(Ending::Retry(*reason)),
            Err(Unanswered::Absent) => self.withhold(Ending::Retry(RetryReason::Missed)),
        }
        outcome
    }

    /// A session layer sets no cookie on a failure, so no approval could show it to be personal.
    fn unless_hiding_a_cookie(&self, mut answer: Answer<P::Head>) -> Answer<P::Head> {
        let is_failure = || self.group.policy.outage(&self.query, &answer.item.head).is_some();
        if self.approval.is_some() && !answer.share.is_private() && is_failure() {
            answer.share = Share::Caller;
            answer.provenance.reason.get_or_insert(Reason::Status);
        }
        answer
    }

    /// The result is only for the request that ran. With `remember`, the next will be too.
    pub(crate) fn keep_private(&mut self, outage: Option<Outage>, remember: bool) {
        if remember && outage.is_none() {
            self.remember_private();
            self.drop_stale();
        }
        self.withhold(Ending::Retry(
            outage.map_or(RetryReason::Private { remember }, RetryReason::Outage),
        ));
    }

    /// For a reason that every node which gets the result knows.
    pub(crate) fn count_if_loaded_here(&self, reason: Reason) {
        if self.ran_here {
            self.group.counters.not_stored(reason);
        }
    }

    /// For a result that could have been stored. Returns the reason if it holds for the cluster,
    /// and not only for this node's hot copy.
    pub(crate) fn count_loss(&self, share: Share, reason: Reason) -> Option<Reason> {
        let is_lost = share == Share::Store && self.was_loaded() && self.part == Some(Part::Owned);
        if is_lost {
            self.group.counters.not_stored(reason);
        }
        Some(reason).filter(|_| is_lost || reason == Reason::Overtaken)
    }

    /// Tells the waiters, and the owner if the load was leased.
    pub(crate) fn withhold(&mut self, ending: Ending<P::Head>) {
        let message = match &ending {
            Ending::Failed(fault) => Some(Message::Failed(fault.clone())),
            Ending::Retry(reason) => wire::withheld(*reason),
            Ending::Shared(_) => None,
        };
        self.lease.take().zip(message).inspect(|(lease, message)| lease.stream.send_last(message));
        self.claim.end(ending);
    }

    fn within_limits(&mut self, mut answer: Answer<P::Head>) -> Answer<P::Head> {
        let too_long =
            answer.body.length().is_some_and(|n| n > self.group.settings.max_entry as u64);
        let too_many_tags = answer.item.tags.check().is_err();
        if too_many_tags {
            answer.item.tags = Default::default();
        }
        if too_many_tags || too_long && !answer.share.is_private() {
            (answer.share, answer.provenance.reason) = (Share::Uncacheable, Some(Reason::TooLarge));
            self.group.counters.limits.add(Limit::EntrySize);
        }
        let has_key_tags =
            !self.ran_here && self.sender.as_ref().is_some_and(|link| !link.is_first_release());
        if !answer.share.is_private() && !has_key_tags {
            answer.item.tags.add(&self.group.policy.tags_of_key(&self.claim.key().bytes));
        }
        // The request went as it came, so its result only shows that the key is not private.
        if self.ran_here && answer.provenance.reason == Some(Reason::Uncacheable) {
            self.part = None;
        }
        // Only the owner's flights fill the cache, and this one went straight to the service.
        if answer.share == Share::Store
            && self.ran_here
            && self.part.is_none()
            && self.lease.is_none()
        {
            answer.provenance.reason = Some(Reason::Uncacheable);
        }
        if self.part == Some(Part::Hot)
            && answer.share == Share::Store
            && !self.deserves_copy(&answer)
        {
            self.part = None;
        }
        answer
    }

    /// Most keys are never asked for again, and a copy costs both time and an owned entry's memory.
    fn deserves_copy(&self, answer: &Answer<P::Head>) -> bool {
        let (key, was_read_before) =
            (self.claim.key(), !answer.provenance.loaded || answer.provenance.stale);
        // A look that never loads has no flight. `set_and_keep` makes its copy with one.
        self.had_stale
            || self.claim.flight().is_none_or(|flight| flight.waiters() > 0)
            || self.group.local.store.admits_copy(key.hash, was_read_before)
    }

    /// Returns the body for the waiters, which is charged for as long as any of them has it, and
    /// the reason if it could not be stored.
    pub(crate) fn keep_whole(
        &mut self,
        item: &Item<P::Head>,
        share: Share,
        content: Content,
    ) -> (Content, Option<Reason>) {
        let budget = self.group.local.budget.clone();
        if self.is_stored {
            return (content, None);
        } else if let Some(FromDisk { body, is_old }) = self.from_disk.take() {
            // It has a buffer of its own already, and a charge that ends as it enters the store.
            self.part = self.part.map(|part| if is_old { part } else { Part::FromDisk });
            return (
                content,
                self.would_store(share).then(|| self.store(item.clone(), body)).flatten(),
            );
        } else if !self.would_store(share) {
            return (budget.follow(content).content().clone(), None);
        }
        let body = match self.stale.as_ref().and_then(|stale| stale.body()?.renewed_by(&content)) {
            Some(body) => body,
            None if budget.reserve(content.data.len()).is_some() => budget.follow(content.detach()),
            None => {
                return (budget.follow(content).content().clone(), self.give_up_on_memory(share));
            }
        };
        (body.content().clone(), self.store(item.clone(), body))
    }

    /// Whether this node keeps a complete result of this kind. Any that may be stored shows that
    /// its key is no longer private.
    pub(crate) fn would_store(&self, share: Share) -> bool {
        let Group { local, policy, .. } = &*self.group;
        if share == Share::Store {
            local.private_keys.remove(self.claim.key().hash, policy.credentials(&self.query));
        }
        share == Share::Store
            && self.part.is_some_and(|part| local.has_room_for(part))
            && !self.group.node().is_closed()
    }

    /// Returns the reason if it could not.
    pub(crate) fn store(&mut self, item: Item<P::Head>, body: Charged) -> Option<Reason> {
        let (group, part) = (&self.group, self.part.unwrap_or(Part::Hot));
        let for_tier =
            self.permit.take().map(|permit| (permit, item.clone(), body.content().clone()));
        if let Err(reason) = group.local.keep(&group.policy, &self.claim, item, body, part) {
            return self.count_loss(Share::Store, reason);
        }
        let (permit, item, content) = for_tier?;
        permit.keep(shared::deposit(group, &item, &content).ok()?);
        None
    }

    pub(crate) fn give_up_on_memory(&mut self, share: Share) -> Option<Reason> {
        self.group.counters.limits.add(Limit::HeldMemory);
        if share == Share::Store {
            self.drop_stale();
        }
        self.count_loss(share, Reason::Memory)
    }

    pub(crate) fn remember_private(&self) {
        self.group.local.remember_private(&self.claim, self.group.policy.credentials(&self.query));
    }

    /// The service has given something that is not stored, so the old entry is out of date.
    pub(crate) fn drop_stale(&mut self) {
        if self.had_stale || self.stale.is_some() {
            let Group { local, policy, .. } = &*self.group;
            let is_current = local.drop_entry(policy, &self.claim, &self.query);
            self.permit.take().filter(|_| is_current).into_iter().for_each(StorePermit::discard);
        }
    }
}
