//! A node's turn to load a key.

use std::{pin::pin, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use tokio::{sync::oneshot, time::sleep};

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

type Released = BoxFuture<'static, ()>;

struct LoadPermit {
    /// How the load ended: with an entry to keep, or with none.
    ending: oneshot::Sender<Option<SharedWrite>>,
    released: Option<oneshot::Sender<Released>>,
}

impl StorePermit for LoadPermit {
    fn unlock_when(&mut self, released: Released) {
        let _unheard = self.released.take().map(|sender| sender.send(released));
    }

    fn keep(self: Box<Self>, entry: SharedWrite) {
        let _unheard = self.ending.send(Some(entry));
    }

    fn discard(self: Box<Self>) {
        let _unheard = self.ending.send(None);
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
    let (released, told) = oneshot::channel::<Released>();
    if !client.settings.read_only {
        let holding = hold(load, lock, start, ending, async {
            told.await.ok()?.await;
            Some(())
        });
        client.node.tasks.spawn(async move { holding.await.unwrap_or_default() });
    }
    Box::new(LoadPermit { ending: turn, released: Some(released) })
}

async fn hold(
    load: Watching,
    lock: Option<String>,
    start: LogPosition,
    mut ending: oneshot::Receiver<Option<SharedWrite>>,
    released: impl Future<Output = Option<()>>,
) -> Result<(), String> {
    let (partition, key, mut lock) = (&load.follower.partition, load.key(), lock.as_deref());
    let mut released = pin!(released.fuse());
    let ending = loop {
        let operation = tokio::select! {
            biased;
            ending = &mut ending => break ending,
            Some(()) = &mut released => lock.take().map(|lock| Operation::Unlock { key, lock }),
            () = sleep(RENEW_EVERY) => lock.map(|lock| Operation::Renew { key, lock }),
        };
        if let (Some(operation), Ok(connection)) = (operation, partition.client.connection().await)
        {
            let _lost = partition.run::<i64>(&connection, operation).await;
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
