//! The end of a flight: who gets the result, and whether it is stored.

use std::sync::Arc;

use futures::FutureExt;

use super::{
    Group,
    decide::Setback,
    filling::Filling,
    flight::{Ending, Shared, SharedBody},
    flights::Claim,
    local::Part,
    outcome::{Outcome, Unanswered},
    policy::{Rules, Stale},
    shared, wire,
};
use crate::{
    body::{Charged, Content, Filler, Payload, SMALL_BODY},
    cluster::tier::Permit,
    entry::{Answer, Item, Provenance, Share},
    error::Failure,
    peer::{link::Link, message::Message, stream::Stream},
    stats::{Count, Limit},
    time::Tick,
};

/// A load that this node runs for the owner, who waits for the result.
#[derive(Debug)]
pub(super) struct Lease {
    pub(super) stream: Arc<Stream>,
    pub(super) granted: Tick,
}

/// A flight that has yet to end, with what its ending will need.
pub(super) struct Unfinished<P: Rules> {
    pub(super) group: Arc<Group<P>>,
    pub(super) claim: Claim<P::Head>,
    pub(super) query: Arc<P::Query>,
    /// Where the result is to be kept.
    pub(super) part: Option<Part>,
    /// The result was taken from this node's store.
    pub(super) is_stored: bool,
    pub(super) stale: Stale<P>,
    /// The shared store lacks the stale entry, perhaps for a removal that has yet to arrive here.
    /// Renewing it would put it back there, so it may only stand in for a failure.
    pub(super) is_stale_in_doubt: bool,
    /// This node's store had a stale entry when the flight started.
    pub(super) had_stale: bool,
    pub(super) lease: Option<Lease>,
    /// The right to put the result in the shared store.
    pub(super) permit: Option<Box<dyn Permit>>,
    /// The link that the body comes over, unless it comes from the service.
    pub(super) sender: Option<Arc<Link>>,
}

impl<P: Rules> Unfinished<P> {
    /// The entry that the load is given.
    pub(super) fn stale_for_load(&self) -> Stale<P> {
        let can_revalidate = |head| self.group.policy.can_revalidate(head);
        let stale = self.stale.as_ref();
        stale.filter(|stale| !(self.is_stale_in_doubt && can_revalidate(&stale.item.head))).cloned()
    }

    /// Tells the waiters, and the owner if the load was leased. Returns the leader's own outcome.
    pub(super) fn end<E>(mut self, outcome: Outcome<P, E>) -> Outcome<P, E> {
        let outcome = self.fall_back(outcome).map(|answer| self.within_limits(answer));
        let ending = match outcome {
            Ok(answer) if !answer.share.is_private() => return self.share(answer),
            Ok(ref answer) => {
                Ending::Setback(match self.group.policy.outage(&self.query, &answer.item.head) {
                    Some(outage) => Setback::Outage(outage),
                    None => Setback::Private { remember: answer.share == Share::Uncacheable },
                })
            }
            Err(Unanswered::Failed(ref failure, _)) => Ending::Failed(failure.clone()),
            Err(Unanswered::Setback(setback)) => Ending::Setback(setback),
            Err(Unanswered::Absent) => Ending::Setback(Setback::Missed),
        };
        if let Ending::Setback(Setback::Private { remember: true }) = ending {
            self.remember_private();
            self.drop_stale();
        }
        self.withhold(ending);
        outcome
    }

    fn withhold(&mut self, ending: Ending<P::Head>) {
        let message = match &ending {
            Ending::Failed(failure) => Some(Message::Failed(failure.clone())),
            Ending::Setback(setback) => wire::withheld(*setback),
            Ending::Shared(_) => None,
        };
        self.lease.take().zip(message).inspect(|(lease, message)| lease.stream.send_last(message));
        self.claim.end(ending);
    }

    /// Puts the stale entry in the place of a failure, where the policy allows it.
    fn fall_back<E>(&mut self, outcome: Outcome<P, E>) -> Outcome<P, E> {
        let failure = match &outcome {
            Err(Unanswered::Failed(failure, _)) => failure.clone(),
            Ok(Answer { share: Share::Error, .. }) => Failure::Load("".into()),
            _ => return outcome,
        };
        let (policy, now) = (&self.group.policy, self.group.clock.now());
        let Some(stale) = self.stale.take_if(|s| policy.covers_error(&self.query, &s.item, now))
        else {
            return outcome;
        };
        // The owner has its own waiters, and decides for them.
        if let Some(lease) = self.lease.take() {
            lease.stream.send_last(&Message::Failed(failure));
        }
        self.group.counters.add(Count::Fallback);
        self.is_stored = true;
        let provenance = Provenance { loaded: true, stale: true, ..Provenance::default() };
        Ok(Answer { provenance, ..stale.answer(Share::Fallback) })
    }

    fn within_limits(&self, mut answer: Answer<P::Head>) -> Answer<P::Head> {
        let too_long =
            answer.body.length().is_some_and(|n| n > self.group.settings.max_entry as u64);
        let too_many_tags = answer.item.tags.check().is_err();
        if too_many_tags {
            answer.item.tags = Default::default();
        }
        if too_many_tags || too_long && !answer.share.is_private() {
            answer.share = Share::Uncacheable;
            self.group.counters.limits.add(Limit::EntrySize);
        }
        answer
    }

    fn share<E>(mut self, mut answer: Answer<P::Head>) -> Outcome<P, E> {
        let group = self.group.clone();
        let item = Item { head: group.policy.for_others(&answer.item.head), ..answer.item.clone() };
        let Answer { share, provenance, .. } = answer;
        if share == Share::Once {
            self.drop_stale();
        }
        answer.body.gather(SMALL_BODY).now_or_never();
        let (body, source) = match answer.body {
            Payload::Whole(content) => {
                (SharedBody::Whole(self.keep_whole(&item, share, content)), None)
            }
            source => {
                let length =
                    source.length().map_or(0, |n| usize::try_from(n).unwrap_or(usize::MAX));
                let Some(charge) = group.local.reserve(length, self.claim.waiters() > 0) else {
                    self.give_up_on_memory(share);
                    self.withhold(Ending::Setback(Setback::Unbuffered));
                    return Ok(Answer { body: source, ..answer });
                };
                let filler = Filler::new(source.length(), charge);
                let variant = group.policy.variant_for(&self.query, Some(&item.head));
                self.claim.add_lane(group.lane_of(self.claim.key(), &variant));
                (SharedBody::Filling(filler.fill().clone()), Some((source, filler)))
            }
        };
        let outage = group.policy.outage(&self.query, &item.head);
        let shared = Shared { item: item.clone(), share, provenance, body, outage };
        // Both readers exist before the first byte is moved, so neither can miss the start.
        if let Some((lease, answer)) = self.lease.take().and_then(|l| Some((l, shared.answer()?))) {
            match wire::pack(&group, answer, lease.granted) {
                Ok(packed) => {
                    group.node().tasks.spawn(async move { packed.send_last(&lease.stream).await })
                }
                Err(_) => {
                    lease.stream.send_last(&Message::Withheld { remember: true, outage: None })
                }
            }
        }
        let leaders = shared.answer().map(|shared| Answer { item: answer.item, ..shared });
        self.claim.end(Ending::Shared(shared));
        if let Some((source, filler)) = source {
            tokio::spawn(Filling { flight: self, item, share }.run(source, filler));
        }
        leaders.ok_or(Setback::Missed.into())
    }

    /// Returns the body for the waiters, which is charged for as long as any of them has it.
    fn keep_whole(&mut self, item: &Item<P::Head>, share: Share, content: Content) -> Content {
        let budget = self.group.local.budget.clone();
        if self.is_stored {
            return content;
        } else if !self.would_store(share) {
            return budget.follow(content).content().clone();
        } else if budget.reserve(content.data.len()).is_none() {
            self.give_up_on_memory(share);
            return budget.follow(content).content().clone();
        }
        let body = budget.follow(content.detach());
        let content = body.content().clone();
        self.store(item.clone(), body);
        content
    }

    /// Whether this node keeps a complete result of this kind. Any that may be stored shows that
    /// its key is no longer private.
    pub(super) fn would_store(&self, share: Share) -> bool {
        let Group { local, policy, .. } = &*self.group;
        if share == Share::Store {
            local.private_keys.remove(self.claim.key().hash, policy.credentials(&self.query));
        }
        share == Share::Store
            && self.part.is_some_and(|part| local.has_room_for(part))
            && !self.group.node().is_closed()
    }

    pub(super) fn store(&mut self, item: Item<P::Head>, body: Charged) {
        let (group, part) = (&self.group, self.part.unwrap_or(Part::Hot));
        let for_tier =
            self.permit.take().map(|permit| (permit, item.clone(), body.content().clone()));
        if group.local.keep(&group.policy, &self.claim, item, body, part)
            && let Some((permit, item, content)) = for_tier
            && let Ok(deposit) = shared::deposit(group, &item, &content)
        {
            permit.keep(deposit);
        }
    }

    pub(super) fn give_up_on_memory(&mut self, share: Share) {
        self.group.counters.limits.add(Limit::HeldMemory);
        if share == Share::Store {
            self.drop_stale();
        }
    }

    pub(super) fn remember_private(&self) {
        self.group.local.remember_private(&self.claim, self.group.policy.credentials(&self.query));
    }

    /// The service has given something that is not stored, so the old entry is out of date.
    fn drop_stale(&mut self) {
        if self.had_stale || self.stale.is_some() {
            let Group { local, policy, .. } = &*self.group;
            let is_current = local.drop_entry(policy, &self.claim, &self.query);
            self.permit.take().filter(|_| is_current).into_iter().for_each(Permit::discard);
        }
    }
}
