//! Copies all that can be read of a damaged data folder, and changes nothing in it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::ControlFlow;
use std::path::Path;

use rocksdb::{DB, DBRecoveryMode, Options, ReadOptions};

use super::opening::{options, read_only};
use super::{FORMAT_KEY, Rocks, folder, journal_mark, scan};
use crate::store::log_files::LogFiles;
use crate::store::{Batch, FORMAT_VERSION, Range, Read, Result, Store, StoreError, Table};

/// In these an older value would bring back what has ended or been revoked.
const ONLY_THE_LATEST: [Table; 7] = [
    Table::Sessions,
    Table::Composites,
    Table::Payments,
    Table::TokenCalls,
    Table::Advances,
    Table::Operators,
    Table::Services,
];

#[derive(Default)]
pub(crate) struct Salvaged {
    /// What could not be read, in words.
    pub(crate) losses: Vec<String>,
    /// The keys of the accounts whose latest copy may be lost.
    pub(crate) unsure_accounts: BTreeSet<Vec<u8>>,
    /// Records or transactions may be lost.
    pub(crate) has_lost_entries: bool,
    /// The entries are in an older format, and need an upgrade.
    pub(crate) is_older: bool,
}

fn lenient() -> Options {
    let mut options = options();
    options.set_paranoid_checks(false);
    options.set_wal_recovery_mode(DBRecoveryMode::SkipAnyCorruptedRecord);
    options
}

/// A store in `scratch` of links to those table files that are sound, whatever the manifest says.
fn rebuild(folder: &Path, scratch: &Path) -> Result<DB> {
    let failed = |error: std::io::Error| StoreError(format!("{}: {error}", scratch.display()));
    let folder = std::path::absolute(folder).map_err(failed)?;
    fs::create_dir(scratch).map_err(failed)?;
    for name in folder::names(&folder)?.iter().filter(|name| folder::holds_data(name)) {
        std::os::unix::fs::symlink(folder.join(name), scratch.join(name)).map_err(failed)?;
    }
    DB::repair(&lenient(), scratch)?;
    read_only(scratch, &lenient())
}

/// Keys above `key`, the nearest first, in steps that grow.
fn probes(key: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..key.len().max(1)).rev().flat_map(move |place| {
        let after = (key.get(place).copied().unwrap_or(0)..u8::MAX).map(|byte| byte + 1);
        after.map(move |byte| [&key[..place], &[byte]].concat())
    })
}

/// Copies a range as far as it can be read. Gives the last key that was, and whether that was all.
fn copy(db: &DB, table: Table, range: Range, to: &Rocks) -> Result<(Option<Vec<u8>>, bool)> {
    let (mut batch, mut last, mut written) = (Batch::default(), None, Ok(()));
    let read = scan(db, ReadOptions::default(), table, range, &mut |key, value| {
        batch.put_encoded(table, key, value);
        last = Some(key.to_vec());
        if batch.is_large() {
            written = to.commit(&std::mem::take(&mut batch));
        }
        written.clone().map(ControlFlow::Continue)
    });
    written.and_then(|()| to.commit(&batch)).map(|()| (last, read.is_ok()))
}

/// Gives the ranges that cannot be read.
fn copy_table(db: &DB, table: Table, to: &Rocks) -> Result<Vec<Range>> {
    let onwards = |from: Vec<u8>| Range { from, ..Range::default() };
    let (mut next, mut gaps) = (db.cf_handle(table.name()).map(|_| Vec::new()), Vec::new());
    while let Some(from) = next.take() {
        let (last, false) = copy(db, table, onwards(from.clone()), to)? else { break };
        let from = last.map_or(from, |last| [&last[..], &[0]].concat());
        next = probes(&from).find(|key| {
            let first = &mut |_: &[u8], _: &[u8]| Ok(ControlFlow::Break(()));
            scan(db, ReadOptions::default(), table, onwards(key.clone()), first).is_ok()
        });
        let skipped = Range { from: from.clone(), to: next.clone(), backwards: true };
        let (first, _) = copy(db, table, skipped, to)?;
        gaps.push(Range { to: first.or(next.clone()), ..onwards(from) });
    }
    Ok(gaps)
}

fn describe(table: Table, Range { from, to, .. }: &Range) -> String {
    let show = |key: &[u8]| {
        let key = key.strip_suffix(&[0]).unwrap_or(key);
        let text = str::from_utf8(key).ok().filter(|text| !text.contains(char::is_control));
        text.map_or_else(|| hex::encode(key), |text| format!("{text:?}"))
    };
    format!(
        "the table {} cannot be read between {} and {}",
        table.name(),
        if from.is_empty() { "its start".into() } else { show(from) },
        to.as_deref().map_or("its end".into(), show)
    )
}

impl Salvaged {
    fn doubt_accounts(&mut self, range: Range, copy: &Rocks) -> Result<()> {
        copy.scan(Table::Accounts, range, &mut |key, _| {
            self.unsure_accounts.insert(key.into());
            Ok(ControlFlow::Continue(()))
        })
    }

    fn copy_tables(&mut self, db: &DB, sound_files: Option<&DB>, to: &Rocks) -> Result<()> {
        for table in Table::all() {
            for gap in copy_table(db, table, to)? {
                let has_table = |other: &&DB| other.cf_handle(table.name()).is_some();
                if let Some(other) =
                    sound_files.filter(has_table).filter(|_| !ONLY_THE_LATEST.contains(&table))
                {
                    copy(other, table, gap.clone(), to)?;
                }
                self.losses.push(describe(table, &gap));
                self.has_lost_entries |=
                    matches!(table, Table::Records | Table::Movements | Table::Carried);
                if table == Table::Accounts {
                    self.doubt_accounts(gap, to)?;
                }
            }
        }
        Ok(())
    }

    /// An entry holds new values, so those after a gap are still right. `last` is the last one
    /// that the tables should have.
    fn copy_journal(
        &mut self,
        (entries, next): (BTreeMap<u64, Batch>, Option<u64>),
        last: u64,
        to: &Rocks,
    ) -> Result<()> {
        // Earlier ones bring back what the tables have lost, as far as none is missing after them.
        let first = (1..=last).rev().take_while(|number| entries.contains_key(number)).last();
        let (mut expected, mut all) = (first.unwrap_or(last + 1), Batch::default());
        let known = self.losses.len();
        let mut note_gap = |from: u64, end: u64| match end.saturating_sub(from) {
            0 => {}
            1 => self.losses.push(format!("entry {from} of the journal is lost")),
            _ => self.losses.push(format!("entries {from} to {} of the journal are lost", end - 1)),
        };
        for (&number, entry) in entries.range(expected..) {
            note_gap(std::mem::replace(&mut expected, number + 1), number);
            for change in entry.changes() {
                if change.table == Table::Accounts {
                    self.unsure_accounts.remove(change.key);
                }
                all.push(change);
            }
            if all.is_large() {
                to.commit(&std::mem::take(&mut all))?;
            }
        }
        note_gap(expected, next.unwrap_or(0));
        self.has_lost_entries |= self.losses.len() > known;
        to.commit(&all)
    }
}

pub(crate) fn salvage(folder: &Path, to: &Rocks) -> Result<Salvaged> {
    if !folder::names(folder)?.iter().any(|name| folder::holds_data(name)) {
        return Err(StoreError(format!("there is no store in {}", folder.display())));
    }
    let (_lock, scratch) = (folder::lock(folder)?, to.folder.join("scratch"));
    let (listed, rebuilt) = (read_only(folder, &lenient()).ok(), rebuild(folder, &scratch).ok());
    let mark = |db: &Option<DB>| db.as_ref().and_then(|db| journal_mark(db).ok().flatten());
    let (last, salt) = mark(&listed).max(mark(&rebuilt)).unzip();
    let mut salvaged = Salvaged::default();
    // A manifest that is cut short knows less than the files do.
    let is_whole = |db: &&DB| match journal_mark(db) {
        Ok(own) => own.map(|(own, _)| own) >= last,
        Err(_) => true,
    };
    match (listed.as_ref().filter(is_whole), &rebuilt) {
        (Some(db), sound_files) => salvaged.copy_tables(db, sound_files.as_ref(), to)?,
        (None, Some(db)) => {
            salvaged.copy_tables(db, None, to)?;
            let unread = folder::names(&scratch.join("lost"))?.into_iter();
            for name in unread.filter(|name| name.ends_with(".sst")) {
                salvaged.losses.push(format!("the file {name} cannot be read"));
                salvaged.has_lost_entries = true;
                salvaged.doubt_accounts(Range::default(), to)?;
            }
        }
        (None, None) => salvaged.losses.push("none of the tables can be read".into()),
    }
    let format = listed.iter().chain(&rebuilt).find_map(|db| db.get(FORMAT_KEY).ok().flatten());
    let format = format.map(|format| String::from_utf8_lossy(&format).parse().unwrap_or(1));
    if format > Some(FORMAT_VERSION) {
        return Err(StoreError("a newer release has written the store; use that one".into()));
    }
    salvaged.is_older = format.is_some_and(|format| format < FORMAT_VERSION);
    drop(rebuilt);
    let _ = fs::remove_dir_all(scratch);

    let (entries, next) = LogFiles::salvage(folder, salt);
    if next.is_none() && salt.is_some() {
        salvaged.losses.push("the journal no longer says how many entries it had".into());
    }
    salvaged.copy_journal((entries, next), last.unwrap_or(0), to).map(|()| salvaged)
}
