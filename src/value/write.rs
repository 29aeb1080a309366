//! What a group of typed values does without a loader.

use std::{borrow::Borrow, sync::Arc};

use bytes::Bytes;

use super::{IntoLoaded, Key, KeyBuffer, Loaded, Prefix, Values, load::bytes_of};
use crate::{
    ClusterCacheLayer, WriteError,
    entry::{Effect, Share, Target},
    group::{NoLoad, Read, Requester},
    limits,
    peer::message::Want,
};

impl<K: 'static, V: Send + Sync + 'static> ClusterCacheLayer<Values<K, V>> {
    /// The value under `key` if this node or its owner has it. It never loads, on any member.
    pub async fn peek<Q: Key + ?Sized>(&self, key: &Q) -> Option<Arc<V>>
    where
        K: Borrow<Q>,
    {
        self.look(bytes_of(key), Read::new(Want::Peek)).await
    }

    /// Whether [`peek`](Self::peek) would find a value. It keeps no hot copy.
    pub async fn has<Q: Key + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.look(bytes_of(key), Read::new(Want::Peek).without_copy()).await.is_some()
    }

    async fn look(&self, key: Bytes, read: Read) -> Option<Arc<V>> {
        if key.len() > limits::KEY {
            return None;
        }
        self.group
            .read(key, Arc::default(), Requester::<NoLoad>::Nobody, read)
            .await
            .ok()?
            .item
            .head
    }

    /// Stores a value at its owner, and removes older ones from every member. Give it a
    /// [`Loaded`](super::Loaded) to choose its TTL or tags: it keeps none of the older value's, and
    /// gets only those of [`Builder::tags`](crate::Builder::tags) by itself.
    ///
    /// Of concurrent writes to a key, the one that reaches the owner last wins everywhere. With
    /// Redis, it is the one that reaches Redis last, and nodes with no peers are sent the value.
    pub async fn set<Q: Key + ?Sized>(
        &self,
        key: &Q,
        value: impl IntoLoaded<V>,
    ) -> Result<(), WriteError>
    where
        K: Borrow<Q>,
    {
        self.store(bytes_of(key), value.into_loaded(), true).await
    }

    /// Like [`set`](Self::set), but over Redis the other nodes only drop their copies, and fetch
    /// the value if they need it. With peers the two are the same.
    #[cfg(feature = "redis")]
    pub async fn set_and_invalidate<Q: Key + ?Sized>(
        &self,
        key: &Q,
        value: impl IntoLoaded<V>,
    ) -> Result<(), WriteError>
    where
        K: Borrow<Q>,
    {
        self.store(bytes_of(key), value.into_loaded(), false).await
    }

    pub(super) async fn store(
        &self,
        key: Bytes,
        value: Loaded<V>,
        push: bool,
    ) -> Result<(), WriteError> {
        let answer = self.group.policy.admission.admit(value);
        match answer.share {
            Share::Store => self.group.set(key, answer.item, push).await,
            _ => self.group.remove_everywhere(vec![Target::Key(key)], Effect::Remove).await,
        }
    }

    /// Like [`set`](Self::set), and then keeps a hot copy on this node.
    pub async fn set_and_keep<Q: Key + ?Sized>(
        &self,
        key: &Q,
        value: impl IntoLoaded<V>,
    ) -> Result<(), WriteError>
    where
        K: Borrow<Q>,
    {
        let outcome = self.set(key, value).await;
        self.peek(key).await;
        outcome
    }

    /// Removes a key on every member.
    pub async fn remove<Q: Key + ?Sized>(&self, key: &Q) -> Result<(), WriteError>
    where
        K: Borrow<Q>,
    {
        self.invalidate(vec![Target::Key(bytes_of(key))]).await
    }

    /// Removes several keys on every member, with one round trip to each.
    pub async fn remove_many<'a, Q: Key + ?Sized + 'a>(
        &self,
        keys: impl IntoIterator<Item = &'a Q>,
    ) -> Result<(), WriteError>
    where
        K: Borrow<Q>,
    {
        let targets = keys.into_iter().map(|key| Target::Key(bytes_of(key))).collect();
        self.invalidate(targets).await
    }

    /// Removes every key whose bytes start with `prefix`, on every member. It looks at each
    /// entry, so prefer tags for frequent removals.
    pub async fn remove_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<(), WriteError> {
        self.invalidate(vec![Target::Prefix(Bytes::copy_from_slice(prefix.as_ref()))]).await
    }

    /// Removes every tuple whose first parts are these, on every member: `&(tenant,)` for keys such
    /// as `(tenant, user)`. Like [`remove_prefix`](Self::remove_prefix), it looks at each entry.
    pub async fn remove_starting_with(&self, parts: &impl Prefix<K>) -> Result<(), WriteError> {
        let mut buffer = KeyBuffer::default();
        parts.write(&mut buffer);
        self.remove_prefix(buffer.bytes()).await
    }

    /// The id of the member that answers for `key` now.
    pub fn owner<Q: Key + ?Sized>(&self, key: &Q) -> String
    where
        K: Borrow<Q>,
    {
        self.group.cluster.owner(key.encode(&mut KeyBuffer::default()))
    }
}
