//! From the configuration to a running RADIUS edge.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use prometheus::Registry;
use toml::Value;

use super::tasks::Tasks;
use crate::config::{Config, RadiusClient};
use crate::diameter::Links;
use crate::files::{self, FileError, suggest};
use crate::mediation::radius::{Client, Edge, Surroundings, Templates, Vault};
use crate::radius::{Dictionary, Secret, Socket, attribute};

/// Those of 3GPP for data and for calls, so that one catalog serves Diameter and RADIUS.
const CONTEXTS: [&str; 2] = ["32251@3gpp.org", "32260@3gpp.org"];
/// RFC 2869 allows no shorter Acct-Interim-Interval.
const INTERIM_SECONDS: u64 = 60;

/// It is empty without RADIUS, so that no catalog can match on what never comes.
pub(super) fn dictionary(config: &Config) -> Result<Dictionary> {
    let Some(radius) = &config.radius else { return Ok(Dictionary::default()) };
    let (mut dictionary, read) = (Dictionary::built_in(), |path: &Path| {
        files::text::read(path).map_err(|own| own.cause().to_owned())
    });
    for path in &radius.dictionaries {
        dictionary.extend(path, &read).map_err(|(path, line, cause)| match line {
            0 => FileError::new(&path, cause),
            line => FileError::at(&path, line, cause),
        })?;
    }
    Ok(dictionary)
}

/// Passwords that were set before there was a key file still open.
pub(super) fn vault(config: &Config, token: &str) -> Result<Vault> {
    let key = config.radius.as_ref().map(|own| own.key()).transpose()?.flatten();
    Ok(Vault::new(
        key.as_deref().into_iter().chain([token]),
        config.radius.as_ref().is_some_and(|own| own.pap_only),
    ))
}

/// Each name with each of its values, but for the empty one.
fn texts(table: &BTreeMap<String, Value>) -> Result<Vec<(&String, String)>> {
    let each = table.iter().flat_map(|(name, value)| {
        value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice)
            .iter()
            .map(move |own| (name, own))
    });
    let text = |(name, value): (_, &Value)| match value {
        Value::String(text) => Ok((name, text.clone())),
        Value::Integer(number) => Ok((name, number.to_string())),
        _ => Err(anyhow!("{name} needs text, a whole number, or a list of those")),
    };
    each.filter(|(_, value)| value.as_str() != Some("")).map(text).collect()
}

fn client(entry: &RadiusClient, secret: &str, dictionary: &Dictionary) -> Result<Client> {
    let find = |name: &str| {
        dictionary.find(name).cloned().ok_or_else(|| match suggest(name, dictionary.all_names()) {
            nearest if nearest.is_empty() => {
                anyhow!("no dictionary has the attribute {name:?}; add one to radius.dictionaries")
            }
            nearest => anyhow!("no dictionary has the attribute {name:?}{nearest}"),
        })
    };
    let templates = |table| -> Result<_> {
        Ok(Templates(
            texts(table)?
                .into_iter()
                .map(|(name, text)| Ok((find(name)?, text)))
                .collect::<Result<_>>()?,
        ))
    };
    let names: Vec<_> = entry
        .session_names
        .iter()
        .flatten()
        .map(|own| Ok(find(own)?.code))
        .collect::<Result<_>>()?;
    if names.is_empty()
        || names.iter().any(|own| {
            ![attribute::USER_NAME, attribute::ACCT_SESSION_ID, attribute::FRAMED_IP_ADDRESS]
                .contains(own)
        })
    {
        bail!("session_names has some of User-Name, Acct-Session-Id and Framed-IP-Address");
    }
    let has_calls = entry.calls == Some(true);
    let client = Client {
        from: entry.from.0,
        secret: Secret::new(secret),
        must_sign: entry.message_authenticator != Some(false),
        has_passwords: entry.passwords != Some(false),
        has_calls,
        has_call_ids: entry.call_ids == Some(true),
        cuts_silently: entry.cuts_silently == Some(true),
        has_timestamps: entry.timestamps != Some(false),
        context: entry.context.as_deref().unwrap_or(CONTEXTS[usize::from(has_calls)]).into(),
        rating_group: entry.rating_group,
        interim_seconds: entry
            .interim_interval
            .as_ref()
            .map_or(INTERIM_SECONDS, |own| own.0.as_secs().max(1)),
        disconnect_port: entry.disconnect_port.filter(|own| *own != 0),
        session_names: names,
        accept: templates(&entry.accept)?,
        reject: templates(&entry.reject)?,
        coa: templates(&entry.coa)?,
        charge_only: templates(&entry.charge_only)?,
        filters: texts(&entry.filters)?
            .into_iter()
            .map(|(name, text)| (name.clone(), text))
            .collect(),
    };
    client.check().map(|()| client).map_err(|cause| anyhow!(cause))
}

/// `secret` gives each entry's.
pub(crate) fn clients(
    config: &Config,
    dictionary: &Dictionary,
    secret: impl Fn(&RadiusClient) -> files::Result<String>,
) -> Result<Vec<Client>> {
    let one = |entry| {
        client(entry, &secret(entry)?, dictionary)
            .with_context(|| format!("in the [[radius.client]] from {}", entry.from.0))
    };
    config.radius.iter().flat_map(|own| &own.client).map(one).collect()
}

/// Puts the ports that were really bound into the configuration.
pub(super) fn start(
    config: &mut Config,
    around: Surroundings,
    (links, registry): (Arc<Links>, &Registry),
    tasks: &mut Tasks,
) -> Result<Option<Arc<Edge>>> {
    let clients = clients(config, &around.settings.radius, RadiusClient::secret)?;
    let Some(radius) = &mut config.radius else { return Ok(None) };
    let address = radius
        .accounting
        .as_ref()
        .or(radius.listen.as_ref())
        .map_or(Ipv4Addr::UNSPECIFIED.into(), |own| own.0.ip());
    let edge = Arc::new(Edge::new(around, (clients, address), links, registry));
    for (address, is_for_accounting) in
        [(&mut radius.listen, false), (&mut radius.accounting, true)]
    {
        let Some(address) = address else { continue };
        let socket = Arc::new(
            Socket::bind(address.0)
                .with_context(|| format!("cannot listen for RADIUS on {}", address.0))?,
        );
        address.0 = socket.address()?;
        tracing::info!(address = %address.0, accounting = is_for_accounting, "listening for RADIUS");
        tasks.until_stopped(edge.clone().serve(socket.clone(), is_for_accounting));
        tasks.until_stopped(async move { socket.keep_writing().await });
    }
    Ok(Some(edge))
}
