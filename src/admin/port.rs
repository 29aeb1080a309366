//! The admin routes on a port of their own.

use std::{net::SocketAddr, time::Duration};

use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{net::TcpListener, task::JoinSet, time::sleep};

use super::Admin;
use crate::{
    BoxError, Cluster, ConfigError,
    env::{Variables, files, units},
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
            let admin = Self::for_port(cluster, Some(address), token)?;
            cluster.node().tasks.spawn(admin.serve(Variables::listen("ADMIN_LISTEN", address)?));
            Ok::<_, BoxError>(())
        };
        start().map_err(Variables::explain)
    }

    /// Only for the proxy.
    #[doc(hidden)]
    pub fn for_port(
        cluster: &Cluster,
        address: Option<SocketAddr>,
        token: Option<String>,
    ) -> Result<Self, ConfigError> {
        match token {
            Some(token) => Self::with_token(cluster, token.trim()),
            None if address.is_none_or(|at| at.ip().is_loopback()) => {
                Ok(Self::on_loopback(cluster))
            }
            None => Err(ConfigError::new(
                "an admin port beyond loopback needs a token: \
                 set CLUSTER_CACHE_ADMIN_TOKEN or --admin-token-file",
            )),
        }
    }

    async fn serve(self, port: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            let accepted = port.accept().await;
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok((socket, _)) if connections.len() < MAX_CONNECTIONS => {
                    let service = TowerToHyperService::new(self.clone());
                    // With a timer, hyper closes a connection that sends no request for 30 seconds.
                    let mut http = http1::Builder::new();
                    connections.spawn(
                        http.timer(TokioTimer::new())
                            .serve_connection(TokioIo::new(socket), service),
                    );
                }
                Ok(_) => tracing::debug!("closed a connection: the admin port has too many"),
                Err(error) => {
                    tracing::warn!(%error, "the admin port cannot accept");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}
