//! Turns settings into a cluster, a cache and an admin service.

use std::{sync::Arc, time::Duration};

use cluster_cache::{
    Cluster, ClusterBuilder, ClusterCacheLayer,
    admin::Admin,
    discovery::{Dns, PeersFile},
    http::{Http, SetCookie},
    peer::Tls,
    redis::Redis,
};
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use crate::{
    Result, files,
    origin::Origin,
    settings::{Cookies, Settings},
};

/// Everything that the proxy needs but its sockets.
pub(crate) struct Parts {
    pub(crate) cluster: Cluster,
    pub(crate) cache: ClusterCacheLayer<Http>,
    pub(crate) origin: Origin,
    pub(crate) admin: Admin,
    pub(crate) tls: Option<TlsAcceptor>,
}

pub(crate) fn parts(settings: &Settings) -> Result<Parts> {
    let origin = Origin::new(settings)?;
    let cluster = cluster(settings)?;
    let (cache, admin) = (cache(&cluster, settings)?, admin(&cluster, settings)?);
    Ok(Parts { cluster, cache, origin, admin, tls: public_tls(settings)? })
}

fn cluster(settings: &Settings) -> Result<Cluster> {
    let id = settings.id.clone().unwrap_or_else(|| default_id(settings));
    let mut builder =
        Cluster::builder(&id).name(&settings.cluster_name).peers(settings.peers.clone());
    let secrets = secrets(settings)?;
    let sources =
        [!settings.peers.is_empty(), settings.peers_file.is_some(), settings.peers_dns.is_some()];
    let has_others =
        sources[1] || sources[2] || settings.peers.iter().any(|peer| peer.id() != Some(&id));
    let named = !settings.peers.is_empty() && settings.peers.iter().all(|peer| peer.id().is_some());
    if sources.into_iter().filter(|&given| given).count() > 1 {
        return Err("give only one of --peers, --peers-file and --peers-dns".into());
    } else if named
        && settings.id.is_none()
        && settings.peers.iter().all(|peer| peer.id() != Some(&id))
    {
        return Err("--peers needs --id, to say which of them this node is".into());
    } else if has_others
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
    if let Some(url) = &settings.redis {
        let redis =
            Redis::new(url)?.namespace(&settings.cluster_name).timeout(settings.redis_timeout);
        let redis = if settings.redis_outside_writers { redis.outside_writers() } else { redis };
        let authority = settings.redis_ca.as_deref().map(files::text).transpose()?;
        builder = builder.redis(authority.into_iter().fold(redis, Redis::tls_authority));
    }
    let tls = peer_tls(settings)?;
    if tls.is_some() && settings.peers.iter().any(|peer| peer.url().starts_with("http://")) {
        return Err("with --peer-tls-cert, the URLs in --peers must start with https://".into());
    }
    if let Some(path) = &settings.peers_file {
        let file = PeersFile::new(path);
        builder = builder.peers(file.read()?).discover(file.watch());
    } else if let Some(name) = &settings.peers_dns {
        let dns = dns(name, settings)?.scheme(if tls.is_some() { "https" } else { "http" });
        builder = builder.discover(dns.watch());
    }
    let cluster = tls.into_iter().fold(builder, ClusterBuilder::tls).build()?;
    if has_others && settings.peer_listen.is_none() {
        return Err("peers need --peer-listen, the address at which they reach this node".into());
    }
    Ok(cluster)
}

/// The same after a restart, so that the node gets its keys back, and different on each node.
fn default_id(settings: &Settings) -> String {
    let address = settings.peer_listen.unwrap_or(settings.listen);
    if !address.ip().is_unspecified() {
        return address.to_string();
    }
    let from_kernel = std::fs::read_to_string("/proc/sys/kernel/hostname").ok();
    let host = from_kernel
        .or_else(|| ["HOSTNAME", "COMPUTERNAME"].iter().find_map(|name| std::env::var(name).ok()));
    let host = host.unwrap_or_else(|| format!("{:08x}", fastrand::u32(..)));
    format!("{}:{}", host.trim(), address.port())
}

pub(crate) fn secrets(settings: &Settings) -> Result<Vec<String>> {
    let given = [&settings.secret, &settings.previous_secret].into_iter().flatten();
    // Trimmed like a file's lines: a variable made from a file often keeps its final newline.
    let given = given.map(|secret| secret.trim().to_owned());
    let from_file = settings.secret_file.as_deref().map(files::secrets).transpose()?;
    Ok(from_file.into_iter().flatten().chain(given).collect())
}

fn dns(name: &str, settings: &Settings) -> Result<Dns> {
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
    Ok(settings.dns_server.into_iter().fold(dns, Dns::server))
}

fn peer_tls(settings: &Settings) -> Result<Option<Tls>> {
    let (cert, key, authority) =
        match (&settings.peer_tls_cert, &settings.peer_tls_key, &settings.peer_tls_ca) {
            (Some(cert), Some(key), Some(ca)) => {
                (files::text(cert)?, files::text(key)?, files::text(ca)?)
            }
            (None, None, None) if !settings.peer_tls_mutual && settings.peer_tls_name.is_none() => {
                return Ok(None);
            }
            _ => return Err(
                "TLS between peers needs all of --peer-tls-cert, --peer-tls-key and --peer-tls-ca"
                    .into(),
            ),
        };
    let make = if settings.peer_tls_mutual { Tls::mutual } else { Tls::new };
    let tls = make(cert.as_bytes(), key.as_bytes(), authority.as_bytes())?;
    Ok(Some(settings.peer_tls_name.iter().try_fold(tls, |tls, name| tls.server_name(name))?))
}

fn cache(cluster: &Cluster, settings: &Settings) -> Result<ClusterCacheLayer<Http>> {
    let set_cookie = match settings.set_cookie {
        Cookies::Bypass => SetCookie::Bypass,
        Cookies::Strip => SetCookie::Strip,
        Cookies::Share => SetCookie::Share,
    };
    let mut cache = ClusterCacheLayer::http(cluster, "http")
        .memory(settings.memory)
        // The origin's own timeout comes first, and says more.
        .load_timeout(settings.origin_timeout + Duration::from_secs(1))
        .max_loads(settings.max_loads)
        .max_waiters(settings.max_waiters)
        .max_variants(settings.max_variants)
        .stale_while_revalidate(settings.stale_while_revalidate)
        .stale_if_error(settings.stale_if_error)
        .stale_with_s_maxage(settings.stale_with_s_maxage)
        .cdn_cache_control(settings.cdn_cache_control)
        .obey_clients(settings.obey_clients)
        .invalidate_on_write(settings.invalidate_on_write)
        .set_cookie(set_cookie)
        // Origins redirect by this header, and rarely say so in Vary.
        .vary("x-forwarded-proto");
    cache =
        settings.max_entry_size.into_iter().fold(cache, |cache, size| cache.max_entry_size(size));
    cache = settings.default_ttl.into_iter().fold(cache, |cache, ttl| cache.ttl(ttl));
    cache = settings
        .drop_query
        .iter()
        .fold(cache, |cache, name| cache.drop_query_parameter(name.trim()));
    cache = settings.key_header.iter().fold(cache, |cache, name| cache.key_header(name));
    cache = settings.key_cookie.iter().fold(cache, |cache, name| cache.key_cookie(name.trim()));
    if settings.sort_query {
        cache = cache.sort_query();
    }
    if !settings.preserve_host {
        cache = cache.ignore_host();
    }
    Ok(cache.build()?)
}

fn admin(cluster: &Cluster, settings: &Settings) -> Result<Admin> {
    match files::admin_token(settings.admin_token.as_ref(), settings.admin_token_file.as_deref())? {
        Some(token) => Ok(Admin::with_token(cluster, token.trim())?),
        None if settings.admin_listen.is_none_or(|address| address.ip().is_loopback()) => Ok(Admin::on_loopback(cluster)),
        None => Err("an admin port beyond loopback needs a token: set CLUSTER_CACHE_ADMIN_TOKEN or --admin-token-file".into()),
    }
}

fn public_tls(settings: &Settings) -> Result<Option<TlsAcceptor>> {
    let (cert, key) = match (&settings.tls_cert, &settings.tls_key) {
        (Some(cert), Some(key)) => (cert, key),
        (None, None) => return Ok(None),
        _ => return Err("--tls-cert and --tls-key go together".into()),
    };
    let private_key = PrivateKeyDer::from_pem_slice(files::text(key)?.as_bytes())
        .map_err(|error| format!("{}: no PEM private key: {error}", key.display()))?;
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(files::certificates(cert)?, private_key)
        .map_err(|error| format!("--tls-cert and --tls-key: {error}"))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Some(Arc::new(config).into()))
}
