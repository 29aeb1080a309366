//! One group in Redis.

use std::{
    sync::{Arc, Weak, atomic::Ordering::SeqCst},
    time::Duration,
};

use bytes::Bytes;
use futures::future::{BoxFuture, try_join_all};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::time::sleep;

use super::{
    bus::Bus,
    connection::Connection,
    event::{Event, Message},
    partition::{Partition, random_token},
    permit::Turn,
    settings::Topology,
};
use crate::{
    WriteError,
    cluster::{
        Node, Tenant,
        tier::{Change, Fetched, Permit, Tier},
    },
    entry::Target,
    time::Tick,
};

/// Names are escaped, so that none can close the hash tag, run into another, or act as a pattern.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
/// A script's keys must share a hash slot, so a group is split to spread over a cluster's masters.
const CLUSTER_PARTITIONS: usize = 16;
const TARGETS_PER_EVENT: usize = 256;
/// Removals that wait for Redis. One more turns them into a `clear`.
const MAX_OWED: usize = 4096;
/// A larger value is not pushed: Redis drops a subscriber whose buffer fills.
const MAX_PUSH: usize = 64 << 10;

pub(super) struct Feed {
    bus: Arc<Bus>,
    node: Arc<Node>,
    partitions: Vec<Arc<Partition>>,
    owed: Mutex<Owed>,
    repaying: tokio::sync::Mutex<()>,
}

/// Removals that Redis has not confirmed.
#[derive(Clone, Debug, Default)]
struct Owed {
    targets: Vec<Target>,
    version: u64,
    /// Until then, a `set` that was given up on could still be carried out.
    not_before: Option<Tick>,
}

impl Feed {
    pub(super) fn new(
        bus: Arc<Bus>,
        node: Arc<Node>,
        group: &str,
        tenant: Weak<dyn Tenant>,
    ) -> Arc<Self> {
        let count = if bus.settings.topology == Topology::Cluster { CLUSTER_PARTITIONS } else { 1 };
        let [namespace, group] =
            [&bus.settings.namespace, group].map(|name| utf8_percent_encode(name, ESCAPED));
        let partition = |index| {
            let name = format!("cluster-cache:{{{namespace}:{group}:{index}}}:s");
            Arc::new(Partition::new(bus.clone(), node.clone(), tenant.clone(), name))
        };
        let (partitions, (owed, repaying)) =
            ((0..count).map(partition).collect(), Default::default());
        Arc::new(Self { bus, node, partitions, owed, repaying })
    }

    fn index_of(&self, key: &[u8]) -> usize {
        crc32fast::hash(key) as usize % self.partitions.len()
    }

    pub(super) async fn catch_up(&self, connection: &Arc<Connection>) -> Result<(), String> {
        try_join_all(self.partitions.iter().map(|partition| partition.catch_up(connection, false)))
            .await?;
        self.repay(connection).await
    }

    pub(super) async fn hear(&self, connection: &Arc<Connection>, message: &Message) {
        if let Some(partition) =
            self.partitions.iter().find(|partition| partition.is_named(&message.partition))
        {
            partition.hear(connection, message).await;
        }
    }

    pub(super) async fn tidy(&self, connection: &Arc<Connection>) {
        for partition in &self.partitions {
            partition.tidy(connection).await;
        }
    }

    async fn repay(&self, connection: &Arc<Connection>) -> Result<(), String> {
        if self.owed.lock().targets.is_empty() {
            return Ok(());
        }
        let _turn = self.repaying.lock().await;
        loop {
            let Owed { targets, version, not_before } = self.owed.lock().clone();
            if targets.is_empty() {
                return Ok(());
            }
            sleep(not_before.map_or(Duration::ZERO, |tick| tick.since(self.node.clock.now())))
                .await;
            self.send(connection, &Change { targets, value: None, push: false, by_ring: false })
                .await?;
            let mut owed = self.owed.lock();
            if owed.version == version {
                owed.targets.clear();
            }
        }
    }

    async fn send(&self, connection: &Arc<Connection>, change: &Change) -> Result<(), String> {
        let to_each = self.partitions.iter().enumerate().map(|(index, partition)| async move {
            let is_here = |target: &&Target| !matches!(target, Target::Key(key) if self.index_of(key) != index);
            let targets: Vec<_> = change.targets.iter().filter(is_here).cloned().collect();
            for targets in targets.chunks(TARGETS_PER_EVENT) {
                self.send_event(connection, partition, targets.into(), change).await?;
            }
            Ok::<_, String>(())
        });
        try_join_all(to_each).await.map(drop)
    }

    async fn send_event(
        &self,
        connection: &Arc<Connection>,
        partition: &Arc<Partition>,
        targets: Vec<Target>,
        change: &Change,
    ) -> Result<(), String> {
        partition.join(connection).await?;
        let event = Event { writer: self.node.run(), by_ring: change.by_ring, targets };
        let value =
            change.value.as_ref().map(|value| value.kept.clone()).filter(|_| !change.by_ring);
        let push = change.push && value.as_ref().is_some_and(|value| value.bytes.len() <= MAX_PUSH);
        let deadline = partition.redis_time(self.node.clock.now().plus(self.bus.settings.timeout));
        let mut call = partition.call("write");
        call.arg(deadline).arg(&self.bus.channel).arg(&event.encode()[..]).arg(u8::from(push));
        change.value.iter().for_each(|value| partition.add_deposit(&mut call, value));
        match partition.run::<bool>(connection, &call).await? {
            (place, true) => partition.deliver(connection, place, &event, value).await,
            (_, false) => Err("it did not get the write in time".into()),
        }
    }

    async fn fetch_from(
        &self,
        partition: &Arc<Partition>,
        key: &Bytes,
        lock_unless_newer: Option<u64>,
    ) -> Option<Fetched> {
        let token = lock_unless_newer.map(|_| random_token());
        let mut pause = Duration::from_millis(5);
        loop {
            let connection = self.bus.connection().await.ok()?;
            if !self.owed.lock().targets.is_empty() {
                return None;
            }
            partition.join(&connection).await.ok()?;
            let mut call = partition.call("fetch");
            call.arg(&key[..])
                .arg(token.as_deref().unwrap_or_default())
                .arg(lock_unless_newer.unwrap_or(0));
            let (place, (turn, mut found)) = partition
                .run::<(String, Vec<(Vec<u8>, u64, u64)>)>(&connection, &call)
                .await
                .ok()?;
            let permit = match turn.as_str() {
                // The holder's load times out, and its lock ends with it if it dies.
                "wait" => {
                    sleep(pause).await;
                    pause = (pause * 2).min(Duration::from_millis(100));
                    continue;
                }
                "found" => None,
                turn => {
                    Some(Turn::begin(partition, key, token.filter(|_| turn == "locked"), place))
                }
            };
            found.sort_by_key(|&(_, base, _)| std::cmp::Reverse(base));
            return Some(Fetched {
                newest: found.first().map_or(0, |&(_, base, _)| base),
                entries: found
                    .into_iter()
                    .map(|(bytes, base, ends)| partition.kept((bytes.into(), base, ends)))
                    .collect(),
                permit: permit.map(|turn| Box::new(turn) as Box<dyn Permit>),
            });
        }
    }
}

impl Tier for Feed {
    fn fetch<'a>(
        &'a self,
        key: &'a Bytes,
        lock_unless_newer: Option<u64>,
    ) -> BoxFuture<'a, Option<Fetched>> {
        Box::pin(async move {
            let partition = &self.partitions[self.index_of(key)];
            let fetched = self.fetch_from(partition, key, lock_unless_newer).await;
            partition.loaded_blind.fetch_or(fetched.is_none(), SeqCst);
            fetched
        })
    }

    fn write(&self, change: Change) -> BoxFuture<'_, Result<(), WriteError>> {
        Box::pin(async move {
            if self.bus.settings.read_only {
                return Err(WriteError::ReadOnly);
            }
            let sent = match self.bus.connection().await {
                Ok(connection) => {
                    let sent = async {
                        self.repay(&connection).await?;
                        self.send(&connection, &change).await
                    };
                    sent.await.inspect_err(|_| {
                        let in_transit_until =
                            self.node.clock.now().plus(self.bus.settings.timeout);
                        self.owed.lock().not_before = Some(in_transit_until);
                    })
                }
                Err(down) => Err(down),
            };
            sent.inspect_err(|_| self.owe(&change.targets)).map_err(WriteError::Redis)
        })
    }

    fn owe(&self, targets: &[Target]) {
        if self.bus.settings.read_only {
            return;
        }
        let mut owed = self.owed.lock();
        owed.version += 1;
        owed.targets.extend_from_slice(targets);
        if owed.targets.len() > MAX_OWED || owed.targets.contains(&Target::All) {
            owed.targets = vec![Target::All];
        }
        self.bus.work.notify_one();
    }
}
