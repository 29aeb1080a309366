use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use proptest::prelude::*;

use super::{
    frames::{Decoder, Encoder},
    handshake::{Hello, Token},
    message::*,
};
use crate::{
    codec::Malformed,
    entry::{Effect, Outage, Pause, Share, Target},
    error::{Failure, Fault},
    testing::unhex,
    time::{Lifetime, Tick, Window},
};

/// Version 1 of the wire format, byte for byte: each message after its frame's length and stream.
/// Released members speak this, so a line here may be added and never changed.
fn fixtures() -> Vec<(Message, String)> {
    let at = Position { origin: 1, number: 2, stamp: 3 };
    let position = "0000000000000001 0000000000000002 0000000000000003";
    let positions = Positions { floor: 9, known: vec![at] };
    let targets = vec![
        Target::Key("k".into()),
        Target::Tag("t".into()),
        Target::Prefix("p".into()),
        Target::All,
    ];
    let record = Arc::new(Record {
        at,
        group: "g".into(),
        targets,
        kind: RecordKind { set: false, needs_retry: true, effect: Effect::Remove },
    });
    let record_hex = format!(
        "{position} 00000001 67 00000004 00 00000001 6b 01 00000001 74 02 00000001 70 03 00000000 02"
    );
    let call = |call| Message::Call { group: "g".into(), call };
    let ask =
        Ask { want: Want::Refresh, alone: true, must_lease: false, query: "q".into(), batch: None };
    let wire = WireAnswer {
        reason: None,
        life: Lifetime {
            expires: Tick::from_offset(-2, Tick::ZERO),
            refresh_ahead: Window(1),
            while_refreshing: Window(2),
            if_error: Window(3),
            keep: Window(4),
        },
        tags: ["t"].into_iter().collect(),
        share: Share::Fallback,
        loaded: true,
        stale: false,
        head: "h".into(),
        body: WireBody::Inline("bo".into()),
    };
    let streamed = WireAnswer {
        life: Lifetime::until(Tick::NEVER),
        tags: Default::default(),
        share: Share::Uncacheable,
        stale: true,
        body: WireBody::Follows(None),
        ..wire.clone()
    };
    let leased = Ask { must_lease: true, ..ask.clone() };
    let private = WireAnswer { reason: Some(crate::Reason::SetCookie), ..streamed.clone() };
    let outage = Outage { retry_after: 5, pause: Pause::Anonymous, ..Outage::new(503, 6, true) };
    let in_party = Ask { batch: Some(BatchMark { id: 7, size: 8 }), ..ask.clone() };
    let soft = RecordKind { effect: Effect::Expire, ..RecordKind::default() };
    let soft = Arc::new(Record { at, group: "g".into(), targets: Vec::new(), kind: soft });
    let fault = Fault { failure: Failure::Busy, encoded: Some("e".into()), outage: Some(outage) };
    let mark = Mark {
        group: "g".into(),
        source: "s".into(),
        epoch: "e".into(),
        number: 4,
        outsider: 5,
        witnessed: true,
    };
    let trailers = HeaderMap::from_iter([("a".parse().unwrap(), b"\xff"[..].try_into().unwrap())]);
    vec![
        (Message::Ping { leaving: false }, "01 00".into()),
        (Message::Pong { leaving: true }, "02 01".into()),
        (
            Message::Positions(positions.clone(), vec![]),
            format!("03 0000000000000009 00000001 {position}"),
        ),
        (Message::Relink, "04".into()),
        (Message::Goodbye, "05".into()),
        (Message::Unwanted, "36".into()),
        (Message::Greet, "10".into()),
        (Message::Invalidate(record.clone()), format!("11 {record_hex}")),
        (Message::CatchUp(vec![at]), format!("12 00000001 {position}")),
        (call(Call::Ask("k".into(), ask)), "13 00000001 67 00000001 6b 01 01 00000001 71".into()),
        (call(Call::Copy("k".into(), None)), "14 00000001 67 00000001 6b".into()),
        (call(Call::Offer(vec!["k".into()])), "15 00000001 67 00000001 00000001 6b".into()),
        (call(Call::Set("k".into())), "16 00000001 67 00000001 6b".into()),
        (
            Message::Answer(wire),
            "20 fffffffffffffffe 00000001 00000002 00000003 00000004 00000001 00000001 74 \
             03 0d 0000000000000002 00000001 68 626f"
                .into(),
        ),
        (
            Message::Answer(streamed),
            "20 7fffffffffffffff 00000000 00000000 00000000 00000000 00000000 \
             05 03 0000000000000000 00000001 68"
                .into(),
        ),
        (Message::Lease { with_stale: true, is_in_doubt: false }, "21 01".into()),
        (Message::Lease { with_stale: true, is_in_doubt: true }, "21 03".into()),
        (call(Call::Count), "17 00000001 67".into()),
        (Message::Counts(vec![("n".into(), 2)]), "29 00000001 00000001 6e 0000000000000002".into()),
        (Message::Invalidate(soft), format!("11 {position} 00000001 67 00000000 04")),
        (
            call(Call::Ask("k".into(), in_party)),
            "13 00000001 67 00000001 6b 01 01 00000001 71 0000000000000007 00000008".into(),
        ),
        (
            Message::Failed(fault),
            "23 05 00000000 03 00000001 65 01f7 00000005 0000000000000006 01 02".into(),
        ),
        (Message::Withheld { remember: true, outage: None }, "22 01".into()),
        (Message::Failed(Failure::Load("no".into()).into()), "23 00 00000002 6e6f".into()),
        (Message::Failed(Failure::Timeout.into()), "23 02 00000000".into()),
        (Message::Absent, "24".into()),
        (Message::Ready, "25".into()),
        (Message::Done, "26".into()),
        (Message::Records(vec![record.clone()]), format!("27 00000001 {record_hex}")),
        (
            Message::Gap(Gap { positions: positions.clone(), records: vec![], losses: None }),
            format!("28 0000000000000009 00000001 {position}"),
        ),
        (Message::Data("bo".into()), "30 626f".into()),
        (Message::Trailers(trailers), "31 00000001 00000001 61 00 00000001 ff".into()),
        (Message::End, "32".into()),
        (Message::Abort, "33".into()),
        (Message::Credit(258), "34 00000102".into()),
        (Message::Close, "35".into()),
        // Flags that a member of the first release does not look at.
        (
            call(Call::Ask("k".into(), leased)),
            "13 00000001 67 00000001 6b 01 03 00000001 71".into(),
        ),
        (
            Message::Answer(private),
            "20 7fffffffffffffff 00000000 00000000 00000000 00000000 00000000 \
             05 83 0000000000000000 00000001 68"
                .into(),
        ),
        // Fields at the end of a message, which a member may not know.
        (
            call(Call::Copy("k".into(), Some("q".into()))),
            "14 00000001 67 00000001 6b 00000001 71".into(),
        ),
        (
            Message::Withheld { remember: false, outage: Some(outage) },
            "22 00 01f7 00000005 0000000000000006 01 02".into(),
        ),
        (
            Message::Positions(positions.clone(), vec![mark]),
            format!(
                "03 0000000000000009 00000001 {position} \
                 00000001 00000001 67 00000001 73 00000001 65 0000000000000004 0000000000000005 01"
            ),
        ),
        (
            Message::Gap(Gap {
                positions: positions.clone(),
                records: vec![],
                losses: Some(vec![record.clone()]),
            }),
            format!("28 0000000000000009 00000001 {position} 00000000 00000001 {record_hex}"),
        ),
        (
            Message::Gap(Gap { positions, records: vec![record], losses: None }),
            format!("28 0000000000000009 00000001 {position} 00000001 {record_hex}"),
        ),
    ]
}

fn encode<'a>(messages: impl IntoIterator<Item = &'a Message>) -> Vec<u8> {
    let mut encoder = Encoder::default();
    messages.into_iter().for_each(|message| encoder.push(7, message));
    let chunks: Vec<_> = std::iter::from_fn(|| encoder.pop()).collect();
    assert_eq!(encoder.len(), 0);
    chunks.concat()
}

fn decode<'a>(chunks: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<Message>, Malformed> {
    let (mut decoder, mut messages) = (Decoder::default(), Vec::new());
    for mut chunk in chunks.into_iter().map(Bytes::copy_from_slice) {
        while let Some((_, message)) = decoder.next(&mut chunk)? {
            messages.push(message);
        }
    }
    Ok(messages)
}

fn framed(hex: &str) -> Vec<u8> {
    unhex(&format!("{:08x} 0000000000000007 {hex}", 8 + unhex(hex).len()))
}

#[test]
fn version_1_is_byte_exact() {
    for (message, hex) in fixtures() {
        assert_eq!(encode([&message]), framed(&hex), "{message:?}");
        assert_eq!(decode([&framed(&hex)[..]]), Ok(vec![message]));
    }
}

#[test]
fn the_handshake_is_byte_exact() {
    let lines = |level| {
        let headers =
            Hello { cluster: "c".into(), member: "n1".into(), run: 255, level, log: None }
                .headers();
        let line =
            |(name, value): (_, &http::HeaderValue)| format!("{name}: {}", value.to_str().unwrap());
        headers.iter().map(line).collect::<Vec<_>>().join("\n")
    };
    let expected = "cluster-cache-wire: 1\ncluster-cache-cluster: c\ncluster-cache-member: n1\n\
                    cluster-cache-run: 00000000000000ff";
    assert_eq!(lines(1), expected);
    assert_eq!(lines(2), format!("{expected}\ncluster-cache-level: 2"));
    // printf 'cluster-cache peer\0s' | sha256sum
    assert_eq!(
        Token::new(b"s").unwrap().header(),
        "a8b4d19d4b9fca42ca32af13735a56bd2ba9a13ba05d4ad7d9d6417491c748c0"
    );
}

#[test]
fn a_later_release_may_add_kinds_and_fields() {
    let frames = [framed("7f 0102"), framed("01 01 ffff")].concat();
    assert_eq!(decode([&frames[..]]), Ok(vec![Message::Unknown, Message::Ping { leaving: true }]));
}

#[test]
fn a_frame_past_the_limit_is_refused_by_its_length_alone() {
    assert_eq!(decode([&[0x03, 0][..], &[0, 0]]), Err(Malformed("frame size")));
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn frames_survive_any_cutting(size in 1..40_000_usize, large in 0..30_000_usize) {
        let mut messages: Vec<_> = fixtures().into_iter().map(|(message, _)| message).collect();
        messages.insert(3, Message::Data(vec![7; large].into()));
        let bytes = encode(&messages);
        prop_assert_eq!(decode(bytes.chunks(size % 50 + 1)), Ok(messages.clone()));
        prop_assert_eq!(decode(bytes.chunks(size)), Ok(messages));
    }

    #[test]
    fn whatever_decodes_after_damage_encodes_alike(damage in prop::collection::vec(any::<(usize, u8)>(), 1..4)) {
        for (_, hex) in fixtures() {
            let mut bytes = framed(&hex);
            for (at, byte) in &damage {
                let at = 12 + at % (bytes.len() - 12);
                bytes[at] = *byte;
            }
            if let Ok(messages) = decode([&bytes[..]]) {
                prop_assert_eq!(decode([&encode(&messages)[..]]), Ok(messages));
            }
        }
    }
}
