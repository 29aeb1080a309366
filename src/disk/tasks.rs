//! The disk's background work: loading, committing, writing, sweeping, and watching the members.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use tokio::{
    task::yield_now,
    time::{sleep, timeout},
};

use super::{
    clock::Reading,
    index::Index,
    journal::{Change, Recovered},
    known_members::{ABSENCE, KnownMembers, Verdict},
    state::{State, Usage},
    store::{BATCH, DiskStore},
};
use crate::{
    BackgroundError,
    cluster::{Node, disk::Disk},
    peer::handshake::{self, Hello},
};

/// How long changes that no removal waits for are gathered.
const COMMIT_EVERY: Duration = Duration::from_secs(1);
const WATCH_EVERY: Duration = Duration::from_millis(100);
const WARN_EVERY: Duration = Duration::from_secs(60);
/// How long no entry is written after one could not be.
const PAUSE: Duration = Duration::from_secs(1);
/// Sweeps then take about a hundredth of a thread, however often prefixes are removed.
const SWEEP_DELAY_PER_ROW: Duration = Duration::from_micros(100);

struct Tasks {
    store: Arc<DiskStore>,
    node: Arc<Node>,
}

pub(super) async fn run(store: Arc<DiskStore>, node: Arc<Node>, recovered: Recovered) {
    let tasks = Tasks { store, node };
    if tasks.store.is_closed() {
        return tasks.store.status().problem.into_iter().for_each(|why| tasks.report(why));
    }
    recovered.loss.iter().for_each(|why| {
        tasks.report(format!("starts empty, since its journal is of no use: {why}"))
    });
    let away = recovered.clock.map_or(0, |then| tasks.store.clock.now().saturating_sub(then.time));
    let Err(why) = tokio::select! {
        biased;
        failed = tasks.commit() => failed,
        failed = tasks.start_and_sweep(recovered.known_members, recovered.last_row.is_none(), away) => failed,
        never = tasks.write() => match never {},
        () = tasks.store.until(&tasks.store.work, |state| state.pending.has_overflowed()) => Err("it is not keeping up".into()),
    };
    if !tasks.store.is_closed() {
        tasks.give_up(why).await;
    }
}

type Endless = Result<std::convert::Infallible, String>;

impl Tasks {
    fn report(&self, what: String) {
        self.node.tasks.report(&BackgroundError::Disk(what));
    }

    async fn until_work(&self, is_there: impl Fn(&State) -> bool) {
        self.store.until(&self.store.work, is_there).await;
    }

    /// Removals can no longer be made durable, so nothing that is there may be seen again.
    async fn give_up(&self, why: String) {
        let index = self.store.update(|state| state.end(format!("has failed: {why}")));
        let deleted = self.store.offload(move |files| {
            drop(index);
            files.medium.delete_journal()?;
            files
                .medium
                .segments()
                .into_iter()
                .flatten()
                .for_each(|(number, _)| drop(files.medium.delete(number)));
            Ok(())
        });
        self.report(match deleted.await {
            Ok(()) => format!("has failed, and is emptied and unused until a restart: {why}"),
            Err(error) => format!(
                "has failed ({why}) and could not be emptied ({error}): delete its folder before the next \
                 start, or it may bring back what is removed from now on"
            ),
        });
        self.store.state.lock().pending.durable = u64::MAX;
        self.store.progress.notify_waiters();
        self.store.release_files().await;
    }

    /// One commit serves all the removals that came while the last one ran.
    async fn commit(&self) -> Endless {
        let store = &self.store;
        loop {
            self.until_work(|state| !state.pending.is_empty()).await;
            let _gathered =
                timeout(COMMIT_EVERY, self.until_work(|state| state.pending.is_urgent())).await;
            let ((changes, last), clock) = (store.state.lock().pending.take(), store.clock);
            let commit = store.offload(move |files| {
                // In this order, so that the next run takes no less time to have passed than did.
                let moment = files.medium.now();
                let gone =
                    files.journal.commit(changes, &Reading { moment, time: clock.now() + 1 })?;
                Ok((gone, files.medium.journal_length().unwrap_or(0)))
            });
            let (gone, length) = commit.await?;
            store.update(|state| state.note_commit(last, length));
            store.is_stuck.store(false, SeqCst);
            store.progress.notify_waiters();
            for labels in gone.chunks(BATCH) {
                {
                    let mut state = store.state.lock();
                    labels.iter().for_each(|label| _ = state.index.labels.remove(label));
                }
                yield_now().await;
            }
        }
    }

    async fn write(&self) -> std::convert::Infallible {
        let (store, mut warned) = (&self.store, None);
        loop {
            self.until_work(State::has_file_work).await;
            let (doomed, entries) = store.state.lock().file_work();
            let places: Vec<_> = entries.iter().map(|(place, _)| *place).collect();
            let written = store.offload(move |files| {
                let deleted = doomed
                    .into_iter()
                    .map(|segment| files.medium.delete(segment))
                    .fold(Ok(()), Result::and);
                entries.iter().try_for_each(|(at, entry)| {
                    files.medium.write(at.segment(), at.offset(), entry)
                })?;
                Ok(deleted?)
            });
            let Err(why) = written.await else {
                store
                    .update(|state| places.into_iter().for_each(|place| state.note_written(place)));
                store.progress.notify_waiters();
                continue;
            };
            // If it is full, that also makes room for the journal.
            store.update(|state| places.into_iter().for_each(|place| state.evict(place.segment())));
            store.progress.notify_waiters();
            if warned.is_none_or(|at| self.node.clock.now().since(at) > WARN_EVERY) {
                warned = Some(self.node.clock.now());
                self.report(format!("could not write some entries: {why}"));
            }
            sleep(PAUSE).await;
        }
    }

    async fn start_and_sweep(
        &self,
        known_members: KnownMembers,
        is_empty: bool,
        away: u64,
    ) -> Endless {
        self.load().await?;
        // Only a prefix can be checked as an entry is read, so the other tombstones must go first.
        self.sweep().await?;
        let watch = async {
            if !is_empty && !self.await_members(&known_members, away).await {
                self.store.clear();
            }
            self.watch_members(known_members).await
        };
        let sweep = async {
            loop {
                self.until_work(|state| state.last_tombstone().is_some()).await;
                // A sweep reads every row and only frees space, so on a large disk it waits for more.
                let rows =
                    u32::try_from(self.store.state.lock().index.rows.len()).unwrap_or(u32::MAX);
                let _due =
                    timeout(SWEEP_DELAY_PER_ROW * rows, self.until_work(State::is_sweep_urgent))
                        .await;
                self.sweep().await?;
            }
        };
        tokio::select! {
            biased;
            failed = sweep => failed,
            never = watch => match never {},
        }
    }

    async fn load(&self) -> Result<(), String> {
        let sizes = self.store.sizes;
        let load = self.store.offload(move |files| {
            let mut segments: BTreeMap<_, _> = files
                .medium
                .segments()?
                .into_iter()
                .map(|(number, length)| (number, Some(Usage { bytes: length, charge: length })))
                .collect();
            let (mut rows, mut labels) = (Vec::new(), Vec::new());
            files.journal.scan(|place, row| {
                segments
                    .entry(place.segment())
                    .or_default()
                    .iter_mut()
                    .for_each(|usage| usage.charge += sizes.of_row(&row));
                labels.extend(row.labels.iter().map(|&label| (label, place)));
                rows.push((place, row.summary));
            })?;
            labels.sort_unstable();
            Ok((
                Index { rows: rows.into_iter().collect(), labels: labels.into_iter().collect() },
                segments,
            ))
        });
        let (index, segments) = load.await?;
        self.store.update(|state| state.load(index, segments));
        Ok(())
    }

    /// Settles the rows that the tombstones so far match, and forgets those tombstones.
    async fn sweep(&self) -> Result<(), String> {
        let store = &self.store;
        let pending =
            store.update(|state| state.last_tombstone().map(|last| (last, state.arranged())));
        let Some((last, tombstones)) = pending else { return Ok(()) };
        // Every row that they match is then in the journal.
        store.durable().await;
        let scan = store.offload(move |files| {
            let mut matched = Vec::new();
            files.journal.scan(|place, row| {
                matched.extend(
                    tombstones.fate_of(place, &row.name, &row.labels).map(|fate| (place, fate)),
                )
            })?;
            Ok(matched)
        });
        for batch in scan.await?.chunks(BATCH) {
            store.update(|state| batch.iter().for_each(|&(place, fate)| state.settle(place, fate)));
            // A large removal must not pile up changes faster than they are committed.
            store.until(&store.progress, |state| !state.pending.is_large()).await;
            yield_now().await;
        }
        store.update(|state| state.drop_tombstones(last));
        Ok(())
    }

    /// The members that this node has caught up with, and those that it lists and has not.
    fn members(&self) -> (Vec<Hello>, impl Iterator<Item = String> + use<>) {
        let greeted = self.node.members.greeted();
        let missing = self.node.members.missing_from(&greeted);
        (greeted.iter().map(|session| session.hello.clone()).collect(), missing.into_iter())
    }

    /// Says whether this node has learnt of every removal that it missed.
    async fn await_members(&self, known_members: &KnownMembers, away: u64) -> bool {
        let deadline = self.node.clock.now().plus(ABSENCE);
        let why = loop {
            let (met, missing) = self.members();
            match known_members.judge(&met, missing, away) {
                Verdict::Trust => return true,
                Verdict::Forgetful(id) => break format!("{id} may have lost part of its log"),
                Verdict::WaitFor(ids) if self.node.clock.now() >= deadline => {
                    break format!("{} did not come back", ids.join(", "));
                }
                Verdict::WaitFor(ids) => {
                    self.set_problem(Some(format!("is waiting to hear from {}", ids.join(", "))))
                }
            }
            sleep(WATCH_EVERY).await;
        };
        self.report(format!("drops its entries, which may have been removed meanwhile: {why}"));
        false
    }

    fn set_problem(&self, problem: Option<String>) {
        if !self.node.is_closed() {
            self.store.state.lock().problem = problem;
        }
    }

    /// Puts the disk to use, and keeps a note of the members for the next run.
    async fn watch_members(&self, mut known_members: KnownMembers) -> std::convert::Infallible {
        let mut noted = None;
        loop {
            let (met, missing) = self.members();
            // A member that has never answered may be known by its URL alone.
            let named =
                missing.filter(|id| handshake::check_name("", id).is_ok() && !id.contains("://"));
            let time = self.store.clock.now();
            known_members.update(&met, named, self.node.clock.now(), time);
            self.store.has_absentees.store(known_members.has_absentees(&met), SeqCst);
            // Also once an hour, so that the next run can tell how long the node was down.
            let (note, hour) = (known_members.encode(), time / 3_600_000);
            if noted.replace((note.clone(), hour)) != Some((note.clone(), hour)) {
                self.store.update(|state| {
                    state.change(Change::Fact("company".into(), note));
                    state.pending.need_all();
                });
                self.set_problem(None);
            }
            sleep(WATCH_EVERY).await;
        }
    }
}
