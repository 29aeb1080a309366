//! A request body on its way to the origin.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use cluster_cache::BoxError;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, combinators::UnsyncBoxBody};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::stall::Stall;

/// The largest body that is kept, so that its request can be sent again.
const MAX_KEPT: u64 = 64 << 10;

/// One reading of the body, or the lack of a body.
#[derive(Default)]
pub(super) struct Upload {
    source: Option<Arc<Mutex<Source>>>,
    /// The number of the chunk that it sends next.
    next: usize,
}

struct Source {
    body: UnsyncBoxBody<Bytes, BoxError>,
    stall: Stall,
    /// Every chunk so far, if they are kept.
    kept: Option<Vec<Bytes>>,
    progressed: Instant,
}

impl Upload {
    pub(super) fn new(
        body: impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
        client_timeout: Duration,
        is_idempotent: bool,
    ) -> Self {
        if body.is_end_stream() {
            return Self::default();
        }
        let is_small = body.size_hint().exact().is_some_and(|length| length <= MAX_KEPT);
        let source = Source {
            body: body.map_err(Into::into).boxed_unsync(),
            stall: Stall::new(client_timeout),
            kept: (is_idempotent && is_small).then(Vec::new),
            progressed: Instant::now(),
        };
        Self { source: Some(Arc::new(Mutex::new(source))), next: 0 }
    }

    /// Whether it can be read a second time.
    pub(super) fn is_kept(&self) -> bool {
        self.source.as_ref().is_none_or(|source| source.lock().kept.is_some())
    }

    /// Another reading, from the start.
    pub(super) fn again(&self) -> Self {
        Self { source: self.source.clone(), next: 0 }
    }

    /// Since when the origin has had all that there is. It is now, if the client is the slow one.
    pub(super) fn waits_since(&self) -> Option<Instant> {
        let source = self.source.as_ref()?.lock();
        Some(if source.stall.is_waiting() { Instant::now() } else { source.progressed })
    }
}

impl Source {
    fn kept_from(&self, next: usize) -> &[Bytes] {
        self.kept.as_ref().and_then(|kept| kept.get(next..)).unwrap_or_default()
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { source: Some(source), next } = self.get_mut() else { return Poll::Ready(None) };
        let source = &mut *source.lock();
        if let [chunk, ..] = source.kept_from(*next) {
            *next += 1;
            return Poll::Ready(Some(Ok(Frame::data(chunk.clone()))));
        }
        let polled = Pin::new(&mut source.body).poll_frame(cx);
        let frame = ready!(source.stall.watch(polled, cx))?.transpose()?;
        source.progressed = Instant::now();
        if let Some((kept, chunk)) =
            source.kept.as_mut().zip(frame.as_ref().and_then(Frame::data_ref))
        {
            kept.push(chunk.clone());
            *next += 1;
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        let Some(source) = self.source.as_ref().map(|source| source.lock()) else { return true };
        source.kept_from(self.next).is_empty() && source.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let Some(source) = self.source.as_ref().map(|source| source.lock()) else {
            return SizeHint::with_exact(0);
        };
        let kept: u64 = source.kept_from(self.next).iter().map(|chunk| chunk.len() as u64).sum();
        let rest = source.body.size_hint();
        rest.exact().map_or(rest, |rest| SizeHint::with_exact(kept + rest))
    }
}
