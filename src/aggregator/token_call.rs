//! A call that is paid for with tokens, interval by interval, and carried by two providers.
//!
//! The tokens' money stays in the call until it ends. So change never has to be taken back from a
//! provider that may have spent it. A foreign provider with a server of its own keeps a call too,
//! which has no tokens, and holds its share on the home provider's account.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::claim::{About, Itemised};
use super::context::Context;
use super::holdings::Holdings;
use super::priced;
use super::quote::price_call;
use super::record::{Ending, Record};
use super::service::priced;
use super::subscriber::Subscriber;
use crate::balance::{AskedLine, Book, Line, Payment, Purpose, Scope, ServiceName, Source};
use crate::model::{AccountId, Amount, Cost, PaymentId, Refusal, SessionId, Time, Unit, Units};
use crate::rating::{self, PriceList, largest};

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Provider {
    /// Gets the provider's part of the price. If it is nobody, that stays in our revenue.
    #[n(0)]
    pub(crate) account: AccountId,
    /// The service whose tariff is the provider's.
    #[n(1)]
    pub(crate) service: String,
}

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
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

/// A foreign provider that has a server of its own.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Foreign {
    #[n(0)]
    pub(crate) realm: String,
    #[n(1)]
    pub(crate) route: String,
    /// Its published tariff for the number, as it was when the call began.
    #[n(2)]
    pub(crate) prices: PriceList,
    /// The call's id between the two, and that of its inter-domain record.
    #[n(3)]
    pub(crate) id: SessionId,
    #[n(4)]
    pub(crate) started: Time,
}

/// What a foreign provider is asked to agree to.
#[derive(Debug, Clone, Encode, Decode, Serialize, Deserialize, ToSchema)]
pub(crate) struct Confirmation {
    #[n(0)]
    pub(crate) called: String,
    #[n(1)]
    pub(crate) started: Time,
    /// How long the call may last in all.
    #[n(2)]
    pub(crate) seconds: Units,
    /// The foreign provider's share for that.
    #[n(3)]
    pub(crate) amount: Amount,
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct TokenCall {
    #[n(0)]
    pub(crate) order: CallOrder,
    /// Of the catalog.
    #[n(1)]
    pub(crate) version: u64,
    #[n(2)]
    pub(crate) started: Time,
    #[n(3)]
    tokens: Vec<(PaymentId, Amount)>,
    /// What all tokens buy together.
    #[n(4)]
    pub(crate) seconds: Units,
    /// When that is used up, if each interval began as soon as it could.
    #[n(5)]
    paid_until: Time,
    #[n(6)]
    pub(crate) ending: Option<CallEnding>,
    #[n(7)]
    pub(crate) foreign: Option<Box<Foreign>>,
    /// If we are the foreign provider: the hold of our share.
    #[n(8)]
    pub(crate) carried: Option<Box<Line>>,
    /// If its tokens are drawn from the payer's account: the number of its switch's latest
    /// request, and the seconds that it has reported.
    #[n(9)]
    pub(crate) reported: Option<(u32, Units)>,
    /// The payer's limits that its latest token counts towards.
    #[cbor(n(10), default)]
    pub(crate) counted: Vec<Book>,
    /// The numbers before the latest that its switch has yet to send: a bit for each, the lowest for the nearest.
    #[cbor(n(11), default)]
    overtaken: u64,
    /// The payer's account could pay for no second after its latest token.
    #[cbor(n(12), default)]
    pub(crate) is_last: bool,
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
    pub(crate) ended: bool,
    /// The sum of the tokens.
    #[n(2)]
    paid: Amount,
    /// How long the call may last in all; once it has ended, how long it did.
    #[n(3)]
    pub(crate) seconds: Units,
    /// What each provider gets for those seconds.
    #[n(4)]
    pub(crate) home: Amount,
    #[n(5)]
    pub(crate) foreign: Amount,
    /// The token that would buy one more interval.
    #[n(6)]
    ask: Option<Amount>,
    #[n(7)]
    #[serde(skip)]
    pub(crate) change: Option<Payment>,
    /// The foreign provider, if it is a partner, and where to send the call.
    #[n(8)]
    pub(crate) provider: Option<String>,
    #[n(9)]
    pub(crate) route: Option<String>,
    /// What its switch has reported.
    #[n(10)]
    #[serde(skip)]
    pub(crate) used: Units,
    #[n(11)]
    #[serde(skip)]
    pub(crate) is_last: bool,
}

impl TokenCall {
    /// Tokens of one call.
    pub(crate) const TOKENS: usize = 1_000;

    /// With nothing bought.
    pub(crate) fn new(order: CallOrder, version: u64, started: Time, now: Time) -> Self {
        let (tokens, seconds, ending, foreign, carried, reported, counted) = Default::default();
        Self {
            order,
            version,
            started,
            tokens,
            seconds,
            paid_until: now,
            ending,
            foreign,
            carried,
            reported,
            counted,
            overtaken: 0,
            is_last: false,
        }
    }

    /// Sees that it has a price, and takes what is free.
    pub(crate) fn open(mut self, prices: &PriceList, now: Time) -> Result<Self, Refusal> {
        self.lines(prices, self.order.interval)?;
        // A foreign server must confirm even that.
        if self.foreign.is_none() {
            self.buy(prices, now);
        }
        Ok(self)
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

    /// The foreign provider's price.
    pub(crate) fn share(
        &self,
        prices: &PriceList,
        seconds: Units,
    ) -> Result<rating::Line, Refusal> {
        let CallOrder { foreign, called, .. } = &self.order;
        let prices = self.foreign.as_ref().map_or(prices, |own| &own.prices);
        price_call(prices, Some(&foreign.service), called, self.started, seconds)
    }

    /// The home provider's price, and the foreign one's.
    fn lines(&self, prices: &PriceList, seconds: Units) -> Result<[rating::Line; 2], Refusal> {
        let CallOrder { home, called, .. } = &self.order;
        Ok([
            price_call(prices, Some(&home.service), called, self.started, seconds)?,
            self.share(prices, seconds)?,
        ])
    }

    fn shares(&self, prices: &PriceList, seconds: Units) -> Option<[Amount; 2]> {
        self.lines(prices, seconds).ok().map(|lines| lines.map(|line| line.amount))
    }

    /// The token with which it could last that long.
    pub(crate) fn ask(&self, prices: &PriceList, seconds: Units) -> Option<Amount> {
        self.shares(prices, seconds)
            .map(|[home, foreign]| (home + foreign - self.paid()).at_least_zero())
    }

    /// Lets it last that long, if that is longer.
    pub(crate) fn extend(&mut self, seconds: Units, now: Time) {
        self.paid_until =
            self.paid_until.max(now) + Duration::from_secs((seconds - self.seconds).0);
        self.seconds = self.seconds.max(seconds);
    }

    /// TICA: the longest time whose price, by the sum of both tariffs, the tokens cover.
    fn buy(&mut self, prices: &PriceList, now: Time) {
        let is_covered = |seconds| self.ask(prices, seconds) == Some(Amount::ZERO);
        self.extend(largest(Unit::Second.most_granted(), is_covered), now);
    }

    /// The call with one more token, unless that buys no second or is one too many.
    pub(crate) fn with_token(
        mut self,
        token: (PaymentId, Amount),
        prices: &PriceList,
        now: Time,
    ) -> Option<Self> {
        let before = self.seconds;
        self.tokens.push(token);
        self.buy(prices, now);
        (self.seconds > before && self.tokens.len() <= Self::TOKENS).then_some(self)
    }

    /// Takes its switch's report, once for each number, and gives the seconds so far.
    pub(crate) fn report(&mut self, number: u32, more: Units, now: Time) -> Units {
        let (last, mut used) = self.reported.unwrap_or_default();
        let bit = |distance: u32| 1_u64.checked_shl(distance - 1).unwrap_or(0);
        let is_new = number > last || (number < last && self.overtaken & bit(last - number) != 0);
        if number > last {
            let older = self.overtaken.checked_shl(number - last).unwrap_or(0);
            self.overtaken = older | bit(number - last).wrapping_sub(1);
        } else if is_new {
            self.overtaken &= !bit(last - number);
        }
        if is_new {
            used = (used + more).min(self.seconds);
            self.paid_until = now + Duration::from_secs((self.seconds - used).0);
        }
        self.reported = Some((last.max(number), used));
        used
    }

    /// What the foreign server must agree to before the call may last as long as it is paid.
    pub(crate) fn confirmation(&self, prices: &PriceList) -> Option<Confirmation> {
        let (called, amount) =
            (self.order.called.clone(), self.share(prices, self.seconds).ok()?.amount);
        Some(Confirmation { called, started: self.started, seconds: self.seconds, amount })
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

    /// Charges `seconds` of it to the bearer of its tokens, and writes its record.
    pub(crate) fn write_record(
        &self,
        (seconds, timed_out): (Units, bool),
        holdings: &mut Holdings<'_>,
        context: Context<'_>,
    ) {
        let Some(lines) = self.lines(context.prices, seconds).ok().filter(|_| !seconds.is_zero())
        else {
            return;
        };
        let parties =
            (&Subscriber::Account(self.order.payer.clone()), holdings.funds.usual.payer());
        let ending = if timed_out { Ending::TimedOut } else { Ending::Terminated };
        let mut record = Record::new(
            context.serial(),
            self.order.id.clone(),
            parties,
            ending,
            (self.started, context.now),
        );
        (record.called, record.catalog_version) =
            (Some(self.order.called.as_str().into()), Some(self.version));
        lines.into_iter().for_each(|line| priced::charge(line, &mut record, &mut holdings.funds));
        holdings.records.push(record);
    }

    /// What the foreign server's record is to say of `seconds`.
    pub(crate) fn itemised(&self, seconds: Units, context: Context<'_>) -> Option<Itemised> {
        let (foreign, rated) = (self.foreign.as_ref()?, self.share(context.prices, seconds).ok()?);
        let purpose = Purpose {
            unit: Unit::Second,
            called: Some(self.order.called.as_str().into()),
            ..Purpose::money(ServiceName::new(&rated.service, None), Scope::Session)
        };
        let mut line = Line::new(Source::own(&self.order.payer), purpose);
        (line.total, line.priced) =
            (Cost { used: seconds, ..Cost::money(rated.amount) }, priced(vec![rated]));
        Some(Itemised {
            lines: vec![AskedLine::reported(&line)],
            about: Some(About {
                span: (self.started, context.now),
                composite: None,
                is_signed_in: false,
            }),
            ..Itemised::empty(foreign.id.clone())
        })
    }

    /// `prices` are needed only while it runs.
    pub(crate) fn view(&self, prices: Option<&PriceList>) -> CallView {
        let running = prices.filter(|_| self.ending.is_none());
        let standing = self.ending.clone().or(running.map(|prices| self.end(prices, None)));
        let [home, foreign] = standing.as_ref().map(|standing| standing.shares).unwrap_or_default();
        CallView {
            id: self.order.id.clone(),
            ended: self.ending.is_some(),
            paid: self.paid(),
            seconds: standing.as_ref().map_or(self.seconds, |standing| standing.seconds),
            home,
            foreign,
            ask: running.and_then(|prices| self.ask(prices, self.seconds + self.order.interval)),
            change: standing.and_then(|standing| standing.change),
            provider: self.foreign.as_ref().map(|own| own.realm.clone()),
            route: self.foreign.as_ref().map(|own| own.route.clone()),
            is_last: self.is_last,
            used: self.reported.unwrap_or_default().1,
        }
    }
}
