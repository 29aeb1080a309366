//! Moving the invalidation log, and applying each of its steps to the groups and the disk.
//!
//! Steps begin one at a time, in the log's order. A step that matches many entries goes on beside later
//! ones, and until it has finished, only its own group's barrier waits for it.

use std::{
    pin::{Pin, pin},
    sync::Arc,
    time::SystemTime,
};

use bytes::Bytes;
use futures::{FutureExt, future::OptionFuture};
use parking_lot::{Mutex, MutexGuard};
use tokio::task::coop::consume_budget;

use super::{
    disk::{Disk, LogStep},
    groups::{AnyGroup, Groups},
    log::Log,
    tasks::Tasks,
};
use crate::{
    entry::Target,
    peer::message::{Gap, Position, Record, RecordKind},
    signal::Signal,
    stats::Limit,
};

/// The steps that may run at once. Each flight is checked against every one of its group's.
const MAX_RUNNING: usize = 256;

pub(super) struct Applier {
    log: Mutex<Log>,
    /// Held from the moment that a step is in the log until it has begun.
    order: tokio::sync::Mutex<()>,
    running: Arc<Signal<Running>>,
    groups: Arc<Groups>,
    disk: Option<Arc<dyn Disk>>,
    tasks: Arc<Tasks>,
}

/// The steps that have begun and not finished.
#[derive(Default)]
struct Running {
    /// Each with its number and its group.
    steps: Vec<(u64, Bytes)>,
    next: u64,
}

impl Running {
    /// Whether one that is numbered below `end` concerns `group`. `None` is any group.
    fn has(&self, group: Option<&[u8]>, end: u64) -> bool {
        self.steps.iter().any(|(number, its)| *number < end && group.is_none_or(|name| its == name))
    }
}

/// Keeps a step among the running ones.
struct RunningStep(Arc<Signal<Running>>, u64);

impl Drop for RunningStep {
    fn drop(&mut self) {
        self.0.update(|running| {
            running.steps.retain(|(number, _)| *number != self.1);
            true
        });
    }
}

impl Applier {
    pub(super) fn new(
        log: Log,
        groups: Arc<Groups>,
        disk: Option<Arc<dyn Disk>>,
        tasks: Arc<Tasks>,
    ) -> Self {
        Self {
            log: Mutex::new(log),
            order: Default::default(),
            running: Arc::default(),
            groups,
            disk,
            tasks,
        }
    }

    pub(super) fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock()
    }

    pub(super) fn has_all(&self, wanted: &[Position]) -> bool {
        let log = self.log();
        wanted.iter().all(|at| log.has(at))
    }

    /// Where this node stands in each origin that it lacks something of, once any step that is in
    /// the log has begun.
    pub(super) async fn lagging(&self, wanted: &[Position]) -> Vec<Position> {
        let _order = self.order.lock().await;
        let log = self.log();
        wanted.iter().filter(|at| !log.has(at)).map(|at| log.position(at.origin)).collect()
    }

    pub(super) fn is_running(&self, group: Option<&[u8]>) -> bool {
        self.running.get(|running| running.has(group, u64::MAX))
    }

    /// Resolves once the steps that are running for `group` now have finished.
    pub(super) async fn finished(&self, group: Option<&[u8]>) {
        let end = self.running.get(|running| running.next);
        self.running.until(|running| (!running.has(group, end)).then_some(())).await;
    }

    async fn room_to_run(&self) {
        self.running.until(|running| (running.steps.len() < MAX_RUNNING).then_some(())).await;
    }

    /// Runs `step` until it first waits, by when it has overtaken its flights and has told the disk.
    /// If it has more to do, the caller must do that, and hold the guard meanwhile.
    fn begin(
        &self,
        group: &Bytes,
        step: Pin<&mut (dyn Future<Output = ()> + Send)>,
    ) -> Option<RunningStep> {
        let mut number = None;
        if step.now_or_never().is_none() {
            self.running.update(|running| {
                running.steps.push((*number.insert(running.next), group.clone()));
                running.next += 1;
                false
            });
        }
        number.map(|number| RunningStep(self.running.clone(), number))
    }

    /// Peers are told of a position before its step begins, so a flight that the step does not
    /// overtake is sure to tell it. The barrier only counts it as reached from here on.
    fn note_begun(&self, step: impl FnOnce() -> LogStep) {
        self.log().note_applied();
        self.disk.as_ref().inspect(|disk| disk.log(step()));
    }

    /// Numbers an invalidation, and runs `apply`, which applies it here.
    pub(super) async fn issue<F: Future<Output = ()> + Send>(
        &self,
        group: Bytes,
        targets: Vec<Target>,
        kind: RecordKind,
        apply: impl FnOnce(Arc<Record>) -> F,
    ) -> Arc<Record> {
        let order = self.order.lock().await;
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        let at = self.log().next(u64::try_from(wall).unwrap_or(0));
        let record = Arc::new(Record { at, group, targets, kind });
        self.log().push(&record);
        let mut step = pin!(apply(record.clone()));
        let running = self.begin(&record.group, step.as_mut());
        self.note_begun(|| LogStep::Record(record.clone()));
        drop(order);
        OptionFuture::from(running.is_some().then_some(step)).await;
        record
    }

    /// Begins each record that is the next of its origin. Returns whether the log now has them all.
    pub(super) async fn apply_in_order(
        &self,
        records: impl IntoIterator<Item = Arc<Record>>,
    ) -> bool {
        for record in records {
            self.room_to_run().await;
            let _order = self.order.lock().await;
            if self.log().is_next(&record.at) {
                self.log().push(&record);
                self.begin_record(record.clone());
                self.note_begun(|| LogStep::Record(record));
            } else if !self.log().has(&record.at) {
                return false;
            }
        }
        true
    }

    fn begin_record(&self, record: Arc<Record>) {
        let (group, name) = (self.groups.get(&record.group), record.group.clone());
        // The disk also has entries of groups that have yet to be built.
        let disk = self.disk.clone().filter(|_| group.is_none());
        let on_disk = disk.and_then(|disk| disk.remove(&name, &record.targets, record.kind.effect));
        let (group, groups) = (group.or_else(|| self.groups.get(&name)), self.groups.clone());
        let mut step = Box::pin(async move {
            let apply = async |group: Arc<dyn AnyGroup>| {
                if record.kind.needs_retry {
                    group.queue_retry(&record.targets);
                }
                group.invalidate(&record.targets, record.kind.effect, None).await;
            };
            if let Some(group) = group {
                apply(group).await;
            }
            if let Some(on_disk) = on_disk {
                on_disk.await;
                // A group that was built meanwhile may have read the rows that were still there.
                OptionFuture::from(groups.get(&record.group).map(apply)).await;
            }
        });
        if let Some(running) = self.begin(&name, step.as_mut()) {
            self.tasks.spawn(step.map(|()| drop(running)));
        }
    }

    /// Jumps to another node's positions, and clears each group for which that node has lost records.
    pub(super) async fn jump(&self, gap: Gap, node: &str) {
        let _order = self.order.lock().await;
        let has_new_floor = gap.positions.floor > self.log().floor();
        if !has_new_floor && self.has_all(&gap.positions.known) {
            return;
        }
        let news = self.log().adopt(gap);
        let mut losses = news.losses.clone().unwrap_or_default();
        if has_new_floor || losses.iter().any(|loss| loss.group.is_empty()) {
            self.disk.iter().for_each(|disk| disk.clear());
            let at = Position { origin: 0, number: 0, stamp: 0 };
            let clear = |name: String| Record {
                at,
                group: name.into(),
                targets: vec![Target::All],
                kind: RecordKind::default(),
            };
            losses.extend(self.groups.all().into_iter().map(|(name, _)| Arc::new(clear(name))));
        }
        for loss in losses.into_iter().filter(|loss| !loss.group.is_empty()) {
            if let Some(group) = self.groups.get(&loss.group).filter(|group| !group.is_empty()) {
                let name = String::from_utf8_lossy(&loss.group);
                tracing::info!(
                    node,
                    group = &*name,
                    "no log reaches back: dropping the group's entries"
                );
                group.count(Limit::InvalidationLog);
            }
            self.begin_record(loss);
        }
        for record in &news.records {
            self.room_to_run().await;
            self.begin_record(record.clone());
            consume_budget().await;
        }
        self.note_begun(|| LogStep::Jump(Gap { positions: self.log().changes_since(0), ..news }));
    }
}
