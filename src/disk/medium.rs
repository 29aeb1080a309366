//! What the disk needs of the machine. The simulation has one that loses power.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    time::Duration,
};

use futures::future::BoxFuture;
use tokio::sync::oneshot;

pub(crate) type Job = Box<dyn FnOnce() + Send>;

/// What the machine's clocks say.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Moment {
    /// Since 1970. It may jump.
    pub(crate) wall: Duration,
    /// Since the machine started, or zero if that is not known.
    pub(crate) uptime: Duration,
    /// Tells one start of the machine from another, or is empty.
    pub(crate) boot: String,
}

/// Only `run` and `read_if_cached` may be called on the runtime's workers.
pub(crate) trait Medium: Send + Sync {
    /// Runs `job` where it may block.
    fn run(&self, job: Job) -> BoxFuture<'static, ()>;

    fn now(&self) -> Moment;

    fn open_journal(&self, settings: &redb::Builder) -> Result<redb::Database, redb::Error>;

    fn journal_length(&self) -> io::Result<u64>;

    /// For good, even if the power then fails.
    fn delete_journal(&self) -> io::Result<()>;

    /// The number and the length of each.
    fn segments(&self) -> io::Result<Vec<(u32, u64)>>;

    fn write(&self, segment: u32, offset: u32, data: &[u8]) -> io::Result<()>;

    fn read(&self, segment: u32, offset: u32, data: &mut [u8]) -> io::Result<()>;

    /// The same if the kernel has all of it in memory, and says whether it had.
    fn read_if_cached(&self, _segment: u32, _offset: u32, _data: &mut [u8]) -> bool {
        false
    }

    fn delete(&self, segment: u32) -> io::Result<()>;
}

/// A database that finds its file changed under it may panic.
pub(super) fn guarded<T>(job: impl FnOnce() -> Result<T, crate::BoxError>) -> Result<T, String> {
    let ended = catch_unwind(AssertUnwindSafe(job)).map_err(|_| "its journal is damaged")?;
    ended.map_err(|error| error.to_string())
}

pub(super) async fn offload<T: Send + 'static>(
    medium: &dyn Medium,
    job: impl FnOnce() -> Result<T, crate::BoxError> + Send + 'static,
) -> Result<T, String> {
    let (reply, replied) = oneshot::channel();
    medium.run(Box::new(move || drop(reply.send(guarded(job))))).await;
    replied.await.map_err(|_| "the runtime is shutting down")?
}
