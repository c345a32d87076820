//! Lines of text from Asterisk, of bounded length.

use std::io;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

const LINE_BYTES: u64 = 16 * 1024;
const BLOCK_LINES: usize = 512;

/// One line, without its end.
pub(super) async fn line(from: &mut (impl AsyncBufRead + Unpin)) -> io::Result<String> {
    let mut bytes = Vec::new();
    from.take(LINE_BYTES).read_until(b'\n', &mut bytes).await?;
    match bytes.pop() {
        Some(b'\n') => Ok(String::from_utf8_lossy(&bytes).trim_end_matches('\r').to_owned()),
        Some(_) => Err(io::Error::other("a line is too long, or cut off")),
        None => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "Asterisk closed the connection")),
    }
}

/// The `Name: value` lines up to an empty one.
pub(super) struct Block(Vec<(String, String)>);

impl Block {
    pub(super) async fn read(from: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Self> {
        let mut fields = Vec::new();
        for _ in 0..BLOCK_LINES {
            match line(from).await? {
                empty if empty.is_empty() => return Ok(Self(fields)),
                field => fields.extend(
                    field
                        .split_once(':')
                        .map(|(name, value)| (name.to_owned(), value.trim().to_owned())),
                ),
            }
        }
        Err(io::Error::other("a message has too many lines"))
    }

    /// Empty if it is missing.
    pub(super) fn get(&self, name: &str) -> &str {
        self.0
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map_or("", |(_, value)| value)
    }
}

/// Whether text can stand in an AGI command, an AMI action or a file's name as it is.
pub(super) fn is_plain(text: &str) -> bool {
    (1..=150).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}
