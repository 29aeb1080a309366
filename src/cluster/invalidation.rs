//! Issuing invalidations, and catching up with those that other nodes have applied.
//!
//! Two rules make an acknowledged invalidation final. Applying one overtakes the flights that it
//! matches, so nothing older is stored or joined afterwards. And a node answers a peer only after
//! applying all that the peer had applied when it asked, so nothing older comes back. That second
//! rule is the *barrier*, and it covers the ring's log and every other [`ExternalLogs`] alike.

use std::{
    pin::{Pin, pin},
    sync::{Arc, Weak},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use futures::future::{BoxFuture, OptionFuture, join_all};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{
    disk::{Disk, LogStep},
    groups::Groups,
    log::Log,
    members::Members,
    records::Packed,
    session::Session,
    tasks::Tasks,
};
use crate::{
    entry::Target,
    error::WriteError,
    peer::{
        message::{Call, Mark, Message, Position, Positions, Record, RecordKind},
        stream::{Lost, Stream},
    },
    stats::Limit,
};

/// How long a member that still answers pings may take to acknowledge, or to send its records.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a node that is about to drop its entries waits for the members that are down. After a
/// partition they come back one by one, and a later one may have the records.
const LAST_CHANCE: Duration = Duration::from_millis(500);

/// Logs of invalidations that are kept outside the ring.
pub(crate) trait ExternalLogs: Send + Sync {
    /// Learns from a peer's mark who writes to the logs.
    fn hear(&self, mark: &Mark);

    fn has(&self, mark: &Mark) -> bool;

    /// Applies all that comes before `mark`, and says whether it could.
    fn reach<'a>(&'a self, mark: &'a Mark) -> BoxFuture<'a, bool>;
}

/// The right to move the log, which applies one record at a time.
type LogGuard<'a> = tokio::sync::MutexGuard<'a, ()>;

/// Applies a change on this node. It is borrowed, since each `async fn` that it passed through by
/// value would grow by its size, and copy it.
type Applying<'a> = Pin<&'a mut (dyn Future<Output = ()> + Send + 'a)>;

pub(crate) struct Invalidations {
    members: Arc<Members>,
    groups: Arc<Groups>,
    tasks: Arc<Tasks>,
    disk: Option<Arc<dyn Disk>>,
    log: Mutex<Log>,
    turn: tokio::sync::Mutex<()>,
    external_logs: Mutex<Vec<Weak<dyn ExternalLogs>>>,
}

impl Invalidations {
    pub(super) fn new(
        log: Log,
        disk: Option<Arc<dyn Disk>>,
        members: Arc<Members>,
        groups: Arc<Groups>,
        tasks: Arc<Tasks>,
    ) -> Self {
        let (log, (turn, external_logs)) = (Mutex::new(log), Default::default());
        Self { members, groups, tasks, disk, log, turn, external_logs }
    }

    pub(crate) fn add_external_logs(&self, source: Weak<dyn ExternalLogs>) {
        self.external_logs.lock().push(source);
    }

    fn external_logs(&self) -> Vec<Arc<dyn ExternalLogs>> {
        self.external_logs.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Has peers reach `mark` before they next answer this node. A source calls this before it
    /// applies what led there, so that no flight starts between the two.
    pub(crate) fn set_mark(&self, mark: Mark) {
        self.log.lock().set_mark(mark);
    }

    /// Whether it knows of no other node, and has no disk for a later run.
    pub(crate) fn has_nobody_to_tell(&self) -> bool {
        self.disk.is_none() && self.members.has_always_been_alone()
    }

    /// Numbers an invalidation, and runs `apply`, which applies it here.
    pub(crate) async fn issue<F: Future<Output = ()> + Send>(
        &self,
        group: Bytes,
        targets: Vec<Target>,
        kind: RecordKind,
        apply: impl FnOnce(Arc<Record>) -> F,
    ) -> Arc<Record> {
        let turn = self.turn.lock().await;
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        let at = self.log.lock().next(u64::try_from(wall).unwrap_or(0));
        let record = Arc::new(Record { at, group, targets, kind });
        self.push(&turn, &record, pin!(apply(record.clone()))).await;
        record
    }

    /// Peers are told of a new position before it is applied, so a flight that the invalidation
    /// does not overtake is sure to tell it. The barrier only counts it as reached afterwards.
    async fn advance(&self, _: &LogGuard<'_>, change: impl FnOnce(&mut Log), apply: Applying<'_>) {
        change(&mut self.log.lock());
        apply.await;
        self.log.lock().note_applied();
    }

    async fn push(&self, turn: &LogGuard<'_>, record: &Arc<Record>, apply: Applying<'_>) {
        self.advance(turn, |log| log.push(record), apply).await;
        self.disk.iter().for_each(|disk| disk.log(LogStep::Record(record.clone())));
    }

    /// Waits until what has been applied here would outlive a crash, and says whether it would.
    pub(crate) async fn sync(&self) -> bool {
        OptionFuture::from(self.disk.as_ref().map(|disk| disk.sync_for_absent(false)))
            .await
            .unwrap_or(true)
    }

    async fn apply(&self, record: &Record) {
        // The disk has entries of groups that have yet to be built.
        if let Some(disk) = self.disk.as_ref().filter(|_| self.groups.get(&record.group).is_none())
        {
            OptionFuture::from(disk.clone().remove(
                &record.group,
                &record.targets,
                record.kind.effect,
            ))
            .await;
        }
        if let Some(group) = self.groups.get(&record.group) {
            group.invalidate(&record.targets, record.kind.effect, None).await;
        }
    }

    fn queue_retry(&self, record: &Record) {
        if record.kind.needs_retry
            && let Some(group) = self.groups.get(&record.group)
        {
            group.queue_retry(&record.targets);
        }
    }

    /// Sends a record that this node has applied to every member, and to every other node that
    /// has a link to this one: it may have joined before this node's list says so. The run that
    /// is `informed` needs no telling.
    pub(crate) async fn broadcast(
        &self,
        record: Arc<Record>,
        informed: Option<u64>,
    ) -> Result<(), WriteError> {
        self.members.all_tried().await;
        let mut sessions = self.members.sessions();
        let mut unreached = self.members.missing_from(&sessions);
        sessions.retain(|session| Some(session.hello.run) != informed);
        let message = Message::Invalidate(record);
        let replies = sessions.iter().map(|session| {
            let stream = session.link.open(&message);
            timeout(ANSWER_TIMEOUT, async move { stream.recv_last().await })
        });
        for (session, reply) in sessions.iter().zip(join_all(replies).await) {
            if !matches!(reply, Ok(Ok(Message::Done))) {
                unreached.insert(session.hello.member.clone());
            }
        }
        if let Some(disk) = &self.disk
            && !disk.sync_for_absent(!unreached.is_empty()).await
        {
            unreached.insert(self.members.me().member.clone());
        }
        unreached.retain(|id| !self.members.has_gone(id));
        if unreached.is_empty() {
            return Ok(());
        }
        Err(WriteError::Unreached(unreached.into_iter().collect()))
    }

    /// Applies a record that `from` has applied, after any earlier ones of its origin. The caller
    /// runs it to its end.
    pub(crate) async fn accept(&self, from: &Session, record: Arc<Record>) -> Result<(), Lost> {
        if self.apply_in_order([record.clone()]).await {
            return Ok(());
        }
        let before = Position { number: record.at.number.saturating_sub(1), ..record.at };
        self.fetch(from, &[before]).await?;
        if self.apply_in_order([record]).await { Ok(()) } else { Err(Lost) }
    }

    /// Says whether all of `records` have now been applied.
    async fn apply_in_order(&self, records: impl IntoIterator<Item = Arc<Record>>) -> bool {
        for record in records {
            let turn = self.turn.lock().await;
            if self.log.lock().is_next(&record.at) {
                self.queue_retry(&record);
                self.push(&turn, &record, pin!(self.apply(&record))).await;
            } else if !self.log.lock().has(&record.at) {
                return false;
            }
        }
        true
    }

    /// Tells the other side how far this node has got, if that has changed. Whatever is sent
    /// next, the other side first applies every invalidation that this node has applied.
    pub(super) fn tell(&self, session: &Session) {
        let mut told = session.barrier.told.lock();
        let log = self.log.lock();
        if *told < log.version() {
            let since = std::mem::replace(&mut *told, log.version());
            let message = Message::Positions(log.changes_since(since), log.marks_since(since));
            drop(log);
            session.link.send_control(&message);
        }
    }

    /// Opens an exchange with a peer's group, behind the barrier.
    pub(crate) fn call(&self, session: &Session, group: &Bytes, call: Call) -> Stream {
        self.tell(session);
        session.link.open(&Message::Call { group: group.clone(), call })
    }

    /// Notes how far the other side has got.
    pub(super) fn hear(&self, session: &Session, theirs: Positions, marks: Vec<Mark>) {
        for mark in &marks {
            self.external_logs().iter().for_each(|source| source.hear(mark));
        }
        let mut ahead = session.barrier.ahead.lock();
        let log = self.log.lock();
        ahead.floor = if theirs.floor > log.floor() { theirs.floor } else { 0 };
        let missing = theirs.known.into_iter().filter(|at| !log.has(at));
        ahead.positions.extend(missing.map(|at| (at.origin, at)));
        ahead.marks.extend(marks.into_iter().map(|mark| (mark.source.clone(), mark)));
    }

    /// Whether `session` has told of an invalidation that this node has not applied, and that may
    /// matter to `group`. `None` is any group.
    pub(crate) fn is_behind(&self, session: &Session, group: Option<&[u8]>) -> bool {
        self.lacks_records(session) || !self.missing_marks(session, group).is_empty()
    }

    fn lacks_records(&self, session: &Session) -> bool {
        let mut ahead = session.barrier.ahead.lock();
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

    fn missing_marks(&self, session: &Session, group: Option<&[u8]>) -> Vec<Mark> {
        let mut ahead = session.barrier.ahead.lock();
        if ahead.marks.is_empty() {
            return Vec::new();
        }
        let external_logs = self.external_logs();
        ahead.marks.retain(|_, mark| !external_logs.iter().all(|source| source.has(mark)));
        ahead.marks.values().filter(|m| group.is_none_or(|name| m.group == name)).cloned().collect()
    }

    /// Applies every invalidation that `session` has told of so far, and that may matter to
    /// `group`. The caller runs it to its end.
    pub(crate) async fn catch_up(
        &self,
        session: &Session,
        group: Option<&[u8]>,
    ) -> Result<(), Lost> {
        if !self.is_behind(session, group) {
            return Ok(());
        }
        Box::pin(async {
            self.fetch_records(session).await?;
            self.reach_marks(session, group).await
        })
        .await
    }

    /// Catches up in the background, unless that is under way.
    pub(super) fn start_catching_up(self: &Arc<Self>, session: &Arc<Session>) {
        let barrier = &session.barrier;
        if self.lacks_records(session) && barrier.fetching.try_lock().is_ok()
            || !self.missing_marks(session, None).is_empty() && barrier.reaching.try_lock().is_ok()
        {
            let (this, session) = (self.clone(), session.clone());
            self.tasks.spawn(async move {
                // The next ping tries again.
                let _lost = tokio::join!(this.fetch_records(&session), async {
                    this.reach_marks(&session, None).await
                });
            });
        }
    }

    async fn reach_marks(&self, session: &Session, group: Option<&[u8]>) -> Result<(), Lost> {
        let mut outcome = Ok(());
        for mark in self.missing_marks(session, group) {
            let _turn = session.barrier.reaching.lock().await;
            if !session.barrier.ahead.lock().marks.contains_key(&mark.source) {
                continue;
            }
            let external_logs = self.external_logs();
            if join_all(external_logs.iter().map(|source| source.reach(&mark)))
                .await
                .contains(&false)
            {
                outcome = Err(Lost);
            } else {
                session.barrier.ahead.lock().marks.retain(|_, told| *told != mark);
            }
        }
        outcome
    }

    /// The part of [`Self::catch_up`] that is about the ring's own log.
    pub(super) async fn fetch_records(&self, session: &Session) -> Result<(), Lost> {
        let (floor, wanted) = {
            let ahead = session.barrier.ahead.lock();
            (ahead.floor, ahead.positions.values().copied().collect::<Vec<_>>())
        };
        self.fetch(session, &wanted).await?;
        // A node that is in step forgets the same origins. One that has not, missed some.
        if floor > self.log.lock().floor() {
            self.start_over(&Positions { floor, known: Vec::new() }, Vec::new()).await;
        }
        Ok(())
    }

    fn has_all(&self, wanted: &[Position]) -> bool {
        let log = self.log.lock();
        wanted.iter().all(|at| log.has(at))
    }

    async fn fetch(&self, from: &Session, wanted: &[Position]) -> Result<(), Lost> {
        if self.has_all(wanted) {
            return Ok(());
        }
        let _turn = from.barrier.fetching.lock().await;
        if let Some((theirs, records)) = self.ask_for_records(from, wanted).await? {
            let has_nothing_to_lose = self.groups.all().iter().all(|(_, group)| group.is_empty())
                && self.disk.as_ref().is_none_or(|disk| disk.is_empty());
            if has_nothing_to_lose || !self.fetch_from_anyone(wanted).await {
                self.start_over(&theirs, records).await;
            }
        }
        if self.has_all(wanted) { Ok(()) } else { Err(Lost) }
    }

    /// Applies the records that `from` sends. If its log does not reach back, returns what it has.
    async fn ask_for_records(
        &self,
        from: &Session,
        wanted: &[Position],
    ) -> Result<Option<(Positions, Vec<Arc<Record>>)>, Lost> {
        let mine: Vec<_> = {
            // What is being applied now may be all that is missing.
            let _turn = self.turn.lock().await;
            let log = self.log.lock();
            wanted.iter().filter(|at| !log.has(at)).map(|at| log.position(at.origin)).collect()
        };
        if mine.is_empty() {
            return Ok(None);
        }
        let stream = from.link.open(&Message::CatchUp(mine));
        match timeout(ANSWER_TIMEOUT, stream.recv_last()).await.map_err(|_| Lost)?? {
            Message::Gap(theirs, records) => return Ok(Some((theirs, records))),
            Message::Records(records) => drop(self.apply_in_order(records).await),
            _ => {}
        }
        Ok(None)
    }

    /// One member's log may start late, as after a restart, so every other is tried. Says whether
    /// they had it all.
    async fn fetch_from_anyone(&self, wanted: &[Position]) -> bool {
        let all_are_up = || self.members.missing_from(&self.members.sessions()).is_empty();
        for at in wanted.chunks(1) {
            if !self.ask_everyone(at).await {
                let _some_are_down = timeout(LAST_CHANCE, self.members.until(all_are_up)).await;
                if !self.ask_everyone(at).await {
                    return false;
                }
            }
        }
        true
    }

    async fn ask_everyone(&self, wanted: &[Position]) -> bool {
        // A few at a time: each may send its whole log, and each costs a round trip.
        for sessions in self.members.sessions().chunks(4) {
            join_all(sessions.iter().map(|session| self.ask_for_records(session, wanted))).await;
        }
        self.has_all(wanted)
    }

    /// Drops every entry, and goes on from another node's positions and the records that it has.
    async fn start_over(&self, theirs: &Positions, mut records: Vec<Arc<Record>>) {
        let turn = self.turn.lock().await;
        if theirs.floor <= self.log.lock().floor() && self.has_all(&theirs.known) {
            return;
        }
        tracing::info!(
            node = self.members.me().member,
            "no log reaches back: dropping all entries"
        );
        records.retain(|record| !self.log.lock().has(&record.at));
        records.iter().for_each(|record| self.queue_retry(record));
        let drop_entries = async {
            self.disk.iter().for_each(|disk| disk.clear());
            for (_, group) in self.groups.all() {
                group.drop_entries(Limit::InvalidationLog).await;
            }
        };
        self.advance(&turn, |log| log.adopt(theirs, records), pin!(drop_entries)).await;
        self.disk.iter().for_each(|disk| disk.log(LogStep::Jump(self.log.lock().changes_since(0))));
    }

    /// The answer to a node that has got as far as `theirs`.
    pub(super) fn records_after(&self, theirs: &[Position]) -> Message {
        let log = self.log.lock();
        let (records, is_complete) = log.after(theirs);
        let gap = (!is_complete).then(|| log.changes_since(0));
        drop(log);
        // Or each new member would remove it from the shared store again, and tell everyone.
        let without_confirmed_retry = |record: Arc<Record>| {
            let is_confirmed =
                || self.groups.get(&record.group).is_some_and(|g| !g.may_have_retries());
            if !record.kind.needs_retry || !is_confirmed() {
                return record;
            }
            let kind = RecordKind { needs_retry: false, ..record.kind };
            Arc::new(Record { kind, ..Record::clone(&record) })
        };
        let records =
            records.into_iter().filter_map(Packed::unpack).map(without_confirmed_retry).collect();
        match gap {
            Some(positions) => Message::Gap(positions, records),
            None => Message::Records(records),
        }
    }
}
