//! The latest records of the invalidation log, within a budget.
//!
//! Nothing is dropped until the budget is passed. Then each record that a later one repeats is merged
//! into that one. If that is not enough, the groups with the most records lose their oldest, and a
//! member that missed those must clear just these groups.
//!
//! Only records of one origin are merged. A member that has applied one origin's records may not have
//! heard of another's, so it would never get a removal that was merged into theirs.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, hash_map},
    ops::Range,
    sync::Arc,
};

use bytes::{Bytes, BytesMut};

use crate::{
    codec::{Put, Reader},
    entry::{Effect, Target},
    peer::message::{Position, Record, RecordKind, put_target, read_target},
};

#[derive(Debug)]
pub(crate) struct Records {
    groups: BTreeMap<Bytes, GroupRecords>,
    losses: Losses,
    /// What the records take once they are unpacked, which is more than they take here.
    weight: usize,
    max_weight: usize,
}

/// One group's records, oldest first. Their targets are in their wire form, end to end: as values,
/// each would leave several small allocations to be freed much later, which slows the allocator.
#[derive(Debug, Default)]
struct GroupRecords {
    headers: Vec<Header>,
    targets: BytesMut,
    weight: usize,
    /// The number of each origin's latest record.
    latest: BTreeMap<u64, u64>,
}

#[derive(Clone, Debug)]
struct Header {
    at: Position,
    kind: RecordKind,
    targets: Range<usize>,
    weight: usize,
}

/// The last record that each origin has lost of each group. See [`Gap`](crate::peer::message::Gap).
#[derive(Debug, Default)]
pub(crate) struct Losses(BTreeMap<(u64, Bytes), (Position, RecordKind)>);

impl Losses {
    pub(crate) fn add(&mut self, group: &Bytes, at: Position, kind: RecordKind) {
        let (last, all) =
            self.0.entry((at.origin, group.clone())).or_insert((at, RecordKind::default()));
        all.needs_retry |= kind.needs_retry;
        if at.number > last.number {
            *last = at;
        }
    }

    pub(crate) fn extend(&mut self, losses: &[Arc<Record>]) {
        losses.iter().for_each(|loss| self.add(&loss.group, loss.at, loss.kind));
    }

    pub(crate) fn retain_origins(&mut self, keep: impl Fn(u64) -> bool) {
        self.0.retain(|(origin, _), _| keep(*origin));
    }

    pub(crate) fn to_records(&self) -> Vec<Arc<Record>> {
        let each = |((_, group), &(at, kind)): (&(u64, Bytes), _)| {
            Arc::new(Record { at, group: group.clone(), targets: vec![Target::All], kind })
        };
        self.0.iter().map(each).collect()
    }
}

impl Records {
    pub(crate) fn new(max_weight: usize) -> Self {
        Self { groups: BTreeMap::new(), losses: Losses::default(), weight: 0, max_weight }
    }

    pub(crate) fn weight(&self) -> usize {
        self.weight
    }

    pub(crate) fn losses(&mut self) -> &mut Losses {
        &mut self.losses
    }

    /// Each origin's records must come in order.
    pub(crate) fn keep(&mut self, record: &Record) {
        let targets: usize = record.targets.iter().map(|target| 48 + target.bytes().len()).sum();
        let weight = 128 + record.group.len() + targets;
        let group = self.groups.entry(record.group.clone()).or_default();
        group.latest.insert(record.at.origin, record.at.number);
        let start = group.targets.len();
        group.targets.put_list(record.targets.iter(), put_target);
        group.headers.push(Header {
            at: record.at,
            kind: record.kind,
            targets: start..group.targets.len(),
            weight,
        });
        (group.weight, self.weight) = (group.weight + weight, self.weight + weight);
        if self.weight > self.max_weight {
            // This visits every record, so it makes room for many more.
            self.shrink_to(self.max_weight - self.max_weight / 8);
        }
    }

    pub(crate) fn shrink_to(&mut self, weight: usize) {
        self.groups.values_mut().for_each(GroupRecords::merge_repeats);
        let share = fair_share(self.groups.values().map(|group| group.weight).collect(), weight);
        for (name, group) in &mut self.groups {
            group.drop_oldest(share).for_each(|lost| self.losses.add(name, lost.at, lost.kind));
            group.pack();
            group.latest = group.headers.iter().map(|it| (it.at.origin, it.at.number)).collect();
        }
        self.groups.retain(|_, group| !group.headers.is_empty());
        self.weight = self.groups.values().map(|group| group.weight).sum();
    }

    /// The position and the kind of every record that is kept.
    pub(crate) fn headers(&self) -> impl Iterator<Item = (Position, RecordKind)> {
        self.groups.values().flat_map(|group| &group.headers).map(|header| (header.at, header.kind))
    }

    /// The records after these numbers of these origins, with each origin's in order.
    pub(crate) fn after(&self, numbers: &BTreeMap<u64, u64>) -> Vec<Arc<Record>> {
        let mut found = Vec::new();
        for (name, group) in &self.groups {
            let is_missed = |origin: &&u64| group.latest.get(origin) > numbers.get(origin);
            let mut unfinished: BTreeSet<_> = numbers.keys().filter(is_missed).collect();
            for Header { at, kind, targets, .. } in group.headers.iter().rev() {
                match numbers.get(&at.origin) {
                    _ if unfinished.is_empty() => break,
                    Some(&number) if at.number > number => {
                        let mut input =
                            Reader(Bytes::copy_from_slice(&group.targets[targets.clone()]));
                        let targets = input.list(read_target).unwrap_or_else(|_| vec![Target::All]);
                        found.push(Arc::new(Record {
                            at: *at,
                            group: name.clone(),
                            targets,
                            kind: *kind,
                        }));
                    }
                    _ => drop(unfinished.remove(&at.origin)),
                }
            }
        }
        found.sort_by_key(|record| (record.at.origin, record.at.number));
        found.dedup_by_key(|record| record.at);
        found
    }
}

impl GroupRecords {
    /// The latest of like records takes the harder effect, and any retry that is still needed.
    fn merge_repeats(&mut self) {
        let (mut latest, mut kept) =
            (HashMap::with_hasher(crate::random::table_hasher()), Vec::<Header>::new());
        for header in self.headers.drain(..).rev() {
            match latest.entry((header.at.origin, &self.targets[header.targets.clone()])) {
                hash_map::Entry::Vacant(slot) => {
                    slot.insert(kept.len());
                    kept.push(header);
                }
                hash_map::Entry::Occupied(slot) => {
                    let later = &mut kept[*slot.get()].kind;
                    later.needs_retry |= header.kind.needs_retry;
                    if header.kind.effect == Effect::Remove {
                        later.effect = Effect::Remove;
                    }
                    self.weight -= header.weight;
                }
            }
        }
        self.headers.extend(kept.into_iter().rev());
    }

    fn drop_oldest(&mut self, max_weight: usize) -> impl Iterator<Item = Header> {
        let mut count = 0;
        while self.weight > max_weight
            && let Some(oldest) = self.headers.get(count)
        {
            (self.weight, count) = (self.weight - oldest.weight, count + 1);
        }
        self.headers.drain(..count)
    }

    /// Closes the holes that dropped records have left among the targets.
    fn pack(&mut self) {
        let mut end = 0;
        for header in &mut self.headers {
            self.targets.copy_within(header.targets.clone(), end);
            header.targets = end..end + header.targets.len();
            end = header.targets.end;
        }
        self.targets.truncate(end);
        // Or every group that was ever busy would keep a whole budget of memory.
        if self.targets.capacity() > 4 * end {
            self.targets = BytesMut::from(&self.targets[..]);
            self.headers.shrink_to_fit();
        }
    }
}

/// The most that each of `weights` may keep, so that together they keep no more than `total`.
fn fair_share(mut weights: Vec<usize>, mut total: usize) -> usize {
    weights.sort_unstable();
    for (index, &weight) in weights.iter().enumerate() {
        let share = total / (weights.len() - index);
        if weight > share {
            return share;
        }
        total -= weight;
    }
    usize::MAX
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(origin: u64, number: u64, group: &'static str, key: u64, kind: RecordKind) -> Record {
        let (at, targets) =
            (Position { origin, number, stamp: number }, vec![Target::Key(key.to_string().into())]);
        Record { at, group: group.into(), targets, kind }
    }

    #[test]
    fn repeats_never_overflow_it_and_a_flood_costs_only_its_own_group() {
        let (mut records, usual) = (Records::new(10_000), RecordKind::default());
        records.keep(&record(1, 1, "quiet", 0, usual));
        (2..5000).for_each(|number| records.keep(&record(1, number, "busy", number % 10, usual)));
        assert_eq!(records.losses().to_records(), []);

        (5000..6000).for_each(|number| records.keep(&record(1, number, "busy", number, usual)));
        let lost: Vec<_> =
            records.losses().to_records().iter().map(|loss| loss.group.clone()).collect();
        assert_eq!(lost, ["busy"]);
        assert_eq!(*records.after(&[(1, 0)].into())[0], record(1, 1, "quiet", 0, usual));
    }

    /// Whatever a member has missed, what it is sent does at least as much.
    #[test]
    fn every_record_is_kept_repeated_by_its_origin_or_declared_lost() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut records, mut all, mut numbers) =
                (Records::new(random.usize(..20_000)), Vec::new(), [0; 3]);
            for _ in 0..600 {
                let (origin, effect) =
                    (random.usize(..3), [Effect::Remove, Effect::Expire][random.usize(..2)]);
                let kind = RecordKind { set: false, needs_retry: random.u8(..20) == 0, effect };
                numbers[origin] += 1;
                let group = ["a", "b", "b", "b"][random.usize(..4)];
                all.push(record(origin as u64, numbers[origin], group, random.u64(..=seed), kind));
                records.keep(&all[all.len() - 1]);
                assert!(records.weight() <= records.max_weight);
            }
            let from: BTreeMap<_, _> = (0..3).map(|origin| (origin, random.u64(..150))).collect();
            let (kept, lost) = (records.after(&from), records.losses().to_records());
            assert!(kept.iter().all(|it| it.at.number > from[&it.at.origin]));
            for missed in all.iter().filter(|it| it.at.number > from[&it.at.origin]) {
                let covers = |it: &Arc<Record>| {
                    (it.at.origin, &it.group) == (missed.at.origin, &missed.group)
                        && it.at.number >= missed.at.number
                        && (it.targets == missed.targets || it.targets == [Target::All])
                        && (it.kind.effect == Effect::Remove
                            || missed.kind.effect == Effect::Expire)
                        && it.kind.needs_retry >= missed.kind.needs_retry
                };
                assert!(kept.iter().chain(&lost).any(covers), "seed {seed}: {missed:?}");
            }
        }
    }
}
