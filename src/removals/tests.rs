use proptest::prelude::*;

use super::*;

fn remove(removals: &mut Removals, hashing: &Hashing, target: Target, cause: Cause) {
    let removal = hashing.removal(&[target], cause);
    removals.begin(removal.clone());
    removals.finish(&removal);
}

fn tag(number: usize) -> Target {
    Target::Tag(number.to_string().into())
}

#[test]
fn a_removal_that_is_under_way_overtakes_a_load_that_starts_meanwhile() {
    let (mut removals, hashing) = (Removals::new(1 << 20), Hashing::new());
    let removal = hashing.removal(&[Target::Prefix("a".into())], Cause::Removal);
    removals.begin(removal.clone());
    let watches = ["ab", "b"].map(|key| removals.start(hashing.key(key.into()), Bringing::Load));
    for _ in 0..2 {
        let seen = watches.each_ref().map(|watch| removals.check(watch, &[]));
        assert_eq!(seen, [Validity::Overtaken, Validity::Current]);
        removals.finish(&removal);
    }
}

#[test]
fn a_set_overtakes_loads_and_not_other_sets() {
    let (mut removals, hashing) = (Removals::new(1 << 20), Hashing::new());
    let watches =
        [Bringing::Load, Bringing::Set].map(|b| removals.start(hashing.key("k".into()), b));
    for (cause, set) in [(Cause::Set, Validity::Current), (Cause::Removal, Validity::Overtaken)] {
        remove(&mut removals, &hashing, Target::Key("k".into()), cause);
        let seen = watches.each_ref().map(|watch| removals.check(watch, &[]));
        assert_eq!(seen, [Validity::Overtaken, set]);
    }
}

#[test]
fn past_its_limit_only_the_oldest_tagged_results_are_in_doubt() {
    let (mut removals, hashing) = (Removals::new(100 * TAG_BYTES), Hashing::new());
    let old = removals.start(hashing.key("old".into()), Bringing::Load);
    (0..1000).for_each(|n| remove(&mut removals, &hashing, tag(n), Cause::Removal));
    let young = removals.start(hashing.key("young".into()), Bringing::Load);
    (0..40).for_each(|n| remove(&mut removals, &hashing, tag(n), Cause::Removal));
    let tags = [hashing.of(&b"other"[..])];
    assert!(removals.bytes() <= 101 * TAG_BYTES);
    assert_eq!(removals.check(&old, &tags), Validity::Unknown);
    assert_eq!(removals.check(&old, &[]), Validity::Current);
    assert_eq!(removals.check(&young, &tags), Validity::Current);
}

#[test]
fn overlapping_loads_do_not_keep_removals_for_ever() {
    let (mut removals, hashing) = (Removals::new(1 << 30), Hashing::new());
    let mut running = removals.start(hashing.key("k".into()), Bringing::Load);
    for round in 0..100 {
        let next = removals.start(hashing.key("k".into()), Bringing::Load);
        (0..10).for_each(|n| remove(&mut removals, &hashing, tag(round * 10 + n), Cause::Removal));
        removals.end(&std::mem::replace(&mut running, next));
        assert!(removals.bytes() <= 40 * TAG_BYTES);
    }
}

#[derive(Clone, Debug)]
enum Step {
    Start(Bytes, Vec<Bytes>),
    End(usize),
    Remove(Target),
}

fn step() -> impl Strategy<Value = Step> {
    let word = || "[ab]{0,4}".prop_map(Bytes::from);
    prop_oneof![
        3 => (word(), prop::collection::vec(word(), 0..2)).prop_map(|(k, t)| Step::Start(k, t)),
        2 => any::<usize>().prop_map(Step::End),
        2 => word().prop_map(|key| Step::Remove(Target::Key(key))),
        3 => word().prop_map(|tag| Step::Remove(Target::Tag(tag))),
        2 => word().prop_map(|prefix| Step::Remove(Target::Prefix(prefix))),
    ]
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn a_load_is_overtaken_exactly_by_what_matches_it(
        steps in prop::collection::vec(step(), 0..80),
        cramped: bool,
    ) {
        let (mut removals, hashing) = (Removals::new(if cramped { 300 } else { 1 << 20 }), Hashing::new());
        let mut loads = Vec::<(Watch, Tags, bool)>::new();
        for step in steps {
            match step {
                Step::Start(key, tags) => {
                    loads.push((removals.start(hashing.key(key), Bringing::Load), tags.iter().collect(), false));
                }
                Step::End(_) if loads.is_empty() => {}
                Step::End(index) => removals.end(&loads.swap_remove(index % loads.len()).0),
                Step::Remove(target) => {
                    loads.iter_mut().for_each(|(w, tags, hit)| *hit |= target.matches(&w.key.bytes, tags));
                    remove(&mut removals, &hashing, target, Cause::Removal);
                }
            }
            for (watch, tags, hit) in &loads {
                match removals.check(watch, &hashing.tags(&watch.key.bytes, tags)) {
                    Validity::Unknown => prop_assert!(cramped),
                    validity => prop_assert_eq!(validity == Validity::Overtaken, *hit),
                }
            }
        }
        loads.iter().for_each(|(watch, ..)| removals.end(watch));
        prop_assert_eq!((removals.bytes(), removals.keys.len(), removals.is_watching()), (0, 0, false));
    }
}
