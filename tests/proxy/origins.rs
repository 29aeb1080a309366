//! Origins that close, stall, refuse or switch protocols.

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
use tokio::time::sleep;

use crate::*;

/// An origin that is given each connection, and its number from 1.
pub async fn scripted<F>(
    serve: impl Fn(TcpStream, usize) -> F + Send + 'static,
) -> (u16, AbortOnDropHandle<()>)
where
    F: Future<Output = Option<()>> + Send + 'static,
{
    let (socket, connections) = (listener().await, Counter::default());
    let port = socket.local_addr().unwrap().port();
    let accept = async move {
        while let Ok((socket, _)) = socket.accept().await {
            tokio::spawn(serve(socket, connections.next()));
        }
    };
    (port, background(accept))
}

pub async fn answer(socket: &mut TcpStream, status: u16, lines: &str, body: &str) -> Option<()> {
    let text =
        format!("HTTP/1.1 {status} X\r\n{lines}content-length: {}\r\n\r\n{body}", body.len());
    socket.write_all(text.as_bytes()).await.ok()
}

/// Sends up to 256 MiB, for as long as they are taken, and returns the head of the response.
async fn upload(port: u16) -> String {
    let mut socket =
        connect(port, "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 268435456\r\n\r\n").await;
    let (mut from, mut to) = socket.split();
    let send = async {
        for _ in 0..4096 {
            to.write_all(&[0; 65536]).await.ok()?;
        }
        Some(())
    };
    let send_and_wait = async {
        send.await;
        std::future::pending().await
    };
    tokio::select! {
        head = read_head(&mut from) => head.unwrap_or_default(),
        never = send_and_wait => never,
    }
}

#[tokio::test]
async fn an_early_refusal_of_an_upload_reaches_the_client() {
    let (port, _origin) = scripted(async |mut socket, _| {
        read_head(&mut socket).await?;
        socket.read_exact(&mut [0; 4096]).await.ok()?;
        answer(&mut socket, 413, "connection: close\r\n", "").await
    })
    .await;
    let proxy = Proxy::start(port, "").await;
    for _ in 0..30 {
        let head = upload(proxy.port).await;
        assert!(head.starts_with("HTTP/1.1 413"), "{head}");
    }
}

#[tokio::test]
async fn every_wait_for_the_origin_ends() {
    let (port, _origin) = scripted(async |mut socket, _| {
        if read_head(&mut socket).await?.starts_with("GET") {
            let head = "HTTP/1.1 200 OK\r\ncache-control: private\r\ncontent-length: 9\r\n\r\nhalf";
            socket.write_all(head.as_bytes()).await.ok()?;
        }
        std::future::pending().await
    })
    .await;
    let proxy = Proxy::start(port, "--origin-timeout 1s").await;
    assert_eq!(proxy.get("/").await.body, None);
    assert!(upload(proxy.port).await.starts_with("HTTP/1.1 504"));

    let (folder, silent) = (Folder::new(), listener().await);
    let authority = folder.write("ca", support::certificates::Authority::new().pem());
    let flags = format!(
        "--origin https://{} --origin-ca {authority} --connect-timeout 200ms",
        silent.local_addr().unwrap()
    );
    assert_eq!(Proxy::start(0, &flags).await.get("/").await.status, 504);
}

#[tokio::test]
async fn addresses_take_turns_and_one_that_refuses_is_passed_over() {
    let (a, b) = (Origin::named("a").await, Origin::named("b").await);
    let origins = format!("{},http://127.0.0.1:{},{}", a.url(), free_port(), b.url());
    let proxy = Proxy::start(0, &format!("--origin {origins}")).await;
    for _ in 0..20 {
        let reply = proxy.get("POST /").await;
        assert!(
            [format!("a for 127.0.0.1:{}", a.port), format!("b for 127.0.0.1:{}", b.port)]
                .contains(&reply.text().into())
        );
    }
    assert!(a.loads() >= 6 && b.loads() >= 6, "{} and {}", a.loads(), b.loads());
}

#[tokio::test]
async fn a_self_signed_certificate_is_trusted_for_its_own_name_and_dates() {
    let (origin, folder) = (Origin::echo().await, Folder::new());
    for (names, year, status) in [
        (&["127.0.0.1"][..], 4000, 200),
        (&[], 4000, 200),
        (&["other.test"], 4000, 502),
        (&["127.0.0.1"], 2001, 502),
    ] {
        let names: Vec<_> = names.iter().map(ToString::to_string).collect();
        let (mut params, key) =
            (CertificateParams::new(names).unwrap(), KeyPair::generate().unwrap());
        (params.is_ca, params.not_after) =
            (IsCa::Ca(BasicConstraints::Unconstrained), rcgen::date_time_ymd(year, 1, 1));
        let certificate = folder.write("cert", params.self_signed(&key).unwrap().pem());
        let flags = format!(
            "--tls-cert {certificate} --tls-key {}",
            folder.write("key", key.serialize_pem())
        );
        let secure = Proxy::start(origin.port, &flags).await;
        let front = Proxy::start(
            0,
            &format!("--origin https://127.0.0.1:{} --origin-ca {certificate}", secure.port),
        )
        .await;
        assert_eq!(front.get("/").await.status, status, "{year}: {}", front.process.log());
    }
}

#[tokio::test]
async fn a_redirect_does_not_name_the_origins_own_address() {
    let origin = Origin::start(async |request: Request| {
        respond(
            301,
            &format!("location: http://{}/docs/", request.headers()["host"].to_str().unwrap()),
            "",
        )
    })
    .await;
    for (flags, expected) in [("", "/docs/".to_owned()), ("--preserve-host", url("/docs/"))] {
        assert_eq!(
            Proxy::start(origin.port, flags).await.get("/docs").await.header("location"),
            expected
        );
    }
}

#[tokio::test]
async fn hundreds_of_header_lines_pass_both_ways() {
    let lines = |name: &str| (0..500).map(|n| format!("{name}: {n}\r\n")).collect::<String>();
    let (port, _origin) = scripted(move |mut socket, _| async move {
        let count = read_head(&mut socket).await?.matches("x-in:").count();
        answer(&mut socket, 200, &format!("{FRESH}\r\n{}", lines("x-out")), &count.to_string())
            .await
    })
    .await;
    let proxy = Proxy::start(port, "").await;
    for status in ["stored", "hit"] {
        let reply = raw(
            proxy.port,
            &format!("GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n{}\r\n", lines("x-in")),
        )
        .await;
        assert!(
            reply.matches("x-out:").count() == 500
                && reply.ends_with("500")
                && reply.contains(status),
            "{reply}"
        );
    }
}

#[tokio::test]
async fn a_tunnel_ends_once_one_side_has_closed_and_the_other_is_silent() {
    let (port, _origin) = scripted(async |mut socket, _| {
        read_head(&mut socket).await?;
        socket
            .write_all(b"HTTP/1.1 101 X\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n")
            .await
            .ok()?;
        socket.read_to_end(&mut Vec::new()).await.ok()?;
        socket.write_all(b"last words").await.ok()?;
        std::future::pending().await
    })
    .await;
    let proxy = Proxy::start(port, "--client-timeout 2s").await;
    let mut socket = connect(
        proxy.port,
        "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n",
    )
    .await;
    read_head(&mut socket).await.unwrap();
    socket.shutdown().await.unwrap();
    let mut rest = String::new();
    tokio::time::timeout(secs(30), socket.read_to_string(&mut rest)).await.unwrap().unwrap();
    assert_eq!(rest, "last words");
}

#[tokio::test]
async fn a_tunnel_relays_the_last_words_of_a_side_that_takes_no_more() {
    const WORDS: usize = 32 << 10;
    let (port, _origin) = scripted(async |mut socket, _| {
        read_head(&mut socket).await?;
        let head = b"HTTP/1.1 101 X\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n1";
        socket.write_all(head).await.ok()?;
        socket.read_u8().await.ok()?;
        socket.write_all(&[b'2'; WORDS]).await.ok()
    })
    .await;
    let proxy = Proxy::start(port, "").await;
    let request = "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";
    for _ in 0..20 {
        let mut socket = connect(proxy.port, request).await;
        read_head(&mut socket).await.unwrap();
        let (mut from, mut to) = socket.into_split();
        let _talking = background(async move { drop(to.write_all(&vec![0; 8 << 20]).await) });
        let mut rest = Vec::new();
        from.read_to_end(&mut rest).await.unwrap();
        assert_eq!((rest.first(), rest.len()), (Some(&b'1'), 1 + WORDS));
    }
}

#[tokio::test]
async fn an_origin_may_send_its_head_and_then_wait_for_a_long_upload() {
    let (port, _origin) = scripted(async |mut socket, _| {
        read_head(&mut socket).await?;
        socket.write_all(b"HTTP/1.1 200 X\r\ncontent-length: 4\r\n\r\n").await.ok()?;
        let mut body = [0; 4];
        socket.read_exact(&mut body).await.ok()?;
        socket.write_all(&body).await.ok()
    })
    .await;
    let proxy = Proxy::start(port, "--origin-timeout 2s").await;
    let request = "POST / HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncontent-length: 4\r\n\r\nsl";
    let (mut socket, mut body) = (connect(proxy.port, request).await, String::new());
    assert!(read_head(&mut socket).await.unwrap().starts_with("HTTP/1.1 200"));
    // The proxy's own clock must pass the timeout.
    sleep(millis(2500)).await;
    socket.write_all(b"ow").await.unwrap();
    socket.read_to_string(&mut body).await.unwrap();
    assert_eq!(body, "slow");
}

#[tokio::test]
async fn a_client_whose_upload_is_left_unread_is_told_that_its_connection_closes() {
    let (port, origin) = scripted(async |mut socket, _| {
        let status = if read_head(&mut socket).await?.contains("/accepted") { 200 } else { 401 };
        socket.read_exact(&mut [0; 2]).await.ok()?;
        answer(&mut socket, status, "connection: close\r\n", "").await
    })
    .await;
    let proxy = Proxy::start(port, "").await;
    let post = async |target, host, length| {
        let request =
            format!("POST {target} HTTP/1.1\r\nhost: {host}\r\ncontent-length: {length}\r\n\r\nab");
        let head = read_head(&mut connect(proxy.port, &request).await).await.unwrap();
        (head[9..12].to_owned(), head.to_lowercase().contains("connection: close"))
    };
    assert_eq!(post("/", "a", 2).await, ("401".into(), false));
    assert_eq!(post("/", "a", 4).await, ("401".into(), true));
    assert_eq!(post("/", "a/b", 4).await, ("400".into(), true));
    // A client that was told to close would not send the rest.
    assert_eq!(post("/accepted", "a", 4).await, ("200".into(), false));
    drop(origin);
    assert_eq!(post("/", "a", 4).await, ("502".into(), true));
}
