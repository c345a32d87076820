//! Secrets, each in a file of its own.

use std::path::Path;

use crate::files::{FileError, Result, text};

pub(super) fn secret(path: &Path) -> Result<String> {
    let secret = text::read(path)?.trim().to_owned();
    if secret.is_empty() || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(FileError::new(
            path,
            "must hold the secret as one word; `openssl rand -hex 32` makes one",
        ));
    }
    Ok(secret)
}
