//! Loads that hang, panic, or lose their caller.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use cluster_cache::{
    ClusterCacheLayer,
    value::{Text, Values},
};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::support::{site::*, *};

/// Counts the calls that are running.
struct Running(Arc<AtomicUsize>);

impl Running {
    fn new(count: &Arc<AtomicUsize>) -> Self {
        count.fetch_add(1, SeqCst);
        Self(count.clone())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

#[tokio::test(start_paused = true)]
async fn a_private_load_left_behind_by_the_soft_timeout_ends_at_the_load_timeout() {
    let running = Arc::new(AtomicUsize::new(0));
    let count = running.clone();
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |b| b.soft_timeout(millis(200)).load_timeout(secs(5)).concurrent_loads(3, secs(1)),
        move |call| {
            let running = Running::new(&count);
            async move {
                let _running = running;
                match call.number {
                    1 => respond(200, "cache-control: private", "yours"),
                    2 => {
                        respond(200, "cache-control: public, max-age=1, stale-if-error=600", "old")
                    }
                    3..=5 => std::future::pending().await,
                    _ => respond(200, FRESH, "well again"),
                }
            }
        },
    );
    assert_eq!(site.send(0, "/", "cookie: id=1").await.text(), "yours");
    assert_eq!(site.get(0, "/").await.text(), "old");
    sleep(secs(2)).await;
    for _ in 0..3 {
        assert_eq!(site.send(0, "/", "cookie: id=1").await.text(), "old");
    }
    sleep(secs(3600)).await;
    assert_eq!((running.load(SeqCst), site.get(0, "/other").await.status), (0, 200));
}

#[tokio::test(start_paused = true)]
async fn a_hung_load_is_replaced_once_its_stale_entry_can_no_longer_stand_in() {
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |b| b.soft_timeout(millis(200)),
        async |call| match call.number {
            1 => respond(200, "cache-control: max-age=1, stale-if-error=5", "old"),
            2 => std::future::pending().await,
            _ => respond(200, FRESH, "new"),
        },
    );
    site.get(0, "/").await;
    sleep(secs(2)).await;
    assert_eq!(site.get(0, "/").await.text(), "old");
    sleep(secs(5)).await;
    let start = Instant::now();
    while timeout(secs(1), site.get(0, "/")).await.is_err() {}
    assert!(start.elapsed() < secs(10), "{:?}", start.elapsed());
}

fn reports(fleet: &Fleet) -> ClusterCacheLayer<Values<u32, String>> {
    ClusterCacheLayer::values(&fleet.nodes[0], "reports", Text).build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn callers_that_give_up_do_not_turn_the_patient_ones_into_a_herd() {
    let (fleet, finished) = (Fleet::new(1).await, Counter::default());
    let cache = reports(&fleet);
    let read = async |n: u64| {
        sleep(millis(n.min(20))).await;
        let load = async {
            sleep(secs(2)).await;
            finished.next().to_string()
        };
        let patience = if n < 20 { millis(500) } else { secs(60) };
        timeout(patience, cache.get_with(&1, load)).await.is_ok()
    };
    let readers = (0..120).map(read);
    assert_eq!(join_all(readers).await.iter().filter(|ok| **ok).count(), 100);
    assert_eq!(finished.get(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_get_with_answers_the_waiters_without_another_load() {
    let (fleet, loads) = (Fleet::new(1).await, Counter::default());
    let cache = reports(&fleet);
    let read = |_| {
        let (cache, loads) = (cache.clone(), loads.clone());
        tokio::spawn(async move {
            let load = async {
                sleep(millis(10)).await;
                assert!(loads.next() == 0, "the load panics on purpose");
                String::new()
            };
            cache.get_with(&1, load).await.is_ok()
        })
    };
    join_all((0..5).map(read)).await;
    assert_eq!(loads.get(), 1);
}

#[cfg(feature = "reqwest-middleware")]
mod middleware {
    use futures::future::BoxFuture;
    use reqwest::ResponseBuilderExt;
    use reqwest_middleware::{ClientBuilder, ClientWithMiddleware, Next};

    use super::*;

    const URL: &str = "http://api.test/rates";

    /// Its entry is within `stale-while-revalidate`. The last middleware answers, so nothing is sent.
    async fn stale_api(fleet: &Fleet, delay: u64, status: u16) -> ClientWithMiddleware {
        fn typed<F>(function: F) -> F
        where
            F: for<'a> Fn(
                reqwest::Request,
                &'a mut http::Extensions,
                Next<'a>,
            )
                -> BoxFuture<'a, reqwest_middleware::Result<reqwest::Response>>,
        {
            function
        }
        let calls = Counter::default();
        let source = typed(move |request, _, _| {
            let (is_first, reply) =
                (calls.next() == 1, http::Response::builder().url(request.url().clone()));
            Box::pin(async move {
                let reply = if is_first {
                    reply.header("cache-control", "max-age=1, stale-while-revalidate=600")
                } else {
                    sleep(secs(delay)).await;
                    reply.status(status).header("cache-control", "no-store")
                };
                Ok(reply.body("").unwrap().into())
            })
        });
        let cache = ClusterCacheLayer::http_client(&fleet.nodes[0], "api").build().unwrap();
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let api = ClientBuilder::new(client).with(cache).with(source).build();
        api.get(URL).send().await.unwrap();
        sleep(secs(2)).await;
        api
    }

    #[tokio::test(start_paused = true)]
    async fn a_failed_refresh_leaves_its_caller_the_stale_response() {
        let mut statuses = Vec::new();
        for status in [500, 503, 429] {
            let fleet = Fleet::new(1).await;
            let api = stale_api(&fleet, 0, status).await;
            statuses.push(api.get(URL).send().await.unwrap().status().as_u16());
        }
        assert_eq!(statuses, [200; 3]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_refresh_that_outlasts_its_callers_timeout_leaves_it_the_stale_response() {
        let fleet = Fleet::new(1).await;
        let (api, mut served) = (stale_api(&fleet, 2, 200).await, 0);
        for _ in 0..10 {
            served += usize::from(api.get(URL).timeout(secs(1)).send().await.is_ok());
        }
        assert_eq!(served, 10);
    }
}
