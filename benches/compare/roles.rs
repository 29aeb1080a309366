//! The parts that this program plays as a child process.

use std::{cell::Cell, error::Error, rc::Rc, time::Duration};

use bytes::Bytes;
use cluster_cache::Cluster;
use http::Request;
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::SendRequest;
use hyper_util::rt::TokioIo;
use tokio::{
    net::{TcpListener, TcpStream},
    task::{LocalSet, spawn_local},
    time::sleep,
};

use crate::{
    blobs, growth, runtime,
    sites::{self, address},
};

const AT_ONCE: usize = 64;

pub fn play(words: &[String]) {
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    let number = |index: usize| words[index].parse::<usize>().unwrap();
    LocalSet::new().block_on(&runtime(), async {
        match words[..] {
            ["hyper", _] => sites::pages(number(1)).await,
            ["relay", ..] => sites::relay(number(1), number(2)).await,
            ["axum", ..] => {
                sites::app(number(1), &(2..words.len()).map(number).collect::<Vec<_>>()).await
            }
            ["owner", "hyper", ..] => sites::pages(number(2)).await,
            ["asker", "hyper", ..] => ask_hyper(number(2) as u16, number(4)).await,
            [side, "groupcache", ..] => {
                groupcache(side == "owner", [number(2), number(3)], number(4)).await
            }
            [side, kind @ ("ours" | "many"), ..] => {
                ours(side == "owner", kind == "many", [number(2), number(3)], number(4)).await
            }
            ["entries", _] => println!("{}", growth::overhead(number(1)).await),
            ["churn"] => println!("{}", growth::churn().await),
            _ => panic!("no such role: {words:?}"),
        }
    });
}

pub async fn connect(port: u16) -> SendRequest<Empty<Bytes>> {
    let socket = TcpStream::connect(address(port.into())).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let (sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(socket)).await.unwrap();
    tokio::spawn(connection);
    sender
}

/// Returns the size of the body, which it gathers as a cache's caller would get it.
pub async fn get(connection: &mut SendRequest<Empty<Bytes>>, host: &str, target: &str) -> usize {
    connection.ready().await.unwrap();
    let request = Request::get(target).header("host", host).body(Empty::new()).unwrap();
    connection.send_request(request).await.unwrap().collect().await.unwrap().to_bytes().len()
}

pub async fn fetch(port: u16, target: &str) -> usize {
    get(&mut connect(port).await, &format!("127.0.0.1:{port}"), target).await
}

/// Runs each worker in a loop on its own task. Each pass returns how many gets it made.
async fn measure(workers: impl IntoIterator<Item = impl AsyncFnMut() -> usize + 'static>) {
    let gets = Rc::new(Cell::new(0));
    for mut worker in workers {
        let gets = gets.clone();
        spawn_local(async move {
            // Far more than the measurement needs: the parent stops this process.
            for _ in 0..10_000_000 {
                let made = worker().await;
                gets.set(gets.get() + made);
            }
        });
    }
    sleep(Duration::from_millis(300)).await;
    gets.set(0);
    println!("warm");
    sleep(Duration::from_millis(1500)).await;
    println!("{}", gets.get());
    sleep(Duration::from_secs(5)).await;
}

async fn ask_hyper(port: u16, size: usize) {
    let connections = futures::future::join_all((0..AT_ONCE).map(|_| connect(port))).await;
    measure(connections.into_iter().map(|mut connection| {
        let target = format!("/{size}");
        async move || {
            assert_eq!(get(&mut connection, "owner", &target).await, size);
            1
        }
    }))
    .await;
}

async fn ours(is_owner: bool, many: bool, ports: [usize; 2], size: usize) {
    let (id, port) = if is_owner { ("owner", ports[0]) } else { ("asker", ports[1]) };
    let members = [("owner", ports[0]), ("asker", ports[1])]
        .map(|(id, port)| (id, format!("http://{}", address(port))));
    let socket = TcpListener::bind(address(port)).await.unwrap();
    let cluster = Cluster::builder(id).peers(members).secret("s").build().unwrap();
    // The asker's own loader gives nothing, so a local load would fail the checks below.
    let cache = blobs(&cluster, if is_owner { size } else { 0 }, |builder| builder.weights(1, 0));
    let serving = tokio::spawn(cluster.peer_service().serve(socket));
    if is_owner {
        return serving.await.unwrap();
    }
    cluster.ready().await;
    let keys: Vec<_> = (0..)
        .map(|n| format!("key:{n}"))
        .filter(|key| cache.owner(key) == "owner")
        .take(100)
        .collect();
    if many {
        return measure([async move || {
            assert!(
                cache
                    .get_many(keys.clone())
                    .await
                    .into_iter()
                    .all(|value| value.unwrap().len() == size)
            );
            keys.len()
        }])
        .await;
    }
    measure(keys.into_iter().take(AT_ONCE).map(|key| {
        let cache = cache.clone();
        async move || {
            assert_eq!(cache.get(&key).await.unwrap().len(), size);
            1
        }
    }))
    .await;
}

struct Filler(usize);

#[tonic::async_trait]
impl groupcache::ValueLoader for Filler {
    /// A `Vec<u8>` would be encoded a byte at a time.
    type Value = String;

    async fn load(&self, _: &str) -> Result<String, Box<dyn Error + Send + Sync>> {
        Ok("x".repeat(self.0))
    }
}

async fn groupcache(is_owner: bool, ports: [usize; 2], size: usize) {
    let [me, other] = if is_owner { ports } else { [ports[1], ports[0]] }.map(address);
    let cache = groupcache::Groupcache::builder(me.into(), Filler(if is_owner { size } else { 0 }))
        .hot_cache(groupcache::moka::future::Cache::new(0))
        .build();
    if is_owner {
        return tonic::transport::Server::builder()
            .add_service(cache.grpc_service())
            .serve(me)
            .await
            .unwrap();
    }
    cache.add_peer(other.into()).await.unwrap();
    let mut remote = Vec::new();
    for key in (0..1000).map(|n| format!("key:{n}")) {
        let found = cache.get(&key).await.unwrap().len();
        remote.extend((found == size).then_some(key));
    }
    measure(remote.into_iter().take(AT_ONCE).map(|key| {
        let cache = cache.clone();
        async move || {
            assert_eq!(cache.get(&key).await.unwrap().len(), size);
            1
        }
    }))
    .await;
}
