//! Timeouts for a client that stalls while it reads a response or sends a body.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use cluster_cache::BoxError;
use http_body::{Body, Frame, SizeHint};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::oneshot,
    time::{Sleep, sleep},
};

/// Runs a timer only while something is pending, so progress costs nothing.
struct Stall {
    limit: Duration,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Stall {
    fn watch<T>(&mut self, polled: Poll<T>, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        if polled.is_ready() {
            self.timer = None;
            return polled.map(Ok);
        }
        ready!(self.timer.get_or_insert_with(|| Box::pin(sleep(self.limit))).as_mut().poll(cx));
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the client stalled")))
    }
}

pub(crate) struct TimedSocket {
    socket: TcpStream,
    writes: Stall,
}

impl TimedSocket {
    pub(crate) fn new(socket: TcpStream, limit: Duration) -> Self {
        Self { socket, writes: Stall { limit, timer: None } }
    }
}

impl AsyncRead for TimedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for TimedSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.socket).poll_write(cx, data);
        self.writes.watch(polled, cx).map(Result::flatten)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.socket).poll_write_vectored(cx, data);
        self.writes.watch(polled, cx).map(Result::flatten)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

type Source = Pin<Box<dyn Body<Data = Bytes, Error = BoxError> + Send>>;

/// A request body on its way to the origin, or the lack of one.
#[derive(Default)]
pub(crate) struct Upload(Option<(Source, Stall, oneshot::Sender<()>)>);

impl Upload {
    /// The receiver resolves when the body has been sent or given up.
    pub(crate) fn new(
        body: impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
        limit: Duration,
    ) -> (Self, oneshot::Receiver<()>) {
        let (sending, sent) = oneshot::channel();
        let source =
            |body| -> Source { Box::pin(http_body_util::BodyExt::map_err(body, Into::into)) };
        let parts =
            (!body.is_end_stream()).then(|| (source(body), Stall { limit, timer: None }, sending));
        (Self(parts), sent)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Some((body, stall, _)) = &mut self.0 else { return Poll::Ready(None) };
        let polled = body.as_mut().poll_frame(cx);
        stall.watch(polled, cx).map(|frame| frame.unwrap_or_else(|error| Some(Err(error.into()))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(body, ..)| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |(body, ..)| body.size_hint())
    }
}
