//! TOML files, and errors that point into them.

use std::collections::HashMap;
use std::fmt::Display;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::{FileError, Result, text};
use crate::model::limits;

pub(crate) struct TomlFile {
    path: PathBuf,
    text: String,
}

impl TomlFile {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        Self::of(path, &text::read_bytes(path)?)
    }

    pub(crate) fn of(path: &Path, bytes: &[u8]) -> Result<Self> {
        let text = text::decode(bytes, None).map_err(|cause| FileError::new(path, cause))?;
        Ok(Self { path: path.into(), text })
    }

    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.text).map_err(|error| {
            let cause = reword(error.message());
            match error.span() {
                Some(span) => self.error_at(span.start, cause),
                None => FileError::new(&self.path, cause),
            }
        })
    }

    pub(crate) fn error<T>(&self, at: &Spanned<T>, cause: impl Display) -> FileError {
        self.error_at(at.span().start, cause)
    }

    /// A value as the file has it.
    pub(crate) fn written<T>(&self, value: &Spanned<T>) -> &str {
        self.text.get(value.span()).unwrap_or("")
    }

    fn error_at(&self, offset: usize, cause: impl Display) -> FileError {
        let line = 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        FileError::at(&self.path, line, cause)
    }

    /// A path that the file names, which is relative to the file.
    pub(crate) fn beside(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }
}

/// Puts serde's messages in an operator's words, with a guess at what was meant.
fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let what = match message.split(" `").next() {
        Some("unknown field") => "key",
        Some("unknown variant") => "value",
        Some("missing field") => {
            return format!("the key {:?} is missing", quoted.next().unwrap_or(""));
        }
        _ => {
            return message
                .replace("expected u64", "expected a whole number")
                .replace("expected u32", "expected a whole number")
                .replace("expected a nonzero u32", "expected a whole number above 0")
                .replace("expected u8", "expected a whole number up to 255");
        }
    };
    let unknown = quoted.next().unwrap_or("");
    let known: Vec<_> = quoted.collect();
    match suggest(unknown, known.iter().copied()) {
        hint if hint.is_empty() && !known.is_empty() => {
            format!("unknown {what} {unknown:?}; there are {}", known.join(", "))
        }
        hint => format!("unknown {what} {unknown:?}{hint}"),
    }
}

/// Empty unless one of the known names is close.
pub(crate) fn suggest<'a>(unknown: &str, known: impl Iterator<Item = &'a str>) -> String {
    let lower = unknown.to_lowercase();
    let close = known.filter_map(|known| {
        let (own, shorter) = (known.to_lowercase(), known.len().min(unknown.len()));
        // `listen` is close to `listen_on`, however many letters differ.
        let is_part = shorter > 3 && (own.contains(&lower) || lower.contains(&own));
        let distance = strsim::damerau_levenshtein(&lower, &own);
        (is_part || distance <= (shorter / 3).clamp(1, 3)).then_some((distance.min(3), known))
    });
    close.min().map(|(_, nearest)| format!("; did you mean {nearest:?}?")).unwrap_or_default()
}

/// A file's name, or a table with that name and options.
pub(crate) struct FileOr<T>(pub(crate) T);

impl<'de, T: Deserialize<'de> + for<'a> From<&'a str>> Deserialize<'de> for FileOr<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
        struct Either<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de> + for<'a> From<&'a str>> de::Visitor<'de> for Either<T> {
            type Value = T;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a file's name, or a table with the key \"file\"")
            }

            fn visit_str<E: de::Error>(self, file: &str) -> std::result::Result<T, E> {
                Ok(file.into())
            }

            fn visit_map<A: de::MapAccess<'de>>(
                self,
                table: A,
            ) -> std::result::Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(table))
            }
        }

        from.deserialize_any(Either(PhantomData)).map(Self)
    }
}

/// The ids of one kind of thing, numbered in the order that they were defined.
pub(crate) struct Ids<'a> {
    kind: &'static str,
    known: HashMap<&'a str, (usize, &'a TomlFile, &'a Spanned<String>)>,
}

impl<'a> Ids<'a> {
    pub(crate) fn new(kind: &'static str) -> Self {
        Self { kind, known: HashMap::new() }
    }

    pub(crate) fn add(&mut self, file: &'a TomlFile, id: &'a Spanned<String>) -> Result<()> {
        let name = id.get_ref();
        if name.is_empty() || name.len() > limits::TEXT_BYTES {
            return Err(file.error(id, format!("an id has 1 to {} bytes", limits::TEXT_BYTES)));
        }
        if self.known.len() >= limits::CATALOG_ITEMS {
            let (most, kind) = (limits::CATALOG_ITEMS, self.kind);
            return Err(file.error(id, format!("a catalog has at most {most} {kind}s")));
        }
        match self.known.insert(name, (self.known.len(), file, id)) {
            None => Ok(()),
            Some((_, first_file, first)) => {
                let first = first_file.error(first, "here it is first");
                Err(file
                    .error(id, format!("the {} {name:?} is defined twice ({first})", self.kind)))
            }
        }
    }

    pub(crate) fn find(&self, file: &TomlFile, id: &Spanned<String>) -> Result<usize> {
        let name = id.get_ref();
        self.known.get(name.as_str()).map(|(index, ..)| *index).ok_or_else(|| {
            file.error(
                id,
                format!(
                    "there is no {} {name:?}{}",
                    self.kind,
                    suggest(name, self.known.keys().copied())
                ),
            )
        })
    }
}
