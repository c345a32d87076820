//! Payment assertions, with xmlsec1 as the other signer and verifier.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::wire::*;
use crate::harness::*;

/// Home: 1 to start, and 0.1 a second. Foreign: the root of the seconds. Print: 2 a page.
const CATALOG: &str = r#"
service = [
  { id = "home", match = { rating_group = 1 }, tariff = "home" },
  { id = "foreign", match = { rating_group = 2 }, tariff = "foreign" },
  { id = "print", match = { rating_group = 3 }, tariff = "page" },
]
tariff = [
  { id = "home", unit = "second", startup = "1", rate = { price = "0.1" } },
  { id = "foreign", unit = "second", formula = "sqrt(seconds)" },
  { id = "page", unit = "event", rate = { price = "2" } },
]
"#;
const RSA_SHA256: &str = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256";

fn start(keys: &str) -> Ocs {
    let section = format!(
        "[payment]\nkey_file = \"pp.key\"\ncertificate_file = \"pp.crt\"\n{keys}\n[charging]\n"
    );
    let setup = Setup::new(CATALOG).edit("[charging]\n", &section);
    ["pp", "ada"].iter().for_each(|name| setup.certify(name, name, "ca"));
    let ocs = setup.start();
    ocs.run(&["account", "create", "ada", "--balance", "100", "--payer-certificate", "ada.crt"])
        .succeeded();
    ["shop", "rival"].iter().for_each(|id| drop(ocs.user(id, "0")));
    ocs
}

fn pay(ocs: &Ocs, command: &str) -> Ran {
    ocs.run(&format!("pay {command} --account ada --key ada.key").split(' ').collect::<Vec<_>>())
}

fn assertion(ocs: &Ocs, amount: &str) -> String {
    pay(ocs, &format!("request --amount {amount}")).succeeded()
}

fn post(ocs: &Ocs, route: &str, document: &str) -> Reply {
    ocs.send_keyed("POST", &format!("/v1/payments/{route}"), "none", document)
}

fn generate(ocs: &Ocs, request: &str) -> Reply {
    http(ocs.http, "POST", "/saml/payments", &[], request)
}

fn xmlsec(ocs: &Ocs, arguments: &str, document: &str) -> Ran {
    ocs.write("in.xml", document);
    let ids = "--id-attr:ID PaymentRequest --id-attr:ID Assertion in.xml";
    run(Command::new("xmlsec1")
        .args(format!("{arguments} {ids}").split(' '))
        .current_dir(ocs.path("")))
}

/// A request for 7 as another program would write it, changed by `edits` before it is signed.
fn request(ocs: &Ocs, signer: &str, edits: &[(&str, &str)]) -> String {
    let until = jiff::Timestamp::now() + jiff::SignedDuration::from_mins(10);
    let template = format!(
        r##"<?xml version="1.0"?>
<p:PaymentRequest xmlns:p="urn:tariffa:payment:1" ID="r1" NotOnOrAfter="{until:.0}">
  <p:Payer>ada</p:Payer> <p:Provider>a.example</p:Provider>
  <p:Amount>7</p:Amount> <p:Currency>VU</p:Currency>
  <Signature xmlns="http://www.w3.org/2000/09/xmldsig#"><SignedInfo>
    <CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/>
    <SignatureMethod Algorithm="{RSA_SHA256}"/>
    <Reference URI="#r1"><Transforms>
      <Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/>
      <Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/>
    </Transforms><DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><DigestValue/></Reference>
  </SignedInfo><SignatureValue/><KeyInfo><X509Data/></KeyInfo></Signature>
</p:PaymentRequest>"##
    );
    let template = edits.iter().fold(template, |text, (old, new)| text.replace(old, new));
    xmlsec(ocs, &format!("--sign --privkey-pem {signer}.key,{signer}.crt"), &template).succeeded()
}

#[test]
fn xmlsec1_verifies_our_signatures_and_we_take_its_request_once() {
    let mut ocs = start("");
    let ours = assertion(&ocs, "5");
    let inner = "--node-xpath //*[local-name()='PaymentRequest']/*[local-name()='Signature']";
    xmlsec(&ocs, "--verify --trusted-pem ca.crt", &ours).succeeded();
    xmlsec(&ocs, &format!("--verify --pubkey-cert-pem ada.crt {inner}"), &ours).succeeded();
    assert!(!xmlsec(&ocs, "--verify --trusted-pem ca.crt", &ours.replace(">5<", ">6<")).ok);

    let theirs = request(&ocs, "ada", &[]);
    let first = generate(&ocs, &theirs);
    ocs.crash();
    let again = generate(&ocs, &theirs);
    assert_eq!((first.status, again.status, &again.text), (201, 200, &first.text));
    generate(&ocs, &request(&ocs, "ada", &[(">7<", ">8<")])).is_problem(409, "another request");
    assert_eq!(post(&ocs, "validations?payee=shop", &first.text).ok()["amount"], "7");
    ocs.assert_settled("ada", "88");
    assert_eq!(ocs.get("/v1/audit")["books"]["payments"], "12");
    pay(&ocs, "request --amount 88.000001").failed_with("do not cover");
}

#[test]
fn of_two_payees_that_race_one_is_paid_and_once() {
    let mut ocs = start("");
    let token = assertion(&ocs, "5");
    post(&ocs, "reimbursements?payee=shop", &token).is_problem(409, "not been validated");
    let validate = |payee| post(&ocs, &format!("validations?payee={payee}"), &token).status;
    let statuses = std::thread::scope(|scope| {
        ["shop", "rival"]
            .map(|payee| scope.spawn(move || validate(payee)))
            .map(|racer| racer.join().unwrap())
    });
    let (winner, loser) =
        if statuses == [200, 409] { ("shop", "rival") } else { ("rival", "shop") };
    assert_eq!(statuses[0] + statuses[1], 609);
    for _ in 0..2 {
        ocs.crash();
        post(&ocs, &format!("reimbursements?payee={loser}"), &token).is_problem(409, "this payee");
        assert_eq!(
            post(&ocs, &format!("reimbursements?payee={winner}"), &token).ok()["state"],
            "reimbursed"
        );
    }
    for (id, balance) in [("ada", "95"), (winner, "5"), (loser, "0")] {
        ocs.assert_settled(id, balance);
    }
}

#[test]
fn an_assertion_that_expires_unspent_goes_back() {
    let mut ocs = start("");
    let token = pay(&ocs, "request --amount 5 --lifetime 3").succeeded();
    ocs.crash();
    wait_until("the money is back", || ocs.balance("ada") == "100");
    post(&ocs, "validations?payee=shop", &token).is_problem(422, "expired");
    ocs.assert_audit();
}

#[test]
fn forged_documents_are_refused_and_move_no_money() {
    let ocs = start("");
    ocs.certify("eve", "eve", "ca");
    let (good, token) = (request(&ocs, "ada", &[]), assertion(&ocs, "15"));
    let (good, token) = (good.split_once("?>").unwrap().1.trim(), token.trim());
    let sha1 = [(RSA_SHA256, "http://www.w3.org/2000/09/xmldsig#rsa-sha1")];
    let sha1_digest =
        [("http://www.w3.org/2001/04/xmlenc#sha256", "http://www.w3.org/2000/09/xmldsig#sha1")];
    for (forged, cause) in [
        (good.replace(">7<", ">70<"), "does not verify"),
        (request(&ocs, "eve", &[]), "does not verify"),
        (request(&ocs, "eve", &[("<X509Data/>", "<KeyValue/>")]), "nothing but"),
        (request(&ocs, "ada", &[(">ada<", ">shop<")]), "does not verify"),
        (request(&ocs, "ada", &sha1), "SHA-256"),
        (request(&ocs, "ada", &sha1_digest), "SHA-256"),
        (request(&ocs, "ada", &[(">7<", ">7<!---->0<")]), "comment"),
        (request(&ocs, "ada", &[("<p:Currency>", "<p:Amount>1</p:Amount><p:Currency>")]), "twice"),
        (request(&ocs, "ada", &[("\"#r1\"", "\"\"")]), "refer to the ID"),
        (request(&ocs, "ada", &[(">7<", ">-7<")]), "above 0"),
        (request(&ocs, "ada", &[(">a.example<", ">b.example<")]), "for the provider"),
        (request(&ocs, "ada", &[("After=\"2", "After=\"3")]), "NotOnOrAfter"),
        (format!("<w>{good}</w>"), "PaymentRequest"),
        (format!("<!DOCTYPE a [<!ENTITY e \"7\">]>{good}"), "refused"),
        (format!("{good}{}", " ".repeat(256 << 10)), "256 KiB"),
    ] {
        generate(&ocs, &forged).is_problem(422, cause);
    }

    let between =
        |start: &str, end: &str| &token[token.find(start).unwrap()..token.find(end).unwrap()];
    let eve: String = std::fs::read_to_string(ocs.path("eve.crt"))
        .unwrap()
        .lines()
        .filter(|line| !line.contains('-'))
        .collect();
    let raised = token.replace("Value>15<", "Value>99<");
    let emptied = token
        .replace(between("<ds:SignatureValue>", "</ds:SignatureValue>"), "<ds:SignatureValue>");
    for (forged, cause) in [
        (raised.clone(), "does not verify"),
        (token.replace("Value>15<", "Value>1<!---->5<"), "comment"),
        (
            token.replace(
                between("<ds:X509Certificate>", "</ds:X509Certificate>"),
                &format!("<ds:X509Certificate>{eve}"),
            ),
            "does not verify",
        ),
        (xmlsec(&ocs, "--sign --privkey-pem eve.key", &emptied).succeeded(), "does not verify"),
        (raised.replace("<saml:Subject>", &format!("{token}<saml:Subject>")), "signatures"),
        (
            token.replacen(
                "</ds:Signature>",
                "<ds:Object><saml:Subject/></ds:Object></ds:Signature>",
                1,
            ),
            "nothing but",
        ),
        (format!("<w>{token}</w>"), "Assertion"),
    ] {
        post(&ocs, "validations?payee=shop", &forged).is_problem(422, cause);
        post(&ocs, "reimbursements?payee=shop", &forged).is_problem(422, cause);
    }
    ocs.assert_settled("ada", "85");
    post(&ocs, "validations?payee=shop", token).ok();
}

#[test]
fn keys_are_rotated_without_losing_an_assertion() {
    let mut ocs = start("retired_certificate_files = []");
    let tokens = [(); 2].map(|()| assertion(&ocs, "5"));
    std::fs::rename(ocs.path("pp.crt"), ocs.path("old.crt")).unwrap();
    let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=pp -keyout pp.key -out pp.crt";
    run(Command::new("openssl").args(new.split(' ')).current_dir(ocs.path(""))).succeeded();
    ocs.crash();
    post(&ocs, "validations?payee=shop", &tokens[0]).is_problem(422, "provider's signature");
    let read = |ocs: &Ocs, name| std::fs::read_to_string(ocs.path(name)).unwrap();
    ocs.write("tariffa.toml", read(&ocs, "tariffa.toml").replace("= []", "= [\"old.crt\"]"));
    ocs.crash();
    post(&ocs, "validations?payee=shop", &tokens[0]).ok();
    xmlsec(&ocs, "--verify --trusted-pem pp.crt", &assertion(&ocs, "1")).succeeded();

    let old = read(&ocs, "ada.crt");
    ocs.certify("ada", "ada", "ca");
    ocs.run(&["account", "set", "ada", "--payer-certificate", "ada.crt"]).succeeded();
    post(&ocs, "validations?payee=shop", &tokens[1]).is_problem(422, "payer's signature");
    post(&ocs, "reimbursements?payee=shop", &tokens[0]).ok();
    ocs.send(
        "PUT",
        "/v1/accounts/ada",
        &json!({ "payer_certificate": read(&ocs, "ada.crt") + &old }),
    )
    .ok();
    post(&ocs, "validations?payee=shop", &tokens[1]).ok();
    ocs.send("PUT", "/v1/accounts/ada", &json!({ "payer_certificate": "x" }))
        .is_problem(422, "PEM");
}

#[test]
fn a_token_call_costs_the_payer_what_the_providers_gain() {
    let ocs = start("");
    let call = |flags: &str| {
        pay(
            &ocs,
            &format!("call 41440000000 --json --home shop:home --foreign rival:foreign {flags}"),
        )
        .json()
    };
    let parts = |call: &Value| {
        ["paid", "home", "foreign", "change"].map(|key| call[key].as_str().unwrap().to_owned())
    };

    // 1 + 10 at home and 10 abroad, in four tokens that leave no change.
    let exact = call("--seconds 100 --interval 25");
    assert_eq!(parts(&exact), ["21", "11", "10", "0"]);
    assert_eq!(exact["tokens"][0], json!({ "token": "8.5", "paid_seconds": 25 }));
    // 100 s are paid, and 64 s cost 7.4 + 8.
    assert_eq!(parts(&call("--seconds 64 --interval 100")), ["21", "7.4", "8", "5.6"]);
    // A token of 6.6 buys 16 s in place of 100.
    assert_eq!(
        call("--seconds 16 --interval 100 --max-token 6.6")["tokens"],
        json!([{ "token": "6.6", "paid_seconds": 16 }])
    );
    // 57 are left: 225 s cost 38.5, and there is no token for the next 225.
    let cut = call("--seconds 999 --interval 225");
    assert_eq!((&cut["seconds"], cut["cut_off"].is_string()), (&json!(225), true));
    for (id, balance) in [("ada", "18.5"), ("shop", "44.5"), ("rival", "37")] {
        ocs.assert_settled(id, balance);
    }
}

fn open_call(ocs: &Ocs, id: &str) -> Value {
    let provider = |account, service| json!({ "account": account, "service": service });
    let order = json!({ "id": id, "payer": "ada", "called": "41", "interval": 100, "home": provider("shop", "home"), "foreign": provider("rival", "foreign") });
    ocs.send("POST", "/v1/payments/calls", &order).ok()
}

#[test]
fn a_token_call_outlives_a_crash_and_a_new_catalog() {
    let mut ocs = start("");
    assert_eq!(open_call(&ocs, "c")["ask"], "21");
    post(&ocs, "calls/c/tokens", &assertion(&ocs, "2")).is_problem(402, "no further second");
    let token = assertion(&ocs, "21");
    let paid = post(&ocs, "calls/c/tokens", &token).ok();
    ocs.reload(&CATALOG.replace("0.1", "9"));
    ocs.crash();
    ocs.assert_audit();
    assert_eq!(post(&ocs, "calls/c/tokens", &token).ok(), paid);
    post(&ocs, "validations?payee=shop", &token).is_problem(409, "already spent");
    let ended = post(&ocs, "calls/c/termination", r#"{"seconds": 64}"#).ok();
    ocs.crash();
    assert_eq!(post(&ocs, "calls/c/termination", r#"{"seconds": 1}"#).ok(), ended);

    let change = ended["change"].as_str().unwrap();
    xmlsec(&ocs, "--verify --trusted-pem ca.crt", change).succeeded();
    ocs.write("change.xml", change);
    for step in ["validate", "reimburse"] {
        ocs.run(&["pay", step, "change.xml", "--payee", "ada"]).succeeded();
    }
    // The token of 2 is still in flight.
    for (id, balance) in [("ada", "82.6"), ("shop", "7.4"), ("rival", "8")] {
        ocs.assert_settled(id, balance);
    }
}

#[test]
fn a_call_ends_when_no_token_comes() {
    let ocs = start("call_grace = \"3s\"");
    let token = assertion(&ocs, "2.1");
    open_call(&ocs, "c");
    assert_eq!(post(&ocs, "calls/c/tokens", &token).ok()["seconds"], 1);
    wait_until("the call ends", || ocs.get("/v1/payments/calls/c")["ended"] == true);
    post(&ocs, "calls/c/tokens", &assertion(&ocs, "5")).is_problem(409, "has ended");
    wait_until("both are paid", || [ocs.balance("shop"), ocs.balance("rival")] == ["1.1", "1"]);
    ocs.assert_audit();
}

#[test]
fn an_assertion_stands_in_for_an_account_over_http_and_diameter() {
    let mut ocs = start("");
    let token = assertion(&ocs, "5");
    let print = |pages: u32| {
        ocs.send(
            "POST",
            "/v1/services/print/events",
            &json!({ "assertion": token, "units": pages }),
        )
    };
    print(3).is_problem(402, "too small");
    assert_eq!(print(2).ok()["cost"], "4");
    print(1).is_problem(409, "spent");
    ocs.assert_settled("ada", "96");

    let stranger = User { server: ocs.diameter, number: "999".into() };
    let paying = |token: &str| stranger.call().with(bytes(7020, token).of_vendor(32473));
    let token = assertion(&ocs, "5");
    assert_eq!(paying(&token.replace(">5<", ">9<")).initial(), Code(5003));
    let mut call = paying(&token);
    assert_eq!(call.initial(), Last(40)); // (5 - 1) / 0.1
    assert_eq!(paying(&token).initial(), Code(5003));
    ocs.crash();
    ocs.assert_settled("ada", "91");
    call.peer = ocs.peer();
    assert_eq!(call.update(10), Last(30));
    call.terminate(5);
    ocs.assert_settled("ada", "93.5");
    let books = &ocs.get("/v1/audit")["books"];
    assert_eq!([&books["revenue"], &books["payments"]], ["6.5", "0"]);
}

#[test]
fn a_visitors_session_that_times_out_gives_back_what_it_has_not_used() {
    let mut ocs = start("");
    let start = json!({ "id": "job", "assertion": assertion(&ocs, "9"), "units": 1 });
    ocs.send("POST", "/v1/services/print/sessions", &start).ok();
    ocs.send("POST", "/v1/services/print/sessions/job/updates", &json!({ "used": 1 })).ok();
    ocs.write(
        "tariffa.toml",
        std::fs::read_to_string(ocs.path("tariffa.toml")).unwrap() + "session_timeout = \"1s\"\n",
    );
    ocs.crash();
    wait_until("the rest is back", || ocs.balance("ada") == "98");
    ocs.assert_audit();
}

#[test]
fn payments_sign_in_and_discovery_are_off_unless_configured() {
    let ocs = Ocs::start(CATALOG);
    generate(&ocs, "<a/>").is_problem(404, "[payment]");
    http(ocs.http, "GET", "/saml/metadata", &[], "").is_problem(404, "[sign_in]");
    ocs.run(&["discover", "41"]).failed_with("no known provider");
}
