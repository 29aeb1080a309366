//! Entries as they are kept in the store that all members share, and on disk.

use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};

use super::{
    Group,
    policy::{Rules, VariantNames},
    wire,
};
use crate::{
    body::{Content, Payload},
    cluster::shared_store::{EncodedEntry, Pushed, SharedWrite},
    codec::{Malformed, Put, Reader},
    entry::{Answer, Item, Share},
    error::BoxError,
    peer::message::{WireAnswer, WireBody},
    stats::{Count, Limit},
    store::Entry,
    time::{Tick, Window},
};

/// Opens every shared entry: its kind, and its format's version.
const FORMAT: [u8; 2] = [b'E', 1];

pub(super) fn pack<P: Rules>(
    group: &Group<P>,
    item: &Item<P::Head>,
    content: &Content,
    join: impl FnOnce(&[&[u8]]) -> Bytes,
) -> Result<EncodedEntry, BoxError> {
    let answer = Answer::new(item.clone(), Share::Store, Payload::empty());
    let base = group.clock.now();
    let answer = wire::encode(&group.policy, answer, WireBody::Inline(content.data.clone()), base)?;
    Ok(EncodedEntry { bytes: encode(&answer, content, join), base, ends: item.life.end() })
}

pub(super) fn for_shared_store<P: Rules>(
    group: &Group<P>,
    item: &Item<P::Head>,
    content: &Content,
) -> Result<SharedWrite, BoxError> {
    let entry = pack(group, item, content, |parts| parts.concat().into())?;
    let _charge = group.budget.charge(entry.bytes.len());
    Ok(SharedWrite { entry, variant: item.head.variant_name(), tags: item.tags.clone(), _charge })
}

/// `None` if it does not decode, or if there is no memory for readers to hold its body in.
pub(super) fn unpack_if_room<P: Rules>(
    group: &Group<P>,
    entry: &EncodedEntry,
) -> Option<Entry<P::Head>> {
    if group.budget.reserve(entry.bytes.len()).is_none() {
        group.counters.limits.add(Limit::HeldMemory);
        return None;
    }
    unpack(group, entry)
}

/// `None` if it does not decode.
pub(super) fn unpack<P: Rules>(group: &Group<P>, entry: &EncodedEntry) -> Option<Entry<P::Head>> {
    let (answer, content) =
        decode(entry.bytes.clone()).inspect_err(|_| group.counters.add(Count::DecodeError)).ok()?;
    let mut item = wire::decode(group, answer, Payload::empty(), entry.base)?.item;
    // Someone may have shortened the original's life since it was written.
    let life = &mut item.life;
    life.expires = life.expires.min(entry.ends);
    // One that never expires keeps its windows, for a soft removal.
    let left =
        if entry.ends == Tick::NEVER { Duration::MAX } else { entry.ends.since(life.expires) };
    let left = Window::from(left);
    for window in [&mut life.while_refreshing, &mut life.if_error, &mut life.keep] {
        *window = left.min(*window);
    }
    // A body that is stored as it is keeps the whole buffer, and is charged only for its own part.
    let is_nearly_all = content.data.len() >= entry.bytes.len() - entry.bytes.len() / 8;
    let content = if is_nearly_all { content } else { content.detach() };
    Some(Entry::new(&[], item, group.budget.follow(content).into()))
}

/// The value that came with an invalidation, unless the policy refuses it.
pub(super) fn accept<P: Rules>(
    group: &Group<P>,
    key: &[u8],
    pushed: &Pushed<'_>,
) -> Option<Item<P::Head>> {
    let mut item = unpack_if_room(group, &pushed.entry)?.item;
    if !pushed.own {
        item.head = group.policy.accept_pushed(key, item.head)?;
    }
    Some(item)
}

/// An answer, the trailers, and a checksum: unlike a link, the store outlives releases and disks.
fn encode(answer: &WireAnswer, content: &Content, join: impl FnOnce(&[&[u8]]) -> Bytes) -> Bytes {
    let (mut start, mut end) = (BytesMut::with_capacity(128), BytesMut::new());
    start.put_slice(&FORMAT);
    let [head, body] = answer.encode(&mut start);
    end.put_flags([content.trailers.is_some()]);
    content.trailers.iter().for_each(|trailers| end.put_headers(trailers));
    let mut sum = crc32fast::Hasher::new();
    [&*start, &head, &body, &end].into_iter().for_each(|part| sum.update(part));
    join(&[&start, &head, &body, &end, &sum.finalize().to_be_bytes()])
}

fn decode(bytes: Bytes) -> Result<(WireAnswer, Content), Malformed> {
    let intact = bytes
        .split_last_chunk()
        .is_some_and(|(rest, sum)| crc32fast::hash(rest) == u32::from_be_bytes(*sum));
    let mut input = Reader(bytes);
    input.expect(&FORMAT)?;
    let answer = WireAnswer::decode(&mut input)?;
    let (WireBody::Inline(data), [has_trailers], true) =
        (answer.body.clone(), input.flags()?, intact)
    else {
        return Err(Malformed("entry"));
    };
    let trailers = has_trailers.then(|| input.headers().map(Box::new)).transpose()?;
    Ok((answer, Content { data, trailers }))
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
        let body = WireBody::Inline("b".into());
        let answer = WireAnswer {
            life,
            tags,
            share: Share::Store,
            loaded: false,
            stale: false,
            reason: None,
            head: "h".into(),
            body,
        };
        let content = Content { data: "b".into(), trailers: Some(headers("a: 1").into()) };
        assert_eq!(encode(&answer, &content, |parts| parts.concat().into()), unhex(VERSION_1));
        assert_eq!(decode(unhex(VERSION_1).into()), Ok((answer, content)));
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
