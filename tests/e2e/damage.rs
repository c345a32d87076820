//! Rule 21: a store that has lost or changed anything refuses to serve, and can be salvaged.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

fn copy(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    run(Command::new("cp").arg("-r").args([from, to])).succeeded();
}

fn files(folder: &Path) -> Vec<(String, Vec<u8>)> {
    let read =
        |path: &Path| (path.file_name().unwrap().display().to_string(), fs::read(path).unwrap());
    let mut files: Vec<_> =
        fs::read_dir(folder).unwrap().map(|entry| read(&entry.unwrap().path())).collect();
    files.sort();
    files
}

/// Ada has sent 40 messages, half of them before a restart, and has a call open.
fn busy() -> Ocs {
    let mut ocs = Setup::new(MIXED).on_rocksdb().start();
    let ada = ocs.user("ada", "1000");
    let send =
        |ocs: &Ocs| (0..20).for_each(|_| assert_eq!(ocs.peer().ask(&ada.message()).result(), 2001));
    send(&ocs);
    ocs.crash();
    send(&ocs);
    ada.call().initial();
    ocs
}

fn is_whole(ocs: &Ocs) -> bool {
    let audit = ocs.get("/v1/audit");
    assert_eq!(audit["ok"], true, "{audit}");
    let found = ["movements", "records", "open_sessions", "balances"].map(|key| &audit[key]);
    json!(found) == json!([1, 40, 1, "920"])
}

/// Gives what it says is lost, and starts the server on the result.
fn salvage(ocs: &mut Ocs) -> Vec<Value> {
    let report = ocs.run(&["salvage", "saved", "--json"]).json();
    fs::remove_dir_all(ocs.path("data")).unwrap();
    fs::rename(ocs.path("saved"), ocs.path("data")).unwrap();
    ocs.restart();
    report["lost"].as_array().unwrap().clone()
}

/// Deletes each file of the stopped server, cuts it short, and changes a bit in it.
fn assert_whole_or_refused(mut ocs: Ocs) {
    let (data, sound, mut refused) = (ocs.path("data"), ocs.path("sound"), 0);
    copy(&data, &sound);
    for (name, bytes) in files(&sound).into_iter().filter(|(name, _)| !name.starts_with("LOG")) {
        // A file of the journal ends in zeros.
        let end = bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0);
        let flipped = |place: usize| {
            let mut changed = bytes.clone();
            changed.get_mut(place).into_iter().for_each(|byte| *byte ^= 1);
            changed
        };
        let cuts = [end / 2, end].map(|length| bytes[..length].to_vec());
        let changes = cuts.into_iter().chain([flipped(end / 20), flipped(end * 3 / 4)]);
        for (number, changed) in
            changes.filter(|own| *own != bytes).map(Some).chain([None]).enumerate()
        {
            copy(&sound, &data);
            let path = data.join(&name);
            changed
                .map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes))
                .unwrap();
            let before = files(&data);
            match ocs.try_restart() {
                Ok(()) => assert!(is_whole(&ocs), "{name} {number}"),
                Err(cause) => {
                    assert!(cause.contains("tariffa salvage"), "{name} {number}: {cause}");
                    assert!(before == files(&data), "{name} {number}: a refusal changes nothing");
                    let lost = salvage(&mut ocs);
                    assert!(is_whole(&ocs) || !lost.is_empty(), "{name} {number}");
                    refused += 1;
                }
            }
            ocs.process.kill();
        }
    }
    assert!(refused > 30, "{refused}");
}

#[test]
fn rule_21_after_a_crash() {
    let mut ocs = busy();
    ocs.process.kill();
    assert_whole_or_refused(ocs);
}

#[test]
fn rule_21_after_a_restore() {
    let mut ocs = busy();
    ocs.run(&["backup", "monday"]).succeeded();
    ocs.stop();
    fs::remove_dir_all(ocs.path("data")).unwrap();
    ocs.run(&["restore", "monday"]).succeeded();
    assert_whole_or_refused(ocs);
}

#[test]
fn a_salvage_names_a_lost_charge_and_keeps_the_later_ones() {
    let mut ocs = Setup::new(MIXED).on_rocksdb().start();
    let (ada, mut peer) = (ocs.user("ada", "100"), ocs.peer());
    let requests = [(); 3].map(|()| ada.message());
    requests.iter().for_each(|request| assert_eq!(peer.ask(request).result(), 2001));
    ocs.process.kill();
    let (path, session) = (ocs.path("data/journal-a.log"), &requests[1].avps[0].data);
    let mut journal = fs::read(&path).unwrap();
    let place = journal.windows(session.len()).position(|bytes| bytes == session).unwrap();
    journal[place] ^= 1;
    fs::write(path, journal).unwrap();
    // Whatever a checkpoint has saved is lost too.
    for (name, _) in files(&ocs.path("data")).iter().filter(|(name, _)| name.ends_with(".sst")) {
        fs::remove_file(ocs.path("data").join(name)).unwrap();
    }

    let lost = json!(salvage(&mut ocs)).to_string();
    assert!(lost.contains("of the journal is lost"), "{lost}");
    assert!(
        lost.contains(
            "keeps its balance of 94, but has lost records or transactions that came to -2"
        ),
        "{lost}"
    );
    ocs.assert_settled("ada", "94");
    assert_eq!(ocs.records("ada").len(), 2);
}

/// Changes a bit in the middle of the largest table file that has the accounts.
fn damage_accounts(ocs: &Ocs) {
    let is_theirs = |bytes: &[u8]| bytes.windows(8).any(|name| name == b"accounts");
    let tables = files(&ocs.path("data"))
        .into_iter()
        .filter(|(name, bytes)| name.ends_with(".sst") && is_theirs(bytes));
    let (name, bytes) = tables.max_by_key(|(_, bytes)| bytes.len()).unwrap();
    let file = fs::File::options().write(true).open(ocs.path("data").join(name)).unwrap();
    let place = bytes.len() / 3;
    std::os::unix::fs::FileExt::write_all_at(&file, &[bytes[place] ^ 1], place as u64).unwrap();
}

#[test]
fn damage_under_a_running_server_stops_it_and_costs_one_block() {
    let mut ocs = Setup::new(MIXED).on_rocksdb().start();
    let ada = ocs.user("ada", "100");
    ocs.fill(3);
    for _ in 0..2 {
        ocs.stop();
        ocs.restart();
    }
    damage_accounts(&ocs);
    ocs.send("GET", "/v1/audit", &Value::Null).is_problem(503, "is damaged");
    assert_eq!((ocs.peer().ask(&ada.message()).result(), ocs.readiness()), (5012, 503));
    ocs.stop();
    assert!(ocs.try_restart().unwrap_err().contains("is damaged"));

    let lost = salvage(&mut ocs);
    let audit = ocs.get("/v1/audit");
    assert_eq!(
        json!([audit["ok"], audit["accounts"], audit["balances"]]),
        json!([true, 3001, "15100"])
    );
    assert!(
        lost[0].as_str().unwrap().starts_with("the table accounts cannot be read between \"000")
    );
    assert!(lost.len() < 100, "{lost:?}");
}

#[test]
fn a_store_that_has_gone_is_not_replaced_until_the_operator_says_so() {
    let mut ocs = busy();
    assert_eq!(ocs.process.log().matches("a new, empty one is made").count(), 1);
    ocs.stop();
    fs::rename(ocs.path("data"), ocs.path("elsewhere")).unwrap();
    assert!(ocs.try_restart().unwrap_err().contains("is gone"));
    fs::create_dir(ocs.path("data")).unwrap();
    assert!(ocs.try_restart().unwrap_err().contains("data.marker"));
    fs::remove_file(ocs.path("data.marker")).unwrap();
    ocs.restart();
    assert_eq!(ocs.get("/v1/audit")["accounts"], 0);
}

#[test]
fn a_backup_restores_into_a_link_and_a_mount_point() {
    let mut ocs = busy();
    ocs.run(&["backup", "monday"]).succeeded();
    ocs.stop();
    fs::remove_dir_all(ocs.path("data")).unwrap();
    std::os::unix::fs::symlink("disk", ocs.path("data")).unwrap();
    ocs.run(&["restore", "monday"]).failed_with("is its disk mounted?");

    fs::create_dir_all(ocs.path("disk/lost+found")).unwrap();
    let restore = r#"mount --bind disk disk && exec "$0" restore monday"#;
    let mut mounted = Command::new("unshare");
    mounted
        .args(["-rm", "sh", "-c", restore])
        .arg(tariffa().get_program())
        .current_dir(ocs.path(""));
    run(&mut mounted).succeeded();
    ocs.restart();
    assert!(is_whole(&ocs) && ocs.path("data").is_symlink());
}
