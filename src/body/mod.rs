//! Bodies: complete, shared while they fill, or streaming to one reader.

mod budget;
mod fill;

use std::{
    collections::VecDeque,
    fmt,
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::{Buf, Bytes};
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, combinators::UnsyncBoxBody};
use parking_lot::Mutex;

pub(crate) use self::{
    budget::{Budget, Charge, Charged, SMALL_BODY},
    fill::{Cut, Fill, Filler},
};
use crate::{
    codec::{allocated, detach_headers, headers_weight},
    error::BoxError,
};

pub(crate) type Polled = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

/// A complete body.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Content {
    pub(crate) data: Bytes,
    pub(crate) trailers: Option<Box<HeaderMap>>,
}

impl Content {
    /// Copies into a buffer of exactly the right size, which pins no read buffer.
    pub(crate) fn detached(chunks: &[Bytes], trailers: Option<&HeaderMap>) -> Self {
        Self { data: chunks.concat().into(), trailers: trailers.map(|t| detach_headers(t).into()) }
    }

    pub(crate) fn detach(&self) -> Self {
        Self::detached(std::slice::from_ref(&self.data), self.trailers.as_deref())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.data.is_empty() && self.trailers.is_none()
    }

    pub(crate) fn weight(&self) -> usize {
        allocated(self.data.len()) + self.trailers.as_deref().map_or(0, headers_weight)
    }
}

/// The body of an answer.
pub(crate) enum Payload {
    Whole(Content),
    Filling(fill::Reader),
    Stream(Box<Stream>),
}

/// A body with one reader, after whatever was read ahead of it.
pub(crate) struct Stream {
    ahead: VecDeque<Result<Frame<Bytes>, BoxError>>,
    /// Never locked: the mutex only makes the body `Sync`, which some clients ask for.
    rest: Mutex<UnsyncBoxBody<Bytes, BoxError>>,
    length: Option<u64>,
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream").field("length", &self.length).finish_non_exhaustive()
    }
}

impl Payload {
    pub(crate) fn empty() -> Self {
        Self::Whole(Content::default())
    }

    pub(crate) fn data(data: Bytes) -> Self {
        Self::Whole(Content { data, trailers: None })
    }

    /// `length` is what the body's head promised, if anything.
    pub(crate) fn stream<B>(body: B, length: Option<u64>) -> Self
    where
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        let length = length.or(body.size_hint().exact());
        let rest = body.map_frame(into_bytes).map_err(Into::into).boxed_unsync();
        Self::Stream(Box::new(Stream { ahead: VecDeque::new(), rest: Mutex::new(rest), length }))
    }

    /// Notes that its reader is another member, which has its own callers to wait for.
    pub(crate) fn for_peer(mut self) -> Self {
        if let Self::Filling(reader) = &mut self {
            reader.pass_to_peer();
        }
        self
    }

    /// The bytes of data still to come, if known.
    pub(crate) fn length(&self) -> Option<u64> {
        match self {
            Self::Whole(content) => Some(content.data.len() as u64),
            Self::Filling(reader) => reader.length(),
            Self::Stream(stream) => stream.length,
        }
    }

    /// Reads ahead until the body ends, fails or passes `limit` bytes. One that ends becomes
    /// [`Payload::Whole`]. Nothing is lost if this is cancelled.
    pub(crate) async fn gather(&mut self, limit: usize) {
        let Self::Stream(stream) = self else { return };
        let mut held: usize = stream.chunks().map(|chunk| chunk.len() + fill::CHUNK_COST).sum();
        while (held <= limit || stream.rest.get_mut().is_end_stream())
            && !matches!(stream.ahead.back(), Some(Err(_)))
        {
            let next = poll_fn(|cx| Pin::new(stream.rest.get_mut()).poll_frame(cx)).await;
            let Some(frame) = next else {
                match stream.take_content() {
                    Some(content) => *self = Self::Whole(content),
                    None => stream.ahead.push_back(Err(WRONG_LENGTH.into())),
                }
                return;
            };
            let data = frame.as_ref().ok().and_then(Frame::data_ref);
            held += data.map_or(0, Bytes::len) + fill::CHUNK_COST;
            stream.ahead.push_back(frame);
        }
    }

    /// Whether it is waiting for slower readers of the same body. Pending while it waits for its source.
    pub(crate) fn poll_held_up(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        if let Self::Filling(reader) = self { reader.poll_held_up(cx) } else { Poll::Ready(false) }
    }

    /// The error that [`Self::gather`] ran into.
    pub(crate) fn error(&self) -> Option<&BoxError> {
        let Self::Stream(stream) = self else { return None };
        stream.ahead.back()?.as_ref().err()
    }
}

const WRONG_LENGTH: &str = "the body is not as long as its head said";

impl Stream {
    fn chunks(&self) -> impl Iterator<Item = &Bytes> {
        self.ahead.iter().flatten().filter_map(Frame::data_ref)
    }

    fn take_content(&mut self) -> Option<Content> {
        let chunks: Vec<Bytes> = self.chunks().cloned().collect();
        let data = if let [only] = &chunks[..] { only.clone() } else { chunks.concat().into() };
        if self.length.is_some_and(|length| length != data.len() as u64) {
            return None;
        }
        let trailers = self.ahead.drain(..).flatten().find_map(|f| f.into_trailers().ok());
        Some(Content { data, trailers: trailers.map(Box::new) })
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        let next = match self.ahead.pop_front() {
            Some(frame) => Some(frame),
            None => std::task::ready!(Pin::new(self.rest.get_mut()).poll_frame(cx)),
        };
        let left = match (&next, self.length) {
            (Some(Ok(frame)), Some(left)) => {
                left.checked_sub(frame.data_ref().map_or(0, Bytes::len) as u64)
            }
            (None, Some(1..)) => None,
            _ => return Poll::Ready(next),
        };
        self.length = left;
        Poll::Ready(if left.is_some() { next } else { Some(Err(WRONG_LENGTH.into())) })
    }
}

impl Body for Payload {
    type Data = Bytes;
    type Error = BoxError;

    #[inline]
    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        match self.get_mut() {
            Self::Whole(content) if content.data.is_empty() => {
                Poll::Ready(content.trailers.take().map(|trailers| Ok(Frame::trailers(*trailers))))
            }
            Self::Whole(content) => {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut content.data)))))
            }
            Self::Filling(reader) => reader.poll_frame(cx),
            Self::Stream(stream) => stream.poll_frame(cx),
        }
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(content) if content.is_empty())
    }

    #[inline]
    fn size_hint(&self) -> SizeHint {
        match self {
            // An exact size would make HTTP/1.1 choose Content-Length, which carries no trailers.
            Self::Whole(Content { trailers: Some(_), .. }) => SizeHint::default(),
            _ => self.length().map(SizeHint::with_exact).unwrap_or_default(),
        }
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Payload").field("length", &self.length()).finish_non_exhaustive()
    }
}

/// Free when the data is already `Bytes`.
#[inline]
pub(crate) fn into_bytes(frame: Frame<impl Buf>) -> Frame<Bytes> {
    frame.map_data(|mut data| data.copy_to_bytes(data.remaining()))
}
