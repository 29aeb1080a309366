//! What a flight does about a failed load: it starts a back-off, and lets the stale entry stand in.

use crate::group::{
    commit::Unfinished,
    outcome::{Outcome, Unanswered},
    policy::Rules,
    read::decide::RetryReason,
};
use crate::{
    entry::{Answer, Provenance, Share},
    error::{Failure, Fault},
    peer::message::Message,
    stats::{Count, Limit},
};

/// Puts the stale entry in the place of a failure, where the policy allows it.
pub(crate) fn cover<P: Rules, E>(
    flight: &mut Unfinished<P>,
    outcome: Outcome<P, E>,
) -> Outcome<P, E> {
    let Some(fault) = fault_of(flight, &outcome) else { return outcome };
    back_off(flight, &fault);
    let (policy, now) = (&flight.group.policy, flight.group.clock.now());
    let allows_stale = fault.outage.is_none_or(|outage| policy.allows_stale(&outage));
    let stale = flight.stale.take_if(|stale| {
        allows_stale && policy.is_usable_on_error(&flight.query, &stale.item, now)
    });
    let Some(stale) = stale else { return outcome };
    // The owner has its own waiters, and decides for them.
    if let Some(lease) = flight.lease.take() {
        lease.stream.send_last(&Message::Failed(fault));
    }
    flight.group.counters.add(Count::Fallback);
    (flight.is_stored, flight.approval) = (true, None);
    let provenance = Provenance { loaded: true, stale: true, ..Provenance::default() };
    Ok(Answer { provenance, ..stale.answer(Share::Fallback) })
}

fn fault_of<P: Rules, E>(flight: &Unfinished<P>, outcome: &Outcome<P, E>) -> Option<Fault> {
    let outage = match outcome {
        Err(Unanswered::Failed(fault, _)) => return Some(fault.clone()),
        Err(Unanswered::Retry(RetryReason::Outage(outage))) => Some(*outage),
        Ok(answer) if flight.was_loaded() => {
            let outage = flight.group.policy.outage(&flight.query, &answer.item.head);
            Some(outage).filter(|outage| outage.is_some() || answer.share == Share::Error)?
        }
        _ => return None,
    };
    Some(Fault { outage, ..Fault::unexplained() })
}

fn back_off<P: Rules>(flight: &Unfinished<P>, fault: &Fault) {
    let Unfinished { group, claim, query, stale, .. } = flight;
    let (back_offs, key, now) = (&group.local.back_offs, claim.key(), group.clock.now());
    let tags = || {
        group.local.flights.hashing().tags(&group.policy.tags_of_key(&key.bytes).iter().collect())
    };
    let mut had_room =
        fault.outage.is_none_or(|outage| back_offs.note_outage(key.hash, tags, outage, now));
    let was_tried = flight.was_loaded()
        && fault.failure != Failure::Busy
        && fault.outage.is_none_or(|outage| group.policy.allows_stale(&outage));
    if let Some(stale) = stale.as_ref().filter(|_| was_tried) {
        let variant = group.policy.variant_for(query, Some(&stale.item.head));
        had_room &= back_offs.note_failure(key.hash, group.caller(key, query, &variant), now);
    }
    if !had_room {
        group.counters.limits.add(Limit::BackOffTable);
    }
}
