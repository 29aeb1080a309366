//! A call of the wrapped service that is ready to be made.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;

use super::caller_bound::CallerBound;
use crate::{
    entry::Answer,
    error::Fault,
    group::{commit::approval::Approval, policy::Rules},
    store::Entry,
};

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

    /// Whether it needs an approval or is bound to its caller. Such a load is of no use without
    /// that caller, so it runs on the caller's node and never in the background.
    fn needs_caller(&self) -> bool {
        false
    }

    /// It joins a batch, which takes one permit for all its keys.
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
