//! Removals and `set`, across the cluster.
//!
//! The shared store is always changed first. Otherwise a member that had just let go of a value
//! could fetch it from there again.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    Group,
    flight::{Pilot, Role},
    policy::Rules,
};
use crate::{
    body::{Content, Payload},
    cluster::{
        Session,
        tier::{Change, Deposit},
    },
    entry::{Answer, Item, Share, Target},
    error::WriteError,
    peer::{
        message::{Call, Message, Record, RecordKind},
        stream::{Lost, Stream},
    },
};

type Written = Result<(), WriteError>;

/// The bytes of keys in one invalidation. A longer list is split.
const RECORD_BYTES: usize = 4 << 20;
const SET: RecordKind = RecordKind { set: true, owed: false };

/// Runs a write on its own task: one that stopped half-way would leave the members disagreeing.
async fn to_the_end(write: impl Future<Output = Written> + Send + 'static) -> Written {
    tokio::spawn(write).await.unwrap_or_else(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => Err(WriteError::Closed),
    })
}

impl<P: Rules> Group<P> {
    pub(crate) async fn remove_everywhere(self: &Arc<Self>, targets: Vec<Target>) -> Written {
        self.check_open()?;
        targets.iter().try_for_each(Target::check)?;
        let group = self.clone();
        to_the_end(async move { group.change(targets, None, false).await }).await
    }

    /// With `push`, nodes that hear of it through the shared store are sent the value.
    pub(crate) async fn set(
        self: &Arc<Self>,
        key: Bytes,
        item: Item<P::Head>,
        push: bool,
    ) -> Written {
        self.check_open()?;
        let targets = vec![Target::Key(key.clone())];
        targets.iter().try_for_each(Target::check)?;
        item.tags.check()?;
        let unencodable = |error: crate::BoxError| WriteError::Encode(error.to_string());
        let size =
            self.policy.encode_head(&item.head, self.clock.now()).map_err(unencodable)?.len();
        WriteError::check_size("value", size, self.settings.max_value())?;
        let shared = self.tier.as_ref().map(|_| self.deposit(&item, &Content::default()));
        let (group, shared) = (self.clone(), shared.transpose().map_err(unencodable)?);
        to_the_end(async move {
            match shared {
                Some(value) => group.change(targets, Some(value), push).await,
                None => group.set_at_owner(key, item).await,
            }
        })
        .await
    }

    async fn change(
        &self,
        mut targets: Vec<Target>,
        value: Option<Deposit>,
        push: bool,
    ) -> Written {
        let mut outcome = Ok(());
        if let Some(tier) = &self.tier {
            let by_ring = self.node().has_peers();
            outcome = tier.write(Change { targets: targets.clone(), value, push, by_ring }).await;
            if outcome == Err(WriteError::ReadOnly) || outcome.is_ok() && !by_ring {
                return outcome;
            }
        }
        let kind = RecordKind { set: false, owed: outcome.is_err() };
        while !targets.is_empty() {
            let mut bytes = 0;
            let fitting = targets.iter().take_while(|target| {
                bytes += target.bytes().len() + 48;
                bytes <= RECORD_BYTES
            });
            let rest = targets.split_off(fitting.count());
            let batch = std::mem::replace(&mut targets, rest);
            let record = self.node().issue(self.name.clone(), batch, kind, || ()).await;
            outcome = WriteError::merge(outcome, self.node().broadcast(record, None).await);
        }
        outcome
    }

    /// The owner stores the value and invalidates its key in one step, so it orders concurrent
    /// writes, and the other members fetch the winner from it.
    async fn set_at_owner(&self, key: Bytes, item: Item<P::Head>) -> Written {
        self.node().settle().await;
        let mut failed = Vec::new();
        while let Some(owner) = self.node().find_owner(&key, &failed).await {
            match self.set_at(&owner, &key, &item).await {
                Ok(record) => return self.node().broadcast(record, Some(owner.hello.run)).await,
                Err(Lost) => failed.push(owner.hello.run),
            }
        }
        let record = self.install(&self.claim(key, Role::Setting).await, item).await;
        self.node().broadcast(record, None).await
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
        match stream.recv_last().await? {
            Message::Invalidate(record) => {
                self.node().accept(owner, record.clone()).await.map(|()| record)
            }
            // An owner that keeps no log leaves the numbering to this node.
            Message::Done => Ok(self
                .node()
                .issue(self.name.clone(), vec![Target::Key(key.clone())], SET, || ())
                .await),
            _ => Err(Lost),
        }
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
        let store = || _ = self.commit(pilot, item, &Content::default(), false);
        self.node().issue(self.name.clone(), targets, SET, store).await
    }

    /// Replaces or removes a key on this node alone, for a peer that tells each member itself.
    #[cfg(feature = "go")]
    pub(crate) async fn write_here(
        self: &Arc<Self>,
        key: Bytes,
        item: Option<Item<P::Head>>,
    ) -> Written {
        let (group, target) = (self.clone(), Target::Key(key.clone()));
        target.check()?;
        to_the_end(async move {
            let _gate = group.node().gate.close().await;
            group.apply(&[target], crate::cluster::Cause::Removal).await;
            item.into_iter().for_each(|item| group.put(&key, item));
            Ok(())
        })
        .await
    }

    fn check_open(&self) -> Written {
        if self.node().is_closed() { Err(WriteError::Closed) } else { Ok(()) }
    }
}
