//! A loader with its type erased, for this node's callers and for its peers.

use std::{fmt::Display, sync::Arc};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tower::{Service, ServiceExt};

use super::{
    IntoLoaded, Key, KeyBuffer, Values,
    load::{LoadResult, ValueGroup, ValueLoad},
    policy::Query,
};
use crate::group::{BatchTicket, OwnerLoad, Prepared, Stale};

/// The ticket is empty unless the read is one of a `get_many` with a batch loader.
type Call<K, V, E> = dyn Fn(K, BatchTicket) -> BoxFuture<'static, LoadResult<V, E>> + Send + Sync;

pub(super) struct Loader<K, V, E> {
    pub(super) call: Box<Call<K, V, E>>,
    pub(super) is_batched: bool,
}

fn take_ticket(query: &Query) -> BatchTicket {
    query.ticket.as_ref().map(BatchTicket::take).unwrap_or_default()
}

impl<K: Send + 'static, V: Send + Sync + 'static, E: Display + 'static> Loader<K, V, E> {
    pub(super) fn of_service<S>(group: &ValueGroup<K, V>, service: S) -> Arc<Self>
    where
        S: Service<K, Response: IntoLoaded<V>, Error = E, Future: Send> + Clone + Send + 'static,
    {
        // Only locked to clone it, so that the service need not be `Sync`.
        let (service, admission) = (Mutex::new(service), group.policy.admission.clone());
        let call = move |key, _| -> BoxFuture<'static, _> {
            let (call, admission) = (service.lock().clone().oneshot(key), admission.clone());
            Box::pin(async move { admission.judge(call.await) })
        };
        Arc::new(Self { call: Box::new(call), is_batched: false })
    }

    pub(super) fn load(self: &Arc<Self>, key: K, query: Arc<Query>) -> ValueLoad<V, E> {
        let loader = self.clone();
        let load = ValueLoad::new(async move { (loader.call)(key, take_ticket(&query)).await });
        ValueLoad { is_batched: self.is_batched, ..load }
    }
}

impl<K, V, E> OwnerLoad<Values<K, V>> for Loader<K, V, E>
where
    K: Key + Send + 'static,
    V: Send + Sync + 'static,
    E: Send + 'static,
{
    fn prepare<'a>(
        &'a self,
        key: &'a Bytes,
        query: &'a Query,
        _: Stale<Values<K, V>>,
    ) -> BoxFuture<'a, Option<Prepared<Values<K, V>>>> {
        // A key that decodes to another, as "007" does to 7, must not get that one's value.
        let same = |request: &K| request.encode(&mut KeyBuffer::default()) == key;
        let prepare = |request| -> Prepared<Values<K, V>> {
            let load = (self.call)(request, take_ticket(query));
            Box::pin(async { load.await.map_err(|error| error.fault) })
        };
        Box::pin(std::future::ready(K::decode(key, &query.context).filter(same).map(prepare)))
    }

    fn is_batched(&self) -> bool {
        self.is_batched
    }
}
