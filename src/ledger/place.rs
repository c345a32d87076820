//! How a cluster finds the partition that a command is for: by something that is kept there.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
use smallvec::SmallVec;

use super::keys;
use crate::model::{AccountId, Identity, PaymentId, Serial, SessionId, TallyKey};
use crate::store::Table;

pub(crate) type Key = (Table, Vec<u8>);

/// Something that one partition has, and keeps for as long as it is remembered.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Encode, Decode)]
pub(crate) enum Clue {
    #[n(0)]
    Identity(#[n(0)] Identity),
    #[n(1)]
    Account(#[n(0)] AccountId),
    #[n(2)]
    Session(#[n(0)] SessionId),
    /// The answer to a session's request of that number.
    #[n(3)]
    Answer(#[n(0)] SessionId, #[n(1)] u32),
    #[n(4)]
    Composite(#[n(0)] SessionId),
    #[n(5)]
    Payment(#[n(0)] PaymentId),
    #[n(6)]
    TokenCall(#[n(0)] SessionId),
    #[n(7)]
    Record(#[n(0)] Serial),
    /// In the webhooks' outbox.
    #[n(8)]
    Event(#[n(0)] Serial),
    #[n(9)]
    Receipt(#[n(0)] ByteVec),
    /// The debit that a refund under this Session-Id means.
    #[n(10)]
    Debit(#[n(0)] SessionId),
    #[n(11)]
    Alert(#[n(0)] Serial),
    /// The totals of a NAS's session.
    #[n(12)]
    Tally(#[n(0)] TallyKey),
}

/// Where several partitions have a clue, the greatest decides.
pub(crate) type Rank = (bool, Serial);

impl Clue {
    /// Under what it may be stored: while it is open, and afterwards. Of one that has no keys, only
    /// the partitions' ledgers can tell.
    pub(crate) fn keys(&self) -> Vec<Key> {
        let remembered = |prefix: &[u8], key: &[u8]| (Table::Memory, [prefix, key].concat());
        let open_or_ended =
            |table, prefix, key: &[u8]| vec![(table, key.into()), remembered(prefix, key)];
        match self {
            Self::Identity(identity) => vec![(Table::Identities, identity.as_ref().into())],
            Self::Account(id) => vec![(Table::Accounts, id.as_ref().into())],
            Self::Session(id) => open_or_ended(Table::Sessions, keys::ENDED_SESSION, id.as_ref()),
            Self::Answer(..) | Self::Debit(_) => Vec::new(),
            Self::Composite(id) => {
                open_or_ended(Table::Composites, keys::ENDED_COMPOSITE, id.as_ref())
            }
            Self::Payment(id) => open_or_ended(Table::Payments, keys::CLOSED_PAYMENT, id.as_ref()),
            Self::TokenCall(id) => {
                open_or_ended(Table::TokenCalls, keys::ENDED_TOKEN_CALL, id.as_ref())
            }
            Self::Record(id) => vec![(Table::Records, id.to_bytes().into())],
            Self::Alert(id) => vec![(Table::Alerts, id.to_bytes().into())],
            Self::Event(id) => vec![(Table::Outbox, id.to_bytes().into())],
            Self::Tally(key) => vec![remembered(keys::TALLY, key.as_ref())],
            Self::Receipt(key) => vec![remembered(keys::IDEMPOTENCY_KEY, key)],
        }
    }

    /// Where it most likely is, if that follows from its name.
    pub(crate) fn usual_partition(&self, partitions: u8) -> Option<u8> {
        match self {
            Self::Account(id) => Some(keys::partition(id, partitions)),
            Self::Record(id) | Self::Event(id) | Self::Alert(id) => {
                Some(id.partition() % partitions)
            }
            _ => None,
        }
    }
}

/// The default is partition 0, which also keeps what belongs to no account.
#[derive(Debug, Default)]
pub(crate) struct Place {
    /// The first of these that any partition has decides.
    pub(crate) clues: SmallVec<[Clue; 2]>,
    pub(crate) otherwise: u8,
    /// Commands of one session keep their order.
    pub(crate) session: Option<SessionId>,
    /// What a request that goes by its user has left, if this is not the first time that it comes.
    pub(crate) repeats: Option<Clue>,
    /// It says nothing of where the rest of its session is.
    pub(crate) is_event: bool,
}

impl Place {
    pub(crate) fn partition(number: u8) -> Self {
        Self { otherwise: number, ..Self::default() }
    }

    pub(crate) fn of(clue: Clue) -> Self {
        Self::default().or([clue])
    }

    /// The name that the command brings into being if no partition has it yet.
    pub(crate) fn makes(&self) -> Option<&Clue> {
        match &self.clues[..] {
            [name @ (Clue::Composite(_) | Clue::TokenCall(_) | Clue::Receipt(_)), _, ..] => {
                Some(name)
            }
            _ => None,
        }
    }

    pub(super) fn or(mut self, clues: impl IntoIterator<Item = Clue>) -> Self {
        self.clues.extend(clues);
        self
    }

    pub(super) fn or_user<'a>(self, identities: impl IntoIterator<Item = &'a Identity>) -> Self {
        self.or(identities.into_iter().cloned().map(Clue::Identity))
    }

    pub(super) fn account(id: &AccountId) -> Self {
        Self::of(Clue::Account(id.clone()))
    }

    /// The same for one that may be made when it is first needed.
    pub(super) fn home(id: &AccountId, partitions: u8) -> Self {
        match id.partner() {
            Some(_) => Self::partition(keys::partition(id, partitions)),
            None => Self::account(id),
        }
    }

    pub(super) fn payment(id: &PaymentId) -> Self {
        Self::of(Clue::Payment(id.clone()))
    }

    pub(super) fn token_call(id: &SessionId) -> Self {
        Self::of(Clue::TokenCall(id.clone()))
    }
}
