//! `tariffa check`.

use anyhow::Result;
use serde_json::json;

use super::{Global, output, peers};
use crate::catalog::Catalog;

pub(super) fn run(global: &Global) -> Result<()> {
    let config = global.load()?;
    let catalog = Catalog::load(&config)?;
    peers::select_avps(&catalog, &peers::settings(&config)?)?;
    config.diameter.tls.as_ref().map(peers::tls).transpose()?;
    super::discover::description(&config, &catalog)?;
    for filter in
        config.discovery.directory.iter().filter_map(|directory| directory.filter.as_ref())
    {
        crate::discovery::Filter::new(filter)?;
    }
    super::saml::sign_in(&config, "")?;
    peers::http_tls(&config)?;
    config.cluster.as_ref().map(super::storage::shards).transpose()?;
    // A set-up is often checked where its secrets are not.
    let secrets = [
        config.http.token().err(),
        config.cluster.as_ref().and_then(|cluster| cluster.token().err()),
        config.webhook.as_ref().and_then(|webhook| webhook.key().err()),
    ];
    let warnings: Vec<_> = (config
        .warnings()
        .into_iter()
        .map(|warning| format!("{}: {warning}", global.config.display())))
    .chain(config.federation.peer.iter().filter_map(|peer| Some(peer.token().err()?.to_string())))
    .chain(super::storage::warning(&config, &catalog))
    .chain(super::saml::keys(&config).err().map(|error| format!("{error:#}")))
    .chain(config.discovery.user.iter().filter_map(|user| Some(user.password().err()?.to_string())))
    .chain(catalog.warnings.iter().chain(secrets.iter().flatten()).map(ToString::to_string))
    .collect();
    let (services, tariffs, offers) =
        (catalog.prices.services.len(), catalog.tariffs.len(), &catalog.offers);
    let (bundles, plans) = (offers.bundles.len(), offers.plans.len());
    let report = json!({ "ok": true, "services": services, "tariffs": tariffs, "bundles": bundles, "plans": plans, "decks": catalog.decks, "warnings": warnings });
    global.output().show(&report, |_| {
        warnings.iter().for_each(|warning| output::warn(format_args!("warning: {warning}")));
        let decks = catalog.decks.iter().map(|deck| match deck.ignored_columns.as_slice() {
            [] => format!("{}: {} rates.\n", deck.file, deck.rates),
            ignored => format!(
                "{}: {} rates. Columns that are not read: {ignored:?}.\n",
                deck.file, deck.rates
            ),
        });
        let counts = format!(
            "Services: {services}. Tariffs: {tariffs}. Bundles: {bundles}. Plans: {plans}."
        );
        format!("{}{} is in order. {counts}", decks.collect::<String>(), global.config.display())
    });
    Ok(())
}
