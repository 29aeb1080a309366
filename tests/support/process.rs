//! Child processes on loopback ports.

use std::{
    collections::BTreeSet,
    net::TcpListener,
    process::{Child, Command, ExitStatus, Stdio},
    sync::Mutex,
};

use axum::body::Body;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tempfile::NamedTempFile;
use tokio::net::TcpStream;

use super::{
    eventually,
    site::{Reply, request},
};

/// A port below the ephemeral range, so that no outgoing connection takes it first.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let is_free = |port: &u16| {
        TcpListener::bind(("127.0.0.1", *port)).is_ok() && GIVEN.lock().unwrap().insert(*port)
    };
    std::iter::repeat_with(|| fastrand::u16(10_000..30_000)).take(1000).find(is_free).unwrap()
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || Stdio::from(log.as_file().try_clone().unwrap());
        let child = command.stdin(Stdio::null()).stdout(output()).stderr(output()).spawn();
        let child = child.unwrap_or_else(|error| {
            panic!("{:?} did not start ({error}): scripts/test installs it", command.get_program())
        });
        Self { child, log }
    }

    pub async fn listening(command: &mut Command, port: u16) -> Self {
        let mut process = Self::start(command);
        eventually("the process listened", async || {
            assert!(process.child.try_wait().unwrap().is_none(), "it exited: {}", process.log());
            TcpStream::connect(("127.0.0.1", port)).await.is_ok()
        })
        .await;
        process
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into()
    }

    /// `name` is such as TERM or STOP.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually("the process exited", async || self.child.try_wait().unwrap().is_some()).await;
        self.child.wait().unwrap()
    }

    /// The most memory that it has had resident. Linux only.
    pub fn peak_mib(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() / 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop((self.child.kill(), self.child.wait()));
    }
}

/// One request to a loopback port, on a connection of its own.
pub async fn open(
    port: u16,
    line: &str,
    lines: &str,
    body: impl Into<Body>,
) -> http::Response<hyper::body::Incoming> {
    let mut request = request::<()>(line, lines).map(|()| body.into());
    *request.uri_mut() = format!("http://127.0.0.1:{port}{}", request.uri()).parse().unwrap();
    Client::builder(TokioExecutor::new()).build_http().request(request).await.unwrap()
}

pub async fn fetch(port: u16, line: &str, lines: &str) -> Reply {
    Reply::read(open(port, line, lines, ()).await).await
}
