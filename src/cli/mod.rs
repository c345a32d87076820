//! The commands: each reads its arguments, has the work done, and prints.

mod account;
mod account_end;
mod account_plan;
mod account_settings;
mod backup;
mod bench;
mod call;
mod cdrs;
mod check;
mod clock;
mod cluster;
mod composite;
mod demo;
mod demo_roaming;
mod discover;
mod export;
mod federation;
mod import;
mod listing;
mod output;
mod partner_maps;
mod pay;
mod price;
mod records;
mod reload;
mod remote;
mod revenue;
mod serve;
mod session;
mod setup;
mod starter;
mod status;
#[cfg(test)]
mod tests;
mod token;
mod undo;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::{Args, CommandFactory, Parser, Subcommand};

use self::output::Output;
use self::remote::Remote;

use crate::config::Config;

/// An online charging server: Diameter Credit-Control, exact prices, durable balances
#[derive(Parser)]
#[command(name = "tariffa", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(Args)]
struct Global {
    /// The configuration file
    #[arg(long, global = true, value_name = "FILE", env = "TARIFFA_CONFIG", default_value = setup::CONFIG_FILE, display_order = 100)]
    config: PathBuf,
    /// Print JSON, for programs
    #[arg(long, global = true, display_order = 100)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Serve the shipped set-up, charge a few calls, show them, and keep serving
    Demo(demo::Demo),
    /// Write a working set-up with a new admin token
    Init(setup::Init),
    /// Serve until SIGTERM; SIGHUP reloads the catalog
    Serve(serve::Serve),
    /// Say whether the server is well; exits 1 if charging is down or the books are in doubt
    Status(status::Status),
    /// Check the configuration and the catalog
    Check,
    /// Put the catalog in force, and say what has changed or what is wrong
    Reload(reload::Reload),
    /// Put an earlier catalog back in force
    Rollback(reload::Rollback),
    /// Price a session, and say why
    Price(price::Price),
    /// Charge a call, a data session or an event over Diameter, without waiting for it
    Call(call::Call),
    /// Create, show and fund accounts on the running server
    #[command(subcommand)]
    Account(account::Command),
    /// List open sessions, and stop them
    #[command(subcommand)]
    Session(session::Session),
    /// Show and end composite services, and give their broker a token
    #[command(subcommand)]
    Composite(composite::Composite),
    /// Show partners with their balances and links; reconcile and settle
    Federation(federation::Federation),
    /// Pay by SAML assertion, and take such payments
    #[command(subcommand)]
    Pay(pay::Pay),
    /// Rank the known providers by their price for a call
    Discover(discover::Discover),
    /// Give tokens to services that charge over HTTP
    #[command(subcommand)]
    Service(session::Service),
    /// Print the Diameter and RADIUS messages of one subscriber or peer as they pass
    Trace(session::Trace),
    /// Charge an Asterisk's calls; --config names the gateway's own file
    Asterisk,
    /// List charge records, or export them
    Records(records::Records),
    /// List why calls were refused or cut off, the newest first
    Refusals(undo::Refusals),
    /// Refund a charge, whole or in part, to whoever has paid it
    Refund(undo::Refund),
    /// Price a span of time anew by the catalog in force, and post the differences
    Rerate(undo::Rerate),
    /// List and acknowledge alerts; release or exempt an account
    #[command(subcommand)]
    Fraud(revenue::Fraud),
    /// Show revenue, cost and margin
    Report(revenue::Report),
    /// Make, block and redeem vouchers
    #[command(subcommand)]
    Voucher(revenue::Voucher),
    /// Print an account's statement for a month
    Statement(revenue::Statement),
    /// List the closed months, and print their journals
    #[command(subcommand)]
    Month(revenue::Months),
    /// Prove that every balance is explained and the books sum to zero
    Audit,
    /// Write all that the running server has stored into one file
    Backup(backup::Backup),
    /// Make a store from a backup, and audit it
    Restore(backup::Restore),
    /// Copy what is left of a damaged store into a new one, and list what is lost
    Salvage(backup::Salvage),
    /// Show the time that the server goes by, or confirm a jump of the system clock
    Clock(clock::Clock),
    /// Show a cluster's nodes and shards, and who owns each partition
    Cluster,
    /// Copy a store from RocksDB to PostgreSQL or back, and audit both
    Migrate(cluster::Migrate),
    /// Give operators tokens with roles, revoke them, and see what each has changed
    #[command(subcommand)]
    Token(token::Token),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Man { folder: PathBuf },
    /// Drive a server with whole Diameter or RADIUS sessions, and measure it
    Bench(bench::Bench),
}

impl Global {
    fn load(&self) -> Result<Config> {
        if !self.config.exists() {
            bail!(
                "{}: there is no such file; name yours with --config, or make one with `tariffa init DIR`",
                self.config.display()
            );
        }
        let config = Config::load(&self.config)?;
        output::name_amounts(config.node.currency);
        Ok(config)
    }

    fn remote(&self) -> Result<Remote> {
        Remote::new(&self.load()?)
    }

    fn output(&self) -> Output {
        Output { json: self.json }
    }
}

pub(crate) fn run() -> ExitCode {
    let Cli { command, global } = Cli::parse();
    let result = match command {
        Command::Demo(demo) => demo.run(),
        Command::Init(init) => init.run(global.output()),
        Command::Serve(serve) => serve.run(&global),
        Command::Status(status) => status.run(&global),
        Command::Check => check::run(&global),
        Command::Reload(reload) => reload.run(&global),
        Command::Rollback(rollback) => rollback.run(&global),
        Command::Price(price) => price.run(&global),
        Command::Call(call) => call.run(&global),
        Command::Account(account) => account.run(&global),
        Command::Session(session) => session.run(&global),
        Command::Service(service) => service.run(&global),
        Command::Composite(composite) => composite.run(&global),
        Command::Federation(federation) => federation.run(&global),
        Command::Pay(pay) => pay.run(&global),
        Command::Discover(discover) => discover.run(&global),
        Command::Trace(trace) => trace.run(&global),
        Command::Asterisk => serve::asterisk(&global),
        Command::Records(records) => records.run(&global),
        Command::Refusals(refusals) => refusals.run(&global),
        Command::Refund(refund) => refund.run(&global),
        Command::Rerate(rerate) => rerate.run(&global),
        Command::Fraud(fraud) => fraud.run(&global),
        Command::Report(report) => report.run(&global),
        Command::Voucher(voucher) => voucher.run(&global),
        Command::Statement(statement) => statement.run(&global),
        Command::Month(months) => months.run(&global),
        Command::Bench(bench) => bench.run(&global),
        Command::Backup(backup) => backup.run(&global),
        Command::Restore(restore) => restore.run(&global),
        Command::Salvage(salvage) => salvage.run(&global),
        Command::Clock(clock) => clock.run(&global),
        Command::Cluster => cluster::show(&global),
        Command::Migrate(migrate) => migrate.run(&global),
        Command::Token(token) => token.run(&global),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tariffa", &mut script);
            output::say(String::from_utf8_lossy(&script));
            Ok(())
        }
        Command::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
            .with_context(|| format!("cannot write into {}", folder.display())),
        Command::Audit => records::audit(&global),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::warn(output::in_currency(format!("error: {error:#}")));
            ExitCode::FAILURE
        }
    }
}
