//! Load from wrk and h2load, and what it costs a server.

use std::process::Command;

use crate::{machine::LOAD_CORE, servers::Server};

const BROWSER: [&str; 10] = [
    "Host: shop.example",
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Language: en-GB,en;q=0.5",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Referer: https://shop.example/",
    "Cookie: _ga=GA1.1.2038475610.1750000000; theme=dark",
    "Sec-Fetch-Dest: document",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Site: same-origin",
];

#[derive(Clone, Copy)]
pub struct Cost {
    /// Microseconds for each request.
    pub cpu: f64,
    /// The 99th percentile, in milliseconds.
    pub slow: f64,
}

/// The server's CPU while `program` runs, and what that printed.
fn run(server: &Server, program: &[&str]) -> (f64, String) {
    let before = server.cpu();
    let output = Command::new("taskset").args(["-c", LOAD_CORE]).args(program).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    (server.cpu() - before, String::from_utf8(output.stdout).unwrap())
}

fn word<'a>(text: &'a str, marker: &str, index: usize) -> &'a str {
    let line = text.lines().find(|line| line.contains(marker)).expect(text);
    line.split_whitespace().nth(index).unwrap()
}

pub fn wrk(server: &Server, scheme: &str, target: &str, more: &[&str]) -> Cost {
    let url = format!("{scheme}://127.0.0.1:{}{target}", server.port);
    let (used, text) =
        run(server, &[&["wrk", "-t1", "-c64", "-d1s", "--latency", &url], more].concat());
    assert!(!text.contains("Non-2xx") && !text.contains("Socket errors"), "{text}");
    let slow = word(&text, "  99%", 1);
    let (number, unit) = slow.split_at(slow.find(char::is_alphabetic).unwrap());
    let scale = match unit {
        "us" => 0.001,
        "ms" => 1.0,
        _ => 1000.0,
    };
    Cost {
        cpu: used / word(&text, "requests in", 0).parse::<f64>().unwrap(),
        slow: number.parse::<f64>().unwrap() * scale,
    }
}

/// Requests with a browser's headers. `target` is Lua, in which `new` is text that no request has had.
pub fn browse(server: &Server, method: &str, target: &str) -> f64 {
    let (script, body) =
        (tempfile::NamedTempFile::new().unwrap(), if method == "POST" { "'a=1'" } else { "nil" });
    let code = format!(
        "local n = 0
         function request() n = n + 1; local new = '{}-' .. n; return wrk.format('{method}', {target}, nil, {body}) end",
        fastrand::u32(..)
    );
    std::fs::write(&script, code).unwrap();
    let headers = BROWSER.into_iter().flat_map(|line| ["-H", line]);
    let more: Vec<_> = headers.chain(["-s", script.path().to_str().unwrap()]).collect();
    wrk(server, "http", "/", &more).cpu
}

/// HTTP/2 over TLS: eight connections with eight streams each.
pub fn h2load(server: &Server, target: &str) -> f64 {
    let url = format!("https://127.0.0.1:{}{target}", server.port);
    let (used, text) = run(server, &["h2load", "-c8", "-m8", "-n50000", &url]);
    assert!(text.contains("protocol: h2") && word(&text, "status codes", 2) == "50000", "{text}");
    used / 50_000.0
}

/// Microseconds for each whole download, of eight in a row.
pub fn download(server: &Server, target: &str, size: usize) -> f64 {
    let url = format!("http://127.0.0.1:{}{target}", server.port);
    let each = ["-o", "/dev/null", &url].repeat(8);
    let (used, text) =
        run(server, &[&["curl", "-sf", "-w", "%{size_download} "], &each[..]].concat());
    assert_eq!(text, format!("{size} ").repeat(8));
    used / 8.0
}
