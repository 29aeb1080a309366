//! `check`: finding every error in the settings, and starting nothing.

use cluster_cache::Cluster;
use http::Uri;

use crate::{
    Result, assemble, config_file, log_filter,
    routes::Table,
    runtime,
    settings::{Settings, commands::Check},
};

/// What the command prints.
pub(crate) fn run(Check { url, settings: given }: &Check) -> Result<String> {
    settings(given)?;
    if let Some(why) = unnamed_peer(given) {
        return Err(why.into());
    }
    url.as_ref().map_or_else(|| Ok(config_file::print(given)), |url| route_of(url, given))
}

/// The parts are built on a runtime with no worker, which is dropped before any of their tasks can run.
pub(crate) fn settings(settings: &Settings) -> Result<()> {
    log_filter(settings)?;
    let idle = runtime(Some(1))?;
    let _inside = idle.enter();
    let mut settings = settings.clone();
    // A running node may have the folder.
    if settings.disk.is_some() && settings.disk_size.is_some() {
        (settings.disk, settings.disk_size) = (None, None);
    }
    assemble::parts(&settings).map(drop)
}

/// A node can run so, and learns the id when the peer answers. Until then it gives that peer's keys
/// to others, and a slip such as a missing `=` goes unnoticed.
pub(crate) fn unnamed_peer(settings: &Settings) -> Option<String> {
    let peer = settings.peers.iter().find(|peer| peer.id().is_none())?;
    Some(format!("--peers: {0} has no id: write it as ID={0}", peer.url()))
}

fn route_of(url: &str, settings: &Settings) -> Result<String> {
    let is_absolute = |uri: &Uri| uri.scheme().is_some() || url.starts_with('/');
    let uri = url.parse().ok().filter(is_absolute).ok_or("--url: write it as http://host/path")?;
    if uri.host().is_none() && settings.routes.iter().any(|route| !route.host.is_empty()) {
        return Err("--url: a route goes by the host, so write it as http://host/path".into());
    }
    let table = Table::new(&Cluster::builder("check").build()?, settings, true)?;
    let found = table.find(|| uri.host().unwrap_or_default().as_bytes(), uri.path());
    Ok(match found.and_then(|(index, _)| Some((index + 1, settings.routes.get(index)?))) {
        Some((number, route)) => {
            format!("# {url} takes route {number}\n[[route]]\n{}", route.written)
        }
        None if settings.origin.origin.is_some() => {
            format!("# {url} matches no route, and takes the top-level settings")
        }
        None => {
            format!("# {url} matches no route and there is no top-level origin, so it gets a 404")
        }
    })
}
