//! Whether a restarted member knows all that was removed while it was down.
//!
//! It remembers the members that it had. One that is still the same process has seen every
//! acknowledged removal since, so catching up with it is enough. Otherwise any of them may be the only
//! one that knows of a removal. So it must catch up with them all, and each must have kept its log.
//! For that, a member commits its log before it acknowledges anything while another is away.

use std::{collections::BTreeMap, time::Duration};

use bytes::{BufMut, Bytes};

use crate::{
    codec::{Malformed, Put, Reader},
    peer::handshake::Hello,
    time::Tick,
};

/// How long a member is remembered once it is no longer listed, and how long one is waited for. A list
/// from DNS loses a member as soon as it stops.
pub(super) const ABSENCE: Duration = Duration::from_secs(300);

/// For how many milliseconds after that the others still commit their logs for it, if it had a disk.
pub(super) const LONG_ABSENCE: u64 = 7 * 24 * 3600 * 1000;
const MAX_DEPARTED: usize = 256;

/// Both are zero for a member that was listed but never met.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct KnownMember {
    run: u64,
    log: u64,
}

impl KnownMember {
    fn of(hello: &Hello) -> Self {
        Self { run: hello.run, log: hello.log.unwrap_or(hello.run) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct KnownMembers {
    /// By id, and with when each was last listed in this run.
    members: BTreeMap<String, (KnownMember, Option<Tick>)>,
    /// Those who are no longer waited for, and the disk's time until which each may come back.
    departed: Vec<(String, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Trust,
    WaitFor(Vec<String>),
    /// This member may have known of a removal, and lost that part of its log.
    Forgetful(String),
}

impl KnownMembers {
    /// This node has caught up with the members in `met`. Those in `missing` are listed, and not met.
    /// It was down for `away` milliseconds at most.
    pub(super) fn judge(
        &self,
        met: &[Hello],
        missing: impl IntoIterator<Item = String>,
        away: u64,
    ) -> Verdict {
        let known = |hello: &Hello| {
            self.members.get(&hello.member).map(|(known, _)| *known).filter(|known| known.run != 0)
        };
        if met.iter().any(|hello| known(hello).is_some_and(|known| known.run == hello.run)) {
            return Verdict::Trust;
        }
        let mut awaited: Vec<_> = self.absent_from(met).cloned().chain(missing).collect();
        awaited.sort_unstable();
        awaited.dedup();
        let is_forgetful = |hello: &&Hello| {
            known(hello)
                .is_some_and(|known| known.log != KnownMember::of(hello).log || away > LONG_ABSENCE)
        };
        match met.iter().find(is_forgetful) {
            _ if !awaited.is_empty() => Verdict::WaitFor(awaited),
            Some(hello) => Verdict::Forgetful(hello.member.clone()),
            None => Verdict::Trust,
        }
    }

    pub(super) fn has_absentees(&self, met: &[Hello]) -> bool {
        self.absent_from(met).next().is_some() || !self.departed.is_empty()
    }

    fn absent_from(&self, met: &[Hello]) -> impl Iterator<Item = &String> {
        self.members.keys().filter(|id| met.iter().all(|hello| hello.member != **id))
    }

    /// `missing` has only the members whose ids are known. `time` is `now` on the disk's clock.
    pub(super) fn update(
        &mut self,
        met: &[Hello],
        missing: impl IntoIterator<Item = String>,
        now: Tick,
        time: u64,
    ) {
        self.members.extend(
            met.iter().map(|hello| (hello.member.clone(), (KnownMember::of(hello), Some(now)))),
        );
        missing.into_iter().for_each(|id| self.members.entry(id).or_default().1 = Some(now));
        self.departed
            .retain(|(id, until)| time < *until && met.iter().all(|hello| hello.member != *id));
        let unlisted = self
            .members
            .extract_if(.., |_, (_, listed)| now.since(*listed.get_or_insert(now)) >= ABSENCE);
        let with_disks = unlisted.filter(|(_, (known, _))| known.log != known.run);
        self.departed.extend(with_disks.map(|(id, _)| (id, time.saturating_add(LONG_ABSENCE))));
        if self.departed.len() > MAX_DEPARTED {
            // No member has this id, so it stands for them all until its time is over.
            self.departed = vec![(String::new(), time.saturating_add(LONG_ABSENCE))];
        }
    }

    pub(super) fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        out.put_list(self.members.iter(), |out, (id, (known, _))| {
            out.put_blob(id.as_bytes());
            out.put_u64(known.run);
            out.put_u64(known.log);
        });
        out.put_list(self.departed.iter(), |out, (id, until)| {
            out.put_blob(id.as_bytes());
            out.put_u64(*until);
        });
        out.into()
    }

    pub(super) fn decode(input: &mut Reader) -> Result<Self, Malformed> {
        let id =
            |input: &mut Reader| input.blob().map(|id| String::from_utf8_lossy(&id).into_owned());
        Ok(Self {
            members: input.list(|input| {
                Ok((id(input)?, (KnownMember { run: input.u64()?, log: input.u64()? }, None)))
            })?,
            departed: input.list(|input| Ok((id(input)?, input.u64()?)))?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_witness_is_enough_and_otherwise_every_member_must_have_its_log() {
        let hello = |id: &str, run, log| Hello {
            cluster: "c".into(),
            member: id.into(),
            run,
            level: 2,
            log,
        };
        let mut known_members = KnownMembers::default();
        known_members.update(
            &[hello("a", 1, Some(10)), hello("b", 2, Some(20))],
            [],
            Tick::ZERO,
            0,
        );
        let [a, b] = [hello("a", 3, Some(10)), hello("b", 4, Some(20))];
        let wait = |id: &str| Verdict::WaitFor(vec![id.into()]);
        for (met, missing, verdict) in [
            (vec![hello("a", 1, Some(10))], Some("b"), Verdict::Trust),
            (vec![a.clone()], None, wait("b")),
            (vec![a.clone(), b.clone()], Some("new"), wait("new")),
            (vec![a.clone(), b, hello("new", 5, None)], None, Verdict::Trust),
            (vec![a.clone(), hello("b", 4, Some(21))], None, Verdict::Forgetful("b".into())),
            (vec![a, hello("b", 4, None)], None, Verdict::Forgetful("b".into())),
        ] {
            assert_eq!(known_members.judge(&met, missing.map(String::from), 0), verdict);
        }
        let both = [hello("a", 3, Some(10)), hello("b", 4, Some(20))];
        assert_eq!(
            known_members.judge(&both, [], LONG_ABSENCE + 1),
            Verdict::Forgetful("a".into())
        );
        known_members.update(&[], ["a".into()], Tick::ZERO.plus(ABSENCE), 0);
        assert_eq!(known_members.judge(&[], [], 0), wait("a"));
        assert!(known_members.has_absentees(&both[..1]), "b is not waited for, but may come back");
        known_members.update(&both[..1], [], Tick::ZERO.plus(ABSENCE), LONG_ABSENCE);
        assert!(!known_members.has_absentees(&both[..1]));
    }
}
