//! Rate decks, and the called number.

use crate::harness::wire::*;
use crate::harness::*;

const NOON: &str = "2026-03-02T12:00:00Z";

const WORLD: &str = "\
prefix,destination,rate,first,step,startup,effective,until
41,Switzerland,0.6,,,,,
4179,Swiss mobile,1.2,30,6,0.5,,
4179,Swiss mobile,2.4,30,6,0.5,2026-07-01,
41900,Premium,barred,,,,,
4144,Zurich offer,0.3,1,1,,2026-03-01,2026-03-31
33,France,0.9,60,1,,,
";

fn with_deck(keys: &str, deck: impl AsRef<[u8]>) -> Setup {
    Setup::new(&tariff(keys)).file("catalog/deck.csv", deck)
}

const BY_TIME: &str = "unit = \"second\"\ndeck = \"deck.csv\"";

#[test]
fn the_longest_prefix_in_force_prices_a_call() {
    let ocs = with_deck(BY_TIME, WORLD).set("node", "timezone = \"Europe/Zurich\"").start();
    let why = ocs.assert_price("main", 32, NOON, "41791234567", "1.22"); // 0.5 + 36 * 0.02
    assert_eq!(why, ["start-up fee: 0.5", "36 s at 1.2 per 60 s to Swiss mobile (4179): 0.72"]);
    ocs.assert_price("main", 61, NOON, "41311234567", "1.2"); // two minutes begun
    ocs.assert_price("main", 32, "2026-06-30T21:59:59Z", "41791234567", "1.22");
    ocs.assert_price("main", 32, "2026-06-30T22:00:00Z", "41791234567", "1.94"); // midnight in Zurich
    ocs.assert_price("main", 10, "2026-03-31T21:00:00Z", "41441234567", "0.05");
    ocs.assert_price("main", 10, "2026-03-31T22:00:00Z", "41441234567", "0.6"); // the offer is over

    let ada = ocs.user("ada", "10");
    assert_eq!(ada.call().with(called("tel:+41900123456")).initial(), Code(4010));
    assert_eq!(ada.call().with(called("tel:+49301234567")).initial(), Code(5031));
    assert_eq!(ada.call().initial(), Code(5031));
    ocs.run(&["price", "--tariff", "main", "--units", "1", "--called", "41900"])
        .failed_with("41900 is barred");
    ocs.run(&["price", "--tariff", "main", "--units", "1", "--called", "49"])
        .failed_with("no price for 49");
}

#[test]
fn national_and_00_forms_are_one_number() {
    let rules = "[numbering]\ncountry_code = \"41\"\nrewrite = [{ prefix = \"5\", length = 4, to = \"41796355\" }]\n[charging]";
    let ocs = with_deck(BY_TIME, WORLD).edit("[charging]", rules).start();
    for number in [
        "sip:0791234567@a.example",
        "0041791234567",
        "tel:+41-79-123-45-67",
        "sip:%2B41791234567;npdi@a.example;user=phone",
        "5123",
    ] {
        ocs.assert_price("main", 32, NOON, number, "1.22");
    }
    ocs.assert_price("main", 70, NOON, "0033123456789", "1.05");
}

#[test]
fn the_called_number_comes_from_wherever_the_client_puts_it() {
    let ocs = with_deck("unit = \"event\"\ndeck = \"deck.csv\"", "code,price\n41,0.1\n33,0.3\n*,1")
        .start();
    let ada = ocs.user("ada", "10");
    let recipient = |number| group(1201, [bytes(897, number).of_3gpp()]).of_3gpp();
    for (place, number, amount) in [
        (
            information(2000, [group(2026, [recipient("+33612345678")]).of_3gpp()]),
            "33612345678",
            "0.6",
        ),
        (information(877, [recipient("41791234567")]), "41791234567", "0.2"),
        (information(874, [bytes(30, "internet")]), "internet", "2"),
        (bytes(30, "0033612345678"), "33612345678", "0.6"),
    ] {
        assert_eq!(ada.event(DEBIT, [asked(events(2)), place]).top(), Granted(2));
        ocs.assert_same_price("ada", "main", 2, &["--called", number], amount);
    }
}

#[test]
fn a_deck_is_the_same_however_it_was_saved() {
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    for deck in [
        "\u{feff}prefix,destination,rate,first,step\r\n4144,Zürich,0.125,30,6\r\n".into(),
        utf16("\u{feff}Prefix\tDestination\tRate\tFirst\tStep\r\n4144\tZürich\t0.125\t30\t6\r\n"),
        b"Carrier AG, rates 2026\r\n;;\r\n\r\nPrice (CHF);DESCRIPTION;Code;Increment;Note\r\n\r\n0,125;Z\xfcrich;+41 44;30/6;new\r\n".into(),
        "sep=|\n Dial Code | Name | Rate USD | Initial Increment | Billing Increment |\n=\"004144\"|Zürich|1.25E-01|30|6|\n4144|Zurich|0.125|30|6|".into(),
    ] {
        let price = with_deck(BY_TIME, &deck).price("main", 32, &["--called", "41441"]);
        assert_eq!([&price["amount"], &price["details"][0]["reason"]], ["0.075", "36 s at 0.125 per 60 s to Zürich (4144)"]);
    }
    let options = "unit = \"second\"\ndeck = { file = \"deck.csv\", step = 1, decimal = \"point\", dates = \"mdy\" }";
    let setup =
        with_deck(options, "prefix;rate;effective\n41;1.200;01/02/2026\n41;6.000;02/01/2026");
    assert_eq!(setup.price("main", 10, &["--called", "41", "--at", "2026-01-15"])["amount"], "0.2");
}

#[test]
fn what_is_ambiguous_or_damaged_is_named_with_its_line() {
    for (deck, error) in [
        (
            "prefix,rate\n41,1\n\n33,1\n41,2",
            "deck.csv, line 5: the prefix 41 has other terms on line 2",
        ),
        (
            "prefix,rate\n4.179E+10,1",
            "line 2: the prefix \"4.179E+10\" has been shortened by a spreadsheet",
        ),
        (
            "prefix,rate\n41,1\n33,0.12.5",
            "line 3: the rate \"0.12.5\" is not a number; write it like 0.125",
        ),
        ("prefix,rate\n41,0,125", "line 2: the row has more cells than the header"),
        (
            "prefix;rate\n41;0,5\n33;0.5",
            "line 3: the rate \"0.5\" has a '.', but this file's decimal mark is ','",
        ),
        ("prefix;rate\n41;1.200", "line 2: the rate \"1.200\" could have decimals or thousands"),
        ("prefix,rate\n41,", "line 2: the rate is empty"),
        ("prefix,rate\n41,-1", "line 2: the rate -1 is negative"),
        ("prefix,rate\n4179-4178,1", "line 2: the prefix \"4179-4178\" is not clear"),
        ("prefix,rate,step\n41,1,0", "line 2: the step 0 must be from 1"),
        (
            "prefix,rate,effective\n41,1,01/02/2026",
            "line 2: the effective date \"01/02/2026\" could be day first or month first",
        ),
        ("prefix,rate,name\n41,1,\"Bern\n33,1,Paris\n", "line 2: a quotation mark is not closed"),
        (
            "prefix,rate,Rate\n41,1,2",
            "the column 3 is not read, but has \"2\" on line 2, and could be the rate too",
        ),
        ("prefix,gold,silver\n41,1.5,2.5", "it is not clear which column has the rate"),
        ("prefix,rate\n", "deck.csv: the deck has no rates"),
    ] {
        with_deck(BY_TIME, deck).run(&["check"]).failed_with(error);
    }
}

fn large_deck(rate: usize) -> String {
    (0..30_000)
        .fold("prefix,rate,step\n".to_owned(), |deck, n| deck + &format!("41{n:05},{rate},1\n"))
}

#[test]
fn reloads_under_load_drop_no_request_and_change_no_session() {
    let mut ocs = with_deck(BY_TIME, large_deck(60)).start();
    let ada = ocs.user("ada", "1000000");
    let mut old = ada.call().with(called("4100007"));
    old.initial();
    let rates = std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let (mut peer, mut rates) = (ocs.peer(), Vec::new());
            let start = std::time::Instant::now();
            while rates.last() != Some(&4) {
                assert!(start.elapsed() < PATIENCE, "the last deck never came into force");
                let mut sessions: Vec<_> = (0..20).map(|_| ada.session()).collect();
                let mut round = |kind, units: Avp| {
                    peer.ask_all(
                        &sessions
                            .iter_mut()
                            .map(|session| {
                                session.request(kind, [units.clone(), called("4129999")])
                            })
                            .collect::<Vec<_>>(),
                    )
                };
                assert!(
                    round(INITIAL, asked(seconds(1)))
                        .iter()
                        .all(|answer| answer.top() == Granted(1))
                );
                rates.extend(
                    round(TERMINATION, used(seconds(1))).iter().map(|answer| answer.cost().0),
                );
            }
            rates
        });
        for rate in [120, 180, 240] {
            ocs.write("catalog/deck.csv", large_deck(rate));
            ocs.reload(&tariff(BY_TIME));
        }
        load.join().unwrap()
    });
    assert!(rates.is_sorted() && rates[0] == 1, "{rates:?}");

    ocs.write("catalog/deck.csv", large_deck(300) + "41,oops,1\n");
    ocs.reload(&tariff(BY_TIME));
    assert_eq!(
        ada.event(PRICE_ENQUIRY, [asked(seconds(1)), called("4100007")]).cost().0,
        4,
        "nothing is half loaded"
    );
    ocs.write("catalog/deck.csv", large_deck(300));
    ocs.crash();
    old.peer = ocs.peer();
    assert_eq!(old.terminate(10).cost().0, 10);
    ocs.assert_audit();
}
