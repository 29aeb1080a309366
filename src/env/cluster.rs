//! Turns the settings of a cluster into its builder.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use super::{Changes, Result, files};
#[cfg(feature = "dns")]
use crate::discovery::Dns;
#[cfg(feature = "tls")]
use crate::peer::Tls;
use crate::{Cluster, ClusterBuilder, Member, cluster::set_secrets, discovery::PeersFile, limits};

/// Each field is the proxy's flag of the same name, and errors name it as that flag.
#[derive(Clone, Default)]
pub struct ClusterSettings {
    pub id: Option<String>,
    pub cluster_name: Option<String>,
    /// Only for the default id.
    pub listen: Option<SocketAddr>,
    pub peer_listen: Option<SocketAddr>,
    pub peers: Vec<Member>,
    pub peers_file: Option<PathBuf>,
    pub peers_dns: Option<String>,
    pub dns_server: Option<SocketAddr>,
    pub secret: Option<String>,
    pub previous_secret: Option<String>,
    pub secret_file: Option<PathBuf>,
    pub insecure_without_secret: bool,
    pub require_challenge: bool,
    pub invalidation_log: Option<usize>,
    pub peer_tls_cert: Option<PathBuf>,
    pub peer_tls_key: Option<PathBuf>,
    pub peer_tls_ca: Option<PathBuf>,
    pub peer_tls_name: Option<String>,
    pub peer_tls_mutual: bool,
    pub redis: Option<String>,
    pub redis_timeout: Option<Duration>,
    pub redis_outside_writers: bool,
    pub redis_ca: Option<PathBuf>,
    pub redis_cert: Option<PathBuf>,
    pub redis_key: Option<PathBuf>,
    pub disk: Option<PathBuf>,
    pub disk_size: Option<usize>,
}

impl ClusterSettings {
    /// It leaves the peer port to the caller.
    pub fn builder(&self) -> Result<ClusterBuilder> {
        builder(self)
    }

    /// Apart from the rest, so that a mistake in the members themselves can be reported first.
    pub fn check_peer_port(&self, id: &str) -> Result<()> {
        if self.has_others(id) && self.peer_listen.is_none() {
            return Err(
                "peers need --peer-listen, the address at which they reach this node".into()
            );
        }
        Ok(())
    }

    fn has_others(&self, id: &str) -> bool {
        self.peers_file.is_some()
            || self.peers_dns.is_some()
            || self.peers.iter().any(|peer| peer.id() != Some(id))
    }

    pub(super) fn secrets(&self) -> Result<Vec<String>> {
        let given = [&self.secret, &self.previous_secret].into_iter().flatten();
        // Trimmed like a file's lines: a variable made from a file often keeps its final newline.
        let given = given.map(|secret| secret.trim().to_owned());
        let from_file = self.secret_file.as_deref().map(files::secrets).transpose()?;
        Ok(from_file.into_iter().flatten().chain(given).collect())
    }

    fn name(&self) -> &str {
        self.cluster_name.as_deref().unwrap_or("default")
    }

    fn uses_tls(&self) -> bool {
        [&self.peer_tls_cert, &self.peer_tls_key, &self.peer_tls_ca]
            .iter()
            .any(|file| file.is_some())
            || self.peer_tls_mutual
            || self.peer_tls_name.is_some()
    }
}

fn builder(settings: &ClusterSettings) -> Result<ClusterBuilder> {
    let id = settings.id.clone().unwrap_or_else(|| default_id(settings));
    let mut builder = Cluster::builder(&id).name(settings.name()).peers(settings.peers.clone());
    let secrets = settings.secrets()?;
    let sources =
        [!settings.peers.is_empty(), settings.peers_file.is_some(), settings.peers_dns.is_some()];
    let named = !settings.peers.is_empty() && settings.peers.iter().all(|peer| peer.id().is_some());
    if sources.into_iter().filter(|&given| given).count() > 1 {
        return Err("give only one of --peers, --peers-file and --peers-dns".into());
    } else if named
        && settings.id.is_none()
        && settings.peers.iter().all(|peer| peer.id() != Some(&id))
    {
        return Err("--peers needs --id, to say which of them this node is".into());
    } else if settings.has_others(&id)
        && secrets.is_empty()
        && !settings.peer_tls_mutual
        && !settings.insecure_without_secret
    {
        return Err(
            "peers need a secret: set CLUSTER_CACHE_SECRET, --secret-file or --peer-tls-mutual"
                .into(),
        );
    }
    builder = secrets.into_iter().fold(builder, ClusterBuilder::secret);
    if settings.insecure_without_secret {
        builder = builder.insecure_without_secret();
    }
    if settings.require_challenge {
        builder = builder.require_challenge();
    }
    if let Some(bytes) = settings.invalidation_log {
        if !(1024..=limits::LOG).contains(&bytes) {
            return Err(
                "--invalidation-log must be from 1 KiB to 16 MiB: write it like 8MiB".into()
            );
        }
        builder = builder.invalidation_log(bytes);
    }
    if settings.secret_file.is_some() {
        let (changes, settings) = (Changes::since(settings.secrets()), settings.clone());
        builder = builder.task(|node| {
            let apply = move |secrets| Ok(set_secrets(&node, secrets)?);
            Box::pin(changes.follow("secrets", move || settings.secrets(), apply))
        });
    }
    if let Some(url) = &settings.redis {
        builder = with_redis(builder, url, settings)?;
    }
    builder = match (&settings.disk, settings.disk_size) {
        #[cfg(feature = "disk")]
        (Some(folder), Some(size)) => builder.disk(folder, size as u64),
        #[cfg(not(feature = "disk"))]
        (Some(_), Some(_)) => return Err("--disk needs the crate's feature `disk`".into()),
        (None, None) => builder,
        _ => return Err("--disk and --disk-size go together".into()),
    };
    if settings.uses_tls() {
        builder = with_tls(builder, settings)?;
    }
    if let Some(path) = &settings.peers_file {
        let file = PeersFile::new(path);
        builder = builder.peers(file.read()?).discover(file.watch());
    } else if let Some(name) = &settings.peers_dns {
        builder = with_dns(builder, name, settings)?;
    }
    Ok(builder)
}

/// The same after a restart, so that the node gets its keys back, and different on each node.
fn default_id(settings: &ClusterSettings) -> String {
    let Some(address) = settings.peer_listen.or(settings.listen) else { return "local".into() };
    if !address.ip().is_unspecified() {
        return address.to_string();
    }
    let from_kernel = std::fs::read_to_string("/proc/sys/kernel/hostname").ok();
    let host = from_kernel
        .or_else(|| ["HOSTNAME", "COMPUTERNAME"].iter().find_map(|name| std::env::var(name).ok()));
    let host = host.unwrap_or_else(|| format!("{:08x}", fastrand::u32(..)));
    format!("{}:{}", host.trim(), address.port())
}

#[cfg(feature = "redis")]
fn with_redis(
    builder: ClusterBuilder,
    url: &str,
    settings: &ClusterSettings,
) -> Result<ClusterBuilder> {
    use crate::redis::Redis;
    let redis = Redis::new(url)?.namespace(settings.name());
    let redis = settings.redis_timeout.into_iter().fold(redis, Redis::timeout);
    let redis = if settings.redis_outside_writers { redis.outside_writers() } else { redis };
    let settings = settings.clone();
    let with_certificates = move |redis: Redis| -> Result<Redis> {
        let authority = settings.redis_ca.as_deref().map(files::text).transpose()?;
        let redis = authority.into_iter().fold(redis, Redis::tls_authority);
        match (&settings.redis_cert, &settings.redis_key) {
            (Some(cert), Some(key)) => {
                Ok(redis.tls_identity(files::text(cert)?, files::text(key)?))
            }
            (None, None) => Ok(redis),
            _ => Err("--redis-cert and --redis-key go together".into()),
        }
    };
    let mut redis = with_certificates(redis)?;
    redis.renew = Some(std::sync::Arc::new(with_certificates));
    Ok(builder.redis(redis))
}

#[cfg(not(feature = "redis"))]
fn with_redis(_: ClusterBuilder, _: &str, _: &ClusterSettings) -> Result<ClusterBuilder> {
    Err("--redis needs the crate's feature `redis`".into())
}

#[cfg(feature = "dns")]
fn with_dns(
    builder: ClusterBuilder,
    name: &str,
    settings: &ClusterSettings,
) -> Result<ClusterBuilder> {
    let dns = match (name.strip_prefix("srv:"), name.rsplit_once(':'), settings.peer_listen) {
        _ if name.is_empty() || name.contains('/') => {
            return Err("--peers-dns takes NAME, NAME:PORT or srv:NAME, not a URL".into());
        }
        (Some(name), ..) => Dns::srv(name),
        (_, None, _) if name.starts_with('_') => Dns::srv(name),
        (_, Some((name, port)), _) => Dns::addresses(
            name,
            port.parse().map_err(|_| format!("--peers-dns: {port:?} is not a port"))?,
        ),
        (_, None, Some(own)) => Dns::addresses(name, own.port()),
        (_, None, None) => return Err("--peers-dns needs --peer-listen".into()),
    };
    let listens_on_ipv6 =
        settings.peer_listen.is_some_and(|at| at.is_ipv6() && !at.ip().is_unspecified());
    let dns = if listens_on_ipv6 { dns.prefer_ipv6() } else { dns };
    let dns = settings.dns_server.into_iter().fold(dns, Dns::server);
    Ok(builder.discover(dns.scheme(if settings.uses_tls() { "https" } else { "http" }).watch()))
}

#[cfg(not(feature = "dns"))]
fn with_dns(_: ClusterBuilder, _: &str, _: &ClusterSettings) -> Result<ClusterBuilder> {
    Err("--peers-dns needs the crate's feature `dns`".into())
}

#[cfg(feature = "tls")]
fn with_tls(builder: ClusterBuilder, settings: &ClusterSettings) -> Result<ClusterBuilder> {
    let (Some(cert), Some(key), Some(authority)) =
        (&settings.peer_tls_cert, &settings.peer_tls_key, &settings.peer_tls_ca)
    else {
        let why =
            "TLS between peers needs all of --peer-tls-cert, --peer-tls-key and --peer-tls-ca";
        return Err(why.into());
    };
    let paths = [cert, key, authority].map(PathBuf::clone);
    let read =
        move || Ok([files::text(&paths[0])?, files::text(&paths[1])?, files::text(&paths[2])?]);
    let make = if settings.peer_tls_mutual { Tls::mutual } else { Tls::new };
    let make = move |[cert, key, authority]: [String; 3]| {
        make(cert.as_bytes(), key.as_bytes(), authority.as_bytes())
    };
    let (changes, tls) = (Changes::since(read()), make(read()?)?);
    let renewed = tls.clone();
    let apply = move |pems| make(pems).map(|new| renewed.renew(&new)).map_err(Into::into);
    let builder = builder.task(|_| Box::pin(changes.follow("peer certificates", read, apply)));
    if settings.peers.iter().any(|peer| peer.url().starts_with("http://")) {
        return Err("with --peer-tls-cert, the URLs in --peers must start with https://".into());
    }
    Ok(builder.tls(settings.peer_tls_name.iter().try_fold(tls, |tls, name| tls.server_name(name))?))
}

#[cfg(not(feature = "tls"))]
fn with_tls(_: ClusterBuilder, _: &ClusterSettings) -> Result<ClusterBuilder> {
    Err("--peer-tls-cert needs the crate's feature `tls`".into())
}
