//! Other people's network programs: SIPp, freeDiameter, and certificates from OpenSSL.

use std::net::SocketAddr;
use std::process::Command;

use super::{Process, Setup, free_address, run, wait_until};

pub(crate) fn sipp(setup: &Setup, arguments: &str, name: &str) -> Process {
    let (control, media) = (free_address().port(), free_address().port());
    // Media takes the three ports after its own too.
    (0..3).for_each(|_| _ = free_address());
    let all = format!(
        "{arguments} -i 127.0.0.1 -ci 127.0.0.1 -cp {control} -mi 127.0.0.1 -mp {media} -nostdin"
    );
    Process::start(
        Command::new("sipp").args(all.split(' ')).current_dir(setup.path("")),
        setup.path(&format!("{name}.log")),
    )
}

pub(crate) const RELAY_IP: &str = "192.0.2.1";

/// freeDiameter will not bind 127.0.0.1, so its tests run in a network of their own, whose only
/// interface is loopback and has [`RELAY_IP`] as well.
/// Outside it, this runs the calling test there, requires that it passes, and says false.
pub(crate) fn in_own_network() -> bool {
    const INSIDE: &str = "TARIFFA_TEST_NETWORK";
    if std::env::var_os(INSIDE).is_some() {
        for arguments in ["link set lo up", &format!("address add {RELAY_IP}/32 dev lo")] {
            run(Command::new("ip").args(arguments.split(' '))).succeeded();
        }
        return true;
    }
    // In the group 0, ocserv would set its groups, which such a namespace forbids.
    let mut again = Command::new("unshare");
    again
        .args(["--map-user=0", "--map-group=1", "--net"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", std::thread::current().name().unwrap()]);
    assert!(
        run(again.env(INSIDE, "1").env_remove("TEST_POSTGRES")).succeeded().contains(" 1 passed")
    );
    false
}

impl Setup {
    fn openssl(&self, arguments: &str) {
        let all = format!("req -x509 -newkey rsa:2048 -nodes -days 2 {arguments}");
        run(Command::new("openssl").args(all.split(' ')).current_dir(self.path(""))).succeeded();
    }

    /// Makes `file`.crt and `file`.key for `host`, and the authority too if there is none yet.
    pub(crate) fn certify(&self, file: &str, host: &str, authority: &str) {
        if !self.path(&format!("{authority}.crt")).exists() {
            self.openssl(&format!(
                "-subj /CN={authority} -keyout {authority}.key -out {authority}.crt"
            ));
        }
        let kind = if host == RELAY_IP { "IP" } else { "DNS" };
        self.openssl(&format!(
            "-subj /CN={host} -addext subjectAltName={kind}:{host} -addext basicConstraints=CA:FALSE \
             -CA {authority}.crt -CAkey {authority}.key -keyout {file}.key -out {file}.crt"
        ));
    }
}

/// A freeDiameter, which relays unless told not to.
pub(crate) struct Relay {
    pub(crate) process: Process,
    pub(crate) address: SocketAddr,
}

impl Relay {
    /// Shows the certificate `file`, trusts `authorities`, and has these lines as well.
    pub(crate) fn configured(
        setup: &Setup,
        host: &str,
        file: &str,
        authorities: &[&str],
        lines: &str,
    ) -> Self {
        let address = SocketAddr::new(RELAY_IP.parse().unwrap(), free_address().port());
        let trusted: Vec<_> =
            authorities.iter().map(|name| format!("TLS_CA = \"{name}.crt\";")).collect();
        let config = format!(
            "Identity = \"{host}\"; Realm = \"a.example\"; Port = {}; No_SCTP; No_IPv6; ListenOn = \"{RELAY_IP}\";\n\
             TcTimer = 2; TLS_Cred = \"{file}.crt\", \"{file}.key\"; {}\n{lines}\n",
            address.port(),
            trusted.concat()
        );
        setup.write(&format!("{file}.conf"), config);
        let mut command = Command::new("freeDiameterd");
        command.args(["-c", &format!("./{file}.conf")]).current_dir(setup.path(""));
        Self { process: Process::start(&mut command, setup.path(&format!("{file}.log"))), address }
    }

    /// A relay between `client`, which connects to it, and the server.
    pub(crate) fn start(setup: &Setup, host: &str, client: &str, server: SocketAddr) -> Self {
        setup.certify("relay", host, "ca");
        let peer = |name: &str, port: u16| {
            format!(
                "ConnectPeer = \"{name}\" {{ ConnectTo = \"127.0.0.1\"; Port = {port}; No_TLS; }};\n"
            )
        };
        let lines = format!(
            "SecPort = 0;\n{}{}",
            peer("ocs.a.example", server.port()),
            peer(client, free_address().port())
        );
        let relay = Self::configured(setup, host, "relay", &["ca"], &lines);
        wait_until("the relay has reached the server", || relay.has_opened("ocs.a.example"));
        relay
    }

    pub(crate) fn has_opened(&self, peer: &str) -> bool {
        self.process
            .log()
            .lines()
            .any(|line| line.contains("-> 'STATE_OPEN'") && line.contains(peer))
    }
}
