//! Issuing invalidations, and catching up with those that other nodes have applied.
//!
//! Two rules make an acknowledged invalidation final. Applying one overtakes the flights that it
//! matches, so nothing older is stored or joined afterwards. And a node answers a peer only after
//! applying all that the peer had applied when it asked, so nothing older comes back. That second
//! rule is the *barrier*, and it covers the ring's log and the [`ExternalLogs`] alike.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use futures::future::{BoxFuture, OptionFuture, join_all};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{
    applier::Applier,
    disk::Disk,
    groups::Groups,
    log::Log,
    members::Members,
    session::{Session, ToldMark},
    tasks::Tasks,
};
use crate::{
    entry::Target,
    error::WriteError,
    peer::{
        message::{Call, Gap, Mark, Message, Position, Positions, Record, RecordKind},
        stream::{Lost, Stream},
    },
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

pub(crate) struct Invalidations {
    members: Arc<Members>,
    groups: Arc<Groups>,
    tasks: Arc<Tasks>,
    disk: Option<Arc<dyn Disk>>,
    applier: Applier,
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
        let applier = Applier::new(log, groups.clone(), disk.clone(), tasks.clone());
        Self { members, groups, tasks, disk, applier, external_logs: Mutex::default() }
    }

    pub(crate) fn add_external_logs(&self, source: Weak<dyn ExternalLogs>) {
        self.external_logs.lock().push(source);
    }

    fn external_logs(&self) -> Vec<Arc<dyn ExternalLogs>> {
        self.external_logs.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Has peers reach `mark` before they next answer this node. An external log calls this before it
    /// applies what led there, so that no flight starts between the two.
    pub(crate) fn set_mark(&self, mark: Mark) {
        self.applier.log().set_mark(mark);
    }

    /// Whether it knows of no other node, and has no disk for a later run.
    pub(crate) fn has_nobody_to_tell(&self) -> bool {
        self.disk.is_none() && self.members.has_always_been_alone()
    }

    /// Numbers an invalidation, and runs `apply`, which applies it here.
    pub(crate) fn issue<F: Future<Output = ()> + Send>(
        &self,
        group: Bytes,
        targets: Vec<Target>,
        kind: RecordKind,
        apply: impl FnOnce(Arc<Record>) -> F,
    ) -> impl Future<Output = Arc<Record>> {
        self.applier.issue(group, targets, kind, apply)
    }

    /// Waits until what has been applied here would outlive a crash, and says whether it would.
    pub(crate) async fn sync(&self) -> bool {
        OptionFuture::from(self.disk.as_ref().map(|disk| disk.sync_for_absent(false)))
            .await
            .unwrap_or(true)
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
    /// must not cancel it.
    pub(crate) async fn accept(&self, from: &Session, record: Arc<Record>) -> Result<(), Lost> {
        if !self.applier.apply_in_order([record.clone()]).await {
            let before = Position { number: record.at.number.saturating_sub(1), ..record.at };
            Box::pin(self.fetch(from, &[before])).await?;
            self.applier.apply_in_order([record.clone()]).await.then_some(()).ok_or(Lost)?;
        }
        self.applier.finished(Some(&record.group)).await;
        Ok(())
    }

    /// Tells the other side how far this node has got, if that has changed. Whatever is sent
    /// next, the other side first applies every invalidation that this node has applied.
    pub(super) fn tell(&self, session: &Session) {
        let mut told = session.barrier.told.lock();
        let log = self.applier.log();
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
        let log = self.applier.log();
        ahead.floor = if theirs.floor > log.floor() { theirs.floor } else { 0 };
        let missing = theirs.known.into_iter().filter(|at| !log.has(at));
        ahead.positions.extend(missing.map(|at| (at.origin, at)));
        for mark in marks {
            let reaching =
                ahead.marks.remove(&mark.source).map(|(_, lock)| lock).unwrap_or_default();
            ahead.marks.insert(mark.source.clone(), (mark, reaching));
        }
    }

    /// Whether `session` has told of an invalidation that this node has not applied, and that may
    /// matter to `group`. `None` is any group.
    pub(crate) fn is_behind(&self, session: &Session, group: Option<&[u8]>) -> bool {
        self.lacks_records(session)
            || self.applier.is_running(group)
            || !self.missing_marks(session, group).is_empty()
    }

    fn lacks_records(&self, session: &Session) -> bool {
        let mut ahead = session.barrier.ahead.lock();
        if ahead.positions.is_empty() && ahead.floor == 0 {
            return false;
        }
        let log = self.applier.log();
        ahead.positions.retain(|_, at| !log.has(at));
        if ahead.floor <= log.floor() {
            ahead.floor = 0;
        }
        !ahead.positions.is_empty() || ahead.floor > 0
    }

    fn missing_marks(&self, session: &Session, group: Option<&[u8]>) -> Vec<ToldMark> {
        let mut ahead = session.barrier.ahead.lock();
        if ahead.marks.is_empty() {
            return Vec::new();
        }
        let external_logs = self.external_logs();
        ahead.marks.retain(|_, (mark, _)| !external_logs.iter().all(|source| source.has(mark)));
        ahead
            .marks
            .values()
            .filter(|(m, _)| group.is_none_or(|name| m.group == name))
            .cloned()
            .collect()
    }

    /// Applies every invalidation that `session` has told of so far, and that may matter to
    /// `group`. The caller must not cancel it.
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
            self.applier.finished(group).await;
            self.reach_marks(session, group).await
        })
        .await
    }

    /// Catches up in the background, unless that is under way.
    pub(super) fn start_catching_up(self: &Arc<Self>, session: &Arc<Session>) {
        let barrier = &session.barrier;
        if self.lacks_records(session) && barrier.fetching.try_lock().is_ok()
            || self
                .missing_marks(session, None)
                .iter()
                .any(|(_, reaching)| reaching.try_lock().is_ok())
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
        for (mark, reaching) in self.missing_marks(session, group) {
            let _reaching = reaching.lock().await;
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
                session.barrier.ahead.lock().marks.retain(|_, (told, _)| *told != mark);
            }
        }
        outcome
    }

    /// The part of [`Self::catch_up`] that is about the ring's own log, for every group.
    pub(super) async fn catch_up_with_ring(&self, session: &Session) -> Result<(), Lost> {
        self.fetch_records(session).await?;
        self.applier.finished(None).await;
        Ok(())
    }

    async fn fetch_records(&self, session: &Session) -> Result<(), Lost> {
        let (floor, wanted) = {
            let ahead = session.barrier.ahead.lock();
            (ahead.floor, ahead.positions.values().copied().collect::<Vec<_>>())
        };
        self.fetch(session, &wanted).await?;
        // Nodes that are in step forget the same origins, so a higher floor means that some were missed.
        if floor > self.applier.log().floor() {
            self.jump(Gap { positions: Positions { floor, known: Vec::new() }, ..Gap::default() })
                .await;
        }
        Ok(())
    }

    async fn fetch(&self, from: &Session, wanted: &[Position]) -> Result<(), Lost> {
        if self.applier.has_all(wanted) {
            return Ok(());
        }
        let _fetching = from.barrier.fetching.lock().await;
        if let Some(gap) = self.ask_for_records(from, wanted).await? {
            let has_nothing_to_lose = self.groups.all().iter().all(|(_, group)| group.is_empty())
                && self.disk.as_ref().is_none_or(|disk| disk.is_empty());
            if has_nothing_to_lose || !self.fetch_from_anyone(wanted).await {
                self.jump(gap).await;
            }
        }
        if self.applier.has_all(wanted) { Ok(()) } else { Err(Lost) }
    }

    async fn jump(&self, gap: Gap) {
        self.applier.jump(gap, &self.members.me().member).await;
    }

    /// Applies what `from` sends, unless its log has lost some of that. Then the gap is returned.
    async fn ask_for_records(
        &self,
        from: &Session,
        wanted: &[Position],
    ) -> Result<Option<Gap>, Lost> {
        let mine = self.applier.lagging(wanted).await;
        if mine.is_empty() {
            return Ok(None);
        }
        let stream = from.link.open(&Message::CatchUp(mine.clone()));
        match timeout(ANSWER_TIMEOUT, stream.recv_last()).await.map_err(|_| Lost)?? {
            Message::Records(records) => drop(self.applier.apply_in_order(records).await),
            Message::Gap(mut gap) => {
                if gap.losses.is_some() {
                    // It only accounts for the origins that were asked about.
                    gap.positions
                        .known
                        .retain(|at| mine.iter().any(|mine| mine.origin == at.origin));
                    gap.positions.floor = 0;
                }
                if groups_lost(&gap) != Some(0) {
                    return Ok(Some(gap));
                }
                self.jump(gap).await;
            }
            _ => {}
        }
        Ok(None)
    }

    /// One member's log may start late, as after a restart, so every other is tried, and the answer
    /// that loses least is taken. Returns false if each would lose every group.
    async fn fetch_from_anyone(&self, wanted: &[Position]) -> bool {
        let all_are_up = || self.members.missing_from(&self.members.sessions()).is_empty();
        let mut has_waited = false;
        for at in wanted.chunks(1) {
            let mut best = self.ask_everyone(at).await;
            if !self.applier.has_all(at) && !all_are_up() && !has_waited {
                has_waited = true;
                let _some_are_down = timeout(LAST_CHANCE, self.members.until(all_are_up)).await;
                best = self.ask_everyone(at).await.or(best);
            }
            if !self.applier.has_all(at) {
                let Some(gap) = best else { return false };
                self.jump(gap).await;
            }
        }
        true
    }

    /// Returns the gap that reaches `wanted` and loses the fewest groups, if any spares some.
    async fn ask_everyone(&self, wanted: &[Position]) -> Option<Gap> {
        let reaches = |gap: &Gap| {
            let has = |at: &Position| {
                gap.positions
                    .known
                    .iter()
                    .any(|it| it.origin == at.origin && it.number >= at.number)
            };
            groups_lost(gap).is_some() && wanted.iter().all(has)
        };
        let mut best = None;
        // A few at a time: each may send its whole log, and each costs a round trip.
        for sessions in self.members.sessions().chunks(4) {
            let answers =
                join_all(sessions.iter().map(|it| self.ask_for_records(it, wanted))).await;
            best = answers
                .into_iter()
                .flatten()
                .flatten()
                .filter(reaches)
                .chain(best)
                .min_by_key(groups_lost);
        }
        best
    }

    /// The answer to a node that has got as far as `theirs`.
    pub(super) fn records_after(&self, theirs: &[Position]) -> Message {
        // Or each new member would remove it from the shared store again, and tell everyone.
        let drop_confirmed_retry = |record: &mut Arc<Record>| {
            let is_confirmed =
                || self.groups.get(&record.group).is_some_and(|g| !g.may_have_retries());
            if record.kind.needs_retry && is_confirmed() {
                Arc::make_mut(record).kind.needs_retry = false;
            }
        };
        let missed = self.applier.log().after(theirs);
        match missed {
            Ok(mut records) => {
                records.iter_mut().for_each(drop_confirmed_retry);
                Message::Records(records)
            }
            Err(mut gap) => {
                gap.records
                    .iter_mut()
                    .chain(gap.losses.iter_mut().flatten())
                    .for_each(drop_confirmed_retry);
                Message::Gap(gap)
            }
        }
    }
}

/// How many groups a jump over `gap` would clear, counting each once for each origin. `None` for all.
fn groups_lost(gap: &Gap) -> Option<usize> {
    let losses = gap.losses.as_ref()?;
    losses.iter().all(|loss| !loss.group.is_empty()).then_some(losses.len())
}
