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
    secrets::Admitted,
    session::{Opening, Session},
};
use crate::{
    error::BoxError,
    peer::{
        LinkBody,
        challenge::{CHALLENGE, NONCE, PROOF},
        handshake::{self, WRONG_SECRET},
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
    let accept = |request: Request<LinkBody>| {
        let wants_challenge = request.headers().contains_key(NONCE);
        admit(node, request).unwrap_or_else(|(status, why)| {
            let mut response = Response::new(LinkBody::text(why + "\n"));
            *response.status_mut() = status;
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
            if wants_challenge && status == StatusCode::UNAUTHORIZED {
                let challenge = node.secrets.challenges.make(node.clock.now());
                response.headers_mut().insert(CHALLENGE, challenge);
            }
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
    let (me, certified) = (node.members.me(), head.extensions.get::<Certified>().is_some());
    let Some(Admitted { token, proof }) =
        node.secrets.admit(me, &head.headers, certified, node.clock.now())
    else {
        let is_old = node.secrets.requires_challenge && head.headers.contains_key(handshake::TOKEN);
        let why = if is_old {
            "this member only takes the handshake with a challenge"
        } else {
            WRONG_SECRET
        };
        return Err((StatusCode::UNAUTHORIZED, why.into()));
    };
    if head.method != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, "this port only opens links".into()));
    } else if node.tasks.is_stopped() || node.is_closed() {
        return Err((StatusCode::SERVICE_UNAVAILABLE, "this member has shut down".into()));
    }
    let hello = me.meet(&head.headers).map_err(|why| (StatusCode::FORBIDDEN, why))?;
    let (link, outgoing) = Link::new(false);
    if hello.run == me.run {
        link.close();
    } else {
        let session = Session::new(link, hello, Opening { dialled: false, token });
        link_task::start(node, &session, incoming);
    }
    let mut response = Response::new(LinkBody::new(outgoing));
    *response.headers_mut() = me.headers();
    response.headers_mut().extend(proof.map(|proof| (PROOF, proof)));
    response.extensions_mut().insert(Linked);
    Ok(response)
}
