//! A partner that still runs release 67f9f6e, as the visited side and as the home.
//!
//! The prices are in `tests/releases/67f9f6e/catalog.toml`: voice 1 a second, and a message 3.

use std::collections::HashMap;
use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use aws_lc_rs::hmac;
use serde_json::json;

use crate::harness::wire::*;
use crate::harness::*;

const ADA: &str = "41790000001";
const SMS: u32 = 3;
/// Amounts are in millionths here.
const VU: i64 = 1_000_000;

const MONEY: u32 = 413;
const ROAMING: u32 = 7010;
const ROAMING_SERVICE: u32 = 7011;
const ROAMING_SERVICE_TYPE: u32 = 7012;
const ROAMING_EVENT: u32 = 7013;
const ROAMING_SEQUENCE: u32 = 7014;
const ROAMING_SIGNATURE: u32 = 7015;

/// The old visited side's requests, each with the old home's answer. The first is the CER.
fn captured() -> Vec<(Message, Message)> {
    let text = read_released("partners.hex");
    let mut messages = (text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')))
        .map(|line| Message::read(&mut &hex::decode(line).unwrap()[..]).unwrap());
    std::iter::from_fn(|| messages.next().zip(messages.next())).collect()
}

/// The CC-Money in a Requested-, Used- or Granted-Service-Unit.
fn money(message: &Message, units: u32) -> Option<i64> {
    let digits = message.value(&[units, MONEY, 445, 447])?.cast_signed();
    let exponent = u32::try_from(message.value(&[units, MONEY, 445, 429]).unwrap_or(0)).unwrap();
    Some(digits * 10_i64.pow((6 + exponent.cast_signed()).try_into().unwrap()))
}

/// Like `-12` or `0.5`.
fn decimal(amount: i64) -> String {
    let sign = if amount < 0 { "-" } else { "" };
    let text = format!("{sign}{}.{:06}", amount.abs() / VU, amount.abs() % VU);
    text.trim_end_matches('0').trim_end_matches('.').into()
}

#[test]
fn an_old_visited_side_charges_our_subscriber() {
    let ocs = Setup::as_released().home_with_partner(free_address(), free_address()).start();
    ocs.user_with("ada", "50", json!({ "identities": [format!("e164:{ADA}")] }));
    ocs.send("POST", "/v1/accounts/ada/bundles", &json!({ "bundle": "bonus" })).ok();
    let half_price = "<sucl><service>all</service><discount><domain>all</domain><tos>calls</tos><percent>50</percent></discount></sucl>";
    ocs.put_xml("/v1/accounts/ada/sucl", half_price).ok();

    let (mut partner, mut exchanges) = (Peer::open(ocs.diameter).unwrap(), captured().into_iter());
    // Sends the next request twice. Both answers have the result and the grant of the old home's.
    let mut replay = |result: u64, grant: Option<i64>| {
        let (request, old) = exchanges.next().unwrap();
        let repeats = if request.command == 257 { 1 } else { 2 };
        for answer in (0..repeats).map(|_| partner.ask(&request)).chain([old]) {
            let said = (answer.result(), money(&answer, GRANTED));
            assert_eq!(said, (result, grant.map(|grant| grant * VU)), "{answer:?}");
        }
    };
    let books = || [ocs.balance("ada"), ocs.reserved("ada"), ocs.owed_by("b.example")];
    replay(2001, None); // The CER.

    // A call. She pays half for calls, first from her bonus of 20.
    replay(2001, Some(31));
    assert_eq!(books(), ["50", "0", "0"]);
    replay(2001, Some(61));
    assert_eq!(books(), ["50", "10.5", "0"]); // 61 / 2 - 20
    replay(2001, Some(51)); // The total is 30.
    assert_eq!(books(), ["50", "20.5", "0"]); // (30 + 51) / 2 - 20
    replay(2001, None); // Its record, of 60.
    assert_eq!(books(), ["40", "0", "-60"]); // 50 - (60 / 2 - 20)

    // A debit of four messages at the full price, its record, and the record of its refund.
    replay(2001, Some(12));
    replay(2001, None);
    assert_eq!(books(), ["28", "0", "-72"]);
    replay(2001, None);
    assert_eq!(books(), ["40", "0", "-60"]);

    // A call that asks for 601 gets what 40 buy at half price, and uses it all.
    replay(2001, Some(80));
    assert_eq!(books(), ["40", "40", "-60"]);
    replay(2001, None);

    // A message that she cannot pay, its record of 0, and a call of somebody unknown.
    replay(4012, None);
    replay(2001, None);
    replay(5030, None);
    assert_eq!(exchanges.len(), 0);
    ocs.assert_settled("ada", "0");
    assert_eq!(ocs.owed_by("b.example"), "-140");
    let records = ocs.get("/v1/federation/b.example/records?side=abroad");
    let amounts = records["items"].as_array().unwrap().iter().map(|record| &record["amount"]);
    assert_eq!(amounts.collect::<Vec<_>>(), ["60", "12", "-12", "80", "0"]);
}

#[test]
fn an_old_visited_side_may_skip_numbers_that_a_restored_home_has_lost() {
    let ocs = Setup::as_released().home_with_partner(free_address(), free_address()).start();
    ocs.user_with("ada", "200", json!({ "identities": [format!("e164:{ADA}")] }));
    let (mut partner, exchanges) = (Peer::open(ocs.diameter).unwrap(), captured());
    // The CER, the fourth record, of 80, and twice the first, of 60.
    for place in [0, 9, 4, 4] {
        assert_eq!(partner.ask(&exchanges[place].0).result(), 2001);
    }
    ocs.assert_settled("ada", "60");
    let records = ocs.get("/v1/federation/b.example/records?side=abroad");
    let amounts = records["items"].as_array().unwrap().iter().map(|record| &record["amount"]);
    assert_eq!(amounts.collect::<Vec<_>>(), ["60", "0", "0", "80"]);
}

/// All that the release reads in a partner's request.
struct Claim {
    session: String,
    number: u64,
    user: String,
    total: i64,
    asked: i64,
    sequence: Option<u64>,
}

impl Claim {
    /// `None` unless it is signed as the release requires.
    fn read(request: &Message) -> Option<Self> {
        let text = |path: &[u32]| String::from_utf8(find(&request.avps, path)?.data).ok();
        let count = |code| request.avps.iter().filter(|avp| avp.code == code).count();
        let is_e164 = request.value(&[SUBSCRIPTION_ID, 450]) == Some(0);
        if !is_e164 || count(SUBSCRIPTION_ID) != 1 || count(SERVICE) != 0 {
            return None;
        }
        let [asked, used] = [REQUESTED, USED].map(|units| money(request, units).unwrap_or(0));
        let is_refund = request.value(&[REQUEST_TYPE])? == u64::from(EVENT);
        let (total, asked) = if is_refund { (-asked, 0) } else { (used, asked) };
        let claim = Self {
            session: text(&[SESSION_ID])?,
            number: request.value(&[REQUEST_NUMBER])?,
            user: format!("e164:{}", text(&[SUBSCRIPTION_ID, 444])?),
            total,
            asked,
            sequence: request.value(&[ROAMING, ROAMING_SEQUENCE]),
        };
        let signed = json!([
            text(&[ORIGIN_REALM])?,
            "a.example",
            claim.session,
            claim.number,
            claim.user,
            decimal(total),
            decimal(asked),
            claim.sequence,
            text(&[ROAMING, ROAMING_SERVICE])?,
            text(&[ROAMING, ROAMING_SERVICE_TYPE]),
            request.value(&[ROAMING, ROAMING_EVENT]) == Some(1),
        ]);
        let key = hmac::Key::new(hmac::HMAC_SHA256, PARTNERS_SECRET.as_bytes());
        let signature = find(&request.avps, &[ROAMING, ROAMING_SIGNATURE])?;
        hmac::verify(&key, signed.to_string().as_bytes(), &signature.data).ok().map(|()| claim)
    }
}

/// Whether there is an AVP with the M bit that an old home has no use for.
fn has_unknown_mandatory(avps: &[Avp]) -> bool {
    const KNOWN: [u32; 17] =
        [55, 258, 263, 264, 278, 282, 283, 293, 295, 296, 415, 416, 436, 437, 443, 446, 461];
    avps.iter().any(|avp| match (avp.vendor, avp.code) {
        (Some(32473), ROAMING) => has_unknown_mandatory(&avp.members()),
        (Some(32473), ROAMING_SERVICE..=ROAMING_SIGNATURE) => false,
        (None, code) if KNOWN.contains(&code) => false,
        _ => avp.flags & 0x40 != 0,
    })
}

/// A result, and the money that is granted.
type Verdict = (u32, Option<i64>);

#[derive(Default)]
struct Visit {
    charged: i64,
    held: i64,
    is_open: bool,
    has_record: bool,
    answers: HashMap<u64, Verdict>,
}

/// The release as the home of Ada, who has no discount and no bundle.
#[derive(Default)]
struct OldHome {
    balance: i64,
    visits: HashMap<String, Visit>,
    /// The totals of the records, in their sequence.
    records: Vec<i64>,
    /// Requests that it could not read or verify.
    rejected: Vec<Message>,
}

impl OldHome {
    fn held(&self) -> i64 {
        self.visits.values().map(|visit| visit.held).sum()
    }

    fn take_record(&mut self, claim: Claim, sequence: u64) -> u32 {
        let next = self.records.len() as u64 + 1;
        if sequence != next {
            return if sequence < next { 2001 } else { 5002 };
        }
        let visit = self.visits.entry(claim.session).or_default();
        let is_refund = claim.total < 0 && visit.charged == 0;
        let total = if is_refund { claim.total } else { claim.total.max(visit.charged) };
        let total = if claim.user == format!("e164:{ADA}") { total } else { 0 };
        self.balance -= total - visit.charged;
        *visit = Visit { has_record: true, ..Visit::default() };
        self.records.push(total);
        2001
    }

    fn grant(&mut self, claim: Claim) -> Verdict {
        let held = self.held();
        let visit = self.visits.entry(claim.session).or_default();
        if let Some(first) = visit.answers.get(&claim.number) {
            return *first;
        }
        // The release goes by the number, which is signed, and not by CC-Request-Type.
        let is_initial = claim.number == 0;
        let is_stale = visit.answers.keys().any(|number| *number > claim.number);
        if visit.has_record || is_stale || !(is_initial || visit.is_open) {
            return (5002, None);
        }
        if claim.user != format!("e164:{ADA}") {
            return (5030, None);
        }
        let due = (claim.total - visit.charged).max(0);
        self.balance -= due;
        visit.charged += due;
        visit.held = claim.asked.min(self.balance - (held - visit.held)).max(0);
        let result = if claim.asked > 0 && visit.held == 0 { 4012 } else { 2001 };
        visit.is_open |= result == 2001;
        let verdict = (result, (visit.held > 0).then_some(visit.held));
        visit.answers.insert(claim.number, verdict);
        verdict
    }

    fn decide(&mut self, request: &Message) -> Verdict {
        let rejection = match Claim::read(request) {
            _ if has_unknown_mandatory(&request.avps) => 5001,
            None => 5003,
            Some(claim) => {
                return match claim.sequence {
                    Some(sequence) => (self.take_record(claim, sequence), None),
                    None => self.grant(claim),
                };
            }
        };
        self.rejected.push(request.clone());
        (rejection, None)
    }

    fn answer(&mut self, request: &Message) -> Message {
        let (result, grant) =
            if request.command == 272 { self.decide(request) } else { (2001, None) };
        let echo = |code| find(&request.avps, &[code]);
        let mut avps: Vec<_> = echo(SESSION_ID).into_iter().collect();
        avps.push(number(RESULT_CODE, result));
        avps.extend(origin("ocs.a.example"));
        avps.extend([AUTH_APPLICATION_ID, REQUEST_TYPE, REQUEST_NUMBER].into_iter().flat_map(echo));
        if let Some(grant) = grant {
            let value = [bytes(447, grant.to_be_bytes()), bytes(429, (-6_i32).to_be_bytes())];
            avps.push(group(GRANTED, [group(MONEY, [group(445, value), number(425, 999)])]));
            avps.push(number(VALIDITY_TIME, 600));
            if Some(grant) < money(request, REQUESTED) {
                avps.push(group(FINAL_UNIT, [number(449, 0)]));
            }
        }
        if request.command == 257 {
            avps = captured().remove(0).1.avps;
        }
        Message { flags: request.flags & PROXIABLE, avps, ..*request }
    }

    fn listen(self) -> (SocketAddr, Arc<Mutex<Self>>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, home) = (listener.local_addr().unwrap(), Arc::new(Mutex::new(self)));
        let serve = |mut stream: TcpStream, home: Arc<Mutex<Self>>| -> std::io::Result<()> {
            loop {
                let request = Message::read(&mut stream)?;
                let answer = home.lock().unwrap().answer(&request);
                stream.write_all(&answer.encode())?;
            }
        };
        let shared = home.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let home = shared.clone();
                std::thread::spawn(move || serve(stream, home));
            }
        });
        (address, home)
    }
}

#[test]
fn the_scripted_home_answers_as_the_release_did() {
    // Her 50 and her bonus of 20 bought 140 at half price.
    let mut home = OldHome { balance: 140 * VU, ..OldHome::default() };
    let gist = |answer: &Message| {
        let codes: Vec<_> = answer.avps.iter().map(|avp| avp.code).collect();
        (answer.result(), money(answer, GRANTED), answer.value(&[VALIDITY_TIME]), codes)
    };
    for (request, old) in captured() {
        assert_eq!(gist(&home.answer(&request)), gist(&old), "{request:?}");
    }
    assert_eq!(home.records, [60, 12, -12, 80, 0].map(|total| total * VU));

    let update = captured().remove(2).0;
    let result = |request: Message| OldHome::default().answer(&request).result();
    let unknown = bytes(7999, "new").of_vendor(32473);
    assert_eq!(result(update.clone()), 5002);
    assert_eq!(result(update.clone().with(Avp { flags: 0x80, ..unknown.clone() })), 5002);
    assert_eq!(result(update.clone().with(unknown)), 5001);
    assert_eq!(result(update.replacing(number(REQUEST_NUMBER, 0))), 5003);
}

#[test]
fn the_subscriber_of_an_old_home_roams_here() {
    let (address, home) = OldHome { balance: 110 * VU, ..OldHome::default() }.listen();
    let ocs = Setup::as_released().visited_with_partner(address, free_address()).start();
    let ada = User { server: ocs.diameter, number: ADA.into() };
    let assert_left = |balance: i64| {
        ocs.deliver_to("a.example");
        wait_until("the home holds nothing", || home.lock().unwrap().held() == 0);
        let home = home.lock().unwrap();
        assert_eq!((home.balance, &home.rejected[..]), (balance * VU, &[][..]));
    };
    assert_left(110);

    let mut call = ada.call();
    assert_eq!([call.initial(), call.update(30)], [Granted(30); 2]);
    assert_eq!(call.terminate(10).cost().0, 40);
    assert_left(70);

    let messages = |count| ada.event(DEBIT, [service(SMS, [asked(events(count))])]);
    let debit = messages(4);
    assert_eq!(debit.said(), Granted(4));
    assert_left(58); // 70 - 4 * 3
    let name = find(&debit.avps, &[SERVICE, 2022]).unwrap();
    assert_eq!(ada.event(REFUND, [service(SMS, [name])]).result(), 2001);
    assert_left(70);
    assert_eq!(messages(24).said(), Code(4012)); // 72 are all or nothing.
    assert_left(70);

    let mut call = ada.call();
    assert_eq!([call.initial(), call.update(30)], [Granted(30); 2]);
    assert_eq!([call.update(30), call.update(10)], [Last(10), Code(4012)]); // 70 - 60
    call.terminate(0);
    assert_left(0);

    assert_eq!([ada.call().initial(), messages(1).said()], [Code(4012); 2]);
    assert_eq!(User { number: "41790000009".into(), ..ada.clone() }.call().initial(), Code(5030));
    assert_left(0);

    // A record of 0 only releases what the home may hold.
    let mut totals = home.lock().unwrap().records.clone();
    totals.retain(|total| *total != 0);
    assert_eq!(totals, [40, 12, -12, 70].map(|total| total * VU));
    assert_eq!(ocs.owed_by("a.example"), "110");
    let audit = ocs.get("/v1/audit");
    assert_eq!([&audit["ok"], &audit["reserved"]], [&json!(true), &json!("0")], "{audit:#}");
}
