//! The peer port: who gets in, and what they can use up.

use axum::body::Body;
use cluster_cache::{Cluster, ClusterBuilder};
use futures::future::join_all;
use tokio::{io::AsyncReadExt, net::TcpStream, sync::Semaphore, time::sleep};
use tower::ServiceExt;

use crate::support::{site::*, values::*, *};

/// What a node built from `builder` is told by n0.
async fn complaint(builder: ClusterBuilder) -> Option<String> {
    let node = builder.build().unwrap();
    node.ready().await;
    node.members().into_iter().find(|member| member.id == "n0").unwrap().error
}

fn newcomer(fleet: &Fleet) -> ClusterBuilder {
    let members = fleet.members.iter().cloned().chain([("n9", "memory://n9").into()]);
    Cluster::builder("n9").peers(members).transport("memory", fleet.network.from(9))
}

#[tokio::test]
async fn strangers_are_refused_with_the_reason() {
    let fleet = Fleet::on_sockets(1).await;
    assert_eq!(complaint(newcomer(&fleet).secret(SECRET)).await, None);
    for (builder, reason) in [
        (
            newcomer(&fleet).secret("wrong"),
            "401 Unauthorized: the cluster secret is missing or wrong",
        ),
        (newcomer(&fleet).insecure_without_secret(), "401 Unauthorized"),
        (
            newcomer(&fleet).secret(SECRET).name("other"),
            "n0 is in cluster \"default\", not \"other\"",
        ),
    ] {
        let complaint = complaint(builder).await.unwrap();
        assert!(complaint.contains(reason), "{complaint}");
    }
    let misnamed = [("n0", "memory://n0"), ("n9", "memory://n9")];
    let other = Cluster::builder("n5").secret(SECRET).build().unwrap();
    fleet.network.hosts.listen("n0", other.peer_service());
    let complaint = complaint(newcomer(&fleet).secret(SECRET).peers(misnamed)).await.unwrap();
    assert_eq!(complaint, "memory://n0 is listed as n0, but its id is n5");
}

#[tokio::test]
async fn the_port_is_closed_until_the_user_opts_out_and_checks_the_wire_version() {
    let knock = async |builder: ClusterBuilder, version: &str| {
        let hello = format!(
            "cluster-cache-wire: {version}\ncluster-cache-cluster: default\ncluster-cache-member: x\ncluster-cache-run: 1"
        );
        let node = builder.build().unwrap();
        Reply::read(
            node.peer_service()
                .oneshot(request::<Body>("POST /_cluster-cache/link", &hello))
                .await
                .unwrap(),
        )
        .await
    };
    assert_eq!(knock(Cluster::builder("n"), "1").await.status, 401);
    assert_eq!(knock(Cluster::builder("n").insecure_without_secret(), "2, 1").await.status, 200);
    let refused = knock(Cluster::builder("n").insecure_without_secret(), "2").await;
    assert_eq!((refused.status, refused.text()), (403, "n speaks wire version 1, not \"2\"\n"));
}

#[tokio::test(start_paused = true)]
async fn secrets_rotate_with_no_downtime() {
    let shelf = Shelf::new(3).await;
    let mut keys = (0..).map(|n| format!("quick {n}"));
    for secrets in [&["new", SECRET][..], &["new"]] {
        for node in &shelf.fleet.nodes {
            node.set_secrets(secrets).unwrap();
            for _ in 0..50 {
                sleep(millis(1)).await;
                assert!(
                    shelf
                        .fleet
                        .nodes
                        .iter()
                        .all(|node| node.members().iter().all(|member| member.up))
                );
            }
            for key in keys.by_ref().take(20) {
                shelf.everywhere(&key).await;
                shelf.caches[0].remove("other").await.unwrap();
            }
        }
    }
    assert_eq!(shelf.ran().len(), 120);
    assert!(complaint(newcomer(&shelf.fleet).secret(SECRET)).await.unwrap().contains("401"));
    assert_eq!(complaint(newcomer(&shelf.fleet).secret(SECRET).secret("new")).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_retired_secret_loses_its_links() {
    let fleet = Fleet::new(2).await;
    fleet.nodes[0].set_secrets(["new"]).unwrap();
    sleep(secs(3)).await;
    assert!(!fleet.nodes[1].members()[0].up && !fleet.nodes[0].members()[1].up);
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn tls_checks_the_server_and_mutual_tls_the_caller_too() {
    use cluster_cache::peer::Tls;

    use crate::support::certificates::Authority;

    let (ours, theirs) = (Authority::new(), Authority::new());
    let tls = |mutual: bool, issuer: &Authority, trusted: &Authority| {
        let (certificate, key) = issuer.issue("peers.test");
        let make = if mutual { Tls::mutual } else { Tls::new };
        make(certificate.as_bytes(), key.as_bytes(), trusted.pem().as_bytes()).unwrap()
    };
    let named = |tls: Tls| tls.server_name("peers.test").unwrap();
    for mutual in [false, true] {
        let shelf = Shelf::with(
            Fleet::with(&["https"; 2], |_, b| b.tls(named(tls(mutual, &ours, &ours)))).await,
            |b| b,
        );
        assert_eq!(shelf.everywhere("quick").await, ["quick#1"; 2]);
        let joins =
            async |tls| complaint(newcomer(&shelf.fleet).secret(SECRET).tls(tls)).await.is_none();
        assert!(!joins(named(tls(mutual, &ours, &theirs))).await, "an untrusted server");
        assert!(!joins(tls(mutual, &ours, &ours)).await, "a certificate for another name");
        assert_eq!(joins(named(tls(mutual, &theirs, &ours))).await, !mutual);
    }

    let (socket, node) = (
        listener().await,
        Cluster::builder("n0").tls(named(tls(true, &ours, &ours))).build().unwrap(),
    );
    let members = [
        ("n0", format!("https://{}", socket.local_addr().unwrap())),
        ("n1", "https://127.0.0.1:1".into()),
    ];
    let _server = background(node.peer_service().serve(socket));
    assert_eq!(
        complaint(Cluster::builder("n1").peers(members).tls(named(tls(true, &ours, &ours)))).await,
        None
    );
    let mounted = node.peer_service().oneshot(request::<Body>("POST /", "")).await.unwrap();
    assert_eq!(mounted.status(), 401, "off the TLS port there is no certificate to go by");
    assert!(Tls::new(b"x", b"x", b"x").unwrap_err().to_string().contains("no PEM certificate"));
}

#[tokio::test]
async fn a_connection_that_opens_no_link_is_closed() {
    let fleet = Fleet::on_sockets(1).await;
    let mut socket =
        TcpStream::connect(fleet.members[0].url().trim_start_matches("http://")).await.unwrap();
    tokio::time::pause();
    assert_eq!(socket.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn five_thousand_forwarded_misses_share_one_link_and_delay_nothing() {
    static GATE: Semaphore = Semaphore::const_new(0);
    let dials = Counter::default();
    let mut fleet = Fleet::with(&["memory"; 2], |_, builder| builder.picker(|_, _| Some(1))).await;
    let (counter, transport) = (dials.clone(), fleet.network.from(0));
    fleet.crash(0).await;
    let counted = transport.map_request(move |request| {
        counter.next();
        request
    });
    fleet.nodes[0] =
        fleet.builder(0).picker(|_, _| Some(1)).transport("memory", counted).build().unwrap();
    fleet.network.hosts.listen("n0", fleet.nodes[0].peer_service());
    fleet.all_up().await;
    let site = Site::on(
        fleet,
        Mode::OwnerLoads,
        |builder| builder,
        |call| async move {
            if call.target != "/warm" {
                GATE.acquire().await.unwrap().forget();
            }
            respond(200, FRESH, call.target)
        },
    );
    site.get(1, "/warm").await;
    let misses = background(join_all((0..5000).map(|n| site.send(0, &format!("/{n}"), ""))));
    sleep(secs(30)).await;
    assert_eq!(site.loads(), 5001);
    assert_eq!(site.get(0, "/warm").await.cache(), "hit; detail=peer");
    GATE.add_permits(5000);
    assert!(
        misses.await.unwrap().iter().enumerate().all(|(n, reply)| reply.text() == format!("/{n}"))
    );
    assert_eq!(
        (dials.get(), site.caches[0].stats().peer_errors),
        (2, 0),
        "one challenge, and one link"
    );
}
