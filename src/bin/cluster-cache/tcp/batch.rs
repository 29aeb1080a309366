//! Makes a busy thread's small writes together, once each task that was ready has had its turn.
//!
//! The system calls are the same ones. But a thread that goes into the kernel's TCP code between
//! any two requests finds the processor's caches and branch history cold on both sides, and wakes
//! the other end for each write.

use std::{
    cell::RefCell,
    future::poll_fn,
    sync::{Arc, Weak},
    task::Poll,
};

use parking_lot::Mutex;

use super::{State, send_unsent};

/// After a batch that nobody else joined, the thread makes this many writes at once.
const UNBATCHED: u8 = 15;

/// `None` once it has been sent.
type Batch = Mutex<Option<Vec<Arc<Mutex<State>>>>>;

#[derive(Default)]
struct Thread {
    /// Its task owns it, and may have moved to another thread.
    latest: Weak<Batch>,
    /// The writes that are to pass if `latest` has been sent.
    unbatched: u8,
}

thread_local! {
    static THREAD: RefCell<Thread> = RefCell::default();
}

/// Says whether [`send_unsent`] will be called for `socket`. It never is during this call.
pub(super) fn join(socket: &Arc<Mutex<State>>) -> bool {
    THREAD.with_borrow_mut(|thread| {
        if let Some(batch) = thread.latest.upgrade()
            && let Some(sockets) = &mut *batch.lock()
        {
            sockets.push(socket.clone());
            thread.unbatched = 0;
        } else if thread.unbatched > 0 {
            thread.unbatched -= 1;
            return false;
        } else {
            let batch = Arc::new(Mutex::new(Some(vec![socket.clone()])));
            *thread = Thread { latest: Arc::downgrade(&batch), unbatched: UNBATCHED };
            tokio::spawn(send(batch));
        }
        true
    })
}

async fn send(batch: Arc<Batch>) {
    // With several threads, Tokio runs a new task first. One that wakes itself goes to the back of
    // the queue, where `yield_now` would also wait for the next look at all sockets.
    let mut has_waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
    let sockets = batch.lock().take();
    sockets.into_iter().flatten().for_each(send_unsent);
}
