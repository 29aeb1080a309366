//! The tier of the store that all members share, which is Redis.
//!
//! It is not written like the other tiers. A miss here gives a permit, which the store honours only if
//! no removal has overtaken the load. Removals reach the store once, from `write.rs`.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use tokio::time::sleep;

use super::{
    search::{Promote, Search, TierHit},
    tier::{Setup, Tier},
};
use crate::{
    cluster::shared_store::{Fetch, SharedHit, SharedStore, Wanted},
    group::{
        encoded,
        leader::Leader,
        policy::{Fit, Rules, VariantNames},
        source::batch::Batchable,
    },
    stats::{Count, Limit},
    time::Tick,
};

/// How many unusable entries a flight fetches before it loads without the lock.
const MAX_FETCHES: usize = 4;
const FIRST_LOCK_POLL: Duration = Duration::from_millis(5);
const LAST_LOCK_POLL: Duration = Duration::from_millis(100);

pub(super) fn tier<P: Rules>(setup: &Setup<'_>) -> Option<Box<dyn Tier<P>>> {
    Some(Box::new(SharedTier(setup.shared_store.clone()?)))
}

struct SharedTier(Arc<dyn SharedStore>);

impl<P: Rules> Tier<P> for SharedTier {
    fn fetch<'a>(
        &'a self,
        search: &'a mut Search<'_, P>,
    ) -> BoxFuture<'a, Option<TierHit<P::Head>>> {
        Box::pin(async move {
            let leader @ Leader { group, query, .. } = search.leader();
            if group.policy.whole_of(leader.key()).is_some() {
                return None;
            }
            let deadline = group.clock.now().plus(group.settings.max_load());
            let name = match search.stale() {
                Some(stale) => stale.item.head.variant_name(),
                None => P::Head::variant_name_for(query, None),
            };
            let (mut wanted, mut newest) = (Wanted { name, is_guess: true }, 0);
            for attempt in 1..=MAX_FETCHES {
                let lock = (search.is_shared() && attempt < MAX_FETCHES).then_some(newest);
                let Some(found) =
                    self.fetch_when_unlocked(leader, &mut wanted, lock, deadline).await
                else {
                    group.counters.add(Count::RedisError);
                    return None;
                };
                let entry = found.entry.and_then(|entry| encoded::unpack_if_room(group, &entry));
                let entry = entry.filter(|entry| leader.fit(&entry.item.head) == Fit::Yes);
                search.doubt_stale(entry.is_none());
                if let Some(hit) =
                    entry.and_then(|it| search.consider(it.into(), true, Promote::Upward))
                {
                    group.counters.add(Count::RedisHit);
                    return Some(hit);
                } else if let Some(permit) = found.permit {
                    search.hold_store_permit(permit);
                    break;
                }
                newest = found.newest;
            }
            group.counters.add(Count::RedisMiss);
            None
        })
    }
}

impl SharedTier {
    /// Waits while another node holds the load lock, unless that node has gone or takes until `deadline`.
    async fn fetch_when_unlocked<P: Rules>(
        &self,
        leader: &Leader<P>,
        wanted: &mut Wanted,
        mut lock: Option<u64>,
        deadline: Tick,
    ) -> Option<SharedHit> {
        let Leader { group, query, .. } = leader;
        let (members, mut pause) = (&group.node().members, FIRST_LOCK_POLL);
        loop {
            let holder = match self.0.fetch(leader.key(), wanted, lock).await {
                Fetch::Varies(like) if wanted.is_guess => {
                    let name = P::Head::variant_name_for(query, Some(like));
                    *wanted = Wanted { name, is_guess: false };
                    continue;
                }
                Fetch::Fetched(found) => return Some(found),
                Fetch::Unavailable | Fetch::Varies(_) => return None,
                Fetch::Locked(holder) => holder,
            };
            let left = deadline.since(group.clock.now());
            let is_gone = |run| members.has_met(run) && !members.is_in_touch_with(run);
            if holder == Some(members.me().run) {
                // Another of this node's flights holds it: for another variant, or one that was overtaken.
                lock = None;
            } else if left.is_zero() || holder.is_some_and(is_gone) {
                group.counters.limits.add(Limit::RedisLock);
                lock = None;
            } else {
                query.leave_batch();
                sleep(pause.min(left)).await;
                pause = (pause * 2).min(LAST_LOCK_POLL);
            }
        }
    }
}
