//! Routes: each with its own origin and rule, in one cache.

use crate::*;

#[tokio::test]
async fn the_first_route_that_matches_decides_and_one_purge_covers_all() {
    let (app, files, folder) =
        (Origin::named("app").await, Origin::named("files").await, Folder::new());
    let config = format!(
        "default-ttl = '1m'\n\
         [[route]]\npath = '/admin/*'\ncache = false\n\
         [[route]]\nhost = '*.cdn.test'\norigin = ['{}']\ndrop-query = ['v']\n\
         [[route]]\npath = ['*.css', '/kept']\npreserve-host = true\nbypass-cookie = 'session'",
        files.url()
    );
    let fleet =
        Proxy::fleet(app.port, &format!("--config {}", folder.write("c.toml", config))).await;
    let [to_app, to_files] = [("app", app.port), ("files", files.port)]
        .map(|(name, port)| format!("{name} for 127.0.0.1:{port}"));
    let table = [
        ("/page", "host: a.test", &to_app[..], 1),
        ("/page", "host: b.test", &to_app, 0),
        ("/page?v=1", "host: A.cdn.test:80", &to_files, 1),
        ("/page?v=2", "host: a.cdn.test:80", &to_files, 0),
        ("/admin/a.css", "host: a.cdn.test", &to_app, 3),
        ("//x/../%61dmin/", "host: a.test", &to_app, 3),
        ("/a.css", "host: a.test", "app for a.test", 1),
        ("/a.css", "host: a.test\ncookie: session=1", "app for a.test", 3),
    ];
    for _ in 0..2 {
        for (target, lines, body, loads) in table {
            let before = app.loads() + files.loads();
            for proxy in &fleet {
                assert_eq!(fetch(proxy.port, target, lines).await.text(), body, "{target} {lines}");
            }
            assert_eq!(app.loads() + files.loads() - before, loads, "{target} {lines}");
        }
        for url in ["http://a.cdn.test/page?v=9", "http://any.test/page", "http://a.test/a.css"] {
            assert_eq!(
                fleet[0].admin("POST /purge", &format!(r#"{{"url": "{url}"}}"#)).await.status,
                200
            );
        }
    }
}

#[tokio::test]
async fn with_no_top_level_origin_other_requests_get_a_404() {
    let (app, folder) = (Origin::named("app").await, Folder::new());
    let config =
        folder.write("c.toml", format!("[[route]]\nhost = '{HOST}'\norigin = '{}'", app.url()));
    let proxy = Proxy::start(0, &format!("--config {config}")).await;
    assert_eq!(
        (proxy.get("/").await.status, fetch(proxy.port, "/", "host: b").await.status),
        (200, 404)
    );
}

#[tokio::test]
async fn a_write_reaches_entries_whose_keys_have_the_host_on_any_route_and_member() {
    let origin = Origin::start(async |request: Request| match request.method().as_str() {
        "POST" => respond(303, "location: /p/a", ""),
        _ => respond(200, FRESH, ""),
    })
    .await;
    let folder = Folder::new();
    folder.write("n0", "");
    for other in ["n1", "n2"] {
        folder.write(other, "[[route]]\npath = '/p/*'\npreserve-host = true");
    }
    let fleet =
        Proxy::fleet(origin.port, &format!("--config {}/NODE", folder.0.path().display())).await;
    for writer in &fleet {
        let host = format!("host: {HOST}:");
        assert!(fetch(fleet[1].port, "/p/a", &host).await.cache().starts_with("fwd"));
        assert!(fleet[1].get("/p/a").await.cache().starts_with("hit"));
        writer.get("POST /admin/edit").await;
    }
}
