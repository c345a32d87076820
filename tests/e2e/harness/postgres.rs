//! Real PostgreSQL servers.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{Process, Ran, free_address, project, run, unique, wait_until};

pub(crate) struct Postgres {
    pub(crate) process: Process,
    pub(crate) address: SocketAddr,
    folder: TempDir,
    options: Vec<String>,
}

pub(crate) fn psql(server: SocketAddr, statement: &str) -> Ran {
    run(Command::new("psql").args([
        "-XAt",
        &format!("postgres://tariffa@{server}/postgres"),
        "-c",
        statement,
    ]))
}

/// Two new databases on the server that `tests/on-postgres` runs, if the tests run under that.
pub(crate) fn shards_for_all() -> Option<[String; 2]> {
    let server = std::env::var("TEST_POSTGRES").ok()?.parse().unwrap();
    Some([(); 2].map(|()| new_database(server)))
}

pub(crate) fn new_database(server: SocketAddr) -> String {
    let name = format!("test_{}_{}", std::process::id(), unique());
    psql(server, &format!("CREATE DATABASE {name}")).succeeded();
    format!("postgres://tariffa@{server}/{name}")
}

pub(crate) fn cluster_section(urls: &[String], partitions: u8) -> String {
    format!(
        "[cluster]\npostgres = {urls:?}\nlisten = \"{}\"\ntoken_file = \"cluster.token\"\npartitions = {partitions}\n\n",
        free_address()
    )
}

fn serve(folder: &TempDir, address: SocketAddr, options: &[String]) -> Process {
    let mut command = Command::new(project("packaging/postgres"));
    command.arg(folder.path().join("data")).arg(address.port().to_string()).args(options);
    let mut process = Process::start(&mut command, folder.path().join("log"));
    wait_until("PostgreSQL answers", || {
        assert!(process.is_running(), "PostgreSQL has ended");
        psql(address, "SELECT 1").ok
    });
    process
}

impl Postgres {
    pub(crate) fn start(settings: &[String]) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), settings)
    }

    fn start_in(folder: TempDir, settings: &[String]) -> Self {
        let (address, options): (_, Vec<_>) =
            (free_address(), settings.iter().map(|setting| format!("--{setting}")).collect());
        Self { process: serve(&folder, address, &options), address, folder, options }
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://tariffa@{}/postgres", self.address)
    }

    #[track_caller]
    pub(crate) fn ask(&self, statement: &str) -> String {
        psql(self.address, statement).succeeded().trim().into()
    }

    /// Loads what `pg_dump` wrote.
    pub(crate) fn load(&self, dump: &Path) {
        run(Command::new("psql")
            .args(["-Xq", "-v", "ON_ERROR_STOP=1", &self.url(), "-f"])
            .arg(dump))
        .succeeded();
    }

    /// No commit returns from now on until the standby has it.
    pub(crate) fn synchronous_standby(&self) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let data: PathBuf = folder.path().join("data");
        run(Command::new("pg_basebackup")
            .args(["-R", "--no-sync", "--checkpoint=fast", "-d", &self.url(), "-D"])
            .arg(data))
        .succeeded();
        let standby = Self::start_in(folder, &[]);
        self.ask("ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.ask("SELECT pg_reload_conf()");
        wait_until("the standby is synchronous", || {
            self.ask("SELECT sync_state FROM pg_stat_replication") == "sync"
        });
        standby
    }

    /// kill -9 of the server and of all its processes.
    pub(crate) fn kill(&mut self) {
        self.signal_children("KILL");
        self.process.kill();
    }

    /// Its connections stay open, and say nothing more.
    pub(crate) fn freeze(&self) {
        self.signal_children("STOP");
    }

    /// The server is stopped first, so that it starts no others.
    fn signal_children(&self, signal: &str) {
        self.process.signal("STOP");
        let children =
            std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.process.id()))
                .unwrap();
        run(Command::new("sh").args(["-c", &format!("kill -{signal} {children}")]));
    }

    pub(crate) fn restart(&mut self) {
        self.process = serve(&self.folder, self.address, &self.options);
    }
}
