//! What the SMF of Open5GS 2.8.0 has sent, played again to the set-up in its page of the manual.

use serde_json::json;

use crate::harness::wire::*;
use crate::harness::*;

fn captured(name: &str) -> Message {
    let text = std::fs::read_to_string(project("tests/peers/open5gs/captured.txt")).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).unwrap();
    Message::read(&mut &hex::decode(line).unwrap()[..]).unwrap()
}

fn start() -> Ocs {
    let page = std::fs::read_to_string(project("docs/open5gs.md")).unwrap();
    let catalog = page
        .split("```")
        .find_map(|block| block.strip_prefix("toml\n").filter(|text| text.contains("[[tariff]]")));
    let setup = Setup::new(catalog.unwrap()).set("diameter", "strict = true");
    let ocs = setup.for_peers("profile = \"open5gs\"").start();
    ocs.user_with("ada", "10", json!({ "identities": ["imsi:001011676869235"] }));
    ocs
}

fn connect(address: std::net::SocketAddr) -> Peer {
    let mut smf = Peer::open(address).unwrap();
    assert_eq!(smf.ask(&captured("cer")).result(), 2001);
    smf
}

#[test]
fn a_whole_session_is_charged_to_the_octet() {
    let ocs = start();
    let tap = Tap::before(ocs.diameter);
    let mut smf = connect(tap.address);
    for name in ["initial", "update-threshold-1", "update-threshold-2"] {
        let answer = smf.ask(&captured(&format!("gy-ccr-{name}")));
        assert_eq!(
            (answer.said(), answer.value(&[SERVICE, 869])),
            (Granted(20_000_000), Some(4_000_000))
        );
    }
    assert_eq!(smf.ask(&captured("gy-ccr-termination")).said(), Code(2001));
    // 800,000, 800,000 and 745,000 octets, at 0.01 for a million.
    ocs.assert_settled("ada", "9.97655");
    assert_eq!(ocs.record("ada")["lines"][0]["used"], 2_345_000);
    tap.assert_well_formed(&ocs, "diameter.flags.request == 0");
}

#[test]
fn all_that_was_used_during_a_restart_is_charged() {
    let mut ocs = start();
    let first = captured("gy-ccr-initial");
    assert_eq!(connect(ocs.diameter).ask(&first).result(), 2001);
    ocs.crash();
    let mut smf = connect(ocs.diameter);
    // These were captured in other sessions.
    for (count, name) in (1..).zip(["validity", "quota-exhausted", "after-32s-outage"]) {
        let update = captured(&format!("gy-ccr-update-{name}"))
            .replacing(find(&first.avps, &[SESSION_ID]).unwrap())
            .replacing(number(REQUEST_NUMBER, count));
        assert_eq!(smf.ask(&update).said(), Granted(20_000_000));
    }
    // Nothing, 1 MB and 156.8 MB.
    assert_eq!(ocs.balance("ada"), "8.422");
}
