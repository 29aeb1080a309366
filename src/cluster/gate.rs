//! Keeps flights from starting while an invalidation is applied.
//!
//! So a flight is either there to be voided, or starts from a store and a log that are both up to
//! date. An async `RwLock` will not do: it hands a permit to a queued reader that its caller may
//! have stopped polling, and the next invalidation would wait for that reader for ever.

use parking_lot::RwLock;
use tokio::sync::{Mutex, MutexGuard, Notify};

#[derive(Debug, Default)]
pub(crate) struct Gate {
    closed: RwLock<bool>,
    turn: Mutex<()>,
    opened: Notify,
}

impl Gate {
    /// Runs `start` at a moment when the gate is open. It holds nothing while it waits.
    pub(crate) async fn pass<R>(&self, start: impl FnOnce() -> R) -> R {
        loop {
            let opened = self.opened.notified();
            {
                let closed = self.closed.read();
                if !*closed {
                    return start();
                }
            }
            opened.await;
        }
    }

    /// Only for the crate's own tasks, which are always polled to their end.
    pub(crate) async fn close(&self) -> Closed<'_> {
        let turn = self.turn.lock().await;
        *self.closed.write() = true;
        Closed { gate: self, _turn: turn }
    }
}

#[derive(Debug)]
pub(crate) struct Closed<'a> {
    gate: &'a Gate,
    _turn: MutexGuard<'a, ()>,
}

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        *self.gate.closed.write() = false;
        self.gate.opened.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, poll};

    use super::*;

    #[tokio::test]
    async fn a_reader_that_is_no_longer_polled_holds_up_nothing() {
        let gate = Gate::default();
        let closed = gate.close().await;
        let mut parked = Box::pin(gate.pass(|| ()));
        assert!(poll!(&mut parked).is_pending());
        drop(closed);
        assert!(gate.close().now_or_never().is_some());
        assert!(poll!(parked).is_ready());
    }
}
