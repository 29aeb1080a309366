//! Where Redis is, and how to use it.

use std::{fmt, sync::Arc, time::Duration};

use http::uri::Authority;
use percent_encoding::percent_decode_str;

use crate::{BoxError, ConfigError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Topology {
    Single,
    /// The hosts are Sentinels, which know the master by this name.
    Sentinel(String),
    Cluster,
}

type Renew = dyn Fn(Redis) -> Result<Redis, BoxError> + Send + Sync;

/// How to reach Redis 6.2 or later. Its `Debug` output leaves the passwords out.
#[derive(Clone)]
#[must_use]
pub struct Redis {
    pub(super) topology: Topology,
    pub(super) hosts: Vec<(String, u16)>,
    pub(super) tls: bool,
    pub(super) authority: Option<Vec<u8>>,
    /// The client's certificate chain, and its key.
    pub(super) identity: Option<(Vec<u8>, Vec<u8>)>,
    /// Reads the certificates again, before each new connection.
    pub(crate) renew: Option<Arc<Renew>>,
    pub(super) user: Option<String>,
    pub(super) password: Option<String>,
    pub(super) sentinel_password: Option<String>,
    pub(super) database: u16,
    pub(super) namespace: String,
    pub(super) channel: Option<String>,
    pub(super) timeout: Duration,
    pub(super) read_only: bool,
    pub(super) outside_writers: bool,
}

/// The URL is never quoted: any part of a malformed one may be the password.
fn invalid(why: &str) -> ConfigError {
    ConfigError::new(format!("the Redis URL {why}"))
}

fn unescape(text: &str) -> Result<Option<String>, ConfigError> {
    let text = percent_decode_str(text).decode_utf8().map_err(|_| invalid("is not UTF-8"))?;
    Ok((!text.is_empty()).then(|| text.into()))
}

impl Redis {
    /// Reads one of these, with `rediss` in place of `redis` for TLS:
    ///
    /// ```text
    /// redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]
    /// redis+sentinel://[[USER]:PASSWORD@]HOST[:PORT],../MASTER[/DATABASE][?sentinel_password=..]
    /// redis+cluster://[[USER]:PASSWORD@]HOST[:PORT],..
    /// ```
    pub fn new(url: &str) -> Result<Self, ConfigError> {
        let schemes = || {
            invalid("must start with redis://, rediss://, redis+sentinel:// or redis+cluster://")
        };
        let (scheme, rest) = url.trim().split_once("://").ok_or_else(schemes)?;
        let (scheme, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, "sentinel_password="));
        let sentinel_password = query
            .strip_prefix("sentinel_password=")
            .ok_or_else(|| invalid("has an unknown parameter"))?;
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let mut path = path.split('/').filter(|part| !part.is_empty());
        let (topology, default_port) = match (scheme, kind) {
            ("redis" | "rediss", "") => (Topology::Single, 6379),
            ("redis" | "rediss", "cluster") => (Topology::Cluster, 6379),
            ("redis" | "rediss", "sentinel") => {
                let master = unescape(path.next().unwrap_or_default())?;
                (
                    Topology::Sentinel(
                        master.ok_or_else(|| invalid("needs the master's name after the hosts"))?,
                    ),
                    26379,
                )
            }
            _ => return Err(schemes()),
        };
        let host = |text: &str| {
            let authority = text.parse::<Authority>().ok().filter(|a| !a.host().is_empty())?;
            let port =
                if text == authority.host() { default_port } else { authority.port_u16()? };
            Some((authority.host().trim_matches(['[', ']']).to_owned(), port))
        };
        let hosts: Vec<_> = hosts
            .split(',')
            .map(host)
            .collect::<Option<_>>()
            .ok_or_else(|| invalid("has a bad host or port"))?;
        let database = path
            .next()
            .map_or(Some(0), |number| number.parse().ok())
            .filter(|_| path.next().is_none());
        if topology == Topology::Single && hosts.len() > 1 {
            return Err(invalid(
                "has several hosts, so it needs redis+sentinel:// or redis+cluster://",
            ));
        }
        Ok(Self {
            topology,
            hosts,
            tls: scheme == "rediss",
            authority: None,
            identity: None,
            renew: None,
            user: unescape(user)?,
            password: unescape(password)?,
            sentinel_password: unescape(sentinel_password)?,
            database: database
                .ok_or_else(|| invalid("must end in a database number, if anything"))?,
            namespace: "default".into(),
            channel: None,
            timeout: Duration::from_millis(500),
            read_only: false,
            outside_writers: false,
        })
    }

    /// Reads the URL in `CLUSTER_CACHE_REDIS`, and is `None` without it. Variables with the
    /// endings `_USER`, `_PASSWORD`, `_DATABASE`, `_NAMESPACE`, `_CHANNEL` and `_TIMEOUT_MS`
    /// override its settings.
    pub fn from_env() -> Result<Option<Self>, ConfigError> {
        Self::from_variables(|ending| std::env::var(format!("CLUSTER_CACHE_REDIS{ending}")).ok())
    }

    fn from_variables(read: impl Fn(&str) -> Option<String>) -> Result<Option<Self>, ConfigError> {
        let read = |ending: &str| read(ending).filter(|value| !value.is_empty());
        let number = |ending: &str| {
            let wrong = |_| {
                ConfigError::new(format!(
                    "CLUSTER_CACHE_REDIS{ending} must be a number up to 65535"
                ))
            };
            read(ending).map(|text| text.trim().parse::<u16>().map_err(wrong)).transpose()
        };
        let Some(mut redis) = read("").map(|url| Self::new(&url)).transpose()? else {
            return Ok(None);
        };
        redis = read("_USER").into_iter().fold(redis, Self::user);
        redis = read("_PASSWORD").into_iter().fold(redis, Self::password);
        redis = read("_NAMESPACE").into_iter().fold(redis, Self::namespace);
        redis = read("_CHANNEL").into_iter().fold(redis, Self::channel);
        redis = number("_DATABASE")?.into_iter().fold(redis, Self::database);
        let timeout = number("_TIMEOUT_MS")?.map(|millis| Duration::from_millis(millis.into()));
        Ok(Some(timeout.into_iter().fold(redis, Self::timeout)))
    }

    /// The ACL user.
    pub fn user(mut self, user: impl Into<String>) -> Self {
        self.user = Some(user.into());
        self
    }

    /// The password.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(password.into());
        self
    }

    /// The database number. Redis Cluster has only 0.
    pub fn database(mut self, database: u16) -> Self {
        self.database = database;
        self
    }

    /// Trusts this PEM authority for a `rediss` URL, in place of the system's.
    pub fn tls_authority(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.authority = Some(pem.into());
        self
    }

    /// Shows this PEM certificate chain and key to a `rediss` server, which asks for one unless it
    /// is told not to.
    pub fn tls_identity(mut self, chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        self.identity = Some((chain.into(), key.into()));
        self
    }

    /// Keeps apart the fleets that share a Redis. It is `default` unless set.
    pub fn namespace(mut self, namespace: impl Into<String>) -> Self {
        self.namespace = namespace.into();
        self
    }

    /// The channel for events, `cluster-cache:NAMESPACE` unless set.
    pub fn channel(mut self, channel: impl Into<String>) -> Self {
        self.channel = Some(channel.into());
        self
    }

    /// How long a command may take before Redis counts as down: 500 ms unless set, from 1 ms to
    /// a minute.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.clamp(Duration::from_millis(1), Duration::from_secs(60));
        self
    }

    /// Says that processes outside the ring write to this namespace. A member that finds that it
    /// has missed events in Redis then drops its entries, even if it has yet to see such a writer.
    pub fn outside_writers(mut self) -> Self {
        self.outside_writers = true;
        self
    }

    /// Makes this a reader, which never writes to Redis. What it loads stays in its own memory,
    /// and `set` and removals fail with [`WriteError::ReadOnly`](crate::WriteError::ReadOnly).
    pub fn read_only(mut self) -> Self {
        self.read_only = true;
        self
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis")
            .field("topology", &self.topology)
            .field("hosts", &self.hosts)
            .field("namespace", &self.namespace)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn reads_each_form() {
        let single = Redis::new("rediss://me:p%40ss:w@rd@[::1]/3").unwrap();
        assert_eq!(
            (single.user.unwrap(), single.password.unwrap()),
            ("me".into(), "p@ss:w@rd".into())
        );
        assert_eq!(
            (single.hosts, single.database, single.tls),
            (vec![("::1".into(), 6379)], 3, true)
        );
        let sentinel = Redis::new("redis+sentinel://a,b:1/main/2?sentinel_password=s").unwrap();
        assert_eq!((sentinel.topology, sentinel.database), (Topology::Sentinel("main".into()), 2));
        assert_eq!(
            (sentinel.hosts, sentinel.sentinel_password),
            (vec![("a".into(), 26379), ("b".into(), 1)], Some("s".into()))
        );
        for url in [
            "",
            "localhost:6379",
            "http://a",
            "redis://",
            "redis://a:x",
            "redis://a,b",
            "redis://a/x",
            "redis+sentinel://a",
        ] {
            assert!(Redis::new(url).is_err(), "{url}");
        }
    }

    #[test]
    fn variables_override_the_url() {
        let variables = |set: &'static [(&str, &str)]| {
            Redis::from_variables(|name| set.iter().find(|v| v.0 == name).map(|v| v.1.into()))
        };
        let redis = variables(&[
            ("", "redis://:old@a/1"),
            ("_PASSWORD", "new"),
            ("_DATABASE", "2"),
            ("_CHANNEL", "c"),
            ("_TIMEOUT_MS", "9"),
        ]);
        let Redis { password, database, channel, timeout, .. } = redis.unwrap().unwrap();
        assert_eq!(
            (password.unwrap(), database, channel.unwrap(), timeout.as_millis()),
            ("new".into(), 2, "c".into(), 9)
        );
        assert!(
            variables(&[]).unwrap().is_none()
                && variables(&[("", "redis://a"), ("_DATABASE", "x")]).is_err()
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn the_password_is_never_shown(before in "[a-z:/@?+]{0,3}", after in "[a-z:/@?%,]{0,6}", host in "[a-z0-9:/,]{0,6}") {
            let shown = format!("{:?}", Redis::new(&format!("redis://:{before}hunter2{after}@{host}")));
            prop_assert!(!shown.contains("hunter2"));
        }
    }
}
