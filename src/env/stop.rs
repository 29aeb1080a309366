//! Stopping in good order on a signal.

use std::pin::pin;

use futures::future::BoxFuture;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout},
};

use super::Result;
use crate::{BoxError, Cluster, cluster::Stopping};

impl Cluster {
    /// Runs a server until SIGTERM or Ctrl-C, and then hands this node's entries to the others.
    ///
    /// `serve` is given the future to stop on. After the signal, the node gives up its keys and the
    /// server goes on for `CLUSTER_CACHE_SHUTDOWN_DELAY`, none unless set. Then requests have three
    /// quarters of `CLUSTER_CACHE_SHUTDOWN_TIMEOUT`, 20 seconds unless set, and the entries the
    /// rest. Only a node that was made [`from_env`](Self::from_env) reads those two.
    ///
    /// ```no_run
    /// # async fn run(socket: tokio::net::TcpListener, app: axum::Router) -> Result<(), cluster_cache::BoxError> {
    /// let cluster = cluster_cache::Cluster::from_env()?;
    /// cluster.run_until_signal(|stop| axum::serve(socket, app).with_graceful_shutdown(stop)).await
    /// # }
    /// ```
    pub async fn run_until_signal<F, E>(
        &self,
        serve: impl FnOnce(BoxFuture<'static, ()>) -> F,
    ) -> Result<(), BoxError>
    where
        F: IntoFuture<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        run_until(self, stop_signal()?, self.stopping(), serve).await
    }
}

/// [`Cluster::run_until_signal`], for any signal and any times.
pub async fn run_until<F, E>(
    cluster: &Cluster,
    signal: impl Future<Output = ()>,
    Stopping { delay, timeout: limit }: Stopping,
    serve: impl FnOnce(BoxFuture<'static, ()>) -> F,
) -> Result<()>
where
    F: IntoFuture<Output = Result<(), E>>,
    E: Into<BoxError>,
{
    let (stop, stopped) = oneshot::channel::<()>();
    let mut server = pin!(serve(Box::pin(async { drop(stopped.await) })).into_future());
    let announced = async {
        signal.await;
        tracing::info!("leaving the cluster");
        cluster.leave();
        sleep(delay).await;
    };
    let ended = tokio::select! {
        ended = &mut server => Some(ended.map_err(Into::into)),
        () = announced => None,
    };
    drop(stop);
    let start = Instant::now();
    // An endless response must not use up the time for the entries.
    let ended = match ended {
        Some(ended) => Some(ended),
        None => timeout(limit * 3 / 4, server).await.ok().map(|e| e.map_err(Into::into)),
    };
    let handed_off = cluster.shutdown(limit.saturating_sub(start.elapsed())).await;
    tracing::info!(finished = ended.is_some(), handed_off, "stopped");
    ended.unwrap_or(Ok(()))
}

/// Listens at once, so that a signal during start-up is not fatal.
#[cfg(unix)]
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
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
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
