//! Waiting for a condition that another task brings about.

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Resolves once `reached` gives a value. Whoever may have changed its answer must call
/// `notify_waiters` on `changed`.
pub(crate) async fn wait_until<T>(changed: &Notify, mut reached: impl FnMut() -> Option<T>) -> T {
    loop {
        // Registered before the check, so that a change between the two is not missed.
        let woken = changed.notified();
        if let Some(value) = reached() {
            return value;
        }
        woken.await;
    }
}

/// A value that tasks can wait on. Tokio's `watch` wakes its waiters in a random order, which would
/// keep a simulation from replaying.
#[derive(Debug, Default)]
pub(crate) struct Signal<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Signal<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Notify::new() }
    }

    pub(crate) fn get<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.value.lock())
    }

    /// `change` returns whether the waiters should check again.
    pub(crate) fn update(&self, change: impl FnOnce(&mut T) -> bool) {
        if change(&mut self.value.lock()) {
            self.changed.notify_waiters();
        }
    }

    pub(crate) async fn until<R>(&self, reached: impl Fn(&T) -> Option<R>) -> R {
        wait_until(&self.changed, || self.get(&reached)).await
    }
}
