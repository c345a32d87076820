//! Prints a list as its pages come, so that one of any length takes little memory.

use std::io::{self, Write};

use anyhow::Result;
use comfy_table::{ColumnConstraint, Width};
use serde_json::Value;

use super::output::{self, Output};
use super::remote::Remote;

pub(super) struct Listing<'a> {
    /// It ends in `?` or `&`.
    pub(super) path: &'a str,
    pub(super) most: Option<usize>,
    /// The keys that a table shows, and what is said in its place if the list is empty.
    pub(super) columns: &'a [&'a str],
    pub(super) none: &'a str,
}

impl Listing<'_> {
    /// A reader that has gone away, like `head`, is no error.
    pub(super) fn print(&self, remote: &Remote, output: Output) -> Result<()> {
        let mut to = io::BufWriter::new(io::stdout().lock());
        let written = match output.json {
            true => self.json(remote, &mut to),
            false => self.table(remote, &mut to),
        };
        let is_gone = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
        match written.and_then(|()| Ok(to.flush()?)) {
            Err(error) if error.downcast_ref().is_some_and(is_gone) => Ok(()),
            outcome => outcome,
        }
    }

    fn json(&self, remote: &Remote, to: &mut impl Write) -> Result<()> {
        let (start, mut is_empty) = ("{\n  \"items\": [", true);
        remote.pages(self.path, self.most, |page| {
            for item in page {
                let before = if std::mem::take(&mut is_empty) { start } else { "," };
                write!(to, "{before}{}", format!("\n{item:#}").replace('\n', "\n    "))?;
            }
            Ok(())
        })?;
        Ok(writeln!(to, "{}]\n}}", if is_empty { start } else { "\n  " })?)
    }

    /// A column grows when a later page needs that.
    fn table(&self, remote: &Remote, to: &mut impl Write) -> Result<()> {
        let mut widths: Vec<u16> = Vec::new();
        remote.pages(self.path, self.most, |page| {
            if page.is_empty() {
                return Ok(());
            }
            let headings = if widths.is_empty() { self.columns } else { &[] };
            let row =
                |item: &Value| self.columns.iter().map(|key| output::text(&item[key])).collect();
            let mut table = output::layout(headings, page.iter().map(row));
            widths.resize(self.columns.len(), 0);
            for (width, own) in widths.iter_mut().zip(table.column_max_content_widths()) {
                *width = own.saturating_add(output::GAP).max(*width);
            }
            table.set_constraints(
                widths.iter().map(|own| ColumnConstraint::Absolute(Width::Fixed(*own))),
            );
            Ok(writeln!(to, "{}", table.trim_fmt())?)
        })?;
        Ok(if widths.is_empty() { writeln!(to, "{}", self.none) } else { Ok(()) }?)
    }
}
