//! A node's turn to load a key.

use std::time::Duration;

use tokio::{sync::oneshot, time::timeout};

use super::{
    follower::Watching,
    script::{Loaded, LogPosition, Operation},
};
use crate::{
    cluster::shared_store::{SharedWrite, StorePermit},
    entry::Tags,
    random,
};

/// The lock lasts three times this, so it ends soon after its holder dies.
const RENEW_EVERY: Duration = Duration::from_secs(1);

/// A lock's token names its holder's run, so that nobody waits for a member that has gone.
pub(super) fn token(run: u64) -> String {
    format!("{run:016x}:{:016x}", random::id())
}

pub(super) fn holder(token: &[u8]) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(token).ok()?.split_once(':')?.0, 16).ok()
}

/// How the load ended: with an entry to keep, or with none.
struct LoadPermit(oneshot::Sender<Option<SharedWrite>>);

impl StorePermit for LoadPermit {
    fn keep(self: Box<Self>, entry: SharedWrite) {
        let _unheard = self.0.send(Some(entry));
    }

    fn discard(self: Box<Self>) {
        let _unheard = self.0.send(None);
    }
}

/// `start` is where the log stood before the load. Redis refuses the result if any event since
/// then matches it.
pub(super) fn begin(
    load: Watching,
    lock: Option<String>,
    start: LogPosition,
) -> Box<dyn StorePermit> {
    let (client, (turn, ending)) = (load.follower.partition.client.clone(), oneshot::channel());
    if !client.settings.read_only {
        let holding = hold(load, lock, start, ending);
        client.node.tasks.spawn(async move { holding.await.unwrap_or_default() });
    }
    Box::new(LoadPermit(turn))
}

async fn hold(
    load: Watching,
    lock: Option<String>,
    start: LogPosition,
    mut ending: oneshot::Receiver<Option<SharedWrite>>,
) -> Result<(), String> {
    let (partition, key, lock) = (&load.follower.partition, load.key(), lock.as_deref());
    let ending = loop {
        if let Ok(ending) = timeout(RENEW_EVERY, &mut ending).await {
            break ending;
        } else if let (Some(lock), Ok(connection)) = (lock, partition.client.connection().await) {
            let _lost = partition.run::<i64>(&connection, Operation::Renew { key, lock }).await;
        }
    };
    let (result, tags) = match &ending {
        Ok(Some(entry)) => (Loaded::Keep(partition.stored(entry)), &entry.tags),
        Ok(None) => (Loaded::Discard, &Tags::default()),
        Err(_) if lock.is_some() => (Loaded::Nothing, &Tags::default()),
        Err(_) => return Ok(()),
    };
    let finish = Operation::Finish { key, lock, start: load.unchecked_from(start, tags), result };
    partition.run::<i64>(&*partition.client.connection().await?, finish).await.map(drop)
}
