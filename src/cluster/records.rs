//! The latest records of the invalidation log, within a budget.
//!
//! They are kept in their wire form, end to end in large blocks. Kept as they are, each would leave
//! several small allocations to be freed much later, and the requests that were given that memory
//! next would find it in none of the processor's caches.

use std::{collections::VecDeque, sync::Arc};

use bytes::{Bytes, BytesMut};

use crate::{
    codec::Reader,
    peer::message::{Position, Record, put_record, read_record},
};

const BLOCK: usize = 16 << 10;

#[derive(Debug)]
pub(super) struct Records {
    kept: VecDeque<Packed>,
    /// What is left of the newest block.
    block: BytesMut,
    weight: usize,
    max_weight: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Packed {
    pub(super) at: Position,
    bytes: Bytes,
    /// What it takes once it is unpacked, which is more than it takes here.
    weight: usize,
}

impl Packed {
    pub(super) fn unpack(self) -> Option<Arc<Record>> {
        read_record(&mut Reader(self.bytes)).ok()
    }
}

impl Records {
    pub(super) fn new(max_weight: usize) -> Self {
        Self { kept: VecDeque::new(), block: BytesMut::new(), weight: 0, max_weight }
    }

    pub(super) fn keep(&mut self, record: &Record) {
        let targets: usize = record.targets.iter().map(|target| 48 + target.bytes().len()).sum();
        let weight = 128 + record.group.len() + targets;
        if self.block.capacity() < weight {
            self.block = BytesMut::with_capacity(weight.max(BLOCK));
        }
        put_record(&mut self.block, record);
        self.kept.push_back(Packed { at: record.at, bytes: self.block.split().freeze(), weight });
        if weight > BLOCK {
            // Or small records would keep a large one's block long after it has gone.
            self.block = BytesMut::new();
        }
        self.weight += weight;
        while self.weight > self.max_weight
            && let Some(oldest) = self.kept.pop_front()
        {
            self.weight -= oldest.weight;
        }
    }

    pub(super) fn newest_first(&self) -> impl Iterator<Item = &Packed> {
        self.kept.iter().rev()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        entry::{Effect, Target},
        peer::message::RecordKind,
    };

    #[test]
    fn the_newest_come_back_whole_whatever_their_size() {
        let (mut random, mut records) = (fastrand::Rng::with_seed(1), Records::new(1 << 20));
        let mut all = Vec::new();
        for number in 0..2000 {
            let longest = if number % 50 == 0 { BLOCK } else { 100 };
            let mut target = |kind: fn(Bytes) -> Target| {
                kind(vec![random.u8(..); random.usize(..longest)].into())
            };
            let targets = [Target::Key, Target::Tag, Target::Prefix].map(&mut target).into();
            let effect = if random.bool() { Effect::Expire } else { Effect::Remove };
            let kind = RecordKind { set: random.bool(), needs_retry: random.bool(), effect };
            let at = Position { origin: random.u64(..), number, stamp: random.u64(..) };
            all.push(Arc::new(Record { at, group: "g".into(), targets, kind }));
            records.keep(&all[number as usize]);
        }
        let kept: Vec<_> = records.newest_first().map(|it| it.clone().unpack().unwrap()).collect();
        assert!((500..2000).contains(&kept.len()) && records.weight <= 1 << 20);
        assert!(kept.iter().eq(all.iter().rev().take(kept.len())));
    }
}
