//! Names, addresses and lengths of time, as files write them.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use jiff::{Span, SpanRelativeTo};
use serde::Deserialize;

const YEAR: Duration = Duration::from_secs(366 * 86_400);

/// A value that is written as a string, with what to say if it cannot be read.
macro_rules! written {
    ($name:ident($inner:ty), $example:literal, $parse:expr) => {
        #[derive(Debug, Clone, Deserialize)]
        #[serde(try_from = "String")]
        pub(crate) struct $name(pub $inner);

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> std::result::Result<Self, String> {
                let parse: fn(&str) -> Option<$inner> = $parse;
                parse(&text).map(Self).ok_or_else(|| format!("{text:?} is not {}", $example))
            }
        }
    };
}

written!(HostName(String), "a host name, like \"ocs.a.example\"", |text| {
    let allowed = |letter: char| letter.is_ascii_alphanumeric() || "-._".contains(letter);
    ((1..=255).contains(&text.len()) && text.chars().all(allowed)).then(|| text.to_owned())
});
written!(
    Address(SocketAddr),
    "an address with a port, like \"127.0.0.1:3868\" or \"[::1]:3868\"",
    |text| text.parse().ok()
);
written!(
    RemoteAddress(String),
    "a name or an address with a port, like \"relay.a.example:3868\"",
    |text| {
        text.rsplit_once(':')
            .filter(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
            .map(|_| text.to_owned())
    }
);
written!(Network(IpNet), "an address or a network, like \"10.0.0.0/8\"", |text| {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
});
written!(WebAddress(String), "a URL, like \"https://billing.a.example/tariffa\"", |text| {
    let url = text.parse::<ureq::http::Uri>().ok()?;
    (matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some())
        .then(|| text.to_owned())
});
written!(
    Lapse(Duration),
    "a time above zero and up to a year, like \"90s\", \"10m\" or \"1h\"",
    |text| {
        let lapse =
            text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
        Duration::try_from(lapse).ok().filter(|lapse| !lapse.is_zero() && *lapse <= YEAR)
    }
);
written!(Retention(Duration), "a time of up to 100 years, like \"90d\" or \"10y\"", |text| {
    // From this day on, years and months are as long as they can be.
    let lapse = text.parse::<Span>().ok()?.to_duration(jiff::civil::date(2003, 7, 1)).ok()?;
    Duration::try_from(lapse).ok().filter(|lapse| !lapse.is_zero() && *lapse <= 100 * YEAR)
});
