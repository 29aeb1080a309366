//! One named cache: the read path, its flights, its writes and its counters.
//!
//! Start with `read.rs`.

mod ask;
mod flight;
mod hand_off;
mod land;
mod load;
mod local;
mod parcel;
mod passes;
mod policy;
mod pump;
mod read;
mod serve;
mod settings;
mod shared;
mod trip;
mod write;

use std::{
    fmt,
    sync::{Arc, OnceLock, Weak, atomic::AtomicUsize},
};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use self::{flight::Flights, passes::Passes};
pub(crate) use self::{
    policy::{Fit, Load, NoLoad, OwnerLoad, Prepared, Rules, Stale},
    settings::Settings,
    trip::{Plan, Source},
};
use crate::{
    cluster::{Cause, Cluster, Node, Session, Tenant, tier::Tier},
    entry::Target,
    error::ConfigError,
    peer::{message::Call, stream::Stream},
    stats::{Counters, Stats},
    store::Storage,
    time::Clock,
};

pub struct Group<P: Rules> {
    name: Bytes,
    me: Weak<Self>,
    pub(crate) cluster: Cluster,
    pub(crate) clock: Clock,
    pub(crate) policy: P,
    pub(crate) counters: Counters,
    pub(crate) settings: Settings,
    store: Storage<P::Head>,
    flights: Arc<Flights<P>>,
    passes: Passes,
    tier: Option<Arc<dyn Tier>>,
    /// The bytes that fills hold.
    filling: Arc<AtomicUsize>,
    /// Weak, because a loader holds the layer and so this group.
    loader: Mutex<Option<Weak<dyn OwnerLoad<P>>>>,
    sweeper: OnceLock<AbortOnDropHandle<()>>,
}

impl<P: Rules> Group<P> {
    pub(crate) fn new(
        cluster: Cluster,
        name: &str,
        policy: P,
        settings: Settings,
    ) -> Result<Arc<Self>, ConfigError> {
        let settings = settings.resolve()?;
        let group = Arc::new_cyclic(|me: &Weak<Self>| Self {
            name: Bytes::copy_from_slice(name.as_bytes()),
            me: me.clone(),
            clock: cluster.node().clock,
            tier: settings.shared.then(|| cluster.node().tier_for(name, me.clone())).flatten(),
            cluster,
            policy,
            counters: Counters::default(),
            store: Storage::new(settings.sizing(), settings.store.clone()),
            settings,
            flights: Flights::new(),
            passes: Passes::default(),
            filling: Arc::default(),
            loader: Mutex::new(None),
            sweeper: OnceLock::new(),
        });
        group.node().register(name, group.me.clone())?;
        Ok(group)
    }

    pub(crate) fn name(&self) -> &str {
        std::str::from_utf8(&self.name).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn node(&self) -> &Arc<Node> {
        self.cluster.node()
    }

    /// Loads for peers with `loader`, for as long as someone else keeps it alive.
    pub(crate) fn set_loader(&self, loader: &Arc<dyn OwnerLoad<P>>) {
        *self.loader.lock() = Some(Arc::downgrade(loader));
    }
}

impl<P: Rules> Tenant for Group<P> {
    fn stats(&self) -> Stats {
        self.counters.snapshot(self.store.stats(), self.settings.memory, self.clock.now())
    }

    fn invalidate<'a>(&'a self, targets: &'a [Target], cause: Cause) -> BoxFuture<'a, ()> {
        Box::pin(self.apply(targets, cause))
    }

    fn owe(&self, targets: &[Target]) {
        self.tier.iter().for_each(|tier| tier.owe(targets));
    }

    #[cfg(feature = "redis")]
    fn receive<'a>(
        &'a self,
        targets: &'a [Target],
        pushed: Option<crate::cluster::tier::Pushed<'a>>,
    ) -> BoxFuture<'a, ()> {
        Box::pin(self.receive_change(targets, pushed))
    }

    fn serve(self: Arc<Self>, session: &Arc<Session>, stream: Stream, call: Call) {
        if let Call::Ask(key, ask) = call {
            return self.serve_ask(session, stream, key, ask);
        }
        let (peer, node) = (session.clone(), self.node().clone());
        node.spawn(async move {
            // A lost peer needs no more from this node than the dropped stream.
            let _lost = match call {
                Call::Copy(key) => self.serve_copy(&peer, stream, key).await,
                Call::Offer(keys) => self.serve_offer(&peer, stream, keys).await,
                Call::Set(key) => self.serve_set(&peer, stream, key).await,
                Call::Ask(..) => Ok(()),
            };
        });
    }

    #[cfg(feature = "admin")]
    fn remove(
        self: Arc<Self>,
        target: Target,
    ) -> BoxFuture<'static, Result<(), crate::WriteError>> {
        Box::pin(async move { self.remove_everywhere(vec![target]).await })
    }

    fn hand_off(&self) -> BoxFuture<'_, bool> {
        Box::pin(self.offer_entries())
    }

    fn drained(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.flights.drained())
    }
}

impl<P: Rules> fmt::Debug for Group<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Group").field("name", &self.name()).finish_non_exhaustive()
    }
}
