//! Accepts clients, over HTTP/1.1 and HTTP/2, and lets them finish at shutdown.

mod activity;
mod socket;

use std::{
    convert::Infallible,
    net::SocketAddr,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use cluster_cache::{
    BoxError,
    internal::{Accepted, Port},
};
use futures::{StreamExt, TryFutureExt, stream::FuturesUnordered};
use http::{Request, Response, Version, header};
use hyper::{
    body::{Body, Incoming},
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::conn::auto,
};
use rustls::ServerConfig;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use self::{
    activity::{Activity, Paced, Streams},
    socket::ClientSocket,
};
use crate::{
    MAX_HEADER_LINES, Result,
    tcp::{Handle, Socket},
};

/// How long a connection that has sent nothing yet may delay a shutdown. Its request may be on
/// the way.
const LAST_CALL: Duration = Duration::from_millis(500);

pub(crate) trait Handler:
    Service<
        Request<Incoming>,
        Response = Response<Self::Body>,
        Error = Infallible,
        Future: Send + 'static,
    > + Send
    + Sync
    + 'static
{
    type Body: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static;
}

impl<S, B> Handler for S
where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible>
        + Send
        + Sync
        + 'static,
    S::Future: Send + 'static,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Body = B;
}

pub(crate) struct Listener {
    name: &'static str,
    tls: ArcSwapOption<ServerConfig>,
    client_timeout: Duration,
    limit: u32,
    slots: Arc<Semaphore>,
    draining: CancellationToken,
}

impl Listener {
    pub(crate) fn new(name: &'static str, client_timeout: Duration, limit: u32) -> Arc<Self> {
        let (tls, draining) = Default::default();
        Arc::new(Self {
            name,
            tls,
            client_timeout,
            limit,
            slots: Arc::new(Semaphore::new(limit as usize)),
            draining,
        })
    }

    /// For the connections that come after this.
    pub(crate) fn set_tls(&self, tls: Option<Arc<ServerConfig>>) {
        self.tls.store(tls);
    }

    /// `handler` is given the client's address, and whether it uses TLS.
    pub(crate) async fn accept<H: Handler>(
        self: Arc<Self>,
        socket: TcpListener,
        handler: impl Fn(SocketAddr, bool) -> H,
    ) {
        let mut port = Port::new(self.name, socket, self.slots.clone());
        loop {
            let Accepted { socket, client, slot } = port.accept().await;
            let (listener, tls) = (self.clone(), self.tls.load_full());
            let handler = handler(client, tls.is_some());
            tokio::spawn(async move {
                if let Err(error) = listener.greet(socket, tls, slot, handler).await {
                    tracing::debug!(%client, %error, "a connection failed");
                }
            });
        }
    }

    async fn greet(
        &self,
        socket: TcpStream,
        tls: Option<Arc<ServerConfig>>,
        slot: OwnedSemaphorePermit,
        handler: impl Handler,
    ) -> Result<()> {
        // Nothing else would show that the client of a quiet tunnel or event stream is gone.
        SockRef::from(&socket)
            .set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        let socket = Socket::new(socket, self.client_timeout, Some(slot));
        let tcp = socket.handle();
        let Some(tls) = tls else { return self.serve(socket, tcp, handler).await };
        Box::pin(async {
            let socket =
                timeout(self.client_timeout, TlsAcceptor::from(tls).accept(socket)).await??;
            self.serve(socket, tcp, handler).await
        })
        .await
    }

    async fn serve(
        &self,
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        tcp: Handle,
        handler: impl Handler,
    ) -> Result<()> {
        let activity = Activity::new(self.client_timeout);
        let (socket, noted) = (ClientSocket::new(socket, activity.clone()), activity.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let version = request.version();
            noted.note(&request);
            let has_no_chunks = (version == Version::HTTP_10).then(|| tcp.clone());
            handler.call(request).map_ok(move |response| {
                if let Some(tcp) = has_no_chunks
                    && !response.headers().contains_key(header::CONTENT_LENGTH)
                    && response.body().size_hint().exact().is_none()
                {
                    tcp.reset_unless_shut_down();
                }
                response.map(|body| Paced::new(body, version))
            })
        });
        let http = self.protocols(&activity);
        let mut connection =
            pin!(http.serve_connection_with_upgrades(TokioIo::new(socket), service));
        let is_used = || activity.is_used.load(Relaxed);
        let served = async {
            // A set only polls what has been woken, so each request does not pay for a look at these.
            let mut is_idle = FuturesUnordered::from_iter([async {
                tokio::select! {
                    biased;
                    () = self.draining.child_token().cancelled_owned() => false,
                    () = activity.idle() => true,
                }
            }]);
            tokio::select! {
                biased;
                ended = connection.as_mut() => return ended,
                Some(is_idle) = is_idle.next() => if is_idle && !is_used() {
                    return Err("the client sent no request".into());
                },
            }
            if !is_used()
                && let Ok(ended) = timeout(LAST_CALL, connection.as_mut()).await
            {
                return ended;
            }
            connection.as_mut().graceful_shutdown();
            tokio::select! {
                ended = connection => ended,
                () = activity.idle() => Err("the client did not close".into()),
            }
        };
        let ended = served.await;
        // If the socket lives on, it is a tunnel's.
        activity.is_http1.store(false, Relaxed);
        ended
    }

    fn protocols(&self, activity: &Arc<Activity>) -> auto::Builder<Streams> {
        let mut http = auto::Builder::new(Streams(activity.clone()));
        http.http1()
            .timer(TokioTimer::new())
            .header_read_timeout(self.client_timeout)
            .half_close(true)
            .max_headers(MAX_HEADER_LINES);
        http.http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(self.client_timeout)
            .keep_alive_timeout(self.client_timeout)
            .max_header_list_size(64 << 10);
        http
    }

    /// Closes each connection once its requests are answered.
    pub(crate) async fn drain(&self) {
        self.draining.cancel();
        drop(self.slots.acquire_many(self.limit).await);
    }
}
