//! A typed cache seen as bytes, for the endpoints that other languages call.

use std::{fmt::Display, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::BoxFuture;

use super::{Cache, Error, Key, KeyBuffer, Loaded, load::miss, policy::Query};
use crate::{Cluster, WriteError, group::Read, peer::message::Want, time::Tick};

/// An encoded value, and how long it has left. `None` leaves a new one's life to the group.
pub(crate) type Value = (Bytes, Option<Duration>);

/// Where a request is carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// At the key's owner, and on every member.
    Cluster,
    /// On this node, which the caller takes for the owner.
    #[cfg(feature = "go")]
    Here,
}

#[derive(Debug)]
pub(crate) enum Problem {
    NotFound,
    BadRequest(String),
    Failed(String),
}

impl From<WriteError> for Problem {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Invalid(why) => Self::BadRequest(why),
            other => Self::Failed(other.to_string()),
        }
    }
}

pub(crate) trait Encoded: Send + Sync {
    fn cluster(&self) -> &Cluster;

    fn max_value(&self) -> usize;

    fn read(
        &self,
        key: Bytes,
        context: Bytes,
        reach: Reach,
    ) -> BoxFuture<'_, Result<Value, Problem>>;

    /// With no value, it removes the key.
    fn write(
        &self,
        key: Bytes,
        value: Option<Value>,
        reach: Reach,
    ) -> BoxFuture<'_, Result<(), Problem>>;
}

impl<K, V, E> Encoded for Cache<K, V, E>
where
    K: Key + Send + 'static,
    V: Send + Sync + 'static,
    E: Display + Send + 'static,
{
    fn cluster(&self) -> &Cluster {
        &self.group.cluster
    }

    fn max_value(&self) -> usize {
        self.group.settings.max_value()
    }

    fn read(
        &self,
        key: Bytes,
        context: Bytes,
        reach: Reach,
    ) -> BoxFuture<'_, Result<Value, Problem>> {
        Box::pin(async move {
            let typed = K::decode(&key, &context)
                .filter(|typed| typed.encode(&mut KeyBuffer::default()) == key);
            let typed = typed
                .ok_or_else(|| Problem::BadRequest("that is not a key of this group".into()))?;
            let read = match reach {
                Reach::Cluster => Read::new(Want::Read),
                #[cfg(feature = "go")]
                Reach::Here => Read::new(Want::Read).owning(),
            };
            let query = Arc::new(Query { context, ticket: None });
            let item = miss(&self.group, key, query.clone(), read, self.loader.load(typed, query))
                .await
                .map_err(|error| match error {
                    Error::KeyTooLarge => Problem::BadRequest(error.to_string()),
                    other => Problem::Failed(other.to_string()),
                })?;
            let (value, mut out) = (item.head.ok_or(Problem::NotFound)?, Vec::new());
            self.group
                .policy
                .encoding
                .encode(&value, &mut out)
                .map_err(|error| Problem::Failed(error.to_string()))?;
            let expires = item.life.expires;
            Ok((
                out.into(),
                (expires != Tick::NEVER).then(|| expires.since(self.group.clock.now())),
            ))
        })
    }

    fn write(
        &self,
        key: Bytes,
        value: Option<Value>,
        reach: Reach,
    ) -> BoxFuture<'_, Result<(), Problem>> {
        Box::pin(async move {
            let loaded = match value {
                Some((bytes, ttl)) => {
                    let value = self.group.policy.encoding.decode(bytes);
                    let value = value
                        .map_err(|_| Problem::BadRequest("the value does not decode".into()))?;
                    Loaded { ttl, ..Loaded::new(value) }
                }
                None => Loaded::not_found().ttl(Duration::ZERO),
            };
            match reach {
                Reach::Cluster => self.store(key, loaded, true).await?,
                #[cfg(feature = "go")]
                Reach::Here => {
                    let answer = self.group.policy.admission.admit(loaded);
                    let item = (answer.share == crate::entry::Share::Store).then_some(answer.item);
                    self.group.write_here(key, item).await?;
                }
            }
            Ok(())
        })
    }
}
