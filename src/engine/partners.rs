//! The books between us and each partner.
//!
//! A partner has an account, whose balance is the opposite of the paper's oVFA. Each finished use
//! is an [`Entry`], which the visited side numbers without gaps. So the entries that are not yet
//! delivered are the outbox, one number recognises any repeat for ever, and two numbers are a
//! cut-off on which both sides agree.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::cache::{Cache, Pending};
use super::guests::Advance;
use super::ledger::Ledger;
use super::{EngineError, Reader, Result, keys};
use crate::balance::{Account, MovementKind, Wallet};
use crate::model::{AccountId, Amount, Identity, SessionId, Time};
use crate::store::{self, Range, Read, Table};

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
    pub(crate) advance: Option<Advance>,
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
    pub(super) books: Cache<String, PartnerBooks>,
    pub(super) advances: Cache<SessionId, Advance>,
    pub(super) entries: Cache<Vec<u8>, Entry>,
    /// What our users' open sessions abroad have been charged, and what has been imported.
    pub(super) charged: Cache<Vec<u8>, Amount>,
}

impl Partners {
    pub(super) fn open(store: &dyn Read) -> store::Result<Self> {
        Ok(Self {
            books: Cache::whole(store, Table::Partners, |books: &PartnerBooks| {
                books.realm.clone()
            })?,
            advances: Cache::whole(store, Table::Advances, |advance: &Advance| {
                advance.session.clone()
            })?,
            entries: Cache::new(Table::Exchange, b"", 0),
            charged: Cache::new(Table::Exchange, b"", 0),
        })
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 4] {
        [&mut self.books, &mut self.advances, &mut self.entries, &mut self.charged]
    }
}

fn entry_key(realm: &str, side: Side, sequence: u64) -> Vec<u8> {
    keys::exchange(
        realm,
        if side == Side::Guests { keys::GUEST_ENTRY } else { keys::ABROAD_ENTRY },
        &sequence.to_be_bytes(),
    )
}

fn no_partner(realm: &str) -> EngineError {
    EngineError::NotFound(format!("there is no partner {realm:?}"))
}

impl Ledger {
    pub(super) fn books_with(&self, realm: &str) -> Result<PartnerBooks> {
        self.partners.books.held(&realm.to_owned()).cloned().ok_or_else(|| no_partner(realm))
    }

    /// Gives an entry the next number of its side.
    pub(super) fn write_entry(&mut self, realm: &str, side: Side, mut entry: Entry) {
        let Ok(mut books) = self.books_with(realm) else { return };
        let last = if side == Side::Guests {
            &mut books.written.guests
        } else {
            &mut books.written.abroad
        };
        *last += 1;
        entry.sequence = *last;
        self.partners.entries.put(entry_key(realm, side, entry.sequence), entry);
        self.partners.books.put(realm.into(), books);
    }

    /// Adds to what we owe a partner.
    pub(super) fn credit_partner(
        &mut self,
        account: Account,
        kind: MovementKind,
        amount: Amount,
        reason: String,
        now: Time,
    ) {
        if !amount.is_zero() {
            let mut wallet = Wallet::of(account, now);
            self.book(&mut wallet, kind, amount, Some(reason), now);
            self.put_wallet(wallet, now);
        }
    }

    pub(super) fn partner_has(&mut self, realm: String, entry: u64, statement: u64) -> Result<()> {
        let mut books = self.books_with(&realm)?;
        books.delivered = books.delivered.max(entry);
        books.unconfirmed &= statement < books.settled.number;
        self.partners.books.put(realm, books);
        Ok(())
    }

    pub(super) fn put_partner(
        &mut self,
        home: String,
        realm: String,
        credit_limit: Amount,
        now: Time,
    ) -> Result<()> {
        let id = AccountId::of_partner(&realm);
        let mut account = self.account(&id)?.unwrap_or_else(|| Account::new(id.clone(), now));
        (account.profile.credit_limit, account.profile.thresholds) =
            (credit_limit, Some(Vec::new()));
        self.keep_account(&account);
        let settled = Statement { time: now, ..Statement::default() };
        let new = PartnerBooks {
            realm: realm.clone(),
            home,
            written: Cutoff::default(),
            delivered: 0,
            settled,
            unconfirmed: false,
        };
        self.partners.books.put(realm.clone(), self.books_with(&realm).unwrap_or(new));
        Ok(())
    }

    pub(super) fn settle(
        &mut self,
        realm: &str,
        statement: Statement,
        key: Option<String>,
        now: Time,
    ) -> Result<()> {
        let (mut books, account) =
            (self.books_with(realm)?, self.known_account(&AccountId::of_partner(realm))?);
        if let Some(key) = &key {
            self.batch.put(
                Table::Exchange,
                &keys::exchange(realm, keys::SETTLEMENT_KEY, key.as_bytes()),
                &statement,
            );
        }
        if statement.number == books.settled.number + 1 {
            self.credit_partner(
                account,
                MovementKind::Settlement,
                statement.amount,
                format!("statement {}", statement.number),
                now,
            );
            (books.settled, books.unconfirmed) = (statement, key.is_some());
            self.partners.books.put(realm.into(), books);
        }
        Ok(())
    }

    pub(super) fn correct(
        &mut self,
        realm: &str,
        side: Side,
        sequence: u64,
        amount: Amount,
        now: Time,
    ) -> Result<()> {
        let (key, account) =
            (entry_key(realm, side, sequence), self.known_account(&AccountId::of_partner(realm))?);
        let settled = self.books_with(realm)?.settled.cutoff;
        let is_open = sequence > if side == Side::Guests { settled.guests } else { settled.abroad };
        let Some(mut entry) = self.partners.entries.get(&*self.store, &key)?.filter(|_| is_open)
        else {
            return Ok(());
        };
        let more = amount - std::mem::replace(&mut entry.amount, amount);
        self.credit_partner(
            account,
            MovementKind::Roaming,
            if side == Side::Abroad { more } else { -more },
            format!("correction of {}", entry.id),
            now,
        );
        self.partners.entries.put(key, entry);
        Ok(())
    }
}

impl Reader {
    pub(crate) fn partner(&self, realm: &str) -> Result<PartnerBooks> {
        self.store().load(Table::Partners, realm.as_bytes())?.ok_or_else(|| no_partner(realm))
    }

    /// The entries after one number, up to another.
    pub(crate) fn entries(
        &self,
        realm: &str,
        side: Side,
        after: u64,
        last: u64,
    ) -> Result<Vec<Entry>> {
        let [from, to] = [after, last.max(after)]
            .map(|sequence| entry_key(realm, side, sequence.saturating_add(1)));
        let mut entries = Vec::new();
        self.each_in(
            self.store(),
            Table::Exchange,
            Range { from, to: Some(to), backwards: false },
            |entry| entries.push(entry),
        )?;
        Ok(entries)
    }

    pub(crate) fn statement_for(&self, realm: &str, key: &str) -> Result<Option<Statement>> {
        Ok(self
            .store()
            .load(Table::Exchange, &keys::exchange(realm, keys::SETTLEMENT_KEY, key.as_bytes()))?)
    }
}
