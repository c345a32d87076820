//! Which accounts a token may see. That of a reseller sees only its customers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;

use super::problem::Problem;
use crate::aggregator::Record;
use crate::balance::Account;
use crate::ledger::{LedgerError, Lists, Result};
use crate::model::AccountId;

/// A route that filters by itself takes this. One that does not gives a reseller no answer.
#[derive(Clone, Default)]
pub(super) struct Sight {
    pub(super) reseller: Option<Box<str>>,
    is_taken: Arc<AtomicBool>,
}

pub(super) fn forbidden(cause: impl ToString) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, cause)
}

impl Sight {
    pub(super) fn of(reseller: Option<Box<str>>) -> Self {
        Self { reseller, ..Self::default() }
    }

    pub(super) fn was_taken(&self) -> bool {
        self.is_taken.load(Ordering::Relaxed)
    }

    pub(super) fn sees(&self, lists: Lists<'_>, account: &Account) -> Result<bool> {
        Ok(self.reseller.is_none() || lists.reseller_of(account)? == self.reseller)
    }

    pub(super) fn sees_id(&self, lists: Lists<'_>, id: Option<&AccountId>) -> Result<bool> {
        match id.filter(|_| self.reseller.is_some()).map(|id| lists.account(id)) {
            None | Some(Err(LedgerError::NoAccount(_))) => Ok(self.reseller.is_none()),
            Some(account) => self.sees(lists, &account?),
        }
    }

    /// An account that it does not see is one that does not exist.
    pub(super) fn check(&self, lists: Lists<'_>, id: &AccountId) -> Result<()> {
        self.sees_id(lists, Some(id))?
            .then_some(())
            .ok_or_else(|| LedgerError::NoAccount(id.clone()))
    }

    /// Keeps the items whose accounts it sees.
    pub(super) fn keep<T>(
        &self,
        lists: Lists<'_>,
        items: Vec<T>,
        account: impl Fn(&T) -> Option<&AccountId>,
    ) -> Result<Vec<T>> {
        let seen = |item: T| {
            self.sees_id(lists, account(&item)).map(|is_seen| is_seen.then_some(item)).transpose()
        };
        items.into_iter().filter_map(seen).collect()
    }

    /// A reseller is not to know what the operator pays.
    pub(super) fn shown(&self, record: Record) -> Record {
        if self.reseller.is_some() { record.without_cost() } else { record }
    }

    /// A conflict must not say whose an identity is.
    pub(super) fn veil(&self, cause: &mut String) {
        if let Some(at) = cause.find(" belongs to the account ").filter(|_| self.reseller.is_some())
        {
            cause.replace_range(at.., " belongs to another account");
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Sight {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> std::result::Result<Self, Problem> {
        let sight = parts
            .extensions
            .get::<Self>()
            .ok_or_else(|| forbidden("this needs an operator's token"))?;
        sight.is_taken.store(true, Ordering::Relaxed);
        Ok(sight.clone())
    }
}
