use super::*;

const COUNTS: &str = "charged amount imported_before charged_online skipped";

#[test]
fn each_leg_of_asterisk_counts_once_also_if_files_overlap_or_it_was_charged_online() {
    let ocs = swiss(operator(""));
    let ada = ocs.user("ada", "1000");
    ocs.send("PUT", "/v1/accounts/pbx", &json!({ "identities": ["+41445550100"] })).ok();
    dial(&ada, "49").talk(60);
    let (now, then) = (
        jiff::Timestamp::now().in_tz("Europe/Zurich").unwrap().strftime("%F %T").to_string(),
        "2026-03-02 10:00:00",
    );
    let first = [
        master("ada", "00491234567", &now, 61),
        // Two calls that only their channels tell apart, of which one has gone by the other carrier.
        master("ada", "0441234567", then, 30),
        master(&ada.number, "0441234567", then, 30).replace("PJSIP/trunk-", "PJSIP/backup-"),
        master("", "0441234567", then, 60),
        master("ada", "0441234567", then, 60).replace("ANSWERED", "NO ANSWER"),
        master("ada", "0441234567", then, 0),
        master("ada", "0441234567", then, 60).replace("PJSIP/trunk-", "Local/x@y-"),
        master("eve", "0441234567", then, 3),
        master("ada", "00331234567", then, 3),
        master("", "0441234567", then, 60).replace("\"out\"", "\"from-trunk\""),
    ]
    .concat();
    let rejects = ocs.path("rest.csv");
    let report = import(
        &ocs,
        &first,
        &format!("--format asterisk --context out --rejects {}", rejects.display()),
    )
    .json();
    assert_eq!(
        (fields(&report, COUNTS), rows(&report["rejected"], "line")),
        (json!([3, "40", 0, 1, 3]), json!([[8], [9], [10]]))
    );
    assert_eq!(
        rows(&json!(ocs.records("ada")[1..]), "cost carrier started")
            .as_array()
            .unwrap()
            .iter()
            .filter(|own| own[2] == "2026-03-02T09:00:00Z")
            .count(),
        2
    );
    assert_eq!(
        rows(&ocs.get("/v1/reports/revenue?by=carrier&to=2026-04-01")["items"], "carrier cost"),
        json!([["carrier", "9"], ["dear", "7.5"]])
    );

    let custom = format!(
        "\"x\",\"100\",\"0441234567\",\"out\",\"SIP/1-1\",\"SIP/t-2\",\"Dial\",\"\",\"{then}\",\"{then}\",\"{then}\",\"9\",\"9\",\"ANSWERED\",\"BILLING\",\"ada\",\"1772442000.7\",\"\",\"1\"\n"
    );
    assert_eq!(
        fields(&import(&ocs, first + &custom, "--format asterisk --context out").json(), COUNTS),
        json!([1, "3", 4, 0, 3])
    );
    import(&ocs, custom.replace("1772442000", "1772445600"), "--format asterisk")
        .failed_with("60 minutes off");
    ocs.user("eve", "1");
    assert_eq!(import(&ocs, ocs.read("rest.csv"), "--format asterisk").json()["charged"], 1);
    ocs.assert_settled("ada", "947");
}

#[test]
fn of_freeswitchs_two_legs_one_counts_and_strangers_are_charged_to_nobody() {
    let ocs = swiss(operator(""));
    ocs.send("PUT", "/v1/accounts/ada", &json!({ "identities": ["+41445550100"] })).ok();
    let row = |name: &str, context: &str, answer: &str, [uuid, other]: [&str; 2], rest: &str| {
        format!(
            "\"{name}\",\"0445550100\",\"00491234567\",\"{context}\",\"2026-03-02 10:00:00\",\"{answer}\",\"2026-03-02 10:01:05\",\"65\",\"60\",\"NORMAL_CLEARING\",\"{uuid}\",\"{other}\",{rest}\n"
        )
    };
    let answer = "2026-03-02 10:00:05";
    let file = [
        row("Outbound Call", "default", answer, ["b-1", ""], " \"\""),
        row("J \"Joe\",\"x\" Doe", "default", answer, ["a-1", "b-1"], " \"\""),
        row("A", "default", answer, ["a-2", "b-2"], "\"ada\",\"PCMA\",\"PCMA\""),
        row("B", "default", answer, ["b-2", "a-2"], "\"ada\",\"PCMA\",\"PCMA\""),
        row("A", "default", "", ["a-3", ""], "\"ada\",\"PCMA\",\"PCMA\""),
        row("sipvicious", "public", answer, ["a-4", ""], "\"\",\"\",\"\""),
    ]
    .concat();
    import(&ocs, &file, "--format freeswitch --context default,public").failed_with("strangers");
    let report = import(&ocs, &file, "--format freeswitch --context default").json();
    assert_eq!(
        (fields(&report, COUNTS), rows(&report["rejected"], "line")),
        (json!([2, "60", 0, 0, 3]), json!([[6]]))
    );
    ocs.assert_settled("ada", "-60");
}

#[test]
fn a_file_that_a_spreadsheet_has_saved_is_read_right_or_not_at_all() {
    let ocs = swiss(operator(""));
    ocs.user("ada", "100");
    let own = master("ada", "0491234567", "2026-03-02 10:00:07", 60)
        .replace("\"\"Doe, J\"\" <100>", "J")
        .replace("x,60", "x");
    let saved = own.replace('"', "").replace(',', ";").replace('\n', "\r\n");
    import(&ocs, saved.replace(";0491", ";491"), "--format asterisk")
        .failed_with("a spreadsheet may have dropped");
    for (damaged, cause) in [
        (saved.replace("0491234567", "4,91235E+08"), "shortened by a spreadsheet"),
        (saved.replace("2026-03-02 10:00:07", "02.03.2026 10:00"), "has no seconds"),
        (saved.replace("2026-03-02", "2/3/2026"), "day first or month first"),
    ] {
        let report = import(&ocs, damaged, "--format asterisk").json();
        assert!(
            report["charged"] == 0 && text(&report["rejected"][0]["cause"]).contains(cause),
            "{report}"
        );
    }
    let wide: Vec<u8> =
        format!("\u{feff}{}", saved.replace(';', "\t").replace("2026-03-02", "02.03.2026"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
    for (file, charged) in [(wide, 1), (own.into_bytes(), 0), (saved.into_bytes(), 0)] {
        assert_eq!(import(&ocs, file, "--format asterisk").json()["charged"], charged);
    }
    let twins = "Customer,To,Time,Length\n".to_owned()
        + &"ada,+41441234567,2026-03-02T10:00:00Z,0:00:30\n".repeat(2);
    assert_eq!(
        [0, 1].map(|_| import(
            &ocs,
            &twins,
            "--columns user=Customer,called=To,start=Time,seconds=4"
        )
        .json()["charged"]
            .take()),
        [2, 0]
    );
    import(&ocs, "user,called,start,seconds\nada,441234567,2026-03-02 11:00:00,30\n", "")
        .failed_with("may have dropped");
    let again = "id;user;called;start;clock;seconds\n7;ada;0441234567;02.03.2026;11:00:00;30,0\n";
    assert_eq!(import(&ocs, again, "").json()["imported_before"], 1);
    ocs.assert_settled("ada", "60");
}

#[test]
fn a_local_channel_is_one_call_of_whoever_dialled_it_and_an_incoming_call_is_none() {
    let ocs = swiss(operator(""));
    let ada = ocs.user("ada", "100");
    ocs.send("PUT", "/v1/accounts/bob", &json!({ "identities": ["+41445550100"] })).ok();
    let row = |code: &str, number: &str, channel: &str, other: &str| {
        let time = "\"2026-03-02 10:00:00\"";
        format!(
            "\"{code}\",\"0445550100\",\"{number}\",\"out\",\"\",\"{channel}\",\"{other}\",\"Dial\",\"\",{time},{time},{time},60,60,\"ANSWERED\",\"BILLING\"\n"
        )
    };
    let file = [
        row("ada", "0441234567", "PJSIP/100-1", "Local/x@out-1;1"),
        row("", "0441234567", "Local/x@out-1;2", "PJSIP/trunk-2"),
        row("ada", "0441234567", "Local/x@out-2;1", ""),
        row("ada", "0441234567", "Local/x@out-2;2", "PJSIP/trunk-3"),
        row("ada", &ada.number, "PJSIP/trunk-4", "PJSIP/100-5"),
    ];
    assert_eq!(
        fields(&import(&ocs, file.concat(), "--format asterisk --context out").json(), COUNTS),
        json!([2, "40", 0, 0, 3])
    );
    ocs.assert_settled("ada", "60");
}
