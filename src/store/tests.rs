use std::{collections::HashMap, time::Duration};

use futures::executor::block_on;
use proptest::prelude::*;

use super::*;
use crate::{entry::Item, time::Lifetime};

fn at(seconds: u64) -> Tick {
    Tick::ZERO.plus(Duration::from_secs(seconds))
}

/// Room for `entries` of weight 100, a fifth of it for hot copies.
fn store(entries: usize, eviction: Eviction) -> Storage<u32> {
    let sizing =
        Sizing { memory: entries * 100, hot_memory: entries * 20, max_variants: 3, eviction };
    Storage::new(sizing, None, Listener::default())
}

fn entry(key: u32, value: u32, expires: Tick, tags: &[u8]) -> Entry<u32> {
    let tags = tags.iter().map(|tag| [*tag]).collect();
    let item = Item { head: value, life: Lifetime::until(expires), tags };
    Entry::new(&key.to_be_bytes(), item, Default::default())
}

fn insert(
    store: &Storage<u32>,
    entry: Entry<u32>,
    weight: usize,
    hot: bool,
    now: Tick,
    replaces: fn(&u32, &u32) -> bool,
) {
    drop(store.insert(entry, weight, hot, store.capacity(false), now, replaces));
}

fn put(store: &Storage<u32>, key: u32, hot: bool) {
    insert(store, entry(key, key, Tick::NEVER, &[]), 100, hot, at(0), |_, _| true);
}

fn get(store: &Storage<u32>, key: u32) -> Option<u32> {
    store.read(&key.to_be_bytes(), |entry| Some(entry.item.head))
}

#[test]
fn a_scan_does_not_push_out_popular_entries() {
    let survivors = |eviction| {
        let store = store(100, eviction);
        (0..50).for_each(|key| put(&store, key, false));
        assert!((0..50).all(|key| get(&store, key).is_some()));
        (1000..3000).for_each(|key| put(&store, key, false));
        (0..50).filter_map(|key| get(&store, key)).count()
    };
    assert_eq!((survivors(Eviction::Frequency), survivors(Eviction::Lru)), (50, 0));
}

#[test]
fn lru_gives_up_what_was_read_longest_ago() {
    let store = store(3, Eviction::Lru);
    (0..3).for_each(|key| put(&store, key, false));
    get(&store, 0);
    put(&store, 3, false);
    assert_eq!([0, 1, 2, 3].map(|key| get(&store, key)), [Some(0), None, Some(2), Some(3)]);
}

#[test]
fn expired_entries_go_first_however_popular() {
    let store = store(3, Eviction::Frequency);
    put(&store, 0, false);
    insert(&store, entry(1, 1, at(5), &[]), 100, false, at(0), |_, _| true);
    put(&store, 2, false);
    get(&store, 1);
    insert(&store, entry(3, 3, Tick::NEVER, &[]), 100, false, at(6), |_, _| true);
    assert_eq!([0, 1, 2, 3].map(|key| get(&store, key)), [Some(0), None, Some(2), Some(3)]);
    assert_eq!((store.stats()[0].expirations, store.stats()[0].evictions), (1, 0));
}

#[test]
fn hot_copies_borrow_free_memory_and_give_it_back() {
    let store = store(100, Eviction::Frequency);
    let items = || store.stats().map(|part| part.items);
    (0..500).for_each(|key| put(&store, key, true));
    assert_eq!(items(), [0, 100]);
    (1000..1080).for_each(|key| put(&store, key, false));
    (500..1000).for_each(|key| put(&store, key, true));
    assert_eq!((items(), store.stats()[0].evictions), ([80, 20], 0));
}

#[test]
fn an_entry_may_fill_the_whole_budget() {
    let store = store(100, Eviction::Frequency);
    (0..100).for_each(|key| put(&store, key, false));
    insert(&store, entry(7, 70, Tick::NEVER, &[]), 10_000, false, at(0), |_, _| true);
    assert_eq!((get(&store, 7), store.stats()[0].items), (Some(70), 1));
    insert(&store, entry(7, 71, Tick::NEVER, &[]), 10_001, false, at(0), |_, _| true);
    assert_eq!(get(&store, 7), None, "the old value must not outlast one that did not fit");
}

#[test]
fn one_variant_too_many_replaces_the_least_used() {
    let store = store(100, Eviction::Frequency);
    let add =
        |value| insert(&store, entry(0, value, Tick::NEVER, &[]), 100, false, at(0), PartialEq::eq);
    let find =
        |value| store.read(&[0; 4], |entry| (entry.item.head == value).then_some(())).is_some();
    [1, 2, 3].into_iter().for_each(add);
    assert!(find(1) && find(3));
    add(4);
    assert_eq!([1, 2, 3, 4].map(find), [true, false, true, true]);
}

#[derive(Clone, Debug)]
enum Step {
    Put { key: u32, weight: usize, hot: bool, expires: u64, tags: Vec<u8> },
    Get(u32),
    Remove(Target),
    Demote(u32),
    Sweep(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let key = || (0..4_u32, 0..8_u32).prop_map(|(high, low)| high << 8 | low);
    let bytes = |key: u32, len| bytes::Bytes::copy_from_slice(&key.to_be_bytes()[..len]);
    let put = (key(), 1..600_usize, any::<bool>(), 0..20_u64, prop::collection::vec(0..4_u8, 0..3));
    prop_oneof![
        20 => put.prop_map(|(key, weight, hot, expires, tags)| Step::Put { key, weight, hot, expires, tags }),
        10 => key().prop_map(Step::Get),
        2 => key().prop_map(move |key| Step::Remove(Target::Key(bytes(key, 4)))),
        2 => key().prop_map(move |key| Step::Remove(Target::Prefix(bytes(key, 3)))),
        2 => (0..4_u8).prop_map(|tag| Step::Remove(Target::Tag(vec![tag].into()))),
        1 => Just(Step::Remove(Target::All)),
        2 => key().prop_map(Step::Demote),
        2 => (0..10_u64).prop_map(Step::Sweep),
    ]
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    /// The store may forget anything, but never holds what was replaced or removed.
    #[test]
    fn the_books_balance_and_nothing_comes_back(steps in prop::collection::vec(step(), 0..150), lru: bool) {
        let store = store(20, if lru { Eviction::Lru } else { Eviction::Frequency });
        let mut allowed = HashMap::<u32, Item<u32>>::new();
        for (serial, step) in (0..).zip(steps) {
            match step {
                Step::Put { key, weight, hot, expires, tags } => {
                    let entry = entry(key, serial, at(expires), &tags);
                    allowed.insert(key, entry.item.clone());
                    insert(&store, entry, weight, hot, at(2), |_, _| true);
                    prop_assert_eq!(get(&store, key).is_some(), weight <= store.capacity(hot));
                }
                Step::Get(key) => prop_assert!(get(&store, key).is_none() || allowed.contains_key(&key)),
                Step::Demote(key) => store.variants(&key.to_be_bytes()).iter().for_each(|e| store.demote(e)),
                Step::Remove(target) => {
                    allowed.retain(|key, item| !target.matches(&key.to_be_bytes(), &item.tags));
                    block_on(store.remove(&target));
                }
                Step::Sweep(now) => {
                    allowed.retain(|_, item| item.life.end() > at(now));
                    block_on(store.sweep(at(now)));
                }
            }
            let Kind::Memory(memory) = &store.kind else { unreachable!() };
            memory.check();
            block_on(store.scan(|entry| {
                let key = u32::from_be_bytes((*entry.key).try_into().unwrap());
                assert_eq!(allowed.get(&key).map(|item| item.head), Some(entry.item.head));
            }));
        }
    }
}

#[test]
fn a_copy_that_nobody_reads_gives_way_within_its_share() {
    let store = store(100, Eviction::Frequency);
    (0..10).for_each(|key| put(&store, key, true));
    for key in 1000..1400 {
        put(&store, key, false);
        assert_eq!(get(&store, 0), Some(0));
    }
    assert_eq!(store.stats()[1].items, 1);
}
