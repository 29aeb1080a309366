//! One group in Redis.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use futures::future::{BoxFuture, try_join_all};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::time::sleep;

use super::{
    client::{Client, Connection},
    event::Event,
    follower::{Followed, Follower},
    partition::{BULK_TIMEOUTS, Partition},
    permit,
    script::{Operation, SMALL_VALUE},
    settings::Topology,
};
use crate::{
    WriteError,
    cluster::{
        AnyGroup,
        shared_store::{Change, Fetch, SharedHit, SharedStore, Wanted},
    },
    entry::{Effect, Target},
    stats::Limit,
    time::Tick,
};

/// Names are escaped, so that none can close the hash tag, run into another, or act as a pattern.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
/// A script's keys must share a hash slot, so a group is split to spread over a cluster's masters.
const CLUSTER_PARTITIONS: usize = 16;
const TARGETS_PER_EVENT: usize = 256;
/// A larger value is not pushed: Redis drops a subscriber whose buffer fills.
const MAX_PUSH: usize = 64 << 10;

pub(super) struct RedisStore {
    client: Arc<Client>,
    followed: Arc<Followed>,
    followers: Vec<Arc<Follower>>,
    retrying: tokio::sync::Mutex<()>,
}

impl RedisStore {
    pub(super) fn new(client: Arc<Client>, name: &str, group: Weak<dyn AnyGroup>) -> Arc<Self> {
        let count =
            if client.settings.topology == Topology::Cluster { CLUSTER_PARTITIONS } else { 1 };
        let followed = Followed::new(name, group);
        let [namespace, name] =
            [&client.settings.namespace, name].map(|name| utf8_percent_encode(name, ESCAPED));
        let follower = |index| {
            let name = format!("cluster-cache:{{{namespace}:{name}:{index}}}:s");
            Follower::new(Partition::new(client.clone(), name), followed.clone())
        };
        let followers = (0..count).map(follower).collect();
        Arc::new(Self { client, followed, followers, retrying: Default::default() })
    }

    pub(super) fn followers(&self) -> &[Arc<Follower>] {
        &self.followers
    }

    fn index_of(&self, key: &[u8]) -> usize {
        crc32fast::hash(key) as usize % self.followers.len()
    }

    pub(super) async fn catch_up(&self, connection: &Arc<Connection>) -> Result<(), String> {
        try_join_all(self.followers.iter().map(|follower| follower.catch_up(connection))).await?;
        self.send_retries(connection).await
    }

    async fn send_retries(&self, connection: &Arc<Connection>) -> Result<(), String> {
        let (retries, clock) = (&self.followed.retries, self.client.node.clock);
        if retries.lock().is_empty() {
            return Ok(());
        }
        let _turn = self.retrying.lock().await;
        loop {
            let (Some(batch), not_before) = ({
                let retries = retries.lock();
                (retries.next_batch(), retries.not_before)
            }) else {
                return Ok(());
            };
            sleep(not_before.map_or(Duration::ZERO, |tick| tick.since(clock.now()))).await;
            let change = Change {
                targets: batch.targets.clone(),
                effect: Effect::Remove,
                value: None,
                push: false,
                by_ring: false,
            };
            self.send(connection, &change, batch.is_widened).await?;
            retries.lock().confirm(&batch, clock.now());
        }
    }

    async fn send(
        &self,
        connection: &Arc<Connection>,
        change: &Change,
        is_widened: bool,
    ) -> Result<(), String> {
        let writer = self.client.node.members.me().run;
        let to_each = self.followers.iter().enumerate().map(|(index, follower)| async move {
            let is_elsewhere =
                |t: &Target| matches!(t, Target::Key(key) if self.index_of(key) != index);
            let targets: Vec<_> =
                change.targets.iter().filter(|t| !is_elsewhere(t)).cloned().collect();
            for targets in targets.chunks(TARGETS_PER_EVENT).map(Vec::from) {
                let event = Event {
                    writer,
                    by_ring: change.by_ring,
                    is_widened,
                    effect: change.effect,
                    targets,
                };
                self.send_event(connection, follower, &event, change).await?;
            }
            Ok::<_, String>(())
        });
        try_join_all(to_each).await.map(drop)
    }

    /// When Redis must no longer carry out a change that is sent now.
    fn deadline_of(&self, change: &Change) -> Tick {
        let is_bulky = change.value.as_ref().is_some_and(|it| it.entry.bytes.len() > SMALL_VALUE);
        let limit = self.client.settings.timeout * if is_bulky { BULK_TIMEOUTS } else { 1 };
        self.client.node.clock.now().plus(limit)
    }

    async fn send_event(
        &self,
        connection: &Arc<Connection>,
        follower: &Arc<Follower>,
        event: &Event,
        change: &Change,
    ) -> Result<(), String> {
        follower.join(connection).await?;
        let (partition, channel) = (&follower.partition, &self.client.channel);
        let entry =
            change.value.as_ref().map(|value| value.entry.clone()).filter(|_| !change.by_ring);
        let write = Operation::Write {
            deadline: partition.redis_time(self.deadline_of(change)),
            channel,
            event,
            push: change.push && entry.as_ref().is_some_and(|entry| entry.bytes.len() <= MAX_PUSH),
            value: change.value.as_ref().map(|value| partition.stored(value)),
        };
        let (place, result) = partition.run::<u8>(connection, write).await?;
        match result {
            0 => return Err("it did not get the write in time".into()),
            1 => {}
            _ => self.followed.count(Limit::RedisBacklog),
        }
        follower.deliver(connection, place, event, entry).await
    }

    async fn fetch_from(
        &self,
        follower: &Arc<Follower>,
        key: &Bytes,
        variant: &Wanted,
        unless_newer: Option<u64>,
    ) -> Option<Fetch> {
        let connection = self.client.connection().await.ok()?;
        if !self.followed.retries.lock().is_empty() {
            return None;
        }
        follower.join(&connection).await.ok()?;
        let token = unless_newer.map(|_| permit::token(self.client.node.members.me().run));
        let (partition, load) = (&follower.partition, follower.watch(key.clone()));
        let fetch = Operation::Fetch {
            key,
            variant,
            lock: token.as_deref(),
            unless_newer: unless_newer.unwrap_or(0),
        };
        let (place, (turn, found)) =
            partition.run::<(String, Vec<(Vec<u8>, u64, u64)>)>(&connection, fetch).await.ok()?;
        let found = found.into_iter().next();
        let permit = match turn.as_str() {
            "wait" => {
                return Some(Fetch::Locked(found.and_then(|lock| permit::holder(&lock.0))));
            }
            "varies" => return Some(Fetch::Varies(found?.0.into())),
            "found" => None,
            turn => Some(permit::begin(load, token.filter(|_| turn == "locked"), place)),
        };
        let newest = found.as_ref().map_or(0, |&(_, base, _)| base);
        let entry = found.map(|(bytes, base, ends)| partition.entry((bytes.into(), base, ends)));
        Some(Fetch::Fetched(SharedHit { entry, newest, permit }))
    }
}

impl SharedStore for RedisStore {
    fn follow<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let follower = &self.followers[self.index_of(key)];
            let join = async { follower.join(&self.client.connection().await?).await };
            if !follower.has_seen_log() && join.await.is_err() {
                follower.go_without();
            }
        })
    }

    fn is_following(&self, key: &[u8]) -> bool {
        self.followers[self.index_of(key)].has_seen_log()
    }

    fn has_outside_writers(&self) -> bool {
        self.client.has_outside_writers()
    }

    fn fetch<'a>(
        &'a self,
        key: &'a Bytes,
        variant: &'a Wanted,
        lock_unless_newer: Option<u64>,
    ) -> BoxFuture<'a, Fetch> {
        Box::pin(async move {
            let follower = &self.followers[self.index_of(key)];
            self.fetch_from(follower, key, variant, lock_unless_newer).await.unwrap_or_else(|| {
                follower.go_without();
                Fetch::Unavailable
            })
        })
    }

    fn write(&self, change: Change) -> BoxFuture<'_, Result<(), WriteError>> {
        Box::pin(async move {
            if self.client.settings.read_only {
                return Err(WriteError::ReadOnly);
            }
            let sent = match self.client.connection().await {
                Ok(connection) => {
                    let sent = async {
                        self.send_retries(&connection).await?;
                        self.send(&connection, &change, false).await
                    };
                    sent.await.inspect_err(|_| {
                        let retries = &mut *self.followed.retries.lock();
                        retries.not_before =
                            retries.not_before.max(Some(self.deadline_of(&change)));
                    })
                }
                Err(down) => Err(down),
            };
            sent.inspect_err(|_| self.queue_retry(&change.targets)).map_err(WriteError::Redis)
        })
    }

    fn queue_retry(&self, targets: &[Target]) {
        if self.client.settings.read_only {
            return;
        }
        if self.followed.retries.lock().add(targets) {
            self.followed.count(Limit::RedisBacklog);
        }
        self.client.work.notify_one();
    }

    fn may_have_retries(&self) -> bool {
        self.client.settings.read_only || !self.followed.retries.lock().is_empty()
    }
}
