//! Finding all that is stored about one person, for an export or an erasure.

use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow;

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
use percent_encoding::percent_decode_str;

use super::alerts::Alert;
use super::error::{LedgerError, Result};
use super::listings::Listing;
use super::operators::Change;
use super::partners::Entry;
use super::queries::Reader;
use super::refusals::{self, Whose};
use super::runs::RerateRun;
use super::vouchers::{self, Voucher};
use super::{directory, keys};
use crate::aggregator::{Composite, Record, Refused, Session};
use crate::balance::{Account, Tenure};
use crate::model::{AccountId, Identity, IdentityKind, Serial, fold};
use crate::store::{self, Expiring, Range, Table};

const ERASED: &str = "(erased)";
/// The last so many digits of a number are the same however it is written.
const TAIL: usize = 9;
/// A shorter number or name is in too many other texts.
const SHORTEST: (usize, usize) = (5, 3);

/// A value that is to change, or with `None` to go.
#[derive(Clone, Encode, Decode)]
pub(crate) struct Rewrite(
    #[n(0)] pub(super) u8,
    #[n(1)] pub(super) ByteVec,
    #[n(2)] pub(super) Option<ByteVec>,
);

fn removal(table: Table, key: &[u8]) -> Rewrite {
    Rewrite(table as u8, key.to_vec().into(), None)
}

fn rewrite(table: Table, key: &[u8], value: &impl Encode<()>) -> Rewrite {
    Rewrite(table as u8, key.to_vec().into(), minicbor::to_vec(value).ok().map(ByteVec::from))
}

/// An account's holder, and what they are known by.
pub(crate) struct Person {
    pub(crate) account: Account,
    pub(crate) tenures: Vec<Tenure>,
    identities: HashSet<Identity>,
    numbers: HashSet<String>,
    words: Vec<String>,
    /// Those that the account uses or pays for.
    pub(crate) records: Vec<Serial>,
}

/// What an erasure has to change beside the account, its records and its transactions.
#[derive(Default)]
pub(crate) struct Traces {
    /// For every partition, and for one each.
    pub(crate) removals: Vec<Rewrite>,
    pub(crate) rewrites: BTreeMap<u8, Vec<Rewrite>>,
    /// What says who the person was, and so goes last.
    pub(crate) names: Vec<Rewrite>,
    /// Records of usage that came while nobody had the person's numbers.
    pub(crate) strays: Vec<Serial>,
}

fn tail(number: &str) -> &str {
    &number[number.len().saturating_sub(TAIL)..]
}

impl Person {
    /// Whether a text has one of their numbers, other identities or their name.
    pub(crate) fn is_in(&self, text: &str) -> bool {
        let text = fold(&percent_decode_str(text).decode_utf8_lossy());
        let joined = text.replace([' ', '-', '(', ')'], "");
        let mut runs = [&text, &joined]
            .into_iter()
            .flat_map(|own| own.split(|own: char| !own.is_ascii_digit()));
        runs.any(|own| self.numbers.contains(tail(own)))
            || self.words.iter().any(|own| text.contains(own))
    }

    /// Whether the account's id says who they are.
    pub(crate) fn is_in_id(&self) -> bool {
        let (id, name) = (
            fold(&self.account.id.to_string()),
            fold(self.account.profile.name.as_deref().unwrap_or_default()),
        );
        let words = id
            .split(|own: char| !own.is_alphabetic())
            .filter(|own| own.len() >= SHORTEST.1)
            .count();
        let has_name = name.split_whitespace().count() > 1
            && name.split_whitespace().filter(|own| id.contains(own)).count()
                > usize::from(words < 2);
        let mut values = self.identities.iter().map(Identity::parts);
        has_name
            || id.contains('@')
            || (self.is_in(&id) && id.contains(|own: char| own.is_ascii_digit()))
            || values.any(|(_, own)| id == fold(own))
    }

    /// Whether an entry of the audit log is of a request for their account or records.
    pub(crate) fn is_subject_of(&self, change: &Change) -> bool {
        let mut parts = change
            .path
            .split(['/', '?'])
            .skip(2)
            .map(|own| percent_decode_str(own).decode_utf8_lossy());
        match (parts.next().as_deref(), parts.next()) {
            (Some("accounts"), Some(id)) => id.as_bytes() == self.account.id.as_ref(),
            (Some("records"), Some(id)) => {
                id.parse().is_ok_and(|id| self.records.binary_search(&id).is_ok())
            }
            (Some("imports"), _) => change.body.as_ref().is_some_and(|own| {
                own.contains(&format!("\"id\":{:?}", self.account.id.to_string()))
            }),
            _ => false,
        }
    }

    /// The same, or one that names them before their numbers could be another's.
    pub(crate) fn is_concerned_by(&self, change: &Change) -> bool {
        let is_later = self.account.is_closed()
            && self.account.closure.as_ref().is_some_and(|own| own.at < change.time);
        let is_anothers = is_later
            && change.cause.is_none()
            && ["/v1/accounts/", "/v1/imports"].iter().any(|own| change.path.starts_with(own));
        let mut texts = [&change.body, &change.summary, &change.cause]
            .into_iter()
            .flatten()
            .chain([&change.path]);
        self.is_subject_of(change) || (!is_anothers && texts.any(|own| self.is_in(own)))
    }

    /// An entry of the audit log without them, if it has anything of them.
    fn erased_from(&self, mut change: Change, alias: Option<&AccountId>) -> Option<Change> {
        let (id, is_subject, is_concerned) = (
            self.account.id.to_string(),
            self.is_subject_of(&change),
            self.is_concerned_by(&change),
        );
        let decoded = percent_decode_str(&change.path).decode_utf8_lossy().into_owned();
        let texts = [&change.body, &change.summary, &change.cause];
        let names_id = texts.into_iter().flatten().chain([&decoded]).any(|own| own.contains(&id));
        if !(is_concerned || (alias.is_some() && names_id)) {
            return None;
        }
        let clean = |text: &str| {
            let text =
                alias.map_or(text.into(), |alias| replace_word(text, &id, &alias.to_string()));
            // The id stays, even if it is a part of the name.
            Some(text).filter(|own| !is_concerned || !self.is_in(&replace_word(own, &id, "")))
        };
        let act = change
            .summary
            .as_deref()
            .map(|own| own.split(": ").next().filter(|_| is_concerned).unwrap_or(own));
        change.summary = act.map(|own| clean(own).unwrap_or(ERASED.into()));
        change.cause =
            change.cause.map(|own| clean(&own).filter(|_| !is_subject).unwrap_or(ERASED.into()));
        change.body = change.body.filter(|_| !is_concerned).and_then(|own| clean(&own));
        let parts = decoded
            .split('?')
            .next()
            .unwrap_or_default()
            .split('/')
            .map(|own| clean(own).unwrap_or(ERASED.into()));
        change.path = parts.collect::<Vec<_>>().join("/");
        Some(change)
    }

    pub(crate) fn has_any(&self, identities: &[Identity]) -> bool {
        identities.iter().any(|own| self.identities.contains(own))
    }

    /// Whether an entry of the memory table is theirs. With `is_renamed`, also one that only names the account.
    fn is_remembered_in(&self, key: &[u8], value: &[u8], is_renamed: bool) -> store::Result<bool> {
        let (id, (prefix, rest)) = (&self.account.id, key.split_at(key.len().min(1)));
        let is_named =
            || memchr::memmem::find(value, &minicbor::to_vec(id).unwrap_or_default()).is_some();
        Ok(match prefix {
            keys::ENDED_SESSION => {
                match store::decode::<Expiring<Session>>(Table::Memory, key, value)?.value {
                    Session { subscriber: None, identities, .. } => self.has_any(&identities),
                    Session { subscriber: Some(own), .. } => {
                        own.id() == *id || (is_renamed && is_named())
                    }
                }
            }
            keys::ENDED_COMPOSITE => {
                is_named()
                    && (is_renamed
                        || store::decode::<Expiring<Composite>>(Table::Memory, key, value)?
                            .value
                            .subscriber
                            .id()
                            == *id)
            }
            keys::ENDED_TOKEN_CALL | keys::TICKET => is_named(),
            keys::CLOSED_PAYMENT => is_renamed && is_named(),
            keys::IMPORTED_LEG if !is_renamed => false,
            keys::IMPORTED_LEG
            | keys::WRONG_CODES
            | keys::CHARGED_CALL
            | keys::CALL
            | keys::RECORD_NUMBERS
            | keys::IDEMPOTENCY_KEY => rest.starts_with(&keys::under(id, &[])),
            _ => false,
        })
    }
}

/// Replaces `word` wherever no letter or digit stands beside it.
fn replace_word(text: &str, word: &str, by: &str) -> String {
    let (mut all, mut done) = (String::new(), 0);
    for (at, _) in text.match_indices(word) {
        let (before, after) = (&text[..at], &text[at + word.len()..]);
        if !before.ends_with(char::is_alphanumeric) && !after.starts_with(char::is_alphanumeric) {
            all.extend([&text[done..at], by]);
            done = at + word.len();
        }
    }
    all + &text[done..]
}

impl Reader {
    fn entries_in(
        &self,
        table: Table,
        prefix: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> store::Result<()>,
    ) -> Result<()> {
        Ok(self.source().scan(table, Range::of_prefix(prefix), &mut |key, value| {
            visit(key, value).map(ControlFlow::Continue)
        })?)
    }

    /// The ids of what an account has in a table of serials.
    pub(crate) fn serials_of(&self, table: Table, id: &AccountId) -> Result<Vec<Serial>> {
        let mut all = Vec::new();
        self.entries_in(table, &keys::under(id, &[]), |key, _| {
            all.extend(key.last_chunk().copied().map(Serial::from_bytes));
            Ok(())
        })?;
        Ok(all)
    }

    pub(crate) fn person(&self, id: &AccountId) -> Result<Person> {
        let (account, mut tenures) = (self.account(id)?, Vec::new());
        self.entries_in(Table::Holders, &[], |key, value| {
            tenures.extend(
                Some(store::decode::<Tenure>(Table::Holders, key, value)?)
                    .filter(|own| own.account == *id),
            );
            Ok(())
        })?;
        tenures.extend(account.profile.members().map(|own| account.tenure(&own)));
        let identities: HashSet<_> = tenures.iter().map(|own| own.identity.clone()).collect();
        let (numbers, others): (Vec<_>, Vec<_>) = identities
            .iter()
            .map(Identity::parts)
            .partition(|(kind, _)| matches!(kind, IdentityKind::E164 | IdentityKind::Imsi));
        let numbers = numbers
            .into_iter()
            .filter(|(_, own)| own.len() >= SHORTEST.0)
            .map(|(_, own)| tail(own).into())
            .collect();
        let words = others.into_iter().map(|(_, own)| own).chain(account.profile.name.as_deref());
        let words = words.map(fold).filter(|own| own.len() >= SHORTEST.1).collect();
        Ok(Person {
            records: self.serials_of(Table::RecordsByAccount, id)?,
            account,
            tenures,
            identities,
            numbers,
            words,
        })
    }

    /// Refuses to give an account another id while anything that is open names it.
    pub(crate) fn check_unused(&self, id: &AccountId) -> Result<()> {
        let (named, mut is_used) = (minicbor::to_vec(id).unwrap_or_default(), false);
        for table in [Table::Sessions, Table::Composites, Table::Payments, Table::TokenCalls] {
            self.entries_in(table, &[], |_, value| {
                is_used |= memchr::memmem::find(value, &named).is_some();
                Ok(())
            })?;
        }
        match is_used {
            true => Err(LedgerError::Conflict("a session, a composite or a payment still names the account; try again when that has ended".into())),
            false => Ok(()),
        }
    }

    /// `alias` is the id that the account is getting, if any.
    pub(crate) fn traces(
        &self,
        person: &Person,
        alias: Option<&AccountId>,
        partitions: u8,
    ) -> Result<Traces> {
        let (id, mut traces) = (&person.account.id, Traces::default());
        let Traces { removals, rewrites, names, strays } = &mut traces;
        let mut change =
            |partition: u8, new: Rewrite| rewrites.entry(partition).or_default().push(new);
        self.entries_in(Table::Memory, &[], |key, value| {
            removals.extend(
                person
                    .is_remembered_in(key, value, alias.is_some())?
                    .then(|| removal(Table::Memory, key)),
            );
            Ok(())
        })?;
        let lists = person
            .identities
            .iter()
            .cloned()
            .map(Whose::Identity)
            .chain([Whose::Account(id.clone())]);
        for prefix in lists.map(|own| own.prefix()) {
            self.entries_in(Table::Refusals, &prefix, |key, value| {
                let refused =
                    store::decode::<Expiring<Refused>>(Table::Refusals, key, value)?.value;
                let is_theirs = refused.account.as_ref().is_none_or(|own| own == id);
                removals.extend(
                    refusals::keys_of(&refused)
                        .filter(|_| is_theirs)
                        .map(|key| removal(Table::Refusals, &key)),
                );
                Ok(())
            })?;
        }
        self.entries_in(Table::Alerts, &[], |key, value| {
            let Alert { account, line, .. } =
                store::decode::<Expiring<_>>(Table::Alerts, key, value)?.value;
            removals.extend([account, line].contains(id).then(|| removal(Table::Alerts, key)));
            Ok(())
        })?;
        self.entries_in(Table::Changes, &[], |key, value| {
            let erased = person.erased_from(store::decode(Table::Changes, key, value)?, alias);
            erased.into_iter().for_each(|own| change(0, rewrite(Table::Changes, key, &own)));
            Ok(())
        })?;
        self.entries_in(Table::Listings, &[], |key, value| {
            let mut listed: Expiring<Vec<Listing>> = store::decode(Table::Listings, key, value)?;
            if listed.value.extract_if(.., |own| own.id == *id).count() > 0 {
                change(key[0] % partitions, rewrite(Table::Listings, key, &listed));
            }
            Ok(())
        })?;
        self.entries_in(Table::Exchange, &[], |key, value| {
            if key.get(keys::realm_of(key).len() + 1) == Some(&keys::ABROAD_ENTRY) {
                let entry: Entry = store::decode(Table::Exchange, key, value)?;
                let had = |own: &Tenure| {
                    own.identity == entry.user && own.until.is_none_or(|until| entry.time <= until)
                };
                if person.identities.contains(&entry.user) && person.tenures.iter().any(had) {
                    change(0, rewrite(Table::Exchange, key, &entry.erased()));
                }
            } else if alias.is_some()
                && minicbor::decode::<AccountId>(value).is_ok_and(|own| own == *id)
            {
                change(0, removal(Table::Exchange, key));
            }
            Ok(())
        })?;
        if let Some(alias) = alias {
            self.entries_in(Table::Vouchers, vouchers::CODE, |key, value| {
                let mut voucher: Voucher = store::decode(Table::Vouchers, key, value)?;
                if let Some((own, _)) = voucher.redeemed.as_mut().filter(|own| own.0.account == *id)
                {
                    own.account.rename(id, alias);
                    change(0, rewrite(Table::Vouchers, key, &voucher));
                }
                Ok(())
            })?;
            self.entries_in(Table::Reratings, keys::RERATING_RUN, |key, value| {
                let mut run: Expiring<RerateRun> = store::decode(Table::Reratings, key, value)?;
                let RerateRun { accounts, rerating, .. } = &mut run.value;
                let named = accounts
                    .iter_mut()
                    .map(|own| &mut own.account)
                    .chain(&mut rerating.account)
                    .filter(|own| *own == id);
                if named.map(|own| own.rename(id, alias)).count() > 0 {
                    change(0, rewrite(Table::Reratings, key, &run));
                }
                Ok(())
            })?;
        }
        self.entries_in(Table::Renewals, &[], |key, _| {
            removals
                .extend((key.get(8..) == Some(id.as_ref())).then(|| removal(Table::Renewals, key)));
            Ok(())
        })?;
        for tenure in &person.tenures {
            let until = tenure.until.unwrap_or_default().to_bytes();
            names.push(removal(Table::Holders, &keys::under(&tenure.identity, &until)));
            if partitions > 1 && self.account_of(&tenure.identity)?.is_none() {
                let (_, (table, key)) = directory::pointer(&tenure.identity, partitions);
                names.push(removal(table, &key));
            }
        }
        for id in self.serials_of(Table::RecordsByAccount, &AccountId::nobody())? {
            let record: Option<Record> = self.lists().0.load(Table::Records, &id.to_bytes())?;
            strays.extend(
                record.filter(|own| person.has_any(own.identity.as_slice())).map(|own| own.id),
            );
        }
        Ok(traces)
    }
}
