//! The policy for typed values, as the engine sees it.

use std::{fmt, marker::PhantomData, sync::Arc, time::Duration};

use bytes::Bytes;

use super::{Encoding, Loaded, error::ErrorFormat};
use crate::{
    body::{Content, Payload},
    codec::{Reader, allocated},
    entry::{Answer, Item, Share},
    error::BoxError,
    group::{BatchTicket, Batchable, Rules, VariantNames},
    store::Listener,
    time::{Clock, Lifetime, Tick},
};

/// Opens every encoded head and query: the policy, and its format's version.
pub(crate) const FORMAT: [u8; 2] = [b'V', 1];

/// The policy for values of type `V` under keys of type `K`. See the [module's guide](super).
pub struct Values<K, V> {
    pub(super) encoding: Box<dyn Encoding<V>>,
    pub(super) weigher: Option<Weigher<V>>,
    pub(super) on_push: Option<OnPush<V>>,
    pub(super) listener: Listener<Head<V>>,
    pub(super) admission: Arc<Admission<V>>,
    pub(super) key: PhantomData<fn(K)>,
}

/// `None` is a remembered "not found".
pub(super) type Head<V> = Option<Arc<V>>;

/// What the owner needs beside the key.
#[derive(Debug, Default)]
pub struct Query {
    pub(super) context: Bytes,
    /// Present if the read is one of a `get_many` with a batch loader.
    pub(super) ticket: Option<BatchTicket>,
}

impl Batchable for Query {
    fn ticket(&self) -> Option<&BatchTicket> {
        self.ticket.as_ref()
    }

    fn join_batch(&mut self, ticket: BatchTicket) {
        self.ticket = Some(ticket);
    }
}

impl<V> VariantNames<Query> for Head<V> {}

/// What makes a loader's result into the group's. Loads hold this, and not the group.
pub(super) struct Admission<V> {
    pub(super) clock: Clock,
    pub(super) lifetimes: Lifetimes,
    pub(super) tagger: Option<Tagger<V>>,
    pub(super) errors: ErrorFormat,
}

pub(super) type Tagger<V> = Box<dyn Fn(&V, &mut Vec<Box<[u8]>>) + Send + Sync>;
pub(super) type Weigher<V> = Box<dyn Fn(&V) -> usize + Send + Sync>;
pub(super) type OnPush<V> = Box<dyn Fn(&[u8], V) -> Option<V> + Send + Sync>;

#[derive(Clone, Copy, Debug)]
pub(super) struct Lifetimes {
    pub(super) ttl: Duration,
    pub(super) not_found_ttl: Duration,
    pub(super) jitter: f64,
    pub(super) refresh_ahead: Duration,
    pub(super) stale_while_revalidate: Duration,
    pub(super) stale_if_error: Duration,
}

impl Default for Lifetimes {
    fn default() -> Self {
        Self {
            ttl: Duration::MAX,
            not_found_ttl: Duration::ZERO,
            jitter: 0.0,
            refresh_ahead: Duration::ZERO,
            stale_while_revalidate: Duration::ZERO,
            stale_if_error: Duration::ZERO,
        }
    }
}

impl<V> Admission<V> {
    pub(super) fn admit(&self, mut loaded: Loaded<V>) -> Answer<Head<V>> {
        if let Some((tag, value)) = self.tagger.as_ref().zip(loaded.value.as_ref()) {
            tag(value, &mut loaded.tags);
        }
        self.lifetimes.admit(loaded, self.clock.now())
    }
}

impl Lifetimes {
    fn admit<V>(&self, loaded: Loaded<V>, now: Tick) -> Answer<Head<V>> {
        let found = loaded.value.is_some();
        let mut ttl = loaded.ttl.unwrap_or(if found { self.ttl } else { self.not_found_ttl });
        let share = if ttl.is_zero() { Share::Once } else { Share::Store };
        if self.jitter > 0.0 && now.plus(ttl) != Tick::NEVER {
            ttl = ttl.saturating_sub(ttl.mul_f64(self.jitter * fastrand::f64()));
        }
        let mut life = Lifetime::until(now.plus(ttl));
        if found && share == Share::Store {
            // A window as long as the value's life would refresh it on every read.
            let ahead = if self.refresh_ahead < ttl { self.refresh_ahead } else { ttl / 2 };
            life.refresh_ahead = ahead.into();
            life.while_refreshing = self.stale_while_revalidate.into();
            life.if_error = self.stale_if_error.into();
        }
        let item = Item { head: loaded.value, life, tags: loaded.tags.iter().collect() };
        Answer::new(item, share, Payload::empty())
    }
}

impl<K: 'static, V: Send + Sync + 'static> Rules for Values<K, V> {
    type Head = Head<V>;
    type Query = Query;
    type Variant = ();

    const HAS_TYPED_KEYS: bool = true;

    fn listener(&self) -> Listener<Self::Head> {
        self.listener.clone()
    }

    fn for_store(&self, head: &Self::Head, _: &Content) -> Option<(Self::Head, usize)> {
        let Some(value) = head else { return Some((None, 0)) };
        let value = self.encoding.detach(value).map_or_else(|| value.clone(), Arc::new);
        let heap = self
            .weigher
            .as_ref()
            .map_or_else(|| allocated(self.encoding.weigh(&value)), |w| w(&value));
        Some((Some(value), heap.saturating_add(size_of::<V>() + 2 * size_of::<usize>())))
    }

    fn accept_pushed(&self, key: &[u8], head: Self::Head) -> Option<Self::Head> {
        match (&self.on_push, head) {
            (Some(review), Some(value)) => {
                review(key, Arc::into_inner(value)?).map(|v| Some(v.into()))
            }
            (_, head) => Some(head),
        }
    }

    fn encode_query(&self, Query { context, .. }: &Query) -> Bytes {
        if context.is_empty() {
            Bytes::from_static(&FORMAT)
        } else {
            [&FORMAT, &context[..]].concat().into()
        }
    }

    fn decode_query(&self, bytes: Bytes) -> Result<Query, BoxError> {
        let mut input = Reader(bytes);
        input.expect(&FORMAT)?;
        Ok(Query { context: input.rest(), ticket: None })
    }

    fn encode_head(&self, head: &Self::Head, _: Tick) -> Result<Bytes, BoxError> {
        let mut out = vec![FORMAT[0], FORMAT[1], head.is_some().into()];
        head.iter().try_for_each(|value| self.encoding.encode(value, &mut out))?;
        Ok(out.into())
    }

    fn decode_head(&self, bytes: Bytes, _: Tick) -> Result<Self::Head, BoxError> {
        let mut input = Reader(bytes);
        input.expect(&FORMAT)?;
        let [found] = input.flags()?;
        found.then(|| self.encoding.decode(input.rest()).map(Arc::new)).transpose()
    }
}

impl<K, V> fmt::Debug for Values<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Values")
            .field("lifetimes", &self.admission.lifetimes)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Cluster, ClusterCacheLayer,
        value::{Key, KeyBuffer, Text},
    };

    /// Stored in Redis and sent to peers, so these bytes must stay readable for good.
    #[test]
    fn version_1_is_byte_exact() {
        let cluster = Cluster::builder("n").build().unwrap();
        let cache =
            ClusterCacheLayer::<Values<u8, _>>::values(&cluster, "g", Text).build().unwrap();
        let policy = &cache.group.policy;
        for (head, bytes) in [(Some(Arc::new("hi".to_owned())), "V\x01\x01hi"), (None, "V\x01\x00")]
        {
            assert_eq!(policy.encode_head(&head, Tick::ZERO).unwrap(), bytes);
            assert_eq!(policy.decode_head(bytes.into(), Tick::ZERO).unwrap(), head);
        }
        assert!(policy.decode_head("V\x02\x01hi".into(), Tick::ZERO).is_err());
        assert_eq!(policy.encode_query(&Query { context: "c".into(), ticket: None }), "V\x01c");
        assert_eq!(policy.decode_query("V\x01c".into()).unwrap().context, "c");
        assert_eq!(
            (String::from("a"), -12).encode(&mut KeyBuffer::default()),
            b"\0\0\0\x01a\0\0\0\x03-12"
        );
    }
}
