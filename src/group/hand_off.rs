//! Moving entries between owners.
//!
//! The old owner only offers keys. The new one fetches each inside a flight, as it would on a
//! miss, so an invalidation overtakes a hand-off just as it overtakes a load.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashSet},
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream};
use smallvec::SmallVec;

use super::{
    Group,
    flight::table::Claim,
    memory::{self, Placement},
    policy::{self, Fit, Rules},
    wire,
};
use crate::{
    cluster::{Owner, Session},
    entry::Share,
    peer::{
        message::{Call, Message},
        stream::{Lost, Stream},
    },
    removals::Bringing,
    stats::Count,
    store::Entry,
    time::Tick,
};

const KEYS_PER_OFFER: usize = 256;
const FETCHES_AT_ONCE: usize = 32;
/// How long a large entry that was offered waits for the memory to arrive in.
const MEMORY_WAIT: Duration = Duration::from_secs(5);

/// The entries under one key, and how often the most used of them was read.
type Offered<H> = (u8, SmallVec<[Weak<Entry<H>>; 1]>);

/// Offers each owned entry that belongs elsewhere to its owner, most used first.
pub(super) async fn offer_entries<P: Rules>(group: &Group<P>) -> bool {
    // One fetch brings all the variants of a key, so each key is offered once.
    let mut by_owner = BTreeMap::<String, (Arc<Session>, BTreeMap<u64, Offered<P::Head>>)>::new();
    let now = group.clock.now();
    let sort = |entry: &Arc<Entry<P::Head>>| {
        if !entry.is_hot()
            && now < entry.item.life.end()
            && let Owner::Peer(owner) = group.node().members.owner(&entry.key, &[])
        {
            let (_, keys) =
                by_owner.entry(owner.hello.member.clone()).or_insert((owner, BTreeMap::new()));
            let (uses, variants) = keys.entry(group.hash(&entry.key[..])).or_default();
            *uses = entry.uses().max(*uses);
            variants.push(Arc::downgrade(entry));
        }
    };
    group.store.scan(sort).await;
    let offers = by_owner.into_values().map(|(owner, keys)| async move {
        let mut keys: Vec<_> = keys.into_values().collect();
        keys.sort_by_key(|(uses, _)| Reverse(*uses));
        for batch in keys.chunks(KEYS_PER_OFFER) {
            let alive =
                || batch.iter().map(|(_, variants)| variants.iter().filter_map(Weak::upgrade));
            let keys = alive()
                .filter_map(|mut variants| Some(Bytes::copy_from_slice(&variants.next()?.key)));
            match group.in_time(group.call(&owner, Call::Offer(keys.collect())).recv_last()).await?
            {
                Message::Done => alive().flatten().for_each(|entry| group.store.demote(&entry)),
                _ => return Err(Lost),
            }
        }
        Ok(())
    });
    join_all(offers).await.iter().all(Result::is_ok)
}

pub(super) async fn serve_offer<P: Rules>(
    group: &Group<P>,
    peer: &Session,
    stream: Stream,
    mut keys: Vec<Bytes>,
) -> Result<(), Lost> {
    let members = &group.node().members;
    // A node on its way out would only have to pass them on.
    if members.is_leaving() {
        return Err(Lost);
    }
    members.settle().await;
    members.note_move();
    // A member of an earlier release offers a key once for each of its variants.
    let mut seen = HashSet::new();
    keys.retain(|key| seen.insert(key.clone()));
    let fetch = |key: Bytes| async move {
        copy_from(group, peer, &group.claim(key, Bringing::Load), None, MEMORY_WAIT).await
    };
    let mut fetches = stream::iter(keys).map(fetch).buffer_unordered(FETCHES_AT_ONCE);
    while fetches.next().await.transpose()?.is_some() {}
    stream.send_last(&Message::Done);
    Ok(())
}

/// Stores what `peer` holds under the claim's key: the variant that suits `query`, or else all of
/// them. Returns whether there was any.
pub(super) async fn copy_from<P: Rules>(
    group: &Group<P>,
    peer: &Session,
    claim: &Claim<P::Head>,
    query: Option<&P::Query>,
    memory_wait: Duration,
) -> Result<bool, Lost> {
    let key = &claim.key().bytes;
    if !group.may_keep_from(peer, key).await {
        return Ok(false);
    }
    let copy = Call::Copy(key.clone(), query.map(|query| group.policy.encode_query(query)));
    let (asked, stream) = (group.clock.now(), Arc::new(group.call(peer, copy)));
    let copy = async {
        let mut stored = false;
        while let Message::Answer(theirs) = stream.recv().await? {
            if let Some(entry) =
                wire::receive_entry(group, &stream, theirs, asked, memory_wait).await?
                && adopt(group, claim, entry)
            {
                group.counters.add(Count::HandedIn);
                stored = true;
            }
        }
        stream.finish();
        Ok(stored)
    };
    group.in_time(copy).await
}

/// Stores an entry from elsewhere, unless this node already owns a better one.
fn adopt<P: Rules>(group: &Group<P>, claim: &Claim<P::Head>, theirs: Entry<P::Head>) -> bool {
    let (body, mut item) = (theirs.body().clone(), theirs.item);
    item.tags.add(&group.policy.tags_of_key(&claim.key().bytes));
    let good_enough = group.clock.now().min(item.life.expires);
    let have_better = group.store.variants(&claim.key().bytes).iter().any(|mine| {
        !mine.is_hot()
            && mine.item.life.expires >= good_enough
            && group.policy.replaces(&item.head, &mine.item.head)
    });
    !have_better && memory::keep(group, claim, item, body, Placement::OWNED).is_ok()
}

pub(super) async fn serve_copy<P: Rules>(
    group: &Group<P>,
    peer: &Session,
    stream: Stream,
    key: Bytes,
    query: Option<Bytes>,
) -> Result<(), Lost> {
    let asked = group.clock.now();
    group.catch_up(peer).await?;
    // The owner may since have learnt that what a stale copy shows is gone.
    let trusted = |entry: &Arc<Entry<_>>| !entry.is_hot() || asked < entry.item.life.expires;
    let query = query.and_then(|query| group.policy.decode_query(query).ok());
    let is_wanted = |entry: &Arc<Entry<P::Head>>| {
        query
            .as_ref()
            .is_none_or(|query| policy::fit(&group.policy, query, &entry.item.head) == Fit::Yes)
    };
    for entry in group.store.variants(&key).into_iter().filter(trusted).filter(is_wanted) {
        stream.room().await?;
        if let Ok(packed) = wire::pack(group, entry.answer(Share::Store), asked) {
            packed.send(&stream).await?;
        }
    }
    stream.send_last(&Message::Done);
    Ok(())
}

impl<P: Rules> Group<P> {
    /// Whether `peer` holds a fresh entry for `key`, in any variant.
    pub(crate) async fn is_held_by(&self, peer: &Session, key: Bytes) -> bool {
        let stream = self.call(peer, Call::Copy(key, None));
        let look = async {
            loop {
                match stream.recv().await? {
                    Message::Answer(theirs) if theirs.life.expires > Tick::ZERO => return Ok(true),
                    Message::Done => return Ok(false),
                    _ => {}
                }
            }
        };
        self.in_time(look).await.unwrap_or(false)
    }
}
