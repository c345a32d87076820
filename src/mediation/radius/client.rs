//! What is set for a RADIUS client, and the attributes that it is sent.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;

use crate::model::{Abilities, Pair, Text};
use crate::radius::attribute::Code;
use crate::radius::{Builder, Definition, Packet, Secret};

const PLACEHOLDERS: [&str; 8] = [
    "{seconds}",
    "{seconds_left}",
    "{octets}",
    "{gigawords}",
    "{interim}",
    "{filter}",
    "{balance}",
    "{h323_code}",
];

/// Attributes whose values may have a placeholder. One whose placeholder has no value is left out.
#[derive(Default)]
pub(crate) struct Templates(pub(crate) Vec<(Arc<Definition>, String)>);

/// What placeholders stand for.
#[derive(Default)]
pub(super) struct Values<'a> {
    pub(super) limits: Pair<Option<u64>>,
    pub(super) seconds_left: Option<u64>,
    /// Its name in the catalog.
    pub(super) filter: Option<&'a str>,
    pub(super) balance: Option<String>,
    pub(super) h323_code: Option<u8>,
}

pub(crate) struct Client {
    pub(crate) from: IpNet,
    pub(crate) secret: Secret,
    pub(crate) must_sign: bool,
    pub(crate) has_passwords: bool,
    pub(crate) has_calls: bool,
    pub(crate) has_call_ids: bool,
    pub(crate) cuts_silently: bool,
    pub(crate) has_timestamps: bool,
    pub(crate) context: Text,
    pub(crate) rating_group: Option<u32>,
    pub(crate) interim_seconds: u64,
    pub(crate) disconnect_port: Option<u16>,
    /// Which of User-Name, Acct-Session-Id and Framed-IP-Address its Disconnect-Requests and CoA-Requests have.
    pub(crate) session_names: Vec<Code>,
    pub(crate) accept: Templates,
    pub(crate) reject: Templates,
    pub(crate) coa: Templates,
    pub(crate) charge_only: Templates,
    /// What `{filter}` is for each filter of the catalog.
    pub(crate) filters: BTreeMap<String, String>,
}

impl Templates {
    pub(super) fn have(&self, placeholder: &str) -> bool {
        self.0.iter().any(|(_, text)| text.contains(placeholder))
    }
}

impl Client {
    /// Tries each attribute with each filter, so that none can fail when it is sent.
    pub(crate) fn check(&self) -> Result<(), String> {
        for (own, text) in
            [&self.accept, &self.reject, &self.coa].into_iter().flat_map(|all| &all.0)
        {
            let filled = PLACEHOLDERS.iter().fold(text.clone(), |text, name| match *name {
                "{filter}" => text,
                name => text.replace(name, "1"),
            });
            if filled.replace("{filter}", "").contains('{') {
                return Err(format!(
                    "{text:?} has none of the placeholders {}",
                    PLACEHOLDERS.join(", ")
                ));
            }
            match filled.contains("{filter}") {
                true => self.filters.values().try_for_each(|filter| {
                    own.encode(&filled.replace("{filter}", filter)).map(drop)
                })?,
                false => drop(own.encode(&filled)?),
            }
        }
        let can_filter = self.disconnect_port.is_some()
            && self.accept.have("{filter}")
            && self.coa.have("{filter}");
        match self.filters.is_empty() || can_filter {
            true => Ok(()),
            false => Err("filters needs a disconnect_port, and an attribute with {filter} in both accept and coa".into()),
        }
    }

    pub(super) fn abilities(&self) -> Abilities {
        let changes = [self.coa.have("{seconds"), self.coa.have("{octets}")];
        Abilities {
            limits: [self.accept.have("{seconds"), self.accept.have("{octets}")],
            changes: changes.map(|own| own && self.disconnect_port.is_some()),
            filters: self.filters.keys().cloned().collect(),
            has_calls: self.has_calls,
            cuts_silently: self.cuts_silently,
        }
    }

    /// Whether accounting is of a leg that is charged. Cisco's values repeat the attribute's name.
    pub(super) fn charges(&self, request: &Packet) -> bool {
        let fits = |(own, wanted): &(Arc<Definition>, String)| {
            let said = request.get(own.code).map(|value| own.show(value));
            let said = said.as_deref().map(|said| {
                said.strip_prefix(&own.name).and_then(|rest| rest.strip_prefix('=')).unwrap_or(said)
            });
            said.is_none_or(|said| said.eq_ignore_ascii_case(wanted))
        };
        let all = &self.charge_only.0;
        all.iter().all(|(own, _)| all.iter().filter(|(other, _)| other.code == own.code).any(fits))
    }

    pub(super) fn write(&self, templates: &Templates, values: &Values<'_>, to: &mut Builder) {
        let small = |number: u64| number.min(u32::MAX.into());
        let octets = values.limits[1].map(|all| match templates.have("{gigawords}") {
            // A limit of 0 is none.
            true if all << 32 == 0 => all.saturating_sub(1),
            true => all,
            false => small(all),
        });
        let value = |name: &str| match name {
            "{seconds}" => values.limits[0].map(|own| small(own).to_string()),
            "{seconds_left}" => values.seconds_left.map(|own| small(own).max(1).to_string()),
            "{octets}" => octets.map(|own| (own & u64::from(u32::MAX)).to_string()),
            "{gigawords}" => octets.map(|own| (own >> 32).to_string()),
            "{interim}" => Some(self.interim_seconds.to_string()),
            "{filter}" => self.filters.get(values.filter?).cloned(),
            "{balance}" => values.balance.clone(),
            _ => values.h323_code.map(|own| own.to_string()),
        };
        for (own, text) in &templates.0 {
            let mut named = PLACEHOLDERS.iter().filter(|name| text.contains(**name));
            let filled =
                named.try_fold(text.clone(), |text, name| Some(text.replace(name, &value(name)?)));
            filled
                .and_then(|text| own.encode(&text).ok())
                .into_iter()
                .for_each(|value| _ = to.add(own.code, value));
        }
    }
}
