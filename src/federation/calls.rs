//! Token calls: finding the foreign provider, and having its server agree to each interval.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::{Federation, Partner};
use crate::aggregator::{
    CallOrder, CallView, Confirmation, Foreign, Provider, choose_for_call, price_call,
};
use crate::discovery::Quote;
use crate::engine;
use crate::ledger::{Extension, LedgerError, Result, Token, commands};
use crate::model::{AccountId, Refusal, SessionId, Units};
use crate::payment;

/// Providers that are asked for one call.
const TRIES: usize = 4;

pub(crate) struct NewCall {
    /// If its foreign provider has no account, the cheapest partner is found.
    pub(crate) order: CallOrder,
    /// The length for which the partners are ranked, and those that are left out.
    pub(crate) expected: Units,
    pub(crate) failed: Vec<String>,
    /// Its tokens come from the payer's account.
    pub(crate) is_drawn: bool,
}

impl NewCall {
    /// The length for which partners are ranked, unless the caller names one.
    pub(crate) const EXPECTED: Units = Units(180);
}

impl Federation {
    async fn confirm_call(&self, realm: &str, id: &SessionId, wanted: &Confirmation) -> Result<()> {
        let gone = || LedgerError::Partner(format!("{realm} is no longer online"));
        let channels =
            self.partner(realm).ok().and_then(|own| own.channels.as_ref()).ok_or_else(gone)?;
        let path = format!("/calls/{}", utf8_percent_encode(&id.to_string(), NON_ALPHANUMERIC));
        self.soon(self.call::<Value>(channels, "PUT", &path, "none", json!(wanted)))
            .await
            .map(drop)
            .map_err(|error| match error {
                LedgerError::Partner(cause) => LedgerError::Partner(format!("{realm}: {cause}")),
                other => LedgerError::Partner(format!("{realm}: {other}")),
            })
    }

    /// Fixes a partner's published tariff, if its server agrees to carry the first interval by it.
    async fn engage(&self, quote: Quote, order: &CallOrder) -> Result<Foreign> {
        let (called, started, seconds) = (order.called.clone(), engine::now(), order.interval);
        let unpriced = |refusal| LedgerError::Refused(refusal, "the call has no price".into());
        let prices = quote
            .prices
            .narrowed(&choose_for_call(&quote.prices, None, &called, started).map_err(unpriced)?);
        let amount = price_call(&prices, None, &called, started, seconds).map_err(unpriced)?.amount;
        let id =
            format!("{};call;{:032x}", self.node.realm.to_ascii_lowercase(), fastrand::u128(..))
                .parse()?;
        self.confirm_call(&quote.provider, &id, &Confirmation { called, started, seconds, amount })
            .await?;
        Ok(Foreign { realm: quote.provider, route: quote.route, prices, id, started })
    }

    /// The cheapest partner that agrees.
    async fn find_provider(
        &self,
        NewCall { order, expected, failed, .. }: &NewCall,
    ) -> Result<Foreign> {
        let (market, called, expected) =
            (self.trade.market.clone(), order.called.clone(), *expected);
        let quotes =
            engine::blocking(move || Ok(market.rank(&called, expected, engine::now()))).await?;
        let is_open = |quote: &Quote| {
            self.partner(&quote.provider)
                .is_ok_and(|own| own.channels.is_some() && own.is_connected())
                && !failed.iter().any(|own| own.eq_ignore_ascii_case(&quote.provider))
        };
        let mut cause = "no partner that is connected publishes a price for that number".to_owned();
        for quote in quotes.into_iter().filter(is_open).take(TRIES).collect::<Vec<_>>() {
            match self.engage(quote, order).await {
                Ok(foreign) => return Ok(foreign),
                Err(error) => cause = format!("no partner agrees to carry the call; {error}"),
            }
        }
        Err(LedgerError::Refused(Refusal::NoTariff, cause))
    }

    pub(crate) async fn open_call(&self, mut new: NewCall) -> Result<CallView> {
        let CallOrder { id, payer, home, foreign, .. } = &new.order;
        for account in [payer, &home.account, &foreign.account]
            .into_iter()
            .filter(|id| **id != AccountId::nobody())
        {
            payment::check_account(&self.engine, account).await?;
        }
        let is_open = self.engine.run(commands::token_call(id.clone())).await.is_ok();
        if !is_open {
            self.engine.run(commands::check_call(new.order.clone(), new.is_drawn)).await?;
        }
        let mut found = None;
        if foreign.account == AccountId::nobody() && !is_open {
            let own = found.insert(self.find_provider(&new).await?);
            let service = own.prices.service(0).id.clone();
            new.order.foreign = Provider { account: AccountId::of_partner(&own.realm), service };
        }
        self.engine.run(commands::open_call(new.order, found, new.is_drawn)).await
    }

    /// A token is spent only once a foreign server has confirmed its share of what that buys.
    pub(crate) async fn extend_call(&self, id: SessionId, token: Token) -> Result<CallView> {
        let mut confirmed = Units::ZERO;
        // Another token may come in between.
        for _ in 0..TRIES {
            match self
                .engine
                .run(commands::extend_call(id.clone(), token.clone(), confirmed))
                .await?
            {
                Extension::Done(view) => return Ok(*view),
                Extension::Needs(realm, name, wanted) => {
                    self.confirm_call(&realm, &name, &wanted).await?;
                    confirmed = wanted.seconds;
                }
            }
        }
        Err(LedgerError::Unavailable(
            "other tokens keep changing the call; send this one again".into(),
        ))
    }

    /// Agrees to be the foreign provider of a partner's call.
    pub(crate) async fn carry_call(
        &self,
        partner: &Partner,
        id: SessionId,
        wanted: Confirmation,
    ) -> Result<()> {
        self.engine
            .run(commands::carry_call(
                partner.realm.clone(),
                id,
                wanted,
                self.trade.published.clone(),
            ))
            .await
    }
}
