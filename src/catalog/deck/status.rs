//! What a carrier's word about a code means for calls to it.

use serde::Deserialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Status {
    Open,
    /// The code is taken out, so that a shorter prefix prices its calls.
    Dropped,
    /// Barred, unless another row prices the code.
    #[serde(skip)]
    Withdrawn,
    Barred,
}

const BARRING: &str = "barred bar blocked block forbidden closed close suspended disabled inactive \
    unavailable unsupported rejected reject prohibited restricted gesperrt bloqué bloqueado";
const WITHDRAWING: &str = "deleted delete deletion del removed remove removal withdrawn withdraw \
    discontinued terminated cancelled canceled expired obsolete ceased gelöscht supprimé eliminado";
const OPEN: &str = "active enabled open opened reopened ok valid available new added add increase \
    increased inc decrease decreased dec reduced reduction unchanged change changed nochange current \
    same up down updated update modified pending unblocked unblock existing future live moved";
/// Only as the whole cell. A lone D could be a decrease or a deletion, and I an increase or inactive.
const OPEN_MARKS: &str = "1 = + - a n u nc n/c ↑ ↓ ▲ ▼ yes y true";

fn is_among(word: &str, words: &str) -> bool {
    words.split_whitespace().any(|known| known == word)
}

impl Status {
    /// Of a cell of a few words. `None` if it is not known.
    pub(super) fn of_words(cell: &str) -> Option<Self> {
        let lower = cell.to_lowercase();
        let words: Vec<_> = lower
            .split(|letter: char| !letter.is_alphabetic())
            .filter(|own| !own.is_empty())
            .collect();
        let has = |known| words.len() <= 4 && words.iter().any(|word| is_among(word, known));
        match (has("not no"), has(BARRING), has(WITHDRAWING)) {
            (true, ..)
                if has("active enabled open valid available offered supported service route") =>
            {
                Some(Self::Barred)
            }
            // A block of numbers, or a bar that is lifted.
            (false, true, lifted) if lifted || (has("block") && words.len() > 1) => None,
            (false, true, _) => Some(Self::Barred),
            (false, _, true) => Some(Self::Withdrawn),
            (_, barring, withdrawing) => {
                (barring || withdrawing || has(OPEN)).then_some(Self::Open)
            }
        }
    }

    /// Of a cell in a column of statuses.
    pub(super) fn of_cell(cell: &str) -> Option<Self> {
        let is_open = cell.is_empty() || is_among(&cell.to_lowercase(), OPEN_MARKS);
        if is_open { Some(Self::Open) } else { Self::of_words(cell) }
    }
}

/// Whether a remark speaks of a code that is closed or withdrawn.
pub(super) fn speaks_of_an_end(remark: &str) -> bool {
    let lower = remark.to_lowercase();
    ["deleted", "blocked", "barred", "withdrawn", "discontinued"]
        .iter()
        .any(|word| lower.contains(word))
}

/// `None` if the cell is neither yes nor no.
pub(super) fn flag(cell: &str) -> Option<bool> {
    let lower = cell.to_lowercase();
    let is_yes = is_among(&lower, "yes y true t 1 x on");
    (is_yes || is_among(&lower, "no n false f 0 off -")).then_some(is_yes)
}
