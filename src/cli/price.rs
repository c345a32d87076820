//! `tariffa price`: what a session would cost, and why: from the files alone, or for a subscriber.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use super::Global;
use super::output::{self, text};
use super::remote::{Remote, account_path, escaped};
use crate::api::OwnTrial;
use crate::catalog::{self, Catalog, Enquiry, Loading};
use crate::files;
use crate::model::{AccountId, Unit, Units};

#[derive(Args)]
pub(super) struct Price {
    /// The tariff's id [default: the one that the service has for these conditions]
    #[arg(long, value_name = "ID", required_unless_present_any = ["account", "service"])]
    tariff: Option<String>,
    /// Ask the running server what this subscriber would pay
    #[arg(long, value_name = "ID", conflicts_with_all = ["plan", "used_before", "bundles", "sucl"])]
    account: Option<AccountId>,
    /// The usage: seconds, octets or events, as the tariff counts
    #[arg(long, value_name = "N")]
    units: u64,
    /// The octets beside the seconds, for a tariff that adds time and volume
    #[arg(long, value_name = "N")]
    octets: Option<u64>,
    /// The called number
    #[arg(long, value_name = "NUMBER")]
    called: Option<String>,
    /// The caller's number, for prices by origin
    #[arg(long, value_name = "NUMBER")]
    calling: Option<String>,
    /// When the session starts; without an offset, in the node's zone [default: now]
    #[arg(long, value_name = "RFC3339")]
    at: Option<String>,
    /// The units are events, for a tariff that has a price for those too
    #[arg(long)]
    events: bool,
    /// The user's plan, for a tariff function or a service with several tariffs
    #[arg(long, value_name = "ID")]
    plan: Option<String>,
    /// The user's location: a cell, or a site
    #[arg(long, visible_alias = "site", value_name = "CELL")]
    location: Option<String>,
    /// The QoS class
    #[arg(long, value_name = "N")]
    qos_class: Option<u32>,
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
    /// The service, for its tariff, bundles and discounts [default: the first with that tariff]
    #[arg(long, value_name = "ID")]
    service: Option<String>,
}

impl Price {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let config = global.load()?;
        let Self {
            units,
            octets,
            tariff,
            service,
            called,
            calling,
            events,
            location,
            qos_class,
            visited_network,
            ..
        } = self;
        let at = self.at.map(|at| config.node.timezone.parse(&at)).transpose()?;
        let trial = OwnTrial {
            units,
            octets,
            tariff,
            service,
            called,
            calling,
            at,
            events,
            location,
            qos_class,
            visited_network,
            points: None,
        };
        let price = match &self.account {
            Some(id) => {
                let Value::Object(keys) = json!(trial) else {
                    unreachable!("a struct is an object")
                };
                let set = keys.iter().filter(|(_, value)| !value.is_null());
                let pair = |(key, value): (_, &Value)| {
                    format!(
                        "{key}={}",
                        escaped(value.as_str().map_or(value.to_string(), String::from))
                    )
                };
                Remote::new(&config)?.get(&account_path(
                    id,
                    &format!("/price?{}", set.map(pair).collect::<Vec<_>>().join("&")),
                ))?
            }
            None => {
                let limits = |path: PathBuf| {
                    catalog::parse_usage_limits(&path, &files::text::read_bytes(&path)?)
                };
                let enquiry = Enquiry {
                    plan: self.plan,
                    used_before: Some(Units(self.used_before)),
                    bundles: self.bundles,
                    limits: self.sucl.map(limits).transpose()?,
                    ..trial.enquiry(&config.numbering)
                };
                let catalog =
                    Catalog::load_for(&config, Loading { may_doubt: true, ..Loading::default() })?;
                catalog
                    .doubts
                    .iter()
                    .for_each(|doubt| output::warn(format_args!("warning: {doubt}")));
                json!(catalog.price(&enquiry, [Units(units)])?.remove(0))
            }
        };
        let unit: Unit = serde_json::from_value(price["unit"].clone())?;
        global.output().show(&price, |price| {
            let octets = octets.map(|octets| format!(" and {}", Unit::Octet.count(Units(octets))));
            let total = (
                text(&price["amount"]),
                format!("in all for {}{}", unit.count(Units(units)), octets.unwrap_or_default()),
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
