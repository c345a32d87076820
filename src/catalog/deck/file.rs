//! One file of a deck: its sheet, its table, and the notes around that.

use super::assembly::Dropped;
use super::headings::{Heading, Meaning};
use super::layout::Layout;
use super::looks::{Look, Shape};
use super::options::Role;
use super::rows::Rows;
use super::status::Status;
use super::unread::Unread;
use super::{ColumnSummary, Findings, Setting, first_release, money};
use crate::catalog::currencies::Denomination;
use crate::catalog::sheet::{Row, Sheet};
use crate::catalog::workbook;
use crate::files::{FileError, Result, text};
use crate::rating::Deck;

pub(super) struct Read {
    pub(super) deck: Deck,
    pub(super) dropped: Dropped,
    pub(super) columns: Vec<ColumnSummary>,
    pub(super) unread: Vec<String>,
    pub(super) currency: Denomination,
    /// It has only what release 0.1 read in the same way.
    pub(super) is_plain: bool,
}

/// The lines of a file from its header on, for a message.
fn first_rows(text: &str, layout: Option<&Layout>) -> String {
    let header = layout.map_or(0, |own| {
        let above = text[..own.start].trim_end_matches('\n');
        if own.has_header { above.rfind('\n').map_or(0, |at| at + 1) } else { own.start }
    });
    let shown = |line: &str| {
        format!(
            "  {}\n",
            line.replace('\t', " | ")
                .replace(char::is_control, " ")
                .chars()
                .take(160)
                .collect::<String>()
        )
    };
    let lines = text[header..].lines().filter(|line| !line.trim().is_empty()).take(4);
    format!("The table begins:\n{}", lines.map(shown).collect::<String>())
}

/// The text of a file, or of the sheet of a workbook that has the rates.
fn choose_text(
    bytes: &[u8],
    setting: Setting<'_>,
    findings: &mut Findings,
) -> std::result::Result<String, String> {
    let Setting { options, unit, config, .. } = setting;
    let Some(mut sheets) = workbook::sheets(bytes)? else {
        if options.sheet.is_some() {
            findings.warn("it is no workbook, so the key sheet has no effect".into());
        }
        return text::decode(bytes, None);
    };
    let names = |places: &[usize]| {
        places.iter().map(|own| format!("{:?}", sheets[*own].0)).collect::<Vec<_>>().join(", ")
    };
    let all: Vec<_> = (0..sheets.len()).collect();
    let fits = |place: &usize| match &options.sheet {
        Some(name) => sheets[*place].0.trim().eq_ignore_ascii_case(name.trim()),
        None if all.len() == 1 => true,
        None => Layout::find(&sheets[*place].1, options, unit, config.node.currency).is_some_and(
            |own| {
                let is_for_others = own
                    .heading(Role::Rate)
                    .and_then(|rate| rate.per)
                    .is_some_and(|per| per.0 != unit);
                own.is_whole() && own.lacks.is_none() && !is_for_others
            },
        ),
    };
    let (fitting, others): (Vec<_>, Vec<_>) = all.iter().copied().partition(fits);
    let [place] = fitting[..] else {
        let likely = fitting.first().or(all.first()).ok_or("the workbook is empty")?;
        let line = setting.line_with(&format!("sheet = {}", names(&[*likely])));
        return Err(format!("it has the sheets {}; choose one, like this:\n  {line}", names(&all)));
    };
    if options.sheet.is_none() && !others.is_empty() {
        findings.warn(format!(
            "the sheets {} are not read; to say that this is right, add to the deck: sheet = {}",
            names(&others),
            names(&fitting)
        ));
    }
    Ok(sheets.swap_remove(place).1)
}

fn find_layout(text: &str, setting: Setting<'_>) -> Result<Layout> {
    let Setting { options, unit, config, path, .. } = setting;
    let layout = Layout::find(text, options, unit, config.node.currency);
    let cause = match &layout {
        Some(Layout { lacks: Some(name), .. }) => format!("it has no column {name}"),
        Some(own) if own.is_whole() && !own.has_words_as_rates() => {
            return layout.ok_or_else(|| FileError::new(path, ""));
        }
        Some(own) if own.place(Role::Prefix).is_some() => {
            "it is not clear which column has the rate".into()
        }
        Some(_) => "it is not clear which columns have the prefix and the rate".into(),
        None if text.trim().is_empty() => {
            return Err(FileError::new(path, "the deck has no rates"));
        }
        None => "no table of prefixes and rates is found in it".into(),
    };
    let keys = layout
        .as_ref()
        .map_or("columns = { prefix = 1, rate = 2 }".into(), |own| own.as_keys(options, &[]));
    let (rows, line) = (first_rows(text, layout.as_ref()), setting.line_with(&keys));
    Err(FileError::new(
        path,
        format!(
            "{cause}. {rows}Name the columns by their headings or numbers, like this:\n  {line}"
        ),
    ))
}

/// Whether a row is a sentence or a subheading, and no damaged rate.
fn is_note(row: &Row<'_>, layout: &Layout) -> bool {
    let cell = |role| layout.place(role).map_or("", |place| row.cell(place));
    let has_digits = |text: &str| text.contains(|own: char| own.is_ascii_digit());
    let is_words = |text: &str| {
        let is_word = |word: &&str| word.chars().filter(|own| own.is_alphabetic()).count() > 2;
        let is_sentence = text.contains(' ')
            && text.split(' ').next().is_some_and(|first| first.len() > 4 && is_word(&first));
        !has_digits(text) || is_sentence || text.split_whitespace().filter(is_word).count() > 1
    };
    cell(Role::Prefix) != "*"
        && [Role::Prefix, Role::Country, Role::Rate, Role::Interstate]
            .map(cell)
            .into_iter()
            .all(is_words)
}

/// A decimal comma without quotes makes two cells of one, and the last may be empty.
fn check_comma(row: &Row<'_>, layout: &Layout, findings: &mut Findings) {
    let is_digits = |place| Look::of(row.cell(place)).has(Shape::Whole);
    if let Some(place) = layout
        .place(Role::Rate)
        .filter(|_| layout.delimiter == b',' && row.width() > layout.header.len())
        && is_digits(place)
        && is_digits(place + 1)
    {
        let cause = format!(
            "the row has more cells than the header; if its rate is {},{} put that in quotes",
            row.cell(place),
            row.cell(place + 1)
        );
        findings.doubt_at(row, "comma", cause);
    }
}

fn check_headings(
    layout: &Layout,
    Setting { options, unit, .. }: Setting<'_>,
    findings: &mut Findings,
) {
    let rate = layout.heading(Role::Rate).filter(|_| !options.columns.contains_key(&Role::Rate));
    match rate.map(|own| (&own.text, own.per)) {
        Some((text, Some((own, _)))) if own != unit => findings.doubt(format!(
            "the prices under {text:?} are not for what the tariff counts; to take them all the same, name that column in columns"
        )),
        Some((text, Some((_, per)))) if options.per.is_some_and(|own| own.0 != per) => {
            findings.warn(format!("the heading {text:?} and the key per differ; the key counts"));
        }
        Some((text, None)) if layout.has_header && rate.is_some_and(|own| !own.names_terms()) => {
            findings.warn(format!("the column {text:?} is taken as the rate by its cells alone; name it in columns"));
        }
        _ => {}
    }
    if layout.place(Role::PreviousRate).is_some() && layout.place(Role::Effective).is_none() {
        findings.warn(
            "the previous rates are not used, since no column says when the new ones begin".into(),
        );
    }
    if layout.has_rates_above {
        findings.warn("a row above the header has numbers like a rate's, and is not read".into());
    }
}

pub(super) fn read(bytes: &[u8], setting: Setting<'_>, findings: &mut Findings) -> Result<Read> {
    let text = choose_text(bytes, setting, findings)
        .map_err(|cause| FileError::new(setting.path, cause))?;
    let layout = find_layout(&text, setting)?;
    let shown = first_rows(&text, Some(&layout));
    let sheet = Sheet::laid_out(
        (setting.path, text),
        layout.delimiter,
        layout.header.clone(),
        layout.start,
    );
    check_headings(&layout, setting, findings);
    let (mut rows, mut unread) =
        (Rows::new(&sheet, &layout, setting, findings)?, Unread::new(&layout, setting));
    let (mut notes, mut noted, mut closing, mut has_rates) = (Vec::new(), None, None, false);
    sheet.for_each_of_any_shape(|row| {
        if !is_note(&row, &layout) {
            has_rates = true;
            if let Some(line) = closing {
                findings.doubt(format!("line {line} seems to close the codes below it; give them a column of statuses, or delete that line"));
            }
            row.check_shape()?;
            check_comma(&row, &layout, findings);
            unread.watch(&row);
            return rows.read(&row, findings);
        }
        let cells: Vec<String> =
            (0..row.width().min(64)).map(|place| row.cell(place).into()).collect();
        let is_heading = |meaning| {
            let mut short = cells.iter().filter(|own| own.len() < 25);
            short.position(|own| Heading::new(own, setting.config.node.currency).has(&[meaning]))
        };
        if is_heading(Meaning::Code)
            .zip(is_heading(Meaning::Price))
            .is_some_and(|(one, other)| one != other)
        {
            return Err(
                row.error("another table begins here; give it a file and a deck of its own")
            );
        } else if cells.iter().any(|own| {
            own.lines().skip(1).any(|line| line.starts_with(|own: char| own.is_ascii_digit()))
        }) {
            row.check_shape()?;
        }
        let is_subheading = cells.iter().filter(|own| !own.is_empty()).count() == 1;
        let status = Status::of_words(&cells.concat()).filter(|own| is_subheading && *own != Status::Open);
        closing = closing.or(status.map(|_| row.line));
        noted = noted.or(Some(money::named_in(&cells, setting)).filter(|own| own.is_named()));
        notes.push(row.line);
        Ok(())
    })?;
    if !has_rates {
        return Err(FileError::new(setting.path, "the deck has no rates"));
    }
    if !notes.is_empty() {
        let lines: Vec<_> = notes.iter().take(10).map(usize::to_string).collect();
        let more = if notes.len() > lines.len() { " and more" } else { "" };
        findings.warn(format!(
            "what has neither a prefix nor a rate is not read: line {}{more}",
            lines.join(", ")
        ));
    }
    if let Some(noted) = noted.filter(|_| rows.money.is_unnamed()) {
        let (times, by) = rows.money.worth(noted, findings);
        if times != by {
            findings.doubt(format!("a note gives the prices in {noted}; add currency = \"{noted}\" to the deck, or currency = \"VU\""));
        }
    }
    rows.prefixes.finish(findings);
    let read = || layout.columns.iter().filter_map(|own| Some((own.role?, own)));
    let is_old = |(role, own): (Role, &super::layout::Column)| {
        first_release::rank(role, &own.heading.text).is_some()
    };
    let is_plain = read().all(is_old)
        && !(rows.money.has_converted() || rows.prefixes.has_changed || rows.has_barred);
    let columns = read()
        .map(|(role, own)| ColumnSummary { column: own.name.to_string(), read_as: role })
        .collect();
    let currency = rows.money.named();
    if !setting.options.exchange.is_empty() && currency.currency.is_none() {
        findings.doubt("it names no currency, so exchange has no effect; add to the deck which it is in, like currency = \"EUR\"".into());
    }
    let (deck, dropped) = rows.finish();
    Ok(Read { deck, dropped, currency, columns, unread: unread.finish(&shown, findings), is_plain })
}
