use super::*;

const NOTHING: Known<'_> = Known {
    entry: None,
    is_usable_on_error: false,
    back_off: None,
    is_private: false,
    is_closed: false,
    owner: Owner::Me,
    flights: &[],
    has_permit: true,
    is_nested: false,
    is_overdue: false,
};
const ELSEWHERE: Known<'_> = Known { owner: Owner::Member(7), ..NOTHING };
const FULL: Known<'_> = Known { has_permit: false, ..NOTHING };

const OWNING: Open = Open {
    upstream: Upstream::Own,
    want: Want::Read,
    has_same_credentials: true,
    is_full: false,
    is_waiting_for_read: false,
};
const ASKING: Open = Open { upstream: Upstream::Ask(7), ..OWNING };
const REFRESHING: Open = Open { want: Want::Refresh, ..ASKING };
const OTHER_KIND: Open = Open { has_same_credentials: false, ..OWNING };

const PRIVATE: RetryReason = RetryReason::Private { remember: true };
/// The client whose read the tests follow.
const ME: u64 = 0;

fn outage(client: u64) -> Outage {
    Outage::new(503, client, false)
}

fn failed(client: u64) -> RetryReason {
    RetryReason::Outage(outage(client))
}

fn after(read: Read, retries: &[RetryReason]) -> Result<Read, RetryReason> {
    retries.iter().try_fold(read, |read, &reason| read.after(reason, || ME))
}

fn caller(retries: &[RetryReason]) -> Read {
    after(Read::new(Want::Read), retries).unwrap()
}

fn lead(upstream: Upstream, coalescing: Coalescing) -> Step {
    Step::Lead { upstream, coalescing, takes_permit: true }
}

fn with(flights: &[Open]) -> Known<'_> {
    Known { flights, ..ELSEWHERE }
}

fn check(table: &[(&Read, Known<'_>, Step)]) {
    for (row, (read, known, step)) in table.iter().enumerate() {
        assert_eq!(read.next_step(known), *step, "row {row}: {read:?} with {known:?}");
    }
}

#[test]
fn a_usable_entry_answers() {
    let (read, refresh) = (&caller(&[]), &Read::new(Want::Refresh));
    let stored = |standing| Known { entry: Some(standing), ..NOTHING };
    check(&[
        (
            read,
            Known { is_private: true, has_permit: false, ..stored(Standing::Fresh) },
            Step::Answer,
        ),
        (read, stored(Standing::Refresh), Step::Answer),
        (read, stored(Standing::Stale), lead(Upstream::Own, Coalescing::Shared)),
        (read, stored(Standing::SingleUse), lead(Upstream::Own, Coalescing::Alone)),
        (refresh, stored(Standing::Fresh), Step::Answer),
        (refresh, stored(Standing::Refresh), lead(Upstream::Own, Coalescing::Shared)),
    ]);
}

#[test]
fn a_miss_joins_a_flight_that_suits_it_or_starts_one() {
    let (read, refresh) = (&caller(&[]), &Read::new(Want::Refresh));
    let (peer, peers_refresh) =
        (&Read::for_peer(Want::Read, false), &Read::for_peer(Want::Refresh, false));
    let ask = lead(Upstream::Ask(7), Coalescing::Shared);
    check(&[
        (read, ELSEWHERE, ask.clone()),
        (read, Known { owner: Owner::Untried, ..NOTHING }, Step::AwaitOwner),
        (read, with(&[REFRESHING, ASKING]), Step::Wait(1)),
        (read, with(&[OTHER_KIND]), Step::Wait(0)),
        (read, with(&[REFRESHING]), ask.clone()),
        (read, with(&[Open { is_full: true, ..OWNING }]), Step::Refuse(Failure::TooManyWaiters)),
        (
            read,
            with(&[Open { is_waiting_for_read: true, ..OWNING }]),
            Read::unlimited(Upstream::Direct),
        ),
        (refresh, with(&[REFRESHING]), Step::Skip),
        (refresh, with(&[OWNING]), Step::Skip),
        (peers_refresh, with(&[OWNING]), Step::Wait(0)),
        (&peers_refresh.clone().in_foreground(), with(&[OWNING]), Step::Skip),
        (peer, Known { flights: &[ASKING], ..NOTHING }, lead(Upstream::Own, Coalescing::Shared)),
        (&caller(&[RetryReason::MemberLost(6)]), with(&[ASKING]), Step::Wait(0)),
        (
            &caller(&[RetryReason::MemberLost(7)]),
            Known { flights: &[ASKING], ..NOTHING },
            lead(Upstream::Own, Coalescing::Shared),
        ),
        (&caller(&[RetryReason::OtherKind]), with(&[OTHER_KIND]), ask),
        (&caller(&[RetryReason::OtherKind]), with(&[OTHER_KIND, OWNING]), Step::Wait(1)),
    ]);
}

#[test]
fn a_read_goes_alone_when_sharing_is_no_use() {
    let flying = with(&[OWNING]);
    check(&[
        (&caller(&[]), Known { is_private: true, ..flying }, Read::unlimited(Upstream::Direct)),
        (&caller(&[PRIVATE]), flying, lead(Upstream::Direct, Coalescing::Alone)),
        (&caller(&[RetryReason::SingleUse]), flying, lead(Upstream::Ask(7), Coalescing::Alone)),
        (
            &caller(&[RetryReason::Unbuffered]),
            flying,
            lead(Upstream::Ask(7), Coalescing::AloneHere),
        ),
        (&caller(&[RetryReason::Missed; 7]), flying, Step::Wait(0)),
        (&caller(&[RetryReason::Abandoned; 99]), flying, Step::Wait(0)),
        (&caller(&[RetryReason::Missed; 8]), flying, lead(Upstream::Ask(7), Coalescing::Alone)),
        (
            &Read::new(Want::Peek),
            Known { has_permit: false, ..flying },
            Read::unlimited(Upstream::Ask(7)),
        ),
    ]);
}

#[test]
fn at_the_limit_a_new_miss_is_refused_and_a_released_waiter_queues() {
    let refused = Step::Refuse(Failure::TooManyLoads);
    check(&[
        (&caller(&[]), FULL, refused.clone()),
        (&caller(&[]), Known { flights: &[OWNING], ..FULL }, Step::Wait(0)),
        (&caller(&[PRIVATE]), FULL, Step::Queue),
        (&caller(&[PRIVATE]), Known { is_private: true, ..FULL }, Step::Queue),
        (&caller(&[RetryReason::OtherVariant]), FULL, Step::Queue),
        (&caller(&[failed(1)]), FULL, Step::Queue),
        (&caller(&[RetryReason::OtherVariant]), Known { is_nested: true, ..FULL }, refused.clone()),
        (&caller(&[PRIVATE]), Known { is_nested: true, ..FULL }, Read::unlimited(Upstream::Direct)),
        (&Read::for_peer(Want::Read, true), FULL, refused),
    ]);
}

#[test]
fn an_overdue_read_starts_no_other_wait() {
    let late = Known { is_overdue: true, ..with(&[OWNING]) };
    check(&[
        (&caller(&[RetryReason::Missed]), late, Step::Refuse(Failure::Timeout)),
        (&caller(&[failed(1)]), late, Step::Refuse(Failure::Timeout)),
        (&caller(&[PRIVATE]), late, lead(Upstream::Direct, Coalescing::Alone)),
    ]);
}

#[test]
fn this_node_becomes_the_owner_after_three_members_or_an_unreadable_answer() {
    let lost = [1, 2, 3].map(RetryReason::MemberLost);
    assert_eq!(caller(&lost[..2]).lost_owners(), Some(&[1, 2][..]));
    assert_eq!(caller(&lost).lost_owners(), None);
    assert_eq!(caller(&[RetryReason::Unreadable]).lost_owners(), None);
}

#[test]
fn it_takes_three_clients_to_show_an_outage_or_the_reads_own() {
    for (clients, coalescing_key) in [
        (&[1][..], Some(CoalescingScope::Probe(1))),
        (&[1, 2], Some(CoalescingScope::Probe(2))),
        (&[1, 2, 3], None),
        (&[1, 1, 1, 1], Some(CoalescingScope::Probe(1))),
        (&[ME, ME], Some(CoalescingScope::Failing(ME))),
        (&[ME, ME, ME], None),
        (&[1, ME, ME], None),
    ] {
        let retries: Vec<_> = clients.iter().map(|&client| failed(client)).collect();
        let read = after(Read::new(Want::Read), &retries);
        assert_eq!(read.ok().map(|read| read.scope()), coalescing_key, "{clients:?}");
    }
    check(&[
        (&caller(&[failed(1)]), ELSEWHERE, lead(Upstream::Direct, Coalescing::Shared)),
        (&caller(&[failed(1), PRIVATE]), ELSEWHERE, lead(Upstream::Direct, Coalescing::Alone)),
        (
            &caller(&[failed(1), RetryReason::OtherVariant]),
            ELSEWHERE,
            lead(Upstream::Ask(7), Coalescing::Shared),
        ),
    ]);
}

#[test]
fn one_clients_odd_failure_is_not_the_one_that_is_reported() {
    let odd = RetryReason::Outage(Outage { status: 500, ..outage(3) });
    assert_eq!(after(Read::new(Want::Read), &[failed(1), failed(2), odd]), Err(failed(2)));
}

#[test]
fn a_peer_or_a_refresh_does_not_load_what_was_withheld() {
    for read in [Read::for_peer(Want::Read, false), Read::new(Want::Refresh)] {
        for reason in [PRIVATE, failed(1)] {
            assert_eq!(after(read.clone(), &[reason]), Err(reason));
        }
    }
}

#[test]
fn a_waiter_takes_only_what_the_store_would_give_it() {
    let fresh = Offered {
        share: Share::Store,
        fit: Fit::Yes,
        standing: Standing::Fresh,
        has_expired: false,
        is_usable_on_error: false,
        is_overtaken: false,
        outage: None,
    };
    let stale = Offered { standing: Standing::Stale, has_expired: true, ..fresh };
    let error = Offered { share: Share::Error, outage: Some(outage(1)), ..stale };
    for (offer, verdict) in [
        (fresh, Ok(())),
        (Offered { standing: Standing::Refresh, ..stale }, Ok(())),
        (Offered { is_overtaken: true, ..fresh }, Err(RetryReason::Missed)),
        (Offered { fit: Fit::OtherVariant, ..fresh }, Err(RetryReason::OtherVariant)),
        (Offered { fit: Fit::Refused, ..fresh }, Err(RetryReason::Private { remember: false })),
        (stale, Err(RetryReason::Missed)),
        (Offered { has_expired: false, ..stale }, Err(RetryReason::SingleUse)),
        (Offered { standing: Standing::SingleUse, ..stale }, Err(RetryReason::SingleUse)),
        (Offered { share: Share::Once, ..stale }, Ok(())),
        (Offered { share: Share::Fallback, is_usable_on_error: true, ..stale }, Ok(())),
        (Offered { share: Share::Fallback, ..stale }, Err(RetryReason::SingleUse)),
        (error, Ok(())),
        (Offered { fit: Fit::Refused, ..error }, Err(failed(1))),
        (Offered { fit: Fit::OtherVariant, ..error }, Err(failed(1))),
    ] {
        assert_eq!(judge(offer), verdict, "{offer:?}");
    }
}

#[test]
fn what_was_private_for_one_kind_of_credentials_regroups_the_others() {
    for (reason, after_anonymous) in [(PRIVATE, RetryReason::OtherKind), (failed(1), failed(1))] {
        let seen = [(0, 1), (1, 1), (1, 0), (1, 2)].map(|(l, w)| reason.for_waiter(l, w));
        assert_eq!(seen, [after_anonymous, reason, RetryReason::OtherKind, RetryReason::OtherKind]);
    }
}

#[test]
fn a_back_off_keeps_only_loads_from_the_source() {
    let (read, refresh, peek) = (&caller(&[]), &Read::new(Want::Refresh), &Read::new(Want::Peek));
    let failing = Known { back_off: Some(BackOff::IfStale), ..NOTHING };
    let paused = Known { back_off: Some(BackOff::Always(outage(ME))), ..NOTHING };
    let stale = |known| Known { entry: Some(Standing::Stale), is_usable_on_error: true, ..known };
    check(&[
        (read, stale(failing), Step::ServeStale),
        (read, stale(paused), Step::ServeStale),
        (read, failing, lead(Upstream::Own, Coalescing::Shared)),
        (
            read,
            paused,
            Step::Lead {
                upstream: Upstream::Tiers(outage(ME)),
                coalescing: Coalescing::Alone,
                takes_permit: true,
            },
        ),
        (&Read::uncached(), paused, Step::HoldOff(outage(ME))),
        (read, Known { is_private: true, ..paused }, Step::HoldOff(outage(ME))),
        (read, Known { entry: Some(Standing::Fresh), ..paused }, Step::Answer),
        (
            read,
            Known { owner: Owner::Member(7), ..stale(paused) },
            lead(Upstream::Ask(7), Coalescing::Shared),
        ),
        (refresh, failing, Step::Skip),
        (peek, stale(paused), Read::unlimited(Upstream::Own)),
    ]);
}

#[test]
fn other_clients_quotas_never_end_a_read() {
    let limited = |client| RetryReason::Outage(Outage { is_personal: true, ..outage(client) });
    assert_eq!(caller(&[1, 2, 3, 4].map(limited)).scope(), CoalescingScope::Failing(ME));
    assert_eq!(after(Read::new(Want::Read), &[1, ME, ME, ME].map(limited)), Err(limited(ME)));
}

#[test]
fn a_node_that_has_shut_down_uses_no_entry_no_tier_and_no_flight() {
    let closed =
        Known { is_closed: true, entry: Some(Standing::Fresh), flights: &[OWNING], ..NOTHING };
    check(&[
        (&caller(&[]), closed, Read::unlimited(Upstream::Direct)),
        (&Read::new(Want::Peek), closed, Step::Skip),
        (&Read::new(Want::Refresh), closed, Step::Skip),
    ]);
}

#[test]
fn uncached_reads_go_at_once_unless_a_like_request_has_failed() {
    let probe = Read::uncached_after(outage(1), ME);
    check(&[
        (&Read::uncached(), FULL, Read::unlimited(Upstream::Direct)),
        (&probe, Known { is_private: true, ..NOTHING }, lead(Upstream::Direct, Coalescing::Shared)),
        (&probe, with(&[OWNING]), Step::Wait(0)),
        (
            &after(probe.clone(), &[PRIVATE]).unwrap(),
            with(&[OWNING]),
            lead(Upstream::Direct, Coalescing::Alone),
        ),
        (&caller(&[failed(1)]), NOTHING, lead(Upstream::Own, Coalescing::Shared)),
    ]);
}
