//! Single sign-on against pysaml2.

use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use crate::harness::*;

const OUR_KEY: &str = "key_file = \"sp.key\"\ncertificate_file = \"sp.crt\"";
const OWN_FILE: &str = "{ metadata_file = \"idp.xml\", users = \"*@a.example\" }";
const PYSAML2: &str = "https://idp.a.example";

/// With the URL at which the identity provider signs users in.
fn prepare(keys: &str, providers: &str) -> (Setup, Process, String) {
    prepare_in(Setup::new(CAMPUS), keys, providers)
}

fn prepare_in(setup: Setup, keys: &str, providers: &str) -> (Setup, Process, String) {
    let address = free_address();
    ["idp", "eve", "sp"].iter().for_each(|name| setup.certify(name, name, "ca"));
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
        "[sign_in]\nurl = \"http://{}\"\n{keys}\nprovider = [{providers}]\n[charging]\n",
        setup.http
    );
    (setup.edit("[charging]\n", &section), provider, format!("http://{address}/"))
}

fn serve(setup: Setup) -> Ocs {
    let ocs = setup.start();
    ocs.write("sp.xml", http(ocs.http, "GET", "/saml/metadata", &[], "").text);
    ocs
}

fn start(keys: &str) -> (Ocs, Process) {
    let (setup, provider, _) = prepare(keys, OWN_FILE);
    (serve(setup), provider)
}

fn cookie(reply: &Reply) -> String {
    reply.headers["set-cookie"].to_str().unwrap().split(';').next().unwrap().into()
}

/// The browser's cookie, and the identity provider's response. More of the query may follow `fault`.
fn visit(ocs: &Ocs, user: &str, fault: &str) -> (String, String) {
    let login = http(ocs.http, "GET", &format!("/saml/login?provider={PYSAML2}"), &[], "");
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
        "Balance\">94\u{a0}VU<",
        "Reserved\">22\u{a0}VU<",
        "Available\">72\u{a0}VU<",
        "Used\">40 s</td><td data-name=\"Amount\">6\u{a0}VU<",
        "41441110000",
        "41442220000",
    ] {
        assert!(html.contains(own), "{own} in {html}");
    }
    assert!(["<b>", "bob", "7771", "41449990000"].iter().all(|other| !html.contains(other)));
    assert_eq!(http(ocs.http, "GET", "/v1/accounts", &[("Cookie", &session)], "").status, 401);

    let codes = ocs.send("POST", "/v1/vouchers", &json!({ "count": 1, "amount": "6" })).ok();
    let code = ("code".to_owned(), codes["codes"][0].as_str().unwrap().to_owned());
    assert_refused(submit(&ocs, &session, "/me", std::slice::from_ref(&code)), "sign in");
    assert!(
        submit(&ocs, &session, "/me", &[fields(&html).remove(0), code])
            .text
            .contains("6 VU is added")
    );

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

/// The id of the account that the user gets to see.
#[track_caller]
fn reached(ocs: &Ocs, user: &str, query: &str) -> String {
    let reply = come_back(ocs, &visit(ocs, user, query));
    assert_eq!(reply.status, 303, "{user} with {query}: {reply:?}");
    let html = page(ocs, &cookie(&reply)).text;
    html.split("<h1>").nth(1).unwrap().split("</h1>").next().unwrap().into()
}

fn account(ocs: &Ocs, id: &str, name: &str) {
    ocs.user_with(id, "0", json!({ "identities": [format!("nai:{name}")] }));
}

#[test]
fn the_name_id_names_the_user_unless_it_is_transient() {
    let (ocs, _provider) = start(&format!("attribute = \"NameID\"\n{OUR_KEY}"));
    account(&ocs, "ada", "ada@a.example");
    assert!(ocs.read("sp.xml").contains("nameid-format:emailAddress"));
    for shape in ["", "encrypted-id"] {
        assert_eq!(reached(&ocs, "Ada@A.Example", &format!("&name_id=email&shape={shape}")), "ada");
        let transient = visit(&ocs, "ada@a.example", &format!("&name_id=transient&shape={shape}"));
        assert_refused(come_back(&ocs, &transient), "the NameID is transient");
    }
    let foreign = visit(&ocs, "ada@b.example", "&name_id=email");
    assert_refused(come_back(&ocs, &foreign), "may not speak");
}

#[test]
fn every_spelling_of_a_name_reaches_one_account() {
    let (ocs, _provider) = start("create_accounts = true");
    // So many begin alike that the search must go letter by letter.
    (0..20).for_each(|n| account(&ocs, &format!("other{n}"), &format!("McD{n}@a.example")));
    account(&ocs, "donald", "McDonald@a.example");
    account(&ocs, "first", "Kim@a.example");
    account(&ocs, "second", "kim@a.example");
    for (user, id) in [
        ("mcdonald@a.example", "donald"),
        ("MCDONALD@A.EXAMPLE", "donald"),
        ("New@A.Example", "new@a.example"),
        ("nEW@a.example", "new@a.example"),
        ("Kim@a.example", "first"),
        ("kim@a.example", "second"),
    ] {
        assert_eq!(reached(&ocs, user, ""), id);
    }
    assert_eq!(come_back(&ocs, &visit(&ocs, "KIM@a.example", "")).status, 409);
    assert_eq!(ocs.get("/v1/accounts")["items"].as_array().unwrap().len(), 20 + 3 + 1);
}

#[test]
fn an_encrypted_assertion_is_read_wherever_it_is_signed() {
    let (ocs, _provider) = start(OUR_KEY);
    account(&ocs, "ada", "ada@a.example");
    assert!(ocs.read("sp.xml").contains(&certificate(&ocs, "sp")));
    for query in [
        "",
        "&cipher=aes128-gcm",
        "only-response&cipher=aes256-gcm",
        "both&cipher=aes128-cbc",
        "&cipher=aes256-cbc&shape=outer-namespaces",
        "&cipher=aes256-gcm&shape=key-beside",
        "&cipher=tripledes-cbc",
    ] {
        assert_eq!(reached(&ocs, "ada@a.example", query), "ada");
    }
    let late = visit(&ocs, "ada@a.example", "time&cipher=aes128-gcm");
    assert_refused(come_back(&ocs, &late), "expired");
}

#[test]
fn no_refusal_tells_anything_of_what_is_encrypted() {
    let (ocs, _provider) = start(&format!("create_accounts = true\n{OUR_KEY}"));
    let visit = |fault: &str| visit(&ocs, "ada@a.example", &format!("{fault}&cipher=aes128-cbc"));
    let (browser, good) = visit("");
    let end = good.rfind("CipherValue>").and_then(|tag| good[..tag].rfind('<')).unwrap();
    let value = &good[good[..end].rfind('>').unwrap() + 1..end];
    let bytes = BASE64_STANDARD.decode(value.split_whitespace().collect::<String>()).unwrap();
    let damaged = |at: usize, bits: u8| {
        let mut bytes = bytes.clone();
        bytes[at] ^= bits;
        (browser.clone(), good.replace(value, &BASE64_STANDARD.encode(bytes)))
    };

    let unsigned = come_back(&ocs, &visit("unsigned"));
    let answer = unsigned.text.clone();
    assert_refused(unsigned, "cannot be accepted");
    for faulty in [
        damaged(0, 1),                   // the first letter of the XML
        damaged(bytes.len() - 17, 0x80), // the length of the padding
        visit("key"),
        ("tariffa_sign_in=other".into(), good.clone()),
    ] {
        let reply = come_back(&ocs, &faulty);
        assert_eq!((reply.status, &reply.text), (403, &answer));
    }
    assert_eq!(ocs.get("/v1/accounts")["items"], json!([]));
}

#[test]
fn what_the_configuration_lacks_is_named() {
    let (ocs, _provider) = start("");
    let encrypted = visit(&ocs, "ada@a.example", "&cipher=aes128-gcm");
    assert_refused(come_back(&ocs, &encrypted), "has no key_file");
    let bare = visit(&ocs, "ada@a.example", "&name_id=email");
    assert_refused(come_back(&ocs, &bare), "NameID");

    let config = ocs.read("tariffa.toml");
    let check = |old: &str, new: &str| {
        ocs.write("tariffa.toml", config.replace(old, new));
        ocs.run(&["check"])
    };
    check("[sign_in]", "[sign_in]\nkey_file = \"sp.key\"").failed_with("or neither");
    let mixed = check("[sign_in]", &format!("[sign_in]\n{}", OUR_KEY.replace("sp.key", "eve.key")));
    assert!(mixed.err.contains("does not belong to the certificate"), "{mixed:?}");
    check(OWN_FILE, &format!("{{ metadata_file = \"idp.xml\" }}, {OWN_FILE}"))
        .failed_with("of several providers, each needs");
}

fn certificate(setup: &Setup, name: &str) -> String {
    setup.read(&format!("{name}.crt")).lines().filter(|line| !line.starts_with('-')).collect()
}

fn group(attributes: &str, entries: &str) -> String {
    format!(
        "<EntitiesDescriptor xmlns='urn:oasis:names:tc:SAML:2.0:metadata' xmlns:s='urn:mace:shibboleth:metadata:1.0' \
         xmlns:ui='urn:oasis:names:tc:SAML:metadata:ui' {attributes}><!-- members -->{entries}</EntitiesDescriptor>"
    )
}

fn member(id: &str, url: &str, extensions: &str, certificates: &[String]) -> String {
    let keys = certificates.iter().map(|certificate| {
        format!(
            "<KeyDescriptor><KeyInfo xmlns='http://www.w3.org/2000/09/xmldsig#'><X509Data>\
             <X509Certificate>{certificate}</X509Certificate></X509Data></KeyInfo></KeyDescriptor>"
        )
    });
    format!(
        "<EntityDescriptor entityID='{id}'><IDPSSODescriptor><Extensions>{extensions}</Extensions>{}\
         <SingleSignOnService Binding='urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect' Location='{url}'/>\
         </IDPSSODescriptor></EntityDescriptor>",
        keys.collect::<Vec<_>>().concat()
    )
}

#[test]
fn each_provider_of_a_federation_speaks_for_its_own_scope() {
    let entry = "{ metadata_file = \"federation.xml\", users = \"!root@*\" }";
    let (setup, _provider, url) = prepare("create_accounts = true", entry);
    let keys = ["AAAA".to_owned(), certificate(&setup, "eve"), certificate(&setup, "idp")];
    let ours = "<s:Scope>a.example</s:Scope><s:Scope regexp='true'>lab\\d\\.a\\.example</s:Scope><ui:UIInfo>\
        <ui:DisplayName xml:lang='de'>Hochschule A</ui:DisplayName>\
        <ui:DisplayName xml:lang='en'>Arts &amp; Crafts</ui:DisplayName></ui:UIInfo>";
    let other = |id: &str| member(id, &url, "<s:Scope>b.example</s:Scope>", &keys[1..2]);
    let entries = [
        (0..1000).map(|n| other(&format!("urn:member:{n}"))).collect::<String>(),
        group("", &group("", &member(PYSAML2, &url, ours, &keys))),
        other(PYSAML2),
        group("validUntil='2001-01-01T00:00:00Z'", &other("urn:former")),
        member("urn:unscoped", &url, "", &keys),
        member("urn:keyless", &url, ours, &[]),
        "<EntityDescriptor entityID='urn:shop'><SPSSODescriptor/></EntityDescriptor>".into(),
    ];
    setup.write("federation.xml", group("validUntil='2999-01-01T00:00:00Z'", &entries.concat()));
    let warnings = setup.run(&["check"]).err;
    for warning in [
        "is skipped: an earlier entry has the same entityID",
        "\"urn:former\" is skipped: the metadata expired at 2001",
        "\"urn:unscoped\" is skipped: it has no Scope",
        "\"urn:keyless\" is skipped: the metadata needs a certificate",
        "skipped as no identity providers: 1",
    ] {
        assert!(warnings.contains(warning), "{warning} in {warnings}");
    }

    let mut ocs = serve(setup);
    let choice = page(&ocs, "tariffa_user=none").text;
    assert_eq!(choice.matches("<li>").count(), 1000 + 1);
    assert!(choice.split("<li>").nth(1).unwrap().contains(">Arts &amp; Crafts<"));
    assert_eq!(reached(&ocs, "Ada@A.Example", ""), "ada@a.example");
    assert_eq!(reached(&ocs, "ada@lab1.a.example", "key"), "ada@lab1.a.example");
    for user in
        ["bob@b.example", "ada@x.a.example", "ada@lab1.a.example.org", "ada", "root@a.example"]
    {
        assert_refused(come_back(&ocs, &visit(&ocs, user, "")), "may not speak");
    }

    ocs.write("federation.xml", group("validUntil='2001-01-01T00:00:00Z'", &entries.concat()));
    ocs.crash();
    assert!(page(&ocs, "tariffa_user=none").text.contains("Nobody can sign in"));
}

#[test]
fn a_signature_may_spell_out_its_key_or_show_a_renewed_certificate() {
    let (ocs, _provider) = start("create_accounts = true");
    assert_eq!(reached(&ocs, "ada@a.example", "&shape=key-value"), "ada@a.example");
    let renew = "req -x509 -key idp.key -subj /CN=renewed -out idp.crt";
    run(Command::new("openssl").args(renew.split(' ')).current_dir(ocs.path(""))).succeeded();
    assert_eq!(reached(&ocs, "ada@a.example", ""), "ada@a.example");
}

/// The hidden fields of a page's form, as a browser would send them.
fn fields(page: &str) -> Vec<(String, String)> {
    let field = |input: &str| {
        let (name, rest) = input.split_once("\" value=\"").unwrap();
        (
            name.to_owned(),
            quick_xml::escape::unescape(rest.split('"').next().unwrap()).unwrap().into(),
        )
    };
    page.split("type=\"hidden\" name=\"").skip(1).map(field).collect()
}

fn submit(ocs: &Ocs, cookie: &str, path: &str, fields: &[(String, String)]) -> Reply {
    let pairs: Vec<_> = fields
        .iter()
        .map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC)))
        .collect();
    let headers = [("Cookie", cookie), ("Content-Type", "application/x-www-form-urlencoded")];
    http(ocs.http, "POST", path, &headers, &pairs.join("&"))
}

fn ticket(ocs: &Ocs, user: &str, service: &str) -> String {
    let wanted = format!("/me/tickets?service={service}&return=https://shop.example/back");
    let asked = http(ocs.http, "GET", &wanted, &[], "");
    let session = cookie(&come_back(ocs, &visit(ocs, user, "")));
    let back = page(ocs, &format!("{session}; {}", cookie(&asked)));
    assert_eq!(
        (asked.status, back.headers["location"].to_str().unwrap()),
        (401, &*format!("http://{}{wanted}", ocs.http))
    );
    let form = fields(&http(ocs.http, "GET", &wanted, &[("Cookie", &session)], "").text);
    assert_refused(submit(ocs, &session, "/me/tickets", &form[..1]), "not ours");
    let approved = submit(ocs, &session, "/me/tickets", &form).text;
    assert!(approved.contains("action=\"https://shop.example/back\""), "{approved}");
    fields(&approved).remove(0).1
}

#[test]
fn a_service_charges_only_with_a_ticket_and_a_partners_user_gets_no_account() {
    let catalog = r#"
service = [{ id = "print", match = { rating_group = 3 }, tariff = "page", ticket = true }, { id = "coffee", tariff = "page" }]
tariff = [{ id = "page", unit = "event", rate = { price = "2" } }]
"#;
    let (setup, _provider, _) =
        prepare("create_accounts = true", "{ metadata_file = \"idp.xml\" }");
    let partner = "[[federation.peer]]\nrealm = \"b.example\"\nusers = [\"e164:49*\"]\ncredit_limit = \"100\"\n[charging]\n";
    let ocs = serve(setup.file("catalog/main.toml", catalog).edit("[charging]\n", partner));
    ocs.user_with("ada", "100", json!({ "identities": ["nai:ada@a.example", "+411"] }));
    let send = |path: &str, body| ocs.send("POST", &format!("/v1/services/{path}"), &body);
    send("print/events", json!({ "user": "+411" })).is_problem(403, "ticket");
    send("print/sessions", json!({ "id": "s", "user": "+411" })).is_problem(403, "ticket");
    send("print/sessions/s/termination", json!({ "used": 9 })).ok();
    let ada = User { server: ocs.diameter, number: "411".into() };
    assert_eq!(ocs.peer().ask(&ada.message()).result(), 5003);

    let own = ticket(&ocs, "ada@a.example", "print");
    send("coffee/events", json!({ "ticket": own })).is_problem(403, "another service");
    send("print/events", json!({ "ticket": own.replacen('W', "X", 1) }))
        .is_problem(403, "not one that");
    send("print/sessions", json!({ "id": "t", "ticket": own })).ok();
    send("print/sessions/t/termination", json!({ "used": 1 })).ok();
    assert_eq!(
        ocs.peer().ask(&ada.message().with(wire::bytes(7021, &own).of_vendor(32473))).result(),
        2001
    );
    ocs.assert_settled("ada", "96");

    send("print/events", json!({ "ticket": ticket(&ocs, "Bob@B.example", "print") })).ok();
    assert_eq!(ocs.record("realm:b.example")["guest"], "nai:bob@b.example");
    assert_eq!(ocs.send("GET", "/v1/accounts/bob@b.example", &json!(null)).status, 404);
}

#[test]
fn a_signed_in_user_approves_a_payment_without_a_key() {
    let (setup, _provider, _) = prepare("", OWN_FILE);
    let ocs = serve(crate::partner_payments::issuing(setup, ""));
    ocs.user_with("ada", "100", json!({ "identities": ["nai:ada@a.example"] }));
    ocs.user("shop", "0");
    let session = cookie(&come_back(&ocs, &visit(&ocs, "ada@a.example", "")));
    let asked = http(
        ocs.http,
        "GET",
        "/me/payments?amount=5&return=https://shop.example/",
        &[("Cookie", &session)],
        "",
    )
    .text;
    assert!(asked.contains("<b>5 VU</b>") && asked.contains("<b>shop.example</b>"), "{asked}");
    assert_refused(submit(&ocs, "", "/me/payments", &fields(&asked)), "sign-in has ended");
    let [first, again] = [(); 2].map(|()| {
        fields(&submit(&ocs, &session, "/me/payments", &fields(&asked)).text).remove(0).1
    });
    assert_eq!(first, again);
    for step in ["validations", "reimbursements"] {
        crate::partner_payments::show(&ocs, &format!("{step}?payee=shop"), &first).ok();
    }
    [("ada", "95"), ("shop", "5")].iter().for_each(|(id, balance)| ocs.assert_settled(id, balance));
}

#[test]
fn persistent_name_ids_that_differ_in_case_are_different_users() {
    let keys = "attribute = \"NameID\"\ncreate_accounts = true";
    let (setup, _provider, _) = prepare(keys, "{ metadata_file = \"idp.xml\" }");
    let ocs = serve(setup);
    let [one, other, again] =
        ["k7Qx9ZpA", "K7qX9zPa", "k7Qx9ZpA"].map(|id| reached(&ocs, id, "&name_id=persistent"));
    assert!(one != other && one == again, "{one} {other} {again}");
}

#[test]
fn a_ticket_at_a_partner_charges_the_home_account_in_any_letter_case() {
    let provider = std::cell::OnceCell::new();
    let (all, _) = crate::federation::federation("", |own, setup| {
        if own != 1 {
            return setup;
        }
        let (setup, process, _) = prepare_in(setup, "", OWN_FILE);
        provider.get_or_init(|| process);
        setup
    });
    let [home, visited, _] = &all;
    visited.write("sp.xml", http(visited.http, "GET", "/saml/metadata", &[], "").text);
    home.user_with("eva", "10", json!({ "identities": ["nai:Eva@a.example"] }));
    let print = |body| visited.send("POST", "/v1/services/print/events", &body);
    print(json!({ "user": "nai:eva@a.example" })).is_problem(404, "no account");
    print(json!({ "ticket": ticket(visited, "eVA@a.example", "print"), "units": 4 })).ok();
    crate::federation::deliver(&all);
    home.assert_settled("eva", "8"); // 4 pages at 0.5
}

#[test]
fn the_subscribers_page_fits_a_phone_and_has_the_currency_the_zone_and_a_suspension() {
    let (setup, _provider, _) = prepare_in(crate::console::in_francs(CAMPUS), "", OWN_FILE);
    let ocs = serve(setup);
    ocs.user_with("ada", "123456789", json!({ "identities": ["nai:ada@a.example", "+411"] }));
    let ada = User { server: ocs.diameter, number: "411".into() };
    ada.call().with(at("2026-07-01T22:30:00Z")).with(called("tel:+41441110000")).talk(40);
    ocs.run(&["account", "suspend", "ada"]).succeeded();
    let (session, browser) =
        (cookie(&come_back(&ocs, &visit(&ocs, "ada@a.example", ""))), ocs.browser());
    browser.open("me").evaluate(&format!("document.cookie = '{session}'"));
    browser
        .reload()
        .sees("Your account is suspended.")
        .sees("1234567.83 CHF")
        .sees("2 Jul 2026, 00:30 … 0.06 CHF");
    browser.sees("Times are in Europe/Zurich.").look("me");
}
