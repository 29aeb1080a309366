//! The end of a flight. `plan/` says what to do with what was fetched, and this carries that out:
//! `publisher.rs` stores it and tells the waiters, and `fill.rs` moves a body that is still arriving.

pub(super) mod approval;
mod fill;
mod plan;
mod publisher;

use std::sync::Arc;

use futures::FutureExt;

use self::{
    approval::Approval,
    fill::{Fill, Supplier, Unapproved},
    plan::{Action, Facts, Got, Origin, StaleFacts, Withholding, plan},
    publisher::Publisher,
};
use super::{
    fetch::{Fetched, Lease, search::Findings},
    flight::{Shared, SharedBody},
    leader::Leader,
    outcome::{Outcome, RetryReason, Unanswered},
    policy::Rules,
    source::{back_off::BackOff, gate::Refusal, load::Stale},
    stale,
};
use crate::{
    body::{Filler, Payload, SMALL_BODY},
    entry::{Answer, Item, Provenance, Share},
    error::{Failure, Fault},
    reason::Reason,
    stats::Limit,
};

/// Ends the flight, now or on a task of its own. Returns the leader's own outcome.
pub(super) fn commit<P: Rules, E>(
    leader: Leader<P>,
    findings: Findings<P>,
    fetched: Fetched<P, E>,
) -> Outcome<P, E> {
    let is_backed_off =
        matches!(fetched, Fetched::Refused { refusal: Refusal::BackOff(BackOff::IfStale), .. });
    let (origin, outcome, Attachments { supplier, approval, lease, entry }) = open(fetched);
    let outcome = outcome.map(|answer| within_limits(&leader, answer, supplier.as_ref()));
    let facts = gather_facts(&leader, &findings, origin, &outcome, is_backed_off);
    let plan = plan(facts);

    let (group, stale) = (leader.group.clone(), findings.stale.clone());
    let applicant = leader.applicant(stale.as_deref());
    plan.outage.inspect(|&outage| group.gate.note_outage(&applicant, outage, !origin.is_load()));
    if plan.backs_off {
        group.gate.note_failure(&applicant);
    }
    if origin == Origin::BackOff && !matches!(plan.action, Action::ServeStale(_)) {
        group.counters.limits.add(Limit::BackOff);
    }
    let mut publisher = Publisher::new(leader, origin, findings, entry, lease);
    if !matches!(plan.action, Action::Share { needs_approval: true, .. }) {
        publisher.count_not_stored(plan.reason);
    }
    let outcome = outcome.map(|answer| answer.because(plan.reason));
    match (plan.action, stale, outcome) {
        (Action::ServeStale(cause), Some(stale), outcome) => {
            let fault = match outcome {
                Err(Unanswered::Failed(fault, _)) => fault,
                _ => Fault { outage: plan.outage, ..Fault::unexplained() },
            };
            let answer = stale::answer(&group, &stale, cause);
            publisher.fall_back(fault);
            share(publisher, answer, None, None)
        }
        (Action::Share { placement, drops_stale, .. }, _, Ok(answer)) => {
            publisher.place(placement, answer.provenance);
            if drops_stale {
                publisher.drop_stale();
            }
            share(publisher, answer, supplier, approval)
        }
        (Action::Withhold(withholding), _, outcome) => {
            publisher.withhold(withholding);
            let share = |share: Share| if share.is_private() { share } else { Share::Caller };
            outcome.map(|answer| Answer { share: share(answer.share), ..answer })
        }
        (_, _, outcome) => {
            let (fault, error) = outcome.err().unwrap_or(Unanswered::Absent).into_failure();
            publisher.fail(fault.clone());
            Err(Unanswered::Failed(fault, error))
        }
    }
}

/// What comes with a result, and plays no part in the plan.
struct Attachments<P: Rules> {
    supplier: Option<Supplier>,
    approval: Option<Approval>,
    lease: Option<Lease>,
    /// The entry that a tier has found.
    entry: Stale<P>,
}

fn open<P: Rules, E>(fetched: Fetched<P, E>) -> (Origin, Outcome<P, E>, Attachments<P>) {
    let none = Attachments { supplier: None, approval: None, lease: None, entry: None };
    match fetched {
        Fetched::Stored(hit) => {
            let provenance = Provenance { peer: hit.is_remote, ..Provenance::default() };
            let answer = Answer { provenance, ..hit.entry.answer(Share::Store) };
            (
                Origin::Tier(hit.promotion),
                Ok(answer),
                Attachments { entry: Some(hit.entry), ..none },
            )
        }
        Fetched::FromOwner { outcome, link } => {
            (Origin::Owner, outcome, Attachments { supplier: Some(Supplier::Owner(link)), ..none })
        }
        Fetched::Loaded { outcome, permit, approval, lease } => {
            let origin =
                Origin::Service { has_lease: lease.is_some(), needs_approval: approval.is_some() };
            let owner = lease.as_ref().map(|lease| Arc::downgrade(&lease.stream));
            let supplier = Some(Supplier::Service { _permit: permit, owner });
            (origin, outcome, Attachments { supplier, approval, lease, ..none })
        }
        Fetched::Leased { outcome, holder } => (
            Origin::LeaseHolder,
            outcome,
            Attachments { supplier: Some(Supplier::LeaseHolder(holder)), ..none },
        ),
        Fetched::Refused { refusal, lease } => {
            let (origin, why) = match refusal {
                Refusal::Busy => (Origin::Nowhere, Failure::Busy.into()),
                Refusal::BackOff(BackOff::Always(outage)) => {
                    (Origin::BackOff, RetryReason::Outage(outage).into())
                }
                Refusal::BackOff(BackOff::IfStale) => (Origin::BackOff, RetryReason::Missed.into()),
            };
            (origin, Err(why), Attachments { lease, ..none })
        }
        Fetched::Nothing(why) => (Origin::Nowhere, Err(why), none),
    }
}

/// Makes an answer that is past a limit private, and gives any other the tags of its key.
fn within_limits<P: Rules>(
    leader: &Leader<P>,
    mut answer: Answer<P::Head>,
    supplier: Option<&Supplier>,
) -> Answer<P::Head> {
    let group = &leader.group;
    let is_too_long = answer.body.length().is_some_and(|n| n > group.settings.max_entry as u64);
    let has_too_many_tags = answer.item.tags.check().is_err();
    if has_too_many_tags {
        answer.item.tags = Default::default();
    }
    if has_too_many_tags || is_too_long && !answer.share.is_private() {
        (answer.share, answer.provenance.reason) = (Share::Uncacheable, Some(Reason::TooLarge));
        group.counters.limits.add(Limit::EntrySize);
    }
    let has_key_tags =
        supplier.and_then(Supplier::link).is_some_and(|link| !link.is_first_release());
    if !answer.share.is_private() && !has_key_tags {
        answer.item.tags.add(&group.policy.tags_of_key(leader.key()));
    }
    answer
}

/// If it `is_backed_off`, the gate has just found the stale entry to be usable.
fn gather_facts<P: Rules, E>(
    Leader { group, query, .. }: &Leader<P>,
    findings: &Findings<P>,
    origin: Origin,
    outcome: &Outcome<P, E>,
    is_backed_off: bool,
) -> Facts {
    let policy = &group.policy;
    let got = match outcome {
        Ok(Answer { item, share, provenance, .. }) => Got::Answer {
            share: *share,
            reason: provenance.reason,
            outage: policy.outage(query, &item.head),
        },
        Err(Unanswered::Failed(Fault { failure: Failure::Busy, .. }, _)) => Got::Busy,
        Err(Unanswered::Failed(fault, _)) => {
            Got::Failure { outage: fault.outage, if_own: policy.own_failure(query, &fault.failure) }
        }
        Err(Unanswered::Retry(reason)) => Got::Retry(*reason),
        Err(Unanswered::Absent) => Got::Retry(RetryReason::Missed),
    };
    let stale = findings.stale.as_ref().map(|entry| StaleFacts {
        is_usable: is_backed_off || stale::is_usable(group, query, entry),
    });
    let allows_stale = got.outage().is_none_or(|outage| policy.allows_stale(&outage));
    Facts { origin, got, placement: findings.placement, stale, allows_stale }
}

/// Gives `answer` to the waiters and the store, and returns the leader's own.
fn share<P: Rules, E>(
    mut publisher: Publisher<P>,
    mut answer: Answer<P::Head>,
    supplier: Option<Supplier>,
    approval: Option<Approval>,
) -> Outcome<P, E> {
    let group = publisher.group().clone();
    let item = Item { head: group.policy.for_others(&answer.item.head), ..answer.item.clone() };
    let Answer { share, provenance, .. } = answer;
    answer.body.gather(SMALL_BODY).now_or_never();
    let (body, arriving) = match answer.body {
        // Until it is approved and stored, only the caller's own reader holds it.
        Payload::Whole(content) if approval.is_some() => {
            (SharedBody::Whole(group.budget.follow(content).content().clone()), None)
        }
        Payload::Whole(content) => (SharedBody::Whole(content), None),
        source => {
            let Some(charge) = publisher.reserve_for(source.length(), &item.head) else {
                let reason = provenance.reason.or(publisher.give_up_on_memory(share));
                publisher.withhold(Withholding::of(RetryReason::Unbuffered));
                return Ok(Answer { body: source, ..answer }.because(reason));
            };
            let filler = Filler::new(source.length(), charge);
            (SharedBody::Filling(filler.fill().clone()), Some((source, filler)))
        }
    };
    let outage = publisher.outage(&item.head);
    let mut shared = Shared { item: item.clone(), share, provenance, body, outage };
    if approval.is_none() {
        shared = publisher.store_if_whole(shared);
    }
    // The leader's reader exists before the first byte is moved, so it cannot miss the start.
    let leaders = shared.answer().map(|shared| Answer { item: answer.item, ..shared });
    let unapproved = match approval {
        Some(approval) => Some(Unapproved::new(shared, approval, group.settings.load_timeout)),
        None => {
            publisher.publish(shared);
            None
        }
    };
    if let Some((source, filler)) = arriving {
        tokio::spawn(Fill::new(publisher, item, share, supplier).run(source, filler, unapproved));
    } else if let Some(unapproved) = unapproved {
        tokio::spawn(async move {
            let (_, _receipt) = unapproved.settle(&mut publisher).await;
            drop(publisher);
        });
    }
    leaders.ok_or(RetryReason::Missed.into())
}
