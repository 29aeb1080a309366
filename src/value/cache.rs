//! A group together with its loader.

use std::{
    borrow::Borrow,
    convert::Infallible,
    fmt::{self, Display},
    ops::Deref,
    sync::Arc,
};

use bytes::Bytes;
use futures::{StreamExt, stream};
use tower_service::Service;

use super::{
    Error, IntoLoaded, Key, KeyBuffer, Loaded, Values,
    load::{Loader, hit, miss},
};
use crate::{
    ClusterCacheLayer,
    group::{OwnerLoad, Read},
    peer::message::Want,
};

/// The misses of one `get_many` that are under way at once.
const MAX_BATCH: usize = 4096;

/// A group of typed values with its loader, which also loads for the other members while any
/// clone lives. It dereferences to its layer, which has `set`, `remove` and the rest.
pub struct Cache<K: 'static, V: Send + Sync + 'static, E = Infallible> {
    layer: ClusterCacheLayer<Values<K, V>>,
    pub(super) loader: Arc<Loader<K, V, E>>,
}

impl<K: Key + Send + 'static, V: Send + Sync + 'static> ClusterCacheLayer<Values<K, V>> {
    /// Pairs the group with an async function that loads a key.
    pub fn load_with<F, L, E>(self, load: impl Fn(K) -> F + Send + Sync + 'static) -> Cache<K, V, E>
    where
        F: Future<Output = Result<L, E>> + Send + 'static,
        L: IntoLoaded<V> + 'static,
        E: Display + Send + 'static,
    {
        let load = Arc::new(load);
        self.load_from(tower::service_fn(move |key| load(key)))
    }

    /// Pairs the group with a service that loads a key.
    pub fn load_from<S>(self, service: S) -> Cache<K, V, S::Error>
    where
        S: Service<K, Response: IntoLoaded<V>, Future: Send> + Clone + Send + 'static,
        S::Error: Display + Send + 'static,
    {
        let loader = Loader::new(&self.group, service);
        self.group.set_loader(&(loader.clone() as Arc<dyn OwnerLoad<_>>));
        Cache { layer: self, loader }
    }

    /// Uses the group as a plain store: a key that was not `set` is not found.
    pub fn without_loader(self) -> Cache<K, V> {
        self.load_with(|_| std::future::ready(Ok(Loaded::<V>::not_found())))
    }
}

impl<K, V, E> Cache<K, V, E>
where
    K: Key + Send + 'static,
    V: Send + Sync + 'static,
    E: Display + Send + 'static,
{
    /// The value under `key`, loaded once for the whole cluster if no member has it.
    ///
    /// To bound the wait, wrap this in `tokio::time::timeout`: the load goes on for the others.
    #[inline]
    pub async fn get<Q>(&self, key: &Q) -> Result<Arc<V>, Error<E>>
    where
        Q: Key + ToOwned<Owned: Into<K>> + ?Sized,
        K: Borrow<Q>,
    {
        if let Some(result) = hit(&self.layer.group, key.encode(&mut KeyBuffer::default())) {
            return result;
        }
        // Boxed, so that a hit does not carry the whole read path's state around.
        Box::pin(self.fetch(key.to_owned().into())).await
    }

    /// The results for `keys`, in their order. Up to 4,096 misses go to their owners together, in
    /// one round trip.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Vec<Result<Arc<V>, Error<E>>> {
        let (mut results, mut misses) = (Vec::new(), Vec::new());
        for key in keys {
            let found = hit(&self.layer.group, key.encode(&mut KeyBuffer::default()));
            misses.extend(found.is_none().then_some((results.len(), key)));
            results.push(found.unwrap_or(Err(Error::NotFound)));
        }
        let at_once = MAX_BATCH.min(self.layer.group.settings.max_loads.div_ceil(2));
        let fetch = |(index, key)| async move { (index, self.fetch(key).await) };
        let mut fetched = stream::iter(misses).map(fetch).buffer_unordered(at_once);
        while let Some((index, result)) = fetched.next().await {
            results[index] = result;
        }
        results
    }

    async fn fetch(&self, key: K) -> Result<Arc<V>, Error<E>> {
        let (bytes, context) =
            (Bytes::copy_from_slice(key.encode(&mut KeyBuffer::default())), key.context());
        let (read, load) = (Read::new(Want::Read), self.loader.clone().load(key));
        miss(&self.layer.group, bytes, context, read, load).await?.head.ok_or(Error::NotFound)
    }
}

impl<K: 'static, V: Send + Sync + 'static, E> Deref for Cache<K, V, E> {
    type Target = ClusterCacheLayer<Values<K, V>>;

    fn deref(&self) -> &Self::Target {
        &self.layer
    }
}

impl<K: 'static, V: Send + Sync + 'static, E> Clone for Cache<K, V, E> {
    fn clone(&self) -> Self {
        Self { layer: self.layer.clone(), loader: self.loader.clone() }
    }
}

impl<K: 'static, V: Send + Sync + 'static, E> fmt::Debug for Cache<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("name", &self.layer.name()).finish_non_exhaustive()
    }
}
