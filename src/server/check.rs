//! Tries what a start would read, without a store or a socket.

use std::path::Path;

use anyhow::Result;

use super::{discovery, peers, radius, saml, storage};
use crate::catalog::Catalog;
use crate::config::Config;

/// Gives the catalog and the warnings. `file` is where the configuration was read.
pub(crate) fn check(config: &Config, file: &Path) -> Result<(Catalog, Vec<String>)> {
    let catalog = Catalog::load(config)?;
    let settings = peers::settings(config)?;
    peers::select_avps(&catalog, &settings)?;
    radius::clients(config, &settings.radius, |_| Ok(String::new()))?;
    config.diameter.tls.as_ref().map(peers::tls).transpose()?;
    discovery::description(config, &catalog)?;
    for filter in
        config.discovery.directory.iter().filter_map(|directory| directory.filter.as_ref())
    {
        crate::discovery::Filter::new(filter)?;
    }
    let of_sign_in = saml::check_sign_in(config)?;
    peers::http_tls(config)?;
    config
        .cluster
        .iter()
        .try_for_each(|own| storage::unconnected_shards(own, own.partitions()).map(drop))?;
    // A set-up is often checked where its secrets are not.
    let secrets = [
        config.http.token().err(),
        config.radius.as_ref().and_then(|own| own.key().err()),
        config.radius.iter().flat_map(|own| &own.client).find_map(|own| own.secret().err()),
        config.cluster.as_ref().and_then(|cluster| cluster.token().err()),
        config.webhook.as_ref().and_then(|webhook| webhook.key().err()),
    ];
    let warnings: Vec<_> = (config
        .warnings()
        .into_iter()
        .map(|warning| format!("{}: {warning}", file.display())))
    .chain(config.federation.peer.iter().filter_map(|peer| Some(peer.token().err()?.to_string())))
    .chain(of_sign_in)
    .chain(saml::keys(config).err().map(|error| format!("{error:#}")))
    .chain(config.discovery.user.iter().filter_map(|user| Some(user.password().err()?.to_string())))
    .chain(catalog.warnings.iter().chain(secrets.iter().flatten()).map(ToString::to_string))
    .collect();
    Ok((catalog, warnings))
}
