//! What the engine needs to know about a kind of service.

use std::hash::Hash;

use bytes::Bytes;

use super::source::batch::Batchable;
use crate::{
    body::Content,
    entry::{Item, Outage},
    error::{BoxError, Failure},
    store::Listener,
    time::{Standing, Tick},
};

/// Whether a result suits a request, leaving its age aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    Yes,
    /// It is for another variant of the key.
    OtherVariant,
    /// This request may not have it.
    Refused,
}

/// The rules of a policy. They do no I/O, and take the time as an argument.
///
/// The defaults suit a policy with one variant a key and nothing private.
pub trait Rules: Send + Sync + Sized + 'static {
    /// A result without its body. Cloning it must be cheap.
    type Head: VariantNames<Self::Query> + Clone + Send + Sync + 'static;
    /// What the owner needs to know of a request, beside its key.
    type Query: Batchable + Send + Sync + 'static;
    /// Which of a key's results a request wants.
    type Variant: Default + Hash + PartialEq + Send + Sync;

    /// Its keys are the user's own, and not made from requests.
    const HAS_TYPED_KEYS: bool = false;

    /// The request's variant, if its key varies as `like` does, or as every key does.
    fn variant_for(&self, _query: &Self::Query, _like: Option<&Self::Head>) -> Self::Variant {
        Self::Variant::default()
    }

    /// `variant` is the request's, for a key that varies as `head` does.
    fn fit(&self, _query: &Self::Query, _variant: &Self::Variant, _head: &Self::Head) -> Fit {
        Fit::Yes
    }

    fn standing(&self, _query: &Self::Query, item: &Item<Self::Head>, now: Tick) -> Standing {
        item.life.standing(now)
    }

    /// Whether `item` may be served when a load fails, as `stale-if-error` allows.
    fn is_usable_on_error(&self, _query: &Self::Query, item: &Item<Self::Head>, now: Tick) -> bool {
        item.life.is_usable_on_error(now)
    }

    /// Whether a load that is given this entry may answer with the entry's own body.
    fn can_revalidate(&self, _head: &Self::Head) -> bool {
        false
    }

    /// Whether `new` takes the place of `old`, or is stored beside it.
    fn replaces(&self, _new: &Self::Head, _old: &Self::Head) -> bool {
        true
    }

    /// The tags that follow from the key, and that an entry from an older member may lack.
    fn tags_of_key(&self, _key: &[u8]) -> Vec<Bytes> {
        Vec::new()
    }

    /// The tags that any entry for this request would have. Removing one of them ends its pause.
    fn tags_of_request(&self, key: &[u8], _query: &Self::Query) -> Vec<Bytes> {
        self.tags_of_key(key)
    }

    /// The key of the large result that `key` is a slice of, if it is one. Slices have a share of
    /// memory to themselves, stay out of the shared store, and are paused with their whole.
    fn whole_of<'a>(&self, _key: &'a [u8]) -> Option<&'a [u8]> {
        None
    }

    /// May change or refuse a value that another node pushed.
    fn accept_pushed(&self, _key: &[u8], head: Self::Head) -> Option<Self::Head> {
        Some(head)
    }

    /// The kind of credentials that a request has, from 0 for none to 3. That a result was
    /// private for one kind says nothing about another.
    fn credentials(&self, _query: &Self::Query) -> u8 {
        0
    }

    /// The same for the requests of one client, on every member, and different for another's.
    fn client(&self, _query: &Self::Query) -> u64 {
        0
    }

    /// What others may know of a result, if it says that the service is failing.
    fn outage(&self, _query: &Self::Query, _head: &Self::Head) -> Option<Outage> {
        None
    }

    /// The same for a load that gave no result, if that may be the fault of this one client.
    fn own_failure(&self, _query: &Self::Query, _failure: &Failure) -> Option<Outage> {
        None
    }

    /// Whether a stale entry may be served in place of a response that says this.
    fn allows_stale(&self, _outage: &Outage) -> bool {
        true
    }

    /// Who is told of the entries that leave the store.
    fn listener(&self) -> Listener<Self::Head> {
        Listener::default()
    }

    /// The head without the parts that only the caller whose request ran may see.
    fn for_others(&self, head: &Self::Head) -> Self::Head {
        head.clone()
    }

    /// The head as it is stored, pinning no larger buffer, and its size in bytes. `None` if the
    /// body shows that the result must not be stored after all.
    fn for_store(&self, head: &Self::Head, body: &Content) -> Option<(Self::Head, usize)>;

    fn encode_query(&self, query: &Self::Query) -> Bytes;

    fn decode_query(&self, bytes: Bytes) -> Result<Self::Query, BoxError>;

    /// Times in the head are written relative to `base`.
    fn encode_head(&self, head: &Self::Head, base: Tick) -> Result<Bytes, BoxError>;

    fn decode_head(&self, bytes: Bytes, base: Tick) -> Result<Self::Head, BoxError>;
}

/// How `head` suits a request, when nothing else is known of how the key varies.
pub(super) fn fit<P: Rules>(policy: &P, query: &P::Query, head: &P::Head) -> Fit {
    policy.fit(query, &policy.variant_for(query, Some(head)), head)
}

/// How a tier that stores bytes tells the variants of a key apart. `Q` is the policy's query.
///
/// The defaults suit a policy with one variant a key.
pub trait VariantNames<Q> {
    fn variant_name(&self) -> Bytes {
        Bytes::new()
    }

    /// The same for two results that may be stored side by side under one key.
    fn varies_on(&self) -> Bytes {
        Bytes::new()
    }

    /// The name of the request's variant, if its key varies as the variant named `like` does. With
    /// no such variant, it is a guess from how every key varies.
    fn variant_name_for(_query: &Q, _like: Option<Bytes>) -> Bytes {
        Bytes::new()
    }
}
