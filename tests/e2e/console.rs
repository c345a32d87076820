//! The console in real Chromium, and the routes that are there for it.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

fn with_deck() -> Setup {
    let tariff = "[[tariff]]\nid = 'world'\nunit = 'second'\ndeck = 'world.csv'";
    Setup::new(MIXED)
        .file("catalog/world.toml", tariff)
        .file("catalog/world.csv", "prefix,rate\n33,6\n44,8\n49,9\n")
}

#[test]
fn an_operator_finds_an_account_tops_it_up_and_stops_its_call() {
    let ocs = with_deck().start();
    let id = "%3Cimg%20src=x%20onerror=alert(1)%3E";
    let user = ocs.user(id, "10");
    let mut command = Command::new("python3");
    command.arg(project("tests/peers/console_user.py")).args([
        &format!("http://{}/", ocs.http),
        TOKEN,
        MARKUP,
        &user.number,
    ]);
    let mut operator = Process::start(&mut command, ocs.path("browser.log"));

    wait_until("the operator has topped up", || ocs.balance(id) == "100" || !operator.is_running());
    let mut call = user.call().with(called("tel:+41440000000"));
    assert_eq!(call.initial(), Granted(30));
    call.peer.accept(ABORT);
    call.terminate(12);
    assert!(operator.wait().success() && operator.log().ends_with("done\n"));
    ocs.assert_settled(id, "88");

    let policy = &http(ocs.http, "GET", "/", &[], "").headers["content-security-policy"];
    assert!(
        policy
            .to_str()
            .unwrap()
            .starts_with("default-src 'none'; script-src 'self'; style-src 'self';")
    );
}

#[test]
fn each_role_does_only_its_share_and_every_change_names_its_author() {
    let mut ocs = Ocs::start(MIXED);
    ocs.user("ada", "0");
    let [viewer, helper, boss] =
        [("vi", "read-only"), ("sue", "support"), ("al", "admin")].map(|(name, role)| {
            ocs.run(&["token", "create", name, "--role", role]).succeeded().trim().to_owned()
        });
    ocs.run(&["token", "create", "admin", "--role", "admin"]).failed_with("already");
    ocs.crash();
    let ask = |token: &str, method: &str, path: &str| {
        let headers = [
            ("Authorization", &*format!("Bearer {token}")),
            ("Idempotency-Key", &*unique().to_string()),
        ];
        http(
            ocs.http,
            method,
            path,
            &headers,
            if path.ends_with("s") && method == "POST" { r#"{"amount":"5"}"# } else { "" },
        )
        .status
    };
    for (method, path, statuses) in [
        ("GET", "/v1/accounts/ada", [200, 200, 200]),
        ("GET", "/v1/tokens", [403, 403, 200]),
        ("GET", "/v1/payments/calls/c1", [403, 403, 404]),
        ("POST", "/v1/accounts/ada/adjustments", [403, 403, 200]),
        ("POST", "/v1/accounts/ada/topups", [403, 200, 200]),
    ] {
        assert_eq!(
            [&viewer, &helper, &boss].map(|token| ask(token, method, path)),
            statuses,
            "{method} {path}"
        );
    }
    assert_eq!(ask(&helper, "GET", "/v1/backup"), 403);
    assert_eq!(ocs.balance("ada"), "15");
    for (path, operations) in ocs.get("/openapi.json")["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(path, _)| path.starts_with("/v1/"))
    {
        for method in operations.as_object().unwrap().keys().filter(|method| *method != "get") {
            assert_eq!(
                ask(&viewer, &method.to_uppercase(), &path.replace(['{', '}'], "")),
                403,
                "{method} {path}"
            );
        }
    }

    let changes = ocs.get("/v1/changes?limit=3");
    let line =
        |change: &Value| json!([change["by"], change["path"], change["body"], change["status"]]);
    let entry =
        |by, route| json!([by, format!("/v1/accounts/ada/{route}"), r#"{"amount":"5"}"#, 200]);
    assert_eq!(
        changes["items"].as_array().unwrap().iter().map(line).collect::<Vec<_>>(),
        [entry("al", "topups"), entry("sue", "topups"), entry("al", "adjustments")]
    );

    ocs.run(&["token", "revoke", "sue"]).succeeded();
    assert_eq!(
        [&helper, &viewer.replace("vi.", "al.")].map(|token| ask(token, "GET", "/v1/whoami")),
        [401, 401]
    );
    assert!(
        !ocs.run(&["token", "list", "--json"]).succeeded().contains("digest")
            && !ocs.process.log().contains(&boss)
    );
}

#[test]
fn a_deck_is_compared_before_it_is_replaced_and_a_bad_one_changes_nothing() {
    let ocs = with_deck().start();
    let price = || ocs.get("/v1/tariffs/world/price?units=120&called=4420&points=2");
    let new = "prefix;rate;note\n33;6;\n44;8,5;\n41;2;\n";
    let check = ocs.send_keyed("POST", "/v1/decks/world.csv/checks", "", new).ok();
    assert_eq!(
        ["added", "removed", "changed", "unchanged"].map(|kind| check[kind].clone()),
        [1, 1, 1, 1]
    );
    assert_eq!(
        (&check["changes"][1]["old"]["price"], &check["changes"][1]["new"]["price"]),
        (&json!("8"), &json!("8.5"))
    );

    ocs.send_keyed("PUT", "/v1/decks/world.csv", "", "prefix,rate\n44,1.2.3\n")
        .is_problem(422, "the new deck, line 2");
    ocs.send_keyed("PUT", "/v1/decks/..%2Fadmin.token", "", new)
        .is_problem(404, "no tariff has the deck");
    ocs.write("catalog/broken.toml", "[[tariff]]");
    ocs.send_keyed("PUT", "/v1/decks/world.csv", "", new).is_problem(422, "the old deck stays");
    assert!(ocs.read("catalog/world.csv").contains("44,8\n") && price()["amount"] == "16");

    std::fs::remove_file(ocs.path("catalog/broken.toml")).unwrap();
    ocs.send_keyed("PUT", "/v1/decks/world.csv", "", new).ok();
    assert_eq!(price()["curve"], json!([[60, "8.5"], [120, "17"]]));
    assert_eq!(std::fs::read_dir(ocs.path("catalog")).unwrap().count(), 4);
}

#[test]
fn curl_reaches_the_routes_by_tls() {
    let (setup, address) = (Setup::new(MIXED), free_address());
    setup.self_signed("web");
    let ocs = setup.set("http", &format!("tls = {{ listen = '{address}', certificate_file = 'web.crt', key_file = 'web.key' }}")).start();
    let mut curl = Command::new("curl");
    curl.args([
        "-sS",
        "--noproxy",
        "*",
        "--oauth2-bearer",
        TOKEN,
        &format!("https://{address}/v1/whoami"),
        "--cacert",
    ])
    .arg(ocs.path("web.crt"));
    assert_eq!(run(&mut curl).json()["role"], "admin");
}
