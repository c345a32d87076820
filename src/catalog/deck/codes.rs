//! The prefixes in one cell: digits in groups, lists and ranges.

use crate::catalog::numbers::check_not_scientific;

/// In one cell.
const MOST: usize = 10_000;
const LIST_MARKS: [char; 6] = [',', ';', '|', '/', '&', '\n'];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// It begins with its country code.
    Whole,
    /// It follows one.
    Area,
    /// A hyphen stands between the area code and the exchange.
    NorthAmerican,
    /// Of callers, whose list has any countries.
    Origin,
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether it has only what codes are written with.
pub(super) fn look_like(cell: &str) -> bool {
    let is_mark = |letter: char| letter.is_whitespace() || ",;|/&+-–~.*%^_'()[]xX".contains(letter);
    let cell = cell.replace(" to ", "-");
    (cell == "*" || cell.contains(|letter: char| letter.is_ascii_digit()))
        && cell.chars().all(|letter| letter.is_ascii_digit() || is_mark(letter))
}

/// Without what stands for "and any digits after", and without the international prefix.
fn bare(code: &str, kind: Kind) -> &str {
    let code = code.trim().trim_start_matches(['\'', '^', '_']);
    let code = code.strip_suffix(".0").unwrap_or(code);
    let code = code.trim_end_matches(['*', '%', '.', 'x', 'X', ' ']);
    let exit = code.strip_prefix("00").filter(|_| kind != Kind::Area);
    code.strip_prefix('+').or(exit).unwrap_or(code).trim()
}

/// From `first` to the code that ends in `end`.
fn range(first: &str, end: &str, found: &mut Vec<String>) -> Option<()> {
    let last = format!("{}{end}", first.get(..first.len().checked_sub(end.len())?)?);
    let (from, to) = (first.parse::<u64>().ok()?, last.parse::<u64>().ok()?);
    (from < to && to - from < MOST as u64).then(|| {
        found.extend((from..=to).map(|code| format!("{code:0width$}", width = first.len())));
    })
}

/// One item of a list. `None` if it is in doubt.
fn item(text: &str, kind: Kind, is_listed: bool, found: &mut Vec<String>) -> Option<()> {
    let joined =
        |text: &str| text.replace(|own: char| own.is_whitespace() || "-()".contains(own), "");
    let halves = ["..", " to ", "–", "~", " - "].iter().find_map(|mark| text.split_once(mark));
    if let Some(halves) = halves {
        let [first, end] = [halves.0, halves.1].map(|half| joined(bare(half, kind)));
        return (is_digits(&first) && is_digits(&end)).then(|| range(&first, &end, found))?;
    }
    let has_one_plus = text.trim().starts_with('+') && text.matches('+').count() == 1;
    let text = bare(text.trim().trim_matches(['(', ')']), kind);
    let words: Vec<_> = text.split_whitespace().map(|word| bare(word, kind)).collect();
    let is_like_first = |word: &&str| word.len() >= 3 && word.get(..2) == words[0].get(..2);
    if words.len() > 1
        && kind != Kind::NorthAmerican
        && words.iter().all(|word| is_digits(word))
        && !has_one_plus
        && words[0] != words[1]
        && ((kind == Kind::Origin && words.len() > 2)
            || (kind == Kind::Area && words.iter().all(|word| word.len() == words[0].len()))
            || words.iter().all(is_like_first)
            || words.iter().all(|word| word.len() >= 4 && word.get(..1) == words[0].get(..1)))
    {
        found.extend(words.into_iter().map(String::from));
        return Some(());
    }
    if kind == Kind::Origin && words.len() == 2 && !has_one_plus && words[0] != "1" {
        return None;
    }
    if let Some((first, end)) = text.split_once('-').map(|(first, end)| (first, bare(end, kind)))
        && is_digits(end)
        && is_digits(&joined(first))
    {
        let (head, first) = (first.split_whitespace().last()?.len(), joined(first));
        let is_even = first.len() == end.len();
        // A country code has at most three digits, and 1 with an area code has four.
        let is_grouped = match kind {
            Kind::NorthAmerican => first.len() <= 4 && end.len() == 3,
            Kind::Area => first.len() < end.len(),
            Kind::Origin if is_even => false,
            _ if is_even => first.len() <= 3 && !is_listed && first.get(..2) != end.get(..2),
            _ => {
                first.len() <= 3
                    || first.len() < end.len()
                    || (head < first.len() && head != end.len())
            }
        };
        if !is_grouped {
            let is_doubtful = kind == Kind::Whole && first.len() == 4 && first.starts_with('1');
            return (is_even || !is_doubtful).then(|| range(&first, end, found))?;
        }
    }
    let digits = joined(text);
    is_digits(&digits).then(|| found.push(digits))
}

/// The digits of each code in a cell. `*` has none.
pub(super) fn read(cell: &str, kind: Kind) -> Result<Vec<String>, String> {
    if cell == "*" || (is_digits(cell) && !cell.starts_with("00")) {
        return Ok(vec![cell.replace('*', "")]);
    }
    check_not_scientific(cell)?;
    let unclear = |why: &str| {
        format!(
            "{cell:?} {why}; write codes in full, like 4179 or \"4178, 41790-41795\", or * for all others"
        )
    };
    let cell = &cell.replace("(0)", "");
    // 93 (70, 75-79) has its country code once.
    let bracket = cell.strip_suffix([')', ']']).and_then(|cell| cell.split_once(['(', '[']));
    if let Some((head, list)) = bracket.map(|(head, list)| (bare(head, kind), list))
        && is_digits(head)
        && !list.contains(['(', '['])
        && (cell.ends_with(')') || list.split(['-', ',']).all(|own| own.trim().len() == 1))
    {
        return Ok(read(list, Kind::Area)?.iter().map(|own| format!("{head}{own}")).collect());
    }
    let items: Vec<_> = cell.split(LIST_MARKS).filter(|item| !item.trim().is_empty()).collect();
    let mut found = Vec::new();
    for text in &items {
        item(text, kind, items.len() > 1, &mut found).ok_or_else(|| unclear("is not clear"))?;
        if found.len() > MOST {
            return Err(format!("cell has more than {MOST} codes"));
        }
    }
    let first = found.first().ok_or_else(|| unclear("is empty"))?;
    let shared = if first.starts_with(['1', '7']) { 1 } else { 2 };
    let is_shortened =
        |code: &String| code.len() < first.len() && code.get(..shared) != first.get(..shared);
    let has_thousands =
        items[0].len() < 3 && items[1..].iter().all(|own| own.len() == 3 && is_digits(own));
    match kind == Kind::Whole && items.len() > 1 {
        true if first.len() >= 3 && found.iter().any(is_shortened) => {
            Err(unclear("seems to shorten its later codes"))
        }
        true if has_thousands => {
            Err(unclear("could be a list, or one code with its thousands marked"))
        }
        _ => Ok(found),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_lists_and_ranges_are_told_apart_or_refused() {
        for (cell, codes) in [
            ("+41 79", "4179"),
            ("0041-79*", "4179"),
            ("(+1-264)", "1264"),
            ("+1 (201) 555", "1201555"),
            ("^4179.*", "4179"),
            ("4179XXXXXXX", "4179"),
            ("4179.0", "4179"),
            ("4520, 4530;+4540", "4520 4530 4540"),
            ("4520 4630", "4520 4630"),
            ("46701-03", "46701 46702 46703"),
            ("355-356", "355 356"),
            ("49152, 49172-49173", "49152 49172 49173"),
            ("+41 78 - +41 79", "4178 4179"),
            ("46 70-71", "4670 4671"),
            ("93 (70, 75-76)", "9370 9375 9376"),
        ] {
            assert_eq!(read(cell, Kind::Whole).map(|all| all.join(" ")), Ok(codes.into()));
        }
        for cell in ["4670, 72", "41,790", "1201-555", "46705-01", "41000000-41999999", "4x1", ","]
        {
            assert!(read(cell, Kind::Whole).is_err(), "{cell}");
        }
        assert_eq!(read("201-202", Kind::NorthAmerican).unwrap(), ["201202"]);
        assert_eq!(read("70-71, 8", Kind::Area).unwrap(), ["70", "71", "8"]);
    }
}
