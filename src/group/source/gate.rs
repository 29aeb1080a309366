//! The only way to the wrapped service: every call needs a [`Permit`] from its group's [`Gate`].
//!
//! The gate keeps the limit on flights, the limit on concurrent calls, back-off and `Retry-After`.
//! The calls that none of those apply to are named in [`Exemption`].

use std::sync::Arc;

use tower::{Service, ServiceExt, util::Oneshot};

use super::{
    back_off::{BackOff, BackOffs, Caller},
    context::{LoadContext, LoadKind},
    flight_limit::FlightLimit,
    source_limit::{SourceLimit, Turn},
};
use crate::{
    entry::{Outage, Target},
    error::Failure,
    group::{Group, policy::Rules, stale},
    reason::Reason,
    removals::{HashedKey, Hashing},
    settings::Settings,
    stats::{Limit, LimitCounts},
    store::Entry,
    time::Tick,
};

#[derive(Debug)]
pub(crate) struct Gate {
    flights: FlightLimit,
    calls: Option<SourceLimit>,
    back_offs: BackOffs,
    counts: Arc<LimitCounts>,
}

/// The right to call the wrapped service once. It counts as a concurrent call until it is dropped.
#[derive(Debug)]
#[must_use]
pub(crate) struct Permit {
    gate: usize,
    turn: Option<Arc<Turn>>,
}

/// A call that no limit, back-off or pause holds back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exemption {
    /// Its method is not one that is cached. It may change the source, so it must get there.
    Write,
    /// The request or the user's settings rule out caching it, for this reason.
    Bypass(Reason),
    /// It is a part of another group's load, which has a permit of its own.
    OtherGroup,
    /// It only adds its key to a batch, which takes one permit for all its keys.
    InBatch,
}

/// Why a call gets no permit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// It found no turn within the queue timeout.
    Busy,
    BackOff(BackOff),
}

/// A request that wants to load a key.
pub(crate) struct Applicant<'a, P: Rules> {
    pub(crate) group: &'a Group<P>,
    pub(crate) key: &'a HashedKey,
    pub(crate) query: &'a P::Query,
    /// The entry that the load would replace, from memory or any tier.
    pub(crate) stale: Option<&'a Entry<P::Head>>,
}

impl<P: Rules> Applicant<'_, P> {
    fn caller(&self) -> Caller {
        let Self { group, key, query, stale } = self;
        let variant = group.policy.variant_for(query, stale.map(|entry| &entry.item.head));
        Caller {
            client: group.policy.client(query),
            is_anonymous: group.policy.credentials(query) == 0,
            variant: group.coalescing_key(key, &variant),
        }
    }

    /// The key of the whole result, if this one is for a slice.
    fn whole(&self) -> Option<&[u8]> {
        self.group.policy.whole_of(&self.key.bytes)
    }
}

impl Gate {
    pub(crate) fn new(settings: &Settings, counts: Arc<LimitCounts>) -> Arc<Self> {
        let limit = |(calls, wait)| SourceLimit::new(calls, wait, counts.clone());
        Arc::new(Self {
            flights: FlightLimit::new(settings.max_loads),
            calls: settings.concurrent_loads.map(limit),
            back_offs: BackOffs::new(settings.back_off, settings.max_retry_after),
            counts,
        })
    }

    fn permit(&self, turn: Option<Arc<Turn>>) -> Permit {
        Permit { gate: std::ptr::from_ref(self).addr(), turn }
    }

    /// Waits for a turn, unless the source must be left alone.
    pub(crate) async fn admit<P: Rules>(
        &self,
        applicant: &Applicant<'_, P>,
    ) -> Result<Permit, Refusal> {
        self.check(applicant)?;
        let permit = self.take_turn().await?;
        // The calls that were ahead in the queue may have failed.
        if permit.turn.is_some() { self.check(applicant).map(|()| permit) } else { Ok(permit) }
    }

    /// Waits for a turn, for a call that has passed [`Self::check`] here or at the key's owner.
    pub(crate) async fn take_turn(&self) -> Result<Permit, Refusal> {
        let Some(calls) = &self.calls else { return Ok(self.permit(None)) };
        Ok(self.permit(Some(calls.take().await.ok_or(Refusal::Busy)?)))
    }

    /// A permit at once, if nothing at all could hold a call back.
    pub(crate) fn admit_if_idle(&self, now: Tick) -> Option<Permit> {
        (self.calls.is_none() && self.back_offs.is_idle(now)).then(|| self.permit(None))
    }

    #[inline]
    pub(crate) fn exempt(&self, why: Exemption) -> Permit {
        tracing::trace!(?why, "a call is exempt from the limits");
        self.permit(None)
    }

    /// Runs `batch` as one call, once it has a turn.
    pub(crate) async fn run_batch<T>(&self, batch: impl Future<Output = T>) -> Result<T, Failure> {
        let permit = self.take_turn().await.map_err(|_| Failure::Busy)?;
        Ok(permit.run(LoadKind::Batch, batch).await)
    }

    /// Refuses a load during a pause, and during a back-off if its stale entry can answer.
    pub(crate) fn check<P: Rules>(&self, applicant: &Applicant<'_, P>) -> Result<(), Refusal> {
        let Applicant { group, query, stale, .. } = *applicant;
        let has_fallback = || stale.is_some_and(|entry| stale::is_usable(group, query, entry));
        match self.back_off(applicant, group.clock.now()) {
            Some(BackOff::IfStale) if !has_fallback() => Ok(()),
            back_off => back_off.map(Refusal::BackOff).map_or(Ok(()), Err),
        }
    }

    pub(crate) fn back_off<P: Rules>(
        &self,
        applicant: &Applicant<'_, P>,
        now: Tick,
    ) -> Option<BackOff> {
        let find = |key| self.back_offs.find(key, now, || applicant.caller());
        let of_whole = || find(applicant.group.hash(applicant.whole()?));
        [find(applicant.key.hash), of_whole()].into_iter().flatten().max_by_key(BackOff::is_pause)
    }

    /// Starts a back-off, because the applicant's load has failed with a stale entry at hand.
    pub(crate) fn note_failure<P: Rules>(&self, applicant: &Applicant<'_, P>) {
        let now = applicant.group.clock.now();
        self.count_if_full(self.back_offs.note_failure(
            applicant.key.hash,
            applicant.caller(),
            now,
        ));
    }

    /// Starts the pause that `outage` asks for, if any. A slice pauses its whole, unless the news is
    /// `relayed` by the slice's owner: the owners of two slices would keep renewing each other's pause.
    pub(crate) fn note_outage<P: Rules>(
        &self,
        applicant: &Applicant<'_, P>,
        outage: Outage,
        relayed: bool,
    ) {
        let Applicant { group, key, query, .. } = *applicant;
        let key = applicant.whole().filter(|_| !relayed).unwrap_or(&key.bytes);
        let tags = || {
            group
                .policy
                .tags_of_request(key, query)
                .iter()
                .map(|tag| group.hash(&tag[..]))
                .collect()
        };
        self.count_if_full(self.back_offs.note_outage(
            group.hash(key),
            key,
            tags,
            outage,
            group.clock.now(),
        ));
    }

    fn count_if_full(&self, had_room: bool) {
        if !had_room {
            self.counts.add(Limit::BackOffTable);
        }
    }

    /// Removing a key ends its back-off and its pause.
    pub(crate) fn end_back_offs(&self, targets: &[Target], hashing: &Hashing) {
        for target in targets {
            match target {
                Target::Key(key) => self.back_offs.remove(|| hashing.of(&key[..])),
                Target::Tag(tag) => self.back_offs.remove_tagged(|| hashing.of(&tag[..])),
                Target::All => self.back_offs.clear(),
                Target::Prefix(prefix) => self.back_offs.remove_prefix(prefix),
            }
        }
    }

    pub(crate) fn flights(&self) -> &FlightLimit {
        &self.flights
    }

    /// Whether a call would get its turn without queueing.
    pub(crate) fn has_free_turn(&self) -> bool {
        self.calls.as_ref().is_none_or(SourceLimit::has_free)
    }

    /// The load of this group that the current task is running, if any.
    pub(crate) fn current_load(&self) -> Option<LoadContext> {
        LoadContext::current().filter(|load| load.gate == std::ptr::from_ref(self).addr())
    }

    /// Makes `read` on behalf of `load`, which gives up its turn meanwhile.
    pub(crate) async fn nested<T>(&self, load: &LoadContext, read: impl Future<Output = T>) -> T {
        match self.calls.as_ref().zip(load.turn.upgrade()) {
            Some((calls, turn)) => calls.lend(&turn, read).await,
            None => read.await,
        }
    }
}

impl Permit {
    /// Runs a load, so that the reads which it makes know of it.
    pub(crate) fn run<F: Future>(
        &self,
        kind: LoadKind,
        load: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        let turn = self.turn.as_ref().map(Arc::downgrade).unwrap_or_default();
        let context = LoadContext { gate: self.gate, kind, turn };
        LoadContext::scope(Some(context), load)
    }

    /// Calls the service outside any flight, for a permit that holds no turn.
    #[inline]
    pub(crate) fn call<S: Service<R>, R>(self, service: S, request: R) -> Oneshot<S, R> {
        service.oneshot(request)
    }
}
