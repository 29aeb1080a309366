//! Reading a node's settings from the environment.

use std::{ffi::OsString, fmt::Display, path::PathBuf};

use super::{Result, cluster::ClusterSettings, units};
use crate::{Cluster, ClusterBuilder, ConfigError, cluster::Stopping};

const PREFIX: &str = "CLUSTER_CACHE_";

impl Cluster {
    /// Starts a node from the proxy's `CLUSTER_CACHE_*` variables, and serves its peer port. With
    /// none set, it is a cluster of one. See [`ClusterBuilder::from_env`].
    pub fn from_env() -> Result<Self, ConfigError> {
        ClusterBuilder::from_env()?.build()
    }
}

impl ClusterBuilder {
    /// Takes the settings from the environment. The node that it builds serves its peer port by
    /// itself, until it is shut down or dropped. Each name starts with `CLUSTER_CACHE_`.
    ///
    /// | Variable | Meaning |
    /// |---|---|
    /// | `PEER_LISTEN` | The address of this node's peer port |
    /// | `PEERS`, `PEERS_FILE` or `PEERS_DNS` | The members: `ID=URL,..`, a file of those, or a DNS name |
    /// | `SECRET`, `PREVIOUS_SECRET`, `SECRET_FILE` | What members prove themselves with |
    /// | `ID`, `CLUSTER_NAME` | This node's id, by default its host name and peer port; the cluster's name |
    /// | `SHUTDOWN_DELAY`, `SHUTDOWN_TIMEOUT` | See [`Cluster::run_until_signal`] |
    /// | `DISK`, `DISK_SIZE`, `PEER_TLS_*`, `REDIS`, `REDIS_*`, `DNS_SERVER`, `INVALIDATION_LOG`, `REQUIRE_CHALLENGE`, `INSECURE_WITHOUT_SECRET` | As for the proxy |
    ///
    /// A disk, DNS, TLS and Redis need the crate's features `disk`, `dns`, `tls` and `redis`.
    pub fn from_env() -> Result<Self, ConfigError> {
        Variables::of_process().builder().map_err(Variables::explain)
    }
}

pub(crate) struct Variables(fn(&str) -> Option<OsString>);

impl Variables {
    pub(crate) fn of_process() -> Self {
        Self(|name| std::env::var_os(name))
    }

    /// Names each flag in `error` as its variable.
    pub(crate) fn explain(error: impl Display) -> ConfigError {
        let rename = |word: &str| match word.strip_prefix("--") {
            Some(flag) => format!("{PREFIX}{}", flag.replace('-', "_").to_uppercase()),
            None => word.to_owned(),
        };
        ConfigError::new(error.to_string().split(' ').map(rename).collect::<Vec<_>>().join(" "))
    }

    /// An empty secret is an error, so it is not taken for an unset one.
    pub(crate) fn secret(&self, name: &str) -> Result<Option<String>> {
        let text = (self.0)(&format!("{PREFIX}{name}")).map(OsString::into_string).transpose();
        Ok(text.map_err(|_| format!("{PREFIX}{name} is not UTF-8"))?)
    }

    /// Templates often leave a variable empty to mean unset.
    fn text(&self, name: &str) -> Result<Option<String>> {
        Ok(self.secret(name)?.filter(|text| !text.is_empty()))
    }

    pub(crate) fn path(&self, name: &str) -> Option<PathBuf> {
        (self.0)(&format!("{PREFIX}{name}")).filter(|path| !path.is_empty()).map(PathBuf::from)
    }

    pub(crate) fn parse<T, E: Display>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        let parsed = self.text(name)?.map(|text| parse(&text)).transpose();
        Ok(parsed.map_err(|why| format!("{PREFIX}{name}: {why}"))?)
    }

    fn switch(&self, name: &str) -> Result<bool> {
        let parse = |text: &str| match &*text.to_lowercase() {
            "true" | "t" | "yes" | "y" | "on" | "1" => Ok(true),
            "false" | "f" | "no" | "n" | "off" | "0" => Ok(false),
            _ => Err("write true or false"),
        };
        Ok(self.parse(name, parse)?.unwrap_or(false))
    }

    fn builder(&self) -> Result<ClusterBuilder> {
        let members = |list: &str| list.split(',').map(str::parse).collect::<Result<_, _>>();
        let settings = ClusterSettings {
            id: self.text("ID")?,
            cluster_name: self.text("CLUSTER_NAME")?,
            listen: None,
            peer_listen: self.parse("PEER_LISTEN", units::address)?,
            peers: self.parse("PEERS", members)?.unwrap_or_default(),
            peers_file: self.path("PEERS_FILE"),
            peers_dns: self.text("PEERS_DNS")?,
            dns_server: self.parse("DNS_SERVER", units::address)?,
            secret: self.secret("SECRET")?,
            previous_secret: self.secret("PREVIOUS_SECRET")?,
            secret_file: self.path("SECRET_FILE"),
            insecure_without_secret: self.switch("INSECURE_WITHOUT_SECRET")?,
            require_challenge: self.switch("REQUIRE_CHALLENGE")?,
            invalidation_log: self.parse("INVALIDATION_LOG", units::size)?,
            peer_tls_cert: self.path("PEER_TLS_CERT"),
            peer_tls_key: self.path("PEER_TLS_KEY"),
            peer_tls_ca: self.path("PEER_TLS_CA"),
            peer_tls_name: self.text("PEER_TLS_NAME")?,
            peer_tls_mutual: self.switch("PEER_TLS_MUTUAL")?,
            redis: self.secret("REDIS")?,
            redis_timeout: self.parse("REDIS_TIMEOUT", units::timeout)?,
            redis_outside_writers: self.switch("REDIS_OUTSIDE_WRITERS")?,
            redis_ca: self.path("REDIS_CA"),
            redis_cert: self.path("REDIS_CERT"),
            redis_key: self.path("REDIS_KEY"),
            disk: self.path("DISK"),
            disk_size: self.parse("DISK_SIZE", units::size)?,
        };
        let usual = Stopping::default();
        let stopping = Stopping {
            delay: self.parse("SHUTDOWN_DELAY", units::duration)?.unwrap_or(usual.delay),
            timeout: self.parse("SHUTDOWN_TIMEOUT", units::duration)?.unwrap_or(usual.timeout),
        };
        let builder = settings.builder()?.stopping(stopping);
        settings.check_peer_port(settings.id.as_deref().unwrap_or_default())?;
        let Some(address) = settings.peer_listen else { return Ok(builder) };
        Ok(builder.peer_port(Self::listen("PEER_LISTEN", address)?))
    }

    pub(crate) fn listen(
        name: &str,
        address: std::net::SocketAddr,
    ) -> Result<tokio::net::TcpListener> {
        tokio::runtime::Handle::try_current()
            .map_err(|_| format!("a node with {PREFIX}{name} must start inside a Tokio runtime"))?;
        let listen = || {
            let socket = std::net::TcpListener::bind(address)?;
            socket.set_nonblocking(true)?;
            socket.try_into()
        };
        Ok(listen()
            .map_err(|error| format!("{PREFIX}{name}: cannot listen on {address}: {error}"))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    macro_rules! build {
        ($($name:literal = $value:literal),*) => {{
            let lookup = |name: &str| {
                let all: &[(&str, &str)] = &[$(($name, $value)),*];
                let found = all.iter().find(|(set, _)| name.strip_prefix(PREFIX) == Some(set));
                found.map(|(_, value)| value.into())
            };
            let builder = Variables(lookup).builder().map_err(Variables::explain);
            builder.and_then(ClusterBuilder::build).map_err(|error| error.to_string())
        }};
    }

    #[test]
    fn with_nothing_set_it_is_one_node_and_needs_no_runtime() {
        assert_eq!(build!("PEERS" = "", "ID" = "").unwrap().members().len(), 1);
    }

    #[tokio::test]
    async fn an_error_names_the_variable() {
        for (built, expected) in [
            (build!("PEER_LISTEN" = "7000"), "CLUSTER_CACHE_PEER_LISTEN: write an address"),
            (
                build!("PEERS" = "http://127.0.0.1:1"),
                "set CLUSTER_CACHE_SECRET, CLUSTER_CACHE_SECRET_FILE",
            ),
            (
                build!("PEERS" = "http://127.0.0.1:1", "SECRET" = "s"),
                "need CLUSTER_CACHE_PEER_LISTEN,",
            ),
            (build!("PEERS" = "a=b"), "CLUSTER_CACHE_PEERS: the peer URL"),
            (build!("INVALIDATION_LOG" = "1GiB"), "CLUSTER_CACHE_INVALIDATION_LOG must be from"),
            (build!("SECRET" = ""), "secret is empty"),
            (
                build!("PEER_TLS_MUTUAL" = "maybe"),
                "CLUSTER_CACHE_PEER_TLS_MUTUAL: write true or false",
            ),
            (build!("SHUTDOWN_DELAY" = "soon"), "CLUSTER_CACHE_SHUTDOWN_DELAY: write a duration"),
        ] {
            let error = built.unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
