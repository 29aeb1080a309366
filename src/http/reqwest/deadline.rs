//! A request's own timeout, kept outside the load that others share.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures::stream;
use http_body::{Frame, SizeHint};
use http_body_util::StreamBody;
use reqwest::{Body, Url};
use tokio::time::{Instant, Sleep, sleep_until, timeout_at};

use crate::{body::Polled, error::BoxError, exchange::ResponseBody};

#[derive(Clone, Copy)]
pub(super) struct Deadline(pub(super) Option<Instant>);

fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the request's timeout passed")
}

impl Deadline {
    pub(super) fn of(request: &reqwest::Request) -> Self {
        Self(request.timeout().and_then(|timeout| Instant::now().checked_add(*timeout)))
    }

    pub(super) async fn bound<T>(
        self,
        reply: impl Future<Output = T>,
        url: &Url,
    ) -> reqwest::Result<T> {
        let Some(deadline) = self.0 else { return Ok(reply.await) };
        if let Ok(reply) = timeout_at(deadline, reply).await {
            return Ok(reply);
        }
        // reqwest's errors have no constructor, but one from a failed body keeps its cause, which
        // is what `is_timeout` looks at.
        let failing = StreamBody::new(stream::iter([Err::<Frame<Bytes>, _>(timed_out())]));
        let response = reqwest::Response::from(http::Response::new(Body::wrap(failing)));
        response.bytes().await.map_err(|error| error.with_url(url.clone()))?;
        std::future::pending().await
    }

    pub(super) fn bound_body(self, body: ResponseBody<Body>) -> Body {
        match self.0 {
            Some(deadline) => Body::wrap(Bounded { body, timer: Box::pin(sleep_until(deadline)) }),
            None => Body::wrap(body),
        }
    }
}

struct Bounded {
    body: ResponseBody<Body>,
    timer: Pin<Box<Sleep>>,
}

impl http_body::Body for Bounded {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let next = Pin::new(&mut self.body).poll_frame(cx);
        if next.is_ready() {
            return next;
        }
        ready!(self.timer.as_mut().poll(cx));
        Poll::Ready(Some(Err(timed_out().into())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
