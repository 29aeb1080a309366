//! Members from DNS.

use std::{net::SocketAddr, time::Duration};

use futures::{Stream, future::join_all, stream};
use hickory_resolver::{
    TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig},
    net::runtime::TokioRuntimeProvider,
    proto::rr::RData,
};
use tokio::time::sleep;

use crate::{BoxError, Member};

/// Members from A and AAAA records, as a Kubernetes headless service gives, or from SRV records,
/// as Consul does.
///
/// DNS gives addresses and no ids. Each member tells its id when it is reached, and this node
/// recognises its own address in the same way, so any id that is unique will do.
#[derive(Clone, Debug)]
#[must_use]
pub struct Dns {
    name: String,
    /// `None` for SRV records, which have their own.
    port: Option<u16>,
    scheme: String,
    server: Option<SocketAddr>,
    interval: Duration,
}

impl Dns {
    /// Every address of `name`, at `port`.
    pub fn addresses(name: impl Into<String>, port: u16) -> Self {
        Self { port: Some(port), ..Self::srv(name) }
    }

    /// Every address of every target in the SRV records of `name`.
    pub fn srv(name: impl Into<String>) -> Self {
        let interval = Duration::from_secs(2);
        Self { name: name.into(), port: None, scheme: "http".into(), server: None, interval }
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

    /// The result of each look-up.
    pub fn watch(self) -> impl Stream<Item = Result<Vec<Member>, BoxError>> + Send + 'static {
        stream::unfold((self, true), |(dns, first)| async move {
            if !first {
                sleep(dns.interval).await;
            }
            let found =
                dns.look_up().await.map_err(|error| format!("{}: {error}", dns.name).into());
            Some((found, (dns, false)))
        })
    }

    async fn look_up(&self) -> Result<Vec<Member>, BoxError> {
        let resolver = self.resolver()?;
        let targets = match self.port {
            Some(port) => vec![(self.name.clone(), port)],
            None => {
                let records = resolver.srv_lookup(self.name.as_str()).await?;
                let targets = records.answers().iter().filter_map(|record| match &record.data {
                    RData::SRV(srv) if !srv.target.is_root() => {
                        Some((srv.target.to_ascii(), srv.port))
                    }
                    _ => None,
                });
                targets.collect()
            }
        };
        let answers =
            join_all(targets.iter().map(|(host, _)| resolver.lookup_ip(host.as_str()))).await;
        let mut members = Vec::new();
        for (answer, &(_, port)) in answers.into_iter().zip(&targets) {
            match answer {
                Ok(addresses) => {
                    let url = |ip| format!("{}://{}", self.scheme, SocketAddr::new(ip, port));
                    members.extend(addresses.iter().map(url).map(Member::at));
                }
                // A target may vanish between the two look-ups. Any other error hides a member.
                Err(error) if error.is_no_records_found() && targets.len() > 1 => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(members)
    }

    /// A new one each time, so that nothing is cached and a changed `resolv.conf` is seen.
    fn resolver(&self) -> Result<TokioResolver, BoxError> {
        let mut builder = match self.server {
            None => TokioResolver::builder_tokio()?,
            Some(address) => {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server
                    .connections
                    .iter_mut()
                    .for_each(|connection| connection.port = address.port());
                let config = ResolverConfig::from_name_servers(vec![server]);
                let mut builder =
                    TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
                builder.options_mut().use_hosts_file = ResolveHosts::Never;
                builder
            }
        };
        let options = builder.options_mut();
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        (options.timeout, options.attempts) = (Duration::from_secs(2), 1);
        Ok(builder.build()?)
    }
}
