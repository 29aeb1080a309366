//! Members of earlier releases. They run today's code, over links that lose what was added to the wire
//! after their release.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tower::{ServiceExt, service_fn};

use super::{index_of, network::Transport, world::MAX_NODES};
use crate::{
    entry::Effect,
    peer::{
        LinkBody,
        frames::{Decoder, Encoder},
        message::{Call, Message, Record},
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Release {
    First,
    Second,
    Current,
}

/// The transport of the node at `from`. A link is as old as the older of its ends.
pub(super) fn transport(
    inner: Transport,
    releases: [Release; MAX_NODES],
    from: usize,
) -> Transport {
    Transport::new(service_fn(move |request: Request<LinkBody>| {
        let release = releases[from].min(releases[index_of(request.uri().host().unwrap())]);
        let carry =
            move |body| if release == Release::Current { body } else { aged(body, release) };
        // A refusal is text.
        let carry_back = move |response: Response<_>| {
            if response.status().is_success() { response.map(carry) } else { response }
        };
        inner.clone().map_response(carry_back).oneshot(request.map(carry))
    }))
}

fn aged(body: LinkBody, release: Release) -> LinkBody {
    let mut decoder = Decoder::default();
    let mut translate = move |mut chunk: Bytes| {
        let mut encoder = Encoder::default();
        while let Some((stream, message)) = decoder.next(&mut chunk).unwrap() {
            encoder.push(stream, &as_of(release, message));
        }
        std::iter::from_fn(|| encoder.pop()).map(|chunk| Ok(Frame::data(chunk))).collect()
    };
    let frames = body.into_data_stream().flat_map(move |chunk| {
        stream::iter(chunk.map_or_else(|error| vec![Err(error)], &mut translate))
    });
    LinkBody::new(StreamBody::new(frames))
}

fn as_of(release: Release, mut message: Message) -> Message {
    match &mut message {
        Message::Gap(gap) => gap.losses = None,
        Message::Call { call: Call::Copy(_, query), .. } => *query = None,
        _ => {}
    }
    if release > Release::First {
        return message;
    }
    let harden = |record: &mut Arc<Record>| Arc::make_mut(record).kind.effect = Effect::Remove;
    match &mut message {
        Message::Relink | Message::Goodbye | Message::Unwanted => return Message::Unknown,
        Message::Positions(_, marks) => marks.clear(),
        Message::Gap(gap) => gap.records.clear(),
        Message::Invalidate(record) => harden(record),
        Message::Records(records) => records.iter_mut().for_each(harden),
        Message::Call { call: Call::Ask(_, ask), .. } => ask.batch = None,
        Message::Answer(answer) => answer.reason = None,
        Message::Withheld { outage, .. } => *outage = None,
        Message::Failed(fault) => fault.outage = None,
        _ => {}
    }
    message
}
