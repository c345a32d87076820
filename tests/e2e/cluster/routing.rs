//! Requests whose user is in one partition, and whose id or first answer is in another.

use serde_json::{Value, json};

use super::funds::{SPONSORED, apart};
use super::{PARTITIONS, await_balance};
use crate::harness::wire::*;
use crate::harness::*;

/// Two nodes, and two users of different partitions who have 100 each.
fn start(postgres: &Postgres) -> ([Ocs; 2], [(String, User); 2]) {
    let catalog = MIXED.to_owned() + SPONSORED;
    let nodes =
        [(); 2].map(|()| Setup::new(&catalog).in_cluster(&[postgres.url()], PARTITIONS).start());
    await_balance(&nodes);
    let mut ids = apart(PARTITIONS).skip(1);
    let users = [(); 2].map(|()| ids.next().unwrap()).map(|id| {
        let user = nodes[0].user(&id, "100");
        (id, user)
    });
    (nodes, users)
}

#[test]
fn a_refund_finds_the_latest_debit_under_its_session_id_through_any_node() {
    let postgres = Postgres::start(&[]);
    let (nodes, [(ada, first), (bob, second)]) = start(&postgres);
    let mut session = first.session();
    let mut event = |action, user: Option<&User>| {
        session.first_only = user.map(|own| subscription(0, &own.number)).into_iter().collect();
        session.request(EVENT, [number(ACTION, action), service(3, [asked(events(1))])])
    };
    let ask = |node: usize, request: &Message| {
        (
            nodes[node].peer().ask(request).result(),
            [&ada, &bob].map(|id| nodes[0].balance(id)).join(" "),
        )
    };
    assert_eq!(ask(0, &event(DEBIT, Some(&second))), (2001, "100 98".into()));
    assert_eq!(ask(1, &event(REFUND, Some(&first))), (5003, "100 98".into()));
    assert_eq!(ask(0, &event(DEBIT, Some(&first))), (2001, "98 98".into()));
    let refund = event(REFUND, None);
    assert_eq!([ask(1, &refund), ask(0, &refund)], [(); 2].map(|()| (2001, "100 98".into())));
    assert_eq!(ask(0, &event(REFUND, None)), (2001, "100 100".into()));
    assert_eq!(ask(1, &event(REFUND, Some(&second))), (5003, "100 100".into()));
    nodes[0].assert_audit();
}

#[test]
fn a_retransmission_gets_its_first_answer_through_another_node_after_the_number_has_moved() {
    let postgres = Postgres::start(&[]);
    let (nodes, [(ada, user), (bob, _)]) = start(&postgres);
    let mut message = user.message();
    assert_eq!(nodes[0].peer().ask(&message).result(), 2001);
    for (id, identities) in [(&ada, json!([])), (&bob, json!([format!("e164:{}", user.number)]))] {
        nodes[0]
            .send("PUT", &format!("/v1/accounts/{id}"), &json!({ "identities": identities }))
            .ok();
    }
    message.flags |= RETRANSMITTED;
    assert_eq!(nodes[1].peer().ask(&message).result(), 2001);
    nodes[0].assert_settled(&ada, "98");
    nodes[0].assert_settled(&bob, "100");
}

#[test]
fn of_two_partitions_that_make_the_same_name_at_once_one_does() {
    let postgres = Postgres::start(&[]);
    let (nodes, users) = start(&postgres);
    nodes[0].user("brand", "1000");
    let race = |path: &str, body: &(dyn Fn(&(String, User)) -> Value + Sync)| {
        let key = unique().to_string();
        let won = std::thread::scope(|scope| {
            let both = [0, 1].map(|own| {
                let (server, key, body) = (nodes[own].http, &key, body(&users[own]).to_string());
                let token = format!("Bearer {TOKEN}");
                scope.spawn(move || {
                    http(
                        server,
                        "POST",
                        path,
                        &[("Authorization", &token), ("Idempotency-Key", key)],
                        &body,
                    )
                })
            });
            both.map(|own| own.join().unwrap().status)
        });
        assert!(
            won.iter().min() < Some(&300) && matches!(won.iter().max(), Some(400..500)),
            "{path}: {won:?}"
        );
    };
    for round in 0..10 {
        race(
            "/v1/composites",
            &|(id, _)| json!({ "id": format!("c{round}"), "account": id, "composite": "tv", "components": ["voice"] }),
        );
        race(
            "/v1/services/sms/events",
            &|(_, user)| json!({ "user": format!("e164:{}", user.number) }),
        );
    }
    let left: u32 = users.iter().map(|(id, _)| nodes[0].balance(id).parse::<u32>().unwrap()).sum();
    assert_eq!(left, 200 - 10 * 2);
}
