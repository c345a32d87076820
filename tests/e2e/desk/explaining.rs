use super::*;

/// The latest, once there are so many.
fn latest(ocs: &Ocs, whose: &str, count: usize) -> Value {
    let all = || ocs.get(&format!("/v1/refusals?{whose}"))["items"].take();
    wait_until("the refusal is listed", || all().as_array().unwrap().len() == count);
    all()[0].take()
}

fn fields(refusal: &Value, names: &str) -> Value {
    names.split(' ').map(|name| refusal[name].clone()).collect()
}

#[test]
fn each_cause_has_its_reason_and_its_figure_and_outlives_a_restart() {
    let mut ocs = Ocs::start(CATALOG);
    ocs.user("firm", "0.5");
    let period = json!({ "day": { "period": { "days": 1, "limit": "0.25" } } });
    for (id, profile, wanted) in [
        ("line", json!({ "payer": "firm" }), json!(["no_funds", "firm", "0.5", null, null])),
        (
            "month",
            json!({ "monthly_limit": "0.75" }),
            json!(["monthly_limit", "month", "0.75", "0.75", null]),
        ),
        (
            "shared",
            json!({ "shared_monthly_limit": "0" }),
            json!(["shared_monthly_limit", "shared", "0", "0", null]),
        ),
        (
            "period",
            json!({ "limits": period }),
            json!(["period_limit", "period", "0.25", "0.25", "day"]),
        ),
        (
            "call",
            json!({ "limits": { "one": { "session": "0.1" } } }),
            json!(["session_limit", "call", "0.1", "0.1", "one"]),
        ),
        ("barred", json!({ "barred": ["882*"] }), json!(["barred", "barred", null, null, "882*"])),
    ] {
        let user = ocs.user_with(id, "100", profile);
        assert!(matches!(user.call().with(called("tel:+88216000")).initial(), Code(_)), "{id}");
        let refusal = latest(&ocs, &format!("account={id}"), 1);
        assert_eq!(fields(&refusal, "reason decided_by available limit detail"), wanted);
        assert_eq!(fields(&refusal, "called cut_off"), json!(["88216000", false]));
    }

    let ada = ocs.user("ada", "10");
    let mut call = ada.call();
    assert_eq!(call.initial(), Last(10));
    call.terminate(10);
    assert_eq!(
        fields(&latest(&ocs, "account=ada", 1), "reason cut_off available needed"),
        json!(["no_funds", true, "0", "1"])
    );
    ada.event(DEBIT, [service(9, [asked(events(1))])]);
    assert_eq!(latest(&ocs, "account=ada", 2)["reason"], "no_tariff");
    post(&ocs, "/v1/accounts/ada/suspension", json!({ "reason": "stolen" })).ok();
    ada.call().initial();
    assert_eq!(
        fields(&latest(&ocs, "account=ada", 3), "reason detail"),
        json!(["suspended", "stolen"])
    );
    ocs.send("PUT", "/v1/accounts/ada", &json!({})).ok();
    assert_eq!(ada.call().initial(), Code(5030));
    let number = format!("identity={}", ada.number.replace('+', "%2B"));
    assert_eq!(fields(&latest(&ocs, &number, 4), "reason account"), json!(["unknown_user", null]));

    ocs.crash();
    assert!(ocs.run(&["refusals", "--account", "ada"]).succeeded().contains("stolen"));
}

#[test]
fn a_flood_is_counted_and_not_listed() {
    let ocs = Ocs::start(CATALOG);
    let ada = ocs.user("ada", "0");
    (0..300).for_each(|_| assert_eq!(ada.call().initial(), Code(4012)));
    let counts = || -> Vec<u64> {
        let all = ocs.get("/v1/refusals?account=ada&limit=1000");
        all["items"].as_array().unwrap().iter().map(|own| own["count"].as_u64().unwrap()).collect()
    };
    wait_until("all are counted", || counts().iter().sum::<u64>() == 300);
    assert!(counts().len() < 110);
}
