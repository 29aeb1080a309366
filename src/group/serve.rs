//! Answering a peer that takes this node for a key's owner.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    Group, memory,
    outcome::Unanswered,
    policy::Rules,
    read::decide::Read,
    requester::{Asker, Requester},
    source::{batch::Batchable, load::NoLoad},
    wire,
};
use crate::{
    cluster::{Owner, Session},
    entry::Share,
    error::{Failure, Fault},
    peer::{
        message::{Ask, Message},
        stream::Stream,
    },
    stats::Count,
    time::{Standing, Tick},
};

/// Dropping `stream` unanswered sends the peer to the next owner.
pub(super) fn ask<P: Rules>(
    group: Arc<Group<P>>,
    peer: &Arc<Session>,
    stream: Stream,
    key: Bytes,
    ask: Ask,
) {
    let asked = group.clock.now();
    group.counters.add(Count::PeerRequest);
    if !matches!(group.node().members.owner(&key, &[]), Owner::Me) {
        group.counters.add(Count::PeerRequestNotOwned);
    }
    // A copy, so that a slow load does not keep the link's read buffer alive.
    let Ok(mut query) = group.policy.decode_query(Bytes::copy_from_slice(&ask.query)) else {
        return group.counters.add(Count::DecodeError);
    };
    ask.batch.into_iter().for_each(|mark| query.join_batch(group.arriving_batches.ticket(mark)));
    if reply_at_once(&group, peer, &stream, &key, &query, asked) {
        return;
    }
    let (key, read) = (Bytes::copy_from_slice(&key), Read::for_peer(ask.want, ask.alone));
    let must_lease = ask.must_lease;
    let read = if must_lease { read.in_foreground() } else { read };
    let (peer, node) = (peer.clone(), group.node().clone());
    node.tasks.spawn(async move {
        if group.catch_up(&peer).await.is_ok() {
            read_for_peer(group, Asker::new(stream, asked, must_lease), key, query, read).await;
        }
    });
}

/// A fresh entry that fits in one frame needs no task. Says whether there was one.
fn reply_at_once<P: Rules>(
    group: &Group<P>,
    peer: &Session,
    stream: &Stream,
    key: &[u8],
    query: &P::Query,
    now: Tick,
) -> bool {
    if group.node().invalidations.is_behind(peer, Some(&group.name)) || !peer.link.has_room() {
        return false;
    }
    let Some((entry, Standing::Fresh)) = memory::find(group, key, query).entry else {
        return false;
    };
    let packed = wire::pack(group, entry.answer(Share::Store), now).ok();
    let Some(packed) = packed.filter(|packed| packed.rest.is_none()) else { return false };
    group.store.count_use(&entry);
    stream.send_last(&packed.message);
    true
}

async fn read_for_peer<P: Rules>(
    group: Arc<Group<P>>,
    asker: Arc<Asker>,
    key: Bytes,
    query: P::Query,
    read: Read,
) {
    let read = group.read(key, Arc::new(query), Requester::<NoLoad>::Peer(asker.clone()), read);
    let outcome = tokio::select! {
        biased;
        outcome = read => outcome,
        () = asker.stream.closed() => return,
    };
    // A value is only encoded when the link can take it, so that copies do not pile up.
    if asker.has_lease() || asker.stream.room().await.is_err() {
        return;
    }
    let reply = match outcome.map(|answer| wire::pack(&group, answer, asker.asked)) {
        Ok(Ok(packed)) => {
            // An endless body must not keep the node alive.
            drop(group);
            return packed.send_last(&asker.stream).await;
        }
        Ok(Err(_)) => Some(Message::Withheld { remember: true, outage: None }),
        Err(Unanswered::Retry(reason)) => wire::withheld(reason),
        Err(Unanswered::Absent) => Some(Message::Absent),
        Err(Unanswered::Failed(
            Fault { failure: Failure::TooManyLoads | Failure::TooManyWaiters, .. },
            _,
        )) => None,
        Err(Unanswered::Failed(fault, _)) => Some(Message::Failed(fault)),
    };
    reply.inspect(|reply| asker.stream.send_last(reply));
}
