//! An in-process network whose links can be slow, stall in one direction, or break.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use cluster_cache::{
    BoxError,
    peer::{InProcess, LinkBody},
};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::{
    sync::{Notify, mpsc},
    time::{Instant, sleep_until},
};
use tower::{ServiceExt, util::BoxCloneSyncService};

use super::index_of;

pub type Transport = BoxCloneSyncService<Request<LinkBody>, Response<LinkBody>, BoxError>;

#[derive(Clone, Default)]
pub struct Network {
    pub hosts: InProcess,
    state: Arc<Mutex<State>>,
    changed: Arc<Notify>,
}

#[derive(Default)]
struct State {
    delay: (Duration, Duration),
    /// What is added to that between two nodes.
    slow: BTreeMap<(usize, usize), Duration>,
    /// Bytes from the first node to the second wait, as TCP's do, until this is lifted.
    stalled: BTreeSet<(usize, usize)>,
    /// Every reset so far. Each breaks the links that the two nodes had at the time.
    resets: Vec<(usize, usize)>,
    sent: Traffic,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub writes: usize,
    pub bytes: usize,
}

impl Network {
    /// Each write takes a random time from `least` to `most`.
    pub fn delay(&self, least: Duration, most: Duration) {
        self.change(|state| state.delay = (least, most));
    }

    pub fn slow_down(&self, a: usize, b: usize, by: Duration) {
        self.change(|state| state.slow.extend([((a, b), by), ((b, a), by)]));
    }

    pub fn stall(&self, from: usize, to: usize) {
        self.change(|state| state.stalled.extend([(from, to)]));
    }

    /// Stalls both directions between `node` and every other.
    pub fn isolate(&self, node: usize) {
        self.change(|state| state.stalled.extend((0..16).flat_map(|n| [(node, n), (n, node)])));
    }

    pub fn heal(&self) {
        self.change(|state| state.stalled.clear());
    }

    /// Breaks the links between two nodes, and loses what was in transit.
    pub fn reset(&self, a: usize, b: usize) {
        self.change(|state| state.resets.extend([(a, b), (b, a)]));
    }

    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.state.lock().unwrap().sent)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock().unwrap());
        self.changed.notify_waiters();
    }

    /// The transport of one node.
    pub fn from(&self, from: usize) -> Transport {
        let network = self.clone();
        Transport::new(tower::service_fn(move |request: Request<LinkBody>| {
            let network = network.clone();
            async move {
                let to = index_of(request.uri().host().unwrap());
                let since = network.state.lock().unwrap().resets.len();
                network.cross((from, to), since, network.arrival((from, to), 0)).await?;
                let request = request.map(|body| network.carry((from, to), since, body));
                let response = network.hosts.clone().oneshot(request).await;
                network.cross((to, from), since, network.arrival((to, from), 0)).await?;
                Ok(response?.map(|body| network.carry((to, from), since, body)))
            }
        }))
    }

    fn arrival(&self, way: (usize, usize), bytes: usize) -> Instant {
        let mut state = self.state.lock().unwrap();
        state.sent = Traffic { writes: state.sent.writes + 1, bytes: state.sent.bytes + bytes };
        let (least, most) = state.delay;
        let slow = state.slow.get(&way).copied().unwrap_or_default();
        Instant::now() + slow + least + (most - least).mul_f64(fastrand::f64())
    }

    async fn cross(
        &self,
        way: (usize, usize),
        since: usize,
        arrival: Instant,
    ) -> Result<(), BoxError> {
        if arrival > Instant::now() {
            sleep_until(arrival).await;
        }
        loop {
            let changed = self.changed.notified();
            {
                let state = self.state.lock().unwrap();
                if state.resets[since..].contains(&way) {
                    return Err("the link was reset".into());
                } else if !state.stalled.contains(&way) {
                    return Ok(());
                }
            }
            changed.await;
        }
    }

    /// Even the end of a body has to cross the network.
    fn carry(&self, way: (usize, usize), since: usize, mut body: LinkBody) -> LinkBody {
        let (wire, in_transit) = mpsc::unbounded_channel::<(Instant, Option<Frame<Bytes>>)>();
        let network = self.clone();
        tokio::spawn(async move {
            loop {
                let frame = body.frame().await.and_then(Result::ok);
                let (last, size) = (
                    frame.is_none(),
                    frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len),
                );
                if wire.send((network.arrival(way, size), frame)).is_err() || last {
                    return;
                }
            }
        });
        let frames = futures::stream::unfold(
            (self.clone(), in_transit),
            move |(network, mut in_transit)| async move {
                let (arrival, frame) = in_transit.recv().await?;
                let frame = network.cross(way, since, arrival).await.map(|()| frame).transpose()?;
                Some((frame, (network, in_transit)))
            },
        );
        LinkBody::new(StreamBody::new(futures::StreamExt::fuse(frames)))
    }
}
