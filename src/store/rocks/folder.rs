//! A data folder as a whole: whether it has a store, whether it should have one, and making one in it.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use crate::store::{Result, StoreError};

/// RocksDB's name for the file that makes a folder a store.
const CURRENT: &str = "CURRENT";
/// Holds a store that is being made.
const UNFINISHED: &str = "unfinished";
/// Says that damage has been seen, so that the next start reads everything first.
const SUSPECT: &str = "suspect";

fn failed(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError(format!("cannot use {}: {error}", path.display()))
}

fn sync(folder: &Path) -> Result<()> {
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed(folder))
}

/// The names in a folder, without the one that a file system has at its root.
pub(super) fn names(folder: &Path) -> Result<Vec<String>> {
    let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().display().to_string());
    match fs::read_dir(folder).and_then(|all| all.map(name).collect::<io::Result<Vec<_>>>()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(failed(folder)(error)),
        Ok(names) => Ok(names.into_iter().filter(|name| name != "lost+found").collect()),
    }
}

pub(super) fn holds_data(name: &str) -> bool {
    name.ends_with(".sst") || name.ends_with(".log")
}

pub(super) fn make(folder: &Path) -> Result<()> {
    match fs::read_link(folder) {
        Ok(target) if !folder.exists() => Err(StoreError(format!(
            "{} is a link to {}, which is not there; is its disk mounted?",
            folder.display(),
            target.display()
        ))),
        _ => fs::create_dir_all(folder).map_err(failed(folder)),
    }
}

/// Keeps other processes out until the result is dropped.
pub(super) fn lock(folder: &Path) -> Result<File> {
    let file = File::open(folder).map_err(failed(folder))?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(StoreError(format!(
            "cannot open the store in {}: another server is using it",
            folder.display()
        ))),
        // Where a folder cannot be locked, RocksDB's own lock remains.
        _ => Ok(file),
    }
}

/// An error if it has only a part of one.
pub(crate) fn has_store(folder: &Path) -> Result<bool> {
    let names = names(folder)?;
    let is_ours = |name: &String| {
        holds_data(name) && name.starts_with(|first: char| first.is_ascii_digit())
            || name.starts_with("journal-")
    };
    if names.iter().any(|name| name == CURRENT) {
        Ok(true)
    } else if names.iter().any(|name| name == UNFINISHED) {
        Err(StoreError(format!(
            "a restore into {} has not finished; empty the folder and run it again",
            folder.display()
        )))
    } else if names.iter().any(is_ours) {
        Err(StoreError::damaged(folder, format!("the file {CURRENT} is missing")))
    } else {
        Ok(false)
    }
}

pub(super) fn is_suspect(folder: &Path) -> bool {
    folder.join(SUSPECT).exists()
}

pub(super) fn set_suspect(folder: &Path, is_suspect: bool) {
    let path = folder.join(SUSPECT);
    let _ = if is_suspect { fs::write(path, "") } else { fs::remove_file(path) };
}

/// A file beside the folder, which stays when the folder or its disk goes.
fn marker(folder: &Path) -> Option<PathBuf> {
    Some(folder.with_file_name(format!("{}.marker", folder.file_name()?.display())))
}

/// Refuses a folder that has had a store and has none now.
pub(crate) fn check_not_lost(folder: &Path) -> Result<()> {
    match marker(folder).filter(|marker| marker.exists()) {
        Some(marker) if !has_store(folder)? => Err(StoreError(format!(
            "the store in {} is gone. Mount its disk, or restore a backup. To begin with a new, \
            empty store, delete {}",
            folder.display(),
            marker.display()
        ))),
        _ => Ok(()),
    }
}

/// Notes that the folder has a store.
pub(crate) fn mark(folder: &Path) -> io::Result<()> {
    let text = "Tariffa does not make a new store in the data folder while this file is here.\n";
    marker(folder)
        .filter(|marker| !marker.exists())
        .map_or(Ok(()), |marker| fs::write(marker, text))
}

/// A place for a new store, within its folder, since that may be a mount point or a link. It is
/// removed unless it is finished.
pub(crate) struct Draft {
    folder: PathBuf,
    was_there: bool,
    _lock: File,
}

impl Draft {
    pub(crate) fn begin(folder: &Path) -> Result<Self> {
        if !names(folder)?.is_empty() {
            return Err(StoreError(format!(
                "{} is not empty, so nothing was written; stop the server and move its files away",
                folder.display()
            )));
        }
        let was_there = folder.exists();
        make(folder)?;
        let draft = Self { _lock: lock(folder)?, folder: folder.into(), was_there };
        fs::create_dir(draft.path()).map_err(failed(folder)).map(|()| draft)
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.folder.join(UNFINISHED)
    }

    /// The store must be closed.
    pub(crate) fn finish(self) -> Result<()> {
        let place = |name: &str| {
            fs::rename(self.path().join(name), self.folder.join(name)).map_err(failed(&self.folder))
        };
        names(&self.path())?
            .iter()
            .filter(|name| *name != CURRENT)
            .try_for_each(|name| place(name))?;
        sync(&self.folder).and_then(|()| place(CURRENT)).and_then(|()| sync(&self.folder))?;
        // The name of a new folder is durable only with its parent.
        if self.was_there { Ok(()) } else { sync(&self.folder.join("..")) }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(self.path());
        if !self.was_there {
            let _ = fs::remove_dir(&self.folder);
        }
    }
}
