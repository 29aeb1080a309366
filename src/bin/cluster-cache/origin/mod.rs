//! The service that the cache wraps: a client of the origin.

mod address;
mod body;
mod connection;
mod headers;
mod login;
mod socket;
mod trust;
mod tunnel;
mod upload;

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use arc_swap::ArcSwap;
use bytes::Bytes;
use cluster_cache::BoxError;
use futures::future::BoxFuture;
use http::{
    HeaderValue, Method, Request, Response, StatusCode, Uri, Version, header, request::Parts,
};
use http_body::Body;
use http_body_util::{Either, Full};
use hyper::{body::Incoming, upgrade::OnUpgrade};
use tower::Service;

use self::{
    address::{Address, MAX_IDLE_TIME},
    body::Afterwards,
    connection::{Connection, Unanswered},
    upload::Upload,
};
pub(crate) use self::{
    headers::{FORWARDED_FOR, FORWARDED_PROTO, connection_options},
    login::Login,
};
use crate::{
    Result,
    refusal::{self, Refusal},
    settings::OriginSettings,
};

pub(crate) type OriginBody = Either<body::OriginBody, Full<Bytes>>;

/// A route's origin. A reload replaces it for the requests that are already waiting, too.
#[derive(Clone)]
pub(crate) struct Origin(Arc<ArcSwap<Client>>);

struct Client {
    addresses: Vec<Arc<Address>>,
    /// Counts requests, which go to the addresses in turn.
    turn: AtomicUsize,
    preserve_host: bool,
    origin_timeout: Duration,
    client_timeout: Duration,
}

/// A response's head, and where its body is to come from.
type Answered<'a> = (Response<Incoming>, &'a Arc<Address>, Connection);

impl Origin {
    pub(crate) fn new(
        uris: &[Uri],
        settings: &OriginSettings,
        client_timeout: Duration,
    ) -> Result<Self> {
        let needs_tls = settings.origin_ca.is_some()
            || uris.iter().any(|uri| uri.scheme_str() == Some("https"));
        let tls = needs_tls.then(|| trust::connector(settings.origin_ca.as_deref())).transpose()?;
        let addresses = uris
            .iter()
            .map(|uri| Address::new(uri, tls.as_ref(), settings))
            .collect::<Result<_>>()?;
        let OriginSettings { preserve_host, origin_timeout, .. } = *settings;
        let client = Client {
            addresses,
            turn: AtomicUsize::new(0),
            preserve_host,
            origin_timeout,
            client_timeout,
        };
        Ok(Self(Arc::new(ArcSwap::from_pointee(client))))
    }

    /// Becomes `new`, and says whether that is another server: one with no address in common.
    pub(crate) fn replace(&self, new: &Self) -> bool {
        let new = new.0.load_full();
        let old = self.0.swap(new.clone());
        !old.addresses.iter().any(|old| new.addresses.iter().any(|new| new.uri == old.uri))
    }
}

impl Client {
    async fn forward(
        &self,
        mut head: Parts,
        body: Upload,
    ) -> Result<Response<body::OriginBody>, Refusal> {
        let client_side = head
            .extensions
            .remove::<OnUpgrade>()
            .filter(|_| head.headers.contains_key(header::UPGRADE));
        let login = head.extensions.remove::<Login>();
        prepare(&mut head, &body, client_side.is_some())?;
        let is_https = head.headers.get(FORWARDED_PROTO).is_some_and(|scheme| scheme == "https");
        let clients_host =
            self.preserve_host.then(|| head.headers.get(header::HOST).cloned()).flatten();

        let (mut response, address, mut connection) = self.send(head, body, login.as_ref()).await?;
        let status = response.status();
        if headers::is_transfer_compressed(response.headers()) {
            return Err((StatusCode::BAD_GATEWAY, "the origin used a transfer coding unasked"));
        }
        let switched = status == StatusCode::SWITCHING_PROTOCOLS;
        if switched {
            let client_side = client_side
                .ok_or((StatusCode::BAD_GATEWAY, "the origin switched protocols unasked"))?;
            connection.finish().await;
            tokio::spawn(tunnel::run(
                client_side,
                hyper::upgrade::on(&mut response),
                self.client_timeout,
            ));
        }
        let version = std::mem::replace(response.version_mut(), Version::HTTP_11);
        let fields = response.headers_mut();
        let afterwards = match login {
            Some(login) if status == StatusCode::UNAUTHORIZED => {
                Afterwards::Kept(address.clone(), login)
            }
            Some(_) => Afterwards::Closed,
            None => {
                let time = headers::idle_time(fields)
                    .map_or(MAX_IDLE_TIME, |time| time.min(MAX_IDLE_TIME));
                Afterwards::Shared(address.clone(), time)
            }
        };
        headers::next_hop(fields, version, switched);
        if fields.contains_key(header::LOCATION) || fields.contains_key(header::CONTENT_LOCATION) {
            let hidden = self.addresses.iter().filter(|it| clients_host.as_ref() != Some(&it.host));
            hidden.for_each(|it| headers::hide_address(fields, &it.uri, is_https));
        }
        let kind = fields.get(header::CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..17));
        let is_endless = kind.is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/event-stream"));
        let timeout = (!is_endless).then_some(self.origin_timeout);
        Ok(response.map(|body| {
            body::OriginBody::new(body, connection, afterwards, timeout, status.is_success())
        }))
    }

    /// An origin may close an idle connection just as it is reused. The request then goes again on
    /// a new one, if it is idempotent or none of it was sent (RFC 9112, section 9.3.1).
    async fn send(
        &self,
        head: Parts,
        body: Upload,
        login: Option<&Login>,
    ) -> Result<Answered<'_>, Refusal> {
        let can_repeat = head.method.is_idempotent() && body.is_kept();
        let first = self.choose();
        let mut open = match login {
            Some(login) => login.resume(&self.addresses),
            None => self.addresses.get(first).and_then(|at| Some((at, at.take_idle(can_repeat)?))),
        };
        let mut request = Request::from_parts(head, body);
        loop {
            let (address, mut connection) = match open.take() {
                Some(open) => open,
                None => Box::pin(self.connect(first)).await?,
            };
            if !self.preserve_host || !request.headers().contains_key(header::HOST) {
                request.headers_mut().insert(header::HOST, address.host.clone());
            }
            let spare = (connection.is_reused && can_repeat).then(|| copy(&request));
            let mut error = match connection.send(request).await {
                Ok(response) => return Ok((response, address, connection)),
                Err(Unanswered::TimedOut) => return Err(refusal::TOO_SLOW),
                Err(Unanswered::Failed(error)) => error,
            };
            let (unsent, error) = (error.take_message(), error.into_error());
            let was_closed = connection.is_reused && !error.is_user() && !error.is_parse();
            request = unsent
                .or(spare)
                .filter(|_| was_closed)
                .ok_or_else(|| refusal::for_error(&error))?;
        }
    }

    /// The index of the next address that is not known to be down.
    fn choose(&self) -> usize {
        let count = self.addresses.len();
        if count <= 1 {
            return 0;
        }
        let mut turns = (0..count).map(|_| self.turn.fetch_add(1, Relaxed) % count);
        let up = turns.find(|&index| self.addresses[index].is_worth_trying());
        up.or_else(|| self.addresses.iter().position(|at| at.is_worth_trying())).unwrap_or(0)
    }

    /// A new connection to the address at `first`, or else to any other.
    async fn connect(&self, first: usize) -> Result<(&Arc<Address>, Connection), Refusal> {
        let mut refusal = (StatusCode::BAD_GATEWAY, "the origin has no address");
        for address in self.addresses.iter().cycle().skip(first).take(self.addresses.len()) {
            match address.connect().await {
                Ok(connection) => return Ok((address, connection)),
                Err(error) => {
                    let _span = tracing::warn_span!("origin", address = %address.uri).entered();
                    refusal = refusal::for_error(&*error);
                }
            }
        }
        Err(refusal)
    }
}

fn copy(request: &Request<Upload>) -> Request<Upload> {
    let mut copy = Request::new(request.body().again());
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.headers_mut() = request.headers().clone();
    copy
}

fn prepare(head: &mut Parts, body: &Upload, upgrade: bool) -> Result<(), Refusal> {
    head.extensions.clear();
    let fields = &mut head.headers;
    headers::next_hop(fields, std::mem::replace(&mut head.version, Version::HTTP_11), upgrade);
    headers::join_forwarded_for(fields);
    if !upgrade {
        fields.insert(header::TE, const { HeaderValue::from_static("trailers") });
        fields.insert(header::CONNECTION, const { HeaderValue::from_static("te") });
    }
    if body.size_hint().exact().is_none() && !fields.contains_key(header::CONTENT_LENGTH) {
        // Unless told, hyper takes a GET to have no body.
        fields.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if head.method == Method::OPTIONS || head.method == Method::TRACE {
        headers::count_hop(fields)?;
    }
    Ok(())
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for Origin {
    type Response = Response<OriginBody>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (client, (head, body)) = (self.0.load_full(), request.into_parts());
        let body = Upload::new(body, client.client_timeout, head.method.is_idempotent());
        Box::pin(async move {
            Ok(match client.forward(head, body).await {
                Ok(response) => response.map(Either::Left),
                Err(refusal) => refusal::plain(refusal).map(Either::Right),
            })
        })
    }
}
