//! Issuing invalidations, and catching up with those that other nodes issued.
//!
//! Two rules make an acknowledged invalidation final. Applying one voids the flights that it
//! overtakes, so nothing older is stored or joined afterwards. And a node answers a peer only
//! after applying all that the peer had applied when it asked, so nothing older comes back.

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use futures::future::join_all;
use tokio::time::timeout;

use super::{
    node::{Cause, Node},
    session::Session,
};
use crate::{
    entry::Target,
    error::WriteError,
    peer::{
        message::{Message, Position, Positions, Record, RecordKind},
        stream::Lost,
    },
};

/// How long a member that still answers pings may take to acknowledge.
const ACK_TIMEOUT: Duration = Duration::from_secs(10);
/// Stands for the members while discovery has never found any. No id has a space in it.
const UNDISCOVERED: &str = "(undiscovered members)";

impl Node {
    /// Numbers an invalidation and applies it here. `after` runs before any flight can start.
    pub(crate) async fn issue(
        &self,
        group: Bytes,
        targets: Vec<Target>,
        kind: RecordKind,
        after: impl FnOnce(),
    ) -> Arc<Record> {
        let _gate = self.gate.close().await;
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        let at = self.log.lock().next(u64::try_from(wall).unwrap_or(0));
        let record = Arc::new(Record { at, group, targets, kind });
        self.apply(record.clone(), if kind.set { Cause::LocalSet } else { Cause::Removal }).await;
        after();
        record
    }

    /// The caller holds the gate.
    async fn apply(&self, record: Arc<Record>, cause: Cause) {
        if let Some(tenant) = self.tenant(&record.group) {
            if record.kind.owed {
                tenant.owe(&record.targets);
            }
            tenant.invalidate(&record.targets, cause).await;
        }
        self.log.lock().push(record);
    }

    /// Sends a record that this node has applied to every member, and to every other node that
    /// has a link to this one: it may have joined before this node's list says so. The run that
    /// is `informed` needs no telling.
    pub(crate) async fn broadcast(
        &self,
        record: Arc<Record>,
        informed: Option<u64>,
    ) -> Result<(), WriteError> {
        self.all_tried().await;
        let (listed, mut sessions) = (self.listed.load(SeqCst), self.sessions());
        let mut unreached: BTreeSet<_> = self.view.load().peers.iter().map(|p| p.name()).collect();
        unreached.remove(self.id());
        unreached.extend((!listed).then(|| UNDISCOVERED.into()));
        for session in &sessions {
            unreached.remove(&session.hello.member);
        }
        sessions.retain(|session| Some(session.hello.run) != informed);
        let message = Message::Invalidate(record);
        let replies = sessions.iter().map(|session| {
            let stream = session.link.open(&message);
            timeout(ACK_TIMEOUT, async move { stream.recv_last().await })
        });
        for (session, reply) in sessions.iter().zip(join_all(replies).await) {
            if !matches!(reply, Ok(Ok(Message::Done))) {
                unreached.insert(session.hello.member.clone());
            }
        }
        if unreached.is_empty() {
            return Ok(());
        }
        Err(WriteError::Unreached(unreached.into_iter().collect()))
    }

    /// Applies a record that `from` has applied, after any earlier ones of its origin.
    pub(crate) async fn accept(&self, from: &Session, record: Arc<Record>) -> Result<(), Lost> {
        if !self.apply_in_order([record.clone()]).await {
            self.fetch(from, &[record.at]).await?;
        }
        Ok(())
    }

    /// Says whether all of `records` have now been applied.
    async fn apply_in_order(&self, records: impl IntoIterator<Item = Arc<Record>>) -> bool {
        for record in records {
            let _gate = self.gate.close().await;
            if self.log.lock().is_next(&record.at) {
                self.apply(record, Cause::Removal).await;
            } else if !self.log.lock().has(&record.at) {
                return false;
            }
        }
        true
    }

    /// Whether `session` has told of an invalidation that this node has not applied.
    pub(crate) fn is_behind(&self, session: &Session) -> bool {
        let mut ahead = session.ahead.lock();
        if ahead.positions.is_empty() && ahead.floor == 0 {
            return false;
        }
        let log = self.log.lock();
        ahead.positions.retain(|_, at| !log.has(at));
        if ahead.floor <= log.floor() {
            ahead.floor = 0;
        }
        !ahead.positions.is_empty() || ahead.floor > 0
    }

    /// Applies every invalidation that `session` has told of so far.
    pub(crate) async fn catch_up(&self, session: &Session) -> Result<(), Lost> {
        if !self.is_behind(session) {
            return Ok(());
        }
        let (floor, wanted) = {
            let ahead = session.ahead.lock();
            (ahead.floor, ahead.positions.values().copied().collect::<Vec<_>>())
        };
        Box::pin(async {
            self.fetch(session, &wanted).await?;
            // A node that is in step forgets the same origins. One that has not, missed some.
            self.start_over(&Positions { floor, known: Vec::new() }).await;
            Ok(())
        })
        .await
    }

    async fn fetch(&self, from: &Session, wanted: &[Position]) -> Result<(), Lost> {
        let _turn = from.catching_up.lock().await;
        let mine: Vec<_> = {
            let log = self.log.lock();
            wanted.iter().filter(|at| !log.has(at)).map(|at| log.position(at.origin)).collect()
        };
        if mine.is_empty() {
            return Ok(());
        }
        match from.link.open(&Message::CatchUp(mine)).recv_last().await? {
            Message::Records(records) => drop(self.apply_in_order(records).await),
            Message::Gap(theirs) => self.start_over(&theirs).await,
            _ => {}
        }
        let log = self.log.lock();
        if wanted.iter().all(|at| log.has(at)) { Ok(()) } else { Err(Lost) }
    }

    /// For invalidations that can no longer be fetched: any entry may be among those removed.
    async fn start_over(&self, theirs: &Positions) {
        let in_step = || {
            let log = self.log.lock();
            theirs.floor <= log.floor() && theirs.known.iter().all(|at| log.has(at))
        };
        if in_step() {
            return;
        }
        let _gate = self.gate.close().await;
        if !in_step() {
            tracing::info!(node = self.id(), "the log does not reach back: dropping all entries");
            self.drop_entries().await;
            self.log.lock().adopt(theirs);
        }
    }

    /// The caller holds the gate.
    pub(super) async fn drop_entries(&self) {
        for (_, tenant) in self.tenants() {
            tenant.invalidate(&[Target::All], Cause::Removal).await;
        }
    }
}
