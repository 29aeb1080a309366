//! A socket to the origin, as hyper is to see it.

use std::{
    io::{self, ErrorKind, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::{stall::Polled, tcp::Socket};

/// hyper grows its buffer to fit the largest read, up to 400 KiB, and a stalled client then holds
/// four of those. Its own setting for that would also limit the size of a response's head. This is
/// just under a power of two, at which it would double the buffer.
const MAX_READ: u64 = (64 << 10) - 1;

pub(super) struct OriginSocket(pub(super) Socket);

/// An origin may refuse an upload and close. If the next write failed, hyper would not read the
/// refusal. The read that follows reports the close, if there is nothing else to report.
fn unless_closed(length: usize, written: io::Result<usize>) -> io::Result<usize> {
    match written.as_ref().map_err(io::Error::kind) {
        Err(ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => Ok(length),
        _ => written,
    }
}

impl AsyncRead for OriginSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        to: &mut ReadBuf<'_>,
    ) -> Polled<()> {
        Pin::new(&mut (&mut self.0).take(MAX_READ)).poll_read(cx, to)
    }
}

impl AsyncWrite for OriginSocket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Polled<usize> {
        Pin::new(&mut self.0).poll_write(cx, data).map(|written| unless_closed(data.len(), written))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Polled<usize> {
        let length = pieces.iter().map(|piece| piece.len()).sum();
        Pin::new(&mut self.0)
            .poll_write_vectored(cx, pieces)
            .map(|written| unless_closed(length, written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled<()> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
