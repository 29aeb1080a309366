//! A real folder: `journal`, and a file such as `0000002a.entries` for each segment.

use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use redb::backends::FileBackend;

use super::medium::{Job, Medium, Moment};

/// The segments that are kept open for reading.
const MAX_OPEN: usize = 128;
/// A node that has just been killed or dropped may take this long to let go.
const LOCK_TRIES: (u32, Duration) = (20, Duration::from_millis(50));

pub(super) struct Folder {
    path: PathBuf,
    open: Mutex<BTreeMap<u32, Arc<File>>>,
    /// The segment that was written last.
    writing: Mutex<Option<(u32, File)>>,
    _lock: File,
}

fn private_file(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.read(true).write(true).create(true).truncate(false).open(path)
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

impl Folder {
    /// The error's kind is `WouldBlock` if another node has it.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(path)?;
        // The folder itself where that can be locked, since a file could be deleted.
        let lock = if cfg!(unix) { File::open(path) } else { private_file(&path.join("lock")) }?;
        for _ in 0..LOCK_TRIES.0 {
            match lock.try_lock() {
                Ok(()) => {
                    let (open, writing) = Default::default();
                    return Ok(Self {
                        path: std::path::absolute(path)?,
                        open,
                        writing,
                        _lock: lock,
                    });
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_TRIES.1),
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
        Err(ErrorKind::WouldBlock.into())
    }

    fn path_of(&self, segment: u32) -> PathBuf {
        self.path.join(format!("{segment:08x}.entries"))
    }

    /// Makes the list of files durable.
    fn sync(&self) -> io::Result<()> {
        if cfg!(unix) { File::open(&self.path)?.sync_all() } else { Ok(()) }
    }

    fn keep_open(&self, segment: u32, file: File) {
        let mut open = self.open.lock();
        let _oldest = (open.len() >= MAX_OPEN).then(|| open.pop_first());
        let _same = open.insert(segment, file.into());
        // Files are closed after this.
        drop(open);
    }
}

impl Medium for Folder {
    fn run(&self, job: Job) -> BoxFuture<'static, ()> {
        let running = match tokio::runtime::Handle::try_current() {
            Ok(runtime) => runtime.spawn_blocking(job),
            Err(_) => {
                job();
                return Box::pin(std::future::ready(()));
            }
        };
        Box::pin(async { drop(running.await) })
    }

    fn now(&self) -> Moment {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let uptime =
            read("/proc/uptime").split(' ').next().and_then(|seconds| seconds.parse().ok());
        Moment {
            wall: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            uptime: uptime
                .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
                .unwrap_or_default(),
            boot: read("/proc/sys/kernel/random/boot_id").trim().into(),
        }
    }

    fn open_journal(&self, settings: &redb::Builder) -> Result<redb::Database, redb::Error> {
        let file = private_file(&self.path.join("journal"))?;
        self.sync()?;
        Ok(settings.create_with_backend(FileBackend::new(file))?)
    }

    fn journal_length(&self) -> io::Result<u64> {
        Ok(fs::metadata(self.path.join("journal"))?.len())
    }

    fn delete_journal(&self) -> io::Result<()> {
        remove(&self.path.join("journal"))?;
        self.sync()
            .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    fn segments(&self) -> io::Result<Vec<(u32, u64)>> {
        let segment = |file: fs::DirEntry| {
            let number =
                u32::from_str_radix(file.file_name().to_str()?.strip_suffix(".entries")?, 16)
                    .ok()?;
            let found = file
                .metadata()
                .ok()
                .filter(|found| found.is_file() && file.path() == self.path_of(number))?;
            Some((number, found.len()))
        };
        Ok(fs::read_dir(&self.path)?.flatten().filter_map(segment).collect())
    }

    fn write(&self, segment: u32, offset: u32, data: &[u8]) -> io::Result<()> {
        let mut writing = self.writing.lock();
        let mut file = match writing.take() {
            Some((last, file)) if last == segment => file,
            _ => private_file(&self.path_of(segment))?,
        };
        file.seek(SeekFrom::Start(offset.into()))?;
        file.write_all(data)?;
        *writing = Some((segment, file));
        Ok(())
    }

    fn read(&self, segment: u32, offset: u32, data: &mut [u8]) -> io::Result<()> {
        let mut file = File::open(self.path_of(segment))?;
        file.seek(SeekFrom::Start(offset.into()))?;
        file.read_exact(data)?;
        self.keep_open(segment, file);
        // An open file keeps its space, and this one may have been deleted meanwhile.
        if !self.path_of(segment).exists() {
            let _closed = self.open.lock().remove(&segment);
        }
        Ok(())
    }

    #[cfg(target_os = "linux")]
    fn read_if_cached(&self, segment: u32, offset: u32, data: &mut [u8]) -> bool {
        use rustix::io::{ReadWriteFlags, preadv2};
        let Some(file) = self.open.lock().get(&segment).cloned() else { return false };
        let (length, into) = (data.len(), &mut [io::IoSliceMut::new(data)]);
        preadv2(&file, into, offset.into(), ReadWriteFlags::NOWAIT) == Ok(length)
    }

    fn delete(&self, segment: u32) -> io::Result<()> {
        self.writing.lock().take_if(|(last, _)| *last == segment);
        let removed = remove(&self.path_of(segment));
        let _closed = self.open.lock().remove(&segment);
        removed
    }
}
