//! The proxy beside other servers: each on one core, and wrk on the other.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use crate::{
    machine::*,
    report::{Contender, Goal, Report, interleave, median},
    roles::fetch,
    runtime,
};

pub fn ours(origin: u16, port: u16, flags: &str) -> Process {
    let arguments =
        format!("serve --origin http://127.0.0.1:{origin} --listen 127.0.0.1:{port} {flags}");
    Process::start(SERVER_CORE, built("BENCH_PROXY"), &arguments).listening(port)
}

fn nginx(origin: u16, port: u16, size: usize, directory: &str) -> Process {
    let sendfile = if size > 16 << 10 { "on" } else { "off" };
    let config = format!(
        "daemon off; worker_processes 1; pid {directory}/pid; error_log {directory}/errors;
         events {{ worker_connections 1024; }}
         http {{
           access_log off; sendfile {sendfile}; tcp_nopush off; tcp_nodelay on; keepalive_requests 1000000000;
           open_file_cache max=100; proxy_temp_path {directory}/temporary;
           proxy_cache_path {directory}/cache keys_zone=pages:1m use_temp_path=off;
           server {{ listen 127.0.0.1:{port}; location / {{ proxy_cache pages; proxy_pass http://127.0.0.1:{origin}; }} }}
         }}"
    );
    fs::write(format!("{directory}/nginx.conf"), config).unwrap();
    Process::start(SERVER_CORE, "/usr/sbin/nginx", &format!("-c {directory}/nginx.conf"))
        .listening(port)
}

fn varnish(origin: u16, port: u16, directory: &str) -> Process {
    let arguments = format!(
        "-F -j none -T none -n {directory}/varnish -a 127.0.0.1:{port} -b 127.0.0.1:{origin} -s malloc,256m -p thread_pools=1"
    );
    Process::start(SERVER_CORE, "/usr/sbin/varnishd", &arguments).listening(port)
}

/// The server's microseconds of CPU for each request, and the 99th percentile in milliseconds.
fn wrk(server: &Process, port: u16, size: usize) -> (f64, f64) {
    let (before, url) = (server.cpu(), format!("http://127.0.0.1:{port}/{size}"));
    let output = Command::new("taskset")
        .args(["-c", LOAD_CORE, "wrk", "-t1", "-c64", "-d2s", "--latency", &url])
        .output()
        .unwrap();
    let (used, text) = (server.cpu() - before, String::from_utf8(output.stdout).unwrap());
    assert!(!text.contains("Non-2xx") && !text.contains("Socket errors"), "{text}");
    let word = |marker: &str, index| {
        text.lines()
            .find(|line| line.contains(marker))
            .and_then(|line| line.split_whitespace().nth(index))
            .unwrap()
    };
    let (number, unit) =
        word("  99%", 1).split_at(word("  99%", 1).find(char::is_alphabetic).unwrap());
    let scale = match unit {
        "us" => 0.001,
        "ms" => 1.0,
        _ => 1000.0,
    };
    (used / word("requests in", 0).parse::<f64>().unwrap(), number.parse::<f64>().unwrap() * scale)
}

pub fn hits(report: &mut Report) {
    for size in [1 << 10, 64 << 10] {
        let directory = tempfile::tempdir().unwrap();
        // nginx's worker drops its privileges.
        fs::set_permissions(directory.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let (directory, [origin, ports @ ..]) =
            (directory.path().to_str().unwrap(), [(); 6].map(|()| free_port()));
        let source = Process::role(LOAD_CORE, &format!("hyper {origin}")).listening(origin);
        let servers = [
            ours(origin, ports[0], ""),
            Process::role(SERVER_CORE, &format!("hyper {}", ports[1])).listening(ports[1]),
            nginx(origin, ports[2], size, directory),
            varnish(origin, ports[3], directory),
            Process::start(SERVER_CORE, built("BENCH_GO"), &format!("pages {} {size}", ports[4]))
                .listening(ports[4]),
        ];
        for port in ports {
            assert_eq!(runtime().block_on(fetch(port, &format!("/{size}"))), size);
        }
        // With the origin gone, any miss is an error that wrk reports.
        drop(source);
        let contender =
            |(server, port)| Box::new(move || wrk(server, port, size)) as Contender<'_, (f64, f64)>;
        let samples = interleave(&mut servers.iter().zip(ports).map(contender).collect::<Vec<_>>());
        let cpu = |index: usize| median(samples[index].iter().map(|sample| sample.0));
        let p99 = |index: usize| median(samples[index].iter().map(|sample| sample.1));
        let (small, work) = (size == 1 << 10, format!("Proxy hit, {} KiB", size >> 10));
        report.add(
            &work,
            cpu(0),
            "µs CPU",
            &[
                ("bare hyper", cpu(1), if small { Goal::Within(1.15) } else { Goal::None }),
                ("nginx", cpu(2), Goal::Beats(if small { 1.35 } else { 1.25 })),
                ("Varnish", cpu(3), Goal::Beats(1.0)),
                ("Go groupcache", cpu(4), Goal::Beats(1.0)),
            ],
        );
        if small {
            report.add(
                format!("{work}, 99th percentile"),
                p99(0),
                "ms",
                &[("nginx", p99(2), Goal::Beats(1.0))],
            );
        }
    }
}
