//! Building a cache of typed values.

use std::{marker::PhantomData, time::Duration};

use super::{Encoding, Values, policy::Lifetimes};
use crate::{Builder, Cluster, ClusterCacheLayer};

impl<K: 'static, V: Send + Sync + 'static> ClusterCacheLayer<Values<K, V>> {
    /// Starts a cache of typed values, which cross the wire in `encoding`.
    pub fn values(
        cluster: &Cluster,
        name: impl Into<String>,
        encoding: impl Encoding<V>,
    ) -> Builder<Values<K, V>> {
        let (encoding, lifetimes) = (Box::new(encoding), Lifetimes::default());
        Builder::new(
            cluster,
            name.into(),
            Values { encoding, weigher: None, on_push: None, lifetimes, key: PhantomData },
        )
    }
}

impl<K: 'static, V: Send + Sync + 'static> Builder<Values<K, V>> {
    /// How long a value lives unless its loader says otherwise. Unless set, it never expires.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.policy.lifetimes.ttl = ttl;
        self
    }

    /// How long "not found" is remembered. Unless set, it only answers those who were waiting.
    pub fn not_found_ttl(mut self, ttl: Duration) -> Self {
        self.policy.lifetimes.not_found_ttl = ttl;
        self
    }

    /// Shortens each TTL by a random part of up to this fraction, so that values loaded together
    /// do not expire together.
    pub fn jitter(mut self, fraction: f64) -> Self {
        if !(0.0..=1.0).contains(&fraction) {
            return self.refuse(format!("the jitter must be from 0 to 1, not {fraction}"));
        }
        self.policy.lifetimes.jitter = fraction;
        self
    }

    /// A read this close to a value's expiry starts a refresh in the background.
    pub fn refresh_ahead(mut self, window: Duration) -> Self {
        self.policy.lifetimes.refresh_ahead = window;
        self
    }

    /// For this long after expiry, a read gets the old value at once and starts a refresh.
    pub fn stale_while_revalidate(mut self, window: Duration) -> Self {
        self.policy.lifetimes.stale_while_revalidate = window;
        self
    }

    /// For this long after expiry, the old value stands in for a failed load.
    pub fn stale_if_error(mut self, window: Duration) -> Self {
        self.policy.lifetimes.stale_if_error = window;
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
