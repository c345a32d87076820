//! Services without Diameter, and the example of one.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

const CATALOG: &str = r#"
service = [{ id = "print", tariff = "page" }, { id = "coffee", tariff = "page" }]
tariff = [{ id = "page", unit = "event", rate = { price = "0.1" } }]
"#;

fn start() -> (Ocs, String) {
    let ocs = Ocs::start(CATALOG);
    ocs.user_with("ada", "2", json!({ "identities": ["private:ada"] }));
    let token = ocs.run(&["service", "token", "print"]).succeeded();
    ocs.write("print.token", &token);
    (ocs, token.trim().into())
}

fn send(ocs: &Ocs, token: &str, request: &str, key: &str, body: &Value) -> Reply {
    let (method, path) = request.split_once(' ').unwrap();
    http(
        ocs.http,
        method,
        path,
        &[("Authorization", &format!("Bearer {token}")), ("Idempotency-Key", key)],
        &body.to_string(),
    )
}

fn print(ocs: &Ocs, pages: &str, seconds_a_page: &str) -> Process {
    let mut python = Command::new("python3");
    python.arg(project("packaging/examples/print_service.py")).current_dir(ocs.path(""));
    python.args([
        &format!("http://{}", ocs.http),
        "print.token",
        "private:ada",
        pages,
        seconds_a_page,
    ]);
    Process::start(&mut python, ocs.path(&unique().to_string()))
}

#[test]
fn the_print_example_charges_by_the_page_and_cancels_a_job_that_runs_out() {
    let (ocs, _) = start();
    for (pages, ending, balance) in [
        ("7", "Done after 7 of 7 pages, for 0.7.", "1.3"),
        ("40", "Cancelled after 13 of 40 pages, for 1.3.", "0"),
        ("1", "Cancelled: no credit, or a limit is reached.", "0"),
    ] {
        let mut job = print(&ocs, pages, "0");
        job.wait();
        assert_eq!(job.log().lines().last(), Some(ending));
        ocs.assert_settled("ada", balance);
    }
}

#[test]
fn a_suspension_interrupts_a_job_by_its_webhook() {
    let (ocs, _) = start();
    let mut job = print(&ocs, "3", "600");
    wait_until("the job has begun", || ocs.reserved("ada") == "0.3");
    ocs.run(&["account", "suspend", "ada"]).succeeded();
    job.wait();
    assert_eq!(job.log(), "Cancelled after 0 of 3 pages, for 0.\n");
    ocs.assert_settled("ada", "2");
}

#[test]
fn a_request_counts_once_by_its_key_and_a_debit_is_refunded_once() {
    let (mut ocs, token) = start();
    let post = |ocs: &Ocs, path: &str, key: &str, body: Value| {
        send(ocs, &token, &format!("POST /v1/services/print/{path}"), key, &body)
    };
    let event = json!({ "user": "private:ada", "units": 3 });
    let debit = post(&ocs, "events", "a", event.clone()).ok();
    post(&ocs, "sessions", "b", json!({ "id": "job", "user": "private:ada", "units": 5 })).ok();
    let update = post(&ocs, "sessions/job/updates", "c", json!({ "used": 5, "units": 5 })).ok();
    ocs.crash();
    assert_eq!(post(&ocs, "events", "a", event).ok(), debit);
    assert_eq!(
        post(&ocs, "sessions/job/updates", "c", json!({ "used": 5, "units": 5 })).ok(),
        update
    );
    post(&ocs, "events", "a", json!({ "user": "private:ada", "units": 4 }))
        .is_problem(422, "another request");
    assert_eq!(
        post(&ocs, "sessions/job/termination", "d", json!({ "used": 1 })).ok()["cost"],
        "0.6"
    );
    post(&ocs, "events", "e", json!({ "user": "private:ada", "units": 12 }))
        .is_problem(402, "no credit");
    ocs.assert_settled("ada", "1.1");

    let refund = json!({ "action": "refund", "user": "private:ada", "debit": debit["debit"] });
    ocs.send("POST", "/v1/services/coffee/events", &refund).is_problem(409, "another's");
    post(&ocs, "events", "f", refund.clone()).ok();
    post(&ocs, "events", "g", refund).is_problem(409, "refunded already");
    ocs.assert_settled("ada", "1.4");
}

#[test]
fn a_services_token_opens_nothing_else() {
    let (ocs, token) = start();
    let routes = ocs.get("/openapi.json")["paths"].as_object().unwrap().clone();
    let mut refused = 0;
    for (path, methods) in routes.iter().filter(|(path, _)| path.starts_with("/v1/")) {
        let path = path
            .replace("{id}", if path.ends_with("/token") { "print" } else { "coffee" })
            .replace(['{', '}'], "");
        for method in methods.as_object().unwrap().keys() {
            let reply =
                send(&ocs, &token, &format!("{} {path}", method.to_uppercase()), "k", &json!({}));
            assert_eq!(reply.status, 401, "{method} {path}");
            refused += 1;
        }
    }
    assert!(refused > 20, "{refused}");
    let hook = json!({ "url": format!("http://127.0.0.2:{}/", free_address().port()) });
    send(&ocs, &token, "PUT /v1/services/print/interrupt", "k", &hook)
        .is_problem(403, "its own address");
    ocs.run(&["service", "revoke", "print"]).succeeded();
    assert_eq!(
        send(
            &ocs,
            &token,
            "POST /v1/services/print/events",
            "k",
            &json!({ "user": "private:ada" })
        )
        .status,
        401
    );
    ocs.assert_settled("ada", "2");
}

#[test]
fn a_peer_refunds_no_debit_of_a_service_and_gets_no_credit_that_is_forbidden() {
    use crate::harness::wire::*;
    let setup = Setup::new(CATALOG).edit("127.0.0.0/8\"", "127.0.0.0/8\"\nrefund_credits = false");
    let ocs = setup.start();
    ocs.user_with("ada", "2", json!({ "identities": ["e164:4179"] }));
    let page = json!({ "user": "e164:4179", "units": 1 });
    let debit = ocs.send("POST", "/v1/services/coffee/events", &page).ok();
    let ada = User { server: ocs.diameter, number: "4179".into() };
    let name = bytes(2022, debit["debit"].as_str().unwrap()).of_3gpp();
    assert_eq!(ada.event(REFUND, [service(1, [name])]).result(), 5003);

    let pages = |action, count| ada.event(action, [service(1, [asked(events(count))])]).result();
    assert_eq!([pages(DEBIT, 3), pages(REFUND, 5), pages(REFUND, 1)], [2001, 2001, 5003]);
    ocs.assert_settled("ada", "1.9");
}
