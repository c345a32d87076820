use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;

use super::mschap::Exchange;
use super::*;

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}

/// The figures of RFC 2759, section 9.2, and of RFC 3079, section 3.5.3.
#[test]
fn ms_chap_gives_the_values_of_its_rfcs() {
    let exchange = |user: &[u8]| {
        let response =
            bytes("82309ECD8D708B5EA08FAA3981CD83544233114A3D85D6DF").try_into().unwrap();
        Exchange::new(
            &bytes("5B5D7C7D7B3F2F3E3C2C602132262628"),
            &bytes("21402324255E262A28295F2B3A337C7E"),
            user,
            response,
        )
    };
    let success = exchange(b"User").check(b"clientPass").unwrap();
    assert_eq!(success.message, "S=407A5589115FD0D6209F510FE9C04566932CDA56");
    assert_eq!(success.send_key[..], bytes("8B7CDC149B993A1BA118CB153F56DCCB"));
    assert!(exchange(b"OFFICE\\User").check(b"clientPass").is_some());
    assert!(exchange(b"User").check(b"clientpass").is_none());
}

fn read(text: &str) -> Result<Dictionary, String> {
    let mut dictionary = Dictionary::built_in();
    let result = dictionary.extend(Path::new("own"), &|_| Ok(text.into()));
    result.map(|()| dictionary).map_err(|(_, line, cause)| format!("{line}: {cause}"))
}

#[test]
fn a_dictionary_names_a_vendors_attributes_in_either_form() {
    let text = "VENDOR Acme 0x10\nATTRIBUTE Acme-Speed 1 short Acme # old form\nBEGIN-VENDOR Acme\n\
        ATTRIBUTE Acme-Mode 2 integer has_tag\nVALUE Acme-Mode Slow 7\nATTRIBUTE Acme-Part 3.1 byte\nEND-VENDOR Acme";
    let (dictionary, mut packet) = (read(text).unwrap(), Builder::new(code::ACCOUNTING_REQUEST));
    for (name, value) in
        [("acme-speed", "65535"), ("Acme-Mode", "slow"), ("NAS-IP-Address", "192.0.2.1")]
    {
        let own = dictionary.find(name).unwrap();
        packet.add(own.code, own.encode(value).unwrap());
    }
    let packet = Packet::parse(&packet.request(1, &Secret::new("s")).unwrap()).unwrap();
    assert_eq!(packet.bytes()[20..30], [26, 10, 0, 0, 0, 16, 1, 4, 255, 255]);
    assert_eq!(
        dictionary.describe(&packet),
        "Accounting-Request\n  Acme-Speed = 65535\n  Acme-Mode = Slow\n  NAS-IP-Address = 192.0.2.1\n"
    );
    assert!(dictionary.find("Acme-Speed").unwrap().encode("65536").is_err());
    assert!(dictionary.find("Acme-Part").is_none());
}

#[test]
fn a_wrong_line_is_named() {
    for (text, cause) in [
        ("\nATTRIBUTE A 1 text", "2: \"text\" is not a type"),
        ("ATTRIBUTE A one string", "1: \"one\" is not a number"),
        ("BEGIN-VENDOR Acme", "1: no VENDOR line has named \"Acme\""),
        ("ATRIBUTE A 1 string", "1: this is no VENDOR"),
        ("$INCLUDE own", "1: files include each other"),
    ] {
        assert!(read(text).unwrap_err().starts_with(cause), "{text}");
    }
}

proptest! {
    #![proptest_config(crate::model::seeded(256))]

    #[test]
    fn no_changed_byte_passes_for_the_clients(
        values in vec((1..=255_u8, vec(any::<u8>(), 1..60)), 0..8),
        is_access: bool,
        (place, change) in (any::<usize>(), 1..=255_u8),
    ) {
        let (secret, mut packet) = (Secret::new("s"), Builder::new(if is_access { 1 } else { 4 }));
        values.iter().for_each(|(kind, value)| _ = packet.add(attribute::Code(0, *kind), value));
        let mut bytes = packet.request(7, &secret).unwrap();
        let passes = |bytes: &[u8]| Packet::parse(bytes).is_ok_and(|own| {
            let _ = (Dictionary::default().describe(&own), Proof::of(&own, &secret, 0).check(b"pw"));
            let is_signed = own.code() == 4 || own.get(attribute::MESSAGE_AUTHENTICATOR).is_some();
            is_signed && secret.fits_request(&own)
        });
        prop_assert!(passes(&bytes));
        let place = place % bytes.len();
        bytes[place] ^= change;
        prop_assert!(!passes(&bytes));
    }
}
