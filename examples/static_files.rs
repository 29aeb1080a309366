//! Three processes in front of `ServeDir`: two speak HTTP to their peers, and one gRPC.
//!
//! Entries never expire: only eviction removes them. It serves the folder given, or `src`.

use std::{collections::HashSet, env, net::TcpListener as StdListener, time::Duration};

use axum::{Router, body::Body, middleware::map_response, response::Response};
use cluster_cache::{BoxError, Cluster, ClusterCacheLayer, Member};
use http_body_util::BodyExt;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{net::TcpListener, process::Command, time::sleep};
use tower_http::services::ServeDir;

/// One process. Its arguments are its folder, its index, its port, and the members.
async fn node(arguments: &[String]) -> Result<(), BoxError> {
    let [folder, index, port, members @ ..] = arguments else {
        return Err("too few arguments".into());
    };
    let members: Vec<Member> =
        members.iter().map(|member| member.parse()).collect::<Result<_, _>>()?;
    let me = &members[index.parse::<usize>()?];
    let peer_socket = TcpListener::bind(me.url().split("://").last().unwrap_or_default()).await?;
    let cluster =
        Cluster::builder(format!("n{index}")).peers(members).secret(env::var("SECRET")?).build()?;

    let cache =
        ClusterCacheLayer::http(&cluster, "files").ttl(Duration::MAX).ignore_host().build()?;
    // Each read from the disk gets a number of its own, which is cached with the file.
    let number = async |mut response: Response| {
        response.headers_mut().insert("x-read", fastrand::u64(..).into());
        response
    };
    let files = Router::new().fallback_service(ServeDir::new(folder));
    let app = files.layer(map_response(number)).layer(cache);
    tokio::spawn(cluster.peer_service().serve(peer_socket));
    while !cluster.members().iter().all(|member| member.up) {
        sleep(Duration::from_millis(10)).await;
    }
    Ok(axum::serve(TcpListener::bind(format!("127.0.0.1:{port}")).await?, app).await?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    if arguments.len() > 1 {
        return node(&arguments).await;
    }
    let folder =
        arguments.first().map_or(concat!(env!("CARGO_MANIFEST_DIR"), "/../src"), String::as_str);
    let held = (0..6).map(|_| StdListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
    let ports = held
        .into_iter()
        .map(|socket| Ok(socket.local_addr()?.port()))
        .collect::<Result<Vec<_>, BoxError>>()?;
    let members = [(0, "http"), (1, "http"), (2, "grpc")]
        .map(|(n, scheme)| format!("n{n}={scheme}://127.0.0.1:{}", ports[3 + n]));
    let (secret, mut processes) = (format!("{:x}", fastrand::u128(..)), Vec::new());
    for (index, port) in ports[..3].iter().enumerate() {
        let mut command = Command::new(env::current_exe()?);
        command
            .args([folder, &index.to_string(), &port.to_string()])
            .args(&members)
            .env("SECRET", &secret);
        processes.push(command.kill_on_drop(true).spawn()?);
    }
    for port in &ports[..3] {
        let listening = async {
            while tokio::net::TcpStream::connect(("127.0.0.1", *port)).await.is_err() {
                sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(10), listening)
            .await
            .map_err(|_| "a node did not start")?;
    }

    let client = Client::builder(TokioExecutor::new()).build_http::<Body>();
    let (mut requests, mut from_disk) = (0, HashSet::new());
    for file in std::fs::read_dir(folder)?.flatten().filter(|entry| entry.path().is_file()) {
        let name: String =
            file.file_name().as_encoded_bytes().iter().map(|byte| format!("%{byte:02X}")).collect();
        for port in &ports[..3] {
            let response = client.get(format!("http://127.0.0.1:{port}/{name}").parse()?).await?;
            from_disk.insert(response.headers()["x-read"].clone());
            requests += 1;
            if response.collect().await?.to_bytes() != std::fs::read(file.path())? {
                return Err("a file came back changed".into());
            }
        }
    }
    println!(
        "{requests} requests for {} files to 3 processes, reads from disk: {}",
        requests / 3,
        from_disk.len()
    );
    Ok(())
}
