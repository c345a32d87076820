//! A set-up for a benchmark, in a folder of its own.

use std::path::{Path, PathBuf};

/// Writes a configuration and a catalog, and gives the configuration's path.
pub(crate) fn write(folder: &Path, catalog: &str) -> PathBuf {
    std::fs::create_dir_all(folder.join("catalog")).unwrap();
    std::fs::write(folder.join("catalog/main.toml"), catalog).unwrap();
    std::fs::write(folder.join("tariffa.toml"), include_str!("../../config/tariffa.toml")).unwrap();
    folder.join("tariffa.toml")
}
