//! A real Asterisk with the shipped files, its gateway and a server.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::*;

/// Asterisk in a Debian folder of its own.
pub(super) struct Asterisk {
    process: Process,
    /// Its configuration, and all that it writes.
    pub(super) folder: tempfile::TempDir,
    /// What runs it, or with `-rx` gives it an order.
    pub(super) command: Vec<String>,
}

impl Asterisk {
    /// The files go by their names without `.conf`.
    pub(super) fn start<'a>(
        files: impl IntoIterator<Item = (&'a str, String)>,
        log: PathBuf,
    ) -> Self {
        let which = std::env::var("TEST_ASTERISK").unwrap_or("asterisk".into());
        let root = run(Command::new(project("packaging/debian-root")).arg(which)).succeeded();
        let folder = tempfile::tempdir_in(Path::new(root.trim()).join("tmp")).unwrap();
        let inside = format!("/tmp/{}", folder.path().file_name().unwrap().display());
        let folders = ["etc", "varlib", "db", "key", "spool", "run", "log"]
            .map(|kind| format!("ast{kind}dir => {inside}\n"));
        for (name, text) in
            files.into_iter().chain([("asterisk", format!("[directories]\n{}", folders.concat()))])
        {
            std::fs::write(folder.path().join(format!("{name}.conf")), text).unwrap();
        }
        let own = format!("{inside}/asterisk.conf");
        let command = Vec::from(
            ["unshare", "-r", "--root", root.trim(), "/usr/sbin/asterisk", "-C", &own]
                .map(String::from),
        );
        let process =
            Process::start(Command::new(&command[0]).args(&command[1..]).arg("-fnvvv"), log);
        wait_until("Asterisk is ready", || process.log().contains("Asterisk Ready"));
        Self { process, folder, command }
    }
}

pub(super) struct Pbx {
    pub(super) gateway: Process,
    asterisk: Asterisk,
    pub(super) sip: SocketAddr,
    pub(super) trunk: SocketAddr,
    pub(super) agi: SocketAddr,
    pub(super) ami: SocketAddr,
    pub(super) ocs: Ocs,
}

pub(super) fn file(path: &str) -> String {
    std::fs::read_to_string(project(path)).unwrap()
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
    /// `keys` are added to the gateway's file, and `more` to Asterisk's files, by their names. A
    /// name that starts with `=` has its file replaced.
    pub(super) fn start(setup: Setup, keys: &str, more: &[(&str, &str)]) -> Self {
        Self::beside(setup.set("diameter", "strict = true").start(), keys, more)
    }

    pub(super) fn beside(ocs: Ocs, keys: &str, more: &[(&str, &str)]) -> Self {
        let [sip, trunk, agi, ami] = [(); 4].map(|()| free_address());
        let ports = [
            (":15060", sip),
            (":15080", trunk),
            (":4573", agi),
            (":5038", ami),
            ("=5038", ami),
            (":3868", ocs.diameter),
        ];
        let adapted = |text: String| {
            ports.iter().fold(text, |text, (old, new)| {
                text.replace(old, &format!("{}{}", &old[..1], new.port()))
            })
        };
        let mut files = std::collections::BTreeMap::from([
            ("extensions", file("packaging/asterisk/extensions.conf")),
            ("manager", file("packaging/asterisk/manager.conf")),
            ("modules", file("tests/peers/asterisk/modules.conf")),
            ("pjsip", file("tests/peers/asterisk/pjsip.conf")),
        ]);
        for (name, text) in more {
            match name.strip_prefix('=') {
                Some(name) => _ = files.insert(name, (*text).into()),
                None => files.entry(name).or_default().push_str(text),
            }
        }

        ocs.write("gateway.toml", adapted(file("packaging/asterisk/gateway.toml")) + keys);
        ocs.write("ami.secret", "CHANGE-ME");
        ocs.write("callee.xml", adapted(file("tests/peers/asterisk/callee.xml")));

        let files = files.into_iter().map(|(name, text)| (name, adapted(text)));
        let asterisk = Asterisk::start(files, ocs.path("asterisk.log"));
        Self { gateway: gateway(&ocs), asterisk, sip, trunk, agi, ami, ocs }
    }

    pub(super) fn start_gateway(&mut self) {
        self.gateway = gateway(&self.ocs);
    }

    /// One of Asterisk's own files.
    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.asterisk.folder.path().join(name)
    }

    pub(super) fn log(&self) -> String {
        self.asterisk.process.log()
    }

    #[track_caller]
    pub(super) fn settle(&self) {
        wait_until("the calls are settled", || {
            std::fs::read_dir(self.ocs.path("calls")).unwrap().count() == 0
        });
        assert_eq!(self.ocs.metric("tariffa_sessions_open"), "0");
    }
}

impl Drop for Pbx {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the gateway\n{}--- Asterisk\n{}", self.gateway.log(), self.log());
        }
    }
}
