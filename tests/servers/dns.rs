//! Discovery from a real dnsmasq.

use std::{
    process::Command,
    sync::{Arc, Mutex},
};

use cluster_cache::{BackgroundError, Cluster, discovery::Dns};
use futures::StreamExt;
use tokio::net::TcpListener;

use crate::support::{process::*, *};

/// It answers for `.test` from its arguments alone, and asks no other server.
async fn dnsmasq(port: u16, records: &[String]) -> Process {
    let mut command = Command::new("dnsmasq");
    command.args([
        "--no-daemon",
        "--no-resolv",
        "--no-hosts",
        "--conf-file=/dev/null",
        "--local=/test/",
    ]);
    command.args(["--bind-interfaces", "--listen-address=127.0.0.1", &format!("--port={port}")]);
    Process::listening(command.args(records), port).await
}

fn at(dns: Dns, port: u16) -> Dns {
    dns.server(([127, 0, 0, 1], port).into()).interval(millis(20))
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn reads_a_aaaa_and_srv_records() {
    let port = free_port();
    let records = [
        "--host-record=a.test,127.0.0.2,::1",
        "--host-record=b.test,127.0.0.3",
        "--host-record=c.test,::1",
        "--srv-host=_peer._tcp.test,a.test,7001",
        "--srv-host=_peer._tcp.test,b.test,7002",
    ];
    let _server = dnsmasq(port, &records.map(String::from)).await;
    let urls = async |dns: Dns| {
        let found = Box::pin(at(dns, port).watch()).next().await.unwrap();
        found.map(|members| {
            members.iter().map(|m| m.url().to_owned()).collect::<std::collections::BTreeSet<_>>()
        })
    };
    assert!(
        urls(Dns::addresses("a.test", 7000).scheme("grpc"))
            .await
            .unwrap()
            .iter()
            .eq(["grpc://127.0.0.2:7000"])
    );
    assert!(
        urls(Dns::addresses("a.test", 7000).prefer_ipv6())
            .await
            .unwrap()
            .iter()
            .eq(["http://[::1]:7000"])
    );
    assert!(urls(Dns::addresses("c.test", 7000)).await.unwrap().iter().eq(["http://[::1]:7000"]));
    assert!(
        urls(Dns::srv("_peer._tcp.test"))
            .await
            .unwrap()
            .iter()
            .eq(["http://127.0.0.2:7001", "http://127.0.0.3:7002",])
    );
    assert!(
        urls(Dns::addresses("none.test", 1))
            .await
            .unwrap_err()
            .to_string()
            .starts_with("none.test: ")
    );
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn nodes_find_themselves_follow_changes_and_outlast_failures() {
    let (dns_port, peer_port, reports) =
        (free_port(), free_port(), Arc::new(Mutex::new(Vec::new())));
    let records = |hosts: &[u8]| {
        hosts
            .iter()
            .map(|host| format!("--host-record=peers.test,127.0.0.{host}"))
            .collect::<Vec<_>>()
    };
    let server = dnsmasq(dns_port, &records(&[1, 2, 3])).await;
    let (mut nodes, mut servers) = (Vec::new(), Vec::new());
    for host in 1..=3 {
        let socket = TcpListener::bind((format!("127.0.0.{host}"), peer_port)).await.unwrap();
        let reports = reports.clone();
        let node = Cluster::builder(format!("any-{host}"))
            .secret(SECRET)
            .discover(at(Dns::addresses("peers.test", peer_port), dns_port).watch())
            .on_error(move |error| {
                reports.lock().unwrap().extend(
                    matches!(error, BackgroundError::Discovery(_)).then(|| error.to_string()),
                )
            })
            .build()
            .unwrap();
        servers.push(background(node.peer_service().serve(socket)));
        nodes.push(node);
    }
    let up = |node: &Cluster| {
        node.members().into_iter().filter(|m| m.up).map(|m| m.id).collect::<Vec<_>>()
    };
    eventually("all three agreed", async || {
        nodes.iter().all(|node| up(node) == ["any-1", "any-2", "any-3"])
    })
    .await;
    assert_eq!(nodes[1].members()[1].url, Some(format!("http://127.0.0.2:{peer_port}")));

    drop(server);
    eventually("the dead server was reported", async || !reports.lock().unwrap().is_empty()).await;
    let server = dnsmasq(dns_port, &[]).await;
    let empty = |report: &String| report.contains("no records");
    eventually("the empty answer was reported", async || reports.lock().unwrap().iter().any(empty))
        .await;
    assert!(nodes.iter().all(|node| up(node).len() == 3));

    drop(server);
    let _server = dnsmasq(dns_port, &records(&[1, 3])).await;
    eventually("the second was dropped", async || up(&nodes[0]) == ["any-1", "any-3"]).await;
}

/// The answer to `query`: the addresses up to 127.0.0.`count`, and `::1`. With no count, the look-up
/// of A records fails.
fn answer(query: &[u8], count: Option<u8>) -> Vec<u8> {
    let name_end = 12 + query[12..].iter().position(|&byte| byte == 0).unwrap();
    let (question, kind) = (&query[12..name_end + 5], query[name_end + 2]);
    let (code, rows) = match (kind, count) {
        (1, Some(count)) => (0, (1..=count).map(|n| vec![127, 0, 0, n]).collect()),
        (1, None) => (2, Vec::new()),
        _ => (0, vec![std::net::Ipv6Addr::LOCALHOST.octets().to_vec()]),
    };
    let head = [query[0], query[1], 0x81, 0x80 | code, 0, 1, 0, rows.len() as u8, 0, 0, 0, 0];
    let row = |data: &Vec<u8>| {
        [&[0xc0, 12, 0, kind, 0, 1, 0, 0, 0, 0, 0, data.len() as u8], &data[..]].concat()
    };
    [&head, question].concat().into_iter().chain(rows.iter().flat_map(row)).collect()
}

#[tokio::test]
async fn neither_a_trimmed_answer_nor_half_a_look_up_is_taken() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let (address, count) = (("127.0.0.1", free_port()), Arc::new(Mutex::new(Some(5))));
    let (udp, tcp) = (
        tokio::net::UdpSocket::bind(address).await.unwrap(),
        TcpListener::bind(address).await.unwrap(),
    );
    let _trimming = background(async move {
        let mut query = [0; 512];
        while let Ok((_, from)) = udp.recv_from(&mut query).await {
            udp.send_to(&answer(&query, Some(3)), from).await.unwrap();
        }
    });
    let whole = count.clone();
    let _whole = background(async move {
        while let Ok((mut socket, _)) = tcp.accept().await {
            while let Ok(length) = socket.read_u16().await {
                let mut query = vec![0; length.into()];
                socket.read_exact(&mut query).await.unwrap();
                let reply = answer(&query, *whole.lock().unwrap());
                drop(
                    socket
                        .write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat())
                        .await,
                );
            }
        }
    });
    let mut found = Box::pin(at(Dns::addresses("peers.test", 1), address.1).watch());
    assert_eq!(found.next().await.unwrap().unwrap().len(), 5);
    *count.lock().unwrap() = None;
    assert!(found.next().await.unwrap().is_err());
}
