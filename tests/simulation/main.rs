//! The real cluster code under random faults, on an in-process network in paused time.
//!
//! A seed decides everything, so a failure replays. `SEEDS=A..B` chooses the seeds, and
//! `scripts/simulate` runs many.

#[path = "../support/mod.rs"]
mod support;

mod checker;
mod scale;
mod world;

use std::ops::Range;

use self::checker::History;

fn simulate(seed: u64) -> History {
    fastrand::seed(seed);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(world::run())
}

fn seeds() -> Range<u64> {
    let text = std::env::var("SEEDS").unwrap_or("0..300".into());
    let (first, end) = text.split_once("..").expect("SEEDS must be like 0..300");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn the_promises_hold_for_every_seed() {
    let (mut reads, mut bound, mut unreached, mut herds) = (0, 0, 0, 0);
    for seed in seeds() {
        let history = simulate(seed);
        match history.check() {
            Ok(checked) => bound += checked,
            Err(violation) => {
                panic!("{violation}\nReplay it with: scripts/simulate {seed}..{}", seed + 1)
            }
        }
        reads += history.reads.len();
        unreached += history.writes.iter().filter(|write| !write.acknowledged).count();
        herds += history.herds.len();
    }
    println!(
        "seeds {:?}: {reads} reads, {bound} of them bound by a write; \
         {unreached} writes that missed a member; {herds} herds",
        seeds()
    );
    assert!(bound > 0 && herds > 0, "the run checked nothing");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        assert!(simulate(seed) == simulate(seed), "seed {seed} gave two histories");
    }
    assert!(simulate(0) != simulate(1));
}
