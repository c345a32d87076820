//! What release 67f9f6e left in `tests/releases`, and the settings that go with it.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::wire::HOST;
use super::{Ocs, Setup, project, wait_until};

pub(crate) const PARTNERS_SECRET: &str = "the-secret-of-a-and-b";

pub(crate) fn released(name: &str) -> PathBuf {
    project("tests/releases/67f9f6e").join(name)
}

pub(crate) fn read_released(name: &str) -> String {
    std::fs::read_to_string(released(name)).unwrap()
}

impl Setup {
    /// With the catalog of the release's stores and messages.
    pub(crate) fn as_released() -> Self {
        Self::new(&read_released("catalog.toml"))
    }

    /// Makes this a.example, whose subscribers roam at b.example.
    pub(crate) fn home_with_partner(self, diameter: SocketAddr, http: SocketAddr) -> Self {
        self.partner("b.example", "4178", diameter, http)
    }

    /// Makes this b.example, where the numbers 4179… of a.example roam.
    pub(crate) fn visited_with_partner(self, diameter: SocketAddr, http: SocketAddr) -> Self {
        self.edit("ocs.a.example\"\nrealm = \"a.example", "ocs.b.example\"\nrealm = \"b.example")
            .edit("*.a.example", HOST)
            .set("diameter", "aliases = [\"a.example\"]")
            .partner("a.example", "4179", diameter, http)
    }

    fn partner(self, realm: &str, prefix: &str, diameter: SocketAddr, http: SocketAddr) -> Self {
        let section = format!(
            "[[federation.peer]]\nrealm = \"{realm}\"\ndiameter = \"{diameter}\"\nhttp = \"http://{http}\"\n\
             token_file = \"partner.token\"\nusers = [\"e164:{prefix}*\"]\n\n[charging]"
        );
        self.edit("[charging]", &section).file("partner.token", PARTNERS_SECRET)
    }
}

impl Ocs {
    /// What a partner owes us.
    pub(crate) fn owed_by(&self, realm: &str) -> String {
        self.get(&format!("/v1/federation/{realm}"))["balance"].as_str().unwrap().into()
    }

    /// Waits until the link to a partner is up, and it has taken all records.
    pub(crate) fn deliver_to(&self, realm: &str) {
        wait_until("the partner has all records", || {
            let partner = self.get(&format!("/v1/federation/{realm}"));
            partner["link"] == "up" && partner["backlog"] == 0
        });
    }
}
