//! The locks and tasks of the read path and the store. In tests, shuttle runs the tasks and may
//! switch threads at each lock, so that it explores the real code.

#[cfg(not(test))]
pub(crate) use {
    parking_lot::{Mutex, RwLock},
    tokio::spawn,
};

#[cfg(test)]
pub(crate) use self::explored::{Mutex, RwLock, explore, spawn};

#[cfg(test)]
mod explored {
    use std::{cell::Cell, time::Duration};

    use futures::{FutureExt, future::Either};
    use parking_lot::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};
    use shuttle::{Config, Runner, scheduler::RandomScheduler};
    use tokio::task::JoinError;

    thread_local! {
        /// Shuttle runs all of its threads on the one that started it.
        static EXPLORING: Cell<bool> = const { Cell::new(false) };
    }

    /// Runs `test` under many schedules, which are the same each time.
    pub(crate) fn explore(test: impl Fn() + Send + Sync + 'static) {
        let mut config = Config::new();
        config.stack_size = 1 << 20;
        // Timers need a runtime to register with. Nothing drives it, so none of them fires.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let _timers = runtime.enter();
        EXPLORING.set(true);
        Runner::new(RandomScheduler::new_from_seed(1, 3000), config).run(test);
        EXPLORING.set(false);
    }

    pub(crate) fn spawn<T: Send + 'static>(
        task: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = Result<T, JoinError>> {
        if EXPLORING.get() {
            return Either::Left(shuttle::future::spawn(task).map(|ended| Ok(ended.unwrap())));
        }
        Either::Right(tokio::spawn(task))
    }

    fn acquire<G>(block: impl FnOnce() -> G, attempt: impl Fn() -> Option<G>) -> G {
        if !EXPLORING.get() || std::thread::panicking() {
            return block();
        }
        shuttle::thread::sleep(Duration::ZERO);
        loop {
            match attempt() {
                Some(guard) => return guard,
                None => shuttle::thread::yield_now(),
            }
        }
    }

    #[derive(Debug, Default)]
    pub(crate) struct Mutex<T>(parking_lot::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(value.into())
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            acquire(|| self.0.lock(), || self.0.try_lock())
        }

        pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
            self.0.try_lock()
        }
    }

    #[derive(Debug, Default)]
    pub(crate) struct RwLock<T>(parking_lot::RwLock<T>);

    impl<T> RwLock<T> {
        pub(crate) fn read(&self) -> RwLockReadGuard<'_, T> {
            acquire(|| self.0.read(), || self.0.try_read())
        }

        pub(crate) fn write(&self) -> RwLockWriteGuard<'_, T> {
            acquire(|| self.0.write(), || self.0.try_write())
        }
    }
}
