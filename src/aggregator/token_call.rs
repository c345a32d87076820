//! A call that is paid for with tokens, interval by interval, and carried by two providers.
//!
//! The tokens' money stays in the call until it ends. So change never has to be taken back from a
//! provider that may have spent it.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::quote::price_call;
use crate::balance::Payment;
use crate::model::{AccountId, Amount, PaymentId, Refusal, SessionId, Time, Unit, Units};
use crate::rating::{PriceList, largest};

#[derive(Debug, Clone, PartialEq, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Provider {
    /// Gets the provider's part of the price.
    #[n(0)]
    pub(crate) account: AccountId,
    /// The catalog's service whose tariff is the provider's.
    #[n(1)]
    pub(crate) service: String,
}

#[derive(Debug, Clone, PartialEq, Encode, Decode, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct CallOrder {
    #[n(0)]
    pub(crate) id: SessionId,
    /// Whose tokens pay, and who gets the change.
    #[n(1)]
    pub(crate) payer: AccountId,
    #[n(2)]
    pub(crate) called: String,
    #[n(3)]
    pub(crate) home: Provider,
    #[n(4)]
    pub(crate) foreign: Provider,
    /// The seconds that each token is asked for.
    #[n(5)]
    pub(crate) interval: Units,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct TokenCall {
    #[n(0)]
    pub(crate) order: CallOrder,
    /// Of the catalog.
    #[n(1)]
    pub(crate) version: u64,
    #[n(2)]
    started: Time,
    #[n(3)]
    tokens: Vec<(PaymentId, Amount)>,
    /// What all tokens buy together.
    #[n(4)]
    seconds: Units,
    /// When that is used up, if each interval began as soon as it could.
    #[n(5)]
    paid_until: Time,
    #[n(6)]
    pub(crate) ending: Option<CallEnding>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct CallEnding {
    #[n(0)]
    pub(crate) seconds: Units,
    /// The home provider's gain, and the foreign one's.
    #[n(1)]
    pub(crate) shares: [Amount; 2],
    #[n(2)]
    pub(crate) change: Option<Payment>,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
#[schema(as = TokenCall)]
pub(crate) struct CallView {
    #[n(0)]
    id: SessionId,
    #[n(1)]
    ended: bool,
    /// The sum of the tokens.
    #[n(2)]
    paid: Amount,
    /// How long the call may last in all; once it has ended, how long it did.
    #[n(3)]
    seconds: Units,
    /// What each provider gets for those seconds.
    #[n(4)]
    home: Amount,
    #[n(5)]
    foreign: Amount,
    /// The token that would buy one more interval.
    #[n(6)]
    ask: Option<Amount>,
    #[n(7)]
    #[serde(skip)]
    pub(crate) change: Option<Payment>,
}

impl TokenCall {
    /// Tokens of one call.
    pub(crate) const TOKENS: usize = 1_000;

    pub(crate) fn open(
        order: CallOrder,
        version: u64,
        prices: &PriceList,
        now: Time,
    ) -> Result<Self, Refusal> {
        let mut call = Self {
            order,
            version,
            started: now,
            tokens: Vec::new(),
            seconds: Units::ZERO,
            paid_until: now,
            ending: None,
        };
        call.shares(prices, call.order.interval)?;
        call.buy(prices, now);
        Ok(call)
    }

    pub(crate) fn paid(&self) -> Amount {
        self.tokens.iter().map(|(_, amount)| *amount).sum()
    }

    pub(crate) fn has_token(&self, id: &PaymentId) -> bool {
        self.tokens.iter().any(|(known, _)| known == id)
    }

    pub(crate) fn paid_until(&self) -> Time {
        self.paid_until
    }

    fn shares(&self, prices: &PriceList, seconds: Units) -> Result<[Amount; 2], Refusal> {
        let CallOrder { home, foreign, called, .. } = &self.order;
        let price = |provider: &Provider| {
            price_call(prices, Some(&provider.service), called, self.started, seconds)
        };
        Ok([price(home)?, price(foreign)?])
    }

    /// TICA: the longest time whose price, by the sum of both tariffs, the tokens cover.
    fn buy(&mut self, prices: &PriceList, now: Time) {
        let paid = self.paid();
        let is_covered = |seconds| {
            self.shares(prices, seconds).is_ok_and(|[home, foreign]| home + foreign <= paid)
        };
        let seconds = largest(Unit::Second.most_granted(), is_covered);
        self.paid_until =
            self.paid_until.max(now) + Duration::from_secs((seconds - self.seconds).0);
        self.seconds = seconds;
    }

    /// The call with one more token, unless that buys no second or is one too many.
    pub(crate) fn with_token(
        mut self,
        token: &Payment,
        prices: &PriceList,
        now: Time,
    ) -> Option<Self> {
        let before = self.seconds;
        self.tokens.push((token.id.clone(), token.amount));
        self.buy(prices, now);
        (self.seconds > before && self.tokens.len() <= Self::TOKENS).then_some(self)
    }

    /// Divides the tokens. No more is charged than they bought, and that much if nobody says.
    pub(crate) fn end(&self, prices: &PriceList, used: Option<Units>) -> CallEnding {
        let seconds = used.unwrap_or(self.seconds).min(self.seconds);
        // No price falls as usage grows, so this has a price, and the tokens cover it.
        CallEnding {
            seconds,
            shares: self.shares(prices, seconds).unwrap_or_default(),
            change: None,
        }
    }

    /// `prices` are needed only while it runs.
    pub(crate) fn view(&self, prices: Option<&PriceList>) -> CallView {
        let running = prices.filter(|_| self.ending.is_none());
        let next =
            running.and_then(|prices| self.shares(prices, self.seconds + self.order.interval).ok());
        let standing = self.ending.clone().or(running.map(|prices| self.end(prices, None)));
        let [home, foreign] = standing.as_ref().map(|standing| standing.shares).unwrap_or_default();
        CallView {
            id: self.order.id.clone(),
            ended: self.ending.is_some(),
            paid: self.paid(),
            seconds: standing.as_ref().map_or(self.seconds, |standing| standing.seconds),
            home,
            foreign,
            ask: next.map(|[home, foreign]| (home + foreign - self.paid()).at_least_zero()),
            change: standing.and_then(|standing| standing.change),
        }
    }
}
