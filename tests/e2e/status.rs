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

    ocs.write(
        "catalog/more.toml",
        "[[tariff]]\nid = \"world\"\nunit = \"second\"\ndeck = \"world.csv\"",
    );
    ocs.write("catalog/world.csv", "prefix,rate\n41,1\n");
    ocs.run(&["reload"]).succeeded();
    ocs.put_xml("/v1/decks/world.csv", "prefix,rate\n41,2\n").ok();
    assert_eq!(ocs.get("/v1/status")["attention"], json!([]));
    std::fs::remove_file(ocs.path("catalog/more.toml")).unwrap();
    assert!(ocs.run(&["status"]).succeeded().contains("`tariffa reload` puts them in force"));

    ocs.write("catalog/main.toml", format!("{MIXED}\nnonsense"));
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
    let for_another_realm = || {
        ada.message()
            .replacing(bytes(283, "ims.b.example"))
            .replacing(bytes(293, "ocs.ims.b.example"))
    };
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
        // Premium numbers abroad, and a satellite telephone.
        for called in ["00449098790000", "0019005551234", "00499001234567", "00883510000000"] {
            let refused = command(&format!("price --service calls --units 60 --called {called}"));
            assert!(!refused.ok && refused.out.is_empty(), "{kind} {called}: {refused:?}");
        }
    }
}

#[test]
fn each_starting_point_grants_emergency_calls_without_money_and_refuses_premium_short_codes() {
    for kind in ["voip", "mobile", "campus"] {
        let setup = Setup::new("");
        for file in
            std::fs::read_dir(project("config").join(kind)).unwrap().map(|own| own.unwrap().path())
        {
            setup.write(
                &format!("catalog/{}", file.file_name().unwrap().display()),
                std::fs::read(&file).unwrap(),
            );
        }
        let ocs = setup.start();
        let call = |user: &User, called| {
            ocs.run(&["call", &user.number, "--seconds", "60", "--called", called])
        };
        let (poor, rich) = (ocs.user("poor", "0"), ocs.user("rich", "100"));
        ["112", "urn:service:sos"]
            .into_iter()
            .for_each(|called| drop(call(&poor, called).succeeded()));
        ["11833", "1818", "118118"]
            .into_iter()
            .for_each(|called| call(&rich, called).failed_with("refused"));
        ocs.assert_settled("rich", "100");
    }
}

#[test]
fn an_import_reads_north_american_numbers_as_the_manual_sets_them_up() {
    let page = std::fs::read_to_string(project("docs/starting-points.md")).unwrap();
    let numbering = page.split("```").find_map(|block| block.strip_prefix("toml")).unwrap();
    let ocs = Setup::new(MIXED).edit("[charging]", numbering).start();
    ocs.write(
        "all.csv",
        "id,identities,balance\nada,2125550101,1\nbob,12125550102,1\ncy,+4722555010,1\n",
    );
    ocs.run(&["account", "import", "all.csv"]).succeeded();
    let numbers = ["ada", "bob", "cy"]
        .map(|id| ocs.get(&format!("/v1/accounts/{id}"))["identities"][0].clone());
    assert_eq!(numbers, ["e164:12125550101", "e164:12125550102", "e164:4722555010"]);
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
