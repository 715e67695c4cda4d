//! TLS: with a certificate on both sides for Diameter and the data plane's API, and on one side for
//! the participating function's.

#![forbid(unsafe_code)]

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;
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

fn blame<E: Into<Cause>>(file: &Path) -> impl Fn(E) -> TlsError {
    |cause| TlsError {
        file: file.into(),
        cause: cause.into(),
    }
}

/// A `tls` table of the configuration file. All three files are PEM.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    /// Our certificate, then any intermediates.
    pub certificate: PathBuf,
    /// Our key.
    pub key: PathBuf,
    /// The authorities that we trust.
    pub ca: PathBuf,
}

impl TlsFiles {
    /// Takes relative file names as lying in `base`.
    pub fn resolve_paths(&mut self, base: &Path) {
        for path in [&mut self.certificate, &mut self.key, &mut self.ca] {
            *path = base.join(&path);
        }
    }

    /// Reads the files. An error comes with the key of the file at fault.
    pub fn load(&self) -> Result<Tls, (&'static str, TlsError)> {
        Tls::load(&self.certificate, &self.key, &self.ca).map_err(|error| match &error.file {
            file if *file == self.certificate => ("certificate", error),
            file if *file == self.key => ("key", error),
            _ => ("ca", error),
        })
    }
}

/// A connection that was accepted.
pub type Accepted = server::TlsStream<TcpStream>;

/// Who the client of an [`Accepted`] connection has proved to be.
#[derive(Debug)]
pub struct Identity(Option<CertificateDer<'static>>);

impl Identity {
    /// Whether `host` is among its certificate's subject alternative names.
    pub fn is(&self, host: &str) -> bool {
        let parsed = self.0.as_ref().map(ParsedCertificate::try_from);
        match (parsed, ServerName::try_from(host)) {
            (Some(Ok(parsed)), Ok(name)) => {
                rustls::client::verify_server_name(&parsed, &name).is_ok()
            }
            _ => false,
        }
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
        let provider = provider();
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

    /// Shakes hands with a server whose certificate names `host`, a DNS name or an IP address.
    pub async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        TlsConnector::from(self.client.clone())
            .connect(name, stream)
            .await
    }

    /// Shakes hands with a client that has a certificate from one of our authorities.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<(Accepted, Identity)> {
        let stream = TlsAcceptor::from(self.server.clone())
            .accept(stream)
            .await?;
        let chain = stream.get_ref().1.peer_certificates();
        let identity = Identity(chain.and_then(<[_]>::first).cloned());
        Ok((stream, identity))
    }
}

/// A server's certificate and key, for clients that show none.
#[derive(Debug, Clone)]
pub struct ServerTls(Arc<ServerConfig>);

impl ServerTls {
    /// Reads two PEM files. An error comes with the name of the argument at fault.
    pub fn load(certificate: &Path, key: &Path) -> Result<Self, (&'static str, TlsError)> {
        let chain = certificates(certificate).map_err(|error| ("certificate", error))?;
        let with_key = || {
            let secret = PrivateKeyDer::from_pem_file(key).map_err(blame(key))?;
            ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .and_then(|it| it.with_no_client_auth().with_single_cert(chain, secret))
                .map_err(blame(key))
        };
        Ok(Self(with_key().map_err(|error| ("key", error))?.into()))
    }

    /// Shakes hands with a client.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<Accepted> {
        TlsAcceptor::from(self.0.clone()).accept(stream).await
    }
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    // Deprecated for its lack of post-quantum key exchange; the alternative is a far larger build.
    #[allow(deprecated)]
    Arc::new(rustls::crypto::ring::default_provider())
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
