//! Requests to one Go node.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::{Method, Request, StatusCode};
use http_body_util::Full;
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use tokio::sync::Semaphore;

use super::{
    Dialect, Pool,
    dialect::{GetRequest, SetRequest},
};
use crate::{
    kv::read_body,
    limits,
    peer::{LinkBody, stream::Lost},
    value::encoded::{Problem, Value},
};

/// Every dialect's receiver reads this rightly, as a path or as a query. A space is never `+`.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
/// Each read takes a socket, so more than this wait their turn.
const MAX_READS: usize = 512;

#[derive(Debug)]
pub(super) struct Client {
    http: legacy::Client<HttpConnector, Full<Bytes>>,
    pub(super) dialect: Dialect,
    /// The node's URL and the pool's base path.
    base: String,
    reads: Semaphore,
}

impl Client {
    pub(super) fn new(pool: &Pool, url: &str) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let http = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_max_idle_per_host(64)
            .build(connector);
        let base = format!("{}{}", url.trim_end_matches('/'), pool.base_path);
        Self { http, dialect: pool.dialect, base, reads: Semaphore::new(MAX_READS) }
    }

    async fn send(
        &self,
        method: Method,
        group: &[u8],
        key: &[u8],
        body: Bytes,
    ) -> Result<(StatusCode, Bytes), Lost> {
        let [group, key] = [group, key].map(|part| percent_encode(part, ESCAPED));
        let url = match self.dialect {
            Dialect::Ubgo => format!("{}?key={key}", self.base),
            _ => format!("{}{group}/{key}", self.base),
        };
        let request =
            Request::builder().method(method).uri(url).body(Full::new(body)).map_err(|_| Lost)?;
        let (head, body) = self.http.request(request).await.map_err(|_| Lost)?.into_parts();
        Ok((head.status, read_body(LinkBody::new(body), limits::VALUE).await.map_err(|_| Lost)?))
    }

    /// Asks for something that no node has. Any answer shows that this one is alive.
    pub(super) async fn ping(&self) -> Result<(), Lost> {
        self.send(Method::GET, b"cluster-cache-ping", b"", Bytes::new()).await.map(drop)
    }

    pub(super) async fn get(
        &self,
        group: Bytes,
        key: Bytes,
        context: Bytes,
    ) -> Result<Result<(Bytes, Duration), Problem>, Lost> {
        let _turn = self.reads.acquire().await;
        let carries_context = self.dialect == Dialect::Modernprogram && !context.is_empty();
        let body = if carries_context {
            GetRequest::body(group.clone(), key.clone(), context)
        } else {
            Bytes::new()
        };
        let (status, body) = self.send(Method::GET, &group, &key, body).await?;
        let text = || String::from_utf8_lossy(&body[..body.len().min(1024)]).trim().to_owned();
        Ok(match (status.as_u16(), self.dialect) {
            (200, _) => Ok(self.dialect.decode_value(body, SystemTime::now()).ok_or(Lost)?),
            // The node lacks the group, which says nothing about the key.
            (404, _) if self.dialect == Dialect::Golang || body.starts_with(b"no such group") => {
                return Err(Lost);
            }
            (404, _) => Err(Problem::NotFound),
            (500, Dialect::Golang | Dialect::Ubgo)
            | (503, Dialect::Mailgun | Dialect::Modernprogram) => Err(Problem::Failed(text())),
            _ => return Err(Lost),
        })
    }

    /// With no value, it removes the key.
    pub(super) async fn write(
        &self,
        group: Bytes,
        key: Bytes,
        value: Option<Value>,
    ) -> Result<(), Lost> {
        let (method, body) = match (self.dialect, value) {
            // It would take any method for a GET, and load the key.
            (Dialect::Golang, _) => return Err(Lost),
            (_, None) => (Method::DELETE, Bytes::new()),
            (Dialect::Ubgo, Some((value, _))) => (Method::PUT, value),
            (_, Some(value)) => (
                Method::PUT,
                SetRequest::body(group.clone(), key.clone(), value, SystemTime::now()),
            ),
        };
        let (status, _) = self.send(method, &group, &key, body).await?;
        if status.is_success() { Ok(()) } else { Err(Lost) }
    }
}
