//! A loader's errors, on whichever member it ran.

use std::{error::Error as StdError, fmt, io};

use axum::{Router, extract::State, routing::get};
use cluster_cache::{
    BoxError, Builder, Cluster, ClusterCacheLayer, Failure,
    value::{Cache, Causes, Error, Json, Text, Values},
};
use futures::future::join_all;
use tower::Layer;

use crate::support::*;

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
struct Layered(String, Option<Box<Self>>);

impl fmt::Display for Layered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl StdError for Layered {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.1.as_deref()?)
    }
}

fn layered() -> Layered {
    Layered("no user".into(), Some(Layered("no connection".into(), None).into()))
}

fn chain(error: &(dyn StdError + 'static)) -> Vec<String> {
    std::iter::successors(error.source(), |&error| error.source()).map(|e| e.to_string()).collect()
}

/// The errors of three callers at once, one on each node, for keys of every owner.
async fn errors<E: fmt::Display + Send + 'static>(
    configure: impl Fn(Builder<Values<u8, String>>) -> Builder<Values<u8, String>>,
    error: fn() -> E,
) -> Vec<Error<E>> {
    let fleet = Fleet::new(3).await;
    let cache = |node| {
        let layer = configure(ClusterCacheLayer::values(node, "g", Text)).build().unwrap();
        layer.load_with(move |_| async move {
            tokio::time::sleep(secs(1)).await;
            Err::<String, _>(error())
        })
    };
    let caches: Vec<_> = fleet.nodes.iter().map(cache).collect();
    let results = join_all(caches.iter().map(|cache| cache.get_many(0..12))).await;
    results.into_iter().flatten().map(Result::unwrap_err).collect()
}

#[tokio::test(start_paused = true)]
async fn with_an_encoding_every_caller_gets_the_same_error() {
    for error in errors(|b| b.error_encoding::<Layered>(Json), layered).await {
        assert_eq!(error.source().unwrap().to_string(), "no user");
        assert_eq!(error, Error::Load(layered()));
        assert_eq!(chain(&error.boxed()), ["no user", "no connection"]);
    }
    for error in errors(|b| b.error_encoding(Causes), || BoxError::from(layered())).await {
        assert_eq!(chain(&error), ["no user", "no connection"]);
    }
}

#[tokio::test(start_paused = true)]
async fn without_one_the_text_has_the_causes() {
    fn check<E: fmt::Debug>(errors: Vec<Error<E>>) {
        let text = Failure::Load("no user: no connection".into());
        let told =
            errors.iter().filter(|e| matches!(e, Error::Failed(why) if *why == text)).count();
        let own = errors.iter().filter(|e| matches!(e, Error::Load(_))).count();
        assert!(told >= 24 && told + own == 36, "{errors:?}");
    }
    check(errors(|b| b, || BoxError::from(layered())).await);
    check(errors(|b| b, || io::Error::other(layered())).await);
    check(errors(|b| b.error_encoding(Causes), || anyhow::Error::new(layered())).await);
}

/// Each of these must compile: its error type has a lifetime in it, or is not `Sync`.
macro_rules! reads_are_send {
    ($($test:ident: $error:ty = $make:expr;)*) => {$(
        #[tokio::test]
        async fn $test() {
            async fn handler(State(cache): State<Cache<u8, String, $error>>) -> String {
                let one = cache.get(&1).await.is_err();
                let optional = cache.get_optional(&1).await.is_err();
                let many = cache.get_many([1, 2]).await.iter().all(Result::is_err);
                let with = cache.try_get_with(&1, async { Err::<String, $error>($make) }).await.is_err();
                let inner = tower::service_fn(|_: u8| async { Err::<String, $error>($make) });
                let layered = cache.layer(inner).serve(1).await.is_err();
                let written = cache.set(&1, String::new()).await.and(cache.remove(&1).await).is_ok();
                (one && optional && many && with && layered && written).to_string()
            }
            let cluster = Cluster::builder("n").build().unwrap();
            let layer = ClusterCacheLayer::values(&cluster, "g", Text).build().unwrap();
            let cache = layer.load_with(|_| async { Err::<String, $error>($make) });
            let _app: Router = Router::new().route("/", get(handler)).with_state(cache.clone());
            assert_eq!(tokio::spawn(handler(State(cache))).await.unwrap(), "true");
        }
    )*};
}

reads_are_send! {
    reads_with_a_boxed_error_are_send: BoxError = "no".into();
    reads_with_a_str_error_are_send: &'static str = "no";
    reads_with_an_unsync_error_are_send: Box<dyn StdError + Send> = Box::new(layered());
    reads_with_an_anyhow_error_are_send: anyhow::Error = anyhow::anyhow!("no");
}
