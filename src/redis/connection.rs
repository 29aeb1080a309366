//! Opening connections to a single server, a Sentinel's master, or a cluster.

use std::sync::LazyLock;

use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, RedisConnectionInfo, Script, ScriptInvocation, TlsCertificates,
    aio::{MultiplexedConnection, PubSub},
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    io::tcp::TcpSettings,
};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::settings::{Redis, Topology};
use crate::BoxError;

pub(super) static SCRIPT: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("store.lua")));

type Address = (String, u16);

/// A connection for commands. It is never repaired: the bus replaces it, and catches up first.
pub(super) struct Connection {
    commands: Commands,
    /// The Sentinel that named the master, and the master.
    sentinel: Option<(MultiplexedConnection, Address)>,
    pub(super) generation: u64,
    pub(super) broken: CancellationToken,
}

enum Commands {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    pub(super) async fn run<T: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
    ) -> redis::RedisResult<T> {
        match &self.commands {
            Commands::Single(connection) => call.invoke_async(&mut connection.clone()).await,
            Commands::Cluster(connection) => call.invoke_async(&mut connection.clone()).await,
        }
    }
}

impl Redis {
    /// Starts from another of the hosts on each attempt, so that a dead one is passed over.
    pub(super) async fn connect(&self, generation: u64) -> Result<(Connection, PubSub), BoxError> {
        if self.tls {
            // The redis crate uses the process's provider, and panics if two are compiled in.
            let _already_chosen = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        let host = self.hosts.iter().cycle().nth(generation as usize % self.hosts.len().max(1));
        let mut address = host.ok_or("there is no host")?.clone();
        let mut sentinel = None;
        if let Topology::Sentinel(name) = &self.topology {
            let login = self
                .sentinel_password
                .iter()
                .fold(RedisConnectionInfo::default(), |l, p| l.set_password(p));
            let mut connection = commands(&self.client(self.info(&address, login)?)?).await?;
            address = master(&mut connection, name).await?;
            sentinel = Some((connection, address.clone()));
        }
        let server = self.client(self.info(&address, self.login())?)?;
        let subscriber = server.get_async_pubsub().await?;
        let commands = match self.topology {
            Topology::Cluster => Commands::Cluster(self.cluster(&address).await?),
            _ => Commands::Single(commands(&server).await?),
        };
        Ok((
            Connection { commands, sentinel, generation, broken: CancellationToken::new() },
            subscriber,
        ))
    }

    /// An old master goes on taking writes for a while after a failover, and they are lost.
    pub(super) async fn check_master(&self, connection: &Connection) -> Result<(), BoxError> {
        if let (Topology::Sentinel(name), Some((sentinel, address))) =
            (&self.topology, &connection.sentinel)
            && timeout(self.timeout, master(&mut sentinel.clone(), name)).await?? != *address
        {
            return Err("Sentinel has chosen another master".into());
        }
        Ok(())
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
        self.tls.then(|| TlsCertificates { client_tls: None, root_cert: self.authority.clone() })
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
