//! When a connection to the origin carries another request, and whose.

use futures::future::join_all;
use tokio::{sync::Barrier, time::sleep};

use crate::{
    origins::{answer, scripted},
    *,
};

#[tokio::test]
async fn a_login_keeps_its_connection_for_its_steps_and_for_nobody_else() {
    let (port, _origin) = scripted(async |mut socket, _| {
        let (mut is_challenged, mut is_known) = (false, false);
        loop {
            let head = read_head(&mut socket).await?;
            is_known |= is_challenged && head.contains("NTLM second");
            is_challenged = head.contains("NTLM first");
            answer(
                &mut socket,
                if is_known { 200 } else { 401 },
                "cache-control: public, max-age=60\r\nvary: authorization\r\n",
                "",
            )
            .await?;
        }
    })
    .await;
    let fleet = Proxy::fleet(port, "").await;
    for (n, proxy) in fleet.iter().enumerate() {
        let step =
            |name| format!("GET / HTTP/1.1\r\nhost: a\r\nauthorization: NTLM {name}\r\n\r\n");
        let mut user = connect(proxy.port, &step("first")).await;
        assert!(read_head(&mut user).await.unwrap().starts_with("HTTP/1.1 401"));
        assert_eq!(fetch(proxy.port, "/", "authorization: NTLM second").await.status, 401);
        user.write_all(step("second").as_bytes()).await.unwrap();
        assert!(read_head(&mut user).await.unwrap().starts_with("HTTP/1.1 200"));
        assert_eq!(proxy.get(&format!("POST /{n}")).await.status, 401);
    }
}

#[tokio::test]
async fn only_an_idempotent_request_is_sent_again_and_on_a_new_connection() {
    let (warm, posts) = (Arc::new(Barrier::new(6)), Counter::default());
    let seen = posts.clone();
    // Each connection answers once, and closes when it is used again.
    let (port, _origin) = scripted(move |mut socket, number| {
        let (warm, posts) = (warm.clone(), seen.clone());
        async move {
            let mut body =
                vec![0; if read_head(&mut socket).await?.starts_with("PUT") { 4 } else { 0 }];
            socket.read_exact(&mut body).await.ok()?;
            if number <= 6 {
                warm.wait().await;
            }
            answer(&mut socket, 200, "", str::from_utf8(&body).ok()?).await?;
            read_head(&mut socket).await?.starts_with("POST").then(|| _ = posts.next())
        }
    })
    .await;
    let proxy = Proxy::start(port, "").await;
    join_all((0..6).map(async |n| proxy.get(&format!("/{n}")).await)).await;
    assert_eq!(proxy.get("/again").await.status, 200);
    assert_eq!(Reply::read(open(proxy.port, "PUT /", "", "data").await).await.text(), "data");
    // On a slow machine the POST finds no connection that was used just now, and opens its own.
    let status = proxy.get("POST /").await.status;
    assert_eq!(status, [200, 502][posts.get()]);
}

#[tokio::test]
async fn a_connection_is_reused_unless_its_keep_alive_is_over() {
    for (lines, expected) in
        [("keep-alive: timeout=60\r\n", ["1", "1"]), ("keep-alive: timeout=0\r\n", ["1", "2"])]
    {
        let (port, _origin) = scripted(move |mut socket, number| async move {
            loop {
                read_head(&mut socket).await?;
                answer(&mut socket, 200, lines, &number.to_string()).await?;
            }
        })
        .await;
        let proxy = Proxy::start(port, "").await;
        assert_eq!([proxy.get("/a").await.text(), proxy.get("/b").await.text()], expected);
    }
}

#[tokio::test]
async fn what_an_origin_sends_past_a_response_answers_nobody() {
    const STRAY: &str = "HTTP/1.1 200 X\r\ncontent-length: 5\r\n\r\nstray";
    let (port, _origin) = scripted(async |mut socket, _| {
        let mut owed = "";
        while let Some(head) = read_head(&mut socket).await {
            socket.write_all(std::mem::take(&mut owed).as_bytes()).await.ok()?;
            let text = if head.starts_with("HEAD") {
                owed = STRAY;
                format!("HTTP/1.1 200 X\r\ncontent-length: {}\r\n\r\n", STRAY.len())
            } else {
                let more = if head.contains("/long") { STRAY } else { "" };
                format!("HTTP/1.1 200 X\r\ncontent-length: 3\r\n\r\nown{more}")
            };
            socket.write_all(text.as_bytes()).await.ok()?;
        }
        None
    })
    .await;
    let proxy = Proxy::start(port, "--cache=false").await;
    for start in ["HEAD /", "GET /", "GET /long", "GET /"] {
        let request = format!("{start} HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n");
        let mut reply = String::new();
        connect(proxy.port, &request).await.read_to_string(&mut reply).await.unwrap();
        let end = if start == "HEAD /" { "\r\n\r\n" } else { "\r\n\r\nown" };
        assert!(reply.starts_with("HTTP/1.1 200") && reply.ends_with(end), "{start}: {reply}");
    }
}

#[tokio::test]
async fn a_body_that_the_origin_may_not_have_read_starts_nobody_elses_request() {
    let (port, _origin) = scripted(async |mut socket, _| {
        loop {
            let head = read_head(&mut socket).await?;
            let status = if head.starts_with("POST") { 403 } else { 200 };
            answer(&mut socket, status, "", head.split(" HTTP").next()?).await?;
        }
    })
    .await;
    let proxy = Proxy::start(port, "").await;
    for line in ["GET /a", "OPTIONS /a", "DELETE /a", "POST /a"] {
        assert_eq!(Reply::read(open(proxy.port, line, "", "secret").await).await.text(), line);
        assert_eq!(proxy.get("/b").await.text(), "GET /b");
    }
}

#[tokio::test]
async fn a_request_inside_an_accepted_body_gets_no_response_for_the_next_client() {
    let (port, _origin) = scripted(async |mut socket, number| {
        loop {
            let head = read_head(&mut socket).await?;
            if head.contains("/plain") {
                socket.read_exact(&mut [0; 7]).await.ok()?;
            }
            let text = format!("{number} {}", head.split(" HTTP").next()?);
            answer(&mut socket, 200, "", &text).await?;
        }
    })
    .await;
    let proxy = Proxy::start(port, "").await;
    let post = async |line, body| Reply::read(open(proxy.port, line, "", body).await).await;
    assert_eq!(post("POST /plain", "http://").await.text(), "1 POST /plain");
    assert_eq!(proxy.get("/a").await.text(), "1 GET /a");
    // The next request would end this one's head, and get its response.
    assert_eq!(post("POST /unread", "GET /planted HTTP/1.1\r\nx: ").await.status, 200);
    assert!(proxy.get("/b").await.text().ends_with("GET /b"));
}

#[tokio::test]
async fn a_connection_that_is_too_old_for_a_post_does_not_block_an_origin_with_one_thread() {
    let thread = Arc::new(tokio::sync::Mutex::new(()));
    let (port, _origin) = scripted(move |mut socket, number| {
        let thread = thread.clone();
        async move {
            let _busy = thread.lock().await;
            loop {
                read_head(&mut socket).await?;
                answer(&mut socket, 200, "", &number.to_string()).await?;
            }
        }
    })
    .await;
    let proxy = Proxy::start(port, "--origin-timeout 10s").await;
    assert_eq!(proxy.get("/").await.text(), "1");
    // It must age by the proxy's own clock.
    sleep(millis(1100)).await;
    assert_eq!(proxy.get("POST /").await.text(), "2");
}
