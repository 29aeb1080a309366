//! Running a flight's load: the caller's own request, the owner's loader, or a peer's under a lease.

use std::{panic::AssertUnwindSafe, time::Duration};

use futures::{FutureExt, future::OptionFuture};
use tokio::time::timeout;

use super::{Fetched, Lease, search::Search};
use crate::{
    entry::{Answer, Share},
    error::{Failure, Fault},
    group::{
        commit::approval::Approval,
        leader::Leader,
        outcome::{Outcome, RetryReason, Unanswered},
        policy::Rules,
        requester::{Asker, Requester},
        source::{
            batch::Batchable,
            caller_bound::CallerBound,
            gate::{Exemption, Permit, Refusal},
            load::{Load, Prepared},
        },
        wire,
    },
    peer::{message::Message, stream::Lost},
    reason::Reason,
    stats::Count,
};

/// How long the owner's loader may take to bring a request to the layer. A limit in front of the
/// layer may be used up by the very callers that wait for this load, so the wait must end.
const PREPARE_TIMEOUT: Duration = Duration::from_millis(500);

/// Runs the requester's load. If `apart`, nobody else waits for it.
pub(super) async fn load<P: Rules, L: Load<P>>(
    search: &Search<'_, P>,
    requester: &mut Requester<L>,
    lease: Option<Lease>,
    apart: bool,
) -> Fetched<P, L::Error> {
    let loaded = match requester.take() {
        Requester::Nobody | Requester::Spent => return Fetched::Nothing(Unanswered::Absent),
        Requester::Caller(load) => for_caller(search, load, lease.is_some(), apart).await,
        Requester::Peer(asker) => match prepare(search, &asker).await {
            Some((load, is_batched)) => for_peer(search, load, is_batched).await,
            None => return Box::pin(lease_to(search, &asker)).await,
        },
    };
    match loaded {
        Ok((outcome, permit, approval)) => {
            Fetched::Loaded { outcome: as_loaded(search, outcome), permit, approval, lease }
        }
        Err(refusal) => Fetched::Refused { refusal, lease },
    }
}

type Loaded<P, E> = Result<(Outcome<P, E>, Permit, Option<Approval>), Refusal>;

async fn for_caller<P: Rules, L: Load<P>>(
    search: &Search<'_, P>,
    mut load: L,
    has_lease: bool,
    apart: bool,
) -> Loaded<P, L::Error> {
    let (bound, is_batched) = (load.caller_bound(), load.is_batched());
    let permit = admit(search, is_batched, has_lease).await?;
    let mut approval = load.take_approval();
    // Boxed here, or each future around it would copy it.
    let load = Box::pin(load.run(search.stale_for_load(), apart));
    let load = async {
        tokio::select! {
            biased;
            loaded = load => return loaded.map_err(|error| Unanswered::Failed(L::describe(&error), Some(error))),
            Some(()) = OptionFuture::from(approval.as_mut().map(Approval::caller_left)) => {}
            Some(()) = OptionFuture::from(bound.as_ref().map(CallerBound::caller_left)) => {}
        }
        Err(RetryReason::Abandoned.into())
    };
    // A load that holds up nobody else may take as long as its caller will wait.
    let is_timed = !apart || search.leader().claim.has_permit();
    let limit = is_timed.then(|| time_limit(search.leader(), is_batched));
    let outcome = supervise(search.leader(), &permit, limit, load).await;
    Ok((outcome, permit, approval))
}

/// The owner's own load for `asker`, and whether it joins a batch.
async fn prepare<P: Rules>(search: &Search<'_, P>, asker: &Asker) -> Option<(Prepared<P>, bool)> {
    let leader = search.leader();
    let loader = leader.group.loader().filter(|_| !asker.must_lease)?;
    let prepare =
        async { loader.prepare(leader.key(), &leader.query, search.stale_for_load()).await };
    let load =
        timeout(PREPARE_TIMEOUT, AssertUnwindSafe(prepare).catch_unwind()).await.ok()?.ok()?;
    Some((load?, loader.is_batched()))
}

async fn for_peer<P: Rules, E>(
    search: &Search<'_, P>,
    load: Prepared<P>,
    is_batched: bool,
) -> Loaded<P, E> {
    let permit = admit(search, is_batched, false).await?;
    let limit = Some(time_limit(search.leader(), is_batched));
    let outcome = supervise(search.leader(), &permit, limit, load.map(|loaded| Ok(loaded?))).await;
    Ok((outcome, permit, None))
}

/// Gets the load its permit. Under a lease, back-off is the owner's to decide, and it has done so.
async fn admit<P: Rules>(
    search: &Search<'_, P>,
    is_batched: bool,
    has_lease: bool,
) -> Result<Permit, Refusal> {
    let Leader { group, query, .. } = search.leader();
    search.offer_fallback(true);
    if is_batched {
        if !has_lease {
            group.gate.check(&search.applicant())?;
        }
        return Ok(group.gate.exempt(Exemption::InBatch));
    }
    query.leave_batch();
    if has_lease {
        group.gate.take_turn().await
    } else {
        group.gate.admit(&search.applicant()).await
    }
}

fn time_limit<P: Rules>(Leader { group, .. }: &Leader<P>, is_batched: bool) -> Duration {
    // A batch has yet to wait for its turn.
    if is_batched { group.settings.max_load() } else { group.settings.load_timeout }
}

/// Counts and times a load, and turns a panic or a timeout into a failure.
async fn supervise<P: Rules, E>(
    Leader { group, claim, .. }: &Leader<P>,
    permit: &Permit,
    limit: Option<Duration>,
    load: impl Future<Output = Outcome<P, E>>,
) -> Outcome<P, E> {
    group.counters.add(Count::Load);
    let start = group.clock.now();
    let load = AssertUnwindSafe(permit.run(claim.load_kind(), load)).catch_unwind();
    let ended = match limit {
        Some(limit) => timeout(limit, load).await,
        None => Ok(load.await),
    };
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

fn as_loaded<P: Rules, E>(search: &Search<'_, P>, outcome: Outcome<P, E>) -> Outcome<P, E> {
    outcome.map(|mut answer| {
        (answer.provenance.loaded, answer.provenance.stale) = (true, search.stale().is_some());
        answer
    })
}

/// Has the asker run the load, and takes its result.
async fn lease_to<P: Rules, E>(search: &Search<'_, P>, asker: &Asker) -> Fetched<P, E> {
    let Leader { group, query, .. } = search.leader();
    query.leave_batch();
    if let Err(refusal) = group.gate.check(&search.applicant()) {
        return Fetched::Refused { refusal, lease: None };
    }
    match timeout(group.settings.max_load(), exchange_lease(search, asker)).await {
        Ok(Ok(outcome)) => {
            Fetched::Leased { outcome: as_loaded(search, outcome), holder: asker.stream.clone() }
        }
        // The lease passes to the next waiter.
        Ok(Err(Lost)) | Err(_) => Fetched::Nothing(RetryReason::Abandoned.into()),
    }
}

async fn exchange_lease<P: Rules, E>(
    search: &Search<'_, P>,
    asker: &Asker,
) -> Result<Outcome<P, E>, Lost> {
    let (group, stream) = (&*search.leader().group, &asker.stream);
    group.counters.add(Count::Lease);
    asker.grant_lease();
    // A member of the first release ignores the doubt, and would revalidate whatever it is sent.
    let is_in_doubt = search.is_stale_in_doubt() && !stream.link().is_first_release();
    let stale = if is_in_doubt { search.stale().clone() } else { search.stale_for_load() };
    let stale =
        stale.and_then(|stale| wire::pack(group, stale.answer(Share::Store), asker.asked).ok());
    let granted = group.clock.now();
    stream.send(&Message::Lease { with_stale: stale.is_some(), is_in_doubt });
    if let Some(stale) = stale {
        stale.send(stream).await?;
    }
    match wire::outcome(group, stream, stream.recv().await?, granted).await? {
        Err(Unanswered::Failed(Fault { failure: Failure::Timeout, .. }, _))
        | Err(Unanswered::Absent | Unanswered::Retry(RetryReason::Unreadable)) => Err(Lost),
        outcome => Ok(outcome),
    }
}
