//! What the caches wrap: a loader of typed values, and a site.
//!
//! A key is a letter, anything, and a digit. The letter is its prefix, and the digit its tag.
//!
//! | Letter | Its loads |
//! |---|---|
//! | `a`, `b`, `c` | Take a random time, fail now and then, and live for a few seconds. `c` is in a second group |
//! | `q` | Are quick, and live for an hour |
//! | `s` | Take 2.5 s, and live for an hour |
//! | `d` | Drip their body for a second, and live for an hour |
//! | `l` | Are quick, live for an hour, and are nearly as large as an entry may be |
//! | `x` | Fail after half a second |
//!
//! A page that ends in 2 varies by language, and `b2` is large. One that ends in 3 is private for
//! those who are signed in, and a value that ends in 3 is leased. A page that ends in 4 is a file: it
//! offers ranges, and stays the same until it is written to, or now and then changes by itself.

use std::{convert::Infallible, ops::RangeInclusive, time::Duration};

use axum::body::Body;
use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream};
use http::{HeaderValue, Method, Request, Response, response};
use tokio::time::sleep;

use super::{
    checker::{Cause, Load, Step, Value, Visitor},
    millis, one_in, secs, up_to,
    world::{Pace, World},
};
use crate::{
    http::RequestBody,
    value::{Key, KeyBuffer, Loaded},
};

/// This user's cookie makes the site answer 500.
pub(super) const BROKEN_USER: u8 = 255;
/// The longest of the stale windows.
pub(super) const STALE: Duration = Duration::from_secs(2);
const CHUNKS: u32 = 4;

#[derive(Clone)]
pub(super) struct Name(pub(super) String);

impl Key for Name {
    fn encode<'a>(&'a self, _: &'a mut KeyBuffer) -> &'a [u8] {
        self.0.as_bytes()
    }

    fn decode(key: &[u8], context: &[u8]) -> Option<Self> {
        String::decode(key, context).filter(|key| !key.ends_with('3')).map(Self)
    }
}

pub(super) fn is_of_second_group(key: &str) -> bool {
    key.starts_with('c')
}

fn is_unsteady(key: &str) -> bool {
    key.starts_with(['a', 'b', 'c'])
}

pub(super) fn is_file(key: &str) -> bool {
    key.ends_with('4')
}

pub(super) fn tag_of(key: &str) -> &str {
    if is_unsteady(key) { &key[key.len() - 1..] } else { "steady" }
}

fn ttl_of(key: &str) -> Duration {
    secs(if is_unsteady(key) { 4 } else { 3600 })
}

/// Every chunk of a body names its value, so a body that mixes two shows.
pub(super) fn chunk_of(key: &str, value: usize) -> Bytes {
    let mut chunk = format!("{value};").into_bytes();
    chunk.resize(
        match key.as_bytes() {
            b"b2" => 70_000,
            [b'l', ..] => 125_000,
            [.., b'4'] => 15_000,
            _ => 100,
        },
        b'a' + (value % 26) as u8,
    );
    chunk.into()
}

pub(super) fn body_of(key: &str, value: usize) -> Vec<u8> {
    chunk_of(key, value).repeat(CHUNKS as usize)
}

/// Notes a load, and waits for as long as it takes. `None` if it fails.
async fn begin_load(world: &World, key: &str, body_time: Duration, is_range: bool) -> Option<Step> {
    let time = match (key.as_bytes()[0], world.setup.pace) {
        (_, Pace::Real) => up_to(3),
        (b'a'..=b'c', _) => up_to(if one_in(5) { 2500 } else { 100 }),
        (b's', _) => millis(2500),
        (b'x', _) => millis(500),
        _ => millis(20),
    };
    let started = {
        let (from, mut state) = (world.now(), world.state());
        state.history.loads.push(Load {
            key: key.into(),
            from,
            until: from + time + body_time,
            is_range,
        });
        state.step()
    };
    sleep(time).await;
    let fails = key.starts_with('x') || is_unsteady(key) && one_in(12);
    (!fails).then_some(started)
}

fn add_value(world: &World, key: &str, source: Cause, only_for: Option<Visitor>) -> usize {
    let values = &mut world.state().history.values;
    values.push(Value {
        key: key.into(),
        source,
        ends: world.now() + ttl_of(key) + STALE,
        only_for_language: only_for.filter(|_| key.ends_with('2')).map(|visitor| visitor.language),
        only_for_user: only_for.filter(|_| key.ends_with('3')).map(|visitor| visitor.user),
    });
    values.len() - 1
}

pub(super) fn typed_value(world: &World, key: &str, source: Cause) -> Loaded<String> {
    Loaded::new(add_value(world, key, source, None).to_string()).tag(tag_of(key)).ttl(ttl_of(key))
}

pub(super) async fn load_value(world: World, key: String) -> Result<Loaded<String>, String> {
    let started =
        begin_load(&world, &key, Duration::ZERO, false).await.ok_or("the database failed")?;
    Ok(typed_value(&world, &key, Cause::Load { started }))
}

/// Each key fails by itself, and all take as long as the slowest.
pub(super) async fn load_batch(
    world: World,
    keys: Vec<Name>,
) -> Result<Vec<(Name, Result<Loaded<String>, String>)>, String> {
    let (world, first) = (&world, world.state().history.loads.len());
    world.state().batches += 1;
    let started =
        join_all(keys.iter().map(|key| begin_load(world, &key.0, Duration::ZERO, false))).await;
    for load in world.state().history.loads[first..].iter_mut().take(keys.len()) {
        load.until = world.now();
    }
    let each = |(key, started): (Name, Option<Step>)| {
        let value = started.map(|started| typed_value(world, &key.0, Cause::Load { started }));
        (key, value.ok_or("the row is locked".into()))
    };
    Ok(keys.into_iter().zip(started).map(each).collect())
}

/// Renews a value unless a write to its key has begun since it was loaded.
fn renew(world: &World, value: usize) -> bool {
    let history = &mut world.state().history;
    let Value { key, source: Cause::Load { started }, ends, .. } = &mut history.values[value]
    else {
        return false;
    };
    let is_unchanged = !history.writes.iter().any(|w| w.started > *started && w.keys.contains(key));
    if is_unchanged {
        *ends = world.now() + ttl_of(key) + STALE;
    }
    is_unchanged
}

fn version_of_file(world: &World, key: &str, started: Step) -> usize {
    let current = world.state().files.get(key).copied();
    let kept = current.filter(|&value| !(is_unsteady(key) && one_in(20)) && renew(world, value));
    let value = kept.unwrap_or_else(|| add_value(world, key, Cause::Load { started }, None));
    world.state().files.insert(key.into(), value);
    value
}

fn range_of(header: &HeaderValue) -> RangeInclusive<usize> {
    let (first, last) = header.to_str().unwrap()["bytes=".len()..].split_once('-').unwrap();
    first.parse().unwrap()..=last.parse().unwrap()
}

fn send_file(
    response: response::Builder,
    file: Vec<u8>,
    range: Option<RangeInclusive<usize>>,
    is_known: bool,
) -> Response<Body> {
    let response = response.header("accept-ranges", "bytes");
    let response = match range {
        _ if is_known => response.status(304).body(Body::empty()),
        Some(range) => response
            .status(206)
            .header(
                "content-range",
                format!("bytes {}-{}/{}", range.start(), range.end(), file.len()),
            )
            .body(file[range].to_vec().into()),
        None => response.header("content-length", file.len()).body(file.into()),
    };
    response.unwrap()
}

pub(super) async fn serve_page(
    world: World,
    request: Request<RequestBody>,
) -> Result<Response<Body>, Infallible> {
    let number = |name: &str| {
        let text = request.headers().get(name)?.to_str().ok()?;
        text.trim_matches(|c: char| !c.is_ascii_digit()).parse::<usize>().ok()
    };
    let visitor = Visitor {
        language: number("x-language").unwrap_or(0) as u8,
        user: number("cookie").unwrap_or(0) as u8,
    };
    let (key, response) = (request.uri().path()[1..].to_owned(), Response::builder());
    if request.method() == Method::POST {
        return Ok(Response::default());
    }
    let pause = match (key.as_bytes()[0], world.setup.pace) {
        (_, Pace::Real) => up_to(1),
        (b'd', _) => millis(250),
        (b'a' | b'b', _) if one_in(3) => up_to(200),
        _ => Duration::ZERO,
    };
    let range = request.headers().get("range").filter(|_| is_file(&key)).map(range_of);
    let started = match begin_load(&world, &key, pause * CHUNKS, range.is_some()).await {
        _ if visitor.user == BROKEN_USER => {
            return Ok(response.status(500).body("".into()).unwrap());
        }
        Some(started) => started,
        None => {
            let response =
                response.header("cache-control", if one_in(2) { "no-store" } else { "" });
            let response = if one_in(8) { response.header("retry-after", 1) } else { response };
            return Ok(response.status(503).body("".into()).unwrap());
        }
    };
    let freshness = match ttl_of(&key).as_secs() {
        _ if key.ends_with('3') && visitor.user != 0 => "private".into(),
        ttl => format!("max-age={ttl}, stale-while-revalidate=1, stale-if-error=2"),
    };
    // The Date is what would bring the real clock into a replay.
    let response = response.header("cache-control", freshness).header("date", "none");
    if is_file(&key) {
        let value = version_of_file(&world, &key, started);
        let response = response.header("etag", format!("\"{value}\""));
        let is_known = number("if-none-match") == Some(value);
        let response = response.header("surrogate-key", tag_of(&key));
        return Ok(send_file(response, body_of(&key, value), range, is_known));
    } else if number("if-none-match").is_some_and(|value| renew(&world, value)) {
        return Ok(response.status(304).body(Body::empty()).unwrap());
    }
    let value = add_value(&world, &key, Cause::Load { started }, Some(visitor));
    let response = match key.as_bytes().last() {
        Some(b'2') => response.header("vary", "x-language"),
        Some(b'3') => response.header("vary", "cookie"),
        _ => response,
    };
    let response =
        response.header("etag", format!("\"{value}\"")).header("surrogate-key", tag_of(&key));
    let response = if key.starts_with('l') || one_in(2) {
        response.header("content-length", body_of(&key, value).len())
    } else {
        response
    };
    let chunks =
        stream::repeat(chunk_of(&key, value)).take(CHUNKS as usize).then(move |chunk| async move {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            Ok::<_, Infallible>(chunk)
        });
    Ok(response.body(Body::from_stream(chunks)).unwrap())
}
