//! Keeps one node connected and subscribed, and tells its groups what they may have missed.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use futures::{StreamExt, future::try_join_all};
use parking_lot::Mutex;
use redis::aio::{PubSubSink, PubSubStream};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{connection::Connection, event::Message, feed::Feed, settings::Redis};
use crate::{
    BackgroundError,
    cluster::{
        Node, Tenant,
        tier::{Tier, Tiers},
    },
};

/// How often the subscription is pinged and each log's position is read.
const HEARTBEAT: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// Opening a connection takes several round trips.
const CONNECT_TIMEOUTS: u32 = 4;

pub(super) struct Bus {
    pub(super) settings: Redis,
    pub(super) channel: String,
    connection: ArcSwapOption<Connection>,
    /// The first attempt to connect has ended.
    tried: CancellationToken,
    /// Why Redis is down.
    problem: Mutex<Option<BackgroundError>>,
    feeds: Mutex<Vec<Weak<Feed>>>,
    /// Brings the next heartbeat forward.
    pub(super) work: Notify,
}

impl Bus {
    pub(super) fn new(settings: Redis) -> Arc<Self> {
        let channel = settings
            .channel
            .clone()
            .unwrap_or_else(|| format!("cluster-cache:{}", settings.namespace));
        let (connection, tried, problem, feeds, work) = Default::default();
        Arc::new(Self { settings, channel, connection, tried, problem, feeds, work })
    }

    /// Fails at once while Redis is down. Only a node that has just started waits.
    pub(super) async fn connection(&self) -> Result<Arc<Connection>, String> {
        if !self.tried.is_cancelled()
            && timeout(self.settings.timeout, self.tried.cancelled()).await.is_err()
        {
            self.tried.cancel();
        }
        let connection =
            self.connection.load_full().filter(|connection| !connection.broken.is_cancelled());
        connection.ok_or_else(|| match &*self.problem.lock() {
            Some(BackgroundError::Redis(why) | BackgroundError::Subscription(why)) => why.clone(),
            _ => "it is not connected".into(),
        })
    }

    /// Reports a problem unless it is the last one again, with any password taken out.
    pub(super) fn report(
        &self,
        node: &Node,
        kind: fn(String) -> BackgroundError,
        cause: impl ToString,
    ) -> String {
        let passwords =
            [&self.settings.password, &self.settings.sentinel_password].into_iter().flatten();
        let cause =
            passwords.fold(cause.to_string(), |text, password| text.replace(password, "***"));
        let problem = kind(cause.clone());
        if self.problem.lock().replace(problem.clone()).as_ref() != Some(&problem) {
            node.report(&problem);
        }
        cause
    }

    fn feeds(&self) -> Vec<Arc<Feed>> {
        let mut feeds = self.feeds.lock();
        feeds.retain(|feed| feed.strong_count() > 0);
        feeds.iter().filter_map(Weak::upgrade).collect()
    }

    async fn keep_connected(self: Arc<Self>, node: Arc<Node>) {
        let mut pause = FIRST_RETRY;
        for generation in 1.. {
            let started = node.clock.now();
            self.stay_connected(&node, generation).await;
            self.connection.store(None);
            self.tried.cancel();
            pause = if node.clock.now().since(started) > LAST_RETRY * 5 {
                FIRST_RETRY
            } else {
                (pause * 2).min(LAST_RETRY)
            };
            sleep(pause).await;
        }
    }

    async fn stay_connected(&self, node: &Node, generation: u64) -> Option<()> {
        let patience = self.settings.timeout * CONNECT_TIMEOUTS;
        let opened = timeout(patience, self.settings.connect(generation))
            .await
            .unwrap_or(Err("it did not answer".into()));
        let (connection, subscriber) =
            opened.map_err(|e| self.report(node, BackgroundError::Redis, e)).ok()?;
        let (connection, (mut pings, messages)) = (Arc::new(connection), subscriber.split());
        self.on_subscription(node, pings.subscribe(&self.channel)).await?;
        // Reads stay away until a whole heartbeat has passed in time, so a slow Redis costs them
        // one timeout and not one after each reconnection.
        self.beat(node, &connection, &mut pings).await?;
        self.connection.store(Some(connection.clone()));
        self.tried.cancel();
        *self.problem.lock() = None;
        tracing::info!(node = node.id(), "Redis is up");
        let heartbeats = async {
            loop {
                let _woken = timeout(HEARTBEAT, self.work.notified()).await;
                self.beat(node, &connection, &mut pings).await?;
            }
        };
        let tidying = async {
            loop {
                for feed in self.feeds() {
                    feed.tidy(&connection).await;
                }
                sleep(HEARTBEAT / 5).await;
            }
        };
        tokio::select! {
            biased;
            () = connection.broken.cancelled() => None,
            () = self.listen(node, &connection, messages) => None,
            ended = heartbeats => ended,
            ended = tidying => ended,
        }
    }

    async fn on_subscription<T>(
        &self,
        node: &Node,
        command: impl Future<Output = redis::RedisResult<T>>,
    ) -> Option<T> {
        let answer = timeout(self.settings.timeout, command).await;
        let answer = answer
            .map_err(|_| "it did not answer".into())
            .and_then(|reply| reply.map_err(|e| e.to_string()));
        answer.map_err(|why| self.report(node, BackgroundError::Subscription, why)).ok()
    }

    /// Messages only make events arrive sooner: this finds any that were lost.
    async fn beat(
        &self,
        node: &Node,
        connection: &Arc<Connection>,
        pings: &mut PubSubSink,
    ) -> Option<()> {
        self.on_subscription(node, pings.ping::<redis::Value>()).await?;
        self.settings
            .check_master(connection)
            .await
            .map_err(|e| self.report(node, BackgroundError::Redis, e))
            .ok()?;
        try_join_all(self.feeds().iter().map(|feed| feed.catch_up(connection))).await.ok().map(drop)
    }

    async fn listen(&self, node: &Node, connection: &Arc<Connection>, mut messages: PubSubStream) {
        while let Some(message) = messages.next().await {
            match Message::decode(Bytes::copy_from_slice(message.get_payload_bytes())) {
                Ok(message) => {
                    for feed in self.feeds() {
                        feed.hear(connection, &message).await;
                    }
                }
                Err(_) => self.work.notify_one(),
            }
        }
        self.report(node, BackgroundError::Subscription, "Redis closed it");
    }
}

impl Tiers for Bus {
    fn start(self: Arc<Self>, node: &Arc<Node>) {
        node.spawn(self.keep_connected(node.clone()));
    }

    fn for_group(
        self: Arc<Self>,
        node: &Arc<Node>,
        name: &str,
        group: Weak<dyn Tenant>,
    ) -> Arc<dyn Tier> {
        let feed = Feed::new(self.clone(), node.clone(), name, group);
        self.feeds.lock().push(Arc::downgrade(&feed));
        if self.connection.load().is_some() {
            // Whatever the group stores before it has seen the log is dropped again.
            self.work.notify_one();
        }
        feed
    }
}
