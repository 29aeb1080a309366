//! Getting a flight's result: from the owner, the previous owner, the shared store or the service.

pub(super) mod disk;
pub(super) mod service;

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use tracing::Instrument;

use crate::group::{
    commit::result,
    commit::{Lease, Unfinished},
    encoded as shared,
    fetch::disk::{self as on_disk, FromDisk},
    fetch::service as load,
    hand_off,
    outcome::{Outcome, Requester, Unanswered},
    policy::{Fit, Load, Rules},
    read::decide::{Coalescing, Read, RetryReason, Upstream},
    wire,
};
use crate::{
    cluster::{
        Session,
        shared_store::{Fetch, Fetched, SharedStore, Wanted},
    },
    entry::{Answer, Share},
    error::Failure,
    peer::{
        message::{Ask, Call, Message, Want},
        stream::{Lost, Stream},
    },
    stats::{Count, Limit},
    store::Entry,
    time::Tick,
};

/// Entries of no use that a flight fetches from the shared store before it loads out of turn.
const MAX_FETCHES: usize = 4;
const FIRST_LOCK_POLL: Duration = Duration::from_millis(5);
const LAST_LOCK_POLL: Duration = Duration::from_millis(100);

/// How long a load keeps later reads waiting once all those who first waited for it have given up.
/// It may be hung, or only slow, so it goes on beside the next.
const DESERTED_FOR: Duration = Duration::from_secs(2);

/// A flight, from its start until it has a result.
pub(crate) struct Leader<P: Rules> {
    flight: Unfinished<P>,
}

impl<P: Rules> Leader<P> {
    pub(crate) fn new(flight: Unfinished<P>) -> Self {
        Self { flight }
    }

    /// A flight that others may join runs on a task of its own, so that it outlives its caller.
    /// Gives back the requester unless its request ran.
    pub(crate) async fn run<L: Load<P>>(
        mut self,
        read: Read,
        upstream: Upstream,
        coalescing: Coalescing,
        owner: Option<Arc<Session>>,
        mut requester: Requester<L>,
    ) -> (Outcome<P, L::Error>, Requester<L>) {
        let (group, want) = (&self.flight.group, read.want());
        group.counters.add(Count::Flight);
        if want == Want::Refresh {
            group.counters.add(Count::Refresh);
        }
        let span = tracing::debug_span!("flight", group = group.name()).or_current();
        let (flight, limits) = (self.flight.claim.flight().cloned(), group.counters.limits.clone());
        let source_limit = group.source_limit.clone();
        let work = async move {
            let release = async {
                let flight = flight?;
                flight.deserted().await;
                Box::pin(sleep(DESERTED_FOR)).await;
                // It may only be queueing, and another load would queue behind it.
                while !source_limit.has_free() {
                    Box::pin(sleep(DESERTED_FOR)).await;
                }
                limits.add(Limit::DesertedLoad);
                flight.release_waiters();
                None::<Infallible>
            };
            let outcome = tokio::select! {
                biased;
                outcome = self.fetch(&read, upstream, coalescing, owner, &mut requester) => outcome,
                Some(never) = release => match never {},
            };
            (result::end(self.flight, outcome), requester)
        };
        let work = Box::pin(work.instrument(span));
        if coalescing != Coalescing::Shared {
            return work.await;
        }
        tokio::spawn(work).await.unwrap_or_else(|_| (Err(Failure::Panic.into()), Requester::Spent))
    }

    async fn fetch<L: Load<P>>(
        &mut self,
        read: &Read,
        upstream: Upstream,
        coalescing: Coalescing,
        owner: Option<Arc<Session>>,
        requester: &mut Requester<L>,
    ) -> Outcome<P, L::Error> {
        match (upstream, owner) {
            (Upstream::Ask(_), Some(owner)) => {
                Box::pin(self.ask(&owner, read.want(), coalescing, requester)).await
            }
            (Upstream::Direct, _) => {
                let apart = coalescing != Coalescing::Shared && read.want() == Want::Read;
                Box::pin(load::run(&mut self.flight, requester, apart)).await
            }
            _ => Box::pin(self.own(read, coalescing, requester)).await,
        }
    }

    async fn ask<L: Load<P>>(
        &mut self,
        owner: &Session,
        want: Want,
        coalescing: Coalescing,
        requester: &mut Requester<L>,
    ) -> Outcome<P, L::Error> {
        let group = self.flight.group.clone();
        let key = self.flight.claim.key().bytes.clone();
        if !group.may_keep_from(owner, &key).await {
            self.flight.part = None;
        }
        let query = group.policy.encode_query(&self.flight.query);
        let batch = match group.policy.ticket(&self.flight.query) {
            Some(ticket) => Box::pin(ticket.before_asking(owner.hello.run)).await,
            None => None,
        };
        let (alone, must_lease) = (coalescing == Coalescing::Alone, requester.needs_caller());
        let ask = Call::Ask(key, Ask { want, alone, must_lease, query, batch });
        let (asked, stream) = (group.clock.now(), Arc::new(group.call(owner, ask)));
        let (flight, to_owner) = (self.flight.claim.flight().cloned(), Arc::downgrade(&stream));
        let tell_owner = async {
            flight?.deserted().await;
            to_owner.upgrade()?.say_unwanted();
            None::<Infallible>
        };
        tokio::select! {
            biased;
            outcome = self.hear_owner(owner, stream, asked, requester) => outcome,
            Some(never) = tell_owner => match never {},
        }
    }

    async fn hear_owner<L: Load<P>>(
        &mut self,
        owner: &Session,
        stream: Arc<Stream>,
        asked: Tick,
        requester: &mut Requester<L>,
    ) -> Outcome<P, L::Error> {
        let group = self.flight.group.clone();
        let released = async { Some(self.flight.claim.flight()?.ending().await) };
        // The owner times the load, and pings show whether it is alive. This is only a backstop.
        let reply = tokio::select! {
            biased;
            reply = timeout(group.settings.max_asking(), stream.recv()) => reply,
            Some(_) = released => return Err(RetryReason::Missed.into()),
        };
        let Ok(reply) = reply else {
            group.counters.limits.add(Limit::PeerWait);
            return Err(Failure::Timeout.into());
        };
        let outcome = match reply {
            Ok(Message::Lease { with_stale, is_in_doubt }) => {
                self.flight.is_stale_in_doubt = is_in_doubt;
                match Box::pin(self.take_lease(stream, asked, with_stale)).await {
                    Ok(()) => return Box::pin(load::run(&mut self.flight, requester, false)).await,
                    Err(Lost) => Err(Lost),
                }
            }
            Ok(reply) => {
                self.flight.sender = Some(stream.link().clone());
                wire::outcome(&group, &stream, reply, asked).await
            }
            Err(Lost) => Err(Lost),
        };
        let Ok(outcome) = outcome else {
            tracing::debug!(owner = owner.hello.member, "the owner gave no answer");
            group.counters.add(Count::PeerError);
            return Err(RetryReason::MemberLost(owner.hello.run).into());
        };
        // The owner may know that this node's copy is no longer fit to fall back on.
        self.flight.stale = None;
        group.counters.add(Count::PeerFetch);
        group.counters.peer_latency.record(asked, group.clock.now());
        outcome
    }

    async fn take_lease(
        &mut self,
        stream: Arc<Stream>,
        asked: Tick,
        with_stale: bool,
    ) -> Result<(), Lost> {
        let (group, granted) = (&self.flight.group, self.flight.group.clock.now());
        // What this node loads goes to the owner, so it may only revalidate what the owner has.
        self.flight.stale = None;
        if with_stale {
            let receive = async {
                let Message::Answer(theirs) = stream.recv().await? else { return Err(Lost) };
                wire::receive_entry(group, &stream, theirs, asked, Duration::ZERO).await
            };
            self.flight.stale = group.in_time(receive).await?.map(Arc::new);
        }
        self.flight.lease = Some(Lease { stream, granted });
        Ok(())
    }

    async fn own<L: Load<P>>(
        &mut self,
        read: &Read,
        coalescing: Coalescing,
        requester: &mut Requester<L>,
    ) -> Outcome<P, L::Error> {
        let group = self.flight.group.clone();
        self.flight.offer_fallback(false);
        if let Some(answer) = self.try_disk(read).await {
            return Ok(answer);
        }
        for previous in group.node().members.previous_owners(&self.flight.claim.key().bytes) {
            if let Some(answer) = Box::pin(self.try_previous_owner(&previous, read)).await {
                group.node().members.note_previous_owner_helped();
                return Ok(answer);
            }
        }
        if let Some(shared_store) = &group.shared_store
            && !group.policy.is_bulk(&self.flight.claim.key().bytes)
            && let Some(answer) = Box::pin(self.try_tier(&**shared_store, read, coalescing)).await
        {
            return Ok(answer);
        }
        if read.want() == Want::Peek {
            return Err(Unanswered::Absent);
        }
        load::run(&mut self.flight, requester, false).await
    }

    /// Answers with `entry` if the read accepts it, and otherwise keeps it to revalidate.
    fn use_entry(&mut self, entry: Arc<Entry<P::Head>>, read: &Read) -> Option<Answer<P::Head>> {
        let Unfinished { group, query, .. } = &self.flight;
        if !read.accepts(group.policy.standing(query, &entry.item, group.clock.now())) {
            self.flight.stale = Some(entry);
            self.flight.offer_fallback(false);
            return None;
        }
        let mut answer = entry.answer(Share::Store);
        answer.provenance.peer = true;
        Some(answer)
    }

    async fn try_disk(&mut self, read: &Read) -> Option<Answer<P::Head>> {
        let (group, Unfinished { claim, query, stale, .. }) =
            (self.flight.group.clone(), &self.flight);
        // What memory has is never older than what the disk has.
        group.local.on_disk.as_ref().filter(|_| stale.is_none())?;
        let found = Box::pin(on_disk::find(&group, &claim.key().bytes, query)).await;
        let answer = found.and_then(|(entry, is_old)| {
            let entry = Arc::new(entry);
            let mut answer = self.use_entry(entry.clone(), read)?;
            let (_, body) = Arc::into_inner(entry)?.into_parts();
            (self.flight.from_disk, answer.provenance.peer) =
                (Some(FromDisk { body, is_old }), false);
            Some(answer)
        });
        group.counters.add(if answer.is_some() { Count::DiskHit } else { Count::DiskMiss });
        answer
    }

    async fn try_previous_owner(&mut self, peer: &Session, read: &Read) -> Option<Answer<P::Head>> {
        let Unfinished { group, claim, query, .. } = &self.flight;
        hand_off::copy_from(group, peer, claim, Duration::ZERO).await.ok().filter(|&any| any)?;
        let found = group.local.find(&group.policy, &claim.key().bytes, query, group.clock.now());
        let answer = self.use_entry(found.entry?.0, read)?;
        self.flight.is_stored = true;
        Some(answer)
    }

    /// Answers from the shared store, or leaves the flight ready to load.
    async fn try_tier(
        &mut self,
        shared_store: &dyn SharedStore,
        read: &Read,
        coalescing: Coalescing,
    ) -> Option<Answer<P::Head>> {
        let (group, query) = (self.flight.group.clone(), self.flight.query.clone());
        let deadline = group.clock.now().plus(group.settings.max_load());
        let suits = |entry: &Entry<P::Head>| {
            let variant = group.policy.variant_for(&query, Some(&entry.item.head));
            group.policy.fit(&query, &variant, &entry.item.head) == Fit::Yes
        };
        let name = match &self.flight.stale {
            Some(stale) => group.policy.variant_name(&stale.item.head),
            None => group.policy.variant_name_for(&query, None),
        };
        let (mut wanted, mut newest) = (Wanted { name, is_guess: true }, 0);
        for attempt in 1..=MAX_FETCHES {
            let lock =
                (coalescing == Coalescing::Shared && attempt < MAX_FETCHES).then_some(newest);
            let Some(fetched) = self.fetch_in_turn(shared_store, &mut wanted, lock, deadline).await
            else {
                group.counters.add(Count::RedisError);
                return None;
            };
            let entry =
                fetched.entry.and_then(|kept| shared::withdraw(&group, &kept)).filter(suits);
            self.flight.is_stale_in_doubt = entry.is_none();
            if let Some(answer) = entry.and_then(|entry| self.use_entry(entry.into(), read)) {
                group.counters.add(Count::RedisHit);
                return Some(answer);
            }
            (self.flight.permit, newest) = (fetched.permit, fetched.newest);
            if self.flight.permit.is_some() {
                break;
            }
        }
        group.counters.add(Count::RedisMiss);
        None
    }

    /// Waits while another node loads the key, unless that is hopeless or takes until `deadline`.
    async fn fetch_in_turn(
        &self,
        shared_store: &dyn SharedStore,
        wanted: &mut Wanted,
        mut lock: Option<u64>,
        deadline: Tick,
    ) -> Option<Fetched> {
        let Unfinished { group, claim, .. } = &self.flight;
        let (members, mut pause) = (&group.node().members, FIRST_LOCK_POLL);
        loop {
            let holder = match shared_store.fetch(&claim.key().bytes, wanted, lock).await {
                Fetch::Varies(like) if wanted.is_guess => {
                    let name = group.policy.variant_name_for(&self.flight.query, Some(like));
                    *wanted = Wanted { name, is_guess: false };
                    continue;
                }
                Fetch::Fetched(fetched) => return Some(fetched),
                Fetch::Unavailable | Fetch::Varies(_) => return None,
                Fetch::Locked(holder) => holder,
            };
            let left = deadline.since(group.clock.now());
            let is_gone = |run| members.has_met(run) && !members.is_in_touch_with(run);
            if holder == Some(members.me().run) {
                // This node's own flight has it, so that one is for another variant, or overtaken.
                lock = None;
            } else if left.is_zero() || holder.is_some_and(is_gone) {
                group.counters.limits.add(Limit::RedisLock);
                lock = None;
            } else {
                group.leave_batch(&self.flight.query);
                sleep(pause.min(left)).await;
                pause = (pause * 2).min(LAST_LOCK_POLL);
            }
        }
    }
}
