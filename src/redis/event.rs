//! Version 1 of the events in a partition's log, and of the messages that announce them.

use bytes::{BufMut, Bytes, BytesMut};

use crate::{
    codec::{Malformed, Put, Reader},
    entry::{Effect, Target},
    peer::message::{put_target, read_target},
};

const EVENT: [u8; 2] = [b'N', 1];
const MESSAGE: [u8; 2] = [b'M', 1];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Event {
    /// The run of the node that wrote it.
    pub(crate) writer: u64,
    /// The writer also sent it to every node that it has a link with.
    pub(crate) by_ring: bool,
    /// It is a `clear` that stands for more removals than the writer could remember for Redis.
    /// The ring has had those themselves.
    pub(crate) is_widened: bool,
    /// A node of the first release does not read this, and removes the entries.
    pub(crate) effect: Effect,
    pub(crate) targets: Vec<Target>,
}

impl Event {
    /// `store.lua` reads the targets, from byte 12.
    pub(crate) fn encode(&self) -> Bytes {
        let mut out = BytesMut::from(&EVENT[..]);
        out.put_u64(self.writer);
        out.put_flags([self.by_ring, self.is_widened, self.effect == Effect::Expire]);
        out.put_list(self.targets.iter(), put_target);
        out.freeze()
    }

    /// An event that cannot be read may have removed anything.
    pub(crate) fn decode(bytes: Bytes) -> Self {
        let read = |mut input: Reader| {
            input.expect(&EVENT)?;
            let (writer, [by_ring, is_widened, soft]) = (input.u64()?, input.flags()?);
            Ok::<_, Malformed>(Self {
                writer,
                by_ring,
                is_widened,
                effect: if soft { Effect::Expire } else { Effect::Remove },
                targets: input.list(read_target)?,
            })
        };
        read(Reader(bytes)).unwrap_or(Self {
            writer: 0,
            by_ring: false,
            is_widened: false,
            effect: Effect::Remove,
            targets: vec![Target::All],
        })
    }
}

/// An entry, with its base and its end in milliseconds on Redis's clock. An end of 0 is never.
pub(crate) type Value = (Bytes, u64, u64);

/// What `store.lua` publishes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub(crate) partition: Bytes,
    pub(crate) epoch: Bytes,
    pub(crate) number: u64,
    pub(crate) event: Event,
    pub(crate) value: Option<Value>,
}

impl Message {
    pub(crate) fn decode(bytes: Bytes) -> Result<Self, Malformed> {
        let mut input = Reader(bytes);
        input.expect(&MESSAGE)?;
        let (partition, epoch, number) = (input.blob()?, input.blob()?, input.u64()?);
        let event = Event::decode(input.blob()?);
        let value = match input.u64() {
            Ok(base) => Some((base, input.u64()?, input.rest())),
            Err(_) => None,
        };
        Ok(Self {
            partition,
            epoch,
            number,
            event,
            value: value.map(|(base, ends, entry)| (entry, base, ends)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::unhex;

    const EVENT_1: &str = "4e01 0000000000000007 01 00000002 00 00000001 6b 01 00000001 74";

    #[test]
    fn version_1_is_byte_exact() {
        let event = Event {
            writer: 7,
            by_ring: true,
            is_widened: false,
            effect: Effect::Remove,
            targets: vec![Target::Key("k".into()), Target::Tag("t".into())],
        };
        assert_eq!(event.encode(), unhex(EVENT_1));
        let bytes = format!(
            "4d01 00000001 70 00000001 65 0000000000000002 0000001b {EVENT_1} 0000000000000003 0000000000000004 76"
        );
        let expected = Message {
            partition: "p".into(),
            epoch: "e".into(),
            number: 2,
            event,
            value: Some(("v".into(), 3, 4)),
        };
        assert_eq!(Message::decode(unhex(&bytes).into()), Ok(expected));
    }

    #[test]
    fn a_widened_clear_and_a_soft_one_are_byte_exact() {
        let event = Event {
            writer: 7,
            by_ring: false,
            is_widened: true,
            effect: Effect::Remove,
            targets: vec![Target::All],
        };
        assert_eq!(event.encode(), unhex("4e01 0000000000000007 02 00000001 03 00000000"));
        assert_eq!(Event::decode(event.encode()), event);
        let soft = Event { is_widened: false, effect: Effect::Expire, ..event };
        assert_eq!(soft.encode(), unhex("4e01 0000000000000007 04 00000001 03 00000000"));
        assert_eq!(Event::decode(soft.encode()), soft);
    }

    #[test]
    fn an_event_that_is_cut_or_from_a_later_release_removes_everything() {
        let bytes = unhex(EVENT_1);
        let later = [b"N\x02", &bytes[2..]].concat();
        for damaged in (0..bytes.len()).map(|end| bytes[..end].to_vec()).chain([later]) {
            assert_eq!(Event::decode(damaged.into()).targets, [Target::All]);
        }
    }
}
