use std::time::{Duration, SystemTime};

use http::StatusCode;
use proptest::prelude::*;

use super::{
    conditional::{allows_range, is_not_modified},
    date,
    directives::ResponseDirectives,
    fields,
    freshness::{Options, SetCookie, Timing, Verdict},
    range, reference,
    request::Facts,
    vary::{Selection, shared_codings},
};
use crate::{
    entry::Share::{self, *},
    testing::{headers, seeded},
    time::{Standing, Tick},
};

const NOW: i64 = 1_800_000_000;
const NOW_TEXT: &str = "Fri, 15 Jan 2027 08:00:00 GMT";

fn at(seconds: u64) -> Tick {
    Tick::ZERO.plus(Duration::from_secs(seconds))
}

fn judge(options: &Options, request: &str, status: u16, response: &str) -> Verdict {
    let timing = Timing { sent: at(0), received: at(0), unix: NOW };
    let credentials = Facts::of(&headers(request)).credentials;
    options.judge(credentials, StatusCode::from_u16(status).unwrap(), &headers(response), timing)
}

/// The seconds for which a 200 is served without asking the origin.
fn fresh_for(options: &Options, response: &str) -> u64 {
    let verdict = judge(options, "", 200, response);
    let usable = verdict.share == Store && !verdict.terms.single_use;
    if usable { verdict.life.expires.since(at(0)).as_secs() } else { 0 }
}

fn with_ttl() -> Options {
    Options { default_ttl: Some(Duration::from_secs(7)), ..Options::default() }
}

#[test]
fn lifetimes() {
    for (response, seconds) in [
        ("", 7),
        ("cache-control: max-age=60", 60),
        ("cache-control: MAX-AGE=060", 60),
        ("cache-control: max-age=\"60\"", 60),
        ("cache-control: max-age=60, s-maxage=5", 5),
        ("cache-control: max-age=60\ncache-control: max-age=20", 20),
        ("cache-control: x=\"max-age=99, no-store\", max-age=60", 60),
        ("cache-control: max-age=99999999999999999999999", 1 << 31),
        ("cache-control: max-age=60\nexpires: 0", 60),
        ("cache-control: max-age=60\nage: 45", 15),
        ("cache-control: max-age=60\nage: 45, 0", 15),
        ("cache-control: max-age=60\nage: -45", 60),
        ("cache-control: max-age=60\nage: 99999999999999999999", 0),
        ("cache-control: max-age=60\ndate: Fri, 15 Jan 2027 07:59:20 GMT\nage: 5", 20),
        ("cache-control: max-age=60\ndate: Fri, 15 Jan 2027 09:00:00 GMT", 60),
        ("expires: Fri, 15 Jan 2027 08:01:00 GMT", 60),
        ("expires: Fri, 15 Jan 2027 09:00:30 GMT\ndate: Fri, 15 Jan 2027 09:00:00 GMT", 30),
        ("expires: 0", 0),
        ("expires: Fri, 15 Jan 2027 08:01:00 GMT\nexpires: Fri, 15 Jan 2027 08:01:00 GMT", 0),
        ("cache-control: max-age=-1", 0),
        ("cache-control: max-age=1.5", 0),
        ("cache-control: max-age", 0),
        ("cache-control: max-age = 60", 0),
        ("cache-control: max-age=60; private", 0),
        ("cache-control: max-age=60, x=\"open, no-store", 0),
        ("cache-control: max-age=60, no-cache", 0),
        ("cache-control: max-age=60, no-cache=\"\"", 0),
        ("cache-control: max-age=60, no-cache=\"x-a\"", 60),
        ("cache-control: max-age=60, Private", 0),
        ("cache-control: max-age=60, private=\"x-a, x-b\"", 60),
        ("cache-control: max-age=60, no-store", 0),
        ("cache-control: max-age=60, no-store, must-understand", 60),
        ("cache-control: max-age=60\nset-cookie: a=b", 0),
        ("cache-control: max-age=60, private=set-cookie\nset-cookie: a=b", 60),
        ("content-type: text/event-stream", 0),
    ] {
        assert_eq!(fresh_for(&with_ttl(), response), seconds, "{response}");
    }
}

#[test]
fn heuristic_freshness_is_a_tenth_of_the_age_up_to_a_limit() {
    let modified = |date: &str| fresh_for(&Options::default(), &format!("last-modified: {date}"));
    assert_eq!(modified("Fri, 15 Jan 2027 07:00:00 GMT"), 360);
    assert_eq!(modified("Mon, 01 Jan 1990 00:00:00 GMT"), 86_400);
    assert_eq!(modified("Sat, 16 Jan 2027 07:00:00 GMT"), 0);
    assert_eq!(fresh_for(&Options::default(), ""), 0);
}

#[test]
fn the_time_that_a_response_took_counts_as_age() {
    let timing = Timing { sent: at(0), received: at(10), unix: NOW };
    let response = headers("cache-control: max-age=60\nage: 5");
    let verdict = Options::default().judge(Default::default(), StatusCode::OK, &response, timing);
    assert_eq!(verdict.life.expires, at(55));
}

#[test]
fn cdn_cache_control_replaces_the_others_only_when_valid() {
    let options = Options { cdn_cache_control: true, ..Options::default() };
    for (targeted, seconds) in [
        ("max-age=5", 5),
        ("max-age=5, unknown=(1 2)", 5),
        ("max-age=5, private", 0),
        ("max-age=5, no-store=?0", 0),
        ("max-age=\"5\"", 0),
        ("max-age=-5", 0),
        ("unknown", 0),
        ("max-age=5 &", 60),
        ("", 60),
    ] {
        let response = format!("cache-control: max-age=60\ncdn-cache-control: {targeted}");
        assert_eq!(fresh_for(&options, &response), seconds, "{targeted}");
        assert_eq!(fresh_for(&Options::default(), &response), 60);
    }
}

#[test]
fn a_forced_ttl_yields_only_to_privacy() {
    let options = Options { forced_ttl: Some(Duration::from_secs(9)), ..Options::default() };
    let fresh = |response| fresh_for(&options, response);
    assert_eq!(
        ["", "cache-control: no-cache, max-age=0\nage: 100", "expires: 0"].map(fresh),
        [9; 3]
    );
    assert_eq!(
        ["cache-control: no-store", "cache-control: private", "set-cookie: a"].map(fresh),
        [0; 3]
    );
    assert_eq!(judge(&options, "authorization: x", 200, "").share, Uncacheable);
}

#[test]
fn who_may_share() {
    let cases: &[(&str, u16, &str, Share)] = &[
        ("cookie: a=b", 200, "", Uncacheable),
        ("x-api-key: k", 200, "", Uncacheable),
        ("cookie: a=b", 200, "cache-control: public", Uncacheable),
        ("cookie: a=b", 200, "cache-control: no-cache\netag: \"1\"", Uncacheable),
        ("cookie: a=b", 200, "cache-control: max-age=5", Store),
        ("authorization: x", 200, "cache-control: max-age=5", Uncacheable),
        ("authorization: x", 200, "cache-control: public", Uncacheable),
        ("authorization: x", 200, "cache-control: max-age=5, proxy-revalidate", Uncacheable),
        ("authorization: x", 200, "cache-control: max-age=5, public", Store),
        ("authorization: x", 200, "cache-control: max-age=5, must-revalidate", Store),
        ("authorization: x", 200, "cache-control: s-maxage=5", Store),
        ("", 200, "cache-control: no-cache\netag: \"1\"", Store),
        ("", 302, "", Uncacheable),
        ("", 405, "", Uncacheable),
        ("", 302, "cache-control: max-age=5", Store),
        ("", 599, "cache-control: max-age=5", Store),
        ("", 299, "cache-control: max-age=5, must-understand", Uncacheable),
        ("", 206, "cache-control: max-age=5", Caller),
        ("", 304, "cache-control: max-age=5", Caller),
        ("", 429, "cache-control: max-age=5", Caller),
        ("", 400, "", Caller),
        ("", 503, "", Error),
        ("", 503, "set-cookie: a=b", Caller),
        ("cookie: a=b", 503, "", Caller),
    ];
    for (request, status, response, share) in cases {
        assert_eq!(
            judge(&with_ttl(), request, *status, response).share,
            *share,
            "{request} {status} {response}"
        );
    }
    assert_eq!(judge(&Options::default(), "", 404, "").share, Once);
    let strip =
        judge(&Options { set_cookie: SetCookie::Strip, ..with_ttl() }, "", 200, "set-cookie: a=b");
    assert_eq!((strip.share, strip.own_fields), (Store, vec![http::header::SET_COOKIE]));
}

#[test]
fn what_a_request_may_do_with_an_entry() {
    use Standing::*;
    for (obey, response, request, age, expected) in [
        (false, "max-age=10", "no-cache, max-age=0, min-fresh=99", 5, Fresh),
        (true, "max-age=10", "no-cache", 5, Stale),
        (true, "max-age=10", "max-age=4", 5, Stale),
        (true, "max-age=10", "max-age=6, min-fresh=5", 5, Fresh),
        (true, "max-age=10", "min-fresh=6", 5, Stale),
        (false, "max-age=10", "", 10, Stale),
        (false, "max-age=10", "max-stale=5", 15, Refresh),
        (false, "max-age=10", "max-stale=5", 16, Stale),
        (false, "max-age=10", "max-stale", 60, Refresh),
        (false, "max-age=10, must-revalidate", "max-stale", 11, Stale),
        (false, "max-age=10, stale-while-revalidate=5", "", 14, Refresh),
        (false, "max-age=10, stale-while-revalidate=5", "", 15, Stale),
        (false, "max-age=10, stale-while-revalidate=5", "no-cache", 14, Stale),
        (false, "max-age=10, stale-while-revalidate=5, proxy-revalidate", "", 11, Stale),
        (false, "s-maxage=10, stale-while-revalidate=5", "", 11, Stale),
        (false, "max-age=0, stale-while-revalidate=5", "", 1, Refresh),
        (false, "no-cache, max-age=10", "max-stale", 0, SingleUse),
    ] {
        let options = Options { obey_clients: obey, ..Options::default() };
        let Verdict { terms, life, .. } =
            judge(&options, "", 200, &format!("cache-control: {response}"));
        let asked = Facts::of(&headers(&format!("cache-control: {request}"))).directives;
        assert_eq!(
            options.standing(&asked, &terms, &life, at(age)),
            expected,
            "{response} / {request}"
        );
    }
}

#[test]
fn pragma_counts_only_without_cache_control() {
    let no_cache = |request| Facts::of(&headers(request)).directives.no_cache;
    assert_eq!(
        ["pragma: no-cache", "pragma: no-cache\ncache-control: x"].map(no_cache),
        [true, false]
    );
}

#[test]
fn dates() {
    let parse = |text: &str| date::parse(text.as_bytes(), NOW);
    let same = [
        NOW_TEXT,
        "Friday, 15-Jan-27 08:00:00 GMT",
        "Fri Jan 15 08:00:00 2027",
        "MON, 15 JAN 2027 08:00:00 gmt",
    ];
    assert_eq!(same.map(parse), [Some(NOW); 4]);
    assert_eq!(parse("Thu Jan  1 00:00:01 1970"), Some(1));
    assert_eq!(parse("Wed, 31 Dec 1969 23:59:59 GMT"), Some(-1));
    assert!(
        parse("Friday, 01-Jan-77 00:00:00 GMT") > Some(NOW)
            && parse("Friday, 01-Jan-78 00:00:00 GMT") < Some(NOW)
    );
    for text in [
        "0",
        "Fri, 15 Jan 2027 08:00:00 UTC",
        "Fri, 15 Jan 27 08:00:00 GMT",
        "Fri 15 Jan 2027 08:00:00 GMT",
        "Fri,  15 Jan 2027 08:00:00 GMT",
        "Fri, 15 Jan 2027 8:00:00 GMT",
        "Fri, 29 Feb 2027 08:00:00 GMT",
        "Fri, 15 Jan 2027 24:00:00 GMT",
    ] {
        assert_eq!(parse(text), None, "{text}");
    }
}

#[test]
fn conditions() {
    let response = headers(&format!(
        "etag: \"a,b\"\nlast-modified: Fri, 15 Jan 2027 07:00:00 GMT\ndate: {NOW_TEXT}"
    ));
    let unchanged = |request: &str| is_not_modified(&headers(request), &response, NOW);
    assert!(unchanged("if-none-match: \"x\", W/\"a,b\"") && unchanged("if-none-match: *"));
    assert!(unchanged("if-modified-since: Fri, 15 Jan 2027 07:00:00 GMT"));
    assert!(
        !unchanged("if-modified-since: Fri, 15 Jan 2027 06:59:59 GMT")
            && !unchanged("if-modified-since: soon")
    );
    assert!(!unchanged(&format!("if-none-match: \"a\"\nif-modified-since: {NOW_TEXT}")));

    let current =
        |validator: &str| allows_range(&headers(&format!("if-range: {validator}")), &response, NOW);
    assert_eq!(["\"a,b\"", "Fri, 15 Jan 2027 07:00:00 GMT"].map(current), [true; 2]);
    assert_eq!(["W/\"a,b\"", "\"x\"", NOW_TEXT, ""].map(current), [false; 4]);
}

#[test]
fn ranges() {
    let resolve = |text: &str| {
        let ranges = range::resolve(&headers(&format!("range: {text}")), 10);
        ranges.map(|ranges| ranges.iter().map(|range| (range.start, range.end)).collect::<Vec<_>>())
    };
    assert_eq!(resolve("bytes=2-4"), Some(vec![(2, 5)]));
    assert_eq!(resolve("BYTES=0-0, 50-60, -3"), Some(vec![(0, 1), (7, 10)]));
    assert_eq!(resolve("bytes=8-99999999999999999999999"), Some(vec![(8, 10)]));
    assert_eq!(["bytes=10-", "bytes=-0"].map(resolve), [Some(vec![]), Some(vec![])]);
    for ignored in
        ["bytes=4-2", "bytes=", "bytes=-", "bytes=a-", "items=0-1", "bytes=0-5,3-", "bytes=5-6,0-1"]
    {
        assert_eq!(resolve(ignored), None, "{ignored}");
    }
}

#[test]
fn variants() {
    let matches = |vary: &str, first: &str, second: &str| {
        Selection::of(&headers(vary), &[], &headers(first))
            .is_some_and(|s| s.matches(&headers(second)))
    };
    assert!(matches("vary: A\nvary: , b", "a: 1,2\nb: x", "b: x\na: 1\na:  2\nc: 3"));
    assert!(!matches("vary: a", "a:", "") && !matches("vary: a", "a: \"1, 2\"", "a: \"1,2\""));
    assert!(!matches("vary: a, *", "", "") && !matches("vary: a b", "", ""));
    assert!(matches(
        "vary: accept-language",
        "accept-language: en-GB; q=1",
        "accept-language: EN-gb;q=1"
    ));
    let selection = Selection::of(&headers("vary: cookie"), &[], &headers("cookie: hunter2"));
    assert!(!format!("{selection:?}").contains("hunter2"));

    let codings = |text: &str| shared_codings(&headers(&format!("accept-encoding: {text}")));
    assert_eq!(
        ["gzip, deflate, br, zstd", "br;q=0.9, GZIP", "*"].map(codings),
        [Some("br, gzip"); 3]
    );
    assert_eq!(["gzip, deflate", "*, br;q=0.000"].map(codings), [Some("gzip"); 2]);
    assert_eq!(["", "zstd", "gzip;q=0"].map(codings), [Some("identity"); 3]);
    assert_eq!(codings("zstd, identity;q=0"), None);
}

#[test]
fn references() {
    assert_eq!(reference::normalise("/a%7eb%2f%zz%"), "/a~b%2F%zz%");
    let resolve = |reference| reference::resolve(None, Some("shop.test"), "/a/b?q", reference);
    for (reference, target) in [
        ("c", "/a/c"),
        ("../c?x#y", "/c?x"),
        ("./", "/a/"),
        ("?z", "/a/b?z"),
        ("/x/../y", "/y"),
        ("//shop.test/x", "/x"),
        ("https://SHOP.test:443", "/"),
    ] {
        assert_eq!(resolve(reference).as_deref(), Some(target), "{reference}");
    }
    assert_eq!(
        ["http://other.test/x", "//shop.test:81/x", "ftp://shop.test/x"].map(resolve),
        [None, None, None]
    );
    assert_eq!(
        reference::resolve(Some("https"), Some("shop.test"), "/", "http://shop.test/x"),
        None
    );
}

#[test]
fn a_304_renews_headers_but_not_those_of_the_bytes() {
    let mut stored = headers("etag: \"1\"\ncontent-length: 5\nage: 9\nx: old\nx: older\ny: kept");
    fields::update(
        &mut stored,
        headers("etag: \"2\"\ncontent-length: 0\ncontent-encoding: br\nx: new\nx: newer"),
    );
    assert_eq!(stored, headers("etag: \"1\"\ncontent-length: 5\nx: new\nx: newer\ny: kept"));
}

const NOISE: &str =
    "([a-z-]{0,4}|max-age|s-maxage|public|no-cache|[0-9]{1,12}|[=,;\" \\\\*/é]){0,10}";

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_noise_outweighs_a_ban(noise in NOISE, ban in "no-store|private", before: bool) {
        let (a, b) = if before { (&noise, &ban) } else { (&ban, &noise) };
        prop_assert_eq!(fresh_for(&with_ttl(), &format!("cache-control: max-age=9, {a}\ncache-control: {b}")), 0);
        prop_assert_eq!(fresh_for(&with_ttl(), &format!("cache-control: max-age=9, {ban}, {noise}")), 0);
    }

    #[test]
    fn no_noise_lengthens_a_life(noise in NOISE, name in "age|date|expires|last-modified|cache-control") {
        let response = format!("cache-control: s-maxage=9\n{name}: {noise}");
        prop_assert!(fresh_for(&with_ttl(), &response) <= 9);
    }

    #[test]
    fn the_targeted_header_reads_like_the_plain_one(age in 0..u32::MAX, flag in "public|private|no-store|no-cache") {
        let both = headers(&format!("cache-control: max-age={age}, {flag}\ncdn-cache-control: max-age={age}, {flag}"));
        prop_assert_eq!(ResponseDirectives::parse_targeted(&both), Some(ResponseDirectives::parse(&both)));
    }

    #[test]
    fn dates_agree_with_httpdate(unix in 0..253_402_300_800_i64, at in 0..29_usize, byte in 32..127_u8) {
        let mut text = date::format(unix).unwrap().as_bytes().to_vec();
        prop_assert_eq!(date::parse(&text, NOW), Some(unix));
        text[at] = byte;
        let theirs: Option<SystemTime> = httpdate::parse_http_date(str::from_utf8(&text).unwrap()).ok();
        prop_assert!(theirs.is_none_or(|time| date::parse(&text, NOW) == Some(date::unix(time))));
    }

    #[test]
    fn ranges_are_ordered_and_within_the_body(text in "([0-9]{0,3}-[0-9]{0,22},? ?){0,4}", length in 0..500_u64) {
        let ranges = range::resolve(&headers(&format!("range: bytes={text}")), length).unwrap_or_default();
        prop_assert!(ranges.iter().all(|range| range.start < range.end && range.end <= length));
        prop_assert!(ranges.is_sorted_by(|a, b| a.end <= b.start));
    }

    #[test]
    fn a_request_selects_its_own_variant_and_validates_its_own_tag(noise in NOISE, name in "a|cookie|accept-encoding") {
        let request = headers(&format!("{name}: {noise}\nif-none-match: \"{}\"", noise.replace('"', "")));
        let vary = headers(&format!("vary: {name}"));
        prop_assert!(Selection::of(&vary, &[], &request).unwrap().matches(&request));
        let response = headers(&format!("etag: W/\"{}\"", noise.replace('"', "")));
        prop_assert!(is_not_modified(&request, &response, NOW));
    }

    #[test]
    fn a_reference_stays_under_the_root(reference in "([a-z]|\\.|\\.\\.|/|//|\\?|#|:|é){0,8}") {
        let resolved = reference::resolve(None, Some("shop.test"), "/a/b", &reference).unwrap_or("/".into());
        let path = resolved.split('?').next().unwrap();
        prop_assert!(path.starts_with('/') && path.split('/').all(|segment| segment != ".."));
    }
}
