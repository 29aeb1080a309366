//! A link, with what is known of the node at its other end.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use http::HeaderValue;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::peer::{
    handshake::Hello,
    link::Link,
    message::{Mark, Position},
};

/// How a link was opened.
#[derive(Debug)]
pub(super) struct Opening {
    /// By this node, rather than by a guest.
    pub(super) dialled: bool,
    pub(super) token: Option<HeaderValue>,
}

/// The invalidations that the other side has applied and this node may not have.
#[derive(Debug, Default)]
pub(super) struct Ahead {
    pub(super) floor: u64,
    pub(super) positions: BTreeMap<u64, Position>,
    /// By the name of their log.
    pub(super) marks: BTreeMap<Bytes, ToldMark>,
}

/// A mark, and the lock that is held while this node reaches it, so that many requests make one try.
pub(super) type ToldMark = (Mark, Arc<tokio::sync::Mutex<()>>);

/// How far the two sides have told each other that they have got.
#[derive(Debug, Default)]
pub(super) struct Barrier {
    /// The version of this node's log that the other side has been told of.
    pub(super) told: Mutex<u64>,
    pub(super) ahead: Mutex<Ahead>,
    /// Held while records are fetched for this link, so that many requests make one fetch.
    pub(super) fetching: tokio::sync::Mutex<()>,
}

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) link: Arc<Link>,
    pub(crate) hello: Hello,
    pub(super) opening: Opening,
    pub(super) barrier: Barrier,
    /// Asks the dialler to replace this link.
    pub(super) relink: Notify,
    leaving: AtomicBool,
    retired: AtomicBool,
}

impl Session {
    pub(super) fn new(link: Arc<Link>, hello: Hello, opening: Opening) -> Arc<Self> {
        link.set_first_release(hello.is_first_release());
        let (barrier, relink, leaving, retired) = Default::default();
        Arc::new(Self { link, hello, opening, barrier, relink, leaving, retired })
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.leaving.load(SeqCst)
    }

    /// Says whether that is news.
    pub(super) fn note_leaving(&self) -> bool {
        !self.leaving.swap(true, SeqCst)
    }

    /// Closes the link once the exchanges on it have ended.
    pub(super) fn retire(&self) {
        self.retired.store(true, SeqCst);
    }

    pub(super) fn is_retired(&self) -> bool {
        self.retired.load(SeqCst)
    }
}
