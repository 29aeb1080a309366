//! The other nodes: which are listed, which are up, and which answers for a key.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    address::Address,
    member::{Member, MemberStatus},
    session::Session,
    tasks::Tasks,
    view::{Picker, View},
};
use crate::{
    error::ConfigError,
    peer::{handshake::Hello, transport::Transports},
    ring::Ring,
    signal::wait_until,
    time::{Clock, Tick},
};

/// For this long after keys change owner, an owner asks the previous one before it loads.
const HAND_OFF_WINDOW: Duration = Duration::from_secs(30);
/// Once that has been in vain this many times in a row, as after a cold start, it only samples.
const MAX_IN_VAIN: u32 = 1024;
const SAMPLE_ONE_IN: u32 = 64;
/// The process starts that this node remembers having had a link with.
const MAX_RUNS: usize = 1024;
/// Stands for the members while discovery has never found any. No id has a space in it.
const UNDISCOVERED: &str = "(undiscovered members)";

/// Who answers for a key.
#[derive(Debug)]
pub(crate) enum Owner {
    Me,
    Peer(Arc<Session>),
    /// A new member whose first dial is still under way.
    Untried(String),
}

pub(crate) struct Members {
    me: Hello,
    picker: Option<Box<Picker>>,
    clock: Clock,
    tasks: Arc<Tasks>,
    view: ArcSwap<View>,
    /// Held while a new view is derived from the last.
    changing_view: Mutex<()>,
    /// The links that other nodes opened.
    guests: Mutex<Vec<Arc<Session>>>,
    /// Oldest first.
    met: Mutex<VecDeque<u64>>,
    /// The ids and runs of members that said goodbye and have not been met again. Newest first.
    gone: Mutex<VecDeque<(String, u64)>>,
    /// The ids whose last run was of the first release.
    first_release: Mutex<BTreeSet<String>>,
    /// Discovery has given its first answer, or there is none to wait for.
    discovered: AtomicBool,
    /// The members are known: discovery has succeeded, or there is none.
    listed: AtomicBool,
    /// The first members have all been tried.
    settled: AtomicBool,
    leaving: AtomicBool,
    closed: AtomicBool,
    /// A member was tried, came up or went down.
    changed: Notify,
    /// Entries may now belong elsewhere.
    unbalanced: Notify,
    /// When keys last changed owner.
    moved_at: Mutex<Tick>,
    /// The misses since then, or since a previous owner last had an entry.
    in_vain: AtomicU32,
}

impl Members {
    pub(super) fn new(
        me: Hello,
        ring: &Ring,
        picker: Option<Box<Picker>>,
        awaits_discovery: bool,
        clock: Clock,
        tasks: Arc<Tasks>,
    ) -> Self {
        Self {
            view: ArcSwap::from_pointee(View::alone(&me.member, ring)),
            me,
            picker,
            clock,
            tasks,
            changing_view: Mutex::default(),
            guests: Mutex::default(),
            met: Mutex::default(),
            gone: Mutex::default(),
            first_release: Mutex::default(),
            discovered: AtomicBool::new(!awaits_discovery),
            listed: AtomicBool::new(!awaits_discovery),
            settled: AtomicBool::new(false),
            leaving: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            changed: Notify::new(),
            unbalanced: Notify::new(),
            moved_at: Mutex::new(Tick::ZERO),
            in_vain: AtomicU32::new(0),
        }
    }

    pub(crate) fn me(&self) -> &Hello {
        &self.me
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.leaving.load(SeqCst)
    }

    pub(super) fn leave(&self) {
        self.leaving.store(true, SeqCst);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst) || self.is_leaving() && self.tasks.is_stopped()
    }

    pub(super) fn close(&self) {
        self.closed.store(true, SeqCst);
    }

    pub(super) fn note_goodbye(&self, Hello { member, run, .. }: &Hello) {
        let mut gone = self.gone.lock();
        let has_successor = self
            .links()
            .iter()
            .any(|s| s.hello.member == *member && s.hello.run != *run && s.link.is_up());
        if !has_successor && !gone.iter().any(|(_, other)| other == run) {
            gone.truncate(MAX_RUNS - 1);
            gone.push_front((member.clone(), *run));
        }
    }

    /// Whether that member has said goodbye, so that it has nothing left to invalidate.
    pub(super) fn has_gone(&self, id: &str) -> bool {
        self.gone.lock().iter().any(|(member, _)| member == id)
    }

    pub(super) fn is_of_first_release(&self, id: &str) -> bool {
        self.first_release.lock().contains(id)
    }

    pub(crate) fn has_member_of_first_release(&self) -> bool {
        let view = self.view.load();
        let was_one = |at: &Arc<Address>| self.is_of_first_release(&at.name());
        view.addresses.iter().any(was_one)
            || self.links().iter().any(|s| s.hello.is_first_release())
    }

    /// The first member that is up and staying, and whose run is not in `skip`. This node is the
    /// last resort even while it leaves.
    pub(crate) fn owner(&self, key: &[u8], skip: &[u64]) -> Owner {
        let view = self.view.load();
        if view.addresses.is_empty() {
            return Owner::Me;
        }
        for addresses in view.order(self.picker.as_deref(), key) {
            if addresses.is_empty() && !self.is_leaving() {
                break;
            }
            match addresses.iter().find_map(|address| address.session()) {
                Some(session) if session.is_leaving() || skip.contains(&session.hello.run) => {}
                Some(session) => return Owner::Peer(session),
                None if addresses.iter().any(|at| !at.is_tried()) && !self.tasks.is_stopped() => {
                    return Owner::Untried(addresses[0].name());
                }
                None => {}
            }
        }
        Owner::Me
    }

    /// Like [`Self::owner`], but waits for a new member's first dial. `None` is this node.
    pub(crate) async fn find_owner(&self, key: &[u8], skip: &[u64]) -> Option<Arc<Session>> {
        loop {
            match self.owner(key, skip) {
                Owner::Me => return None,
                Owner::Peer(session) => return Some(session),
                Owner::Untried(_) => {
                    let tried = || !matches!(self.owner(key, skip), Owner::Untried(_));
                    Box::pin(self.until(tried)).await;
                }
            }
        }
    }

    /// The members that may still hold `key` because they owned it a moment ago.
    pub(crate) fn previous_owners(&self, key: &[u8]) -> Vec<Arc<Session>> {
        let view = self.view.load();
        if view.addresses.is_empty() && self.guests.lock().is_empty()
            || self.clock.now().since(*self.moved_at.lock()) > HAND_OFF_WINDOW
        {
            return Vec::new();
        }
        let in_vain = self.in_vain.fetch_add(1, SeqCst);
        if in_vain >= MAX_IN_VAIN && !in_vain.is_multiple_of(SAMPLE_ONE_IN) {
            return Vec::new();
        }
        let without_me =
            view.order(self.picker.as_deref(), key).flatten().find_map(|at| at.session());
        let last = view.previous.owner(key).filter(|&id| id != self.me.member);
        let last = last.and_then(|id| self.sessions().into_iter().find(|s| s.hello.member == id));
        let mut owners: Vec<_> = last.into_iter().chain(without_me).collect();
        owners.dedup_by_key(|session| session.hello.run);
        owners
    }

    pub(crate) fn note_previous_owner_helped(&self) {
        self.in_vain.store(0, SeqCst);
    }

    /// A live link to every node that has one with this node, listed or not. Links that this node
    /// dialled come first.
    pub(crate) fn sessions(&self) -> Vec<Arc<Session>> {
        let (mut links, mut runs) = (self.links(), BTreeSet::new());
        links.retain(|session| session.link.is_up() && runs.insert(session.hello.run));
        links
    }

    /// A link to each listed member that is up, and whose log this node has caught up with.
    pub(crate) fn greeted(&self) -> Vec<Arc<Session>> {
        self.view.load().addresses.iter().filter_map(|address| address.session()).collect()
    }

    /// The links that this node dialled and that are up, and then every guest's.
    pub(super) fn links(&self) -> Vec<Arc<Session>> {
        let mut links = self.greeted();
        links.extend(self.guests.lock().iter().cloned());
        links
    }

    /// Resolves when a link that is up now goes down.
    pub(crate) async fn next_loss(&self) {
        let sessions = self.sessions();
        let mut losses: FuturesUnordered<_> = sessions.iter().map(|s| s.link.down()).collect();
        losses.next().await;
    }

    /// The listed members that none of `sessions` leads to.
    pub(crate) fn missing_from(&self, sessions: &[Arc<Session>]) -> BTreeSet<String> {
        let mut missing: BTreeSet<_> =
            self.view.load().addresses.iter().map(|a| a.name()).collect();
        missing.extend((!self.listed.load(SeqCst)).then(|| UNDISCOVERED.into()));
        missing.remove(&self.me.member);
        sessions.iter().for_each(|session| _ = missing.remove(&session.hello.member));
        missing
    }

    pub(crate) fn has_peers(&self) -> bool {
        !self.listed.load(SeqCst)
            || !self.view.load().addresses.is_empty()
            || !self.guests.lock().is_empty()
    }

    /// Whether it lists no other node, and has never had a link with one.
    pub(super) fn has_always_been_alone(&self) -> bool {
        !self.has_peers() && self.met.lock().is_empty()
    }

    /// Whether that run's invalidations reach this node over a link, or are its own.
    pub(crate) fn is_in_touch_with(&self, run: u64) -> bool {
        run == self.me.run || self.links().iter().any(|s| s.hello.run == run && s.link.is_up())
    }

    /// Whether that run is this node's, or has ever had a link with it.
    pub(crate) fn has_met(&self, run: u64) -> bool {
        run == self.me.run || self.met.lock().contains(&run)
    }

    pub(super) fn link_opened(&self, session: &Arc<Session>) {
        {
            let mut met = self.met.lock();
            met.retain(|&run| run != session.hello.run);
            met.push_back(session.hello.run);
            if met.len() > MAX_RUNS {
                met.pop_front();
            }
        }
        let Hello { member, run, .. } = &session.hello;
        self.gone.lock().retain(|(id, last)| id != member || last == run);
        match session.hello.is_first_release() {
            true => self.first_release.lock().insert(member.clone()),
            false => self.first_release.lock().remove(member),
        };
        if !session.opening.dialled {
            self.guests.lock().push(session.clone());
            self.view.load().addresses.iter().for_each(|at| at.heard_of(&session.hello.member));
            self.changed.notify_waiters();
        }
    }

    pub(super) fn link_closed(&self, session: &Arc<Session>) {
        self.guests.lock().retain(|guest| !Arc::ptr_eq(guest, session));
    }

    /// Notes how a dial ended: with the member's id and a link unless it is this node, or with the
    /// reason that it is down.
    pub(super) fn dialled(&self, at: &Address, outcome: Result<Option<Arc<Session>>, String>) {
        let session = outcome.as_ref().ok().cloned().flatten();
        let id = &session.as_ref().map_or(&self.me, |session| &session.hello).member;
        let renamed = outcome.is_ok() && at.rename(id);
        at.set_link(session.clone(), outcome.err());
        if renamed {
            let _turn = self.changing_view.lock();
            let old = self.view.load();
            let (addresses, own_url) = (old.addresses.clone(), old.own_url.clone());
            self.publish(old.with_addresses(&self.me.member, addresses, own_url));
        }
        if session.is_some() {
            self.note_move();
            self.unbalanced.notify_one();
        }
        at.set_tried();
        self.changed.notify_waiters();
    }

    pub(crate) fn note_move(&self) {
        *self.moved_at.lock() = self.clock.now();
        self.in_vain.store(0, SeqCst);
    }

    /// Resolves when entries may belong to another member.
    pub(super) async fn unbalanced(&self) {
        self.unbalanced.notified().await;
    }

    /// Resolves once `reached` holds. It is checked whenever a member's state changes.
    pub(super) async fn until(&self, reached: impl Fn() -> bool) {
        self.tasks.until_stopped(wait_until(&self.changed, || reached().then_some(()))).await;
    }

    pub(super) fn note_discovered(&self) {
        self.discovered.store(true, SeqCst);
        self.changed.notify_waiters();
    }

    /// Waits until every listed member has been dialled once.
    pub(super) async fn all_tried(&self) {
        if !self.has_tried_all() {
            Box::pin(self.until(|| self.has_tried_all())).await;
        }
    }

    fn has_tried_all(&self) -> bool {
        self.discovered.load(SeqCst) && self.view.load().addresses.iter().all(|at| at.is_tried())
    }

    pub(super) fn is_settled(&self) -> bool {
        if !self.settled.load(SeqCst) && self.has_tried_all() {
            self.settled.store(true, SeqCst);
        }
        self.settled.load(SeqCst)
    }

    /// A node that has just started takes no value from one member before it has heard from the
    /// others, because that one may have missed an invalidation.
    pub(crate) async fn settle(&self) {
        if !self.is_settled() {
            Box::pin(self.until(|| self.is_settled())).await;
        }
    }

    /// Returns the addresses that are new, for the caller to dial.
    pub(super) fn replace(
        &self,
        members: BTreeSet<Member>,
        transports: &Transports,
    ) -> Result<Vec<Arc<Address>>, ConfigError> {
        let _turn = self.changing_view.lock();
        let (old, listed, me) = (self.view.load_full(), !members.is_empty(), &*self.me.member);
        let (own, others): (Vec<_>, Vec<_>) = members.into_iter().partition(|m| m.id() == Some(me));
        let address = |member: Member| match old.addresses.iter().find(|at| at.member == member) {
            Some(kept) => Ok(kept.clone()),
            None => Address::new(member, transports),
        };
        let mut addresses: Vec<_> = others.into_iter().map(address).collect::<Result<_, _>>()?;
        let own_url = own.into_iter().next().map(|member| member.url);
        self.publish(old.with_addresses(me, addresses.clone(), own_url));
        self.listed.fetch_or(listed, SeqCst);
        let among = |list: &[Arc<Address>], at: &Arc<_>| list.iter().any(|a| Arc::ptr_eq(a, at));
        old.addresses
            .iter()
            .filter(|at| !among(&addresses, at))
            .for_each(|at| at.dismissed.cancel());
        addresses.retain(|at| !among(&old.addresses, at));
        Ok(addresses)
    }

    fn publish(&self, view: View) {
        let moved = !Arc::ptr_eq(&view.ring, &self.view.load().ring);
        self.view.store(Arc::new(view));
        if moved {
            self.note_move();
            self.unbalanced.notify_one();
        }
        self.changed.notify_waiters();
    }

    pub(super) fn statuses(&self) -> Vec<MemberStatus> {
        let (view, me) = (self.view.load(), &*self.me.member);
        let shares = view.ring.shares();
        let share = |id: &str| view.ring.members().position(|m| m == id).map_or(0.0, |i| shares[i]);
        let (own, others): (Vec<_>, Vec<_>) =
            view.addresses.iter().partition(|address| address.id().as_deref() == Some(me));
        let local = MemberStatus {
            id: me.into(),
            url: view.own_url.clone().or(own.first().map(|address| address.member.url.clone())),
            local: true,
            up: !(self.is_leaving() && self.tasks.is_stopped()),
            leaving: self.is_leaving(),
            share: share(me),
            error: None,
        };
        let remote = others.into_iter().map(|address| MemberStatus {
            id: address.name(),
            url: Some(address.member.url.clone()),
            local: false,
            up: address.session().is_some(),
            leaving: address.session().is_some_and(|session| session.is_leaving()),
            share: share(&address.name()),
            error: address.error(),
        });
        let mut members: Vec<_> = remote.chain([local]).collect();
        members.sort_by(|a, b| (&a.id, !a.up).cmp(&(&b.id, !b.up)));
        // One member may be listed at two addresses.
        members.dedup_by(|a, b| a.id == b.id);
        members
    }
}
