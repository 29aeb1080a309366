//! The current members, and who among them answers for a key.

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use super::{
    health::Peer,
    member::{Member, MemberStatus},
    node::{Node, Settings},
    session::Session,
};
use crate::{error::ConfigError, ring::Ring};

/// For this long after keys change owner, an owner asks the previous one before it loads.
const HAND_OFF_WINDOW: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct View {
    /// Everyone listed but this node.
    pub(super) peers: Vec<Arc<Peer>>,
    own_url: Option<String>,
    ring: Arc<Ring>,
    /// For each member of `ring`, its addresses. This node has none.
    seats: Vec<Vec<Arc<Peer>>>,
    previous: Arc<Ring>,
}

impl View {
    pub(super) fn alone(settings: &Settings) -> Self {
        let ring = Arc::new(settings.ring.with_members([settings.hello.member.clone()]));
        Self { peers: vec![], own_url: None, seats: vec![vec![]], previous: ring.clone(), ring }
    }

    fn with_peers(&self, me: &str, peers: Vec<Arc<Peer>>, own_url: Option<String>) -> Self {
        let named: Vec<_> = peers.iter().filter_map(|peer| Some((peer.id()?, peer))).collect();
        let ids: BTreeSet<&str> = named.iter().map(|(id, _)| id.as_str()).chain([me]).collect();
        let (ring, previous) = if self.ring.members().eq(ids.iter().copied()) {
            (self.ring.clone(), self.previous.clone())
        } else {
            (Arc::new(self.ring.with_members(ids.iter().map(|&id| id.into()))), self.ring.clone())
        };
        let seat = |id: &str| {
            let addresses = named.iter().filter(|(other, _)| other == id && id != me);
            addresses.map(|(_, peer)| Arc::clone(peer)).collect()
        };
        let seats = ring.members().map(seat).collect();
        Self { peers, own_url, ring, seats, previous }
    }

    /// The seats in the order in which they answer for `key`.
    fn order(&self, settings: &Settings, key: &[u8]) -> impl Iterator<Item = &[Arc<Peer>]> {
        let picked = settings.picker.as_ref().and_then(|pick| {
            pick(key, &self.ring.members().collect::<Vec<_>>()).filter(|&i| i < self.seats.len())
        });
        let rest = self.ring.order(key).filter(move |&index| Some(index) != picked);
        picked.into_iter().chain(rest).map(|index| self.seats[index].as_slice())
    }
}

/// Who answers for a key.
#[derive(Debug)]
pub(crate) enum Owner {
    Me,
    Peer(Arc<Session>),
    /// A new member whose first dial is still under way.
    Untried(String),
}

impl Node {
    /// The first member that is up and staying, and whose run is not in `skip`. This node is the
    /// last resort even while it leaves.
    pub(crate) fn owner(&self, key: &[u8], skip: &[u64]) -> Owner {
        let view = self.view.load();
        if view.peers.is_empty() {
            return Owner::Me;
        }
        for seat in view.order(&self.settings, key) {
            if seat.is_empty() && !self.is_leaving() {
                break;
            }
            match seat.iter().find_map(|peer| peer.session()) {
                Some(session) if session.is_leaving() || skip.contains(&session.hello.run) => {}
                Some(session) => return Owner::Peer(session),
                None if seat.iter().any(|peer| !peer.is_tried()) => {
                    return Owner::Untried(seat[0].name());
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
                Owner::Peer(session) => return Some(session),
                Owner::Untried(_) if !self.stop.is_cancelled() => {
                    let tried = || !matches!(self.owner(key, skip), Owner::Untried(_));
                    Box::pin(self.until(tried)).await;
                }
                Owner::Me | Owner::Untried(_) => return None,
            }
        }
    }

    /// The members that may still hold `key` because they owned it a moment ago.
    pub(crate) fn previous_owners(&self, key: &[u8]) -> Vec<Arc<Session>> {
        if self.clock.now().since(*self.moved_at.lock()) > HAND_OFF_WINDOW {
            return Vec::new();
        }
        let view = self.view.load();
        let without_me = view.order(&self.settings, key).flatten().find_map(|peer| peer.session());
        let last_ring = view.previous.owner(key).and_then(|id| self.session_with(id));
        let mut owners: Vec<_> = last_ring.into_iter().chain(without_me).collect();
        owners.dedup_by_key(|session| session.hello.run);
        owners
    }

    fn session_with(&self, id: &str) -> Option<Arc<Session>> {
        self.sessions().into_iter().find(|session| session.hello.member == id)
    }

    /// A live link to every node that has one with this node, listed or not. Links that this node
    /// dialled come first.
    pub(super) fn sessions(&self) -> Vec<Arc<Session>> {
        let (mut links, mut runs) = (self.links(), BTreeSet::new());
        links.retain(|session| session.link.is_up() && runs.insert(session.hello.run));
        links
    }

    /// The links that this node dialled and that are up, and then every guest's.
    pub(super) fn links(&self) -> Vec<Arc<Session>> {
        let mut links: Vec<_> = self.view.load().peers.iter().filter_map(|p| p.session()).collect();
        links.extend(self.guests.lock().iter().cloned());
        links
    }

    pub(crate) fn has_peers(&self) -> bool {
        !self.listed.load(SeqCst)
            || !self.view.load().peers.is_empty()
            || !self.guests.lock().is_empty()
    }

    /// Whether that run's invalidations reach this node over a link, or are its own.
    #[cfg(feature = "redis")]
    pub(crate) fn is_in_touch_with(&self, run: u64) -> bool {
        run == self.run()
            || self.links().iter().any(|session| session.hello.run == run && session.link.is_up())
    }

    pub(crate) fn note_move(&self) {
        *self.moved_at.lock() = self.clock.now();
    }

    /// Waits until every listed member has been dialled once, which takes at most a second.
    pub(super) async fn all_tried(&self) {
        self.until(|| self.has_tried_all()).await;
    }

    fn has_tried_all(&self) -> bool {
        self.discovered.load(SeqCst) && self.view.load().peers.iter().all(|peer| peer.is_tried())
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

    pub(super) fn set_peers(
        self: &Arc<Self>,
        members: BTreeSet<Member>,
    ) -> Result<(), ConfigError> {
        self.check_peers(&members)?;
        let _turn = self.changing_view.lock();
        let (old, listed) = (self.view.load_full(), !members.is_empty());
        let (own, others): (Vec<_>, Vec<_>) =
            members.into_iter().partition(|member| member.id() == Some(self.id()));
        let fresh = |member: Member| Peer::new(self, member);
        let peers: Vec<_> = others
            .into_iter()
            .map(|m| old.peers.iter().find(|p| p.member == m).cloned().map_or_else(|| fresh(m), Ok))
            .collect::<Result<_, _>>()?;
        let among = |peers: &[Arc<Peer>], peer| peers.iter().any(|other| Arc::ptr_eq(other, peer));
        let own_url = own.into_iter().next().map(|member| member.url);
        self.publish(old.with_peers(self.id(), peers.clone(), own_url));
        peers.iter().filter(|peer| !among(&old.peers, peer)).for_each(|peer| peer.start(self));
        old.peers.iter().filter(|peer| !among(&peers, peer)).for_each(|peer| peer.dismiss());
        self.listed.fetch_or(listed, SeqCst);
        Ok(())
    }

    /// Seats a member that has just told its id.
    pub(super) fn reseat(&self) {
        let _turn = self.changing_view.lock();
        let old = self.view.load();
        self.publish(old.with_peers(self.id(), old.peers.clone(), old.own_url.clone()));
    }

    fn publish(&self, view: View) {
        let moved = !Arc::ptr_eq(&view.ring, &self.view.load().ring);
        self.view.store(Arc::new(view));
        if moved {
            self.note_move();
            self.rebalance.notify_one();
        }
        self.changed.notify_waiters();
    }

    fn check_peers(&self, members: &BTreeSet<Member>) -> Result<(), ConfigError> {
        members.iter().try_for_each(|member| member.link_uri().map(drop))?;
        let ids: Vec<_> = members.iter().filter_map(Member::id).collect();
        let me = self.id();
        let problem = if let Some(pair) = ids.windows(2).find(|pair| pair[0] == pair[1]) {
            format!("the peer list has the id {} twice, with different URLs", pair[0])
        } else if !ids.is_empty() && ids.len() == members.len() && !ids.contains(&me) {
            format!("the peer list ({}) does not include this node's id, {me}", ids.join(", "))
        } else if members.iter().all(|member| member.id() == Some(me)) {
            return Ok(());
        } else if !self.can_prove_membership() {
            "a cluster with peers needs a shared secret or mutual TLS".into()
        } else if tokio::runtime::Handle::try_current().is_err() {
            "peers must be set from inside a Tokio runtime".into()
        } else {
            return Ok(());
        };
        Err(ConfigError::new(problem))
    }

    pub(super) fn members(&self) -> Vec<MemberStatus> {
        let view = self.view.load();
        let shares = view.ring.shares();
        let share = |id: &str| view.ring.members().position(|m| m == id).map_or(0.0, |i| shares[i]);
        let (own, others): (Vec<_>, Vec<_>) =
            view.peers.iter().partition(|peer| peer.id().as_deref() == Some(self.id()));
        let local = MemberStatus {
            id: self.id().into(),
            url: view.own_url.clone().or(own.first().map(|peer| peer.member.url.clone())),
            local: true,
            up: !self.is_closed(),
            leaving: self.is_leaving(),
            share: share(self.id()),
            error: None,
        };
        let remote = others.into_iter().map(|peer| MemberStatus {
            id: peer.name(),
            url: Some(peer.member.url.clone()),
            local: false,
            up: peer.session().is_some(),
            leaving: peer.session().is_some_and(|session| session.is_leaving()),
            share: share(&peer.name()),
            error: peer.error(),
        });
        let mut members: Vec<_> = remote.chain([local]).collect();
        members.sort_by(|a, b| a.id.cmp(&b.id));
        members
    }
}
