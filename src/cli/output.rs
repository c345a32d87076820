//! Tables for people, and JSON for programs.

use std::fmt::Display;
use std::io::Write;
use std::sync::OnceLock;

use comfy_table::{Table, presets};
use regex_lite::Regex;
use serde_json::Value;

use crate::model::{Amount, Currency};

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) json: bool,
}

impl Output {
    pub(super) fn show(self, value: &Value, for_people: impl FnOnce(&Value) -> String) {
        if self.json { say(format_args!("{value:#}")) } else { say(in_currency(for_people(value))) }
    }
}

/// The currency of which one VU is one unit, if the configuration has such.
static CURRENCY: OnceLock<&'static str> = OnceLock::new();

pub(super) fn name_amounts(currency: Currency) {
    if currency.per_unit == Amount::ONE {
        let _ = CURRENCY.set(currency.name());
    }
}

/// The server's sentences name amounts in VU. Where that is the currency, people read its code.
pub(super) fn in_currency(text: String) -> String {
    match CURRENCY.get().zip(Regex::new(r"(\d) VU\b").ok()) {
        Some((code, amount)) => amount.replace_all(&text, format!("$1 {code}")).into(),
        None => text,
    }
}

/// Prints a line. A reader that has gone away, like `head`, is no error.
pub(super) fn say(line: impl Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

pub(super) fn warn(line: impl Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Those that an answer of the server has.
pub(super) fn warnings(answer: &Value) {
    items(&answer["warnings"]).iter().for_each(|own| warn(format_args!("warning: {}", lines(own))));
}

/// The same as [`text`], with its line breaks.
pub(super) fn lines(value: &Value) -> String {
    let lines = value.as_str().unwrap_or("").lines();
    lines.map(|line| text(&line.into())).collect::<Vec<_>>().join("\n")
}

/// A value as plain text, in which nothing that a peer sent can steer the terminal.
pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::String(text) => text.replace(char::is_control, "\u{fffd}"),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

/// A time to the second.
pub(super) fn time(value: &Value) -> String {
    let text = text(value);
    text.split_once('.').map_or(text.clone(), |(seconds, _)| format!("{seconds}Z"))
}

pub(super) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Between columns.
pub(super) const GAP: u16 = 2;

pub(super) fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    layout(headings, rows).trim_fmt()
}

pub(super) fn layout(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Table {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    if !headings.is_empty() {
        table.set_header(headings.iter().map(|heading| heading.to_uppercase().replace('_', " ")));
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, GAP));
    }
    table
}

/// A row for each object, and a column for each key.
pub(super) fn columns(objects: &[Value], keys: &[&str]) -> String {
    table(keys, objects.iter().map(|object| keys.iter().map(|key| text(&object[key])).collect()))
}

/// A row for each key of one object.
pub(super) fn fields(object: &Value, keys: &[&str]) -> String {
    table(&[], keys.iter().map(|key| vec![key.replace('_', " "), text(&object[key])]))
}

/// The reasoning in the lines of a charge.
pub(super) fn reasons(lines: &Value) -> Vec<(String, String)> {
    let details = items(lines).iter().flat_map(|line| items(&line["details"]));
    details.map(|detail| (text(&detail["amount"]), text(&detail["reason"]))).collect()
}
