//! The tier of this node's disk. Each owned entry is written there as it is stored.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::BoxFuture;
use tokio::time::timeout;

use super::{
    search::{Promote, Search, TierHit},
    tier::{Setup, Tier, Write},
};
use crate::{
    body::Charge,
    cluster::disk::{Disk, DiskHit, DiskWrite, Room},
    entry::{Effect, Target},
    group::{
        Group, encoded,
        leader::Leader,
        policy::{Fit, Rules, VariantNames},
    },
    stats::{Count, Limit},
    store::Entry,
};

/// An entry of up to this size is read however much memory is held. That covers a slice with its
/// head, which would take as much memory if it came from the source.
const ALWAYS_READ: usize = (1 << 20) + (64 << 10);
/// How long the read of a larger one waits for memory before it is a miss.
const WAIT_FOR_MEMORY: Duration = Duration::from_secs(1);

pub(super) fn tier<P: Rules>(setup: &Setup<'_>) -> Option<Box<dyn Tier<P>>> {
    let disk = setup.node.disk.clone().filter(|_| setup.settings.uses_disk)?;
    Some(Box::new(DiskTier { disk, group: setup.group.clone() }))
}

struct DiskTier {
    disk: Arc<dyn Disk>,
    group: Bytes,
}

impl<P: Rules> Tier<P> for DiskTier {
    fn fetch<'a>(
        &'a self,
        search: &'a mut Search<'_, P>,
    ) -> BoxFuture<'a, Option<TierHit<P::Head>>> {
        Box::pin(async move {
            // What memory has is never older than what the disk has.
            if search.stale().is_some() {
                return None;
            }
            let found = self.find(search.leader()).await;
            let hit =
                found.and_then(|(entry, promote)| search.consider(entry.into(), false, promote));
            let count = if hit.is_some() { Count::DiskHit } else { Count::DiskMiss };
            search.leader().group.counters.add(count);
            hit
        })
    }

    fn write(&self, group: &Group<P>, entry: &Entry<P::Head>, is_kept: bool) -> Option<Write<'_>> {
        let room = if is_kept { self.disk.room_for(entry.body().len()) } else { Room::No };
        if room == Room::Behind {
            group.counters.limits.add(Limit::DiskBacklog);
        }
        let pack = || {
            encoded::pack(group, &entry.item, &entry.content(), |parts| self.disk.join(parts)).ok()
        };
        let write = DiskWrite {
            variant: entry.item.head.variant_name(),
            varies_on: entry.item.head.varies_on(),
            max_variants: group.settings.max_variants,
            entry: (room == Room::Yes).then(pack).flatten().map(|it| (it, entry.item.tags.clone())),
        };
        Some(Box::new(|key| self.disk.write(&self.group, key, write)))
    }

    fn discard(&self, key: &[u8]) {
        self.disk.discard(&self.group, key);
    }

    fn remove(&self, targets: &[Target], effect: Effect) -> Option<BoxFuture<'static, ()>> {
        self.disk.clone().remove(&self.group, targets, effect)
    }

    fn holds(&self, key: &[u8]) -> bool {
        self.disk.count(&self.group, key) > 0
    }

    fn is_empty(&self) -> bool {
        self.disk.is_empty()
    }
}

impl DiskTier {
    async fn find<P: Rules>(&self, leader: &Leader<P>) -> Option<(Entry<P::Head>, Promote)> {
        let (Self { disk, group: name }, group, key) = (self, &*leader.group, leader.key());
        let mut like = None;
        // The first try may only show how the key varies.
        for is_guess in [true, false].into_iter().take(disk.count(name, key)) {
            let variant = P::Head::variant_name_for(&leader.query, like.take());
            let _while_it_is_read =
                reserve(group, disk.length(name, key, &variant, is_guess)).await?;
            if let Some(shared_store) = &group.shared_store {
                // Its log may have removals that the disk has missed.
                shared_store.follow(key).await;
                shared_store.is_following(key).then_some(())?;
            }
            let hit = disk.read(name, key, &variant, is_guess).await.transpose()?;
            let Some((entry, promote)) = hit.ok().and_then(|hit| unpack(group, hit)) else {
                group.counters.add(Count::DiskError);
                return None;
            };
            match leader.fit(&entry.item.head) {
                Fit::Yes if group.clock.now() < entry.item.life.end() => {
                    return Some((entry, promote));
                }
                Fit::OtherVariant => like = Some(entry.item.head.variant_name()),
                _ => return None,
            }
        }
        None
    }
}

/// An entry is read whole, and a slow reader keeps all of it.
async fn reserve<P: Rules>(group: &Group<P>, length: usize) -> Option<Charge> {
    if length <= ALWAYS_READ {
        return Some(group.budget.charge(0));
    }
    let room = group.budget.reserve_when_free(length.min(group.settings.max_entry));
    let charge = timeout(WAIT_FOR_MEMORY, room).await;
    charge.inspect_err(|_| group.counters.limits.add(Limit::HeldMemory)).ok()
}

fn unpack<P: Rules>(group: &Group<P>, hit: DiskHit) -> Option<(Entry<P::Head>, Promote)> {
    let mut entry = encoded::unpack(group, &hit.entry)?;
    entry.item.life = hit.expired.into_iter().fold(entry.item.life, |life, at| life.expired_by(at));
    Some((entry, if hit.is_old { Promote::UpwardAndHere } else { Promote::Upward }))
}
