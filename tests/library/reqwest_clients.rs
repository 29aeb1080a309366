//! reqwest, as middleware and as a layer, against a real API.

use std::sync::{Arc, Mutex};

use axum::{Router, body::Body, extract::Request, routing::any};
use cluster_cache::{Builder, ClusterCacheLayer, http::Http};
use futures::future::join_all;
use reqwest::{Client, RequestBuilder, Response};
use reqwest_middleware::{ClientBuilder, Error};
use reqwest_retry::{RetryTransientMiddleware, policies::ExponentialBackoff};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use tower::Layer;

use crate::support::{site::*, *};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    Middleware,
    Layer,
}

const FORMS: [Form; 2] = [Form::Middleware, Form::Layer];

struct Api {
    base: String,
    client: Client,
    caches: Vec<ClusterCacheLayer<Http>>,
    form: Form,
    calls: Arc<Mutex<Vec<String>>>,
    /// `/gated` answers, and `/dripping` ends its body, once this is true.
    gate: watch::Sender<bool>,
    _running: (Fleet, AbortOnDropHandle<()>),
}

async fn answer(
    path: &str,
    number: usize,
    is_conditional: bool,
    gate: &watch::Sender<bool>,
) -> http::Response<Body> {
    let mut gate = gate.subscribe();
    match (path, number) {
        ("/latest", _) | ("/moved", 2..) => {
            respond(302, "cache-control: no-store\nlocation: /v1", "")
        }
        ("/moved", _) => respond(200, "cache-control: no-cache\netag: \"1\"", "before the move"),
        ("/v1", _) if is_conditional => respond(304, "", ""),
        ("/v1", _) => respond(200, "cache-control: max-age=31536000", "v1"),
        ("/limited", 2..) | ("/spent", _) => respond(429, "retry-after: 30", "slow down"),
        ("/flaky", 1) => respond(500, "", ""),
        ("/dripping", _) => {
            let (feed, body) = channel();
            tokio::spawn(async move {
                gate.wait_for(|open| *open).await.map(drop).ok()?;
                feed.send(data("all")).await.ok()
            });
            respond(200, FRESH, body)
        }
        _ => {
            gate.wait_for(|open| *open || path != "/gated").await.map(drop).unwrap();
            respond(200, FRESH, number.to_string())
        }
    }
}

impl Api {
    async fn new(form: Form, configure: impl Fn(Builder<Http>) -> Builder<Http>) -> Self {
        let (socket, fleet) = (listener().await, Fleet::on_sockets(3).await);
        let (calls, gate) = (Arc::new(Mutex::new(Vec::new())), watch::Sender::new(false));
        let (base, log, gate_of_api) =
            (format!("http://{}", socket.local_addr().unwrap()), calls.clone(), gate.clone());
        let app = Router::new().fallback(any(async move |request: Request| {
            let (request, _) = request.into_parts();
            let (path, is_conditional) =
                (request.uri.path(), request.headers.contains_key("if-none-match"));
            log.lock().unwrap().push(path.to_owned());
            let number = log.lock().unwrap().iter().filter(|other| *other == path).count();
            answer(path, number, is_conditional, &gate_of_api).await
        }));
        let server = background(async { axum::serve(socket, app).await.unwrap() });
        let cache = |node| configure(ClusterCacheLayer::http_client(node, "api")).build().unwrap();
        let (caches, client) = (
            fleet.nodes.iter().map(cache).collect(),
            Client::builder().no_proxy().build().unwrap(),
        );
        Self { base, client, caches, form, calls, gate, _running: (fleet, server) }
    }

    fn get(&self, path: &str) -> RequestBuilder {
        self.client.get(format!("{}{path}", self.base))
    }

    async fn send(&self, node: usize, request: RequestBuilder) -> Result<Response, Error> {
        let (cache, (client, request)) = (self.caches[node % 3].clone(), request.build_split());
        match self.form {
            Form::Middleware => {
                ClientBuilder::new(client).with(cache).build().execute(request?).await
            }
            Form::Layer => Ok(cache.layer(client).serve(request?).await?),
        }
    }

    async fn text(&self, node: usize, request: RequestBuilder) -> String {
        self.send(node, request).await.unwrap().text().await.unwrap()
    }

    fn calls(&self, path: &str) -> usize {
        self.calls.lock().unwrap().iter().filter(|other| *other == path).count()
    }
}

#[tokio::test]
async fn it_is_one_middleware_beside_a_retry() {
    let api = Api::new(Form::Middleware, |b| b).await;
    let client = |cache: &ClusterCacheLayer<Http>| {
        let policy = ExponentialBackoff::builder()
            .retry_bounds(millis(1), millis(2))
            .build_with_max_retries(2);
        let retry = RetryTransientMiddleware::new_with_policy(policy);
        ClientBuilder::new(api.client.clone()).with(cache.clone()).with(retry).build()
    };
    let (clients, url) =
        (Vec::from_iter(api.caches.iter().map(client)), format!("{}/flaky", api.base));
    let get = |node: usize| tokio::spawn(clients[node % 3].get(&url).send());
    for response in join_all((0..30).map(get)).await {
        assert_eq!(response.unwrap().unwrap().text().await.unwrap(), "2");
    }
    clients[0].put(&url).send().await.unwrap();
    assert_eq!(get(1).await.unwrap().unwrap().text().await.unwrap(), "4");
}

#[tokio::test]
async fn a_followed_redirect_is_not_stored_and_a_url_is_the_same_on_a_hit() {
    for form in FORMS {
        let api = Api::new(form, |b| b).await;
        for (node, path) in (0..6).flat_map(|node| [(node, "/latest"), (node, "/v1#part")]) {
            let response = api.send(node, api.get(path)).await.unwrap();
            assert_eq!(response.url().as_str(), format!("{}/v1", api.base));
            let status = response.headers()["cache-status"].to_str().unwrap();
            assert_eq!(status.ends_with("detail=redirected"), path == "/latest", "{status}");
        }
        assert_eq!((api.calls("/latest"), api.calls("/v1")), (6, 7));

        assert_eq!(api.text(0, api.get("/moved")).await, "before the move");
        assert_eq!(api.text(0, api.get("/moved")).await, "v1");
    }
}

#[tokio::test]
async fn each_callers_timeout_bounds_its_own_wait_and_nobody_elses() {
    for (form, node) in FORMS.into_iter().flat_map(|form| [0, 1, 2].map(|node| (form, node))) {
        let api = Api::new(form, |b| b).await;
        let impatient = async |node| {
            let error = api.send(node, api.get("/gated").timeout(millis(100))).await.unwrap_err();
            assert!(error.is_timeout() && error.url().is_some(), "{error:?}");
        };
        let patient = async {
            eventually("the first call began", async || api.calls("/gated") > 0).await;
            api.send(node, api.get("/gated")).await.unwrap().status()
        };
        let others = async {
            impatient(0).await;
            join_all((0..3).map(impatient)).await;
            api.gate.send_replace(true);
        };
        assert_eq!(tokio::join!(biased; others, patient).1, 200);
    }
}

#[tokio::test]
async fn a_body_that_times_out_says_so() {
    for form in FORMS {
        let api = Api::new(form, |b| b).await;
        let patient = api.send(0, api.get("/dripping")).await.unwrap();
        let impatient = async {
            api.send(1, api.get("/dripping").timeout(millis(300)))
                .await?
                .text()
                .await
                .map_err(Error::from)
        };
        assert!(impatient.await.unwrap_err().is_timeout());

        // The client's own timeout is inside the cache.
        let hasty = Client::builder().no_proxy().timeout(millis(300)).build().unwrap();
        let request = hasty.get(format!("{}/dripping?another", api.base));
        let hasty = async { api.send(0, request).await?.text().await.map_err(Error::from) };
        assert!(hasty.await.unwrap_err().is_timeout());

        api.gate.send_replace(true);
        assert_eq!(patient.text().await.unwrap(), "all");
    }
}

#[tokio::test]
async fn a_rate_limit_costs_one_call_and_a_stale_response_covers_it() {
    for form in FORMS {
        let api = Api::new(form, |b| b.shared_credential().stale_if_error(secs(600))).await;
        let herd = (0..60).map(|node| api.send(node, api.get("/spent").bearer_auth("t")));
        assert!(join_all(herd).await.iter().all(|reply| reply.as_ref().unwrap().status() == 429));

        api.text(0, api.get("/limited").bearer_auth("t")).await;
        api.caches[0].softly().clear().await.unwrap();
        for _ in 0..3 {
            let herd = (0..60).map(|node| api.text(node, api.get("/limited").bearer_auth("t")));
            assert_eq!(join_all(herd).await, ["1"; 60]);
        }
        assert_eq!((api.calls("/spent"), api.calls("/limited")), (1, 2), "{form:?}");
    }
}
