//! The companion layer's approval of a result. It sees the response leave the service, after the
//! layers outside the cache may have made it personal.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{sync::oneshot, time::timeout};

use crate::reason::Reason;

/// Whether the result may be shared, or else why not.
pub(crate) type Ruling = Result<(), Reason>;

/// Dropped by the flight once it has acted, so that the caller's next request finds the entry.
pub(crate) type Receipt = oneshot::Sender<()>;

/// The flight's end: its result is only for its own caller until this says otherwise.
#[derive(Debug)]
pub(crate) struct Approval(oneshot::Receiver<(Ruling, Receipt)>);

/// The caller's end. If it is dropped, nothing is known, so nothing is shared.
#[derive(Debug)]
pub(crate) struct Approver(oneshot::Sender<(Ruling, Receipt)>, OnceLock<Arc<AtomicBool>>);

impl Approval {
    pub(crate) fn new() -> (Self, Approver) {
        let (sender, receiver) = oneshot::channel();
        (Self(receiver), Approver(sender, OnceLock::new()))
    }

    /// For use while the load runs, when there is nothing to rule on yet.
    pub(crate) async fn caller_left(&mut self) {
        let _dropped = (&mut self.0).await;
    }

    pub(crate) async fn ruling(self, limit: Duration) -> (Ruling, Option<Receipt>) {
        match timeout(limit, self.0).await {
            Ok(Ok((ruling, receipt))) => (ruling, Some(receipt)),
            _ => (Err(Reason::Unseen), None),
        }
    }
}

impl Approver {
    /// False if the caller's request did not run, or if its result is private anyway.
    pub(crate) fn is_awaited(&self) -> bool {
        !self.0.is_closed()
    }

    /// A flag that is set if the result is approved. `None` if it needs no approval.
    pub(crate) fn watch(&self) -> Option<Arc<AtomicBool>> {
        self.is_awaited().then(|| self.1.get_or_init(Arc::default).clone())
    }

    /// The receiver resolves once the flight has acted on it.
    pub(crate) fn rule(self, ruling: Ruling) -> oneshot::Receiver<()> {
        self.1.get().inspect(|is_approved| is_approved.store(ruling.is_ok(), SeqCst));
        let (receipt, acted) = oneshot::channel();
        let _flight_is_gone = self.0.send((ruling, receipt));
        acted
    }
}
