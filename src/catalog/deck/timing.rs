//! When the rows of a deck are in force.

use rustc_hash::FxHashMap;

use super::layout::Layout;
use super::options::Role;
use super::{Findings, Setting};
use crate::catalog::dates::{self, DateOrder};
use crate::catalog::sheet::{Row, Sheet};
use crate::files::{FileError, Result};
use crate::model::{Time, Zone};

const ROLES: [Role; 2] = [Role::Effective, Role::Until];
/// Zones that a heading may name, but that have no fixed offset or mean several.
const VAGUE_ZONES: [&str; 10] =
    ["CET", "CEST", "BST", "EST", "EDT", "ET", "CST", "PST", "PT", "IST"];

pub(super) struct Timing<'a> {
    layout: &'a Layout,
    order: Option<DateOrder>,
    zone: Zone,
    /// What a title says, for rows without a date.
    titled: Option<Time>,
    /// For each of the two columns. Most rows of a deck have one of a few dates.
    known: [FxHashMap<String, Option<Time>>; 2],
}

impl<'a> Timing<'a> {
    pub(super) fn new(
        sheet: &Sheet,
        layout: &'a Layout,
        setting: Setting<'a>,
        findings: &mut Findings,
    ) -> Result<Self> {
        let Setting { options, config, path, now, .. } = setting;
        let places: Vec<_> = ROLES.into_iter().filter_map(|role| layout.place(role)).collect();
        let headings = || {
            ROLES
                .into_iter()
                .filter_map(|role| layout.heading(role))
                .map(|own| own.text.to_uppercase())
        };
        let titles = || layout.titles.iter().map(|cells| cells.join(" "));
        let named = headings().find_map(|own| {
            own.find("DD").zip(own.find("MM")).filter(|_| own.find("YY") > own.find("DD"))
        });
        let named =
            named.map(|(day, month)| if day < month { DateOrder::Dmy } else { DateOrder::Mdy });
        let order = options
            .dates
            .or(named)
            .map_or_else(|| sheet.find_at(&places, DateOrder::proven_by), |own| Ok(Some(own)))?;
        let mut zone = options
            .timezone
            .as_ref()
            .map(|name| name.parse())
            .transpose()
            .map_err(|cause| FileError::new(path, cause))?;
        for heading in headings() {
            let named = heading.find("UTC").or(heading.find("GMT"));
            zone = zone
                .or(named.and_then(|at| dates::fixed_zone(heading[at..].trim_end_matches(']'))));
            let is_vague = heading
                .split(|own: char| !own.is_alphabetic())
                .any(|word| VAGUE_ZONES.contains(&word));
            if zone.is_none() && (is_vague || named.is_some()) {
                findings.doubt(format!("the heading {heading:?} names a time zone; add it to the deck, like timezone = \"America/New_York\""));
            }
        }
        let is_about_times = |own: &String| ["TIME", "DATE"].iter().any(|word| own.contains(word));
        let mut zoned = titles().map(|own| own.to_uppercase()).filter(is_about_times);
        let zone = zone.or_else(|| {
            zoned.find_map(|own| {
                dates::fixed_zone(
                    own[own.find("UTC").or(own.find("GMT"))?..].trim_end_matches(['.', ' ']),
                )
            })
        });
        let zone = zone.unwrap_or_else(|| config.node.timezone.clone());
        let mut titled = None;
        for title in titles().filter(|_| layout.place(Role::Effective).is_none()) {
            let (lower, phrases) = (
                title.to_ascii_lowercase(),
                ["effective", "valid from", "valid as of", "start date", "apply from", "ltig ab"],
            );
            let Some(at) = phrases.iter().find_map(|own| lower.find(own)) else { continue };
            let words: Vec<_> = title[at..].split_whitespace().take(12).collect();
            let phrases = (1..words.len())
                .flat_map(|start| (start + 1..=words.len()).rev().map(move |end| start..end));
            let mut dates = phrases.map(|own| words[own].join(" ")).filter_map(|text| {
                let text = text.trim_end_matches(['.', ',', ')']);
                dates::read(text, order.or(DateOrder::proven_by(text)), &zone).ok()
            });
            match dates.next() {
                Some((time, _)) => titled = Some(time).filter(|time| now < *time),
                None => findings.warn(format!(
                    "no date is clear in the title {title:?}, so the rates apply at once"
                )),
            }
        }
        Ok(Self { layout, order, zone, titled, known: Default::default() })
    }

    /// From when and until when.
    pub(super) fn of(&mut self, row: &Row<'_>) -> Result<(Option<Time>, Option<Time>)> {
        let mut both = [None, None];
        for ((role, known), time) in ROLES.into_iter().zip(&mut self.known).zip(&mut both) {
            let Some(cell) = self.layout.place(role).map(|place| row.cell(place)) else { continue };
            if !known.contains_key(cell) {
                let read = match role {
                    // What takes effect at the end of time never does.
                    Role::Effective if cell.contains("9999") && dates::is_none(cell) => {
                        Ok(Some(Time::from_seconds(200_000_000_000)))
                    }
                    _ if dates::is_none(cell) => Ok(None),
                    Role::Effective => {
                        dates::read(cell, self.order, &self.zone).map(|(time, _)| Some(time))
                    }
                    _ => dates::end(cell, self.order, &self.zone).map(Some),
                };
                known.insert(
                    cell.into(),
                    read.map_err(|cause| row.error(format!("the {} date {cause}", role.name())))?,
                );
            }
            *time = known[cell];
        }
        match (both[0].or(self.titled), both[1]) {
            (Some(from), Some(until)) if until <= from => {
                Err(row.error("the rate ends before it takes effect"))
            }
            both => Ok(both),
        }
    }
}
