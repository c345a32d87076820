//! The cells of a CDR file's lines, and which of them are what.

use std::borrow::Cow;

use crate::catalog::sheet::{DELIMITERS, plain, unwrapped};

pub(super) type Cells<'a> = Vec<Cow<'a, str>>;

/// One line as CSV. Switches write no line break into a cell, so a lost quotation mark spoils only its own row.
pub(super) fn split(line: &str, delimiter: char) -> Cells<'_> {
    let (mut cells, mut start, mut is_quoted) = (Vec::with_capacity(21), 0, false);
    for (at, letter) in line.char_indices().chain([(line.len(), delimiter)]) {
        is_quoted ^= letter == '"';
        if letter == delimiter && (!is_quoted || at == line.len()) {
            let cell = unwrapped(&line[start..at]);
            cells.push(if cell.contains('"') {
                unwrapped(&cell.replace("\"\"", "\"")).to_owned().into()
            } else {
                cell.into()
            });
            start = at + 1;
        }
    }
    cells
}

/// The one that gives the first lines the most cells.
pub(super) fn delimiter(text: &str) -> char {
    let cells =
        |own: &char| text.lines().take(20).map(|line| split(line, *own).len()).sum::<usize>();
    DELIMITERS.into_iter().rev().map(char::from).max_by_key(cells).unwrap_or(',')
}

/// What a row says, as it is written.
#[derive(Default)]
pub(super) struct Written<'a> {
    /// Tells it from other legs to the same number at the same time.
    pub(super) id: [&'a str; 2],
    pub(super) user: &'a str,
    pub(super) calling: &'a str,
    pub(super) called: &'a str,
    pub(super) context: &'a str,
    pub(super) start: &'a str,
    pub(super) answer: &'a str,
    pub(super) seconds: &'a str,
    pub(super) trunk: &'a str,
    pub(super) cost: &'a str,
    pub(super) is_unanswered: bool,
    /// Another row has the same call.
    pub(super) is_internal: bool,
    /// When its channel was made, in seconds since 1970, if its id says.
    pub(super) made: Option<i64>,
}

const DISPOSITIONS: [&str; 7] =
    ["ANSWERED", "NO ANSWER", "BUSY", "FAILED", "CONGESTION", "CANCEL", "UNKNOWN"];

/// By the layout of `cdr_csv`, or else by that of `cdr_custom`'s sample.
pub(super) fn asterisk<'a>(cells: &'a Cells<'_>) -> Result<Written<'a>, String> {
    let cell = |place: usize| cells.get(place).map_or("", |own| &**own);
    let (user, first, unique) = match [14, 13].map(|place| DISPOSITIONS.contains(&cell(place))) {
        [true, _] => (0, 5, 16),
        [_, true] => (15, 4, 16),
        _ => {
            return Err(format!(
                "it has {} cells, and no disposition where Asterisk writes it",
                cells.len()
            ));
        }
    };
    let [channel, other, _, _, start, answer, _, _, seconds, disposition] =
        std::array::from_fn(|own| cell(first + own));
    let peer = other
        .split_once('/')
        .map_or("", |(_, own)| own.rsplit_once('-').map_or(own, |(name, _)| name));
    let made = cell(unique)
        .rsplit('-')
        .next()
        .and_then(|own| own.split_once('.'))
        .and_then(|(own, _)| own.parse().ok());
    Ok(Written {
        id: [channel, other],
        user: cell(user),
        calling: cell(1),
        called: cell(2),
        context: cell(3),
        start,
        answer,
        seconds,
        trunk: peer,
        cost: "",
        is_unanswered: disposition != DISPOSITIONS[0],
        // The other half of a Local channel has the leg that leaves.
        is_internal: other.starts_with("Local/")
            || (other.is_empty() && channel.starts_with("Local/") && channel.ends_with(";1")),
        made: made.filter(|own| (1_000_000_000..5_000_000_000).contains(own)),
    })
}

/// FreeSWITCH does not escape quotation marks, so its own lines are split only between two cells.
pub(super) fn split_freeswitch(line: &str, delimiter: char) -> Cells<'_> {
    let inner = line.trim().strip_prefix('"').and_then(|own| own.strip_suffix('"'));
    let cells = inner.iter().flat_map(|own| own.split("\",\"")).flat_map(|own| own.split("\", \""));
    Some(cells.map(Cow::from).collect::<Cells<'_>>())
        .filter(|own| own.len() >= 13)
        .unwrap_or_else(|| split(line, delimiter))
}

/// Cells are counted from the end, since a caller's name may look like several.
pub(super) fn freeswitch<'a>(cells: &'a Cells<'_>) -> Result<Written<'a>, String> {
    let is_layout = |own: &&[Cow<'_, str>]| {
        own[4].contains(':') && own[6].contains(':') && own[9].starts_with(char::is_uppercase)
    };
    let layouts =
        [15, 13].into_iter().filter_map(|width| cells.get(cells.len().checked_sub(width)?..));
    let own = layouts.chain(cells.get(..13)).find(is_layout);
    let own = own.ok_or_else(|| {
        format!("it has {} cells, and no times where FreeSWITCH writes them", cells.len())
    })?;
    let [_, calling, called, context, start, answer, _, _, seconds, _, uuid, other, user] =
        std::array::from_fn(|place| &*own[place]);
    Ok(Written {
        id: [uuid, other],
        user,
        calling,
        called,
        context,
        start,
        answer,
        seconds,
        is_unanswered: answer.is_empty(),
        ..Written::default()
    })
}

/// The names of the columns of any other file. The first three must be there, and the last is the time of day if `start` has only a date.
const COLUMNS: [&str; 9] =
    ["called", "start", "seconds", "user", "id", "calling", "trunk", "cost", "clock"];

/// The place of each of those in a row.
pub(super) struct Places([Option<usize>; COLUMNS.len()]);

impl Places {
    /// `named` is like `called=Destination,start=3`. Also gives the line of the header, if there is one.
    pub(super) fn find(
        text: &str,
        delimiter: char,
        named: &str,
    ) -> Result<(Self, Option<usize>), String> {
        let mut names = COLUMNS.map(|own| (own, false));
        for pair in named.split(',').filter(|own| !own.trim().is_empty()) {
            let found = pair.split_once('=').and_then(|(key, name)| {
                Some((COLUMNS.iter().position(|own| *own == key.trim())?, name.trim()))
            });
            let (place, name) = found.ok_or_else(|| {
                format!(
                    "{pair:?} is not like called=Destination; the columns are {}",
                    COLUMNS.join(", ")
                )
            })?;
            names[place] = (name, true);
        }
        let in_header = |header: &[String]| {
            let places = names.map(|(name, _)| {
                name.parse::<usize>()
                    .ok()
                    .and_then(|own| own.checked_sub(1))
                    .or_else(|| header.iter().position(|own| *own == plain(name)))
            });
            let missing = (0..COLUMNS.len())
                .filter(|own| places[*own].is_none() && (*own < 3 || names[*own].1));
            (missing.map(|own| names[own].0).collect::<Vec<_>>(), Self(places))
        };
        let headers = text.lines().take(50).zip(1..).map(|(line, number)| {
            (
                in_header(&split(line, delimiter).iter().map(|own| plain(own)).collect::<Vec<_>>()),
                Some(number),
            )
        });
        match [(in_header(&[]), None)]
            .into_iter()
            .chain(headers)
            .min_by_key(|((missing, _), _)| missing.len())
        {
            Some(((missing, places), line)) if missing.is_empty() => Ok((places, line)),
            best => Err(format!(
                "no column is named {}; say which it is, like called=Destination or called=3",
                best.map(|own| own.0.0.join(" or ")).unwrap_or_default()
            )),
        }
    }

    /// Puts a time of day that has its own column after its date.
    pub(super) fn join(&self, cells: &mut Cells<'_>) {
        if let [_, Some(start), .., Some(clock)] = self.0
            && start.max(clock) < cells.len()
        {
            cells[start] = format!("{} {}", cells[start], cells[clock]).into();
        }
    }

    pub(super) fn read<'a>(&self, cells: &'a Cells<'_>) -> Written<'a> {
        let [called, start, seconds, user, id, calling, trunk, cost, _] =
            self.0.map(|own| own.and_then(|own| cells.get(own)).map_or("", |own| &**own));
        Written {
            id: [id, ""],
            user,
            calling,
            called,
            start,
            answer: start,
            seconds,
            trunk,
            cost,
            ..Written::default()
        }
    }
}
