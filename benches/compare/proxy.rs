//! The proxy's hits beside other servers': each on one core, and the clients on the other.

use std::fs;

use crate::{
    clients::{Cost, h2load, wrk},
    machine::*,
    report::{Contender, Goal, Report, interleave, median, medians},
    roles::fetch,
    runtime,
    servers::*,
};

pub fn hits(report: &mut Report) {
    for size in [1 << 10, 64 << 10] {
        let (origin, go, target) =
            (Server::role(LOAD_CORE, "hyper", ""), free_port(), format!("/{size}"));
        let servers = [
            ours(SERVER_CORE, origin.port, ""),
            Server::role(SERVER_CORE, "hyper", ""),
            nginx(SERVER_CORE, origin.port, if size > 16 << 10 { "sendfile on;" } else { "" }),
            varnish(origin.port),
            Server::new(
                go,
                Process::start(SERVER_CORE, built("BENCH_GO"), &format!("pages {go} {size}")),
                None,
            ),
        ];
        for server in &servers {
            assert_eq!(runtime().block_on(fetch(server.port, &target)), size);
        }
        // With the origin gone, any miss is an error that wrk reports.
        drop(origin);
        let target = &target;
        let contender =
            |server| Box::new(move || wrk(server, "http", target, &[])) as Contender<'_, Cost>;
        let samples = interleave(&mut servers.each_ref().map(contender));
        let cpu = |index: usize| median(samples[index].iter().map(|cost| cost.cpu));
        let slow = |index: usize| median(samples[index].iter().map(|cost| cost.slow));
        let (small, work) = (size == 1 << 10, format!("Bare hit, {} KiB", size >> 10));
        let others = [
            ("a bare hyper server", cpu(1), if small { Goal::Within(1.15) } else { Goal::None }),
            ("nginx", cpu(2), Goal::Within(if small { 0.74 } else { 0.85 })),
            ("Varnish", cpu(3), Goal::Beats(1.0)),
            ("Go groupcache", cpu(4), Goal::Beats(1.0)),
        ];
        report.add(&work, cpu(0), "µs CPU", &others);
        if small {
            report.add(
                format!("{work}, 99th percentile"),
                slow(0),
                "ms",
                &[("nginx", slow(2), Goal::Beats(1.0))],
            );
        }
    }
    other_ways(report);
}

fn other_ways(report: &mut Report) {
    let ((_folder, path), origin) = (folder(true), Server::role(LOAD_CORE, "hyper", ""));
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    fs::write(format!("{path}/cert"), identity.cert.pem()).unwrap();
    fs::write(format!("{path}/key"), identity.signing_key.serialize_pem()).unwrap();
    let with_tls = format!(
        "server {{ listen 127.0.0.1:PORT ssl http2; ssl_certificate {path}/cert; ssl_certificate_key {path}/key;
           ssl_protocols TLSv1.3; location / {{ proxy_set_header Host $host; proxy_set_header Connection ''; CACHED }} }}"
    );
    let secure = [
        ours(SERVER_CORE, origin.port, &format!("--tls-cert {path}/cert --tls-key {path}/key")),
        nginx_with(SERVER_CORE, origin.port, false, &with_tls),
    ];
    let on_two_cores = [ours("0,1", origin.port, ""), nginx("0,1", origin.port, "")];
    type Load = fn(&Server) -> f64;
    let ways: [(_, _, Load); 3] = [
        ("over TLS", &secure, |server| wrk(server, "https", "/1024", &[]).cpu),
        ("over HTTP/2 and TLS", &secure, |server| h2load(server, "/1024")),
        ("on two threads", &on_two_cores, |server| wrk(server, "http", "/1024", &[]).cpu),
    ];
    ways.iter().for_each(|(_, servers, load)| servers.iter().for_each(|server| _ = load(server)));
    drop(origin);
    for (way, servers, load) in ways {
        let [ours, theirs] = medians(
            servers.each_ref().map(|server| Box::new(move || load(server)) as Contender<'_>),
        );
        report.add(
            format!("Bare hit, 1 KiB, {way}"),
            ours,
            "µs CPU",
            &[("nginx", theirs, Goal::Beats(1.0))],
        );
    }
}
