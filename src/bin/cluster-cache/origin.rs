//! The service that the cache wraps: a client of the origin.

use std::{
    collections::HashSet,
    convert::Infallible,
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use cluster_cache::BoxError;
use futures::future::BoxFuture;
use http::{
    Extensions, HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri,
    Version, header, request::Parts,
};
use http_body::Body;
use http_body_util::{Either, Full};
use hyper::{body::Incoming, upgrade::OnUpgrade};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{
        self, Client,
        connect::{HttpConnector, HttpInfo},
    },
    rt::{TokioExecutor, TokioIo, TokioTimer},
};
use parking_lot::Mutex;
use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs::default_provider};
use tokio::{io::copy_bidirectional, net::TcpStream, time::sleep};
use tower::{Service, util::MapResponse};

use crate::{Result, files, settings::Settings, short_reads::ShortReads, stall::Upload};

pub(crate) const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub(crate) type OriginBody = Either<Incoming, Full<Bytes>>;

/// A status that the proxy makes up, and its reason.
pub(crate) type Refusal = (StatusCode, &'static str);

#[derive(Clone)]
pub(crate) struct Origin(Arc<Shared>);

type Connector = MapResponse<HttpConnector, fn(TokioIo<TcpStream>) -> TokioIo<ShortReads>>;

struct Shared {
    client: Client<HttpsConnector<Connector>, Upload>,
    base: Uri,
    origin_timeout: Duration,
    client_timeout: Duration,
    /// The local ends of connections that have carried a response. Ports bound its size.
    proven: Mutex<HashSet<SocketAddr>>,
}

impl Origin {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let base = settings
            .origin
            .clone()
            .ok_or("--origin is required, such as --origin http://127.0.0.1:9000")?;
        let mut roots = RootCertStore::empty();
        let (trusted, _) = roots.add_parsable_certificates(match &settings.origin_ca {
            Some(path) => files::certificates(path)?,
            None if base.scheme_str() == Some("https") => {
                rustls_native_certs::load_native_certs().certs
            }
            None => Vec::new(),
        });
        if trusted == 0 && base.scheme_str() == Some("https") {
            return Err(
                "no authority to trust for the origin: install ca-certificates or give --origin-ca"
                    .into(),
            );
        }
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(settings.connect_timeout));
        tcp.set_keepalive(Some(Duration::from_secs(60)));
        let tls = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?;
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls.with_root_certificates(roots).with_no_client_auth())
            .https_or_http()
            .enable_http1()
            .wrap_connector(Connector::new(tcp, ShortReads::wrap));
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(Duration::from_secs(30))
            .pool_max_idle_per_host(256)
            .build(connector);
        let Settings { origin_timeout, client_timeout, .. } = *settings;
        Ok(Self(Arc::new(Shared {
            client,
            base,
            origin_timeout,
            client_timeout,
            proven: Mutex::default(),
        })))
    }

    pub(crate) fn host(&self) -> HeaderValue {
        let authority =
            self.0.base.authority().and_then(|authority| authority.as_str().parse().ok());
        authority.unwrap_or(HeaderValue::from_static("localhost"))
    }
}

impl Shared {
    async fn forward(
        &self,
        mut head: Parts,
        body: impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    ) -> Result<Response<Incoming>, Refusal> {
        let client_side = head
            .extensions
            .remove::<OnUpgrade>()
            .filter(|_| head.headers.contains_key(header::UPGRADE));
        self.readdress(&mut head, client_side.is_some())
            .map_err(|_| (StatusCode::BAD_REQUEST, "the URL is not valid"))?;
        if head.method == Method::OPTIONS || head.method == Method::TRACE {
            count_hop(&mut head.headers)?;
        }
        if body.size_hint().exact().is_none() && !head.headers.contains_key(header::CONTENT_LENGTH)
        {
            // Unless told, hyper takes a GET to have no body.
            head.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let (body, sent) = Upload::new(body, self.client_timeout);
        let too_late = async {
            drop(sent.await);
            sleep(self.origin_timeout).await;
        };
        let mut response = tokio::select! {
            biased;
            response = self.send(head, body) => response.map_err(|error| failed(&error))?,
            () = too_late => return Err((StatusCode::GATEWAY_TIMEOUT, "the origin took too long")),
        };
        if is_transfer_compressed(response.headers()) {
            return Err((StatusCode::BAD_GATEWAY, "the origin used a transfer coding unasked"));
        }
        let switched = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        match client_side.filter(|_| switched) {
            Some(client_side) => {
                drop(tokio::spawn(tunnel(client_side, hyper::upgrade::on(&mut response))))
            }
            None if switched => {
                return Err((StatusCode::BAD_GATEWAY, "the origin switched protocols unasked"));
            }
            None => {}
        }
        let version = std::mem::replace(response.version_mut(), Version::HTTP_11);
        response.extensions_mut().remove::<HttpInfo>();
        next_hop(response.headers_mut(), version, switched);
        Ok(response)
    }

    fn readdress(&self, head: &mut Parts, upgrade: bool) -> Result<()> {
        let mut uri = self.base.clone().into_parts();
        uri.path_and_query = head.uri.path_and_query().cloned();
        head.uri = Uri::from_parts(uri)?;
        head.extensions.clear();
        let headers = &mut head.headers;
        next_hop(headers, std::mem::replace(&mut head.version, Version::HTTP_11), upgrade);
        let hops: Vec<_> =
            headers.get_all(FORWARDED_FOR).iter().map(HeaderValue::as_bytes).collect();
        let hops = HeaderValue::try_from(hops.join(&b", "[..]))?;
        headers.insert(FORWARDED_FOR, hops);
        if !upgrade {
            headers.insert(header::TE, HeaderValue::from_static("trailers"));
            headers.insert(header::CONNECTION, HeaderValue::from_static("te"));
        }
        Ok(())
    }

    /// An origin may close an idle connection just as it is reused. A safe request with no body
    /// is then sent again (RFC 9112, section 9.3.1).
    async fn send(&self, head: Parts, body: Upload) -> Result<Response<Incoming>, legacy::Error> {
        let spare = (head.method.is_safe() && body.is_end_stream()).then(|| head.clone());
        let response = match (self.client.request(Request::from_parts(head, body)).await, spare) {
            (Err(error), Some(head)) if self.was_reused(&error) => {
                self.client.request(Request::from_parts(head, Upload::default())).await
            }
            (first, _) => first,
        }?;
        self.proven.lock().extend(response.extensions().get().map(HttpInfo::local_addr));
        Ok(response)
    }

    fn was_reused(&self, error: &legacy::Error) -> bool {
        let mut extras = Extensions::new();
        error.connect_info().inspect(|connection| connection.get_extras(&mut extras));
        extras.get().is_some_and(|info: &HttpInfo| self.proven.lock().remove(&info.local_addr()))
    }
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for Origin {
    type Response = Response<OriginBody>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (origin, (head, body)) = (self.0.clone(), request.into_parts());
        Box::pin(async move {
            Ok(match origin.forward(head, body).await {
                Ok(response) => response.map(Either::Left),
                Err(refusal) => plain(refusal).map(Either::Right),
            })
        })
    }
}

/// The headers that `Connection` names.
pub(crate) fn connection_options(headers: &HeaderMap) -> Vec<HeaderName> {
    let names = headers
        .get_all(header::CONNECTION)
        .iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    names.filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok()).collect()
}

/// Drops the hop-by-hop headers of a message that came in `version`, and adds this hop to `Via`.
fn next_hop(headers: &mut HeaderMap, version: Version, upgrade: bool) {
    let protocol = headers.remove(header::UPGRADE).filter(|_| upgrade);
    if headers.remove(header::TRANSFER_ENCODING).is_some() {
        headers.remove(header::CONTENT_LENGTH);
    }
    for name in connection_options(headers) {
        headers.remove(name);
    }
    for name in [
        "connection",
        "keep-alive",
        "proxy-connection",
        "proxy-authenticate",
        "proxy-authorization",
        "te",
    ] {
        headers.remove(name);
    }
    if let Some(protocol) = protocol {
        headers.insert(header::UPGRADE, protocol);
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    }
    let via = match version {
        Version::HTTP_10 => "1.0 cluster-cache",
        Version::HTTP_2 => "2 cluster-cache",
        _ => "1.1 cluster-cache",
    };
    headers.append(header::VIA, HeaderValue::from_static(via));
}

/// RFC 9110, section 7.6.2.
fn count_hop(headers: &mut HeaderMap) -> Result<(), Refusal> {
    let hops =
        headers.get(header::MAX_FORWARDS).and_then(|hops| hops.to_str().ok()?.parse::<u64>().ok());
    if let Some(hops) = hops {
        let left = hops.checked_sub(1).ok_or((StatusCode::OK, "this proxy is the last hop"))?;
        headers.insert(header::MAX_FORWARDS, left.into());
    }
    Ok(())
}

/// hyper only undoes `chunked`, and the header that names the rest is not sent on.
fn is_transfer_compressed(headers: &HeaderMap) -> bool {
    let mut lines =
        headers.get_all(header::TRANSFER_ENCODING).iter().filter_map(|line| line.to_str().ok());
    lines.any(|line| {
        ["gzip", "deflate", "compress"].iter().any(|coding| line.to_lowercase().contains(coding))
    })
}

async fn tunnel(client: OnUpgrade, origin: OnUpgrade) -> Result<()> {
    let (client, origin) = tokio::try_join!(client, origin)?;
    copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(origin)).await?;
    Ok(())
}

fn failed(error: &legacy::Error) -> Refusal {
    let causes =
        || std::iter::successors(Some(error as &dyn std::error::Error), |&error| error.source());
    let cause = causes().last().map(ToString::to_string);
    let timed_out = causes()
        .filter_map(|e| e.downcast_ref::<std::io::Error>())
        .any(|e| e.kind() == std::io::ErrorKind::TimedOut);
    let by_client =
        causes().filter_map(|e| e.downcast_ref::<hyper::Error>()).any(hyper::Error::is_user);
    let (status, why) = match (by_client, timed_out) {
        (true, true) => (StatusCode::REQUEST_TIMEOUT, "the request body stalled"),
        (true, false) => (StatusCode::BAD_REQUEST, "the request body ended early"),
        (false, true) => (StatusCode::GATEWAY_TIMEOUT, "the origin took too long"),
        (false, false) => (StatusCode::BAD_GATEWAY, "the origin did not answer"),
    };
    if !by_client {
        tracing::warn!(cause, "{why}");
    }
    (status, why)
}

pub(crate) fn plain<B: From<Bytes>>((status, why): Refusal) -> Response<B> {
    let mut response = Response::new(Bytes::from(format!("{why}\n")).into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    response
}
