//! Asking a key's owner.

use std::sync::Arc;

use super::{
    Group,
    policy::{Load, Rules},
    trip::{Lease, Outcome, Trip, Unanswered},
};
use crate::{
    cluster::Session,
    peer::{
        message::{Ask, Call, Message},
        stream::{Lost, Stream},
    },
    stats::Count,
    time::Tick,
};

/// Members that one flight asks before this node loads for itself.
const MAX_OWNERS: usize = 3;

impl<P: Rules> Group<P> {
    /// Asks along the ring until a member answers, or the turn comes to this node.
    pub(super) async fn ask_owner<L: Load<P>>(
        &self,
        trip: &mut Trip<P, L>,
    ) -> Outcome<P, L::Error> {
        let mut failed = Vec::new();
        while failed.len() < MAX_OWNERS
            && let Some(owner) = self.node().find_owner(trip.key(), &failed).await
        {
            match self.ask(&owner, trip).await {
                Ok(outcome) => return outcome,
                Err(Lost) => {
                    tracing::debug!(owner = owner.hello.member, "the owner gave no answer");
                    self.counters.add(Count::PeerError);
                    failed.push(owner.hello.run);
                }
            }
        }
        Err(Unanswered::Again { own: true })
    }

    /// There is no deadline: the owner times the load, and pings show whether it is alive.
    async fn ask<L: Load<P>>(
        &self,
        owner: &Session,
        trip: &mut Trip<P, L>,
    ) -> Result<Outcome<P, L::Error>, Lost> {
        let query = self.policy.encode_query(&trip.query);
        let ask = Ask { want: trip.plan.want, alone: trip.plan.alone, query };
        let asked = self.clock.now();
        let stream =
            Arc::new(owner.call(self.node(), &self.name, Call::Ask(trip.key().clone(), ask)));
        let outcome = match stream.recv().await? {
            Message::Parcel(parcel) => {
                let body = self.receive_body(&stream, &parcel).await?;
                // The next owner would probably send the same bytes, so this node loads.
                self.unpack(parcel, body, asked).ok_or(Unanswered::Again { own: true })
            }
            Message::Lease { with_stale } => {
                return Box::pin(self.hold_lease(trip, stream, asked, with_stale)).await;
            }
            Message::Withheld { remember } => Err(Unanswered::Withheld { remember }),
            Message::Failed(failure) => Err(Unanswered::Failed(failure, None)),
            Message::Absent => Err(Unanswered::Absent),
            _ => return Err(Lost),
        };
        // The owner may know that this node's copy is no longer fit to fall back on.
        trip.stale = None;
        self.counters.add(Count::PeerFetch);
        self.counters.peer_latency.record(asked, self.clock.now());
        Ok(outcome)
    }

    async fn hold_lease<L: Load<P>>(
        &self,
        trip: &mut Trip<P, L>,
        stream: Arc<Stream>,
        asked: Tick,
        with_stale: bool,
    ) -> Result<Outcome<P, L::Error>, Lost> {
        let granted = self.clock.now();
        // What this node loads goes to the owner, so it may only revalidate what the owner has.
        trip.stale = None;
        if with_stale {
            let Message::Parcel(parcel) = stream.recv().await? else { return Err(Lost) };
            let theirs = self.receive_entry(&stream, parcel, asked).await?;
            trip.stale = theirs.map(Arc::new);
        }
        trip.lease = Some(Lease { stream, granted });
        Ok(self.load(trip).await)
    }
}
