//! The configuration's `[radius]`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::LazyLock;

use serde::Deserialize;
use toml::{Spanned, Value};

use super::secret::secret;
use crate::files::{Address, FileError, Lapse, Network, Result, TomlFile, suggest, text};

static PROFILES: LazyLock<BTreeMap<String, toml::Table>> = LazyLock::new(|| {
    toml::from_str(include_str!("radius_profiles.toml")).expect("the tests read it too")
});

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Radius {
    pub(crate) listen: Option<Address>,
    pub(crate) accounting: Option<Address>,
    #[serde(default)]
    pub(crate) client: Vec<Client>,
    #[serde(default)]
    pub(crate) dictionaries: Vec<PathBuf>,
    key_file: Option<PathBuf>,
    /// Passwords are hashed, which leaves only PAP.
    #[serde(default)]
    pub(crate) pap_only: bool,
}

/// Attributes by name, each with one value or several.
type Attributes = BTreeMap<String, Value>;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Client {
    pub(crate) from: Network,
    secret_file: PathBuf,
    /// Gives the defaults of the keys below.
    profile: Option<Spanned<String>>,
    pub(crate) message_authenticator: Option<bool>,
    pub(crate) passwords: Option<bool>,
    pub(crate) calls: Option<bool>,
    pub(crate) call_ids: Option<bool>,
    pub(crate) cuts_silently: Option<bool>,
    pub(crate) timestamps: Option<bool>,
    pub(crate) context: Option<String>,
    pub(crate) rating_group: Option<u32>,
    pub(crate) interim_interval: Option<Lapse>,
    /// 0 if it takes no Disconnect-Request.
    pub(crate) disconnect_port: Option<u16>,
    pub(crate) session_names: Option<Vec<String>>,
    #[serde(default)]
    pub(crate) accept: Attributes,
    #[serde(default)]
    pub(crate) reject: Attributes,
    #[serde(default)]
    pub(crate) coa: Attributes,
    #[serde(default)]
    pub(crate) charge_only: Attributes,
    #[serde(default)]
    pub(crate) filters: Attributes,
}

impl Client {
    /// Any text on one line, since a router's secret may have spaces.
    pub(crate) fn secret(&self) -> Result<String> {
        let secret = text::read(&self.secret_file)?.trim().to_owned();
        match secret.is_empty() || secret.contains(char::is_control) {
            true => {
                Err(FileError::new(&self.secret_file, "must hold the client's secret on one line"))
            }
            false => Ok(secret),
        }
    }

    /// Fills in what it leaves to a profile.
    fn follow(&mut self, profile: &toml::Table) {
        let mut keys = profile.clone();
        keys.extend([("from".into(), "0.0.0.0".into()), ("secret_file".into(), "".into())]);
        let usual: Self = keys.try_into().expect("the tests read each profile");
        self.message_authenticator = self.message_authenticator.or(usual.message_authenticator);
        self.passwords = self.passwords.or(usual.passwords);
        self.calls = self.calls.or(usual.calls);
        self.call_ids = self.call_ids.or(usual.call_ids);
        self.cuts_silently = self.cuts_silently.or(usual.cuts_silently);
        self.disconnect_port = self.disconnect_port.or(usual.disconnect_port);
        self.session_names = self.session_names.take().or(usual.session_names);
        for (own, usual) in [
            (&mut self.accept, usual.accept),
            (&mut self.reject, usual.reject),
            (&mut self.coa, usual.coa),
            (&mut self.charge_only, usual.charge_only),
        ] {
            let is_set = |name: &str| own.keys().any(|own| own.eq_ignore_ascii_case(name));
            own.extend(Vec::from_iter(usual.into_iter().filter(|(name, _)| !is_set(name))));
        }
    }
}

impl Radius {
    pub(super) fn check(&mut self, file: &TomlFile) -> Result<()> {
        let secrets = self.client.iter_mut().map(|own| &mut own.secret_file);
        secrets
            .chain(&mut self.dictionaries)
            .chain(&mut self.key_file)
            .for_each(|path| *path = file.beside(path));
        for client in &mut self.client {
            if let Some(name) = client.profile.clone() {
                let names = || PROFILES.keys().map(String::as_str).filter(|own| *own != "default");
                let profile = PROFILES.get(&name.get_ref().to_ascii_lowercase().replace('_', "-"));
                client.follow(profile.ok_or_else(|| {
                    let (all, nearest) =
                        (Vec::from_iter(names()).join(", "), suggest(name.get_ref(), names()));
                    file.error(&name, format!("a RADIUS profile is one of {all}{nearest}"))
                })?);
            }
            client.follow(&PROFILES["default"]);
        }
        Ok(())
    }

    /// That under which passwords are stored, if it is not the admin token.
    pub(crate) fn key(&self) -> Result<Option<String>> {
        self.key_file.as_deref().map(secret).transpose()
    }

    pub(super) fn warning(&self) -> Option<&'static str> {
        let is_twice = |(place, own): (usize, &Client)| {
            self.client[..place].iter().any(|first| first.from.0.trunc() == own.from.0.trunc())
        };
        if self.listen.is_none() && self.accounting.is_none() {
            Some("[radius] has neither listen nor accounting, so it takes no packet")
        } else if self.client.is_empty() {
            Some("there is no [[radius.client]], so every RADIUS packet is dropped")
        } else if self
            .listen
            .as_ref()
            .zip(self.accounting.as_ref())
            .is_some_and(|(one, other)| one.0 == other.0 && one.0.port() != 0)
        {
            Some(
                "[radius] has the same address for listen and accounting, so the server cannot start",
            )
        } else if self.accounting.is_none() {
            Some("[radius] has no accounting address, so nothing is charged by RADIUS")
        } else {
            let has_twins = self.client.iter().enumerate().any(is_twice);
            has_twins
                .then_some("two [[radius.client]] have the same from, so the second has no effect")
        }
    }
}
