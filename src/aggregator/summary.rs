//! An open session, as an operator sees it.

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::session::Session;
use super::subscriber::Subscriber;
use crate::balance::Line;
use crate::model::{AccountId, Amount, Origin, SessionId, Time};

#[derive(Debug, Encode, Decode, Serialize, ToSchema)]
#[schema(as = Session)]
pub(crate) struct Summary {
    #[n(0)]
    pub(crate) id: SessionId,
    #[n(1)]
    pub(crate) account: Option<AccountId>,
    /// The Origin-Host of a Diameter client, or the address and the name of a RADIUS client.
    #[n(2)]
    client: Option<String>,
    /// The service, if that runs the session over HTTP.
    #[n(3)]
    service: Option<String>,
    #[n(4)]
    pub(crate) called: Option<String>,
    #[n(5)]
    pub(crate) started: Time,
    /// When its latest request arrived.
    #[n(6)]
    heard: Time,
    #[n(7)]
    pub(crate) paid: Amount,
    #[n(8)]
    pub(crate) reserved: Amount,
    #[n(9)]
    offline: bool,
    /// Its client has been told to stop.
    #[n(10)]
    stopping: bool,
    /// The catalog's services that it has used or been granted.
    #[cbor(n(11), default)]
    services: Vec<String>,
    #[cbor(n(12), default)]
    shares: Vec<PayerShare>,
    /// The composite that it is part of.
    #[n(13)]
    composite: Option<SessionId>,
}

/// What one account has paid of a session or a composite so far, and has reserved for it.
#[derive(Debug, Encode, Decode, Serialize, ToSchema)]
pub(super) struct PayerShare {
    #[n(0)]
    pub(super) account: AccountId,
    #[n(1)]
    paid: Amount,
    #[n(2)]
    reserved: Amount,
}

impl PayerShare {
    /// Adds up what is paid and reserved, by account.
    pub(super) fn sum<'a>(
        parts: impl Iterator<Item = (&'a AccountId, Amount, Amount)>,
    ) -> Vec<Self> {
        let mut shares: Vec<Self> = Vec::new();
        for (account, paid, reserved) in parts {
            match shares.iter_mut().find(|own| own.account == *account) {
                Some(own) => (own.paid, own.reserved) = (own.paid + paid, own.reserved + reserved),
                None => shares.push(Self { account: account.clone(), paid, reserved }),
            }
        }
        shares
    }
}

impl Summary {
    /// False for a session that the account only pays for.
    pub(crate) fn is_used_by(&self, account: &AccountId) -> bool {
        self.account.as_ref() == Some(account)
    }
}

impl Session {
    pub(crate) fn summary(&self) -> Summary {
        let (client, service) = match &self.client.origin {
            Some(Origin::Diameter { host, .. }) => (Some(host.to_string()), None),
            Some(Origin::Service(service)) => (None, Some(service.clone())),
            Some(Origin::Nas(nas)) => (Some(nas.client().into()), None),
            None => (None, None),
        };
        let mut services: Vec<_> =
            self.lines.iter().map(|line| line.purpose.service.id.to_string()).collect();
        services.extend(self.emergencies.iter().flatten().map(|own| own.service.clone()));
        services.sort();
        services.dedup();
        let lines = self.lines.iter().flat_map(Line::with_wholesale);
        let standings = self.services.iter().filter_map(|own| own.standing.as_ref());
        let mut standings = standings.chain(self.joined.iter().flatten().map(|own| &own.standing));
        Summary {
            id: self.id.clone(),
            account: self.subscriber.as_ref().map(Subscriber::account),
            client,
            service,
            called: self.conditions.called.clone().map(String::from),
            started: self.times.started,
            heard: self.times.heard,
            paid: self.paid(),
            reserved: self.reserved(),
            offline: self.client.offline,
            stopping: self.demands.stopped,
            services,
            shares: PayerShare::sum(
                lines.map(|own| (own.source.payer(), own.paid, own.reserved())),
            ),
            composite: standings.next().map(|own| own.composite.clone()),
        }
    }
}
