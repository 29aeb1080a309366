//! One HTTP/1.1 connection to the origin.
//!
//! It has no task of its own. Whoever waits for its response, or reads that response's body, drives
//! it, which saves two changes of task for each request.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use http::{Request, Response};
use hyper::{
    body::Incoming,
    client::conn::{TrySendError, http1},
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    task::unconstrained,
    time::{Instant, Sleep, sleep},
};

use super::upload::Upload;
use crate::{MAX_HEADER_LINES, Result};

pub(super) struct Connection {
    sender: http1::SendRequest<Upload>,
    /// `None` once it has closed.
    driver: Option<Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>>,
    /// Kept from one request to the next, since moving a timer is cheaper than making one.
    timer: Pin<Box<Sleep>>,
    timeout: Duration,
    pub(super) is_reused: bool,
}

pub(super) enum Unanswered {
    /// With the request, if none of it was sent.
    Failed(Box<TrySendError<Request<Upload>>>),
    TimedOut,
}

impl Connection {
    pub(super) async fn new(
        socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        timeout: Duration,
    ) -> Result<Self> {
        let (sender, driver) = http1::Builder::new()
            .max_headers(MAX_HEADER_LINES)
            .handshake(TokioIo::new(socket))
            .await?;
        let (driver, timer) = (Box::pin(driver.with_upgrades()), Box::pin(sleep(timeout)));
        Ok(Self { sender, driver: Some(driver), timer, timeout, is_reused: false })
    }

    /// Moves what can be moved. An error reaches whoever waits for the response or its body.
    pub(super) fn drive(&mut self, cx: &mut Context<'_>) {
        if self.driver.as_mut().is_some_and(|driver| driver.as_mut().poll(cx).is_ready()) {
            self.driver = None;
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.driver.is_some()
    }

    /// Whether the last exchange is over, and the connection still open.
    pub(super) fn is_ready(&self) -> bool {
        self.is_open() && self.sender.is_ready()
    }

    /// Like [`Self::is_ready`], after a look at the socket. It wakes no task from then on.
    pub(super) fn check(&mut self) -> bool {
        let look = poll_fn(|cx| {
            self.drive(cx);
            Poll::Ready(())
        });
        let _done = pin!(unconstrained(look)).poll(&mut Context::from_waker(Waker::noop()));
        self.is_ready()
    }

    /// Resolves once the request has been sent whole, or never will be.
    pub(super) async fn finish(&mut self) {
        poll_fn(|cx| {
            self.drive(cx);
            if self.driver.is_none() || self.is_ready() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    pub(super) async fn send(
        &mut self,
        request: Request<Upload>,
    ) -> Result<Response<Incoming>, Unanswered> {
        let upload = request.body().again();
        let mut reply = pin!(unconstrained(self.sender.try_send_request(request)));
        self.timer.as_mut().reset(Instant::now() + self.timeout);
        poll_fn(|cx| {
            self.drive(cx);
            // Only the line above can bring the reply, so it needs to wake nobody.
            if let Poll::Ready(reply) = reply.as_mut().poll(&mut Context::from_waker(Waker::noop()))
            {
                return Poll::Ready(reply.map_err(|error| Unanswered::Failed(error.into())));
            }
            loop {
                ready!(self.timer.as_mut().poll(cx));
                match upload.waits_since().map(|since| since + self.timeout) {
                    Some(deadline) if deadline > Instant::now() => {
                        self.timer.as_mut().reset(deadline)
                    }
                    _ => return Poll::Ready(Err(Unanswered::TimedOut)),
                }
            }
        })
        .await
    }
}
