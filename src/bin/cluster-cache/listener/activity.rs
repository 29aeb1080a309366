//! What one client's connection is doing, and the timeouts of HTTP/2, of which hyper has none.

use std::{
    cell::Cell,
    future::pending,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{Request, Version};
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use pin_project_lite::pin_project;
use tokio::time::{Instant, sleep_until};

/// hyper buffers a whole frame whatever the client's window, so a slow reader of a large one would
/// look like a stalled one.
const MAX_FRAME: usize = 64 << 10;

tokio::task_local! {
    /// On the task of an HTTP/2 stream: since when the client has had a frame to take.
    static SENDING_SINCE: Cell<Option<Instant>>;
}

pub(super) struct Activity {
    pub(super) timeout: Duration,
    pub(super) is_used: AtomicBool,
    /// It has carried an HTTP/1 request, and has not become a tunnel.
    pub(super) is_http1: AtomicBool,
    /// Its last HTTP/1 request had a body.
    pub(super) has_upload: AtomicBool,
    /// The open HTTP/2 streams, and when the last one ended.
    streams: Mutex<(usize, Instant)>,
}

impl Activity {
    pub(super) fn new(timeout: Duration) -> Arc<Self> {
        let (is_used, is_http1, has_upload) = Default::default();
        Arc::new(Self {
            timeout,
            is_used,
            is_http1,
            has_upload,
            streams: Mutex::new((0, Instant::now())),
        })
    }

    pub(super) fn note(&self, request: &Request<impl Body>) {
        let is_http1 = request.version() < Version::HTTP_2;
        self.is_used.store(true, Relaxed);
        self.is_http1.store(is_http1, Relaxed);
        self.has_upload.store(is_http1 && !request.body().is_end_stream(), Relaxed);
    }

    /// Resolves once the connection has had no request for the timeout, counted from now at the
    /// earliest. hyper sees to that itself once it knows the protocol to be HTTP/1.
    pub(super) async fn idle(&self) {
        let mut since = Instant::now();
        loop {
            sleep_until(since + self.timeout).await;
            if self.is_http1.load(Relaxed) {
                return pending().await;
            }
            let (open, last_ended) = *self.streams.lock();
            match open {
                0 if last_ended <= since => return,
                0 => since = last_ended,
                _ => since = Instant::now(),
            }
        }
    }

    /// Resolves once this task's stream has had a frame waiting for the timeout.
    async fn stalled(&self) {
        let since =
            || SENDING_SINCE.try_with(Cell::get).ok().flatten().unwrap_or_else(Instant::now);
        while since().elapsed() < self.timeout {
            sleep_until(since() + self.timeout).await;
        }
    }
}

/// Runs a connection's HTTP/2 streams, and resets one whose client has stopped reading it.
#[derive(Clone)]
pub(super) struct Streams(pub(super) Arc<Activity>);

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        let activity = self.0.clone();
        activity.streams.lock().0 += 1;
        tokio::spawn(SENDING_SINCE.scope(Cell::new(None), async move {
            tokio::select! {
                biased;
                _ = stream => {}
                () = activity.stalled() => tracing::debug!("reset a stream that its client does not read"),
            }
            let mut streams = activity.streams.lock();
            *streams = (streams.0 - 1, Instant::now());
        }));
    }
}

pin_project! {
    /// A response's body, which over HTTP/2 says when it is waiting for the client.
    pub(super) struct Paced<B> {
        #[pin]
        body: B,
        // What is left of a large frame. `None` over HTTP/1.
        rest: Option<Bytes>,
    }
}

impl<B> Paced<B> {
    pub(super) fn new(body: B, version: Version) -> Self {
        Self { body, rest: (version >= Version::HTTP_2).then(Bytes::new) }
    }
}

impl<B: Body<Data = Bytes>> Body for Paced<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let this = self.project();
        let Some(rest) = this.rest else { return this.body.poll_frame(cx) };
        let mark = |since| SENDING_SINCE.try_with(|cell| cell.set(since)).unwrap_or_default();
        if rest.is_empty() {
            mark(None);
            match ready!(this.body.poll_frame(cx)?).map(Frame::into_data) {
                Some(Ok(data)) => *rest = data,
                other => return Poll::Ready(other.and_then(Result::err).map(Ok)),
            }
        }
        mark(Some(Instant::now()));
        Poll::Ready(Some(Ok(Frame::data(rest.split_to(rest.len().min(MAX_FRAME))))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.as_ref().is_none_or(Bytes::is_empty) && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let (hint, rest) = (self.body.size_hint(), self.rest.as_ref().map_or(0, Bytes::len));
        hint.exact().map_or(hint, |length| SizeHint::with_exact(length + rest as u64))
    }
}
