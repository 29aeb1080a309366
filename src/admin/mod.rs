//! The admin routes, as a Tower service to serve or to mount.
//!
//! | Route | Answer |
//! |---|---|
//! | `GET /` | A status page |
//! | `GET /healthz` | 200 while the process runs |
//! | `GET /readyz` | 200, or 503 while the node starts or leaves |
//! | `GET /stats` | Members and counters, as JSON |
//! | `GET /metrics` | The same for Prometheus |
//! | `GET /fleet` | The main counters summed over every member, and those that are `missing` from the sums |
//! | `GET /locate?url=` | Who owns a URL, and whether it is cached |
//! | `POST /purge` | Takes JSON with one of `url`, `path`, `prefix`, `tag`, a typed `key` or `"all": true`; an optional `group`; and `"soft": true` for a [soft removal](crate::ClusterCacheLayer::softly). 200 if every member acknowledged, or 207 with those `unreached` |
//!
//! The first three hold no data, and need no token.
//!
//! ```
//! use cluster_cache::{Cluster, admin::Admin};
//!
//! # let cluster = Cluster::builder("n1").build()?;
//! let admin = Admin::with_token(&cluster, "a long random token")?;
//! let app: axum::Router = axum::Router::new().nest_service("/cache", admin);
//! # Ok::<_, cluster_cache::ConfigError>(())
//! ```

mod fleet;
mod guard;
pub(crate) mod port;
mod purge;
mod report;

use std::{
    convert::Infallible,
    task::{Context, Poll},
};

use futures::future::BoxFuture;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body::Body;
use http_body_util::Empty;
use serde_json::{Value, json};
use tower_service::Service;

use self::guard::Guard;
use crate::{BoxError, Cluster, ConfigError, http::ResponseBody};

type Reply = Response<ResponseBody<Empty<bytes::Bytes>>>;

/// A status, and the reason for it.
struct Refusal(StatusCode, String);

/// The admin routes of one node. See the [module's guide](self).
#[derive(Clone, Debug)]
pub struct Admin {
    cluster: Cluster,
    guard: Guard,
}

impl Admin {
    /// Requires `Authorization: Bearer TOKEN`.
    pub fn with_token(cluster: &Cluster, token: &str) -> Result<Self, ConfigError> {
        Ok(Self { cluster: cluster.clone(), guard: Guard::token(token)? })
    }

    /// For a listener on a loopback address, and no other: it asks for no token. Checks of
    /// `Host` and `Origin` keep web pages from other sites out.
    pub fn on_loopback(cluster: &Cluster) -> Self {
        Self { cluster: cluster.clone(), guard: Guard::Loopback }
    }

    /// For routes that sit behind your own authentication. Only `Origin` is checked.
    pub fn behind_own_auth(cluster: &Cluster) -> Self {
        Self { cluster: cluster.clone(), guard: Guard::Elsewhere }
    }

    async fn route(
        self,
        request: Request<impl Body<Error: Into<BoxError>>>,
    ) -> Result<Reply, Refusal> {
        let (head, body) = request.into_parts();
        let path = head.uri.path();
        let allowed = match path {
            "/" | "/healthz" | "/readyz" | "/stats" | "/fleet" | "/metrics" | "/locate" => {
                [Method::GET, Method::HEAD]
            }
            "/purge" => [Method::POST, Method::POST],
            _ => return Err(Refusal(StatusCode::NOT_FOUND, "no such route".into())),
        };
        if !allowed.contains(&head.method) {
            let mut reply =
                refusal(Refusal(StatusCode::METHOD_NOT_ALLOWED, format!("use {}", allowed[0])));
            reply
                .headers_mut()
                .extend(allowed[0].as_str().parse().map(|method| (header::ALLOW, method)));
            return Ok(reply);
        }
        match path {
            "/" => {
                return Ok(reply(
                    StatusCode::OK,
                    "text/html; charset=utf-8",
                    include_str!("status.html").into(),
                ));
            }
            "/readyz" if !self.cluster.is_ready() => {
                return Ok(reply(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "text/plain",
                    "not ready\n".into(),
                ));
            }
            "/healthz" | "/readyz" => {
                return Ok(reply(StatusCode::OK, "text/plain", "ok\n".into()));
            }
            _ => self.guard.check(&head)?,
        }
        let (status, answer) = match path {
            "/metrics" => {
                let kind = "text/plain; version=0.0.4; charset=utf-8";
                return Ok(reply(StatusCode::OK, kind, report::prometheus(&self.cluster)));
            }
            "/stats" => (StatusCode::OK, report::stats(&self.cluster)),
            "/fleet" => (StatusCode::OK, fleet::totals(&self.cluster).await),
            "/locate" => (StatusCode::OK, purge::locate(&self.cluster, head.uri.query()).await?),
            _ => purge::purge(&self.cluster, &head.headers, body).await?,
        };
        Ok(json_reply(status, &answer))
    }
}

impl<B: Body<Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for Admin {
    type Response = Reply;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Reply, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let routed = self.clone().route(request.map(crate::peer::LinkBody::new));
        Box::pin(async { Ok(routed.await.unwrap_or_else(refusal)) })
    }
}

fn reply(status: StatusCode, kind: &'static str, text: String) -> Reply {
    let policy = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
                  connect-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'";
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, policy),
    ];
    let mut reply = Response::new(bytes::Bytes::from(text).into());
    *reply.status_mut() = status;
    reply
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}

fn json_reply(status: StatusCode, value: &Value) -> Reply {
    reply(status, "application/json", format!("{value}\n"))
}

fn refusal(Refusal(status, why): Refusal) -> Reply {
    let mut reply = json_reply(status, &json!({ "error": why }));
    if status == StatusCode::UNAUTHORIZED {
        reply.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    reply
}
