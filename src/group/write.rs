//! Removals and `set`, across the cluster.
//!
//! The shared store is always changed first. Otherwise a member that had just let go of a value
//! could fetch it from there again.

use std::sync::Arc;

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};

use super::{
    Group, encoded,
    flight::table::Claim,
    invalidate::{apply, replace},
    policy::Rules,
    wire,
};
use crate::{
    body::{Content, Payload},
    cluster::{
        Session,
        shared_store::{Change, SharedWrite},
    },
    entry::{Answer, Effect, Item, Share, Target},
    error::WriteError,
    peer::{
        message::{Call, Message, Record, RecordKind},
        stream::{Lost, Stream},
    },
    removals::Bringing,
    sync::spawn,
};

type Written = Result<(), WriteError>;

/// The bytes of keys in one invalidation. A longer list is split.
const RECORD_BYTES: usize = 4 << 20;
const SET: RecordKind = RecordKind { set: true, needs_retry: false, effect: Effect::Remove };

/// A write that has to wait continues on a task of its own. If it were cancelled half-way, the members
/// would disagree.
async fn to_the_end(mut write: BoxFuture<'static, Written>) -> Written {
    if let Some(written) = (&mut write).now_or_never() {
        return written;
    }
    spawn(write).await.unwrap_or_else(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => Err(WriteError::Closed),
    })
}

impl<P: Rules> Group<P> {
    pub(crate) async fn remove_everywhere(
        self: &Arc<Self>,
        targets: Vec<Target>,
        effect: Effect,
    ) -> Written {
        self.check_open()?;
        targets.iter().try_for_each(Target::check)?;
        let group = self.clone();
        to_the_end(Box::pin(async move { change(&group, targets, effect, None, false).await }))
            .await
    }

    /// For a write whose response has no place for an error. No entry matches a target that is
    /// past a limit.
    pub(crate) async fn remove_after_write(self: &Arc<Self>, mut targets: Vec<Target>) {
        targets.retain(|target| target.check().is_ok());
        if !targets.is_empty()
            && let Err(error) = self.remove_everywhere(targets, Effect::Remove).await
        {
            tracing::debug!(group = self.name(), %error, "a write did not reach every member");
        }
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
        let shared = self
            .shared_store
            .as_ref()
            .map(|_| encoded::for_shared_store(self, &item, &Content::default()));
        let (group, shared) = (self.clone(), shared.transpose().map_err(unencodable)?);
        to_the_end(Box::pin(async move {
            match shared {
                Some(value) => change(&group, targets, Effect::Remove, Some(value), push).await,
                None => set_at_owner(&group, key, item).await,
            }
        }))
        .await
    }

    /// Replaces or removes a key on this node alone, for a peer that tells each member itself.
    pub(crate) async fn write_here(
        self: &Arc<Self>,
        key: Bytes,
        item: Option<Item<P::Head>>,
    ) -> Written {
        let (group, target) = (self.clone(), Target::Key(key.clone()));
        target.check()?;
        to_the_end(Box::pin(async move {
            match item {
                Some(item) => {
                    replace(&group, &group.claim(key, Bringing::Set), || Some(item)).await
                }
                None => apply(&group, &[target], Effect::Remove, None).await,
            }
            Ok(())
        }))
        .await
    }

    fn check_open(&self) -> Written {
        if self.node().is_closed() { Err(WriteError::Closed) } else { Ok(()) }
    }
}

async fn change<P: Rules>(
    group: &Group<P>,
    mut targets: Vec<Target>,
    effect: Effect,
    value: Option<SharedWrite>,
    push: bool,
) -> Written {
    let mut outcome = Ok(());
    if let Some(shared_store) = &group.shared_store {
        let by_ring = group.node().members.has_peers();
        outcome = shared_store
            .write(Change { targets: targets.clone(), effect, value, push, by_ring })
            .await;
        // Should a crash undo the removal on disk, the shared store's log has it for the next run.
        if outcome == Err(WriteError::ReadOnly) || outcome.is_ok() && !by_ring {
            return outcome;
        }
    }
    let kind = RecordKind { set: false, needs_retry: outcome.is_err(), effect };
    while !targets.is_empty() {
        let mut bytes = 0;
        let fitting = targets.iter().take_while(|target| {
            bytes += target.bytes().len() + 48;
            bytes <= RECORD_BYTES
        });
        let rest = targets.split_off(fitting.count());
        let record = issue(group, std::mem::replace(&mut targets, rest), kind).await;
        let invalidations = &group.node().invalidations;
        if !invalidations.has_nobody_to_tell() {
            outcome =
                WriteError::merge(outcome, Box::pin(invalidations.broadcast(record, None)).await);
        }
    }
    outcome
}

async fn issue<P: Rules>(group: &Group<P>, targets: Vec<Target>, kind: RecordKind) -> Arc<Record> {
    let here = |record: Arc<Record>| async move {
        apply(group, &record.targets, kind.effect, None).await;
    };
    group.node().invalidations.issue(group.name.clone(), targets, kind, here).await
}

/// The owner stores the value and invalidates its key in one step, so it orders concurrent
/// writes, and the other members fetch the winner from it.
async fn set_at_owner<P: Rules>(group: &Group<P>, key: Bytes, item: Item<P::Head>) -> Written {
    let (node, mut lost) = (group.node(), Vec::new());
    node.members.settle().await;
    while let Some(owner) = node.members.find_owner(&key, &lost).await {
        match set_at(group, &owner, &key, &item).await {
            Ok(record) => return node.invalidations.broadcast(record, Some(owner.hello.run)).await,
            Err(Lost) => lost.push(owner.hello.run),
        }
    }
    let record = install(group, &group.claim(key, Bringing::Set), item).await;
    node.invalidations.broadcast(record, None).await
}

/// The value is only sent once the owner holds the right to store it. So a request that sat
/// in a frozen owner's socket while this node gave up cannot bring its value back later.
async fn set_at<P: Rules>(
    group: &Group<P>,
    owner: &Session,
    key: &Bytes,
    item: &Item<P::Head>,
) -> Result<Arc<Record>, Lost> {
    let stream = group.call(owner, Call::Set(key.clone()));
    let Message::Ready = group.in_time(stream.recv()).await? else { return Err(Lost) };
    let answer = Answer::new(item.clone(), Share::Store, Payload::empty());
    stream.send(&wire::pack(group, answer, group.clock.now()).map_err(|_| Lost)?.message);
    match group.in_time(stream.recv_last()).await? {
        Message::Invalidate(record) => {
            group.node().invalidations.accept(owner, record.clone()).await.map(|()| record)
        }
        // An owner that keeps no log leaves the numbering to this node.
        Message::Done => Ok(issue(group, vec![Target::Key(key.clone())], SET).await),
        _ => Err(Lost),
    }
}

pub(super) async fn serve_set<P: Rules>(
    group: &Group<P>,
    peer: &Session,
    stream: Stream,
    key: Bytes,
) -> Result<(), Lost> {
    group.node().members.settle().await;
    group.catch_up(peer).await?;
    let claim = group.claim(Bytes::copy_from_slice(&key), Bringing::Set);
    let ready = group.clock.now();
    stream.send(&Message::Ready);
    let Message::Answer(theirs) = group.in_time(stream.recv()).await? else { return Err(Lost) };
    let answer = wire::decode(group, theirs, Payload::empty(), ready).ok_or(Lost)?;
    let record = install(group, &claim, answer.item).await;
    group.node().invalidations.sync().await.then_some(()).ok_or(Lost)?;
    stream.send_last(&Message::Invalidate(record));
    Ok(())
}

async fn install<P: Rules>(
    group: &Group<P>,
    claim: &Claim<P::Head>,
    item: Item<P::Head>,
) -> Arc<Record> {
    let targets = vec![Target::Key(claim.key().bytes.clone())];
    let here = |_| replace(group, claim, || Some(item));
    group.node().invalidations.issue(group.name.clone(), targets, SET, here).await
}
