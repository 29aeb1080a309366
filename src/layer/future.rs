//! The future that the service returns.

use std::{
    fmt,
    future::{Ready, ready},
    pin::Pin,
    task::{Context, Poll},
};

use futures::future::BoxFuture;
use pin_project_lite::pin_project;

pin_project! {
    /// The response of a [`ClusterCache`](super::ClusterCache). Only a miss allocates.
    /// Like the futures of `async` blocks, it panics if it is polled after it has ended.
    #[must_use = "futures do nothing unless polled"]
    pub struct ResponseFuture<F: Future> {
        #[pin]
        state: State<F>,
    }
}

pin_project! {
    #[project = Projected]
    enum State<F: Future> {
        Ready { #[pin] future: Ready<F::Output> },
        Bypass { #[pin] future: F },
        Miss { future: BoxFuture<'static, F::Output> },
    }
}

impl<F: Future> ResponseFuture<F> {
    #[inline]
    pub(crate) fn ready(output: F::Output) -> Self {
        Self { state: State::Ready { future: ready(output) } }
    }

    #[inline]
    pub(crate) fn bypass(future: F) -> Self {
        Self { state: State::Bypass { future } }
    }

    pub(crate) fn miss(future: impl Future<Output = F::Output> + Send + 'static) -> Self {
        Self { state: State::Miss { future: Box::pin(future) } }
    }
}

impl<F: Future> Future for ResponseFuture<F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        match self.project().state.project() {
            Projected::Ready { future } => future.poll(cx),
            Projected::Bypass { future } => future.poll(cx),
            Projected::Miss { future } => future.as_mut().poll(cx),
        }
    }
}

impl<F: Future> fmt::Debug for ResponseFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
