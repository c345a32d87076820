//! The charge record: what a session or an event cost, and why.

use minicbor::{Decode, Encode};
use serde::Serialize;
use smallvec::SmallVec;
use utoipa::ToSchema;

use super::subscriber::Subscriber;
use crate::balance::format1::{self, PaidBy};
use crate::balance::{Books, Charge, Postings};
use crate::model::{
    AccountId, Amount, Conditions, Identity, Serial, SessionId, Text, Time, Unit, Units,
};
use crate::rating::{Detail, Line};

/// The service that records name for a one-off fee.
pub(super) const ONE_OFF: &str = "fee";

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
    #[schema(value_type = Option<String>)]
    pub(crate) called: Option<Text>,
    /// What left the payer's balance, and a sponsor's or reseller's; negative for a refund. The lines add up to it.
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
    /// For a refund, the debit that it names; for a debit, the latest refund of it.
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
    #[cbor(n(18), default)]
    #[serde(skip)]
    pub(crate) charges: Vec<Charge>,
    /// A part of its event is in a composite.
    #[cbor(n(19), default)]
    #[serde(skip)]
    pub(super) is_split: bool,
    /// A record of format 1 counts by these, and has charges only for its refunds.
    #[n(11)]
    #[serde(skip)]
    pub(super) old_books: Option<Books>,
    /// By which the request named the subscriber.
    #[n(20)]
    pub(crate) identity: Option<Identity>,
    #[n(21)]
    #[schema(value_type = Option<String>)]
    pub(crate) calling: Option<Text>,
    /// The outgoing one, or else the incoming.
    #[n(22)]
    pub(crate) trunk_group: Option<Box<str>>,
    /// The network's own name for the call or the bearer.
    #[n(23)]
    pub(crate) charging_id: Option<String>,
    /// For a correction, the record that a re-rating has priced anew; for that, its latest correction.
    #[n(24)]
    pub(crate) correction_of: Option<Serial>,
    #[n(25)]
    pub(crate) corrected_by: Option<Serial>,
    /// Why an operator has made a refund or a correction.
    #[n(26)]
    pub(crate) reason: Option<Box<str>>,
    /// What the operator pays for it, and the tariff of its first service that has a cost. A reseller's token gets null.
    #[n(27)]
    pub(crate) cost: Option<Amount>,
    #[n(28)]
    #[schema(value_type = Option<String>)]
    pub(crate) carrier: Option<Text>,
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
    /// The difference that a re-rating has found.
    #[n(7)]
    Correction,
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
    /// A refund that undoes no debit: a credit that the client has asked for.
    #[cbor(n(6), default)]
    pub(crate) credit: bool,
    /// Only in a record of format 1.
    #[n(4)]
    #[serde(skip)]
    pub(super) old_paid_by: Option<PaidBy>,
    /// It is what a reseller has paid for the usage of the line before it.
    #[cbor(n(7), default)]
    pub(crate) wholesale: bool,
}

impl RecordLine {
    pub(super) fn new(rated: Line) -> Self {
        Self {
            rated,
            rating_group: None,
            past_grant: Units::ZERO,
            disputed: Units::ZERO,
            payer: None,
            credit: false,
            old_paid_by: None,
            wholesale: false,
        }
    }

    /// A line with no amount yet.
    pub(super) fn blank(
        service: &str,
        provider: &str,
        tariff: &str,
        unit: Unit,
        used: Units,
    ) -> Self {
        Self::new(Line {
            service: service.into(),
            provider: provider.into(),
            tariff: tariff.into(),
            unit,
            used,
            amount: Amount::ZERO,
            details: Vec::new(),
            started: None,
            ended: None,
        })
    }

    pub(super) fn is_like(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.rated, &other.rated);
        (&ours.service, &ours.tariff, ours.unit, &self.payer, self.wholesale)
            == (&theirs.service, &theirs.tariff, theirs.unit, &other.payer, other.wholesale)
    }

    pub(super) fn absorb(&mut self, other: &Self) {
        const REASON: &str = "further periods";
        let earlier = self.rated.details.pop_if(|detail| detail.reason == REASON);
        let earlier = earlier.map(|detail| detail.amount).unwrap_or_default();
        self.rated.amount -= earlier;
        self.rated.add(REASON, earlier + other.rated.amount);
        self.rated.used += other.rated.used;
        self.rated.ended = self.rated.ended.max(other.rated.ended);
        self.past_grant += other.past_grant;
        self.disputed += other.disputed;
    }
}

impl Record {
    /// A record without lines.
    pub(super) fn new(
        id: Serial,
        session: SessionId,
        (subscriber, payer): (&Subscriber, &AccountId),
        ending: Ending,
        (started, ended): (Time, Time),
    ) -> Self {
        Self {
            id,
            session,
            account: subscriber.account(),
            payer: payer.clone(),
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
            guest: subscriber.guest(),
            lines: Vec::new(),
            charges: Vec::new(),
            is_split: false,
            old_books: None,
            identity: None,
            calling: None,
            trunk_group: None,
            charging_id: None,
            correction_of: None,
            corrected_by: None,
            reason: None,
            cost: None,
            carrier: None,
        }
    }

    /// Notes what the client has said of the use.
    pub(super) fn describe(&mut self, identity: Option<&Identity>, conditions: &Conditions) {
        let Conditions { called, calling, trunk_group, charging_id, .. } = conditions;
        (self.identity, self.called, self.calling) =
            (identity.cloned(), called.clone(), calling.clone());
        (self.trunk_group, self.charging_id) = (trunk_group.clone(), charging_id.clone());
    }

    /// The accounts that list it: the subscriber, the payer and sponsors.
    pub(crate) fn parties(&self) -> SmallVec<[&AccountId; 4]> {
        let payers = self.lines.iter().filter_map(|line| line.payer.as_ref());
        let mut parties: SmallVec<_> = payers.chain([&self.account, &self.payer]).collect();
        parties.sort_unstable();
        parties.dedup();
        parties
    }

    /// A message or a composite may have several.
    pub(crate) fn called_numbers(&self) -> impl Iterator<Item = &str> {
        let further = self.charges.iter().filter_map(|charge| charge.purpose.called.as_deref());
        self.called.as_deref().into_iter().chain(further)
    }

    /// Those of the called parties, the caller and the subscriber.
    pub(crate) fn numbers(&self) -> impl Iterator<Item = &str> {
        let own = self.identity.iter().chain(&self.guest).map(|own| own.parts().1);
        self.called_numbers().chain(self.calling.as_deref()).chain(own)
    }

    /// Each line's payer, with its amount.
    pub(super) fn paid(&self) -> impl Iterator<Item = (&AccountId, Amount)> {
        self.lines
            .iter()
            .map(|line| (line.payer.as_ref().unwrap_or(&self.payer), line.rated.amount))
    }

    pub(crate) fn paid_by(&self, id: &AccountId) -> Amount {
        self.paid().filter(|(payer, _)| *payer == id).map(|(_, amount)| amount).sum()
    }

    /// For whoever is not to know what the operator pays.
    pub(crate) fn without_cost(self) -> Self {
        Self { cost: None, carrier: None, ..self }
    }

    pub(crate) fn is_format1(&self) -> bool {
        self.old_books.is_some()
    }

    /// All that it has moved.
    pub(crate) fn postings(&self) -> Postings {
        if let Some(books) = self.old_books {
            return format1::postings(books, self.paid());
        }
        let mut postings = Postings::default();
        self.charges
            .iter()
            .flat_map(Charge::with_wholesale)
            .for_each(|own| postings.extend(&own.as_recorded()));
        postings
    }

    /// Forgets all that says who has called whom, and all that was written about that.
    pub(crate) fn erase(&mut self) {
        const ERASED: &str = "(erased)";
        self.describe(None, &Conditions::default());
        (self.session, self.reason) = (SessionId::of_record(self.id), None);
        self.charges.iter_mut().for_each(Charge::erase);
        for line in &mut self.lines {
            let is_written = line.rated.service == ONE_OFF || self.account == AccountId::nobody();
            for Detail { reason, .. } in &mut line.rated.details {
                let names_prefix = reason.ends_with(')')
                    || reason.contains(" to prefix ")
                    || reason.contains(") in the band ");
                match reason.find(" to ").filter(|_| names_prefix) {
                    _ if is_written => *reason = ERASED.into(),
                    Some(place) => reason.truncate(place),
                    None => {}
                }
            }
        }
    }

    pub(crate) fn rename(&mut self, old: &AccountId, new: &AccountId) {
        let payers = self.lines.iter_mut().flat_map(|line| &mut line.payer);
        payers.chain([&mut self.account, &mut self.payer]).for_each(|own| own.rename(old, new));
        self.charges.iter_mut().for_each(|charge| charge.rename(old, new));
    }

    /// Takes over the charges of the record that it replaces after late usage.
    pub(crate) fn follow(&mut self, mut old: Self) {
        if let Some(first) = self.charges.first().filter(|_| old.old_books.is_some()) {
            let (source, purpose) = (first.source.clone(), first.purpose.clone());
            old.charges = vec![Charge::fixed(old.id, source, purpose, old.postings())];
        } else {
            self.old_books = old.old_books;
        }
        (self.refunded_by, self.corrected_by) = (old.refunded_by, old.corrected_by);
        (self.cost, self.carrier) = (old.cost, old.carrier);
        old.charges.iter_mut().for_each(|own| own.is_totalled = true);
        self.charges.splice(..0, old.charges);
    }
}
