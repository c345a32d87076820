//! `tariffa status`, and the starting points of `tariffa init`.

use std::process::Command;

use serde_json::json;

use crate::harness::wire::*;
use crate::harness::*;

#[test]
fn status_tells_of_peers_catalog_backup_and_audit_and_fails_only_when_charging_is_down() {
    let mut ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    call.initial();
    let status = ocs.run(&["status", "--json", "--wait", "30"]).json();
    assert_eq!(
        [&status["serving"], &status["open_sessions"], &status["peers"][0]["host"]],
        [&json!(true), &json!(1), &json!(HOST)]
    );
    assert_eq!(
        [&status["catalog"]["services"], &status["last_backup"], &status["attention"]],
        [&json!(4), &json!(null), &json!([])]
    );

    ocs.run(&["backup", "first"]).succeeded();
    ocs.assert_audit();
    // A later change is stored after them.
    ocs.top_up("ada", "1");
    ocs.stop();
    ocs.run(&["status"]).failed_with("is `tariffa serve` running");
    ocs.restart();
    let status = ocs.run(&["status", "--json", "--wait", "30"]).json();
    assert!(
        status["last_backup"]["time"].is_string() && status["last_audit"]["problems"] == 0,
        "{status}"
    );

    ocs.write("catalog/main.toml", format!("{MIXED}\nnonsense"));
    wait_until("the edit is noticed", || {
        ocs.run(&["status"]).succeeded().contains("`tariffa reload` puts them in force")
    });
    ocs.run(&["reload"]).failed_with("main.toml");
    let screen = ocs.run(&["status"]).succeeded();
    assert!(
        screen.contains("The catalog on disk was refused") && screen.lines().count() <= 24,
        "{screen}"
    );
}

#[test]
fn the_lines_that_status_and_the_log_give_let_a_refused_switch_in() {
    let mut ocs = Ocs::start(MIXED);
    let greet =
        |ocs: &Ocs, host| Peer::open(ocs.diameter).unwrap().ask(&capabilities(host)).result();
    assert_eq!([greet(&ocs, "pcscf.b.example"), greet(&ocs, "pcscf.b.example")], [3010; 2]);
    let refused = ocs.get("/v1/status")["refused_peers"][0].clone();
    let lines = refused["configuration"].as_str().unwrap();
    assert_eq!((&refused["count"], ocs.process.log().matches(lines).count()), (&json!(2), 1));
    assert!(
        ocs.run(&["status"])
            .succeeded()
            .contains("    host = \"pcscf.b.example\"\n    from = \"127.0.0.1/32\"")
    );

    // A name that would be a wildcard, or would end the string, gets no lines.
    for host in ["*", "x\"\\"] {
        assert_eq!(greet(&ocs, host), 3010);
        assert_eq!(ocs.get("/v1/status")["refused_peers"][0]["configuration"], json!(null));
    }

    let ada = ocs.user("ada", "10");
    let for_another_realm = || ada.message().replacing(bytes(283, "ims.b.example"));
    assert_eq!(ocs.peer().ask(&for_another_realm()).result(), 3003);
    let alias =
        ocs.get("/v1/status")["refused_peers"][0]["configuration"].as_str().unwrap().to_owned();

    let config =
        ocs.read("tariffa.toml").replace("[diameter]\n", &format!("[diameter]\n{alias}\n"));
    ocs.write("tariffa.toml", format!("{config}\n{lines}\n"));
    ocs.crash();
    assert_eq!(
        (greet(&ocs, "pcscf.b.example"), ocs.peer().ask(&for_another_realm()).result()),
        (2001, 2001)
    );
}

#[test]
fn each_starting_point_is_in_order_and_prices_in_its_currency() {
    let folder = tempfile::tempdir().unwrap();
    for (kind, enquiry, price) in [
        ("voip", "--service calls --called 01701234567 --units 61", "0.198"), // 2 minutes at 0.099
        ("mobile", "--service data --units 1500001", "0.03002"), // 1,501 kB at 0.02 a megabyte
        ("campus", "--service calls --called 0791234567 --units 90", "0.3"), // 1.5 minutes at 0.20
    ] {
        run(tariffa().args(["init", kind, "--for", kind]).current_dir(&folder)).succeeded();
        let command =
            |line: &str| run(tariffa().args(line.split(' ')).current_dir(folder.path().join(kind)));
        let checked = command("check");
        assert!(checked.ok && checked.err.is_empty() && !checked.out.contains("VU"), "{checked:?}");
        assert_eq!(command(&format!("price --json {enquiry}")).json()["amount"], price);
    }
}

#[test]
fn a_client_that_is_generated_from_the_openapi_document_runs_an_accounts_life() {
    let offers = "[[plan]]\nid = \"small\"\nfee = \"10\"\nperiod = \"30d\"\n\n[[bundle]]\nid = \"texts\"\nevents = 2\nprice = \"1\"\n";
    let ocs = Ocs::start(&format!("{MIXED}\n{offers}"));
    let mut python = Command::new("python3");
    python
        .arg(project("tests/peers/generated_client.py"))
        .args([&format!("http://{}", ocs.http), TOKEN]);
    run(python.current_dir(ocs.path(""))).succeeded();
    ocs.assert_audit();
}
