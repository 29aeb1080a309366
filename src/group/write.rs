//! Removals and `set`, across the cluster.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    Group,
    flight::{Pilot, Role},
    policy::Rules,
};
use crate::{
    body::{Content, Payload},
    cluster::{Cause, Session},
    entry::{Answer, Item, Share, Target},
    error::WriteError,
    peer::{
        message::{Call, Message, Record},
        stream::{Lost, Stream},
    },
};

/// The bytes of keys in one invalidation. A longer list is split.
const RECORD_BYTES: usize = 4 << 20;

/// Runs a write on its own task: one that stopped half-way would leave the members disagreeing.
async fn to_the_end(
    write: impl Future<Output = Result<(), WriteError>> + Send + 'static,
) -> Result<(), WriteError> {
    tokio::spawn(write).await.unwrap_or_else(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => Err(WriteError::Closed),
    })
}

impl<P: Rules> Group<P> {
    pub(crate) async fn remove_everywhere(
        self: &Arc<Self>,
        mut targets: Vec<Target>,
    ) -> Result<(), WriteError> {
        self.check_open()?;
        targets.iter().try_for_each(Target::check)?;
        let group = self.clone();
        to_the_end(async move {
            let mut outcome = Ok(());
            while !targets.is_empty() {
                let mut bytes = 0;
                let count = targets.iter().take_while(|target| {
                    bytes += target.bytes().len() + 48;
                    bytes <= RECORD_BYTES
                });
                let rest = targets.split_off(count.count());
                let batch = std::mem::replace(&mut targets, rest);
                let record = group.node().issue(group.name.clone(), batch, Cause::Removal, || ());
                outcome = WriteError::merge(outcome, group.node().broadcast(record.await).await);
            }
            outcome
        })
        .await
    }

    /// The owner stores the value and invalidates its key in one step, so it orders concurrent
    /// writes, and the other members fetch the winner from it.
    pub(crate) async fn set(
        self: &Arc<Self>,
        key: Bytes,
        item: Item<P::Head>,
    ) -> Result<(), WriteError> {
        self.check_open()?;
        Target::Key(key.clone()).check()?;
        item.tags.check()?;
        let encoded = self.policy.encode_head(&item.head, self.clock.now());
        let size = encoded.map_err(|error| WriteError::Encode(error.to_string()))?.len();
        WriteError::check_size("value", size, self.settings.max_value())?;
        let group = self.clone();
        to_the_end(async move {
            group.node().settle().await;
            let mut failed = Vec::new();
            let record = loop {
                let Some(owner) = group.node().find_owner(&key, &failed).await else {
                    break group.install(&group.claim(key, Role::Setting).await, item).await;
                };
                match group.set_at(&owner, &key, &item).await {
                    Ok(record) => break record,
                    Err(Lost) => failed.push(owner.hello.run),
                }
            };
            group.node().broadcast(record).await
        })
        .await
    }

    /// The value is only sent once the owner holds the right to store it. So a request that sat
    /// in a frozen owner's socket while this node gave up cannot bring its value back later.
    async fn set_at(
        &self,
        owner: &Session,
        key: &Bytes,
        item: &Item<P::Head>,
    ) -> Result<Arc<Record>, Lost> {
        let stream = owner.call(self.node(), &self.name, Call::Set(key.clone()));
        let Message::Ready = stream.recv().await? else { return Err(Lost) };
        let answer = Answer::new(item.clone(), Share::Store, Payload::empty());
        stream.send(&self.pack(answer, self.clock.now()).map_err(|_| Lost)?.message);
        let Message::Invalidate(record) = stream.recv_last().await? else { return Err(Lost) };
        self.node().accept(owner, record.clone()).await?;
        Ok(record)
    }

    pub(super) async fn serve_set(
        &self,
        peer: &Session,
        stream: Stream,
        key: Bytes,
    ) -> Result<(), Lost> {
        self.node().settle().await;
        self.node().catch_up(peer).await?;
        let pilot = self.claim(Bytes::copy_from_slice(&key), Role::Setting).await;
        let ready = self.clock.now();
        stream.send(&Message::Ready);
        let Message::Parcel(parcel) = stream.recv().await? else { return Err(Lost) };
        let answer = self.unpack(parcel, Payload::empty(), ready).ok_or(Lost)?;
        stream.send_last(&Message::Invalidate(self.install(&pilot, answer.item).await));
        Ok(())
    }

    /// If a removal has overtaken the claim, the two were concurrent, and the removal wins.
    async fn install(&self, pilot: &Pilot<P>, item: Item<P::Head>) -> Arc<Record> {
        let targets = vec![Target::Key(pilot.flight.key.clone())];
        let store = || {
            self.commit(pilot, item, &Content::default(), false);
        };
        self.node().issue(self.name.clone(), targets, Cause::LocalSet, store).await
    }

    fn check_open(&self) -> Result<(), WriteError> {
        if self.node().is_closed() { Err(WriteError::Closed) } else { Ok(()) }
    }
}
