//! `tariffa check`.

use anyhow::Result;
use serde_json::json;

use super::Global;
use super::output::{self, text};
use crate::server;

pub(super) fn run(global: &Global) -> Result<()> {
    let config = global.load()?;
    let (catalog, mut warnings) = server::check(&config, &global.config)?;
    warnings.extend(catalog.losses(crate::engine::now()));
    let (services, tariffs, offers) =
        (catalog.prices.services.len(), catalog.tariffs.len(), &catalog.offers);
    let (bundles, plans) = (offers.bundles.len(), offers.plans.len());
    let decks: Vec<_> = catalog.decks.iter().map(|deck| &deck.summary).collect();
    let report = json!({ "ok": true, "services": services, "tariffs": tariffs, "bundles": bundles, "plans": plans, "decks": decks, "warnings": warnings });
    global.output().show(&report, |_| {
        warnings.iter().for_each(|warning| output::warn(format_args!("warning: {warning}")));
        let decks = decks.iter().map(|deck| {
            let read = deck
                .columns
                .iter()
                .map(|own| vec![format!("  {}", own.column), text(&json!(own.read_as))]);
            let unread = deck
                .ignored_columns
                .iter()
                .map(|own| vec![format!("  {own:?}"), "not read".into()]);
            let example = deck
                .example
                .as_ref()
                .map(|own| format!("  For example, {own}.\n"))
                .unwrap_or_default();
            format!(
                "{}: {} rates.\n{}\n{example}",
                deck.file,
                deck.rates,
                output::table(&[], read.chain(unread))
            )
        });
        let counts = format!(
            "Services: {services}. Tariffs: {tariffs}. Bundles: {bundles}. Plans: {plans}."
        );
        format!("{}{} is in order. {counts}", decks.collect::<String>(), global.config.display())
    });
    Ok(())
}
