//! One named cache: the read path, its flights, its writes and its counters.
//!
//! Start with `read.rs`, and then `decide/`, which has its rules.

mod commit;
mod encoded;
mod fetch;
mod flight;
mod hand_off;
mod local;
mod outcome;
mod policy;
mod read;
mod serve;
mod settings;
mod signal;
mod source;
mod wire;
mod write;

use std::{
    fmt,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::timeout;

#[cfg(feature = "reqwest-middleware")]
pub(crate) use self::source::caller_bound::Remote;
pub(crate) use self::{
    commit::approval::{Approval, Approver},
    fetch::service::as_batch,
    outcome::Requester,
    policy::{Fit, Load, NoLoad, OwnerLoad, Prepared, Rules, Stale},
    read::decide::Read,
    settings::Settings,
    source::batch::{ArrivingBatches, Batch, BatchTicket},
    source::caller_bound::{CallerBound, caller_bound},
    source::predictor::{Observation, Prediction},
    source::source_limit::SourceLimit,
};
use self::{fetch::disk::OnDisk, local::Local, source::back_off::Caller};
use crate::{
    body::Budget,
    cluster::{
        AnyGroup, Cluster, Node, Session,
        shared_store::{Pushed, SharedStore},
    },
    entry::{Effect, Target},
    error::{ConfigError, WriteError},
    peer::{
        message::{Call, Message},
        stream::{Lost, Stream},
    },
    removals::HashedKey,
    stats::{Counters, Limit, Stats},
    time::Clock,
};

pub struct Group<P: Rules> {
    name: Bytes,
    pub(crate) cluster: Cluster,
    pub(crate) clock: Clock,
    pub(crate) policy: P,
    pub(crate) counters: Counters,
    pub(crate) settings: Settings,
    pub(crate) source_limit: Arc<SourceLimit>,
    local: Local<P>,
    shared_store: Option<Arc<dyn SharedStore>>,
    /// Weak, because a loader holds the layer and so this group.
    loader: Mutex<Option<Weak<dyn OwnerLoad<P>>>>,
}

impl<P: Rules> Group<P> {
    pub(crate) fn new(
        cluster: Cluster,
        name: &str,
        policy: P,
        settings: Settings,
    ) -> Result<Arc<Self>, ConfigError> {
        let (settings, counters) = (settings.resolve()?, Counters::default());
        let clock = cluster.node().clock;
        let on_disk =
            cluster.node().disk.clone().filter(|_| settings.uses_disk).map(|disk| OnDisk {
                disk,
                group: Bytes::copy_from_slice(name.as_bytes()),
                max_variants: settings.max_variants,
                limits: counters.limits.clone(),
            });
        let group = Arc::new_cyclic(|me: &Weak<Self>| Self {
            name: Bytes::copy_from_slice(name.as_bytes()),
            shared_store: cluster
                .shared_stores()
                .filter(|_| settings.shared)
                .map(|t| t.for_group(name, me.clone())),
            local: Local::new(
                &settings,
                clock,
                counters.limits.clone(),
                policy.listener(),
                on_disk,
            ),
            source_limit: SourceLimit::new(settings.concurrent_loads, counters.limits.clone()),
            loader: Mutex::new(None),
            cluster: cluster.for_group(),
            clock,
            policy,
            counters,
            settings,
        });
        cluster.add_group(name, Arc::<Self>::downgrade(&group))?;
        if let Some(disk) = cluster.node().disk.clone().filter(|_| !group.settings.uses_disk) {
            // What an earlier run left there would miss this run's removals.
            futures::FutureExt::now_or_never(disk.remove(
                &group.name,
                &[Target::All],
                Effect::Remove,
            ));
        }
        Ok(group)
    }

    pub(crate) fn name(&self) -> &str {
        std::str::from_utf8(&self.name).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn node(&self) -> &Arc<Node> {
        self.cluster.node()
    }

    /// Whether all its entries were loaded by this very process, and are nowhere else.
    pub(crate) fn is_isolated(&self) -> bool {
        self.shared_store.is_none() && self.node().invalidations.has_nobody_to_tell()
    }

    pub(crate) fn budget(&self) -> &Arc<Budget> {
        &self.local.budget
    }

    /// Loads for peers with `loader`, for as long as someone else keeps it alive.
    pub(crate) fn set_loader(&self, loader: &Arc<dyn OwnerLoad<P>>) {
        *self.loader.lock() = Some(Arc::downgrade(loader));
    }

    fn loader(&self) -> Option<Arc<dyn OwnerLoad<P>>> {
        self.loader.lock().as_ref()?.upgrade()
    }

    /// Whether this node holds a fresh entry for `key`. It does not count as a use.
    pub(crate) fn holds(&self, key: &[u8]) -> bool {
        let now = self.clock.now();
        self.local.store.variants(key).iter().any(|entry| now < entry.item.life.expires)
    }

    /// The lane that any read of this variant looks in.
    fn coalescing_key(&self, key: &HashedKey, variant: &P::Variant) -> u64 {
        self.local.flights.hashing().of((key.hash, variant))
    }

    /// For a read that is about to wait for something else than its own load.
    fn leave_batch(&self, query: &P::Query) {
        self.policy.ticket(query).inspect(|ticket| ticket.give_up());
    }

    /// Who makes a request, as back-offs tell callers apart.
    fn caller(&self, key: &HashedKey, query: &P::Query, variant: &P::Variant) -> Caller {
        let (client, is_anonymous) =
            (self.policy.client(query), self.policy.credentials(query) == 0);
        Caller { client, is_anonymous, variant: self.coalescing_key(key, variant) }
    }

    fn call(&self, peer: &Session, call: Call) -> Stream {
        self.node().invalidations.call(peer, &self.name, call)
    }

    /// Comes before every answer to `peer`. The caller runs it to its end.
    async fn catch_up(&self, peer: &Session) -> Result<(), Lost> {
        self.node().invalidations.catch_up(peer, Some(&self.name)).await
    }

    /// Whether the barrier covers all that could have removed `key`, so that what `peer` sends for
    /// it may be stored. A member of the first release does not follow the shared store for others.
    async fn may_keep_from(&self, peer: &Session, key: &[u8]) -> bool {
        let Some(shared_store) = &self.shared_store else { return true };
        shared_store.follow(key).await;
        !peer.hello.is_first_release() || !shared_store.has_outside_writers()
    }

    /// Bounds an exchange with a member, which may answer pings and still be stuck.
    async fn in_time<T>(&self, exchange: impl Future<Output = Result<T, Lost>>) -> Result<T, Lost> {
        let ended = timeout(self.settings.max_exchange(), exchange).await;
        ended.inspect_err(|_| self.counters.limits.add(Limit::PeerWait)).unwrap_or(Err(Lost))
    }
}

impl<P: Rules> AnyGroup for Group<P> {
    fn stats(&self) -> Stats {
        let Local { store, budget, .. } = &self.local;
        self.counters.snapshot(store.stats(), self.settings.memory, budget.held(), self.clock.now())
    }

    fn count(&self, limit: Limit) {
        self.counters.limits.add(limit);
    }

    fn is_empty(&self) -> bool {
        self.local.flights.is_idle()
            && self.local.store.stats().iter().all(|part| part.items == 0)
            && self.local.on_disk.as_ref().is_none_or(|on| on.disk.is_empty())
    }

    fn invalidate<'a>(
        &'a self,
        targets: &'a [Target],
        effect: Effect,
        pushed: Option<Pushed<'a>>,
    ) -> BoxFuture<'a, ()> {
        Box::pin(write::apply(self, targets, effect, pushed))
    }

    fn empty_memory(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.local.empty_memory())
    }

    fn queue_retry(&self, targets: &[Target]) {
        self.shared_store.iter().for_each(|shared_store| shared_store.queue_retry(targets));
    }

    fn may_have_retries(&self) -> bool {
        self.shared_store.as_ref().is_none_or(|shared_store| shared_store.may_have_retries())
    }

    fn serve(self: Arc<Self>, session: &Arc<Session>, stream: Stream, call: Call) {
        if let Call::Ask(key, ask) = call {
            return serve::ask(self, session, stream, key, ask);
        }
        let (peer, node) = (session.clone(), self.node().clone());
        node.tasks.spawn(async move {
            // A lost peer needs no more from this node than the dropped stream.
            let _lost = match call {
                Call::Copy(key) => hand_off::serve_copy(&self, &peer, stream, key).await,
                Call::Offer(keys) => hand_off::serve_offer(&self, &peer, stream, keys).await,
                Call::Set(key) => write::serve_set(&self, &peer, stream, key).await,
                Call::Count => return stream.send_last(&Message::Counts(self.stats().to_add_up())),
                Call::Ask(..) => Ok(()),
            };
        });
    }

    fn has_typed_keys(&self) -> bool {
        P::HAS_TYPED_KEYS
    }

    fn remove(
        self: Arc<Self>,
        targets: Vec<Target>,
        effect: Effect,
    ) -> BoxFuture<'static, Result<(), WriteError>> {
        Box::pin(async move { self.remove_everywhere(targets, effect).await })
    }

    fn hand_off(&self) -> BoxFuture<'_, bool> {
        Box::pin(hand_off::offer_entries(self))
    }

    fn drained(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.local.flights.drained())
    }
}

impl<P: Rules> fmt::Debug for Group<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Group").field("name", &self.name()).finish_non_exhaustive()
    }
}
