//! The service that the cache wraps: a client of the origin.

mod address;
mod body;
mod connection;
mod failure;
mod headers;
mod http1;
mod login;
mod smuggling;
mod trust;
mod tunnel;
mod upload;

use std::{
    convert::Infallible,
    future::poll_fn,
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
use http::{Method, Request, Response, StatusCode, Uri, header, request::Parts};
use http_body::Body;
use hyper::upgrade::OnUpgrade;
use tower::Service;

use self::{
    address::{Address, MAX_IDLE_TIME},
    body::{Afterwards, Exchange},
    connection::Connection,
    failure::Failure,
    http1::Head,
    smuggling::may_ignore_body,
    upload::Upload,
};
pub(crate) use self::{
    body::OriginBody,
    headers::{FORWARDED_FOR, FORWARDED_PROTO},
    login::Login,
};
use crate::{
    Result,
    refusal::{self, Refusal},
    settings::OriginSettings,
    stall::Stall,
};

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
type Answered<'a> = (Head, &'a Arc<Address>, Connection);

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
        request: &mut Parts,
        mut upload: Upload,
    ) -> Result<Response<OriginBody>, Refusal> {
        let client_side = request
            .extensions
            .remove::<OnUpgrade>()
            .filter(|_| request.headers.contains_key(header::UPGRADE));
        let login = request.extensions.remove::<Login>();
        if request.method == Method::OPTIONS || request.method == Method::TRACE {
            headers::count_hop(&mut request.headers)?;
        }
        let (Head { mut response, framing, idle_time, .. }, address, mut connection) =
            self.send(request, &mut upload, login.as_ref(), client_side.is_some()).await?;

        let (status, fields) = (response.status(), response.headers_mut());
        if fields.contains_key(header::LOCATION) || fields.contains_key(header::CONTENT_LOCATION) {
            let is_https = request.headers.get(FORWARDED_PROTO).is_some_and(|it| it == "https");
            let clients_host = request.headers.get(header::HOST).filter(|_| self.preserve_host);
            let hidden = self.addresses.iter().filter(|it| clients_host != Some(&it.host));
            hidden.for_each(|it| headers::hide_address(fields, &it.uri, is_https));
        }
        if status == StatusCode::SWITCHING_PROTOCOLS {
            let client_side = client_side
                .ok_or((StatusCode::BAD_GATEWAY, "the origin switched protocols unasked"))?;
            let sent = poll_fn(|cx| upload.poll_send(&mut connection.socket, cx)).await;
            sent.map_err(|failure| failure.refusal())?;
            tokio::spawn(tunnel::run(client_side, connection, self.client_timeout));
            return Ok(response.map(|()| Bytes::new().into()));
        }
        let afterwards = match (idle_time, login) {
            (_, None) if upload.has_body() && may_ignore_body(&request.method, status) => {
                Afterwards::Closed
            }
            (Some(time), None) => Afterwards::Shared(address.clone(), time.min(MAX_IDLE_TIME)),
            (Some(_), Some(login)) if status == StatusCode::UNAUTHORIZED => {
                Afterwards::EncodedEntry(address.clone(), login)
            }
            _ => Afterwards::Closed,
        };
        let kind = fields.get(header::CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..17));
        let is_endless = kind.is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/event-stream"));
        let stall = (!is_endless).then(|| Stall::new(self.origin_timeout));
        let is_accepted = status.is_success();
        if !is_accepted && !upload.is_read() {
            refusal::announce_close(&mut response);
        }
        let exchange = Exchange { connection, upload, framing, afterwards, stall, is_accepted };
        Ok(response.map(|()| exchange.into()))
    }

    /// An origin may close an idle connection just as it is reused. An idempotent request then goes
    /// again on a new one (RFC 9112, section 9.3.1).
    async fn send(
        &self,
        request: &Parts,
        upload: &mut Upload,
        login: Option<&Login>,
        is_upgrade: bool,
    ) -> Result<Answered<'_>, Refusal> {
        let (first, can_repeat) = (self.choose(), upload.can_repeat());
        let mut open = match login {
            Some(login) => login.resume(&self.addresses),
            None => self.addresses.get(first).and_then(|at| Some((at, at.take_idle(can_repeat)?))),
        };
        let clients_host = request.headers.get(header::HOST).filter(|_| self.preserve_host);
        loop {
            let (address, mut connection) = match open.take() {
                Some(open) => open,
                None => Box::pin(self.connect(first)).await?,
            };
            let host = clients_host.unwrap_or(&address.host);
            upload.start(request, host, is_upgrade).map_err(|failure| failure.refusal())?;
            match connection.send(upload, &request.method).await {
                Ok(head) => return Ok((head, address, connection)),
                Err(failure) if connection.is_reused && can_repeat && failure.is_close() => {}
                Err(failure) => return Err(failure.refusal()),
            }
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
                    refusal = Failure::Origin(error).refusal();
                }
            }
        }
        Err(refusal)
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
        let (client, (mut head, body)) = (self.0.load_full(), request.into_parts());
        let upload = Upload::new(body, client.client_timeout, head.method.is_idempotent());
        Box::pin(async move {
            let has_body = upload.has_body();
            let forwarded = client.forward(&mut head, upload).await;
            Ok(forwarded.unwrap_or_else(|refusal| refusal::plain(refusal, has_body)))
        })
    }
}
