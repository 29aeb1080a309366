//! A value that tasks can wait on.

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Like Tokio's `watch`, which wakes its waiters in a random order. That would keep a simulation
/// from replaying.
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

    /// `change` says whether any waiter may care.
    pub(crate) fn update(&self, change: impl FnOnce(&mut T) -> bool) {
        if change(&mut self.value.lock()) {
            self.changed.notify_waiters();
        }
    }

    pub(crate) async fn until<R>(&self, reached: impl Fn(&T) -> Option<R>) -> R {
        loop {
            let changed = self.changed.notified();
            if let Some(reached) = self.get(&reached) {
                return reached;
            }
            changed.await;
        }
    }
}
