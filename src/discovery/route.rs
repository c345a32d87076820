//! A dialog's route set and remote target (RFC 3261, section 12).
//!
//! They decide what a request says, and never the host to which we send it.

use std::net::SocketAddr;

use super::message::{self, Message, Start};

#[derive(Clone, Default)]
pub(super) struct Route {
    /// The values of Record-Route, the nearest proxy first.
    proxies: Vec<String>,
    target: String,
}

impl Route {
    pub(super) fn to(target: &str) -> Self {
        Self { proxies: Vec::new(), target: target.into() }
    }

    pub(super) fn has_proxies(&self) -> bool {
        !self.proxies.is_empty()
    }

    /// Takes the route set of a message that begins a dialog, if it has one.
    pub(super) fn record(&mut self, message: &Message) {
        let mut proxies: Vec<String> = message.list("Record-Route").map(String::from).collect();
        if matches!(message.start, Start::Response(_)) {
            proxies.reverse();
        }
        if !proxies.is_empty() {
            self.proxies = proxies;
        }
    }

    /// Takes the Contact of a SUBSCRIBE, a NOTIFY or a response to one, if it has one.
    pub(super) fn retarget(&mut self, message: &Message) {
        let contact = message.list("Contact").next().map(message::uri);
        if let Some(contact) = contact.filter(|contact| !contact.is_empty()) {
            self.target = contact.into();
        }
    }

    /// The nearest proxy's URI, if that proxy expects it as the Request-URI.
    fn strict_router(&self) -> Option<&str> {
        let uri = message::uri(self.proxies.first()?);
        message::parameter(host_and_parameters(uri), "lr").is_none().then_some(uri)
    }

    pub(super) fn request_uri(&self) -> String {
        let uri = self.strict_router().unwrap_or(self.target.as_str());
        let (user, host) = uri.split_at(uri.find('@').unwrap_or(0));
        // A Request-URI has neither headers nor a method (section 19.1.1).
        let parts = host.split('?').next().unwrap_or(host).split(';');
        let kept: Vec<&str> =
            parts.filter(|part| !part.to_ascii_lowercase().starts_with("method=")).collect();
        format!("{user}{}", kept.join(";")).replace(' ', "%20")
    }

    /// A request with its Request-URI, Via and Route (section 12.2.1.1).
    pub(super) fn request(&self, method: &str, via: &str) -> Message {
        let request = Message::request(method, &self.request_uri()).with("Via", via);
        match self.strict_router() {
            Some(_) => request
                .with_each("Route", self.proxies.iter().skip(1))
                .with("Route", format!("<{}>", self.target)),
            None => request.with_each("Route", self.proxies.iter()),
        }
    }

    /// Where the target takes datagrams, if it names an address and no proxy is on the route.
    pub(super) fn direct_udp_address(&self) -> Option<SocketAddr> {
        let host = host_and_parameters(&self.target);
        let is_udp = message::parameter(host, "transport")
            .is_none_or(|transport| transport.eq_ignore_ascii_case("udp"));
        let address = host.split(';').next()?.parse::<SocketAddr>().ok()?;
        (is_udp && !self.has_proxies()).then_some(address)
    }
}

fn host_and_parameters(uri: &str) -> &str {
    let rest = uri.split_once('@').map_or(uri.trim_start_matches("sip:"), |(_, rest)| rest);
    rest.split('?').next().unwrap_or(rest)
}
