//! Calls that a switch writes as several rows.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use super::leg::Leg;
use super::rows::Written;
use crate::model::Time;

struct Side {
    other: String,
    /// The first leg starts earlier, has the caller's name, and is written last.
    rank: (Time, bool, Reverse<usize>),
}

#[derive(Default)]
pub(super) struct Bridges {
    /// Asterisk: the account codes of those who have dialled Local channels, by their names.
    codes: HashMap<String, String>,
    /// FreeSWITCH with `legs="ab"`: each row by its uuid.
    sides: HashMap<String, Side>,
}

impl Bridges {
    pub(super) fn note_local(&mut self, row: &Written<'_>) {
        let names = row
            .id
            .into_iter()
            .filter_map(|own| own.strip_suffix(";1"))
            .filter(|_| row.is_internal && !row.user.is_empty());
        self.codes.extend(names.map(|own| (own.into(), row.user.into())));
    }

    /// The second half of a Local channel may lack the account code of the first.
    pub(super) fn user_of<'a>(&'a self, row: &Written<'a>) -> &'a str {
        let first = row.id[0].strip_suffix(";2").filter(|_| row.user.is_empty());
        first.and_then(|own| self.codes.get(own)).map_or(row.user, String::as_str)
    }

    pub(super) fn note(&mut self, leg: &Leg, [own, other]: [&str; 2], is_outbound: bool) {
        self.sides.entry(own.into()).or_insert(Side {
            other: other.into(),
            rank: (leg.started(), is_outbound, Reverse(leg.line)),
        });
    }

    /// Their lines.
    pub(super) fn second_legs(&self) -> HashSet<usize> {
        let pairs = self.sides.iter().filter_map(|(id, own)| {
            Some((
                id,
                own,
                self.sides.get(&own.other).filter(|_| own.other != *id && !own.other.is_empty())?,
            ))
        });
        let second = |(id, own, named): (&String, &Side, &Side)| {
            let is_named_first = if named.other == *id {
                named.rank < own.rank
            } else {
                !named.other.is_empty() && named.rank <= own.rank
            };
            if is_named_first { own.rank.2.0 } else { named.rank.2.0 }
        };
        pairs.map(second).collect()
    }
}
