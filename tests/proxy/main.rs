//! The `cluster-cache` binary, as real processes on loopback.

#[path = "../support/mod.rs"]
mod support;

mod clients;
mod commands;
mod disk;
mod django;
mod fleet;
mod forwarding;
mod monitoring;
mod origins;
mod reload;
mod reuse;
mod routes;

use std::{
    process::Command,
    sync::{Arc, Mutex},
};

use axum::{Router, body::Body, extract::Request, response::Response};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_util::task::AbortOnDropHandle;

use self::support::{process::*, site::*, *};

/// The binary, with none of the caller's variables.
fn binary(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cluster-cache"));
    command.env_clear().args(words.split_whitespace());
    command
}

struct Origin {
    port: u16,
    calls: Arc<Mutex<Vec<http::request::Parts>>>,
    _server: AbortOnDropHandle<()>,
}

impl Origin {
    async fn start<F>(handler: impl Fn(Request) -> F + Clone + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Response> + Send + 'static,
    {
        let (socket, calls) = (listener().await, Arc::<Mutex<Vec<_>>>::default());
        let (port, log) = (socket.local_addr().unwrap().port(), calls.clone());
        let app = Router::new().fallback(move |request: Request| {
            let (head, body) = request.into_parts();
            log.lock().unwrap().push(head.clone());
            handler(Request::from_parts(head, body))
        });
        let socket =
            axum::serve::ListenerExt::tap_io(socket, |socket| socket.set_nodelay(true).unwrap());
        Self { port, calls, _server: background(async { axum::serve(socket, app).await.unwrap() }) }
    }

    /// Answers with the target, fresh for a minute.
    async fn echo() -> Self {
        Self::start(async |request: Request| respond(200, FRESH, request.uri().to_string())).await
    }

    /// Answers with `name` and the `Host` that it got, and with no lifetime.
    async fn named(name: &'static str) -> Self {
        Self::start(move |request: Request| async move {
            respond(200, "", format!("{name} for {}", request.headers()["host"].to_str().unwrap()))
        })
        .await
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    fn loads(&self) -> usize {
        self.calls.lock().unwrap().len()
    }

    fn last_headers(&self) -> http::HeaderMap {
        self.calls.lock().unwrap().last().unwrap().headers.clone()
    }
}

struct Proxy {
    port: u16,
    admin: u16,
    words: String,
    process: Process,
}

impl Proxy {
    async fn start(origin: u16, flags: &str) -> Self {
        let (port, admin) = (free_port(), free_port());
        // With no port, the flags say where the origin is.
        let origin =
            if origin == 0 { String::new() } else { format!("--origin http://127.0.0.1:{origin}") };
        let words = format!(
            "serve {origin} --listen 127.0.0.1:{port} --admin-listen 127.0.0.1:{admin} \
             --threads 2 {flags}"
        );
        Self { port, admin, process: Self::launch(&words, port).await, words }
    }

    async fn launch(words: &str, port: u16) -> Process {
        Process::listening(binary(words).env("CLUSTER_CACHE_SECRET", SECRET), port).await
    }

    async fn restart(&mut self) {
        self.process.kill();
        self.process = Self::launch(&self.words, self.port).await;
    }

    /// Three members that have found each other. `NODE` in the flags stands for each one's id.
    async fn fleet(origin: u16, flags: &str) -> Vec<Self> {
        let ports = [free_port(), free_port(), free_port()];
        let peers = [0, 1, 2].map(|n| format!("n{n}=http://127.0.0.1:{}", ports[n])).join(",");
        let mut fleet = Vec::new();
        for (n, port) in ports.into_iter().enumerate() {
            let flags = flags.replace("NODE", &format!("n{n}"));
            fleet.push(
                Self::start(
                    origin,
                    &format!("--id n{n} --peer-listen 127.0.0.1:{port} --peers {peers} {flags}"),
                )
                .await,
            );
        }
        until_all_up(&fleet).await;
        fleet
    }

    async fn get(&self, line: &str) -> Reply {
        fetch(self.port, line, "").await
    }

    async fn admin(&self, line: &str, body: &str) -> Reply {
        let lines = "host: localhost\ncontent-type: application/json";
        Reply::read(open(self.admin, line, lines, Body::from(body.to_owned())).await).await
    }

    async fn stats(&self) -> serde_json::Value {
        serde_json::from_str(self.admin("/stats", "").await.text()).unwrap()
    }

    async fn members_up(&self) -> usize {
        self.stats().await["members"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|member| member["up"] == true)
            .count()
    }
}

async fn until_all_up(fleet: &[Proxy]) {
    for proxy in fleet {
        eventually("every member was up", async || proxy.members_up().await == fleet.len()).await;
    }
}

/// Sends bytes as they are, and reads until the proxy closes.
async fn raw(port: u16, text: &str) -> String {
    let (mut socket, mut answer) =
        (TcpStream::connect(("127.0.0.1", port)).await.unwrap(), String::new());
    socket.write_all(text.as_bytes()).await.unwrap();
    socket.read_to_string(&mut answer).await.unwrap();
    answer
}

async fn connect(port: u16, text: &str) -> TcpStream {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    socket.write_all(text.as_bytes()).await.unwrap();
    socket
}

/// Reads up to the end of a head. `None` if the other side closes first.
async fn read_head(socket: &mut (impl AsyncReadExt + Unpin)) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(socket.read_u8().await.ok()?.into());
    }
    Some(head)
}

/// A folder for a proxy's files.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Returns the file's path.
    fn write(&self, name: &str, text: impl AsRef<[u8]>) -> String {
        let path = self.0.path().join(name);
        std::fs::write(&path, text).unwrap();
        path.display().to_string()
    }
}
