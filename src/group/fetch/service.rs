//! Calling the wrapped service: the caller's own, the owner's loader, or a peer's under a lease.

use std::{panic::AssertUnwindSafe, sync::atomic::Ordering::SeqCst, time::Duration};

use futures::{FutureExt, future::OptionFuture};
use tokio::time::timeout;

use crate::group::{
    CallerBound,
    commit::Unfinished,
    commit::approval::Approval,
    outcome::{Asker, Outcome, Requester, Unanswered},
    policy::{Load, Prepared, Rules},
    read::decide::RetryReason,
    source::source_limit::{SourceLimit, Turn},
    wire,
};
use crate::{
    entry::{Answer, Share},
    error::{Failure, Fault},
    peer::{message::Message, stream::Lost},
    reason::Reason,
    stats::Count,
};

/// How long the owner's loader may take to bring a request to the layer. A limit in front of the
/// layer may be used up by the very callers that wait for this load, so the wait must end.
const PREPARE_TIMEOUT: Duration = Duration::from_millis(500);

/// The load that a task is running.
#[derive(Clone, Debug)]
pub(crate) struct Running {
    /// Zero if nobody can join its flight, or if it is a batch.
    pub(crate) flight: usize,
    pub(crate) is_batch: bool,
    /// The id of its group's turns.
    pub(crate) source_limit: usize,
    pub(crate) turn: Turn,
}

tokio::task_local! {
    static RUNNING: Option<Running>;
}

pub(crate) fn running() -> Option<Running> {
    RUNNING.try_with(Clone::clone).ok().flatten()
}

pub(crate) fn running_as<F: Future>(
    load: Option<Running>,
    work: F,
) -> impl Future<Output = F::Output> {
    RUNNING.scope(load, work)
}

/// Runs `batch` as one load, once it has one of `source_limit`.
pub(crate) async fn as_batch<T>(
    source_limit: &SourceLimit,
    batch: impl Future<Output = T>,
) -> Result<T, Failure> {
    let running = Running {
        flight: 0,
        is_batch: true,
        source_limit: source_limit.id(),
        turn: source_limit.take().await?,
    };
    Ok(running_as(Some(running), batch).await)
}

/// Runs the flight's load. If `apart`, nobody else waits for it, so unless it holds a slot, the
/// wait is its caller's to bound.
pub(crate) async fn run<P: Rules, L: Load<P>>(
    flight: &mut Unfinished<P>,
    requester: &mut Requester<L>,
    apart: bool,
) -> Outcome<P, L::Error> {
    let mut answer = match std::mem::replace(requester, Requester::Spent) {
        Requester::Nobody | Requester::Spent => Err(Unanswered::Absent),
        Requester::Caller(mut load) => {
            let failed = |error| Unanswered::Failed(L::describe(&error), Some(error));
            let (stale, mut approval) = (flight.stale_for_load(), load.take_approval());
            let (caller_bound, is_batched) = (load.caller_bound(), load.is_batched());
            // Boxed here, or each future around it would copy it.
            let load = Box::pin(load.run(stale, apart));
            let load = async {
                tokio::select! {
                    biased;
                    loaded = load => return loaded.map_err(failed),
                    Some(()) = OptionFuture::from(approval.as_mut().map(Approval::caller_left)) => {}
                    Some(()) = OptionFuture::from(caller_bound.as_ref().map(CallerBound::caller_left)) => {}
                }
                Err(RetryReason::Abandoned.into())
            };
            let timed = !apart || flight.claim.has_slot();
            let outcome = supervise(flight, timed, is_batched, load).await;
            flight.approval = approval;
            outcome
        }
        Requester::Peer(asker) => match prepare(flight, &asker).await {
            Some((load, is_batched)) => {
                supervise(flight, true, is_batched, load.map(|loaded| Ok(loaded?))).await
            }
            None => {
                flight.group.leave_batch(&flight.query);
                let leased =
                    Box::pin(timeout(flight.group.settings.max_load(), lease(flight, &asker)));
                // The lease passes to the next waiter.
                leased.await.unwrap_or(Err(Lost)).unwrap_or(Err(RetryReason::Abandoned.into()))
            }
        },
    }?;
    (answer.provenance.loaded, answer.provenance.stale) = (true, flight.stale.is_some());
    Ok(answer)
}

/// The owner's own load for `asker`, and whether it joins a batch.
async fn prepare<P: Rules>(flight: &Unfinished<P>, asker: &Asker) -> Option<(Prepared<P>, bool)> {
    let (loader, key) =
        (flight.group.loader().filter(|_| !asker.must_lease)?, &flight.claim.key().bytes);
    let prepare = async { loader.prepare(key, &flight.query, flight.stale_for_load()).await };
    let load =
        timeout(PREPARE_TIMEOUT, AssertUnwindSafe(prepare).catch_unwind()).await.ok()?.ok()?;
    Some((load?, loader.is_batched()))
}

/// Counts and times a load once it has its turn, and turns its panic or its lateness into a failure.
async fn supervise<P: Rules, E>(
    flight: &mut Unfinished<P>,
    timed: bool,
    is_batched: bool,
    load: impl Future<Output = Outcome<P, E>>,
) -> Outcome<P, E> {
    flight.offer_fallback(true);
    let group = &flight.group;
    if !is_batched {
        group.leave_batch(&flight.query);
        flight.turn = group.source_limit.take().await?;
    }
    flight.ran_here = true;
    group.counters.add(Count::Load);
    let start = group.clock.now();
    let running = Running {
        flight: flight.claim.flight_id(),
        is_batch: false,
        source_limit: group.source_limit.id(),
        turn: flight.turn.clone(),
    };
    let load = AssertUnwindSafe(running_as(Some(running), load)).catch_unwind();
    // A batch has yet to wait for its turn.
    let left = if is_batched { group.settings.max_load() } else { group.settings.load_timeout };
    let ended = if timed { timeout(left, load).await } else { Ok(load.await) };
    let outcome = match ended {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(_)) => Err(Failure::Panic.into()),
        Err(_) => Err(Failure::Timeout.into()),
    };
    group.counters.load_latency.record(start, group.clock.now());
    match &outcome {
        Err(Unanswered::Retry(_)) => group.counters.not_stored(Reason::Abandoned),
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
    // A member of the first release would revalidate whatever it is sent.
    let is_in_doubt = flight.is_stale_in_doubt && !stream.link().is_first_release();
    let stale = if is_in_doubt { flight.stale.clone() } else { flight.stale_for_load() };
    let stale = stale.map(|stale| stale.answer(Share::Store));
    let stale = stale.and_then(|stale| wire::pack(group, stale, *asked).ok());
    let granted = group.clock.now();
    stream.send(&Message::Lease { with_stale: stale.is_some(), is_in_doubt });
    if let Some(stale) = stale {
        stale.send(stream).await?;
    }
    (flight.sender, flight.leased_to) = (Some(stream.link().clone()), Some(stream.clone()));
    match wire::outcome(group, stream, stream.recv().await?, granted).await? {
        Err(Unanswered::Failed(Fault { failure: Failure::Timeout, .. }, _))
        | Err(Unanswered::Absent | Unanswered::Retry(RetryReason::Unreadable)) => Err(Lost),
        outcome => Ok(outcome),
    }
}
