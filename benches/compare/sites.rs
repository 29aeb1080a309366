//! Small servers that the benchmark runs as child processes.

use std::{convert::Infallible, net::SocketAddr, rc::Rc};

use axum::{Router, routing::get};
use bytes::Bytes;
use cluster_cache::{Cluster, ClusterCacheLayer, CompanionLayer};
use http::{HeaderValue, Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::{
    body::Incoming, client::conn::http1::handshake, server::conn::http1::Builder,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Mutex,
    task::spawn_local,
};

use crate::hits::six_headers;

pub fn address(port: usize) -> SocketAddr {
    ([127, 0, 0, 1], port as u16).into()
}

fn plain(socket: TcpStream) -> TokioIo<TcpStream> {
    socket.set_nodelay(true).unwrap();
    TokioIo::new(socket)
}

/// Bare hyper. A path starts with the size of its body, or is that of a private page.
pub async fn pages(port: usize) {
    let socket = TcpListener::bind(address(port)).await.unwrap();
    let site = Rc::new((six_headers(), Bytes::from(vec![7; 3 << 20])));
    while let Ok((socket, _)) = socket.accept().await {
        let site = site.clone();
        let page = service_fn(move |request: Request<Incoming>| {
            let size = request.uri().path().split('/').nth(1).and_then(|size| size.parse().ok());
            let mut response = Response::new(Full::new(site.1.slice(..size.unwrap_or(2048))));
            *response.headers_mut() = site.0.clone();
            if size.is_none() {
                response
                    .headers_mut()
                    .insert(header::CACHE_CONTROL, HeaderValue::from_static("private, no-store"));
            }
            async { request.into_body().collect().await.map(|_| response) }
        });
        spawn_local(Builder::new().serve_connection(plain(socket), page));
    }
}

/// The least that a proxy on hyper can do: each client has a connection to the origin, and no header
/// is looked at.
pub async fn relay(port: usize, origin: usize) {
    let socket = TcpListener::bind(address(port)).await.unwrap();
    while let Ok((socket, _)) = socket.accept().await {
        let (sender, connection) =
            handshake(plain(TcpStream::connect(address(origin)).await.unwrap())).await.unwrap();
        let sender = Rc::new(Mutex::new(sender));
        let forward = service_fn(move |request: Request<Incoming>| {
            let sender = sender.clone();
            async move {
                let mut sender = sender.lock().await;
                sender.ready().await?;
                sender.send_request(request).await
            }
        });
        spawn_local(connection);
        spawn_local(Builder::new().serve_connection(plain(socket), forward));
    }
}

/// An app whose handlers cost nothing. `member` is this node's number and every peer port, or empty
/// for the app with no cache.
pub async fn app(port: usize, member: &[usize]) {
    let page = |rule| {
        get(async move || Ok::<_, Infallible>(([(header::CACHE_CONTROL, rule)], &[7_u8; 2048][..])))
    };
    let mut app = Router::new()
        .route("/2048/{id}", page("public, max-age=3600"))
        .route("/private/{id}", page("private"));
    if let [node, ports @ ..] = member {
        let peers = ports
            .iter()
            .enumerate()
            .map(|(n, &port)| (n.to_string(), format!("http://{}", address(port))));
        let cluster = Cluster::builder(node.to_string()).peers(peers).secret("s").build().unwrap();
        tokio::spawn(
            cluster.peer_service().serve(TcpListener::bind(address(ports[*node])).await.unwrap()),
        );
        app = app
            .layer(ClusterCacheLayer::http(&cluster, "pages").build().unwrap())
            .layer(CompanionLayer::new());
    }
    let socket = TcpListener::bind(address(port)).await.unwrap();
    let socket =
        axum::serve::ListenerExt::tap_io(socket, |socket| socket.set_nodelay(true).unwrap());
    axum::serve(socket, app.with_state(())).await.unwrap();
}
