//! The read path, from top to bottom.
//!
//! 1. The policy has made a key.
//! 2. [`Group::hit`]: a fresh local entry answers at once.
//! 3. [`Group::read`]: otherwise the request joins this node's flight for the key, or starts it.
//! 4. [`Group::fly`]: a non-owner's flight asks the owner. The owner's asks the previous owner,
//!    then the shared store, then the wrapped service.
//! 5. [`Group::land`]: the result streams to every waiter while it fills, and is stored.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tracing::Instrument;

use super::{
    Group,
    flight::{Flight, KeyFlights, Landing, Role, Waiter},
    load::is_loading,
    policy::{Fit, Load, Rules},
    trip::{Outcome, Plan, Route, Source, Trip, Unanswered},
};
use crate::{
    cluster::Owner,
    entry::{Answer, Share, Trail},
    error::Failure,
    peer::message::Want,
    stats::{Bypass, Count},
    store::Entry,
    time::Standing,
};

/// Flights that one read waits for in vain before it stops sharing them.
const MAX_ROUNDS: usize = 8;

enum Boarding<P: Rules, L> {
    Hit(Arc<Entry<P::Head>>, Standing, Source<L>),
    Wait(Waiter<P>, Source<L>),
    Lead(Trip<P, L>),
    Stop(Option<Failure>),
}

impl<P: Rules> Group<P> {
    /// Offers the local entries for `key` to `answer`, which takes one if it is fresh.
    #[inline]
    pub(crate) fn hit<R>(
        &self,
        key: &[u8],
        mut answer: impl FnMut(&Entry<P::Head>) -> Option<R>,
    ) -> Option<R> {
        self.store.read(key, |entry| answer(entry).inspect(|_| self.counters.hit(entry.is_hot())))
    }

    /// Reads a key that [`Self::hit`] did not answer.
    pub(crate) async fn read<L: Load<P>>(
        self: &Arc<Self>,
        key: Bytes,
        query: Arc<P::Query>,
        mut source: Source<L>,
        mut plan: Plan,
    ) -> Outcome<P, L::Error> {
        self.node().settle().await;
        let mut hint = None;
        let mut round = 0;
        loop {
            plan.alone |= round >= MAX_ROUNDS;
            let counted = round == 0 && !source.is_peer() && plan.want != Want::Refresh;
            round += 1;
            let board =
                |flights: &mut _| self.board(flights, &key, &query, source, &mut plan, &mut hint);
            let boarding = self.node().gate.pass(|| self.flights.with_key(&key, board)).await;
            if counted {
                self.count_read(&boarding, plan);
            }
            let outcome;
            (outcome, source) = match boarding {
                Boarding::Stop(None) => return Err(Unanswered::Absent),
                Boarding::Stop(Some(refusal)) => {
                    self.counters.add(Count::Refusal);
                    return Err(Unanswered::Failed(refusal, None));
                }
                Boarding::Hit(entry, standing, source) => {
                    if standing == Standing::Refresh {
                        self.refresh(key, query, source);
                    }
                    return Ok(entry.answer(Share::Store));
                }
                Boarding::Wait(waiter, source) => {
                    (self.wait(waiter, &query, &mut plan, &mut hint).await, source)
                }
                Boarding::Lead(trip) => self.lead(trip).await,
            };
            match outcome {
                Err(Unanswered::Again { own }) if !source.is_spent() => {
                    plan.route = if own { plan.route.max(Route::Own) } else { plan.route };
                }
                Err(Unanswered::Withheld { .. }) if matches!(source, Source::Caller(_)) => {
                    plan = Plan { alone: true, route: Route::Here, ..plan };
                }
                Ok(answer) if plan.want == Want::Read && self.is_due(&query, &answer) => {
                    self.refresh(key, query, source);
                    return Ok(answer);
                }
                outcome => return outcome,
            }
        }
    }

    /// Decides what a read does next. It looks at the store again, under the key's lock: a flight
    /// stores its result before it ends, so one of the two is always found.
    fn board<L>(
        &self,
        flights: &mut KeyFlights<P>,
        key: &Bytes,
        query: &Arc<P::Query>,
        source: Source<L>,
        plan: &mut Plan,
        hint: &mut Option<P::Head>,
    ) -> Boarding<P, L> {
        let now = self.clock.now();
        let stale = match self.find(key, query, now, hint) {
            Some((entry, standing)) if plan.accepts(standing) => {
                return Boarding::Hit(entry, standing, source);
            }
            Some((entry, standing)) => {
                plan.alone |= standing == Standing::SingleUse;
                Some(entry)
            }
            None => None,
        };
        if plan.want == Want::Read && self.passes.contains(key, self.policy.credentials(query), now)
        {
            *plan = Plan { alone: true, route: Route::Here, ..*plan };
        }

        let may_join = |flight: &&Arc<Flight<P>>| {
            let role_suits = match flight.role {
                Role::Owning => true,
                Role::Asking => plan.route == Route::Ring && plan.want == Want::Read,
                Role::Refreshing => plan.route == Route::Ring && plan.want == Want::Refresh,
                Role::Alone | Role::Setting => false,
            };
            let alike = |other: &Arc<P::Query>| {
                hint.as_ref().is_none_or(|hint| self.policy.same_variant(hint, query, other))
                    && (!plan.own_kind
                        || self.policy.credentials(query) == self.policy.credentials(other))
            };
            role_suits && flight.query.as_ref().is_some_and(alike) && flight.is_open()
        };
        match if plan.alone { None } else { flights.iter().find(may_join) } {
            // A load that reads its own key would wait for itself.
            Some(flight) if is_loading(flight) => {
                *plan = Plan { alone: true, route: Route::Here, ..*plan };
            }
            Some(_) if plan.want == Want::Refresh && !source.is_peer() => {
                return Boarding::Stop(None);
            }
            Some(flight) => {
                return match flight.join(self.settings.max_waiters) {
                    Ok(waiter) => Boarding::Wait(waiter, source),
                    Err(refusal) => Boarding::Stop(Some(refusal)),
                };
            }
            None if !plan.alone && self.flights.shared() >= self.settings.max_loads => {
                return Boarding::Stop(Some(Failure::TooManyLoads));
            }
            None => {}
        }

        let owned = plan.route == Route::Own || matches!(self.node().owner(key, &[]), Owner::Me);
        let role = match plan.want {
            _ if plan.alone => Role::Alone,
            _ if owned => Role::Owning,
            Want::Refresh => Role::Refreshing,
            Want::Read | Want::Peek => Role::Asking,
        };
        let pilot = self.flights.start(flights, key.clone(), role, Some(query.clone()));
        Boarding::Lead(Trip::new(pilot, query.clone(), source, *plan, owned, stale))
    }

    /// Takes a flight's result only if the store would have given it to this request.
    async fn wait<E>(
        &self,
        waiter: Waiter<P>,
        query: &P::Query,
        plan: &mut Plan,
        hint: &mut Option<P::Head>,
    ) -> Outcome<P, E> {
        let shared = match waiter.landing().await {
            Landing::Answer(shared) => shared,
            Landing::Released { remember } => {
                let leaders =
                    waiter.flight.query.as_ref().map_or(0, |q| self.policy.credentials(q));
                if leaders != 0 && leaders != self.policy.credentials(query) {
                    plan.own_kind = true;
                    return Err(Unanswered::Again { own: false });
                }
                return Err(Unanswered::Withheld { remember: *remember });
            }
            Landing::Again { own } => return Err(Unanswered::Again { own: *own }),
            Landing::Failed(failure) => {
                self.counters.add(Count::Coalesced);
                return Err(Unanswered::Failed(failure.clone(), None));
            }
        };
        let item = &shared.item;
        *hint = Some(item.head.clone());
        if waiter.came_too_late_for(&item.tags) {
            waiter.flight.close();
            return Err(Unanswered::Again { own: false });
        }
        match self.policy.fit(query, &item.head) {
            Fit::Yes => {}
            Fit::OtherVariant => return Err(Unanswered::Again { own: false }),
            Fit::Refused => return Err(Unanswered::Withheld { remember: false }),
        }
        let mut now = self.clock.now();
        if waiter.early && shared.trail.loaded {
            // A load may take longer than its result lives. Those who waited for it still share.
            now = now.min(item.life.expires.minus(Duration::from_nanos(1)));
        }
        let usable = match shared.share {
            Share::Store => self.policy.standing(query, item, now),
            Share::Fallback if !self.policy.covers_error(query, item, now) => Standing::SingleUse,
            _ => Standing::Fresh,
        };
        match usable {
            Standing::Fresh | Standing::Refresh => {
                let answer = shared.answer().ok_or(Unanswered::Withheld { remember: false })?;
                self.counters.add(Count::Coalesced);
                return Ok(Answer { trail: Trail { coalesced: true, ..answer.trail }, ..answer });
            }
            Standing::Stale if item.life.expires <= now => waiter.flight.close(),
            Standing::Stale | Standing::SingleUse => plan.alone = true,
        }
        Err(Unanswered::Again { own: false })
    }

    /// Runs a flight on a task of its own if others may join it, so that it outlives its caller.
    /// Gives back the source unless its request ran.
    async fn lead<L: Load<P>>(
        self: &Arc<Self>,
        trip: Trip<P, L>,
    ) -> (Outcome<P, L::Error>, Source<L>) {
        self.counters.add(Count::Flight);
        if trip.plan.want == Want::Refresh {
            self.counters.add(Count::Refresh);
        }
        let span = tracing::debug_span!("flight", group = self.name()).or_current();
        let alone = trip.plan.alone;
        let flight = Box::pin(self.clone().fly(trip).instrument(span));
        if alone {
            return flight.await;
        }
        let panicked = |_| (Err(Unanswered::Failed(Failure::Panic, None)), Source::Spent);
        tokio::spawn(flight).await.unwrap_or_else(panicked)
    }

    async fn fly<L: Load<P>>(
        self: Arc<Self>,
        mut trip: Trip<P, L>,
    ) -> (Outcome<P, L::Error>, Source<L>) {
        let outcome = if trip.plan.route == Route::Here {
            Box::pin(self.load(&mut trip)).await
        } else if !trip.owned {
            self.ask_owner(&mut trip).await
        } else {
            Box::pin(self.fly_as_owner(&mut trip)).await
        };
        let source = std::mem::replace(&mut trip.source, Source::Spent);
        (self.land(trip, outcome), source)
    }

    async fn fly_as_owner<L: Load<P>>(&self, trip: &mut Trip<P, L>) -> Outcome<P, L::Error> {
        for previous in self.node().previous_owners(trip.key()) {
            if self.copy_from(&previous, &trip.pilot).await == Ok(true)
                && let Some(answer) = self.look_again(trip)
            {
                return Ok(answer);
            }
        }
        if let Some(tier) = &self.tier
            && let Some(answer) = self.consult(&**tier, trip).await
        {
            return Ok(answer);
        }
        self.load(trip).await
    }

    /// Starts a background refresh with the caller's request, unless one is running.
    fn refresh<L: Load<P>>(self: &Arc<Self>, key: Bytes, query: Arc<P::Query>, source: Source<L>) {
        // A peer that is given a stale entry asks for the refresh itself, and so gets its result.
        if matches!(source, Source::Caller(_)) {
            let (group, plan) = (self.clone(), Plan::new(Want::Refresh));
            let refresh = async move { drop(group.read(key, query, source, plan).await) };
            tokio::spawn(refresh.in_current_span());
        }
    }

    /// Whether an entry that came from another store wants a refresh.
    fn is_due(&self, query: &P::Query, answer: &Answer<P::Head>) -> bool {
        answer.share == Share::Store
            && !answer.trail.loaded
            && answer.item.life.refreshes()
            && self.policy.standing(query, &answer.item, self.clock.now()) == Standing::Refresh
    }

    fn count_read<L>(&self, boarding: &Boarding<P, L>, plan: Plan) {
        match boarding {
            Boarding::Hit(entry, standing, _) => {
                self.counters.hit(entry.is_hot());
                if *standing == Standing::Refresh {
                    self.counters.add(Count::StaleHit);
                }
            }
            _ if plan.route == Route::Here => self.counters.bypass(Bypass::Uncacheable),
            _ => self.counters.add(Count::Miss),
        }
    }
}
