//! The nodes, and what they share.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    sync::Arc,
    time::Duration,
};

use axum::body::Body;
use http::{Request, Response};
use parking_lot::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tower::{Layer, ServiceExt, service_fn, util::BoxCloneSyncService};

use super::{
    checker::{History, Measure, Run, Step},
    drive::Drive,
    millis,
    network::Network,
    one_in,
    redis_model::RedisModel,
    releases::{self, Release},
    secs,
    source::{Name, is_of_second_group, load_batch, load_value, serve_page},
};
use crate::{
    Builder, Cluster, ClusterBuilder, ClusterCacheLayer, CompanionLayer, PeerService, Policy, Ring,
    Stats, disk,
    http::{Http, RequestBody, Sliced},
    peer::LinkBody,
    value::{Cache, Text},
};

pub(super) const MAX_NODES: usize = 5;
/// The index of a process that shares Redis and is in no ring.
pub(super) const OUTSIDER: usize = MAX_NODES;
pub(super) const MEMORY: usize = 2 << 20;
pub(super) const SLICE: usize = 16 << 10;
pub(super) const CONCURRENT_LOADS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Pace {
    Simulated,
    /// On threads and sockets.
    Real,
}

/// What a seed chooses once.
#[derive(Clone, Copy, Debug)]
pub(super) struct Setup {
    pub(super) pace: Pace,
    /// The HTTP policy, in place of typed values.
    pub(super) pages: bool,
    pub(super) owners_load_pages: bool,
    /// Pages are served under the companion layer.
    pub(super) has_companion: bool,
    /// Typed values have a batch loader.
    pub(super) batches: bool,
    pub(super) has_soft_timeout: bool,
    pub(super) log_bytes: usize,
    pub(super) redis: bool,
    /// An outsider writes to Redis at any time, and the members are told so.
    pub(super) outside_writers: bool,
    pub(super) disks: bool,
    /// The most milliseconds that a drive takes for a job.
    pub(super) drive_latency: u64,
    /// Pages over [`SLICE`] are kept in slices.
    pub(super) slices: bool,
    /// Each node has a limit of [`CONCURRENT_LOADS`].
    pub(super) limits_loads: bool,
    /// Each run of a node has key settings of its own.
    pub(super) mixes_keys: bool,
    /// By node.
    pub(super) releases: [Release; MAX_NODES],
}

impl Setup {
    pub(super) fn random(pace: Pace) -> Self {
        let owners_load_pages = fastrand::bool();
        let (disks, oldest) = (one_in(3), [Release::First, Release::Second][fastrand::usize(..2)]);
        // The first release had no disk.
        let oldest = if disks { Release::Second } else { oldest };
        let is_upgrading = one_in(4);
        let setup = Self {
            pace,
            pages: fastrand::bool(),
            owners_load_pages,
            has_companion: !owners_load_pages && fastrand::bool(),
            batches: fastrand::bool(),
            has_soft_timeout: fastrand::bool(),
            log_bytes: [1200, 10_000, 1 << 20][fastrand::usize(..3)],
            redis: one_in(3),
            outside_writers: fastrand::bool(),
            disks,
            drive_latency: if pace == Pace::Real { 1 } else { 8 },
            slices: fastrand::bool(),
            limits_loads: one_in(4),
            mixes_keys: one_in(5),
            releases: [(); MAX_NODES]
                .map(|()| if is_upgrading && fastrand::bool() { oldest } else { Release::Current }),
        };
        // The first release has no barrier for Redis's log, so it may keep what an outsider has removed.
        let outside_writers = setup.outside_writers && setup.oldest_release() > Release::First;
        Self { outside_writers, ..setup }
    }

    /// With members that are all alike, and store every page whole.
    pub(super) fn uniform(self) -> Self {
        let releases = [Release::Current; MAX_NODES];
        Self { slices: false, limits_loads: false, mixes_keys: false, releases, ..self }
    }

    pub(super) fn oldest_release(&self) -> Release {
        self.releases.into_iter().min().unwrap()
    }
}

type Site = BoxCloneSyncService<Request<RequestBody>, Response<Body>, Infallible>;

#[derive(Clone)]
pub(super) enum Group {
    Values(Cache<Name, String, String>),
    Pages(ClusterCacheLayer<Http<Sliced>>, Site),
}

#[derive(Clone)]
pub(super) struct Node {
    pub(super) index: usize,
    pub(super) run: Run,
    pub(super) cluster: Cluster,
    pub(super) group: Group,
    /// For the keys that start with `c`.
    pub(super) second_group: Group,
    pub(super) ignores_host: bool,
}

impl Node {
    pub(super) fn group_of(&self, key: &str) -> &Group {
        if is_of_second_group(key) { &self.second_group } else { &self.group }
    }

    pub(super) fn has_met(&self, other: &Self) -> bool {
        self.cluster.node().members.has_met(other.cluster.node().members.me().run)
    }

    pub(super) fn stats(&self) -> Stats {
        self.cluster.stats().remove("g").unwrap()
    }
}

#[derive(Default)]
pub(super) struct State {
    step: Step,
    pub(super) runs: usize,
    /// Calls of the batch loader.
    pub(super) batches: usize,
    /// The calls of the first group's source that are under way, by run.
    pub(super) calls: BTreeMap<Run, usize>,
    /// The value that each file has at the source.
    pub(super) files: BTreeMap<String, usize>,
    pub(super) history: History,
    /// The runs that have not ended, by node. One that is shutting down is still here.
    pub(super) nodes: BTreeMap<usize, Node>,
    pub(super) outsider: Option<Node>,
    /// By node. They outlive its runs.
    pub(super) drives: BTreeMap<usize, Drive>,
    /// What the members should be. Each node hears of a change in its own time.
    pub(super) listed: BTreeSet<usize>,
    /// The nodes that have ever been given the time to say goodbye.
    pub(super) stopped: BTreeSet<usize>,
    /// No fault is under way, so every member acknowledges and every body ends.
    pub(super) calm: bool,
    /// Some run ended before another had ever reached it, so its writes came from outside.
    pub(super) had_strangers: bool,
    /// The runs that wrote before all the others had met them. One that starts later may hear of that.
    pub(super) wrote_as_strangers: BTreeSet<Run>,
}

impl State {
    pub(super) fn step(&mut self) -> Step {
        self.step += 1;
        self.step
    }

    pub(super) fn is_running(&self, run: Run) -> bool {
        self.nodes.values().any(|node| node.run == run && !node.cluster.is_leaving())
    }

    pub(super) fn members(&self, with: usize) -> Vec<(String, String)> {
        let listed: BTreeSet<_> = self.listed.iter().copied().chain([with]).collect();
        listed.into_iter().map(|n| (format!("n{n}"), format!("memory://n{n}"))).collect()
    }
}

#[derive(Clone)]
pub(super) struct World {
    pub(super) setup: Setup,
    pub(super) network: Network,
    pub(super) redis: RedisModel,
    state: Arc<Mutex<State>>,
    start: Instant,
}

impl World {
    pub(super) fn new(setup: Setup) -> Self {
        let (network, state, start) = (Network::default(), Arc::default(), Instant::now());
        let world = Self { setup, network, redis: RedisModel::new(), state, start };
        let size = fastrand::usize(2..MAX_NODES);
        world.state().listed = (0..size).collect();
        world.state().history.is_timed = setup.pace == Pace::Simulated;
        (0..size).for_each(|index| world.start_node(index));
        if setup.redis {
            world.state().outsider = Some(world.build(OUTSIDER, 0, Cluster::builder("job")).0);
        }
        world
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.try_lock_for(secs(20)).expect("the state is locked twice")
    }

    pub(super) fn now(&self) -> Duration {
        self.start.elapsed()
    }

    pub(super) fn nodes(&self) -> Vec<Node> {
        self.state().nodes.values().filter(|node| !node.cluster.is_leaving()).cloned().collect()
    }

    pub(super) fn loads_of(&self, key: &str) -> usize {
        self.state().history.loads.iter().filter(|load| load.key == key).count()
    }

    pub(super) fn measure(&self, what: &'static str, seen: usize, most: usize) {
        self.state().history.measures.push(Measure {
            what,
            seen: seen as u128,
            most: most as u128,
        });
    }

    pub(super) fn measure_time(&self, what: &'static str, seen: Duration, most: Duration) {
        self.state().history.measures.push(Measure {
            what,
            seen: seen.as_millis(),
            most: most.as_millis(),
        });
    }

    pub(super) fn start_node(&self, index: usize) {
        let mut state = self.state();
        if state.nodes.contains_key(&index) {
            return;
        }
        let releases = self.setup.releases;
        let mut builder = Cluster::builder(format!("n{index}"))
            .peers(state.members(index))
            .secret("only for tests")
            .ring(Ring::with_points(8))
            .invalidation_log(self.setup.log_bytes)
            .transport("memory", releases::transport(self.network.from(index), releases, index));
        if releases[index] == Release::First {
            builder = builder.wire_level(1);
        }
        if self.setup.disks {
            let latency = self.setup.drive_latency;
            let drive = state.drives.entry(index).or_insert_with(|| Drive::new(latency)).clone();
            builder = builder.open_disk(|hello, clock, log_bytes| {
                Ok(disk::open(Ok(Arc::new(drive)), 16 << 20, hello, clock, log_bytes))
            });
        }
        state.runs += 1;
        let (node, service) = self.build(index, state.runs, builder);
        self.listen(node.cluster.id(), service);
        let now = state.step();
        for write in state.history.writes.iter_mut().filter(|write| write.complete) {
            write.binds.insert(node.run, now);
        }
        state.nodes.insert(index, node);
    }

    fn build(&self, index: usize, run: Run, mut builder: ClusterBuilder) -> (Node, PeerService) {
        if self.setup.redis {
            builder = self.redis.attach(builder, index, self.setup.outside_writers);
        }
        let (cluster, world) = (builder.build().unwrap(), self.clone());
        let mut service = cluster.peer_service();
        let has_setting = || self.setup.mixes_keys && fastrand::bool();
        let ignores_host = has_setting();
        let group = if self.setup.pages {
            let mut cache = ClusterCacheLayer::http(&cluster, "g").slices().memory(MEMORY);
            cache = cache.max_entry_size(if self.setup.slices { SLICE } else { 512 << 10 });
            cache = if ignores_host { cache.ignore_host() } else { cache };
            cache = if has_setting() { cache.sort_query() } else { cache };
            for parameter in ["utm", "ref"].into_iter().filter(|_| has_setting()) {
                cache = cache.drop_query_parameter(parameter);
            }
            let cache = self.finish(cache);
            let source = move |request: Request<RequestBody>| {
                let is_write = request.method() == http::Method::POST;
                world
                    .clone()
                    .count_call((!is_write).then_some(run), serve_page(world.clone(), request))
            };
            let site = cache.layer(service_fn(source));
            let site = Site::new(ServiceExt::<Request<RequestBody>>::map_response(site, |r| {
                r.map(Body::new)
            }));
            let site = if self.setup.has_companion {
                Site::new(CompanionLayer::new().layer(site))
            } else {
                site
            };
            if self.setup.owners_load_pages {
                service = service.loader(&cache, site.clone());
            }
            Group::Pages(cache, site)
        } else {
            let cache = ClusterCacheLayer::values(&cluster, "g", Text).refresh_ahead(secs(2));
            let cache = self.finish(cache.stale_while_revalidate(secs(1)).stale_if_error(secs(2)));
            Group::Values(if self.setup.batches {
                cache.load_batches(64, millis(2), move |keys| {
                    world.clone().count_call(Some(run), load_batch(world, keys))
                })
            } else {
                cache.load_with_clone(move |Name(key)| {
                    world.clone().count_call(Some(run), load_value(world, key))
                })
            })
        };
        let (second, world) = (ClusterCacheLayer::values(&cluster, "h", Text), self.clone());
        let second = second.stale_if_error(secs(2)).build().unwrap();
        let second_group =
            Group::Values(second.load_with_clone(|Name(key)| load_value(world, key)));
        (Node { index, run, cluster, group, second_group, ignores_host }, service)
    }

    /// Holds the calls that `run` makes of the source against its limit.
    async fn count_call<T>(self, run: Option<Run>, call: impl Future<Output = T>) -> T {
        struct Counted(World, Run);

        impl Drop for Counted {
            fn drop(&mut self) {
                self.0.state().calls.entry(self.1).and_modify(|calls| *calls -= 1);
            }
        }

        let Some(run) = run.filter(|_| self.setup.limits_loads) else { return call.await };
        let calls = *self.state().calls.entry(run).and_modify(|calls| *calls += 1).or_insert(1);
        self.measure("calls of the source at once", calls, CONCURRENT_LOADS);
        let _counted = Counted(self, run);
        call.await
    }

    fn finish<P: Policy>(&self, cache: Builder<P>) -> ClusterCacheLayer<P> {
        let cache =
            if self.setup.has_soft_timeout { cache.soft_timeout(millis(300)) } else { cache };
        let cache = if self.setup.limits_loads {
            cache.concurrent_loads(CONCURRENT_LOADS, millis(500))
        } else {
            cache
        };
        cache.build().unwrap()
    }

    /// In real time, a link goes on from the faulty network to the node's own port.
    fn listen(&self, id: &str, service: PeerService) {
        if self.setup.pace == Pace::Simulated {
            return self.network.hosts.listen(id, service);
        }
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        port.set_nonblocking(true).unwrap();
        let url = format!("http://{}/_cluster-cache/link", port.local_addr().unwrap());
        let server =
            Arc::new(AbortOnDropHandle::new(tokio::spawn(service.serve(port.try_into().unwrap()))));
        let to_port = move |mut request: Request<LinkBody>| {
            let _serving = &server;
            *request.uri_mut() = url.parse().unwrap();
            request
        };
        self.network.hosts.listen(id, crate::peer::tcp::transport().map_request(to_port));
    }

    pub(super) async fn stop_node(self, index: usize, deadline: Duration) {
        let Some(node) = self.state().nodes.get(&index).cloned() else { return };
        self.state().stopped.extend((!deadline.is_zero()).then_some(index));
        if deadline.is_zero() && self.setup.disks {
            self.state().drives.entry(index).and_modify(|drive| drive.kill(fastrand::bool()));
            self.network.hosts.close(node.cluster.id());
            // It would wait for its disk.
            let _cut_short = timeout(Duration::ZERO, node.cluster.shutdown(deadline)).await;
            node.cluster.node().tasks.stop();
            while !node.cluster.node().is_closed() {
                sleep(millis(1)).await;
            }
        } else {
            node.cluster.shutdown(deadline).await;
        }
        let mut state = self.state();
        if state.nodes.get(&index).is_some_and(|current| current.run == node.run) {
            self.network.hosts.close(node.cluster.id());
            state.nodes.remove(&index);
            state.drives.entry(index).and_modify(|drive| drive.kill(false));
            let knows = |other: &Node| other.has_met(&node) && node.has_met(other);
            state.had_strangers = state.had_strangers
                || state.wrote_as_strangers.contains(&node.run)
                || !state.nodes.values().all(knows);
        }
    }

    pub(super) async fn end(self) -> History {
        for index in 0..MAX_NODES {
            self.clone().stop_node(index, Duration::ZERO).await;
        }
        let state = std::mem::take(&mut *self.state());
        state.history
    }
}
