//! Answering a peer that takes this node for a key's owner.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use bytes::Bytes;

use super::{
    Group,
    policy::{Fit, NoLoad, Rules},
    trip::{Asker, Plan, Route, Source, Unanswered},
};
use crate::{
    cluster::{Owner, Session},
    entry::Share,
    error::Failure,
    peer::{
        message::{Ask, Message},
        stream::Stream,
    },
    stats::Count,
    time::{Standing, Tick},
};

impl<P: Rules> Group<P> {
    /// Dropping `stream` unanswered sends the peer to the next owner.
    pub(super) fn serve_ask(
        self: Arc<Self>,
        peer: &Arc<Session>,
        stream: Stream,
        key: Bytes,
        ask: Ask,
    ) {
        let asked = self.clock.now();
        self.counters.add(Count::PeerRequest);
        if !matches!(self.node().owner(&key, &[]), Owner::Me) {
            self.counters.add(Count::PeerRequestNotOwned);
        }
        let Ok(query) = self.policy.decode_query(ask.query) else {
            return self.counters.add(Count::DecodeError);
        };
        if let Some(reply) = self.reply_at_once(peer, &key, &query, asked) {
            return stream.send_last(&reply);
        }
        // A peer's request is never forwarded again.
        let plan = Plan { alone: ask.alone, route: Route::Own, ..Plan::new(ask.want) };
        let (peer, node) = (peer.clone(), self.node().clone());
        node.spawn(async move {
            if self.node().catch_up(&peer).await.is_ok() {
                let asker = Asker { stream: Arc::new(stream), asked, leased: false.into() };
                self.read_for_peer(Arc::new(asker), Bytes::copy_from_slice(&key), query, plan)
                    .await;
            }
        });
    }

    /// A fresh entry that fits in one frame needs no task.
    fn reply_at_once(
        &self,
        peer: &Session,
        key: &[u8],
        query: &P::Query,
        now: Tick,
    ) -> Option<Message> {
        if self.node().is_behind(peer) || !peer.link.has_room() {
            return None;
        }
        let answer = self.store.read(key, |entry| {
            let usable = self.policy.fit(query, &entry.item.head) == Fit::Yes
                && self.policy.standing(query, &entry.item, now) == Standing::Fresh;
            usable.then(|| entry.answer(Share::Store))
        })?;
        self.pack(answer, now).ok().filter(|packed| packed.rest.is_none()).map(|p| p.message)
    }

    async fn read_for_peer(
        self: Arc<Self>,
        asker: Arc<Asker>,
        key: Bytes,
        query: P::Query,
        plan: Plan,
    ) {
        let source = Source::<NoLoad>::Peer(asker.clone());
        let outcome = self.read(key, Arc::new(query), source, plan).await;
        if asker.leased.load(SeqCst) {
            return;
        }
        let reply = match outcome.map(|answer| self.pack(answer, asker.asked)) {
            Ok(Ok(packed)) => {
                // An endless body must not keep the node alive.
                drop(self);
                return packed.send_last(&asker.stream).await;
            }
            Ok(Err(_)) => Message::Withheld { remember: true },
            Err(Unanswered::Withheld { remember }) => Message::Withheld { remember },
            Err(Unanswered::Absent) => Message::Absent,
            Err(Unanswered::Failed(Failure::TooManyLoads | Failure::TooManyWaiters, _)) => return,
            Err(Unanswered::Failed(failure, _)) => Message::Failed(failure),
            Err(Unanswered::Again { .. }) => return,
        };
        asker.stream.send_last(&reply);
    }
}
