//! Accepts clients, over HTTP/1.1 and HTTP/2, and lets them finish at shutdown.

use std::{
    convert::Infallible,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use cluster_cache::BoxError;
use http::{Request, Response};
use hyper::{
    body::{Body, Incoming},
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::{Result, stall::TimedSocket};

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
    type Body: Body<Data: Send, Error: Into<BoxError>> + Send + 'static;
}

impl<S, B> Handler for S
where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible>
        + Send
        + Sync
        + 'static,
    S::Future: Send + 'static,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    type Body = B;
}

pub(crate) struct Listener {
    tls: Option<TlsAcceptor>,
    client_timeout: Duration,
    limit: u32,
    slots: Arc<Semaphore>,
    draining: CancellationToken,
    http: auto::Builder<TokioExecutor>,
}

impl Listener {
    pub(crate) fn new(tls: Option<TlsAcceptor>, client_timeout: Duration, limit: u32) -> Arc<Self> {
        let mut http = auto::Builder::new(TokioExecutor::new());
        http.http1().timer(TokioTimer::new()).header_read_timeout(client_timeout);
        http.http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(client_timeout)
            .keep_alive_timeout(client_timeout);
        http.http2().max_header_list_size(64 << 10);
        let slots = Arc::new(Semaphore::new(limit as usize));
        Arc::new(Self {
            tls,
            client_timeout,
            limit,
            slots,
            draining: CancellationToken::new(),
            http,
        })
    }

    pub(crate) async fn accept<H: Handler>(
        self: Arc<Self>,
        socket: TcpListener,
        handler: impl Fn(SocketAddr) -> H,
    ) {
        loop {
            let (socket, client) = match socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    // Most likely out of file descriptors, which time may cure.
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Ok(slot) = self.slots.clone().try_acquire_owned() else {
                tracing::debug!(%client, "closed a connection: too many are open");
                continue;
            };
            let (listener, handler) = (self.clone(), handler(client));
            tokio::spawn(async move {
                let served = async {
                    socket.set_nodelay(true)?;
                    let socket = TimedSocket::new(socket, listener.client_timeout);
                    let Some(tls) = &listener.tls else {
                        return listener.serve(socket, handler).await;
                    };
                    let secure = async {
                        listener
                            .serve(
                                timeout(listener.client_timeout, tls.accept(socket)).await??,
                                handler,
                            )
                            .await
                    };
                    Box::pin(secure).await
                };
                if let Err(error) = served.await {
                    tracing::debug!(%client, %error, "a connection failed");
                }
                drop(slot);
            });
        }
    }

    async fn serve(
        &self,
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        handler: impl Handler,
    ) -> Result<()> {
        let used = Arc::new(AtomicBool::new(false));
        let mark = used.clone();
        let service = service_fn(move |request| {
            mark.store(true, Relaxed);
            handler.call(request)
        });
        let mut connection =
            pin!(self.http.serve_connection_with_upgrades(TokioIo::new(socket), service));
        // hyper only starts its own timers once it knows the protocol.
        let silent = async {
            sleep(self.client_timeout).await;
            if used.load(Relaxed) {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            biased;
            ended = connection.as_mut() => return ended,
            () = self.draining.child_token().cancelled_owned() => {}
            () = silent => return Err("the client sent no request".into()),
        }
        if !used.load(Relaxed)
            && let Ok(ended) = timeout(LAST_CALL, connection.as_mut()).await
        {
            return ended;
        }
        connection.as_mut().graceful_shutdown();
        connection.await
    }

    /// Closes each connection once its requests are answered.
    pub(crate) async fn drain(&self) {
        self.draining.cancel();
        drop(self.slots.acquire_many(self.limit).await);
    }
}
