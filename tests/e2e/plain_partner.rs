//! A partner that runs another charging server: python-diameter, with plain Credit-Control.

use std::process::Command;

use serde_json::json;

use crate::federation::{deliver, enrol, owed, post, visiting, wait_for_links};
use crate::harness::wire::*;
use crate::harness::*;

fn run_partner(setup: &Setup, log: &str) -> Process {
    let mut python = Command::new("python3");
    python.arg(project("tests/peers/plain_partner.py")).arg(setup.read("port"));
    Process::start(python.current_dir(setup.path("")), setup.path(log))
}

/// A VU is a cent between the two.
fn start() -> (Ocs, Process) {
    let address = free_address();
    let section = format!(
        "[[federation.peer]]\nrealm = \"x.example\"\nprotocol = \"credit-control\"\ndiameter = \"{address}\"\nusers = [\"e164:49*\"]\n\
         session_cap = \"60\"\ncurrency = {{ code = \"CHF\", per_unit = \"0.01\" }}\n[charging]\n"
    );
    let setup = Setup::new(MIXED).edit("[charging]\n", &section);
    setup.write("port", address.port().to_string());
    let (partner, ocs) = (run_partner(&setup, "partner.log"), setup.start());
    wait_for_links(&ocs);
    (ocs, partner)
}

fn lines(partner: &Process, start: &str) -> Vec<String> {
    partner.log().lines().filter_map(|line| line.strip_prefix(start)).map(String::from).collect()
}

#[test]
fn its_subscriber_is_granted_what_it_holds_and_is_debited_once() {
    let (mut ocs, partner) = start();
    let mut call = visiting(&ocs, "4930").call();
    assert_eq!((call.initial(), call.update(30)), (Granted(30), Granted(30)));
    ocs.crash();
    wait_for_links(&ocs);
    call.peer = ocs.peer();
    assert_eq!((call.update(30), call.update(30)), (Granted(30), Last(10)));
    call.terminate(4);
    let (user, message) = (visiting(&ocs, "4930"), || [service(3, [asked(events(2))])]);
    let results = [DEBIT, DEBIT, REFUND].map(|action| user.event(action, message()).result());
    assert_eq!(results, [2001, 4012, 2001]);
    deliver(std::slice::from_ref(&ocs));

    let got = lines(&partner, "got ");
    assert!(got[0] == "1 31 0 100" && got.contains(&"3 0 4 6".into()), "{got:?}");
    assert_eq!(got.last().unwrap(), "4 4 0 6");
    assert_eq!(post(&ocs, "x.example", "settlements").ok()["money"], "0.94 CHF");
    ocs.assert_settled("realm:x.example", "0");
}

#[test]
fn its_quota_and_validity_are_followed_and_a_late_answer_debits_nothing_twice() {
    let (ocs, partner) = start();
    let mut call = visiting(&ocs, "4940").call();
    let first = call.send(INITIAL, [service(1, [asked(seconds(50))])]);
    assert_eq!((first.said(), first.value(&[SERVICE, 448])), (Granted(35), Some(70)));
    assert_eq!((call.update(35), call.update(30)), (Granted(30), Granted(30)));
    call.terminate(15);
    deliver(std::slice::from_ref(&ocs));

    let got = lines(&partner, "got ");
    assert!(got.last().unwrap().ends_with(" 15 20"), "{got:?}"); // 100 - 35 - 30 - 15
    assert!(got.iter().all(|line| !line.starts_with('4')), "{got:?}");
    assert_eq!(owed(&ocs, "x.example"), "80");
}

#[test]
fn a_record_that_was_never_sent_is_debited_though_both_sides_have_restarted() {
    let (mut ocs, mut partner) = start();
    let mut call = visiting(&ocs, "4930").call();
    assert_eq!(call.initial(), Granted(30));
    partner.kill();
    wait_until("it is missed", || ocs.get("/v1/federation/x.example")["link"] == "down");
    call.terminate(20);
    ocs.crash();
    let partner = run_partner(&ocs, "again.log");
    wait_for_links(&ocs);
    deliver(std::slice::from_ref(&ocs));
    assert_eq!(lines(&partner, "got "), ["3 0 20 100", "4 20 0 80"]);
}

#[test]
fn it_charges_our_subscriber_in_money_up_to_its_cap() {
    let (ocs, partner) = start();
    enrol(&ocs, "ada", "4101", "100");
    let discount = "<sucl><service>all</service><discount><domain>x.example</domain><tos>all</tos><percent>50</percent></discount></sucl>";
    ocs.put_xml("/v1/accounts/ada/sucl", discount).ok();
    // A session with a repeated update, a debit, a refund, a debit over the cap, one of
    // nothing, and a report over the cap.
    ocs.write(
        "orders",
        "s 1 0 40 -\ns 2 1 40 40\ns 2 1 40 40\ns 3 2 - 10\nd 4 0 6 -\nr -4 0 2 -\nbig 4 0 61 -\nn 4 0 - -\no 1 0 60 -\no 3 1 - 61",
    );
    wait_until("all are answered", || lines(&partner, "said ").len() == 10);
    assert_eq!(
        lines(&partner, "said "),
        [
            "2001 40", "2001 20", "2001 20", "2001 0", "2001 6", "2001 2", "4012 0", "5031 0",
            "2001 60", "2001 0"
        ]
    );
    ocs.assert_settled("ada", "43"); // half of 50 + 6 - 2 + 60
    assert_eq!(
        (owed(&ocs, "x.example"), &ocs.records("ada")[0]["lines"][0]["provider"]),
        ("-114".into(), &json!("x.example"))
    );
    assert_eq!(post(&ocs, "x.example", "settlements").ok()["amount"], "-114");
}
