//! TLS between nodes. Each derives the same key from the cluster's token, and trusts only that key.

use std::sync::Arc;

use aws_lc_rs::hmac;
use rcgen::{CertificateParams, KeyPair, PKCS_ED25519};
use rustls_pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig, crypto, version};
use tokio_rustls::{TlsAcceptor, TlsConnector};

pub(super) const NAME: &str = "node.tariffa.invalid";

/// What PKCS #8 puts before the 32 bytes of an Ed25519 key (RFC 8410, section 7).
const KEY_PREFIX: [u8; 16] =
    [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

/// What shows whether two nodes have the same token, and gives neither it nor the key away.
pub(super) fn seal(token: &str) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes()), b"seal").as_ref()[..8].into()
}

pub(super) fn from_token(
    token: &str,
) -> Result<(TlsAcceptor, TlsConnector), Box<dyn std::error::Error>> {
    let seed = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes()), NAME.as_bytes());
    let key = PrivatePkcs8KeyDer::from([&KEY_PREFIX, seed.as_ref()].concat());
    let pair = KeyPair::from_pkcs8_der_and_sign_algo(&key, &PKCS_ED25519)?;
    let certificate = CertificateParams::new([NAME.into()])?.self_signed(&pair)?.der().clone();

    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone())?;
    let (roots, provider) = (Arc::new(roots), Arc::new(crypto::aws_lc_rs::default_provider()));
    let server = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&version::TLS13])?
        .with_client_cert_verifier(
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?,
        )
        .with_single_cert(vec![certificate.clone()], key.clone_key().into())?;
    let client = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&version::TLS13])?
        .with_root_certificates(roots)
        .with_client_auth_cert(vec![certificate], key.into())?;
    Ok((Arc::new(server).into(), Arc::new(client).into()))
}
