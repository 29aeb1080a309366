//! A record of what happened, and the promises that it must keep.

use std::{collections::BTreeMap, time::Duration};

/// A place in the order of all events.
pub(super) type Step = u64;
/// One start of one node.
pub(super) type Run = usize;

/// The longest that a read or a write may spend on anything but loads of its key. That is a new
/// node's first dials and three members in turn that freeze, at 1.25 s each, and Redis's lock.
const LONGEST_DELAY: Duration = Duration::from_millis(9250);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Cause {
    Load {
        started: Step,
    },
    /// An index into the writes.
    Set(usize),
}

/// Who asks, and for which variant.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Visitor {
    pub(super) language: u8,
    /// Zero has no cookie.
    pub(super) user: u8,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Value {
    pub(super) key: String,
    pub(super) source: Cause,
    /// After this it may not be served, even stale. A revalidation moves it.
    pub(super) ends: Duration,
    pub(super) only_for_language: Option<u8>,
    pub(super) only_for_user: Option<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Load {
    pub(super) key: String,
    pub(super) from: Duration,
    /// When the last of its body was there.
    pub(super) until: Duration,
    pub(super) is_range: bool,
}

/// All the requests for one key, which were made on a calm cluster.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct CalmTraffic {
    pub(super) key: String,
    pub(super) requests: usize,
    /// Those that the source would have answered whole, and the cache did not.
    pub(super) unanswered: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Read {
    pub(super) run: Run,
    pub(super) key: String,
    pub(super) visitor: Visitor,
    pub(super) started: Step,
    pub(super) from: Duration,
    /// When it had a value, or a response's head.
    pub(super) until: Duration,
    /// An index into the values. An error is one that no fault accounts for.
    pub(super) result: Result<usize, String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Write {
    pub(super) what: &'static str,
    pub(super) keys: Vec<String>,
    /// It only makes entries stale.
    pub(super) is_soft: bool,
    /// When the stale windows that it began are over on the nodes that it reached.
    pub(super) stale_until: Duration,
    pub(super) started: Step,
    pub(super) ended: Option<Step>,
    pub(super) took: Duration,
    pub(super) acknowledged: bool,
    /// From when each run must show nothing older.
    pub(super) binds: BTreeMap<Run, Step>,
    /// Every running node acknowledged, so it also binds all that start later.
    pub(super) complete: bool,
}

/// A count or a time that has a limit.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Measure {
    pub(super) what: &'static str,
    pub(super) seen: u128,
    pub(super) most: u128,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct History {
    /// Times mean something: nothing else runs on this clock.
    pub(super) is_timed: bool,
    pub(super) values: Vec<Value>,
    pub(super) loads: Vec<Load>,
    pub(super) reads: Vec<Read>,
    pub(super) writes: Vec<Write>,
    pub(super) measures: Vec<Measure>,
    pub(super) calm_traffic: Vec<CalmTraffic>,
}

impl History {
    /// Returns how many reads some write had a claim on.
    pub(super) fn check(&self) -> Result<usize, String> {
        if let Some(Measure { what, seen, most }) = self.measures.iter().find(|m| m.seen > m.most) {
            return Err(format!("{what}: {seen}, where the most is {most}"));
        } else if let Some(write) =
            self.writes.iter().find(|w| self.is_timed && w.took > LONGEST_DELAY)
        {
            return Err(format!("promise 2: a write was held up: {write:?}"));
        }
        self.calm_traffic.iter().try_for_each(|traffic| self.check_no_worse(traffic))?;
        let mut writes_by_key = BTreeMap::<&str, Vec<_>>::new();
        for write in &self.writes {
            write.keys.iter().for_each(|key| writes_by_key.entry(key).or_default().push(write));
        }
        let (mut bound, mut winners) = (0, Vec::new());
        for read in &self.reads {
            let index =
                read.result.as_ref().map_err(|why| format!("promise 2: {why}: {read:?}"))?;
            let value = &self.values[*index];
            self.check_alone(read, value)?;
            let writes = writes_by_key.get(&*read.key).into_iter().flatten();
            let writes: Vec<_> = writes.filter(|write| binds(write, read)).collect();
            bound += usize::from(!writes.is_empty());
            // A member that hears of a soft removal late also starts its stale windows late.
            let is_final = |write: &Write| {
                !write.is_soft || self.is_timed && write.complete && read.from > write.stale_until
            };
            if let Some(write) = writes.iter().find(|w| is_final(w) && self.is_older(value, w)) {
                return Err(format!("promise 5: {read:?} got {value:?} after {write:?}"));
            } else if let Cause::Set(set) = value.source {
                winners.push((read, &self.writes[set]));
            }
        }
        check_winners(&winners).map(|()| bound)
    }

    /// Ranges that fill the gaps of a file are not counted.
    fn check_no_worse(&self, traffic: &CalmTraffic) -> Result<(), String> {
        let calls = self.loads.iter().filter(|it| it.key == traffic.key && !it.is_range).count();
        if traffic.unanswered > 0 || calls > traffic.requests {
            return Err(format!("promise 9: {calls} calls of the source for {traffic:?}"));
        }
        Ok(())
    }

    fn check_alone(&self, read: &Read, value: &Value) -> Result<(), String> {
        let is_for_it = value.key == read.key
            && value.only_for_language.is_none_or(|only| only == read.visitor.language)
            && value.only_for_user.is_none_or(|only| only == read.visitor.user);
        if !is_for_it {
            Err(format!("promise 3: {read:?} got {value:?}"))
        } else if self.is_timed && read.from > value.ends {
            Err(format!("promise 6: {read:?} got {value:?}"))
        } else if self.is_timed && self.delay_of(read) > LONGEST_DELAY {
            Err(format!("promise 2: {read:?} was held up for {:?}", self.delay_of(read)))
        } else {
            Ok(())
        }
    }

    /// The part of a read during which nobody was loading its key.
    fn delay_of(&self, read: &Read) -> Duration {
        let (mut delay, mut covered) = (Duration::ZERO, read.from);
        for load in self.loads.iter().filter(|load| load.key == read.key && load.from < read.until)
        {
            delay += load.from.saturating_sub(covered);
            covered = covered.max(load.until);
        }
        delay + read.until.saturating_sub(covered)
    }

    /// A set that overlaps a write, or that was never acknowledged, may count as the later one.
    fn is_older(&self, value: &Value, write: &Write) -> bool {
        match value.source {
            Cause::Load { started } => started < write.started,
            Cause::Set(index) => {
                let set = &self.writes[index];
                let settled = set.acknowledged || write.what != "set";
                settled && set.ended.is_some_and(|ended| ended < write.started)
            }
        }
    }
}

fn binds(write: &Write, read: &Read) -> bool {
    write.binds.get(&read.run).is_some_and(|&from| from < read.started)
}

/// Once two sets have both returned, no two reads show one each.
fn check_winners(winners: &[(&Read, &Write)]) -> Result<(), String> {
    for (index, (one, its)) in winners.iter().enumerate() {
        for (other, others) in winners[..index].iter().filter(|(other, _)| other.key == one.key) {
            let know_both = [one, other].iter().all(|read| binds(its, read) && binds(others, read));
            if its.started != others.started && its.acknowledged && others.acknowledged && know_both
            {
                return Err(format!(
                    "promise 5: {one:?} got {its:?}, and {other:?} got {others:?}"
                ));
            }
        }
    }
    Ok(())
}

#[test]
fn it_objects_to_each_kind_of_fault() {
    let value = |source| Value {
        key: "k".into(),
        source,
        ends: Duration::from_secs(20),
        only_for_language: None,
        only_for_user: Some(0),
    };
    let write = |what, started| Write {
        what,
        keys: vec!["k".into()],
        started,
        ended: Some(4),
        acknowledged: true,
        binds: [(0, 4)].into(),
        ..Write::default()
    };
    let read = |run, value| Read {
        run,
        key: "k".into(),
        visitor: Visitor::default(),
        started: 5,
        from: Duration::ZERO,
        until: Duration::ZERO,
        result: Ok(value),
    };
    let check = |reads: &[Read]| {
        let history = History {
            is_timed: true,
            values: [Cause::Load { started: 1 }, Cause::Set(0), Cause::Set(1)].map(value).into(),
            writes: vec![write("set", 2), write("set", 3)],
            reads: reads.into(),
            ..History::default()
        };
        history.check().map_err(|violation| violation[..9].to_owned())
    };
    let (late, someone) = (Duration::from_secs(21), Visitor { user: 1, language: 0 });
    assert_eq!(check(&[read(1, 0), read(0, 1), read(0, 1)]), Ok(2));
    assert_eq!(check(&[read(0, 0)]), Err("promise 5".into()));
    assert_eq!(check(&[read(0, 1), read(0, 2)]), Err("promise 5".into()));
    assert_eq!(check(&[Read { visitor: someone, ..read(0, 1) }]), Err("promise 3".into()));
    assert_eq!(check(&[Read { from: late, ..read(0, 1) }]), Err("promise 6".into()));
    assert_eq!(check(&[Read { until: late, ..read(0, 1) }]), Err("promise 2".into()));

    let load = Load { key: "k".into(), from: late, until: late, is_range: false };
    let is_no_worse = |requests, unanswered| {
        let calm_traffic = vec![CalmTraffic { key: "k".into(), requests, unanswered }];
        History { loads: vec![load.clone(); 2], calm_traffic, ..History::default() }.check().is_ok()
    };
    assert_eq!([is_no_worse(2, 0), is_no_worse(1, 0), is_no_worse(2, 1)], [true, false, false]);
}
