//! A composite as its broker sees it.

use std::collections::BTreeSet;

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::composite::{Composite, State};
use super::summary::PayerShare;
use crate::balance::Charge;
use crate::model::{AccountId, Amount, Serial, SessionId, Time};
use crate::rating::Component;

#[derive(Debug, Encode, Decode, Serialize, ToSchema)]
#[schema(as = Composite)]
pub(crate) struct CompositeView {
    #[n(0)]
    pub(crate) id: SessionId,
    #[n(1)]
    composite: String,
    #[n(2)]
    pub(crate) account: AccountId,
    #[n(3)]
    payer: AccountId,
    /// `open`; `ending` while it waits for last reports; `ended`; `checked` if it was not opened.
    #[n(4)]
    pub(crate) state: String,
    #[n(5)]
    components: Vec<ComponentView>,
    /// All that has been reported so far, sponsors' parts included.
    #[n(6)]
    cost: Amount,
    /// What is left of the estimate.
    #[n(7)]
    held: Amount,
    /// Its charge record, once it has ended.
    #[n(8)]
    record: Option<Serial>,
    #[n(9)]
    estimate: Amount,
    #[n(10)]
    low_balance: bool,
    #[cbor(n(11), default)]
    started: Time,
    /// What each payer has paid of `cost`, and has reserved for the estimate.
    #[cbor(n(12), default)]
    shares: Vec<PayerShare>,
}

#[derive(Debug, Encode, Decode, Serialize, ToSchema)]
#[schema(as = Component)]
struct ComponentView {
    #[n(0)]
    service: String,
    #[n(1)]
    state: State,
    #[n(2)]
    cost: Amount,
    /// Null if it is the service's own provider.
    #[n(3)]
    operator: Option<String>,
    #[n(4)]
    charging_key: Option<String>,
}

impl Composite {
    /// Who pays for it beside its subscriber, or may come to.
    pub(crate) fn payers(&self) -> BTreeSet<&AccountId> {
        let sponsors = self.composition.components.iter().filter_map(|own| own.sponsor.as_ref());
        let all = sponsors.chain(self.payments().map(|(payer, ..)| payer));
        all.filter(|own| **own != self.subscriber.id()).collect()
    }

    /// What is paid and reserved, each with its account.
    fn payments(&self) -> impl Iterator<Item = (&AccountId, Amount, Amount)> {
        let handed = self
            .charges()
            .iter()
            .flat_map(Charge::with_wholesale)
            .map(|own| (own.source.payer(), own.paid()));
        let running =
            self.members.iter().flat_map(|own| &own.payers).map(|(payer, paid)| (payer, *paid));
        let paid = handed.chain(running).map(|(payer, paid)| (payer, paid, Amount::ZERO));
        [(self.estimate.source.payer(), Amount::ZERO, self.estimate.reserved())]
            .into_iter()
            .chain(paid)
    }

    pub(crate) fn view(&self) -> CompositeView {
        let view = |(component, &state): (&Component, _)| {
            let handed = self.bill.lines.iter().map(|own| (&own.rated.service, own.rated.amount));
            let all = handed.chain(self.members.iter().map(|own| (&own.service, own.paid)));
            ComponentView {
                service: component.service.clone(),
                state,
                cost: all.filter(|(service, _)| component.has(service)).map(|(_, paid)| paid).sum(),
                operator: component.provider.clone(),
                charging_key: component.key.clone(),
            }
        };
        let state = match (self.ending, self.record) {
            (None, _) => "open",
            (_, None) => "ending",
            _ => "ended",
        };
        CompositeView {
            id: self.id.clone(),
            composite: self.composition.id.clone(),
            account: self.subscriber.account(),
            payer: self.payer.clone(),
            state: state.into(),
            components: self.composition.components.iter().zip(&self.states).map(view).collect(),
            cost: self.cost(),
            held: self.held(),
            record: self.record,
            estimate: self.composition.estimate,
            low_balance: self.is_low,
            started: self.started,
            shares: PayerShare::sum(self.payments()),
        }
    }
}
