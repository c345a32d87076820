//! Two partners find their way back to agreement after a restore, or after a time offline.
//!
//! A call costs 1 a second. Ada has 100 at `a.example`, which draws up the statements, and Bob
//! has 100 at `b.example`. Each calls at the other's home.

use serde_json::{Value, json};

use crate::harness::*;

const A: usize = 0;
const B: usize = 1;
const REALMS: [&str; 2] = ["a.example", "b.example"];
const SUBSCRIBERS: [(&str, &str); 2] = [("ada", "41790000001"), ("bob", "41780000001")];
/// The home, and the side that corrects first.
const EVERY_WAY: [(usize, usize); 4] = [(A, A), (A, B), (B, A), (B, B)];

struct Pair {
    sides: [Ocs; 2],
    /// The configurations with the link.
    online: [String; 2],
}

impl Pair {
    fn start(is_online: bool) -> Self {
        let [a, b] = [(); 2].map(|()| Setup::as_released().on_rocksdb());
        let (to_a, to_b) = ((a.diameter, a.http), (b.diameter, b.http));
        let setups = [a.home_with_partner(to_b.0, to_b.1), b.visited_with_partner(to_a.0, to_a.1)];
        let online = setups.each_ref().map(|setup| setup.read("tariffa.toml"));
        for (setup, config) in setups.iter().zip(&online).filter(|_| !is_online) {
            let link = config.find("diameter = ").unwrap()..config.find("users = ").unwrap();
            setup.write("tariffa.toml", config.replace(&config[link], "credit_limit = \"500\"\n"));
        }
        let pair = Self { sides: setups.map(Setup::start), online };
        for (ocs, (id, number)) in pair.sides.iter().zip(SUBSCRIBERS) {
            ocs.user_with(id, "100", json!({ "identities": [format!("e164:{number}")] }));
        }
        if is_online {
            pair.deliver();
        }
        pair
    }

    fn deliver(&self) {
        [A, B].into_iter().for_each(|side| self.sides[side].deliver_to(REALMS[1 - side]));
    }

    /// The subscriber of `home` calls at the other side.
    fn call(&self, home: usize, seconds: u64) {
        let (server, number) = (self.sides[1 - home].diameter, SUBSCRIBERS[home].1.into());
        User { server, number }.call().talk(seconds);
        wait_until("the record is delivered", || self.view(1 - home)["backlog"] == 0);
    }

    fn view(&self, side: usize) -> Value {
        self.sides[side].get(&format!("/v1/federation/{}", REALMS[1 - side]))
    }

    fn post(&self, side: usize, what: &str) -> Reply {
        let path = format!("/v1/federation/{}/{what}", REALMS[1 - side]);
        self.sides[side].send("POST", &path, &Value::Null)
    }

    fn back_up(&self, side: usize) {
        self.sides[side].run(&["backup", "backup"]).succeeded();
    }

    fn restore(&mut self, sides: &[usize]) {
        sides.iter().for_each(|side| self.sides[*side].process.kill());
        for side in sides {
            let ocs = &mut self.sides[*side];
            std::fs::remove_dir_all(ocs.path("data")).unwrap();
            ocs.run(&["restore", "backup"]).succeeded();
            ocs.restart();
        }
        self.deliver();
    }

    fn go_online(&mut self) {
        self.sides.iter_mut().for_each(|ocs| ocs.process.kill());
        for (ocs, config) in self.sides.iter_mut().zip(&self.online) {
            ocs.write("tariffa.toml", config);
            ocs.restart();
        }
        self.deliver();
    }

    /// Has `home` import the other side's records after that number.
    fn invoice(&self, home: usize, after: &str) {
        let export = ["federation", "export", REALMS[home], "--after", after];
        self.sides[home].write("theirs.csv", self.sides[1 - home].run(&export).succeeded());
        self.sides[home].run(&["federation", "import", REALMS[1 - home], "theirs.csv"]).succeeded();
    }

    /// Each as `what: ours, theirs`.
    fn differences(&self, side: usize) -> Vec<String> {
        let line = |item: &Value| {
            let record = format!("record {}", item["sequence"]);
            let what = item["id"].as_str().filter(|id| !id.contains(';')).unwrap_or(&record);
            let ours = if item["missing"] == true { &Value::Null } else { &item["ours"] };
            let [ours, theirs] =
                [ours, &item["theirs"]].map(|amount| amount.as_str().unwrap_or("none"));
            format!("{what}: {ours}, {theirs}")
        };
        let report = self.post(side, "reconciliations").ok();
        report["differences"].as_array().unwrap().iter().map(line).collect()
    }

    fn correct(&self, first: usize) {
        [first, 1 - first].into_iter().for_each(|side| drop(self.post(side, "corrections").ok()));
    }

    /// The books agree that `home` owes so much, its subscriber has `left`, and that can be settled.
    #[track_caller]
    fn assert_agreed(&self, home: usize, owes: i64, left: &str) {
        let balances = || [1 - home, home].map(|side| self.sides[side].owed_by(REALMS[1 - side]));
        assert_eq!([self.differences(A), self.differences(B)].concat(), [""; 0]);
        assert_eq!(balances(), [owes.to_string(), (-owes).to_string()]);
        assert_eq!(self.post(1 - home, "settlements").ok()["amount"], owes.to_string());
        assert_eq!(balances(), ["0", "0"]);
        self.sides[home].assert_settled(SUBSCRIBERS[home].0, left);
        self.sides[1 - home].assert_audit();
    }
}

#[test]
fn a_restored_home_is_told_again_of_the_calls_that_it_has_lost() {
    let mut pair = Pair::start(true);
    pair.call(A, 5);
    pair.back_up(A);
    pair.call(A, 10);
    pair.restore(&[A]);
    wait_until("the lost call is charged", || pair.sides[A].balance("ada") == "85");
    pair.call(A, 20);
    pair.assert_agreed(A, 35, "65"); // 5 + 10 + 20
}

#[test]
fn a_restored_visited_side_takes_back_the_calls_that_it_has_lost() {
    for (home, first) in EVERY_WAY {
        let (mut pair, visited) = (Pair::start(true), 1 - home);
        pair.call(home, 5);
        pair.back_up(visited);
        pair.call(home, 10);
        pair.restore(&[visited]);
        pair.call(home, 20);
        assert_eq!(pair.differences(visited), ["record 2: none, 10"]);
        assert_eq!(pair.differences(home), ["record 2: 10, none"]);
        pair.post(home, "settlements").is_problem(409, "differ");
        pair.correct(first);
        pair.assert_agreed(home, 35, "65"); // 5 + 10 + 20
    }
}

#[test]
fn a_restored_visited_side_bills_a_call_that_was_open_when_it_failed() {
    let mut pair = Pair::start(true);
    pair.online[A] = pair.online[A].replace("[charging]\n", "[charging]\nsession_timeout = '1s'\n");
    pair.go_online();
    pair.back_up(B);
    let mut call = User { server: pair.sides[B].diameter, number: SUBSCRIBERS[A].1.into() }.call();
    call.initial_for(20);
    call.update(12);
    pair.restore(&[B]);
    wait_until("the home has given the call up", || pair.view(A)["unrecorded"] != json!([]));
    assert_eq!(pair.differences(B), ["record 0: none, 12"]);
    pair.correct(B);
    pair.deliver();
    assert_eq!(pair.view(A)["unrecorded"], json!([]));
    pair.assert_agreed(A, 12, "88");
}

#[test]
fn usage_stays_charged_when_the_visited_side_is_restored_to_the_middle_of_its_call() {
    let mut pair = Pair::start(true);
    let mut call = User { server: pair.sides[B].diameter, number: SUBSCRIBERS[A].1.into() }.call();
    call.initial_for(10);
    call.update(10);
    pair.back_up(B);
    call.update(20);
    call.update(20);
    pair.restore(&[B]);
    Call::resume(pair.sides[B].diameter, &call.session.id, 4).terminate(5);
    pair.deliver();
    assert_eq!(pair.differences(B), ["record 0: none, 40"]);
    pair.correct(B);
    pair.deliver();
    pair.assert_agreed(A, 55, "45");
}

#[test]
fn a_call_that_got_the_number_of_a_lost_one_is_charged() {
    let mut pair = Pair::start(false);
    pair.back_up(B);
    pair.go_online();
    pair.call(A, 10);
    // Without its link, b gives the number 1 to another call.
    let offline = pair.online[B].lines().filter(|line| {
        !["diameter = ", "http = ", "token_file = \"partner"]
            .iter()
            .any(|key| line.starts_with(key))
    });
    let offline = offline.collect::<Vec<_>>().join("\n");
    let b = &mut pair.sides[B];
    b.process.kill();
    b.write("tariffa.toml", offline.replace("users = ", "credit_limit = \"500\"\nusers = "));
    std::fs::remove_dir_all(b.path("data")).unwrap();
    b.run(&["restore", "backup"]).succeeded();
    b.restart();
    pair.call(A, 20);
    pair.go_online();
    assert_eq!(pair.differences(B), ["record 1: none, 10"]);
    pair.correct(A);
    pair.assert_agreed(A, 30, "70"); // 10 + 20
}

#[test]
fn a_visited_side_that_forgets_settlements_does_not_settle_twice() {
    for (home, first) in EVERY_WAY {
        let (mut pair, visited) = (Pair::start(true), 1 - home);
        pair.call(home, 15);
        pair.back_up(visited);
        pair.post(A, "settlements").ok();
        pair.call(home, 7);
        pair.post(A, "settlements").ok();
        pair.restore(&[visited]);
        pair.call(home, 4);
        assert_eq!(pair.differences(visited), ["statement 2: none, 7", "record 2: none, 7"]);
        assert_eq!(pair.differences(home), ["statement 2: -7, none"]);
        pair.post(visited, "settlements").is_problem(409, "differ");
        pair.correct(first);
        pair.assert_agreed(home, 4, "74"); // 100 - 15 - 7 - 4
        assert_eq!(pair.view(visited)["settled"]["number"], 3);
    }
}

#[test]
fn a_home_that_forgets_a_settlement_charges_its_calls_again_and_pays_once() {
    for (home, first) in EVERY_WAY {
        let mut pair = Pair::start(true);
        pair.back_up(home);
        pair.call(home, 15);
        pair.post(A, "settlements").ok();
        pair.restore(&[home]);
        pair.call(home, 4);
        assert_eq!(pair.differences(home), ["statement 1: none, -15"]);
        assert_eq!(pair.differences(1 - home), ["statement 1: 15, none"]);
        pair.post(home, "settlements").is_problem(409, "differ");
        pair.correct(first);
        pair.assert_agreed(home, 4, "81"); // 100 - 15 - 4
    }
}

#[test]
fn a_record_that_both_sides_have_lost_holds_nothing_up() {
    let mut pair = Pair::start(true);
    pair.back_up(A);
    pair.back_up(B);
    pair.call(A, 10);
    pair.restore(&[B]);
    pair.call(A, 20);
    pair.restore(&[A]);
    pair.call(A, 3);
    pair.assert_agreed(A, 23, "77"); // The call of 10 is in no backup.
}

#[test]
fn an_older_statement_that_comes_again_changes_nothing() {
    let pair = Pair::start(true);
    pair.call(A, 15);
    let first = pair.post(B, "settlements").ok();
    pair.call(A, 7);
    pair.post(B, "settlements").ok();
    pair.call(A, 4);
    pair.sides[B].send("PUT", "/v1/federation/a.example/statement", &first).ok();
    pair.assert_agreed(A, 4, "74");
}

#[test]
fn what_was_invoiced_offline_is_not_charged_again() {
    for home in [A, B] {
        let mut pair = Pair::start(false);
        pair.call(home, 30);
        pair.post(1 - home, "settlements").ok();
        pair.call(home, 8);
        pair.go_online();
        pair.call(home, 5);
        pair.assert_agreed(home, 13, "87"); // 8 + 5
    }
}

#[test]
fn what_was_imported_and_settled_on_both_sides_needs_no_correction() {
    for home in [A, B] {
        let mut pair = Pair::start(false);
        pair.call(home, 30);
        pair.invoice(home, "0");
        [A, B].into_iter().for_each(|side| drop(pair.post(side, "settlements").ok()));
        pair.call(home, 8);
        pair.invoice(home, "1");
        pair.go_online();
        pair.call(home, 5);
        pair.assert_agreed(home, 13, "57"); // 100 - 30 - 8 - 5
    }
}

#[test]
fn imported_records_get_the_partners_numbers_and_its_settlement() {
    for (home, first) in EVERY_WAY {
        let mut pair = Pair::start(false);
        pair.call(home, 30);
        pair.call(home, 8);
        pair.post(1 - home, "settlements").ok();
        pair.call(home, 2);
        pair.invoice(home, "1");
        pair.go_online();
        pair.call(home, 5);
        assert_eq!(pair.differences(home), ["statement 1: none, -38"]);
        pair.correct(first);
        pair.assert_agreed(home, 7, "85"); // It owes 2 + 5, and has charged 8 + 2 + 5.
    }
}

#[test]
fn an_import_that_the_partner_never_delivers_is_named() {
    let mut pair = Pair::start(false);
    pair.sides[A].write("theirs.csv", "id,user,service,amount\nr1,+41790000001,print,6\n");
    pair.sides[A].run(&["federation", "import", "b.example", "theirs.csv"]).succeeded();
    pair.go_online();
    pair.call(A, 5);
    assert_eq!(pair.differences(A), ["unnumbered records: 6, none"]);
    pair.correct(A);
    pair.assert_agreed(A, 5, "89"); // 100 - 6 - 5
}
