//! Finds an account by an identity whose letter case is not known.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::error::{LedgerError, Result};
use super::queries::Reader;
use crate::balance::Account;
use crate::model::{AccountId, Identity};
use crate::store::{self, Range, Read, Table};

/// Identities with one beginning that are compared, before the search tries a longer beginning.
const AT_ONCE: usize = 16;

fn only(mut letters: impl Iterator<Item = char>) -> Option<char> {
    letters.next().filter(|_| letters.next().is_none())
}

/// Only letters that are each other's capital and small form count as the same. The Kelvin sign
/// has `k` for its small form too, but a name with it must not pass for somebody else's.
fn small(letter: char) -> char {
    only(letter.to_lowercase())
        .filter(|small| only(small.to_uppercase()) == Some(letter))
        .unwrap_or(letter)
}

/// The one spelling of all that differ only in letter case.
pub(crate) fn in_lower_case(name: &str) -> String {
    name.chars().map(small).collect()
}

/// The accounts of all spellings of `wanted`, which is in lower case. The table is sorted, so the
/// search follows only those beginnings that identities really have.
fn holders(stored: &dyn Read, wanted: &str) -> store::Result<BTreeSet<AccountId>> {
    let (mut found, mut beginnings) = (BTreeSet::new(), vec!["nai:".to_owned()]);
    while let Some(beginning) = beginnings.pop() {
        // No UTF-8 has this byte.
        let end = [beginning.as_bytes(), &[0xff]].concat();
        let range = Range { from: beginning.as_bytes().to_vec(), to: Some(end), backwards: false };
        let mut seen = 0;
        stored.scan(Table::Identities, range, &mut |key, value| {
            if str::from_utf8(key).is_ok_and(|key| in_lower_case(key) == wanted) {
                found.insert(store::decode::<AccountId>(Table::Identities, key, value)?);
            }
            seen += 1;
            Ok(if seen < AT_ONCE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        if seen == AT_ONCE
            && let Some(next) = wanted.chars().nth(beginning.chars().count())
        {
            let capital =
                only(next.to_uppercase()).filter(|own| *own != next && small(*own) == next);
            beginnings.extend(
                capital.into_iter().chain([next]).map(|letter| format!("{beginning}{letter}")),
            );
        }
    }
    Ok(found)
}

/// The account that has a `nai:` identity in any case, unless several have.
pub(super) fn only_holder(stored: &dyn Read, nai: &Identity) -> store::Result<Option<AccountId>> {
    let mut found = holders(stored, &in_lower_case(&nai.to_string()))?;
    Ok(found.pop_first().filter(|_| found.is_empty()))
}

impl Reader {
    /// The account with this very `nai:` identity, or else the one that has it in another case.
    pub(crate) fn account_in_any_case(&self, nai: &Identity) -> Result<Option<Account>> {
        if let Some(account) = self.account_of(nai)? {
            return Ok(Some(account));
        }
        let found = holders(self.source(), &in_lower_case(&nai.to_string()))?;
        if found.len() > 1 {
            return Err(LedgerError::Conflict(format!(
                "several accounts have the identity {nai} in other letter case; \
                 ask the operator to leave it with one"
            )));
        }
        found.first().map(|id| self.account(id)).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::in_lower_case;

    #[test]
    fn only_a_letter_and_its_capital_are_the_same() {
        assert_eq!(in_lower_case("ÉVA.Ada@A.Example"), "éva.ada@a.example");
        assert_eq!(in_lower_case("\u{212a}im.İpek"), "\u{212a}im.İpek");
    }
}
