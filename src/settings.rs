//! The settings that every group has, whatever its policy.

use std::{fmt, sync::Arc, time::Duration};

use crate::{
    error::ConfigError,
    limits,
    store::{Eviction, Sizing, Store},
};

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) memory: usize,
    /// Zero until [`Self::resolve`] derives it from `memory`.
    pub(crate) max_entry: usize,
    pub(crate) weights: (u32, u32),
    pub(crate) eviction: Eviction,
    pub(crate) store: Option<Arc<dyn Store>>,
    pub(crate) max_variants: usize,
    pub(crate) sweep_interval: Option<Duration>,
    pub(crate) load_timeout: Duration,
    pub(crate) max_loads: usize,
    pub(crate) max_waiters: usize,
    /// With the time that a load may wait for its turn.
    pub(crate) concurrent_loads: Option<(usize, Duration)>,
    pub(crate) soft_timeout: Option<Duration>,
    pub(crate) back_off: Duration,
    pub(crate) max_retry_after: Duration,
    pub(crate) uncacheable_for: Duration,
    /// The group uses the cluster's shared store, if there is one.
    pub(crate) shared: bool,
    /// The same for the node's disk.
    pub(crate) uses_disk: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            memory: 64 << 20,
            max_entry: 0,
            weights: (8, 1),
            eviction: Eviction::default(),
            store: None,
            max_variants: 32,
            sweep_interval: Some(Duration::from_secs(10)),
            load_timeout: Duration::from_secs(120),
            max_loads: 10_000,
            max_waiters: 100_000,
            concurrent_loads: None,
            soft_timeout: None,
            back_off: Duration::from_secs(1),
            max_retry_after: Duration::from_secs(60),
            uncacheable_for: Duration::from_secs(60),
            shared: true,
            uses_disk: true,
        }
    }
}

impl Settings {
    pub(super) fn resolve(mut self) -> Result<Self, ConfigError> {
        if self.max_entry == 0 {
            self.max_entry = (self.memory / 8).min(16 << 20);
        }
        let problem = match self {
            Self { memory: ..1024, .. } => "the memory budget must be at least 1 KiB",
            _ if self.max_entry > self.memory => {
                "the entry limit must not exceed the memory budget"
            }
            _ if self.max_entry > 1 << 30 => "the entry limit must not exceed 1 GiB",
            Self { weights: (0, _), .. } => "the weight of owned entries must be above zero",
            Self { max_variants: 0, .. } => "the limit on variants must be above zero",
            Self { max_loads: 0, .. } => "the limit on loads must be above zero",
            Self { concurrent_loads: Some((0, _)), .. } => {
                "the limit on concurrent loads must be above zero"
            }
            Self { load_timeout: Duration::ZERO, .. } => "the load timeout must be above zero",
            Self { sweep_interval: Some(Duration::ZERO), .. } => {
                "the sweep interval must be above zero"
            }
            _ => return Ok(self),
        };
        Err(ConfigError::new(problem))
    }

    pub(super) fn sizing(&self) -> Sizing {
        let (main, hot) = (u128::from(self.weights.0), u128::from(self.weights.1));
        let hot_memory = (self.memory as u128 * hot / (main + hot)) as usize;
        let Self { memory, max_variants, eviction, .. } = *self;
        Sizing { memory, hot_memory, max_variants, eviction }
    }

    pub(crate) fn max_value(&self) -> usize {
        self.max_entry.min(limits::VALUE)
    }

    /// The bytes of removed tags and prefixes that are remembered for running loads.
    pub(super) fn max_removals(&self) -> usize {
        (self.memory / 4).max(4 << 20)
    }

    /// How long a load may take, with its wait for a turn.
    pub(super) fn max_load(&self) -> Duration {
        self.load_timeout
            .saturating_add(self.concurrent_loads.map_or(Duration::ZERO, |(_, wait)| wait))
    }

    /// After this long a read starts no other wait: it has seen one load time out, and the next.
    pub(super) fn max_waiting(&self) -> Duration {
        self.max_load().saturating_mul(2)
    }

    /// How long a member may take over an exchange that involves no load.
    pub(super) fn max_exchange(&self) -> Duration {
        self.load_timeout.max(Duration::from_secs(10))
    }

    /// Longer than an owner with these settings can take: its waits, and then a last flight that
    /// asks two previous owners, waits for a lock in the shared store, and loads.
    pub(super) fn max_asking(&self) -> Duration {
        self.max_exchange().max(self.max_load()).saturating_mul(6)
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings").field("memory", &self.memory).finish_non_exhaustive()
    }
}
