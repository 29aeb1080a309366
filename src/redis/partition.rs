//! One hash slot's worth of a group: calling the script there, and telling the time by it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use redis::{FromRedisValue, RedisResult};
use tokio::time::{sleep, timeout};

use super::{
    client::{Client, Connection},
    event::Value,
    script::{Call, LogPosition, Operation, Stored},
};
use crate::{
    BackgroundError,
    cluster::shared_store::{EncodedEntry, SharedWrite},
    random,
    time::Tick,
};

/// The latest reply. Redis read its clock between `sent` and `received`.
#[derive(Clone, Debug)]
struct Seen {
    place: LogPosition,
    millis: u64,
    sent: Tick,
    received: Tick,
}

/// The timeouts that a bulky operation may spend behind others that are being answered.
pub(super) const BULK_TIMEOUTS: u32 = 10;

enum Late {
    /// Redis has answered nothing for a whole timeout.
    Silent,
    /// Redis is well, and busy with the operations before this one.
    Queued,
}

async fn in_time(
    connection: &Connection,
    call: &Call<'_>,
    limit: Duration,
) -> Result<RedisResult<redis::Value>, Late> {
    let (mut reply, replies) = (connection.commands.run(call), &connection.bulk_replies);
    if !call.operation.is_bulky() {
        return timeout(limit, reply).await.map_err(|_| Late::Silent);
    }
    for _ in 0..BULK_TIMEOUTS {
        let before = replies.load(SeqCst);
        match timeout(limit, &mut reply).await {
            Ok(reply) => {
                replies.fetch_add(1, SeqCst);
                return Ok(reply);
            }
            Err(_) if replies.load(SeqCst) == before => return Err(Late::Silent),
            Err(_) => {}
        }
    }
    Err(Late::Queued)
}

pub(super) struct Partition {
    pub(super) client: Arc<Client>,
    /// The name of its state key.
    pub(super) name: String,
    seen: Mutex<Seen>,
    untidy: AtomicBool,
    /// The connection over which it last tidied.
    tidied: AtomicU64,
}

impl Partition {
    pub(super) fn new(client: Arc<Client>, name: String) -> Self {
        let seen = Seen {
            place: LogPosition::default(),
            millis: 0,
            sent: Tick::ZERO,
            received: Tick::ZERO,
        };
        let (untidy, tidied) = Default::default();
        Self { client, name, seen: Mutex::new(seen), untidy, tidied }
    }

    /// The furthest that any reply has shown the log to be.
    pub(super) fn seen(&self) -> LogPosition {
        self.seen.lock().place.clone()
    }

    pub(super) async fn run<T: FromRedisValue>(
        &self,
        connection: &Connection,
        operation: Operation<'_>,
    ) -> Result<(LogPosition, T), String> {
        let Client { settings, node, .. } = &*self.client;
        let spare_epoch =
            if settings.read_only { String::new() } else { format!("{:016x}", random::id()) };
        let call = Call { partition: &self.name, seen: self.seen(), spare_epoch, operation };
        let sent = node.clock.now();
        let reply = in_time(connection, &call, settings.timeout);
        let reply = match connection.broken.run_until_cancelled(reply).await {
            None => return Err("the connection broke".into()),
            Some(Err(Late::Queued)) => return Err("it has too many entries to send".into()),
            Some(Err(Late::Silent)) => Err("it did not answer in time".into()),
            Some(Ok(Err(error))) => Err(error.to_string()),
            Some(Ok(Ok(value))) => {
                redis::from_redis_value(value).map_err(|error| error.to_string())
            }
        };
        let (epoch, number, millis, untidy, result): (Vec<u8>, u64, u64, bool, T) =
            reply.map_err(|cause| {
                // A full Redis still serves reads and removals.
                let is_full = cause.contains("OOM");
                let cause = self.client.report(BackgroundError::Redis, cause);
                if !is_full {
                    connection.broken.cancel();
                }
                cause
            })?;
        let (place, mut seen) =
            (LogPosition { epoch: Bytes::from(epoch), number }, self.seen.lock());
        if place.epoch != seen.place.epoch || place.number >= seen.place.number {
            *seen = Seen { place: place.clone(), millis, sent, received: node.clock.now() };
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
    pub(super) fn entry(&self, (bytes, base, ends): Value) -> EncodedEntry {
        let seen = self.seen.lock();
        let tick = |millis: u64| match millis.checked_sub(seen.millis + 1) {
            Some(ahead) => seen.sent.plus(Duration::from_millis(ahead)),
            None => seen.sent.minus(Duration::from_millis(seen.millis + 1 - millis)),
        };
        EncodedEntry {
            bytes,
            base: tick(base),
            ends: if ends == 0 { Tick::NEVER } else { tick(ends) },
        }
    }

    pub(super) fn stored<'a>(
        &self,
        SharedWrite { entry, variant, tags, .. }: &'a SharedWrite,
    ) -> Stored<'a> {
        let (base, ends) = (self.redis_time(entry.base), self.redis_time(entry.ends));
        Stored { variant, bytes: &entry.bytes, base, ends, tags }
    }

    /// Deletes what removals have only hidden, a few hundred keys at a time.
    pub(super) async fn tidy(&self, connection: &Connection) {
        while self.untidy.load(SeqCst) && !self.client.settings.read_only {
            let from_the_start =
                self.tidied.swap(connection.generation, SeqCst) != connection.generation;
            if self.run::<i64>(connection, Operation::Tidy { from_the_start }).await.is_err() {
                return;
            }
            sleep(Duration::from_millis(2)).await;
        }
    }
}
