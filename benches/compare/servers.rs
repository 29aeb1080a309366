//! The proxy and its rivals, each in front of an origin.

use std::{fs, os::unix::fs::PermissionsExt};

use tempfile::TempDir;

use crate::machine::*;

/// Processes that answer on one port, and their files.
pub struct Server {
    pub port: u16,
    pub processes: Vec<Process>,
    _folders: Vec<TempDir>,
}

impl Server {
    pub fn new(port: u16, process: Process, folder: Option<TempDir>) -> Self {
        Self {
            port,
            processes: vec![process.listening(port)],
            _folders: folder.into_iter().collect(),
        }
    }

    /// The benchmark itself in one of its roles, which is given the port first.
    pub fn role(core: &str, role: &str, more: &str) -> Self {
        let port = free_port();
        Self::new(port, Process::role(core, &format!("{role} {port} {more}")), None)
    }

    /// Three nodes, of which clients ask the first. `start` gets a node's number and all peer ports.
    pub fn fleet(start: impl Fn(usize, [u16; 3]) -> Self) -> Self {
        let ports = [(); 3].map(|()| free_port());
        let [mut first, others @ ..] = [0, 1, 2].map(|node| start(node, ports));
        for other in others {
            first.processes.extend(other.processes);
            first._folders.extend(other._folders);
        }
        first
    }

    pub fn cpu(&self) -> f64 {
        self.processes.iter().map(Process::cpu).sum()
    }
}

/// In memory unless `on_disk`. Others may enter, since nginx's worker drops its privileges.
pub fn folder(on_disk: bool) -> (TempDir, String) {
    let folder =
        if on_disk { tempfile::tempdir() } else { tempfile::tempdir_in("/dev/shm") }.unwrap();
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
    let path = folder.path().display().to_string();
    (folder, path)
}

pub fn ours(cores: &str, origin: u16, flags: &str) -> Server {
    let port = free_port();
    let arguments =
        format!("serve --origin http://127.0.0.1:{origin} --listen 127.0.0.1:{port} {flags}");
    Server::new(port, Process::start(cores, built("BENCH_PROXY"), &arguments), None)
}

pub fn our_fleet(origin: u16, flags: &str) -> Server {
    Server::fleet(|node, ports| {
        let peers = [0, 1, 2].map(|n| format!("n{n}=http://127.0.0.1:{}", ports[n])).join(",");
        let member =
            format!("--id n{node} --peer-listen 127.0.0.1:{} --peers {peers}", ports[node]);
        ours(SERVER_CORE, origin, &format!("{member} --secret only-for-benchmarks {flags}"))
    })
}

/// nginx with these `server` blocks, in which `PORT` stands for its port, and `CACHED` for the settings
/// of a location that caches `origin`.
pub fn nginx_with(cores: &str, origin: u16, on_disk: bool, servers: &str) -> Server {
    let (port, (folder, path), workers) = (free_port(), folder(on_disk), cores.split(',').count());
    let config = format!(
        "daemon off; worker_processes {workers}; pid {path}/pid; error_log {path}/errors;
         events {{ worker_connections 4096; }}
         http {{
           access_log off; tcp_nopush off; tcp_nodelay on; keepalive_requests 1000000000; open_file_cache max=10000;
           proxy_temp_path {path}/temporary; client_body_temp_path {path}/bodies;
           proxy_cache_path {path}/cache keys_zone=pages:64m max_size=256m use_temp_path=off;
           proxy_http_version 1.1; proxy_set_header Connection ''; proxy_set_header Host $http_host;
           upstream origin {{ server 127.0.0.1:{origin}; keepalive 64; }}
           {servers}
         }}"
    );
    let cached = "proxy_cache pages; proxy_cache_lock on; proxy_pass http://origin;";
    fs::write(
        format!("{path}/nginx.conf"),
        config.replace("PORT", &port.to_string()).replace("CACHED", cached),
    )
    .unwrap();
    Server::new(
        port,
        Process::start(cores, "/usr/sbin/nginx", &format!("-c {path}/nginx.conf")),
        Some(folder),
    )
}

pub fn nginx(cores: &str, origin: u16, more: &str) -> Server {
    nginx_with(
        cores,
        origin,
        false,
        &format!("server {{ listen 127.0.0.1:PORT; {more} location / {{ CACHED }} }}"),
    )
}

/// Each node sends a request to the one that its URL hashes to, which caches it.
pub fn sharded_nginx(origin: u16) -> Server {
    Server::fleet(|node, ports| {
        let owners = ports.map(|port| format!("server 127.0.0.1:{port};")).concat();
        let servers = format!(
            "upstream owners {{ hash $http_host$request_uri consistent; {owners} keepalive 256; }}
             server {{ listen 127.0.0.1:PORT; location / {{ proxy_pass http://owners; }} }}
             server {{ listen 127.0.0.1:{}; location / {{ CACHED }} }}",
            ports[node]
        );
        nginx_with(SERVER_CORE, origin, false, &servers)
    })
}

/// Like the others, it looks up a GET that has a cookie.
pub fn varnish(origin: u16) -> Server {
    let (port, (folder, path)) = (free_port(), folder(true));
    let rules = format!(
        r#"vcl 4.1; backend origin {{ .host = "127.0.0.1"; .port = "{origin}"; }}
           sub vcl_recv {{ if (req.method == "GET") {{ return (hash); }} }}"#
    );
    fs::write(format!("{path}/rules.vcl"), rules).unwrap();
    let arguments = format!(
        "-F -j none -T none -n {path}/varnish -a 127.0.0.1:{port} -f {path}/rules.vcl -s malloc,256m -p thread_pools=1"
    );
    Server::new(port, Process::start(SERVER_CORE, "/usr/sbin/varnishd", &arguments), Some(folder))
}
