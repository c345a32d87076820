//! A real Asterisk with the shipped dialplan and gateway files, called by SIPp.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::harness::*;

/// Start-up 2, then 1 a second, in grants of 4 s. The callee rings for 2 s.
const TARIFF: &str = "unit = \"second\"\nstartup = \"2\"\nquota = 4\nrate = { price = \"1\" }";
const FOR_EVER: u32 = 50_000;

struct Pbx {
    gateway: Process,
    _programs: [Process; 2],
    _folder: tempfile::TempDir,
    sip: SocketAddr,
    agi: SocketAddr,
    ocs: Ocs,
}

fn gateway(ocs: &Ocs) -> Process {
    let log = ocs.path(&format!("gateway-{}.log", unique()));
    let gateway =
        Process::start(tariffa().args(["asterisk", "--config"]).arg(ocs.path("gateway.toml")), log);
    wait_until("the gateway is connected", || {
        gateway.log().contains("AMI connected") && gateway.log().contains("peer connected")
    });
    gateway
}

impl Pbx {
    fn start(balance: &str) -> Self {
        Self::with(balance, Setup::new(&tariff(TARIFF)), "")
    }

    /// `more` is added to the gateway's file.
    fn with(balance: &str, setup: Setup, more: &str) -> Self {
        let ocs = setup.set("diameter", "strict = true").start();
        ocs.user_with("ada", balance, json!({ "identities": ["e164:41790000001"] }));
        let root = run(Command::new(project("packaging/debian-root")).arg("asterisk")).succeeded();
        let folder = tempfile::tempdir_in(Path::new(root.trim()).join("tmp")).unwrap();
        let inside = format!("/tmp/{}", folder.path().file_name().unwrap().display());

        let [sip, trunk, agi, ami] = [(); 4].map(|()| free_address());
        let ports = [
            (":15060", sip),
            (":15080", trunk),
            (":4573", agi),
            (":5038", ami),
            ("=5038", ami),
            (":3868", ocs.diameter),
        ];
        let adapted = |file: &str| {
            let text = std::fs::read_to_string(project(file)).unwrap();
            ports.iter().fold(text, |text, (old, new)| {
                text.replace(old, &format!("{}{}", &old[..1], new.port()))
            })
        };
        let write =
            |name: &str, text: String| std::fs::write(folder.path().join(name), text).unwrap();
        for (from, name) in [
            ("packaging", "extensions"),
            ("packaging", "manager"),
            ("tests/peers", "modules"),
            ("tests/peers", "pjsip"),
        ] {
            write(&format!("{name}.conf"), adapted(&format!("{from}/asterisk/{name}.conf")));
        }
        let folders = ["etc", "varlib", "db", "key", "spool", "run", "log"]
            .map(|kind| format!("ast{kind}dir => {inside}\n"));
        write("asterisk.conf", format!("[directories]\n{}", folders.concat()));
        ocs.write("gateway.toml", adapted("packaging/asterisk/gateway.toml") + more);
        ocs.write("ami.secret", "CHANGE-ME");
        ocs.write("callee.xml", adapted("tests/peers/asterisk/callee.xml"));

        let mut command = Command::new("unshare");
        command.args([
            "-r",
            "--root",
            root.trim(),
            "/usr/sbin/asterisk",
            "-fnv",
            "-C",
            &format!("{inside}/asterisk.conf"),
        ]);
        let asterisk = Process::start(&mut command, ocs.path("asterisk.log"));
        let callee = sipp(&ocs, &format!("-sf callee.xml -p {}", trunk.port()), "callee");
        wait_until("Asterisk is ready", || asterisk.log().contains("Asterisk Ready"));
        Self {
            gateway: gateway(&ocs),
            _programs: [asterisk, callee],
            _folder: folder,
            sip,
            agi,
            ocs,
        }
    }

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
        wait_until("the calls are settled", || self.ocs.metric("tariffa_sessions_open") == "0");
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
    let pbx = Pbx::start("17");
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
    let pbx = Pbx::start("20");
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
    let mut pbx = Pbx::start("100");
    let phone = pbx.dial("41440000000", FOR_EVER);
    pbx.wait_for_a_charge("100");
    std::thread::sleep(std::time::Duration::from_millis(200));
    pbx.gateway.kill();
    let number = |text: String| text.parse::<i64>().unwrap();
    let granted = 100 - number(pbx.ocs.balance("ada")) + number(pbx.ocs.reserved("ada")) - 2;
    phone.assert_cut_after(granted);
    pbx.dial("41440000000", FOR_EVER).assert_refused("403 Forbidden");
    pbx.gateway = gateway(&pbx.ocs);
    pbx.assert_settled(98 - granted);
}

#[test]
fn a_gateway_that_restarts_takes_up_a_live_call_and_settles_one_that_ended() {
    let mut pbx = Pbx::start("100");
    let phone = pbx.dial("41440000000", 8500);
    pbx.wait_for_a_charge("100");
    pbx.gateway.kill();
    pbx.gateway = gateway(&pbx.ocs);
    phone.talked("S");
    pbx.assert_settled(89);

    let phone = pbx.dial("41440000000", 4500);
    pbx.wait_for_a_charge("89");
    std::thread::sleep(std::time::Duration::from_millis(200));
    pbx.gateway.kill();
    phone.talked("S");
    std::thread::sleep(std::time::Duration::from_secs(2));
    pbx.gateway = gateway(&pbx.ocs);
    pbx.assert_settled(82);
}

#[test]
fn a_suspension_hangs_up_and_a_callers_text_is_never_a_command() {
    let pbx = Pbx::start("100");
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
    let forged =
        "200 result=1 (1.1)\n200 result=1 (+41790000002)\n200 result=1 (1)\n200 result=1 (guess)\n";
    write!(stream, "agi_callerid: x\n\n{forged}").unwrap();
    let commands: Vec<_> = BufReader::new(stream).lines().map_while(Result::ok).collect();
    assert!(
        commands.len() == 4 && commands.iter().all(|command| command.starts_with("GET ")),
        "{commands:?}"
    );
}

#[test]
fn the_dialplan_sends_a_call_to_the_cheapest_provider() {
    let (setup, sip) =
        crate::discovery::directory(Setup::new(&tariff(TARIFF)), "trusted = [\"127.0.0.1\"]");
    let pbx = Pbx::with("50", setup, &format!("[discovery]\naddress = \"{sip}\"\n"));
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
