//! A client's socket, which tells a client that has left from one that has only finished sending.

use std::{
    io::{self, ErrorKind, IoSlice},
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::Instant,
};

use super::activity::Activity;
use crate::stall::{Polled, Stall};

/// The two look the same on the wire. But a client that shuts its sending side does so at once,
/// and one that gives up has waited first.
const HALF_CLOSE_WITHIN: Duration = Duration::from_millis(250);
/// How long a closing connection takes the rest of an upload. Closing with data unread would reset
/// it, and the client could lose the response.
const LINGER: Duration = Duration::from_secs(5);

pub(super) struct ClientSocket<S> {
    socket: S,
    activity: Arc<Activity>,
    ahead: Ahead,
    last_read: Instant,
    /// Runs while a half-closed client is sent nothing, since it may in fact have left.
    silence: Stall,
    grace_period: Option<Stall>,
}

/// What a look at the socket has found, for the next read.
enum Ahead {
    Nothing,
    Byte(u8),
    End,
}

impl<S: AsyncRead + Unpin> ClientSocket<S> {
    pub(super) fn new(socket: S, activity: Arc<Activity>) -> Self {
        let (last_read, silence) = (Instant::now(), Stall::new(activity.timeout));
        Self { socket, activity, ahead: Ahead::Nothing, last_read, silence, grace_period: None }
    }

    /// hyper does not read while it waits for a response, but it flushes whenever it is woken.
    fn check_still_there(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if let Ahead::Nothing = self.ahead {
            let mut byte = [0];
            let mut buffer = ReadBuf::new(&mut byte);
            if Pin::new(&mut self.socket).poll_read(cx, &mut buffer)?.is_pending() {
                return Ok(());
            }
            self.ahead = match *buffer.filled() {
                [byte] => Ahead::Byte(byte),
                _ if self.last_read.elapsed() < HALF_CLOSE_WITHIN => Ahead::End,
                _ => return Err(ErrorKind::ConnectionAborted.into()),
            };
            cx.waker().wake_by_ref();
        }
        if let Ahead::End = self.ahead {
            let _in_time = self.silence.watch(Poll::<()>::Pending, cx)?;
        }
        Ok(())
    }

    fn wrote(&mut self, polled: Polled<usize>) -> Polled<usize> {
        self.silence.end();
        polled
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ClientSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        to: &mut ReadBuf<'_>,
    ) -> Polled<()> {
        match self.ahead {
            Ahead::Nothing => ready!(Pin::new(&mut self.socket).poll_read(cx, to))?,
            Ahead::Byte(byte) if to.remaining() > 0 => {
                to.put_slice(&[byte]);
                self.ahead = Ahead::Nothing;
                // Or an upload would go a byte at a time.
                let _more = Pin::new(&mut self.socket).poll_read(cx, to)?;
            }
            Ahead::Byte(_) | Ahead::End => {}
        }
        self.last_read = Instant::now();
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for ClientSocket<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Polled<usize> {
        let polled = Pin::new(&mut self.socket).poll_write(cx, data);
        self.wrote(polled)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Polled<usize> {
        let polled = Pin::new(&mut self.socket).poll_write_vectored(cx, data);
        self.wrote(polled)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
        ready!(Pin::new(&mut self.socket).poll_flush(cx))?;
        let is_watched = self.activity.is_http1.load(Relaxed) && self.grace_period.is_none();
        Poll::Ready(if is_watched { self.check_still_there(cx) } else { Ok(()) })
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
        let Self { socket, activity, grace_period, .. } = self.get_mut();
        if grace_period.is_none() {
            ready!(Pin::new(&mut *socket).poll_shutdown(cx))?;
        }
        if !activity.has_upload.load(Relaxed) {
            return Poll::Ready(Ok(()));
        }
        let grace_period =
            grace_period.get_or_insert_with(|| Stall::new(LINGER.min(activity.timeout)));
        let mut unread = [0; 8192];
        while grace_period.watch(Poll::<()>::Pending, cx).is_pending() {
            let mut buffer = ReadBuf::new(&mut unread);
            if ready!(Pin::new(&mut *socket).poll_read(cx, &mut buffer)).is_err()
                || buffer.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
