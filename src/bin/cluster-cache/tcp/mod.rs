//! The TCP sockets of clients and origins.

mod batch;
#[cfg(test)]
mod tests;

use std::{
    future::poll_fn,
    io::{self, ErrorKind, IoSlice},
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use parking_lot::Mutex;
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::OwnedSemaphorePermit,
};

use crate::stall::{Polled, Stall};

/// The most bytes of one socket that wait for a batch. Copying more costs more than it saves.
const MAX_UNSENT: usize = 8 << 10;

/// A socket whose writes fail if the other side stops reading.
///
/// A small write may wait for a [`batch`]. Like bytes in the kernel's own buffer, it is then sent
/// with no further call, even if the socket is dropped, and a later write reports its failure.
pub(crate) struct Socket(Arc<Mutex<State>>);

/// Reaches a [`Socket`] that has been given away.
#[derive(Clone)]
pub(crate) struct Handle(Weak<Mutex<State>>);

struct State {
    stream: TcpStream,
    stall: Stall,
    /// While there are any, only [`send_unsent`] writes to the stream.
    unsent: Vec<u8>,
    /// Whoever waits for those to be gone.
    writer: Option<Waker>,
    /// A write has failed. Bytes may have been lost, so nothing may follow.
    failure: Option<ErrorKind>,
    /// See [`Handle::reset_unless_shut_down`].
    resets: bool,
    _slot: Option<OwnedSemaphorePermit>,
}

impl Socket {
    /// `slot` is held until the socket closes.
    pub(crate) fn new(
        stream: TcpStream,
        timeout: Duration,
        slot: Option<OwnedSemaphorePermit>,
    ) -> Self {
        let (stall, (unsent, writer, failure, resets)) = (Stall::new(timeout), Default::default());
        let state = State { stream, stall, unsent, writer, failure, resets, _slot: slot };
        Self(Arc::new(Mutex::new(state)))
    }

    pub(crate) fn handle(&self) -> Handle {
        Handle(Arc::downgrade(&self.0))
    }
}

impl Handle {
    /// For a body that ends when the connection does. A reset is the only sign that it is not whole,
    /// and the kernel sends one even if the process is killed.
    pub(crate) fn reset_unless_shut_down(&self) {
        let Some(state) = self.0.upgrade() else { return };
        let mut state = state.lock();
        state.resets |= SockRef::from(&state.stream).set_linger(Some(Duration::ZERO)).is_ok();
    }
}

impl State {
    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Polled<()> {
        if !self.unsent.is_empty() {
            self.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(self.failure.map_or(Ok(()), |kind| Err(kind.into())))
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while !self.unsent.is_empty() {
            let polled = Pin::new(&mut self.stream).poll_write(cx, &self.unsent);
            let sent = ready!(self.stall.watch(polled, cx)).flatten();
            self.note_sent(sent);
        }
        Poll::Ready(())
    }

    fn note_sent(&mut self, sent: io::Result<usize>) {
        match sent {
            Ok(0) => self.failure = Some(ErrorKind::WriteZero),
            Ok(length) if length < self.unsent.len() => return drop(self.unsent.drain(..length)),
            Ok(_) => {}
            Err(error) => self.failure = Some(error.kind()),
        }
        self.unsent = Vec::new();
        self.writer.take().into_iter().for_each(Waker::wake);
    }
}

/// What the kernel has no room for goes to a task of its own, so that it holds up no other socket.
fn send_unsent(shared: Arc<Mutex<State>>) {
    let mut state = shared.lock();
    match state.stream.try_write(&state.unsent) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
        sent => state.note_sent(sent),
    }
    if !state.unsent.is_empty() {
        drop(state);
        tokio::spawn(poll_fn(move |cx| shared.lock().poll_send(cx)));
    }
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Polled<()> {
        let (mut state, room) = (self.0.lock(), to.remaining());
        ready!(Pin::new(&mut state.stream).poll_read(cx, to))?;
        // The kernel reports a reset once. If a write was told, a read finds what looks like a
        // proper end. A pipe only breaks after one of those.
        match state.failure {
            Some(kind) if kind != ErrorKind::BrokenPipe && room > 0 && to.remaining() == room => {
                Poll::Ready(Err(kind.into()))
            }
            _ => Poll::Ready(Ok(())),
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Polled<usize> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Polled<usize> {
        let length = pieces.iter().map(|piece| piece.len()).sum();
        let state = &mut *self.0.lock();
        let can_wait = (1..=MAX_UNSENT - state.unsent.len()).contains(&length)
            && state.failure.is_none()
            && !state.stall.is_waiting();
        if can_wait && (!state.unsent.is_empty() || batch::join(&self.0)) {
            state.unsent.reserve(length);
            pieces.iter().for_each(|piece| state.unsent.extend_from_slice(piece));
            return Poll::Ready(Ok(length));
        }
        ready!(state.poll_turn(cx))?;
        let polled = Pin::new(&mut state.stream).poll_write_vectored(cx, pieces);
        let written = ready!(state.stall.watch(polled, cx)).flatten();
        Poll::Ready(written.inspect_err(|error| state.failure = Some(error.kind())))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled<()> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
        let mut state = self.0.lock();
        ready!(state.poll_turn(cx))?;
        if std::mem::take(&mut state.resets) {
            SockRef::from(&state.stream).set_linger(None)?;
        }
        Pin::new(&mut state.stream).poll_shutdown(cx)
    }
}
