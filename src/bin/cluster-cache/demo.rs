//! `demo`: a slow origin, three nodes and light traffic, all on loopback.

use std::{convert::Infallible, net::SocketAddr, time::Duration};

use bytes::Bytes;
use cluster_cache::internal::stop_signal;
use futures::future::try_join_all;
use http::{HeaderValue, Request, Response, header};
use http_body_util::{BodyExt, Empty, Full};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{net::TcpListener, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    Result,
    command_line::{self, Command},
    listener::Listener,
    say,
    serve::{self, Sockets},
    settings::commands::Demo,
};

const ORIGIN_DELAY: Duration = Duration::from_millis(500);
const PRODUCTS: f64 = 300.0;

fn any_port() -> Result<(TcpListener, SocketAddr)> {
    let socket = serve::bind("listen", ([127, 0, 0, 1], 0).into())?;
    let address = socket.local_addr()?;
    Ok((socket, address))
}

pub(crate) async fn run(demo: Demo) -> Result<()> {
    let (signal, stop) = (stop_signal()?, CancellationToken::new());
    let (socket, origin) = any_port()?;
    tokio::spawn(
        Listener::new("origin", Duration::from_secs(60), 1024)
            .accept(socket, |_, _| service_fn(slow_page)),
    );

    let ports: Vec<_> =
        (0..3).map(|_| Ok([any_port()?, any_port()?, any_port()?])).collect::<Result<_>>()?;
    let addresses: Vec<_> =
        ports.iter().map(|node| node.each_ref().map(|(_, address)| *address)).collect();
    let peers: Vec<_> =
        (1..).zip(&addresses).map(|(n, [_, peer, _])| format!("n{n}=http://{peer}")).collect();
    let secret = format!("{:032x}", fastrand::u128(..));
    let mut nodes = Vec::new();
    say(&format!("The origin takes half a second for each page: http://{origin}/product/1"));
    for (n, [(public, listen), (peer, peer_listen), (admin, admin_listen)]) in (1..).zip(ports) {
        let line = format!(
            "cluster-cache serve --origin http://{origin} --id n{n} --peer-listen {peer_listen} --peers {} \
             --secret {secret} --memory 4MiB --shutdown-timeout 2s",
            peers.join(","),
        );
        if let Command::Serve(settings) =
            command_line::parse_from(line.split(' ').map(Into::into).collect(), false)?
        {
            nodes.push(serve::run(
                settings,
                Sockets { public, peer: Some(peer), admin: Some(admin) },
                stop.cancelled(),
                futures::stream::pending(),
            ));
        }
        say(&format!("n{n}  http://{listen}/product/1  status page: http://{admin_listen}/"));
    }
    if let [[first, _, admin], [second, ..], ..] = addresses[..] {
        say(&format!(
            "Try these, watch Cache-Status, and press Ctrl-C to stop:\n  curl -i http://{first}/new\n  \
             curl -i http://{second}/new\n  cluster-cache purge --admin {admin} --url /new\n  \
             cluster-cache status --admin {admin}"
        ));
    }
    let visit = async {
        tokio::select! {
            () = signal => {}
            () = sleep(demo.duration) => {}
            () = browse(&addresses) => {}
        }
        stop.cancel();
        Ok(())
    };
    tokio::try_join!(try_join_all(nodes), visit).map(drop)
}

async fn slow_page(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    sleep(ORIGIN_DELAY).await;
    let mut response = Response::new(
        format!("{}, edition {:04x}\n", request.uri().path(), fastrand::u16(..)).into(),
    );
    let headers = [
        (header::CONTENT_TYPE, "text/plain"),
        (header::CACHE_CONTROL, "max-age=30, stale-while-revalidate=30"),
        (header::HeaderName::from_static("surrogate-key"), "products"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    Ok(response)
}

/// Fifty requests a second, a few products being far more popular than the rest.
async fn browse(nodes: &[[SocketAddr; 3]]) {
    let client = Client::builder(TokioExecutor::new()).build_http::<Empty<Bytes>>();
    for [node, ..] in nodes.iter().cycle() {
        let product = PRODUCTS.powf(fastrand::f64()) as u32;
        if let Ok(uri) = format!("http://{node}/product/{product}").parse() {
            let response = client.get(uri);
            tokio::spawn(async { response.await.ok()?.into_body().collect().await.ok() });
        }
        sleep(Duration::from_millis(20)).await;
    }
}
