//! Single sign-on against pysaml2.

use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use crate::harness::*;

fn start(keys: &str) -> (Ocs, Process) {
    let (setup, address) = (Setup::new(CAMPUS), free_address());
    ["idp", "eve"].iter().for_each(|name| setup.certify(name, name, "ca"));
    let mut python = Command::new("python3");
    python
        .arg(project("tests/peers/identity_provider.py"))
        .arg(address.port().to_string())
        .current_dir(setup.path(""));
    let mut provider = Process::start(&mut python, setup.path("idp.log"));
    wait_until("the identity provider listens", || {
        assert!(provider.is_running());
        std::net::TcpStream::connect(address).is_ok()
    });
    let section = format!(
        "[sign_in]\nurl = \"http://{}\"\n{keys}\nprovider = [{{ metadata_file = \"idp.xml\", users = \"*@a.example\" }}]\n[charging]\n",
        setup.http
    );
    let ocs = setup.edit("[charging]\n", &section).start();
    ocs.write("sp.xml", http(ocs.http, "GET", "/saml/metadata", &[], "").text);
    (ocs, provider)
}

fn cookie(reply: &Reply) -> String {
    reply.headers["set-cookie"].to_str().unwrap().split(';').next().unwrap().into()
}

/// The browser's cookie, and the identity provider's response.
fn visit(ocs: &Ocs, user: &str, fault: &str) -> (String, String) {
    let login = http(ocs.http, "GET", "/saml/login", &[], "");
    let (host, query) =
        login.headers["location"].to_str().unwrap()["http://".len()..].split_once('/').unwrap();
    let form =
        http(host.parse().unwrap(), "GET", &format!("/{query}&user={user}&fault={fault}"), &[], "")
            .text;
    let encoded =
        form.split("name=\"SAMLResponse\" value=\"").nth(1).unwrap().split('"').next().unwrap();
    (cookie(&login), String::from_utf8(BASE64_STANDARD.decode(encoded).unwrap()).unwrap())
}

fn come_back(ocs: &Ocs, (cookie, response): &(String, String)) -> Reply {
    let form = format!(
        "SAMLResponse={}",
        utf8_percent_encode(&BASE64_STANDARD.encode(response), NON_ALPHANUMERIC)
    );
    http(ocs.http, "POST", "/saml/acs", &[("Cookie", cookie)], &form)
}

fn page(ocs: &Ocs, cookie: &str) -> Reply {
    http(ocs.http, "GET", "/me", &[("Cookie", cookie)], "")
}

#[track_caller]
fn assert_refused(reply: Reply, cause: &str) {
    assert!(
        reply.status == 403
            && reply.text.contains(cause)
            && !reply.headers.contains_key("set-cookie"),
        "{cause}: {reply:?}"
    );
}

#[test]
fn a_user_signs_in_and_sees_only_their_own() {
    let (mut ocs, _provider) = start("");
    ocs.user_with("%3Cb%3Eada", "100", json!({ "identities": ["nai:ada@a.example", "+411"] }));
    let (ada, bob) = (User { server: ocs.diameter, number: "411".into() }, ocs.user("bob", "7777"));
    ada.call().with(called("tel:+41441110000")).talk(40);
    ada.call().with(called("tel:+41442220000")).initial();
    bob.call().with(called("tel:+41449990000")).talk(40);
    assert_eq!(page(&ocs, "tariffa_user=guess").status, 401);

    let visited = visit(&ocs, "ada@a.example", "");
    let session = cookie(&come_back(&ocs, &visited));
    ocs.crash();
    assert_refused(come_back(&ocs, &visited), "used already");
    let html = page(&ocs, &session).text;
    for own in [
        "&lt;b&gt;ada",
        "<td>94</td><td>22</td><td>72</td>",
        "41441110000</td><td>40 s</td><td>6<",
        "41442220000",
    ] {
        assert!(html.contains(own), "{own} in {html}");
    }
    assert!(["<b>", "bob", "7771", "41449990000"].iter().all(|other| !html.contains(other)));
    assert_eq!(http(ocs.http, "GET", "/v1/accounts", &[("Cookie", &session)], "").status, 401);

    http(ocs.http, "POST", "/saml/logout", &[("Cookie", &session)], "");
    assert_eq!(page(&ocs, &session).status, 401);
    assert_refused(come_back(&ocs, &visit(&ocs, "new@a.example", "")), "no account");
}

#[test]
fn an_account_is_made_at_the_first_sign_in_but_not_for_a_faulty_response() {
    let (ocs, _provider) = start("create_accounts = true");
    for (fault, cause) in [
        ("audience", "audience"),
        ("recipient", "another destination"),
        ("time", "expired"),
        ("request", "InResponseTo"),
        ("key", "does not verify"),
        ("unsigned", "not signed"),
        ("sha1", "SHA-256"),
    ] {
        assert_refused(come_back(&ocs, &visit(&ocs, "new@a.example", fault)), cause);
    }
    assert_refused(come_back(&ocs, &visit(&ocs, "new@b.example", "")), "may not speak");
    let (browser, elsewhere) = visit(&ocs, "new@a.example", "recipient");
    assert_refused(
        come_back(&ocs, &(browser, elsewhere.replacen("/acs/other", "/acs", 1))),
        "another recipient",
    );
    let (browser, good) = visit(&ocs, "new@a.example", "");
    assert_refused(
        come_back(&ocs, &("tariffa_sign_in=other".into(), good.clone())),
        "InResponseTo",
    );
    assert_refused(
        come_back(&ocs, &(browser.clone(), good.replace("new@", "ada@"))),
        "does not verify",
    );
    assert_refused(come_back(&ocs, &(browser, good.replace("new@", "new<!---->@"))), "comment");
    assert_eq!(ocs.get("/v1/accounts")["items"], json!([]));

    for signed in ["only-response", "both"] {
        let session = cookie(&come_back(&ocs, &visit(&ocs, "new@a.example", signed)));
        assert!(page(&ocs, &session).text.contains("<h1>new@a.example</h1>"));
    }
    assert_eq!(ocs.get("/v1/accounts")["items"][0]["identities"], json!(["nai:new@a.example"]));
}
