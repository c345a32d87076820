//! Usage that was told and not charged. Its record keeps it, and says why.

use minicbor::{Decode, Encode};

use super::context::Context;
use super::record::{Ending, Record, RecordLine};
use super::subscriber::Subscriber;
use crate::model::{
    AccountId, Amount, CreditRequest, Quantities, Refusal, RequestKind, Unit, Units, limits,
};

#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct Uncharged {
    /// `None` if the call has been told another way too.
    #[n(0)]
    pub(super) cause: Option<Refusal>,
    #[n(1)]
    pub(super) rating_group: Option<u32>,
    #[n(2)]
    pub(super) usage: Quantities,
}

impl Uncharged {
    /// Adds it to those of its kind. If it `is_total`, it takes their place.
    pub(super) fn note(self, all: &mut Option<Vec<Self>>, is_total: bool) {
        if self.usage.is_empty() {
            return;
        }
        let all = all.get_or_insert_default();
        let rating_group = self.rating_group.filter(|_| all.len() < limits::LINES);
        match all.iter_mut().find(|old| (old.cause, old.rating_group) == (self.cause, rating_group))
        {
            Some(old) if is_total => old.usage = self.usage,
            Some(old) => old.usage = old.usage + self.usage,
            None => all.push(Self { rating_group, ..self }),
        }
    }

    fn line_because(&self, why: &str) -> RecordLine {
        let mut units = [Unit::Second, Unit::Octet, Unit::Event, Unit::Money].to_vec();
        units.retain(|unit| !self.usage.of(*unit).is_zero());
        let counts: Vec<_> = units.iter().map(|unit| unit.count(self.usage.of(*unit))).collect();
        let usage = if counts.is_empty() { "usage".into() } else { counts.join(" and ") };
        let unit = units.first().copied().unwrap_or(Unit::Second);
        let mut line = RecordLine::blank("", "", "", unit, Units::ZERO);
        line.rated.add(format!("{usage} not charged here: {why}"), Amount::ZERO);
        RecordLine { rating_group: self.rating_group, ..line }
    }

    pub(super) fn line(&self) -> RecordLine {
        self.line_because(match self.cause {
            None => "another session tells of the same call or bearer",
            Some(Refusal::NotCharged) => "the service is free",
            Some(Refusal::Barred) => "the rate deck bars the destination",
            Some(Refusal::NoTicket) => "the subscriber has shown no ticket",
            Some(_) => "no service or rate fits",
        })
    }
}

/// The record of an accounting record that names no subscriber of ours, unless it tells nothing.
pub(crate) fn of_stranger(request: &CreditRequest, context: Context<'_>) -> Option<Record> {
    let usage = request.services.iter().filter_map(|service| service.used);
    let usage = usage.fold(Quantities::default(), |sum, more| sum + more);
    if usage.is_empty() && request.kind == RequestKind::Update {
        return None;
    }
    let names: Vec<_> = request.identities.iter().map(ToString::to_string).collect();
    let why = match names.join(" or ") {
        names if names.is_empty() => "the accounting record names no subscriber".into(),
        names => format!("no account has {names}"),
    };
    let (nobody, at) = (AccountId::nobody(), request.at.unwrap_or(context.arrived));
    let parties = (&Subscriber::Account(nobody.clone()), &nobody);
    let mut record = Record::new(
        context.serial(),
        request.session.clone(),
        parties,
        Ending::Terminated,
        (at, at),
    );
    record.describe(request.identities.first(), &request.conditions);
    record.offline = true;
    record.lines.push(Uncharged { cause: None, rating_group: None, usage }.line_because(&why));
    Some(record)
}
