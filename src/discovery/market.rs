//! The offers that are known, and which is the cheapest for a call.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};

use serde::Serialize;
use utoipa::ToSchema;

use crate::aggregator::price_call;
use crate::catalog::Offer;
use crate::model::{Amount, Time, Units};
use crate::rating::PriceList;

/// By where they were heard of: 0 is this server's directory.
#[derive(Default)]
pub(crate) struct Market(RwLock<BTreeMap<usize, Vec<Offer>>>);

#[derive(Debug, Clone, Serialize, ToSchema)]
pub(crate) struct Quote {
    pub(crate) provider: String,
    /// Where to send the call: a host, and perhaps a port.
    pub(crate) route: String,
    /// With all fees.
    pub(crate) price: Amount,
    #[serde(skip)]
    pub(crate) prices: Arc<PriceList>,
}

impl Market {
    pub(super) fn replace(&self, source: usize, offers: Vec<Offer>) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).insert(source, offers);
    }

    /// The cheapest first. A provider that several sources know is taken from the first.
    pub(crate) fn rank(&self, number: &str, seconds: Units, at: Time) -> Vec<Quote> {
        let sources = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let by_provider: BTreeMap<_, _> =
            sources.values().rev().flatten().map(|offer| (&offer.provider, offer)).collect();
        let quote = |offer: &Offer| {
            let price = price_call(&offer.prices, None, number, at, seconds)
                .ok()
                .filter(|_| !offer.bars(number))?
                .amount;
            Some(Quote {
                provider: offer.provider.clone(),
                route: offer.route.clone(),
                price,
                prices: offer.prices.clone(),
            })
        };
        let mut quotes: Vec<_> = by_provider.into_values().filter_map(quote).collect();
        quotes.sort_by_key(|quote| quote.price);
        quotes
    }
}
