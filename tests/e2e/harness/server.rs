//! A server in a folder of its own, and its HTTP API.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::{Value, json};
use tempfile::TempDir;
use ureq::http::Request;

use super::wire::Peer;
use super::{
    PATIENCE, Process, Ran, User, at, called, cluster_section, free_address, run, shards_for_all,
    tariffa, wait_until,
};

pub(crate) const TOKEN: &str = "test-token";

/// A number that no other call has given.
pub(crate) fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// The files of a server.
pub(crate) struct Setup {
    folder: TempDir,
    pub(crate) diameter: SocketAddr,
    pub(crate) http: SocketAddr,
    /// The server runs under this command.
    wrapper: Vec<String>,
    needs_rocksdb: bool,
}

impl Setup {
    pub(crate) fn new(catalog: &str) -> Self {
        let (diameter, http) = (free_address(), free_address());
        let config = format!(
            "[node]\nhost = \"ocs.a.example\"\nrealm = \"a.example\"\ndata = \"data\"\ncatalog = \"catalog\"\n\n\
             [diameter]\nlisten = [\"{diameter}\"]\n\n\
             [[diameter.peer]]\nhost = \"*.a.example\"\nfrom = \"127.0.0.0/8\"\n\n\
             [http]\nlisten = \"{http}\"\ntoken_file = \"admin.token\"\n\n[charging]\n"
        );
        let setup = Self {
            folder: tempfile::tempdir().unwrap(),
            diameter,
            http,
            wrapper: Vec::new(),
            needs_rocksdb: false,
        };
        setup
            .file("tariffa.toml", config)
            .file("admin.token", TOKEN)
            .file("catalog/main.toml", catalog)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    /// Replaces text in the configuration.
    pub(crate) fn edit(self, old: &str, new: &str) -> Self {
        let config = fs::read_to_string(self.path("tariffa.toml")).unwrap();
        assert!(config.contains(old), "{old} is not in {config}");
        self.file("tariffa.toml", config.replacen(old, new, 1))
    }

    /// Adds lines to a section of the configuration.
    pub(crate) fn set(self, section: &str, lines: &str) -> Self {
        self.edit(&format!("[{section}]\n"), &format!("[{section}]\n{lines}\n"))
    }

    /// Runs a command with this configuration.
    /// Adds keys to the rule for all peers.
    pub(crate) fn for_peers(self, lines: &str) -> Self {
        self.edit("[[diameter.peer]]\n", &format!("[[diameter.peer]]\n{lines}\n"))
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> Ran {
        run(tariffa()
            .args(arguments)
            .arg("--config")
            .arg(self.path("tariffa.toml"))
            .current_dir(self.path("")))
    }

    /// What `tariffa price` gives for a tariff.
    pub(crate) fn price(&self, tariff: &str, units: u64, more: &[&str]) -> Value {
        self.run(
            &[&["price", "--json", "--tariff", tariff, "--units", &units.to_string()], more]
                .concat(),
        )
        .json()
    }

    /// For a test about RocksDB itself, even where all others run on PostgreSQL.
    pub(crate) fn on_rocksdb(self) -> Self {
        Self { needs_rocksdb: true, ..self }
    }

    pub(crate) fn under(self, wrapper: &[&str]) -> Self {
        Self { wrapper: wrapper.iter().map(ToString::to_string).collect(), ..self.on_rocksdb() }
    }

    /// With a system clock that these settings of libfaketime describe.
    pub(crate) fn with_clock(self, settings: &[&str]) -> Self {
        let library =
            format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
        assert!(std::fs::exists(&library).unwrap(), "`make test` installs {library}");
        let preload = format!("LD_PRELOAD={library}");
        let only_the_system_clock =
            [&preload, "FAKETIME_DONT_FAKE_MONOTONIC=1", "FAKETIME_FORCE_MONOTONIC_FIX=0"];
        self.under(&[&only_the_system_clock, settings].concat())
    }

    pub(crate) fn in_cluster(self, urls: &[String], partitions: u8) -> Self {
        self.join(urls, partitions);
        self
    }

    pub(crate) fn join(&self, urls: &[String], partitions: u8) {
        self.write("cluster.token", "the-cluster-token");
        self.write("tariffa.toml", cluster_section(urls, partitions) + &self.read("tariffa.toml"));
    }

    /// Makes NAME.key, and NAME.crt for the loopback address.
    pub(crate) fn self_signed(&self, name: &str) {
        let line = format!(
            "req -x509 -newkey ed25519 -nodes -subj /CN={name} -addext subjectAltName=IP:127.0.0.1 \
            -addext basicConstraints=CA:false -keyout {name}.key -out {name}.crt"
        );
        run(std::process::Command::new("openssl").args(line.split(' ')).current_dir(self.path("")))
            .succeeded();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn serve(&self) -> Process {
        self.try_serve().unwrap_or_else(|log| panic!("the server has ended: {log}"))
    }

    /// Gives the last line of its log if it ends before it listens.
    fn try_serve(&self) -> Result<Process, String> {
        let config = self.read("tariffa.toml");
        if !self.needs_rocksdb
            && !config.contains("[cluster]")
            && let Some(urls) = shards_for_all()
        {
            self.join(&urls, 16);
        }
        let mut command = std::process::Command::new("env");
        command
            .args(&self.wrapper)
            .arg(tariffa().get_program())
            .args(["serve", "--config"])
            .arg(self.path("tariffa.toml"));
        let mut process = Process::start(&mut command, self.path("log"));
        wait_until("the server listens", || {
            !process.is_running() || std::net::TcpStream::connect(self.http).is_ok()
        });
        match process.is_running() {
            true => Ok(process),
            false => Err(process.log().lines().last().unwrap_or_default().into()),
        }
    }

    pub(crate) fn start(self) -> Ocs {
        Ocs { process: self.serve(), setup: self }
    }
}

pub(crate) struct Ocs {
    pub(crate) process: Process,
    setup: Setup,
}

impl std::ops::Deref for Ocs {
    type Target = Setup;
    fn deref(&self) -> &Setup {
        &self.setup
    }
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) media_type: String,
    pub(crate) headers: ureq::http::HeaderMap,
    pub(crate) text: String,
}

impl Reply {
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Value {
        assert!((200..300).contains(&self.status), "{self:?}");
        self.json()
    }

    #[track_caller]
    pub(crate) fn is_problem(&self, status: u16, cause: &str) {
        assert_eq!(
            (self.status, self.media_type.as_str()),
            (status, "application/problem+json"),
            "{self:?}"
        );
        assert_eq!(self.json()["status"], status);
        assert!(self.json()["detail"].as_str().unwrap().contains(cause), "{self:?}");
    }
}

pub(crate) fn http(
    address: SocketAddr,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> Reply {
    let agent: ureq::Agent = ureq::Agent::config_builder()
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .timeout_global(Some(PATIENCE))
        .build()
        .into();
    let request = Request::builder().method(method).uri(format!("http://{address}{path}"));
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let mut response = agent.run(request.body(body).unwrap()).unwrap();
    let media_type = response
        .headers()
        .get("content-type")
        .map_or("", |value| value.to_str().unwrap())
        .to_owned();
    Reply {
        status: response.status().as_u16(),
        media_type,
        headers: response.headers().clone(),
        text: response.body_mut().read_to_string().unwrap(),
    }
}

impl Ocs {
    pub(crate) fn start(catalog: &str) -> Self {
        Setup::new(catalog).start()
    }

    /// kill -9, and a new start on the same data.
    pub(crate) fn crash(&mut self) {
        self.process.kill();
        self.restart();
    }

    pub(crate) fn restart(&mut self) {
        self.process = self.setup.serve();
    }

    pub(crate) fn try_restart(&mut self) -> Result<(), String> {
        self.setup.try_serve().map(|process| self.process = process)
    }

    pub(crate) fn stop(&mut self) {
        self.process.signal("TERM");
        self.process.wait();
    }

    pub(crate) fn readiness(&self) -> u16 {
        http(self.http, "GET", "/readyz", &[], "").status
    }

    /// Makes accounts with long ids and a balance of 5, so many thousands.
    pub(crate) fn fill(&self, thousands: usize) {
        for first in (0..thousands * 1000).step_by(1000) {
            let account =
                |number| json!({ "id": format!("{number:0100}"), "profile": {}, "balance": "5" });
            let accounts: Vec<_> = (first..first + 1000).map(account).collect();
            self.send("POST", "/v1/imports", &json!({ "accounts": accounts })).ok();
        }
    }

    /// A request whose answer nobody reads.
    pub(crate) fn begin_download(&self, path: &str) -> std::net::TcpStream {
        let mut stream = std::net::TcpStream::connect(self.http).unwrap();
        let head =
            format!("GET {path} HTTP/1.1\r\nHost: ocs\r\nAuthorization: Bearer {TOKEN}\r\n\r\n");
        std::io::Write::write_all(&mut stream, head.as_bytes()).unwrap();
        stream
    }

    /// Replaces the catalog, sends SIGHUP, and waits until the server has dealt with it.
    pub(crate) fn reload(&self, catalog: &str) {
        let dealt_with = || {
            self.process.log().matches("catalog loaded").count()
                + self.process.log().matches("not reloaded").count()
        };
        let before = dealt_with();
        self.write("catalog/main.toml", catalog);
        self.process.signal("HUP");
        wait_until("the catalog is read", || dealt_with() > before);
    }

    pub(crate) fn peer(&self) -> Peer {
        Peer::connect(self.diameter)
    }

    pub(crate) fn send_keyed(&self, method: &str, path: &str, key: &str, body: &str) -> Reply {
        http(
            self.http,
            method,
            path,
            &[("Authorization", &format!("Bearer {TOKEN}")), ("Idempotency-Key", key)],
            body,
        )
    }

    pub(crate) fn send(&self, method: &str, path: &str, body: &Value) -> Reply {
        self.send_keyed(
            method,
            path,
            &unique().to_string(),
            &if body.is_null() { String::new() } else { body.to_string() },
        )
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        self.send("GET", path, &Value::Null).ok()
    }

    /// Makes an account with a number of its own.
    pub(crate) fn user(&self, id: &str, balance: &str) -> User {
        self.user_with(id, balance, json!({}))
    }

    pub(crate) fn user_with(&self, id: &str, balance: &str, mut profile: Value) -> User {
        let number = format!("4178{:07}", unique());
        if profile["identities"].is_null() {
            profile["identities"] = json!([format!("e164:{number}")]);
        }
        self.send("PUT", &format!("/v1/accounts/{id}"), &profile).ok();
        if balance != "0" {
            self.top_up(id, balance);
        }
        User { server: self.diameter, number }
    }

    pub(crate) fn top_up(&self, id: &str, amount: &str) {
        self.send("POST", &format!("/v1/accounts/{id}/topups"), &json!({ "amount": amount })).ok();
    }

    fn field(&self, id: &str, field: &str) -> String {
        self.get(&format!("/v1/accounts/{id}"))[field].as_str().unwrap().to_owned()
    }

    pub(crate) fn balance(&self, id: &str) -> String {
        self.field(id, "balance")
    }

    pub(crate) fn reserved(&self, id: &str) -> String {
        self.field(id, "reserved")
    }

    pub(crate) fn records(&self, id: &str) -> Vec<Value> {
        self.get(&format!("/v1/records?account={id}&limit=1000"))["items"]
            .as_array()
            .unwrap()
            .clone()
    }

    /// The account's one record.
    #[track_caller]
    pub(crate) fn record(&self, id: &str) -> Value {
        let mut records = self.records(id);
        assert_eq!(records.len(), 1, "{records:#?}");
        records.remove(0)
    }

    /// A call to a new user's account over Diameter costs `amount`, and `price` says the same for
    /// the same reasons, which this gives.
    #[track_caller]
    pub(crate) fn assert_price(
        &self,
        tariff: &str,
        length: u64,
        start: &str,
        number: &str,
        amount: &str,
    ) -> Vec<String> {
        let id = unique().to_string();
        self.user(&id, "1000").call().with(at(start)).with(called(number)).talk(length);
        self.assert_same_price(&id, tariff, length, &["--at", start, "--called", number], amount)
    }

    /// The account's latest record is for `amount`, and `price` says the same for the same reasons.
    #[track_caller]
    pub(crate) fn assert_same_price(
        &self,
        id: &str,
        tariff: &str,
        units: u64,
        flags: &[&str],
        amount: &str,
    ) -> Vec<String> {
        let (record, price) = (self.records(id).pop().unwrap(), self.price(tariff, units, flags));
        assert_eq!([&record["amount"], &price["amount"]], [amount; 2], "{record:#}");
        assert_eq!(record["lines"][0]["details"], price["details"]);
        self.assert_audit();
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        price["details"]
            .as_array()
            .unwrap()
            .iter()
            .map(|detail| format!("{}: {}", text(&detail["reason"]), text(&detail["amount"])))
            .collect()
    }

    pub(crate) fn put_xml(&self, path: &str, document: &str) -> Reply {
        self.send_keyed("PUT", path, "none", document)
    }

    pub(crate) fn metrics(&self) -> String {
        http(self.http, "GET", "/metrics", &[], "").text
    }

    /// The value of a metric, named with its labels.
    pub(crate) fn metric(&self, name: &str) -> String {
        self.metrics()
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
            .unwrap_or("absent")
            .to_owned()
    }

    /// The account has that balance, nothing is reserved, and the audit is clean.
    #[track_caller]
    pub(crate) fn assert_settled(&self, id: &str, balance: &str) {
        assert_eq!(
            (self.balance(id).as_str(), self.reserved(id).as_str()),
            (balance, "0"),
            "balance and reserved of {id}"
        );
        self.assert_audit();
    }

    #[track_caller]
    pub(crate) fn assert_audit(&self) {
        let audit = self.get("/v1/audit");
        assert_eq!(audit["ok"], true, "{audit:#}");
    }
}
