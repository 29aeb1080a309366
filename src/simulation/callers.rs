//! Reads and writes, and what the history says of each.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use http::Request;
use http_body_util::BodyExt;
use tokio::time::{sleep, timeout};
use tower::ServiceExt;

use super::{
    checker::{Cause, Read, Run, Visitor, Write},
    index_of, one_in,
    source::{
        BROKEN_USER, Name, STALE, body_of, is_file, is_of_second_group, load_value, tag_of,
        typed_value,
    },
    up_to,
    world::{Group, Node, OUTSIDER, Pace, World},
};
use crate::{
    ClusterCacheLayer, Failure, WriteError,
    http::{Http, RequestBody, Sliced},
    value::{Cache, Error, Values},
};

pub(super) const KEYS: [&str; 9] = ["a1", "a2", "a3", "b1", "b2", "b3", "b4", "c1", "c3"];
/// Only ends the test. The checker has the real limits.
const HANG: Duration = Duration::from_secs(60);

pub(super) fn url(key: &str) -> String {
    format!("http://site.test{}", target(key))
}

/// Some have a query that each key setting makes something else of.
fn target(key: &str) -> String {
    let has_query = ["a1", "b2", "b4"].contains(&key);
    format!("/{key}{}", if has_query { "?size=9&utm=1&colour=red&ref=2" } else { "" })
}

fn any_key() -> &'static str {
    KEYS[fastrand::usize(..KEYS.len())]
}

/// How a read went for its caller.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Got {
    Value(usize),
    /// The source's own failure.
    Failure,
    /// Its body ended in an error, which a fault of the member that sent it allows.
    Cut,
    /// The history has what went wrong.
    Wrong,
}

pub(super) async fn any_read(world: World) {
    let Some(node) = fastrand::choice(world.nodes()) else { return };
    let user = if one_in(30) { BROKEN_USER } else { fastrand::u8(..5).saturating_sub(2) };
    let visitor = Visitor { language: fastrand::u8(..2), user };
    let scale = if world.setup.pace == Pace::Real { 100 } else { 1 };
    let pause = if one_in(6) { up_to(2000 / scale) } else { Duration::ZERO };
    let gives_up = if one_in(8) { up_to(300 / scale) } else { Duration::MAX };
    if let Group::Values(cache) = &node.group
        && one_in(5)
    {
        let keys = KEYS.into_iter().filter(|key| !is_of_second_group(key) && fastrand::bool());
        let keys = keys.map(String::from).collect();
        let _cancelled = timeout(gives_up, read_many(&world, node.run, cache, keys)).await;
        return;
    }
    let _cancelled = timeout(gives_up, read_slowly(&world, &node, any_key(), visitor, pause)).await;
}

pub(super) async fn read(world: &World, node: &Node, key: &str) -> Got {
    read_slowly(world, node, key, Visitor::default(), Duration::ZERO).await
}

pub(super) async fn read_many(
    world: &World,
    run: Run,
    cache: &Cache<Name, String, String>,
    keys: Vec<String>,
) {
    let (started, from, visitor) = (world.state().step(), world.now(), Visitor::default());
    let results = timeout(HANG, cache.get_many(keys.iter().cloned().map(Name))).await;
    world.measure("reads of many keys that hung", results.is_err().into(), 0);
    for (key, result) in keys.into_iter().zip(results.unwrap_or_default()) {
        let result = match result {
            Ok(value) => Ok(value.parse().unwrap()),
            Err(Error::Load(_) | Error::Failed(Failure::Load(_)) | Error::Closed) => continue,
            Err(Error::Failed(Failure::Busy)) if world.setup.limits_loads => continue,
            Err(error) => Err(error.to_string()),
        };
        // It waits for its slowest key, so its time says nothing about this one.
        world.state().history.reads.push(Read {
            run,
            key,
            visitor,
            started,
            from,
            until: from,
            result,
        });
    }
}

/// `pause` comes before each piece of a body.
pub(super) async fn read_slowly(
    world: &World,
    node: &Node,
    key: &str,
    visitor: Visitor,
    pause: Duration,
) -> Got {
    let (started, from) = (world.state().step(), world.now());
    let note = |result| {
        let (run, key, until) = (node.run, key.into(), world.now());
        world.state().history.reads.push(Read { run, key, visitor, started, from, until, result });
    };
    let read = async {
        match node.group_of(key) {
            Group::Values(cache) => match get(world, cache, key).await {
                Ok(value) => {
                    Ok(Got::Value(value.parse().inspect(|&value| note(Ok(value))).unwrap()))
                }
                Err(Error::Load(_)) => Ok(Got::Failure),
                Err(Error::Failed(Failure::Load(why))) if !why.is_empty() => Ok(Got::Failure),
                Err(Error::Failed(Failure::Busy)) if world.setup.limits_loads => Ok(Got::Failure),
                Err(Error::Closed) if node.cluster.is_leaving() => Ok(Got::Failure),
                Err(error) => Err(error.to_string()),
            },
            Group::Pages(_, site) => {
                let request =
                    Request::get(url(key)).header("x-language", u16::from(visitor.language));
                let request = match visitor.user {
                    0 => request,
                    user => request.header("cookie", format!("user={user}")),
                };
                let range = (is_file(key) && fastrand::bool()).then(|| {
                    let first = fastrand::usize(..50_000);
                    first..=fastrand::usize(first..60_000)
                });
                let request = range.iter().fold(request, |request, range| {
                    request.header("range", format!("bytes={}-{}", range.start(), range.end()))
                });
                let Ok(response) =
                    site.clone().oneshot(request.body(RequestBody::default()).unwrap()).await;
                match response.status().as_u16() {
                    200 if range.is_none() => {}
                    206 if range.is_some() => {}
                    // A waiter gets a 502 if the failure was hidden by a stale entry that it may not have.
                    502 | 503 => return Ok(Got::Failure),
                    500 if visitor.user == BROKEN_USER => return Ok(Got::Failure),
                    status => return Err(format!("status {status}")),
                }
                let value =
                    response.headers()["etag"].to_str().unwrap().trim_matches('"').parse().unwrap();
                note(Ok(value));
                let (mut body, mut bytes) = (response.into_body(), Vec::new());
                while let Some(frame) = body.frame().await {
                    let Ok(frame) = frame else { return Ok(Got::Cut) };
                    bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
                    if !pause.is_zero() {
                        sleep(pause).await;
                    }
                }
                let whole = body_of(key, value);
                if bytes == whole[range.unwrap_or(0..=whole.len() - 1)] {
                    Ok(Got::Value(value))
                } else {
                    Err("a wrong body".into())
                }
            }
        }
    };
    timeout(HANG, read).await.unwrap_or(Err("it hung".into())).unwrap_or_else(|why| {
        note(Err(why));
        Got::Wrong
    })
}

/// Some readers of the keys that fail and expire bring their own load.
async fn get(
    world: &World,
    cache: &Cache<Name, String, String>,
    key: &str,
) -> Result<Arc<String>, Error<String>> {
    if KEYS.contains(&key) && one_in(5) {
        return cache.try_get_with(&Name(key.into()), load_value(world.clone(), key.into())).await;
    }
    cache.get(&Name(key.into())).await
}

pub(super) async fn any_write(world: World) {
    let outsider =
        world.state().outsider.clone().filter(|_| world.setup.outside_writers && one_in(4));
    let Some(node) = outsider.or_else(|| fastrand::choice(world.nodes())) else { return };
    let key = any_key();
    let first = if matches!(node.group_of(key), Group::Pages(..)) { "post" } else { "set" };
    let ways = [first, first, first, "remove", "remove", "remove", "tag", "tag", "prefix", "clear"];
    let soft = ["soft remove", "soft tag", "soft prefix", "soft clear"];
    let way = if one_in(4) { soft[fastrand::usize(..4)] } else { ways[fastrand::usize(..10)] };
    write(&world, &node, way, key).await;
}

/// Returns the write's index in the history.
pub(super) async fn write(world: &World, node: &Node, what: &'static str, key: &str) -> usize {
    let (is_soft, what) = what.strip_prefix("soft ").map_or((false, what), |what| (true, what));
    let covers = |other: &&str| match what {
        _ if is_of_second_group(other) != is_of_second_group(key) => false,
        "tag" => tag_of(other) == tag_of(key),
        "prefix" => other[..1] == key[..1],
        _ => what == "clear",
    };
    let keys: BTreeSet<_> =
        KEYS.into_iter().filter(covers).chain([key]).map(String::from).collect();
    let listed = || -> BTreeSet<_> {
        node.cluster.members().iter().filter(|m| m.id != "job").map(|m| index_of(&m.id)).collect()
    };
    let (index, listed_before, runs_before, from) = {
        let mut state = world.state();
        let (started, keys) = (state.step(), keys.into_iter().collect());
        state.history.writes.push(Write { what, keys, is_soft, started, ..Write::default() });
        if !state.nodes.values().all(|other| other.has_met(node)) {
            state.wrote_as_strangers.insert(node.run);
        }
        // A writer that heard a member's goodbye knows nothing of its next run until they meet.
        let is_known = |other: &Node| !state.stopped.contains(&other.index) || node.has_met(other);
        let unknown: Vec<_> =
            state.nodes.values().filter(|n| !is_known(n)).map(|n| n.index).collect();
        let listed = listed().into_iter().filter(|n| !unknown.contains(n)).collect::<BTreeSet<_>>();
        (state.history.writes.len() - 1, listed, state.runs, world.now())
    };
    let outcome = timeout(HANG, perform(world, node, what, key, index)).await;
    let (mut state, listed_after) = (world.state(), listed());
    // A process that was killed goes on waiting for its disk, with nobody to see it.
    if !world.setup.disks || node.index == OUTSIDER || state.is_running(node.run) {
        state.history.writes[index].took = world.now() - from;
    }
    state.history.writes[index].stale_until = world.now() + STALE;
    let unreached = match outcome {
        // A response to a POST does not say who was reached, nor whether Redis was.
        Ok(Ok(())) if what == "post" && !state.calm => {
            (0..OUTSIDER).filter(|&n| n != node.index).collect()
        }
        Ok(Ok(())) => Vec::new(),
        Ok(Err(WriteError::Unreached(ids))) => ids.iter().map(|id| index_of(id)).collect(),
        Ok(Err(_)) => return index,
        Err(_) => {
            drop(state);
            world.measure("writes that hung", 1, 0);
            return index;
        }
    };
    // A caller that has crashed meanwhile never learns the outcome.
    if node.index != OUTSIDER && !state.is_running(node.run)
        || what == "post" && world.setup.redis && !state.calm
    {
        return index;
    }
    let ended = state.step();
    let reached = |(n, node): &(&usize, &Node)| {
        node.run <= runs_before
            && listed_before.contains(n)
            && listed_after.contains(n)
            && !unreached.contains(n)
    };
    let binds: BTreeMap<_, _> =
        state.nodes.iter().filter(reached).map(|(_, node)| (node.run, ended)).collect();
    let complete = binds.len() == state.nodes.len() && node.index != OUTSIDER;
    // A member that is down starts the stale windows of what is on its disk when it is back.
    let complete = complete && !(is_soft && world.setup.disks && !unreached.is_empty());
    let write = &mut state.history.writes[index];
    (write.ended, write.acknowledged, write.binds, write.complete) =
        (Some(ended), unreached.is_empty(), binds, complete);
    if node.index == OUTSIDER {
        write.binds.insert(node.run, ended);
    }
    index
}

pub(super) async fn perform(
    world: &World,
    node: &Node,
    what: &str,
    key: &str,
    index: usize,
) -> Result<(), WriteError> {
    let is_soft = what != "unrelated" && world.state().history.writes[index].is_soft;
    let name = Name(key.into());
    match (node.group_of(key), what) {
        (Group::Values(cache), _) if is_soft => remove_values(&cache.softly(), what, key).await,
        (Group::Pages(cache, _), _) if is_soft => {
            remove_pages(&cache.softly(), node, what, key).await
        }
        (Group::Values(cache), "set") => {
            cache.set(&name, typed_value(world, key, Cause::Set(index))).await
        }
        (Group::Values(cache), _) => remove_values(cache, what, key).await,
        (Group::Pages(_, site), "post" | "unrelated") => {
            let request = Request::post(url(key)).body(RequestBody::default()).unwrap();
            site.clone().oneshot(request).await.map(drop).map_err(|never| match never {})
        }
        (Group::Pages(cache, _), _) => remove_pages(cache, node, what, key).await,
    }
}

async fn remove_values(
    cache: &ClusterCacheLayer<Values<Name, String>>,
    what: &str,
    key: &str,
) -> Result<(), WriteError> {
    match what {
        "remove" => cache.remove(&Name(key.into())).await,
        "tag" => cache.remove_tag(tag_of(key)).await,
        "prefix" => cache.remove_prefix(&key[..1]).await,
        "unrelated" => cache.remove_tag(key).await,
        _ => cache.clear().await,
    }
}

async fn remove_pages(
    cache: &ClusterCacheLayer<Http<Sliced>>,
    node: &Node,
    what: &str,
    key: &str,
) -> Result<(), WriteError> {
    let url = if node.ignores_host && fastrand::bool() { target } else { url };
    match what {
        "remove" => cache.remove(url(key)).await,
        "tag" => cache.remove_tag(tag_of(key)).await,
        "prefix" => cache.remove_prefix(url(&key[..1])).await,
        _ => cache.clear().await,
    }
}
