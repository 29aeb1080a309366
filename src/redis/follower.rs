//! Following one partition's log, and applying its events to the group.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use bytes::Bytes;
use futures::future::OptionFuture;
use parking_lot::Mutex;

use super::{
    client::Connection,
    event::{Event, Message},
    partition::Partition,
    retries::RetryQueue,
    script::{LogPosition, Operation},
};
use crate::{
    BackgroundError,
    cluster::{
        AnyGroup,
        shared_store::{EncodedEntry, Pushed},
    },
    entry::{Effect, Tags, Target},
    peer::message::Mark,
    removals::{Bringing, Cause, Hashing, Removals, Validity, Watch},
    stats::Limit,
};

/// The bytes of removed tags and prefixes that are remembered for a group's running loads.
const MAX_REMOVALS: usize = 4 << 20;

/// The right to apply events, which take effect in Redis's order.
type ApplyGuard<'a> = tokio::sync::MutexGuard<'a, ()>;

/// What a group's partitions share.
pub(super) struct Followed {
    pub(super) name: Bytes,
    pub(super) group: Weak<dyn AnyGroup>,
    pub(super) retries: Mutex<RetryQueue>,
    hashing: Hashing,
    /// Every event, even one that the ring delivers, against the loads that Redis is to keep.
    removals: Mutex<Removals>,
}

impl Followed {
    pub(super) fn new(name: &str, group: Weak<dyn AnyGroup>) -> Arc<Self> {
        let (name, removals) =
            (Bytes::copy_from_slice(name.as_bytes()), Removals::new(MAX_REMOVALS));
        let (retries, hashing) = (Mutex::default(), Hashing::new());
        Arc::new(Self { name, group, retries, hashing, removals: Mutex::new(removals) })
    }

    pub(super) fn count(&self, limit: Limit) {
        self.group.upgrade().inspect(|group| group.count(limit));
    }

    fn note(&self, targets: &[Target]) {
        self.removals.lock().finish(&self.hashing.removal(targets, Cause::Removal));
    }
}

#[derive(Debug, Default)]
struct Progress {
    /// `None` until this node has first seen the log.
    applied: Option<LogPosition>,
    /// The last place that the ring's own log may say nothing about.
    marked: LogPosition,
    /// This node has itself applied an outsider's event from this log.
    witnessed: bool,
    /// Events before this place were missed, and taken to be the ring's own.
    skipped_to: Option<LogPosition>,
}

pub(super) struct Follower {
    pub(super) partition: Partition,
    followed: Arc<Followed>,
    progress: Mutex<Progress>,
    turn: tokio::sync::Mutex<()>,
    /// The connection over which it last caught up.
    generation: AtomicU64,
    /// The group took a value from elsewhere while this node could not see the log.
    went_without: AtomicBool,
}

impl Follower {
    pub(super) fn new(partition: Partition, followed: Arc<Followed>) -> Arc<Self> {
        let (progress, turn, generation, went_without) = Default::default();
        Arc::new(Self { partition, followed, progress, turn, generation, went_without })
    }

    pub(super) fn has_seen_log(&self) -> bool {
        self.generation.load(SeqCst) > 0
    }

    pub(super) fn go_without(&self) {
        self.went_without.store(true, SeqCst);
    }

    /// Catches up unless that has been done since this connection opened.
    pub(super) async fn join(self: &Arc<Self>, connection: &Arc<Connection>) -> Result<(), String> {
        if self.generation.load(SeqCst) == connection.generation {
            return Ok(());
        }
        let (this, connection) = (self.clone(), connection.clone());
        let join = async move {
            let turn = this.turn.lock().await;
            if this.generation.load(SeqCst) == connection.generation {
                return Ok(());
            }
            this.sync(&turn, &connection).await
        };
        let joined = self.partition.client.node.tasks.run_to_the_end(join).await;
        joined.unwrap_or(Err("the node has stopped".into()))
    }

    pub(super) async fn catch_up(&self, connection: &Connection) -> Result<(), String> {
        self.sync(&self.turn.lock().await, connection).await
    }

    async fn sync(&self, turn: &ApplyGuard<'_>, connection: &Connection) -> Result<(), String> {
        let applied = self.progress.lock().applied.clone();
        let sync = Operation::Sync { from: applied.clone().unwrap_or_default() };
        let (place, (is_complete, events)) =
            self.partition.run::<(bool, Vec<Vec<u8>>)>(connection, sync).await?;
        let is_whole = is_complete && applied.is_some();
        if applied.is_none() {
            self.catch_disk_up(connection).await?;
        }
        self.mark((!is_whole).then(|| place.clone()));
        if !is_whole && (applied.is_some() || self.went_without.load(SeqCst)) {
            self.lose_events(turn, &place).await;
        }
        let first = place.number.saturating_sub(events.len() as u64) + 1;
        for (number, event) in (first..).zip(events) {
            let place = LogPosition { number, ..place.clone() };
            self.apply(turn, place, &Event::decode(event.into()), None).await;
        }
        self.note_applied(place);
        self.generation.store(connection.generation, SeqCst);
        Ok(())
    }

    fn note_applied(&self, place: LogPosition) {
        let Partition { client, name, .. } = &self.partition;
        if self.progress.lock().applied.replace(place.clone()).as_ref() != Some(&place) {
            client
                .node
                .disk
                .iter()
                .for_each(|disk| disk.set_log_position(name, &place.epoch, place.number));
        }
    }

    /// Applies to the disk what was removed since the last run. Nothing is read from it before this.
    async fn catch_disk_up(&self, connection: &Connection) -> Result<(), String> {
        let (node, group) = (&self.partition.client.node, &self.followed.name);
        let Some(disk) = &node.disk else { return Ok(()) };
        if let Some((epoch, number)) = disk.last_log_position(&self.partition.name) {
            let sync = Operation::Sync { from: LogPosition { epoch, number } };
            let (_, (is_complete, events)) =
                self.partition.run::<(bool, Vec<Vec<u8>>)>(connection, sync).await?;
            if is_complete {
                for event in events.into_iter().map(|event| Event::decode(event.into())) {
                    OptionFuture::from(disk.clone().remove(group, &event.targets, event.effect))
                        .await;
                }
                return Ok(());
            }
            self.followed.count(Limit::RedisLog);
        }
        OptionFuture::from(disk.clone().remove(group, &[Target::All], Effect::Remove)).await;
        Ok(())
    }

    /// The events before `place` can no longer be had. If only the ring writes, it has them all.
    async fn lose_events(&self, turn: &ApplyGuard<'_>, place: &LogPosition) {
        self.followed.note(&[Target::All]);
        if self.partition.client.has_outside_writers() {
            if self.followed.group.upgrade().is_some_and(|group| !group.is_empty()) {
                let group = String::from_utf8_lossy(&self.followed.name);
                self.partition.client.node.tasks.report(&BackgroundError::Redis(format!(
                    "it has lost the log of the group {group:?}, so this node drops its entries; unless \
                     Redis restarted or was out of reach, set a volatile-* maxmemory-policy"
                )));
            }
            return self.drop_entries(turn).await;
        }
        self.followed.count(Limit::RedisLogSkipped);
        self.progress.lock().skipped_to = Some(place.clone());
    }

    async fn drop_entries(&self, _: &ApplyGuard<'_>) {
        if let Some(group) = self.followed.group.upgrade() {
            group.drop_entries(Limit::RedisLog).await;
        }
        self.progress.lock().skipped_to = None;
    }

    /// Applies an event if it is the next one. A repeat is dropped, and a gap is read from the
    /// log, so events take effect in Redis's order however they arrive.
    pub(super) async fn deliver(
        &self,
        connection: &Connection,
        place: LogPosition,
        event: &Event,
        value: Option<EncodedEntry>,
    ) -> Result<(), String> {
        let turn = self.turn.lock().await;
        let applied = self.progress.lock().applied.clone();
        match applied.filter(|applied| applied.epoch == place.epoch).map(|applied| applied.number) {
            Some(applied) if place.number <= applied => {}
            Some(applied) if place.number == applied + 1 => {
                self.apply(&turn, place, event, value).await
            }
            _ => self.sync(&turn, connection).await?,
        }
        Ok(())
    }

    pub(super) async fn hear(&self, connection: &Connection, message: &Message) {
        let place =
            LogPosition { epoch: Bytes::copy_from_slice(&message.epoch), number: message.number };
        let value = message.value.clone().map(|value| self.partition.entry(value));
        // A failure breaks the connection, and the next one catches up.
        let _failed = self.deliver(connection, place, &message.event, value).await;
    }

    async fn apply(
        &self,
        _: &ApplyGuard<'_>,
        place: LogPosition,
        event: &Event,
        value: Option<EncodedEntry>,
    ) {
        let (client, node) = (&self.partition.client, &self.partition.client.node);
        self.followed.note(&event.targets);
        // Applying it a second time would overtake loads that started after the first.
        let is_repeat = event.by_ring
            || event.is_widened
                && self.followed.retries.lock().has_just_overflowed(node.clock.now());
        if !(is_repeat && node.members.is_in_touch_with(event.writer))
            && let Some(group) = self.followed.group.upgrade()
        {
            // Zero is for no writer, and stands for one whose event could not be read.
            let is_outside = client.note_writer(event.writer.max(1));
            self.progress.lock().witnessed |= is_outside;
            self.mark(Some(place.clone()));
            // A fetch may already have shown this node something later, and so may the ring, whose
            // removals can arrive before an earlier event does.
            let is_latest =
                || self.partition.seen().number <= place.number && !node.members.has_peers();
            let own = event.writer == node.members.me().run;
            let pushed = value.map(|entry| Pushed { entry, own, is_latest: &is_latest });
            group.invalidate(&event.targets, event.effect, pushed).await;
        }
        self.note_applied(place);
    }

    /// Tells the barrier how far peers must have got, and whether an outsider writes.
    fn mark(&self, moved_to: Option<LogPosition>) {
        let (client, mut progress) = (&self.partition.client, self.progress.lock());
        if let Some(place) = moved_to {
            progress.marked = place;
        }
        let outsider = client.outsider();
        progress.witnessed &= outsider.is_some();
        client.node.invalidations.set_mark(Mark {
            group: self.followed.name.clone(),
            source: Bytes::copy_from_slice(self.partition.name.as_bytes()),
            epoch: progress.marked.epoch.clone(),
            number: progress.marked.number,
            outsider: outsider.unwrap_or(0),
            witnessed: progress.witnessed,
        });
    }

    pub(super) fn has(&self, mark: &Mark) -> bool {
        let covers = |at: &LogPosition| at.epoch == mark.epoch && at.number >= mark.number;
        let is_applied = self.progress.lock().applied.as_ref().is_some_and(covers);
        is_applied && !self.was_wrong_to_skip(mark)
    }

    /// Whether a peer has seen an outsider's event that may be among those that this node skipped.
    fn was_wrong_to_skip(&self, mark: &Mark) -> bool {
        let may_hide = |to: &LogPosition| to.epoch != mark.epoch || to.number >= mark.number;
        mark.witnessed
            && self.progress.lock().skipped_to.as_ref().is_some_and(may_hide)
            && !self.partition.client.node.members.has_met(mark.outsider)
    }

    /// Redis's present is past every mark, so it is enough to catch up now. Without Redis, a node
    /// may still answer if only the ring writes.
    pub(super) async fn reach(&self, mark: &Mark) -> bool {
        let client = &self.partition.client;
        let (connection, turn) = (client.connection().await, self.turn.lock().await);
        if self.was_wrong_to_skip(mark) {
            self.drop_entries(&turn).await;
        }
        match connection {
            _ if self.has(mark) => true,
            Ok(connection) if self.sync(&turn, &connection).await.is_ok() => true,
            _ => !client.has_outside_writers(),
        }
    }

    /// Begins before the fetch that may give the turn to load.
    pub(super) fn watch(self: &Arc<Self>, key: Bytes) -> Watching {
        let key = self.followed.hashing.key(key);
        Watching {
            watch: self.followed.removals.lock().start(key, Bringing::Load),
            follower: self.clone(),
        }
    }
}

/// A load whose result Redis may keep.
pub(super) struct Watching {
    pub(super) follower: Arc<Follower>,
    watch: Watch,
}

impl Watching {
    pub(super) fn key(&self) -> &[u8] {
        &self.watch.key.bytes
    }

    /// The place from which Redis must check the result against its log. This node has seen most
    /// events since `start` itself, so a slow load is not refused just because there were many.
    pub(super) fn unchecked_from(&self, start: LogPosition, tags: &Tags) -> LogPosition {
        let Follower { followed, progress, .. } = &*self.follower;
        let (applied, tags) =
            (progress.lock().applied.clone(), followed.hashing.tags(self.key(), tags));
        let is_current = followed.removals.lock().check(&self.watch, &tags) == Validity::Current;
        applied
            .filter(|at| is_current && at.epoch == start.epoch && at.number > start.number)
            .unwrap_or(start)
    }
}

impl Drop for Watching {
    fn drop(&mut self) {
        self.follower.followed.removals.lock().end(&self.watch);
    }
}
