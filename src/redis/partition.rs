//! One hash slot's worth of a group: calling the script there, and following its log.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use redis::{FromRedisValue, ScriptInvocation};
use tokio::time::timeout;

use super::{
    bus::Bus,
    connection::{Connection, SCRIPT},
    event::{Event, Message, Value},
};
use crate::{
    BackgroundError,
    cluster::{
        Node, Tenant, random_id,
        tier::{Deposit, Kept, Pushed},
    },
    entry::Target,
    time::Tick,
};

pub(super) fn random_token() -> String {
    format!("{:016x}", random_id())
}

/// A place in a log. A new epoch begins whenever Redis has lost its state.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) epoch: Vec<u8>,
    pub(super) number: u64,
}

/// The latest reply. Redis read its clock between `sent` and `received`.
#[derive(Clone, Debug)]
struct Seen {
    place: Place,
    millis: u64,
    sent: Tick,
    received: Tick,
}

pub(super) struct Partition {
    pub(super) bus: Arc<Bus>,
    pub(super) node: Arc<Node>,
    group: Weak<dyn Tenant>,
    /// The name of its state key.
    pub(super) name: String,
    seen: Mutex<Seen>,
    /// How far this node has applied the log. It is locked while an event is applied.
    applied: tokio::sync::Mutex<Option<Place>>,
    /// The connection over which it last caught up.
    generation: AtomicU64,
    /// Something was loaded before this node first saw the log.
    pub(super) loaded_blind: AtomicBool,
    untidy: AtomicBool,
    /// The connection over which it last tidied.
    tidied: AtomicU64,
}

impl Partition {
    pub(super) fn new(
        bus: Arc<Bus>,
        node: Arc<Node>,
        group: Weak<dyn Tenant>,
        name: String,
    ) -> Self {
        let seen = Mutex::new(Seen {
            place: Place::default(),
            millis: 0,
            sent: Tick::ZERO,
            received: Tick::ZERO,
        });
        let (applied, generation, loaded_blind, untidy, tidied) = Default::default();
        Self { bus, node, group, name, seen, applied, generation, loaded_blind, untidy, tidied }
    }

    /// A call of the script, to which the operation's own arguments are added.
    pub(super) fn call(&self, operation: &str) -> ScriptInvocation<'static> {
        let spare_epoch = if self.bus.settings.read_only { String::new() } else { random_token() };
        let (mut call, seen) = (SCRIPT.key(&self.name), self.seen.lock());
        call.arg(operation).arg(&seen.place.epoch[..]).arg(seen.place.number).arg(spare_epoch);
        call
    }

    pub(super) async fn run<T: FromRedisValue>(
        &self,
        connection: &Connection,
        call: &ScriptInvocation<'_>,
    ) -> Result<(Place, T), String> {
        let sent = self.node.clock.now();
        let reply = timeout(
            self.bus.settings.timeout,
            connection.run::<(Vec<u8>, u64, u64, bool, T)>(call),
        );
        let (epoch, number, millis, untidy, result) =
            match connection.broken.run_until_cancelled(reply).await {
                Some(Ok(Ok(reply))) => reply,
                None => return Err("the connection broke".into()),
                Some(failed) => {
                    let error = failed.ok().and_then(Result::err);
                    let cause = error
                        .as_ref()
                        .map_or("it did not answer in time".into(), ToString::to_string);
                    // A full Redis still serves reads and removals.
                    let full = cause.contains("OOM");
                    let cause = self.bus.report(&self.node, BackgroundError::Redis, cause);
                    if !full {
                        connection.broken.cancel();
                    }
                    return Err(cause);
                }
            };
        let (place, mut seen) = (Place { epoch, number }, self.seen.lock());
        if place.epoch != seen.place.epoch || place.number >= seen.place.number {
            *seen = Seen { place: place.clone(), millis, sent, received: self.node.clock.now() };
            self.untidy.store(untidy, SeqCst);
        }
        Ok((place, result))
    }

    /// A time on Redis's clock that is no later than `tick`, or 0 for never.
    pub(super) fn redis_time(&self, tick: Tick) -> u64 {
        let seen = self.seen.lock();
        let millis = tick.offset_from(seen.received).div_euclid(1_000_000);
        if tick == Tick::NEVER { 0 } else { seen.millis.saturating_add_signed(millis).max(1) }
    }

    /// An entry from Redis, with times that are no later than the original's.
    pub(super) fn kept(&self, (bytes, base, ends): Value) -> Kept {
        let seen = self.seen.lock();
        let tick = |millis: u64| match millis.checked_sub(seen.millis + 1) {
            Some(ahead) => seen.sent.plus(Duration::from_millis(ahead)),
            None => seen.sent.minus(Duration::from_millis(seen.millis + 1 - millis)),
        };
        Kept { bytes, base: tick(base), ends: if ends == 0 { Tick::NEVER } else { tick(ends) } }
    }

    /// Adds the arguments that the script stores an entry by.
    pub(super) fn add_deposit(&self, call: &mut ScriptInvocation<'_>, deposit: &Deposit) {
        let Kept { bytes, base, ends } = &deposit.kept;
        call.arg(&deposit.variant[..])
            .arg(&bytes[..])
            .arg(self.redis_time(*base))
            .arg(self.redis_time(*ends));
        for tag in deposit.tags.iter() {
            call.arg(tag);
        }
    }

    /// Catches up unless that has been done since this connection opened.
    pub(super) async fn join(self: &Arc<Self>, connection: &Arc<Connection>) -> Result<(), String> {
        if self.generation.load(SeqCst) == connection.generation {
            return Ok(());
        }
        // It takes locks, and the caller may be a read that stops being polled.
        let (partition, connection) = (self.clone(), connection.clone());
        tokio::spawn(async move { partition.catch_up(&connection, true).await })
            .await
            .map_err(|error| error.to_string())?
    }

    /// Applies the events that this node has missed, or drops every entry if they are gone.
    pub(super) async fn catch_up(&self, connection: &Connection, once: bool) -> Result<(), String> {
        let mut applied = self.applied.lock().await;
        if once && self.generation.load(SeqCst) == connection.generation {
            return Ok(());
        }
        let (mut call, from) = (self.call("sync"), applied.clone().unwrap_or_default());
        call.arg(&from.epoch[..]).arg(from.number);
        let (place, (complete, events)) =
            self.run::<(bool, Vec<Vec<u8>>)>(connection, &call).await?;
        let has_entries = || self.group.upgrade().is_some_and(|group| group.stats().hot.items > 0);
        if applied.is_some() && !complete
            || applied.is_none() && (self.loaded_blind.load(SeqCst) || has_entries())
        {
            self.apply_targets(&[Target::All], None).await;
        }
        for event in events {
            self.apply(&Event::decode(event.into()), None).await;
        }
        *applied = Some(place);
        self.generation.store(connection.generation, SeqCst);
        Ok(())
    }

    /// Applies an event if it is the next one. A repeat is dropped, and a gap is read from the
    /// log, so events take effect in Redis's order however they arrive.
    pub(super) async fn deliver(
        &self,
        connection: &Connection,
        place: Place,
        event: &Event,
        value: Option<Kept>,
    ) -> Result<(), String> {
        {
            let mut applied = self.applied.lock().await;
            match applied.as_ref().filter(|applied| applied.epoch == place.epoch) {
                Some(applied) if place.number <= applied.number => return Ok(()),
                Some(before) if place.number == before.number + 1 => {
                    // A fetch may already have shown this node something later.
                    let is_latest = || self.seen.lock().place.number <= place.number;
                    let own = event.writer == self.node.run();
                    self.apply(
                        event,
                        value.map(|kept| Pushed { kept, own, is_latest: &is_latest }),
                    )
                    .await;
                    *applied = Some(place);
                    return Ok(());
                }
                _ => {}
            }
        }
        self.catch_up(connection, false).await
    }

    pub(super) async fn hear(&self, connection: &Connection, message: &Message) {
        let place = Place { epoch: message.epoch.to_vec(), number: message.number };
        let value = message.value.clone().map(|value| self.kept(value));
        // A failure breaks the connection, and the next one catches up.
        let _failed = self.deliver(connection, place, &message.event, value).await;
    }

    async fn apply(&self, event: &Event, pushed: Option<Pushed<'_>>) {
        // Applying it a second time would void loads that started after the first.
        if !(event.by_ring && self.node.is_in_touch_with(event.writer)) {
            self.apply_targets(&event.targets, pushed).await;
        }
    }

    async fn apply_targets(&self, targets: &[Target], pushed: Option<Pushed<'_>>) {
        if let Some(group) = self.group.upgrade() {
            group.receive(targets, pushed).await;
        }
    }

    /// Deletes what removals have only hidden, a few hundred keys at a time.
    pub(super) async fn tidy(&self, connection: &Connection) {
        while self.untidy.load(SeqCst) && !self.bus.settings.read_only {
            let mut call = self.call("tidy");
            call.arg(u8::from(
                self.tidied.swap(connection.generation, SeqCst) != connection.generation,
            ));
            if self.run::<i64>(connection, &call).await.is_err() {
                return;
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    pub(super) fn is_named(&self, name: &Bytes) -> bool {
        self.name.as_bytes() == name
    }
}
