//! A real Asterisk with the shipped dialplan and gateway files. The plain calls here are SIPp's.

#![expect(clippy::float_arithmetic, reason = "lengths of calls, not money")]

mod guide;
mod office;
mod outages;
mod payers;
mod pbx;
mod phone;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::json;

use self::pbx::Pbx;
use crate::harness::*;
use crate::{federation, token_calls};

/// Start-up 2, then 1 a second, in grants of 4 s. The callee rings for 2 s.
const TARIFF: &str = "unit = \"second\"\nstartup = \"2\"\nquota = 4\nrate = { price = \"1\" }";
const FOR_EVER: u32 = 50_000;

/// A PBX with Ada's account, and the callee behind its trunk.
fn start_with(balance: &str, setup: Setup, keys: &str) -> (Pbx, Process) {
    let pbx = Pbx::start(setup, keys, &[]);
    pbx.ocs.user_with("ada", balance, json!({ "identities": ["e164:41790000001"] }));
    let callee = sipp(&pbx.ocs, &format!("-sf callee.xml -p {}", pbx.trunk.port()), "callee");
    (pbx, callee)
}

fn start(balance: &str) -> (Pbx, Process) {
    start_with(balance, Setup::new(&tariff(TARIFF)), "")
}

impl Pbx {
    /// Ada calls, and hangs up that many milliseconds after the answer.
    fn dial(&self, number: &str, talk: u32) -> Phone {
        let name = format!("call-{}", unique());
        let scenario = std::fs::read_to_string(project("tests/peers/asterisk/caller.xml")).unwrap();
        self.ocs.write(&format!("{name}.xml"), scenario.replace("TALK", &talk.to_string()));
        let (sip, port) = (self.sip, free_address().port());
        let arguments = format!(
            "-sf {name}.xml {sip} -p {port} -s {number} -key name Ada -m 1 -trace_shortmsg -shortmessage_file {name}.sip"
        );
        Phone {
            process: sipp(&self.ocs, &arguments, &name),
            trace: self.ocs.path(&format!("{name}.sip")),
        }
    }

    fn wait_for_a_charge(&self, start: &str) {
        wait_until("the call has been renewed", || self.ocs.balance("ada") != start);
    }

    #[track_caller]
    fn assert_settled(&self, balance: i64) {
        self.settle();
        self.ocs.assert_settled("ada", &balance.to_string());
    }
}

struct Phone {
    process: Process,
    trace: std::path::PathBuf,
}

impl Phone {
    /// Each message: its time in microseconds, whether it was sent (S) or received (R), and its first line.
    fn messages(&self) -> Vec<(i64, String)> {
        let trace = std::fs::read_to_string(&self.trace).unwrap_or_default();
        let fields = trace
            .lines()
            .map(|line| line.split('\t').collect::<Vec<_>>())
            .filter(|fields| fields.len() > 6);
        fields
            .map(|fields| {
                (
                    fields[2].replace('.', "").parse().unwrap(),
                    format!("{} {}", fields[3], fields[6]),
                )
            })
            .collect()
    }

    /// The whole seconds nearest to the time from the answer to the BYE that went `way`, by the caller's own clock.
    #[track_caller]
    fn talked(mut self, way: &str) -> i64 {
        assert!(self.process.wait().success());
        let messages = self.messages();
        let time = |start: &str| {
            messages
                .iter()
                .find(|(_, line)| line.starts_with(start))
                .unwrap_or_else(|| panic!("no {start} in {messages:?}"))
                .0
        };
        (time(&format!("{way} BYE")) - time("R SIP/2.0 200") + 500_000) / 1_000_000
    }

    #[track_caller]
    fn assert_cut_after(self, seconds: i64) {
        assert_eq!(self.talked("R"), seconds);
    }

    #[track_caller]
    fn assert_refused(mut self, status: &str) {
        self.process.wait();
        assert!(
            self.messages().iter().any(|(_, line)| line.contains(status)),
            "{:?}",
            self.messages()
        );
    }
}

#[test]
fn calls_are_charged_to_the_second_cut_when_the_credit_ends_and_free_if_unanswered() {
    let (pbx, _callee) = start("17");
    pbx.dial("486", FOR_EVER).assert_refused("486 Busy");
    pbx.assert_settled(17);

    // 5.5 s are 6 s begun. The ringing is free.
    pbx.dial("41440000000", 5500).talked("S");
    pbx.assert_settled(9);
    let record = pbx.ocs.records("ada").pop().unwrap();
    assert_eq!([&record["amount"], &record["called"]], ["8", "41440000000"]);

    pbx.dial("41440000000", FOR_EVER).assert_cut_after(7);
    pbx.assert_settled(0);
    pbx.dial("41440000000", FOR_EVER).assert_refused("403 Forbidden");
    pbx.assert_settled(0);
}

#[test]
fn two_calls_at_once_never_overdraw() {
    let (pbx, _callee) = start("20");
    let phones = [(); 2].map(|()| pbx.dial("41440000000", FOR_EVER));
    wait_until("the money is spent", || {
        let balance: i64 = pbx.ocs.balance("ada").parse().unwrap();
        assert!(balance >= 0, "{balance}");
        balance == 0
    });
    // Two start-ups leave 16 s between them.
    assert_eq!(phones.map(|phone| phone.talked("R")).iter().sum::<i64>(), 16);
    pbx.assert_settled(0);
}

#[test]
fn a_call_ends_in_time_with_the_gateway_killed_and_is_settled_when_it_is_back() {
    let (mut pbx, _callee) = start("100");
    let phone = pbx.dial("41440000000", FOR_EVER);
    pbx.wait_for_a_charge("100");
    std::thread::sleep(std::time::Duration::from_millis(200));
    pbx.gateway.kill();
    let number = |text: String| text.parse::<i64>().unwrap();
    let granted = 100 - number(pbx.ocs.balance("ada")) + number(pbx.ocs.reserved("ada")) - 2;
    phone.assert_cut_after(granted);
    pbx.dial("41440000000", FOR_EVER).assert_refused("503 Service");
    pbx.start_gateway();
    pbx.assert_settled(98 - granted);
}

#[test]
fn a_gateway_that_restarts_takes_up_a_live_call_and_settles_one_that_ended() {
    let (mut pbx, _callee) = start("100");
    let phone = pbx.dial("41440000000", 8500);
    pbx.wait_for_a_charge("100");
    pbx.gateway.kill();
    pbx.start_gateway();
    phone.talked("S");
    pbx.assert_settled(89);

    let phone = pbx.dial("41440000000", 4500);
    pbx.wait_for_a_charge("89");
    std::thread::sleep(std::time::Duration::from_millis(200));
    pbx.gateway.kill();
    phone.talked("S");
    std::thread::sleep(std::time::Duration::from_secs(2));
    pbx.start_gateway();
    pbx.assert_settled(82);
}

#[test]
fn a_suspension_hangs_up_and_a_callers_text_is_never_a_command() {
    let (pbx, _callee) = start("100");
    let phone = pbx.dial("41440000000%0d%0aAction:Logoff", FOR_EVER);
    pbx.wait_for_a_charge("100");
    pbx.ocs.run(&["account", "suspend", "ada"]).succeeded();
    phone.talked("R");
    wait_until("the call is settled", || pbx.ocs.reserved("ada") == "0");
    assert_eq!(pbx.ocs.record("ada")["called"], "41440000000");
    assert_eq!(
        pbx.ocs.metric("tariffa_server_requests_total{outcome=\"accepted\",type=\"abort\"}"),
        "1"
    );

    // A caller ID that ends AGI's opening block early, and answers for Asterisk.
    let mut stream = TcpStream::connect(pbx.agi).unwrap();
    let forged = "200 result=1 (1.1)\n200 result=1 (+41790000002)\n200 result=1 (1)\n200 result=0\n200 result=1 (guess)\n";
    write!(stream, "agi_callerid: x\n\n{forged}").unwrap();
    let commands: Vec<_> = BufReader::new(stream).lines().map_while(Result::ok).collect();
    assert!(
        commands.len() == 5 && commands.iter().all(|command| command.starts_with("GET ")),
        "{commands:?}"
    );
}

#[test]
fn the_dialplan_sends_a_call_to_the_cheapest_provider() {
    let (setup, sip) =
        crate::discovery::directory(Setup::new(&tariff(TARIFF)), "trusted = [\"127.0.0.1\"]");
    let (pbx, _callee) = start_with("50", setup, &format!("[discovery]\naddress = \"{sip}\"\n"));
    let gateways = [(); 2].map(|()| std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    for (gateway, (provider, price)) in
        gateways.iter().zip([("b.example", "2"), ("c.example", "1")])
    {
        assert!(crate::discovery::publish(
            &pbx.ocs,
            sip,
            [provider, &gateway.local_addr().unwrap().to_string(), "0", price],
            "-t u1"
        ));
    }
    wait_until("the gateway knows both", || pbx.gateway.log().contains("offers=2"));
    let _phone = pbx.dial("41440000000", FOR_EVER);
    let mut invite = [0; 64];
    gateways[1].set_read_timeout(Some(PATIENCE)).unwrap();
    gateways[1].recv(&mut invite).unwrap();
    assert!(invite.starts_with(b"INVITE sip:41440000000@127.0.0.1"));
}

#[test]
fn a_token_call_goes_by_the_next_provider_when_the_cheapest_fails() {
    let gateways = [(); 2].map(|()| free_address());
    let [home, cheapest, next] = token_calls::start_with(gateways.map(|own| own.to_string()), 60);
    let pbx = Pbx::beside(home, "token_service = \"voice\"\n", &[]);
    pbx.ocs.run(&["account", "set", "ada", "--identity", "+41790000001"]).succeeded();
    let down = pbx.ocs.read("callee.xml").replace("sip:486@", "sip:");
    pbx.ocs.write("down.xml", down.replace("486 Busy Here", "503 Service Unavailable"));
    let _gateways = [("down", gateways[0]), ("callee", gateways[1])].map(|(name, address)| {
        sipp(&pbx.ocs, &format!("-sf {name}.xml -p {}", address.port()), name)
    });

    // 3 s at 1 here and 3 there.
    pbx.dial("4930123", 2500).talked("S");
    pbx.assert_settled(88);
    wait_until("the provider has its share", || federation::owed(&next, "a.example") == "9");
    cheapest.assert_settled("realm:a.example", "0");
    assert_eq!(federation::owed(&pbx.ocs, "c.example"), "-9");
}
