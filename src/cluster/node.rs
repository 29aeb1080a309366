//! The state of this node, which its tasks share. It does not keep the cluster alive.

use std::{
    any::Any,
    collections::{BTreeMap, HashMap},
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use arc_swap::ArcSwap;
use futures::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::{
    gate::Gate,
    log::Log,
    session::Session,
    tier::{Tier, Tiers},
    view::View,
};
use crate::{
    entry::Target,
    error::{BackgroundError, ConfigError},
    limits,
    peer::{
        handshake::{Hello, Token},
        message::Call,
        stream::Stream,
        transport::Transport,
    },
    ring::Ring,
    stats::Stats,
    time::{Clock, Tick},
};

/// A group, as the cluster sees it.
pub(crate) trait Tenant: Any + Send + Sync {
    fn stats(&self) -> Stats;

    /// Voids the flights and removes the entries that `targets` match.
    fn invalidate<'a>(&'a self, targets: &'a [Target], cause: Cause) -> BoxFuture<'a, ()>;

    /// See [`Tier::owe`](super::tier::Tier::owe).
    fn owe(&self, targets: &[Target]);

    /// Applies a change that came through the shared store.
    #[cfg(feature = "redis")]
    fn receive<'a>(
        &'a self,
        targets: &'a [Target],
        pushed: Option<super::tier::Pushed<'a>>,
    ) -> BoxFuture<'a, ()>;

    /// Answers a peer. It runs on the link's task, so it must not wait.
    fn serve(self: Arc<Self>, session: &Arc<Session>, stream: Stream, call: Call);

    /// Removes `target` on every member.
    #[cfg(feature = "admin")]
    fn remove(self: Arc<Self>, target: Target)
    -> BoxFuture<'static, Result<(), crate::WriteError>>;

    /// Offers entries to the members that now own them. Says whether all were taken.
    fn hand_off(&self) -> BoxFuture<'_, bool>;

    /// Resolves once no flight is running.
    fn drained(&self) -> BoxFuture<'_, ()>;
}

/// Why entries are invalidated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Removal,
    /// This node is storing a new value under the key. It orders such writes itself, so they do
    /// not void each other.
    LocalSet,
}

pub(super) type Picker = dyn Fn(&[u8], &[&str]) -> Option<usize> + Send + Sync;
pub(super) type OnError = dyn Fn(&BackgroundError) + Send + Sync;

/// What the builder fixed.
pub(super) struct Settings {
    pub(super) hello: Hello,
    pub(super) ring: Ring,
    pub(super) picker: Option<Box<Picker>>,
    pub(super) transports: HashMap<String, Transport>,
    pub(super) on_error: Option<Box<OnError>>,
    /// The peer port asks for no proof at all.
    pub(super) insecure: bool,
    /// Members are reached by a protocol that has no proof to give. The peer port stays closed.
    pub(super) foreign: bool,
    pub(super) log_bytes: usize,
    pub(super) tiers: Option<Arc<dyn Tiers>>,
    #[cfg(feature = "tls")]
    pub(super) tls: Option<crate::peer::Tls>,
}

pub(crate) struct Node {
    pub(super) settings: Settings,
    pub(crate) clock: Clock,
    pub(super) tokens: Mutex<Vec<Token>>,
    pub(super) view: ArcSwap<View>,
    /// Held while a new view is derived from the last.
    pub(super) changing_view: Mutex<()>,
    /// The links that other nodes opened.
    pub(super) guests: Mutex<Vec<Arc<Session>>>,
    pub(super) log: Mutex<Log>,
    pub(crate) gate: Gate,
    tenants: RwLock<BTreeMap<Vec<u8>, Weak<dyn Tenant>>>,
    /// Discovery has given its first answer, or there is none to wait for.
    pub(super) discovered: AtomicBool,
    /// The members are known: discovery has succeeded, or there is none.
    pub(super) listed: AtomicBool,
    /// The first members have all been tried.
    pub(super) settled: AtomicBool,
    pub(super) leaving: AtomicBool,
    /// A member was tried, came up or went down.
    pub(super) changed: Notify,
    /// Entries may now belong elsewhere.
    pub(super) rebalance: Notify,
    /// When keys last changed owner.
    pub(super) moved_at: Mutex<Tick>,
    pub(crate) stop: CancellationToken,
}

impl Node {
    pub(super) fn new(settings: Settings, tokens: Vec<Token>, discovered: bool) -> Arc<Self> {
        Arc::new(Self {
            clock: Clock::new(),
            tokens: Mutex::new(tokens),
            view: ArcSwap::from_pointee(View::alone(&settings)),
            changing_view: Mutex::new(()),
            guests: Mutex::default(),
            log: Mutex::new(Log::new(settings.log_bytes)),
            gate: Gate::default(),
            tenants: RwLock::default(),
            discovered: AtomicBool::new(discovered),
            listed: AtomicBool::new(discovered),
            settled: AtomicBool::new(false),
            leaving: AtomicBool::new(false),
            changed: Notify::new(),
            rebalance: Notify::new(),
            moved_at: Mutex::new(Tick::ZERO),
            stop: CancellationToken::new(),
            settings,
        })
    }

    pub(crate) fn id(&self) -> &str {
        &self.settings.hello.member
    }

    #[cfg(feature = "redis")]
    pub(crate) fn run(&self) -> u64 {
        self.settings.hello.run
    }

    pub(crate) fn tier_for(
        self: &Arc<Self>,
        name: &str,
        group: Weak<dyn Tenant>,
    ) -> Option<Arc<dyn Tier>> {
        Some(self.settings.tiers.clone()?.for_group(self, name, group))
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.leaving.load(SeqCst)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_leaving() && self.stop.is_cancelled()
    }

    /// Runs `task` until it ends or the cluster does.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    pub(crate) fn report(&self, error: &BackgroundError) {
        tracing::warn!(node = self.id(), "{error}");
        if let Some(on_error) = &self.settings.on_error {
            // The task that reports is one that every miss may be waiting for.
            let _panicked = catch_unwind(AssertUnwindSafe(|| on_error(error)));
        }
    }

    /// Resolves once `reached` holds. It is checked whenever a member's state changes.
    pub(super) async fn until(&self, reached: impl Fn() -> bool) {
        let watch = async {
            loop {
                let changed = self.changed.notified();
                if reached() {
                    return;
                }
                changed.await;
            }
        };
        self.stop.run_until_cancelled(watch).await;
    }

    pub(crate) fn register(&self, name: &str, tenant: Weak<dyn Tenant>) -> Result<(), ConfigError> {
        if !(1..=limits::NAME).contains(&name.len()) {
            let limit = limits::NAME;
            return Err(ConfigError::new(format!("a group's name must be 1 to {limit} bytes")));
        }
        let mut tenants = self.tenants.write();
        tenants.retain(|_, tenant| tenant.strong_count() > 0);
        if tenants.contains_key(name.as_bytes()) {
            return Err(ConfigError::new(format!(
                "the group {name:?} already exists: clone its layer, or choose another name"
            )));
        }
        tenants.insert(name.as_bytes().into(), tenant);
        Ok(())
    }

    pub(crate) fn tenant(&self, name: &[u8]) -> Option<Arc<dyn Tenant>> {
        self.tenants.read().get(name)?.upgrade()
    }

    pub(crate) fn tenants(&self) -> Vec<(String, Arc<dyn Tenant>)> {
        let tenants = self.tenants.read();
        let alive = tenants.iter().filter_map(|(name, tenant)| Some((name, tenant.upgrade()?)));
        alive.map(|(name, tenant)| (String::from_utf8_lossy(name).into(), tenant)).collect()
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("id", &self.id()).finish_non_exhaustive()
    }
}
