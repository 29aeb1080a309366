//! TLS between members.

use std::{fmt, io, sync::Arc};

use arc_swap::ArcSwap;
use http::{Request, Uri};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{
    listener::Socket,
    tcp,
    transport::{LinkBody, Transport},
};
use crate::error::{BoxError, ConfigError};

/// This member's certificate, and the authority that signed the others'.
///
/// Given to [`ClusterBuilder::tls`](crate::ClusterBuilder::tls), it makes the peer port speak TLS
/// and lets members have `https://` URLs.
#[derive(Clone)]
pub struct Tls {
    configs: Arc<ArcSwap<Configs>>,
    mutual: bool,
    server_name: Option<ServerName<'static>>,
}

struct Configs {
    client: ClientConfig,
    server: Arc<ServerConfig>,
}

impl Tls {
    /// Encrypts links and checks the member that is dialled. Callers still prove themselves with
    /// the shared secret. All three arguments are PEM.
    pub fn new(chain: &[u8], key: &[u8], authority: &[u8]) -> Result<Self, ConfigError> {
        Self::build(chain, key, authority, false)
    }

    /// Also requires each caller to show a certificate from `authority`, so no secret is needed.
    /// Anyone who holds such a certificate is a member: use an authority made for this cluster.
    pub fn mutual(chain: &[u8], key: &[u8], authority: &[u8]) -> Result<Self, ConfigError> {
        Self::build(chain, key, authority, true)
    }

    /// Expects this name in every member's certificate, in place of the host of its URL. Use it
    /// when members are found by IP address.
    pub fn server_name(mut self, name: &str) -> Result<Self, ConfigError> {
        self.server_name = Some(name.to_owned().try_into().map_err(invalid("server name"))?);
        Ok(self)
    }

    fn build(
        chain: &[u8],
        key: &[u8],
        authority: &[u8],
        mutual: bool,
    ) -> Result<Self, ConfigError> {
        let chain = certificates(chain, "certificate")?;
        let key = PrivateKeyDer::from_pem_slice(key).map_err(invalid("private key"))?;
        let mut roots = RootCertStore::empty();
        for certificate in certificates(authority, "authority")? {
            roots.add(certificate).map_err(invalid("authority"))?;
        }
        let (roots, provider) =
            (Arc::new(roots), Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        let verifier = if mutual {
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
                .build()
                .map_err(invalid("authority"))?
        } else {
            WebPkiClientVerifier::no_client_auth()
        };
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                let builder = builder.with_client_cert_verifier(verifier);
                builder.with_single_cert(chain.clone(), key.clone_key())
            })
            .map_err(invalid("certificate and key"))?;
        let client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder.with_root_certificates(roots).with_client_auth_cert(chain, key)
            })
            .map_err(invalid("certificate and key"))?;
        let configs = ArcSwap::from_pointee(Configs { client, server: server.into() }).into();
        Ok(Self { configs, mutual, server_name: None })
    }

    /// Has this and its clones use the certificates of `new` for the links that open from now on.
    pub(crate) fn renew(&self, new: &Self) {
        self.configs.store(new.configs.load_full());
    }

    pub(crate) fn is_mutual(&self) -> bool {
        self.mutual
    }

    pub(crate) async fn accept(self, socket: TcpStream) -> io::Result<(Box<dyn Socket>, bool)> {
        let acceptor = TlsAcceptor::from(self.configs.load().server.clone());
        Ok((Box::new(acceptor.accept(socket).await?), self.mutual))
    }

    async fn connect(self, uri: Uri, protocols: Vec<Vec<u8>>) -> Result<impl Socket, BoxError> {
        let mut client = self.configs.load().client.clone();
        client.alpn_protocols = protocols;
        let name = self.server_name.map_or_else(|| tcp::host(&uri).to_owned().try_into(), Ok)?;
        Ok(TlsConnector::from(Arc::new(client))
            .connect(name, tcp::connect(uri, 443).await?)
            .await?)
    }

    pub(crate) fn transport(self) -> Transport {
        Transport::new(tower::service_fn(move |request: Request<LinkBody>| {
            let socket = self.clone().connect(request.uri().clone(), Vec::new());
            async { tcp::exchange(socket.await?, request).await }
        }))
    }

    #[cfg(feature = "grpc")]
    pub(crate) fn grpc_transport(self) -> Transport {
        Transport::new(tower::service_fn(move |request: Request<LinkBody>| {
            let socket = self.clone().connect(request.uri().clone(), vec![b"h2".into()]);
            async { super::grpc::exchange(socket.await?, request, "https").await }
        }))
    }
}

fn certificates(
    pem: &[u8],
    what: &'static str,
) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let found: Vec<_> =
        CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().map_err(invalid(what))?;
    if found.is_empty() { Err(invalid(what)("no PEM certificate found")) } else { Ok(found) }
}

fn invalid<E: fmt::Display>(what: &'static str) -> impl Fn(E) -> ConfigError {
    move |error| ConfigError::new(format!("cannot use the TLS {what}: {error}"))
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("mutual", &self.mutual).finish_non_exhaustive()
    }
}
