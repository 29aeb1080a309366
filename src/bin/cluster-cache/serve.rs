//! A proxy from its start to its stop.

use std::{convert::Infallible, net::SocketAddr};

use cluster_cache::internal::{Stopping, run_until, stop_signal};
use futures::Stream;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpSocket};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Result,
    assemble::{self, Parts},
    check, file_limit,
    front::Front,
    listener::Listener,
    reload::{self, Reloader},
    settings::Settings,
};

pub(crate) struct Sockets {
    pub(crate) public: TcpListener,
    pub(crate) peer: Option<TcpListener>,
    pub(crate) admin: Option<TcpListener>,
}

pub(crate) fn bind(flag: &str, address: SocketAddr) -> Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        // A herd arrives faster than the usual backlog can hold.
        socket.listen(8192)
    };
    Ok(listen().map_err(|error| format!("--{flag}: cannot listen on {address}: {error}"))?)
}

pub(crate) async fn until_signal(mut settings: Settings) -> Result<()> {
    let (stop, reloads) = (stop_signal()?, reload::on_hangup()?);
    // Sockets first: the members dial back as soon as this node has dialled them.
    let peer = settings.peer_listen.map(|address| bind("peer-listen", address)).transpose()?;
    let admin = settings.admin_listen.map(|address| bind("admin-listen", address)).transpose()?;
    let sockets = Sockets { public: bind("listen", settings.listen)?, peer, admin };
    settings.max_connections = file_limit::make_room(settings.max_connections);
    check::unnamed_peer(&settings).inspect(|why| tracing::warn!("{why}"));
    run(settings, sockets, stop, reloads).await
}

pub(crate) async fn run(
    settings: Settings,
    sockets: Sockets,
    stop: impl Future<Output = ()>,
    reloads: impl Stream<Item = Result<Settings>>,
) -> Result<()> {
    let Parts { cluster, routes, admin, tls } = assemble::parts(&settings)?;
    let address = |socket: Option<&TcpListener>| {
        socket.and_then(|s| s.local_addr().ok()).map(|a| a.to_string())
    };
    tracing::info!(
        id = cluster.id(),
        listen = address(Some(&sockets.public)),
        peer_listen = address(sockets.peer.as_ref()),
        admin_listen = address(sockets.admin.as_ref()),
        "serving"
    );
    let peers = cluster.peer_service().loader(&routes.cache, routes.clone());
    let admin_port = Listener::new("admin", settings.client_timeout, 256);
    let _background = [
        sockets.peer.map(|socket| tokio::spawn(peers.serve(socket))),
        sockets.admin.map(|socket| {
            tokio::spawn(
                admin_port.accept(socket, move |_, _| TowerToHyperService::new(admin.clone())),
            )
        }),
    ]
    .map(|task| task.map(AbortOnDropHandle::new));

    let front = Front::new(routes.clone(), &settings);
    let public = Listener::new("public", settings.client_timeout, settings.max_connections);
    public.set_tls(tls);
    let reloading = Reloader::new(cluster.clone(), routes, public.clone(), &settings).run(reloads);
    let signal = async {
        tokio::select! {
            () = stop => {}
            () = reloading => {}
        }
    };
    let stopping = Stopping { delay: settings.shutdown_delay, timeout: settings.shutdown_timeout };
    run_until(&cluster, signal, stopping, async |stopped| {
        let handler = move |client, tls| front.for_client(client, tls);
        let accepting = tokio::spawn(public.clone().accept(sockets.public, handler));
        stopped.await;
        accepting.abort();
        public.drain().await;
        Ok::<_, Infallible>(())
    })
    .await
}
