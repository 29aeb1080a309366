//! A request on its way to the origin. The response may begin before all of it has gone.

use std::{
    io::{self, ErrorKind},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use cluster_cache::BoxError;
use http::{HeaderValue, request::Parts};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, combinators::UnsyncBoxBody};
use tokio::{io::AsyncWrite, time::Instant};

use super::{failure::Failure, http1::Encoder, smuggling::Scanner};
use crate::stall::Stall;

/// The largest body that is kept, so that its request can be sent again.
const MAX_KEPT: u64 = 64 << 10;
/// More of the body is only taken while fewer bytes than this wait to be written.
const MAX_GATHERED: usize = 16 << 10;

pub(super) struct Upload {
    body: Option<UnsyncBoxBody<Bytes, BoxError>>,
    length: Option<u64>,
    stall: Stall,
    /// The body so far, if the request may be sent again.
    kept: Option<Vec<u8>>,
    scanner: Scanner,
    encoder: Encoder,
    output: Vec<u8>,
    /// The bytes of `output` that have gone.
    written: usize,
    progress: Progress,
    progressed: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Sending,
    Sent,
    /// The origin takes no more.
    Refused,
}

impl Upload {
    pub(super) fn new(
        body: impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
        client_timeout: Duration,
        is_idempotent: bool,
    ) -> Self {
        let length = if body.is_end_stream() { Some(0) } else { body.size_hint().exact() };
        Self {
            body: (length != Some(0)).then(|| body.map_err(Into::into).boxed_unsync()),
            length,
            stall: Stall::new(client_timeout),
            kept: length.filter(|&length| is_idempotent && length <= MAX_KEPT).map(|_| Vec::new()),
            scanner: Scanner::default(),
            encoder: Encoder::Length(0),
            output: Vec::new(),
            written: 0,
            progress: Progress::Sending,
            progressed: Instant::now(),
        }
    }

    pub(super) fn has_body(&self) -> bool {
        self.body.is_some()
    }

    /// Whether an origin that did not read the body could take it for a request of its own.
    pub(super) fn may_hold_request(&self) -> bool {
        self.scanner.may_hold_request()
    }

    pub(super) fn can_repeat(&self) -> bool {
        self.kept.is_some()
    }

    /// Begins the request, for the first time or again.
    pub(super) fn start(
        &mut self,
        head: &Parts,
        host: &HeaderValue,
        is_upgrade: bool,
    ) -> Result<(), Failure> {
        (self.output, self.written) = (Vec::with_capacity(1024), 0);
        (self.progress, self.progressed) = (Progress::Sending, Instant::now());
        self.encoder = Encoder::start(&mut self.output, head, host, self.length, is_upgrade);
        let Some(kept) = self.kept.as_ref().filter(|kept| !kept.is_empty()) else { return Ok(()) };
        let again = Frame::data(Bytes::copy_from_slice(kept));
        self.encoder.put(&mut self.output, Some(again)).map_err(Failure::Client)
    }

    /// Whether the client's body has been read to its end.
    pub(super) fn is_read(&self) -> bool {
        !self.has_body() || self.encoder.is_done()
    }

    pub(super) fn is_sent(&self) -> bool {
        self.progress == Progress::Sent
    }

    /// Since when the origin has had all that there is. It is now, if the client is the slow one.
    pub(super) fn waits_since(&self) -> Instant {
        if self.stall.is_waiting() { Instant::now() } else { self.progressed }
    }

    /// Ready once the request has been sent whole, or never will be.
    pub(super) fn poll_send(
        &mut self,
        socket: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Failure>> {
        while self.progress == Progress::Sending {
            let gathered = self.poll_gather(cx).map_err(Failure::Client)?;
            match ready!(self.poll_write(Pin::new(socket), cx)) {
                Ok(()) if self.encoder.is_done() => self.end(Progress::Sent),
                Ok(()) => ready!(gathered),
                Err(error) if error.kind() == ErrorKind::TimedOut => Err(error)?,
                // An origin may refuse an upload and close. Its answer can still be read, and if
                // there is none, the read reports that.
                Err(_) => self.end(Progress::Refused),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn end(&mut self, progress: Progress) {
        (self.progress, self.output) = (progress, Vec::new());
        self.stall.end();
    }

    /// Adds what has come of the body to the output, so that a small one goes out with its head.
    fn poll_gather(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        while !self.encoder.is_done()
            && self.output.len() < MAX_GATHERED
            && let Some(body) = &mut self.body
        {
            let polled = Pin::new(body).poll_frame(cx);
            let frame = ready!(self.stall.watch(polled, cx))?.transpose()?;
            self.progressed = Instant::now();
            if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
                self.scanner.scan(data);
                self.kept.iter_mut().for_each(|kept| kept.extend_from_slice(data));
            }
            self.encoder.put(&mut self.output, frame)?;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write(
        &mut self,
        mut socket: Pin<&mut impl AsyncWrite>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while let Some(rest @ [_, ..]) = self.output.get(self.written..) {
            match ready!(socket.as_mut().poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                length => self.written += length,
            }
        }
        ready!(socket.poll_flush(cx))?;
        self.output.clear();
        self.written = 0;
        Poll::Ready(Ok(()))
    }
}
