//! A rate deck, as a carrier sends it.
//!
//! [`read`] gives the deck of a file and of the changes to it. `layout` finds the table and tells its
//! columns by their `headings` and cells, and `rows` reads it. Whatever is left out or guessed is
//! among the [`Findings`].

mod area_codes;
mod assembly;
mod codes;
mod file;
mod first_release;
mod headings;
mod layout;
mod looks;
mod money;
mod options;
mod prefixes;
mod rows;
mod status;
mod timing;
mod unread;

use std::path::{Path, PathBuf};

use serde::Serialize;

pub(super) use self::assembly::{bridged, waits};
pub(super) use self::options::Options;
use self::options::Role;
use super::currencies::Denomination;
use super::sheet::Row;
use crate::config::Config;
use crate::files::{FileError, Result};
use crate::model::{Time, Unit, Units};
use crate::rating::Deck;

/// What was read, for `check` and the log.
#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct DeckSummary {
    pub(crate) file: String,
    pub(crate) rates: usize,
    pub(crate) ignored_columns: Vec<String>,
    pub(crate) columns: Vec<ColumnSummary>,
    /// One price, worked out.
    pub(crate) example: Option<String>,
    /// When the first rate of the full deck takes effect.
    #[serde(skip)]
    pub(super) start: Option<Time>,
}

#[derive(Debug, Clone, Serialize, utoipa::ToSchema)]
#[schema(as = DeckColumn)]
pub(crate) struct ColumnSummary {
    /// As the key `columns` would name it.
    pub(crate) column: String,
    #[schema(value_type = String)]
    pub(crate) read_as: Role,
}

/// All that a file's reading depends on.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub(super) path: &'a Path,
    pub(super) options: &'a Options,
    pub(super) unit: Unit,
    pub(super) config: &'a Config,
    pub(super) now: Time,
    /// For a file of changes: what the prices of its deck are in.
    pub(super) inherited: Denomination,
}

impl Setting<'_> {
    /// The line for the catalog that has these keys.
    fn line_with(&self, keys: &str) -> String {
        let file =
            self.options.file.strip_prefix(&self.config.node.catalog).unwrap_or(&self.options.file);
        let sheet = self.options.sheet.as_ref().filter(|_| !keys.starts_with("sheet"));
        let sheet = sheet.map(|name| format!(" sheet = {name:?},")).unwrap_or_default();
        format!("deck = {{ file = {:?},{sheet} {keys} }}", file.display().to_string())
    }
}

#[derive(Clone, Default)]
pub(super) struct Findings {
    /// Of the file that is being read.
    path: PathBuf,
    pub(super) warnings: Vec<FileError>,
    /// Each refuses the deck, except to a server that has served it before.
    pub(super) doubts: Vec<FileError>,
    said: Vec<String>,
}

impl Findings {
    fn is_new(&mut self, kind: &str) -> bool {
        let is_new = self.said.iter().all(|said| said != kind);
        self.said.extend(is_new.then(|| kind.into()));
        is_new
    }

    fn warn(&mut self, cause: String) {
        if self.is_new(&cause) {
            self.warnings.push(FileError::new(&self.path, cause));
        }
    }

    fn doubt(&mut self, cause: String) {
        if self.is_new(&cause) {
            self.doubts.push(FileError::new(&self.path, cause));
        }
    }

    /// Only for the first row that has this `kind` of fault.
    fn warn_at(&mut self, row: &Row<'_>, kind: &str, cause: String) {
        if self.is_new(kind) {
            self.warnings.push(row.error(cause));
        }
    }

    fn doubt_at(&mut self, row: &Row<'_>, kind: &str, cause: String) {
        if self.is_new(kind) {
            self.doubts.push(row.error(cause));
        }
    }
}

fn example(deck: &Deck, unit: Unit, now: Time) -> Option<String> {
    let priced =
        || deck.rows().iter().filter(|row| row.price.is_some_and(|price| !price.is_zero()));
    let row = priced()
        .find(|row| row.from.is_none_or(|from| from <= now) && row.until.is_none())
        .or(priced().next())?;
    let (rate, units) = (deck.rate(row)?, Units(deck.per().0 + deck.per().0 / 2));
    let total = rate.cost(units)?.plus(row.startup.unwrap_or_default().exact())?.round()?;
    let first =
        rate.first_price.map(|price| format!(" (the first block at {price})")).unwrap_or_default();
    let fee = row.startup.map(|fee| format!(", and a connection fee of {fee}")).unwrap_or_default();
    Some(format!(
        "{} to {} cost {total} VU: {} per {}{first} in steps of {}/{}{fee}",
        unit.count(units),
        row.prefix,
        rate.price,
        unit.count(rate.per),
        rate.first,
        rate.step
    ))
}

/// Says so if calls get other prices now than release 0.1 gave them.
fn compare(old: &Deck, new: &Deck, now: Time, findings: &mut Findings) {
    let terms = |deck: &Deck, prefix| {
        deck.row_for(prefix, None, now).map(|row| (deck.rate(row), row.startup))
    };
    let mut differing =
        old.in_force(now).filter(|row| terms(old, row.prefix) != terms(new, row.prefix));
    if let Some(first) = differing.next() {
        findings.warn(format!(
            "release 0.1 misread this file, so {} of its prefixes have other prices now, such as {}; once you have checked them, name its rate in columns to end this warning",
            1 + differing.count(),
            first.prefix
        ));
    }
}

/// The deck of a file and its changes. If it `may_doubt`, a file that release 0.1 served is never refused.
pub(super) fn read(
    files: &[(PathBuf, Vec<u8>)],
    setting: Setting<'_>,
    may_doubt: bool,
) -> Result<(Deck, DeckSummary, Findings)> {
    let Setting { options, unit, config, now, .. } = setting;
    let ((path, bytes), changes) = files.split_first().expect("a deck has a file");
    let mut findings = Findings { path: path.clone(), ..Findings::default() };
    let read = file::read(bytes, setting, &mut findings);
    let is_plain = read.as_ref().is_ok_and(|read| read.is_plain) && findings.doubts.is_empty();
    let old = (options.has_only_first_keys() && !is_plain)
        .then(|| first_release::read(bytes, options, unit, &config.node.timezone).ok())
        .flatten();
    let mut summary = DeckSummary { file: path.display().to_string(), ..DeckSummary::default() };
    let inherited = read.as_ref().map(|read| read.currency).unwrap_or_default();
    let may_doubt = may_doubt && old.is_some();
    let mut deck = match (read, old) {
        (Err(error), Some(old)) if may_doubt => {
            findings.doubts = vec![error];
            old
        }
        (read, old) => {
            let file::Read { deck, dropped, columns, unread, .. } = read?;
            old.iter().for_each(|old| compare(old, &deck, now, &mut findings));
            (summary.columns, summary.ignored_columns) = (columns, unread);
            let nothing = assembly::Assembly::new(deck.per()).finish();
            if dropped.is_empty() { deck } else { assembly::changed(&deck, &nothing, &dropped) }
        }
    };
    summary.start = assembly::begin(deck.rows());
    for (path, bytes) in changes {
        findings.path.clone_from(path);
        let read = file::read(bytes, Setting { path, inherited, ..setting }, &mut findings)?;
        let has = |columns: &[ColumnSummary], role| columns.iter().any(|own| own.read_as == role);
        for role in [Role::Startup, Role::First, Role::Step, Role::Origin] {
            if has(&summary.columns, role) && !has(&read.columns, role) {
                findings.warn(format!("the changes have no column for {}, so their codes lose what the deck had there", role.name()));
            }
        }
        deck = assembly::changed(&deck, &read.deck, &read.dropped);
    }
    if !may_doubt && !findings.doubts.is_empty() {
        return Err(FileError::joined(findings.doubts));
    }
    (summary.rates, summary.example) = (deck.rows().len(), example(&deck, unit, now));
    Ok((deck, summary, findings))
}
