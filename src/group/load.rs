//! Calling the wrapped service: the caller's own, the owner's loader, or a peer's under a lease.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use futures::FutureExt;
use tokio::time::timeout;

use super::{
    Group,
    flight::Flight,
    policy::{Load, Rules},
    trip::{Asker, Outcome, Route, Source, Trip, Unanswered},
};
use crate::{
    entry::{Answer, Share},
    error::Failure,
    peer::{
        message::{Message, Want},
        stream::Lost,
    },
    stats::Count,
};

/// How long the owner's loader may take to bring a request to the layer. A limit in front of the
/// layer may be used up by the very callers that wait for this load, so the wait must end.
const PREPARE_TIMEOUT: Duration = Duration::from_millis(500);

tokio::task_local! {
    /// The address of the flight whose load this task is running.
    static LOADING: usize;
}

pub(super) fn is_loading<P: Rules>(flight: &Arc<Flight<P>>) -> bool {
    LOADING.try_with(|address| *address == Arc::as_ptr(flight).addr()).unwrap_or(false)
}

impl<P: Rules> Group<P> {
    pub(super) async fn load<L: Load<P>>(&self, trip: &mut Trip<P, L>) -> Outcome<P, L::Error> {
        if trip.plan.want == Want::Peek {
            return Err(Unanswered::Absent);
        }
        let stale = trip.stale.clone();
        let mut answer = match std::mem::replace(&mut trip.source, Source::Spent) {
            Source::Nobody | Source::Spent => Err(Unanswered::Absent),
            Source::Caller(load) => {
                let failed = |error| Unanswered::Failed(L::describe(&error), Some(error));
                // With nobody else waiting, the wait is the caller's to bound.
                let apart = trip.plan.route == Route::Here && trip.plan.want == Want::Read;
                let load = async { load.run(stale, apart).await.map_err(failed) };
                self.supervise(trip, !apart, load).await
            }
            Source::Peer(asker) => {
                let loader = self.loader.lock().as_ref().and_then(|loader| loader.upgrade());
                let (key, query) = (trip.key().clone(), trip.query.clone());
                let prepare = async move { loader?.prepare(&key, &query, stale).await };
                match timeout(PREPARE_TIMEOUT, AssertUnwindSafe(prepare).catch_unwind()).await {
                    Ok(Ok(Some(load))) => {
                        trip.source = Source::Peer(asker);
                        let load =
                            load.map(|result| result.map_err(|f| Unanswered::Failed(f, None)));
                        self.supervise(trip, true, load).await
                    }
                    _ => {
                        let leased = timeout(self.settings.load_timeout, self.lease(trip, &asker));
                        let outcome = leased.await.unwrap_or(Err(Lost));
                        outcome.unwrap_or(Err(Unanswered::Again { own: false }))
                    }
                }
            }
        }?;
        (answer.trail.loaded, answer.trail.stale) = (true, trip.stale.is_some());
        Ok(answer)
    }

    /// Counts and times a load, and turns its panic or its lateness into a failure.
    async fn supervise<L, E>(
        &self,
        trip: &mut Trip<P, L>,
        timed: bool,
        load: impl Future<Output = Outcome<P, E>>,
    ) -> Outcome<P, E> {
        self.counters.add(Count::Load);
        let start = self.clock.now();
        let load = LOADING.scope(Arc::as_ptr(&trip.pilot.flight).addr(), load);
        let load = AssertUnwindSafe(load).catch_unwind();
        let ended =
            if timed { timeout(self.settings.load_timeout, load).await } else { Ok(load.await) };
        let outcome = match ended {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => Err(Unanswered::Failed(Failure::Panic, None)),
            Err(_) => Err(Unanswered::Failed(Failure::Timeout, None)),
        };
        self.counters.load_latency.record(start, self.clock.now());
        let failed = matches!(outcome, Err(_) | Ok(Answer { share: Share::Error, .. }));
        if failed {
            self.counters.add(Count::LoadError);
        }
        tracing::debug!(group = self.name(), failed, "loaded");
        outcome
    }

    /// Has the asker load, and takes its result. [`Lost`] passes the lease to the next waiter.
    async fn lease<L, E>(
        &self,
        trip: &mut Trip<P, L>,
        Asker { stream, asked, leased }: &Asker,
    ) -> Result<Outcome<P, E>, Lost> {
        self.counters.add(Count::Lease);
        leased.store(true, SeqCst);
        let stale =
            trip.stale.as_ref().and_then(|s| self.pack(s.answer(Share::Store), *asked).ok());
        let granted = self.clock.now();
        stream.send(&Message::Lease { with_stale: stale.is_some() });
        if let Some(stale) = stale {
            stale.send(stream).await?;
        }
        Ok(match stream.recv().await? {
            Message::Parcel(parcel) => Ok(self.receive(stream, parcel, granted).await?),
            Message::Withheld { remember } => Err(Unanswered::Withheld { remember }),
            Message::Failed(failure) if failure != Failure::Timeout => {
                Err(Unanswered::Failed(failure, None))
            }
            _ => return Err(Lost),
        })
    }
}
