//! Opening connections to a single server, a Sentinel's master, or a cluster.

use std::sync::LazyLock;

use bytes::Bytes;
use futures::{StreamExt, future::BoxFuture};
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo,
    IntoConnectionInfo, RedisConnectionInfo, RedisResult, Script, ScriptInvocation,
    TlsCertificates, Value,
    aio::{MultiplexedConnection, PubSubSink},
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    io::tcp::TcpSettings,
};

use super::{
    script::{Call, Commands, Loaded, Messages, Operation, Server, Stored},
    settings::{Redis, Topology},
};
use crate::{BoxError, entry};

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("store.lua")));

type Address = (String, u16);

struct Sockets {
    commands: Target,
    /// For entries, so that no removal or heartbeat queues behind them.
    bulk: Target,
    subscription: PubSubSink,
    /// The Sentinel that named the master, the master's name, and the master.
    sentinel: Option<(MultiplexedConnection, String, Address)>,
}

enum Target {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Commands for Sockets {
    fn run<'a>(&'a self, call: &'a Call<'a>) -> BoxFuture<'a, RedisResult<Value>> {
        Box::pin(async move {
            let target = if call.operation.is_bulky() { &self.bulk } else { &self.commands };
            let call = invocation(call);
            match target {
                Target::Single(connection) => call.invoke_async(&mut connection.clone()).await,
                Target::Cluster(connection) => call.invoke_async(&mut connection.clone()).await,
            }
        })
    }

    fn subscribe<'a>(&'a self, channel: &'a str) -> BoxFuture<'a, RedisResult<()>> {
        Box::pin(async move { self.subscription.clone().subscribe(channel).await })
    }

    fn ping_subscription(&self) -> BoxFuture<'_, RedisResult<()>> {
        Box::pin(async { self.subscription.clone().ping::<Value>().await.map(drop) })
    }

    fn check_master(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        Box::pin(async {
            if let Some((sentinel, name, address)) = &self.sentinel
                && master(&mut sentinel.clone(), name).await? != *address
            {
                return Err("Sentinel has chosen another master".into());
            }
            Ok(())
        })
    }
}

/// The arguments in the order in which the script reads them.
fn invocation(
    Call { partition, seen, spare_epoch, operation }: &Call<'_>,
) -> ScriptInvocation<'static> {
    let name = match operation {
        Operation::Sync { .. } => "sync",
        Operation::Fetch { .. } => "fetch",
        Operation::Renew { .. } => "renew",
        Operation::Unlock { .. } => "unlock",
        Operation::Finish { .. } => "finish",
        Operation::Write { .. } => "write",
        Operation::Tidy { .. } => "tidy",
    };
    let mut call = SCRIPT.key(partition);
    declare(&mut call, partition, operation);
    call.arg(name).arg(&seen.epoch[..]).arg(seen.number).arg(spare_epoch);
    match operation {
        Operation::Sync { from } => _ = call.arg(&from.epoch[..]).arg(from.number),
        Operation::Fetch { key, variant, lock, unless_newer } => {
            call.arg(key).arg(lock.unwrap_or_default()).arg(unless_newer);
            call.arg(&variant.name[..]).arg(u8::from(variant.is_guess));
        }
        Operation::Renew { key, lock } | Operation::Unlock { key, lock } => {
            _ = call.arg(key).arg(lock)
        }
        Operation::Finish { key, lock, start, result } => {
            call.arg(key).arg(lock.unwrap_or("none")).arg(&start.epoch[..]).arg(start.number);
            match result {
                Loaded::Keep(entry) => add_entry(call.arg("keep"), entry),
                Loaded::Discard => _ = call.arg("discard"),
                Loaded::Nothing => _ = call.arg("pass"),
            }
        }
        Operation::Write { deadline, channel, event, push, value } => {
            call.arg(deadline).arg(channel).arg(&event.encode()[..]).arg(u8::from(*push));
            value.iter().for_each(|entry| add_entry(&mut call, entry));
        }
        Operation::Tidy { from_the_start } => _ = call.arg(u8::from(*from_the_start)),
    }
    call
}

/// Declares the keys that the operation names. Those that it finds through them, as the tags of an
/// entry, are in the same hash slot, and so are safe for as long as that slot is in one place.
///
/// The first here is never stored. While a slot is being moved, Redis Cluster refuses any command
/// that has several keys of which one is missing, so the script never sees half of a partition.
fn declare(call: &mut ScriptInvocation<'_>, state: &str, operation: &Operation<'_>) {
    let prefix = state.strip_suffix('s').unwrap_or(state).as_bytes();
    let mut declare = |kinds: &[&str], name: &[u8]| {
        kinds.iter().for_each(|kind| _ = call.key([prefix, kind.as_bytes(), name].concat()));
    };
    declare(&["", "l"], &[]);
    let stored = match operation {
        Operation::Sync { .. } | Operation::Tidy { .. } => None,
        Operation::Fetch { key, .. }
        | Operation::Renew { key, .. }
        | Operation::Unlock { key, .. } => {
            return declare(&["e", "k"], key);
        }
        Operation::Finish { key, result, .. } => {
            declare(&["e", "k"], key);
            if let Loaded::Keep(entry) = result { Some(entry) } else { None }
        }
        Operation::Write { event, value, .. } => {
            for target in &event.targets {
                match target {
                    entry::Target::Key(key) => declare(&["e", "k"], key),
                    entry::Target::Tag(tag) => declare(&["t"], tag),
                    entry::Target::Prefix(_) | entry::Target::All => {}
                }
            }
            value.as_ref()
        }
    };
    stored.iter().flat_map(|entry| entry.tags.iter()).for_each(|tag| declare(&["t"], tag));
}

fn add_entry(call: &mut ScriptInvocation<'_>, entry: &Stored<'_>) {
    call.arg(entry.variant).arg(entry.bytes).arg(entry.base).arg(entry.ends);
    entry.tags.iter().for_each(|tag| _ = call.arg(tag));
}

impl Server for Redis {
    fn connect(
        &self,
        attempt: u64,
    ) -> BoxFuture<'_, Result<(Box<dyn Commands>, Messages), BoxError>> {
        Box::pin(async move {
            let renewed = self.renew.as_ref().map(|renew| renew(self.clone())).transpose()?;
            renewed.as_ref().unwrap_or(self).open(attempt).await
        })
    }
}

impl Redis {
    /// Starts from another of the hosts on each attempt, so that a dead one is passed over.
    async fn open(&self, attempt: u64) -> Result<(Box<dyn Commands>, Messages), BoxError> {
        if self.tls {
            // The redis crate uses the process's provider, and panics if two are compiled in.
            let _already_chosen = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        let host = self.hosts.iter().cycle().nth(attempt as usize % self.hosts.len().max(1));
        let mut address = host.ok_or("there is no host")?.clone();
        let mut sentinel = None;
        if let Topology::Sentinel(name) = &self.topology {
            let login = self
                .sentinel_password
                .iter()
                .fold(RedisConnectionInfo::default(), |l, p| l.set_password(p));
            let mut connection = commands(&self.client(self.info(&address, login)?)?).await?;
            address = master(&mut connection, name).await?;
            sentinel = Some((connection, name.clone(), address.clone()));
        }
        let server = self.client(self.info(&address, self.login())?)?;
        let (subscription, messages) = server.get_async_pubsub().await?.split();
        let target = async || match self.topology {
            Topology::Cluster => self.cluster(&address).await.map(Target::Cluster),
            _ => commands(&server).await.map(Target::Single),
        };
        let (commands, bulk) = tokio::try_join!(target(), target())?;
        let messages = messages.map(|message| Bytes::copy_from_slice(message.get_payload_bytes()));
        Ok((Box::new(Sockets { commands, bulk, subscription, sentinel }), messages.boxed()))
    }

    fn login(&self) -> RedisConnectionInfo {
        let login = RedisConnectionInfo::default().set_db(self.database.into());
        let login = self.user.iter().fold(login, |login, user| login.set_username(user));
        self.password.iter().fold(login, |login, password| login.set_password(password))
    }

    fn info(
        &self,
        address: &Address,
        login: RedisConnectionInfo,
    ) -> redis::RedisResult<ConnectionInfo> {
        let (host, port) = address.clone();
        let address = match self.tls {
            true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(host, port),
        };
        Ok(address.into_connection_info()?.set_redis_settings(login).set_tcp_settings(no_delay()))
    }

    fn certificates(&self) -> Option<TlsCertificates> {
        let identity = |(client_cert, client_key)| ClientTlsConfig { client_cert, client_key };
        let client_tls = self.identity.clone().map(identity);
        self.tls.then(|| TlsCertificates { client_tls, root_cert: self.authority.clone() })
    }

    fn client(&self, info: ConnectionInfo) -> redis::RedisResult<Client> {
        match self.certificates() {
            Some(certificates) => Client::build_with_tls(info, certificates),
            None => Client::open(info),
        }
    }

    async fn cluster(&self, seed: &Address) -> redis::RedisResult<ClusterConnection> {
        let builder = ClusterClient::builder([self.info(seed, self.login())?])
            .retries(2)
            .tcp_settings(no_delay());
        let builder =
            self.certificates().into_iter().fold(builder, |builder, found| builder.certs(found));
        builder.min_retry_wait(10).max_retry_wait(50).build()?.get_async_connection().await
    }
}

fn no_delay() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

/// Callers set the timeouts.
async fn commands(client: &Client) -> redis::RedisResult<MultiplexedConnection> {
    let config =
        AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
    client.get_multiplexed_async_connection_with_config(&config).await
}

async fn master(sentinel: &mut MultiplexedConnection, name: &str) -> Result<Address, BoxError> {
    let found: Option<Address> = redis::cmd("SENTINEL")
        .arg("get-master-addr-by-name")
        .arg(name)
        .query_async(sentinel)
        .await?;
    Ok(found.ok_or_else(|| format!("Sentinel knows no master called {name:?}"))?)
}
