//! Properties of the codec, and the dictionaries held against Wireshark's.

use std::collections::HashMap;

use bytes::BytesMut;
use proptest::collection::vec;
use proptest::prelude::*;

use super::dictionary::Format;
use super::framing::split;
use super::message::{Header, REQUEST};
use super::*;
use crate::model::seeded;

#[derive(Debug, Clone, PartialEq)]
enum Tree {
    Leaf(u32, u32, bool, Vec<u8>),
    Group(u32, u32, bool, Vec<Tree>),
}

fn trees() -> impl Strategy<Value = Vec<Tree>> {
    // Many of the codes are known ones, so that the checks have something to find.
    let head = || {
        (
            prop_oneof![255..470_u32, any::<u32>()],
            prop_oneof![Just(0), Just(0), Just(VENDOR_3GPP), any::<u32>()],
            any::<bool>(),
        )
    };
    let leaf = (head(), vec(any::<u8>(), 0..20))
        .prop_map(|((code, vendor, mandatory), data)| Tree::Leaf(code, vendor, mandatory, data));
    let tree = leaf.prop_recursive(5, 40, 5, move |inner| {
        (head(), vec(inner, 0..5)).prop_map(|((code, vendor, mandatory), members)| {
            Tree::Group(code, vendor, mandatory, members)
        })
    });
    vec(tree, 0..6)
}

fn write(trees: &[Tree], to: &mut Builder) {
    for tree in trees {
        match *tree {
            Tree::Leaf(code, vendor, mandatory, ref data) => {
                to.bytes(avp::Code { code, vendor, mandatory }, data)
            }
            Tree::Group(code, vendor, mandatory, ref members) => {
                to.group(avp::Code { code, vendor, mandatory }, |group| write(members, group))
            }
        };
    }
}

/// Reads AVPs, taking from `shape` only which of them are groups.
fn read(avps: Avps<'_>, shape: &[Tree]) -> Vec<Tree> {
    let tree = |(index, avp): (usize, Avp<'_>)| match shape.get(index) {
        Some(Tree::Group(.., members)) => {
            Tree::Group(avp.code, avp.vendor, avp.flags & 0x40 != 0, read(avp.group(), members))
        }
        _ => Tree::Leaf(avp.code, avp.vendor, avp.flags & 0x40 != 0, avp.data.to_vec()),
    };
    avps.enumerate().map(tree).collect()
}

fn encode(header: Header, trees: &[Tree]) -> BytesMut {
    let mut builder = Builder::new(header);
    write(trees, &mut builder);
    builder.finish().into()
}

/// Does to bytes all that a connection would. Whatever is wrong, our answer must be in order.
fn receive(mut bytes: BytesMut) {
    let node = Node {
        host: "h".into(),
        realm: "r".into(),
        application: 4,
        accounting: false,
        aliases: Vec::new(),
        watchdog: std::time::Duration::ZERO,
    };
    while let Ok(Some(message)) = split(&mut bytes) {
        for avp in message.avps().flat_map(|avp| avp.group().chain([avp])) {
            let _ = (avp.u32(), avp.u64(), avp.text(), avp.time());
        }
        Dictionary::built_in().describe(&message);
        if let Err(fault) = Dictionary::built_in().check(&message, true) {
            let answer =
                split(&mut node.refuse(&message, &fault).finish().into()).unwrap().unwrap();
            assert_eq!(answer.avps().u32(avp::RESULT_CODE).unwrap(), Some(fault.result));
            assert_eq!(answer.avps().require(avp::FAILED_AVP).unwrap().group().count(), 1);
        }
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn what_is_written_is_read_back(flags: u8, command in 0..1_u32 << 24, ids: [u32; 3], trees in trees(), cut: prop::sample::Index) {
        let header = Header { flags, command, application: ids[0], hop_by_hop: ids[1], end_to_end: ids[2] };
        let mut bytes = encode(header, &trees);
        let rest = bytes.split_off(cut.index(bytes.len()));
        prop_assert!(split(&mut bytes).unwrap().is_none());
        bytes.unsplit(rest);
        let message = split(&mut bytes).unwrap().unwrap();
        prop_assert_eq!((message.header, read(message.avps(), &trees), bytes.len()), (header, trees, 0));
    }

    #[test]
    fn any_bytes_give_a_value_or_an_error(bytes in vec(any::<u8>(), 0..200)) {
        receive(bytes[..].into());
        let mut framed = encode(Header { flags: REQUEST, ..Header::default() }, &[]);
        framed.extend(&bytes[..bytes.len() / 4 * 4]);
        framed[3] = framed.len().try_into().unwrap();
        receive(framed);
    }

    #[test]
    fn a_damaged_message_gives_a_value_or_an_error(trees in trees(), damage in vec(any::<(prop::sample::Index, u8)>(), 0..4)) {
        let mut bytes = encode(Header { flags: REQUEST, ..Header::default() }, &trees);
        for (place, byte) in damage {
            let place = place.index(bytes.len());
            bytes[place] = byte;
        }
        receive(bytes);
    }
}

#[test]
fn reading_copies_nothing() {
    let mut bytes = encode(Header::default(), &[Tree::Leaf(263, 0, true, b"id".to_vec())]);
    let start = bytes.as_ptr();
    let message = split(&mut bytes).unwrap().unwrap();
    assert_eq!(
        message.avps().require(avp::SESSION_ID).unwrap().text().unwrap().as_ptr(),
        start.wrapping_add(28)
    );
}

#[test]
fn time_goes_on_past_2036() {
    for seconds in [0, 2_085_978_495, 2_085_978_496, 4_000_000_000] {
        let mut builder = Builder::new(Header::default());
        builder.time(avp::EVENT_TIMESTAMP, seconds);
        assert_eq!(
            Message::parse(&builder.finish()).unwrap().avps().next().unwrap().time().unwrap(),
            seconds
        );
    }
}

fn plain(name: &str) -> String {
    name.to_uppercase().replace("3GPP", "").replace("TGPP", "").replace(['-', '_', ' '], "")
}

#[test]
fn the_named_avps_are_those_of_the_dictionaries() {
    for (name, code) in avp::ALL {
        assert_eq!(
            plain(name),
            plain(&Dictionary::built_in().avps[&(code.vendor, code.code)].name)
        );
    }
}

#[test]
fn the_dictionaries_agree_with_wiresharks() {
    let mut theirs: HashMap<_, Vec<_>> = HashMap::new();
    for file in
        std::fs::read_dir("/usr/share/wireshark/diameter").expect("`make test` installs tshark")
    {
        let text =
            String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap()).into_owned();
        for entry in text.split("<avp ").skip(1) {
            let value = |name: &str, within: &str| {
                Some(within.split_once(&format!("{name}=\""))?.1.split_once('"')?.0.to_owned())
            };
            let (tag, body) = entry.split_once('>').unwrap();
            let format = value("type-name", body.split("</avp>").next().unwrap());
            theirs
                .entry((value("vendor-id", tag), value("code", tag)))
                .or_default()
                .push((value("name", tag).unwrap(), format));
        }
    }
    let agree = |ours: &dictionary::Definition, (name, format): &(String, Option<String>)| {
        let bytes = match format.as_deref() {
            Some("Unsigned32" | "Integer32" | "Enumerated" | "Time" | "AppId" | "VendorId") => {
                Some(4)
            }
            Some("Unsigned64" | "Integer64") => Some(8),
            _ => None,
        };
        plain(name) == plain(&ours.name)
            && bytes == ours.format.fixed_bytes()
            && format.is_none() == (ours.format == Format::Grouped)
    };
    // Wireshark 4.0 has other names for 50 and 89. It lacks 578, what RFC 8506 added from 659 on,
    // and our own.
    let comparable = |(vendor, code): (u32, u32)| {
        vendor == VENDOR_3GPP || (vendor == 0 && ![50, 89, 578].contains(&code) && code < 659)
    };
    let mut differing = Vec::new();
    for (&(vendor, code), ours) in
        Dictionary::built_in().avps.iter().filter(|(key, _)| comparable(**key))
    {
        let found = theirs.get(&((vendor != 0).then(|| "TGPP".to_owned()), Some(code.to_string())));
        if !found.is_some_and(|found| found.iter().any(|theirs| agree(ours, theirs))) {
            differing.push(format!("{} {found:?}", ours.name));
        }
    }
    assert_eq!(differing, Vec::<String>::new());
}
