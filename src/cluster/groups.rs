//! A node's groups, as the cluster sees them.

use std::{
    any::Any,
    sync::{Arc, Weak},
};

use dashmap::{DashMap, Entry};
use futures::future::BoxFuture;

use super::{session::Session, shared_store::Pushed};
use crate::{
    entry::{Effect, Target},
    error::{ConfigError, WriteError},
    limits,
    peer::{message::Call, stream::Stream},
    stats::{Limit, Stats},
};

/// A group, whatever its policy.
pub(crate) trait AnyGroup: Any + Send + Sync {
    fn stats(&self) -> Stats;

    fn count(&self, limit: Limit);

    /// Whether it has no entry and no flight, so that no invalidation could matter to it.
    fn is_empty(&self) -> bool;

    /// Removes the entries, and overtakes the flights, that `targets` match. Every source of
    /// invalidations comes in here.
    fn invalidate<'a>(
        &'a self,
        targets: &'a [Target],
        effect: Effect,
        pushed: Option<Pushed<'a>>,
    ) -> BoxFuture<'a, ()>;

    /// For a node that has shut down. What is on its disk stays.
    fn empty_memory(&self) -> BoxFuture<'_, ()>;

    /// See [`SharedStore::queue_retry`](super::shared_store::SharedStore::queue_retry).
    fn queue_retry(&self, targets: &[Target]);

    /// See [`SharedStore::may_have_retries`](super::shared_store::SharedStore::may_have_retries).
    fn may_have_retries(&self) -> bool;

    /// Answers a peer. It runs on the link's task, so it must not wait.
    fn serve(self: Arc<Self>, session: &Arc<Session>, stream: Stream, call: Call);

    /// Whether its keys are the user's own, and not made from requests.
    fn has_typed_keys(&self) -> bool;

    /// Invalidates `targets` on every member.
    fn remove(
        self: Arc<Self>,
        targets: Vec<Target>,
        effect: Effect,
    ) -> BoxFuture<'static, Result<(), WriteError>>;

    /// Offers entries to the members that now own them. Says whether all were taken.
    fn hand_off(&self) -> BoxFuture<'_, bool>;

    /// Resolves once no shared flight is running.
    fn drained(&self) -> BoxFuture<'_, ()>;
}

impl dyn AnyGroup {
    /// For invalidations that were missed and cannot be had: any entry may be among those removed.
    pub(crate) async fn drop_entries(&self, why: Limit) {
        if !self.is_empty() {
            self.count(why);
        }
        self.invalidate(&[Target::All], Effect::Remove, None).await;
    }
}

#[derive(Default)]
pub(crate) struct Groups(DashMap<Vec<u8>, Weak<dyn AnyGroup>>);

impl Groups {
    pub(crate) fn add(&self, name: &str, group: Weak<dyn AnyGroup>) -> Result<(), ConfigError> {
        if !(1..=limits::NAME).contains(&name.len()) {
            let limit = limits::NAME;
            return Err(ConfigError::new(format!("a group's name must be 1 to {limit} bytes")));
        }
        self.0.retain(|_, group| group.strong_count() > 0);
        let Entry::Vacant(free) = self.0.entry(name.into()) else {
            return Err(ConfigError::new(format!(
                "the group {name:?} already exists: clone its layer, or choose another name"
            )));
        };
        free.insert(group);
        Ok(())
    }

    pub(crate) fn get(&self, name: &[u8]) -> Option<Arc<dyn AnyGroup>> {
        self.0.get(name)?.upgrade()
    }

    /// In the order of their names.
    pub(crate) fn all(&self) -> Vec<(String, Arc<dyn AnyGroup>)> {
        let named =
            self.0.iter().map(|it| (String::from_utf8_lossy(it.key()).into(), it.upgrade()));
        let mut all: Vec<(String, _)> =
            named.filter_map(|(name, group)| Some((name, group?))).collect();
        all.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        all
    }
}
