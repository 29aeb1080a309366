//! The end of a flight: who gets the result, and whether it is stored.

use std::sync::Arc;

use futures::FutureExt;

use super::{
    Group,
    flight::{Landing, Shared, SharedBody},
    policy::Rules,
    pump::Pump,
    trip::{Lease, Outcome, Trip, Unanswered},
};
use crate::{
    body::{Filler, Payload},
    entry::{Answer, Item, Share, Tags, Trail},
    error::Failure,
    peer::message::Message,
    stats::Count,
};

impl<P: Rules> Group<P> {
    /// Tells the waiters, and the owner if the load was leased. Returns the leader's own outcome.
    pub(super) fn land<L, E>(
        self: &Arc<Self>,
        mut trip: Trip<P, L>,
        outcome: Outcome<P, E>,
    ) -> Outcome<P, E> {
        let outcome = self.fall_back(&mut trip, outcome).map(|answer| self.within_limits(answer));
        let landing = match outcome {
            Ok(answer) if !answer.share.is_private() => return self.share(trip, answer),
            Ok(Answer { share, .. }) => Landing::Released { remember: share == Share::Uncacheable },
            Err(Unanswered::Withheld { remember }) => Landing::Released { remember },
            Err(Unanswered::Failed(ref failure, _)) => Landing::Failed(failure.clone()),
            Err(Unanswered::Again { own }) => Landing::Again { own },
            Err(Unanswered::Absent) => Landing::Again { own: false },
        };
        if let Landing::Released { remember: true } = landing {
            self.remember_uncacheable(&trip.pilot, self.policy.credentials(&trip.query));
            self.drop_stale(&mut trip);
        }
        match (&trip.lease, &landing) {
            (Some(lease), &Landing::Released { remember }) => {
                lease.stream.send_last(&Message::Withheld { remember });
            }
            (Some(lease), Landing::Failed(failure)) => {
                lease.stream.send_last(&Message::Failed(failure.clone()));
            }
            _ => {}
        }
        trip.pilot.flight.land(landing);
        outcome
    }

    /// Puts the stale entry in the place of a failure, where the policy allows it.
    fn fall_back<L, E>(&self, trip: &mut Trip<P, L>, outcome: Outcome<P, E>) -> Outcome<P, E> {
        let failure = match &outcome {
            Err(Unanswered::Failed(failure, _)) => failure.clone(),
            Ok(Answer { share: Share::Error, .. }) => Failure::Load("".into()),
            _ => return outcome,
        };
        let now = self.clock.now();
        let Some(stale) =
            trip.stale.take_if(|s| self.policy.covers_error(&trip.query, &s.item, now))
        else {
            return outcome;
        };
        // The owner has its own waiters, and decides for them.
        if let Some(lease) = trip.lease.take() {
            lease.stream.send_last(&Message::Failed(failure));
        }
        self.counters.add(Count::Fallback);
        let trail = Trail { loaded: true, stale: true, ..Trail::default() };
        Ok(Answer { trail, ..stale.answer(Share::Fallback) })
    }

    fn within_limits(&self, mut answer: Answer<P::Head>) -> Answer<P::Head> {
        let too_long = answer.body.length().is_some_and(|n| n > self.settings.max_entry as u64);
        if answer.item.tags.check().is_err() {
            (answer.share, answer.item.tags) = (Share::Uncacheable, Default::default());
        } else if too_long && !answer.share.is_private() {
            answer.share = Share::Uncacheable;
        }
        answer
    }

    fn share<L, E>(
        self: &Arc<Self>,
        mut trip: Trip<P, L>,
        answer: Answer<P::Head>,
    ) -> Outcome<P, E> {
        let Answer { item: own, share, trail, mut body } = answer;
        let item = Item { head: self.policy.for_others(&own.head), ..own.clone() };
        let to_store = (trip.store && share == Share::Store).then(|| item.clone());
        if share == Share::Once {
            self.drop_stale(&mut trip);
        }
        let credentials = self.policy.credentials(&trip.query);

        body.gather(self.settings.max_entry).now_or_never();
        let (body, filling) = match body {
            Payload::Whole(content) => {
                if share == Share::Store {
                    self.passes.remove(trip.key(), credentials);
                }
                if let Some(item) = to_store {
                    self.keep(&trip.pilot, trip.permit.take(), item, !trip.owned, || {
                        content.detach()
                    });
                }
                (SharedBody::Whole(content), None)
            }
            body => {
                let filler = Filler::new(body.length());
                (SharedBody::Filling(filler.fill().clone()), Some((filler, body, to_store)))
            }
        };
        let shared = Shared { item, share, trail, body };
        // Both readers exist before the first byte is pumped, so neither can miss the start.
        if let Some((lease, answer)) = trip.lease.take().and_then(|l| Some((l, shared.answer()?))) {
            self.return_lease(lease, answer);
        }
        let leaders = shared.answer().map(|answer| Answer { item: own, ..answer });
        trip.pilot.flight.land(Landing::Answer(shared));
        if let Some((filler, body, item)) = filling {
            let pump = Pump {
                pilot: trip.pilot,
                permit: trip.permit,
                item,
                storable: share == Share::Store,
                hot: !trip.owned,
                credentials,
            };
            tokio::spawn(self.clone().pump(pump, body, filler));
        }
        leaders.ok_or(Unanswered::Again { own: false })
    }

    fn return_lease(&self, Lease { stream, granted }: Lease, answer: Answer<P::Head>) {
        match self.pack(answer, granted) {
            Ok(packed) => self.node().spawn(async move { packed.send_last(&stream).await }),
            Err(_) => stream.send_last(&Message::Withheld { remember: true }),
        }
    }

    /// The service has given something that is not stored, so the old entry is out of date. What
    /// an overtaken flight would find in its place is newer than its own result.
    fn drop_stale<L>(&self, trip: &mut Trip<P, L>) {
        if trip.had_stale || trip.stale.is_some() {
            let permit = trip.permit.take();
            trip.pilot.flight.unless_overtaken(&Tags::default(), || {
                let stale = self.find(trip.key(), &trip.query, self.clock.now(), &mut None);
                stale.into_iter().for_each(|(entry, _)| self.store.discard(&entry));
                permit.into_iter().for_each(|permit| permit.discard());
            });
        }
    }
}
