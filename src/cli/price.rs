//! `tariffa price`: what a session would cost, and why, from the files alone.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::Global;
use super::output::{self, text};
use crate::catalog::{self, Catalog, Enquiry};
use crate::files;
use crate::model::{Conditions, Unit, Units};

#[derive(Args)]
pub(super) struct Price {
    /// The tariff's id
    #[arg(long, value_name = "ID")]
    tariff: String,
    /// The usage: seconds, octets or events, as the tariff counts
    #[arg(long, value_name = "N")]
    units: u64,
    /// The octets beside the seconds, for a tariff that adds time and volume
    #[arg(long, value_name = "N")]
    octets: Option<u64>,
    /// The called number
    #[arg(long, value_name = "NUMBER")]
    called: Option<String>,
    /// When the session starts; without an offset, in the node's zone [default: now]
    #[arg(long, value_name = "RFC3339")]
    at: Option<String>,
    /// The units are events, for a tariff that has a price for those too
    #[arg(long)]
    events: bool,
    /// The user's plan, for a tariff function
    #[arg(long, value_name = "ID")]
    plan: Option<String>,
    /// The user's location, for a tariff function
    #[arg(long, value_name = "CELL")]
    location: Option<String>,
    /// The visited network, for a tariff function
    #[arg(long, value_name = "NETWORK")]
    visited_network: Option<String>,
    /// What the user has already used in the period that the tiers go by
    #[arg(long, value_name = "N", default_value_t = 0)]
    used_before: u64,
    /// A bundle of the catalog that the user has, unused; may be repeated
    #[arg(long = "bundle", value_name = "ID")]
    bundles: Vec<String>,
    /// The user's usage limits, for their discounts
    #[arg(long, value_name = "FILE")]
    sucl: Option<PathBuf>,
    /// The service, for bundles and discounts [default: the first with that tariff]
    #[arg(long, value_name = "ID")]
    service: Option<String>,
}

impl Price {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let config = global.load()?;
        let catalog = Catalog::load(&config)?;
        let enquiry = Enquiry {
            tariff: self.tariff,
            service: self.service,
            conditions: Conditions {
                called: self.called.map(|called| config.numbering.international(&called)),
                location: self.location,
                visited_network: self.visited_network,
                ..Conditions::default()
            },
            at: self.at.map_or(Ok(crate::engine::now()), |at| config.node.timezone.parse(&at))?,
            counts_events: self.events,
            octets: self.octets.map(Units),
            plan: self.plan,
            used_before: Units(self.used_before),
            bundles: self.bundles,
            limits: self
                .sucl
                .map(|path| catalog::parse_usage_limits(&path, &files::text::read_bytes(&path)?))
                .transpose()?,
        };
        let priced = catalog.price(&enquiry, [Units(self.units)])?.remove(0);
        global.output().show(&json!(priced), |price| {
            let octets = enquiry.octets.map(|octets| format!(" and {}", Unit::Octet.count(octets)));
            let total = (
                text(&price["amount"]),
                format!(
                    "in all for {}{}",
                    priced.unit.count(Units(self.units)),
                    octets.unwrap_or_default()
                ),
            );
            output::table(
                &[],
                output::reasons(&json!([price]))
                    .into_iter()
                    .chain([total])
                    .map(|(amount, reason)| vec![amount, reason]),
            )
        });
        Ok(())
    }
}
