//! Members from DNS.

use std::{net::SocketAddr, time::Duration};

use futures::{Stream, future::join_all, stream};
use tokio::time::sleep;

use super::resolver::{Asking, Resolver};
use crate::{BoxError, Member};

/// Members from A and AAAA records, as a Kubernetes headless service gives, or from SRV records,
/// as Consul does.
///
/// DNS gives addresses and no ids. Each member tells its id when it is reached, and this node
/// recognises its own address in the same way, so any id that is unique will do.
///
/// It asks over TCP where the server allows, since some trim their UDP answers and do not say so. A
/// name that is not fully qualified is tried in the system's search domains until one has it, and
/// from then on only there.
#[derive(Clone, Debug)]
#[must_use]
pub struct Dns {
    name: String,
    /// `None` for SRV records, which have their own.
    port: Option<u16>,
    scheme: String,
    server: Option<SocketAddr>,
    interval: Duration,
    prefers_ipv6: bool,
}

impl Dns {
    /// Every address of `name`, at `port`.
    pub fn addresses(name: impl Into<String>, port: u16) -> Self {
        Self { port: Some(port), ..Self::srv(name) }
    }

    /// Every address of every target in the SRV records of `name`.
    pub fn srv(name: impl Into<String>) -> Self {
        let interval = Duration::from_secs(2);
        Self {
            name: name.into(),
            port: None,
            scheme: "http".into(),
            server: None,
            interval,
            prefers_ipv6: false,
        }
    }

    /// The scheme of the members' URLs, `http` unless set.
    pub fn scheme(mut self, scheme: impl Into<String>) -> Self {
        self.scheme = scheme.into();
        self
    }

    /// Asks this server, in place of the system's.
    pub fn server(mut self, server: SocketAddr) -> Self {
        self.server = Some(server);
        self
    }

    /// How often to ask: every 2 seconds unless set, whatever the records' TTL.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval.max(Duration::from_millis(1));
        self
    }

    /// Takes a name's IPv6 addresses if it has both kinds, in place of its IPv4 ones.
    pub fn prefer_ipv6(mut self) -> Self {
        self.prefers_ipv6 = true;
        self
    }

    /// The result of each look-up.
    pub fn watch(self) -> impl Stream<Item = Result<Vec<Member>, BoxError>> + Send + 'static {
        let resolver = Resolver::new(self.server, self.prefers_ipv6);
        stream::unfold((self, resolver, true), |(dns, mut resolver, first)| async move {
            if !first {
                sleep(dns.interval).await;
            }
            let found = dns.look_up(&mut resolver).await;
            let found = found.map_err(|error| format!("{}: {error}", dns.name).into());
            Some((found, (dns, resolver, false)))
        })
    }

    async fn look_up(&self, resolver: &mut Resolver) -> Result<Vec<Member>, BoxError> {
        let member =
            |ip, port| Member::at(format!("{}://{}", self.scheme, SocketAddr::new(ip, port)));
        if let Some(port) = self.port {
            if let Ok(ip) = self.name.trim_matches(['[', ']']).parse() {
                return Ok(vec![member(ip, port)]);
            }
            let (_, addresses) = resolver.find(&self.name, Asking::addresses).await?;
            return Ok(addresses.into_iter().map(|ip| member(ip, port)).collect());
        }
        let (asking, targets) = resolver.find(&self.name, Asking::services).await?;
        let answers =
            join_all(targets.iter().map(|(host, _)| asking.clone().addresses(host.clone()))).await;
        let mut members = Vec::new();
        // A target may vanish between the two look-ups. An error would hide a member.
        for (addresses, (_, port)) in answers.into_iter().zip(targets) {
            members.extend(addresses?.into_iter().map(|ip| member(ip, port)));
        }
        if members.is_empty() {
            Err("no records found for its targets".into())
        } else {
            Ok(members)
        }
    }
}
