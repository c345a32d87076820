//! Workbooks, turned into the text that a spreadsheet would save with tabs between its cells.

mod ods;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io::{Cursor, Read};

use calamine::{Data, DataRef, Reader, Xls, XlsOptions, Xlsx};
use zip::ZipArchive;

use super::currencies::Denomination;

/// All that a workbook unpacks to, and each of its parts that is read whole.
const UNPACKED_BYTES: u64 = 512 << 20;
const PART_BYTES: u64 = 64 << 20;
/// The text of all its sheets.
const TEXT_BYTES: usize = 128 << 20;
const MERGES: usize = 1_000_000;
const XLS_CELLS: usize = 4_000_000;

type Result<T> = std::result::Result<T, String>;

/// The sheets that have been read, by their names. A row's number is that of its line.
#[derive(Default)]
struct Sheets {
    all: Vec<(String, String)>,
    /// Where the text of the last stands.
    at: (u32, u32),
    bytes: usize,
    /// The last row of each cell that is merged downwards.
    merged: BTreeMap<(u32, u32), u32>,
    /// Those that have begun, by their column: their last row and their text.
    reaching: BTreeMap<u32, (u32, String)>,
}

impl Sheets {
    fn begin(&mut self, name: &str) -> Result<()> {
        self.fill(self.at.0, u32::MAX)?;
        self.all.push((name.into(), String::new()));
        (self.at, self.merged, self.reaching) = Default::default();
        Ok(())
    }

    fn merge(&mut self, first: (u32, u32), last_row: u32) {
        if last_row > first.0 && self.merged.len() < MERGES {
            self.merged.insert(first, last_row);
        }
    }

    /// Repeats in a row the merged cells that reach it, up to a column.
    fn fill(&mut self, row: u32, end: u32) -> Result<()> {
        let start = if row == self.at.0 { self.at.1 + 1 } else { 0 };
        self.reaching.retain(|_, (last, _)| row <= *last);
        let due = self
            .reaching
            .range(start..end.max(start))
            .map(|(column, (_, text))| (*column, text.clone()));
        due.collect::<Vec<_>>()
            .into_iter()
            .try_for_each(|(column, text)| self.append((row, column), &text))
    }

    /// The same as `append`, but a merged cell counts in each of its rows.
    fn put(&mut self, (row, column): (u32, u32), cell: &str) -> Result<()> {
        if cell.is_empty() {
            return Ok(());
        } else if !self.reaching.is_empty() {
            self.fill(self.at.0, if row == self.at.0 { column } else { u32::MAX })?;
            self.fill(row, column)?;
        }
        if let Some(last) = self.merged.remove(&(row, column)) {
            self.reaching.insert(column, (last, cell.into()));
        }
        self.append((row, column), cell)
    }

    /// Cells come row by row, from left to right.
    fn append(&mut self, (row, column): (u32, u32), cell: &str) -> Result<()> {
        let Some((_, text)) = self.all.last_mut().filter(|_| !cell.is_empty()) else {
            return Ok(());
        };
        let lines = row.checked_sub(self.at.0).ok_or("its rows are out of order")?;
        let tabs = column.checked_sub(if lines > 0 { 0 } else { self.at.1 });
        let tabs = tabs.ok_or("its cells are out of order")?;
        self.bytes += lines as usize + tabs as usize + cell.len();
        if self.bytes > TEXT_BYTES {
            return Err(format!("its sheets hold more than {} MiB of text", TEXT_BYTES >> 20));
        }
        text.extend(std::iter::repeat_n('\n', lines as usize));
        text.extend(std::iter::repeat_n('\t', tabs as usize));
        if cell.contains(['"', '\t', '\n', '\r']) {
            let cell = cell.trim().replace(['\t', '\r'], " ").replace('\n', "; ");
            let _ = write!(text, "\"{}\"", cell.replace('"', "\"\""));
        } else {
            text.push_str(cell);
        }
        self.at = (row, column);
        Ok(())
    }
}

/// With the 15 digits that a spreadsheet shows.
fn number(value: f64) -> String {
    let shortest = value.to_string();
    if shortest.len() <= 15 {
        return shortest;
    }
    format!("{value:.14e}").parse::<f64>().map_or(shortest, |shown| shown.to_string())
}

fn text_of(cell: &Data) -> String {
    match cell {
        Data::Float(value) => number(*value),
        Data::DateTime(time) if time.is_datetime() => match time.to_ymd_hms_milli() {
            (year, month, day, 0, 0, 0, _) => format!("{year}-{month:02}-{day:02}"),
            (..1901, _, _, hour, minute, second, _) => format!("{hour:02}:{minute:02}:{second:02}"),
            (year, month, day, hour, minute, second, _) => {
                format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}")
            }
        },
        other => other.to_string(),
    }
}

/// The currency that a number format shows, as in `[$€-407]0.00` or `"CHF" 0.00`.
fn sign_in(format: &str) -> &str {
    let format = format.split(';').next().unwrap_or("");
    if let Some((_, rest)) = format.split_once("[$") {
        return rest.split(['-', ']']).next().unwrap_or("");
    }
    let code = (format.split('"').skip(1).step_by(2).map(str::trim)).find(|word| {
        word.len() <= 4 && Denomination::named_by(word, Default::default()).is_named()
    });
    code.or(format.matches(['$', '€', '£', '¥']).next()).unwrap_or("")
}

fn read_xlsx(bytes: &[u8], sheets: &mut Sheets) -> Result<()> {
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(|error| error.to_string())?;
    for name in book.sheet_names() {
        let merges = book.merge_cells_by_sheet_name(&name).unwrap_or_default();
        // A chart has no cells.
        let mut cells = match book.worksheet_cells_reader(&name) {
            Err(calamine::XlsxError::NotAWorksheet(_)) => continue,
            cells => cells.map_err(|error| error.to_string())?,
        };
        let formats = cells.styles().iter().map(|style| style.number_format.as_ref());
        let signs: Vec<String> =
            formats.map(|own| own.map_or("", |own| sign_in(&own.format_code)).into()).collect();
        sheets.begin(&name)?;
        merges.iter().for_each(|own| sheets.merge(own.start, own.end.0));
        while let Some((cell, style)) =
            cells.next_cell_with_style_id().map_err(|error| error.to_string())?
        {
            let text = match cell.get_value() {
                DataRef::Float(value) => {
                    number(*value) + signs.get(style).map_or("", String::as_str)
                }
                other => text_of(&other.clone().into()),
            };
            sheets.put(cell.get_position(), &text)?;
        }
    }
    Ok(())
}

fn read_xls(bytes: &[u8], sheets: &mut Sheets) -> Result<()> {
    let mut options = XlsOptions::default();
    options.max_cells = XLS_CELLS;
    let mut book =
        Xls::new_with_options(Cursor::new(bytes), options).map_err(|error| error.to_string())?;
    for name in book.sheet_names() {
        let range = book.worksheet_range(&name).map_err(|error| error.to_string())?;
        let (top, left) = range.start().unwrap_or_default();
        sheets.begin(&name)?;
        let merges = book.merge_cells_by_sheet_name(&name).unwrap_or_default();
        merges.iter().for_each(|own| sheets.merge(own.start, own.end.0));
        for (row, cells) in (top..).zip(range.rows()) {
            for (column, cell) in (left..).zip(cells) {
                sheets.put((row, column), &text_of(cell))?;
            }
        }
    }
    Ok(())
}

/// An archive may understate its sizes, so its parts are also unpacked up to those.
fn check_size(archive: &mut ZipArchive<Cursor<&[u8]>>) -> Result<()> {
    let too_large = |most: u64| format!("it unpacks to more than {} MiB", most >> 20);
    if archive.decompressed_size().is_some_and(|size| size > UNPACKED_BYTES.into()) {
        return Err(too_large(UNPACKED_BYTES));
    }
    let mut total = 0_u64;
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(|error| error.to_string())?;
        let (size, name) = (part.size(), String::from_utf8_lossy(part.name_raw()).into_owned());
        total = total.saturating_add(size);
        let is_sheet = name == "content.xml" || name.contains("worksheets/");
        if total > UNPACKED_BYTES {
            return Err(too_large(UNPACKED_BYTES));
        } else if !is_sheet && size > PART_BYTES {
            return Err(format!("its part {name:?} unpacks to more than {} MiB", PART_BYTES >> 20));
        }
        if std::io::copy(&mut part.take(size + 1), &mut std::io::sink()).ok() != Some(size) {
            return Err(format!("its part {name:?} is damaged"));
        }
    }
    Ok(())
}

fn read(bytes: &[u8]) -> Result<Vec<(String, String)>> {
    let mut sheets = Sheets::default();
    if bytes.starts_with(b"PK") {
        let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(|error| error.to_string())?;
        check_size(&mut archive)?;
        match archive.by_name("content.xml") {
            Ok(content) => ods::read(std::io::BufReader::new(content), &mut sheets)?,
            Err(_) => read_xlsx(bytes, &mut sheets)?,
        }
    } else {
        read_xls(bytes, &mut sheets)?;
    }
    sheets.begin("")?;
    sheets.all.retain(|(_, text)| !text.is_empty());
    Ok(sheets.all)
}

/// The name and the text of each sheet that is not empty. `None` if this is no workbook.
pub(super) fn sheets(bytes: &[u8]) -> Result<Option<Vec<(String, String)>>> {
    if !bytes.starts_with(b"PK\x03\x04") && !bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Ok(None);
    }
    let read = std::panic::catch_unwind(|| read(bytes)).unwrap_or(Err("it is damaged".into()));
    read.map(Some).map_err(|cause| {
        format!("cannot be read as a workbook (.xlsx, .xls or .ods): {cause}; save it as CSV")
    })
}
