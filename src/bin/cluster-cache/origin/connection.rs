//! One connection to the origin.
//!
//! It has no task of its own. Whoever waits for its response, or reads that response's body, drives
//! it, which saves two changes of task for each request.

use std::{
    future::poll_fn,
    io::{self, ErrorKind},
    pin::{Pin, pin},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::{Buf, Bytes, BytesMut};
use http::Method;
use http_body::Frame;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    task::unconstrained,
    time::{Instant, Sleep, sleep},
};

use super::{
    failure::Failure,
    http1::{Decoded, Framing, Head, MAX_HEAD, malformed},
    upload::Upload,
};
use crate::stall::Polled;

/// The room for a read, and for one that follows a read which filled its room. A stalled client
/// holds a few of the latter.
const READ_SIZES: [usize; 2] = [8 << 10, 64 << 10];

pub(super) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(super) struct Connection {
    pub(super) socket: Box<dyn Io>,
    /// What has been read and not yet used.
    pub(super) input: BytesMut,
    /// The last read filled its room.
    is_flowing: bool,
    /// It is only moved when it fires, so a prompt answer costs no work on timers.
    timer: Pin<Box<Sleep>>,
    timeout: Duration,
    pub(super) is_reused: bool,
}

impl Connection {
    pub(super) fn new(socket: impl Io + 'static, timeout: Duration) -> Self {
        Self {
            socket: Box::new(socket),
            input: BytesMut::new(),
            is_flowing: false,
            timer: Box::pin(sleep(timeout)),
            timeout,
            is_reused: false,
        }
    }

    /// Whether an idle connection is still open, and has been sent nothing that would be taken for
    /// the next response. It wakes no task from then on.
    pub(super) fn check(&mut self) -> bool {
        let look = pin!(unconstrained(self.socket.read_u8()));
        self.input.is_empty() && look.poll(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    /// Says whether there was more.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Polled<bool> {
        let (size, room) =
            (READ_SIZES[usize::from(self.is_flowing)], self.input.capacity() - self.input.len());
        // Small pieces share a buffer, since each keeps all of it in memory.
        if room < size / 2 {
            self.input.reserve(size);
        }
        let read = ready!(pin!(self.socket.read_buf(&mut self.input)).poll(cx))?;
        self.is_flowing = self.input.len() == self.input.capacity();
        Poll::Ready(Ok(read > 0))
    }

    /// Sends the request until the head of its response has come.
    pub(super) async fn send(
        &mut self,
        upload: &mut Upload,
        method: &Method,
    ) -> Result<Head, Failure> {
        let mut allowed = MAX_HEAD;
        self.is_flowing = false;
        // The buffer's start is still in the processor's cache.
        let _is_free = self.input.try_reclaim(READ_SIZES[0]);
        poll_fn(|cx| {
            let _is_sent = upload.poll_send(&mut self.socket, cx)?;
            while let Poll::Ready(has_more) = self.poll_read(cx)? {
                if !has_more {
                    return Poll::Ready(Err(closed().into()));
                } else if let Some(head) = self.take_head(method, &mut allowed)? {
                    return Poll::Ready(Ok(head));
                }
            }
            loop {
                ready!(self.timer.as_mut().poll(cx));
                let deadline = upload.waits_since() + self.timeout;
                if deadline <= Instant::now() {
                    return Poll::Ready(Err(io::Error::from(ErrorKind::TimedOut).into()));
                }
                self.timer.as_mut().reset(deadline);
            }
        })
        .await
    }

    /// The final head, if all of it is there. Interim ones come out of the bytes that are `allowed`.
    fn take_head(&mut self, method: &Method, allowed: &mut usize) -> io::Result<Option<Head>> {
        while let Some(head) = Head::parse(&self.input[..self.input.len().min(*allowed)], method)? {
            self.input.advance(head.length);
            if !head.is_interim() {
                return Ok(Some(head));
            }
            *allowed -= head.length;
        }
        if self.input.len() < *allowed {
            return Ok(None);
        }
        Err(malformed("the head is over 512 KiB"))
    }

    pub(super) fn poll_frame(
        &mut self,
        framing: &mut Framing,
        cx: &mut Context<'_>,
    ) -> Polled<Option<Frame<Bytes>>> {
        loop {
            match framing.decode(&mut self.input)? {
                Decoded::Frame(frame) => return Poll::Ready(Ok(Some(frame))),
                Decoded::End => return Poll::Ready(Ok(None)),
                Decoded::NeedsMore if ready!(self.poll_read(cx))? => {}
                Decoded::NeedsMore if *framing == Framing::UntilClose => *framing = Framing::ENDED,
                Decoded::NeedsMore => return Poll::Ready(Err(closed())),
            }
        }
    }
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the connection closed before the response was whole")
}
