//! From the configuration to a payment provider and single sign-on.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use aws_lc_rs::hmac;

use crate::config::Config;
use crate::engine::Engine;
use crate::files;
use crate::payment::{Certificates, IdentityProvider, Provider, SignIn, Signer};

fn named(path: &Path) -> String {
    path.display().to_string()
}

pub(crate) fn signer(path: &Path) -> Result<Signer> {
    Signer::from_pem(files::text::read(path)?.trim_start().as_bytes()).with_context(|| named(path))
}

/// Our key, and all certificates that our assertions may show.
pub(super) fn keys(config: &Config) -> Result<Option<(Signer, Certificates)>> {
    let Some(payment) = &config.payment else { return Ok(None) };
    let mut certificates = Certificates::default();
    for path in std::iter::once(&payment.certificate_file).chain(&payment.retired_certificate_files)
    {
        certificates.extend(
            Certificates::from_pem(&files::text::read(path)?).with_context(|| named(path))?,
        );
    }
    let signer = signer(&payment.key_file)?
        .showing(&certificates)
        .with_context(|| named(&payment.key_file))?;
    Ok(Some((signer, certificates)))
}

pub(super) fn provider(config: &Config, engine: &Engine) -> Result<Option<Arc<Provider>>> {
    Ok(keys(config)?.zip(config.payment.as_ref()).map(|((signer, certificates), payment)| {
        Provider::new(
            engine.clone(),
            config.node.realm.0.clone(),
            signer,
            certificates,
            payment.max_lifetime(),
        )
    }))
}

/// `secret` is the same on all nodes, so that any can finish a sign-in.
pub(super) fn sign_in(config: &Config, secret: &str) -> Result<Option<Arc<SignIn>>> {
    let Some(sign_in) = &config.sign_in else { return Ok(None) };
    let providers = sign_in.provider.iter().map(|provider| {
        let path = &provider.metadata_file;
        IdentityProvider::from_metadata(files::text::read(path)?.as_bytes(), provider.users.clone())
            .with_context(|| named(path))
    });
    Ok(Some(Arc::new(SignIn {
        url: sign_in.url.get_ref().0.trim_end_matches('/').into(),
        providers: providers.collect::<Result<_>>()?,
        attribute: sign_in.attribute().into(),
        create_accounts: sign_in.create_accounts,
        key: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
    })))
}
