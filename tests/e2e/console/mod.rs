//! The console in real Chromium, and the routes that are there for it.

mod audit_log;
mod desk;
mod failures;
mod revenue;
mod slips;
mod truth;

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// A VU is a centime, and the node is in Zurich.
pub(crate) fn in_francs(catalog: &str) -> Setup {
    Setup::new(catalog)
        .set("node", "timezone = 'Europe/Zurich'\ncurrency = { code = 'CHF', per_unit = '0.01' }")
}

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
    let console = ocs.browser();
    console
        .open("")
        .fill("Token", "wrong")
        .press("Enter")
        .sees("That is not a token of this server.")
        .look("sign-in");
    console.fill("Token", TOKEN).press("Enter").sees("Requests a second").click("Accounts");
    console.fill("Name, number", "nobody").press("Enter").sees("No account");
    console
        .fill("Name, number", &user.number)
        .press("Enter")
        .sees(MARKUP)
        .sees("No session is open");
    console.fill("Amount", "90").press("Enter").sees("Balance 100 VU");

    let mut call = user.call().with(called("tel:+41440000000"));
    assert_eq!(call.initial(), Granted(30));
    console.sees("Reserved 30 VU").click_in("41440000000", "Stop").click("Stop it");
    call.peer.accept(ABORT);
    call.terminate(12);
    console
        .sees("Balance 88 VU")
        .sees("No session is open")
        .click("voice")
        .sees("12 s at 1 VU per 1 s");
    ocs.assert_settled(id, "88");

    console
        .click("Tariffs")
        .fill("Service or tariff", "world (a tariff alone)")
        .fill("Called number", "+3312");
    console.click("Price it").sees("30 VU for 300 s");
    console
        .fill("New file", &format!("prefix,destination,rate\n33,{MARKUP},7\n"))
        .click("Check")
        .sees("Changed 1")
        .sees(MARKUP)
        .look("deck");
    assert!(console.step(&["download", "Download all changes"]).as_str().unwrap().contains(",33,"));
    console.click("Replace world.csv").sees("world.csv is replaced").sees("35 VU for 300 s");

    console
        .click("Access")
        .sees(&format!("Top-up of 90 VU for {MARKUP}"))
        .fill("Name", "viewer")
        .click("Make a token")
        .sees("not shown again");
    let token = console.evaluate("document.querySelector('.done code').innerText");
    let viewer = ocs.console_of(token.as_str().unwrap(), "accounts");
    viewer.click(MARKUP).sees("Balance 88 VU").misses("Top up");
    console.click("Revoke").click("Revoke it").click("Partners").sees("There are no partners");
    viewer.sees("The token has been revoked.");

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

    let changes = ocs.get("/v1/changes");
    let line =
        |change: &Value| json!([change["by"], change["path"], change["body"], change["status"]]);
    let entry =
        |by, route| json!([by, format!("/v1/accounts/ada/{route}"), r#"{"amount":"5"}"#, 200]);
    assert_eq!(
        changes["items"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|own| own["status"] == 200)
            .take(3)
            .map(line)
            .collect::<Vec<_>>(),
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
