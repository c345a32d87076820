//! Each leg on the trunk is paid by whoever has caused it, however the office moves the call.

use std::io::Write;
use std::time::Duration;

use super::office::{Office, USERS, talk};
use super::phone::{Habit, Line};

/// One way to come to the trunk. The first user calls or is called, and the second is a colleague.
/// It is given a number that ends in 0, and says who is to pay for which.
type Way = fn(&Office, [(&'static str, &'static str); 2], &str, f64) -> Vec<(String, &'static str)>;

fn end(seconds: f64, line: &Line) {
    talk(seconds);
    line.hang_up();
}

fn by_prefix(office: &Office, from: &str, prefix: &str, number: &str, seconds: f64) {
    let call = office.phones.dial(from, &format!("{prefix}{number}"));
    office.leg(number);
    end(seconds, &call.up());
}

/// A call to a colleague, and that phone's end of it.
fn inside(office: &Office, from: &str, to: &str, tag: &str) -> (Line, Line) {
    let call = office.phones.dial(from, &format!("{to}{tag}")).up();
    (call, office.phones.rung(&format!("{to}{tag}")))
}

fn second(number: &str) -> String {
    format!("{}1", &number[..number.len() - 1])
}

const WAYS: [Way; 13] = [
    // Plain, and through Local channels that Asterisk drops, keeps, or meets after the question.
    |office, [(id, own), _], number, seconds| {
        let call = office.phones.dial(own, number);
        end(seconds, &office.leg(number));
        call.length();
        vec![(number.into(), id)]
    },
    |office, [(id, own), _], number, seconds| {
        by_prefix(office, own, "51", number, seconds);
        vec![(number.into(), id)]
    },
    |office, [(id, own), _], number, seconds| {
        by_prefix(office, own, "52", number, seconds);
        vec![(number.into(), id)]
    },
    |office, [(id, own), _], number, seconds| {
        by_prefix(office, own, "53", number, seconds);
        vec![(number.into(), id)]
    },
    // A colleague transfers blindly, also by way of a Local channel.
    |office, [(_, own), (payer, desk)], number, seconds| {
        let (call, desk) = inside(office, own, desk, number);
        desk.transfer(number);
        office.leg(number);
        desk.hang_up();
        end(seconds, &call);
        vec![(number.into(), payer)]
    },
    |office, [(_, own), (payer, desk)], number, seconds| {
        let (call, desk) = inside(office, own, desk, number);
        desk.transfer(&format!("51{number}"));
        office.leg(number);
        desk.hang_up();
        end(seconds, &call);
        vec![(number.into(), payer)]
    },
    // The caller sends her callee on to another outside number, or joins two.
    |office, [(id, own), _], number, seconds| {
        let call = office.phones.dial(own, number).up();
        call.transfer(&second(number));
        office.leg(&second(number));
        call.hang_up();
        end(seconds, &office.leg(number));
        vec![(number.into(), id), (second(number), id)]
    },
    |office, [(id, own), _], number, seconds| {
        let calls = [number, &second(number)].map(|number| office.phones.dial(own, number).up());
        calls[0].join(&calls[1]);
        talk(0.5);
        calls.iter().for_each(Line::hang_up);
        talk(seconds);
        assert!(office.leg(number).is_up());
        office.leg(&second(number)).hang_up();
        vec![(number.into(), id), (second(number), id)]
    },
    // A colleague transfers an outsider while the outside number still rings.
    |office, [_, (payer, desk)], number, seconds| {
        let (call, held) = inside(office, "outsider", desk, number);
        office.trunk.on(number, Habit::AnswerAfter(Duration::from_secs(2)));
        let consulting = office.phones.dial(desk, number);
        let leg = office.trunk.rung(number);
        talk(0.7);
        held.join(&consulting);
        let leg = leg.up();
        held.hang_up();
        talk(seconds);
        assert!(leg.is_up());
        call.hang_up();
        vec![(number.into(), payer)]
    },
    // A colleague's phone forwards, or Bob's dialplan.
    |office, [(_, own), (payer, desk)], number, seconds| {
        office.phones.on(&format!("{desk}{number}"), Habit::ForwardTo(number.into()));
        by_prefix(office, own, desk, number, seconds);
        vec![(number.into(), payer)]
    },
    |office, [(_, own), _], number, seconds| {
        by_prefix(office, own, "31", number, seconds);
        vec![(number.into(), "bob")]
    },
    // Transfers by feature code.
    |office, [(_, own), (payer, desk)], number, seconds| {
        let (call, desk) = inside(office, own, desk, number);
        desk.press(&format!("#1 {number}#"));
        office.leg(number);
        end(seconds, &call);
        vec![(number.into(), payer)]
    },
    |office, [(_, own), (payer, desk)], number, seconds| {
        let (call, desk) = inside(office, own, desk, number);
        desk.press(&format!("*2 {number}#"));
        let leg = office.leg(number);
        end(0.5, &desk);
        talk(seconds);
        assert!(leg.is_up());
        call.hang_up();
        vec![(number.into(), payer)]
    },
];

#[test]
fn fifty_random_calls_with_transfers_and_forwards_are_paid_by_those_who_caused_them() {
    let (office, mut random) = (Office::start("1000", ""), fastrand::Rng::with_seed(18));
    let mut ways: Vec<_> = (0..WAYS.len()).cycle().take(50).collect();
    random.shuffle(&mut ways);
    let plan = |(count, way): (usize, usize)| {
        let mut users = USERS;
        random.shuffle(&mut users);
        (
            WAYS[way],
            [users[0], users[1]],
            format!("41{way:02}{count:02}0"),
            0.5 + 5.0 * random.f64(),
        )
    };
    let calls: Vec<_> = ways.into_iter().enumerate().map(plan).collect();
    let payers: Vec<_> = std::thread::scope(|threads| {
        let run = |some: &[(Way, _, String, f64)]| -> Vec<_> {
            some.iter()
                .flat_map(|(way, users, number, seconds)| way(&office, *users, number, *seconds))
                .collect()
        };
        let running: Vec<_> =
            calls.chunks(5).map(|some| threads.spawn(move || run(some))).collect();
        running.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    office
        .assert_paid(&payers.iter().map(|(number, id)| (number.as_str(), *id)).collect::<Vec<_>>());
    assert_eq!(office.trunk.received().len(), payers.len());
    for (id, _) in USERS {
        let legs = payers
            .iter()
            .filter(|(_, payer)| *payer == id)
            .map(|(number, _)| office.trunk.rung(number));
        let (carried, count) =
            legs.fold((0.0, 0.0), |(sum, count), leg| (sum + leg.length(), count + 1.0));
        let paid = 1000.0 - office.pbx.ocs.balance(id).parse::<f64>().unwrap();
        println!("{id} has paid {paid} for {carried:.1} s on {count} legs");
        assert!((paid - carried).abs() <= count);
    }
}

#[test]
fn two_outside_calls_that_are_joined_end_with_the_money() {
    let office = Office::start("14", "");
    let calls = ["41010", "41011"].map(|number| office.phones.dial("201", number).up());
    calls[0].join(&calls[1]);
    talk(0.5);
    calls.iter().for_each(Line::hang_up);
    office.assert_paid(&[("41010", "ada"), ("41011", "ada")]);
    assert!((0..4).contains(&office.pbx.ocs.balance("ada").parse().unwrap()));
}

#[test]
fn queues_follow_me_and_originated_calls_are_paid_by_whom_they_name() {
    let office = Office::start("100", "trunks = [\"PJSIP/trunk\"]");
    office.trunk.on("41601", Habit::AnswerAfter(Duration::from_secs(30)));
    for (dialled, number) in [("601", "41602"), ("602", "41603")] {
        let call = office.phones.dial("outsider", dialled);
        office.leg(number);
        end(2.0, &call.up());
    }
    let job = "Channel: Local/+41790000201*41604@charged-to\nContext: office\nExtension: 2034\n";
    std::fs::write(office.pbx.path("job"), job).unwrap();
    std::fs::rename(office.pbx.path("job"), office.pbx.path("outgoing/job")).unwrap();
    end(2.0, &office.phones.rung("2034").up());

    // These two never pass the question.
    let mut ami = std::net::TcpStream::connect(office.pbx.ami).unwrap();
    let actions = "Action: Login\nUsername: tariffa\nSecret: CHANGE-ME\nEvents: off\n\nAction: Originate\n\
        Channel: PJSIP/41605@trunk\nContext: office\nExten: 2035\nPriority: 1\nVariable: TARIFFA_USER=+41790000202\n\n";
    ami.write_all(actions.replace('\n', "\r\n").as_bytes()).unwrap();
    end(2.0, &office.phones.rung("2035").up());
    by_prefix(&office, "203", "54", "41606", 2.0);
    office.assert_paid(&[
        ("41602", "cy"),
        ("41603", "bob"),
        ("41604", "ada"),
        ("41605", "bob"),
        ("41606", "cy"),
    ]);

    office.pbx.ocs.run(&["account", "suspend", "cy"]).succeeded();
    office.trunk.on("41607", Habit::AnswerAfter(Duration::from_secs(30)));
    assert_ne!(office.phones.dial("203", "5441607").status(), 200);
}

#[test]
fn a_leg_is_paid_and_cut_while_it_is_parked_or_in_a_conference() {
    let office = Office::start("9", "");
    let call = office.phones.dial("201", "41700").up();
    call.transfer("603");
    let colleague = office.phones.dial("202", "603").up();
    call.hang_up();
    assert_eq!(office.leg("41700").length().round(), 9.0);
    assert!(colleague.is_up());

    let call = office.phones.dial("202", "41701").up();
    call.transfer("700");
    end(2.0, &call);
    end(2.0, &office.phones.dial("203", "701").up());
    assert!(office.leg("41701").length() > 4.0);

    // An extension with a price is picked up by another phone.
    office.phones.on("203", Habit::AnswerAfter(Duration::from_secs(30)));
    let call = office.phones.dial("202", "56203");
    office.phones.rung("203");
    talk(0.5);
    let _picker = office.phones.dial("201", "604").up();
    let before = office.pbx.ocs.records("bob").len();
    end(1.1, &call);
    office.pbx.settle();
    let records = office.pbx.ocs.records("bob");
    assert_eq!((before, records.len()), (1, 2));
    let paid = |number| {
        records.iter().find(|own| own["called"] == number).unwrap()["amount"]
            .as_str()
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    assert!(
        (2.0..=3.0).contains(&paid("203"))
            && (paid("41701") - office.leg("41701").length()).abs() < 1.3
    );
    office.pbx.ocs.assert_settled("ada", "0");
}

#[test]
fn nobody_pays_for_what_another_has_caused() {
    let office = Office::start("100", "");
    // The callee asks for a transfer, or the trunk for a forward.
    let call = office.phones.dial("201", "41800");
    office.leg("41800").transfer("41801");
    talk(1.0);
    call.hang_up();
    office.trunk.on("41802", Habit::ForwardTo("41803".into()));
    assert_ne!(office.phones.dial("201", "41802").status(), 200);

    // A caller who stays is not charged for the pause, but for a second dial.
    let call = office.phones.dial("201", "5541810");
    end(1.0, &office.leg("41810"));
    end(1.0, &office.leg("0041810"));
    call.length();

    // Bob's forwarding is Bob's, whoever has sent the call to him.
    for (extension, number) in [("3141820", "41820"), ("3241821", "41821"), ("33", "41822")] {
        let (call, desk) = inside(&office, "201", "203", number);
        desk.transfer(extension);
        office.leg(number);
        desk.hang_up();
        end(1.0, &call);
    }
    office.assert_paid(&[("41810", "ada"), ("41820", "bob"), ("41821", "bob"), ("41822", "cy")]);
    assert!(
        office.trunk.received().iter().all(|(number, _)| number != "41801" && number != "41803")
    );
}

#[test]
fn only_the_leg_of_a_fork_that_answers_on_the_trunk_is_paid_and_by_its_own_number() {
    let office = Office::start("100", "trunks = [\"pjsip/trunk\"]");
    let never = || Habit::AnswerAfter(Duration::from_secs(60));
    ["41100000", "41100001", "41200000"].iter().for_each(|number| office.trunk.on(number, never()));
    office.phones.on("203412", never());
    let at_the_desk = office.phones.dial("201", "574110000").up();
    let outside = office.phones.dial("201", "574120000").up();
    end(5.0, &outside);
    assert!(at_the_desk.is_up());
    at_the_desk.hang_up();
    office.assert_paid(&[("41200001", "ada")]);
}

#[test]
fn a_call_that_is_transferred_while_it_rings_may_ring_for_longer_than_its_grant() {
    let office = Office::start("100", "");
    let (call, held) = inside(&office, "outsider", "201", "41300");
    office.trunk.on("41300", Habit::AnswerAfter(Duration::from_secs(6)));
    let consulting = office.phones.dial("201", "41300");
    let leg = office.trunk.rung("41300");
    talk(0.7);
    held.join(&consulting);
    let leg = leg.up();
    talk(5.0);
    assert!(leg.is_up());
    call.hang_up();
    office.assert_paid(&[("41300", "ada")]);
}
