//! A group's dealings with its own store.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Group,
    flight::{Pilot, Role},
    policy::{Fit, Rules},
    trip::Trip,
};
use crate::{
    body::Content,
    cluster::{Cause, tier::Permit},
    entry::{Answer, Item, Share, Tags, Target},
    stats::Count,
    store::Entry,
    time::{Standing, Tick},
};

impl<P: Rules> Group<P> {
    /// The entry that suits `query`, however stale. Any other variant serves as the `hint`.
    pub(super) fn find(
        &self,
        key: &[u8],
        query: &P::Query,
        now: Tick,
        hint: &mut Option<P::Head>,
    ) -> Option<(Arc<Entry<P::Head>>, Standing)> {
        self.store.read(key, |entry| {
            hint.get_or_insert_with(|| entry.item.head.clone());
            let suits =
                now < entry.item.life.end() && self.policy.fit(query, &entry.item.head) == Fit::Yes;
            suits.then(|| (entry.clone(), self.policy.standing(query, &entry.item, now)))
        })
    }

    /// Whether this node holds a fresh entry for `key`. It does not count as a use.
    pub(crate) fn holds(&self, key: &[u8]) -> bool {
        let now = self.clock.now();
        self.store.variants(key).iter().any(|entry| now < entry.item.life.expires)
    }

    /// After entries have come from elsewhere: one may answer, or be worth revalidating.
    pub(super) fn look_again<L>(&self, trip: &mut Trip<P, L>) -> Option<Answer<P::Head>> {
        let (entry, standing) = self.find(trip.key(), &trip.query, self.clock.now(), &mut None)?;
        if !trip.plan.accepts(standing) {
            trip.stale = Some(entry);
            return None;
        }
        trip.store = false;
        let mut answer = entry.answer(Share::Store);
        answer.trail.peer = true;
        Some(answer)
    }

    /// The right to store under `key`, until an invalidation overtakes it.
    pub(super) async fn claim(&self, key: Bytes, role: Role) -> Pilot<P> {
        self.node().gate.pass(|| self.start_claim(&key, role)).await
    }

    fn start_claim(&self, key: &Bytes, role: Role) -> Pilot<P> {
        self.flights.with_key(key, |list| self.flights.start(list, key.clone(), role, None))
    }

    /// Stores a value with no body. The caller holds the gate, so nothing can overtake it.
    pub(super) fn put(&self, key: &Bytes, item: Item<P::Head>) {
        self.commit(&self.start_claim(key, Role::Alone), item, &Content::default(), false);
    }

    /// Stores a copy of `content`, and says whether the flight still had the right to.
    pub(super) fn commit(
        &self,
        pilot: &Pilot<P>,
        item: Item<P::Head>,
        content: &Content,
        hot: bool,
    ) -> bool {
        self.keep(pilot, None, item, hot, || content.detach())
    }

    /// Like [`Self::commit`], and with a `permit` also for the shared store.
    pub(super) fn keep(
        &self,
        pilot: &Pilot<P>,
        permit: Option<Box<dyn Permit>>,
        item: Item<P::Head>,
        hot: bool,
        content: impl FnOnce() -> Content,
    ) -> bool {
        if self.store.capacity(hot) == 0 || self.node().is_closed() {
            return false;
        }
        let (content, now, key) = (content(), self.clock.now(), &pilot.flight.key);
        let Some((head, head_size)) = self.policy.for_store(&item.head, &content) else {
            return false;
        };
        let oversized = content.data.len().max(head_size) > self.settings.max_entry + 1024;
        let tags = item.tags.clone();
        let shared = permit
            .filter(|_| !oversized)
            .and_then(|p| Some((p, self.deposit(&item, &content).ok()?)));
        let entry = Entry::new(key, Item { head, ..item }, content);
        // An entry that cannot be kept still takes the place of the one before it.
        let keep = !oversized && now < entry.item.life.end();
        let weight = if keep { entry.weight(head_size) } else { usize::MAX };
        self.start_sweeping();
        pilot.flight.unless_overtaken(&tags, || {
            self.store.insert(entry, weight, hot, now, |new, old| self.policy.replaces(new, old));
            shared.into_iter().for_each(|(permit, deposit)| permit.keep(deposit));
        })
    }

    pub(super) fn remember_uncacheable(&self, pilot: &Pilot<P>, credentials: u8) {
        let until = self.clock.now().plus(self.settings.uncacheable_for);
        pilot.flight.unless_overtaken(&Tags::default(), || {
            self.passes.add(&pilot.flight.key, credentials, until)
        });
    }

    /// The caller holds the node's gate, so no flight starts between the two steps.
    pub(super) async fn apply(&self, targets: &[Target], cause: Cause) {
        self.counters.add(Count::Invalidation);
        for target in targets {
            self.flights.overtake(target, cause);
            self.store.remove(target).await;
            match target {
                Target::Key(key) => (0..4).for_each(|c| self.passes.remove(key, c)),
                Target::Prefix(_) | Target::All => self.passes.clear(),
                Target::Tag(_) => {}
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Started by the first entry, so that a group can be built outside a runtime.
    fn start_sweeping(&self) {
        let Some(interval) = self.settings.sweep_interval else { return };
        self.sweeper.get_or_init(|| {
            let group: Weak<Self> = self.me.clone();
            AbortOnDropHandle::new(tokio::spawn(async move {
                loop {
                    sleep(interval).await;
                    let Some(group) = group.upgrade() else { return };
                    group.store.sweep(group.clock.now()).await;
                }
            }))
        });
    }
}
