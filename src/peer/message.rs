//! Version 1 of the wire format. `docs/formats.md` describes it.

use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use http::HeaderMap;

use crate::{
    codec::{Malformed, Put, Reader},
    entry::{Effect, Outage, Pause, Share, Tags, Target},
    error::{Failure, Fault},
    reason::Reason,
    time::{Lifetime, Tick, Window},
};

pub(crate) const VERSION: &str = "1";

/// How far one issuer's invalidations have got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    /// Random, and new each time the issuer starts.
    pub(crate) origin: u64,
    pub(crate) number: u64,
    /// Orders origins by their last use, so that every member forgets the same ones.
    pub(crate) stamp: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Positions {
    /// The newest stamp among the origins that the sender has forgotten.
    pub(crate) floor: u64,
    pub(crate) known: Vec<Position>,
}

/// How far a node has followed a log that is kept outside the ring, as Redis's is. It only moves
/// for invalidations that the ring's own log does not carry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    pub(crate) group: Bytes,
    /// The log's name.
    pub(crate) source: Bytes,
    /// New whenever the log has been lost and begun again.
    pub(crate) epoch: Bytes,
    pub(crate) number: u64,
    /// The run of a node that writes to the log and that the sender has never met, or zero.
    pub(crate) outsider: u64,
    /// The sender has itself applied such a node's event from this log, and not only heard of it.
    pub(crate) witnessed: bool,
}

/// One numbered invalidation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) at: Position,
    pub(crate) group: Bytes,
    pub(crate) targets: Vec<Target>,
    pub(crate) kind: RecordKind,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RecordKind {
    /// A `set` made it, and the key's owner holds the new value.
    pub(crate) set: bool,
    /// The shared store did not confirm it, so every member must see that it gets there.
    pub(crate) needs_retry: bool,
    /// A member of the first release does not read this, and removes the entries.
    pub(crate) effect: Effect,
}

/// What a log still has of some records that it cannot give one by one. Its receiver applies it all
/// and then jumps to `positions`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Gap {
    pub(crate) positions: Positions,
    /// A record that a later one repeats may be missing.
    pub(crate) records: Vec<Arc<Record>>,
    /// For each origin and group that has lost records, one that clears the group, with the position
    /// of the last that was lost. An empty name stands for every group. `None` if the sender does
    /// not say, so that any missing record may have been for any group.
    pub(crate) losses: Option<Vec<Arc<Record>>>,
}

/// What a read settles for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Want {
    /// Anything usable, loading it if need be.
    Read,
    /// Something newer than an entry that is due for a refresh.
    Refresh,
    /// Only what is already stored.
    Peek,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Ask {
    pub(crate) want: Want,
    /// The request must not share a flight.
    pub(crate) alone: bool,
    /// Only the asker can run it, whatever loader the owner has.
    pub(crate) must_lease: bool,
    pub(crate) query: Bytes,
    pub(crate) batch: Option<BatchMark>,
}

/// Marks the asks that one `get_many` sends to one owner, so that it can load them together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BatchMark {
    /// Random.
    pub(crate) id: u64,
    /// How many asks have this mark.
    pub(crate) size: u32,
}

/// What one member wants of another's group.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Call {
    /// Read a key as its owner.
    Ask(Bytes, Ask),
    /// Send the entries stored under a key: all of them, or only the one that suits this query.
    Copy(Bytes, Option<Bytes>),
    /// Take over these keys.
    Offer(Vec<Bytes>),
    /// Prepare to receive a value for a key.
    Set(Bytes),
    /// Send the group's counters.
    Count,
}

/// An answer in transit. Its expiry counts from the start of the exchange.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct WireAnswer {
    pub(crate) life: Lifetime,
    pub(crate) tags: Tags,
    pub(crate) share: Share,
    pub(crate) loaded: bool,
    pub(crate) stale: bool,
    pub(crate) reason: Option<Reason>,
    pub(crate) head: Bytes,
    pub(crate) body: WireBody,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum WireBody {
    Inline(Bytes),
    /// `Data` messages follow, to this length if it is known.
    Follows(Option<u64>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Message {
    // On stream 0.
    Ping {
        leaving: bool,
    },
    Pong {
        leaving: bool,
    },
    Positions(Positions, Vec<Mark>),
    /// The secret that opened this link is retired: open another.
    Relink,
    /// This run has shut down, and will never serve an entry again.
    Goodbye,

    // Opening a stream.
    Greet,
    Invalidate(Arc<Record>),
    CatchUp(Vec<Position>),
    Call {
        group: Bytes,
        call: Call,
    },

    // Replies.
    Answer(WireAnswer),
    Lease {
        with_stale: bool,
        /// The stale entry may be served if the load fails, but must not be revalidated.
        is_in_doubt: bool,
    },
    Withheld {
        remember: bool,
        outage: Option<Outage>,
    },
    Failed(Fault),
    Absent,
    Ready,
    Done,
    Records(Vec<Arc<Record>>),
    /// By name.
    Counts(Vec<(Bytes, u64)>),
    Gap(Gap),

    // Bodies.
    Data(Bytes),
    Trailers(HeaderMap),
    End,
    Abort,
    Credit(u32),
    Close,
    /// The asker's own callers have left, though it goes on with the exchange.
    Unwanted,

    /// A kind that a later release added.
    Unknown,
}

const WANTS: [Want; 3] = [Want::Read, Want::Refresh, Want::Peek];
const PAUSES: [Pause; 3] = [Pause::Nobody, Pause::Client, Pause::Anonymous];
const SHARES: [Share; 6] =
    [Share::Store, Share::Once, Share::Error, Share::Fallback, Share::Caller, Share::Uncacheable];

/// These take the upper four bits of an answer's flags, counting from one.
const REASONS: [Reason; 15] = {
    use Reason::*;
    [
        Request,
        Credentials,
        TooLarge,
        Uncacheable,
        Declined,
        NoStore,
        Private,
        SetCookie,
        Vary,
        Status,
        NoLifetime,
        Malformed,
        Stream,
        Overtaken,
        Memory,
    ]
};

fn code_of<T: PartialEq>(all: &[T], value: &T) -> u8 {
    all.iter().take_while(|other| *other != value).count() as u8
}

fn read_code<T: Copy>(all: &[T], input: &mut Reader) -> Result<T, Malformed> {
    all.get(usize::from(input.u8()?)).copied().ok_or(Malformed("code"))
}

impl Message {
    pub(crate) fn opens_stream(&self) -> bool {
        matches!(self, Self::Greet | Self::Invalidate(_) | Self::CatchUp(_) | Self::Call { .. })
    }

    /// Writes the kind and the fields. Returns the large fields that follow them, uncopied.
    pub(crate) fn encode(&self, out: &mut BytesMut) -> [Bytes; 2] {
        out.put_u8(self.kind());
        match self {
            Self::Ping { leaving } | Self::Pong { leaving } => out.put_flags([*leaving]),
            Self::Lease { with_stale, is_in_doubt } => out.put_flags([*with_stale, *is_in_doubt]),
            Self::Withheld { remember, outage } => {
                out.put_flags([*remember]);
                outage.iter().for_each(|outage| put_outage(out, outage));
            }
            Self::Positions(positions, marks) => {
                put_positions(out, positions);
                put_if_any(out, marks, put_mark);
            }
            Self::Gap(Gap { positions, records, losses }) => {
                put_positions(out, positions);
                let lists =
                    [records].into_iter().filter(|_| !records.is_empty() || losses.is_some());
                for list in lists.chain(losses) {
                    out.put_list(list.iter(), |out, record| put_record(out, record));
                }
            }

            Self::Invalidate(record) => put_record(out, record),
            Self::Records(records) => out.put_list(records.iter(), |out, r| put_record(out, r)),
            Self::Counts(counts) => out.put_list(counts.iter(), |out, (name, count)| {
                out.put_blob(name);
                out.put_u64(*count);
            }),
            Self::CatchUp(known) => out.put_list(known.iter(), put_position),
            Self::Call { group, call } => {
                out.put_blob(group);
                match call {
                    Call::Copy(key, query) => {
                        [key].into_iter().chain(query).for_each(|blob| out.put_blob(blob))
                    }
                    Call::Set(key) => out.put_blob(key),
                    Call::Count => {}
                    Call::Offer(keys) => out.put_list(keys.iter(), |out, key| out.put_blob(key)),
                    Call::Ask(key, ask) => {
                        out.put_blob(key);
                        out.put_u8(code_of(&WANTS, &ask.want));
                        out.put_flags([ask.alone, ask.must_lease]);
                        out.put_blob(&ask.query);
                        if let Some(BatchMark { id, size }) = ask.batch {
                            out.put_u64(id);
                            out.put_u32(size);
                        }
                    }
                }
            }
            Self::Answer(wire) => return wire.encode(out),
            Self::Failed(fault) => put_fault(out, fault),
            Self::Data(data) => return [data.clone(), Bytes::new()],
            Self::Trailers(trailers) => out.put_headers(trailers),
            Self::Credit(bytes) => out.put_u32(*bytes),
            Self::Relink | Self::Greet | Self::Absent | Self::Ready | Self::Done => {}
            Self::End | Self::Abort | Self::Close | Self::Unwanted => {}
            Self::Goodbye | Self::Unknown => {}
        }
        Default::default()
    }

    fn kind(&self) -> u8 {
        match self {
            Self::Unknown => 0x00,
            Self::Ping { .. } => 0x01,
            Self::Pong { .. } => 0x02,
            Self::Positions(..) => 0x03,
            Self::Relink => 0x04,
            Self::Goodbye => 0x05,
            Self::Greet => 0x10,
            Self::Invalidate(_) => 0x11,
            Self::CatchUp(_) => 0x12,
            Self::Call { call: Call::Ask(..), .. } => 0x13,
            Self::Call { call: Call::Copy(..), .. } => 0x14,
            Self::Call { call: Call::Offer(_), .. } => 0x15,
            Self::Call { call: Call::Set(_), .. } => 0x16,
            Self::Call { call: Call::Count, .. } => 0x17,
            Self::Answer(_) => 0x20,
            Self::Lease { .. } => 0x21,
            Self::Withheld { .. } => 0x22,
            Self::Failed(_) => 0x23,
            Self::Absent => 0x24,
            Self::Ready => 0x25,
            Self::Done => 0x26,
            Self::Records(_) => 0x27,
            Self::Gap(..) => 0x28,
            Self::Counts(_) => 0x29,
            Self::Data(_) => 0x30,
            Self::Trailers(_) => 0x31,
            Self::End => 0x32,
            Self::Abort => 0x33,
            Self::Credit(_) => 0x34,
            Self::Close => 0x35,
            Self::Unwanted => 0x36,
        }
    }

    /// Bytes after the last known field are ignored, which leaves room to add fields.
    pub(crate) fn decode(input: &mut Reader) -> Result<Self, Malformed> {
        let flag = |input: &mut Reader| input.flags().map(|[flag]| flag);
        Ok(match input.u8()? {
            0x01 => Self::Ping { leaving: flag(input)? },
            0x02 => Self::Pong { leaving: flag(input)? },
            0x03 => Self::Positions(read_positions(input)?, read_if_any(input, read_mark)?),
            0x04 => Self::Relink,
            0x05 => Self::Goodbye,
            0x10 => Self::Greet,
            0x11 => Self::Invalidate(read_record(input)?),
            0x12 => Self::CatchUp(input.list(read_position)?),
            0x13 => Self::Call { group: input.blob()?, call: read_ask(input)? },
            0x14 => Self::Call {
                group: input.blob()?,
                call: Call::Copy(input.blob()?, input.blob().ok()),
            },
            0x15 => {
                Self::Call { group: input.blob()?, call: Call::Offer(input.list(Reader::blob)?) }
            }
            0x16 => Self::Call { group: input.blob()?, call: Call::Set(input.blob()?) },
            0x17 => Self::Call { group: input.blob()?, call: Call::Count },
            0x20 => Self::Answer(WireAnswer::decode(input)?),
            0x21 => {
                let [with_stale, is_in_doubt] = input.flags()?;
                Self::Lease { with_stale, is_in_doubt }
            }
            0x22 => Self::Withheld { remember: flag(input)?, outage: read_outage(input).ok() },
            0x23 => Self::Failed(read_fault(input)?),
            0x24 => Self::Absent,
            0x25 => Self::Ready,
            0x26 => Self::Done,
            0x27 => Self::Records(input.list(read_record)?),
            0x28 => Self::Gap(Gap {
                positions: read_positions(input)?,
                records: read_if_any(input, read_record)?,
                losses: (!input.0.is_empty()).then(|| input.list(read_record)).transpose()?,
            }),
            0x29 => Self::Counts(input.list(|input| Ok((input.blob()?, input.u64()?)))?),
            0x30 => Self::Data(input.rest()),
            0x31 => Self::Trailers(input.headers()?),
            0x32 => Self::End,
            0x33 => Self::Abort,
            0x34 => Self::Credit(input.u32()?),
            0x35 => Self::Close,
            0x36 => Self::Unwanted,
            _ => Self::Unknown,
        })
    }
}

impl WireAnswer {
    pub(crate) fn encode(&self, out: &mut BytesMut) -> [Bytes; 2] {
        let life = &self.life;
        out.put_i64(life.expires.offset_from(Tick::ZERO));
        for window in [life.refresh_ahead, life.while_refreshing, life.if_error, life.keep] {
            out.put_u32(window.0);
        }
        out.put_list(self.tags.iter(), |out, tag| out.put_blob(tag));
        out.put_u8(code_of(&SHARES, &self.share));
        let (inline, length) = match &self.body {
            WireBody::Inline(data) => (Some(data.clone()), Some(data.len() as u64)),
            WireBody::Follows(length) => (None, *length),
        };
        let reason = REASONS.iter().position(|&r| Some(r) == self.reason).map_or(0, |at| at + 1);
        let [a, b, c, d] = [0, 1, 2, 3].map(|bit| reason >> bit & 1 == 1);
        out.put_flags([self.loaded, self.stale, inline.is_some(), length.is_some(), a, b, c, d]);
        out.put_u64(length.unwrap_or(0));
        out.put_len(self.head.len());
        [self.head.clone(), inline.unwrap_or_default()]
    }

    pub(crate) fn decode(input: &mut Reader) -> Result<Self, Malformed> {
        let life = Lifetime {
            expires: Tick::from_offset(input.i64()?, Tick::ZERO),
            refresh_ahead: Window(input.u32()?),
            while_refreshing: Window(input.u32()?),
            if_error: Window(input.u32()?),
            keep: Window(input.u32()?),
        };
        let tags = input.list(Reader::blob)?;
        let share = read_code(&SHARES, input)?;
        let [loaded, stale, inline, sized, reason @ ..] = input.flags::<8>()?;
        let reason = reason.iter().rev().fold(0, |code, &bit| code << 1 | usize::from(bit));
        let reason = reason.checked_sub(1).and_then(|at| REASONS.get(at)).copied();
        let length = input.u64()?;
        let head = input.blob()?;
        let body = if inline {
            WireBody::Inline(input.take(usize::try_from(length).unwrap_or(usize::MAX))?)
        } else {
            WireBody::Follows(sized.then_some(length))
        };
        Ok(Self { life, tags, share, loaded, stale, reason, head, body })
    }
}

fn read_ask(input: &mut Reader) -> Result<Call, Malformed> {
    let (key, want, [alone, must_lease]) =
        (input.blob()?, read_code(&WANTS, input)?, input.flags()?);
    let query = input.blob()?;
    let batch = input.u64().ok().zip(input.u32().ok()).map(|(id, size)| BatchMark { id, size });
    Ok(Call::Ask(key, Ask { want, alone, must_lease, query, batch }))
}

/// A list at the end of a message, which an older member neither sends nor reads.
fn put_if_any<T>(out: &mut BytesMut, items: &[T], put: impl Fn(&mut BytesMut, &T)) {
    if !items.is_empty() {
        out.put_list(items.iter(), put);
    }
}

fn read_if_any<T>(
    input: &mut Reader,
    read: impl FnMut(&mut Reader) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    if input.0.is_empty() { Ok(Vec::new()) } else { input.list(read) }
}

fn put_outage(out: &mut BytesMut, outage: &Outage) {
    out.put_u16(outage.status);
    out.put_u32(outage.retry_after);
    out.put_u64(outage.client);
    out.put_flags([outage.is_anonymous, outage.is_personal]);
    out.put_u8(code_of(&PAUSES, &outage.pause));
}

fn read_outage(input: &mut Reader) -> Result<Outage, Malformed> {
    let (status, retry_after, client) = (input.u16()?, input.u32()?, input.u64()?);
    let ([is_anonymous, is_personal], pause) = (input.flags()?, read_code(&PAUSES, input)?);
    Ok(Outage { status, retry_after, client, is_anonymous, is_personal, pause })
}

fn put_mark(out: &mut BytesMut, mark: &Mark) {
    [&mark.group, &mark.source, &mark.epoch].into_iter().for_each(|blob| out.put_blob(blob));
    out.put_u64(mark.number);
    out.put_u64(mark.outsider);
    out.put_flags([mark.witnessed]);
}

fn read_mark(input: &mut Reader) -> Result<Mark, Malformed> {
    let mut blob = || input.blob().map(|blob| Bytes::copy_from_slice(&blob));
    let (group, source, epoch) = (blob()?, blob()?, blob()?);
    let (number, outsider, [witnessed]) = (input.u64()?, input.u64()?, input.flags()?);
    Ok(Mark { group, source, epoch, number, outsider, witnessed })
}

fn put_positions(out: &mut BytesMut, positions: &Positions) {
    out.put_u64(positions.floor);
    out.put_list(positions.known.iter(), put_position);
}

fn put_position(out: &mut BytesMut, position: &Position) {
    [position.origin, position.number, position.stamp].into_iter().for_each(|n| out.put_u64(n));
}

fn read_position(input: &mut Reader) -> Result<Position, Malformed> {
    Ok(Position { origin: input.u64()?, number: input.u64()?, stamp: input.u64()? })
}

fn read_positions(input: &mut Reader) -> Result<Positions, Malformed> {
    Ok(Positions { floor: input.u64()?, known: input.list(read_position)? })
}

fn put_record(out: &mut BytesMut, record: &Record) {
    put_position(out, &record.at);
    out.put_blob(&record.group);
    out.put_list(record.targets.iter(), put_target);
    out.put_flags([record.kind.set, record.kind.needs_retry, record.kind.effect == Effect::Expire]);
}

/// A record may be kept for long, so it is copied out of the read buffer.
fn read_record(input: &mut Reader) -> Result<Arc<Record>, Malformed> {
    let (at, group) = (read_position(input)?, Bytes::copy_from_slice(&input.blob()?));
    let (targets, [set, needs_retry, soft]) = (input.list(read_target)?, input.flags()?);
    let effect = if soft { Effect::Expire } else { Effect::Remove };
    Ok(Arc::new(Record { at, group, targets, kind: RecordKind { set, needs_retry, effect } }))
}

pub(crate) fn put_target(out: &mut BytesMut, target: &Target) {
    out.put_u8(match target {
        Target::Key(_) => 0,
        Target::Tag(_) => 1,
        Target::Prefix(_) => 2,
        Target::All => 3,
    });
    out.put_blob(target.bytes());
}

pub(crate) fn read_target(input: &mut Reader) -> Result<Target, Malformed> {
    let (kind, bytes) = (input.u8()?, Bytes::copy_from_slice(&input.blob()?));
    Ok(match kind {
        0 => Target::Key(bytes),
        1 => Target::Tag(bytes),
        2 => Target::Prefix(bytes),
        // Removing too much is the safe reading of a kind that a later release added.
        _ => Target::All,
    })
}

fn put_fault(out: &mut BytesMut, Fault { failure, encoded, outage }: &Fault) {
    let (kind, text) = match failure {
        Failure::Load(text) => (0, &text[..text.floor_char_boundary(4096)]),
        Failure::Panic => (1, ""),
        Failure::Timeout => (2, ""),
        Failure::TooManyLoads => (3, ""),
        Failure::TooManyWaiters => (4, ""),
        Failure::Busy => (5, ""),
    };
    out.put_u8(kind);
    out.put_blob(text.as_bytes());
    if encoded.is_some() || outage.is_some() {
        out.put_flags([encoded.is_some(), outage.is_some()]);
        encoded.iter().for_each(|error| out.put_blob(error));
        outage.iter().for_each(|outage| put_outage(out, outage));
    }
}

fn read_fault(input: &mut Reader) -> Result<Fault, Malformed> {
    let (kind, text) = (input.u8()?, input.blob()?);
    let failure = match kind {
        1 => Failure::Panic,
        2 => Failure::Timeout,
        3 => Failure::TooManyLoads,
        4 => Failure::TooManyWaiters,
        5 => Failure::Busy,
        _ => Failure::Load(String::from_utf8_lossy(&text).into()),
    };
    let [is_encoded, has_outage] = input.flags().unwrap_or_default();
    let encoded = is_encoded.then(|| input.blob()).transpose()?;
    Ok(Fault { failure, encoded, outage: has_outage.then(|| read_outage(input)).transpose()? })
}
