//! Taking a new list of members, from the user or from discovery.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::{StreamExt, stream::BoxStream};
use tokio::time::timeout;

use super::{dial, member::Member, node::Node};
use crate::error::{BackgroundError, BoxError, ConfigError, chain};

/// How long a new node holds its misses for discovery's first answer.
const FIRST_ANSWER: Duration = Duration::from_secs(1);

pub(super) type Found = Result<Vec<Member>, BoxError>;

pub(super) fn set_peers(node: &Arc<Node>, members: BTreeSet<Member>) -> Result<(), ConfigError> {
    check(node, &members)?;
    let new = node.members.replace(members, &node.transports)?;
    new.into_iter().for_each(|address| dial::start(node, address));
    Ok(())
}

fn check(node: &Node, members: &BTreeSet<Member>) -> Result<(), ConfigError> {
    members.iter().try_for_each(|member| member.link_uri().map(drop))?;
    let ids: Vec<_> = members.iter().filter_map(Member::id).collect();
    let me = node.id();
    let problem = if let Some(pair) = ids.windows(2).find(|pair| pair[0] == pair[1]) {
        format!("the peer list has the id {} twice, with different URLs", pair[0])
    } else if !ids.is_empty() && ids.len() == members.len() && !ids.contains(&me) {
        format!("the peer list ({}) does not include this node's id, {me}", ids.join(", "))
    } else if members.iter().all(|member| member.id() == Some(me)) {
        return Ok(());
    } else if !node.secrets.allow_peers() {
        "a cluster with peers needs a shared secret or mutual TLS".into()
    } else if tokio::runtime::Handle::try_current().is_err() {
        "peers must be set from inside a Tokio runtime".into()
    } else {
        return Ok(());
    };
    Err(ConfigError::new(problem))
}

pub(super) async fn follow(node: Arc<Node>, mut sets: BoxStream<'static, Found>) {
    let mut last_problem = None;
    let mut take = |found: Found| {
        let outcome = match found {
            Ok(members) if members.is_empty() => Err("it found no members".into()),
            Ok(members) => {
                set_peers(&node, members.into_iter().collect()).map_err(|e| e.to_string())
            }
            Err(error) => Err(chain(&*error)),
        };
        if let Err(problem) = &outcome
            && last_problem.as_ref() != Some(problem)
        {
            node.tasks.report(&BackgroundError::Discovery(problem.clone()));
        }
        last_problem = outcome.err();
    };
    let mut sets = (&mut sets).fuse();
    if let Ok(Some(found)) = timeout(FIRST_ANSWER, sets.next()).await {
        take(found);
    }
    node.members.note_discovered();
    while let Some(found) = sets.next().await {
        take(found);
        tokio::task::coop::consume_budget().await;
    }
}
