//! What passes between a client and the origin.

use std::convert::Infallible;

use bytes::Bytes;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioIo},
};

use crate::{support::certificates::Authority, *};

#[tokio::test]
async fn the_clients_host_is_neither_sent_nor_keyed_unless_preserved() {
    let origin = Origin::start(async |r: Request| {
        respond(200, FRESH, r.headers()["host"].as_bytes().to_vec())
    })
    .await;
    let own = format!("127.0.0.1:{}", origin.port);
    for (flags, expected) in [("", [&own[..], &own]), ("--preserve-host", ["a.test", "b.test"])] {
        let (proxy, before) = (Proxy::start(origin.port, flags).await, origin.loads());
        for (host, expected) in ["A.test", "b.test"].into_iter().zip(expected) {
            assert_eq!(
                fetch(proxy.port, "/", &format!("host: {host}\nx-forwarded-host: evil.test"))
                    .await
                    .text(),
                expected
            );
        }
        assert_eq!(origin.loads() - before, if flags.is_empty() { 1 } else { 2 });
        assert!(!origin.last_headers().contains_key("x-forwarded-host"));
    }
}

#[tokio::test]
async fn hop_by_hop_headers_stop_here_and_this_hop_is_added() {
    let lines = "cache-control: max-age=60\nvary: language\nconnection: x-out\nx-out: 1\nkeep-alive: timeout=5";
    let origin = Origin::start(move |request: Request| async move {
        respond(
            200,
            lines,
            request.headers().get("language").map_or(&b"none"[..], |l| l.as_bytes()).to_vec(),
        )
    })
    .await;
    let proxy = Proxy::start(origin.port, "").await;
    let sent = "connection: language\nlanguage: en\nproxy-authorization: x\nx-forwarded-for: 192.0.2.1\nvia: 1.0 first";
    let reply = fetch(proxy.port, "/", sent).await;
    assert_eq!(
        ["x-out", "keep-alive", "via"].map(|name| reply.header(name)),
        ["", "", "1.1 cluster-cache"]
    );
    let seen = origin.last_headers();
    assert!(!seen.contains_key("language") && !seen.contains_key("proxy-authorization"));
    assert_eq!(
        (seen["x-forwarded-for"].to_str().unwrap(), seen.get_all("via").iter().count()),
        ("192.0.2.1, 127.0.0.1", 2)
    );
    assert_eq!(
        fetch(proxy.port, "/", "language: en").await.text(),
        "en",
        "the stripped header must not poison its variant"
    );
}

#[tokio::test]
async fn http2_shares_entries_with_http1_and_its_cookies_are_joined() {
    let origin = Origin::echo().await;
    let proxy = Proxy::start(origin.port, "--preserve-host").await;
    let client = Client::builder(TokioExecutor::new()).http2_only(true).build_http();
    let request = request::<Body>(
        &format!("http://127.0.0.1:{}/a?b", proxy.port),
        "cookie: a=1\ncookie: b=2",
    );
    assert_eq!(Reply::read(client.request(request).await.unwrap()).await.text(), "/a?b");
    assert_eq!(origin.last_headers().get_all("cookie").iter().collect::<Vec<_>>(), ["a=1; b=2"]);
    assert_eq!(
        fetch(proxy.port, "/a?b", &format!("host: 127.0.0.1:{}", proxy.port)).await.cache(),
        "hit"
    );
}

#[tokio::test]
async fn a_dead_origin_is_a_502_and_a_silent_one_a_504() {
    assert_eq!(Proxy::start(free_port(), "").await.get("/").await.status, 502);
    let silent = Origin::start(|_| std::future::pending()).await;
    let proxy = Proxy::start(silent.port, "--origin-timeout 100ms").await;
    assert_eq!((proxy.get("/").await.status, proxy.get("POST /").await.status), (504, 504));
}

#[tokio::test]
async fn a_safe_request_is_sent_again_if_the_origin_closes_a_reused_connection() {
    let socket = listener().await;
    let proxy = Proxy::start(socket.local_addr().unwrap().port(), "").await;
    let _origin = background(async move {
        while let Ok((mut socket, _)) = socket.accept().await {
            drop(socket.read(&mut [0; 4096]).await);
            socket.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok").await.unwrap();
            drop(socket.read(&mut [0; 4096]).await);
        }
    });
    for n in 0..10 {
        assert_eq!(proxy.get(&format!("/{n}")).await.text(), "ok");
    }
}

#[tokio::test]
async fn odd_requests_get_a_clear_answer_and_a_get_body_is_neither_lost_nor_cached() {
    let origin =
        Origin::start(async |request: Request| respond(200, FRESH, request.into_body())).await;
    let proxy = Proxy::start(origin.port, "").await;
    for (head, status) in [
        ("GET / HTTP/1.1", 400),
        ("GET / HTTP/1.1\r\nhost: a\r\nhost: b", 400),
        ("GET / HTTP/1.1\r\nhost: a/b", 400),
        ("CONNECT a:1 HTTP/1.1\r\nhost: a", 405),
        ("POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: gzip, chunked", 501),
        ("OPTIONS / HTTP/1.1\r\nhost: a\r\nmax-forwards: 0", 200),
    ] {
        let answer = raw(proxy.port, &format!("{head}\r\nconnection: close\r\n\r\n")).await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{head}: {answer}");
    }
    assert_eq!(origin.loads(), 0);
    let head = "GET / HTTP/1.1\r\nhost: a\r\nconnection: close, transfer-encoding\r\ntransfer-encoding: chunked";
    assert!(
        raw(proxy.port, &format!("{head}\r\n\r\n5\r\nhello\r\n0\r\n\r\n")).await.contains("hello")
    );
    assert_eq!(proxy.get("/").await.text(), "");
}

#[tokio::test]
async fn a_slow_client_is_cut_off() {
    let origin = Origin::start(async |request: Request| {
        drop(request.into_body().collect().await);
        respond(200, "", "")
    })
    .await;
    let proxy = Proxy::start(origin.port, "--client-timeout 200ms").await;
    for opening in ["", "GET / HT"] {
        assert_eq!(raw(proxy.port, opening).await, "");
    }
    let stalled =
        raw(proxy.port, "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nhalf").await;
    assert!(stalled.starts_with("HTTP/1.1 408"), "{stalled}");
}

#[tokio::test]
async fn a_client_that_stops_reading_is_cut_off() {
    let (feed, body) = channel();
    let body = Arc::new(Mutex::new(Some(body)));
    let origin = Origin::start(move |_| {
        std::future::ready(respond(200, "", body.lock().unwrap().take().unwrap()))
    })
    .await;
    let proxy = Proxy::start(origin.port, "--client-timeout 200ms").await;
    let mut socket = TcpStream::connect(("127.0.0.1", proxy.port)).await.unwrap();
    socket.write_all(b"GET / HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
    let mut mebibytes = 0;
    while feed.send(data(vec![0; 1 << 20])).await.is_ok() {
        mebibytes += 1;
        assert!(mebibytes < 100, "nothing held the origin back");
    }
}

#[tokio::test]
async fn an_upgrade_becomes_a_tunnel() {
    let origin = Origin::start(async |request: Request| {
        assert_eq!(request.headers()["upgrade"], "websocket");
        tokio::spawn(async {
            let (mut from, mut to) =
                tokio::io::split(TokioIo::new(hyper::upgrade::on(request).await.unwrap()));
            tokio::io::copy(&mut from, &mut to).await
        });
        respond(101, "connection: upgrade\nupgrade: websocket", ())
    })
    .await;
    let proxy = Proxy::start(origin.port, "").await;
    let response =
        open(proxy.port, "/chat", "connection: keep-alive, Upgrade\nupgrade: websocket", ()).await;
    let (mut tunnel, mut echo) =
        (TokioIo::new(hyper::upgrade::on(response).await.unwrap()), [0; 4]);
    tunnel.write_all(b"ping").await.unwrap();
    tunnel.read_exact(&mut echo).await.unwrap();
    assert_eq!(&echo, b"ping");
}

fn gibibyte() -> Body {
    let chunk = Bytes::from(vec![7; 1 << 20]);
    Body::new(StreamBody::new(futures::stream::iter(
        (0..1024).map(move |_| Ok::<_, Infallible>(Frame::data(chunk.clone()))),
    )))
}

async fn count(
    mut body: impl http_body::Body<Data = Bytes, Error: std::fmt::Debug> + Unpin,
) -> usize {
    let mut total = 0;
    while let Some(frame) = body.frame().await {
        total += frame.unwrap().data_ref().map_or(0, Bytes::len);
    }
    total
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_gibibyte_passes_through_a_small_cache_in_flat_memory() {
    let origin = Origin::start(async |request: Request| match request.method().as_str() {
        "GET" => respond(200, FRESH, gibibyte()),
        _ => respond(200, "", count(request.into_body()).await.to_string()),
    })
    .await;
    let fleet = Proxy::fleet(origin.port, "--memory 32MiB").await;
    let far =
        &fleet[usize::from(fleet[0].admin("/locate?url=/big", "").await.text().contains("\"n0\""))];
    assert_eq!(count(open(far.port, "/big", "", ()).await.into_body()).await, 1 << 30);
    assert_eq!(
        Reply::read(open(far.port, "PUT /big", "", gibibyte()).await).await.text(),
        (1 << 30).to_string()
    );
    let peaks: Vec<_> = fleet.iter().map(|proxy| proxy.process.peak_mib()).collect();
    println!("peak resident MiB: {peaks:?}");
    assert!(peaks.iter().all(|&peak| peak < 128), "{peaks:?}");
}

/// One proxy serves TLS, and so is the https origin of another.
#[tokio::test]
async fn tls_in_front_and_behind() {
    let (origin, authority, directory) =
        (Origin::echo().await, Authority::new(), tempfile::tempdir().unwrap());
    let (certificate, key) = authority.issue("127.0.0.1");
    let [certificate, key, trusted, other] = [
        ("cert", certificate),
        ("key", key),
        ("ca", authority.pem()),
        ("other", Authority::new().pem()),
    ]
    .map(|(name, pem)| {
        std::fs::write(directory.path().join(name), pem).unwrap();
        directory.path().join(name).display().to_string()
    });
    let secure =
        Proxy::start(origin.port, &format!("--tls-cert {certificate} --tls-key {key}")).await;
    for (roots, status) in [(trusted, 200), (other, 502)] {
        let front = Proxy::start(
            0,
            &format!("--origin https://127.0.0.1:{} --origin-ca {roots}", secure.port),
        )
        .await;
        assert_eq!(front.get("/a").await.status, status);
    }
    assert_eq!(origin.last_headers()["x-forwarded-proto"], "https");
}

#[tokio::test]
async fn credentials_are_recognised_and_analytics_cookies_ignored() {
    let origin = Origin::start(async |_| respond(200, "", "page")).await;
    let flags = "--default-ttl 1m --ignore-cookie _ga* --credential-header x-badge";
    let proxy = Proxy::start(origin.port, flags).await;
    for (lines, status) in [
        ("cookie: _ga_1=1", "fwd=uri-miss; stored"),
        ("cookie: _ga_2=2", "hit"),
        ("remote-user: ann", "fwd=uri-miss; detail=credentials"),
        ("x-badge: 7", "fwd=uri-miss; detail=credentials"),
    ] {
        assert_eq!(fetch(proxy.port, "/", lines).await.cache(), status);
    }
    assert_eq!(proxy.admin("POST /purge", r#"{"path": "/"}"#).await.status, 200);
    assert_eq!(proxy.get("/").await.cache(), "fwd=uri-miss; stored");
}
