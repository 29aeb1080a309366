//! A node's turn to load a key.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::{sync::oneshot, time::timeout};

use super::partition::{Partition, Place};
use crate::cluster::tier::{Deposit, Permit};

/// The lock lasts three times this, so it ends soon after its holder dies.
const RENEW_EVERY: Duration = Duration::from_secs(1);

/// How the load ended: with an entry to keep, or with none.
pub(super) struct Turn(oneshot::Sender<Option<Deposit>>);

impl Permit for Turn {
    fn keep(self: Box<Self>, entry: Deposit) {
        let _unheard = self.0.send(Some(entry));
    }

    fn discard(self: Box<Self>) {
        let _unheard = self.0.send(None);
    }
}

impl Turn {
    /// `start` is where the log stood before the load. Redis refuses the result if any event
    /// since then matches it.
    pub(super) fn begin(
        partition: &Arc<Partition>,
        key: &Bytes,
        lock: Option<String>,
        start: Place,
    ) -> Self {
        let (turn, ending) = oneshot::channel();
        if !partition.bus.settings.read_only {
            let holding = hold(partition.clone(), key.clone(), lock, start, ending);
            partition.node.spawn(async move { holding.await.unwrap_or_default() });
        }
        Self(turn)
    }
}

async fn hold(
    partition: Arc<Partition>,
    key: Bytes,
    lock: Option<String>,
    start: Place,
    mut ending: oneshot::Receiver<Option<Deposit>>,
) -> Result<(), String> {
    let call = |operation| {
        let mut call = partition.call(operation);
        call.arg(&key[..]).arg(lock.as_deref().unwrap_or("none"));
        call
    };
    let ending = loop {
        if let Ok(ending) = timeout(RENEW_EVERY, &mut ending).await {
            break ending;
        } else if let (Some(_), Ok(connection)) = (&lock, partition.bus.connection().await) {
            let _lost = partition.run::<i64>(&connection, &call("renew")).await;
        }
    };
    let mut finish = call("finish");
    finish.arg(&start.epoch[..]).arg(start.number);
    match ending {
        Ok(Some(entry)) => partition.add_deposit(finish.arg("keep"), &entry),
        Ok(None) => _ = finish.arg("discard"),
        Err(_) if lock.is_some() => _ = finish.arg("pass"),
        Err(_) => return Ok(()),
    }
    partition.run::<i64>(&*partition.bus.connection().await?, &finish).await.map(drop)
}
