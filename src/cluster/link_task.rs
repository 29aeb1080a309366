//! The life of one link: reading it, pinging over it, and answering what arrives.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use http_body_util::BodyExt;
use tokio::time::{sleep, timeout};

use super::{node::Node, session::Session};
use crate::{
    error::BoxError,
    peer::{LinkBody, frames::Decoder, link::Arrival, message::Message, stream::Stream},
};

const PING_INTERVAL: Duration = Duration::from_millis(250);
/// Silent intervals after which a member is down. Counting intervals, not seconds, keeps a node
/// that was itself frozen from blaming the others.
const DOWN_AFTER: u32 = 4;
/// Silent intervals after which even the bodies in transit are given up.
const CLOSE_AFTER: u32 = 40;

/// How long a link outlives the secret that opened it, for its exchanges to end.
const RELINK_GRACE: Duration = Duration::from_secs(10);

pub(super) fn start(node: &Arc<Node>, session: &Arc<Session>, incoming: LinkBody) {
    node.members.link_opened(session);
    let task = LinkTask { node: node.clone(), session: session.clone(), ponged: false.into() };
    node.tasks.spawn(async move {
        tokio::select! {
            biased;
            () = task.session.link.closed() => {}
            Err(error) = task.read(incoming) => {
                tracing::debug!(member = task.session.hello.member, %error, "a link ended");
            }
            () = task.watch() => {}
        }
    });
}

pub(super) fn ping(node: &Node, session: &Session) {
    node.invalidations.tell(session);
    session.link.send_control(&Message::Ping { leaving: node.members.is_leaving() });
}

/// Has the link replaced before it closes, so that the member never counts as down.
pub(super) fn expire(node: &Node, session: &Session) {
    session.relink.notify_one();
    session.link.send_control(&Message::Relink);
    let link = session.link.clone();
    node.tasks.spawn(async move {
        let _in_time = timeout(RELINK_GRACE, link.closed()).await;
        link.close();
    });
}

struct LinkTask {
    node: Arc<Node>,
    session: Arc<Session>,
    /// A ping has been answered in this interval.
    ponged: AtomicBool,
}

impl LinkTask {
    async fn read(&self, mut body: LinkBody) -> Result<(), BoxError> {
        let (mut decoder, link) = (Decoder::default(), &self.session.link);
        loop {
            let frame = body.frame().await.ok_or("closed by the other side")??;
            let mut chunk = frame.into_data().unwrap_or_default();
            link.hear();
            while let Some((stream, message)) = decoder.next(&mut chunk)? {
                match link.deliver(stream, message) {
                    Some(Arrival::Control(message)) => self.control(message),
                    Some(Arrival::Opened(stream, message)) => self.answer(stream, message),
                    None => {}
                }
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn control(&self, message: Message) {
        let Self { node, session, .. } = self;
        let leaving = match message {
            Message::Positions(theirs, marks) => {
                return node.invalidations.hear(session, theirs, marks);
            }
            Message::Ping { leaving } => {
                self.ponged.store(true, SeqCst);
                node.invalidations.tell(session);
                self.pong();
                leaving
            }
            Message::Pong { leaving } => leaving,
            Message::Goodbye => {
                node.members.note_goodbye(&session.hello);
                return session.link.close();
            }
            Message::Relink => return session.relink.notify_one(),
            _ => return,
        };
        if leaving && session.note_leaving() {
            node.members.note_move();
        }
        node.invalidations.start_catching_up(session);
    }

    fn pong(&self) {
        self.session.link.send_control(&Message::Pong { leaving: self.node.members.is_leaving() });
    }

    /// A stream that is dropped here tells the caller to try elsewhere.
    fn answer(&self, stream: Stream, message: Message) {
        let Self { node, session, .. } = self;
        match message {
            Message::Greet => stream.send_last(&Message::Done),
            Message::CatchUp(theirs) => {
                stream.send_last(&node.invalidations.records_after(&theirs))
            }
            Message::Invalidate(record) => {
                let (session, invalidations) = (session.clone(), node.invalidations.clone());
                node.tasks.start(async move {
                    if invalidations.accept(&session, record).await.is_ok()
                        && invalidations.sync().await
                    {
                        stream.send_last(&Message::Done);
                    }
                });
            }
            Message::Call { group, call } => {
                if let Some(group) = node.groups.get(&group) {
                    group.serve(session, stream, call);
                }
            }
            _ => {}
        }
    }

    async fn watch(&self) {
        let (session, mut silent) = (&self.session, 0);
        while silent < CLOSE_AFTER {
            if session.is_retired() && session.link.is_idle() {
                return;
            } else if session.opening.dialled {
                ping(&self.node, session);
            }
            sleep(PING_INTERVAL).await;
            silent = if session.link.take_heard() { 0 } else { silent + 1 };
            if silent == DOWN_AFTER {
                session.link.fall_quiet();
            } else if silent == 0 && !session.opening.dialled && !self.ponged.swap(false, SeqCst) {
                // Bytes are coming but no pings: they are queued behind one large value.
                self.pong();
            }
        }
    }
}

impl Drop for LinkTask {
    fn drop(&mut self) {
        self.session.link.close();
        self.node.members.link_closed(&self.session);
    }
}
