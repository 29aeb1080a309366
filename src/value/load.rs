//! Reading a typed value through the wrapped service.

use std::{fmt::Display, future::Ready, sync::Arc};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tower::{Service, ServiceExt};

use super::{Error, IntoLoaded, Key, KeyBuffer, Loaded, Values, policy::Lifetimes};
use crate::{
    entry::{Answer, Item},
    error::Failure,
    group::{Group, Load, OwnerLoad, Prepared, Read, Requester, Stale},
    layer::{LoadThrough, ResponseFuture, Serve},
    limits,
    peer::message::Want,
    time::Clock,
};

pub(super) type ValueGroup<K, V> = Arc<Group<Values<K, V>>>;

/// A load that has not started: futures do nothing until they are polled.
pub(super) struct ValueLoad<F> {
    load: F,
    lifetimes: Lifetimes,
    clock: Clock,
}

impl<K, V, E, F> Load<Values<K, V>> for ValueLoad<F>
where
    K: 'static,
    V: Send + Sync + 'static,
    E: Display + Send + 'static,
    F: Future<Output = Result<Loaded<V>, E>> + Send + 'static,
{
    type Error = E;

    async fn run(self, _: Stale<Values<K, V>>, _: bool) -> Result<Answer<Option<Arc<V>>>, E> {
        let loaded = self.load.await?;
        Ok(self.lifetimes.admit(loaded, self.clock.now()))
    }

    fn describe(error: &E) -> Failure {
        Failure::Load(error.to_string().into())
    }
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

pub(super) async fn miss<K: 'static, V: Send + Sync + 'static, E: Display + Send + 'static>(
    group: &ValueGroup<K, V>,
    key: Bytes,
    context: Bytes,
    read: Read,
    load: impl Future<Output = Result<Loaded<V>, E>> + Send + 'static,
) -> Result<Item<Option<Arc<V>>>, Error<E>> {
    if key.len() > limits::KEY || context.len() > limits::HEADERS {
        return Err(Error::KeyTooLarge);
    } else if group.node().is_closed() {
        return Err(Error::Closed);
    }
    let load = ValueLoad { load, lifetimes: group.policy.lifetimes, clock: group.clock };
    match group.read(key, Arc::new(context), Requester::Caller(load), read).await {
        Ok(answer) => Ok(answer.item),
        Err(unanswered) => Err(match unanswered.into_failure() {
            (_, Some(error)) => Error::Load(error),
            (failure, None) => Error::Failed(failure),
        }),
    }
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
        let (group, key, context) = (group.clone(), Bytes::copy_from_slice(key), request.context());
        let call = inner.clone().oneshot(request);
        let load = async { call.await.map(IntoLoaded::into_loaded) };
        ResponseFuture::miss(async move {
            miss(&group, key, context, Read::new(Want::Read), load)
                .await?
                .head
                .ok_or(Error::NotFound)
        })
    }
}

type Call<K, V, E> = dyn Fn(K) -> BoxFuture<'static, Result<Loaded<V>, E>> + Send + Sync;

/// A loader with its type erased.
pub(super) struct Loader<K, V, E> {
    call: Box<Call<K, V, E>>,
    lifetimes: Lifetimes,
    clock: Clock,
}

impl<K: Send + 'static, V: Send + Sync + 'static, E: 'static> Loader<K, V, E> {
    pub(super) fn new<S>(group: &ValueGroup<K, V>, service: S) -> Arc<Self>
    where
        S: Service<K, Response: IntoLoaded<V>, Error = E, Future: Send> + Clone + Send + 'static,
    {
        // Only locked to clone it, so that the service need not be `Sync`.
        let service = Mutex::new(service);
        let call = move |key| -> BoxFuture<'static, _> {
            let call = service.lock().clone().oneshot(key);
            Box::pin(async { call.await.map(IntoLoaded::into_loaded) })
        };
        Arc::new(Self {
            call: Box::new(call),
            lifetimes: group.policy.lifetimes,
            clock: group.clock,
        })
    }

    pub(super) async fn load(self: Arc<Self>, key: K) -> Result<Loaded<V>, E> {
        (self.call)(key).await
    }
}

impl<K, V, E> OwnerLoad<Values<K, V>> for Loader<K, V, E>
where
    K: Key + Send + 'static,
    V: Send + Sync + 'static,
    E: Display + Send + 'static,
{
    fn prepare<'a>(
        &'a self,
        key: &'a Bytes,
        context: &'a Bytes,
        _: Stale<Values<K, V>>,
    ) -> BoxFuture<'a, Option<Prepared<Values<K, V>>>> {
        // A key that decodes to another, as "007" does to 7, must not get that one's value.
        let same = |request: &K| request.encode(&mut KeyBuffer::default()) == key;
        let prepared =
            K::decode(key, context).filter(same).map(|request| -> Prepared<Values<K, V>> {
                let (load, lifetimes, clock) = ((self.call)(request), self.lifetimes, self.clock);
                Box::pin(async move {
                    let loaded =
                        load.await.map_err(|error| Failure::Load(error.to_string().into()))?;
                    Ok(lifetimes.admit(loaded, clock.now()))
                })
            });
        Box::pin(std::future::ready(prepared))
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
        Loader::new(group, service)
    }
}
