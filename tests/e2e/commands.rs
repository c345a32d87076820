//! The commands of an operator's day.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::harness::*;

#[test]
fn the_demo_charges_calls_and_keeps_serving_each_time() {
    let folder = tempfile::tempdir().unwrap();
    let (diameter, http) = (free_address().to_string(), free_address().to_string());
    let command = |arguments: &[&str]| {
        run(tariffa()
            .args(arguments)
            .env("TARIFFA_CONFIG", "tariffa-demo/tariffa.toml")
            .current_dir(&folder))
    };
    for round in ["first", "second"] {
        let mut demo = Process::start(
            tariffa().args(["demo", "--diameter", &diameter, "--http", &http]).current_dir(&folder),
            folder.path().join(round),
        );
        wait_until("the demo has shown its calls", || {
            demo.log().contains("Still serving") || !demo.is_running()
        });
        for shown in [
            "200 s, final",
            "4012 no credit",
            "140 s at 2 per 20 s: 14",
            "One record, for 10.5",
            "Dee has 84 left at home. The two settle: b.example pays 16 VU",
        ] {
            assert!(demo.log().contains(shown), "{shown}");
        }
        assert_eq!(command(&["account", "show", "ada", "--json"]).json()["balance"], "81"); // 100 - 16 - 2 * 1.5
        for line in demo
            .log()
            .lines()
            .filter_map(|line| line.trim().strip_prefix(env!("CARGO_BIN_EXE_tariffa")))
        {
            command(&line.split_whitespace().collect::<Vec<_>>()).succeeded();
        }
        assert_eq!(command(&["account", "show", "bob", "--json"]).json()["balance"], "42"); // 50 - 2 - 3 steps
        demo.signal("INT");
        assert!(demo.wait().success());
    }
}

#[test]
fn init_writes_a_sound_set_up_with_a_token_of_its_own_and_overwrites_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let command = |arguments: &[&str]| run(tariffa().args(arguments).current_dir(&folder));
    let [first, second] = ["a/b", "c"].map(|name| {
        command(&["init", name]).succeeded();
        let report =
            command(&["check", "--json", "--config", &format!("{name}/tariffa.toml")]).json();
        assert_eq!(report["warnings"], json!([]));
        let token = folder.path().join(name).join("admin.token");
        assert_eq!(token.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        std::fs::read_to_string(token).unwrap()
    });
    assert!(first != second && first.trim().len() == 64);
    command(&["init", "c"]).failed_with("exists already");
    command(&["check"]).failed_with("tariffa init");
}

#[test]
fn check_names_the_file_the_line_and_the_cause() {
    for (old, new, error) in [
        (
            "realm =",
            "relam =",
            "tariffa.toml, line 3: unknown key \"relam\"; did you mean \"realm\"?",
        ),
        (
            "[charging]",
            "[charging]\ntimeout = \"1m\"",
            "line 19: unknown key \"timeout\"; did you mean \"session_timeout\"?",
        ),
        ("[charging]", "[charging]\nvalidity = \"10\"", "line 19: \"10\" is not a time"),
        ("data = \"data\"\n", "", "the key \"data\" is missing"),
        ("127.0.0.0/8", "localhost", "line 12: \"localhost\" is not an address or a network"),
        ("[node]", "[node]\ntimezone = \"Mars\"", "line 2: \"Mars\" is not a time zone"),
        (
            "[node]",
            "[node]\ncurrency = { code = \"ABC\", per_unit = \"1\" }",
            "line 2: \"ABC\" is not an ISO 4217 code",
        ),
        ("[diameter]", "[diameter]\nwatchdog = \"1s\"", "line 8: watchdog must be at least 6s"),
        ("catalog = \"catalog\"", "catalog = \"gone\"", "gone: cannot read the catalog folder"),
    ] {
        Setup::new(CAMPUS).edit(old, new).run(&["check"]).failed_with(error);
    }
    for (old, new, error) in [
        (
            "startup",
            "start_up",
            "main.toml, line 9: unknown key \"start_up\"; did you mean \"startup\"?",
        ),
        (
            "\"second\"",
            "\"seconds\"",
            "line 8: unknown value \"seconds\"; did you mean \"second\"?",
        ),
        (
            "price = \"2\"",
            "price = 2.5",
            "line 11: invalid type: floating point `2.5`, expected an amount in quotes",
        ),
        ("price = \"2\"", "price = \"-2\"", "line 11: -2 is negative"),
        ("per = 20", "per = 0", "line 11: 0 must be from 1"),
        (
            "tariff = \"voice\"",
            "tariff = \"vioce\"",
            "line 4: there is no tariff \"vioce\"; did you mean \"voice\"?",
        ),
        ("minbalance = \"22\"", "quota = 999999", "line 10: no grant can be larger than 604800 s"),
    ] {
        Setup::new(&CAMPUS.replace(old, new)).run(&["check"]).failed_with(error);
    }
    Setup::new(CAMPUS)
        .file("catalog/more.toml", CAMPUS)
        .run(&["check"])
        .failed_with("more.toml, line 7: the tariff \"voice\" is defined twice");
    let hidden = Setup::new(CAMPUS)
        .file("catalog/more.toml", "[[service]]\nid = \"late\"\ntariff = \"voice\"")
        .run(&["check"]);
    assert!(
        hidden.ok && hidden.err.contains("more.toml, line 2: the service \"late\" is never chosen"),
        "{hidden:?}"
    );
}

#[test]
fn price_gives_the_amount_and_the_reasoning_without_a_server() {
    let setup = Setup::new(&format!("\u{feff}{}", CAMPUS.replace('\n', "\r\n")));
    let price = setup.price(
        "voice",
        130,
        &["--called", "+41440000000", "--at", "2026-03-01T08:00:00+01:00"],
    );
    assert_eq!([&price["amount"], &price["details"][1]["reason"]], ["16", "140 s at 2 per 20 s"]);
    assert_eq!(setup.price("voice", 0, &[])["amount"], "0");
    setup
        .run(&["price", "--tariff", "video", "--units", "1"])
        .failed_with("the catalog has: voice");
    setup
        .run(&["price", "--tariff", "voice", "--units", &u64::MAX.to_string()])
        .failed_with("more usage");
    assert!(!setup.path("data").exists());
}

#[test]
fn an_account_goes_through_its_day() {
    let ocs = Ocs::start(MIXED);
    let json = |line: &str| ocs.run(&[line.split(' ').collect(), vec!["--json"]].concat()).json();
    json("account create a/b?c --identity +41790000001 --identity sip:ada@a.example --balance 10");
    ocs.run(&["account", "create", "a/b?c"]).failed_with("exists");
    assert_eq!(json("account topup a/b?c 100 --key k"), json("account topup a/b?c 100 --key k"));
    assert_eq!(json("account adjust a/b?c -2.5 --reason mistake")["balance"], "107.5");
    assert_eq!(
        json("account set a/b?c --credit-limit 5")["identities"],
        json!(["e164:41790000001", "sip:ada@a.example"])
    );

    let call = json("call sip:ada@a.example --seconds 70 --rating-group 1");
    assert_eq!(
        (call["requests"].as_array().unwrap().len(), &call["requests"][3]["cost"]),
        (4, &json!("70 VU"))
    );
    json("call +41790000001 --events 2 --rating-group 3");
    let data = json("call +41790000001 --octets 1000000 --rating-group 2");
    assert_eq!((&data["used"], &data["cut_off"]), (&json!(38_000), &json!(true))); // 38.5 was available
    ocs.run(&["call", "+41790000001", "--seconds", "1", "--rating-group", "1"])
        .failed_with("no credit");

    assert_eq!(json("account suspend a/b?c")["suspended"], true);
    assert_eq!(json("account resume a/b?c")["suspended"], false);
    assert_eq!(json("account list")["items"][0]["balance"], "-4.5");
    assert_eq!(json("account movements a/b?c")["items"][2]["reason"], "mistake");
    assert_eq!(json("records --account a/b?c --limit 2")["items"][0]["amount"], "4");
    assert!(ocs.run(&["records"]).succeeded().contains("70 s at 1 per 1 s: 70"));
    assert!(ocs.run(&["audit"]).succeeded().contains("The audit is clean."));
    ocs.run(&["records", "--account", "nobody"]).failed_with("no account \"nobody\"");
    ocs.run(&["call", "+41790000001", "--seconds", "1", "--origin-host", "stranger"])
        .failed_with("no [[diameter.peer]] allows stranger");
    Setup::new(MIXED).run(&["audit"]).failed_with("is `tariffa serve` running");
}

#[test]
fn an_import_is_whole_and_can_be_repeated() {
    let ocs = Ocs::start(MIXED);
    let rows: String =
        (0..1500).map(|n| format!("user{n},e164:4179{n:07} imsi:00101{n:010},1.5\n")).collect();
    let import = |content: String| {
        ocs.write("accounts.csv", content);
        ocs.run(&["account", "import", "accounts.csv", "--json"])
    };
    ocs.user_with("old", "0", json!({ "identities": ["+41000"] }));
    for (last_row, error) in [
        (
            "late,+41000,1",
            "accounts.csv, line 1502: the identity e164:41000 belongs to the account \"old\"",
        ),
        ("user7,+41001,1", "line 1502: the account \"user7\" is also on line 9"),
        ("\n\nlate,+41001,1.2.3", "line 1504: the balance \"1.2.3\" is not a number"),
        ("Total,,2250", "line 1502: this row looks like a sum"),
        ("late,+41001,1,5", "line 1502: the row has more cells than the header"),
        ("late,4.179E+10,1", "line 1502: \"4.179E+10\" has been shortened by a spreadsheet"),
    ] {
        import(format!("id,identities,balance\n{rows}{last_row}\n")).failed_with(error);
    }
    import(format!("id,identities,balanse\n{rows}"))
        .failed_with("line 1: the header has no column named balance");
    assert_eq!(ocs.get("/v1/audit")["accounts"], 1);

    assert_eq!(
        import(format!("id,identities,balance\n{rows}")).json(),
        json!({ "created": 1500, "unchanged": 0, "balances": "2250", "fees": "0", "unpaid_fees": "0" })
    );
    assert_eq!(
        import(format!("id,identities,balance\n{rows}late,+41001,-3\n")).json(),
        json!({ "created": 1, "unchanged": 1500, "balances": "-3", "fees": "0", "unpaid_fees": "0" })
    );
    assert_eq!(ocs.get("/v1/audit")["balances"], "2247");
    assert_eq!(
        ocs.run(&["account", "list", "--json"]).json()["items"].as_array().unwrap().len(),
        1502
    );
    ocs.assert_settled("user1499", "1.5");
}

#[test]
fn records_are_exported_by_date_and_no_cell_is_a_formula() {
    let ocs = Ocs::start(MIXED);
    let ada = ocs.user("=1+1", "100");
    let mut call = ada.call().with(called("@SUM(A1)"));
    call.session.id = "-2;=cmd|x".into();
    call.send(INITIAL, [service(1, [more()]), service(2, [more()])]);
    call.send(TERMINATION, [service(1, [used(seconds(5))]), service(2, [used(octets(1))])]);
    let between = jiff::Timestamp::now().to_string();
    ada.event(REFUND, [service(3, [])]);

    let export = |more: &[&str]| ocs.run(&[&["records", "--format"], more].concat()).succeeded();
    let text = export(&["csv", "--from", "2026-01-01"]);
    let mut file = csv::Reader::from_reader(text.as_bytes());
    let header = file.headers().unwrap().clone();
    let rows: Vec<_> = file.records().map(Result::unwrap).collect();
    let column = |name| {
        rows.iter()
            .map(|row| &row[header.iter().position(|heading| heading == name).unwrap()])
            .collect::<Vec<_>>()
    };
    assert_eq!([column("amount"), column("account")], [["5", "1", "-2"], ["'=1+1"; 3]]);
    assert_eq!(
        [column("session")[0], column("why")[1]],
        ["'-2;'=cmd|x", "1000 octets at 1 per 1000 octets: 1"]
    );

    let lines = export(&["jsonl", "--to", &between]);
    let record: serde_json::Value = serde_json::from_str(&lines).unwrap();
    assert_eq!([&record["account"], &record["amount"]], ["=1+1", "6"]);
    assert_eq!(export(&["jsonl", "--from", &between]).lines().count(), 1);
}
