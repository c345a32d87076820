//! The books between us and each partner.
//!
//! A partner has an account, whose balance is the opposite of the paper's oVFA. Each finished use
//! is an [`Entry`], which the visited side numbers without gaps. So the entries that are not yet
//! delivered are the outbox, one number recognises any repeat for ever, and two numbers are a
//! cut-off on which both sides agree.

mod exchange;
mod repair;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(super) use repair::Admission;

use self::exchange::{Changes, Exchange};
use super::base::Base;
use super::cache::{Cache, Pending};
use super::effects::Topic;
use super::error::{LedgerError, Result};
use super::keys;
use crate::aggregator::{Claim, Itemised, Told};
use crate::balance::{Account, ServiceName, TransactionKind};
use crate::model::{
    AccountId, Amount, AnyOf, Identity, IdentityKind, Pattern, PaymentId, Reserved, Roamer, Serial,
    SessionId, Time,
};
use crate::store::{self, Batch, Table};

/// Whose users used whose services.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Side {
    /// The partner's users, here.
    #[n(0)]
    Guests,
    /// Our users, at the partner.
    #[n(1)]
    Abroad,
}

/// A number of an entry for each side.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize, ToSchema,
)]
pub(crate) struct Cutoff {
    #[n(0)]
    pub(crate) guests: u64,
    #[n(1)]
    pub(crate) abroad: u64,
}

impl Cutoff {
    pub(crate) fn of(self, side: Side) -> u64 {
        if side == Side::Guests { self.guests } else { self.abroad }
    }

    /// The later number on each side.
    pub(crate) fn join(self, other: Self) -> Self {
        Self { guests: self.guests.max(other.guests), abroad: self.abroad.max(other.abroad) }
    }

    pub(crate) fn covers(self, other: Self) -> bool {
        self.join(other) == self
    }
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct PartnerBooks {
    #[n(0)]
    pub(super) realm: String,
    /// Our own realm, with which the ids of our entries begin.
    #[n(1)]
    pub(super) home: String,
    #[n(2)]
    pub(crate) written: Cutoff,
    /// The last of our guests' entries that the partner has taken.
    #[n(3)]
    pub(crate) delivered: u64,
    /// The latest statement; number 0 until there is one.
    #[n(4)]
    pub(crate) settled: Statement,
    /// The partner may not have that statement yet.
    #[n(5)]
    pub(crate) unconfirmed: bool,
    /// Its place in the configuration, and what that says. `None` once it is no longer there.
    #[n(6)]
    terms: Option<(usize, PartnerTerms)>,
    /// While it is offline: the last entry for our subscribers that it has numbered itself.
    #[n(7)]
    offline_after: Option<u64>,
    /// The last of our guests' entries that was settled while it was offline.
    #[cbor(n(8), default)]
    pub(crate) invoiced: u64,
    /// What its account has had for records that have no place among the unsettled entries.
    #[cbor(n(9), default)]
    pub(crate) unnumbered: Amount,
    /// If it speaks plain Credit-Control: the last of our guests' entries that may have been sent.
    #[cbor(n(10), default)]
    pub(crate) sent: u64,
}

/// What the configuration says of a partner.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct PartnerTerms {
    #[n(0)]
    pub(crate) realm: String,
    #[n(1)]
    pub(crate) users: AnyOf<Pattern>,
    #[n(2)]
    pub(crate) credit_limit: Amount,
    /// If not, its users are charged without asking it.
    #[n(3)]
    pub(crate) online: bool,
    /// It speaks plain Credit-Control, and so keeps no books with us.
    #[cbor(n(4), default)]
    pub(crate) is_plain: bool,
}

impl PartnerTerms {
    /// A network access identifier names its realm itself.
    pub(crate) fn has(&self, user: &Identity) -> bool {
        let is_in_realm = match user.parts() {
            (IdentityKind::Nai, name) => {
                name.rsplit_once('@').is_some_and(|(_, own)| own == self.realm)
            }
            _ => false,
        };
        !self.users.0.is_empty()
            && Reserved::of(user).is_none()
            && (is_in_realm || self.users.matches(Some(&user.to_string())))
    }

    /// Whether it numbers and delivers the records of our subscribers there.
    fn keeps_books(&self) -> bool {
        self.online && !self.is_plain
    }
}

/// An inbound roamer's session, as its home knows it.
#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct Link {
    #[n(0)]
    pub(super) session: SessionId,
    /// The Session-Id between us and the home.
    #[n(1)]
    pub(super) id: SessionId,
    #[n(2)]
    pub(super) roamer: Roamer,
    #[n(3)]
    pub(super) visit: Visit,
    /// Of the latest claim.
    #[n(4)]
    pub(super) number: u32,
    /// Until when the home is sure to hold what the session's lines hold. `None` while in doubt.
    #[n(6)]
    pub(super) usable_until: Option<Time>,
    /// Usage has been charged that the home could not be told of.
    #[cbor(n(7), default)]
    pub(super) is_behind: bool,
    #[cbor(n(8), default)]
    pub(super) told: Told,
}

/// What a bare total is said to be for.
#[derive(Debug, Clone, Encode, Decode)]
pub(super) struct Visit {
    /// Our own.
    #[n(0)]
    pub(super) realm: String,
    #[n(1)]
    pub(super) service: String,
    #[n(2)]
    pub(super) kind: Option<String>,
    #[n(3)]
    pub(super) is_event: bool,
}

impl Link {
    pub(super) fn claim(&self, total: Amount) -> Claim {
        Claim {
            at: None,
            realm: self.roamer.realm.clone(),
            id: self.id.clone(),
            number: self.number,
            user: self.roamer.user.clone(),
            service: ServiceName::new(&self.visit.service, self.visit.kind.as_deref()),
            is_event: self.visit.is_event,
            total,
            asked: Amount::ZERO,
            sequence: None,
            itemised: None,
            origin: None,
            told: self.told,
        }
    }
}

/// An inter-domain charge record.
#[derive(Debug, Clone, Encode, Decode, Serialize, Deserialize, ToSchema)]
pub(crate) struct Entry {
    #[n(0)]
    pub(crate) sequence: u64,
    /// The same on both sides.
    #[n(1)]
    pub(crate) id: SessionId,
    #[n(2)]
    pub(crate) user: Identity,
    #[n(3)]
    pub(crate) service: String,
    /// The full price, whatever the user paid.
    #[n(4)]
    pub(crate) amount: Amount,
    #[n(5)]
    pub(crate) time: Time,
    /// What only delivering it needs.
    #[n(6)]
    #[serde(skip)]
    pub(super) link: Option<Link>,
    #[n(7)]
    #[serde(skip)]
    pub(super) itemised: Option<Itemised>,
    /// An earlier entry has its id, and its amount.
    #[cbor(n(8), default)]
    #[serde(skip)]
    pub(crate) is_repeat: bool,
}

impl Entry {
    /// Without its subscriber. The books with the partner need only its id and its amount.
    pub(super) fn erased(self) -> Self {
        Self { user: Identity::erased(), link: None, itemised: None, ..self }
    }

    /// One that has no number yet.
    pub(crate) fn new(
        id: SessionId,
        user: Identity,
        service: String,
        amount: Amount,
        time: Time,
    ) -> Self {
        let (link, itemised) = (None, None);
        Self { sequence: 0, id, user, service, amount, time, link, itemised, is_repeat: false }
    }

    /// The claim for its amount as a bare total.
    pub(super) fn bare_claim(self, realm: &str) -> Claim {
        Claim {
            realm: realm.into(),
            id: self.id,
            number: 0,
            user: self.user,
            service: ServiceName::new(&self.service, None),
            is_event: false,
            total: self.amount,
            asked: Amount::ZERO,
            sequence: Some(self.sequence),
            itemised: None,
            origin: None,
            told: Told::default(),
            at: Some(self.time),
        }
    }

    /// The claim that delivers it. One that was invoiced only takes its number at the home.
    pub(crate) fn claim(mut self, books: &PartnerBooks) -> Claim {
        if self.sequence <= books.invoiced {
            (self.amount, self.itemised) = (Amount::ZERO, None);
        }
        let sequence = Some(self.sequence);
        let itemised = self.itemised.take().unwrap_or_else(|| Itemised::empty(self.id.clone()));
        let claim = match &self.link {
            Some(link) => link.claim(self.amount),
            None => self.bare_claim(&books.realm),
        };
        Claim {
            number: claim.number.saturating_add(1),
            sequence,
            itemised: Some(itemised),
            ..claim
        }
    }
}

#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize, ToSchema,
)]
pub(crate) struct Statement {
    #[n(0)]
    pub(crate) number: u64,
    #[n(1)]
    pub(crate) cutoff: Cutoff,
    /// Positive if the partner is to pay us.
    #[n(2)]
    pub(crate) amount: Amount,
    #[n(3)]
    pub(crate) time: Time,
}

pub(super) struct Partners {
    books: Cache<String, PartnerBooks>,
    exchange: Exchange,
    /// Outside partition 0, which has only the books that it has borrowed.
    realms: Option<Vec<String>>,
}

pub(super) fn entry_key(realm: &str, side: Side, sequence: u64) -> Vec<u8> {
    let kind = if side == Side::Guests { keys::GUEST_ENTRY } else { keys::ABROAD_ENTRY };
    keys::exchange(realm, kind, &sequence.to_be_bytes())
}

pub(super) fn no_partner(realm: &str) -> LedgerError {
    LedgerError::NotFound(format!("there is no partner {realm:?}"))
}

impl Partners {
    pub(super) fn open(base: &Base) -> store::Result<Self> {
        Ok(Self {
            books: Cache::whole(&*base.store, Table::Partners, |books: &PartnerBooks| {
                books.realm.clone()
            })?,
            exchange: Exchange::new(base),
            realms: (base.share.number != 0).then(|| base.policy.partners.clone()),
        })
    }

    pub(super) fn caches(&mut self) -> impl Iterator<Item = &mut dyn Pending> {
        self.exchange.cache().map(|exchange| [&mut self.books, exchange]).into_iter().flatten()
    }

    pub(super) fn borrow(&mut self, books: PartnerBooks) {
        self.books.put(books.realm.clone(), books);
    }

    pub(super) fn has_changed(&self, realm: &str) -> bool {
        self.exchange.has_changes(realm)
    }

    /// What goes home with a partner's account. Unless that `stays`, the books are forgotten here.
    pub(super) fn hand_back(
        &mut self,
        realm: &str,
        stays: bool,
    ) -> (Option<PartnerBooks>, Changes) {
        let books = self.find(realm).cloned();
        if !stays && books.is_some() {
            self.books.delete(realm.into());
            self.books.seal(&mut Batch::default());
            self.books.committed();
        }
        (books, self.exchange.take_changes(realm))
    }

    pub(super) fn take_back(
        &mut self,
        base: &mut Base,
        books: Option<PartnerBooks>,
        changes: Changes,
    ) {
        books.into_iter().for_each(|books| self.books.put(books.realm.clone(), books));
        for (key, value) in changes {
            self.exchange.set(key.into(), value.map(Vec::from));
            base.wake(Topic::PartnerRecords);
        }
    }

    fn find(&self, realm: &str) -> Option<&PartnerBooks> {
        self.books.values().find(|books| books.realm == realm)
    }

    pub(super) fn books_with(&self, realm: &str) -> Result<PartnerBooks> {
        self.find(realm).cloned().ok_or_else(|| no_partner(realm))
    }

    /// Our own realm, as that partner knows it.
    pub(super) fn own_realm(&self, realm: &str) -> &str {
        self.find(realm).map_or("", |books| &books.home)
    }

    /// The realm, if the configuration has a partner of that name.
    pub(super) fn listed(&self, name: &str) -> Option<&str> {
        if let Some(realms) = &self.realms {
            return realms.iter().map(String::as_str).find(|own| own.eq_ignore_ascii_case(name));
        }
        let is_meant =
            |own: &&PartnerBooks| own.terms.is_some() && own.realm.eq_ignore_ascii_case(name);
        self.books.values().find(is_meant).map(|books| books.realm.as_str())
    }

    /// Whether it runs Tariffa, and is online.
    pub(super) fn keeps_books(&self, realm: &str) -> bool {
        let terms = self.find(realm).and_then(|books| books.terms.as_ref());
        terms.is_some_and(|(_, terms)| terms.keeps_books())
    }

    pub(super) fn is_plain(&self, realm: &str) -> bool {
        self.find(realm).and_then(|books| books.terms.as_ref()).is_some_and(|own| own.1.is_plain)
    }

    /// Whether its users are granted only what it holds. That is so if it is no longer listed.
    pub(super) fn is_online(&self, realm: &str) -> bool {
        self.find(realm)
            .and_then(|books| books.terms.as_ref())
            .is_none_or(|(_, terms)| terms.online)
    }

    /// The realm of the first partner that has this user.
    pub(super) fn home_of(&self, user: &Identity) -> Option<&str> {
        let has = |(_, terms): &&(usize, PartnerTerms)| terms.has(user);
        let homes = self.books.values().filter_map(|books| books.terms.as_ref()).filter(has);
        homes.min_by_key(|(place, _)| *place).map(|(_, terms)| terms.realm.as_str())
    }

    pub(super) fn configure(
        &mut self,
        base: &mut Base,
        home: &str,
        partners: Vec<PartnerTerms>,
    ) -> Result<()> {
        self.books.values().try_for_each(|books| base.require_partner(&books.realm))?;
        let accounts =
            partners.iter().map(|terms| base.account(&AccountId::of_partner(&terms.realm)));
        let accounts: Vec<_> = accounts.collect::<store::Result<_>>()?;
        let mut imports = Vec::new();
        for terms in &partners {
            imports.push(if terms.keeps_books() {
                self.imports(base, &terms.realm)?
            } else {
                Vec::new()
            });
        }
        let is_plain =
            |own: &&PartnerBooks| own.terms.as_ref().is_some_and(|(_, terms)| terms.is_plain);
        let were_plain: Vec<_> =
            self.books.values().filter(is_plain).map(|own| own.realm.clone()).collect();
        for books in self.books.values().cloned().collect::<Vec<_>>() {
            let offline_after = books.offline_after();
            self.books
                .put(books.realm.clone(), PartnerBooks { terms: None, offline_after, ..books });
        }
        let partners = partners.into_iter().zip(accounts).zip(imports);
        for (place, ((terms, account), imports)) in partners.enumerate() {
            let realm = terms.realm.clone();
            let mut account =
                account.unwrap_or_else(|| Account::new(AccountId::of_partner(&realm), base.now));
            (account.profile.credit_limit, account.profile.thresholds) =
                (terms.credit_limit, Some(Vec::new()));
            base.put_account(account);
            let mut books = self.books_with(&realm).unwrap_or_else(|_| PartnerBooks {
                realm: realm.clone(),
                home: home.into(),
                written: Cutoff::default(),
                delivered: 0,
                sent: 0,
                settled: Statement { time: base.now, ..Statement::default() },
                unconfirmed: false,
                terms: None,
                offline_after: None,
                invoiced: 0,
                unnumbered: Amount::ZERO,
            });
            // What was charged offline is invoiced, and must not be debited there too.
            if terms.is_plain && !were_plain.contains(&realm) {
                books.delivered = books.written.guests;
            }
            if terms.keeps_books() {
                self.go_online(&mut books, imports);
            } else {
                books.offline_after.get_or_insert(books.written.abroad);
            }
            self.books.put(realm, PartnerBooks { terms: Some((place, terms)), ..books });
        }
        Ok(())
    }

    /// Gives an entry the next number of its side.
    pub(super) fn write_entry(
        &mut self,
        base: &mut Base,
        realm: &str,
        side: Side,
        entry: Entry,
    ) -> Option<u64> {
        let mut books = self.books_with(realm).ok()?;
        let last = if side == Side::Guests {
            &mut books.written.guests
        } else {
            &mut books.written.abroad
        };
        *last += 1;
        let sequence = *last;
        self.exchange.put(entry_key(realm, side, sequence), Entry { sequence, ..entry });
        self.books.put(realm.into(), books);
        base.wake(Topic::PartnerRecords);
        Some(sequence)
    }

    /// The amount of the entry for our own subscriber that has this id.
    pub(super) fn taken(
        &mut self,
        base: &Base,
        realm: &str,
        id: &SessionId,
    ) -> store::Result<Option<Amount>> {
        self.exchange.get(base, &keys::exchange(realm, keys::TAKEN, id.as_ref()))
    }

    /// The account that was charged for a session at the partner.
    pub(super) fn owner(
        &mut self,
        base: &Base,
        realm: &str,
        session: &SessionId,
    ) -> store::Result<Option<AccountId>> {
        self.exchange.get(base, &keys::exchange(realm, keys::OWNER, session.as_ref()))
    }

    pub(super) fn put_owner(&mut self, realm: &str, session: &SessionId, account: AccountId) {
        self.exchange.put(keys::exchange(realm, keys::OWNER, session.as_ref()), account);
    }

    /// Our record of an event that one of our assertions has paid at the partner.
    pub(super) fn bearer_record(
        &mut self,
        base: &Base,
        realm: &str,
        id: &SessionId,
    ) -> store::Result<Option<Serial>> {
        self.exchange.get(base, &keys::exchange(realm, keys::BEARER_RECORD, id.as_ref()))
    }

    pub(super) fn put_bearer_record(&mut self, realm: &str, id: &SessionId, record: Serial) {
        self.exchange.put(keys::exchange(realm, keys::BEARER_RECORD, id.as_ref()), record);
    }

    /// Whether one of the partner's assertions has been reimbursed here.
    pub(super) fn has_reimbursed(
        &mut self,
        base: &Base,
        realm: &str,
        id: &PaymentId,
    ) -> store::Result<bool> {
        Ok(self
            .exchange
            .get::<Amount>(base, &keys::exchange(realm, keys::REIMBURSED, id.as_ref()))?
            .is_some())
    }

    pub(super) fn put_reimbursed(&mut self, realm: &str, id: &PaymentId, amount: Amount) {
        self.exchange.put(keys::exchange(realm, keys::REIMBURSED, id.as_ref()), amount);
    }

    /// What the partner has had for a session before its record.
    pub(super) fn credited(
        &mut self,
        base: &Base,
        realm: &str,
        id: &SessionId,
    ) -> store::Result<Amount> {
        Ok(self
            .exchange
            .get(base, &keys::exchange(realm, keys::CREDITED, id.as_ref()))?
            .unwrap_or_default())
    }

    pub(super) fn partner_may_have(&mut self, realm: &str, entry: u64) -> Result<()> {
        let books = self.books_with(realm)?;
        self.books.put(realm.into(), PartnerBooks { sent: books.sent.max(entry), ..books });
        Ok(())
    }

    pub(super) fn partner_has(&mut self, realm: &str, entry: u64, statement: u64) -> Result<()> {
        let mut books = self.books_with(realm)?;
        books.delivered = books.delivered.max(entry);
        books.unconfirmed &= statement < books.settled.number;
        self.books.put(realm.into(), books);
        Ok(())
    }

    pub(super) fn settle(
        &mut self,
        base: &mut Base,
        realm: &str,
        statement: Statement,
        key: Option<String>,
    ) -> Result<()> {
        let mut books = self.books_with(realm)?;
        let (from, to) = (books.settled.cutoff, statement.cutoff);
        if to != from && to.covers(from) {
            let reason = format!("statement {}", statement.number);
            base.transfer(
                (&AccountId::of_partner(realm), TransactionKind::Settlement, statement.amount),
                reason,
            )?;
            (books.settled, books.unconfirmed) = (statement, key.is_some());
            self.books.put(realm.into(), books);
        }
        if let Some(key) = &key {
            base.batch.put(
                Table::Exchange,
                &keys::exchange(realm, keys::SETTLEMENT_KEY, key.as_bytes()),
                &statement,
            );
        }
        Ok(())
    }

    pub(super) fn correct(
        &mut self,
        base: &mut Base,
        realm: &str,
        side: Side,
        sequence: u64,
        amount: Amount,
    ) -> Result<()> {
        let (key, settled) =
            (entry_key(realm, side, sequence), self.books_with(realm)?.settled.cutoff);
        let is_open = sequence > settled.of(side);
        let Some(mut entry) = self.exchange.get::<Entry>(base, &key)?.filter(|_| is_open) else {
            return Ok(());
        };
        let more = amount - std::mem::replace(&mut entry.amount, amount);
        let owed = if side == Side::Abroad { more } else { -more };
        base.transfer(
            (&AccountId::of_partner(realm), TransactionKind::Roaming, owed),
            format!("correction of {}", entry.id),
        )?;
        self.exchange.put(key, entry);
        Ok(())
    }
}
