//! What is stored: backups, expiry, and the stores of earlier releases.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

const OPEN_SESSION: &str = "test.a.example;kept";

fn copy_store(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if !["LO", "OPTIONS", "IDENTITY"]
            .iter()
            .any(|start| file.file_name().to_str().unwrap().starts_with(start))
        {
            fs::copy(file.path(), to.join(file.file_name())).unwrap();
        }
    }
}

/// Leaves accounts, movements, a record and an open session.
pub(crate) fn fill(ocs: &Ocs) {
    ocs.user("firm", "500");
    let ada = ocs.user_with("ada", "0", json!({ "payer": "firm" }));
    ocs.user("bob", "100").call().talk(12);
    let mut call = ada.call();
    call.session.id = OPEN_SESSION.into();
    assert_eq!((call.initial(), call.update(20)), (Granted(30), Granted(30)));
}

/// Finds all that [`fill`] has left, and ends the session.
pub(crate) fn assert_whole(ocs: &Ocs) {
    ocs.assert_settled("bob", "88");
    assert_eq!((ocs.balance("firm"), ocs.reserved("firm")), ("480".into(), "30".into()));
    assert_eq!(ocs.record("bob")["lines"][0]["used"], 12);
    assert_eq!(ocs.get("/v1/accounts/firm/movements")["items"][0]["amount"], "500");

    let mut session = ocs.user("later", "0").session();
    (session.id, session.first_only) = (OPEN_SESSION.into(), Vec::new());
    let end = session
        .request(TERMINATION, [service(1, [used(seconds(5))])])
        .replacing(number(REQUEST_NUMBER, 2));
    assert_eq!(ocs.peer().ask(&end).cost().0, 25);
    ocs.assert_settled("firm", "475");
}

/// `KEEP=NAME` adds it to `tests/stores`, which each release must do.
#[test]
fn a_store_of_this_release_opens_elsewhere() {
    let (mut ocs, elsewhere) =
        (Setup::new(MIXED).on_rocksdb().start(), Setup::new(MIXED).on_rocksdb());
    fill(&ocs);
    // A start moves the journal into table files. What follows it is only in the journal.
    ocs.crash();
    ocs.user("last", "1");
    ocs.process.signal("KILL");
    ocs.process.wait();
    if let Ok(name) = std::env::var("KEEP") {
        copy_store(&ocs.path("data"), &project("tests/stores").join(name));
    }
    copy_store(&ocs.path("data"), &elsewhere.path("data"));
    let elsewhere = elsewhere.start();
    assert_eq!(elsewhere.balance("last"), "1");
    assert_whole(&elsewhere);
}

#[test]
fn the_stores_and_backups_of_all_releases_open_whole() {
    let kept: Vec<_> =
        fs::read_dir(project("tests/stores")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(kept.len() >= 3);
    for path in kept {
        // The open session keeps its old price.
        let setup = Setup::new(&MIXED.replace("price = \"1\" }", "price = \"9\" }")).on_rocksdb();
        match path.is_dir() {
            true => copy_store(&path, &setup.path("data")),
            false => drop(setup.run(&["restore", path.to_str().unwrap()]).succeeded()),
        }
        assert_whole(&setup.start());
    }
}

#[test]
fn a_backup_taken_under_load_restores_with_a_clean_audit() {
    let (ocs, spare) = (Ocs::start(MIXED), Setup::new(MIXED).on_rocksdb());
    fill(&ocs);
    let file = spare.path("backup").display().to_string();
    if let Ok(name) = std::env::var("KEEP") {
        ocs.run(&["backup", &format!("{}/{name}.backup", project("tests/stores").display())])
            .succeeded();
    }
    Load::new(&ocs, vec![ocs.diameter]).during(|| drop(ocs.run(&["backup", &file]).succeeded()));
    ocs.run(&["backup", &file]).failed_with("exists already");

    let bytes = fs::read(&file).unwrap();
    spare.write("short", &bytes[..bytes.len() - 1]);
    spare.run(&["restore", "short"]).failed_with("short: the backup is cut short");
    spare.run(&["restore", "tariffa.toml"]).failed_with("not a file that `tariffa backup` wrote");
    assert!(!spare.path("data").exists());

    let audit = spare.run(&["restore", &file, "--json"]).json();
    assert_eq!((&audit["ok"], &audit["accounts"]), (&json!(true), &json!(11)));
    spare.run(&["restore", &file]).failed_with("is not empty");
    assert_whole(&spare.start());
}

#[test]
fn records_expire_and_the_audit_still_explains_every_balance() {
    let mut ocs = Setup::new(MIXED)
        .set("charging", "duplicate_memory = \"1s\"\nrecord_retention = \"2s\"")
        .start();
    let ada = ocs.user("ada", "100");
    for left in ["88", "76"] {
        ada.call().talk(12);
        wait_until("the record expires", || ocs.get("/v1/records")["items"] == json!([]));
        ocs.crash();
        ocs.assert_settled("ada", left);
        assert_eq!(ocs.records("ada"), [] as [Value; 0]);
    }
    assert_eq!(ocs.get("/v1/audit")["books"]["revenue"], "24");
    Setup::new(MIXED)
        .set("charging", "record_retention = \"59m\"")
        .run(&["check"])
        .failed_with("record_retention must be at least 3600s");
}

#[test]
fn records_can_be_kept_for_ten_years() {
    let check = |time: &str| {
        Setup::new(MIXED).set("charging", &format!("record_retention = {time:?}")).run(&["check"])
    };
    ["10y", "3653d", "18 months"].into_iter().for_each(|time| drop(check(time).succeeded()));
    check("101y").failed_with("is not a time of up to 100 years");
}
