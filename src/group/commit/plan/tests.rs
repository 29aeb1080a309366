use super::*;

const OWNED: Option<Placement> = Some(Placement::OWNED);
const HOT: Option<Placement> = Some(Placement::Hot);
const FROM_DISK: Option<Placement> = Some(Placement::Owned { tiers: 0 });

const HERE: Origin = Origin::Service { has_lease: false, needs_approval: false };
const UNDER_LEASE: Origin = Origin::Service { has_lease: true, needs_approval: false };
const UNDER_COMPANION: Origin = Origin::Service { has_lease: false, needs_approval: true };

const ERROR: Got = Got::Failure { outage: None, if_own: None };
const PRIVATE: RetryReason = RetryReason::Private { remember: true };

fn outage() -> Outage {
    Outage::new(503, 1, true)
}

fn answer(share: Share) -> Got {
    Got::Answer { share, reason: None, outage: None }
}

fn failing(share: Share) -> Got {
    Got::Answer { share, reason: None, outage: Some(outage()) }
}

fn facts(origin: Origin, got: Got) -> Facts {
    Facts { origin, got, placement: OWNED, stale: None, allows_stale: true }
}

fn with_stale(origin: Origin, got: Got) -> Facts {
    Facts { stale: Some(StaleFacts { is_usable: true }), ..facts(origin, got) }
}

fn share(placement: Option<Placement>) -> Action {
    Action::Share { placement, drops_stale: false, needs_approval: false }
}

fn withhold(retry: RetryReason, drops_stale: bool) -> Action {
    Action::Withhold(Withholding { retry, drops_stale })
}

fn check(table: &[(Facts, Action)]) {
    for (row, (facts, action)) in table.iter().enumerate() {
        assert_eq!(plan(*facts).action, *action, "row {row}: {facts:?}");
    }
}

#[test]
fn an_answer_is_kept_where_its_origin_and_this_nodes_role_say() {
    let stored = answer(Share::Store);
    check(&[
        (facts(HERE, stored), share(OWNED)),
        (facts(Origin::LeaseHolder, stored), share(OWNED)),
        (Facts { placement: HOT, ..facts(Origin::Owner, stored) }, share(HOT)),
        (Facts { placement: HOT, ..facts(UNDER_LEASE, stored) }, share(HOT)),
        (facts(Origin::Tier(FROM_DISK), stored), share(FROM_DISK)),
        (facts(Origin::Tier(None), stored), share(None)),
        (facts(HERE, answer(Share::Error)), share(None)),
        (facts(Origin::Owner, answer(Share::Fallback)), share(None)),
        (
            facts(HERE, answer(Share::Once)),
            Action::Share { placement: None, drops_stale: true, needs_approval: false },
        ),
        (
            facts(UNDER_COMPANION, stored),
            Action::Share { placement: OWNED, drops_stale: false, needs_approval: true },
        ),
    ]);
}

#[test]
fn a_load_that_went_past_the_owner_or_as_it_came_is_not_stored() {
    let as_it_came =
        Got::Answer { share: Share::Store, reason: Some(Reason::Uncacheable), outage: None };
    let unplaced = |origin| Facts { placement: None, ..facts(origin, answer(Share::Store)) };
    for (facts, reason) in [
        (facts(HERE, as_it_came), Some(Reason::Uncacheable)),
        (unplaced(HERE), Some(Reason::Uncacheable)),
        (unplaced(UNDER_LEASE), None),
    ] {
        assert_eq!((plan(facts).action, plan(facts).reason), (share(None), reason), "{facts:?}");
    }
}

#[test]
fn what_may_be_personal_is_withheld() {
    let failed = withhold(RetryReason::Outage(outage()), false);
    check(&[
        (
            facts(HERE, answer(Share::Caller)),
            withhold(RetryReason::Private { remember: false }, false),
        ),
        (with_stale(HERE, answer(Share::Uncacheable)), withhold(PRIVATE, true)),
        (facts(Origin::Owner, Got::Retry(PRIVATE)), withhold(PRIVATE, true)),
        (facts(HERE, failing(Share::Uncacheable)), failed),
        (facts(UNDER_COMPANION, failing(Share::Error)), failed),
        (facts(HERE, Got::Failure { outage: None, if_own: Some(outage()) }), failed),
        (facts(HERE, ERROR), Action::Fail),
        (facts(Origin::Nowhere, Got::Busy), Action::Fail),
        (
            with_stale(Origin::Nowhere, Got::Retry(RetryReason::Missed)),
            withhold(RetryReason::Missed, false),
        ),
    ]);
}

#[test]
fn the_companions_refusal_only_drops_an_entry_that_it_speaks_against() {
    let seen = [Reason::Private, Reason::SetCookie, Reason::Unseen]
        .map(Withholding::refused)
        .map(Action::Withhold);
    let unseen = RetryReason::Private { remember: false };
    assert_eq!(seen, [withhold(PRIVATE, true), withhold(PRIVATE, false), withhold(unseen, false)]);
}

#[test]
fn a_stale_entry_is_served_for_a_failure_or_a_back_off() {
    let (paused, backed_off) =
        (Got::Retry(RetryReason::Outage(outage())), Got::Retry(RetryReason::Missed));
    for (origin, got, cause) in [
        (HERE, ERROR, Cause::Failure),
        (HERE, answer(Share::Error), Cause::Failure),
        (UNDER_COMPANION, failing(Share::Caller), Cause::Failure),
        (Origin::LeaseHolder, paused, Cause::Failure),
        (Origin::Nowhere, Got::Busy, Cause::Failure),
        (Origin::BackOff, paused, Cause::BackOff),
        (Origin::BackOff, backed_off, Cause::BackOff),
    ] {
        check(&[(with_stale(origin, got), Action::ServeStale(cause))]);
    }
    let too_old = Some(StaleFacts { is_usable: false });
    check(&[
        (Facts { stale: too_old, ..facts(HERE, ERROR) }, Action::Fail),
        (
            Facts { allows_stale: false, ..with_stale(HERE, failing(Share::Once)) },
            Action::Share { placement: None, drops_stale: true, needs_approval: false },
        ),
        (with_stale(HERE, answer(Share::Store)), share(OWNED)),
    ]);
}

#[test]
fn only_a_load_that_failed_starts_a_back_off_and_a_refusal_prolongs_no_pause() {
    let paused = Got::Retry(RetryReason::Outage(outage()));
    for (facts, backs_off, pause) in [
        (with_stale(HERE, ERROR), true, None),
        (with_stale(Origin::LeaseHolder, failing(Share::Error)), true, Some(outage())),
        (facts(HERE, failing(Share::Error)), false, Some(outage())),
        (
            Facts { allows_stale: false, ..with_stale(HERE, failing(Share::Once)) },
            false,
            Some(outage()),
        ),
        (with_stale(Origin::LeaseHolder, Got::Busy), false, None),
        (with_stale(Origin::Nowhere, ERROR), false, None),
        (facts(Origin::Owner, paused), false, Some(outage())),
        (facts(Origin::Tier(None), failing(Share::Store)), false, None),
        (with_stale(Origin::BackOff, paused), false, None),
    ] {
        assert_eq!((plan(facts).backs_off, plan(facts).outage), (backs_off, pause), "{facts:?}");
    }
}
