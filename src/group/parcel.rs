//! Sending answers to other members, and receiving theirs.
//!
//! Deadlines cross the wire as distances from a `base`: the moment at which each side saw the
//! message that asked for the answer. The receiver sent that message, so its base is the earlier
//! one, and a copy never outlives its original.

use std::{sync::Arc, time::Duration};

use http_body::Body;
use tokio::time::timeout;

use super::{Group, policy::Rules};
use crate::{
    body::{Content, Payload},
    entry::{Answer, Item, Trail},
    error::{BoxError, WriteError},
    limits,
    peer::{
        message::{Message, Parcel, ParcelBody},
        stream::{Lost, PIECE, Stream},
    },
    stats::Count,
    store::Entry,
    time::{Lifetime, Tick},
};

/// How long a body from a peer is held back in the hope that it ends. If that peer dies before
/// then, nothing has reached the caller, and the read can start again elsewhere.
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

impl<P: Rules> Group<P> {
    pub(super) fn pack(&self, mut answer: Answer<P::Head>, base: Tick) -> Result<Packed, BoxError> {
        let (body, rest) = match std::mem::replace(&mut answer.body, Payload::empty()) {
            Payload::Whole(Content { data, trailers: None }) if data.len() <= PIECE => {
                (ParcelBody::Inline(data), None)
            }
            body => (ParcelBody::Follows(body.size_hint().exact()), Some(body)),
        };
        Ok(Packed { message: Message::Parcel(self.parcel(answer, body, base)?), rest })
    }

    pub(super) fn parcel(
        &self,
        answer: Answer<P::Head>,
        body: ParcelBody,
        base: Tick,
    ) -> Result<Parcel, BoxError> {
        let Item { head, life, tags } = answer.item;
        let head = self.policy.encode_head(&head, base)?;
        WriteError::check_size("encoded value", head.len(), limits::VALUE)?;
        tags.check()?;
        let expires = Tick::from_offset(life.expires.offset_from(base), Tick::ZERO);
        let (life, share, Trail { loaded, stale, .. }) =
            (Lifetime { expires, ..life }, answer.share, answer.trail);
        Ok(Parcel { life, tags, share, loaded, stale, head, body })
    }

    /// A parcel that does not decode is counted, and treated like one that never came.
    pub(super) fn unpack(
        &self,
        parcel: Parcel,
        body: Payload,
        base: Tick,
    ) -> Option<Answer<P::Head>> {
        let Ok(head) = self.policy.decode_head(parcel.head, base) else {
            // The decoder's message may quote the value, so it is not logged.
            tracing::debug!(group = self.name(), "a result from elsewhere did not decode");
            self.counters.add(Count::DecodeError);
            return None;
        };
        let expires = Tick::from_offset(parcel.life.expires.offset_from(Tick::ZERO), base);
        let item = Item { head, life: Lifetime { expires, ..parcel.life }, tags: parcel.tags };
        let trail =
            Trail { loaded: parcel.loaded, stale: parcel.stale, peer: true, coalesced: false };
        Some(Answer { item, share: parcel.share, trail, body })
    }

    /// The body of the parcel that ends an exchange. It may still be arriving.
    pub(super) async fn receive_body(
        &self,
        stream: &Arc<Stream>,
        parcel: &Parcel,
    ) -> Result<Payload, Lost> {
        let mut body = body_of(stream, parcel);
        if let Payload::Whole(_) = body {
            stream.finish();
        } else {
            let _late = Box::pin(timeout(GRACE, body.gather(self.settings.max_entry))).await;
        }
        if body.error().is_some_and(|error| error.is::<Lost>()) { Err(Lost) } else { Ok(body) }
    }

    pub(super) async fn receive(
        &self,
        stream: &Arc<Stream>,
        parcel: Parcel,
        base: Tick,
    ) -> Result<Answer<P::Head>, Lost> {
        let body = self.receive_body(stream, &parcel).await?;
        self.unpack(parcel, body, base).ok_or(Lost)
    }

    /// Receives a stored entry whole. `None` if it does not decode.
    pub(super) async fn receive_entry(
        &self,
        stream: &Arc<Stream>,
        parcel: Parcel,
        base: Tick,
    ) -> Result<Option<Entry<P::Head>>, Lost> {
        let mut body = body_of(stream, &parcel);
        tokio::select! {
            biased;
            () = body.gather(self.settings.max_entry * 2) => {}
            () = stream.down() => {}
        }
        let Payload::Whole(content) = body else { return Err(Lost) };
        Ok(self.unpack(parcel, Payload::empty(), base).map(|a| Entry::new(&[], a.item, content)))
    }
}

fn body_of(stream: &Arc<Stream>, parcel: &Parcel) -> Payload {
    match &parcel.body {
        ParcelBody::Inline(data) => Payload::data(data.clone()),
        ParcelBody::Follows(length) => stream.clone().body(*length),
    }
}
