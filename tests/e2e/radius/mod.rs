//! RADIUS: with a NAS of our own for the rules, and with real programs for the protocol.

mod access;
mod accounting;
mod control;
mod peers;
mod twin;
mod voice;
mod wire;

use serde_json::json;

use self::wire::{Nas, SECRET};
use crate::harness::{Ocs, Setup, free_address, tariff};

/// The user and the Acct-Session-Id of most sessions.
const ADA: (&str, &str) = ("ada", "a1");

/// 1 a minute, by the second.
fn minutes() -> String {
    tariff("unit = \"second\"\nrate = { price = \"1\", per = 60, step = 1 }\nmax_grant = 86400")
}

/// 1 for each megabyte begun.
fn megabytes() -> String {
    tariff("unit = \"octet\"\nrate = { price = \"1\", per = 1000000 }\nmax_grant = 100000000000")
}

/// 2, and then 1 for each minute and for each megabyte begun.
const BOTH: &str = r#"
service = [{ id = "both", tariff = "both" }]
tariff = [
    { id = "both", startup = "2", sum = ["time", "volume"] },
    { id = "time", unit = "second", rate = { price = "1", per = 60 } },
    { id = "volume", unit = "octet", rate = { price = "1", per = 1000000 } },
]"#;

/// Adds one client, with these `keys`, for 127.0.0.0 to 127.0.0.3.
fn with_client(setup: Setup, keys: &str) -> (Setup, Nas) {
    let nas = Nas::new("127.0.0.1", [free_address(), free_address()]);
    let port = if keys.contains("disconnect_port") {
        String::new()
    } else {
        format!("disconnect_port = {}", nas.control.local_addr().unwrap().port())
    };
    let section = format!(
        "[radius]\nlisten = \"{}\"\naccounting = \"{}\"\n\n\
         [[radius.client]]\nfrom = \"127.0.0.0/30\"\nsecret_file = \"radius.secret\"\n{port}\n{keys}\n\n[charging]\n",
        nas.access, nas.accounting
    );
    (setup.edit("[charging]\n", &section).file("radius.secret", SECRET), nas)
}

fn subscribe(ocs: &Ocs, name: &str, balance: &str) {
    ocs.user_with(
        name,
        balance,
        json!({ "identities": [format!("nai:{name}")], "password": "pw" }),
    );
}

/// A server on which Ada has that balance.
fn serve(setup: Setup, keys: &str, balance: &str) -> (Ocs, Nas) {
    let (setup, nas) = with_client(setup, keys);
    let ocs = setup.start();
    subscribe(&ocs, "ada", balance);
    (ocs, nas)
}

fn start(catalog: &str, keys: &str, balance: &str) -> (Ocs, Nas) {
    serve(Setup::new(catalog), keys, balance)
}
