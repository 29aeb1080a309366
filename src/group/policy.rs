//! What the engine needs to know about a kind of service.

use std::{hash::Hash, sync::Arc};

use bytes::Bytes;
use futures::future::BoxFuture;

use super::{BatchTicket, CallerBound, commit::approval::Approval};
use crate::{
    body::Content,
    entry::{Answer, Item, Outage},
    error::{BoxError, Failure, Fault},
    peer::message::BatchMark,
    store::{Entry, Listener},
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
    type Head: Clone + Send + Sync + 'static;
    /// What the owner needs to know of a request, beside its key.
    type Query: Send + Sync + 'static;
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

    /// Whether `item` may stand in for a failed load.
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

    /// Whether the key is one of many that make up a large result. Those have a share of memory to
    /// themselves, and stay out of the shared store.
    fn is_bulk(&self, _key: &[u8]) -> bool {
        false
    }

    /// The same for two results that may be stored side by side under one key.
    fn varies_on(&self, _head: &Self::Head) -> Bytes {
        Bytes::new()
    }

    /// Tells a key's variants apart in the shared store.
    fn variant_name(&self, _head: &Self::Head) -> Bytes {
        Bytes::new()
    }

    /// The name of the request's variant, if its key varies as the variant named `like` does, or as
    /// every key does.
    fn variant_name_for(&self, _query: &Self::Query, _like: Option<Bytes>) -> Bytes {
        Bytes::new()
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

    /// Whether a stale entry may stand in for a response that says this.
    fn allows_stale(&self, _outage: &Outage) -> bool {
        true
    }

    /// The read's place among those that are to be loaded together.
    fn ticket<'a>(&self, _query: &'a Self::Query) -> Option<&'a BatchTicket> {
        None
    }

    /// Gives such a place to a peer's read.
    fn give_ticket(&self, _query: &mut Self::Query, _mark: BatchMark) {}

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

/// The entry that a load will replace, which it may revalidate.
pub(crate) type Stale<P> = Option<Arc<Entry<<P as Rules>::Head>>>;

/// A caller's request with a clone of the wrapped service, ready to run if it must.
pub(crate) trait Load<P: Rules>: Send + 'static {
    type Error: Send + 'static;

    /// If `apart`, the result is not expected to be shared, so the request should go as it came.
    fn run(
        self,
        stale: Stale<P>,
        apart: bool,
    ) -> impl Future<Output = Result<Answer<P::Head>, Self::Error>> + Send;

    /// What the result must get before it is shared.
    fn take_approval(&mut self) -> Option<Approval> {
        None
    }

    /// Present if the caller itself does the work.
    fn caller_bound(&self) -> Option<CallerBound> {
        None
    }

    /// A load with an approval or a tether is of no use without its caller, so it runs on the
    /// caller's node and never in the background.
    fn needs_caller(&self) -> bool {
        false
    }

    /// It joins a batch, which takes one turn at the source for all its keys.
    fn is_batched(&self) -> bool {
        false
    }

    /// What the other waiters are told of `error`.
    fn describe(error: &Self::Error) -> Fault;
}

/// A load that an owner has prepared for a peer's request.
pub(crate) type Prepared<P> = BoxFuture<'static, Result<Answer<<P as Rules>::Head>, Fault>>;

/// Lets an owner load for its peers.
pub trait OwnerLoad<P: Rules>: Send + Sync + 'static {
    /// `None` if this node cannot run the request, which leases the load to the asker.
    fn prepare<'a>(
        &'a self,
        key: &'a Bytes,
        query: &'a P::Query,
        stale: Stale<P>,
    ) -> BoxFuture<'a, Option<Prepared<P>>>;

    /// See [`Load::is_batched`].
    fn is_batched(&self) -> bool {
        false
    }
}

/// For reads that have no request of their own to run.
#[derive(Debug)]
pub(crate) enum NoLoad {}

impl<P: Rules> Load<P> for NoLoad {
    type Error = Self;

    async fn run(self, _: Stale<P>, _: bool) -> Result<Answer<P::Head>, Self> {
        Err(self)
    }

    fn describe(error: &Self) -> Fault {
        match *error {}
    }
}
