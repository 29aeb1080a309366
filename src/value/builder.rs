//! Building a cache of typed values.

use std::{marker::PhantomData, sync::Arc, time::Duration};

use super::{
    Encoding, EvictionCause, Values,
    error::ErrorFormat,
    policy::{Admission, Head},
};
use crate::{Builder, Cluster, ClusterCacheLayer, store::Listener};

impl<K: 'static, V: Send + Sync + 'static> ClusterCacheLayer<Values<K, V>> {
    /// Starts a cache of typed values, which cross the wire in `encoding`.
    pub fn values(
        cluster: &Cluster,
        name: impl Into<String>,
        encoding: impl Encoding<V>,
    ) -> Builder<Values<K, V>> {
        let (lifetimes, tagger, errors, weigher, on_push, listener) = Default::default();
        let admission =
            Arc::new(Admission { clock: cluster.node().clock, lifetimes, tagger, errors });
        let (encoding, key) = (Box::new(encoding), PhantomData);
        let policy = Values { encoding, weigher, on_push, listener, admission, key };
        Builder::new(cluster, name.into(), policy)
    }
}

impl<K: 'static, V: Send + Sync + 'static> Builder<Values<K, V>> {
    fn admitting(mut self, change: impl FnOnce(&mut Admission<V>)) -> Self {
        // Nothing shares it until the group is built.
        if let Some(admission) = Arc::get_mut(&mut self.policy.admission) {
            change(admission);
        }
        self
    }

    /// How long a value lives unless its loader says otherwise. Unless set, it never expires.
    pub fn ttl(self, ttl: Duration) -> Self {
        self.admitting(|a| a.lifetimes.ttl = ttl)
    }

    /// How long "not found" is remembered. Unless set, it only answers those who were waiting.
    pub fn not_found_ttl(self, ttl: Duration) -> Self {
        self.admitting(|a| a.lifetimes.not_found_ttl = ttl)
    }

    /// Shortens each TTL by a random part of up to this fraction, so that values loaded together
    /// do not expire together.
    pub fn jitter(self, fraction: f64) -> Self {
        if !(0.0..=1.0).contains(&fraction) {
            return self.refuse(format!("the jitter must be from 0 to 1, not {fraction}"));
        }
        self.admitting(|a| a.lifetimes.jitter = fraction)
    }

    /// A read this close to a value's expiry starts a refresh in the background.
    pub fn refresh_ahead(self, window: Duration) -> Self {
        self.admitting(|a| a.lifetimes.refresh_ahead = window)
    }

    /// For this long after expiry, a read gets the old value at once and starts a refresh.
    pub fn stale_while_revalidate(self, window: Duration) -> Self {
        self.admitting(|a| a.lifetimes.stale_while_revalidate = window)
    }

    /// For this long after expiry, the old value is served if a load fails.
    pub fn stale_if_error(self, window: Duration) -> Self {
        self.admitting(|a| a.lifetimes.stale_if_error = window)
    }

    /// Gives every value these tags, whether it was loaded or [`set`](ClusterCacheLayer::set). They
    /// add to those of its [`Loaded`](super::Loaded).
    pub fn tags<T>(self, tags_of: impl Fn(&V) -> T + Send + Sync + 'static) -> Self
    where
        T: IntoIterator<Item: AsRef<[u8]>>,
    {
        let add = move |value: &V, tags: &mut Vec<Box<[u8]>>| {
            tags.extend(tags_of(value).into_iter().map(|tag| tag.as_ref().into()));
        };
        self.admitting(|a| a.tagger = Some(Box::new(add)))
    }

    /// Sends the loader's errors of type `E` in `encoding`, so that every caller of a failed load,
    /// on any member, gets [`Error::Load`](super::Error::Load). Without it, only the caller whose
    /// own load ran does, and the others get the error's text.
    ///
    /// Write `error_encoding::<MyError>(Json)` for a serde type, or `error_encoding(Causes)` for a
    /// [`BoxError`](crate::BoxError). An error of over 64 KiB is sent as text.
    pub fn error_encoding<E: 'static>(self, encoding: impl Encoding<E>) -> Self {
        self.admitting(|a| a.errors = ErrorFormat::new(encoding))
    }

    /// Calls `listener` with the key's bytes, the value and the cause, whenever a value leaves this
    /// node's memory, be it owned or a hot copy. It runs on the task that took the value out, so it
    /// must not block. What your own [`Store`](crate::Store) evicts is not reported.
    pub fn on_eviction(
        mut self,
        listener: impl Fn(&[u8], &Arc<V>, EvictionCause) + Send + Sync + 'static,
    ) -> Self {
        self.policy.listener = Listener::new(move |key, head: &Head<V>, cause| {
            head.iter().for_each(|value| listener(key, value, cause));
        });
        self
    }

    /// Lets `review` change or refuse a value that another node pushed over Redis, given its
    /// key's bytes. A refused value is not kept, though a later read may fetch it from Redis.
    #[cfg(feature = "redis")]
    pub fn on_push(
        mut self,
        review: impl Fn(&[u8], V) -> Option<V> + Send + Sync + 'static,
    ) -> Self {
        self.policy.on_push = Some(Box::new(review));
        self
    }

    /// Measures the heap bytes of a value, in place of [`Encoding::weigh`]. Use it for values
    /// that are much larger decoded than encoded.
    pub fn weigher(mut self, weigh: impl Fn(&V) -> usize + Send + Sync + 'static) -> Self {
        self.policy.weigher = Some(Box::new(weigh));
        self
    }
}
