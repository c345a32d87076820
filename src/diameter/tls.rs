//! TLS over TCP, in which both sides prove their Diameter names by certificate.

use std::path::Path;
use std::sync::Arc;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

#[derive(Clone)]
pub(crate) struct Tls {
    pub(crate) acceptor: TlsAcceptor,
    pub(super) connector: TlsConnector,
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(all) if all.is_empty() => Err(format!("{}: has no certificate in PEM", path.display())),
        all => all.map_err(|error| format!("{}: cannot be read as PEM: {error}", path.display())),
    }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_file(path)
        .map_err(|error| format!("{}: has no private key in PEM: {error}", path.display()))
}

fn mismatch(certificate: &Path, key: &Path, error: &rustls::Error) -> String {
    format!("{} and {} cannot be used together: {error}", certificate.display(), key.display())
}

impl Tls {
    /// For a server that asks its clients for no certificate.
    pub(crate) fn for_anyone(certificate: &Path, key: &Path) -> Result<TlsAcceptor, String> {
        let (chain, secret) = (certificates(certificate)?, private_key(key)?);
        ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|server| server.with_no_client_auth().with_single_cert(chain, secret))
            .map(|server| Arc::new(server).into())
            .map_err(|error| mismatch(certificate, key, &error))
    }

    /// Our own chain and key, and the authorities whose certificates peers may show.
    pub(crate) fn load(certificate: &Path, key: &Path, authorities: &Path) -> Result<Self, String> {
        let chain = certificates(certificate)?;
        let secret = private_key(key)?;
        let mut roots = RootCertStore::empty();
        for authority in certificates(authorities)? {
            roots.add(authority).map_err(|error| format!("{}: {error}", authorities.display()))?;
        }
        let roots = Arc::new(roots);
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|error| format!("{}: {error}", authorities.display()))?;
        let unusable = |error| mismatch(certificate, key, &error);
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), secret.clone_key())
            .map_err(unusable)?;
        let client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, secret)
            .map_err(unusable)?;
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

/// Whether a certificate, which the handshake has verified, has `host` among its DNS names.
pub(super) fn names(certificate: &CertificateDer<'_>, host: &str) -> bool {
    let (Ok(parsed), Ok(name)) =
        (ParsedCertificate::try_from(certificate), ServerName::try_from(host))
    else {
        return false;
    };
    rustls::client::verify_server_name(&parsed, &name).is_ok()
}
