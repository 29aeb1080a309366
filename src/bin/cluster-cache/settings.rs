//! Every setting of the proxy. Each is a flag, a variable and a key of the configuration file.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, ValueEnum, value_parser};
use cluster_cache::Member;
use http::{HeaderName, Uri};

use crate::units::{address, duration, size, timeout};

/// The settings whose values are never printed.
pub(crate) const SECRETS: [&str; 4] = ["secret", "previous_secret", "admin_token", "redis"];

#[derive(Args, Clone)]
pub(crate) struct Settings {
    /// A TOML file of these settings. Flags and variables override it
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    /// The server to cache, as http://host:port or https://host:port
    #[arg(long, value_name = "URL", value_parser = origin, help_heading = "Origin")]
    pub(crate) origin: Option<Uri>,
    /// Send the client's Host to the origin, and make it part of the key
    #[arg(long, help_heading = "Origin")]
    pub(crate) preserve_host: bool,
    /// Trust this PEM authority for an https origin, in place of the system's
    #[arg(long, value_name = "FILE", help_heading = "Origin")]
    pub(crate) origin_ca: Option<PathBuf>,
    /// How long the origin may take to start its response
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = timeout, help_heading = "Origin")]
    pub(crate) origin_timeout: Duration,
    /// How long the origin may take to accept a connection
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = timeout, help_heading = "Origin")]
    pub(crate) connect_timeout: Duration,

    /// Misses that this node sends to the origin at once. More wait their turn [default: no limit]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), help_heading = "Origin")]
    pub(crate) concurrent_loads: Option<u32>,
    /// How long a miss may wait for that turn. Then it gets a stale response, or a 503
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration, help_heading = "Origin")]
    pub(crate) queue_timeout: Duration,
    /// Once the origin has taken this long, answer within stale-if-error while it goes on
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = "Origin")]
    pub(crate) soft_timeout: Option<Duration>,
    /// After a failure, how long a stale response answers before the origin is tried again
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration, help_heading = "Origin")]
    pub(crate) back_off: Duration,
    /// The longest Retry-After of a 429 or 503 that is honoured
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = duration, help_heading = "Origin")]
    pub(crate) max_retry_after: Duration,

    /// Where clients connect
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080", value_parser = address, help_heading = "Clients")]
    pub(crate) listen: SocketAddr,
    /// Serve clients over TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE", help_heading = "Clients")]
    pub(crate) tls_cert: Option<PathBuf>,
    /// The PEM key of --tls-cert
    #[arg(long, value_name = "FILE", help_heading = "Clients")]
    pub(crate) tls_key: Option<PathBuf>,
    /// How long a client may take to send a request head, stay idle, or stall a body
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = timeout, help_heading = "Clients")]
    pub(crate) client_timeout: Duration,
    /// Client connections at once. More are closed
    #[arg(long, value_name = "N", default_value = "50000", value_parser = value_parser!(u32).range(1..=10_000_000), help_heading = "Clients")]
    pub(crate) max_connections: u32,

    /// The bytes that this node may cache
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size, help_heading = "Cache")]
    pub(crate) memory: usize,
    /// The largest body that is stored [default: an eighth of --memory, up to 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Cache")]
    pub(crate) max_entry_size: Option<usize>,
    /// The lifetime of responses that state none
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = "Cache")]
    pub(crate) default_ttl: Option<Duration>,
    /// The lifetime of a 404 or 410 that states none [default: --default-ttl]
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = "Cache")]
    pub(crate) not_found_ttl: Option<Duration>,
    /// The stale-while-revalidate of responses that state none
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = duration, help_heading = "Cache")]
    pub(crate) stale_while_revalidate: Duration,
    /// The stale-if-error of responses that state none
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = duration, help_heading = "Cache")]
    pub(crate) stale_if_error: Duration,
    /// Let responses with s-maxage be served stale, which RFC 9111 forbids
    #[arg(long, help_heading = "Cache")]
    pub(crate) stale_with_s_maxage: bool,
    /// Follow CDN-Cache-Control
    #[arg(long, default_value = "true", help_heading = "Cache")]
    pub(crate) cdn_cache_control: bool,
    /// Let a client's no-cache or max-age pass over a fresh entry
    #[arg(long, help_heading = "Cache")]
    pub(crate) obey_clients: bool,
    /// What to do with a response that sets a cookie
    #[arg(long, value_name = "HOW", default_value = "bypass", help_heading = "Cache")]
    pub(crate) set_cookie: Cookies,
    /// Remove a URL on every member after a successful write to it
    #[arg(long, default_value = "true", help_heading = "Cache")]
    pub(crate) invalidate_on_write: bool,
    /// Query parameters to leave out of the key, such as utm_*
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', help_heading = "Cache")]
    pub(crate) drop_query: Vec<String>,
    /// Make the order of query parameters not matter
    #[arg(long, help_heading = "Cache")]
    pub(crate) sort_query: bool,
    /// Request headers to add to the key
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', value_parser = header_name, help_heading = "Cache")]
    pub(crate) key_header: Vec<HeaderName>,
    /// Cookies to add to the key
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', help_heading = "Cache")]
    pub(crate) key_cookie: Vec<String>,
    /// Cookies that mean nothing to the origin, such as _ga*
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', help_heading = "Cache")]
    pub(crate) ignore_cookie: Vec<String>,
    /// The only cookies that mean anything to the origin
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', help_heading = "Cache")]
    pub(crate) only_cookie: Vec<String>,
    /// Request headers that say who is asking, beside those whose names look so
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', value_parser = header_name, help_heading = "Cache")]
    pub(crate) credential_header: Vec<HeaderName>,
    /// Request headers that only look like credentials
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', value_parser = header_name, help_heading = "Cache")]
    pub(crate) not_a_credential: Vec<HeaderName>,
    /// The variants kept for one URL
    #[arg(long, value_name = "N", default_value = "32", help_heading = "Cache")]
    pub(crate) max_variants: usize,
    /// Misses under way at once. More get a 503
    #[arg(long, value_name = "N", default_value = "10000", help_heading = "Cache")]
    pub(crate) max_loads: usize,
    /// Requests waiting for one URL. More get a 503
    #[arg(long, value_name = "N", default_value = "100000", help_heading = "Cache")]
    pub(crate) max_waiters: usize,

    /// This node's id [default: the address of --peer-listen, or the host name and its port]
    #[arg(long, help_heading = "Cluster")]
    pub(crate) id: Option<String>,
    /// Members with another name are refused. It is also the namespace in Redis
    #[arg(long, value_name = "NAME", default_value = "default", help_heading = "Cluster")]
    pub(crate) cluster_name: String,
    /// Where the other members connect
    #[arg(long, value_name = "ADDRESS", value_parser = address, help_heading = "Cluster")]
    pub(crate) peer_listen: Option<SocketAddr>,
    /// Every member, this node among them
    #[arg(long, value_name = "ID=URL,..", value_delimiter = ',', help_heading = "Cluster")]
    pub(crate) peers: Vec<Member>,
    /// A watched file of members, one ID=URL a line
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    pub(crate) peers_file: Option<PathBuf>,
    /// Members from DNS: NAME or NAME:PORT for addresses, srv:NAME or _service._tcp.NAME for SRV
    #[arg(long, value_name = "NAME", help_heading = "Cluster")]
    pub(crate) peers_dns: Option<String>,
    /// Ask this DNS server for members, in place of the system's
    #[arg(long, value_name = "ADDRESS", value_parser = address, help_heading = "Cluster")]
    pub(crate) dns_server: Option<SocketAddr>,
    /// The secret that members share. Other users can read flags, so prefer the variable
    #[arg(long, help_heading = "Cluster")]
    pub(crate) secret: Option<String>,
    /// A second secret, accepted during a rotation
    #[arg(long, value_name = "SECRET", help_heading = "Cluster")]
    pub(crate) previous_secret: Option<String>,
    /// A watched file of secrets, one a line
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    pub(crate) secret_file: Option<PathBuf>,
    /// Let anyone who reaches the peer port read and change the cache
    #[arg(long, help_heading = "Cluster")]
    pub(crate) insecure_without_secret: bool,
    /// Use TLS between members, with this PEM certificate chain
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    pub(crate) peer_tls_cert: Option<PathBuf>,
    /// The PEM key of --peer-tls-cert
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    pub(crate) peer_tls_key: Option<PathBuf>,
    /// The PEM authority that signed the members' certificates
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    pub(crate) peer_tls_ca: Option<PathBuf>,
    /// The name in every member's certificate [default: the host of its URL]
    #[arg(long, value_name = "NAME", help_heading = "Cluster")]
    pub(crate) peer_tls_name: Option<String>,
    /// Require a certificate from callers too, so that no secret is needed
    #[arg(long, help_heading = "Cluster")]
    pub(crate) peer_tls_mutual: bool,
    /// Share entries through Redis, with or without members
    #[arg(long, value_name = "URL", help_heading = "Cluster")]
    pub(crate) redis: Option<String>,
    /// How long a Redis command may take before Redis counts as down
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = timeout, help_heading = "Cluster")]
    pub(crate) redis_timeout: Duration,
    /// Processes outside the ring purge through Redis, so drop all entries if its log is lost
    #[arg(long, help_heading = "Cluster")]
    pub(crate) redis_outside_writers: bool,
    /// Trust this PEM authority for Redis, in place of the system's
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    pub(crate) redis_ca: Option<PathBuf>,

    /// Where the status page, probes, metrics and purges are served
    #[arg(long, value_name = "ADDRESS", value_parser = address, help_heading = "Operation")]
    pub(crate) admin_listen: Option<SocketAddr>,
    /// The admin port's bearer token, which it needs beyond loopback
    #[arg(long, value_name = "TOKEN", help_heading = "Operation")]
    pub(crate) admin_token: Option<String>,
    /// A file that holds the admin token
    #[arg(long, value_name = "FILE", help_heading = "Operation")]
    pub(crate) admin_token_file: Option<PathBuf>,
    /// Worker threads [default: one a core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024), help_heading = "Operation")]
    pub(crate) threads: Option<u16>,
    /// After SIGTERM, how long to go on accepting clients while /readyz fails
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = duration, help_heading = "Operation")]
    pub(crate) shutdown_delay: Duration,
    /// Then, how long to finish requests and hand entries over
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = duration, help_heading = "Operation")]
    pub(crate) shutdown_timeout: Duration,
    /// The format of the log, which goes to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text", help_heading = "Operation")]
    pub(crate) log_format: LogFormat,
    /// error, warn, info, debug or trace, and MODULE=LEVEL pairs
    #[arg(long, value_name = "LEVEL", default_value = "info", help_heading = "Operation")]
    pub(crate) log_level: String,
    /// Log every request, without its query
    #[arg(long, help_heading = "Operation")]
    pub(crate) access_log: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Cookies {
    /// Do not cache it
    Bypass,
    /// Cache it without the cookie
    Strip,
    /// Cache it, and give every client the cookie
    Share,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

fn origin(text: &str) -> Result<Uri, &'static str> {
    let uri: Uri = text.trim().parse().map_err(|_| "write a URL such as http://127.0.0.1:9000")?;
    let authority = uri.authority().filter(|authority| !authority.host().is_empty());
    match (uri.scheme_str(), authority) {
        (_, Some(authority)) if authority.as_str().contains('@') => {
            Err("leave the user name and password out")
        }
        (_, Some(a)) if a.as_str() != a.host() && a.port().is_none() => {
            Err("the port must be from 0 to 65535")
        }
        (Some("http" | "https"), Some(_)) if uri.path() == "/" && uri.query().is_none() => Ok(uri),
        (Some("http" | "https"), Some(_)) => Err("leave the path out: requests keep their own"),
        _ => Err("start it with http:// or https://"),
    }
}

fn header_name(text: &str) -> Result<HeaderName, &'static str> {
    text.trim().parse().map_err(|_| "that is not a header name")
}
