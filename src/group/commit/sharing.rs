//! Giving a flight's result to its waiters, and to the owner if the load was leased.

use futures::future::BoxFuture;

use crate::group::{
    commit::Unfinished,
    commit::approval::Receipt,
    flight::{Ending, Shared, SharedBody},
    policy::Rules,
    wire,
};
use crate::{peer::message::Message, reason::Reason};

/// A result that its own caller has, and that nobody else may have until it is approved.
pub(crate) struct Unapproved<H> {
    pub(crate) shared: Shared<H>,
    pub(crate) ruling: BoxFuture<'static, (Result<(), Reason>, Option<Receipt>)>,
}

pub(crate) fn store_if_whole<P: Rules>(flight: &mut Unfinished<P>, shared: &mut Shared<P::Head>) {
    if let SharedBody::Whole(content) = &mut shared.body {
        let reason;
        (*content, reason) = flight.keep_whole(&shared.item, shared.share, std::mem::take(content));
        shared.provenance.reason = shared.provenance.reason.or(reason);
    }
}

pub(crate) fn publish<P: Rules>(flight: &mut Unfinished<P>, shared: Shared<P::Head>) {
    if let Some((lease, answer)) = flight.lease.take().and_then(|l| Some((l, shared.answer()?))) {
        match wire::pack(&flight.group, answer, lease.granted) {
            Ok(packed) => flight
                .group
                .node()
                .tasks
                .spawn(async move { packed.send_last(&lease.stream).await }),
            Err(_) => lease.stream.send_last(&Message::Withheld { remember: true, outage: None }),
        }
    }
    flight.claim.end(Ending::Shared(shared));
}

/// Acts on the ruling, and says whether the result is now shared.
pub(crate) fn obey<P: Rules>(
    flight: &mut Unfinished<P>,
    mut shared: Shared<P::Head>,
    ruling: Result<(), Reason>,
) -> bool {
    if let Some(reason) = ruling.err().or(shared.provenance.reason) {
        flight.count_if_loaded_here(reason);
    }
    match ruling {
        Ok(()) => {
            store_if_whole(flight, &mut shared);
            publish(flight, shared);
        }
        Err(reason) => {
            if reason == Reason::SetCookie {
                // That is about one visitor, and says nothing against the entry that others have.
                (flight.stale, flight.had_stale) = (None, false);
            }
            flight.keep_private(shared.outage, reason != Reason::Unseen);
        }
    }
    ruling.is_ok()
}
