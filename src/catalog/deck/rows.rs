//! From the rows of a file to those of a deck.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::area_codes::State;
use super::assembly::{Assembly, Dropped};
use super::codes::{self, Kind};
use super::headings::{Meaning, steps_in};
use super::layout::Layout;
use super::looks::{both_steps, is_blank, whole};
use super::money::Money;
use super::options::Role;
use super::prefixes::Prefixes;
use super::status::{self, Status};
use super::timing::Timing;
use super::{Findings, Setting};
use crate::catalog::sheet::{Row, Sheet};
use crate::catalog::values::Count;
use crate::files::Result;
use crate::model::{Time, UnitPrice, Units};
use crate::rating::{Deck, DeckRow, Prefix};

/// Rates in one deck, after its lists and ranges are spelt out.
const RATES: usize = 5_000_000;
const ANY_CALLER: [&str; 10] =
    ["", "*", "all", "any", "row", "restofworld", "restoftheworld", "other", "others", "default"];

/// A prefix, an origin and a date.
type Key = (Prefix, Option<u32>, i64);

pub(super) struct Rows<'a> {
    setting: Setting<'a>,
    layout: &'a Layout,
    pub(super) money: Money<'a>,
    pub(super) prefixes: Prefixes<'a>,
    timing: Timing<'a>,
    /// What the rate's heading or a title says, for rows that have none.
    titled_steps: Option<(u64, u64)>,
    deck: Assembly,
    /// Each row's place and line, and whether it only withdraws.
    seen: FxHashMap<Key, (usize, usize, bool)>,
    /// The rates that held before a row's date, unless another row says.
    earlier: Vec<DeckRow>,
    dropped: Dropped,
    statuses: FxHashMap<String, Option<Status>>,
    origins: FxHashMap<String, Option<u32>>,
    /// Some row has been barred or withdrawn.
    pub(super) has_barred: bool,
}

impl<'a> Rows<'a> {
    pub(super) fn new(
        sheet: &Sheet,
        layout: &'a Layout,
        setting: Setting<'a>,
        findings: &mut Findings,
    ) -> Result<Self> {
        let titles = layout.titles.iter().map(|cells| cells.join(" ").to_lowercase());
        let mut about_steps = titles
            .filter(|own| ["billing", "billed", "increment"].iter().any(|word| own.contains(word)));
        Ok(Self {
            titled_steps: layout
                .heading(Role::Rate)
                .and_then(|own| own.steps)
                .or(about_steps.find_map(|own| steps_in(&own))),
            setting,
            layout,
            money: Money::new(sheet, layout, setting)?,
            prefixes: Prefixes::new(layout, setting),
            timing: Timing::new(sheet, layout, setting, findings)?,
            deck: Assembly::new(setting.options.per(setting.unit)),
            seen: FxHashMap::default(),
            earlier: Vec::new(),
            dropped: Dropped::default(),
            statuses: FxHashMap::default(),
            origins: FxHashMap::default(),
            has_barred: false,
        })
    }

    fn cell<'r>(&self, row: &'r Row<'_>, role: Role) -> &'r str {
        self.layout.place(role).map_or("", |place| row.cell(place))
    }

    fn rate_role(&self) -> Role {
        if self.layout.place(Role::Rate).is_some() { Role::Rate } else { Role::Interstate }
    }

    fn status(&mut self, row: &Row<'_>, findings: &mut Findings) -> Result<Status> {
        let (rate, word) = (self.cell(row, self.rate_role()), self.cell(row, Role::Status));
        let mut all = match rate.starts_with(char::is_alphabetic) {
            true if rate.eq_ignore_ascii_case("n/a") => Status::Barred,
            true => Status::of_words(rate).unwrap_or(Status::Open),
            false => Status::Open,
        };
        if !word.is_empty() {
            if !self.statuses.contains_key(word) {
                let told = self
                    .setting
                    .options
                    .statuses
                    .iter()
                    .find(|own| own.0.eq_ignore_ascii_case(word));
                self.statuses.insert(word.into(), told.map(|own| *own.1).or(Status::of_cell(word)));
            }
            all = all.max(self.statuses[word].unwrap_or_else(|| {
                let cause = format!("the status {word:?} is not known; add statuses = {{ {word:?} = \"open\" }} to the deck, or \"barred\" or \"dropped\"");
                findings.doubt_at(row, "status", cause);
                Status::Open
            }));
        }
        for (role, if_set, if_not) in [
            (Role::Barred, Status::Barred, Status::Open),
            (Role::Withdrawn, Status::Withdrawn, Status::Open),
            (Role::Enabled, Status::Open, Status::Barred),
        ] {
            let cell = self.cell(row, role);
            if !cell.is_empty() {
                let by_flag = status::flag(cell).map(|is_set| if is_set { if_set } else { if_not });
                let unclear = || {
                    row.error(format!("the {} cell {cell:?} is neither yes nor no", role.name()))
                };
                all = all.max(by_flag.or_else(|| Status::of_words(cell)).ok_or_else(unclear)?);
            }
        }
        Ok(all)
    }

    /// The first block and the step.
    fn steps(&self, row: &Row<'_>) -> Result<(Units, Units)> {
        let mut found = [None, None];
        for (place, role) in [Role::First, Role::Step].into_iter().enumerate() {
            let cell = self.cell(row, role);
            if is_blank(cell) {
                continue;
            }
            let is_minutes =
                self.layout.heading(role).is_some_and(|own| own.has(&[Meaning::Minute]));
            let factor = if is_minutes && !cell.contains(char::is_alphabetic) { 60 } else { 1 };
            let scaled = |count: u64| Some(count.saturating_mul(factor));
            match (cell.parse().ok().or_else(|| whole(cell)), both_steps(cell)) {
                (Some(count), _) => found[place] = scaled(count),
                (_, Some((first, step))) => found = [scaled(first), scaled(step)],
                _ => {
                    return Err(row.error(format!(
                        "the {} {cell:?} is not a whole number, or two like 30/6",
                        role.name()
                    )));
                }
            }
        }
        let count = |name, count: Option<u64>| {
            count
                .map(|own| {
                    Count::try_from(own).map_err(|cause| row.error(format!("the {name} {cause}")))
                })
                .transpose()
        };
        let Setting { options, unit, .. } = self.setting;
        let usual =
            self.money.per(Role::Rate).map_or(options.per(unit), |own| own.min(options.per(unit)));
        if let (Some((first, step)), [None, None], None) =
            (self.titled_steps, found, options.step.or(options.first))
        {
            found = [Some(first), Some(step)];
        }
        let step = count("step", found[1])?.or(options.step).map_or(usual, |step| step.0);
        let first = count("first", found[0].filter(|own| *own != 0))?.or(options.first);
        Ok((first.map_or(step, |first| first.0), step))
    }

    fn origin_of(
        &mut self,
        key: &str,
        digits: impl FnOnce() -> Option<Vec<String>>,
    ) -> Option<Option<u32>> {
        if !self.origins.contains_key(key) {
            let mut callers: Vec<_> =
                digits()?.iter().map(|own| Prefix::new(own)).collect::<Option<_>>()?;
            callers.sort_unstable();
            callers.dedup();
            self.origins.insert(key.into(), self.deck.origin(&callers));
        }
        self.origins.get(key).copied()
    }

    fn origin(&mut self, row: &Row<'_>) -> Result<Option<u32>> {
        let (cell, named) = (self.cell(row, Role::Origin), &self.setting.options.origins);
        let digits = || {
            let letters = cell.replace([' ', '-', '_'], "").to_lowercase();
            match named.iter().find(|own| own.0.eq_ignore_ascii_case(cell)) {
                Some((_, all)) => {
                    Some(all.iter().map(|own| own.trim_matches(['+', '*']).into()).collect())
                }
                None if ANY_CALLER.contains(&&*letters) || letters.starts_with("non") => {
                    Some(Vec::new())
                }
                None => codes::read(cell, Kind::Origin).ok(),
            }
        };
        self.origin_of(cell, digits).ok_or_else(|| {
            row.error(format!("the origin {cell:?} has no prefixes; add origins = {{ {cell:?} = [\"43\", \"49\"] }} to the deck, with those of its callers"))
        })
    }

    /// Asks for a price for each kind of caller: any, another state's and the prefix's own.
    fn prices(&mut self, row: &Row<'_>, findings: &mut Findings) -> Result<[Option<UnitPrice>; 3]> {
        let mut price = |role| self.money.price(row, role, findings);
        let (rate, inter, intra) =
            (price(Role::Rate)?, price(Role::Interstate)?, price(Role::Intrastate)?);
        // Carriers charge the dearer one if they cannot tell.
        let any = rate.or(inter.max(intra));
        any.ok_or_else(|| row.error("the rate is empty; write 0 if it is free, or barred"))?;
        Ok([any, inter.filter(|_| inter != any), intra.filter(|_| intra != inter.or(any))])
    }

    pub(super) fn read(&mut self, row: &Row<'_>, findings: &mut Findings) -> Result<()> {
        let (prefixes, status) = (self.prefixes.of(row, findings)?, self.status(row, findings)?);
        let (from, until) = match self.timing.of(row)? {
            // A code that is withdrawn with an end date has its rate until then.
            (_, Some(until)) if status == Status::Withdrawn => (Some(until), None),
            both => both,
        };
        if status == Status::Dropped {
            self.dropped.extend(prefixes.iter().map(|prefix| (*prefix, from.unwrap_or_default())));
            return Ok(());
        }
        let is_open = status == Status::Open;
        self.has_barred |= !is_open;
        // The rest of a barred row is often empty or zero.
        let (prices, steps) = (self.prices(row, findings), self.steps(row));
        let ([price, inter, intra], (first, step)) = match is_open {
            true => (prices?, steps?),
            false => (prices.unwrap_or_default(), steps.unwrap_or((Units::ONE, Units::ONE))),
        };
        let mut other = |role| match self.money.price(row, role, findings) {
            Err(_) if !is_open || role == Role::PreviousRate => Ok(None),
            read => read,
        };
        let (startup, first_price, previous) =
            (other(Role::Startup)?, other(Role::FirstRate)?, other(Role::PreviousRate)?);
        let (destination, origin) =
            (self.deck.destination(self.cell(row, Role::Destination)), self.origin(row)?);
        for prefix in prefixes {
            let first_price = first_price.filter(|_| is_open && first_price != price);
            let own = DeckRow {
                prefix,
                price,
                first,
                step,
                destination,
                startup,
                from,
                until,
                first_price,
                origin,
                is_held: None,
            };
            let before = previous
                .or(price.filter(|_| !is_open))
                .filter(|own| !own.is_zero() && from.is_some());
            self.earlier.extend(before.map(|_| DeckRow {
                price: before,
                from: None,
                until: from,
                ..own.clone()
            }));
            if is_open && inter.or(intra).is_some() {
                self.add_by_state(row, &own, [inter, intra])?;
            }
            self.add(
                row,
                DeckRow { price: price.filter(|_| is_open), ..own },
                status == Status::Withdrawn,
            )?;
        }
        Ok(())
    }

    fn add_by_state(
        &mut self,
        row: &Row<'_>,
        own: &DeckRow,
        prices: [Option<UnitPrice>; 2],
    ) -> Result<()> {
        let digits = own.prefix.to_string();
        let Some(area) = digits.strip_prefix('1').and_then(|rest| rest.get(..3)) else {
            return Ok(());
        };
        let state = || State::of(area).map_or(vec![area], |state| state.area_codes.clone());
        let origins = [
            self.origin_of("1", || Some(vec!["1".into()])),
            self.origin_of(&format!("\0{area}"), || {
                Some(state().iter().map(|own| format!("1{own}")).collect())
            }),
        ];
        for (price, origin) in prices.into_iter().zip(origins).filter(|(price, _)| price.is_some())
        {
            self.add(row, DeckRow { price, origin: origin.flatten(), ..own.clone() }, false)?;
        }
        Ok(())
    }

    fn add(&mut self, row: &Row<'_>, new: DeckRow, withdraws: bool) -> Result<()> {
        let rows = &mut self.deck.rows;
        if rows.len() >= RATES {
            return Err(row.error(format!("a deck has at most {RATES} rates")));
        }
        match self.seen.entry((new.prefix, new.origin, new.from.map_or(i64::MIN, Time::micros))) {
            Entry::Vacant(place) => {
                place.insert((rows.len(), row.line, withdraws));
                rows.push(new);
            }
            Entry::Occupied(mut first) => match *first.get() {
                // A code that moves to another destination is withdrawn from the old one.
                _ if withdraws => {}
                (place, _, true) => {
                    (rows[place], *first.get_mut()) = (new, (place, row.line, false))
                }
                // The same price under two names does no harm.
                (place, ..)
                    if rows[place] == DeckRow { destination: rows[place].destination, ..new } => {}
                (_, line, _) => {
                    let cause = format!(
                        "has other terms on line {line}; keep one, or name in columns what tells them apart, such as effective or origin"
                    );
                    return Err(row.error(format!("the prefix {} {cause}", new.prefix)));
                }
            },
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> (Deck, Dropped) {
        drop(self.seen);
        let mut begins = FxHashMap::<_, Time>::default();
        for row in self.deck.rows.iter().filter(|_| !self.earlier.is_empty()) {
            let from = row.from.unwrap_or_default();
            begins
                .entry((row.prefix, row.origin))
                .and_modify(|own| *own = from.min(*own))
                .or_insert(from);
        }
        for row in self.earlier {
            if begins.get(&(row.prefix, row.origin)) == row.until.as_ref() {
                begins.remove(&(row.prefix, row.origin));
                self.deck.rows.push(row);
            }
        }
        (self.deck.finish(), self.dropped)
    }
}
