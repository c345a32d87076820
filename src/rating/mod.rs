//! The Rating Engine: which tariff applies, what usage costs, and what an amount buys.
//!
//! A [`PriceList`] chooses a service and its [`Tariff`], which is a sum of [`Term`]s. A [`Meter`]
//! follows one service of one session: it prices the total usage exactly, and can say why.

mod bands;
mod composition;
mod costs;
mod coverage;
mod deck;
mod emergency;
mod explain;
mod formula;
mod ladder;
mod matching;
mod meter;
mod price_list;
mod quota;
mod reseller;
mod search;
mod steps;
mod tariff;
mod tariff_map;
#[cfg(test)]
pub(crate) mod testing;
mod traffic;
mod window;

pub(crate) use bands::{Calendar, Holiday};
pub(crate) use composition::{Component, Composition, Rule};
pub(crate) use coverage::Coverage;
pub(crate) use deck::{Deck, DeckRow, Origin, Prefix};
pub(crate) use emergency::Emergency;
pub(crate) use explain::{Detail, Line};
pub(crate) use formula::{Combined, Formula};
pub(crate) use ladder::by_formula;
pub(crate) use matching::{Facts, Match};
pub(crate) use meter::{Meter, Usage};
pub(crate) use price_list::{Choice, PriceList, Service, Variant};
pub(crate) use quota::QuotaRules;
pub(crate) use reseller::{Reseller, ServiceTariffs};
pub(crate) use search::{largest, largest_near};
pub(crate) use tariff::{Band, Case, Part, Rate, Source, Tariff, Term, Tier};
pub(crate) use tariff_map::{Registration, TariffMap};
pub(crate) use traffic::{Prediction, Traffic};
pub(crate) use window::{Days, Window};
