//! A row's prefixes, as whole international ones.

use rustc_hash::FxHashSet;

use super::area_codes::State;
use super::codes::{self, Kind};
use super::headings::Meaning;
use super::layout::Layout;
use super::options::Role;
use super::{Findings, Setting};
use crate::catalog::sheet::Row;
use crate::files::Result;
use crate::rating::Prefix;

pub(super) struct Prefixes<'a> {
    setting: Setting<'a>,
    layout: &'a Layout,
    /// The column of countries has digits that the prefixes lack.
    joins_country: bool,
    /// Of the row before. A sheet may name it only once.
    country: String,
    is_north_american: bool,
    /// While all prefixes could be area codes with exchanges: the first two digits of each.
    seem_north_american: Option<FxHashSet<String>>,
    /// Some cell was more than plain digits, or has got more.
    pub(super) has_changed: bool,
}

impl<'a> Prefixes<'a> {
    pub(super) fn new(layout: &'a Layout, setting: Setting<'a>) -> Self {
        let first = |row: &[String], role, kind| {
            codes::read(row.get(layout.place(role)?)?, kind).ok()?.into_iter().next()
        };
        let pairs = layout.sample.iter().filter_map(|row| {
            let written = row.get(layout.place(Role::Prefix)?)?.trim_start_matches(['+', '0']);
            Some((written, first(row, Role::Country, Kind::Whole)?))
        });
        let has_blanks = pairs.clone().any(|(own, _)| own.is_empty());
        let telling =
            pairs.filter(|(own, country)| !own.is_empty() && (own != country || !has_blanks));
        let has_country: Vec<_> = telling.map(|(own, country)| own.starts_with(&country)).collect();
        let headings =
            || [Role::Prefix, Role::Country].into_iter().filter_map(|role| layout.heading(role));
        let has_npa = headings().any(|own| own.has(&[Meaning::Npa]));
        let is_area = headings().any(|own| own.has(&[Meaning::Area, Meaning::Nxx]));
        let agreeing = has_country.iter().filter(|has| **has).count();
        let are_whole =
            !has_npa && agreeing * 10 > has_country.len() * 9 && !(is_area && agreeing < 3);
        let signs = [Meaning::Interstate, Meaning::Intrastate, Meaning::Exchange];
        let is_national = |row: &&Vec<String>| {
            first(row, Role::Prefix, Kind::NorthAmerican)
                .is_some_and(|own| State::of_national(&own).is_some())
        };
        let is_by_state =
            layout.columns.iter().any(|own| {
                own.heading.has(&signs) || own.heading.text.eq_ignore_ascii_case("state")
            }) && layout.sample.iter().filter(is_national).count() * 10 > layout.sample.len() * 9;
        let is_told = setting.options.country_code.is_some();
        Self {
            setting,
            layout,
            joins_country: layout.place(Role::Country).is_some() && !are_whole,
            is_north_american: !is_told && (has_npa || is_by_state),
            seem_north_american: (!is_told && !has_npa && !is_by_state).then(FxHashSet::default),
            has_changed: false,
            country: String::new(),
        }
    }

    /// The digits that the row's cells give.
    fn written(
        &self,
        row: &Row<'_>,
        findings: &mut Findings,
    ) -> std::result::Result<Vec<String>, String> {
        let cell = |role| self.layout.place(role).map_or("", |place| row.cell(place));
        let is_none = |own: &str| self.joins_country && ["0", "-"].contains(&own);
        let own = Some(cell(Role::Prefix)).filter(|own| !is_none(own)).unwrap_or("");
        let country = if self.joins_country && !own.is_empty() && own != "*" {
            &self.country
        } else {
            cell(Role::Country)
        };
        let is_national =
            self.is_north_american || self.setting.options.country_code.as_deref() == Some("1");
        let kind = if is_national { Kind::NorthAmerican } else { Kind::Whole };
        if country.is_empty() || own.is_empty() {
            return codes::read(if own.is_empty() { country } else { own }, kind);
        }
        let [country] = &codes::read(country, Kind::Whole)?[..] else {
            return Err(format!("{own:?} has several country codes beside it"));
        };
        if !self.joins_country {
            let all = codes::read(own, kind)?;
            if !all.iter().all(|own| own.starts_with(country)) {
                findings.doubt_at(
                    row,
                    "country",
                    format!(
                        "the prefix {own} lacks its country code {country}, which the others have"
                    ),
                );
            }
            return Ok(all);
        }
        let areas =
            codes::read(own, if country == "1" { Kind::NorthAmerican } else { Kind::Area })?;
        // Italian numbers keep their 0.
        if areas.iter().any(|area| area.starts_with('0')) && !["39", "378"].contains(&&**country) {
            findings.warn_at(
                row,
                "trunk",
                format!("the code {own} starts with 0, which is kept after the country code"),
            );
        }
        Ok(areas.iter().map(|area| format!("{country}{area}")).collect())
    }

    pub(super) fn of(&mut self, row: &Row<'_>, findings: &mut Findings) -> Result<Vec<Prefix>> {
        let Setting { options, config, .. } = self.setting;
        let bad = |cause| row.error(format!("the prefix {cause}"));
        let country = self
            .layout
            .place(Role::Country)
            .map(|place| row.cell(place))
            .filter(|own| !own.is_empty());
        country.into_iter().for_each(|own| own.clone_into(&mut self.country));
        let (written, mut all) = (self.written(row, findings).map_err(bad)?, Vec::new());
        let cell = |role| self.layout.place(role).map_or("", |place| row.cell(place));
        self.has_changed |= written.len() > 1 || self.joins_country;
        for own in &written {
            let exit =
                Some(config.numbering.international_prefix()).filter(|exit| exit.starts_with('0'));
            let digits = options
                .strip
                .as_deref()
                .or(exit)
                .and_then(|start| own.strip_prefix(start))
                .unwrap_or(own);
            let state = State::of_national(digits).filter(|_| options.country_code.is_none());
            let is_national =
                (self.is_north_american && !digits.is_empty() && !digits.starts_with('1'))
                    || state.is_some_and(|state| state.is_named_by(cell(Role::Destination)));
            let country =
                if is_national { "1" } else { options.country_code.as_deref().unwrap_or("") };
            let country =
                Some(country.trim_start_matches('+')).filter(|_| !own.is_empty()).unwrap_or("");
            self.seem_north_american
                .take_if(|_| is_national || state.is_none() || digits.len() == 7);
            self.seem_north_american
                .iter_mut()
                .for_each(|seen| _ = seen.insert(digits[..2].into()));
            self.has_changed |= !country.is_empty() || digits.len() < own.len();
            if country.is_empty() && digits.starts_with('0') {
                let cause = format!(
                    "the prefix {own} starts with 0, so no number in international form has it; see the deck's keys strip and country_code"
                );
                findings.warn_at(row, "national", cause);
            }
            let whole = if country.is_empty() {
                Prefix::new(digits)
            } else {
                Prefix::new(&format!("{country}{digits}"))
            };
            all.push(whole.ok_or_else(|| {
                bad(format!("{:?} is not up to 18 digits", format!("{country}{digits}")))
            })?);
        }
        Ok(all)
    }

    pub(super) fn finish(&self, findings: &mut Findings) {
        let way_out = "add country_code = \"1\" to the deck, or country_code = \"\" if they are international";
        let has_exchanges = self.layout.sample.iter().flatten().any(|cell| cell.len() == 6);
        match self.seem_north_american.as_ref().map_or(0, FxHashSet::len) {
            count @ 2.. if count >= if has_exchanges { 3 } else { 6 } => {
                findings.doubt(format!(
                    "all prefixes look North American, without their leading 1; {way_out}"
                ));
            }
            2.. if has_exchanges => {
                findings.warn(format!("the prefixes could be North American; {way_out}"))
            }
            _ => {}
        }
        let is_area = self
            .layout
            .heading(Role::Prefix)
            .is_some_and(|own| own.has(&[Meaning::Area]) && !own.has(&[Meaning::Country]));
        if is_area
            && self.layout.place(Role::Country).is_none()
            && !self.has_changed
            && self.setting.options.country_code.is_none()
        {
            findings.doubt("the area codes have no country; add country_code = \"41\" to the deck with theirs, or country_code = \"\" if they begin with it".into());
        }
    }
}
