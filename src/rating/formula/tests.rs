use proptest::prelude::*;

use super::*;
use crate::model::seeded;

#[test]
fn formulas_that_never_fall_are_shown_not_to_and_have_these_values() {
    for (text, used, price) in [
        ("0.5 * sqrt(seconds) + max(0, seconds - 600) / 100", 900, "18"),
        ("sqrt(seconds)", 2, "1.414214"),
        ("1 + 2 * 3 ^ 2 ^ 1 - -4 / 2 / 2 + 0 * units", 1, "20"),
        ("0.1 * seconds - 0.1 * max(0, seconds - 600)", 700, "60"),
        ("10 * seconds / (seconds + 60)", 20, "2.5"),
        ("ceil(minutes * 3) / 4", 40, "0.5"),
        ("if(seconds <= 60, 1, 1 + floor(hours))", 7200, "3"),
        ("min(5, minutes, 7)", 90, "1.5"),
        ("ln(1 + seconds)", 9, "2.302585"),
        ("5 * (1 - exp(-minutes))", 60, "3.160603"),
        ("seconds ^ 1.5", 16, "64"),
        ("2 ^ minutes", 180, "8"),
        ("seconds + abs(seconds - 10)", 4, "10"),
    ] {
        let (formula, proven) =
            Formula::checked(text, Unit::Second).unwrap_or_else(|error| panic!("{text}: {error}"));
        assert_eq!(
            (formula.price(Units(used)).unwrap().round().unwrap().to_string().as_str(), proven),
            (price, true),
            "{text}"
        );
    }
    assert!(Formula::checked("sqrt(megabytes) + octets / (octets + 1000)", Unit::Octet).is_ok());
    assert!(!Formula::checked("seconds - floor(seconds / 2)", Unit::Second).unwrap().1);
}

#[test]
fn a_formula_that_falls_or_is_undefined_anywhere_is_refused() {
    let deep = format!("{}1{}", "(".repeat(400), ")".repeat(400));
    for (text, cause) in [
        ("10 - seconds", "falls from 10 at 0 s to 9 at 1 s"),
        ("seconds - 1", "negative at 0 s"),
        ("seconds - 5 * max(0, 1 - abs(seconds - 98765431))", "at 98765431 s"),
        ("if(seconds < 777, seconds, seconds - 2)", "falls from 776 at 776 s to 775 at 777 s"),
        ("seconds - seconds ^ 2 / 100000000", "falls"),
        ("seconds + 0 / (seconds - 777777)", "undefined at 777777 s: it divides by zero"),
        ("sqrt(seconds - 10)", "root of a negative number"),
        ("ln(seconds)", "logarithm"),
        ("min(5, exp(seconds))", "too large to work out"),
        ("octets", "the tariff's own unit: seconds, minutes"),
        ("second", "has \"second\", which is no unit"),
        ("2 seconds", "cannot be read from \"seconds\" on"),
        ("max(1, (2 + ", "ends too early"),
        ("1.2.3", "not a number"),
        (&deep, "nested more than 24 deep"),
    ] {
        let error = Formula::checked(text, Unit::Second)
            .err()
            .unwrap_or_else(|| panic!("{text} was accepted"));
        assert!(error.0.contains(cause), "{text}: {error}");
    }
}

fn any_formula() -> impl Strategy<Value = String> {
    let leaf = prop_oneof![
        Just("seconds".to_owned()),
        Just("minutes".to_owned()),
        "[0-9]{1,3}(\\.[0-9])?"
    ];
    leaf.prop_recursive(3, 10, 2, |inner| {
        let of = |names: &'static [&'static str]| prop::sample::select(names);
        prop_oneof![
            3 => (inner.clone(), of(&["+", "+", "-", "*", "/", "^"]), inner.clone()).prop_map(|(x, sign, y)| format!("({x} {sign} {y})")),
            1 => (of(&["min", "max"]), inner.clone(), inner.clone()).prop_map(|(name, x, y)| format!("{name}({x}, {y})")),
            1 => (of(&["abs", "ceil", "floor", "sqrt", "ln", "exp"]), inner).prop_map(|(name, x)| format!("{name}({x})")),
        ]
    })
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn whatever_is_accepted_never_falls(text in any_formula()) {
        if let Ok((formula, _)) = Formula::checked(&text, Unit::Second) {
            let prices: Vec<_> = (0..300).map_while(|used| formula.price(Units(used))?.round()).collect();
            prop_assert!(prices.is_sorted(), "{}", text);
        }
    }

    #[test]
    fn any_text_gives_a_formula_or_an_error(text in "([-+*/^(),<=. ]|[0-9]{1,30}|seconds|if|max|sqrt|é){0,12}") {
        if let Ok(formula) = text.parse::<Formula>() {
            prop_assert_eq!(formula.to_string().parse::<Formula>().unwrap(), formula.clone());
            let _ = formula.price(Units(u64::MAX));
        }
    }
}
