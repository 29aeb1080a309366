//! Gathering the loads of many keys into one call of the loader.
//!
//! Each key keeps its own flight, and only the call is shared. So each coalesces, fails, expires and
//! is overtaken by itself.

use std::{collections::BTreeMap, fmt::Display, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::sleep};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{
    IntoLoaded, Key, Loaded,
    error::LoadError,
    load::{LoadResult, ValueGroup, bytes_of},
    loader::Loader,
    policy::Admission,
};
use crate::{
    body::Payload,
    entry::Answer,
    error::{Failure, Fault},
    group::{Batch, BatchTicket, Gate},
};

/// What the loader gave for each key that it found.
type Found<V, E> = Vec<(Bytes, Result<Loaded<V>, E>)>;
type Call<K, V, E> = dyn Fn(Vec<K>) -> BoxFuture<'static, Result<Found<V, E>, E>> + Send + Sync;
type Reply<V, E> = oneshot::Sender<LoadResult<V, E>>;

pub(super) struct Batcher<K, V, E> {
    max_keys: usize,
    window: Duration,
    call: Box<Call<K, V, E>>,
    admission: Arc<Admission<V>>,
    gate: Arc<Gate>,
    /// The calls that still take keys: one for each `get_many`'s batch, and one for all other reads.
    open: Mutex<BTreeMap<Option<u64>, OpenCall<K, V, E>>>,
}

struct OpenCall<K, V, E> {
    loads: Vec<(K, Reply<V, E>)>,
    /// Cancelled, under the lock, when the batch leaves because it is full.
    left: CancellationToken,
}

impl<K, V, E> Batcher<K, V, E>
where
    K: Key + Send + 'static,
    V: Send + Sync + 'static,
    E: Display + Send + 'static,
{
    pub(super) fn loader<F, I, L>(
        group: &ValueGroup<K, V>,
        max_keys: usize,
        window: Duration,
        load: impl FnOnce(Vec<K>) -> F + Clone + Send + Sync + 'static,
    ) -> Arc<Loader<K, V, E>>
    where
        F: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, Result<L, E>)>,
        L: IntoLoaded<V>,
    {
        let call = move |keys| -> BoxFuture<'static, _> {
            let found = load.clone()(keys);
            let each =
                |(key, result): (K, Result<L, E>)| (bytes_of(&key), result.map(L::into_loaded));
            Box::pin(async move { Ok(found.await?.into_iter().map(each).collect()) })
        };
        let batcher = Arc::new(Self {
            max_keys,
            window,
            call: Box::new(call),
            admission: group.policy.admission.clone(),
            gate: group.gate.clone(),
            open: Mutex::default(),
        });
        let call = move |key, ticket| -> BoxFuture<'static, _> {
            Box::pin(batcher.clone().load(key, ticket))
        };
        Arc::new(Loader { call: Box::new(call), is_batched: true })
    }

    async fn load(self: Arc<Self>, key: K, ticket: BatchTicket) -> LoadResult<V, E> {
        let (reply, replied) = oneshot::channel();
        self.add(key, reply, ticket.batch());
        // Only now, or the batch could leave without this key.
        drop(ticket);
        replied.await.unwrap_or_else(|_| Err(Fault::from(Failure::Panic).into()))
    }

    fn add(self: &Arc<Self>, key: K, reply: Reply<V, E>, batch: Option<Arc<Batch>>) {
        let (id, mut open) = (batch.as_ref().map(|batch| batch.id), self.open.lock());
        let open_call = open.entry(id).or_insert_with(|| {
            let left = CancellationToken::new();
            tokio::spawn(self.clone().run_when_due(batch, left.clone()).in_current_span());
            OpenCall { loads: Vec::new(), left }
        });
        open_call.loads.push((key, reply));
        if open_call.loads.len() >= self.max_keys
            && let Some(OpenCall { loads, left }) = open.remove(&id)
        {
            left.cancel();
            tokio::spawn(self.clone().run(loads).in_current_span());
        }
    }

    async fn run_when_due(self: Arc<Self>, batch: Option<Arc<Batch>>, left: CancellationToken) {
        let due = async {
            match &batch {
                Some(batch) => batch.gathered().await,
                // A timer would add up to a millisecond.
                None if self.window.is_zero() => tokio::task::yield_now().await,
                None => sleep(self.window).await,
            }
        };
        left.run_until_cancelled(due).await;
        let open_call = {
            let mut open = self.open.lock();
            (!left.is_cancelled()).then(|| open.remove(&batch.map(|batch| batch.id))).flatten()
        };
        if let Some(open_call) = open_call {
            self.run(open_call.loads).await;
        }
    }

    async fn run(self: Arc<Self>, loads: Vec<(K, Reply<V, E>)>) {
        // A key is here twice if a removal overtook its first flight.
        let (mut keys, mut replies) = (Vec::new(), BTreeMap::<Bytes, Vec<_>>::new());
        for (key, reply) in loads {
            let replies = replies.entry(bytes_of(&key)).or_default();
            keys.extend(replies.is_empty().then_some(key));
            replies.push(reply);
        }
        let call = async {
            let found = self
                .gate
                .run_batch(async { (self.call)(keys).await })
                .await
                .map_err(Fault::from)?;
            found.map_err(|error| self.admission.errors.describe(error))
        };
        let found = tokio::select! {
            biased;
            _timed_out = join_all(replies.values_mut().flatten().map(Reply::closed)) => return,
            found = call => found,
        };
        match found {
            Err(error) => share(replies.into_values().flatten().collect(), Err(error)),
            Ok(found) => {
                for (key, result) in found {
                    if let Some(replies) = replies.remove(&key) {
                        share(replies, self.admission.judge(result));
                    }
                }
                for replies in replies.into_values() {
                    share(replies, Ok(self.admission.admit(Loaded::not_found())));
                }
            }
        }
    }
}

/// An error cannot be cloned, so all but one get it as any other waiter would.
fn share<V, E>(mut replies: Vec<Reply<V, E>>, result: LoadResult<V, E>) {
    let Some(last) = replies.pop() else { return };
    for reply in replies {
        let _timed_out = reply.send(match &result {
            Ok(answer) => Ok(Answer::new(answer.item.clone(), answer.share, Payload::empty())),
            Err(error) => Err(LoadError::from(error.fault.clone())),
        });
    }
    let _timed_out = last.send(result);
}
