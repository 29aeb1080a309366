//! Nodes, their callers, and what goes wrong for them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use cluster_cache::{
    Cluster, ClusterCacheLayer, Failure, Ring, WriteError,
    value::{Cache, Error, Key, KeyBuffer, Loaded, Text},
};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    checker::*,
    support::{SECRET, index_of, millis, network::Network, secs},
};

const MAX_NODES: usize = 5;
const KEYS: [&str; 6] = ["a1", "a2", "a3", "b1", "b2", "b3"];
const HANG: Duration = Duration::from_secs(30);

/// A key that ends in 3 cannot be made again on its owner, so its loads are leased.
#[derive(Clone)]
struct Name(String);

impl Key for Name {
    fn encode<'a>(&'a self, _: &'a mut KeyBuffer) -> &'a [u8] {
        self.0.as_bytes()
    }

    fn decode(key: &[u8], context: &[u8]) -> Option<Self> {
        String::decode(key, context).filter(|key| !key.ends_with('3')).map(Self)
    }
}

#[derive(Clone)]
struct Node {
    run: Run,
    cluster: Cluster,
    cache: Cache<Name, String, String>,
}

#[derive(Default)]
struct State {
    step: Step,
    runs: usize,
    history: History,
    /// The runs that have not ended, by node. One that is shutting down is still here.
    nodes: BTreeMap<usize, Node>,
    /// What the members should be. Each node hears of a change in its own time.
    listed: BTreeSet<usize>,
    calm: bool,
}

impl State {
    fn step(&mut self) -> Step {
        self.step += 1;
        self.step
    }

    fn is_running(&self, run: Run) -> bool {
        self.nodes.values().any(|node| node.run == run && !node.cluster.is_leaving())
    }
}

#[derive(Clone)]
struct World {
    state: Arc<Mutex<State>>,
    network: Network,
    start: Instant,
    log_bytes: usize,
}

fn up_to(most: u64) -> Duration {
    millis(fastrand::u64(0..=most))
}

pub async fn run() -> History {
    let log_bytes = if fastrand::bool() { 1 << 20 } else { 600 };
    let world = World {
        state: Arc::default(),
        network: Network::default(),
        start: Instant::now(),
        log_bytes,
    };
    world.state().listed = (0..fastrand::usize(2..MAX_NODES)).collect();
    for _ in 0..3 {
        world.state().calm = false;
        for _ in 0..150 {
            match fastrand::u8(0..100) {
                0..68 => {
                    drop(tokio::spawn(world.clone().read(None, KEYS[fastrand::usize(..6)].into())))
                }
                68..90 => drop(tokio::spawn(world.clone().write())),
                _ => world.fault().await,
            }
            sleep(up_to(60)).await;
        }
        world.calm_down().await;
    }
    sleep(HANG + secs(1)).await;
    let (nodes, history) = {
        let mut state = world.state();
        (std::mem::take(&mut state.nodes), std::mem::take(&mut state.history))
    };
    nodes.values().for_each(|node| world.network.hosts.close(node.cluster.id()));
    history
}

impl World {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn any_node(&self) -> Option<Node> {
        let state = self.state();
        fastrand::choice(state.nodes.values()).filter(|node| !node.cluster.is_leaving()).cloned()
    }

    fn members(&self, with: usize) -> Vec<(String, String)> {
        let listed = self.state().listed.iter().copied().chain([with]).collect::<BTreeSet<_>>();
        listed.into_iter().map(|n| (format!("n{n}"), format!("memory://n{n}"))).collect()
    }

    fn start_node(&self, index: usize) {
        if self.state().nodes.contains_key(&index) {
            return;
        }
        let cluster = Cluster::builder(format!("n{index}"))
            .peers(self.members(index))
            .secret(SECRET)
            .ring(Ring::with_points(8))
            .invalidation_log(self.log_bytes)
            .transport("memory", self.network.from(index))
            .build()
            .unwrap();
        let world = self.clone();
        let cache = ClusterCacheLayer::values(&cluster, "g", Text)
            .ttl(secs(4))
            .refresh_ahead(secs(2))
            .stale_while_revalidate(secs(1))
            .stale_if_error(secs(2))
            .build()
            .unwrap()
            .load_with(move |Name(key)| world.clone().load(key));
        self.network.hosts.listen(cluster.id(), cluster.peer_service());
        let mut state = self.state();
        state.runs += 1;
        let (run, now) = (state.runs, state.step());
        for write in state.history.writes.iter_mut().filter(|write| write.complete) {
            write.binds.insert(run, now);
        }
        state.nodes.insert(index, Node { run, cluster, cache });
    }

    fn make_value(&self, key: &str, source: Source) -> Loaded<String> {
        let values = &mut self.state().history.values;
        values.push(Value { key: key.into(), source, made_at: self.start.elapsed() });
        Loaded::new((values.len() - 1).to_string()).tag(&key[1..])
    }

    async fn load(self, key: String) -> Result<Loaded<String>, String> {
        let started = self.state().step();
        sleep(up_to(if fastrand::u8(0..5) == 0 { 2500 } else { 100 })).await;
        if fastrand::u8(0..12) == 0 && !self.state().calm {
            return Err("the database failed".into());
        }
        Ok(self.make_value(&key, Source::Load { started }))
    }

    async fn read(self, node: Option<Node>, key: String) {
        let Some(node) = node.or_else(|| self.any_node()) else { return };
        let (started, at) = (self.state().step(), self.start.elapsed());
        let result = match timeout(HANG, node.cache.get(&Name(key.clone()))).await {
            Ok(Ok(value)) => Ok(value.parse().unwrap()),
            Ok(Err(Error::Load(_))) => return,
            Ok(Err(Error::Failed(Failure::Load(why)))) if !why.is_empty() => return,
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err("it hung".into()),
        };
        self.state().history.reads.push(Read { run: node.run, key, started, at, result });
    }

    async fn write(self) {
        let Some(node) = self.any_node() else { return };
        let key = KEYS[fastrand::usize(..6)];
        let what =
            ["set", "set", "set", "remove", "remove", "remove", "tag", "tag", "prefix", "clear"]
                [fastrand::usize(..10)];
        let covers = |other: &&str| match what {
            "tag" => other[1..] == key[1..],
            "prefix" => other[..1] == key[..1],
            _ => what == "clear" || *other == key,
        };
        let keys = KEYS.into_iter().filter(covers).map(Into::into).collect();
        let listed = || {
            node.cluster
                .members()
                .into_iter()
                .map(|member| index_of(&member.id))
                .collect::<BTreeSet<_>>()
        };
        let (index, listed_before, runs_before) = {
            let mut state = self.state();
            let started = state.step();
            state.history.writes.push(Write {
                what: what.into(),
                keys,
                started,
                ..Write::default()
            });
            (state.history.writes.len() - 1, listed(), state.runs)
        };
        let (cache, name) = (&node.cache, Name(key.into()));
        let outcome = timeout(HANG, async {
            match what {
                "set" => cache.set(&name, self.make_value(key, Source::Set(index))).await,
                "remove" => cache.remove(&name).await,
                "tag" => cache.remove_tag(&key[1..]).await,
                "prefix" => cache.remove_prefix(&key[..1]).await,
                _ => cache.clear().await,
            }
        });
        let unreached = match outcome.await {
            Ok(Ok(())) => Vec::new(),
            Ok(Err(WriteError::Unreached(ids))) => ids.iter().map(|id| index_of(id)).collect(),
            Ok(Err(_)) => return,
            Err(_) => return self.state().history.writes[index].hung = true,
        };
        let (mut state, listed_after) = (self.state(), listed());
        // A caller that has crashed meanwhile never learns the outcome.
        if !state.is_running(node.run) {
            return;
        }
        let ended = state.step();
        let reached = |(n, node): &(&usize, &Node)| {
            node.run <= runs_before
                && listed_before.contains(n)
                && listed_after.contains(n)
                && !unreached.contains(n)
        };
        let binds: BTreeMap<_, _> =
            state.nodes.iter().filter(reached).map(|(_, node)| (node.run, ended)).collect();
        let complete = binds.len() == state.nodes.len();
        let write = &mut state.history.writes[index];
        (write.ended, write.acknowledged, write.binds, write.complete) =
            (Some(ended), unreached.is_empty(), binds, complete);
    }

    async fn fault(&self) {
        let (a, b) = (fastrand::usize(..MAX_NODES), fastrand::usize(..MAX_NODES));
        let listed = self.state().listed.clone();
        match fastrand::u8(0..16) {
            0 => self.network.delay(millis(0), up_to(150)),
            1 | 2 => self.network.stall(a, b),
            3 => self.network.isolate(a),
            4 | 5 => self.network.reset(a, b),
            6..=8 => self.network.heal(),
            9 => {
                // A killed process resets its connections. A dead machine does not.
                if fastrand::bool() {
                    (0..MAX_NODES).for_each(|other| self.network.reset(a, other));
                } else {
                    self.network.isolate(a);
                }
                self.clone().stop_node(a, Duration::ZERO).await;
            }
            10 => drop(tokio::spawn(self.clone().stop_node(a, secs(1)))),
            11 if listed.len() > 2 => {
                self.state().listed.remove(&a);
                self.announce_members();
                let world = self.clone();
                tokio::spawn(async move {
                    sleep(up_to(800)).await;
                    world.stop_node(a, secs(1)).await;
                });
            }
            12 => {
                self.state().listed.insert(a);
                self.start_node(a);
                self.announce_members();
            }
            _ => listed.into_iter().for_each(|index| self.start_node(index)),
        }
    }

    async fn stop_node(self, index: usize, deadline: Duration) {
        let Some(node) = self.state().nodes.get(&index).cloned() else { return };
        node.cluster.shutdown(deadline).await;
        let mut state = self.state();
        if state.nodes.get(&index).is_some_and(|current| current.run == node.run) {
            self.network.hosts.close(node.cluster.id());
            state.nodes.remove(&index);
        }
    }

    fn announce_members(&self) {
        for (&index, node) in &self.state().nodes {
            let (world, cluster) = (self.clone(), node.cluster.clone());
            tokio::spawn(async move {
                sleep(up_to(500)).await;
                cluster.set_peers(world.members(index)).unwrap();
            });
        }
    }

    /// Ends all faults. Two seconds on, every node must have caught up, and a herd loads once.
    async fn calm_down(&self) {
        sleep(secs(2)).await;
        let listed = self.state().listed.clone();
        for index in (0..MAX_NODES).filter(|index| !listed.contains(index)) {
            self.clone().stop_node(index, Duration::ZERO).await;
        }
        listed.iter().for_each(|&index| self.start_node(index));
        self.state().calm = true;
        self.network.delay(millis(0), millis(5));
        self.network.heal();
        let contact = self.state().step();
        sleep(secs(2)).await;

        let nodes: Vec<_> = self.state().nodes.values().cloned().collect();
        let (now, loads_before) = {
            let mut state = self.state();
            let now = state.step();
            for write in state
                .history
                .writes
                .iter_mut()
                .filter(|write| write.ended.is_some_and(|at| at < contact))
            {
                // If every node that knew of it has died, so has the news.
                if nodes.iter().any(|node| write.binds.contains_key(&node.run)) {
                    nodes.iter().for_each(|node| _ = write.binds.entry(node.run).or_insert(now));
                }
            }
            (now, state.history.values.len())
        };
        let fresh = [format!("h{now}1"), format!("h{now}3")];
        let keys = KEYS.map(String::from).into_iter().chain(fresh.iter().chain(&fresh).cloned());
        join_all(keys.flat_map(|key| {
            nodes.iter().map(move |node| self.clone().read(Some(node.clone()), key.clone()))
        }))
        .await;
        let history = &mut self.state().history;
        for key in fresh {
            history.herds.push(
                history.values[loads_before..].iter().filter(|value| value.key == key).count(),
            );
        }
    }
}
