//! Keeps one node connected and subscribed, and has its groups follow their logs.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use futures::{
    StreamExt,
    future::{BoxFuture, try_join_all},
};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::{
    client::{Client, Connection},
    event::Message,
    follower::Follower,
    script::{Messages, Server},
    settings::Redis,
    store::RedisStore,
};
use crate::{
    BackgroundError,
    cluster::{AnyGroup, ExternalLogs, Node, SharedStores, shared_store::SharedStore},
    peer::message::Mark,
};

/// How often the subscription is pinged and each log's position is read.
const HEARTBEAT: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// Opening a connection takes several round trips.
const CONNECT_TIMEOUTS: u32 = 4;
/// The messages that may wait for their groups before no more are read.
const MAX_WAITING_MESSAGES: usize = 1024;

pub(super) struct Bus {
    client: Arc<Client>,
    server: Box<dyn Server>,
    stores: Mutex<Vec<Weak<RedisStore>>>,
}

impl Bus {
    pub(super) fn start(settings: Redis, server: Box<dyn Server>, node: &Arc<Node>) -> Arc<Self> {
        let client = Client::new(settings, node.clone());
        let bus = Arc::new(Self { client, server, stores: Mutex::default() });
        node.invalidations.add_external_logs(Arc::<Self>::downgrade(&bus));
        node.tasks.spawn(bus.clone().keep_connected());
        bus
    }

    fn stores(&self) -> Vec<Arc<RedisStore>> {
        let mut stores = self.stores.lock();
        stores.retain(|store| store.strong_count() > 0);
        stores.iter().filter_map(Weak::upgrade).collect()
    }

    fn follower(&self, partition: &[u8]) -> Option<Arc<Follower>> {
        let is_named = |follower: &&Arc<Follower>| follower.partition.name.as_bytes() == partition;
        self.stores().iter().flat_map(|store| store.followers()).find(is_named).cloned()
    }

    async fn keep_connected(self: Arc<Self>) {
        let (clock, mut pause) = (self.client.node.clock, FIRST_RETRY);
        for generation in 1.. {
            let started = clock.now();
            self.stay_connected(generation).await;
            self.client.set_connection(None);
            pause = if clock.now().since(started) > LAST_RETRY * 5 {
                FIRST_RETRY
            } else {
                (pause * 2).min(LAST_RETRY)
            };
            sleep(pause).await;
        }
    }

    async fn stay_connected(&self, generation: u64) -> Option<()> {
        let client = &self.client;
        let opening = self.server.connect(generation);
        let (commands, messages) =
            self.within(CONNECT_TIMEOUTS, BackgroundError::Redis, opening).await?;
        self.within(1, BackgroundError::Subscription, commands.subscribe(&client.channel)).await?;
        let connection = Arc::new(Connection {
            commands,
            generation,
            broken: Default::default(),
            bulk_replies: 0.into(),
        });
        // Reads stay away until a whole heartbeat has passed in time, so a slow Redis costs them
        // one timeout and not one after each reconnection.
        self.beat(&connection).await?;
        client.set_connection(Some(connection.clone()));
        tracing::info!(node = client.node.id(), "Redis is up");
        let heartbeats = async {
            loop {
                let _woken = timeout(HEARTBEAT, client.work.notified()).await;
                self.beat(&connection).await?;
            }
        };
        let tidying = async {
            loop {
                for follower in self.stores().iter().flat_map(|store| store.followers()) {
                    follower.partition.tidy(&connection).await;
                }
                sleep(HEARTBEAT / 5).await;
            }
        };
        tokio::select! {
            biased;
            () = connection.broken.cancelled() => None,
            () = self.listen(&connection, messages) => None,
            ended = heartbeats => ended,
            ended = tidying => ended,
        }
    }

    /// Gives `command` so many timeouts, and reports its failure as a problem of this `kind`.
    async fn within<T, E: ToString>(
        &self,
        timeouts: u32,
        kind: fn(String) -> BackgroundError,
        command: impl Future<Output = Result<T, E>>,
    ) -> Option<T> {
        let answer = match timeout(self.client.settings.timeout * timeouts, command).await {
            Ok(reply) => reply.map_err(|error| error.to_string()),
            Err(_) => Err("it did not answer".into()),
        };
        answer.map_err(|why| self.client.report(kind, why)).ok()
    }

    /// Messages only make events arrive sooner: this finds any that were lost.
    async fn beat(&self, connection: &Arc<Connection>) -> Option<()> {
        self.within(1, BackgroundError::Subscription, connection.commands.ping_subscription())
            .await?;
        self.within(1, BackgroundError::Redis, connection.commands.check_master()).await?;
        try_join_all(self.stores().iter().map(|store| store.catch_up(connection)))
            .await
            .ok()
            .map(drop)
    }

    async fn listen(&self, connection: &Connection, messages: Messages) {
        let hear = async |message| {
            let Ok(message) = Message::decode(message) else {
                return self.client.work.notify_one();
            };
            if let Some(follower) = self.follower(&message.partition) {
                follower.hear(connection, &message).await;
            }
        };
        // Each follower keeps its own events in order, and one group's long removal holds up no other.
        messages.for_each_concurrent(MAX_WAITING_MESSAGES, hear).await;
        self.client.report(BackgroundError::Subscription, "Redis closed it");
    }
}

impl SharedStores for Bus {
    fn for_group(&self, name: &str, group: Weak<dyn AnyGroup>) -> Arc<dyn SharedStore> {
        let store = RedisStore::new(self.client.clone(), name, group);
        self.stores.lock().push(Arc::downgrade(&store));
        if self.client.is_connected() {
            self.client.work.notify_one();
        }
        store
    }
}

/// A node that lacks a group has nothing old of it to pass on.
impl ExternalLogs for Bus {
    fn hear(&self, mark: &Mark) {
        if mark.outsider != 0 {
            self.client.note_writer(mark.outsider);
        }
    }

    fn has(&self, mark: &Mark) -> bool {
        self.follower(&mark.source).is_none_or(|follower| follower.has(mark))
    }

    fn reach<'a>(&'a self, mark: &'a Mark) -> BoxFuture<'a, bool> {
        Box::pin(async move {
            match self.follower(&mark.source) {
                Some(follower) => follower.reach(mark).await,
                None => true,
            }
        })
    }
}
