//! A record of what happened, and the promises that it must keep.

use std::{collections::BTreeMap, time::Duration};

/// A place in the order of all events.
pub type Step = u64;
/// One start of one node.
pub type Run = usize;

/// How long a value may be served after it is made: its TTL and its stale windows.
pub const LONGEST_LIFE: Duration = Duration::from_secs(6);

#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Load {
        started: Step,
    },
    /// An index into the writes.
    Set(usize),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Value {
    pub key: String,
    pub source: Source,
    pub made_at: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Read {
    pub run: Run,
    pub key: String,
    pub started: Step,
    pub at: Duration,
    /// An index into the values. An error is one that no loader caused, or a hang.
    pub result: Result<usize, String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Write {
    pub what: String,
    pub keys: Vec<String>,
    pub started: Step,
    pub ended: Option<Step>,
    pub acknowledged: bool,
    pub hung: bool,
    /// From when each run must show nothing older.
    pub binds: BTreeMap<Run, Step>,
    /// Every running node acknowledged, so it also binds all that start later.
    pub complete: bool,
}

#[derive(Debug, Default, PartialEq)]
pub struct History {
    pub values: Vec<Value>,
    pub reads: Vec<Read>,
    pub writes: Vec<Write>,
    /// The loads that each herd on a calm cluster caused.
    pub herds: Vec<usize>,
}

impl History {
    /// Returns how many reads some write had a claim on.
    pub fn check(&self) -> Result<usize, String> {
        if let Some(write) = self.writes.iter().find(|write| write.hung) {
            return Err(format!("promise 2: a write hung: {write:?}"));
        } else if let Some(loads) = self.herds.iter().find(|&&loads| loads != 1) {
            return Err(format!("promise 1: a herd on a calm cluster caused {loads} loads"));
        }
        let mut bound = 0;
        for read in &self.reads {
            let index =
                *read.result.as_ref().map_err(|why| format!("promise 2: {why}: {read:?}"))?;
            let value = &self.values[index];
            if value.key != read.key {
                return Err(format!("promise 3: {read:?} got {value:?}"));
            } else if read.at > value.made_at + LONGEST_LIFE {
                return Err(format!("promise 6: {read:?} got {value:?}"));
            }
            let binds = |write: &&Write| {
                write.keys.contains(&read.key)
                    && write.binds.get(&read.run).is_some_and(|&from| from < read.started)
            };
            bound += usize::from(self.writes.iter().any(|write| binds(&write)));
            if let Some(write) =
                self.writes.iter().filter(binds).find(|write| self.is_older(value, write))
            {
                return Err(format!("promise 5: {read:?} got {value:?} after {write:?}"));
            }
        }
        Ok(bound)
    }

    /// A set that overlaps a write, or that was never acknowledged, may count as the later one.
    fn is_older(&self, value: &Value, write: &Write) -> bool {
        match value.source {
            Source::Load { started } => started < write.started,
            Source::Set(index) => {
                let set = &self.writes[index];
                let settled = set.acknowledged || write.what != "set";
                settled && set.ended.is_some_and(|ended| ended < write.started)
            }
        }
    }
}

#[test]
fn it_objects_to_an_old_value_only_on_a_node_that_was_bound() {
    let history = |run| History {
        values: vec![Value {
            key: "k".into(),
            source: Source::Load { started: 1 },
            made_at: Duration::ZERO,
        }],
        writes: vec![Write {
            keys: vec!["k".into()],
            started: 2,
            binds: [(0, 3)].into(),
            ..Write::default()
        }],
        reads: vec![Read { run, key: "k".into(), started: 4, at: Duration::ZERO, result: Ok(0) }],
        herds: vec![1],
    };
    assert!(history(0).check().unwrap_err().starts_with("promise 5"));
    assert_eq!(history(1).check(), Ok(0));
}
