//! The base protocol: who may connect, and what a wrong message is answered.

use std::io::Write;
use std::net::{Ipv6Addr, SocketAddr};

use crate::harness::wire::*;
use crate::harness::*;

fn initial(user: &User) -> Message {
    user.session().request(INITIAL, [service(1, [asked(seconds(1))])])
}

#[test]
fn a_peer_must_match_both_host_and_address() {
    let ocs = Setup::new(MIXED)
        .edit("[http]", "[[diameter.peer]]\nhost = \"far.b.example\"\nfrom = \"192.0.2.1\"\n[http]")
        .start();
    for (host, result) in
        [("NAS.A.example", 2001), ("nas.c.example", 3010), ("far.b.example", 3010)]
    {
        let mut peer = Peer::open(ocs.diameter).unwrap();
        let answer = peer.ask(&capabilities(host));
        assert_eq!(
            (answer.result(), answer.flags),
            (result, if result == 2001 { 0 } else { ERROR }),
            "{host}"
        );
        assert!(result == 2001 || peer.is_closed());
    }
}

#[test]
fn a_peer_must_offer_credit_control_or_be_a_relay() {
    let ocs = Ocs::start(MIXED);
    let of_3gpp = group(260, [number(266, 10415), number(AUTH_APPLICATION_ID, 4)]);
    for (offer, result) in [
        (of_3gpp, 2001),
        (number(AUTH_APPLICATION_ID, u32::MAX), 2001),
        (number(AUTH_APPLICATION_ID, 16_777_238), 5010),
    ] {
        let answer = Peer::open(ocs.diameter)
            .unwrap()
            .ask(&capabilities(HOST).without(AUTH_APPLICATION_ID).with(offer));
        assert_eq!((answer.result(), answer.value(&[AUTH_APPLICATION_ID])), (result, Some(4)));
    }
    assert_eq!(
        Peer::open(ocs.diameter).unwrap().ask(&capabilities(HOST).with(number(299, 1))).result(),
        5017
    );
}

#[test]
fn nothing_is_served_before_the_capabilities_exchange() {
    let ocs = Ocs::start(MIXED);
    let mut peer = Peer::open(ocs.diameter).unwrap();
    peer.send(&initial(&ocs.user("ada", "10"))).unwrap();
    assert!(peer.is_closed());
    ocs.assert_settled("ada", "10");
}

#[test]
fn it_serves_ipv6_beside_ipv4() {
    let v6 = SocketAddr::from((Ipv6Addr::LOCALHOST, free_address().port()));
    let ocs = (Setup::new(MIXED).edit("listen = [", &format!("listen = [\"{v6}\", ")))
        .edit("[http]", "[[diameter.peer]]\nhost = \"*\"\nfrom = \"::1\"\n[http]")
        .start();
    let ada = ocs.user("ada", "10");
    let address = find(&Peer::open(v6).unwrap().ask(&capabilities(HOST)).avps, &[257]).unwrap();
    assert_eq!(address.data, [&[0, 2], &Ipv6Addr::LOCALHOST.octets()[..]].concat());
    User { server: v6, ..ada.clone() }.call().talk(3);
    ada.call().talk(4);
    ocs.assert_settled("ada", "3");
}

#[test]
fn a_peer_is_answered_its_watchdog_and_its_disconnect() {
    let ocs = Ocs::start(MIXED);
    let (mut peer, ada) = (ocs.peer(), ocs.user("ada", "10"));
    assert_eq!(peer.ask(&watchdog()).result(), 2001);
    // What was asked before the disconnect is still answered.
    let answers =
        peer.ask_all(&[initial(&ada), Message::request(282, 0, origin(HOST)).with(number(273, 2))]);
    assert_eq!((answers[0].said(), answers[1].result()), (Granted(1), 2001));
    assert!(peer.is_closed());
}

#[test]
fn a_silent_peer_is_probed_and_then_dropped() {
    let ocs = Setup::new(MIXED).set("diameter", "watchdog = \"6s\"").start();
    let (mut alive, mut dead) = (ocs.peer(), ocs.peer());
    let answering = std::thread::spawn(move || {
        // A peer that did not answer would be gone after three intervals.
        for _ in 0..3 {
            let probe = alive.receive().unwrap();
            alive.send(&probe.answer()).unwrap();
        }
    });
    let probe = dead.receive().unwrap();
    assert_eq!((probe.command, probe.flags), (280, REQUEST));
    assert!(dead.is_closed());
    answering.join().unwrap();
}

#[test]
fn a_peer_that_reconnects_is_served_at_once() {
    let ocs = Ocs::start(MIXED);
    let mut call = ocs.user("ada", "100").call();
    call.initial();
    let _never_closed = std::mem::replace(&mut call.peer, ocs.peer());
    assert_eq!(call.update(5), Granted(30));
    assert_eq!(ocs.metric("tariffa_peers_connected"), "2");
}

#[test]
fn many_requests_may_be_in_flight_and_arrive_in_pieces() {
    let ocs = Ocs::start(MIXED);
    let (mut peer, ada) = (ocs.peer(), ocs.user("ada", "1500"));
    let requests: Vec<_> = (0..2000).map(|_| initial(&ada)).collect();
    let answers = peer.ask_all(&requests);
    assert!(answers[..1500].iter().all(|answer| answer.result() == 2001));
    assert!(answers[1500..].iter().all(|answer| answer.result() == 4012));
    for byte in watchdog().encode() {
        peer.0.write_all(&[byte]).unwrap();
    }
    assert_eq!(peer.next_answer().unwrap().result(), 2001);
}

#[test]
fn a_wrong_request_gets_the_error_that_the_rfc_names() {
    let ocs = Ocs::start(MIXED);
    let (mut peer, ada) = (ocs.peer(), ocs.user("ada", "10"));
    let proxies = ["p1", "p2"]
        .map(|host| group(PROXY_INFO, [bytes(280, host), bytes(33, [1, 2, 3]), number(70_000, 1)]));
    let good = || initial(&ada).with(proxies[0].clone()).with(proxies[1].clone());
    let not_text = bytes(CONTEXT, [0xff]);
    for (request, result, failed) in [
        (Message { command: 999, ..good() }, 3001, None),
        (Message { application: 16_777_238, ..good() }, 3007, None),
        (Message { flags: REQUEST | PROXIABLE | ERROR, ..good() }, 3008, None),
        (good().with(number(70_000, 1)), 5001, Some(number(70_000, 1))),
        (good().replacing(service(1, [number(70_000, 1)])), 5001, Some(number(70_000, 1))),
        (good().replacing(number(REQUEST_TYPE, 9)), 5004, Some(number(REQUEST_TYPE, 9))),
        (good().replacing(not_text.clone()), 5004, Some(not_text)),
        (good().without(REQUEST_NUMBER), 5005, Some(number(REQUEST_NUMBER, 0))),
        (good().replacing(number(REQUEST_TYPE, EVENT)), 5005, Some(number(ACTION, 0))),
        (
            (0..64).fold(good(), |request, _| request.with(service(2, []))),
            5009,
            Some(service(2, [])),
        ),
        (good().replacing(bytes(REQUEST_NUMBER, [1])), 5014, Some(number(REQUEST_NUMBER, 0))),
        // A Rating-Group that claims 255 bytes inside a group of 12.
        (
            good().replacing(bytes(SERVICE, [0, 0, 1, 0xb0, 0x40, 0, 0, 255, 0, 0, 0, 1])),
            5014,
            Some(number(RATING_GROUP, 0)),
        ),
    ] {
        let answer = peer.ask(&request);
        assert_eq!(answer.result(), result);
        assert_eq!(
            answer.flags,
            if result < 4000 { PROXIABLE | ERROR } else { PROXIABLE },
            "{result}"
        );
        assert_eq!(answer.avps[0], request.avps[0], "Session-Id comes first");
        assert_eq!(
            find(&answer.avps, &[FAILED_AVP]).map(|group| group.members().remove(0)),
            failed,
            "{result}"
        );
        assert!(answer.avps.ends_with(&proxies), "{result}");
    }
    ocs.assert_settled("ada", "10");
    assert!(peer.ask(&good()).avps.ends_with(&proxies));
}

#[test]
fn a_vendors_unknown_avp_is_ignored_unless_the_operator_is_strict() {
    let unknown = number(7, 1).of_vendor(99_999);
    for (strict, result) in [(false, 2001), (true, 5001)] {
        let ocs = Setup::new(MIXED).set("diameter", &format!("strict = {strict}")).start();
        let (mut peer, ada) = (ocs.peer(), ocs.user("ada", "10"));
        assert_eq!(peer.ask(&initial(&ada).with(unknown.clone())).result(), result);
        assert_eq!(
            peer.ask(&initial(&ada).with(information(876, [number(70_000, 1)]))).result(),
            result
        );
        assert_eq!(
            peer.ask(&initial(&ada).with(Avp { flags: 0x80, ..unknown.clone() })).result(),
            2001
        );
    }
}

#[test]
fn too_long_or_too_deep_is_refused_without_harm_to_others() {
    let ocs = Ocs::start(MIXED);
    let (mut other, mut peer, ada) = (ocs.peer(), ocs.peer(), ocs.user("ada", "10"));

    let nested =
        |depth| initial(&ada).with((1..depth).fold(number(441, 1), |inner, _| group(440, [inner])));
    assert_eq!([16, 17, 5000].map(|depth| peer.ask(&nested(depth)).result()), [2001, 5004, 5004]);

    let of_length = |length: usize| {
        let request = initial(&ada);
        let filler = bytes(442, vec![0; length - request.encode().len() - 8]);
        request.with(filler)
    };
    assert_eq!(peer.ask(&of_length(65_536)).result(), 2001);
    assert_eq!(peer.ask(&of_length(65_540)).result(), 5015);
    assert!(peer.is_closed());

    let (mut peer, mut version_2) = (ocs.peer(), watchdog().encode());
    version_2[0] = 2;
    peer.0.write_all(&version_2).unwrap();
    assert_eq!(peer.receive().unwrap().result(), 5011);
    assert!(peer.is_closed());

    assert_eq!(other.ask(&initial(&ada)).said(), Granted(1));
    assert_eq!(ocs.reserved("ada"), "3");
}
