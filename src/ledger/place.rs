//! How a cluster finds the partition that a command is for: by a key that is stored there.

use super::keys;
use super::orders::Named;
use super::services::Keyed;
use crate::model::{AccountId, CreditRequest, PaymentId, RequestKind, SessionId};
use crate::store::Table;

pub(crate) type Key = (Table, Vec<u8>);

/// The default is partition 0, which also keeps what belongs to no account.
#[derive(Default)]
pub(crate) struct Place {
    /// The first of these that is stored anywhere decides.
    pub(crate) keys: Vec<Key>,
    pub(crate) otherwise: u8,
    /// A session's later requests go where its first has gone, even before that is stored.
    pub(crate) session: Option<(SessionId, RequestKind)>,
}

impl Place {
    pub(crate) fn partition(number: u8) -> Self {
        Self { otherwise: number, ..Self::default() }
    }

    pub(super) fn of(table: Table, key: impl AsRef<[u8]>) -> Self {
        Self::default().or(table, key)
    }

    pub(super) fn or(mut self, table: Table, key: impl AsRef<[u8]>) -> Self {
        self.keys.push((table, key.as_ref().into()));
        self
    }

    fn or_any(self, table: Table, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        keys.into_iter().fold(self, |place, key| place.or(table, key))
    }

    fn or_remembered(self, prefix: &[u8], key: impl AsRef<[u8]>) -> Self {
        self.or(Table::Memory, [prefix, key.as_ref()].concat())
    }

    pub(super) fn account(id: &AccountId) -> Self {
        Self::of(Table::Accounts, id)
    }

    pub(super) fn composite(id: &SessionId, subscriber: Option<&Named>) -> Self {
        let place = Self::of(Table::Composites, id).or_remembered(keys::ENDED_COMPOSITE, id);
        match subscriber {
            Some(Named::Account(account)) => place.or(Table::Accounts, account),
            Some(Named::Identities(identities)) => place.or_any(Table::Identities, identities),
            None => place,
        }
    }

    pub(super) fn order(request: &CreditRequest) -> Self {
        let place =
            Self::composite(&request.session, None).or_any(Table::Identities, &request.identities);
        Self { session: Some((request.session.clone(), request.kind)), ..place }
    }

    pub(super) fn payment(id: &PaymentId) -> Self {
        Self::of(Table::Payments, id).or_remembered(keys::CLOSED_PAYMENT, id)
    }

    pub(super) fn token_call(id: &SessionId) -> Self {
        Self::of(Table::TokenCalls, id).or_remembered(keys::ENDED_TOKEN_CALL, id)
    }

    pub(super) fn request(request: &CreditRequest, keyed: Option<&Keyed>) -> Self {
        let (id, mut place) = (&request.session, Self::default());
        let of_payer = |place: Self| {
            let place = place
                .or_any(Table::Payments, &request.assertion)
                .or_any(Table::Identities, &request.identities);
            place.or_any(Table::Records, request.refund.debit.map(|debit| debit.to_bytes()))
        };
        if let Some(keyed) = keyed {
            place = place.or_remembered(
                keys::IDEMPOTENCY_KEY,
                keys::of_service(&keyed.service, keyed.key.as_bytes()),
            );
        }
        place = match request.kind {
            // Events of one session may be for different users.
            RequestKind::Event(_) => {
                return of_payer(place)
                    .or(Table::Sessions, id)
                    .or_remembered(keys::ENDED_SESSION, id);
            }
            RequestKind::Initial => {
                of_payer(place.or(Table::Sessions, id)).or_remembered(keys::ENDED_SESSION, id)
            }
            _ => of_payer(place.or(Table::Sessions, id).or_remembered(keys::ENDED_SESSION, id)),
        };
        if let Some(parent) = &request.parent {
            place = place.or(Table::Sessions, parent).or_remembered(keys::ENDED_SESSION, parent);
        }
        Self { session: Some((id.clone(), request.kind)), ..place }
    }
}
