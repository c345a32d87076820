//! North American area codes by state or province. The list follows libphonenumber's geocoding data.

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

pub(super) struct State {
    short: &'static str,
    name: &'static str,
    pub(super) area_codes: Vec<&'static str>,
}

static STATES: LazyLock<Vec<State>> = LazyLock::new(|| {
    let state = |line: &'static str| {
        let [short, name, codes] = line.split(',').collect::<Vec<_>>().try_into().ok()?;
        Some(State { short, name, area_codes: codes.split(' ').collect() })
    };
    include_str!("area_codes.txt").lines().filter_map(state).collect()
});

static BY_AREA_CODE: LazyLock<FxHashMap<&str, &State>> = LazyLock::new(|| {
    STATES.iter().flat_map(|state| state.area_codes.iter().map(move |own| (*own, state))).collect()
});

impl State {
    /// Of digits that begin with an area code.
    pub(super) fn of(digits: &str) -> Option<&'static Self> {
        BY_AREA_CODE.get(digits.get(..3)?).copied()
    }

    /// The same, if they are an area code alone, with its exchange, or with a block of that.
    pub(super) fn of_national(digits: &str) -> Option<&'static Self> {
        let has_exchange = (6..=7).contains(&digits.len()) && digits.as_bytes()[3] >= b'2';
        Self::of(digits).filter(|_| digits.len() == 3 || has_exchange)
    }

    /// Whether a destination's name is that of this state, or of its country.
    pub(super) fn is_named_by(&self, text: &str) -> bool {
        let mut words = text.split(|letter: char| !letter.is_ascii_alphabetic());
        let lower = text.to_ascii_lowercase();
        words.any(|word| word == self.short || word == "US" || word.eq_ignore_ascii_case("usa"))
            || [&self.name.to_ascii_lowercase(), "united states", "canada"]
                .iter()
                .any(|name| lower.contains(name))
    }
}
