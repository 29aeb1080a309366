//! The service that other members dial.

use std::{
    any::Any,
    convert::Infallible,
    fmt,
    future::{Ready, ready},
    sync::Arc,
    task::{Context, Poll},
};

use http::{HeaderValue, Method, Request, Response, StatusCode, header::CONTENT_TYPE};
use http_body::Body;
use tokio::net::{TcpListener, TcpStream};
use tower::{Service, service_fn};

use super::{
    handle::Cluster,
    link_task,
    node::Node,
    session::{Opening, Session},
};
use crate::{
    error::BoxError,
    peer::{
        LinkBody, handshake,
        link::Link,
        listener::{Certified, Linked, Socket, listen},
    },
};

/// Answers the other members. Run it with [`serve`](Self::serve), or mount it in your own server
/// at `/_cluster-cache/link` under the path of this member's URL. With the feature `grpc`, it can
/// also be added to your tonic server, for members with `grpc://` URLs.
///
/// It refuses every request that lacks the shared secret or, with mutual TLS, a certificate. A
/// link is one request that lasts as long as both members do, so when it is mounted, keep body
/// limits and buffering away from it, and call [`Cluster::shutdown`] before waiting for the
/// server's requests to end.
#[derive(Clone)]
pub struct PeerService {
    cluster: Cluster,
    /// Groups hold their loaders weakly, because a loader holds its group.
    pub(crate) loaders: Vec<Arc<dyn Any + Send + Sync>>,
}

impl Cluster {
    /// The service that the other members dial.
    pub fn peer_service(&self) -> PeerService {
        PeerService { cluster: self.clone(), loaders: Vec::new() }
    }
}

impl PeerService {
    /// Serves on `listener` until [`Cluster::shutdown`] ends, or this future is dropped.
    pub async fn serve(self, listener: TcpListener) {
        serve(self.cluster.node().clone(), listener).await;
    }
}

/// It does not keep the node alive.
pub(super) async fn serve(node: Arc<Node>, listener: TcpListener) {
    let secure = |socket: TcpStream| {
        #[cfg(feature = "tls")]
        let tls = node.tls.clone();
        async move {
            #[cfg(feature = "tls")]
            if let Some(tls) = tls {
                return tls.accept(socket).await;
            }
            Ok((Box::new(socket) as Box<dyn Socket>, false))
        }
    };
    let served = node.clone();
    let service = service_fn(move |request: Request<_>| {
        ready(Ok(answer(&served, request.map(LinkBody::new))))
    });
    node.tasks.until_stopped(listen(listener, service, secure)).await;
}

fn answer(node: &Arc<Node>, request: Request<LinkBody>) -> Response<LinkBody> {
    let accept = |request| {
        admit(node, request).unwrap_or_else(|(status, why)| {
            let mut response = Response::new(LinkBody::text(why + "\n"));
            *response.status_mut() = status;
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
            response
        })
    };
    #[cfg(feature = "grpc")]
    if crate::peer::grpc::is_grpc(request.headers()) {
        return crate::peer::grpc::answer(request, accept);
    }
    accept(request)
}

impl<B> Service<Request<B>> for PeerService
where
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<LinkBody>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        ready(Ok(answer(self.cluster.node(), request.map(LinkBody::new))))
    }
}

#[cfg(feature = "grpc")]
impl tonic::server::NamedService for PeerService {
    const NAME: &str = crate::peer::grpc::SERVICE;
}

impl fmt::Debug for PeerService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PeerService").field("cluster", &self.cluster).finish_non_exhaustive()
    }
}

fn admit(
    node: &Arc<Node>,
    request: Request<LinkBody>,
) -> Result<Response<LinkBody>, (StatusCode, String)> {
    let (head, incoming) = request.into_parts();
    let token = head.headers.get(handshake::TOKEN);
    if !node.secrets.admits(token, head.extensions.get::<Certified>().is_some()) {
        return Err((StatusCode::UNAUTHORIZED, "the cluster secret is missing or wrong".into()));
    } else if head.method != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, "this port only opens links".into()));
    } else if node.tasks.is_stopped() || node.is_closed() {
        return Err((StatusCode::SERVICE_UNAVAILABLE, "this member has shut down".into()));
    }
    let me = node.members.me();
    let hello = me.meet(&head.headers).map_err(|why| (StatusCode::FORBIDDEN, why))?;
    let (link, outgoing) = Link::new(false);
    if hello.run == me.run {
        link.close();
    } else {
        // A copy, so that the link does not pin the buffer that its head was read into.
        let token = token.and_then(|token| HeaderValue::from_bytes(token.as_bytes()).ok());
        let session = Session::new(link, hello, Opening { dialled: false, token });
        link_task::start(node, &session, incoming);
    }
    let mut response = Response::new(LinkBody::new(outgoing));
    *response.headers_mut() = me.headers();
    response.extensions_mut().insert(Linked);
    Ok(response)
}
