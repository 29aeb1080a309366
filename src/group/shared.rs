//! A group's dealings with the store that all members share.

use bytes::{BufMut, Bytes, BytesMut};

use super::{
    Group,
    policy::{Fit, Rules},
    trip::Trip,
};
use crate::{
    body::{Content, Payload},
    cluster::{
        Cause,
        tier::{Deposit, Kept, Pushed, Tier},
    },
    codec::{Malformed, Put, Reader},
    entry::{Answer, Item, Share, Target},
    error::BoxError,
    peer::message::{Parcel, ParcelBody},
    stats::Count,
    store::Entry,
    time::Window,
};

/// Opens every shared entry: its kind, and its format's version.
const FORMAT: [u8; 2] = [b'E', 1];
/// Entries of no use that a flight waits through before it loads out of turn.
const MAX_FETCHES: usize = 4;

impl<P: Rules> Group<P> {
    /// Answers from the shared store, or leaves the trip ready to load.
    pub(super) async fn consult<L>(
        &self,
        tier: &dyn Tier,
        trip: &mut Trip<P, L>,
    ) -> Option<Answer<P::Head>> {
        let (key, mut newest) = (trip.key().clone(), 0);
        for attempt in 1..=MAX_FETCHES {
            let in_turn = !trip.plan.alone && attempt < MAX_FETCHES;
            let Some(fetched) = tier.fetch(&key, in_turn.then_some(newest)).await else {
                self.counters.add(Count::RedisError);
                return None;
            };
            let suits =
                |entry: &Entry<_>| self.policy.fit(&trip.query, &entry.item.head) == Fit::Yes;
            if let Some(entry) =
                fetched.entries.iter().filter_map(|kept| self.withdraw(kept)).find(suits)
            {
                if trip.plan.accepts(self.policy.standing(
                    &trip.query,
                    &entry.item,
                    self.clock.now(),
                )) {
                    self.counters.add(Count::RedisHit);
                    let mut answer = entry.answer(Share::Store);
                    answer.trail.peer = true;
                    return Some(answer);
                }
                trip.stale = Some(entry.into());
            }
            (trip.permit, newest) = (fetched.permit, fetched.newest);
            if trip.permit.is_some() {
                break;
            }
        }
        self.counters.add(Count::RedisMiss);
        None
    }

    pub(super) fn deposit(
        &self,
        item: &Item<P::Head>,
        content: &Content,
    ) -> Result<Deposit, BoxError> {
        let base = self.clock.now();
        let parcel = self.parcel(
            Answer::new(item.clone(), Share::Store, Payload::empty()),
            ParcelBody::Inline(content.data.clone()),
            base,
        )?;
        let kept = Kept { bytes: encode(&parcel, content), base, ends: item.life.end() };
        Ok(Deposit { kept, variant: self.policy.variant(&item.head), tags: item.tags.clone() })
    }

    fn withdraw(&self, kept: &Kept) -> Option<Entry<P::Head>> {
        let (parcel, content) = decode(kept.bytes.clone())
            .inspect_err(|_| self.counters.add(Count::DecodeError))
            .ok()?;
        let mut item = self.unpack(parcel, Payload::empty(), kept.base)?.item;
        // Someone may have shortened the original's life since it was written.
        let life = &mut item.life;
        life.expires = life.expires.min(kept.ends);
        let left = Window::from(kept.ends.since(life.expires));
        for window in [&mut life.while_refreshing, &mut life.if_error, &mut life.keep] {
            *window = left.min(*window);
        }
        Some(Entry::new(&[], item, content))
    }

    /// Applies a change that came through the shared store.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(super) async fn receive_change(&self, targets: &[Target], pushed: Option<Pushed<'_>>) {
        let value = pushed.zip(targets.first()).and_then(|(pushed, target)| {
            let (Target::Key(key), mut item) = (target, self.withdraw(&pushed.kept)?.item) else {
                return None;
            };
            if !pushed.own {
                item.head = self.policy.accept_pushed(key, item.head)?;
            }
            Some((key, item, pushed.is_latest))
        });
        let _gate = self.node().gate.close().await;
        self.apply(targets, Cause::Removal).await;
        if let Some((key, item, _)) = value.filter(|(.., is_latest)| is_latest()) {
            self.put(key, item);
        }
    }
}

/// A parcel, the trailers, and a checksum: unlike a link, the store outlives releases and disks.
fn encode(parcel: &Parcel, content: &Content) -> Bytes {
    let mut out = BytesMut::with_capacity(parcel.head.len() + content.data.len() + 128);
    out.put_slice(&FORMAT);
    parcel.encode(&mut out).iter().for_each(|large| out.put_slice(large));
    out.put_flags([content.trailers.is_some()]);
    content.trailers.iter().for_each(|trailers| out.put_headers(trailers));
    out.put_u32(crc32fast::hash(&out));
    out.freeze()
}

fn decode(bytes: Bytes) -> Result<(Parcel, Content), Malformed> {
    let intact = bytes
        .split_last_chunk()
        .is_some_and(|(rest, sum)| crc32fast::hash(rest) == u32::from_be_bytes(*sum));
    let mut input = Reader(bytes);
    input.expect(&FORMAT)?;
    let parcel = Parcel::decode(&mut input)?;
    let (ParcelBody::Inline(data), [has_trailers], true) =
        (parcel.body.clone(), input.flags()?, intact)
    else {
        return Err(Malformed("entry"));
    };
    let trailers = has_trailers.then(|| input.headers().map(Box::new)).transpose()?;
    Ok((parcel, Content { data, trailers }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        testing::{headers, unhex},
        time::{Lifetime, Tick},
    };

    /// Users keep these bytes in Redis, so they must stay readable for good.
    const VERSION_1: &str = "4501 00000000000003e8 00000000 00000000 00000000 00000000 00000001 00000001 74 \
                             00 0c 0000000000000001 00000001 68 62 01 00000001 00000001 61 00 00000001 31 aac2ea7a";

    #[test]
    fn version_1_is_byte_exact() {
        let (life, tags) =
            (Lifetime::until(Tick::from_offset(1000, Tick::ZERO)), ["t"].into_iter().collect());
        let body = ParcelBody::Inline("b".into());
        let parcel = Parcel {
            life,
            tags,
            share: Share::Store,
            loaded: false,
            stale: false,
            head: "h".into(),
            body,
        };
        let content = Content { data: "b".into(), trailers: Some(headers("a: 1").into()) };
        assert_eq!(encode(&parcel, &content), unhex(VERSION_1));
        assert_eq!(decode(unhex(VERSION_1).into()), Ok((parcel, content)));
    }

    #[test]
    fn any_flipped_bit_or_cut_is_noticed() {
        let bytes = unhex(VERSION_1);
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(
                decode(damaged.into()).is_err()
                    && decode(bytes[..bit / 8].to_vec().into()).is_err()
            );
        }
    }
}
