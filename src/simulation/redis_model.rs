//! What `store.lua` does, in memory. The crate's real client runs against it.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use bytes::{BufMut, Bytes};
use futures::{StreamExt, future::BoxFuture, stream};
use parking_lot::Mutex;
use redis::{ErrorKind, RedisResult, Value};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    BoxError, ClusterBuilder,
    cluster::shared_store::Wanted,
    codec::Put,
    entry::{Tags, Target},
    redis::{
        Redis,
        event::Event,
        script::{Call, Commands, Loaded, LogPosition, Messages, Operation, Server, Stored},
    },
};

const LOCK_MILLIS: u64 = 3000;
const PASS_MILLIS: u64 = 300;
const PASS: &str = "pass";

#[derive(Clone)]
pub(super) struct RedisModel(Arc<Mutex<State>>);

struct State {
    start: Instant,
    log_length: usize,
    /// Each restart ends the connections that were open.
    restarts: usize,
    partitions: BTreeMap<String, Data>,
    cut_off: BTreeSet<usize>,
    delays: BTreeMap<usize, Duration>,
    subscribers: Vec<(usize, mpsc::UnboundedSender<(Instant, Bytes)>)>,
}

/// One partition.
#[derive(Default)]
struct Data {
    place: LogPosition,
    log: VecDeque<Bytes>,
    /// By key and variant.
    entries: BTreeMap<(Vec<u8>, Vec<u8>), Entry>,
    /// Each key's token, and when that ends.
    locks: BTreeMap<Vec<u8>, (String, u64)>,
}

struct Entry {
    bytes: Vec<u8>,
    base: u64,
    ends: u64,
    tags: Tags,
}

impl RedisModel {
    pub(super) fn new() -> Self {
        let (restarts, partitions, cut_off, delays, subscribers) = Default::default();
        let (start, log_length) = (Instant::now(), if fastrand::bool() { 16 } else { 4096 });
        Self(Arc::new(Mutex::new(State {
            start,
            log_length,
            restarts,
            partitions,
            cut_off,
            delays,
            subscribers,
        })))
    }

    pub(super) fn attach(
        &self,
        builder: ClusterBuilder,
        node: usize,
        outside_writers: bool,
    ) -> ClusterBuilder {
        let settings = Redis::new("redis://model").unwrap();
        let settings = if outside_writers { settings.outside_writers() } else { settings };
        builder.redis_at(settings, Box::new(Client { model: self.clone(), node }))
    }

    pub(super) fn cut_off(&self, node: usize) {
        self.0.lock().cut_off.insert(node);
    }

    pub(super) fn delay(&self, node: usize, delay: Duration) {
        self.0.lock().delays.insert(node, delay);
    }

    pub(super) fn heal(&self) {
        let mut state = self.0.lock();
        state.cut_off.clear();
        state.delays.clear();
    }

    pub(super) fn restart_empty(&self) {
        let mut state = self.0.lock();
        state.restarts += 1;
        state.partitions.clear();
        state.subscribers.clear();
    }
}

#[derive(Clone)]
struct Client {
    model: RedisModel,
    node: usize,
}

impl Client {
    /// One way over the network. What is sent to or from a node that is cut off never arrives.
    async fn cross(&self) {
        let delay = self.model.0.lock().delay_of(self.node);
        sleep(delay).await;
        if self.model.0.lock().cut_off.contains(&self.node) {
            std::future::pending::<()>().await;
        }
    }
}

impl Server for Client {
    fn connect(&self, _: u64) -> BoxFuture<'_, Result<(Box<dyn Commands>, Messages), BoxError>> {
        Box::pin(async {
            let mut state = self.model.0.lock();
            if state.cut_off.contains(&self.node) {
                return Err("it cannot be reached".into());
            }
            let (sender, receiver) = mpsc::unbounded_channel();
            state.subscribers.push((self.node, sender));
            let messages = stream::unfold(receiver, async |mut receiver| {
                let (arrival, message) = receiver.recv().await?;
                sleep_until(arrival).await;
                Some((message, receiver))
            });
            let connection = Connection { client: self.clone(), restarts: state.restarts };
            Ok((Box::new(connection) as Box<dyn Commands>, messages.boxed()))
        })
    }
}

struct Connection {
    client: Client,
    restarts: usize,
}

impl Connection {
    async fn round_trip<T>(&self, command: impl FnOnce(&mut State) -> T) -> RedisResult<T> {
        self.client.cross().await;
        let reply = {
            let mut state = self.client.model.0.lock();
            (state.restarts == self.restarts).then(|| command(&mut state))
        };
        self.client.cross().await;
        reply.ok_or((ErrorKind::Io, "the connection was reset").into())
    }
}

impl Commands for Connection {
    fn run<'a>(&'a self, call: &'a Call<'a>) -> BoxFuture<'a, RedisResult<Value>> {
        Box::pin(self.round_trip(|state| state.run(call)))
    }

    fn subscribe<'a>(&'a self, _: &'a str) -> BoxFuture<'a, RedisResult<()>> {
        self.ping_subscription()
    }

    fn ping_subscription(&self) -> BoxFuture<'_, RedisResult<()>> {
        Box::pin(self.round_trip(|_| ()))
    }

    fn check_master(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        Box::pin(async { Ok(()) })
    }
}

fn int(number: impl TryInto<i64>) -> Value {
    Value::Int(number.try_into().unwrap_or(i64::MAX))
}

fn text(bytes: impl AsRef<[u8]>) -> Value {
    Value::BulkString(bytes.as_ref().into())
}

fn list(values: impl IntoIterator<Item = Value>) -> Value {
    Value::Array(values.into_iter().collect())
}

impl State {
    fn delay_of(&self, node: usize) -> Duration {
        self.delays.get(&node).copied().unwrap_or(Duration::from_millis(1))
    }

    fn run(&mut self, call: &Call<'_>) -> Value {
        let now = 1_000_000 + self.start.elapsed().as_millis() as u64;
        let data = self.partitions.entry(call.partition.into()).or_default();
        if data.place.epoch.is_empty() {
            data.place.epoch = call.spare_epoch.clone().into();
        }
        data.entries.retain(|_, entry| entry.ends == 0 || entry.ends > now);
        data.locks.retain(|_, (_, ends)| *ends > now);
        let result = match &call.operation {
            Operation::Sync { from } => {
                let events = data.events_after(from);
                list([int(events.is_some()), list(events.into_iter().flatten().map(text))])
            }
            Operation::Fetch { key, variant, lock, unless_newer } => {
                data.fetch(key, variant, *lock, *unless_newer, now)
            }
            Operation::Renew { key, lock } => {
                let held = data.locks.get_mut(*key).filter(|(token, _)| token == lock);
                int(held.map(|(_, ends)| *ends = now + LOCK_MILLIS).is_some())
            }
            Operation::Unlock { key, lock } => {
                let is_held = data.locks.get(*key).is_some_and(|(token, _)| token == lock);
                int(is_held && data.locks.remove(*key).is_some())
            }
            Operation::Finish { key, lock, start, result } => {
                int(data.finish(key, *lock, start, result, now))
            }
            Operation::Write { deadline, .. } if now > *deadline => int(0),
            Operation::Write { event, push, value, .. } => {
                let event = &event.encode();
                data.write(event, value.as_ref(), self.log_length);
                self.publish(call.partition, event, value.as_ref().filter(|_| *push));
                int(1)
            }
            Operation::Tidy { .. } => int(0),
        };
        let place = &self.partitions[call.partition].place;
        list([text(&place.epoch), int(place.number), int(now), int(0), result])
    }

    fn publish(&mut self, partition: &str, event: &[u8], value: Option<&Stored<'_>>) {
        let mut message = b"M\x01".to_vec();
        message.put_blob(partition.as_bytes());
        message.put_blob(&self.partitions[partition].place.epoch);
        message.put_u64(self.partitions[partition].place.number);
        message.put_blob(event);
        if let Some(value) = value {
            message.put_u64(value.base);
            message.put_u64(value.ends);
            message.put_slice(value.bytes);
        }
        self.subscribers.retain(|(_, subscriber)| !subscriber.is_closed());
        for (node, subscriber) in self.subscribers.iter().filter(|(n, _)| !self.cut_off.contains(n))
        {
            let _closed =
                subscriber.send((Instant::now() + self.delay_of(*node), message.clone().into()));
        }
    }
}

impl Data {
    fn events_after(&self, place: &LogPosition) -> Option<impl Iterator<Item = &Bytes>> {
        let missed = self.place.number.saturating_sub(place.number) as usize;
        let skipped =
            self.log.len().checked_sub(missed).filter(|_| place.epoch == self.place.epoch)?;
        Some(self.log.iter().skip(skipped))
    }

    fn fetch(
        &mut self,
        key: &[u8],
        wanted: &Wanted,
        lock: Option<&str>,
        unless_newer: u64,
        now: u64,
    ) -> Value {
        let mut all: Vec<_> =
            self.entries.iter().filter(|((stored, _), _)| stored == key).collect();
        all.sort_by_key(|(_, entry)| entry.base);
        let exact = all.iter().find(|((_, name), _)| *name == wanted.name);
        let entry = match (exact, &all[..]) {
            (None, [_, .., ((_, newest), _)]) if wanted.is_guess => {
                return list([text("varies"), list([list([text(newest), int(0), int(0)])])]);
            }
            (None, [(_, only)]) if wanted.is_guess => Some(*only),
            (exact, _) => exact.map(|(_, entry)| *entry),
        };
        let entries = || entry.into_iter();
        let turn = match (lock, self.locks.get(key)) {
            (None, _) => "free",
            _ if entries().any(|entry| entry.base > unless_newer) => "found",
            (_, Some((holder, _))) if holder == PASS => "free",
            (_, Some((holder, _))) => {
                return list([text("wait"), list([list([text(holder), int(0), int(0)])])]);
            }
            (Some(token), None) => {
                self.locks.insert(key.into(), (token.into(), now + LOCK_MILLIS));
                "locked"
            }
        };
        list([
            text(turn),
            list(entries().map(|e| list([text(&e.bytes), int(e.base), int(e.ends)]))),
        ])
    }

    fn finish(
        &mut self,
        key: &[u8],
        lock: Option<&str>,
        start: &LogPosition,
        result: &Loaded<'_>,
        now: u64,
    ) -> bool {
        if self.locks.get(key).is_some_and(|(holder, _)| Some(holder.as_str()) == lock) {
            match result {
                Loaded::Keep(_) => self.locks.remove(key),
                _ => self.locks.insert(key.into(), (PASS.into(), now + PASS_MILLIS)),
            };
        }
        let tags =
            if let Loaded::Keep(entry) = result { entry.tags.clone() } else { Tags::default() };
        let matches = |event: &Bytes| {
            Event::decode(event.clone()).targets.iter().any(|t| t.matches(key, &tags))
        };
        let is_current = self.events_after(start).is_some_and(|mut events| !events.any(matches));
        match result {
            Loaded::Keep(entry) if is_current => self.store(key, entry),
            Loaded::Discard if is_current => self.entries.retain(|(stored, _), _| stored != key),
            _ => return false,
        }
        true
    }

    fn write(&mut self, event: &Bytes, value: Option<&Stored<'_>>, log_length: usize) {
        self.place.number += 1;
        self.log.push_back(event.clone());
        self.log.drain(..self.log.len().saturating_sub(log_length));
        for target in Event::decode(event.clone()).targets {
            self.entries.retain(|(key, _), entry| !target.matches(key, &entry.tags));
            self.locks.retain(|key, _| !target.matches(key, &Tags::default()));
            if let Target::Key(key) = target {
                value.inspect(|value| self.store(&key, value));
            }
        }
    }

    fn store(&mut self, key: &[u8], &Stored { variant, bytes, base, ends, tags }: &Stored<'_>) {
        let entry = Entry { bytes: bytes.into(), base, ends, tags: tags.clone() };
        self.entries.insert((key.into(), variant.into()), entry);
    }
}
