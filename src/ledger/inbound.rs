//! Inbound roamers: each session's link with its home, and its inter-domain record.
//!
//! A link is stored before the home is asked to hold anything, and ends only in a record. So
//! whatever happens here, the home hears of the end.

use std::collections::HashMap;
use std::time::Duration;

use super::base::Base;
use super::cache::{Cache, Pending};
use super::partners::{Entry, Link, Partners, Side, Visit};
use crate::aggregator::{About, Claim, Itemised, Refunded, Told};
use crate::balance::{
    AskedLine, Home, Line, NeedsFunds, Offer, Purpose, Scope, ServiceName, Wanted,
};
use crate::model::{AccountId, Amount, Cost, Roamer, SessionId, Time};
use crate::store::{Result, Table};

/// Claims' numbers skip this many at a start: a home may have had some that a backup lacks.
const SKIPPED: u32 = 10_000;

pub(super) struct Links {
    by_session: Cache<SessionId, Link>,
    /// The session for each id between us and a home.
    sessions: HashMap<SessionId, SessionId>,
    /// Those that a start has found without a session, while their partners' books are lent.
    idle: Vec<SessionId>,
}

/// An inter-domain record that waits in the outbox.
pub(super) struct Written {
    pub(super) realm: String,
    pub(super) sequence: u64,
}

/// A roamer's session, or its events, and the lines that it has.
#[derive(Clone, Copy)]
pub(super) struct Stay<'a> {
    pub(super) session: &'a SessionId,
    pub(super) roamer: &'a Roamer,
    pub(super) about: Option<&'a About>,
    pub(super) lines: &'a [Line],
}

fn unbilled(lines: &[Line]) -> Amount {
    Home::lines_among(lines).map(|(_, line)| line.unbilled().list).sum()
}

pub(super) fn totals(lines: &[Line]) -> Vec<Cost> {
    Home::lines_among(lines).map(|(_, line)| line.total).collect()
}

fn fresh_id(base: &Base, partners: &Partners, roamer: &Roamer) -> SessionId {
    SessionId::of_visit(partners.own_realm(&roamer.realm), base.serial())
}

fn new_link(stay: Stay<'_>, id: SessionId, first: Option<&Purpose>, partners: &Partners) -> Link {
    let service = first.map_or_else(ServiceName::default, |purpose| purpose.service.clone());
    let is_event = first.is_some_and(|purpose| purpose.scope == Scope::Event);
    let visit = Visit {
        realm: partners.own_realm(&stay.roamer.realm).into(),
        service: service.id.into(),
        kind: service.kind.map(String::from),
        is_event,
    };
    Link {
        session: stay.session.clone(),
        id,
        roamer: stay.roamer.clone(),
        visit,
        number: 0,
        usable_until: None,
        is_behind: false,
        told: Told::default(),
    }
}

/// Whether the home, which has taken `held` over, would learn nothing from `lines`.
pub(super) fn knows(held: &[AskedLine], lines: &[Line]) -> bool {
    let gist = |line: &AskedLine| (line.total, line.hold.cost(), line.short);
    held.iter().map(gist).eq(Home::state_of(lines).iter().map(gist))
}

impl Links {
    pub(super) fn open(base: &Base) -> Result<Self> {
        let mut sessions = HashMap::new();
        let mut by_session = Cache::whole(&*base.store, Table::Advances, |link: &Link| {
            sessions.insert(link.id.clone(), link.session.clone());
            link.session.clone()
        })?;
        for link in by_session.values().cloned().collect::<Vec<_>>() {
            let number = link.number.saturating_add(SKIPPED);
            by_session.put(link.session.clone(), Link { number, ..link });
        }
        Ok(Self { by_session, sessions, idle: Vec::new() })
    }

    pub(super) fn cache(&mut self) -> &mut dyn Pending {
        &mut self.by_session
    }

    pub(super) fn get(&self, session: &SessionId) -> Option<&Link> {
        self.by_session.held(session)
    }

    pub(super) fn note_idle(&mut self, is_idle: impl Fn(&SessionId) -> bool) {
        self.idle = self.sessions.values().filter(|id| is_idle(id)).cloned().collect();
    }

    /// Gives up the idle ones whose partners' books are here.
    pub(super) fn give_up_idle(&mut self, base: &mut Base, partners: &mut Partners) -> Result<()> {
        for id in std::mem::take(&mut self.idle) {
            let Some(link) = self.get(&id) else { continue };
            let partner = base.own_account(&AccountId::of_partner(&link.roamer.realm))?;
            match partner.and_then(|own| own.loan()) {
                Some(_) => self.idle.push(id),
                None => self.give_up(base, partners, &id),
            }
        }
        Ok(())
    }

    /// The session that the home of that realm knows by `id`.
    pub(super) fn session_of(&self, realm: &str, id: &SessionId) -> Option<&SessionId> {
        self.sessions
            .get(id)
            .filter(|session| self.get(session).is_some_and(|link| link.roamer.realm == realm))
    }

    fn put(&mut self, link: Link) {
        self.sessions.insert(link.id.clone(), link.session.clone());
        self.by_session.put(link.session.clone(), link);
    }

    fn take(&mut self, session: &SessionId) -> Option<Link> {
        let link = self.get(session)?.clone();
        self.sessions.remove(&link.id);
        self.by_session.delete(session.clone());
        Some(link)
    }

    /// The session's id between us and the home.
    pub(super) fn id(&self, base: &Base, partners: &Partners, stay: Stay<'_>) -> SessionId {
        let named = stay.lines.iter().find_map(|line| line.reference.as_ref()).map(|(id, _)| id);
        let known = self.get(stay.session).map(|link| &link.id).or(named);
        known.cloned().unwrap_or_else(|| fresh_id(base, partners, stay.roamer))
    }

    /// The claim that tells the home of `asked`. `stay` has the lines that are stored. Unless it
    /// is a `trial`, the home may hold anything from now on, until it has said what.
    pub(super) fn claim(
        &mut self,
        base: &Base,
        partners: &Partners,
        stay: Stay<'_>,
        asked: &NeedsFunds,
        trial: bool,
    ) -> Claim {
        let mut link = match self.get(stay.session) {
            Some(link) => {
                Link { number: link.number.saturating_add(1), usable_until: None, ..link.clone() }
            }
            None => new_link(
                stay,
                self.id(base, partners, stay),
                asked.lines.first().map(|line| &line.purpose),
                partners,
            ),
        };
        if link.number == 0 {
            link.told.may_be_open = true;
        } else if partners.is_plain(&link.roamer.realm) {
            let used = |line: &AskedLine| (line.total - line.billed.unwrap_or_default()).list;
            let more = asked.lines.iter().map(used).sum::<Amount>() - link.told.taken;
            let report = (more > Amount::ZERO).then_some((link.number, more));
            link.told.pending = link.told.pending.or(report);
        }
        let total = unbilled(stay.lines);
        let wanted = |line: &AskedLine| {
            (line.total - line.billed.unwrap_or_default() + line.hold.cost()).list
        };
        let more = asked.lines.iter().map(wanted).sum::<Amount>() + asked.spare - total;
        let itemised = Itemised {
            identities: link.roamer.identities.clone(),
            lines: asked.lines.clone(),
            trial,
            stored: Some(totals(stay.lines)),
            about: stay.about.cloned(),
            ..Itemised::empty(link.id.clone())
        };
        let claim =
            Claim { asked: more.at_least_zero(), itemised: Some(itemised), ..link.claim(total) };
        if !trial {
            self.put(link);
        }
        claim
    }

    /// Notes that the home holds what it was last asked for, at `asked` or later.
    pub(super) fn is_held(&mut self, session: &SessionId, offer: &Offer, asked: Time) {
        if let Some(link) = self.get(session) {
            // The margin is for the grant's last report to reach the home.
            let usable = Duration::from_secs(offer.lapse_seconds.into()) * 3 / 4;
            self.by_session.put(
                session.clone(),
                Link { usable_until: Some(asked + usable), is_behind: false, ..link.clone() },
            );
        }
    }

    /// Settles whether a home has taken the report with that number, and whether it `knows` the session.
    pub(super) fn note_answer(
        &mut self,
        (realm, id): (&str, &SessionId),
        number: u32,
        (is_taken, knows): (bool, bool),
    ) {
        let link = self.session_of(realm, id).and_then(|session| self.get(session)).cloned();
        let Some(mut link) = link else { return };
        let report = link.told.pending.take_if(|own| own.0 == number).filter(|_| is_taken);
        link.told.taken += report.map_or(Amount::ZERO, |(_, amount)| amount);
        link.told.may_be_open &= knows;
        self.put(link);
    }

    pub(super) fn note_behind(&mut self, session: &SessionId) {
        if let Some(link) = self.get(session) {
            self.by_session.put(session.clone(), Link { is_behind: true, ..link.clone() });
        }
    }

    /// Whether the home is sure to have all of an open session's usage.
    pub(super) fn is_told(&self, session: &SessionId) -> bool {
        self.get(session).is_some_and(|link| link.usable_until.is_some() && !link.is_behind)
    }

    /// Writes the inter-domain record of a session or an event that is over, or of its late usage.
    /// `stored` are the totals that the lines had before this command.
    pub(super) fn bill(
        &mut self,
        base: &mut Base,
        partners: &mut Partners,
        Stay { session, roamer, about, .. }: Stay<'_>,
        lines: &mut [Line],
        stored: Vec<Cost>,
    ) -> Option<Written> {
        let (stay, amount) = (Stay { session, roamer, about, lines }, unbilled(lines));
        let (id, link) = (self.id(base, partners, stay), self.take(session));
        let own = || Home::lines_among(stay.lines).map(|(_, line)| line);
        let is_used = own().any(|line| line.unbilled() != Cost::default());
        if link.is_none() && amount.is_zero() && !(is_used && partners.is_online(&roamer.realm)) {
            return None;
        }
        let link = link.unwrap_or_else(|| {
            let is_late = own().any(|line| line.billed.is_some());
            let id = if is_late { fresh_id(base, partners, roamer) } else { id.clone() };
            new_link(stay, id, own().next().map(|line| &line.purpose), partners)
        });
        let state = Home::state_of(lines).into_iter().zip(own()).map(|(asked, line)| AskedLine {
            hold: line.lapsed.as_ref().map_or(Wanted::Nothing, |hold| Wanted::Kept(hold.cost)),
            ..asked
        });
        let itemised = Itemised {
            lines: state.collect(),
            stored: Some(stored),
            about: about.cloned(),
            ..Itemised::empty(id)
        };
        let roaming: Vec<_> = Home::lines_among(lines).map(|(place, _)| place).collect();
        roaming.into_iter().for_each(|place| lines[place].billed = Some(lines[place].total));
        write(base, partners, link, amount, itemised)
    }

    /// Has the home release whatever it holds for a request from which no open session has come.
    pub(super) fn give_up(
        &mut self,
        base: &mut Base,
        partners: &mut Partners,
        session: &SessionId,
    ) {
        if let Some(link) = self.take(session) {
            let itemised = Itemised::empty(link.id.clone());
            write(base, partners, link, Amount::ZERO, itemised);
        }
    }
}

/// Writes the inter-domain record of a refund.
pub(super) fn refund(
    base: &mut Base,
    partners: &mut Partners,
    stay: Stay<'_>,
    refunds: Vec<Refunded>,
) -> Option<Written> {
    let (roamer, id) = (stay.roamer, fresh_id(base, partners, stay.roamer));
    let link = new_link(stay, id.clone(), Some(&refunds.first()?.purpose), partners);
    let amount: Amount = refunds.iter().map(|part| part.cost.list).sum();
    if amount.is_zero() && !partners.is_online(&roamer.realm) {
        return None;
    }
    write(base, partners, link, -amount, Itemised { refunds, ..Itemised::empty(id) })
}

fn write(
    base: &mut Base,
    partners: &mut Partners,
    link: Link,
    amount: Amount,
    itemised: Itemised,
) -> Option<Written> {
    let realm = link.roamer.realm.clone();
    let entry = Entry {
        itemised: Some(Itemised { identities: link.roamer.identities.clone(), ..itemised }),
        link: Some(link.clone()),
        ..Entry::new(link.id, link.roamer.user, link.visit.service, amount, base.now)
    };
    let sequence = partners.write_entry(base, &realm, Side::Guests, entry)?;
    Some(Written { realm, sequence })
}
