//! Clients that half-close, give up, idle, stall or stay for long.

use std::io::ErrorKind;

use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{sync::mpsc, time::sleep};

use crate::*;

/// An origin whose bodies the test writes.
async fn fed(lines: &'static str) -> (Origin, mpsc::UnboundedReceiver<Feed>) {
    let (feeds, fed) = mpsc::unbounded_channel();
    let origin = Origin::start(move |_| {
        let (feed, body) = channel();
        feeds.send(feed).unwrap();
        std::future::ready(respond(200, lines, body))
    });
    (origin.await, fed)
}

#[tokio::test]
async fn a_half_closed_client_is_answered_and_one_that_gives_up_is_noticed() {
    let (origin, mut feeds) = fed("cache-control: private").await;
    let proxy = Proxy::start(origin.port, "").await;
    let mut socket = connect(proxy.port, "GET /a HTTP/1.1\r\nhost: a\r\n\r\n").await;
    socket.shutdown().await.unwrap();
    feeds.recv().await.unwrap().send(data("whole")).await.unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).await.unwrap();
    assert!(reply.contains("whole"), "{reply}");

    let mut socket = connect(proxy.port, "GET /b HTTP/1.1\r\nhost: a\r\n\r\n").await;
    read_head(&mut socket).await.unwrap();
    // Only the time tells the two apart.
    sleep(millis(500)).await;
    drop(socket);
    tokio::time::timeout(secs(30), feeds.recv().await.unwrap().closed()).await.unwrap();
}

#[tokio::test]
async fn a_body_that_is_cut_short_does_not_look_whole_over_http_1_0() {
    let (origin, mut feeds) = fed("cache-control: private").await;
    let mut proxy = Proxy::start(origin.port, "").await;
    for ending in ["whole", "the origin fails", "the proxy dies"] {
        let mut socket = connect(proxy.port, "GET / HTTP/1.0\r\n\r\n").await;
        let feed = feeds.recv().await.unwrap();
        feed.send(data("a")).await.unwrap();
        read_head(&mut socket).await.unwrap();
        assert_eq!(socket.read_u8().await.unwrap(), b'a');
        match ending {
            "whole" => {}
            "the origin fails" => feed.send(Err("cut".into())).await.unwrap(),
            _ => proxy.process.kill(),
        }
        drop(feed);
        let end = socket.read_to_end(&mut Vec::new()).await.map_err(|error| error.kind());
        let expected = if ending == "whole" { Ok(0) } else { Err(ErrorKind::ConnectionReset) };
        assert_eq!(end, expected, "{ending}");
    }
    assert!(proxy.process.log().contains("the origin's body ended early"));
}

#[tokio::test]
async fn an_offer_of_tls_or_h2c_is_declined_and_cached() {
    let origin = Origin::echo().await;
    let proxy = Proxy::start(origin.port, "").await;
    for (line, protocol) in [("/", "TLS/1.2"), ("/", "h2c"), ("POST /other", "TLS/1.0, HTTP/1.1")] {
        fetch(proxy.port, line, &format!("connection: upgrade\nupgrade: {protocol}")).await;
        assert!(!origin.last_headers().contains_key("upgrade"));
    }
    assert_eq!(origin.loads(), 2);
}

#[tokio::test]
async fn an_http2_stream_that_is_not_read_is_reset_and_then_the_idle_connection_closed() {
    let (origin, mut feeds) = fed("content-type: text/event-stream").await;
    let proxy = Proxy::start(origin.port, "--client-timeout 1s --origin-timeout 1s").await;
    let socket = TokioIo::new(connect(proxy.port, "").await);
    let (mut client, connection) = http2::handshake(TokioExecutor::new(), socket).await.unwrap();
    let connection = background(connection);
    let quiet = client.send_request(request::<Body>(&url("/quiet"), "")).await.unwrap();
    let quiet_feed = feeds.recv().await.unwrap();
    let _unread = client.send_request(request(&url("/flood"), "")).await.unwrap();
    let (flood, mut mebibytes) = (feeds.recv().await.unwrap(), 0);
    while flood.send(data(vec![0; 1 << 20])).await.is_ok() {
        mebibytes += 1;
        assert!(mebibytes < 100, "nothing held the origin back");
    }
    quiet_feed.send(data("still open")).await.unwrap();
    drop(quiet_feed);
    assert_eq!(Reply::read(quiet).await.text(), "still open");
    assert!(tokio::time::timeout(secs(30), connection).await.is_ok());
}

#[tokio::test]
async fn a_tunnel_counts_as_a_connection_and_is_drained() {
    let origin = Origin::start(async |request: Request| {
        tokio::spawn(async {
            let (mut from, mut to) =
                tokio::io::split(TokioIo::new(hyper::upgrade::on(request).await.unwrap()));
            tokio::io::copy(&mut from, &mut to).await
        });
        respond(101, "connection: upgrade\nupgrade: websocket", ())
    })
    .await;
    let mut proxy = Proxy::start(origin.port, "--max-connections 1 --shutdown-timeout 1m").await;
    let mut tunnel = None;
    eventually("the one place was free", async || {
        let mut socket = connect(
            proxy.port,
            "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n",
        )
        .await;
        tunnel = read_head(&mut socket).await.map(|_| socket);
        tunnel.is_some()
    })
    .await;
    let mut tunnel = tunnel.unwrap();
    let mut echo = async || {
        tunnel.write_u8(7).await.unwrap();
        assert_eq!(tunnel.read_u8().await.unwrap(), 7);
    };
    echo().await;
    assert_eq!(raw(proxy.port, "").await, "");
    assert!(proxy.process.log().contains("too many are open"));
    proxy.process.signal("TERM");
    eventually("it stopped listening", async || {
        TcpStream::connect(("127.0.0.1", proxy.port)).await.is_err()
    })
    .await;
    echo().await;
    drop(tunnel);
    assert!(proxy.process.exit().await.success() && proxy.process.log().contains("finished=true"));
}

#[tokio::test]
async fn a_low_limit_on_files_is_raised_and_some_are_kept_back() {
    let origin = Origin::echo().await;
    let (port, admin, mut shell) = (free_port(), free_port(), Command::new("sh"));
    let line = format!(
        "ulimit -Sn 64; ulimit -Hn 256; exec \"$0\" serve --origin {} --listen 127.0.0.1:{port} --admin-listen 127.0.0.1:{admin}",
        origin.url()
    );
    let process = Process::listening(
        shell.env_clear().args(["-c", &line, env!("CARGO_BIN_EXE_cluster-cache")]),
        port,
    )
    .await;
    let mut clients = Vec::new();
    for _ in 0..300 {
        clients.push(connect(port, "").await);
    }
    clients[80].write_all(b"GET /miss HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
    assert!(read_head(&mut clients[80]).await.unwrap().starts_with("HTTP/1.1 200"));
    assert_eq!(fetch(admin, "/healthz", "host: localhost").await.status, 200);
    assert!(process.log().contains("files=256 clients=96"), "{}", process.log());
}
