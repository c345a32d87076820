use super::*;

fn send_as(ocs: &Ocs, token: &str, (method, path): (&str, &str), body: Value) -> Reply {
    let headers = [
        ("Authorization", &*format!("Bearer {token}")),
        ("Idempotency-Key", &unique().to_string()),
    ];
    http(
        ocs.http,
        method,
        path,
        &headers,
        &if body.is_null() { String::new() } else { body.to_string() },
    )
}

#[test]
fn the_desk_does_its_work_within_ceilings_for_one_act_and_one_day() {
    let mut ocs = Ocs::start(CATALOG);
    let token = ocs
        .token(json!({ "name": "desk", "role": "desk", "max_amount": "50", "max_per_day": "100" }));
    let desk = |ocs: &Ocs, method, path: &str, body| {
        send_as(ocs, &token, (method, &format!("/v1/{path}")), body)
    };
    desk(&ocs, "PUT", "accounts/ada", json!({ "name": "Ada" })).ok();
    desk(
        &ocs,
        "POST",
        "accounts/ada/adjustments",
        json!({ "amount": "0.25", "reason": "goodwill" }),
    )
    .ok();
    desk(&ocs, "POST", "accounts/ada/topups", json!({ "amount": "1000000" }))
        .is_problem(403, "at most 50 VU at once");
    desk(&ocs, "PUT", "accounts/ada", json!({ "credit_limit": "51" })).is_problem(403, "at once");
    desk(
        &ocs,
        "POST",
        "imports",
        json!({ "accounts": [{ "id": "rich", "profile": {}, "balance": "51" }] }),
    )
    .is_problem(403, "at once");
    desk(&ocs, "POST", "accounts/nobody/topups", json!({ "amount": "50" }))
        .is_problem(404, "nobody");
    desk(&ocs, "POST", "accounts/ada/topups", json!({ "amount": "50" })).ok();
    desk(&ocs, "PUT", "accounts/ada/plan", json!({ "plan": "small" })).ok();
    ocs.crash();
    desk(&ocs, "POST", "accounts/ada/topups", json!({ "amount": "50" }))
        .is_problem(403, "49.75 VU is left");
    desk(&ocs, "POST", "accounts/ada/erasure", Value::Null).is_problem(403, "admin");
    ocs.assert_settled("ada", "30.25");
}

#[test]
fn a_ceiling_goes_by_what_an_act_really_moves() {
    let offers = "[[plan]]\nid = \"dear\"\nfee = \"600\"\nperiod = \"30d\"\nprorate = true\n\
        [[bundle]]\nid = \"large\"\nseconds = 100\nprice = \"200\"\n";
    let ocs = Ocs::start(&(tariff("unit = \"second\"\nrate = { price = \"1\" }") + offers));
    let token = ocs.token(json!({ "name": "desk", "role": "desk", "max_amount": "50" }));
    let desk = |method, path: &str, body| {
        send_as(&ocs, &token, (method, &format!("/v1/accounts/{path}")), body)
    };
    let pay_out = || json!({ "balance": "pay_out" });

    // 10 are left, and the plan would give back nearly all of its 600.
    ocs.user("ada", "610");
    desk("PUT", "ada/plan", json!({ "plan": "dear" })).ok();
    desk("POST", "ada/closure", pay_out()).is_problem(403, "this is 6");
    desk("DELETE", "ada/plan", Value::Null).is_problem(403, "at once");

    // A debt that stays moves nothing.
    ocs.user_with("bob", "0", json!({ "credit_limit": "100" })).call().talk(80);
    desk("POST", "bob/closure", json!({ "balance": "write_off" })).is_problem(403, "this is 80 VU");
    desk("POST", "bob/closure", pay_out()).ok();
    assert_eq!(ocs.balance("bob"), "-80");

    // 20 of 100 seconds are left: 200 * 20 / 100 = 40.
    let cy = ocs.user("cy", "200");
    let admin = ocs.token(json!({ "name": "boss", "role": "admin" }));
    let sold =
        send_as(&ocs, &admin, ("POST", "/v1/accounts/cy/bundles"), json!({ "bundle": "large" }))
            .ok();
    cy.call().talk(80);
    desk(
        "POST",
        &format!("cy/bundles/{}/reversal", sold["number"]),
        json!({ "reason": "a mistake" }),
    )
    .ok();
    assert_eq!(ocs.balance("cy"), "40");
}

#[test]
fn no_route_shows_or_changes_anothers_account_for_a_resellers_token() {
    let ocs = Ocs::start(CATALOG);
    ["north", "south"].into_iter().for_each(|id| drop(ocs.user(id, "500")));
    let own = ocs.user_with("ada", "100", json!({ "reseller": "north" }));
    let other = ocs.user_with("hidden", "100", json!({ "reseller": "south", "barred": ["882*"] }));
    own.call().talk(5);
    other.call().talk(5);
    other.call().with(called("tel:+88216")).initial();
    let mut open = other.call();
    assert_eq!(open.initial(), Granted(60));
    let token = ocs.token(json!({ "name": "north", "role": "admin", "reseller": "north" }));
    let state = || {
        json!([
            ocs.get("/v1/accounts/hidden"),
            ocs.records("hidden"),
            ocs.get("/v1/sessions"),
            ocs.get("/v1/tokens")
        ])
    };
    let (before, record, mut tried) = (state(), ocs.record("hidden"), 0);

    for (route, methods) in ocs.get("/openapi.json")["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(route, _)| route.starts_with("/v1/"))
    {
        let id = match route.split('/').nth(2) {
            Some("records") => text(&record["id"]).into(),
            Some("sessions") => open.session.id.replace(';', "%3B"),
            _ => "hidden".to_owned(),
        };
        let path =
            route.replace("{id}", &id).replace("{identity}", &other.number).replace(['{', '}'], "");
        for method in methods.as_object().unwrap().keys().map(|own| own.to_uppercase()) {
            for body in [json!({}), json!({ "reason": "mine" }), json!({ "amount": "1" })] {
                let reply = send_as(
                    &ocs,
                    &token,
                    (&method, &path),
                    if method == "GET" { Value::Null } else { body },
                );
                let tells = reply.text.contains("hidden")
                    || reply.text.contains(&other.number[other.number.len() - 9..]);
                assert!(
                    reply.status >= 400 || !(tells || route.contains('{') || method != "GET"),
                    "{method} {path}: {reply:?}"
                );
                assert!(reply.status < 500, "{method} {path}: {reply:?}");
                tried += 1;
            }
        }
    }
    assert!(tried > 300);
    assert_eq!(state(), before);

    let send = |method, path: &str, body| send_as(&ocs, &token, (method, path), body);
    for path in ["accounts", "accounts?search=d", "records"] {
        assert_eq!(
            send("GET", &format!("/v1/{path}"), Value::Null).ok()["items"]
                .as_array()
                .unwrap()
                .len(),
            1,
            "{path}"
        );
    }
    assert_eq!(send("PUT", "/v1/accounts/new", json!({})).ok()["reseller"], "north");
    send("PUT", "/v1/accounts/new", json!({ "payer": "hidden" })).is_problem(404, "hidden");
    send("PUT", "/v1/accounts/new", json!({ "reseller": "south" })).is_problem(403, "north");
    send("PUT", "/v1/accounts/new", json!({ "identities": [other.number] }))
        .is_problem(409, "another account");
    send("GET", "/v1/accounts/north", Value::Null).ok();
    send("POST", "/v1/accounts/north/topups", json!({ "amount": "1" }))
        .is_problem(404, "no such account");
}
