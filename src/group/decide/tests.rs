use super::*;

const NOTHING: Known<'_> = Known {
    entry: None,
    covers_error: false,
    back_off: None,
    is_private: false,
    owner: Owner::Me,
    flights: &[],
    has_slot: true,
    is_nested: false,
    is_overdue: false,
};
const ELSEWHERE: Known<'_> = Known { owner: Owner::Member(7), ..NOTHING };
const FULL: Known<'_> = Known { has_slot: false, ..NOTHING };

const OWNING: Open = Open {
    route: Route::Own,
    want: Want::Read,
    has_same_credentials: true,
    is_full: false,
    is_waiting_for_read: false,
};
const ASKING: Open = Open { route: Route::Ask(7), ..OWNING };
const REFRESHING: Open = Open { want: Want::Refresh, ..ASKING };
const OTHER_KIND: Open = Open { has_same_credentials: false, ..OWNING };

const PRIVATE: Setback = Setback::Private { remember: true };
/// The client whose read the tests follow.
const ME: u64 = 0;

fn outage(client: u64) -> Outage {
    Outage::new(503, client, false)
}

fn failed(client: u64) -> Setback {
    Setback::Outage(outage(client))
}

fn after(read: Read, setbacks: &[Setback]) -> Result<Read, Setback> {
    setbacks.iter().try_fold(read, |read, &setback| read.after(setback, || ME))
}

fn caller(setbacks: &[Setback]) -> Read {
    after(Read::new(Want::Read), setbacks).unwrap()
}

fn lead(route: Route, company: Company) -> Step {
    Step::Lead { route, company, takes_slot: true }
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
            Known { is_private: true, has_slot: false, ..stored(Standing::Fresh) },
            Step::Answer,
        ),
        (read, stored(Standing::Refresh), Step::Answer),
        (read, stored(Standing::Stale), lead(Route::Own, Company::Shared)),
        (read, stored(Standing::SingleUse), lead(Route::Own, Company::Alone)),
        (refresh, stored(Standing::Fresh), Step::Answer),
        (refresh, stored(Standing::Refresh), lead(Route::Own, Company::Shared)),
    ]);
}

#[test]
fn a_miss_joins_a_flight_that_suits_it_or_starts_one() {
    let (read, refresh) = (&caller(&[]), &Read::new(Want::Refresh));
    let (peer, peers_refresh) =
        (&Read::for_peer(Want::Read, false), &Read::for_peer(Want::Refresh, false));
    let ask = lead(Route::Ask(7), Company::Shared);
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
            Read::unlimited(Route::Direct),
        ),
        (refresh, with(&[REFRESHING]), Step::Skip),
        (refresh, with(&[OWNING]), Step::Skip),
        (peers_refresh, with(&[OWNING]), Step::Wait(0)),
        (&peers_refresh.clone().in_foreground(), with(&[OWNING]), Step::Skip),
        (peer, Known { flights: &[ASKING], ..NOTHING }, lead(Route::Own, Company::Shared)),
        (&caller(&[Setback::MemberLost(6)]), with(&[ASKING]), Step::Wait(0)),
        (
            &caller(&[Setback::MemberLost(7)]),
            Known { flights: &[ASKING], ..NOTHING },
            lead(Route::Own, Company::Shared),
        ),
        (&caller(&[Setback::OtherKind]), with(&[OTHER_KIND]), ask),
        (&caller(&[Setback::OtherKind]), with(&[OTHER_KIND, OWNING]), Step::Wait(1)),
    ]);
}

#[test]
fn a_read_goes_alone_when_sharing_is_no_use() {
    let flying = with(&[OWNING]);
    check(&[
        (&caller(&[]), Known { is_private: true, ..flying }, Read::unlimited(Route::Direct)),
        (&caller(&[PRIVATE]), flying, lead(Route::Direct, Company::Alone)),
        (&caller(&[Setback::SingleUse]), flying, lead(Route::Ask(7), Company::Alone)),
        (&caller(&[Setback::Unbuffered]), flying, lead(Route::Ask(7), Company::AloneHere)),
        (&caller(&[Setback::Missed; 7]), flying, Step::Wait(0)),
        (&caller(&[Setback::Abandoned; 99]), flying, Step::Wait(0)),
        (&caller(&[Setback::Missed; 8]), flying, lead(Route::Ask(7), Company::Alone)),
        (
            &Read::new(Want::Peek),
            Known { has_slot: false, ..flying },
            Read::unlimited(Route::Ask(7)),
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
        (&caller(&[Setback::OtherVariant]), FULL, Step::Queue),
        (&caller(&[failed(1)]), FULL, Step::Queue),
        (&caller(&[Setback::OtherVariant]), Known { is_nested: true, ..FULL }, refused.clone()),
        (&caller(&[PRIVATE]), Known { is_nested: true, ..FULL }, Read::unlimited(Route::Direct)),
        (&Read::for_peer(Want::Read, true), FULL, refused),
    ]);
}

#[test]
fn an_overdue_read_starts_no_other_wait() {
    let late = Known { is_overdue: true, ..with(&[OWNING]) };
    check(&[
        (&caller(&[Setback::Missed]), late, Step::Refuse(Failure::Timeout)),
        (&caller(&[failed(1)]), late, Step::Refuse(Failure::Timeout)),
        (&caller(&[PRIVATE]), late, lead(Route::Direct, Company::Alone)),
    ]);
}

#[test]
fn this_node_becomes_the_owner_after_three_members_or_an_unreadable_answer() {
    let lost = [1, 2, 3].map(Setback::MemberLost);
    assert_eq!(caller(&lost[..2]).lost_owners(), Some(&[1, 2][..]));
    assert_eq!(caller(&lost).lost_owners(), None);
    assert_eq!(caller(&[Setback::Unreadable]).lost_owners(), None);
}

#[test]
fn it_takes_three_clients_to_show_an_outage_or_the_reads_own() {
    for (clients, lane) in [
        (&[1][..], Some(Lane::Probe(1))),
        (&[1, 2], Some(Lane::Probe(2))),
        (&[1, 2, 3], None),
        (&[1, 1, 1, 1], Some(Lane::Probe(1))),
        (&[ME, ME], Some(Lane::Failing(ME))),
        (&[ME, ME, ME], None),
        (&[1, ME, ME], None),
    ] {
        let setbacks: Vec<_> = clients.iter().map(|&client| failed(client)).collect();
        let read = after(Read::new(Want::Read), &setbacks);
        assert_eq!(read.ok().map(|read| read.lane()), lane, "{clients:?}");
    }
    check(&[
        (&caller(&[failed(1)]), ELSEWHERE, lead(Route::Direct, Company::Shared)),
        (&caller(&[failed(1), PRIVATE]), ELSEWHERE, lead(Route::Direct, Company::Alone)),
        (
            &caller(&[failed(1), Setback::OtherVariant]),
            ELSEWHERE,
            lead(Route::Ask(7), Company::Shared),
        ),
    ]);
}

#[test]
fn one_clients_odd_failure_is_not_the_one_that_is_reported() {
    let odd = Setback::Outage(Outage { status: 500, ..outage(3) });
    assert_eq!(after(Read::new(Want::Read), &[failed(1), failed(2), odd]), Err(failed(2)));
}

#[test]
fn a_peer_or_a_refresh_does_not_load_what_was_withheld() {
    for read in [Read::for_peer(Want::Read, false), Read::new(Want::Refresh)] {
        for setback in [PRIVATE, failed(1)] {
            assert_eq!(after(read.clone(), &[setback]), Err(setback));
        }
    }
}

#[test]
fn a_waiter_takes_only_what_the_store_would_give_it() {
    let fresh = Offer {
        share: Share::Store,
        fit: Fit::Yes,
        standing: Standing::Fresh,
        has_expired: false,
        covers_error: false,
        is_overtaken: false,
        outage: None,
    };
    let stale = Offer { standing: Standing::Stale, has_expired: true, ..fresh };
    let error = Offer { share: Share::Error, outage: Some(outage(1)), ..stale };
    for (offer, verdict) in [
        (fresh, Ok(())),
        (Offer { standing: Standing::Refresh, ..stale }, Ok(())),
        (Offer { is_overtaken: true, ..fresh }, Err(Setback::Missed)),
        (Offer { fit: Fit::OtherVariant, ..fresh }, Err(Setback::OtherVariant)),
        (Offer { fit: Fit::Refused, ..fresh }, Err(Setback::Private { remember: false })),
        (stale, Err(Setback::Missed)),
        (Offer { has_expired: false, ..stale }, Err(Setback::SingleUse)),
        (Offer { standing: Standing::SingleUse, ..stale }, Err(Setback::SingleUse)),
        (Offer { share: Share::Once, ..stale }, Ok(())),
        (Offer { share: Share::Fallback, covers_error: true, ..stale }, Ok(())),
        (Offer { share: Share::Fallback, ..stale }, Err(Setback::SingleUse)),
        (error, Ok(())),
        (Offer { fit: Fit::Refused, ..error }, Err(failed(1))),
        (Offer { fit: Fit::OtherVariant, ..error }, Err(failed(1))),
    ] {
        assert_eq!(judge(offer), verdict, "{offer:?}");
    }
}

#[test]
fn what_was_private_for_one_kind_of_credentials_regroups_the_others() {
    for (setback, after_anonymous) in [(PRIVATE, Setback::OtherKind), (failed(1), failed(1))] {
        let seen = [(0, 1), (1, 1), (1, 0), (1, 2)].map(|(l, w)| setback.for_waiter(l, w));
        assert_eq!(seen, [after_anonymous, setback, Setback::OtherKind, Setback::OtherKind]);
    }
}

#[test]
fn a_back_off_keeps_only_loads_from_the_source() {
    let (read, refresh, peek) = (&caller(&[]), &Read::new(Want::Refresh), &Read::new(Want::Peek));
    let failing = Known { back_off: Some(BackOff::IfStale), ..NOTHING };
    let paused = Known { back_off: Some(BackOff::Always(outage(ME))), ..NOTHING };
    let stale = |known| Known { entry: Some(Standing::Stale), covers_error: true, ..known };
    check(&[
        (read, stale(failing), Step::StandIn),
        (read, stale(paused), Step::StandIn),
        (read, failing, lead(Route::Own, Company::Shared)),
        (read, paused, Step::HoldOff(outage(ME))),
        (read, Known { is_private: true, ..paused }, Step::HoldOff(outage(ME))),
        (read, Known { entry: Some(Standing::Fresh), ..paused }, Step::Answer),
        (
            read,
            Known { owner: Owner::Member(7), ..stale(paused) },
            lead(Route::Ask(7), Company::Shared),
        ),
        (refresh, failing, Step::Skip),
        (peek, stale(paused), Read::unlimited(Route::Own)),
    ]);
}

#[test]
fn other_clients_quotas_never_end_a_read() {
    let limited = |client| Setback::Outage(Outage { is_personal: true, ..outage(client) });
    assert_eq!(caller(&[1, 2, 3, 4].map(limited)).lane(), Lane::Failing(ME));
    assert_eq!(after(Read::new(Want::Read), &[1, ME, ME, ME].map(limited)), Err(limited(ME)));
}
