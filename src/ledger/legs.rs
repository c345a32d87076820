//! Charging the legs of a CDR file, each once.

use minicbor::{Decode, Encode};

use super::accounts::found;
use super::base::Base;
use super::cache::{Cache, Pending};
use super::error::Result;
use super::keys;
use super::state::State;
use crate::aggregator::{self, Session, Subscriber};
use crate::model::{AccountId, Amount, CreditRequest, Refusal, Serial, Time};
use crate::store::{Expiring, Table};

#[derive(Encode, Decode)]
pub(crate) enum Imported {
    #[n(0)]
    Charged(#[n(0)] Amount),
    #[n(1)]
    Before,
    /// A record of another client has it.
    #[n(2)]
    Online,
    #[n(3)]
    Refused(#[n(0)] Refusal),
    #[n(4)]
    AccountClosed,
}

/// By account: the legs that have been dealt with, and the records that were found to be one of them.
pub(super) struct Legs(Cache<Vec<u8>, Expiring<()>>);

impl Default for Legs {
    fn default() -> Self {
        Self(Cache::new(Table::Memory, keys::IMPORTED_LEG, 0))
    }
}

impl Legs {
    pub(super) fn cache(&mut self) -> &mut dyn Pending {
        &mut self.0
    }

    fn has(&mut self, base: &Base, key: &Vec<u8>) -> Result<bool> {
        Ok(self.0.get(&*base.store, key)?.is_some())
    }

    fn note(&mut self, key: Vec<u8>) {
        self.0.put(key, Expiring { until: Time::MAX, value: () });
    }

    /// `request` is an accounting record of the whole leg. The records that are `alike` may have it already, the likeliest first.
    pub(super) fn import(
        &mut self,
        state: &mut State,
        (id, leg): (AccountId, [u8; 16]),
        alike: Vec<Serial>,
        request: CreditRequest,
    ) -> Result<Imported> {
        let key = keys::under(&id, &leg);
        if self.has(&state.base, &key)? {
            return Ok(Imported::Before);
        }
        for record in alike.into_iter().map(|own| keys::under(&id, &own.to_bytes())) {
            if !self.has(&state.base, &record)? {
                [record, key].into_iter().for_each(|own| self.note(own));
                return Ok(Imported::Online);
            }
        }
        if found(&mut state.base, &id)?.is_closed() {
            return Ok(Imported::AccountClosed);
        }
        let pricing = state.base.pricing(None)?;
        let mut holdings = state.load(Subscriber::Account(id), &[], &pricing)?;
        let context = state.base.context(&pricing);
        let session = Session::begin(&request, pricing.version, context.now);
        let Some(Ok(outcome)) =
            session.map(|mut own| aggregator::charge(&request, &mut own, &mut holdings, context))
        else {
            return Ok(Imported::Refused(Refusal::UnknownSession));
        };
        let mut refusals = outcome
            .reply
            .services
            .iter()
            .filter_map(|own| own.refusal)
            .chain(outcome.reply.refusal);
        if let Some(refusal) = refusals.find(|own| *own != Refusal::NotCharged) {
            return Ok(Imported::Refused(refusal));
        }
        let amount = holdings
            .records
            .iter()
            .filter(|own| own.session == request.session)
            .map(|own| own.amount)
            .sum();
        state.keep(holdings, None, &pricing)?;
        self.note(key);
        Ok(Imported::Charged(amount))
    }
}
