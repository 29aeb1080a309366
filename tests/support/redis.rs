//! Real Redis servers, and a relay that can drop their traffic.

use std::{
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::watch,
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use super::{background, eventually, listener, process::*};

pub struct RedisServer {
    pub port: u16,
    pub process: Process,
    pub directory: TempDir,
    arguments: Vec<String>,
}

impl RedisServer {
    /// `config` is lines of `redis.conf`, in which `PORT` stands for the port.
    pub async fn start(config: &str) -> Self {
        let (port, directory) = (free_port(), tempfile::tempdir().unwrap());
        let path = directory.path().join("redis.conf");
        let base =
            format!("bind 127.0.0.1\nport PORT\nsave \"\"\ndir {}\n", directory.path().display());
        std::fs::write(&path, (base + config).replace("PORT", &port.to_string())).unwrap();
        let mode = config.contains("sentinel monitor").then(|| "--sentinel".into());
        let arguments: Vec<_> = [path.display().to_string()].into_iter().chain(mode).collect();
        let process = Process::listening(Command::new("redis-server").args(&arguments), port).await;
        Self { port, process, directory, arguments }
    }

    /// Kills it, and starts it again from whatever it last saved.
    pub async fn restart(&mut self) {
        self.process.kill();
        self.process =
            Process::listening(Command::new("redis-server").args(&self.arguments), self.port).await;
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn cli(&self, words: &[&str]) -> String {
        let output = Command::new("redis-cli")
            .args(["-h", "127.0.0.1", "-p", &self.port.to_string()])
            .args(words)
            .output();
        String::from_utf8_lossy(&output.unwrap().stdout).trim().into()
    }

    /// The names of the keys of one kind: `e` for entries, `t` for tags, `k` for locks.
    pub fn keys(&self, kind: char) -> Vec<String> {
        self.cli(&["--scan", "--pattern", &format!("cluster-cache:{{*}}:{kind}*")])
            .lines()
            .filter(|line| line.starts_with("cluster-cache:"))
            .map(Into::into)
            .collect()
    }

    pub async fn until_entries(&self, count: usize) {
        eventually(&format!("Redis held {count} entries"), async || self.keys('e').len() == count)
            .await;
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flow {
    Open,
    /// Bytes wait, and arrive when it opens again.
    Held,
    /// Bytes vanish, and nobody is told.
    Dropped,
    /// Only on connections that have subscribed.
    SubscriptionsDropped,
    /// A connection waits once it has carried a mebibyte.
    LargeWritesHeld,
}

pub struct Relay {
    pub url: String,
    pub flow: watch::Sender<Flow>,
    /// How many connections have subscribed.
    pub subscriptions: Arc<AtomicUsize>,
    /// How many have waited under [`Flow::LargeWritesHeld`].
    pub held: Arc<AtomicUsize>,
    _task: AbortOnDropHandle<()>,
}

impl Relay {
    pub async fn to(port: u16) -> Self {
        let (socket, flow, subscriptions) =
            (listener().await, watch::Sender::new(Flow::Open), Arc::<AtomicUsize>::default());
        let (url, seen, count) = (
            format!("redis://{}", socket.local_addr().unwrap()),
            flow.subscribe(),
            subscriptions.clone(),
        );
        let held = Arc::<AtomicUsize>::default();
        let holds = held.clone();
        let task = background(async move {
            let mut copies = JoinSet::new();
            while let Ok((client, _)) = socket.accept().await {
                let Ok(server) = TcpStream::connect(("127.0.0.1", port)).await else { continue };
                let ((from_client, to_client), (from_server, to_server)) =
                    (client.into_split(), server.into_split());
                copies.spawn(copy(
                    from_client,
                    to_server,
                    seen.clone(),
                    Arc::default(),
                    holds.clone(),
                ));
                copies.spawn(copy(
                    from_server,
                    to_client,
                    seen.clone(),
                    count.clone(),
                    holds.clone(),
                ));
            }
        });
        Self { url, flow, subscriptions, held, _task: task }
    }
}

async fn copy(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    mut flow: watch::Receiver<Flow>,
    subscriptions: Arc<AtomicUsize>,
    held: Arc<AtomicUsize>,
) -> Option<()> {
    let (mut buffer, mut subscribed, mut carried) = (vec![0; 1 << 16], false, 0);
    loop {
        let size = from.read(&mut buffer).await.ok().filter(|&size| size > 0)?;
        if buffer[..size].windows(9).any(|word| word == b"subscribe") {
            subscribed = true;
            subscriptions.fetch_add(1, SeqCst);
        }
        carried += size;
        let is_too_large = |flow: &Flow| *flow == Flow::LargeWritesHeld && carried > 1 << 20;
        held.fetch_add(is_too_large(&flow.borrow()).into(), SeqCst);
        let flow = *flow.wait_for(|flow| *flow != Flow::Held && !is_too_large(flow)).await.ok()?;
        if matches!(flow, Flow::Open | Flow::LargeWritesHeld)
            || flow == Flow::SubscriptionsDropped && !subscribed
        {
            to.write_all(&buffer[..size]).await.ok()?;
        }
    }
}
