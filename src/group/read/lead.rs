//! Leading a flight: fetching its result, and committing it.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::time::sleep;
use tracing::Instrument;

use super::decide::{Coalescing, Read};
use crate::{
    cluster::Session,
    error::Failure,
    group::{
        commit::commit,
        fetch::{fetch, search::Search},
        flight::Upstream,
        leader::Leader,
        memory::Placement,
        outcome::Outcome,
        policy::Rules,
        requester::Requester,
        source::load::{Load, Stale},
    },
    peer::message::Want,
    stats::{Count, Limit},
    sync::spawn,
};

/// How long a load keeps later reads waiting once all those who first waited for it have given up.
/// It may be hung, or only slow, so it goes on beside the next.
const DESERTED_FOR: Duration = Duration::from_secs(2);

/// What a read has decided about the flight that it leads.
pub(super) struct Course<P: Rules> {
    pub(super) read: Read,
    pub(super) upstream: Upstream,
    pub(super) coalescing: Coalescing,
    /// The session of the key's owner, unless that is this node.
    pub(super) owner: Option<Arc<Session>>,
    pub(super) placement: Option<Placement>,
    /// Memory's entry for the request.
    pub(super) stale: Stale<P>,
}

/// A flight that others may join runs on a task of its own, so that it outlives its caller.
/// Gives back the requester unless its request ran.
pub(super) async fn lead<P: Rules, L: Load<P>>(
    leader: Leader<P>,
    Course { read, upstream, coalescing, owner, placement, stale }: Course<P>,
    mut requester: Requester<L>,
) -> (Outcome<P, L::Error>, Requester<L>) {
    leader.group.counters.add(Count::Flight);
    if read.want() == Want::Refresh {
        leader.group.counters.add(Count::Refresh);
    }
    let span = tracing::debug_span!("flight", group = leader.group.name()).or_current();
    let work = async move {
        let mut search = Search::new(&leader, &read, coalescing, placement, stale);
        let fetched = tokio::select! {
            biased;
            fetched = fetch(&mut search, upstream, owner, &mut requester) => fetched,
            Some(never) = release_if_deserted(&leader) => match never {},
        };
        let findings = search.finish();
        (commit(leader, findings, fetched), requester)
    };
    let work = Box::pin(work.instrument(span));
    if coalescing != Coalescing::Shared {
        return work.await;
    }
    spawn(work).await.unwrap_or_else(|_| (Err(Failure::Panic.into()), Requester::Spent))
}

/// Lets the waiters of a load that seems to hang start another. It never gives a value.
async fn release_if_deserted<P: Rules>(
    Leader { group, claim, .. }: &Leader<P>,
) -> Option<Infallible> {
    let flight = claim.flight()?;
    flight.deserted().await;
    Box::pin(sleep(DESERTED_FOR)).await;
    // It may only be queueing, and another load would queue behind it.
    while !group.gate.has_free_turn() {
        Box::pin(sleep(DESERTED_FOR)).await;
    }
    group.counters.limits.add(Limit::DesertedLoad);
    flight.release_waiters();
    None
}
