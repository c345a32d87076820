//! `tariffa price`: what a session would cost, and why, from the files alone.

use std::path::PathBuf;

use anyhow::{Context as _, Result, anyhow};
use clap::Args;
use serde_json::json;

use super::Global;
use super::output::{self, text};
use crate::aggregator::{self, Context, Policy};
use crate::balance::{Account, Party, Wallet};
use crate::catalog::{self, Catalog};
use crate::model::{AccountId, Amount, Conditions, Refusal, Serial, ServiceKey, Time, Unit, Units};
use crate::rating::{Facts, Service};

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
        let mut catalog = Catalog::load(&config)?;
        let at = self
            .at
            .as_deref()
            .map_or(Ok(crate::engine::now()), |at| config.node.timezone.parse(at))?;
        let (service, tariff) = self.find(&mut catalog)?;
        let conditions = Conditions {
            called: self.called.as_deref().map(|called| config.numbering.international(called)),
            location: self.location.clone(),
            visited_network: self.visited_network.clone(),
            ..Conditions::default()
        };
        let (prices, called) = (&catalog.prices, conditions.called.as_deref());
        let facts = Facts {
            key: &ServiceKey::default(),
            conditions: &conditions,
            qos_class: None,
            plan: self.plan.as_deref(),
            started: at,
            counts: self.events.then_some(Unit::Event),
        };
        let choice = prices.choose_terms(service, tariff, facts).map_err(|refusal| match (refusal, called) {
            (Refusal::Barred, Some(called)) => anyhow!("{called} is barred"),
            (_, Some(called)) => anyhow!("the tariff has no price for {called} at that time"),
            (_, None) => anyhow!("the tariff has no price without --called, --plan, --location or --visited-network"),
        })?;

        let (chosen, mut wallet) = (&prices.tariffs[choice.tariff], self.wallet(&catalog, at)?);
        if let Some(cycle) = chosen.cycle {
            wallet.tier_position(&chosen.id, cycle, at);
            wallet.count_usage(&chosen.id, |_| Units(self.used_before));
        }
        let context = Context {
            now: at,
            policy: &Policy::default(),
            version: 0,
            prices,
            serial: Serial::default(),
        };
        let lines = aggregator::quote(choice, called, Units(self.units), &mut wallet, context)
            .context("that is more usage, or a higher price, than one session can have")?;
        let details: Vec<_> = lines.into_iter().flat_map(|line| line.rated.details).collect();
        let amount: Amount = details.iter().map(|detail| detail.amount).sum();
        let price = json!({ "amount": amount, "tariff": self.tariff, "unit": chosen.unit, "used": self.units, "called": called, "at": at, "details": details });
        global.output().show(&price, |price| {
            let total = (
                text(&price["amount"]),
                format!("in all for {}", chosen.unit.count(Units(self.units))),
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

    /// The places of the service and the tariff. A tariff that no service has is given one.
    fn find(&self, catalog: &mut Catalog) -> Result<(usize, usize)> {
        let &(_, tariff) =
            catalog.tariffs.iter().find(|(id, _)| *id == self.tariff).with_context(|| {
                let known: Vec<_> = catalog.tariffs.iter().map(|(id, _)| id.as_str()).collect();
                format!(
                    "there is no tariff {:?}; the catalog has: {}",
                    self.tariff,
                    known.join(", ")
                )
            })?;
        let services = &mut catalog.prices.services;
        services.push(Service::new(&self.tariff, "", tariff));
        let service = services.iter().position(|service| {
            self.service.as_ref().map_or(service.tariff == tariff, |id| service.id == *id)
        });
        Ok((service.context("the catalog has no such service")?, tariff))
    }

    fn wallet(&self, catalog: &Catalog, now: Time) -> Result<Wallet> {
        let mut account = Account::new(AccountId::nobody(), now);
        account.limits = self
            .sucl
            .as_ref()
            .map(|path| catalog::parse_usage_limits(path, &catalog::read_bytes(path)?))
            .transpose()?;
        let zone = &catalog.prices.calendar.zone;
        for id in &self.bundles {
            let offer = catalog
                .offers
                .bundle(id)
                .with_context(|| format!("the catalog has no bundle {id:?}"))?;
            account.add_bundle(
                offer,
                offer.validity.map(|validity| zone.after(now, validity, 1)),
                now,
            );
        }
        Ok(Wallet::new(Party { account, group_limits: None }, None, zone.clone(), now))
    }
}
