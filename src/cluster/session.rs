//! The life of one link: reading it, pinging over it, and answering what arrives.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use http::HeaderValue;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::{sync::Notify, time::sleep};

use super::node::Node;
use crate::{
    error::BoxError,
    peer::{
        LinkBody,
        frames::Decoder,
        handshake::Hello,
        link::{Arrival, Link},
        message::{Call, Message, Position},
        stream::{Lost, Stream},
    },
};

const PING_INTERVAL: Duration = Duration::from_millis(250);
/// Silent intervals after which a member is down. Counting intervals, not seconds, keeps a node
/// that was itself frozen from blaming the others.
const DOWN_AFTER: u32 = 4;
/// Silent intervals after which even the bodies in transit are given up.
const CLOSE_AFTER: u32 = 40;

/// How long a link outlives the secret that opened it, for its exchanges to end.
const RELINK_GRACE: Duration = Duration::from_secs(10);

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
}

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) link: Arc<Link>,
    pub(crate) hello: Hello,
    pub(super) opening: Opening,
    /// Asks the dialler to replace this link.
    pub(super) relink: Notify,
    leaving: AtomicBool,
    retired: AtomicBool,
    /// A ping has been answered in this interval.
    ponged: AtomicBool,
    /// The version of this node's log that the other side has been told of.
    told: Mutex<u64>,
    pub(super) ahead: Mutex<Ahead>,
    pub(super) catching_up: tokio::sync::Mutex<()>,
}

impl Session {
    pub(super) fn start(
        node: &Arc<Node>,
        link: Arc<Link>,
        hello: Hello,
        opening: Opening,
        incoming: LinkBody,
    ) -> Arc<Self> {
        let (relink, leaving, retired, ponged, told, ahead, catching_up) = Default::default();
        let session = Arc::new(Self {
            link,
            hello,
            opening,
            relink,
            leaving,
            retired,
            ponged,
            told,
            ahead,
            catching_up,
        });
        if !session.opening.dialled {
            node.guests.lock().push(session.clone());
        }
        let running = Running { node: node.clone(), session: session.clone() };
        node.spawn(async move {
            let Running { node, session } = &running;
            tokio::select! {
                biased;
                () = session.link.closed() => {}
                Err(error) = session.read(node, incoming) => {
                    tracing::debug!(member = session.hello.member, %error, "a link ended");
                }
                () = session.watch(node) => {}
            }
        });
        session
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.leaving.load(SeqCst)
    }

    /// Closes the link once the exchanges on it have ended.
    pub(super) fn retire(&self) {
        self.retired.store(true, SeqCst);
    }

    /// Has the link replaced before it closes, so that the member never counts as down.
    pub(super) fn expire(&self, node: &Node) {
        self.relink.notify_one();
        self.link.send_control(&Message::Relink);
        let link = self.link.clone();
        node.spawn(async move {
            let _in_time = tokio::time::timeout(RELINK_GRACE, link.closed()).await;
            link.close();
        });
    }

    /// Tells the other side how far this node's log has got, if that has changed. Whatever is
    /// sent next, the other side first applies every invalidation that this node has applied.
    pub(super) fn tell_positions(&self, node: &Node) {
        let mut told = self.told.lock();
        let log = node.log.lock();
        if *told < log.version() {
            let changes = log.changes_since(std::mem::replace(&mut *told, log.version()));
            drop(log);
            self.link.send_control(&Message::Positions(changes));
        }
    }

    pub(super) fn ping(&self, node: &Node) {
        self.tell_positions(node);
        self.link.send_control(&Message::Ping { leaving: node.is_leaving() });
    }

    fn pong(&self, node: &Node) {
        self.ponged.store(true, SeqCst);
        self.tell_positions(node);
        self.link.send_control(&Message::Pong { leaving: node.is_leaving() });
    }

    pub(crate) fn call(&self, node: &Node, group: &Bytes, call: Call) -> Stream {
        self.tell_positions(node);
        self.link.open(&Message::Call { group: group.clone(), call })
    }

    /// Exchanges state with the other side, and catches up with it.
    pub(super) async fn greet(&self, node: &Node) -> Result<(), Lost> {
        self.ping(node);
        self.link.open(&Message::Greet).recv_last().await?;
        node.catch_up(self).await
    }

    async fn read(self: &Arc<Self>, node: &Arc<Node>, mut body: LinkBody) -> Result<(), BoxError> {
        let mut decoder = Decoder::default();
        loop {
            let frame = body.frame().await.ok_or("closed by the other side")??;
            let mut chunk = frame.into_data().unwrap_or_default();
            self.link.hear();
            while let Some((stream, message)) = decoder.next(&mut chunk)? {
                match self.link.deliver(stream, message) {
                    Some(Arrival::Control(message)) => self.control(node, message),
                    Some(Arrival::Opened(stream, message)) => self.answer(node, stream, message),
                    None => {}
                }
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn control(self: &Arc<Self>, node: &Arc<Node>, message: Message) {
        let leaving = match message {
            Message::Positions(theirs) => {
                let mut ahead = self.ahead.lock();
                let log = node.log.lock();
                ahead.floor = if theirs.floor > log.floor() { theirs.floor } else { 0 };
                let missing = theirs.known.into_iter().filter(|at| !log.has(at));
                return ahead.positions.extend(missing.map(|at| (at.origin, at)));
            }
            Message::Ping { leaving } => {
                self.pong(node);
                leaving
            }
            Message::Pong { leaving } => leaving,
            Message::Relink => return self.relink.notify_one(),
            _ => return,
        };
        if leaving && !self.leaving.swap(true, SeqCst) {
            node.note_move();
        }
        if node.is_behind(self) && self.catching_up.try_lock().is_ok() {
            let (session, shared) = (self.clone(), node.clone());
            node.spawn(async move {
                // The next ping tries again.
                let _lost = shared.catch_up(&session).await;
            });
        }
    }

    /// A stream that is dropped here tells the caller to try elsewhere.
    fn answer(self: &Arc<Self>, node: &Arc<Node>, stream: Stream, message: Message) {
        match message {
            Message::Greet => stream.send_last(&Message::Done),
            Message::CatchUp(theirs) => {
                let log = node.log.lock();
                let gap = || Message::Gap(log.changes_since(0));
                let reply = log.after(&theirs).map_or_else(gap, Message::Records);
                drop(log);
                stream.send_last(&reply);
            }
            Message::Invalidate(record) => {
                let (session, shared) = (self.clone(), node.clone());
                node.spawn(async move {
                    if shared.accept(&session, record).await.is_ok() {
                        stream.send_last(&Message::Done);
                    }
                });
            }
            Message::Call { group, call } => {
                if let Some(tenant) = node.tenant(&group) {
                    tenant.serve(self, stream, call);
                }
            }
            _ => {}
        }
    }

    async fn watch(&self, node: &Node) {
        let mut silent = 0;
        while silent < CLOSE_AFTER {
            if self.retired.load(SeqCst) && self.link.is_idle() {
                return;
            } else if self.opening.dialled {
                self.ping(node);
            }
            sleep(PING_INTERVAL).await;
            silent = if self.link.take_heard() { 0 } else { silent + 1 };
            if silent == DOWN_AFTER {
                self.link.fall_quiet();
            } else if silent == 0 && !self.opening.dialled && !self.ponged.swap(false, SeqCst) {
                // Bytes are coming but no pings: they are queued behind one large value.
                self.link.send_control(&Message::Pong { leaving: node.is_leaving() });
            }
        }
    }
}

/// Closes the link however its task ends.
struct Running {
    node: Arc<Node>,
    session: Arc<Session>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.session.link.close();
        self.node.guests.lock().retain(|guest| !Arc::ptr_eq(guest, &self.session));
    }
}
