//! OpenDocument sheets, cell by cell. `calamine` would hold all cells twice, with every repeat.

use std::io::BufRead;

use quick_xml::events::{BytesStart, Event};

use super::{Result, Sheets, number};

/// A row's cells, with their repeats.
const COLUMNS: u32 = 16_384;

#[derive(Default)]
struct Cell {
    repeats: u32,
    /// It has a number or a date, so the text that shows it does not count.
    has_value: bool,
    text: String,
    /// The rows that it is merged over.
    rows: u32,
}

fn attributes(element: &BytesStart<'_>, mut visit: impl FnMut(&str, &str)) {
    for attribute in element.attributes().with_checks(false).flatten() {
        visit(attribute.key.local_name().as_ref(), &attribute.value);
    }
}

impl Cell {
    fn of(element: &BytesStart<'_>) -> Self {
        let (mut cell, mut currency) = (Self { repeats: 1, ..Self::default() }, String::new());
        attributes(element, |name, value| match name {
            "number-columns-repeated" => cell.repeats = value.parse().unwrap_or(1),
            "number-rows-spanned" => cell.rows = value.parse().unwrap_or(1),
            "value" => cell.text = value.parse().map_or(value.into(), number),
            "date-value" => cell.text = value.trim_end_matches("T00:00:00").into(),
            "boolean-value" => cell.text = value.into(),
            "currency" => currency = value.into(),
            _ => {}
        });
        Self { has_value: !cell.text.is_empty(), text: cell.text + &currency, ..cell }
    }
}

pub(super) fn read(content: impl BufRead, sheets: &mut Sheets) -> Result<()> {
    let (mut reader, mut buffer) = (quick_xml::Reader::from_reader(content), Vec::new());
    reader.config_mut().expand_empty_elements = true;
    let (mut row, mut repeats, mut cells) = (0_u32, 1, Vec::<Cell>::new());
    let (mut in_text, mut in_comment) = (false, false);
    loop {
        buffer.clear();
        let event = reader.read_event_into(&mut buffer).map_err(|error| error.to_string())?;
        let has_room = cells.len() < COLUMNS as usize;
        let mut add = |text: &str| {
            let open = cells.last_mut().filter(|cell| !cell.has_value && !in_comment);
            open.into_iter().for_each(|cell| cell.text.push_str(text));
        };
        match event {
            Event::Text(text) if in_text => add(&text),
            Event::GeneralRef(name) if in_text => {
                add(&quick_xml::escape::unescape(&format!("&{};", &*name)).unwrap_or_default())
            }
            Event::Start(element) => match element.local_name().as_ref() {
                "table" => {
                    let mut named = String::new();
                    attributes(&element, |name, value| {
                        named += if name == "name" { value } else { "" }
                    });
                    sheets.begin(&named)?;
                    row = 0;
                }
                "table-row" => {
                    repeats = 1;
                    attributes(&element, |name, value| {
                        if name == "number-rows-repeated" {
                            repeats = value.parse().unwrap_or(1);
                        }
                    });
                }
                "table-cell" | "covered-table-cell" if has_room => {
                    cells.push(Cell::of(&element));
                }
                "p" => in_text = true,
                "s" | "tab" => add(" "),
                "annotation" => in_comment = true,
                _ => {}
            },
            Event::End(element) => match element.local_name().as_ref() {
                "p" => {
                    add("\n");
                    in_text = false;
                }
                "annotation" => in_comment = false,
                "table-row" => {
                    put_row(&cells, row..row.saturating_add(repeats), sheets)?;
                    row = row.saturating_add(repeats);
                    cells.clear();
                }
                _ => {}
            },
            Event::Eof => return Ok(()),
            _ => {}
        }
    }
}

fn put_row(cells: &[Cell], rows: std::ops::Range<u32>, sheets: &mut Sheets) -> Result<()> {
    let (mut filled, mut column) = (Vec::new(), 0_u32);
    for Cell { repeats, text, rows: spanned, .. } in cells {
        sheets.merge((rows.start, column), rows.start.saturating_add(spanned.saturating_sub(1)));
        let end = column.saturating_add(*repeats).min(COLUMNS);
        if !text.trim().is_empty() {
            filled.extend((column..end).map(|column| (column, text.trim())));
        }
        column = end;
    }
    for row in rows.take_while(|_| !filled.is_empty()) {
        filled.iter().try_for_each(|(column, text)| sheets.put((row, *column), text))?;
    }
    Ok(())
}
