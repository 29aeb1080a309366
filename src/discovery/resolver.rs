//! Asking DNS so that every member gets the same, whole answer.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use hickory_resolver::{
    TokioResolver,
    config::{NameServerConfig, ProtocolConfig, ResolveHosts, ResolverConfig, ResolverOpts},
    net::{NetError, runtime::TokioRuntimeProvider},
    proto::rr::{Name, RData, RecordType},
    system_conf::read_system_conf,
};

use crate::BoxError;

/// What is remembered from one look-up to the next.
pub(super) struct Resolver {
    server: Option<SocketAddr>,
    prefers_ipv6: bool,
    /// The full name that first answered. Whoever has the name in another search domain is a stranger.
    answered: Option<Name>,
    /// From then on a failure over TCP is only a failure, and no reason to take a trimmed answer.
    has_tcp: bool,
}

/// The servers of the moment, over one protocol.
#[derive(Clone)]
pub(super) struct Asking {
    resolver: Arc<TokioResolver>,
    prefers_ipv6: bool,
}

impl Resolver {
    pub(super) fn new(server: Option<SocketAddr>, prefers_ipv6: bool) -> Self {
        Self { server, prefers_ipv6, answered: None, has_tcp: false }
    }

    /// The records that `ask` finds for `name`, of which there is at least one.
    pub(super) async fn find<T, F: Future<Output = Result<Vec<T>, NetError>>>(
        &mut self,
        name: &str,
        ask: impl Fn(Asking, Name) -> F,
    ) -> Result<(Asking, Vec<T>), BoxError> {
        // Read each time, so that a changed `resolv.conf` is seen.
        self.find_with(self.settings()?, name, ask).await
    }

    async fn find_with<T, F: Future<Output = Result<Vec<T>, NetError>>>(
        &mut self,
        (config, options): (ResolverConfig, ResolverOpts),
        name: &str,
        ask: impl Fn(Asking, Name) -> F,
    ) -> Result<(Asking, Vec<T>), BoxError> {
        let names = match &self.answered {
            Some(name) => vec![name.clone()],
            None => candidates(Name::from_utf8(name)?, &config, options.ndots),
        };
        let mut asking = self.over(true, &config, &options)?;
        let mut is_tcp = true;
        for name in names {
            let mut found = ask(asking.clone(), name.clone()).await;
            if is_tcp
                && !self.has_tcp
                && found.as_ref().is_err_and(|e| !matches!(e, NetError::Dns(_)))
            {
                (asking, is_tcp) = (self.over(false, &config, &options)?, false);
                found = ask(asking.clone(), name.clone()).await;
            }
            // Only an answer that there is no such name leads on to the next domain.
            let found = found?;
            self.has_tcp |= is_tcp;
            if !found.is_empty() {
                self.answered = Some(name);
                return Ok((asking, found));
            }
        }
        Err("no records found".into())
    }

    fn settings(&self) -> Result<(ResolverConfig, ResolverOpts), NetError> {
        #[allow(clippy::needless_question_mark, reason = "its error differs between systems")]
        let Some(address) = self.server else { return Ok(read_system_conf()?) };
        let (mut server, mut options) =
            (NameServerConfig::udp_and_tcp(address.ip()), ResolverOpts::default());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        options.use_hosts_file = ResolveHosts::Never;
        Ok((ResolverConfig::from_name_servers(vec![server]), options))
    }

    /// A new resolver, so that nothing is cached.
    fn over(
        &self,
        tcp: bool,
        config: &ResolverConfig,
        options: &ResolverOpts,
    ) -> Result<Asking, NetError> {
        let (mut servers, mut options) = (config.name_servers().to_vec(), options.clone());
        for server in &mut servers {
            server
                .connections
                .retain(|connection| matches!(connection.protocol, ProtocolConfig::Tcp) == tcp);
        }
        (options.timeout, options.attempts) = (Duration::from_secs(2), 1);
        let config = ResolverConfig::from_name_servers(servers);
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        let resolver = builder.with_options(options).build()?.into();
        Ok(Asking { resolver, prefers_ipv6: self.prefers_ipv6 })
    }
}

/// The full names that `name` may stand for, in the order of resolv.conf(5).
fn candidates(name: Name, config: &ResolverConfig, ndots: usize) -> Vec<Name> {
    let domains = config.search().iter().chain(config.domain()).filter(|_| !name.is_fqdn());
    let mut names: Vec<_> =
        domains.filter_map(|domain| name.clone().append_domain(domain).ok()).collect();
    let comes_first = usize::from(name.num_labels()) > ndots || name.is_localhost();
    names.insert(if comes_first { 0 } else { names.len() }, name);
    names.iter_mut().for_each(|name| name.set_fqdn(true));
    names
}

impl Asking {
    async fn records(&self, name: Name, kind: RecordType) -> Result<Vec<RData>, NetError> {
        match self.resolver.lookup(name, kind).await {
            Ok(found) => Ok(found.answers().iter().map(|record| record.data.clone()).collect()),
            Err(error) if error.is_no_records_found() => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// Those of one family, or a member with both would be listed twice.
    pub(super) async fn addresses(self, name: Name) -> Result<Vec<IpAddr>, NetError> {
        let mut kinds = [RecordType::A, RecordType::AAAA];
        kinds.rotate_left(self.prefers_ipv6.into());
        for kind in kinds {
            let found = self.records(name.clone(), kind).await?;
            let addresses: Vec<_> = found.iter().filter_map(RData::ip_addr).collect();
            if !addresses.is_empty() {
                return Ok(addresses);
            }
        }
        Ok(Vec::new())
    }

    pub(super) async fn services(self, name: Name) -> Result<Vec<(Name, u16)>, NetError> {
        let target = |record| match record {
            RData::SRV(srv) if !srv.target.is_root() => Some((srv.target, srv.port)),
            _ => None,
        };
        Ok(self.records(name, RecordType::SRV).await?.into_iter().filter_map(target).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What each look-up finds, given what `peers.ours.` answers. `peers.theirs.` always has records.
    async fn found(ours: &[Result<Vec<u8>, NetError>]) -> Vec<Option<Vec<u8>>> {
        let (mut resolver, mut all) =
            (Resolver::new(Some(([127, 0, 0, 1], 9).into()), false), Vec::new());
        for answer in ours {
            let (mut config, options) = resolver.settings().unwrap();
            ["ours.", "theirs."]
                .into_iter()
                .for_each(|domain| config.add_search(domain.parse().unwrap()));
            let ask = async |_, name: Name| {
                if name.to_ascii() == "peers.ours." { answer.clone() } else { Ok(vec![9]) }
            };
            all.push(
                resolver
                    .find_with((config, options), "peers", ask)
                    .await
                    .ok()
                    .map(|(_, found)| found),
            );
        }
        all
    }

    #[tokio::test]
    async fn only_a_name_that_never_existed_leads_to_the_next_search_domain() {
        let answers = [Err(NetError::Timeout), Ok(vec![1]), Err(NetError::Timeout), Ok(vec![])];
        assert_eq!(found(&answers).await, [None, Some(vec![1]), None, None]);
        assert_eq!(found(&[Ok(vec![])]).await, [Some(vec![9])]);
    }
}
