//! How much room a folder takes, and how much its disk has left.

use std::path::Path;

#[derive(Clone, Copy)]
pub(crate) struct Space {
    /// By the files directly in the folder.
    pub(crate) used_bytes: u64,
    /// For a process without privileges.
    pub(crate) free_bytes: u64,
}

pub(crate) fn space(folder: &Path) -> Option<Space> {
    let disk = rustix::fs::statvfs(folder).ok()?;
    let files = std::fs::read_dir(folder).ok()?.flatten().filter_map(|own| own.metadata().ok());
    Some(Space {
        used_bytes: files.map(|own| own.len()).sum(),
        free_bytes: disk.f_bavail.saturating_mul(disk.f_frsize),
    })
}
