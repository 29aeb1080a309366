//! Sending answers to other members, and receiving theirs.
//!
//! Deadlines cross the wire as distances from a `base`: the moment at which each side saw the
//! message that asked for the answer. The receiver sent that message, so its base is the earlier
//! one, and a copy never outlives its original.

use std::{sync::Arc, time::Duration};

use http_body::Body;
use http_body_util::BodyExt;
use tokio::time::timeout;

use super::{
    Group,
    outcome::{Outcome, RetryReason, Unanswered},
    policy::Rules,
};
use crate::{
    body::{Content, Payload, SMALL_BODY},
    entry::{Answer, Item, Provenance},
    error::{BoxError, WriteError},
    limits,
    peer::{
        message::{Message, WireAnswer, WireBody},
        stream::{Lost, PIECE, Stream},
    },
    stats::{Count, Limit},
    store::Entry,
    time::{Lifetime, Tick},
};

/// How long a small body from a peer is held back in the hope that it ends. If that peer dies
/// before then, nothing has reached the caller, and the read can start again elsewhere.
const GRACE: Duration = Duration::from_millis(50);

/// An answer ready to send.
#[derive(Debug)]
pub(super) struct Packed {
    pub(super) message: Message,
    /// The body, unless it is in the message.
    pub(super) rest: Option<Payload>,
}

impl Packed {
    pub(super) async fn send(self, stream: &Stream) -> Result<(), Lost> {
        stream.room().await?;
        stream.send(&self.message);
        match self.rest {
            Some(body) => stream.send_body(body).await,
            None => Ok(()),
        }
    }

    /// Ends the exchange with this answer. If the other side has gone, there is nobody to tell.
    pub(super) async fn send_last(self, stream: &Stream) {
        if self.send(stream).await.is_ok() {
            stream.finish();
        }
    }
}

pub(super) fn pack<P: Rules>(
    group: &Group<P>,
    mut answer: Answer<P::Head>,
    base: Tick,
) -> Result<Packed, BoxError> {
    let (body, rest) = match std::mem::replace(&mut answer.body, Payload::empty()) {
        Payload::Whole(Content { data, trailers: None }) if data.len() <= PIECE => {
            (WireBody::Inline(data), None)
        }
        body => (WireBody::Follows(body.size_hint().exact()), Some(body.for_peer())),
    };
    Ok(Packed { message: Message::Answer(encode(&group.policy, answer, body, base)?), rest })
}

pub(super) fn encode<P: Rules>(
    policy: &P,
    answer: Answer<P::Head>,
    body: WireBody,
    base: Tick,
) -> Result<WireAnswer, BoxError> {
    let Item { head, life, tags } = answer.item;
    let head = policy.encode_head(&head, base)?;
    WriteError::check_size("encoded value", head.len(), limits::VALUE)?;
    tags.check()?;
    let expires = Tick::from_offset(life.expires.offset_from(base), Tick::ZERO);
    let (life, share, Provenance { loaded, stale, reason, .. }) =
        (Lifetime { expires, ..life }, answer.share, answer.provenance);
    Ok(WireAnswer { life, tags, share, loaded, stale, reason, head, body })
}

/// An answer that does not decode is counted, and treated like one that never came.
pub(super) fn decode<P: Rules>(
    group: &Group<P>,
    theirs: WireAnswer,
    body: Payload,
    base: Tick,
) -> Option<Answer<P::Head>> {
    let WireAnswer { life, tags, share, loaded, stale, reason, head, .. } = theirs;
    let Ok(head) = group.policy.decode_head(head, base) else {
        // The decoder's message may quote the value, so it is not logged.
        tracing::debug!(group = group.name(), "a result from elsewhere did not decode");
        group.counters.add(Count::DecodeError);
        return None;
    };
    let expires = Tick::from_offset(life.expires.offset_from(Tick::ZERO), base);
    let item = Item { head, life: Lifetime { expires, ..life }, tags };
    let provenance = Provenance { loaded, stale, reason, peer: true, coalesced: false };
    Some(Answer { item, share, provenance, body })
}

/// What another member is told of a reason to retry. If `None`, its stream is dropped instead.
pub(super) fn withheld(reason: RetryReason) -> Option<Message> {
    let (remember, outage) = match reason {
        RetryReason::Private { remember } => (remember, None),
        RetryReason::Outage(outage) => (false, Some(outage)),
        RetryReason::Unbuffered => (false, None),
        _ => return None,
    };
    Some(Message::Withheld { remember, outage })
}

/// What the message that ends a read or a lease means. Its body may still be arriving.
pub(super) async fn outcome<P: Rules, E>(
    group: &Group<P>,
    stream: &Arc<Stream>,
    message: Message,
    base: Tick,
) -> Result<Outcome<P, E>, Lost> {
    let theirs = match message {
        Message::Answer(theirs) => theirs,
        Message::Withheld { outage: Some(outage), .. } => {
            return Ok(Err(RetryReason::Outage(outage).into()));
        }
        Message::Withheld { remember, .. } => {
            return Ok(Err(RetryReason::Private { remember }.into()));
        }
        Message::Failed(fault) => return Ok(Err(fault.into())),
        Message::Absent => return Ok(Err(Unanswered::Absent)),
        _ => return Err(Lost),
    };
    let mut body = body_of(stream, &theirs);
    if let Payload::Whole(_) = body {
        stream.finish();
    } else {
        let _late = Box::pin(timeout(GRACE, body.gather(SMALL_BODY))).await;
    }
    if body.error().is_some_and(|error| error.is::<Lost>()) {
        return Err(Lost);
    }
    Ok(decode(group, theirs, body, base).ok_or(RetryReason::Unreadable.into()))
}

/// Receives a stored entry whole. `None` if it does not decode, or if there is no memory for it
/// within `wait`.
pub(super) async fn receive_entry<P: Rules>(
    group: &Group<P>,
    stream: &Arc<Stream>,
    theirs: WireAnswer,
    base: Tick,
    wait: Duration,
) -> Result<Option<Entry<P::Head>>, Lost> {
    let (budget, limit) = (&group.budget, group.settings.max_entry);
    let mut body = body_of(stream, &theirs);
    let length =
        body.length().map_or(limit, |length| usize::try_from(length).unwrap_or(usize::MAX));
    let charge = match budget.reserve(length) {
        None if length <= limit => timeout(wait, budget.reserve_when_free(length)).await.ok(),
        charge => charge,
    };
    let receive = async {
        if charge.is_some() {
            // A body that came in many small pieces counts for more than its length.
            return body.gather(length.max(SMALL_BODY).saturating_mul(2)).await;
        }
        group.counters.limits.add(Limit::HeldMemory);
        while let Some(Ok(_)) = body.frame().await {}
    };
    tokio::select! {
        biased;
        () = receive => {}
        () = stream.link().down() => return Err(Lost),
    }
    let content = match body {
        _ if charge.is_none() => return Ok(None),
        Payload::Whole(content) => budget.follow(content.detach()),
        _ => return Err(Lost),
    };
    Ok(decode(group, theirs, Payload::empty(), base)
        .map(|a| Entry::new(&[], a.item, content.into())))
}

fn body_of(stream: &Arc<Stream>, theirs: &WireAnswer) -> Payload {
    match &theirs.body {
        WireBody::Inline(data) => Payload::data(data.clone()),
        WireBody::Follows(length) => stream.clone().body(*length),
    }
}
