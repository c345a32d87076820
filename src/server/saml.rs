//! From the configuration to a payment provider and single sign-on.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use aws_lc_rs::hmac;

use crate::config::Config;
use crate::engine::Engine;
use crate::files;
use crate::payment::{Certificates, DecryptionKey, Provider, Providers, SignIn, Signer};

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

/// With warnings about their metadata.
fn identity_providers(config: &Config) -> Result<(Providers, Vec<String>)> {
    let (mut providers, mut warnings) = (Providers::default(), Vec::new());
    let entries = config.sign_in.as_ref().map_or(&[][..], |sign_in| &sign_in.provider[..]);
    for entry in entries {
        let (path, users) = (&entry.metadata_file, entry.users.clone());
        let own = providers
            .read(&files::text::read(path)?, users, entries.len() == 1, crate::engine::now())
            .with_context(|| named(path))?;
        warnings.extend(own.iter().map(|warning| format!("{}: {warning}", named(path))));
    }
    Ok((providers, warnings))
}

fn decryption_key(config: &Config) -> Result<Option<DecryptionKey>> {
    let Some(sign_in) = &config.sign_in else { return Ok(None) };
    let (Some(key), Some(certificate)) = (&sign_in.key_file, &sign_in.certificate_file) else {
        return Ok(None);
    };
    DecryptionKey::from_pem(&files::text::read(key)?, &files::text::read(certificate)?)
        .map(Some)
        .with_context(|| format!("{} with {}", named(key), named(certificate)))
}

/// Gives warnings. The key is a secret, which need not be where a set-up is checked.
pub(super) fn check_sign_in(config: &Config) -> Result<Vec<String>> {
    let (_, mut warnings) = identity_providers(config)?;
    warnings.extend(decryption_key(config).err().map(|error| format!("{error:#}")));
    Ok(warnings)
}

/// `secret` is the same on all nodes, so that any can finish a sign-in.
pub(super) fn sign_in(config: &Config, secret: &str) -> Result<Option<Arc<SignIn>>> {
    let Some(sign_in) = &config.sign_in else { return Ok(None) };
    let (providers, warnings) = identity_providers(config)?;
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    Ok(Some(Arc::new(SignIn {
        url: sign_in.url.get_ref().0.trim_end_matches('/').into(),
        providers: providers.by_name(),
        attribute: sign_in.attribute().into(),
        create_accounts: sign_in.create_accounts,
        key: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
        decryption_key: decryption_key(config)?,
    })))
}
