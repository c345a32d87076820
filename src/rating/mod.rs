//! The Rating Engine: which tariff applies, what usage costs, and what an amount buys.
//!
//! A [`PriceList`] chooses a service and its [`Tariff`]. A [`Meter`] follows one service of one
//! session: it prices the total usage exactly, and can say why.

mod exact;
mod meter;
mod price_list;
mod search;
mod tariff;
#[cfg(test)]
pub(crate) mod testing;

pub(crate) use meter::{Line, Meter};
pub(crate) use price_list::{Choice, Match, PriceList, Service};
pub(crate) use search::largest;
pub(crate) use tariff::{Rate, Tariff};
