//! The admin routes on a port of their own.

use std::net::SocketAddr;

use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{net::TcpListener, sync::Semaphore};

use super::Admin;
use crate::{
    BoxError, Cluster, ConfigError,
    env::{Variables, files, units},
    port::{Accepted, Port},
};

/// More are closed at once.
const MAX_CONNECTIONS: usize = 256;

impl Admin {
    /// Serves the metrics, the probes and the other routes at `CLUSTER_CACHE_ADMIN_LISTEN`, until
    /// the node shuts down. It does nothing if that is not set. Beyond loopback it needs
    /// `CLUSTER_CACHE_ADMIN_TOKEN` or `CLUSTER_CACHE_ADMIN_TOKEN_FILE`.
    pub fn serve_from_env(cluster: &Cluster) -> Result<(), ConfigError> {
        let variables = Variables::of_process();
        let start = || {
            let Some(address) = variables.parse("ADMIN_LISTEN", units::address)? else {
                return Ok(());
            };
            let (token, file) =
                (variables.secret("ADMIN_TOKEN")?, variables.path("ADMIN_TOKEN_FILE"));
            let token = files::admin_token(token.as_ref(), file.as_deref())?;
            let admin = admin_for_port(cluster, Some(address), token)?;
            cluster.node().tasks.spawn(serve(admin, Variables::listen("ADMIN_LISTEN", address)?));
            Ok::<_, BoxError>(())
        };
        start().map_err(Variables::explain)
    }
}

/// The routes for a port at `address`, which need a token unless that is on loopback.
pub fn admin_for_port(
    cluster: &Cluster,
    address: Option<SocketAddr>,
    token: Option<String>,
) -> Result<Admin, ConfigError> {
    match token {
        Some(token) => Admin::with_token(cluster, token.trim()),
        None if address.is_none_or(|at| at.ip().is_loopback()) => Ok(Admin::on_loopback(cluster)),
        None => Err(ConfigError::new(
            "an admin port beyond loopback needs a token: \
             set CLUSTER_CACHE_ADMIN_TOKEN or --admin-token-file",
        )),
    }
}

async fn serve(admin: Admin, listener: TcpListener) {
    let connection = move |Accepted { socket, slot, .. }| {
        let (mut http, service) = (http1::Builder::new(), TowerToHyperService::new(admin.clone()));
        // With a timer, hyper closes a connection that sends no request for 30 seconds.
        let served = http.timer(TokioTimer::new()).serve_connection(TokioIo::new(socket), service);
        async move { drop((served.await, slot)) }
    };
    let slots = Semaphore::new(MAX_CONNECTIONS).into();
    Port::new("admin", listener, slots).serve_each(connection).await;
}
