//! Columns that are not read. Each is named, and one that would bear on prices stops the deck.

use super::headings::Meaning;
use super::layout::{Column, Layout};
use super::looks::{Look, Shape, is_blank};
use super::options::Role;
use super::status::{self, Status};
use super::{Findings, Setting};
use crate::catalog::currencies;
use crate::catalog::sheet::Row;

pub(super) struct Unread<'a> {
    layout: &'a Layout,
    setting: Setting<'a>,
    /// Those that nothing has spoken against yet, each with its cell in the row before.
    watched: Vec<(usize, String)>,
    /// Each with the line and the cell that speak against it.
    pub(super) doubtful: Vec<(usize, usize, String)>,
}

impl<'a> Unread<'a> {
    pub(super) fn new(layout: &'a Layout, setting: Setting<'a>) -> Self {
        // Whoever has named the column for a role has decided against its rivals.
        let is_settled = |own: &Column| {
            own.rival_of.is_some_and(|role| {
                setting.options.columns.contains_key(&role) || role == Role::Destination
            })
        };
        let is_watched = |own: &Column| {
            own.role.is_none() && !own.is_ignored && !own.heading.is_trivia() && !is_settled(own)
        };
        let watched = layout.columns.iter().enumerate().filter(|(_, own)| is_watched(own));
        Self {
            layout,
            setting,
            watched: watched.map(|own| (own.0, String::new())).collect(),
            doubtful: Vec::new(),
        }
    }

    fn matters(&self, column: &Column, cell: &str, row: &Row<'_>) -> bool {
        let is_zero = cell.contains('0')
            && !cell.contains(|own: char| own.is_ascii_digit() && own != '0')
            && cell.len() < 16;
        let is_copy = |(place, own): (usize, &Column)| {
            let is_akin = column.rival_of.is_none_or(|role| own.role == Some(role));
            own.role.is_some() && is_akin && row.cell(place) == cell
        };
        if is_blank(cell) || self.layout.columns.iter().enumerate().any(is_copy) {
            return false;
        }
        let (look, heading) = (Look::of(&cell[..cell.floor_char_boundary(100)]), &column.heading);
        if look.has(Shape::Status) || column.rival_of == Some(Role::Status) {
            return Status::of_cell(cell) != Some(Status::Open);
        }
        if status::speaks_of_an_end(cell) {
            return true;
        }
        let is_currency = iso_currency::Currency::from_code(cell)
            .is_some_and(|own| currencies::COMMON.contains(&own));
        let is_unit = heading.has(&[Meaning::Condition])
            && cell.to_lowercase().trim_start_matches("per ").starts_with("sec");
        if is_currency || is_unit || ["UTC", "GMT"].iter().any(|own| cell.starts_with(own)) {
            return true;
        }
        let is_for_others = heading.per.is_some_and(|(unit, _)| unit != self.setting.unit);
        let is_neutral = match status::flag(cell) {
            Some(is_set) if heading.has(&[Meaning::Enabled]) => return !is_set,
            Some(is_set) if heading.has(&[Meaning::Barred, Meaning::Withdrawn]) => return is_set,
            Some(true) if heading.has(&[Meaning::Step]) => return true,
            _ => {
                (is_zero && column.rival_of != Some(Role::Rate))
                    || heading.has(&[Meaning::Status])
                    || is_for_others
            }
        };
        let is_counted =
            [Shape::Number, Shape::Whole, Shape::Code].iter().any(|shape| look.has(*shape))
                || cell.contains(':');
        let names_terms = heading.names_terms() || !self.layout.has_header;
        !is_neutral
            && ((names_terms && is_counted)
                || [Shape::Fraction, Shape::Steps, Shape::Date]
                    .iter()
                    .any(|shape| look.has(*shape)))
    }

    pub(super) fn watch(&mut self, row: &Row<'_>) {
        let mut watched = std::mem::take(&mut self.watched);
        watched.retain_mut(|(place, last)| {
            let (cell, column) = (row.cell(*place), &self.layout.columns[*place]);
            if cell == last
                && !cell.contains(|own: char| own.is_ascii_digit() && own != '0')
                && column.rival_of.is_none()
            {
                return true;
            }
            cell.clone_into(last);
            let matters = self.matters(column, cell, row);
            self.doubtful
                .extend(matters.then(|| (*place, row.line, cell.chars().take(40).collect())));
            !matters
        });
        self.watched = watched;
    }

    /// Gives the headings of all that are not read.
    pub(super) fn finish(&self, first_rows: &str, findings: &mut Findings) -> Vec<String> {
        let Self { layout, doubtful, .. } = self;
        let places: Vec<_> = doubtful.iter().map(|(place, ..)| *place).collect();
        if !places.is_empty() {
            let described = doubtful.iter().map(|(place, line, cell)| {
                let Column { name, rival_of, .. } = &layout.columns[*place];
                let rival = rival_of.map(|role| format!(", and could be the {} too", role.name()));
                format!(
                    "the column {name} is not read, but has {cell:?} on line {line}{}",
                    rival.unwrap_or_default()
                )
            });
            findings.doubt(format!(
                "{}. Ignore it, or give it a role in columns, such as startup, first, step, effective, until, origin or status. {first_rows}To ignore it, write:\n  {}",
                described.collect::<Vec<_>>().join("; "),
                self.setting.line_with(&layout.as_keys(self.setting.options, &places))
            ));
        }
        let is_there = |own: &Column| !own.heading.text.is_empty() || !own.look.has(Shape::Empty);
        let unread = || {
            layout.columns.iter().enumerate().filter(|(_, own)| own.role.is_none() && is_there(own))
        };
        let harmless = unread().filter(|(place, own)| !own.is_ignored && !places.contains(place));
        let names = harmless.map(|(_, own)| own.name.to_string()).collect::<Vec<_>>().join(", ");
        if !names.is_empty() {
            findings.warn(format!("these columns are not read; to say that this is right, add to the deck: ignore = [{names}]"));
        }
        let heading = |(place, own): (usize, &Column)| match own.heading.text.is_empty() {
            true => format!("column {}", place + 1),
            false => own.heading.text.clone(),
        };
        unread().map(heading).collect()
    }
}
