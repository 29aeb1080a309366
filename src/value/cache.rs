//! A group together with its loader.

use std::{
    borrow::Borrow,
    convert::Infallible,
    fmt::{self, Display},
    ops::Deref,
    sync::Arc,
    time::Duration,
};

use futures::{
    StreamExt,
    future::{BoxFuture, join_all},
    stream,
};
use tower_service::Service;

use super::{
    Error, IntoLoaded, Key, KeyBuffer, Loaded, Values,
    batch::Batcher,
    load::{bytes_of, found, hit, miss},
    loader::Loader,
    policy::Query,
};
use crate::{
    ClusterCacheLayer,
    group::{Batch, BatchTicket, OwnerLoad, Read},
    peer::message::Want,
};

/// The misses of one `get_many` that are under way at once.
const MAX_BATCH: usize = 4096;

type Results<V, E> = Vec<Result<Arc<V>, Error<E>>>;

/// A group of typed values with its loader, which also loads for the other members while any
/// clone lives. It dereferences to its layer, which has `set`, `remove` and the rest.
pub struct Cache<K: 'static, V: Send + Sync + 'static, E = Infallible> {
    layer: ClusterCacheLayer<Values<K, V>>,
    pub(super) loader: Arc<Loader<K, V, E>>,
}

impl<K: Key + Send + 'static, V: Send + Sync + 'static> ClusterCacheLayer<Values<K, V>> {
    /// Pairs the group with an async function that loads a key.
    ///
    /// For a closure that moves what it has captured into its future, as with a pool, use
    /// [`load_with_clone`](Self::load_with_clone). Here, rustc says that it "only implements `FnOnce`".
    pub fn load_with<F, L, E>(self, load: impl Fn(K) -> F + Send + Sync + 'static) -> Cache<K, V, E>
    where
        F: Future<Output = Result<L, E>> + Send + 'static,
        L: IntoLoaded<V> + 'static,
        E: Display + Send + 'static,
    {
        let load = Arc::new(load);
        self.load_from(tower::service_fn(move |key| load(key)))
    }

    /// Like [`load_with`](Self::load_with), but each load gets a clone of `load`, as each request
    /// does of an axum handler. So `async move |id| pool.find(id).await` works as it is written.
    pub fn load_with_clone<F, L, E>(
        self,
        load: impl FnOnce(K) -> F + Clone + Send + Sync + 'static,
    ) -> Cache<K, V, E>
    where
        F: Future<Output = Result<L, E>> + Send + 'static,
        L: IntoLoaded<V> + 'static,
        E: Display + Send + 'static,
    {
        self.load_with(move |key| load.clone()(key))
    }

    /// Pairs the group with an async function that loads up to `max_keys` keys in one call. Each
    /// call gets a clone of it.
    ///
    /// The keys of a [`get_many`](Cache::get_many) go together: one call on each owner. Other reads
    /// are gathered for up to `window`. The function gives each key with its own result, in any
    /// order, and a key that it leaves out is not found. Its own error fails every key of the call.
    pub fn load_batches<F, I, L, E>(
        self,
        max_keys: usize,
        window: Duration,
        load: impl FnOnce(Vec<K>) -> F + Clone + Send + Sync + 'static,
    ) -> Cache<K, V, E>
    where
        F: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, Result<L, E>)>,
        L: IntoLoaded<V>,
        E: Display + Send + 'static,
    {
        let loader = Batcher::loader(&self.group, max_keys, window, load);
        self.pair(loader)
    }

    /// Pairs the group with a service that loads a key.
    pub fn load_from<S>(self, service: S) -> Cache<K, V, S::Error>
    where
        S: Service<K, Response: IntoLoaded<V>, Future: Send> + Clone + Send + 'static,
        S::Error: Display + Send + 'static,
    {
        let loader = Loader::of_service(&self.group, service);
        self.pair(loader)
    }

    fn pair<E: Send + 'static>(self, loader: Arc<Loader<K, V, E>>) -> Cache<K, V, E> {
        if self.group.policy.admission.errors.is_for_another_type::<E>() {
            let error = std::any::type_name::<E>();
            tracing::warn!(
                group = self.name(),
                error,
                "the error encoding is not for the loader's error"
            );
        }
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
        self.fetch(key.to_owned().into(), None).await
    }

    /// Like [`get`](Self::get), with `None` for a value that is not found.
    pub async fn get_optional<Q>(&self, key: &Q) -> Result<Option<Arc<V>>, Error<E>>
    where
        Q: Key + ToOwned<Owned: Into<K>> + ?Sized,
        K: Borrow<Q>,
    {
        match self.get(key).await {
            Err(Error::NotFound) => Ok(None),
            result => result.map(Some),
        }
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
        self.fetch_many(results, misses).await
    }

    /// Puts the result for each of `misses` at its index. It is boxed for the reason that [`miss`] is.
    fn fetch_many(
        &self,
        mut results: Results<V, E>,
        mut misses: Vec<(usize, K)>,
    ) -> BoxFuture<'_, Results<V, E>> {
        let at_once = MAX_BATCH.min(self.layer.group.settings.max_loads.div_ceil(2));
        let fetch = move |(index, key), ticket| {
            let result = self.fetch(key, ticket);
            async move { (index, result.await) }
        };
        Box::pin(async move {
            while self.loader.is_batched && !misses.is_empty() {
                let next = misses.split_off(misses.len().saturating_sub(at_once));
                let batch = Batch::new(next.len());
                let fetched =
                    join_all(next.into_iter().map(|miss| fetch(miss, Some(batch.ticket()))));
                fetched.await.into_iter().for_each(|(index, result)| results[index] = result);
            }
            let mut fetched =
                stream::iter(misses).map(|m| fetch(m, None)).buffer_unordered(at_once);
            while let Some((index, result)) = fetched.next().await {
                results[index] = result;
            }
            results
        })
    }

    fn fetch(
        &self,
        key: K,
        ticket: Option<BatchTicket>,
    ) -> impl Future<Output = Result<Arc<V>, Error<E>>> + Send {
        let (bytes, query) = (bytes_of(&key), Arc::new(Query { context: key.context(), ticket }));
        let load = self.loader.load(key, query.clone());
        let read = miss(&self.layer.group, bytes, query, Read::new(Want::Read), load);
        async { found(read.await?) }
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
