//! `tariffa check` and `tariffa price`, which need only the files.

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;

use super::Global;
use super::output::{self, text};
use crate::catalog::Catalog;
use crate::model::{Time, Units};
use crate::rating::{Choice, Match, Meter, Service};

pub(super) fn check(global: &Global) -> Result<()> {
    let config = global.load()?;
    let catalog = Catalog::load(&config)?;
    let warnings: Vec<_> = (config
        .warnings()
        .into_iter()
        .map(|warning| format!("{}: {warning}", global.config.display())))
    .chain(catalog.warnings.iter().chain(&config.http.token().err()).map(ToString::to_string))
    .collect();
    let (services, tariffs) = (catalog.prices.services.len(), catalog.prices.tariffs.len());
    global.output().show(
        &json!({ "ok": true, "services": services, "tariffs": tariffs, "warnings": warnings }),
        |_| {
            warnings.iter().for_each(|warning| output::warn(format_args!("warning: {warning}")));
            format!(
                "{} is in order. Services: {services}. Tariffs: {tariffs}.",
                global.config.display()
            )
        },
    );
    Ok(())
}

#[derive(Args)]
pub(super) struct Price {
    /// The tariff's id
    #[arg(long, value_name = "ID")]
    tariff: String,
    /// The usage: seconds, octets or events, as the tariff counts
    #[arg(long, value_name = "N")]
    units: u64,
    /// The called number
    #[arg(long, value_name = "NUMBER")]
    called: Option<String>,
    /// When the session starts [default: now]
    #[arg(long, value_name = "RFC3339")]
    at: Option<Time>,
}

impl Price {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let config = global.load()?;
        let mut prices = Catalog::load(&config)?.prices;
        let at = self.at.unwrap_or_else(crate::engine::now).timestamp();
        let at = at.display_with_offset(config.node.timezone.0.to_offset(at)).to_string();
        let tariff =
            prices.tariffs.iter().position(|tariff| tariff.id == self.tariff).with_context(
                || {
                    let known: Vec<_> =
                        prices.tariffs.iter().map(|tariff| tariff.id.as_str()).collect();
                    format!(
                        "there is no tariff {:?}; the catalog has: {}",
                        self.tariff,
                        known.join(", ")
                    )
                },
            )?;
        prices.services = vec![Service {
            id: self.tariff.clone(),
            provider: String::new(),
            when: Match::default(),
            tariff,
        }];
        let (mut meter, unit, used) = (
            Meter::new(Choice { service: 0, tariff }),
            prices.tariffs[tariff].unit,
            Units(self.units),
        );
        let amount = meter
            .add(&prices, used)
            .context("that is more usage, or a higher price, than one session can have")?;
        let details: Vec<_> =
            meter.explain(&prices).into_iter().flat_map(|line| line.details).collect();
        let price = json!({
            "amount": amount, "tariff": self.tariff, "unit": unit, "used": used, "called": self.called,
            "at": at, "details": details,
        });
        global.output().show(&price, |price| {
            let total = (text(&price["amount"]), format!("in all for {}", unit.count(used)));
            let rows = output::reasons(&json!([price])).into_iter().chain([total]);
            output::table(&[], rows.map(|(amount, reason)| vec![amount, reason]))
        });
        Ok(())
    }
}
