//! What becomes of a flight's result, from the moment that its head is known.

use std::sync::Arc;

use futures::FutureExt;

use crate::group::{
    commit::Unfinished,
    commit::fill::Filling,
    commit::sharing::{self, Unapproved},
    flight::{Ending, Shared, SharedBody},
    outcome::Outcome,
    policy::Rules,
    read::decide::RetryReason,
};
use crate::{
    body::{Filler, Payload, SMALL_BODY},
    entry::{Answer, Item, Share},
};

/// Ends the flight, now or on a task of its own. Returns the leader's own outcome.
pub(crate) fn end<P: Rules, E>(mut flight: Unfinished<P>, outcome: Outcome<P, E>) -> Outcome<P, E> {
    let mut answer = flight.settle(outcome)?;
    if answer.share.is_private() {
        return Ok(answer);
    }
    let (group, Answer { share, provenance, .. }) = (flight.group.clone(), &answer);
    let (share, provenance, approval) = (*share, *provenance, flight.approval.take());
    let item = Item { head: group.policy.for_others(&answer.item.head), ..answer.item.clone() };
    if share == Share::Once {
        flight.drop_stale();
    }
    answer.body.gather(SMALL_BODY).now_or_never();
    let (body, source) = match answer.body {
        // Until it is stored, only the caller's own reader holds it.
        Payload::Whole(content) if approval.is_some() => {
            (SharedBody::Whole(group.local.budget.follow(content).content().clone()), None)
        }
        Payload::Whole(content) => (SharedBody::Whole(content), None),
        source => {
            let length = source.length().map_or(0, |n| usize::try_from(n).unwrap_or(usize::MAX));
            let Some(charge) = group.local.reserve(length, flight.claim.waiters() > 0) else {
                answer.provenance.reason = provenance.reason.or(flight.give_up_on_memory(share));
                flight.withhold(Ending::Retry(RetryReason::Unbuffered));
                return Ok(Answer { body: source, ..answer });
            };
            let filler = Filler::new(source.length(), charge);
            let variant = group.policy.variant_for(&flight.query, Some(&item.head));
            flight.claim.add_key(group.coalescing_key(flight.claim.key(), &variant));
            (SharedBody::Filling(filler.fill().clone()), Some((source, filler)))
        }
    };
    let outage = group.policy.outage(&flight.query, &item.head);
    let mut shared = Shared { item: item.clone(), share, provenance, body, outage };
    if approval.is_none() {
        sharing::store_if_whole(&mut flight, &mut shared);
    }
    // The leader's reader exists before the first byte is moved, so it cannot miss the start.
    let leaders = shared.answer().map(|shared| Answer { item: answer.item, ..shared });
    let owner = flight.lease.as_ref().map(|lease| Arc::downgrade(&lease.stream));
    let unapproved = match approval {
        Some(approval) => Some(Unapproved {
            shared,
            ruling: approval.ruling(group.settings.load_timeout).boxed(),
        }),
        None => {
            sharing::publish(&mut flight, shared);
            None
        }
    };
    if let Some((source, filler)) = source {
        tokio::spawn(Filling { flight, item, share, owner }.run(source, filler, unapproved));
    } else if let Some(Unapproved { shared, ruling }) = unapproved {
        flight.turn = None;
        tokio::spawn(async move {
            let (ruling, _receipt) = ruling.await;
            sharing::obey(&mut flight, shared, ruling);
            drop(flight);
        });
    }
    leaders.ok_or(RetryReason::Missed.into())
}
