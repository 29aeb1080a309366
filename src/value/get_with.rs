//! Reads that bring their own load.

use std::{borrow::Borrow, convert::Infallible, fmt::Display, sync::Arc};

use futures::{FutureExt, future::BoxFuture};

use super::{
    Error, IntoLoaded, Key, KeyBuffer, Values,
    load::{LoadResult, ValueLoad, bytes_of, found, hit, miss},
};
use crate::{
    ClusterCacheLayer,
    group::{Read, caller_bound},
    peer::message::Want,
};

impl<K: 'static, V: Send + Sync + 'static> ClusterCacheLayer<Values<K, V>> {
    /// The value under `key`, from `load` if no member has it.
    ///
    /// Of all the callers in the cluster, one has its `load` run, on its own task, and the others
    /// share the result. So `load` may borrow from the request, but the value must not depend on
    /// who asks. If that caller gives up, the next one's `load` runs. A stale value is refreshed by
    /// one caller that waits for the result, while the others get the stale one.
    pub async fn get_with<Q: Key + ?Sized>(
        &self,
        key: &Q,
        load: impl Future<Output: IntoLoaded<V>> + Send,
    ) -> Result<Arc<V>, Error>
    where
        K: Borrow<Q>,
    {
        self.try_get_with(key, load.map(Ok::<_, Infallible>)).await
    }

    /// Like [`get_with`](Self::get_with), for a load that can fail.
    pub async fn try_get_with<Q: Key + ?Sized, L: IntoLoaded<V>, E: Display + Send + 'static>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<L, E>> + Send,
    ) -> Result<Arc<V>, Error<E>>
    where
        K: Borrow<Q>,
    {
        if let Some(result) = hit(&self.group, key.encode(&mut KeyBuffer::default())) {
            return result;
        }
        self.miss_with(bytes_of(key), load).await
    }

    fn miss_with<'a, L: IntoLoaded<V>, E: Display + Send + 'static>(
        &'a self,
        key: bytes::Bytes,
        load: impl Future<Output = Result<L, E>> + Send + 'a,
    ) -> BoxFuture<'a, Result<Arc<V>, Error<E>>> {
        let (remote, worker) = caller_bound::<(), LoadResult<V, E>>(None);
        let caller_bound = Some(remote.caller_bound.clone());
        let call =
            ValueLoad { caller_bound, ..ValueLoad::new(async move { remote.call(()).await }) };
        let read = miss(&self.group, key, Arc::default(), Read::new(Want::Read), call);
        let load = async move { self.group.policy.admission.judge(load.await) };
        Box::pin(async move { found(worker.beside(read, |()| load).await?) })
    }
}
