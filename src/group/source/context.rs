//! What code that runs inside a load can know of that load.

use std::sync::Weak;

use super::source_limit::Turn;

/// The load that a task is running.
#[derive(Clone, Debug)]
pub(crate) struct LoadContext {
    /// The address of its group's gate, which tells that group's loads from another's.
    pub(super) gate: usize,
    pub(crate) kind: LoadKind,
    /// It leads nowhere once the load has ended, or if the group has no limit on concurrent loads.
    pub(super) turn: Weak<Turn>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LoadKind {
    /// For the flight with this id, which other reads may join.
    Shared(usize),
    /// For one read alone.
    Alone,
    /// For many keys at once.
    Batch,
}

tokio::task_local! {
    static CURRENT: Option<LoadContext>;
}

impl LoadContext {
    pub(crate) fn current() -> Option<Self> {
        CURRENT.try_with(Clone::clone).ok().flatten()
    }

    /// Runs `work` as a part of the load that `context` describes.
    pub(crate) fn scope<F: Future>(
        context: Option<Self>,
        work: F,
    ) -> impl Future<Output = F::Output> {
        CURRENT.scope(context, work)
    }
}
