//! Lists, a page at a time. A page begins at a key, so a late one costs no more than the first.

use std::ops::ControlFlow;

use minicbor::Decode;
use serde::Serialize;
use utoipa::ToSchema;

use super::alerts::Alert;
use super::error::{LedgerError, Result};
use super::keys;
use super::operators::Change;
use crate::aggregator::{Record, Session, Summary};
use crate::balance::{Account, Party, Transaction};
use crate::model::{AccountId, Serial, SessionId, Time, limits};
use crate::store::{self, Expiring, Range, Read, Table};

#[derive(Clone, Copy)]
pub(crate) struct Lists<'a>(pub(super) &'a dyn Read);

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Page<T> {
    pub(crate) items: Vec<T>,
    /// The `cursor` for the next page; null on the last.
    pub(crate) next: Option<String>,
}

/// Which part of a list in the order of booking.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Paging {
    pub(crate) from: Option<Time>,
    /// The first time that is left out.
    pub(crate) to: Option<Time>,
    pub(crate) newest_first: bool,
    /// The last item of the page before.
    pub(crate) cursor: Option<Serial>,
    pub(crate) limit: usize,
}

impl Paging {
    pub(crate) fn all(newest_first: bool, limit: usize) -> Self {
        Self { from: None, to: None, newest_first, cursor: None, limit }
    }

    /// The page after one whose `next` this was, if there was one.
    pub(crate) fn after(self, next: Option<&str>) -> Self {
        Self { cursor: next.and_then(|next| next.parse().ok()).or(self.cursor), ..self }
    }

    pub(super) fn range(&self, account: Option<&AccountId>) -> Range {
        let mut from = self.from.map(Serial::first_at).unwrap_or_default();
        let mut to = self.to.map_or(Serial::MAX, Serial::first_at);
        match self.cursor {
            Some(cursor) if self.newest_first => to = to.min(cursor),
            Some(cursor) => from = from.max(cursor.successor()),
            None => {}
        }
        keys::serials(account, from, to, self.newest_first)
    }
}

impl<T> Page<T> {
    pub(crate) fn map<U>(self, view: impl FnMut(T) -> U) -> Page<U> {
        Page { items: self.items.into_iter().map(view).collect(), next: self.next }
    }
}

fn after_name(name: Option<&[u8]>) -> Range {
    Range { from: name.map(|name| keys::under(&name, &[])).unwrap_or_default(), ..Range::default() }
}

fn sized<T: for<'b> Decode<'b, ()>>(
    table: Table,
    key: &[u8],
    value: &[u8],
) -> store::Result<(T, usize)> {
    Ok((store::decode(table, key, value)?, value.len()))
}

impl Lists<'_> {
    pub(crate) fn account(self, id: &AccountId) -> Result<Account> {
        self.0.load(Table::Accounts, id.as_ref())?.ok_or_else(|| LedgerError::NoAccount(id.clone()))
    }

    /// Its own, or else its payer's.
    pub(crate) fn reseller_of(self, account: &Account) -> Result<Option<Box<str>>> {
        match (&account.profile.reseller, &account.profile.payer) {
            (None, Some(payer)) => Ok(self.account(payer)?.profile.reseller),
            (own, _) => Ok(own.clone()),
        }
    }

    /// An account with its group's limits.
    pub(crate) fn party(self, account: Account) -> Result<Party> {
        let limits =
            account.profile.group.as_ref().map(|group| self.0.load(Table::Groups, group.as_ref()));
        Ok(Party::new(account, limits.transpose()?.flatten()))
    }

    pub(crate) fn accounts(self, after: Option<&[u8]>, limit: usize) -> Result<Page<Account>> {
        self.page(Table::Accounts, after_name(after), limit, |own: &Account| hex::encode(&own.id))
    }

    /// The accounts that one pays for.
    pub(crate) fn lines(
        self,
        payer: &AccountId,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Page<Account>> {
        self.account(payer)?;
        let (from, to) =
            (keys::under(payer, &after_name(after).from), [payer.as_ref(), &[1]].concat());
        let read = |key: &[u8], _: &[u8]| {
            let key = &key[to.len()..];
            self.0
                .get(Table::Accounts, key)?
                .map(|own| sized(Table::Accounts, key, &own))
                .transpose()
        };
        let range = Range { from, to: Some(to.clone()), backwards: false };
        self.page_by(Table::Lines, range, limit, read, |own: &Account| hex::encode(&own.id))
    }

    pub(crate) fn sessions(self, after: Option<&[u8]>, limit: usize) -> Result<Page<Session>> {
        self.page(Table::Sessions, after_name(after), limit, |own: &Session| hex::encode(&own.id))
    }

    /// Of those that are still open.
    pub(crate) fn summaries(self, ids: &[SessionId]) -> Result<Vec<Summary>> {
        let open =
            |id: &SessionId| self.0.load::<Session>(Table::Sessions, id.as_ref()).transpose();
        ids.iter().filter_map(open).map(|session| Ok(session?.summary())).collect()
    }

    pub(crate) fn transactions(self, id: &AccountId, paging: Paging) -> Result<Page<Transaction>> {
        self.account(id)?;
        let cursor = |own: &Transaction| own.id.to_string();
        self.page(Table::Movements, paging.range(Some(id)), paging.limit, cursor)
    }

    pub(crate) fn records(
        self,
        account: Option<&AccountId>,
        paging: Paging,
    ) -> Result<Page<Record>> {
        let (range, cursor) = (paging.range(account), |own: &Record| own.id.to_string());
        if account.is_none() {
            return self.page(Table::Records, range, paging.limit, cursor);
        }
        // One that has just expired is left out.
        let read = |key: &[u8], _: &[u8]| {
            let key = &key[key.len().saturating_sub(size_of::<Serial>())..];
            self.0.get(Table::Records, key)?.map(|own| sized(Table::Records, key, &own)).transpose()
        };
        self.page_by(Table::RecordsByAccount, range, paging.limit, read, cursor)
    }

    /// The records that are `wanted`. A page ends early, and may be empty, once many have been looked at.
    pub(crate) fn find_records(
        self,
        account: Option<&AccountId>,
        mut paging: Paging,
        mut wanted: impl FnMut(&Record) -> Result<bool>,
    ) -> Result<Page<Record>> {
        let (mut items, mut seen) = (Vec::new(), 0);
        loop {
            let mut page = self.records(account, Paging { limit: limits::PAGE_ITEMS, ..paging })?;
            seen += page.items.len();
            for record in page.items {
                items.extend(wanted(&record)?.then_some(record));
            }
            if items.len() > paging.limit {
                items.truncate(paging.limit);
                page.next = items.last().map(|own: &Record| own.id.to_string());
            }
            if page.next.is_none()
                || items.len() == paging.limit
                || seen >= limits::SEARCHED_RECORDS
            {
                return Ok(Page { items, next: page.next });
            }
            paging = paging.after(page.next.as_deref());
        }
    }

    /// Those of one payer, or of all; those that are `open` or not, or both.
    pub(crate) fn alerts(
        self,
        account: Option<&AccountId>,
        open: Option<bool>,
        paging: Paging,
    ) -> Result<Page<Alert>> {
        let is_wanted = |own: &Alert| {
            account.is_none_or(|id| own.account == *id)
                && open.is_none_or(|open| open == own.acknowledged.is_none())
        };
        let read = |key: &[u8], value: &[u8]| {
            Ok(Some(store::decode::<Expiring<_>>(Table::Alerts, key, value)?.value)
                .filter(is_wanted)
                .map(|own| (own, value.len())))
        };
        self.page_by(Table::Alerts, paging.range(None), paging.limit, read, |own| {
            own.id.to_string()
        })
    }

    pub(crate) fn changes(self, paging: Paging) -> Result<Page<Change>> {
        self.page(Table::Changes, paging.range(None), paging.limit, |own: &Change| {
            own.id.to_string()
        })
    }

    fn page<T: for<'b> Decode<'b, ()>>(
        self,
        table: Table,
        range: Range,
        limit: usize,
        cursor: impl Fn(&T) -> String,
    ) -> Result<Page<T>> {
        let read = |key: &[u8], value: &[u8]| sized(table, key, value).map(Some);
        self.page_by(table, range, limit, read, cursor)
    }

    pub(super) fn page_by<T>(
        self,
        table: Table,
        range: Range,
        limit: usize,
        read: impl Fn(&[u8], &[u8]) -> store::Result<Option<(T, usize)>>,
        cursor: impl Fn(&T) -> String,
    ) -> Result<Page<T>> {
        let (mut page, mut bytes) = (Page { items: Vec::new(), next: None }, 0);
        self.0.scan(table, range, &mut |key, value| {
            if page.items.len() == limit || bytes >= limits::PAGE_BYTES {
                page.next = page.items.last().map(&cursor);
                return Ok(ControlFlow::Break(()));
            }
            if let Some((item, size)) = read(key, value)? {
                page.items.push(item);
                bytes += size;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(page)
    }
}
