//! One named cache: its read path, its writes and its counters.
//!
//! | Module | Its job |
//! |---|---|
//! | `read/` | The loop that a miss goes through, and its pure rules. Start here |
//! | `flight/` | The results that this node is waiting for, and their waiters |
//! | `fetch/` | Getting a flight's result: from the owner, a tier, or the wrapped service |
//! | `source/` | The gate in front of the wrapped service, and the kinds of load |
//! | `commit/` | Who gets a fetched result and which tiers keep it: a pure plan, carried out |
//! | `write`, `invalidate` | Removals and `set` across the cluster, and on this node |
//! | `serve`, `hand_off` | Answering peers, and moving entries between owners |

mod commit;
mod encoded;
mod fetch;
mod flight;
mod hand_off;
mod invalidate;
mod leader;
mod memory;
mod outcome;
mod policy;
mod read;
mod requester;
mod serve;

mod source;
mod stale;
mod wire;
mod write;

use std::{
    fmt,
    hash::Hash,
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
    outcome::Unanswered,
    policy::{Fit, Rules, VariantNames},
    read::decide::Read,
    requester::Requester,
    source::{
        batch::{Batch, BatchTicket, Batchable},
        caller_bound::{CallerBound, caller_bound},
        context::LoadContext,
        gate::{Exemption, Gate, Permit},
        load::{Load, NoLoad, OwnerLoad, Prepared, Stale},
        predictor::{Observation, Prediction},
    },
};
use self::{
    fetch::tier::{Setup, Tier},
    flight::table::{Claim, Flights},
    source::{batch::ArrivingBatches, predictor::Predictor},
};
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
    removals::{Bringing, HashedKey, Removals},
    settings::Settings,
    stats::{Counters, Limit, Stats},
    store::Storage,
    time::Clock,
};

pub struct Group<P: Rules> {
    name: Bytes,
    pub(crate) cluster: Cluster,
    pub(crate) clock: Clock,
    pub(crate) policy: P,
    pub(crate) counters: Counters,
    pub(crate) settings: Settings,
    pub(crate) budget: Arc<Budget>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) predictor: Predictor,
    store: Arc<Storage<P::Head>>,
    flights: Arc<Flights<P::Head>>,
    /// Where an owner looks when memory has no usable entry, in order.
    tiers: Vec<Box<dyn Tier<P>>>,
    shared_store: Option<Arc<dyn SharedStore>>,
    arriving_batches: ArrivingBatches,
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
        let (node, budget) = (cluster.node(), Budget::new(settings.memory, settings.max_entry));
        let group = Arc::new_cyclic(|me: &Weak<Self>| {
            let shared_stores = cluster.shared_stores().filter(|_| settings.shared);
            let shared_store = shared_stores.map(|stores| stores.for_group(name, me.clone()));
            let (name, removals) =
                (Bytes::copy_from_slice(name.as_bytes()), Removals::new(settings.max_removals()));
            let setup =
                Setup { group: &name, node, settings: &settings, shared_store: &shared_store };
            Self {
                tiers: fetch::tiers(&setup),
                store: Storage::new(settings.sizing(), settings.store.clone(), policy.listener())
                    .into(),
                flights: Flights::new(removals, budget.charge(0), settings.soft_timeout),
                gate: Gate::new(&settings, counters.limits.clone()),
                predictor: Predictor::default(),
                arriving_batches: ArrivingBatches::default(),
                loader: Mutex::new(None),
                cluster: cluster.for_group(),
                clock: node.clock,
                name,
                shared_store,
                budget,
                policy,
                counters,
                settings,
            }
        });
        cluster.add_group(name, Arc::<Self>::downgrade(&group))?;
        if let Some(disk) = node.disk.clone().filter(|_| !group.settings.uses_disk) {
            // What an earlier run left there would miss this run's removals.
            drop(disk.remove(&group.name, &[Target::All], Effect::Remove));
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
        self.store.variants(key).iter().any(|entry| now < entry.item.life.expires)
    }

    /// A hash for this group's own tables. It means nothing on another node.
    pub(crate) fn hash(&self, value: impl Hash) -> u64 {
        self.flights.hashing().of(value)
    }

    /// The coalescing key that every read of this variant looks under.
    fn coalescing_key(&self, key: &HashedKey, variant: &P::Variant) -> u64 {
        self.hash((key.hash, variant))
    }

    /// The right to store under `key`, for a result that no read waits for.
    fn claim(&self, key: Bytes, bringing: Bringing) -> Claim<P::Head> {
        let key = self.flights.hashing().key(key);
        self.flights.lock().claim(key, bringing, None)
    }

    fn call(&self, peer: &Session, call: Call) -> Stream {
        self.node().invalidations.call(peer, &self.name, call)
    }

    /// The barrier, which comes before every answer to `peer`. The caller must not cancel it.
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
        let (stored, held) = (self.store.stats(), self.budget.held());
        self.counters.snapshot(stored, self.settings.memory, held, self.clock.now())
    }

    fn count(&self, limit: Limit) {
        self.counters.limits.add(limit);
    }

    fn is_empty(&self) -> bool {
        self.flights.is_idle()
            && self.store.stats().iter().all(|part| part.items == 0)
            && self.tiers.iter().all(|tier| tier.is_empty())
    }

    fn invalidate<'a>(
        &'a self,
        targets: &'a [Target],
        effect: Effect,
        pushed: Option<Pushed<'a>>,
    ) -> BoxFuture<'a, ()> {
        Box::pin(invalidate::apply(self, targets, effect, pushed))
    }

    fn empty_memory(&self) -> BoxFuture<'_, ()> {
        Box::pin(invalidate::empty_memory(self))
    }

    fn queue_retry(&self, targets: &[Target]) {
        self.shared_store.iter().for_each(|store| store.queue_retry(targets));
    }

    fn may_have_retries(&self) -> bool {
        self.shared_store.as_ref().is_none_or(|store| store.may_have_retries())
    }

    fn serve(self: Arc<Self>, session: &Arc<Session>, stream: Stream, call: Call) {
        if let Call::Ask(key, ask) = call {
            return serve::ask(self, session, stream, key, ask);
        }
        let (peer, node) = (session.clone(), self.node().clone());
        node.tasks.spawn(async move {
            // Dropping the stream is all that a lost peer needs from this node.
            let _lost = match call {
                Call::Copy(key, query) => {
                    hand_off::serve_copy(&self, &peer, stream, key, query).await
                }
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
        Box::pin(self.flights.drained())
    }
}

impl<P: Rules> fmt::Debug for Group<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Group").field("name", &self.name()).finish_non_exhaustive()
    }
}
