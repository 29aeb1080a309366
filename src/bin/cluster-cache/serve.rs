//! A proxy from its start to its stop.

use std::{net::SocketAddr, time::Duration};

use cluster_cache::Cluster;
use hyper_util::service::TowerToHyperService;
use tokio::{
    net::{TcpListener, TcpSocket},
    time::{Instant, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;
use tower::Layer;

use crate::{
    Result,
    assemble::{self, Parts},
    front::Front,
    listener::Listener,
    settings::Settings,
};

const SECRET_FILE_INTERVAL: Duration = Duration::from_secs(1);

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

pub(crate) async fn until_signal(settings: Settings) -> Result<()> {
    let stop = stop_signal()?;
    // Sockets first: the members dial back as soon as this node has dialled them.
    let peer = settings.peer_listen.map(|address| bind("peer-listen", address)).transpose()?;
    let admin = settings.admin_listen.map(|address| bind("admin-listen", address)).transpose()?;
    let sockets = Sockets { public: bind("listen", settings.listen)?, peer, admin };
    run(settings, sockets, stop).await
}

pub(crate) async fn run(
    settings: Settings,
    sockets: Sockets,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let Parts { cluster, cache, origin, admin, tls } = assemble::parts(&settings)?;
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
    let cached = cache.layer(origin);
    let peers = cluster.peer_service().loader(&cache, cached.clone());
    let admin_port = Listener::new(None, settings.client_timeout, 256);
    let _background = [
        sockets.peer.map(|socket| tokio::spawn(peers.serve(socket))),
        sockets.admin.map(|socket| {
            tokio::spawn(
                admin_port.accept(socket, move |_| TowerToHyperService::new(admin.clone())),
            )
        }),
        settings
            .secret_file
            .is_some()
            .then(|| tokio::spawn(follow_secrets(cluster.clone(), settings.clone()))),
    ]
    .map(|task| task.map(AbortOnDropHandle::new));

    let front = Front::new(cached, &settings, tls.is_some());
    let public = Listener::new(tls, settings.client_timeout, settings.max_connections);
    let accepting =
        tokio::spawn(public.clone().accept(sockets.public, move |client| front.for_client(client)));
    stop.await;

    tracing::info!("leaving the cluster");
    cluster.leave();
    sleep(settings.shutdown_delay).await;
    accepting.abort();
    let start = Instant::now();
    // An endless response must not use up the time for the entries.
    let finished = timeout(settings.shutdown_timeout * 3 / 4, public.drain()).await.is_ok();
    let handed_off =
        cluster.shutdown(settings.shutdown_timeout.saturating_sub(start.elapsed())).await;
    tracing::info!(finished, handed_off, "stopped");
    Ok(())
}

async fn follow_secrets(cluster: Cluster, settings: Settings) {
    let read = || assemble::secrets(&settings).map_err(|error| error.to_string());
    let (mut applied, mut previous) = (read(), read());
    loop {
        sleep(SECRET_FILE_INTERVAL).await;
        let current = read();
        // Twice the same, so that a half-written secret closes no links.
        if current == previous && current != applied {
            match current
                .clone()
                .and_then(|secrets| cluster.set_secrets(secrets).map_err(|e| e.to_string()))
            {
                Ok(()) => tracing::info!("the secrets have changed"),
                Err(error) => tracing::warn!(error, "keeping the last secrets"),
            }
            applied = current.clone();
        }
        previous = current;
    }
}

/// Listens at once, so that a signal during start-up is not fatal.
#[cfg(unix)]
pub(crate) fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        // Someone at a terminal who presses Ctrl-C again does not want to wait.
        tokio::spawn(async move { interrupt.recv().await.map(|()| std::process::exit(130)) });
    })
}

#[cfg(not(unix))]
pub(crate) fn stop_signal() -> Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
