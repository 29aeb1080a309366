//! Calling the wrapped service: the caller's own, the owner's loader, or a peer's under a lease.

use std::{panic::AssertUnwindSafe, sync::atomic::Ordering::SeqCst, time::Duration};

use futures::{FutureExt, future::OptionFuture};
use tokio::time::timeout;

use super::{
    approval::Approval,
    decide::Setback,
    ending::Unfinished,
    outcome::{Asker, Outcome, Requester, Unanswered},
    policy::{Load, Prepared, Rules},
    wire,
};
use crate::{
    entry::{Answer, Share},
    error::Failure,
    peer::{message::Message, stream::Lost},
    reason::Reason,
    stats::Count,
};

/// How long the owner's loader may take to bring a request to the layer. A limit in front of the
/// layer may be used up by the very callers that wait for this load, so the wait must end.
const PREPARE_TIMEOUT: Duration = Duration::from_millis(500);

tokio::task_local! {
    static RUNNING_FLIGHT: usize;
}

/// The id of the flight whose load this task is running.
pub(super) fn running_flight() -> Option<usize> {
    RUNNING_FLIGHT.try_with(|id| *id).ok()
}

/// Runs the flight's load. If `apart`, nobody else waits for it, so unless it holds a slot, the
/// wait is its caller's to bound.
pub(super) async fn run<P: Rules, L: Load<P>>(
    flight: &mut Unfinished<P>,
    requester: &mut Requester<L>,
    apart: bool,
) -> Outcome<P, L::Error> {
    let mut answer = match std::mem::replace(requester, Requester::Spent) {
        Requester::Nobody | Requester::Spent => Err(Unanswered::Absent),
        Requester::Caller(mut load) => {
            let failed = |error| Unanswered::Failed(L::describe(&error), Some(error));
            let (stale, mut approval) = (flight.stale_for_load(), load.take_approval());
            let load = async {
                tokio::select! {
                    biased;
                    loaded = load.run(stale, apart) => loaded.map_err(failed),
                    Some(()) = OptionFuture::from(approval.as_mut().map(Approval::caller_left)) => {
                        Err(Setback::Missed.into())
                    }
                }
            };
            let timed = !apart || flight.claim.has_slot();
            let outcome = supervise(flight, timed, load).await;
            flight.approval = approval;
            outcome
        }
        Requester::Peer(asker) => match prepare(flight, &asker).await {
            Some(load) => supervise(flight, true, load.map(|loaded| Ok(loaded?))).await,
            None => {
                let leased = timeout(flight.group.settings.load_timeout, lease(flight, &asker));
                // The lease passes to the next waiter.
                leased.await.unwrap_or(Err(Lost)).unwrap_or(Err(Setback::Missed.into()))
            }
        },
    }?;
    (answer.provenance.loaded, answer.provenance.stale) = (true, flight.stale.is_some());
    Ok(answer)
}

async fn prepare<P: Rules>(flight: &Unfinished<P>, asker: &Asker) -> Option<Prepared<P>> {
    let (loader, key) =
        (flight.group.loader().filter(|_| !asker.must_lease)?, &flight.claim.key().bytes);
    let prepare = async { loader.prepare(key, &flight.query, flight.stale_for_load()).await };
    timeout(PREPARE_TIMEOUT, AssertUnwindSafe(prepare).catch_unwind()).await.ok()?.ok()?
}

/// Counts and times a load, and turns its panic or its lateness into a failure.
async fn supervise<P: Rules, E>(
    flight: &mut Unfinished<P>,
    timed: bool,
    load: impl Future<Output = Outcome<P, E>>,
) -> Outcome<P, E> {
    flight.ran_here = true;
    let group = &flight.group;
    group.counters.add(Count::Load);
    let start = group.clock.now();
    let load =
        AssertUnwindSafe(RUNNING_FLIGHT.scope(flight.claim.flight_id(), load)).catch_unwind();
    let ended =
        if timed { timeout(group.settings.load_timeout, load).await } else { Ok(load.await) };
    let outcome = match ended {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(_)) => Err(Failure::Panic.into()),
        Err(_) => Err(Failure::Timeout.into()),
    };
    group.counters.load_latency.record(start, group.clock.now());
    match &outcome {
        Err(Unanswered::Setback(_)) => group.counters.not_stored(Reason::Abandoned),
        Err(_) => group.counters.not_stored(Reason::Failed),
        Ok(_) => {}
    }
    let failed =
        matches!(outcome, Err(Unanswered::Failed(..)) | Ok(Answer { share: Share::Error, .. }));
    if failed {
        group.counters.add(Count::LoadError);
    }
    tracing::debug!(group = group.name(), failed, "loaded");
    outcome
}

/// Has the asker load, and takes its result.
async fn lease<P: Rules, E>(
    flight: &mut Unfinished<P>,
    Asker { stream, asked, leased, .. }: &Asker,
) -> Result<Outcome<P, E>, Lost> {
    let group = &*flight.group;
    group.counters.add(Count::Lease);
    leased.store(true, SeqCst);
    let stale = flight.stale_for_load().map(|stale| stale.answer(Share::Store));
    let stale = stale.and_then(|stale| wire::pack(group, stale, *asked).ok());
    let granted = group.clock.now();
    stream.send(&Message::Lease { with_stale: stale.is_some() });
    if let Some(stale) = stale {
        stale.send(stream).await?;
    }
    (flight.sender, flight.leased_to) = (Some(stream.link().clone()), Some(stream.clone()));
    match wire::outcome(group, stream, stream.recv().await?, granted).await? {
        Err(Unanswered::Failed(Failure::Timeout, _))
        | Err(Unanswered::Absent | Unanswered::Setback(Setback::Unreadable)) => Err(Lost),
        outcome => Ok(outcome),
    }
}
