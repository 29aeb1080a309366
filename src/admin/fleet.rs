//! `GET /fleet`: the counters of every member, added up.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use futures::future::join_all;
use serde_json::{Map, Value, json};
use tokio::time::timeout;

use crate::{
    Cluster,
    cluster::Session,
    peer::message::{Call, Message},
};

const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) async fn totals(cluster: &Cluster) -> Value {
    let members = &cluster.node().members;
    let sessions = members.sessions();
    let (mut missing, mut groups) = (members.missing_from(&sessions), Map::new());
    for (name, stats) in cluster.stats() {
        let mut sums = BTreeMap::from_iter(stats.to_add_up());
        let theirs = join_all(sessions.iter().map(|session| counts_of(session, &name))).await;
        for (session, counts) in sessions.iter().zip(theirs) {
            missing.extend(counts.is_none().then(|| session.hello.member.clone()));
            for (name, count) in counts.into_iter().flatten() {
                sums.entry(name).and_modify(|sum| *sum = sum.saturating_add(count));
            }
        }
        let mut group = json!({});
        for (name, sum) in sums {
            let name = String::from_utf8_lossy(&name);
            *name.split('.').fold(&mut group, |object, key| &mut object[key]) = sum.into();
        }
        groups.insert(name, group);
    }
    json!({ "groups": groups, "missing": missing })
}

async fn counts_of(session: &Session, group: &str) -> Option<Vec<(Bytes, u64)>> {
    let group = Bytes::copy_from_slice(group.as_bytes());
    let stream = session.link.open(&Message::Call { group, call: Call::Count });
    match timeout(TIMEOUT, stream.recv_last()).await {
        Ok(Ok(Message::Counts(counts))) => Some(counts),
        _ => None,
    }
}
