//! The tier of the members that owned a key until a moment ago, and may still have it.

use std::time::Duration;

use futures::future::BoxFuture;

use super::{
    search::{Promote, Search, TierHit},
    tier::{Setup, Tier},
};
use crate::group::{hand_off, leader::Leader, memory, policy::Rules};

pub(super) fn tier<P: Rules>(_: &Setup<'_>) -> Option<Box<dyn Tier<P>>> {
    Some(Box::new(PreviousOwner))
}

struct PreviousOwner;

impl<P: Rules> Tier<P> for PreviousOwner {
    fn fetch<'a>(
        &'a self,
        search: &'a mut Search<'_, P>,
    ) -> BoxFuture<'a, Option<TierHit<P::Head>>> {
        Box::pin(async move {
            let Leader { group, claim, query } = search.leader();
            let (members, key) = (&group.node().members, &claim.key().bytes);
            for peer in members.previous_owners(key) {
                let copy = hand_off::copy_from(group, &peer, claim, Some(query), Duration::ZERO);
                if Box::pin(copy).await.unwrap_or(false)
                    && let Some((entry, _)) = memory::find(group, key, query).entry
                    && let Some(hit) = search.consider(entry, true, Promote::Done)
                {
                    members.note_previous_owner_helped();
                    return Some(hit);
                }
            }
            None
        })
    }
}
