//! The charge record: what a session or an event cost, and why.

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use crate::balance::{Books, Wallet};
use crate::model::{AccountId, Amount, Identity, Serial, SessionId, Time, Unit, Units, Visit};
use crate::rating::Line;

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Record {
    #[n(0)]
    pub(crate) id: Serial,
    #[n(1)]
    pub(crate) session: SessionId,
    #[n(2)]
    pub(crate) account: AccountId,
    /// Whose balance paid: the account's own, unless it has a payer.
    #[n(12)]
    pub(crate) payer: AccountId,
    #[n(3)]
    pub(crate) ending: Ending,
    #[n(4)]
    pub(crate) started: Time,
    #[n(5)]
    pub(crate) ended: Time,
    #[n(6)]
    pub(crate) called: Option<String>,
    /// What left the payer's balance, and sponsors'; negative for a refund. The lines add up to it.
    #[n(7)]
    pub(crate) amount: Amount,
    /// Usage past a grant took the balance below its floor.
    #[n(8)]
    pub(crate) overdrawn: bool,
    /// The version of the catalog that priced its usage.
    #[n(9)]
    pub(crate) catalog_version: Option<u64>,
    #[n(10)]
    pub(crate) lines: Vec<RecordLine>,
    /// For a refund, the debit that it names; for a debit, the refund that named it.
    #[n(13)]
    pub(crate) refund_of: Option<Serial>,
    #[n(14)]
    pub(crate) refunded_by: Option<Serial>,
    /// It comes from accounting records, after the fact.
    #[n(15)]
    pub(crate) offline: bool,
    /// The id in the catalog, if it is a composite's; `session` is then the composite's own id.
    #[n(16)]
    pub(crate) composite: Option<String>,
    /// The partner's user, if `account` is a partner's.
    #[n(17)]
    pub(crate) guest: Option<Identity>,
    /// Where the money went.
    #[n(11)]
    #[serde(skip)]
    pub(crate) postings: Books,
}

/// How the use ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Ending {
    #[n(0)]
    Terminated,
    #[n(1)]
    TimedOut,
    #[n(2)]
    Event,
    #[n(3)]
    Refund,
    /// Its client restarted, or no longer knew it.
    #[n(5)]
    Lost,
    /// A composite lost a required component.
    #[n(6)]
    Stopped,
    /// A plan's fee or a bundle's price.
    #[n(4)]
    Fee,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct RecordLine {
    #[n(0)]
    #[serde(flatten)]
    pub(crate) rated: Line,
    #[n(1)]
    pub(crate) rating_group: Option<u32>,
    /// The part of the service's usage that no grant covered.
    #[n(2)]
    pub(crate) past_grant: Units,
    /// Reported beside `used`, but not believed and not charged.
    #[n(3)]
    pub(crate) disputed: Units,
    /// Who paid for this line, if not the record's payer.
    #[n(5)]
    pub(crate) payer: Option<AccountId>,
    #[n(4)]
    #[serde(skip)]
    pub(super) sources: Sources,
}

/// What paid for a debit beside the balance, so that a refund can undo it.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(super) struct Sources {
    #[n(0)]
    pub(super) bundled: Units,
    #[n(1)]
    pub(super) bonus: Amount,
    #[n(2)]
    pub(super) discount: Amount,
    #[n(3)]
    pub(super) service_type: Option<String>,
}

impl RecordLine {
    pub(super) fn new(rated: Line, rating_group: Option<u32>) -> Self {
        Self {
            rated,
            rating_group,
            past_grant: Units::ZERO,
            disputed: Units::ZERO,
            payer: None,
            sources: Sources::default(),
        }
    }
}

impl Record {
    /// The accounts that list it: the user, the payer and sponsors.
    pub(crate) fn parties(&self) -> std::collections::BTreeSet<&AccountId> {
        self.lines
            .iter()
            .filter_map(|line| line.payer.as_ref())
            .chain([&self.account, &self.payer])
            .collect()
    }

    /// A record without lines.
    pub(super) fn new(
        id: Serial,
        session: SessionId,
        wallet: &Wallet,
        ending: Ending,
        (started, ended): (Time, Time),
    ) -> Self {
        Self {
            id,
            session,
            account: wallet.user.account.id.clone(),
            payer: wallet.payer().id.clone(),
            ending,
            started,
            ended,
            called: None,
            amount: Amount::ZERO,
            overdrawn: false,
            catalog_version: None,
            refund_of: None,
            refunded_by: None,
            offline: false,
            composite: None,
            guest: None,
            lines: Vec::new(),
            postings: Books::default(),
        }
    }

    /// The record of a plan's fee or a bundle's price.
    pub(super) fn fee(
        id: Serial,
        wallet: &Wallet,
        what: &str,
        provider: &str,
        reason: String,
        amount: Amount,
        span: (Time, Time),
    ) -> Self {
        let mut line = Line {
            service: what.into(),
            provider: provider.into(),
            tariff: what.into(),
            unit: Unit::Event,
            used: Units::ONE,
            amount: Amount::ZERO,
            details: Vec::new(),
            started: None,
        };
        line.add(reason, amount);
        Self {
            amount,
            lines: vec![RecordLine::new(line, None)],
            postings: Books { revenue: amount, ..Books::default() },
            ..Self::new(id, SessionId::of_record(id), wallet, Ending::Fee, span)
        }
    }

    /// Gives the lines of use at a partner that partner's names.
    pub(super) fn name_provider(&mut self, visit: Option<&Visit>) {
        for (line, visit) in self.lines.iter_mut().filter_map(|line| Some((line, visit?))) {
            (line.rated.service, line.rated.provider) =
                (visit.service.clone(), visit.realm.clone());
        }
    }

    /// Turns a charge into its refund.
    pub(super) fn reverse(&mut self) {
        self.amount = -self.amount;
        self.postings = -self.postings;
        for line in &mut self.lines {
            line.rated.amount = -line.rated.amount;
            for detail in &mut line.rated.details {
                detail.amount = -detail.amount;
            }
        }
    }
}
