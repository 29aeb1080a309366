//! Timeouts for whatever stops making progress.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Sleep, sleep};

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
