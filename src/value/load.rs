//! Reading a typed value through the wrapped service.

use std::{fmt::Display, future::Ready, sync::Arc};

use bytes::Bytes;
use futures::future::BoxFuture;
use tower::{Service, ServiceExt};

use super::{
    Error, IntoLoaded, Key, KeyBuffer, Values,
    error::LoadError,
    loader::Loader,
    policy::{Admission, Head, Query},
};
use crate::{
    entry::{Answer, Item},
    error::Fault,
    group::{CallerBound, Group, Load, OwnerLoad, Read, Requester, Stale},
    layer::{LoadThrough, ResponseFuture, Serve},
    limits,
    peer::message::Want,
};

pub(super) type ValueGroup<K, V> = Arc<Group<Values<K, V>>>;
pub(super) type LoadResult<V, E> = Result<Answer<Head<V>>, LoadError<E>>;

impl<V> Admission<V> {
    pub(super) fn judge<E: Display + 'static>(
        &self,
        result: Result<impl IntoLoaded<V>, E>,
    ) -> LoadResult<V, E> {
        result.map(|value| self.admit(value.into_loaded())).map_err(|e| self.errors.describe(e))
    }
}

/// A load that has not started: futures do nothing until they are polled.
pub(super) struct ValueLoad<V, E> {
    pub(super) load: BoxFuture<'static, LoadResult<V, E>>,
    pub(super) caller_bound: Option<CallerBound>,
    pub(super) is_batched: bool,
}

impl<V, E> ValueLoad<V, E> {
    pub(super) fn new(load: impl Future<Output = LoadResult<V, E>> + Send + 'static) -> Self {
        Self { load: Box::pin(load), caller_bound: None, is_batched: false }
    }
}

impl<K: 'static, V: Send + Sync + 'static, E: Send + 'static> Load<Values<K, V>>
    for ValueLoad<V, E>
{
    type Error = LoadError<E>;

    fn run(self, _: Stale<Values<K, V>>, _: bool) -> impl Future<Output = LoadResult<V, E>> + Send {
        self.load
    }

    fn caller_bound(&self) -> Option<CallerBound> {
        self.caller_bound.clone()
    }

    fn needs_caller(&self) -> bool {
        self.caller_bound.is_some()
    }

    fn is_batched(&self) -> bool {
        self.is_batched
    }

    fn describe(error: &LoadError<E>) -> Fault {
        error.fault.clone()
    }
}

pub(super) fn bytes_of(key: &(impl Key + ?Sized)) -> Bytes {
    Bytes::copy_from_slice(key.encode(&mut KeyBuffer::default()))
}

#[inline]
pub(super) fn hit<K: 'static, V: Send + Sync + 'static, E>(
    group: &ValueGroup<K, V>,
    key: &[u8],
) -> Option<Result<Arc<V>, Error<E>>> {
    let head = group
        .hit(key, |entry| entry.item.life.is_fresh(&group.clock).then(|| entry.item.head.clone()));
    head.map(|value| value.ok_or(Error::NotFound))
}

/// Boxed, so that a hit does not carry the whole read path's state around. That also shows the
/// future to be `Send` here, for every `E`: rustc cannot in a caller whose `E` has a lifetime in it,
/// as `Box<dyn Error>` does.
pub(super) fn miss<K: 'static, V: Send + Sync + 'static, E: Send + 'static>(
    group: &ValueGroup<K, V>,
    key: Bytes,
    query: Arc<Query>,
    read: Read,
    load: ValueLoad<V, E>,
) -> BoxFuture<'_, Result<Item<Head<V>>, Error<E>>> {
    Box::pin(async move {
        if key.len() > limits::KEY || query.context.len() > limits::HEADERS {
            return Err(Error::KeyTooLarge);
        } else if group.node().is_closed() {
            return Err(Error::Closed);
        }
        let outcome = group.read(key, query, Requester::Caller(load), read).await;
        outcome.map(|answer| answer.item).map_err(|unanswered| {
            let (fault, own) = unanswered.into_failure();
            group.policy.admission.errors.for_caller(own.unwrap_or(fault.into()))
        })
    })
}

pub(super) fn found<V, E>(item: Item<Head<V>>) -> Result<Arc<V>, Error<E>> {
    item.head.ok_or(Error::NotFound)
}

impl<K, V, S> Serve<K, S> for Values<K, V>
where
    K: Key + Send + 'static,
    V: Send + Sync + 'static,
    S: Service<K, Response: IntoLoaded<V>, Future: Send> + Clone + Send + 'static,
    S::Error: Display + Send + 'static,
{
    type Response = Arc<V>;
    type Error = Error<S::Error>;
    type Bypass = Ready<Result<Arc<V>, Self::Error>>;

    #[inline]
    fn serve(group: &ValueGroup<K, V>, inner: &S, request: K) -> ResponseFuture<Self::Bypass> {
        let mut buffer = KeyBuffer::default();
        let key = request.encode(&mut buffer);
        if let Some(result) = hit(group, key) {
            return ResponseFuture::ready(result);
        }
        let (group, key) = (group.clone(), Bytes::copy_from_slice(key));
        let query = Arc::new(Query { context: request.context(), ticket: None });
        let (call, admission) = (inner.clone().oneshot(request), group.policy.admission.clone());
        let load = ValueLoad::new(async move { admission.judge(call.await) });
        ResponseFuture::miss(async move {
            found(miss(&group, key, query, Read::new(Want::Read), load).await?)
        })
    }
}

impl<K, V, S> LoadThrough<S> for Values<K, V>
where
    K: Key + Send + 'static,
    V: Send + Sync + 'static,
    S: Service<K, Response: IntoLoaded<V>, Future: Send> + Clone + Send + 'static,
    S::Error: Display + Send + 'static,
{
    fn owner_load(group: &ValueGroup<K, V>, service: S) -> Arc<dyn OwnerLoad<Self>> {
        Loader::of_service(group, service)
    }
}
