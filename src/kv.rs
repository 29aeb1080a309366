//! An endpoint through which any language, or curl, can use a group of values.
//!
//! | Request | Answer |
//! |---|---|
//! | `GET ?key=K` | 200 and the value, loading it if the cache has a loader, or 404 |
//! | `PUT ?key=K` | 204, once the body is stored and older values are gone from every member |
//! | `DELETE ?key=K` | 204, once the key is gone from every member |
//!
//! No key is a 400, another method a 405, and a failure a 500, with its reason. A value past the
//! group's entry limit is a 413. These are the statuses of ubgo/cache-cluster.
//!
//! ```
//! use bytes::Bytes;
//! use cluster_cache::{Cluster, ClusterCacheLayer, kv::Endpoint, value::{Cache, Raw}};
//!
//! # let cluster = Cluster::builder("n1").build()?;
//! let blobs: Cache<Bytes, Bytes> = ClusterCacheLayer::values(&cluster, "blobs", Raw).build()?.without_loader();
//! let endpoint = Endpoint::new(&blobs).token("a long random token")?;
//! let app: axum::Router = axum::Router::new().route_service("/_cache", endpoint);
//! # Ok::<_, cluster_cache::ConfigError>(())
//! ```

use std::{
    convert::Infallible,
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures::future::BoxFuture;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body::Body;
use http_body_util::{BodyExt, Empty, LengthLimitError, Limited};
use percent_encoding::percent_decode_str;
use tower_service::Service;

use crate::{
    BoxError, ConfigError,
    http::ResponseBody,
    peer::{LinkBody, handshake::Token},
    value::{
        Cache, Key,
        encoded::{Encoded, Problem, Reach},
    },
};

pub(crate) type Reply = Response<ResponseBody<Empty<Bytes>>>;

/// The key-value endpoint of one group. See the [module's guide](self).
///
/// Callers send `Authorization: Bearer` with the cluster's secret, or with the endpoint's own
/// [token](Self::token). With neither set, everyone is refused.
#[derive(Clone)]
#[must_use]
pub struct Endpoint {
    cache: Arc<dyn Encoded>,
    access: Access,
}

#[derive(Clone, Debug)]
enum Access {
    ClusterSecret,
    Token(Token),
    Anyone,
}

impl Endpoint {
    /// Serves `cache`. Values are in the group's encoding.
    pub fn new<K, V, E>(cache: &Cache<K, V, E>) -> Self
    where
        K: Key + Send + 'static,
        V: Send + Sync + 'static,
        E: fmt::Display + Send + 'static,
    {
        Self { cache: Arc::new(cache.clone()), access: Access::ClusterSecret }
    }

    /// Asks for this token, so that callers need not hold the cluster's secret.
    pub fn token(self, token: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        let token =
            Token::new(token.as_ref()).map_err(|_| ConfigError::new("the token is empty"))?;
        Ok(Self { access: Access::Token(token), ..self })
    }

    /// Lets anyone who can reach the endpoint read, write and delete.
    pub fn insecure_without_token(self) -> Self {
        Self { access: Access::Anyone, ..self }
    }

    fn admits(&self, authorization: Option<&HeaderValue>) -> bool {
        let credentials = authorization.and_then(|value| value.as_bytes().split_at_checked(7));
        let bearer = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "));
        let offered =
            bearer.and_then(|(_, secret)| Token::new(secret).ok()).map(|token| token.header());
        match &self.access {
            Access::ClusterSecret => self.cache.cluster().node().secrets.knows(offered.as_ref()),
            Access::Token(token) => offered.is_some_and(|offered| token.matches(&offered)),
            Access::Anyone => true,
        }
    }
}

impl<B: Body<Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for Endpoint {
    type Response = Reply;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Reply, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let admitted = self.admits(request.headers().get(header::AUTHORIZATION));
        let (cache, request) = (self.cache.clone(), request.map(LinkBody::new));
        Box::pin(async move {
            if admitted {
                return Ok(answer(&*cache, request, Reach::Cluster)
                    .await
                    .unwrap_or_else(Refusal::into_reply));
            }
            Ok(Refusal(StatusCode::UNAUTHORIZED, "the token is missing or wrong".into())
                .into_reply())
        })
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").field("access", &self.access).finish_non_exhaustive()
    }
}

pub(crate) async fn answer(
    cache: &dyn Encoded,
    request: Request<LinkBody>,
    reach: Reach,
) -> Result<Reply, Refusal> {
    let (head, body) = request.into_parts();
    let key =
        head.uri.query().unwrap_or_default().split('&').find_map(|pair| pair.strip_prefix("key="));
    let key = key.filter(|key| !key.is_empty()).ok_or(Problem::BadRequest("give ?key=".into()))?;
    let key = unescape(key, true);
    let value = match head.method {
        Method::GET => {
            let (value, _) = cache.read(key, Bytes::new(), reach).await?;
            return Ok(reply(StatusCode::OK, "application/octet-stream", value));
        }
        Method::PUT => Some((read_body(body, cache.max_value()).await?, None)),
        Method::DELETE => None,
        _ => return Err(Refusal(StatusCode::METHOD_NOT_ALLOWED, "use GET, PUT or DELETE".into())),
    };
    cache.write(key, value, reach).await?;
    Ok(reply(StatusCode::NO_CONTENT, "text/plain", Bytes::new()))
}

pub(crate) fn unescape(text: &str, plus_is_space: bool) -> Bytes {
    percent_decode_str(&text.replace('+', if plus_is_space { " " } else { "+" })).collect()
}

pub(crate) async fn read_body(body: LinkBody, limit: usize) -> Result<Bytes, Refusal> {
    let too_large =
        || Refusal(StatusCode::PAYLOAD_TOO_LARGE, format!("the limit is {limit} bytes"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let collected: BoxFuture<'_, Result<_, BoxError>> =
        Box::pin(Limited::new(body, limit).collect());
    match collected.await {
        Ok(body) => Ok(body.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(too_large()),
        Err(_) => Err(Problem::BadRequest("the body ended early".into()).into()),
    }
}

pub(crate) fn reply(status: StatusCode, kind: &'static str, body: Bytes) -> Reply {
    let mut reply = Response::new(body.into());
    *reply.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    reply
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}

/// A status, and the reason for it.
#[derive(Debug)]
pub(crate) struct Refusal(pub(crate) StatusCode, pub(crate) String);

impl Refusal {
    pub(crate) fn into_reply(self) -> Reply {
        let mut reply = reply(self.0, "text/plain; charset=utf-8", format!("{}\n", self.1).into());
        let hint = match self.0 {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::METHOD_NOT_ALLOWED => Some((header::ALLOW, "GET, PUT, DELETE")),
            _ => None,
        };
        reply
            .headers_mut()
            .extend(hint.map(|(name, value)| (name, HeaderValue::from_static(value))));
        reply
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        match problem {
            Problem::NotFound => Self(StatusCode::NOT_FOUND, "not found".into()),
            Problem::BadRequest(why) => Self(StatusCode::BAD_REQUEST, why),
            Problem::Failed(why) => Self(StatusCode::INTERNAL_SERVER_ERROR, why),
        }
    }
}
