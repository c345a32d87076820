//! What can be written in a catalog, but is unlikely to do what is meant.

use crate::model::{AnyOf, Numbering, Pattern};
use crate::rating::Match;

/// Why a pattern fits no called number, or hardly any.
fn called_slip(text: &str, numbering: &Numbering) -> Option<String> {
    let stem = text.trim_end_matches(['*', '?']);
    let is_digits = !stem.is_empty() && stem.bytes().all(|byte| byte.is_ascii_digit());
    let has_only =
        |marks: &str| text.chars().all(|own| own.is_ascii_digit() || marks.contains(own));
    let international = numbering.international(stem);
    let is_start = numbering
        .country_code()
        .is_some_and(|own| stem.starts_with(own) && stem.len() < own.len() + 5 && stem.len() > 3);
    match () {
        () if is_digits && *international != *stem && (stem.starts_with('0') || stem == text) => {
            Some(format!(
                "can never fit, since numbers are in international form; write \"{international}{}\"",
                &text[stem.len()..]
            ))
        }
        () if numbering
            .country_code()
            .is_some_and(|own| own != "39" && stem.starts_with(&format!("{own}0"))) =>
        {
            Some("has the national 0 after the country code, where numbers have none".into())
        }
        () if is_digits
            && stem == text
            && (is_start || (stem.len() <= 2 && !stem.starts_with('0'))) =>
        {
            Some(format!(
                "fits only that very number; write \"{stem}*\" for all that start with it"
            ))
        }
        () if ["tel:", "sip:", "e164:"].iter().any(|own| text.starts_with(own))
            || text.contains('@') && text.starts_with(char::is_numeric) =>
        {
            Some("can never fit, since a URI is cut down to its number".into())
        }
        () if !has_only("*?#")
            && has_only("*?#+-.,;|/ ()[]^$%_\\dxXNZ")
            && text.contains(char::is_numeric) =>
        {
            Some(
                "can never fit a number; write digits with * and ?, like [\"4179*\", \"4178*\"]"
                    .into(),
            )
        }
        () => None,
    }
}

/// The first slip in a list of called numbers.
pub(super) fn in_called(patterns: &AnyOf<Pattern>, numbering: &Numbering) -> Option<String> {
    in_list(patterns).or_else(|| {
        let slip = |own: &Pattern| {
            Some(format!("the pattern \"{own}\" {}", called_slip(&own.text(), numbering)?))
        };
        patterns.0.iter().find_map(slip)
    })
}

fn in_list(patterns: &AnyOf<Pattern>) -> Option<String> {
    let (excluded, wanted): (Vec<_>, Vec<_>) = patterns.0.iter().partition(|own| own.excludes);
    let is_gone =
        |own: &&&Pattern| excluded.iter().take(64).any(|other| other.matches(&own.text()));
    let is_odd = |own: &&Pattern| own.text().trim() != own.text() || own.text().is_empty();
    let odd = patterns
        .0
        .iter()
        .find(is_odd)
        .map(|own| format!("the pattern \"{own}\" is empty, or has a space at an end"));
    odd.or_else(|| {
        wanted
            .iter()
            .find(is_gone)
            .map(|own| format!("all that fits the pattern \"{own}\" is excluded again"))
    })
}

pub(super) fn in_match(when: &Match, numbering: &Numbering) -> Option<String> {
    let others = [&when.context, &when.location, &when.visited_network];
    let is_split = |own: &&Pattern| {
        let text = own.text();
        text.chars().all(|own| own.is_ascii_digit() || "- ".contains(own))
            && (text.len() < 5 || text.contains(['-', ' ']))
    };
    let network = when.visited_network.0.iter().find(is_split);
    let network = network.map(|own| {
        format!("the network \"{own}\" can never fit; write it like \"22801\" or \"228*\"")
    });
    network
        .or_else(|| in_called(&when.called, numbering))
        .or_else(|| others.into_iter().find_map(|own| in_list(own)))
}

/// Whether `first` fits every request that `later` does.
pub(super) fn hides(first: &Match, later: &Match) -> bool {
    fn has_all<T: PartialEq>(first: &AnyOf<T>, later: &AnyOf<T>) -> bool {
        first.0.is_empty()
            || (!later.0.is_empty() && later.0.iter().all(|own| first.0.contains(own)))
    }
    let fits_all = |first: &crate::model::Patterns, later: &crate::model::Patterns| {
        let is_plain = || first.0.iter().all(|own| !own.excludes && !own.text().contains('?'));
        let mut wanted = later.0.iter().filter(|own| !own.excludes).peekable();
        first.0.is_empty()
            || first == later
            || (wanted.peek().is_some()
                && wanted.all(|own| first.matches(Some(&own.text())))
                && is_plain())
    };
    has_all(&first.rating_group, &later.rating_group)
        && has_all(&first.service_identifier, &later.service_identifier)
        && has_all(&first.plan, &later.plan)
        && has_all(&first.qos_class, &later.qos_class)
        && has_all(&first.access, &later.access)
        && has_all(&first.direction, &later.direction)
        && fits_all(&first.context, &later.context)
        && fits_all(&first.called, &later.called)
        && fits_all(&first.location, &later.location)
        && fits_all(&first.visited_network, &later.visited_network)
        && first
            .avp
            .iter()
            .all(|(name, own)| later.avp.get(name).is_some_and(|later| fits_all(own, later)))
}

/// Says so if a length of time like "3m" may be meant as months.
pub(super) fn in_length(key: &str, written: &str) -> Option<String> {
    let count = written
        .trim_matches(['"', '\''])
        .trim()
        .strip_suffix('m')?
        .trim()
        .parse::<u8>()
        .ok()
        .filter(|own| *own <= 24 || *own == 36)?;
    Some(format!(
        "{key} = {written} is in minutes; write \"{count} months\" or \"{count} minutes\""
    ))
}

/// Why an account's `barred` is unlikely to bar what is meant.
pub(crate) fn in_barred(list: &[Pattern], numbering: &Numbering) -> Option<String> {
    let is_digits = |text: &str| text.bytes().all(|own| own.is_ascii_digit());
    let own = list.iter().map(Pattern::text).find_map(|text| match text {
        text if text.starts_with('0') => Some(format!(
            "{text:?} fits no number in international form, which has no 0 or 00 in front"
        )),
        text if is_digits(&text) && text.len() < 7 => {
            Some(format!("{text:?} fits only that very number; a prefix is written \"{text}*\""))
        }
        _ => None,
    });
    in_called(&AnyOf(list.into()), numbering).or(own).map(|cause| format!("in barred, {cause}"))
}
