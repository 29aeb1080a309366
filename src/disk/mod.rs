//! Entries on the node's own disk. `docs/large-files.md` says what it promises.
//!
//! Entries are appended to *segments*, which are files that are evicted whole, oldest first. Each has
//! a *row* that says where it is and what its checksum is, so segments are never synced: whatever a
//! crash leaves of one is either right or a miss. The rows are in the *journal*, an embedded database,
//! beside the invalidation log. An index of them in memory answers look-ups and most removals.
//!
//! | File | Its job |
//! |---|---|
//! | `row`, `clock`, `known_members` | What is written down, and the rules for reading it after a restart |
//! | `state`, `index`, `tombstones` | What the disk holds now, with no I/O |
//! | `journal`, `log`, `medium`, `folder` | The I/O, all of which blocks |
//! | `buffers` | The memory that entries are read into, and written from |
//! | `store`, `tasks` | The node's side, and the tasks between the two |

mod buffers;
mod clock;
mod folder;
mod index;
mod journal;
mod known_members;
mod log;
pub(crate) mod medium;
mod row;
mod schemes;
mod state;
mod store;
mod tasks;
#[cfg(test)]
mod tests;
mod tombstones;

use std::{io, path::PathBuf, sync::Arc};

use self::{folder::Folder, medium::Medium, store::DiskStore};
use crate::{
    Builder, ClusterBuilder, ConfigError, Policy, cluster::OpenedDisk, peer::handshake::Hello,
    time::Clock,
};

const MIN_SIZE: u64 = 16 << 20;

impl ClusterBuilder {
    /// Keeps the entries that this node owns in `folder` too, up to `size` bytes for all its groups.
    /// They are read from there once memory has let them go, and after a restart or a crash. A removed
    /// entry does not come back.
    ///
    /// [`build`](Self::build) then opens the folder, which blocks for a moment. It fails if another
    /// node has the folder. Any other trouble with it is reported, and the node does without.
    pub fn disk(self, folder: impl Into<PathBuf>, size: u64) -> Self {
        let folder = folder.into();
        self.open_disk(move |hello, clock, log_bytes| {
            if size < MIN_SIZE {
                return Err(ConfigError::new("the disk's size must be at least 16 MiB"));
            }
            match Folder::open(&folder) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    Err(ConfigError::new(format!(
                        "{} is in use by another node: give each its own folder",
                        folder.display()
                    )))
                }
                opened => {
                    let opened = opened.map(|folder| Arc::new(folder) as _);
                    Ok(open(
                        opened.map_err(|error| format!("{}: {error}", folder.display())),
                        size,
                        hello,
                        clock,
                        log_bytes,
                    ))
                }
            }
        })
    }
}

impl<P: Policy> Builder<P> {
    /// Keeps this group's entries off the node's [disk](ClusterBuilder::disk).
    pub fn without_disk(mut self) -> Self {
        self.settings.uses_disk = false;
        self
    }
}

pub(crate) fn open(
    medium: Result<Arc<dyn Medium>, String>,
    size: u64,
    hello: &Hello,
    clock: Clock,
    log_bytes: usize,
) -> OpenedDisk {
    let (store, mut recovered) = DiskStore::open(medium, size, &hello.cluster, clock, log_bytes);

    OpenedDisk {
        disk: store.clone(),
        log: recovered.log,
        kept: std::mem::take(&mut recovered.kept),
        task: Box::new(move |node| Box::pin(tasks::run(store, node, recovered))),
    }
}
