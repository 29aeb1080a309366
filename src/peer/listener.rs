//! The peer port: accepts connections, and closes those that do not become links.

use std::{convert::Infallible, io, pin::pin, sync::Arc, time::Duration};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
use tower::{Service, ServiceExt};

use super::LinkBody;
use crate::port::{Accepted, Port};

/// Connections that have not opened a link yet. More are closed at once.
const MAX_IDLE: usize = 1024;
/// How long a connection may take to open a link.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// On a request whose connection showed a certificate from the cluster's authority. Only this
/// module can make one, so no header can.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Certified(());

/// On the response that opens a link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Linked;

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Socket for T {}

/// `secure` prepares a socket, and says whether it showed a trusted certificate.
pub(crate) async fn listen<S, F>(
    listener: TcpListener,
    service: S,
    secure: impl Fn(TcpStream) -> F,
) -> Infallible
where
    S: Service<Request<Incoming>, Response = Response<LinkBody>, Error = Infallible>,
    S: Clone + Send + 'static,
    S::Future: Send,
    F: Future<Output = io::Result<(Box<dyn Socket>, bool)>> + Send + 'static,
{
    let connection =
        move |Accepted { socket, slot, .. }| serve(secure(socket), service.clone(), slot);
    Port::new("peer", listener, Semaphore::new(MAX_IDLE).into()).serve_each(connection).await
}

async fn serve<S>(
    socket: impl Future<Output = io::Result<(Box<dyn Socket>, bool)>>,
    service: S,
    permit: OwnedSemaphorePermit,
) where
    S: Service<Request<Incoming>, Response = Response<LinkBody>, Error = Infallible>,
    S: Clone + Send + 'static,
    S::Future: Send,
{
    let idle = Arc::new(Mutex::new(Some(permit)));
    let still_idle = idle.clone();
    let mut connection = pin!(async move {
        let (socket, certified) = socket.await?;
        let service = hyper::service::service_fn(move |mut request: Request<Incoming>| {
            if certified {
                request.extensions_mut().insert(Certified(()));
            }
            let idle = idle.clone();
            let note_link = move |response: Response<LinkBody>| {
                if response.extensions().get::<Linked>().is_some() {
                    *idle.lock() = None;
                }
                response
            };
            service.clone().map_response(note_link).oneshot(request)
        });
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder.http1().keep_alive(false);
        builder.http2().max_concurrent_streams(16);
        builder.serve_connection(TokioIo::new(socket), service).await
    });
    let ended = match timeout(IDLE_TIMEOUT, &mut connection).await {
        Ok(ended) => ended,
        Err(_) if still_idle.lock().is_some() => return,
        Err(_) => connection.await,
    };
    if let Err(error) = ended {
        tracing::debug!(%error, "a peer connection failed");
    }
}
