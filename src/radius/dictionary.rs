//! The names and types of attributes: for traces, for matching, and for those that an operator has us send.

use std::collections::HashMap;
use std::fmt::Write;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use super::attribute::Code;
use super::packet::Packet;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Format {
    Text,
    /// Of so many bytes.
    Number(usize),
    Time,
    V4,
    V6,
    Bytes,
}

#[derive(Debug, Clone)]
pub(crate) struct Definition {
    pub(crate) name: String,
    pub(crate) code: Code,
    pub(super) format: Format,
    /// It travels encrypted.
    pub(super) is_hidden: bool,
    pub(super) values: Vec<(String, u64)>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Dictionary {
    /// By their names in lower case. Several may have one code.
    pub(super) definitions: HashMap<String, Arc<Definition>>,
    pub(super) names: HashMap<Code, String>,
    /// `None` for one whose attributes have another form than RFC 2865 suggests.
    pub(super) vendors: HashMap<String, Option<u32>>,
}

impl Definition {
    fn number(&self, value: &[u8]) -> Option<u64> {
        (self.format == Format::Number(value.len()))
            .then(|| value.iter().fold(0, |all, byte| all << 8 | u64::from(*byte)))
    }

    /// Numbers in decimal, and what is not text in hexadecimal.
    pub(crate) fn show(&self, value: &[u8]) -> String {
        let shown = match self.format {
            Format::Text => str::from_utf8(value).ok().map(|own| own.trim_end_matches('\0').into()),
            Format::Number(_) => self.number(value).map(|own| own.to_string()),
            Format::Time => (value.try_into().ok().map(u32::from_be_bytes)).and_then(|seconds| {
                Some(jiff::Timestamp::from_second(seconds.into()).ok()?.to_string())
            }),
            Format::V4 => {
                <[u8; 4]>::try_from(value).ok().map(|own| Ipv4Addr::from(own).to_string())
            }
            Format::V6 => {
                <[u8; 16]>::try_from(value).ok().map(|own| Ipv6Addr::from(own).to_string())
            }
            Format::Bytes => None,
        };
        shown.unwrap_or_else(|| format!("0x{}", hex::encode(value)))
    }

    /// The bytes for a value, or what that should be.
    pub(crate) fn encode(&self, text: &str) -> Result<Vec<u8>, String> {
        let number = |bytes: usize| {
            let named = self.values.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
            let all = named.map(|(_, own)| *own).or(text.parse().ok())?.to_be_bytes();
            let (high, low) = all.split_at(8 - bytes);
            high.iter().all(|own| *own == 0).then(|| low.to_vec())
        };
        let (value, wanted) = match self.format {
            _ if self.is_hidden => {
                return Err(format!("{} is encrypted, and cannot be sent", self.name));
            }
            Format::Text => (Some(text.into()), "text"),
            Format::Number(bytes) => {
                (number(bytes), "a whole number that fits, or the name of a value")
            }
            Format::Time => (number(4), "the seconds since 1970"),
            Format::V4 => {
                (text.parse().ok().map(|own: Ipv4Addr| own.octets().into()), "an IPv4 address")
            }
            Format::V6 => {
                (text.parse().ok().map(|own: Ipv6Addr| own.octets().into()), "an IPv6 address")
            }
            Format::Bytes => (
                text.strip_prefix("0x").and_then(|own| hex::decode(own).ok()),
                "bytes, like 0x01ff",
            ),
        };
        match value {
            Some(value) if value.len() <= self.code.most_bytes() => Ok(value),
            Some(_) => Err(format!("{} has at most {} bytes", self.name, self.code.most_bytes())),
            None => Err(format!("{} takes {wanted}, not {text:?}", self.name)),
        }
    }
}

impl Dictionary {
    pub(crate) fn find(&self, name: &str) -> Option<&Arc<Definition>> {
        self.definitions.get(&name.to_ascii_lowercase())
    }

    pub(crate) fn all_names(&self) -> impl Iterator<Item = &str> {
        self.definitions.values().map(|own| own.name.as_str())
    }

    /// Its kind, and then a line for each attribute.
    pub(crate) fn describe(&self, packet: &Packet) -> String {
        let mut text = match packet.code() {
            1 => "Access-Request".into(),
            2 => "Access-Accept".into(),
            3 => "Access-Reject".into(),
            4 => "Accounting-Request".into(),
            5 => "Accounting-Response".into(),
            11 => "Access-Challenge".into(),
            12 => "Status-Server".into(),
            code @ 40..=45 => {
                let place = usize::from(code - 40);
                format!(
                    "{}-{}",
                    ["Disconnect", "CoA"][place / 3],
                    ["Request", "ACK", "NAK"][place % 3]
                )
            }
            other => format!("Code-{other}"),
        } + "\n";
        for (code, value) in packet.attributes() {
            let known = self.names.get(&code).and_then(|name| self.definitions.get(name));
            let name = known
                .map_or_else(|| format!("Attribute-{}-{}", code.0, code.1), |own| own.name.clone());
            let shown = match known {
                _ if code.is_proof() || known.is_some_and(|own| own.is_hidden) => "(hidden)".into(),
                Some(own) => {
                    (own.values.iter().find(|(_, number)| Some(*number) == own.number(value)))
                        .map_or_else(|| own.show(value), |(name, _)| name.clone())
                }
                None => format!("0x{}", hex::encode(value)),
            };
            let _ = writeln!(text, "  {} = {}", name.escape_debug(), shown.escape_debug());
        }
        text
    }
}
