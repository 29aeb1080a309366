//! Settings for a cluster.

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use futures::{Stream, StreamExt, stream::BoxStream};
use http::{Request, Response};
use http_body::Body;
use tokio::time::timeout;
use tower_service::Service;

use super::{
    Cluster, Member,
    log::random_id,
    node::{Node, Settings},
};
use crate::{
    error::{BackgroundError, BoxError, ConfigError, chain},
    peer::{
        LinkBody,
        handshake::{self, Hello, Token},
        tcp, transport,
    },
    ring::Ring,
};

/// How long a new node holds its misses for discovery's first answer.
const FIRST_ANSWER: Duration = Duration::from_secs(1);

type Found = Result<Vec<Member>, BoxError>;

/// Builds a [`Cluster`]. With no settings, the node is a cluster of one.
#[must_use]
pub struct ClusterBuilder {
    settings: Settings,
    peers: Vec<Member>,
    secrets: Vec<Result<Token, ConfigError>>,
    discovery: Option<BoxStream<'static, Found>>,
}

impl ClusterBuilder {
    pub(super) fn new(id: String) -> Self {
        let settings = Settings {
            hello: Hello { cluster: "default".into(), member: id, run: random_id() },
            ring: Ring::new(),
            picker: None,
            transports: HashMap::from([
                ("http".into(), tcp::transport()),
                #[cfg(feature = "grpc")]
                ("grpc".into(), crate::peer::grpc::transport()),
            ]),
            on_error: None,
            insecure: false,
            foreign: false,
            log_bytes: 8 << 20,
            tiers: None,
            #[cfg(feature = "tls")]
            tls: None,
        };
        Self { settings, peers: Vec::new(), secrets: Vec::new(), discovery: None }
    }

    /// The cluster's name, `default` unless set. Members of another cluster are refused.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.hello.cluster = name.into();
        self
    }

    /// The members, this node among them. [`Cluster::set_peers`] replaces them later.
    pub fn peers(mut self, members: impl IntoIterator<Item = impl Into<Member>>) -> Self {
        self.peers = members.into_iter().map(Into::into).collect();
        self
    }

    /// Takes the members from a stream, such as those in [`discovery`](crate::discovery).
    ///
    /// An error, an empty set or an invalid one is reported, and the last good set stays. For a
    /// stream that cannot fail, use `stream.map(Ok::<_, Infallible>)`.
    pub fn discover<S, I, E>(mut self, sets: S) -> Self
    where
        S: Stream<Item = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item: Into<Member>>,
        E: Into<BoxError>,
    {
        let found = |set: Result<I, E>| -> Found {
            Ok(set.map_err(Into::into)?.into_iter().map(Into::into).collect())
        };
        self.discovery = Some(sets.map(found).boxed());
        self
    }

    /// The secret that members share. Call it twice during a rotation: both are accepted, and
    /// both are tried.
    ///
    /// Without TLS, anyone who can read the traffic between members can pose as one.
    pub fn secret(mut self, secret: impl AsRef<[u8]>) -> Self {
        self.secrets.push(Token::new(secret.as_ref()));
        self
    }

    /// Lets anyone who can reach the peer service read, write and clear the cache.
    pub fn insecure_without_secret(mut self) -> Self {
        self.settings.insecure = true;
        self
    }

    /// Uses TLS on the peer port, and for members with `https://` or `grpcs://` URLs.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: crate::peer::Tls) -> Self {
        self.settings.transports.insert("https".into(), tls.clone().transport());
        #[cfg(feature = "grpc")]
        self.settings.transports.insert("grpcs".into(), tls.clone().grpc_transport());
        self.settings.tls = Some(tls);
        self
    }

    /// Reaches the members whose URLs have this scheme through `service`, in place of any
    /// built-in transport. See [`peer`](crate::peer).
    ///
    /// The service is called once for each link, with the member's absolute URL, and the [`Member`]
    /// as an extension. It must deliver
    /// the request to that member's [`PeerService`](crate::PeerService) and stream both bodies.
    pub fn transport<S, B>(mut self, scheme: &str, service: S) -> Self
    where
        S: Service<Request<LinkBody>, Response = Response<B>> + Clone + Send + Sync + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send,
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        self.settings.transports.insert(scheme.to_ascii_lowercase(), transport::erase(service));
        self
    }

    /// Places members as `ring` does. The members already on it are ignored.
    pub fn ring(mut self, ring: Ring) -> Self {
        self.settings.ring = ring;
        self
    }

    /// Chooses owners yourself. `pick` gets a key and the sorted ids, and returns an index, or
    /// `None` to leave the key to the ring. The ring also decides while the chosen one is down.
    pub fn picker(
        mut self,
        pick: impl Fn(&[u8], &[&str]) -> Option<usize> + Send + Sync + 'static,
    ) -> Self {
        self.settings.picker = Some(Box::new(pick));
        self
    }

    /// The bytes of recent invalidations kept for members that missed them: 8 MiB unless set,
    /// and at most 16 MiB. A member that has missed more drops all its entries.
    pub fn invalidation_log(mut self, bytes: usize) -> Self {
        self.settings.log_bytes = bytes.min(16 << 20);
        self
    }

    /// Calls `report` for errors that have no caller. They are also logged as warnings.
    pub fn on_error(mut self, report: impl Fn(&BackgroundError) + Send + Sync + 'static) -> Self {
        self.settings.on_error = Some(Box::new(report));
        self
    }

    #[cfg(feature = "redis")]
    pub(crate) fn tiers(mut self, tiers: Arc<dyn super::tier::Tiers>) -> Self {
        self.settings.tiers = Some(tiers);
        self
    }

    #[cfg(feature = "go")]
    pub(crate) fn without_peer_service(mut self) -> Self {
        self.settings.foreign = true;
        self
    }

    /// Starts the node. With peers, discovery or Redis, call it inside a Tokio runtime.
    pub fn build(self) -> Result<Cluster, ConfigError> {
        handshake::check_name("node id", &self.settings.hello.member)?;
        handshake::check_name("cluster name", &self.settings.hello.cluster)?;
        let tokens = self.secrets.into_iter().collect::<Result<_, _>>()?;
        let cluster = Cluster::new(Node::new(self.settings, tokens, self.discovery.is_none()));
        let node = cluster.node();
        let has_tasks = self.discovery.is_some() || node.settings.tiers.is_some();
        if self.discovery.is_some() && !node.can_prove_membership() {
            return Err(ConfigError::new("discovery needs a shared secret or mutual TLS"));
        } else if has_tasks && tokio::runtime::Handle::try_current().is_err() {
            return Err(ConfigError::new(
                "a node with discovery or Redis must start inside a Tokio runtime",
            ));
        }
        cluster.set_peers(self.peers)?;
        if let Some(sets) = self.discovery {
            cluster.keep_balanced();
            node.spawn(follow(node.clone(), sets));
        }
        node.settings.tiers.iter().for_each(|tiers| tiers.clone().start(node));
        Ok(cluster)
    }
}

async fn follow(node: Arc<Node>, mut sets: BoxStream<'static, Found>) {
    let mut last_problem = None;
    let mut take = |found: Found| {
        let outcome = match found {
            Ok(members) if members.is_empty() => Err("it found no members".into()),
            Ok(members) => node.set_peers(members.into_iter().collect()).map_err(|e| e.to_string()),
            Err(error) => Err(chain(&*error)),
        };
        if let Err(problem) = &outcome
            && last_problem.as_ref() != Some(problem)
        {
            node.report(&BackgroundError::Discovery(problem.clone()));
        }
        last_problem = outcome.err();
    };
    let mut sets = (&mut sets).fuse();
    if let Ok(Some(found)) = timeout(FIRST_ANSWER, sets.next()).await {
        take(found);
    }
    node.discovered.store(true, SeqCst);
    node.changed.notify_waiters();
    while let Some(found) = sets.next().await {
        take(found);
        tokio::task::coop::consume_budget().await;
    }
}

impl fmt::Debug for ClusterBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClusterBuilder")
            .field("id", &self.settings.hello.member)
            .field("peers", &self.peers)
            .finish_non_exhaustive()
    }
}
