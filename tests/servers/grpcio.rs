//! A gRPC client that is not tonic.

use catalog::Lookup;
use tokio::process::Command;

use crate::support::{shop::*, site::Mode};

#[tokio::test]
#[ignore = "needs Debian's python3-grpcio"]
async fn python_gets_cached_replies_errors_and_removals() {
    let shops = Shops::start(Mode::OwnerLoads, |builder| builder).await;
    for edition in [1, 5] {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/servers/grpcio_client.py");
        let output = Command::new("/usr/bin/python3")
            .arg(script)
            .args(&shops.addresses)
            .output()
            .await
            .unwrap();
        let expected =
            format!("edition {edition} [b'\\x00\\xff']\nNOT_FOUND no such product\n").repeat(3);
        assert_eq!(
            String::from_utf8_lossy(&output.stdout),
            expected,
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        shops.caches[1].remove(GET_PRODUCT, &Lookup { name: "boot".into() }).await.unwrap();
    }
}
