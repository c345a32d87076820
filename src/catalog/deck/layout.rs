//! Where a deck's table begins in its file, and what each column is read as.

use csv::StringRecord;

use super::first_release;
use super::headings::{Heading, Meaning};
use super::looks::{Look, Shape, is_blank};
use super::options::{Named, Options, Role};
use crate::catalog::currencies;
use crate::catalog::sheet::{self, DELIMITERS, TITLE_ROWS, unwrapped};
use crate::model::{Currency, Unit};

/// The rows by which a column's look is judged.
const SAMPLE: usize = 200;
const COLUMNS: usize = 256;

/// One of the first rows of a file.
pub(super) struct Line {
    pub(super) cells: Vec<String>,
    looks: Vec<Look>,
    record: StringRecord,
    /// Where it begins and ends in the text.
    span: (usize, usize),
}

impl Line {
    /// Whether it has a code and a price.
    pub(super) fn is_data(&self) -> bool {
        let count = |shapes: &[Shape]| {
            self.looks.iter().filter(|look| shapes.iter().any(|shape| look.has(*shape))).count()
        };
        count(&[Shape::Code]) > 0
            && count(&[Shape::Number]) > 0
            && count(&[Shape::Code, Shape::Number]) > 1
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }
}

pub(super) struct Column {
    pub(super) heading: Heading,
    pub(super) look: Look,
    pub(super) role: Option<Role>,
    /// The role that another column has taken from it.
    pub(super) rival_of: Option<Role>,
    pub(super) is_ignored: bool,
    /// How `columns` and `ignore` can name it.
    pub(super) name: Named,
}

pub(super) struct Layout {
    pub(super) delimiter: u8,
    pub(super) header: StringRecord,
    pub(super) has_header: bool,
    /// Where the rows begin in the text.
    pub(super) start: usize,
    pub(super) columns: Vec<Column>,
    places: [Option<usize>; Role::COUNT],
    /// The rows above the table, and its first ones.
    pub(super) titles: Vec<Vec<String>>,
    pub(super) has_rates_above: bool,
    pub(super) sample: Vec<Vec<String>>,
    /// How many columns were known by their headings.
    score: usize,
    /// A heading that the options name, and that it lacks.
    pub(super) lacks: Option<Named>,
}

fn lines(text: &str, delimiter: u8) -> Vec<Line> {
    let (mut reader, mut lines, mut start) = (sheet::reader(text, delimiter), Vec::new(), 0);
    let mut record = StringRecord::new();
    while lines.len() < TITLE_ROWS + SAMPLE && reader.read_record(&mut record).unwrap_or(false) {
        let cells: Vec<_> =
            record.iter().take(COLUMNS).map(|cell| unwrapped(cell).to_owned()).collect();
        let looks =
            cells.iter().map(|cell| Look::of(&cell[..cell.floor_char_boundary(100)])).collect();
        let span = (std::mem::replace(&mut start, sheet::offset(&reader)), start);
        lines.extend(
            Some(Line { cells, looks, record: record.clone(), span })
                .filter(|own| own.filled() > 0),
        );
    }
    lines
}

fn letters(text: &str) -> String {
    text.chars().filter(|own| own.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl Layout {
    /// The best reading of a file's first rows. It may lack the prefix or the rate.
    pub(super) fn find(
        text: &str,
        options: &Options,
        unit: Unit,
        currency: Currency,
    ) -> Option<Self> {
        let mut best: Option<Self> = None;
        let merit =
            |own: &Self| (own.lacks.is_none(), own.is_whole(), own.score, own.columns.len() > 1);
        // The comma loses a tie, since it may be a decimal mark between other delimiters.
        for delimiter in DELIMITERS {
            let lines = lines(text, delimiter);
            let (mut has_data, mut has_header) = (false, false);
            for (place, line) in lines.iter().enumerate().take(TITLE_ROWS + 1) {
                let above = place.checked_sub(1).map(|above| &lines[above]);
                let is_headless =
                    !has_data && above.is_none_or(|own| own.filled() < line.filled().min(2));
                if line.is_data() && has_header {
                    break;
                } else if line.filled() < 2 || (line.is_data() && !is_headless) {
                    has_data |= line.is_data();
                    continue;
                }
                let mut layout = Self::at(&lines, place, delimiter, currency);
                layout.assign(options, unit);
                has_header |= layout.is_whole() && layout.score > 1 && layout.lacks.is_none();
                let is_note = has_data && layout.score < 2;
                has_data |= line.is_data();
                if !is_note && best.as_ref().is_none_or(|best| merit(best) <= merit(&layout)) {
                    best = Some(layout);
                }
            }
        }
        best
    }

    /// With that line as the header, or as the first row if it is data.
    fn at(lines: &[Line], place: usize, delimiter: u8, currency: Currency) -> Self {
        let (line, has_header) = (&lines[place], !lines[place].is_data());
        let (mut headings, mut rest) =
            (line.cells.clone(), &lines[place + usize::from(has_header)..]);
        let mut start = if has_header { line.span.1 } else { line.span.0 };
        let mut header = line.record.clone();
        // A second line of the header holds units, as in "(USD)".
        if let [next, after @ ..] = rest
            && has_header
            && next.cells.iter().all(|cell| {
                cell.is_empty() || cell.starts_with(['(', '[']) || cell.starts_with("per ")
            })
            && !next.is_data()
        {
            headings
                .iter_mut()
                .zip(&next.cells)
                .for_each(|(own, more)| *own = format!("{own} {more}"));
            (rest, start) = (after, next.span.1);
        }
        let rows = || {
            rest.iter().filter(|row| {
                row.filled() > 1 && row.cells != line.cells || !has_header && row.is_data()
            })
        };
        if !has_header {
            headings = vec![
                String::new();
                rows()
                    .filter(|row| row.is_data())
                    .map(|row| row.cells.len())
                    .min()
                    .unwrap_or(0)
            ];
            header = vec!["\0"; headings.len()].into();
        }
        let has_data = rows().any(Line::is_data);
        let column = |(index, text): (usize, &String)| {
            let telling = rows().filter(|row| row.is_data() || !has_data);
            let telling =
                telling.filter(|row| row.cells.get(index).is_some_and(|cell| !is_blank(cell)));
            let is_unique =
                headings.iter().filter(|own| letters(own) == letters(text)).count() == 1;
            Column {
                heading: Heading::new(text.trim(), currency),
                look: Look::of_most(&telling.map(|row| row.looks[index]).collect::<Vec<_>>()),
                role: None,
                rival_of: None,
                is_ignored: false,
                name: match is_unique && !letters(text).is_empty() {
                    true => Named::Heading(text.trim().into()),
                    false => Named::Number(index + 1),
                },
            }
        };
        Self {
            delimiter,
            header,
            has_header,
            start,
            columns: headings.iter().enumerate().map(column).collect(),
            places: [None; Role::COUNT],
            titles: lines[..place].iter().map(|own| own.cells.clone()).collect(),
            has_rates_above: lines[..place].iter().any(Line::is_data),
            sample: rows().filter(|row| row.is_data()).map(|row| row.cells.clone()).collect(),
            score: 0,
            lacks: None,
        }
    }

    pub(super) fn place(&self, role: Role) -> Option<usize> {
        self.places[role as usize]
    }

    pub(super) fn heading(&self, role: Role) -> Option<&Heading> {
        self.place(role).map(|place| &self.columns[place].heading)
    }

    pub(super) fn is_whole(&self) -> bool {
        self.place(Role::Prefix).is_some()
            && self.place(Role::Rate).or(self.place(Role::Interstate)).is_some()
    }

    /// Whether the rate was taken by its name, though there are numbers only elsewhere.
    pub(super) fn has_words_as_rates(&self) -> bool {
        let is_words = |own: &Column| {
            [Shape::Number, Shape::Empty, Shape::Status].iter().all(|shape| !own.look.has(*shape))
        };
        !self.sample.is_empty()
            && self.place(Role::Rate).is_some_and(|place| is_words(&self.columns[place]))
    }

    fn named(&mut self, name: &Named) -> Option<usize> {
        let place = match name {
            Named::Number(number) => number.checked_sub(1).filter(|own| *own < self.columns.len()),
            Named::Heading(text) => {
                let headings = || self.columns.iter().map(|own| &own.heading.text);
                let same = headings().position(|own| own == text.trim());
                same.or(headings().position(|own| !own.is_empty() && letters(own) == letters(text)))
            }
        };
        self.score += usize::from(place.is_some() && matches!(name, Named::Heading(_)));
        self.lacks = self.lacks.take().or(place.is_none().then(|| name.clone()));
        place
    }

    fn give(&mut self, place: usize, role: Role) {
        if let Some(old) = self.columns[place].role.replace(role) {
            self.places[old as usize].take_if(|own| *own == place);
        }
        if let Some(other) = self.place(role).filter(|own| *own != place) {
            self.columns[other].role = None;
        }
        (self.places[role as usize], self.columns[place].rival_of) = (Some(place), None);
    }

    fn unread(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.columns.iter().enumerate().filter(|(_, own)| own.role.is_none() && !own.is_ignored)
    }

    fn assign(&mut self, options: &Options, unit: Unit) {
        for (role, name) in &options.columns {
            if let Some(place) = self.named(name) {
                self.give(place, *role);
            }
        }
        for name in &options.ignore {
            self.named(name).into_iter().for_each(|place| self.columns[place].is_ignored = true);
        }
        let mut wishes: Vec<_> = (self.unread())
            .filter_map(|(place, Column { heading, look, .. })| {
                // A column with a plain name is what that says, so that an error names its bad cell.
                let roles = [
                    Role::Prefix,
                    Role::Rate,
                    Role::First,
                    Role::Step,
                    Role::Startup,
                    Role::Effective,
                    Role::Until,
                ];
                let by_name = roles
                    .into_iter()
                    .find(|role| first_release::rank(*role, &heading.text).is_some());
                let (role, doubt) = heading.role(*look, unit).or(by_name.map(|role| (role, 16)))?;
                let rank = first_release::rank(role, &heading.text).filter(|_| doubt < 8);
                Some(((rank.unwrap_or(usize::MAX), doubt), place, role))
            })
            .collect();
        // Beside an area code and an exchange, a block is a thousand numbers.
        let has_exchange = self.columns.iter().any(|own| own.heading.has(&[Meaning::Nxx]));
        wishes.retain(|(_, place, _)| {
            !has_exchange || letters(&self.columns[*place].heading.text) != "block"
        });
        wishes.sort();
        for (_, place, role) in wishes {
            self.score += usize::from(!self.columns[place].heading.text.is_empty());
            match self.place(role) {
                None => self.give(place, role),
                Some(_) => self.columns[place].rival_of = Some(role),
            }
        }
        self.fill_gaps(options);
    }

    /// Of two rates that follow each other, the later is the rate.
    fn order_old_and_new(&mut self, options: &Options) {
        let with = |own: &Self, meaning, roles: [Role; 2]| {
            let is_it = |own: &Column| {
                own.heading.has(&[meaning])
                    && own.role.or(own.rival_of).is_some_and(|role| roles.contains(&role))
            };
            own.columns.iter().position(is_it)
        };
        let both = [Role::Rate, Role::PreviousRate];
        let (earlier, later) = match (self.place(Role::Rate), self.place(Role::PreviousRate)) {
            _ if both.iter().any(|role| options.columns.contains_key(role)) => return,
            (Some(rate), None) if self.place(Role::Effective).is_some() => {
                (Some(rate), with(self, Meaning::New, both))
            }
            (None, Some(_)) => {
                let is_older = |own: &Column| {
                    own.heading.has(&[Meaning::Old]) && !own.heading.has(&[Meaning::Current])
                };
                (self.columns.iter().position(is_older), with(self, Meaning::Current, both))
            }
            _ => return,
        };
        if let Some((earlier, later)) = earlier.zip(later).filter(|(one, other)| one != other) {
            self.give(earlier, Role::PreviousRate);
            self.give(later, Role::Rate);
        }
    }

    /// Gives the prefix and the rate to columns whose headings have not claimed them.
    fn fill_gaps(&mut self, options: &Options) {
        let has_rate = |own: &Self| own.place(Role::Rate).or(own.place(Role::Interstate)).is_some();
        self.order_old_and_new(options);
        // Beside a buying rate, an "initial rate" may be the selling one.
        let is_other = |place: &usize| self.columns[*place].heading.has(&[Meaning::Condition]);
        if let Some(place) = self
            .place(Role::Rate)
            .filter(is_other)
            .filter(|_| self.place(Role::FirstRate).is_some())
            && !options.columns.contains_key(&Role::Rate)
        {
            (self.columns[place].role, self.columns[place].rival_of) = (None, Some(Role::Rate));
            self.places[Role::Rate as usize] = None;
        }
        for (role, stand_in) in [
            (Role::Prefix, Role::Country),
            (Role::Rate, Role::FirstRate),
            (Role::Rate, Role::PreviousRate),
        ] {
            let is_lacking =
                if role == Role::Rate { !has_rate(self) } else { self.place(role).is_none() };
            let place = self.place(stand_in).filter(|_| !options.columns.contains_key(&stand_in));
            place.filter(|_| is_lacking).into_iter().for_each(|place| self.give(place, role));
        }
        let is_call_charge = |place: &usize| {
            !self.columns[*place].heading.has(&[
                Meaning::Connection,
                Meaning::Per,
                Meaning::Surcharge,
            ])
        };
        if let Some(place) = self
            .place(Role::Startup)
            .filter(is_call_charge)
            .filter(|_| !has_rate(self) && options.columns.is_empty())
        {
            self.give(place, Role::Rate);
        }
        let with = |own: &Self, shape| -> Vec<usize> {
            let plain =
                own.unread().filter(|(_, own)| !own.heading.is_trivia() && own.look.has(shape));
            let is_other = |own: &Column| own.heading.has(&[Meaning::Minimum, Meaning::Condition]);
            plain.filter(|(_, own)| !is_other(own)).map(|(place, _)| place).collect()
        };
        let has_prefix = self.place(Role::Prefix).is_some();
        match (&with(self, Shape::Fraction)[..], &with(self, Shape::Number)[..]) {
            _ if has_rate(self) => {}
            ([place], _) => self.give(*place, Role::Rate),
            (_, [_, place]) if !has_prefix && !self.has_header => self.give(*place, Role::Rate),
            _ => {}
        }
        if let ([place], false) = (&with(self, Shape::Code)[..], has_prefix) {
            self.give(*place, Role::Prefix);
        }
        if self.has_header {
            return;
        }
        if let ([place], None) = (&with(self, Shape::Date)[..], self.place(Role::Effective)) {
            self.give(*place, Role::Effective);
        }
        let has_code = |place: &usize| {
            let cell = self.sample.first().and_then(|row| row.get(*place));
            cell.is_some_and(|cell| currencies::COMMON.iter().any(|own| own.code() == cell))
        };
        let currency = self.unread().map(|(place, _)| place).find(has_code);
        currency.into_iter().for_each(|place| self.give(place, Role::Currency));
        let is_text = |own: &Column| {
            [Shape::Code, Shape::Number, Shape::Date, Shape::Empty]
                .iter()
                .all(|shape| !own.look.has(*shape))
        };
        let length =
            |place: &usize| self.sample.first().and_then(|row| row.get(*place)).map(String::len);
        let name = self
            .unread()
            .filter(|(_, own)| is_text(own))
            .map(|(place, _)| place)
            .max_by_key(length);
        if let (Some(place), None) = (name, self.place(Role::Destination)) {
            self.give(place, Role::Destination);
        }
    }

    /// The keys that say what it has found, with the likeliest columns for what it has not.
    pub(super) fn as_keys(&self, options: &Options, unread: &[usize]) -> String {
        let guess = |role: Role, shapes: &[Shape]| {
            let mut fitting =
                shapes.iter().flat_map(|shape| self.unread().filter(|own| own.1.look.has(*shape)));
            let place = self
                .place(role)
                .filter(|_| role != Role::Rate || !self.has_words_as_rates())
                .or_else(|| fitting.next().map(|(place, _)| place));
            let name = place.map_or("\"…\"".into(), |place| self.columns[place].name.to_string());
            format!("{} = {name}", role.name())
        };
        let rate =
            if self.place(Role::Interstate).is_some() { Role::Interstate } else { Role::Rate };
        let mut named = vec![guess(Role::Prefix, &[Shape::Code]), guess(rate, &[Shape::Fraction])];
        let others = options.columns.keys().filter(|role| ![Role::Prefix, rate].contains(role));
        named.extend(others.map(|role| guess(*role, &[])));
        let ignored = self
            .columns
            .iter()
            .enumerate()
            .filter(|(place, own)| own.is_ignored || unread.contains(place));
        let ignored: Vec<_> = ignored.map(|(_, own)| own.name.to_string()).collect();
        let ignore = if ignored.is_empty() {
            String::new()
        } else {
            format!(", ignore = [{}]", ignored.join(", "))
        };
        format!("columns = {{ {} }}{ignore}", named.join(", "))
    }
}
