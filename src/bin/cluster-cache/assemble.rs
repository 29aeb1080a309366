//! Turns settings into a cluster, a cache and an admin service.

use std::sync::Arc;

use cluster_cache::{
    Cluster, ClusterCacheLayer,
    admin::Admin,
    http::{Http, Sliced},
    internal::{ClusterSettings, admin_for_port},
};
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{PrivateKeyDer, pem::PemObject},
};

use crate::{
    Result, files,
    routes::{Routes, Table},
    settings::Settings,
};

/// Everything that the proxy needs but its sockets.
pub(crate) struct Parts {
    pub(crate) cluster: Cluster,
    pub(crate) routes: Routes,
    pub(crate) admin: Admin,
    pub(crate) tls: Option<Arc<ServerConfig>>,
}

pub(crate) fn parts(settings: &Settings) -> Result<Parts> {
    let cluster = cluster(settings)?;
    let table = Table::new(&cluster, settings, true)?;
    let (routes, admin) =
        (Routes::new(cache(&cluster, settings)?, table), admin(&cluster, settings)?);
    Ok(Parts { cluster, routes, admin, tls: public_tls(settings)? })
}

fn cluster(settings: &Settings) -> Result<Cluster> {
    let settings = settings.clone();
    let settings = ClusterSettings {
        id: settings.id,
        peer_listen: settings.peer_listen,
        peers: settings.peers,
        peers_file: settings.peers_file,
        peers_dns: settings.peers_dns,
        dns_server: settings.dns_server,
        secret: settings.secret,
        previous_secret: settings.previous_secret,
        secret_file: settings.secret_file,
        insecure_without_secret: settings.insecure_without_secret,
        peer_tls_cert: settings.peer_tls_cert,
        peer_tls_key: settings.peer_tls_key,
        peer_tls_ca: settings.peer_tls_ca,
        peer_tls_name: settings.peer_tls_name,
        peer_tls_mutual: settings.peer_tls_mutual,
        redis: settings.redis,
        redis_outside_writers: settings.redis_outside_writers,
        redis_ca: settings.redis_ca,
        redis_cert: settings.redis_cert,
        redis_key: settings.redis_key,
        disk: settings.disk,
        disk_size: settings.disk_size,
        require_challenge: settings.require_challenge,
        invalidation_log: settings.invalidation_log,
        cluster_name: Some(settings.cluster_name),
        listen: Some(settings.listen),
        redis_timeout: Some(settings.redis_timeout),
    };
    let cluster = settings.builder()?.build()?;
    settings.check_peer_port(cluster.id())?;
    Ok(cluster)
}

/// What all routes share. `rule.rs` has the rest.
fn cache(cluster: &Cluster, settings: &Settings) -> Result<ClusterCacheLayer<Http<Sliced>>> {
    let mut cache = ClusterCacheLayer::http(cluster, "http")
        .slices()
        .memory(settings.memory)
        .load_timeout(settings.load_timeout())
        .max_loads(settings.max_loads)
        .max_waiters(settings.max_waiters)
        .back_off(settings.back_off)
        .max_retry_after(settings.max_retry_after)
        .max_variants(settings.max_variants);
    cache =
        settings.max_entry_size.into_iter().fold(cache, |cache, size| cache.max_entry_size(size));
    cache = settings.soft_timeout.into_iter().fold(cache, |cache, time| cache.soft_timeout(time));
    if let Some(loads) = settings.concurrent_loads {
        cache = cache.concurrent_loads(loads as usize, settings.queue_timeout);
    }
    Ok(cache.build()?)
}

fn admin(cluster: &Cluster, settings: &Settings) -> Result<Admin> {
    let token =
        files::admin_token(settings.admin_token.as_ref(), settings.admin_token_file.as_deref())?;
    Ok(admin_for_port(cluster, settings.admin_listen, token)?)
}

pub(crate) fn public_tls(settings: &Settings) -> Result<Option<Arc<ServerConfig>>> {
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
    Ok(Some(Arc::new(config)))
}
