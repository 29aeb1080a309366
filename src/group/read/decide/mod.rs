//! The rules of the read path. They take no lock, do no I/O and read no clock.
//!
//! A read is a loop. [`Read::next_step`] says what to do from what is [`Known`]. A step either
//! gives an answer or ends in a [`RetryReason`], from which [`Read::after`] makes the next state.
//! [`judge`] says whether a waiter may have its flight's result. The parent module carries all that out.

use smallvec::SmallVec;

use crate::{
    entry::{Outage, Share},
    error::Failure,
    group::{flight::Upstream, outcome::RetryReason, policy::Fit, source::back_off::BackOff},
    peer::message::Want,
    stats::Limit,
    time::Standing,
};

/// Retries after which a read stops sharing flights.
const MAX_RETRIES: u8 = 8;
/// Members that a read asks before this node acts as the owner.
const MAX_OWNERS: usize = 3;
/// Failures that show the service to be failing, and not one client's request.
const PROBES: usize = 3;

/// One read, between two steps.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Read {
    want: Want,
    reader: Reader,
    owner: Seeks,
    state: State,
    retries: u8,
    /// As a refresh, it waits for one that is running. A peer does, to renew its hot copy.
    joins_refresh: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reader {
    Caller,
    /// A caller for whom no hot copy is kept.
    Uncopied,
    /// A caller whose request must reach the service, whatever is stored.
    Uncached,
    /// Another member, which has waiters of its own and decides for them.
    Peer,
}

/// Whom a read takes for the key's owner.
#[derive(Clone, Debug, PartialEq)]
enum Seeks {
    /// The first on the ring, leaving out these runs, which gave no answer.
    Ring(SmallVec<[u64; MAX_OWNERS]>),
    /// This node, whatever the ring says.
    Here,
}

#[derive(Clone, Debug, PartialEq)]
enum State {
    /// It joins any flight for its variant.
    Sharing,
    /// A result was private for another kind of credentials, so it joins only its own kind.
    SharingWithOwnKind,
    /// Others' requests failed. It shares flights with those that saw the same, so that the
    /// service is tried by one at a time.
    Probing(Failures),
    /// This node has no memory for a body that several read. The owner may.
    Unbuffered,
    /// Another's result would be no use to it, here or at the owner.
    Alone,
    /// The result will be for it alone, so it goes straight to the service.
    Private,
}

/// The failures of others' requests that a read has waited for.
#[derive(Clone, Debug, Default, PartialEq)]
struct Failures {
    count: usize,
    /// One for each client.
    outages: SmallVec<[Outage; PROBES]>,
    /// This read's client, if one of them was its own.
    own: Option<u64>,
}

/// Which reads of a variant share flights. It is a part of their coalescing key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum CoalescingScope {
    Anyone,
    OwnKind,
    /// For reads that have seen this many other clients fail.
    Probe(usize),
    /// For one client whose own request failed. It must not use up the others' probes.
    Failing(u64),
}

/// What the node knows when a read takes a step.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Known<'a> {
    /// The standing of the stored entry that suits the request.
    pub(crate) entry: Option<Standing>,
    /// That entry may be served when the source gives nothing better.
    pub(crate) is_usable_on_error: bool,
    /// The source has just failed, or has asked for a pause.
    pub(crate) back_off: Option<BackOff>,
    /// The last result for this key and kind of credentials was private.
    pub(crate) is_private: bool,
    /// The node has shut down, and hears of no more removals.
    pub(crate) is_closed: bool,
    pub(crate) owner: Owner,
    /// The flights under the read's coalescing key whose results are not too old for it.
    pub(crate) flights: &'a [Open],
    /// The group may run one more load.
    pub(crate) has_permit: bool,
    /// The read is made by a load, which holds a flight permit already.
    pub(crate) is_nested: bool,
    /// The read has waited for others for as long as it may.
    pub(crate) is_overdue: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Me,
    /// The member with this run.
    Member(u64),
    /// A new member whose first dial is still under way.
    Untried,
}

/// A flight that takes waiters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Open {
    pub(crate) upstream: Upstream,
    pub(crate) want: Want,
    pub(crate) has_same_credentials: bool,
    pub(crate) is_full: bool,
    /// The read is made by this very flight's load.
    pub(crate) is_waiting_for_read: bool,
}

/// Who else may get a flight's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coalescing {
    /// Any read with its coalescing key.
    Shared,
    /// Nobody on this node, though it may join the owner's flight.
    AloneHere,
    Alone,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Step {
    /// Answer from the stored entry.
    Answer,
    /// Answer from the stale entry, and leave the source alone.
    ServeStale,
    /// Answer with what the source said when it asked for a pause.
    HoldOff(Outage),
    /// Wait for the flight at this index of [`Known::flights`].
    Wait(usize),
    /// Start a flight, which counts towards the limit on loads if it takes a flight permit.
    Lead {
        upstream: Upstream,
        coalescing: Coalescing,
        takes_permit: bool,
    },
    /// Wait for a flight permit.
    Queue,
    /// Wait for the owner's first dial.
    AwaitOwner,
    /// Do nothing: the refresh is running already, or must wait.
    Skip,
    Refuse(Failure),
}

impl Read {
    /// A read by one of this node's own callers.
    pub(crate) fn new(want: Want) -> Self {
        let state = if want == Want::Peek { State::Alone } else { State::Sharing };
        let owner = Seeks::Ring(SmallVec::new());
        Self { want, reader: Reader::Caller, owner, state, retries: 0, joins_refresh: false }
    }

    /// A peer's request is never forwarded again, so no two members wait for each other.
    pub(crate) fn for_peer(want: Want, alone: bool) -> Self {
        let read = Self::new(want).owning();
        let state = if alone { State::Alone } else { read.state };
        Self { reader: Reader::Peer, state, joins_refresh: true, ..read }
    }

    /// For a peer whose own caller is held up meanwhile.
    pub(crate) fn in_foreground(self) -> Self {
        Self { joins_refresh: false, ..self }
    }

    pub(crate) fn alone_from_the_start(self) -> Self {
        Self { state: State::Alone, ..self }
    }

    /// A read that goes to the service through the gate, and neither uses nor leaves an entry.
    pub(crate) fn uncached() -> Self {
        Self { reader: Reader::Uncached, state: State::Private, ..Self::new(Want::Read) }
    }

    /// The same, after the failure of a like request. Such reads try the service one at a time.
    pub(crate) fn uncached_after(outage: Outage, client: u64) -> Self {
        let mut failures = Failures::default();
        failures.add(outage, client);
        Self { state: State::Probing(failures), retries: 1, ..Self::uncached() }
    }

    pub(crate) fn is_uncached(&self) -> bool {
        self.reader == Reader::Uncached
    }

    pub(crate) fn owning(self) -> Self {
        Self { owner: Seeks::Here, ..self }
    }

    pub(crate) fn without_copy(self) -> Self {
        Self { reader: Reader::Uncopied, ..self }
    }

    pub(crate) fn want(&self) -> Want {
        self.want
    }

    /// Whether the read counts among this node's hits and misses.
    pub(crate) fn is_counted(&self) -> bool {
        !matches!(self.reader, Reader::Peer | Reader::Uncached) && self.want != Want::Refresh
    }

    /// Whether a slow load stays open for its sake. A refresh has a stale entry to give meanwhile.
    pub(crate) fn is_urgent(&self) -> bool {
        self.want != Want::Refresh
    }

    /// Whether it has waited for a flight in vain.
    pub(crate) fn is_released(&self) -> bool {
        self.retries > 0
    }

    pub(crate) fn keeps_copy(&self) -> bool {
        self.reader != Reader::Uncopied
    }

    /// The limit that the read's last retry has brought it to.
    pub(crate) fn limit_reached(&self, reason: RetryReason) -> Option<Limit> {
        match (&self.owner, reason) {
            (Seeks::Ring(lost), RetryReason::MemberLost(_)) if lost.len() == MAX_OWNERS => {
                Some(Limit::Owners)
            }
            _ => (self.retries == MAX_RETRIES).then_some(Limit::Waits),
        }
    }

    /// The runs to pass over on the ring, or `None` if this node is to act as the owner.
    pub(crate) fn lost_owners(&self) -> Option<&[u64]> {
        match &self.owner {
            Seeks::Ring(lost) if lost.len() < MAX_OWNERS => Some(lost),
            Seeks::Ring(_) | Seeks::Here => None,
        }
    }

    pub(crate) fn scope(&self) -> CoalescingScope {
        match &self.state {
            State::SharingWithOwnKind => CoalescingScope::OwnKind,
            State::Probing(Failures { own: Some(client), .. }) => CoalescingScope::Failing(*client),
            State::Probing(failures) => CoalescingScope::Probe(failures.outages.len()),
            _ => CoalescingScope::Anyone,
        }
    }

    pub(crate) fn accepts(&self, standing: Standing) -> bool {
        standing == Standing::Fresh || standing == Standing::Refresh && self.want != Want::Refresh
    }

    pub(crate) fn next_step(&self, known: &Known<'_>) -> Step {
        if known.is_closed {
            // Any entry or flight may be one that was removed since, in memory or in any tier.
            return if self.want == Want::Read {
                Self::unlimited(Upstream::Direct)
            } else {
                Step::Skip
            };
        } else if known.entry.is_some_and(|standing| self.accepts(standing)) {
            return Step::Answer;
        }
        let is_probing = matches!(self.state, State::Probing(_));
        let is_private = if self.is_uncached() {
            !is_probing
        } else {
            self.want == Want::Read && known.is_private
        };
        let upstream = match (&self.state, known.owner) {
            _ if is_private || self.is_uncached() => Upstream::Direct,
            (State::Private, _) => Upstream::Direct,
            (_, Owner::Me) => Upstream::Own,
            (State::Probing(_), _) => Upstream::Direct,
            (_, Owner::Member(run)) => Upstream::Ask(run),
            (_, Owner::Untried) => return Step::AwaitOwner,
        };
        if let Some(step) = self.back_off(upstream, known) {
            return step;
        }
        match &self.state {
            // No queue forms for a page that is known to be private, so it needs no limit.
            _ if is_private && !self.is_released() => Self::unlimited(upstream),
            _ if is_private => self.alone(upstream, Coalescing::Alone, known),
            State::Alone | State::Private => self.alone(upstream, Coalescing::Alone, known),
            _ if known.entry == Some(Standing::SingleUse) && !is_probing => {
                self.alone(upstream, Coalescing::Alone, known)
            }
            State::Unbuffered => self.alone(upstream, Coalescing::AloneHere, known),
            _ if known.is_overdue => Step::Refuse(Failure::Timeout),
            _ if self.retries >= MAX_RETRIES => self.alone(upstream, Coalescing::Alone, known),
            State::Sharing | State::SharingWithOwnKind | State::Probing(_) => {
                self.coalesced(upstream, known)
            }
        }
    }

    /// Only the owner knows whether it has a stale entry, so a read that would ask it still does.
    fn back_off(&self, upstream: Upstream, known: &Known<'_>) -> Option<Step> {
        match (self.want, known.back_off.filter(|_| !matches!(upstream, Upstream::Ask(_)))?) {
            (Want::Peek, _) => None,
            (Want::Refresh, _) => Some(Step::Skip),
            (Want::Read, _) if known.is_usable_on_error => Some(Step::ServeStale),
            // A tier may have an entry that memory lacks.
            (Want::Read, BackOff::Always(outage))
                if upstream == Upstream::Own && known.has_permit =>
            {
                Some(self.alone(Upstream::Tiers(outage), Coalescing::Alone, known))
            }
            (Want::Read, BackOff::Always(outage)) => Some(Step::HoldOff(outage)),
            (Want::Read, BackOff::IfStale) => None,
        }
    }

    fn coalesced(&self, upstream: Upstream, known: &Known<'_>) -> Step {
        match known.flights.iter().enumerate().find(|(_, flight)| self.may_join(flight)) {
            Some((_, flight)) if flight.is_waiting_for_read => Self::unlimited(Upstream::Direct),
            Some(_) if self.want == Want::Refresh && !self.joins_refresh => Step::Skip,
            Some((_, flight)) if flight.is_full => Step::Refuse(Failure::TooManyWaiters),
            Some((index, _)) => Step::Wait(index),
            None if known.has_permit => {
                Step::Lead { upstream, coalescing: Coalescing::Shared, takes_permit: true }
            }
            None if self.is_released() && self.may_queue(known) => Step::Queue,
            None => Step::Refuse(Failure::TooManyLoads),
        }
    }

    fn may_join(&self, flight: &Open) -> bool {
        let suits = match flight.upstream {
            Upstream::Own | Upstream::Tiers(_) | Upstream::Direct => true,
            // A reader has no use for a refresh that the owner may take long over.
            Upstream::Ask(run) => {
                flight.want == self.want && self.lost_owners().is_some_and(|l| !l.contains(&run))
            }
        };
        suits && (flight.has_same_credentials || self.state == State::Sharing)
    }

    fn alone(&self, upstream: Upstream, coalescing: Coalescing, known: &Known<'_>) -> Step {
        if self.want == Want::Peek || known.is_nested {
            Step::Lead { upstream, coalescing, takes_permit: false }
        } else if known.has_permit {
            Step::Lead { upstream, coalescing, takes_permit: true }
        } else if self.may_queue(known) {
            Step::Queue
        } else {
            Step::Refuse(Failure::TooManyLoads)
        }
    }

    fn unlimited(upstream: Upstream) -> Step {
        Step::Lead { upstream, coalescing: Coalescing::Alone, takes_permit: false }
    }

    /// A peer holds a flight permit of its own member's while it waits, and a load holds one here. Either
    /// could be the very flight permit that the queue is waiting for.
    fn may_queue(&self, known: &Known<'_>) -> bool {
        self.reader != Reader::Peer && self.want == Want::Read && !known.is_nested
    }

    /// The read that goes on after `reason`, or that reason if the read ends with it. `client`
    /// tells whose request the read is.
    pub(crate) fn after(
        mut self,
        reason: RetryReason,
        client: impl FnOnce() -> u64,
    ) -> Result<Self, RetryReason> {
        let may_load = self.reader != Reader::Peer && self.want == Want::Read;
        // However many callers leave, those who stay have no reason to stop sharing.
        let counts = reason != RetryReason::Abandoned || self.retries == 0;
        self.retries = self.retries.saturating_add(counts.into());
        match (reason, &mut self.state) {
            (RetryReason::MemberLost(run), _) => {
                if let Seeks::Ring(lost) = &mut self.owner {
                    lost.push(run);
                }
            }
            (RetryReason::Unreadable, _) => self.owner = Seeks::Here,
            (RetryReason::OtherVariant, State::Probing(_)) => self.state = State::Sharing,
            (RetryReason::OtherKind, State::Sharing) => self.state = State::SharingWithOwnKind,
            (
                RetryReason::Missed
                | RetryReason::Abandoned
                | RetryReason::OtherVariant
                | RetryReason::OtherKind,
                _,
            ) => {}
            (RetryReason::SingleUse, _) => self.state = State::Alone,
            (RetryReason::Unbuffered, _) if self.want == Want::Read => {
                self.state = State::Unbuffered
            }
            (RetryReason::Private { .. }, _) if may_load => self.state = State::Private,
            (RetryReason::Outage(outage), State::Probing(failures)) => {
                failures.add(outage, client());
                if let Some(outage) = failures.conclusion() {
                    return Err(RetryReason::Outage(outage));
                }
            }
            (RetryReason::Outage(outage), _) if may_load => {
                let mut failures = Failures::default();
                failures.add(outage, client());
                self.state = State::Probing(failures);
            }
            (RetryReason::Unbuffered | RetryReason::Private { .. } | RetryReason::Outage(_), _) => {
                return Err(reason);
            }
        }
        Ok(self)
    }
}

impl Failures {
    fn add(&mut self, outage: Outage, reader: u64) {
        if outage.is_personal && outage.client != reader {
            // Another's quota says nothing of this client's, so each finds out for itself.
            self.own = Some(reader);
            return;
        }
        self.count += 1;
        self.own = self.own.or((outage.client == reader).then_some(reader));
        self.outages.retain(|earlier| earlier.client != outage.client);
        self.outages.push(outage);
    }

    /// What the read would get if it tried. However often one client fails, that says nothing
    /// about another's request.
    fn conclusion(&self) -> Option<Outage> {
        let mut outages = self.outages.iter().copied();
        let agreeing =
            |one: &Outage| self.outages.iter().filter(|o| o.status == one.status).count();
        match self.own {
            Some(own) => outages.find(|outage| outage.client == own && self.count >= PROBES),
            None => outages.max_by_key(agreeing).filter(|_| self.outages.len() >= PROBES),
        }
    }
}

/// A flight's result, as one waiter sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offered {
    pub(crate) share: Share,
    pub(crate) fit: Fit,
    pub(crate) standing: Standing,
    pub(crate) has_expired: bool,
    /// This waiter may have it when the source gives nothing better.
    pub(crate) is_usable_on_error: bool,
    /// One of its tags was removed, perhaps before the waiter's read began.
    pub(crate) is_overtaken: bool,
    pub(crate) outage: Option<Outage>,
}

/// A waiter takes a result only if the store would have given it one like that.
pub(crate) fn judge(offer: Offered) -> Result<(), RetryReason> {
    match (offer.fit, offer.outage) {
        _ if offer.is_overtaken => return Err(RetryReason::Missed),
        (Fit::Yes, _) => {}
        (_, Some(outage)) => return Err(RetryReason::Outage(outage)),
        (Fit::OtherVariant, None) => return Err(RetryReason::OtherVariant),
        (Fit::Refused, None) => return Err(RetryReason::Private { remember: false }),
    }
    match (offer.share, offer.standing) {
        (Share::Store, Standing::Stale) if offer.has_expired => Err(RetryReason::Missed),
        (Share::Store, Standing::Stale | Standing::SingleUse) => Err(RetryReason::SingleUse),
        (Share::Fallback, _) if !offer.is_usable_on_error => Err(RetryReason::SingleUse),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests;
