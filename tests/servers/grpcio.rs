//! A gRPC client and a server that are not tonic.

use std::process::Stdio;

use catalog::{Lookup, catalog_client::CatalogClient};
use cluster_cache::{Cluster, ClusterCacheLayer, http::CacheOptions};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
};
use tonic::{Code, transport::Endpoint};
use tower::Layer;

use crate::support::{secs, shop::*, site::Mode};

#[tokio::test]
#[ignore = "needs Debian's python3-grpcio"]
async fn python_gets_cached_replies_errors_and_removals() {
    let shops = Shops::start(Mode::OwnerLoads, |builder| builder).await;
    for edition in [1, 5] {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/servers/grpcio_client.py");
        let output = Command::new("/usr/bin/python3")
            .arg(script)
            .args(&shops.addresses)
            .output()
            .await
            .unwrap();
        let expected =
            format!("edition {edition} [b'\\x00\\xff']\nNOT_FOUND no such product\n").repeat(3);
        assert_eq!(
            String::from_utf8_lossy(&output.stdout),
            expected,
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        shops.caches[1].remove(GET_PRODUCT, &Lookup { name: "boot".into() }).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs Debian's python3-grpcio"]
async fn a_status_that_python_sends_after_its_headers_counts() {
    let mut server = Command::new("/usr/bin/python3")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/servers/grpcio_server.py"))
        .args(["OK", "UNAVAILABLE", "NOT_FOUND", "UNAVAILABLE"])
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let port = BufReader::new(server.stdout.take().unwrap()).lines().next_line().await.unwrap();
    let channel = Endpoint::try_from(format!("http://127.0.0.1:{}", port.unwrap())).unwrap();
    let cache = ClusterCacheLayer::grpc(&Cluster::builder("n").build().unwrap(), "g");
    let cache = cache.method(GET_PRODUCT, secs(60)).back_off(secs(0)).build().unwrap();
    let (mut client, mut seen) =
        (CatalogClient::new(cache.layer(channel.connect_lazy())), Vec::new());
    for _ in 0..4 {
        let mut call = tonic::Request::new(Lookup { name: "boot".into() });
        call.extensions_mut().insert(CacheOptions::new().stale_if_error(secs(3600)));
        seen.push(client.get_product(call).await.map_or_else(|status| status.code(), |_| Code::Ok));
        cache.softly().clear().await.unwrap();
    }
    assert_eq!(seen, [Code::Ok, Code::Ok, Code::NotFound, Code::Unavailable]);
}
