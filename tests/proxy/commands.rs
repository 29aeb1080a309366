//! Flags, variables, the configuration file, and the commands beside `serve`.

use crate::*;

/// The exit code, and what it printed on each stream.
async fn run(command: Command) -> (i32, String, String) {
    let output = tokio::process::Command::from(command).output().await.unwrap();
    let [out, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), out, errors)
}

async fn assert_refused(command: Command, cause: &str) {
    let (code, out, errors) = run(command).await;
    assert!(code == 2 && out.is_empty() && errors.lines().count() == 1, "{errors}");
    assert!(errors.contains(cause) && !errors.contains("hunter2"), "{errors}");
}

fn check(directory: &tempfile::TempDir, config: impl AsRef<[u8]>, flags: &str) -> Command {
    let path = directory.path().join("cache.toml");
    std::fs::write(&path, config).unwrap();
    binary(&format!("check --config {} {flags}", path.display()))
}

#[tokio::test]
async fn a_bad_flag_gets_one_line_that_names_the_cause() {
    let taken = listener().await;
    let in_use = format!("--listen {}", taken.local_addr().unwrap());
    assert_refused(binary("serve --listen 127.0.0.1:0"), "--origin is required").await;
    for (flags, cause) in [
        ("--origin localhost:9000", "start it with http://"),
        ("--origin http://me:hunter2@localhost", "leave the user name and password out"),
        ("--memroy 1g", "'--memory'"),
        ("--memory lots", "write a size such as"),
        ("--memory 10", "at least 1 KiB"),
        ("--threads 0", "--threads"),
        ("--log-level loud", "is not error, warn"),
        ("--id a --peers a=http://x:1,b=x:2", "\"x:2\" is not like http://host:port"),
        ("--id a --peers a=http://x:1,b=http://x:2", "CLUSTER_CACHE_SECRET"),
        (
            "--secret s --id c --peers a=http://x:1,b=http://x:2",
            "does not include this node's id, c",
        ),
        ("--secret s --peers a=http://x:1,b=http://x:2", "needs --id"),
        ("--secret s --id a --peers a=http://127.0.0.1:1,b=http://127.0.0.1:2", "--peer-listen"),
        ("--secret s --peers-file /no/such/file", "/no/such/file"),
        ("--tls-cert x", "go together"),
        ("--redis redis://:hunter2@x:port", "the Redis URL has a bad host or port"),
        (&in_use, "cannot listen on"),
    ] {
        assert_refused(
            binary(&format!("serve --origin http://127.0.0.1:1 --listen 127.0.0.1:0 {flags}")),
            cause,
        )
        .await;
    }
    assert_refused(
        binary("check --origin http://127.0.0.1:1 --admin-listen 0.0.0.0:1"),
        "needs a token",
    )
    .await;
}

/// Version 1 of the configuration, with every key that needs no other file. Users keep such
/// files, so later releases must read it and may only add to what `check` prints.
#[tokio::test]
async fn version_1_of_the_configuration_reads_back_as_it_is() {
    let (config, directory) = (include_str!("version_1.toml"), tempfile::tempdir().unwrap());
    let (code, out, errors) = run(check(&directory, config, "")).await;
    let known: Vec<_> = out.lines().filter(|line| config.lines().any(|old| old == *line)).collect();
    assert_eq!((code, known, errors.as_str()), (0, config.lines().collect(), ""));
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_file_and_secrets_stay_hidden() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("token"), "hunter2\n").unwrap();
    let config = "origin = 'http://file:1'\nmemory = '1.5 GiB'\nmax_loads = 7\nsort-query = true\nsecret = 'hunter2'\n\
                  redis = 'redis://:hunter2@127.0.0.1:1'\nadmin-token-file = 'token'";
    let mut command = check(&directory, config, "--origin http://flag:1 --sort-query=false");
    command.envs([
        ("CLUSTER_CACHE_ORIGIN", "http://variable:1"),
        ("CLUSTER_CACHE_MEMORY", "512mb"),
        ("CLUSTER_CACHE_ACCESS_LOG", "yes"),
        ("CLUSTER_CACHE_ID", ""),
    ]);
    let (code, out, errors) = run(command).await;
    for line in [
        "origin = \"http://flag:1\"",
        "memory = \"512mb\"",
        "max-loads = \"7\"",
        "sort-query = false",
        "access-log = true",
        "# secret is set, and hidden",
    ] {
        assert!(out.lines().any(|found| found == line), "{line} in {out}{errors}");
    }
    assert!(code == 0 && !out.contains("hunter2"));
}

#[tokio::test]
async fn any_editor_gives_the_same_settings() {
    let directory = tempfile::tempdir().unwrap();
    let clean = run(check(&directory, "origin = \"http://a:1\"\nmemory = \"1g\"", "")).await;
    let messy = "\u{feff}# naïve\r\n\r\norigin = \"http://a:1\" # here\r\nmemory = \"1g\"\r\n";
    let wide = |unit: fn(u16) -> [u8; 2]| messy.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for bytes in [messy.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
        assert_eq!((clean.0, &run(check(&directory, bytes, "")).await), (0, &clean));
    }
}

#[tokio::test]
async fn a_bad_file_names_the_line_and_the_likely_fix() {
    let directory = tempfile::tempdir().unwrap();
    for (line, cause) in [
        (&b"memroy = '1g'"[..], "line 3: unknown key \"memroy\"; did you mean \"memory\"?"),
        (b"default-ttl = 'soon'", "line 3: invalid value 'soon'"),
        (b"memory = 512mb", "line 3"),
        (b"secret = hunter2", "write key = \"value\""),
        (b"[cache]", "line 3: cache needs a plain value"),
        (b"listen = ['a', 'b']", "line 3: listen takes one value"),
        (b"memory = 256", "line 3: invalid value '256' for '--memory <SIZE>': it must be at least"),
        (b"[route]\npath = '/'", "line 3: start each route with a line that says [[route]]"),
        (b"[[route]]\nforce-ttl = 1", "line 3: a route needs a host or a path"),
        (b"[[route]]\npath = 'admin'", "line 4: invalid value 'admin'"),
        (b"[[route]]\nhost = 'a:80'", "with no scheme or port"),
        (b"[[route]]\nmemory = '1g'", "line 4: memory is for all routes: move it above"),
        (b"[[route]]\npaht = '/'", "did you mean \"path\""),
        (b"secret = 's'\npeer-listen = '127.0.0.1:1'\npeers = ['http://127.0.0.1:1']", "has no id"),
        (b"version = 2", "this release reads version 1"),
        (b"id = 'caf\xe9'", "line 3 is not UTF-8"),
    ] {
        assert_refused(check(&directory, [b"origin = 'http://a:1'\n\n", line].concat(), ""), cause)
            .await;
    }
}

#[tokio::test]
async fn purge_and_status_talk_to_a_node() {
    let origin = Origin::echo().await;
    let mut fleet = Proxy::fleet(origin.port, "").await;
    let admin = format!("--admin 127.0.0.1:{}", fleet[0].admin);
    for (loads, what) in
        (1..).zip(["--url /a", "--soft --all --group http", "--prefix http://any.test/", "--all"])
    {
        fleet[1].get("/a").await;
        assert_eq!(
            run(binary(&format!("purge {admin} {what}"))).await,
            (0, "purged on every member\n".into(), String::new())
        );
        assert_eq!(origin.loads(), loads);
    }
    let (code, out, _) = run(binary(&format!("status {admin}"))).await;
    assert!(
        code == 0 && out.starts_with("n0 is ready") && out.matches("of the ring  up").count() == 3,
        "{out}"
    );

    fleet[2].process.kill();
    assert_eq!(
        run(binary(&format!("purge {admin} --tag x"))).await,
        (1, "purged, but not yet on n2\n".into(), String::new())
    );
    assert_eq!(run(binary(&format!("status {admin} --json"))).await.0, 1);
    assert_refused(binary(&format!("purge {admin}")), "exactly one of").await;
    assert_refused(binary(&format!("status --admin 127.0.0.1:{}", fleet[2].admin)), "no answer")
        .await;

    let guarded = Proxy::start(origin.port, "--admin-token t0ken").await;
    let purge = format!("purge --all --admin http://127.0.0.1:{}/", guarded.admin);
    assert_refused(binary(&purge), "the admin token is missing or wrong").await;
    assert_eq!(run(binary(&format!("{purge} --admin-token t0ken"))).await.0, 0);
}

#[tokio::test]
async fn the_access_log_can_be_json_and_leaves_out_queries() {
    let origin = Origin::echo().await;
    let proxy = Proxy::start(origin.port, "--access-log --log-format json").await;
    proxy.get("/a\"b?token=hunter2").await;
    let log = proxy.process.log();
    let lines: Vec<serde_json::Value> =
        log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let access = lines.iter().find(|line| line["target"] == "access").unwrap();
    assert_eq!(
        (&access["path"], &access["status"], &access["host"]),
        (&"/a\"b".into(), &200.into(), &HOST.into())
    );
    assert!(!log.contains("hunter2"));
}

#[tokio::test]
async fn the_demo_prints_urls_that_work() {
    let mut demo = Process::start(&mut binary("demo --duration 1m"));
    eventually("it printed its URLs", async || demo.log().contains("cluster-cache status")).await;
    let log = demo.log();
    let ports = log
        .split("curl -i http://127.0.0.1:")
        .skip(1)
        .map(|rest| rest.split('/').next().unwrap().parse().unwrap());
    let replies = futures::future::join_all(ports.map(|port| fetch(port, "/new", ""))).await;
    assert!(
        replies.len() == 2
            && replies[0].text().starts_with("/new")
            && replies[0].text() == replies[1].text()
    );
    demo.signal("INT");
    assert!(demo.exit().await.success());
}

/// Routes in version 1 of the configuration.
#[tokio::test]
async fn routes_read_back_as_they_are_and_check_says_which_a_url_takes() {
    let (config, directory) = (include_str!("routes_1.toml"), tempfile::tempdir().unwrap());
    let (_, out, errors) = run(check(&directory, config, "")).await;
    let mut printed = out.lines();
    assert!(config.lines().all(|line| printed.any(|found| found == line)), "{out}{errors}");
    assert_eq!(run(check(&directory, &out, "")).await.1, out);
    for (url, expected) in [
        ("https://www.shop.example/a.css?b", "takes route 1"),
        ("http://shop.example/admin/", "takes route 2"),
        ("http://other.example/a.css", "takes the top-level settings"),
    ] {
        let (_, out, _) = run(check(&directory, config, &format!("--url {url}"))).await;
        assert!(out.lines().next().unwrap().ends_with(expected), "{out}");
    }
}

#[tokio::test]
async fn the_images_address_gives_way_to_a_file() {
    let directory = tempfile::tempdir().unwrap();
    for (config, expected) in [("", "0.0.0.0:8080"), ("listen = '0.0.0.0:80'", "0.0.0.0:80")] {
        let mut command = check(&directory, config, "--origin http://a");
        command.env("CLUSTER_CACHE_DEFAULT_LISTEN", "0.0.0.0:8080");
        assert!(run(command).await.1.contains(&format!("\nlisten = \"{expected}\"")));
    }
}
