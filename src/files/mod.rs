//! What the configuration and the catalog share: [`text`] however it was saved, a [`TomlFile`], and
//! values such as a [`Lapse`]. Whatever is wrong with a file is a [`FileError`] with its place and
//! its cause.

pub(crate) mod text;
mod toml_file;
mod values;

use std::fmt;
use std::path::{Path, PathBuf};

pub(crate) use toml_file::{FileOr, Ids, TomlFile, suggest};
pub(crate) use values::{Address, HostName, Lapse, Network, RemoteAddress, Retention, WebAddress};

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) struct FileError {
    file: PathBuf,
    line: Option<usize>,
    cause: String,
}

pub(crate) type Result<T> = std::result::Result<T, FileError>;

impl FileError {
    pub(crate) fn new(file: &Path, cause: impl fmt::Display) -> Self {
        Self { file: file.into(), line: None, cause: cause.to_string() }
    }

    pub(crate) fn cause(&self) -> &str {
        &self.cause
    }

    /// Another cause at the same place.
    pub(crate) fn because(&self, cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), ..self.clone() }
    }

    /// The first, with the others on further lines.
    pub(crate) fn joined(mut all: Vec<Self>) -> Self {
        let mut first = all.remove(0);
        all.iter().for_each(|other| first.cause += &format!("\n{other}"));
        first
    }

    /// The same line and cause, with another name if it is about that file.
    pub(crate) fn renaming(self, file: &Path, name: &str) -> Self {
        if self.file == file { Self { file: name.into(), ..self } } else { self }
    }

    pub(crate) fn at(file: &Path, line: usize, cause: impl fmt::Display) -> Self {
        Self { line: Some(line), ..Self::new(file, cause) }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}, line {line}: {}", self.file.display(), self.cause),
            None => write!(f, "{}: {}", self.file.display(), self.cause),
        }
    }
}
