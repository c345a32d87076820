//! Which of the configuration's rules describes the client that a request comes from.

use ipnet::IpNet;
use wildmatch::WildMatch;

use crate::diameter::Peer;
use crate::model::Needs;

#[derive(Debug)]
pub(crate) struct ClientRule {
    pub(crate) host: WildMatch,
    pub(crate) from: Option<IpNet>,
    pub(crate) is_dialled: bool,
    pub(crate) needs: Needs,
}

#[derive(Debug, Default)]
pub(crate) struct Clients(Vec<ClientRule>);

impl Clients {
    pub(crate) fn new(mut rules: Vec<ClientRule>) -> Self {
        while rules.pop_if(|last| last.needs == Needs::default()).is_some() {}
        Self(rules)
    }

    /// By the rule that has let it in, or dialled it.
    pub(super) fn of_peer(&self, peer: &Peer) -> Needs {
        let admits = |rule: &&ClientRule| {
            rule.host.matches(&peer.host)
                && peer.from.map_or(rule.is_dialled, |address| {
                    rule.from.is_some_and(|from| from.contains(&address))
                })
        };
        self.0.iter().find(admits).map(|rule| rule.needs).unwrap_or_default()
    }

    /// A client behind a relay has the needs of the first rule that names it and has any, or else
    /// those of the relay.
    pub(super) fn of<'a>(&self, host: impl FnOnce() -> Option<&'a str>, via: &Peer) -> Needs {
        if self.0.is_empty() {
            return Needs::default();
        }
        let own = host().filter(|host| !via.is(host)).and_then(|host| {
            self.0.iter().find(|rule| rule.needs != Needs::default() && rule.host.matches(host))
        });
        own.map_or_else(|| self.of_peer(via), |rule| rule.needs)
    }
}
