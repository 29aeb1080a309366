//! Taking up a changed configuration file, or changed certificates, while the proxy runs.

use std::{collections::HashSet, pin::pin, sync::Arc};

use clap::Args;
use cluster_cache::{Cluster, internal::Changes};
use futures::{Stream, StreamExt};
use tokio::task::spawn_blocking;

use crate::{
    Result, assemble, check,
    command_line::{self, Command},
    files,
    listener::Listener,
    routes::{Routes, Table},
    rule,
    settings::{RouteSettings, Settings},
};

/// The settings that a reload changes, beside those that a route may have.
const RELOADED: [&str; 2] = ["tls-cert", "tls-key"];

/// The settings as they are after each SIGHUP.
#[cfg(unix)]
pub(crate) fn on_hangup() -> Result<impl Stream<Item = Result<Settings>>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut hangup = signal(SignalKind::hangup())?;
    let read = || match command_line::parse()? {
        Command::Serve(settings) => check::settings(&settings).map(|()| settings),
        _ => Err("the command has changed".into()),
    };
    Ok(futures::stream::poll_fn(move |cx| hangup.poll_recv(cx))
        .then(move |()| async move { spawn_blocking(read).await? }))
}

#[cfg(not(unix))]
pub(crate) fn on_hangup() -> Result<impl Stream<Item = Result<Settings>>> {
    Ok(futures::stream::pending())
}

pub(crate) struct Reloader {
    cluster: Cluster,
    routes: Routes,
    listener: Arc<Listener>,
    started: Settings,
    current: Settings,
    is_as_started: bool,
    rules_seen: HashSet<u64>,
}

impl Reloader {
    pub(crate) fn new(
        cluster: Cluster,
        routes: Routes,
        listener: Arc<Listener>,
        settings: &Settings,
    ) -> Self {
        Self {
            cluster,
            routes,
            listener,
            started: settings.clone(),
            current: settings.clone(),
            is_as_started: true,
            rules_seen: HashSet::new(),
        }
    }

    pub(crate) async fn run(mut self, reloads: impl Stream<Item = Result<Settings>>) {
        let (mut reloads, mut files) = (pin!(reloads), Changes::since(certificates(&self.current)));
        loop {
            let (what, next) = tokio::select! {
                Some(settings) = reloads.next() => ("settings", settings),
                changed = files.next(|| certificates(&self.current)) => ("certificates", changed.map(|_| self.current.clone())),
            };
            let applied = async {
                let settings = next?;
                let read = certificates(&settings);
                self.apply(settings).await.map(|()| files = Changes::since(read))
            };
            match applied.await {
                Ok(()) => tracing::info!("reloaded the {what}"),
                Err(error) => tracing::error!(%error, "keeping the last {what}"),
            }
        }
    }

    /// Nothing changes unless all is well.
    async fn apply(&mut self, mut new: Settings) -> Result<()> {
        let [was, is] =
            [&self.started, &new].map(|settings| rule::digest(&settings.default_route()));
        let (is_as_started, unheeded) =
            (self.is_as_started && was == is, self.needing_a_restart(&new));
        new.client_timeout = self.started.client_timeout;
        let (table, tls) =
            (Table::new(&self.cluster, &new, is_as_started)?, assemble::public_tls(&new)?);
        if self.follows_peers(&new) && new.written.get("peers") != self.current.written.get("peers")
        {
            self.cluster.set_peers(new.peers.clone())?;
        }
        self.listener.set_tls(tls);
        self.routes.replace(table, &mut self.rules_seen).await;
        if !unheeded.is_empty() {
            tracing::warn!(settings = unheeded.join(", "), "these changes need a restart");
        }
        (self.current, self.is_as_started) = (new, is_as_started);
        Ok(())
    }

    /// Whether the list of `--peers` is where the members come from, now as at the start.
    fn follows_peers(&self, new: &Settings) -> bool {
        let is_listed = |it: &Settings| {
            it.peers_file.is_none() && it.peers_dns.is_none() && it.peer_listen.is_some()
        };
        is_listed(&self.started) && is_listed(new)
    }

    fn needing_a_restart(&self, new: &Settings) -> Vec<String> {
        let of_routes = RouteSettings::augment_args(clap::Command::new("route"));
        let is_reloaded = |flag: &str| match flag {
            "peers" => self.follows_peers(new),
            _ => {
                RELOADED.contains(&flag)
                    || of_routes.get_arguments().any(|arg| arg.get_long() == Some(flag))
            }
        };
        let mut flags = self.started.written.differences(&new.written);
        flags.retain(|flag| !is_reloaded(flag));
        // The cache's own limit on a load was set from the longest of these.
        flags.extend(
            (new.load_timeout() > self.started.load_timeout()).then(|| "origin-timeout".into()),
        );
        flags
    }
}

/// The texts of the certificates and keys for clients and origins.
fn certificates(settings: &Settings) -> Result<Vec<String>> {
    let authorities = settings.origins().map(|origin| &origin.origin_ca);
    authorities
        .chain([&settings.tls_cert, &settings.tls_key])
        .flatten()
        .map(|path| files::text(path))
        .collect()
}
