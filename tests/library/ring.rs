//! The public ring.

use std::collections::HashMap;

use cluster_cache::{Placement, Ring};

fn keys() -> impl Iterator<Item = String> {
    (0..300_000).map(|n| format!("shop.test\n/product/{n}"))
}

#[test]
fn the_busiest_member_owns_at_most_a_tenth_more_than_the_mean() {
    for size in [3, 10, 50] {
        let ring: Ring = (1..=size).map(|n| format!("n{n}")).collect();
        let mut owned = HashMap::<_, f64>::new();
        keys().for_each(|key| *owned.entry(ring.owner(key).unwrap()).or_default() += 1.0);
        let ratio = owned.values().copied().fold(0.0, f64::max) / (300_000.0 / f64::from(size));
        println!("{size} members: the busiest owns {ratio:.3} times the mean");
        assert!(ratio <= 1.10);
    }
}

#[test]
fn removing_a_member_moves_only_its_keys() {
    let before: Ring = ["a", "b", "c", "d"].into_iter().collect();
    let mut after = before.clone();
    assert!(after.remove("b") && !after.remove("b"));
    for key in keys().take(5000) {
        assert_eq!(after.owner(&key), before.successors(&key).find(|&member| member != "b"));
    }
}

#[test]
fn adding_twice_changes_nothing_and_an_empty_ring_has_no_owner() {
    let mut ring = Ring::with_points(3);
    assert_eq!(ring.owner("k"), None);
    ["b", "a", "b"].into_iter().for_each(|member| ring.add(member));
    assert_eq!(ring.members().collect::<Vec<_>>(), ["a", "b"]);
    assert_eq!(ring.successors("k").count(), 2);
}

#[test]
fn colliding_points_resolve_alike_in_any_order() {
    struct OnePoint;
    impl Placement for OnePoint {
        fn point(&self, _: &str, _: u32) -> u64 {
            7
        }

        fn key(&self, key: &[u8]) -> u64 {
            key[0].into()
        }
    }
    for order in [["a", "b"], ["b", "a"]] {
        let mut ring = Ring::with_placement(2, OnePoint);
        order.into_iter().for_each(|member| ring.add(member));
        assert_eq!([[0], [7], [8]].map(|key| ring.owner(key)), [Some("a"); 3]);
    }
}

/// Members of different releases must agree on owners. A separate program gave this string.
#[test]
fn the_default_placement_never_changes() {
    let ring: Ring = ["a", "b", "c"].into_iter().collect();
    let owners: String = (0..32).map(|key| ring.owner(key.to_string()).unwrap()).collect();
    assert_eq!(owners, "cabbbbabbababbacaccbccacccaacaca");
}
