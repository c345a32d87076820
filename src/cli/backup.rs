//! `tariffa backup`, `tariffa restore` and `tariffa salvage`.

use std::fs::{self, File};
use std::io::BufReader;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};

use super::output::text;
use super::{Global, records};
use crate::engine;
use crate::ledger::{self, Reader};
use crate::server;
use crate::store::folder::Draft;
use crate::store::salvage::salvage;
use crate::store::{Journal, Rocks, Source, Store, backup};

#[derive(Args)]
pub(super) struct Backup {
    /// A file that does not exist yet
    file: PathBuf,
}

#[derive(Args)]
pub(super) struct Restore {
    /// A file that `tariffa backup` wrote
    file: PathBuf,
}

#[derive(Args)]
pub(super) struct Salvage {
    /// An empty folder for the new store
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub(super) fn progress(template: &str) -> Result<ProgressBar> {
    Ok(ProgressBar::no_length()
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}

/// Where something is written before it is known to be whole.
fn unfinished(path: &Path) -> Result<PathBuf> {
    let name =
        path.file_name().with_context(|| format!("{} has no name of its own", path.display()))?;
    Ok(path.with_file_name(format!("{}.unfinished", name.display())))
}

fn finish(unfinished: &Path, path: &Path) -> Result<()> {
    fs::rename(unfinished, path)
        .with_context(|| format!("cannot move {} to {}", unfinished.display(), path.display()))?;
    Ok(File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()?)
}

pub(super) fn audit(store: Arc<dyn Source>) -> Result<Value> {
    Ok(serde_json::to_value(Reader::of(store).audit()?)?)
}

/// Makes a store in `folder`, which holds nothing of it unless `fill` succeeds. Gives its audit.
pub(super) fn make_store(folder: &Path, fill: impl FnOnce(&Rocks) -> Result<()>) -> Result<Value> {
    let draft = Draft::begin(folder)?;
    let store = Rocks::open(&draft.path())?;
    fill(&store)?;
    // With a journal, a later loss of any file shows.
    let report = audit(Arc::new(Journal::open(store)?))?;
    Ok(draft.finish().map(|()| report)?)
}

impl Backup {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (remote, beside) = (global.remote()?, unfinished(&self.file)?);
        if self.file.exists() {
            bail!("{} exists already, so nothing was written", self.file.display());
        }
        let file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&beside);
        let file = file.with_context(|| format!("cannot write {}", beside.display()))?;
        let fetch = || -> Result<u64> {
            std::io::copy(
                &mut remote.stream("/v1/backup")?,
                &mut progress("{bytes} written")?.wrap_write(&file),
            )
            .context("the backup broke off")?;
            file.sync_all()?;
            Ok(backup::read(BufReader::new(File::open(&beside)?), |_| Ok(()))?.entries)
        };
        let entries = fetch().inspect_err(|_| drop(fs::remove_file(&beside)))?;
        finish(&beside, &self.file)?;
        let bytes = file.metadata()?.len();
        global.output().show(
            &json!({ "file": self.file, "entries": entries, "bytes": bytes }),
            |_| {
                format!(
                    "Wrote {} and read it back: {entries} entries, {bytes} bytes.",
                    self.file.display()
                )
            },
        );
        Ok(())
    }
}

impl Restore {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (config, name) = (global.load()?, self.file.display());
        let file = File::open(&self.file).with_context(|| format!("cannot read {name}"))?;
        let report = make_store(&config.node.data, |store| {
            let from = BufReader::new(progress("{bytes} read")?.wrap_read(file));
            let contents = backup::read(from, |batch| store.commit(batch))
                .with_context(|| name.to_string())?;
            if contents.is_older {
                server::upgrade_whole(store)?;
            }
            Ok(())
        })?;
        let next = if config.cluster.is_some() {
            " `tariffa migrate --to postgres` moves it into the cluster."
        } else {
            ""
        };
        records::show_audit(
            global,
            &format!("Restored into {}.{next}\n\n", config.node.data.display()),
            &report,
        )
    }
}

impl Salvage {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (config, mut lost) = (global.load()?, Vec::new());
        let mut report = make_store(&self.folder, |store| {
            let salvaged = salvage(&config.node.data, store)?;
            if salvaged.is_older {
                server::upgrade_whole(store)?;
            }
            let doubts = (&salvaged.unsure_accounts, salvaged.has_lost_entries);
            let mended = ledger::mend(store, doubts, engine::now())?;
            lost = [salvaged.losses, mended].concat();
            Ok(())
        })?;
        let lines: String = lost.iter().map(|loss| format!("- {}\n", text(&json!(loss)))).collect();
        let preface = format!(
            "{}\n{lines}\nThe new store is in {}. To serve it, put it in the place of {}.\n\n",
            if lost.is_empty() { "Nothing is lost." } else { "Lost:" },
            self.folder.display(),
            config.node.data.display()
        );
        report["lost"] = json!(lost);
        records::show_audit(global, &preface, &report)
    }
}
