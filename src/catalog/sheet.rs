//! Tables as people save them: any delimiter, a title above the header, columns in any order.

use std::fmt::Display;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use csv::{ReaderBuilder, StringRecord};

use super::numbers::{self, DecimalMark};
use super::{currencies, workbook};
use crate::files::{FileError, Result, text};
use crate::model::Amount;

pub(super) const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How many rows may stand above the header.
pub(super) const TITLE_ROWS: usize = 50;

pub(super) struct Column {
    /// Its own name first, then what others call it. Case, spaces and brackets do not matter.
    pub(super) names: &'static [&'static str],
    required: bool,
    /// Its cells are amounts.
    money: bool,
}

impl Column {
    pub(super) const fn required(names: &'static [&'static str]) -> Self {
        Self { names, required: true, money: false }
    }

    pub(super) const fn optional(names: &'static [&'static str]) -> Self {
        Self { names, required: false, money: false }
    }

    pub(super) const fn of_money(self) -> Self {
        Self { money: true, ..self }
    }
}

/// From the cells of a first row that is no header: which wanted column has which place.
type Guess = fn(&[&str]) -> Option<Vec<(usize, usize)>>;

pub(super) struct Sheet {
    path: PathBuf,
    text: String,
    columns: &'static [Column],
    layout: Layout,
    mark: Option<DecimalMark>,
}

struct Layout {
    delimiter: u8,
    header: StringRecord,
    /// Where the rows begin in the text.
    start: usize,
    /// For each wanted column, its place in a row.
    places: Vec<Option<usize>>,
}

pub(super) struct Row<'a> {
    sheet: &'a Sheet,
    cells: &'a StringRecord,
    written: &'a str,
    pub(super) line: usize,
}

pub(super) fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
}

pub(super) fn offset(reader: &csv::Reader<&[u8]>) -> usize {
    usize::try_from(reader.position().byte()).unwrap_or(usize::MAX)
}

/// A heading without its case, its punctuation, a currency and a unit in brackets.
pub(super) fn plain(heading: &str) -> String {
    let name = heading.split(['(', '[']).next().unwrap_or("").trim();
    // "Rate USD" is the rate.
    let is_currency = |word: &str| iso_currency::Currency::from_code(word).is_some();
    let name = name
        .rsplit_once([' ', '_'])
        .filter(|(_, last)| is_currency(last))
        .map_or(name, |(name, _)| name);
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// A cell without the spaces, quotes and marks with which spreadsheets keep it as text.
pub(super) fn unwrapped(cell: &str) -> &str {
    let cell = cell.trim_matches(|letter: char| letter.is_whitespace() || letter == '\u{200b}');
    let quoted = cell
        .strip_prefix('=')
        .unwrap_or(cell)
        .strip_prefix('"')
        .and_then(|cell| cell.strip_suffix('"'));
    quoted.unwrap_or(cell)
}

impl Layout {
    /// The first row that names all required columns, or else the names that the best one lacks.
    fn find(text: &str, columns: &[Column]) -> std::result::Result<Self, Vec<&'static str>> {
        let mut fewest_missing: Vec<_> =
            columns.iter().filter(|column| column.required).map(|column| column.names[0]).collect();
        for delimiter in DELIMITERS {
            let (mut rows, mut header) = (reader(text, delimiter), StringRecord::new());
            for _ in 0..=TITLE_ROWS {
                if !rows.read_record(&mut header).unwrap_or(false) {
                    break;
                }
                let headings: Vec<_> = header.iter().map(plain).collect();
                let place = |column: &Column| {
                    column.names.iter().find_map(|name| {
                        headings.iter().position(|heading| *heading == plain(name))
                    })
                };
                let places: Vec<_> = columns.iter().map(place).collect();
                let missing: Vec<_> = (columns.iter().zip(&places))
                    .filter(|(column, place)| column.required && place.is_none())
                    .map(|(column, _)| column.names[0])
                    .collect();
                if missing.is_empty() {
                    return Ok(Self { delimiter, header, start: offset(&rows), places });
                }
                if missing.len() < fewest_missing.len() {
                    fewest_missing = missing;
                }
            }
        }
        Err(fewest_missing)
    }

    fn guess(text: &str, columns: &[Column], guess: Guess) -> Option<Self> {
        // The comma comes last, since it may be a decimal mark between other delimiters.
        DELIMITERS.into_iter().rev().find_map(|delimiter| {
            let first = reader(text, delimiter)
                .into_records()
                .flatten()
                .find(|row| row.iter().any(|cell| !cell.trim().is_empty()))?;
            let found = guess(&first.iter().map(unwrapped).collect::<Vec<_>>())?;
            let (mut header, mut places) = (vec![""; found.len()], vec![None; columns.len()]);
            for (column, place) in found {
                (header[place], places[column]) = (columns[column].names[0], Some(place));
            }
            Some(Self { delimiter, header: header.into(), start: 0, places })
        })
    }
}

impl Sheet {
    pub(super) fn open(
        path: &Path,
        columns: &'static [Column],
        mark: Option<DecimalMark>,
    ) -> Result<Self> {
        let bytes = text::read_bytes(path)?;
        let text = match workbook::sheets(&bytes).map_err(|cause| FileError::new(path, cause))? {
            None => text::decode(&bytes, None),
            Some(mut sheets) if sheets.len() == 1 => Ok(sheets.remove(0).1),
            Some(_) => Err("must have one sheet; save the right one as CSV".into()),
        };
        let text = text.map_err(|cause| FileError::new(path, cause))?;
        Self::open_or_guess((path, text), columns, mark, |_| None)
    }

    /// For a reader that finds its columns itself. The rows begin at `start`.
    pub(super) fn laid_out(
        (path, text): (&Path, String),
        delimiter: u8,
        header: StringRecord,
        start: usize,
    ) -> Self {
        let layout = Layout { delimiter, header, start, places: Vec::new() };
        Self { path: path.into(), text, columns: &[], layout, mark: None }
    }

    pub(super) fn open_or_guess(
        (path, text): (&Path, String),
        columns: &'static [Column],
        mark: Option<DecimalMark>,
        guess: Guess,
    ) -> Result<Self> {
        let layout = Layout::find(&text, columns)
            .or_else(|missing| Layout::guess(&text, columns, guess).ok_or(missing))
            .map_err(|missing| {
                FileError::at(
                    path,
                    1,
                    format!("the header has no column named {}", missing.join(" and none named ")),
                )
            })?;
        let mut sheet = Self { path: path.into(), text, columns, layout, mark };
        sheet.check_header()?;
        if mark.is_none() {
            let amounts: Vec<_> =
                (0..columns.len()).filter(|&column| columns[column].money).collect();
            let proven_by = |cell: &str| DecimalMark::proven_by(currencies::split(cell).0);
            sheet.mark = sheet.find(&amounts, proven_by)?;
        }
        Ok(sheet)
    }

    fn check_header(&self) -> Result<()> {
        let Layout { header, places, start, .. } = &self.layout;
        for heading in places.iter().flatten().map(|&place| &header[place]) {
            if header.iter().filter(|other| plain(other) == plain(heading)).count() > 1 {
                let line = self.text[..*start].trim_end().lines().count();
                return Err(FileError::at(
                    &self.path,
                    line,
                    format!("two columns are named {heading:?}; rename or remove one"),
                ));
            }
        }
        Ok(())
    }

    /// What the first cell of these columns that proves anything proves.
    pub(super) fn find<T>(
        &self,
        columns: &[usize],
        proven_by: fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let places: Vec<_> = columns.iter().filter_map(|&own| self.layout.places[own]).collect();
        self.find_at(&places, proven_by)
    }

    /// The same, by the columns' places in a row.
    pub(super) fn find_at<T>(
        &self,
        places: &[usize],
        proven_by: fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        if !places.is_empty() {
            self.visit(|row| {
                found = places.iter().find_map(|&place| proven_by(row.cell(place)));
                Ok(if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
        }
        Ok(found)
    }

    /// The headings of the columns that are not read.
    pub(super) fn ignored(&self) -> Vec<String> {
        (self.layout.header.iter().enumerate())
            .filter(|(place, heading)| {
                !self.layout.places.contains(&Some(*place)) && !heading.trim().is_empty()
            })
            .map(|(_, heading)| heading.trim().to_owned())
            .collect()
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        self.for_each_of_any_shape(|row| row.check_shape().and_then(|()| visit(row)))
    }

    pub(super) fn for_each_of_any_shape(
        &self,
        mut visit: impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<()> {
        self.visit(|row| visit(row).map(ControlFlow::Continue))
    }

    /// Goes through the rows, without blank ones and repeats of the header.
    fn visit(&self, mut visit: impl FnMut(Row<'_>) -> Result<ControlFlow<()>>) -> Result<()> {
        let line_ends = |text: &str| text.bytes().filter(|&byte| byte == b'\n').count();
        let (above, body) = self.text.split_at(self.layout.start);
        let (mut rows, mut cells) = (reader(body, self.layout.delimiter), StringRecord::new());
        let (mut next_line, mut start) = (1 + line_ends(above), 0);
        while rows
            .read_record(&mut cells)
            .map_err(|error| FileError::at(&self.path, next_line, error))?
        {
            let with_blanks = body.get(start..offset(&rows)).unwrap_or("");
            let written = with_blanks.trim_start_matches('\n');
            let row = Row {
                sheet: self,
                cells: &cells,
                written: written.trim_end(),
                line: next_line + with_blanks.len() - written.len(),
            };
            (next_line, start) = (row.line + line_ends(written), offset(&rows));
            if cells.iter().all(|cell| unwrapped(cell).is_empty()) || cells == self.layout.header {
                continue;
            }
            if visit(row)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl Row<'_> {
    pub(super) fn check_shape(&self) -> Result<()> {
        let (Layout { header, delimiter, .. }, written) = (&self.sheet.layout, self.written);
        let width = header.len()
            - header.iter().rev().take_while(|heading| heading.trim().is_empty()).count();
        // A cell may hold a line break, but not what looks like another row.
        let is_row =
            |line: &str| line.bytes().filter(|byte| byte == delimiter).count() + 1 >= width;
        if written.contains('\n')
            && (written.matches('"').count() % 2 == 1
                || self.cells.iter().any(|cell| cell.lines().skip(1).any(is_row)))
        {
            return Err(self.error("a quotation mark is not closed"));
        }
        if self.cells.iter().skip(width).any(|cell| !cell.trim().is_empty()) {
            let delimiter = char::from(*delimiter);
            return Err(self.error(format!("the row has more cells than the header; put a cell that holds {delimiter:?} in quotes")));
        }
        Ok(())
    }

    pub(super) fn error(&self, cause: impl Display) -> FileError {
        FileError::at(&self.sheet.path, self.line, cause)
    }

    /// An error about one cell; `cause` starts with its value.
    pub(super) fn bad(&self, column: usize, cause: impl Display) -> FileError {
        self.error(format!("the {} {cause}", self.sheet.columns[column].names[0]))
    }

    /// What the file calls a column; empty if it has none.
    pub(super) fn heading(&self, column: usize) -> &str {
        self.sheet.layout.places[column].map_or("", |place| self.sheet.layout.header[place].trim())
    }

    /// Empty if the sheet or the row has no such column.
    pub(super) fn text(&self, column: usize) -> &str {
        self.sheet.layout.places[column].map_or("", |place| self.cell(place))
    }

    /// By its place. Empty if the row is shorter.
    pub(super) fn cell(&self, place: usize) -> &str {
        self.cells.get(place).map_or("", unwrapped)
    }

    pub(super) fn width(&self) -> usize {
        self.cells.len()
    }

    pub(super) fn amount(&self, column: usize) -> Result<Option<Amount>> {
        self.amount_in(column, self.text(column))
    }

    /// Reads a part of a column's cell.
    pub(super) fn amount_in(&self, column: usize, number: &str) -> Result<Option<Amount>> {
        let read = || numbers::amount(number, self.sheet.mark, self.sheet.layout.delimiter);
        (!number.is_empty()).then(|| read().map_err(|cause| self.bad(column, cause))).transpose()
    }
}
