//! Timeouts for whatever stops making progress.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Sleep, sleep},
};

pub(crate) type Polled<T> = Poll<io::Result<T>>;

/// Runs a timer only while something is pending, so progress costs nothing.
pub(crate) struct Stall {
    limit: Duration,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Stall {
    pub(crate) fn new(limit: Duration) -> Self {
        Self { limit, timer: None }
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.timer.is_some()
    }

    pub(crate) fn end(&mut self) {
        self.timer = None;
    }

    pub(crate) fn watch<T>(&mut self, polled: Poll<T>, cx: &mut Context<'_>) -> Polled<T> {
        if polled.is_ready() {
            self.end();
            return polled.map(Ok);
        }
        ready!(self.timer.get_or_insert_with(|| Box::pin(sleep(self.limit))).as_mut().poll(cx));
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the other side stalled")))
    }
}

/// A socket whose writes fail if the other side stops reading.
pub(crate) struct TimedSocket {
    socket: TcpStream,
    writes: Stall,
}

impl TimedSocket {
    pub(crate) fn new(socket: TcpStream, limit: Duration) -> Self {
        Self { socket, writes: Stall::new(limit) }
    }
}

impl AsyncRead for TimedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        to: &mut ReadBuf<'_>,
    ) -> Polled<()> {
        Pin::new(&mut self.socket).poll_read(cx, to)
    }
}

impl AsyncWrite for TimedSocket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Polled<usize> {
        let polled = Pin::new(&mut self.socket).poll_write(cx, data);
        self.writes.watch(polled, cx).map(Result::flatten)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Polled<usize> {
        let polled = Pin::new(&mut self.socket).poll_write_vectored(cx, data);
        self.writes.watch(polled, cx).map(Result::flatten)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled<()> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
