//! Every setting of the proxy. Each is a flag, a variable and a key of the configuration file.

pub(crate) mod commands;
mod route;
mod written;

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, ValueEnum, value_parser};
use cluster_cache::Member;

pub(crate) use self::route::{Cookies, OriginSettings, RouteSettings, RuleSettings};
pub(crate) use self::written::{Written, is_list};
use crate::units::{address, duration, size, timeout};

/// The settings whose values are never printed.
pub(crate) const SECRETS: [&str; 4] = ["secret", "previous_secret", "admin_token", "redis"];

#[derive(Args, Clone)]
pub(crate) struct Settings {
    /// A TOML file of these settings and of routes, read again on SIGHUP. Flags and variables override it
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) origin: OriginSettings,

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
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = memory, help_heading = "Cache")]
    pub(crate) memory: usize,
    /// Keep entries in this folder too, where they outlive a restart. It is for this node alone
    #[arg(long, value_name = "DIR", help_heading = "Cache")]
    pub(crate) disk: Option<PathBuf>,
    /// The bytes that --disk may take
    #[arg(long, value_name = "SIZE", value_parser = disk_size, help_heading = "Cache")]
    pub(crate) disk_size: Option<usize>,
    /// The largest body that is stored in one piece [default: an eighth of --memory, up to 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Cache")]
    pub(crate) max_entry_size: Option<usize>,
    #[command(flatten)]
    pub(crate) rule: RuleSettings,
    /// The variants kept for one URL
    #[arg(long, value_name = "N", default_value = "32", value_parser = count, help_heading = "Cache")]
    pub(crate) max_variants: usize,
    /// Misses under way at once. More get a 503
    #[arg(long, value_name = "N", default_value = "10000", value_parser = count, help_heading = "Cache")]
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
    /// Refuse members of the first release, which send a token in place of answering a challenge
    #[arg(long, help_heading = "Cluster")]
    pub(crate) require_challenge: bool,
    /// The recent purges that are kept for members that missed them, at most 16MiB [default: 8MiB]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Cluster")]
    pub(crate) invalidation_log: Option<usize>,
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
    /// Show Redis this PEM certificate chain
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    pub(crate) redis_cert: Option<PathBuf>,
    /// The PEM key of --redis-cert
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    pub(crate) redis_key: Option<PathBuf>,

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

    /// The file's routes, in order.
    #[arg(skip)]
    pub(crate) routes: Vec<RouteSettings>,
    /// The text of each setting that has a value, by its flag.
    #[arg(skip)]
    pub(crate) written: Written,
}

impl Settings {
    /// For the requests that no route matches.
    pub(crate) fn default_route(&self) -> RouteSettings {
        let (origin, rule, (host, path, written)) =
            (self.origin.clone(), self.rule.clone(), Default::default());
        RouteSettings { host, path, origin, rule, written }
    }

    pub(crate) fn origins(&self) -> impl Iterator<Item = &OriginSettings> {
        self.routes.iter().map(|route| &route.origin).chain([&self.origin])
    }

    /// Longer than any origin's own timeout, which says more.
    pub(crate) fn load_timeout(&self) -> Duration {
        self.origins().map(|origin| origin.origin_timeout).max().unwrap_or_default()
            + Duration::from_secs(1)
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

fn memory(text: &str) -> Result<usize, String> {
    match size(text)? {
        ..1024 => Err("it must be at least 1 KiB: a bare number is bytes, so write 256MiB".into()),
        bytes => Ok(bytes),
    }
}

fn disk_size(text: &str) -> Result<usize, String> {
    Some(size(text)?)
        .filter(|&bytes| bytes >= 16 << 20)
        .ok_or_else(|| "it must be at least 16 MiB: write it like 20GiB".into())
}

fn count(text: &str) -> Result<usize, &'static str> {
    text.trim().parse().ok().filter(|&count| count > 0).ok_or("write a whole number above zero")
}
