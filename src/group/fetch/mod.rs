//! Getting a flight's result: from the key's owner, from a tier, or from the wrapped service.

mod disk;
mod owner;
mod previous_owner;
pub(super) mod search;
mod service;
mod shared_store;
pub(super) mod tier;

use std::sync::Arc;

use self::{
    search::{Search, TierHit},
    tier::{Setup, Tier},
};
use super::{
    commit::approval::Approval,
    flight::Upstream,
    outcome::{Outcome, Unanswered},
    policy::Rules,
    requester::Requester,
    source::{
        back_off::BackOff,
        gate::{Permit, Refusal},
        load::Load,
    },
};
use crate::{
    cluster::Session,
    peer::{link::Link, message::Want, stream::Stream},
    time::Tick,
};

/// A group's tiers, in the order in which an owner tries them.
pub(super) fn tiers<P: Rules>(setup: &Setup<'_>) -> Vec<Box<dyn Tier<P>>> {
    [disk::tier(setup), previous_owner::tier(setup), shared_store::tier(setup)]
        .into_iter()
        .flatten()
        .collect()
}

/// What a flight came back with, by where it came from.
pub(super) enum Fetched<P: Rules, E> {
    /// A tier had an entry that the read accepts.
    Stored(TierHit<P::Head>),
    /// The key's owner answered. The body may still be arriving over `link`.
    FromOwner { outcome: Outcome<P, E>, link: Arc<Link> },
    /// This node called the service.
    Loaded {
        outcome: Outcome<P, E>,
        permit: Permit,
        approval: Option<Approval>,
        lease: Option<Lease>,
    },
    /// The peer at the other end of `holder` called it, under a lease from this node.
    Leased { outcome: Outcome<P, E>, holder: Arc<Stream> },
    /// The gate gave no permit.
    Refused { refusal: Refusal, lease: Option<Lease> },
    /// Nobody gave a result, and the service was not called.
    Nothing(Unanswered<E>),
}

/// The owner's permission for this node to run a load. The owner waits for the result.
#[derive(Debug)]
pub(super) struct Lease {
    pub(super) stream: Arc<Stream>,
    pub(super) granted: Tick,
}

/// `owner` is the session of the member that `upstream` names, if it names one.
pub(super) async fn fetch<P: Rules, L: Load<P>>(
    search: &mut Search<'_, P>,
    upstream: Upstream,
    owner: Option<Arc<Session>>,
    requester: &mut Requester<L>,
) -> Fetched<P, L::Error> {
    let want = search.read().want();
    if let (Upstream::Ask(_), Some(owner)) = (upstream, owner) {
        return Box::pin(owner::ask(search, &owner, requester)).await;
    } else if upstream != Upstream::Direct
        && let Some(hit) = search.try_tiers().await
    {
        return Fetched::Stored(hit);
    }
    match upstream {
        Upstream::Tiers(outage) => {
            *requester = Requester::Spent;
            Fetched::Refused { refusal: Refusal::BackOff(BackOff::Always(outage)), lease: None }
        }
        Upstream::Own if want == Want::Peek => Fetched::Nothing(Unanswered::Absent),
        _ => {
            let apart = upstream == Upstream::Direct && !search.is_shared() && want == Want::Read;
            Box::pin(service::load(search, requester, None, apart)).await
        }
    }
}
