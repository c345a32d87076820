//! The one place where a file's bytes become text, and text becomes safe for a spreadsheet.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{FileError, Result};

/// The bytes that Windows-1252 gives no meaning.
const UNASSIGNED: [u8; 5] = [0x81, 0x8d, 0x8f, 0x90, 0x9d];
/// The largest file that is read.
const FILE_BYTES: u64 = 256 << 20;

pub(crate) fn read(path: &Path) -> Result<String> {
    decode(&read_bytes(path)?, None).map_err(|cause| FileError::new(path, cause))
}

pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| FileError::new(path, format!("cannot be read: {error}")))?;
    if bytes.len() as u64 > FILE_BYTES {
        return Err(FileError::new(path, format!("is larger than {} MiB", FILE_BYTES >> 20)));
    }
    Ok(bytes)
}

/// Follows a byte-order mark, or else what the file has `declared`. Without either, what is not
/// UTF-8 or UTF-16 is Windows-1252, in which spreadsheets save.
/// Lines come back ending in a line feed, however they ended.
pub(crate) fn decode(
    bytes: &[u8],
    declared: Option<&'static Encoding>,
) -> std::result::Result<String, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("is a workbook or an archive, not text; save it as CSV".into());
    }
    let (encoding, mark_bytes) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ if declared.is_some() => (declared.unwrap_or(UTF_8), 0),
        _ if str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => (WINDOWS_1252, 0),
    });
    if encoding == WINDOWS_1252 && declared.is_none() {
        check_western(bytes)?;
    }
    let text = (encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_bytes..]))
        .filter(|text| !text.contains('\0'))
        .ok_or_else(|| format!("is not text in {}; save it as UTF-8", encoding.name()))?;
    // DOS ends a file with Ctrl-Z, and joining files can leave a second mark.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Text that a spreadsheet will not take for a formula. One that splits rows at semicolons, or at
/// tabs, starts a cell after each of those too.
pub(crate) fn inert(text: &str) -> String {
    let (mut inert, mut at_start) = (String::with_capacity(text.len()), true);
    for letter in text.chars() {
        if at_start && "=+-@＝＋－＠".contains(letter) {
            inert.push('\'');
        }
        inert.push(letter);
        at_start =
            ";,\t".contains(letter) || (at_start && (letter.is_whitespace() || letter == '"'));
    }
    inert
}

/// Any bytes are Windows-1252, so look for signs that these are really something else.
fn check_western(bytes: &[u8]) -> std::result::Result<(), String> {
    let (mut line, mut first_foreign, mut has_utf8) = (1, None, false);
    for chunk in bytes.utf8_chunks() {
        has_utf8 |= !chunk.valid().is_ascii();
        line += chunk.valid().matches('\n').count();
        first_foreign.get_or_insert(line);
    }
    // Western words hardly have four accented letters in a row; other scripts have little else.
    let other_script = bytes.windows(4).any(|run| run.iter().all(|&byte| byte > 0xa0));
    let other_script = other_script || bytes.iter().any(|byte| UNASSIGNED.contains(byte));
    match first_foreign {
        Some(line) if has_utf8 || other_script => {
            Err(format!("is neither UTF-8 (see line {line}) nor Windows-1252; save it as UTF-8"))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    fn decode(bytes: &[u8]) -> Result<String, String> {
        super::decode(bytes, None)
    }

    #[test]
    fn text_is_the_same_however_it_was_saved() {
        for bytes in [
            &b"Z\xc3\xbc\n"[..],
            b"\xef\xbb\xbfZ\xc3\xbc\r\n",
            b"Z\xfc\r",
            b"\xff\xfeZ\0\xfc\0\n\0",
            b"\0Z\0\xfc\0\n",
        ] {
            assert_eq!(decode(bytes).unwrap(), "Zü\n");
        }
    }

    #[test]
    fn what_would_be_misread_is_refused() {
        assert!(decode(b"Z\xc3\xbcrich\nGen\xe8ve").unwrap_err().contains("see line 2"));
        assert!(decode(b"\xcc\xee\xf1\xea\xe2\xe0").unwrap_err().contains("save it as UTF-8"));
        assert!(decode(b"\x90\xec\x83U").unwrap_err().contains("save it as UTF-8"));
        assert!(decode(b"PK\x03\x04").unwrap_err().contains("save it as CSV"));
    }
}
