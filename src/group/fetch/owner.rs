//! Asking a key's owner, which answers or leases the load to this node.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::time::timeout;

use super::{Fetched, Lease, search::Search, service};
use crate::{
    cluster::Session,
    error::Failure,
    group::{
        Group,
        leader::Leader,
        outcome::RetryReason,
        policy::Rules,
        read::decide::Coalescing,
        requester::Requester,
        source::{
            batch::Batchable,
            load::{Load, Stale},
        },
        wire,
    },
    peer::{
        message::{Ask, Call, Message},
        stream::{Lost, Stream},
    },
    stats::{Count, Limit},
    time::Tick,
};

pub(super) async fn ask<P: Rules, L: Load<P>>(
    search: &mut Search<'_, P>,
    owner: &Session,
    requester: &mut Requester<L>,
) -> Fetched<P, L::Error> {
    let leader @ Leader { group, claim, query } = search.leader();
    if !group.may_keep_from(owner, leader.key()).await {
        search.keep_nothing();
    }
    let batch = match query.ticket() {
        Some(ticket) => Box::pin(ticket.before_asking(owner.hello.run)).await,
        None => None,
    };
    let ask = Ask {
        want: search.read().want(),
        alone: search.coalescing() == Coalescing::Alone,
        must_lease: requester.needs_caller(),
        query: group.policy.encode_query(query),
        batch,
    };
    let asked = group.clock.now();
    let stream = Arc::new(group.call(owner, Call::Ask(leader.key().clone(), ask)));
    let to_owner = Arc::downgrade(&stream);
    let tell_if_deserted = async {
        claim.flight()?.deserted().await;
        to_owner.upgrade()?.say_unwanted();
        None::<Infallible>
    };
    let heard = tokio::select! {
        biased;
        heard = hear(search, stream, asked, requester) => heard,
        Some(never) = tell_if_deserted => match never {},
    };
    heard.unwrap_or_else(|Lost| {
        tracing::debug!(owner = owner.hello.member, "the owner gave no answer");
        group.counters.add(Count::PeerError);
        Fetched::Nothing(RetryReason::MemberLost(owner.hello.run).into())
    })
}

async fn hear<P: Rules, L: Load<P>>(
    search: &mut Search<'_, P>,
    stream: Arc<Stream>,
    asked: Tick,
    requester: &mut Requester<L>,
) -> Result<Fetched<P, L::Error>, Lost> {
    let Leader { group, claim, .. } = search.leader();
    let released = async { Some(claim.flight()?.ending().await) };
    // The owner times the load, and pings show whether it is alive. This timeout is only a backstop.
    let reply = tokio::select! {
        biased;
        reply = timeout(group.settings.max_asking(), stream.recv()) => reply,
        Some(_) = released => return Ok(Fetched::Nothing(RetryReason::Missed.into())),
    };
    let Ok(reply) = reply else {
        group.counters.limits.add(Limit::PeerWait);
        return Ok(Fetched::Nothing(Failure::Timeout.into()));
    };
    // The owner may know that this node's copy is out of date, so only its own stale entry counts.
    search.replace_stale(None);
    match reply? {
        Message::Lease { with_stale, is_in_doubt } => {
            let granted = group.clock.now();
            if with_stale {
                search.replace_stale(Box::pin(receive_stale(group, &stream, asked)).await?);
            }
            search.doubt_stale(is_in_doubt);
            Ok(Box::pin(service::load(search, requester, Some(Lease { stream, granted }), false))
                .await)
        }
        reply => {
            let outcome = wire::outcome(group, &stream, reply, asked).await?;
            group.counters.add(Count::PeerFetch);
            group.counters.peer_latency.record(asked, group.clock.now());
            Ok(Fetched::FromOwner { outcome, link: stream.link().clone() })
        }
    }
}

async fn receive_stale<P: Rules>(
    group: &Group<P>,
    stream: &Arc<Stream>,
    asked: Tick,
) -> Result<Stale<P>, Lost> {
    let receive = async {
        let Message::Answer(theirs) = stream.recv().await? else { return Err(Lost) };
        wire::receive_entry(group, stream, theirs, asked, Duration::ZERO).await
    };
    Ok(group.in_time(receive).await?.map(Arc::new))
}
