//! The numbers in dial strings and channel names.

/// A dialplan may change a number's prefix, so only so many digits at its end are compared.
const TAIL: usize = 6;
/// Emergency numbers and extensions have at most so many digits.
const SHORT: usize = 3;

/// The number in `41020@trunk`, `trunk/sip:41020@host`, `g0/41020` or `Local/41020@office-01;2`.
pub(super) fn number_in(dialled: &str) -> Option<&str> {
    let number = dialled.split('@').next()?.rsplit(['/', ':']).next()?;
    let is_digit = |byte: u8| byte.is_ascii_digit() || b"+*#".contains(&byte);
    (!number.is_empty() && number.bytes().all(is_digit)).then_some(number)
}

pub(super) fn is_short(number: &str) -> bool {
    number.len() <= SHORT
}

/// Whether it is too long for an extension.
pub(super) fn is_outside(number: &str) -> bool {
    number.len() > TAIL
}

/// Whether it is an emergency number, with at most a prefix for the trunk before it.
pub(super) fn leads_to(number: &str, emergency: &str) -> bool {
    let prefix = number.strip_suffix(emergency.trim_start_matches('+'));
    !emergency.is_empty() && prefix.is_some_and(|prefix| prefix.len() <= SHORT)
}

pub(super) fn are_alike(one: &str, other: &str) -> bool {
    let length = one.len().min(other.len());
    let tail = |number: &str| number.bytes().rev().take(length.min(TAIL)).collect::<Vec<_>>();
    if length <= SHORT { one == other } else { tail(one) == tail(other) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_known_again_in_any_dial_string_and_with_another_prefix() {
        for dialled in ["0441234567@trunk", "trunk/sip:+41441234567@a.example", "g0/0041441234567"]
        {
            assert!(are_alike(number_in(dialled).unwrap(), "41441234567"), "{dialled}");
        }
        assert_eq!([number_in("desk"), number_in("")], [None; 2]);
        assert!(!are_alike("112", "41441234112") && !are_alike("41020", "41021"));
    }
}
