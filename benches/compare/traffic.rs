//! Every kind of request that a site gets, with a browser's headers and bodies of 2 KiB.

use crate::{
    clients::browse,
    machine::*,
    report::{Contender, Goal, Report, medians},
    servers::*,
};

/// Its name, its method, and its target in Lua.
type Work = (&'static str, &'static str, &'static str);

const HIT: Work = ("Hit", "GET", "'/2048/' .. math.random(1000)");
const MISS: Work = ("Miss that is stored", "GET", "'/2048/' .. new");
const KNOWN: Work = ("Private page, known to be so", "GET", "'/private/' .. math.random(1000)");
const PRIVATE: Work = ("Private page at a new URL", "GET", "'/private/' .. new");
const POST: Work = ("POST", "POST", "'/private/' .. new");

fn costs<const N: usize>((_, method, target): Work, servers: [Server; N]) -> [f64; N] {
    servers.iter().for_each(|server| _ = browse(server, method, target));
    medians(
        servers
            .each_ref()
            .map(|server| Box::new(move || browse(server, method, target)) as Contender<'_>),
    )
}

pub fn proxies(report: &mut Report) {
    let origin = Server::role(LOAD_CORE, "hyper", "");
    for (work, goal) in [(HIT, 0.65), (MISS, 0.75), (KNOWN, 1.0), (PRIVATE, 1.15), (POST, 1.15)] {
        let [ours, nginx, varnish, bare] = costs(
            work,
            [
                ours(SERVER_CORE, origin.port, "--preserve-host"),
                nginx(SERVER_CORE, origin.port, ""),
                varnish(origin.port),
                Server::role(SERVER_CORE, "relay", &origin.port.to_string()),
            ],
        );
        let others = [
            ("nginx", nginx, Goal::Within(goal)),
            ("Varnish", varnish, Goal::None),
            ("a bare hyper proxy", bare, Goal::None),
        ];
        report.add(work.0, ours, "µs CPU", &others[..if work == HIT { 2 } else { 3 }]);
    }
    for (work, goal) in [(HIT, 0.27), (MISS, 1.0), (PRIVATE, 1.0), (POST, 0.9)] {
        let [ours, nginx] =
            costs(work, [our_fleet(origin.port, "--preserve-host"), sharded_nginx(origin.port)]);
        report.add(
            format!("{}, on three nodes", work.0),
            ours,
            "µs CPU",
            &[("nginx, sharded", nginx, Goal::Within(goal))],
        );
    }
}

pub fn axum(report: &mut Report) {
    for work in [MISS, PRIVATE] {
        let fleet = Server::fleet(|node, [a, b, c]| {
            Server::role(SERVER_CORE, "axum", &format!("{node} {a} {b} {c}"))
        });
        let [layered, plain] = costs(work, [fleet, Server::role(SERVER_CORE, "axum", "")]);
        report.add(
            format!("{}, in axum on three nodes", work.0),
            layered,
            "µs CPU",
            &[("the same app with no layer", plain, Goal::None)],
        );
    }
}
