//! TLS with a certificate on both sides, each bound to a Diameter identity (RFC 6733 13.1).

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// A certificate or a key cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", file.display())]
pub struct TlsError {
    file: PathBuf,
    cause: Cause,
}

impl TlsError {
    /// The file at fault.
    pub fn file(&self) -> &Path {
        &self.file
    }
}

fn blame<E: Into<Cause>>(file: &Path) -> impl Fn(E) -> TlsError {
    |cause| TlsError {
        file: file.into(),
        cause: cause.into(),
    }
}

/// A node's certificate and key, and the authorities that it trusts.
#[derive(Debug, Clone)]
pub struct Tls {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

impl Tls {
    /// Reads three PEM files. `certificate` holds the node's own first, then any intermediates.
    pub fn load(certificate: &Path, key: &Path, authorities: &Path) -> Result<Self, TlsError> {
        let chain = certificates(certificate)?;
        let secret = PrivateKeyDer::from_pem_file(key).map_err(blame(key))?;
        let mut roots = RootCertStore::empty();
        for authority in certificates(authorities)? {
            roots.add(authority).map_err(blame(authorities))?;
        }
        let roots = Arc::new(roots);
        // Deprecated for its lack of post-quantum key exchange; the alternative is a far larger build.
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(blame(authorities))?;
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder
                    .with_client_cert_verifier(verifier)
                    .with_single_cert(chain.clone(), secret.clone_key())
            })
            .map_err(blame(key))?;
        let client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder
                    .with_root_certificates(roots)
                    .with_client_auth_cert(chain, secret)
            })
            .map_err(blame(key))?;
        Ok(Self {
            client: Arc::new(client),
            server: Arc::new(server),
        })
    }

    pub(super) async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        TlsConnector::from(self.client.clone())
            .connect(name, stream)
            .await
    }

    pub(super) async fn accept(
        &self,
        stream: TcpStream,
    ) -> io::Result<server::TlsStream<TcpStream>> {
        TlsAcceptor::from(self.server.clone()).accept(stream).await
    }
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found: Vec<_> = CertificateDer::pem_file_iter(file)
        .and_then(Iterator::collect)
        .map_err(blame(file))?;
    if found.is_empty() {
        return Err(blame(file)("holds no PEM certificate"));
    }
    Ok(found)
}

/// Whether `host` is among the certificate's subject alternative names.
pub(super) fn names(certificate: &CertificateDer, host: &str) -> bool {
    match (
        ParsedCertificate::try_from(certificate),
        ServerName::try_from(host),
    ) {
        (Ok(parsed), Ok(name)) => rustls::client::verify_server_name(&parsed, &name).is_ok(),
        _ => false,
    }
}
