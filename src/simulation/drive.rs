//! A machine's drive, which loses and tears what was not synced when the power fails.

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use futures::future::{BoxFuture, pending};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use redb::{BackendError, StorageBackend};
use tokio::time::{Instant, sleep};

use super::up_to;
use crate::disk::medium::{Job, Medium, Moment};

const SECTOR: usize = 512;
/// The number of the file that is no segment.
const JOURNAL: u32 = u32::MAX;

#[derive(Debug)]
enum Step {
    Write(usize, Vec<u8>),
    Resize(usize),
    Sync,
}

#[derive(Debug, Default)]
struct File {
    /// As a reader sees it.
    now: Vec<u8>,
    /// As it was before `steps`, of which the node does not yet know any to be durable.
    settled: Vec<u8>,
    steps: Vec<Step>,
}

fn apply(bytes: &mut Vec<u8>, step: &Step, mut keeps_sector: impl FnMut() -> bool) {
    match step {
        Step::Write(offset, data) => {
            for (index, sector) in data.chunks(SECTOR).enumerate().filter(|_| keeps_sector()) {
                let start = offset + index * SECTOR;
                bytes.resize(bytes.len().max(start + sector.len()), 0);
                bytes[start..][..sector.len()].copy_from_slice(sector);
            }
        }
        Step::Resize(length) => {
            let mut resized = vec![0; *length];
            let kept = bytes.len().min(*length);
            resized[..kept].copy_from_slice(&bytes[..kept]);
            *bytes = resized;
        }
        Step::Sync => {}
    }
}

impl File {
    fn take(&mut self, step: Step) {
        apply(&mut self.now, &step, || true);
        self.steps.push(step);
    }

    fn syncs(&self) -> Vec<usize> {
        (0..self.steps.len()).filter(|&at| matches!(self.steps[at], Step::Sync)).collect()
    }

    fn settle(&mut self, steps: usize) {
        self.steps.drain(..steps).for_each(|step| apply(&mut self.settled, &step, || true));
    }

    /// The power fails between two syncs. Each write since the first is whole, torn or lost.
    fn lose_power(&mut self, seed: u64) {
        let (mut random, syncs) = (fastrand::Rng::with_seed(seed), self.syncs());
        let completed = random.usize(..=syncs.len());
        self.steps.truncate(syncs.get(completed).copied().unwrap_or(usize::MAX));
        self.settle(completed.checked_sub(1).map_or(0, |last| syncs[last]));
        for step in self.steps.drain(..) {
            let kept_in_2 = random.u8(..=2);
            apply(&mut self.settled, &step, || random.u8(..2) < kept_in_2);
        }
        self.now.clone_from(&self.settled);
    }
}

#[derive(Debug, Default)]
struct State {
    files: BTreeMap<u32, File>,
    /// Counts the processes that have been killed, and the times that the power has failed.
    process: u32,
    boot: u32,
    booted: Duration,
}

/// One process's use of the drive.
#[derive(Clone, Debug)]
pub(super) struct Drive {
    state: Arc<Mutex<State>>,
    process: u32,
    start: Instant,
    /// The most milliseconds that a job takes.
    latency: u64,
}

impl Drive {
    pub(super) fn new(latency: u64) -> Self {
        Self { state: Arc::default(), process: 0, start: Instant::now(), latency }
    }

    /// Cuts off the process that uses it, and leaves it ready for the next.
    pub(super) fn kill(&mut self, loses_power: bool) {
        let (mut state, seed) = (self.state.lock(), fastrand::u64(..));
        state.process += 1;
        self.process = state.process;
        if loses_power {
            (state.boot, state.booted) = (state.boot + 1, self.start.elapsed());
            state.files.iter_mut().for_each(|(&n, file)| file.lose_power(seed ^ u64::from(n)));
        }
    }

    pub(super) fn boots(&self) -> u32 {
        self.state.lock().boot
    }

    fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = Some(self.state.lock()).filter(|state| state.process == self.process);
        state.ok_or_else(|| io::Error::other("the process is dead"))
    }

    fn file(&self, number: u32) -> io::Result<MappedMutexGuard<'_, File>> {
        Ok(MutexGuard::map(self.state()?, |state| state.files.entry(number).or_default()))
    }

    fn read_into(&self, number: u32, offset: usize, out: &mut [u8]) -> io::Result<()> {
        let file = self.file(number)?;
        out.copy_from_slice(
            file.now.get(offset..offset + out.len()).ok_or(io::ErrorKind::UnexpectedEof)?,
        );
        Ok(())
    }
}

impl Medium for Drive {
    /// The job is done at once and reported later, so the power may fail in the middle of it.
    fn run(&self, job: Job) -> BoxFuture<'static, ()> {
        let this = self.clone();
        Box::pin(async move {
            let syncs = || this.file(JOURNAL).map_or(0, |journal| journal.syncs().len());
            let before = syncs();
            job();
            let has_synced = syncs() > before;
            sleep(up_to(this.latency)).await;
            let reported = this.file(JOURNAL).map(|mut journal| {
                let synced = journal.syncs().last().filter(|_| has_synced).map_or(0, |at| at + 1);
                journal.settle(synced);
            });
            if reported.is_err() {
                pending().await
            }
        })
    }

    fn now(&self) -> Moment {
        let (state, wall) = (self.state.lock(), self.start.elapsed());
        Moment { wall, uptime: wall - state.booted, boot: state.boot.to_string() }
    }

    fn open_journal(&self, settings: &redb::Builder) -> Result<redb::Database, redb::Error> {
        Ok(settings.create_with_backend(self.clone())?)
    }

    fn journal_length(&self) -> io::Result<u64> {
        Ok(self.file(JOURNAL)?.now.len() as u64)
    }

    fn delete_journal(&self) -> io::Result<()> {
        self.delete(JOURNAL)
    }

    fn segments(&self) -> io::Result<Vec<(u32, u64)>> {
        // The journal has been opened by now, and its caller knows that.
        let mut journal = self.file(JOURNAL)?;
        let synced = journal.syncs().last().map_or(0, |at| at + 1);
        journal.settle(synced);
        drop(journal);
        Ok(self
            .state()?
            .files
            .range(..JOURNAL)
            .map(|(&n, file)| (n, file.now.len() as u64))
            .collect())
    }

    fn write(&self, segment: u32, offset: u32, data: &[u8]) -> io::Result<()> {
        self.file(segment).map(|mut file| file.take(Step::Write(offset as usize, data.into())))
    }

    fn read(&self, segment: u32, offset: u32, data: &mut [u8]) -> io::Result<()> {
        self.read_into(segment, offset as usize, data)
    }

    fn delete(&self, segment: u32) -> io::Result<()> {
        self.state().map(|mut state| drop(state.files.remove(&segment)))
    }
}

impl StorageBackend for Drive {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file(JOURNAL)?.now.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.read_into(JOURNAL, offset as usize, out)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.file(JOURNAL).map(|mut file| file.take(Step::Resize(length as usize)))?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file(JOURNAL).map(|mut file| file.take(Step::Sync))?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(Medium::write(self, JOURNAL, offset as u32, data)?)
    }
}
