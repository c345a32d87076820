//! Real clients. Those that need interfaces or fixed ports run in a network of their own.

use std::process::Command;

use super::*;
use crate::harness::{Process, in_own_network, project, run, sipp, wait_until};

const PER_SECOND: &str = "unit = \"second\"\nstartup = \"2\"\nrate = { price = \"1\" }";

fn shell(ocs: &Ocs, line: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", line]).current_dir(ocs.path(""));
    command
}

fn daemon(ocs: &Ocs, name: &str, line: &str) -> Process {
    Process::start(&mut shell(ocs, &format!("exec {line}")), ocs.path(&format!("{name}.log")))
}

/// radcli's secrets have no spaces.
fn serve_with(catalog: &str, keys: &str, balance: &str) -> (Ocs, [u16; 2]) {
    let (setup, nas) = with_client(Setup::new(catalog), keys);
    let ocs = setup.file("radius.secret", "secret").start();
    subscribe(&ocs, "ada", balance);
    ocs.write("servers", "127.0.0.1 secret\n");
    let (folder, Nas { access, accounting, .. }) = (ocs.path("").display().to_string(), nas);
    let standard = ["radcli/dictionary", "radcli/dictionary.sip", "kamailio/dictionary.kamailio"];
    let standard =
        standard.map(|name| std::fs::read_to_string(format!("/etc/{name}")).unwrap()).concat();
    ocs.write(
        "dictionary",
        standard + "VALUE Acct-Status-Type Failed 15\nVALUE Service-Type Sip-Session 15\n",
    );
    ocs.write(
        "radcli.conf",
        format!("authserver {access}\nacctserver {accounting}\nservers {folder}servers\ndictionary {folder}dictionary\nradius_timeout 10\nradius_retries 3\nbindaddr 127.0.0.1\n"),
    );
    (ocs, [access.port(), accounting.port()])
}

/// The usage in the latest of so many records, once that is there.
fn settled(ocs: &Ocs, count: usize) -> i64 {
    wait_until("the session is settled", || ocs.records("ada").len() == count);
    let record = ocs.records("ada").pop().unwrap();
    assert_eq!(record["offline"], false, "its login is found");
    record["lines"][0]["used"].as_i64().unwrap_or(0)
}

fn wait_for_start(ocs: &Ocs, count: u32) {
    let answered =
        || ocs.metric("tariffa_radius_answers_total{type=\"accounting\"}").parse().unwrap_or(0);
    wait_until("the session has started", || count <= answered());
}

#[test]
fn radclient_logs_in_by_each_method_and_is_charged() {
    let (ocs, [access, accounting]) =
        serve_with(&megabytes(), "profile = \"mikrotik\"\ndisconnect_port = 0", "5000");
    let ask = |port, kind, attributes: &str| {
        run(&mut shell(
            &ocs,
            &format!("echo '{attributes}' | radclient -x 127.0.0.1:{port} {kind} secret"),
        ))
        .succeeded()
    };
    for (id, method, limit) in
        [(1, "User-Password", 705_032_704), (2, "CHAP-Password", 705_000_000)]
    {
        let answer =
            ask(access, "auth", &format!("User-Name=ada,{method}=pw,Message-Authenticator=0x00"));
        assert!(answer.contains(&format!("Mikrotik-Total-Limit = {limit}\n")), "{answer}");
        let usage = if id == 1 {
            "Acct-Input-Gigawords=1,Acct-Input-Octets=5"
        } else {
            "Acct-Output-Octets=5000000"
        };
        ask(
            accounting,
            "acct",
            &format!(
                "User-Name=ada,Acct-Session-Id={id},Acct-Status-Type=Stop,Acct-Session-Time=9,{usage}"
            ),
        );
    }
    ocs.assert_settled("ada", "700"); // 4,295 MB begun, and 5

    // It decrypts the keys of RFC 3079, section 3.5.3.
    ocs.user_with("user", "1", json!({ "identities": ["nai:User"], "password": "clientPass" }));
    let response = "0x010021402324255E262A28295F2B3A337C7E000000000000000082309ECD8D708B5EA08FAA3981CD83544233114A3D85D6DF";
    let answer = ask(
        access,
        "auth",
        &format!(
            "User-Name=User,MS-CHAP-Challenge=0x5B5D7C7D7B3F2F3E3C2C602132262628,MS-CHAP2-Response={response},Message-Authenticator=0x00"
        ),
    );
    assert!(answer.contains("MS-MPPE-Send-Key = 0x8b7cdc149b993a1ba118cb153f56dccb"), "{answer}");
}

#[test]
fn hostapd_ends_a_session_at_its_limit_and_at_a_disconnect() {
    if !in_own_network() {
        return;
    }
    let (ocs, [access, accounting]) =
        serve_with(&tariff(PER_SECOND), "profile = \"hostapd\"\ndisconnect_port = 3799", "6");
    run(&mut shell(
        &ocs,
        "ip link add nas type veth peer name user && ip link set nas up && ip link set user up",
    ))
    .succeeded();
    let server = |kind, port| {
        format!(
            "{kind}_server_addr=127.0.0.1\n{kind}_server_port={port}\n{kind}_server_shared_secret=secret\n"
        )
    };
    let own = "interface=nas\ndriver=wired\nieee8021x=1\nuse_pae_group_addr=1\neap_reauth_period=0\nown_ip_addr=127.0.0.1\n\
        nas_identifier=ap1\nradius_das_port=3799\nradius_das_client=127.0.0.1 secret\n";
    ocs.write(
        "hostapd.conf",
        [own.into(), server("auth", access), server("acct", accounting)].concat(),
    );
    ocs.write("user.conf", "ap_scan=0\nnetwork={\nkey_mgmt=IEEE8021X\neap=MD5\nidentity=\"ada\"\npassword=\"pw\"\neapol_flags=0\n}\n");
    let _hostapd = daemon(&ocs, "hostapd", "hostapd -d hostapd.conf");
    wait_for_start(&ocs, 1);
    let connect = || daemon(&ocs, "user", "wpa_supplicant -D wired -i user -c user.conf");

    let user = connect();
    let first = settled(&ocs, 1);
    assert!((4..8).contains(&first), "6 buys the connection fee and 4 s, not {first}");
    drop(user);
    ocs.assert_settled("ada", &(4 - first).to_string());

    ocs.top_up("ada", "1000");
    let _user = connect();
    wait_for_start(&ocs, 4);
    std::thread::sleep(std::time::Duration::from_secs(2));
    ocs.run(&["account", "suspend", "ada"]).succeeded();
    let second = settled(&ocs, 2);
    ocs.assert_settled("ada", &(1002 - first - second).to_string());
    assert_eq!(
        ocs.metric(
            "tariffa_radius_server_requests_total{outcome=\"accepted\",type=\"disconnect\"}"
        ),
        "1"
    );
}

/// Starts an IKE daemon, with a folder of its own for its process id.
fn charon(ocs: &Ocs, (name, port): (&str, u16), plugins: &str, connection: &str) -> Process {
    let socket = format!("unix://{}", ocs.path(&format!("{name}.vici")).display());
    let settings = format!(
        "charon {{\nload = random nonce openssl pem pkcs1 pkcs8 x509 pubkey hmac kdf md5 kernel-netlink socket-default vici eap-identity {}\n\
         port = {port}\nport_nat_t = 0\ninstall_routes = no\nfilelog {{ stderr {{ default = 1 }} }}\nplugins {{\nvici {{ socket = {socket} }}\n{plugins}\n}}\n}}\n",
        plugins.split(' ').next().unwrap()
    );
    ocs.write(&format!("{name}.conf"), settings);
    ocs.write(&format!("{name}.swanctl"), format!("connections {{ vpn {{ version = 2\nmobike = no\nover_time = 1s\n{connection}\n}} }}\nsecrets {{ eap-ada {{ id = ada\nsecret = pw }} }}\n"));
    let line = format!(
        "env STRONGSWAN_CONF={name}.conf unshare --mount sh -c 'mount -t tmpfs none /run && exec /usr/lib/ipsec/charon'"
    );
    let process = daemon(ocs, name, &line);
    wait_until("it has its connection", || {
        run(&mut shell(
            ocs,
            &format!("SWANCTL_DIR=$PWD swanctl --load-all --file {name}.swanctl --uri {socket}"),
        ))
        .ok
    });
    process
}

#[test]
fn strongswan_takes_a_longer_limit_after_a_top_up_and_a_disconnect() {
    if !in_own_network() {
        return;
    }
    let (ocs, [access, accounting]) =
        serve_with(&tariff(PER_SECOND), "profile = \"strongswan\"\ndisconnect_port = 3799", "302");
    let certify = "mkdir x509 x509ca private && openssl req -x509 -newkey rsa:2048 -nodes -keyout private/key.pem -out x509/cert.pem \
        -subj /CN=gateway -addext subjectAltName=DNS:gateway && cp x509/cert.pem x509ca";
    run(&mut shell(&ocs, certify)).succeeded();
    let radius = format!(
        "eap-radius {{\naccounting = yes\naccounting_send_class = yes\ndae {{ enable = yes\nlisten = 127.0.0.1\nsecret = secret }}\n\
         servers {{ one {{ address = 127.0.0.1\nauth_port = {access}\nacct_port = {accounting}\nsecret = secret }} }}\n}}"
    );
    let gateway = "local { auth = pubkey\nid = gateway\ncerts = cert.pem }\nremote { auth = eap-radius\neap_id = %any }";
    let user = "remote_addrs = 127.0.0.1\nremote_port = 4600\nlocal_port = 4700\nchildless = force\nlocal { auth = eap-md5\nid = ada }\nremote { auth = pubkey\nid = gateway }";
    let (gateway, _user) = (
        charon(&ocs, ("gateway", 4600), &radius, gateway),
        charon(&ocs, ("user", 4700), "eap-md5 { }", user),
    );
    let swanctl = |words: &str| {
        run(&mut shell(&ocs, &format!("swanctl {words} --uri unix://$PWD/user.vici")))
    };

    swanctl("--initiate --ike vpn --timeout 50").succeeded();
    wait_for_start(&ocs, 1);
    assert!(gateway.log().contains("received AUTH_LIFETIME of 300s"), "{}", gateway.log());
    ocs.top_up("ada", "600");
    wait_until("it has the CoA", || {
        ocs.metric("tariffa_radius_server_requests_total{outcome=\"accepted\",type=\"coa\"}") == "1"
    });
    assert_eq!(ocs.reserved("ada"), "902");
    std::thread::sleep(std::time::Duration::from_secs(2));
    ocs.run(&["account", "suspend", "ada"]).succeeded();
    let used = settled(&ocs, 1);
    ocs.assert_settled("ada", &(900 - used).to_string());
    wait_until("the user is cut off", || {
        !swanctl("--list-sas").succeeded().contains("ESTABLISHED")
    });
}

/// Sends 100 packets of 1,000 octets through the tunnel, and stays.
const TRAFFIC: &str = r#"
import os, socket, struct, time
ends = socket.inet_aton(os.environ["INTERNAL_IP4_ADDRESS"]) + socket.inet_aton("198.51.100.1")
for _ in range(100):
    os.write(int(os.environ["VPNFD"]), struct.pack("!BBHIBBH", 0x45, 0, 1000, 0, 1, 253, 0) + ends + bytes(980))
    time.sleep(0.01)
open("sent", "w").close()
time.sleep(100)
"#;

#[test]
fn an_ocserv_user_pays_for_traffic_and_is_cut_off_when_the_money_ends() {
    if !in_own_network() {
        return;
    }
    let catalog = r#"
        service = [{ id = "time", match = { plan = "time" }, tariff = "time" }, { id = "data", tariff = "data" }]
        plan = [{ id = "time", fee = "0", period = "1 month" }]
        tariff = [
            { id = "time", unit = "second", rate = { price = "1" } },
            { id = "data", unit = "octet", rate = { price = "1", per = 50000 } },
        ]"#;
    let (ocs, _) = serve_with(catalog, "profile = \"ocserv\"\ndisconnect_port = 0", "8");
    let certify = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=vpn -addext subjectAltName=IP:127.0.0.1";
    run(&mut shell(&ocs, certify)).succeeded();
    let folder = ocs.path("").display().to_string();
    ocs.write(
        "ocserv.conf",
        format!(
            "auth = \"radius[config={folder}radcli.conf,groupconfig=true]\"\nacct = \"radius[config={folder}radcli.conf]\"\n\
             listen-host = 127.0.0.1\ntcp-port = 4443\nsocket-file = {folder}socket\nserver-cert = {folder}cert.pem\n\
             server-key = {folder}key.pem\ndevice = vpn\nipv4-network = 198.51.100.0/24\n"
        ),
    );
    ocs.write("traffic.py", TRAFFIC);
    ocs.write("password", "pw\n");
    let _ocserv = daemon(&ocs, "ocserv", "ocserv -f -d 3 -c ocserv.conf");
    wait_until("it listens", || std::net::TcpStream::connect("127.0.0.1:4443").is_ok());
    let connect = || {
        let flags = "-u ada --passwd-on-stdin --cafile cert.pem --no-dtls --no-proxy --script-tun --script 'exec python3 traffic.py'";
        daemon(&ocs, "user", &format!("openconnect {flags} https://127.0.0.1:4443 < password"))
    };

    let user = connect();
    wait_until("the traffic is sent", || ocs.path("sent").exists());
    user.signal("INT");
    assert!((100_000..110_000).contains(&settled(&ocs, 1)), "a few packets are the tunnel's own");
    let left: i64 = ocs.balance("ada").parse().unwrap();
    assert_eq!(left, if settled(&ocs, 1) == 100_000 { 6 } else { 5 });

    ocs.run(&["account", "plan", "ada", "time"]).succeeded();
    let (before, mut user) = (ocs.records("ada").len(), connect());
    // It looks at its clock after 10 s, and then every 30 s.
    wait_until("the user is cut off", || !user.is_running());
    let used = settled(&ocs, before + 1);
    assert!((left..45).contains(&used), "{used}");
    ocs.assert_settled("ada", &(left - used).to_string());
}

#[test]
fn kamailio_is_charged_for_a_call_and_for_one_that_it_cuts_without_a_stop() {
    let (ocs, _) =
        serve_with(&tariff(PER_SECOND), "profile = \"kamailio\"\ndisconnect_port = 0", "14");
    let [port, callee] = [(); 2].map(|()| free_address().port().to_string());
    for name in ["radius/kamailio.cfg", "kamailio/caller.xml", "kamailio/callee.xml"] {
        let text = std::fs::read_to_string(project("tests/peers").join(name)).unwrap();
        ocs.write(
            name.split_once('/').unwrap().1,
            text.replace("15060", &port).replace("15080", &callee),
        );
    }
    let _programs = [
        daemon(&ocs, "kamailio", "kamailio -f kamailio.cfg -w . -Y . -DD -E"),
        sipp(&ocs, &format!("-sf callee.xml -p {callee}"), "callee"),
    ];
    let call = |name: &str, milliseconds: u32| {
        let own = free_address().port();
        let arguments = format!(
            "-sf caller.xml 127.0.0.1:{port} -p {own} -s 41440000000 -m 1 -recv_timeout {milliseconds} -trace_msg -message_file {name}.sip"
        );
        assert!(sipp(&ocs, &arguments, name).wait().success());
        ocs.read(&format!("{name}.sip"))
    };

    call("short", 3500);
    let first = settled(&ocs, 1);
    assert!((3..=5).contains(&first), "{first}");
    ocs.assert_settled("ada", &(12 - first).to_string());
    assert!(call("cut", 50_000).contains("BYE sip:ada"), "the proxy hangs up");
    assert_eq!(settled(&ocs, 2), 10 - first);
    ocs.assert_settled("ada", "0");
    assert!(call("refused", 5000).contains("402 Payment Required"));
}
