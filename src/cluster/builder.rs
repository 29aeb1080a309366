//! Settings for a cluster.

use std::{fmt, sync::Arc};

use futures::{Stream, StreamExt, future::BoxFuture, stream::BoxStream};
use http::{Request, Response};
use http_body::Body;
use tokio::net::TcpListener;
use tower_service::Service;

use super::{
    departure::Stopping,
    disk::{Disk, LogStep},
    groups::Groups,
    handle::{Cluster, SharedStores},
    invalidation::Invalidations,
    listing::{self, Found},
    log::Log,
    member::Member,
    members::Members,
    node::Node,
    secrets::{Secrets, WithoutSecret},
    service,
    tasks::{OnError, Tasks},
    view::Picker,
};
use crate::{
    error::{BackgroundError, BoxError, ConfigError},
    peer::{
        LinkBody,
        handshake::{self, Hello, Token},
        message::Gap,
        tcp,
        transport::{self, Transports},
    },
    random,
    ring::Ring,
    time::Clock,
};

type StartSharedStores = Box<dyn FnOnce(&Arc<Node>) -> Arc<dyn SharedStores> + Send + Sync>;

/// Opens a disk, given the node's hello, its clock and the size of its log.
type OpenDisk =
    Box<dyn FnOnce(&Hello, Clock, usize) -> Result<OpenedDisk, ConfigError> + Send + Sync>;

/// A disk, and the invalidation log that it has kept.
pub(crate) struct OpenedDisk {
    pub(crate) disk: Arc<dyn Disk>,
    /// The log's id.
    pub(crate) log: u64,
    /// What the log held when the last run ended.
    pub(crate) kept: Gap,
    pub(crate) task: StartTask,
}

type StartTask = Box<dyn FnOnce(Arc<Node>) -> BoxFuture<'static, ()> + Send + Sync>;

/// Builds a [`Cluster`]. With no settings, the node is a cluster of one.
#[must_use]
pub struct ClusterBuilder {
    hello: Hello,
    peers: Vec<Member>,
    discovery: Option<BoxStream<'static, Found>>,
    secrets: Vec<Result<Token, ConfigError>>,
    without_secret: WithoutSecret,
    requires_challenge: bool,
    ring: Ring,
    picker: Option<Box<Picker>>,
    transports: Transports,
    on_error: Option<Box<OnError>>,
    log_bytes: usize,
    shared_stores: Option<StartSharedStores>,
    disk: Option<OpenDisk>,
    tasks: Vec<StartTask>,
    stopping: Stopping,
    #[cfg(feature = "tls")]
    tls: Option<crate::peer::Tls>,
}

impl Cluster {
    /// Starts building the node called `id`. Keep the id across restarts, so that the node gets
    /// the same keys back.
    pub fn builder(id: impl Into<String>) -> ClusterBuilder {
        let (cluster, member) = ("default".into(), id.into());
        ClusterBuilder {
            hello: Hello { cluster, member, run: random::id(), level: Hello::LEVEL, log: None },
            peers: Vec::new(),
            discovery: None,
            secrets: Vec::new(),
            without_secret: WithoutSecret::Certificate,
            requires_challenge: false,
            ring: Ring::new(),
            picker: None,
            transports: Transports::from([
                ("http".into(), tcp::transport()),
                #[cfg(feature = "grpc")]
                ("grpc".into(), crate::peer::grpc::transport()),
            ]),
            on_error: None,
            log_bytes: 8 << 20,
            shared_stores: None,
            disk: None,
            tasks: Vec::new(),
            stopping: Stopping::default(),
            #[cfg(feature = "tls")]
            tls: None,
        }
    }
}

impl ClusterBuilder {
    /// The cluster's name, `default` unless set. Members of another cluster are refused.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.hello.cluster = name.into();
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
    /// Members prove it to each other by a challenge, and never send it. Without TLS, anyone who can
    /// change their traffic can still take over a link.
    pub fn secret(mut self, secret: impl AsRef<[u8]>) -> Self {
        self.secrets.push(Token::new(secret.as_ref()));
        self
    }

    /// Refuses the first release's handshake, in which the caller shows a token that could be used
    /// again. Set it once no member of that release is left.
    pub fn require_challenge(mut self) -> Self {
        self.requires_challenge = true;
        self
    }

    /// Lets anyone who can reach the peer service read, write and clear the cache.
    pub fn insecure_without_secret(mut self) -> Self {
        self.without_secret = WithoutSecret::Open;
        self
    }

    /// Uses TLS on the peer port, and for members with `https://` or `grpcs://` URLs.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: crate::peer::Tls) -> Self {
        self.transports.insert("https".into(), tls.clone().transport());
        #[cfg(feature = "grpc")]
        self.transports.insert("grpcs".into(), tls.clone().grpc_transport());
        self.tls = Some(tls);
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
        self.transports.insert(scheme.to_ascii_lowercase(), transport::erase(service));
        self
    }

    /// Places members as `ring` does. The members already on it are ignored.
    pub fn ring(mut self, ring: Ring) -> Self {
        self.ring = ring;
        self
    }

    /// Chooses owners yourself. `pick` gets a key and the sorted ids, and returns an index, or
    /// `None` to leave the key to the ring. The ring also decides while the chosen one is down.
    pub fn picker(
        mut self,
        pick: impl Fn(&[u8], &[&str]) -> Option<usize> + Send + Sync + 'static,
    ) -> Self {
        self.picker = Some(Box::new(pick));
        self
    }

    /// The bytes of recent invalidations kept for members that missed them: 8 MiB unless set,
    /// and at most 16 MiB. Repeats of one removal are merged when it is full. If that is not enough, a
    /// member that has missed more than any other has kept clears the groups that lost records.
    pub fn invalidation_log(mut self, bytes: usize) -> Self {
        self.log_bytes = bytes.min(crate::limits::LOG);
        self
    }

    /// Calls `report` for errors that have no caller. They are also logged as warnings.
    pub fn on_error(mut self, report: impl Fn(&BackgroundError) + Send + Sync + 'static) -> Self {
        self.on_error = Some(Box::new(report));
        self
    }

    pub(crate) fn shared_stores(
        mut self,
        start: impl FnOnce(&Arc<Node>) -> Arc<dyn SharedStores> + Send + Sync + 'static,
    ) -> Self {
        self.shared_stores = Some(Box::new(start));
        self
    }

    /// Makes the node say that it speaks an earlier level of the wire.
    #[cfg(all(test, feature = "disk", feature = "redis"))]
    pub(crate) fn wire_level(mut self, level: u8) -> Self {
        self.hello.level = level;
        self
    }

    pub(crate) fn open_disk(
        mut self,
        open: impl FnOnce(&Hello, Clock, usize) -> Result<OpenedDisk, ConfigError>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        self.disk = Some(Box::new(open));
        self
    }

    /// Runs a task for as long as the node does.
    pub(crate) fn task(
        mut self,
        start: impl FnOnce(Arc<Node>) -> BoxFuture<'static, ()> + Send + Sync + 'static,
    ) -> Self {
        self.tasks.push(Box::new(start));
        self
    }

    pub(crate) fn peer_port(self, port: TcpListener) -> Self {
        self.task(|node| Box::pin(service::serve(node, port)))
    }

    pub(crate) fn stopping(mut self, stopping: Stopping) -> Self {
        self.stopping = stopping;
        self
    }

    /// For members that are reached by another protocol. The peer port stays closed.
    pub(crate) fn without_peer_service(mut self) -> Self {
        if self.without_secret != WithoutSecret::Open {
            self.without_secret = WithoutSecret::Foreign;
        }
        self
    }

    /// Starts the node. With peers, discovery, Redis or a disk, call it inside a Tokio runtime.
    pub fn build(mut self) -> Result<Cluster, ConfigError> {
        handshake::check_name("node id", &self.hello.member)?;
        handshake::check_name("cluster name", &self.hello.cluster)?;
        let tokens = self.secrets.into_iter().collect::<Result<_, _>>()?;
        #[cfg(feature = "tls")]
        let mutual_tls = self.tls.as_ref().is_some_and(crate::peer::Tls::is_mutual);
        #[cfg(not(feature = "tls"))]
        let mutual_tls = false;
        let secrets =
            Secrets::new(tokens, self.without_secret, mutual_tls, self.requires_challenge);
        let discovers = self.discovery.is_some();
        if discovers && !secrets.allow_peers() {
            return Err(ConfigError::new("discovery needs a shared secret or mutual TLS"));
        } else if (discovers
            || self.shared_stores.is_some()
            || self.disk.is_some()
            || !self.tasks.is_empty())
            && tokio::runtime::Handle::try_current().is_err()
        {
            return Err(ConfigError::new(
                "a node with discovery, Redis, a disk or a secret file must start inside a Tokio runtime",
            ));
        }

        let (clock, groups) = (Clock::new(), Arc::new(Groups::default()));
        let (mut log, mut disk) = (Log::new(self.log_bytes), None);
        if let Some(opened) =
            self.disk.map(|open| open(&self.hello, clock, self.log_bytes)).transpose()?
        {
            let losses = log.adopt(opened.kept).losses;
            log.note_applied();
            opened.disk.log(LogStep::Jump(Gap {
                positions: log.changes_since(0),
                records: Vec::new(),
                losses,
            }));
            (self.hello.log, disk) = (Some(opened.log), Some(opened.disk));
            self.tasks.push(opened.task);
        }
        let tasks = Arc::new(Tasks::new(self.hello.member.clone(), self.on_error));
        let members =
            Members::new(self.hello, &self.ring, self.picker, discovers, clock, tasks.clone());
        let members = Arc::new(members);
        let invalidations =
            Invalidations::new(log, disk.clone(), members.clone(), groups.clone(), tasks.clone());
        let node = Arc::new(Node {
            clock,
            tasks,
            members,
            groups,
            invalidations: invalidations.into(),
            disk,
            secrets,
            transports: self.transports,
            greeting: Default::default(),
            #[cfg(feature = "tls")]
            tls: self.tls,
        });
        listing::set_peers(&node, self.peers.into_iter().collect())?;
        self.discovery
            .into_iter()
            .for_each(|sets| node.tasks.spawn(listing::follow(node.clone(), sets)));
        self.tasks.into_iter().for_each(|start| node.tasks.spawn(start(node.clone())));
        let cluster =
            Cluster::new(node.clone(), self.shared_stores.map(|start| start(&node)), self.stopping);
        cluster.keep_balanced();
        Ok(cluster)
    }
}

impl fmt::Debug for ClusterBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClusterBuilder")
            .field("id", &self.hello.member)
            .field("peers", &self.peers)
            .finish_non_exhaustive()
    }
}
