//! Moving entries between owners.
//!
//! The old owner only offers keys. The new one fetches each inside a flight, as it would on a
//! miss, so an invalidation overtakes a hand-off just as it overtakes a load.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream};

use super::{
    Group,
    flight::{Pilot, Role},
    policy::Rules,
};
use crate::{
    cluster::{Owner, Session},
    entry::Share,
    peer::{
        message::{Call, Message},
        stream::{Lost, Stream},
    },
    stats::Count,
    store::Entry,
    time::Tick,
};

const KEYS_PER_OFFER: usize = 256;
const FETCHES_AT_ONCE: usize = 32;

impl<P: Rules> Group<P> {
    /// Offers each owned entry that belongs elsewhere to its owner, most used first.
    pub(super) async fn offer_entries(&self) -> bool {
        let mut by_owner = BTreeMap::<String, (Arc<Session>, Vec<_>)>::new();
        let now = self.clock.now();
        self.store
            .scan(|entry| {
                if !entry.is_hot()
                    && now < entry.item.life.end()
                    && let Owner::Peer(owner) = self.node().owner(&entry.key, &[])
                {
                    let (_, entries) =
                        by_owner.entry(owner.hello.member.clone()).or_insert((owner, vec![]));
                    entries.push((Reverse(entry.uses()), Arc::downgrade(entry)));
                }
            })
            .await;
        let offers = by_owner.into_values().map(|(owner, mut entries)| async move {
            entries.sort_by_key(|(uses, _)| *uses);
            for batch in entries.chunks(KEYS_PER_OFFER) {
                self.offer(&owner, batch.iter().filter_map(|(_, e)| e.upgrade()).collect()).await?;
            }
            Ok::<_, Lost>(())
        });
        join_all(offers).await.iter().all(Result::is_ok)
    }

    async fn offer(&self, owner: &Session, entries: Vec<Arc<Entry<P::Head>>>) -> Result<(), Lost> {
        let keys = entries.iter().map(|entry| Bytes::copy_from_slice(&entry.key)).collect();
        match owner.call(self.node(), &self.name, Call::Offer(keys)).recv_last().await? {
            Message::Done => entries.iter().for_each(|entry| self.store.demote(entry)),
            _ => return Err(Lost),
        }
        Ok(())
    }

    pub(super) async fn serve_offer(
        &self,
        peer: &Session,
        stream: Stream,
        keys: Vec<Bytes>,
    ) -> Result<(), Lost> {
        // A node on its way out would only have to pass them on.
        if self.node().is_leaving() {
            return Err(Lost);
        }
        self.node().settle().await;
        self.node().note_move();
        let fetch = |key: Bytes| async move {
            self.copy_from(peer, &self.claim(key, Role::Alone).await).await
        };
        let mut fetches = stream::iter(keys).map(fetch).buffer_unordered(FETCHES_AT_ONCE);
        while fetches.next().await.transpose()?.is_some() {}
        stream.send_last(&Message::Done);
        Ok(())
    }

    /// Stores what `peer` holds under the flight's key, and says whether that was anything.
    pub(super) async fn copy_from(&self, peer: &Session, pilot: &Pilot<P>) -> Result<bool, Lost> {
        let (key, asked) = (&pilot.flight.key, self.clock.now());
        let stream = Arc::new(peer.call(self.node(), &self.name, Call::Copy(key.clone())));
        let mut stored = false;
        while let Message::Parcel(parcel) = stream.recv().await? {
            if let Some(entry) = self.receive_entry(&stream, parcel, asked).await?
                && self.adopt(pilot, &entry)
            {
                self.counters.add(Count::HandedIn);
                stored = true;
            }
        }
        stream.finish();
        Ok(stored)
    }

    /// Whether `peer` holds a fresh entry for `key`, in any variant.
    pub(crate) async fn is_held_by(&self, peer: &Session, key: Bytes) -> bool {
        let stream = peer.call(self.node(), &self.name, Call::Copy(key));
        loop {
            match stream.recv().await {
                Ok(Message::Parcel(parcel)) if parcel.life.expires > Tick::ZERO => return true,
                Ok(Message::Done) | Err(Lost) => return false,
                Ok(_) => {}
            }
        }
    }

    /// Stores an entry from elsewhere, unless this node already owns a better one.
    pub(super) fn adopt(&self, pilot: &Pilot<P>, theirs: &Entry<P::Head>) -> bool {
        let good_enough = self.clock.now().min(theirs.item.life.expires);
        let have_better = self.store.variants(&pilot.flight.key).iter().any(|mine| {
            !mine.is_hot()
                && mine.item.life.expires >= good_enough
                && self.policy.replaces(&theirs.item.head, &mine.item.head)
        });
        !have_better && self.commit(pilot, theirs.item.clone(), &theirs.content(), false)
    }

    pub(super) async fn serve_copy(
        &self,
        peer: &Session,
        stream: Stream,
        key: Bytes,
    ) -> Result<(), Lost> {
        let asked = self.clock.now();
        self.node().catch_up(peer).await?;
        // The owner may since have learnt that what a stale copy shows is gone.
        let trusted = |entry: &Arc<Entry<_>>| !entry.is_hot() || asked < entry.item.life.expires;
        for entry in self.store.variants(&key).into_iter().filter(trusted) {
            if let Ok(packed) = self.pack(entry.answer(Share::Store), asked) {
                packed.send(&stream).await?;
            }
        }
        stream.send_last(&Message::Done);
        Ok(())
    }
}
