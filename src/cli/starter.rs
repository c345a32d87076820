//! The starting points of `tariffa init`: a catalog, and the settings of its country.

use clap::ValueEnum;

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Starter {
    /// A VoIP provider in Germany: rate decks, prepaid and postpaid plans, and files for Asterisk
    Voip,
    /// A mobile operator in the United Kingdom: data, calls, texts, roaming and monthly plans
    Mobile,
    /// A university in Switzerland: telephones, guest Wi-Fi and printing
    Campus,
}

pub(super) struct File {
    pub(super) name: &'static str,
    pub(super) text: String,
    pub(super) mode: u32,
}

impl File {
    pub(super) fn open(name: &'static str, text: impl Into<String>) -> Self {
        Self { name, text: text.into(), mode: 0o644 }
    }

    pub(super) fn secret(name: &'static str, text: String) -> Self {
        Self { name, text, mode: 0o600 }
    }
}

macro_rules! catalog {
    ($folder:literal: $($name:literal),*) => {
        vec![$(File::open(concat!("catalog/", $name), include_str!(concat!("../../config/", $folder, "/", $name)))),*]
    };
}

pub(super) fn demo() -> Vec<File> {
    catalog!("catalog": "abroad.toml", "fraud.toml", "offers.toml", "services.toml", "tv.toml", "world.csv")
}

/// The gateway's files and Asterisk's, which share a new secret.
fn asterisk(server: &str, secret: &str) -> [File; 4] {
    let gateway =
        include_str!("../../packaging/asterisk/gateway.toml").replace("127.0.0.1:3868", server);
    let manager =
        include_str!("../../packaging/asterisk/manager.conf").replace("CHANGE-ME", secret);
    [
        File::open("asterisk/gateway.toml", gateway),
        File::open(
            "asterisk/extensions.conf",
            include_str!("../../packaging/asterisk/extensions.conf"),
        ),
        File::secret("asterisk/manager.conf", manager),
        File::secret("asterisk/ami.secret", format!("{secret}\n")),
    ]
}

impl Starter {
    pub(super) fn description(self) -> &'static str {
        match self {
            Self::Voip => "a VoIP provider's catalog in EUR",
            Self::Mobile => "a mobile operator's catalog in GBP",
            Self::Campus => "a campus's catalog in CHF",
        }
    }

    /// A gateway among them reaches the `server` at that address.
    pub(super) fn files(self, server: &str, secret: &str) -> Vec<File> {
        match self {
            Self::Voip => {
                let catalog = catalog!("voip": "calls.toml", "carrier.csv", "fraud.toml", "offers.toml", "retail.csv");
                catalog.into_iter().chain(asterisk(server, secret)).collect()
            }
            Self::Mobile => catalog!("mobile": "calls.csv", "offers.toml", "services.toml"),
            Self::Campus => catalog!("campus": "calls.csv", "offers.toml", "services.toml"),
        }
    }

    /// Fills in the lines of the shipped configuration that depend on the country.
    pub(super) fn configure(self, config: &str) -> String {
        let (zone, currency, country, tax) = match self {
            Self::Voip => ("Europe/Berlin", "EUR", "49", "19"),
            Self::Mobile => ("Europe/London", "GBP", "44", "20"),
            Self::Campus => ("Europe/Zurich", "CHF", "41", "8.1"),
        };
        let filled = [
            ("# timezone =", format!("timezone = \"{zone}\"")),
            (
                "# currency =",
                format!(
                    "currency = {{ code = \"{currency}\", per_unit = \"1\" }}   # choose yours before the first start, and leave per_unit"
                ),
            ),
            (
                "# country_code =",
                format!(
                    "country_code = \"{country}\"               # takes the place of a called number's leading 0"
                ),
            ),
            ("# [statements]", "[statements]".into()),
            (
                "# issuer =",
                "# issuer = \"Your name and address, for the head of each statement\"".into(),
            ),
            (
                "# tax_rates =",
                format!("tax_rates = [{{ from = \"2024-01-01\", percent = \"{tax}\" }}]"),
            ),
        ];
        let line = |old| {
            filled
                .iter()
                .find(|(start, _)| str::starts_with(old, start))
                .map_or(old, |(_, new)| new)
        };
        config.lines().flat_map(|old| [line(old), "\n"]).collect()
    }
}
