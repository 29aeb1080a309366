//! A group's entries on this node's disk. Each owned entry is written as it is stored.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::timeout;

use crate::group::{
    Group, encoded as shared,
    policy::{Fit, Rules},
};
use crate::{
    body::{Charge, Charged, Content},
    cluster::disk::{Disk, DiskHit, DiskWrite, Room},
    entry::Item,
    stats::{Count, Limit, LimitCounts},
    store::Entry,
    time::Tick,
};

/// An entry of up to this size is read whatever is held. That covers a slice with its head, which
/// would take as much memory if it came from the source.
const ALWAYS_READ: usize = (1 << 20) + (64 << 10);
/// How long the read of a larger one waits for memory before it is a miss.
const WAIT_FOR_MEMORY: Duration = Duration::from_secs(1);

/// The body of a flight's result that was read from the disk.
pub(crate) struct FromDisk {
    pub(crate) body: Charged,
    /// It should be written there again.
    pub(crate) is_old: bool,
}

pub(crate) struct OnDisk {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) group: Bytes,
    pub(crate) max_variants: usize,
    pub(crate) limits: Arc<LimitCounts>,
}

impl OnDisk {
    /// With no `content`, the entry is not kept, and only replaces older ones.
    pub(crate) fn disk_write<P: Rules>(
        &self,
        policy: &P,
        item: &Item<P::Head>,
        content: Option<&Content>,
        now: Tick,
    ) -> DiskWrite {
        let room = content.map_or(Room::No, |content| self.disk.room_for(content.data.len()));
        if room == Room::Behind {
            self.limits.add(Limit::DiskBacklog);
        }
        let kept = content.filter(|_| room == Room::Yes).and_then(|content| {
            shared::pack(policy, item, content, now, |parts| self.disk.join(parts)).ok()
        });
        DiskWrite {
            variant: policy.variant_name(&item.head),
            varies_on: policy.varies_on(&item.head),
            max_variants: self.max_variants,
            entry: kept.map(|kept| (kept, item.tags.clone())),
        }
    }
}

/// The entry that suits `query`, however stale, and whether it should be written again.
pub(crate) async fn find<P: Rules>(
    group: &Group<P>,
    key: &[u8],
    query: &P::Query,
) -> Option<(Entry<P::Head>, bool)> {
    let (OnDisk { disk, group: name, .. }, policy) = (group.local.on_disk.as_ref()?, &group.policy);
    let variants = disk.count(name, key);
    let mut like = None;
    // The first try may only show how the key varies.
    for is_guess in [true, false].into_iter().take(variants) {
        let variant = policy.variant_name_for(query, like.take());
        let _while_it_is_read = reserve(group, disk.length(name, key, &variant, is_guess)).await?;
        if let Some(shared_store) = &group.shared_store {
            shared_store.follow(key).await;
            if !shared_store.is_following(key) {
                break;
            }
        }
        let Some(recalled) = disk.read(name, key, &variant, is_guess).await.transpose() else {
            break;
        };
        let Some((entry, is_old)) = recalled.ok().and_then(|recalled| unpack(group, recalled))
        else {
            group.counters.add(Count::DiskError);
            break;
        };
        let head = &entry.item.head;
        match policy.fit(query, &policy.variant_for(query, Some(head)), head) {
            Fit::Yes if group.clock.now() < entry.item.life.end() => return Some((entry, is_old)),
            Fit::OtherVariant => like = Some(policy.variant_name(head)),
            _ => break,
        }
    }
    None
}

/// An entry is read whole, and a slow reader keeps all of it.
async fn reserve<P: Rules>(group: &Group<P>, length: usize) -> Option<Charge> {
    let budget = &group.local.budget;
    if length <= ALWAYS_READ {
        return Some(budget.charge(0));
    }
    let room = budget.reserve_when_free(length.min(group.settings.max_entry));
    let charge = timeout(WAIT_FOR_MEMORY, room).await;
    charge.inspect_err(|_| group.counters.limits.add(Limit::HeldMemory)).ok()
}

fn unpack<P: Rules>(
    group: &Group<P>,
    DiskHit { kept, expired, is_old }: DiskHit,
) -> Option<(Entry<P::Head>, bool)> {
    let mut entry = shared::unpack(group, &kept)?;
    entry.item.life = expired.into_iter().fold(entry.item.life, |life, at| life.expired_by(at));
    Some((entry, is_old))
}
