//! Starts a server and plays its clients, so that a test reads like a call flow.

pub(crate) mod browser;
mod call;
mod guide;
mod hook;
mod load;
mod network;
mod postgres;
mod process;
mod release;
mod server;
mod tap;
pub(crate) mod wire;

pub(crate) use call::*;
pub(crate) use guide::Guide;
pub(crate) use hook::Hook;
pub(crate) use load::{EndOnDrop, Load};
pub(crate) use network::*;
pub(crate) use postgres::*;
pub(crate) use process::*;
pub(crate) use release::*;
pub(crate) use server::*;
pub(crate) use tap::Tap;

/// Start-up 2, then 2 for every 20 s begun; 22 to start.
pub(crate) const CAMPUS: &str = r#"
[[service]]
id = "voice"
tariff = "voice"

[[tariff]]
id = "voice"
unit = "second"
startup = "2"
minbalance = "22"
rate = { price = "2", per = 20 }
"#;

/// Rating group 1: 1 a second. 2: 1 for every 1000 octets begun. 3: 2 an event. 4: free.
pub(crate) const MIXED: &str = r#"
service = [
    { id = "voice", match = { rating_group = 1 }, tariff = "voice" },
    { id = "data", match = { rating_group = 2 }, tariff = "data" },
    { id = "sms", match = { rating_group = 3 }, tariff = "sms" },
    { id = "help", match = { rating_group = 4 }, tariff = "free" },
]
tariff = [
    { id = "voice", unit = "second", quota = 30, rate = { price = "1" } },
    { id = "data", unit = "octet", quota = 10000, rate = { price = "1", per = 1000 } },
    { id = "sms", unit = "event", rate = { price = "2" } },
    { id = "free", unit = "second", quota = 60, minbalance = "5", rate = { price = "0" } },
]
"#;

/// A catalog whose one service has a tariff with these keys.
pub(crate) fn tariff(keys: &str) -> String {
    format!("[[service]]\nid = \"main\"\ntariff = \"main\"\n\n[[tariff]]\nid = \"main\"\n{keys}\n")
}
