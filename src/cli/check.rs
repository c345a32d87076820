//! `tariffa check`.

use anyhow::Result;
use serde_json::json;

use super::{Global, output};
use crate::server;

pub(super) fn run(global: &Global) -> Result<()> {
    let config = global.load()?;
    let (catalog, warnings) = server::check(&config, &global.config)?;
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
