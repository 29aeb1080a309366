//! Connections to the origin that are read a little at a time.
//!
//! hyper grows its buffer to fit the largest read, up to 400 KiB, and a stalled client then holds
//! four of those. Its own setting for that would also limit the size of a response's head.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use hyper_util::{
    client::legacy::connect::{Connected, Connection},
    rt::TokioIo,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf},
    net::TcpStream,
};

/// Just under a power of two, at which hyper would double its buffer.
const MAX_READ: u64 = (64 << 10) - 1;

pub(crate) struct ShortReads(TcpStream);

impl ShortReads {
    pub(crate) fn wrap(socket: TokioIo<TcpStream>) -> TokioIo<Self> {
        TokioIo::new(Self(socket.into_inner()))
    }
}

impl Connection for ShortReads {
    fn connected(&self) -> Connected {
        self.0.connected()
    }
}

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for ShortReads {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        to: &mut ReadBuf<'_>,
    ) -> Polled<()> {
        Pin::new(&mut (&mut self.0).take(MAX_READ)).poll_read(cx, to)
    }
}

impl AsyncWrite for ShortReads {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Polled<usize> {
        Pin::new(&mut self.0).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Polled<usize> {
        Pin::new(&mut self.0).poll_write_vectored(cx, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
