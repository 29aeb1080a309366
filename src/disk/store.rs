//! The disk as the node sees it. Nothing here blocks, once it is open.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, Semaphore},
    task::{coop::consume_budget, yield_now},
    time::timeout,
};

use super::{
    buffers::Buffers,
    clock::DiskClock,
    journal::{Change, Journal, Recovered},
    medium::{Medium, guarded, offload},
    row::{self, Label, NEVER, Row, RowId, Summary},
    schemes::Schemes,
    state::{Sizes, State},
    tombstones::Fate,
};
use crate::{
    cluster::{
        disk::{Damaged, Disk, DiskHit, DiskStatus, DiskWrite, LogStep, Room},
        shared_store::EncodedEntry,
    },
    entry::{Effect, Target},
    random,
    signal::wait_until,
    time::{Clock, Tick},
};

/// Rows that are handled under one lock.
pub(super) const BATCH: usize = 512;
/// How long a removal waits for the journal. A member that takes much longer counts as unreached anyway.
const SYNC_TIMEOUT: Duration = Duration::from_secs(8);
/// How long a read may take before it is a miss.
const READ_TIMEOUT: Duration = Duration::from_secs(5);
/// The threads that reads may hold up.
const MAX_READS: usize = 32;
/// The largest entry that is copied out of the kernel's memory on a worker.
const MAX_QUICK_READ: usize = 2 << 20;

/// Dropping this blocks, and lets another process have the folder.
pub(super) struct Files {
    pub(super) journal: Journal,
    pub(super) medium: Arc<dyn Medium>,
}

pub(super) struct DiskStore {
    size: u64,
    pub(super) sizes: Sizes,
    pub(super) clock: DiskClock,
    pub(super) state: Mutex<State>,
    /// `None` if the disk has failed, or is closed.
    files: Mutex<Option<Arc<Files>>>,
    /// Locked before `state`, and until the rows have changed too.
    schemes: Mutex<Schemes>,
    places: BTreeMap<String, (Bytes, u64)>,
    /// There is work for a task.
    pub(super) work: Notify,
    /// A task has done some.
    pub(super) progress: Notify,
    reads: Arc<Semaphore>,
    buffers: Buffers,
    /// A removal has waited in vain, and nothing has been committed since.
    pub(super) is_stuck: AtomicBool,
    /// A member that this node remembers is not up, or that is not yet known.
    pub(super) has_absentees: AtomicBool,
}

/// Starts afresh if the journal cannot be used. Returns the highest number of a segment too.
fn open_files(
    medium: Arc<dyn Medium>,
    cluster: &str,
    sizes: Sizes,
) -> Result<(Files, Recovered, u32), String> {
    let open = || guarded(|| Journal::open(&*medium, cluster, sizes.log));
    let (journal, recovered) = open().or_else(|why| {
        guarded(|| Ok(medium.delete_journal()?))?;
        open().map(|(journal, new)| (journal, Recovered { loss: Some(why), ..new }))
    })?;
    let segments = guarded(|| Ok(medium.segments()?))?.into_iter().map(|(number, _)| number);
    // A file with a number that high is not ours, and is deleted like any other that has no rows.
    let last = segments
        .filter(|&number| number < u32::MAX / 2)
        .chain(recovered.last_row.map(RowId::segment))
        .max();
    Ok((Files { journal, medium }, recovered, last.unwrap_or(0)))
}

impl DiskStore {
    pub(super) fn open(
        medium: Result<Arc<dyn Medium>, String>,
        size: u64,
        cluster: &str,
        clock: Clock,
        log_bytes: usize,
    ) -> (Arc<Self>, Recovered) {
        let sizes = Sizes::of(size, log_bytes);
        let (files, mut recovered, last_segment) = match medium
            .and_then(|medium| open_files(medium, cluster, sizes))
        {
            Ok((files, recovered, last)) => (Some(files), recovered, last),
            Err(why) => {
                (None, Recovered { log: random::id(), loss: Some(why), ..Recovered::default() }, 0)
            }
        };
        let mut state = State::new(sizes, last_segment, std::mem::take(&mut recovered.tombstones));
        if let (None, Some(why)) = (&files, &recovered.loss) {
            state.end(format!("cannot be used ({why}): delete its folder before the next start, or it may bring back what is removed from now on"));
        }
        let time = files
            .as_ref()
            .zip(recovered.clock.as_ref())
            .map(|(files, then)| then.time_at(&files.medium.now()));
        let store = Self {
            size,
            sizes,
            clock: DiskClock::new(clock, time.unwrap_or(1)),
            state: Mutex::new(state),
            files: Mutex::new(files.map(Arc::new)),
            schemes: Mutex::new(std::mem::take(&mut recovered.schemes)),
            places: std::mem::take(&mut recovered.places),
            work: Notify::new(),
            progress: Notify::new(),
            reads: Arc::new(Semaphore::new(MAX_READS)),
            buffers: Buffers::default(),
            is_stuck: AtomicBool::new(false),
            has_absentees: AtomicBool::new(true),
        };
        (Arc::new(store), recovered)
    }

    /// Runs `job` where it may block. It is dropped there too, in case it holds the last of the files.
    pub(super) fn offload<T: Send + 'static, F>(
        &self,
        job: F,
    ) -> impl Future<Output = Result<T, String>> + use<T, F>
    where
        F: FnOnce(&Files) -> Result<T, crate::BoxError> + Send + 'static,
    {
        let files = self.files.lock().clone();
        async move {
            let files = files.ok_or("it is closed")?;
            offload(&*files.medium.clone(), move || job(&files)).await
        }
    }

    /// Changes the state, and tells the tasks.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.work.notify_waiters();
        result
    }

    pub(super) async fn until(&self, signal: &Notify, reached: impl Fn(&State) -> bool) {
        wait_until(signal, || reached(&self.state.lock()).then_some(())).await;
    }

    /// Resolves once the changes that are needed now are durable.
    pub(super) async fn durable(&self) {
        let needed = self.state.lock().pending.needed;
        self.until(&self.progress, |state| state.pending.durable >= needed).await;
    }

    pub(super) fn is_closed(&self) -> bool {
        self.files.lock().is_none()
    }

    pub(super) async fn release_files(&self) {
        let Some(files) = self.files.lock().take() else { return };
        files.medium.clone().run(Box::new(move || drop(files))).await;
    }

    async fn settle_labelled(&self, label: Label, fate: Fate) {
        let mut first = RowId(0);
        loop {
            {
                let mut state = self.state.lock();
                let places: Vec<_> = state.index.labelled(label, first).take(BATCH).collect();
                let Some(last) = places.last() else { return };
                first = RowId(last.0 + 1);
                places.iter().for_each(|&place| state.settle(place, fate));
                state.pending.need_all();
                self.work.notify_waiters();
                if places.len() < BATCH {
                    return;
                }
            }
            yield_now().await;
        }
    }

    async fn read_entry(&self, place: RowId, length: usize) -> Option<Bytes> {
        let medium = self.files.lock().as_ref()?.medium.clone();
        if length <= MAX_QUICK_READ {
            let mut entry = self.buffers.take(length);
            if medium.read_if_cached(place.segment(), place.offset(), entry.as_mut()) {
                return Some(entry.into());
            }
        }
        let read = async {
            let permit = self.reads.clone().acquire_owned().await.ok()?;
            let mut entry = self.buffers.take(length);
            let read = self.offload(move |files| {
                let _until_it_returns = permit;
                files.medium.read(place.segment(), place.offset(), entry.as_mut())?;
                Ok(entry)
            });
            read.await.ok()
        };
        timeout(READ_TIMEOUT, read).await.ok()?.map(Bytes::from)
    }
}

impl Disk for DiskStore {
    fn count(&self, group: &[u8], key: &[u8]) -> usize {
        let label = row::key_label(group, key);
        self.state.lock().readable(label, || row::name(group, key)).count()
    }

    fn length(&self, group: &[u8], key: &[u8], variant: &[u8], or_newest: bool) -> usize {
        let (label, name, variant) =
            (row::key_label(group, key), row::name(group, key), row::short(variant));
        let found = self.state.lock().find(label, &name, variant, or_newest);
        found.map_or(0, |(_, row)| row.length as usize)
    }

    fn read<'a>(
        &'a self,
        group: &'a [u8],
        key: &'a [u8],
        variant: &'a [u8],
        or_newest: bool,
    ) -> BoxFuture<'a, Result<Option<DiskHit>, Damaged>> {
        Box::pin(async move {
            let (label, name, variant) =
                (row::key_label(group, key), row::name(group, key), row::short(variant));
            let found = {
                let state = self.state.lock();
                let row = state.find(label, &name, variant, or_newest);
                row.map(|(place, row)| (place, row, state.unwritten(place), state.is_old(place)))
            };
            let Some((place, row, unwritten, is_old)) = found else { return Ok(None) };
            let bytes = match unwritten {
                None => self.read_entry(place, row.length as usize).await,
                waiting => waiting,
            };
            let Some(bytes) = bytes.filter(|bytes| row::checksum(&name, bytes) == row.checksum)
            else {
                // Its segment may just have been evicted.
                let is_lost = self.state.lock().index.rows.contains_key(&place);
                self.update(|state| state.settle(place, Fate::Removed));
                return if is_lost { Err(Damaged) } else { Ok(None) };
            };
            let entry =
                EncodedEntry { bytes, base: self.clock.tick_of(row.written), ends: Tick::NEVER };
            let expired = (row.expired != NEVER).then(|| self.clock.tick_of(row.expired));
            Ok(Some(DiskHit { entry, expired, is_old }))
        })
    }

    fn room_for(&self, bytes: usize) -> Room {
        self.state.lock().room_for(bytes)
    }

    fn join(&self, parts: &[&[u8]]) -> Bytes {
        self.buffers.join(parts)
    }

    fn write(&self, group: &[u8], key: &[u8], write: DiskWrite) {
        let (label, [variant, varies_on]) = (
            row::key_label(group, key),
            [&write.variant, &write.varies_on].map(|text| row::short(text)),
        );
        let mut schemes = self.schemes.lock();
        let fact = write.entry.as_ref().and_then(|(_, tags)| schemes.add(group, key, tags));
        let new = write.entry.and_then(|(EncodedEntry { bytes, base, .. }, tags)| {
            let (name, written) = (row::name(group, key), self.clock.time_of(base));
            let (length, checksum) = (bytes.len().try_into().ok()?, row::checksum(&name, &bytes));
            let summary = Summary { length, checksum, variant, varies_on, written, expired: NEVER };
            let labels =
                [label].into_iter().chain(tags.iter().map(|tag| row::tag_label(group, tag)));
            Some((Row { summary, labels: labels.collect(), name }, bytes))
        });
        self.update(|state| {
            fact.into_iter().for_each(|fact| state.change(fact));
            let mut entry = 0;
            let is_replaced = |(_, old): &(RowId, Summary)| {
                let stays = old.variant != variant && old.varies_on == varies_on;
                entry += usize::from(stays);
                !stays || entry >= write.max_variants
            };
            let replaced: Vec<_> = state.index.rows_of(label).filter(is_replaced).collect();
            replaced.into_iter().for_each(|(place, _)| state.settle(place, Fate::Removed));
            new.into_iter().for_each(|(row, entry)| state.add(row, entry));
        });
    }

    fn discard(&self, group: &[u8], key: &[u8]) {
        let label = row::key_label(group, key);
        self.update(|state| {
            let places: Vec<_> = state.index.labelled(label, RowId(0)).collect();
            places.into_iter().for_each(|place| state.settle(place, Fate::Removed));
        });
    }

    fn remove(
        self: Arc<Self>,
        group: &[u8],
        targets: &[Target],
        effect: Effect,
    ) -> Option<BoxFuture<'static, ()>> {
        let fate =
            if effect == Effect::Remove { Fate::Removed } else { Fate::Expired(self.clock.now()) };
        let (mut labels, mut prefixes) = (Vec::new(), Vec::new());
        let mut schemes = self.schemes.lock();
        let expanded = schemes.expand(group, targets);
        for target in &*expanded {
            match target {
                Target::Key(key) => labels.push(row::key_label(group, key)),
                Target::Tag(tag) => labels.push(row::tag_label(group, tag)),
                Target::Prefix(_) | Target::All => prefixes.push(row::name(group, target.bytes())),
            }
        }
        let mut state = self.state.lock();
        if state.is_loaded {
            let mut left = BATCH;
            labels.retain(|&label| {
                let places: Vec<_> = state.index.labelled(label, RowId(0)).take(left + 1).collect();
                let Some(rest) = left.checked_sub(places.len()) else { return true };
                left = rest;
                places.into_iter().for_each(|place| state.settle(place, fate));
                false
            });
            if left < BATCH {
                state.pending.need_all();
            }
        }
        // A tombstone makes the rest durable at once, however long its rows then take to delete.
        let unfinished = if state.is_loaded { labels.clone() } else { Vec::new() };
        if !(labels.is_empty() && prefixes.is_empty()) {
            state.add_tombstone(fate, labels, prefixes);
        }
        if state.pending.is_urgent() {
            self.work.notify_waiters();
        }
        if effect == Effect::Remove {
            schemes.note_removed(group, targets).into_iter().for_each(|fact| state.change(fact));
        }
        drop((state, schemes));
        (!unfinished.is_empty()).then(|| -> BoxFuture<'static, ()> {
            Box::pin(async move {
                for label in unfinished {
                    self.settle_labelled(label, fate).await;
                    consume_budget().await;
                }
            })
        })
    }

    fn clear(&self) {
        self.update(|state| state.add_tombstone(Fate::Removed, Vec::new(), vec![Bytes::new()]));
    }

    fn is_empty(&self) -> bool {
        let state = self.state.lock();
        state.is_over || state.is_loaded && state.index.rows.is_empty()
    }

    fn log(&self, step: LogStep) {
        let mut state = self.state.lock();
        let was_idle = state.pending.is_empty();
        state.change(Change::Log(step));
        if was_idle || state.pending.is_urgent() {
            self.work.notify_waiters();
        }
    }

    fn set_log_position(&self, source: &str, epoch: &[u8], number: u64) {
        let place =
            Change::Fact(format!("place {source}"), [&number.to_be_bytes(), epoch].concat().into());
        self.update(|state| state.change(place));
    }

    fn last_log_position(&self, source: &str) -> Option<(Bytes, u64)> {
        self.places.get(source).cloned()
    }

    fn sync(&self) -> BoxFuture<'_, bool> {
        Box::pin(async {
            let limit = if self.is_stuck.load(SeqCst) { Duration::ZERO } else { SYNC_TIMEOUT };
            timeout(limit, self.durable())
                .await
                .inspect_err(|_| self.is_stuck.store(true, SeqCst))
                .is_ok()
        })
    }

    fn sync_for_absent(&self, has_missed_some: bool) -> BoxFuture<'_, bool> {
        if has_missed_some || self.has_absentees.load(SeqCst) {
            self.update(|state| state.pending.need_all());
        }
        self.sync()
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.until(&self.progress, |state| state.is_over || !state.has_file_work()).await;
            self.update(|state| {
                state.pending.need_all();
                state.problem = Some("is closed".into());
            });
            self.durable().await;
            // A removal that is applied from here on is not durable, so none is acknowledged.
            self.is_stuck.store(true, SeqCst);
            self.release_files().await;
        })
    }

    fn status(&self) -> DiskStatus {
        let state = self.state.lock();
        DiskStatus {
            problem: state.problem.clone(),
            items: state.index.rows.len() as u64,
            bytes: state.total.charge,
            size: self.size,
        }
    }
}

impl Drop for DiskStore {
    fn drop(&mut self) {
        if let Some(files) = self.files.get_mut().take() {
            drop(files.medium.clone().run(Box::new(move || drop(files))));
        }
    }
}
