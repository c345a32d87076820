//! The running server's HTTP API, as the commands use it.

use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::Agent;
use ureq::http::{Method, Request};

use super::output::{items, lines, warn};
use crate::config::Config;
use crate::model::{AccountId, limits};

/// An audit of a large store takes the longest.
const PATIENCE: Duration = Duration::from_secs(3600);
const ANSWER_BYTES: u64 = 256 << 20;

pub(super) struct Remote {
    agent: Agent,
    address: SocketAddr,
    token: String,
}

/// Where to reach a server on this machine that listens at `address`.
pub(super) fn reachable(address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, address.port()).into(),
        _ => address,
    }
}

pub(super) fn escaped(text: impl ToString) -> String {
    utf8_percent_encode(&text.to_string(), NON_ALPHANUMERIC).to_string()
}

pub(super) fn account_path(id: &AccountId, rest: &str) -> String {
    format!("/v1/accounts/{}{rest}", escaped(id))
}

impl Remote {
    pub(super) fn new(config: &Config) -> Result<Self> {
        Self::with_patience(config, PATIENCE)
    }

    pub(super) fn with_patience(config: &Config, patience: Duration) -> Result<Self> {
        // No proxy, even if the environment names one: the token is for our server alone.
        let agent = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_connect(Some(patience))
            .timeout_recv_response(Some(patience));
        Ok(Self {
            agent: agent.build().into(),
            address: reachable(config.http.listen.0),
            token: config.http.token()?,
        })
    }

    pub(super) fn get(&self, path: &str) -> Result<Value> {
        self.send(Method::GET, path, None, &Value::Null)
    }

    pub(super) fn send(
        &self,
        method: Method,
        path: &str,
        key: Option<&str>,
        body: &Value,
    ) -> Result<Value> {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let answer = self.exchange(method, path, key, ("application/json", body.as_bytes()))?;
        serde_json::from_str(&answer)
            .with_context(|| format!("what answers at {} is not Tariffa", self.address))
    }

    /// Posts what moves money, and says how to try again if no answer comes.
    pub(super) fn book(&self, path: &str, key: &str, body: &Value) -> Result<Value> {
        self.send(Method::POST, path, Some(key), body).inspect_err(|error| {
            if error.is::<ureq::Error>() {
                warn(format_args!("To try again without booking it twice, add: --key {key}"));
            }
        })
    }

    /// Sends a body of any media type, and gives the answer as text.
    pub(super) fn exchange(
        &self,
        method: Method,
        path: &str,
        key: Option<&str>,
        body: (&str, &[u8]),
    ) -> Result<String> {
        Ok(self
            .request(method, path, key.map(|key| ("Idempotency-Key", key)), body)?
            .with_config()
            .limit(ANSWER_BYTES)
            .read_to_string()?)
    }

    /// Copies an answer as it comes, for as long as it goes on.
    pub(super) fn follow(&self, path: &str, to: &mut impl std::io::Write) -> Result<()> {
        match std::io::copy(&mut self.stream(path)?, to) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                Err(error).context("the server has ended the trace")
            }
            _ => Ok(()),
        }
    }

    pub(super) fn stream(&self, path: &str) -> Result<impl std::io::Read + use<>> {
        Ok(self.request(Method::GET, path, None, ("text/plain", &[]))?.into_reader())
    }

    fn request(
        &self,
        method: Method,
        path: &str,
        header: Option<(&str, &str)>,
        (media_type, body): (&str, &[u8]),
    ) -> Result<ureq::Body> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address))
            .header("Authorization", format!("Bearer {}", self.token))
            .header("Content-Type", media_type);
        if let Some((name, value)) = header {
            request = request.header(name, value);
        }
        let mut response = (self.agent.run(request.body(body)?)).with_context(|| {
            format!(
                "no answer from {}; is `tariffa serve` running with this configuration?",
                self.address
            )
        })?;
        if !response.status().is_success() {
            let problem = response
                .body_mut()
                .read_json::<Value>()
                .ok()
                .filter(|problem| problem["detail"].is_string());
            bail!(problem.map_or_else(
                || format!("{} answered {}", self.address, response.status()),
                |problem| lines(&problem["detail"])
            ));
        }
        Ok(response.into_body())
    }

    /// Goes through a list, page by page, up to `most` items. `path` ends in `?` or `&`. Says
    /// whether there were more.
    pub(super) fn pages(
        &self,
        path: &str,
        most: Option<usize>,
        mut visit: impl FnMut(&[Value]) -> Result<()>,
    ) -> Result<bool> {
        let (mut left, mut cursor) = (most.unwrap_or(usize::MAX), String::new());
        // All of a list comes in one answer, and so is of one moment.
        let accept = most.is_none().then_some(("Accept", "application/x-ndjson"));
        while left > 0 {
            let path = format!("{path}limit={}{cursor}", left.min(limits::PAGE_ITEMS));
            let answer = self.request(Method::GET, &path, accept, ("text/plain", &[]))?;
            for (number, line) in BufReader::new(answer.into_reader()).lines().enumerate() {
                if number > 0 && line.is_err() {
                    warn("warning: the list broke off; the rest of it is from a later moment");
                    break;
                }
                let page: Value = serde_json::from_str(&line.context("the list broke off")?)?;
                visit(items(&page["items"]))?;
                left = left.saturating_sub(items(&page["items"]).len());
                let Some(next) = page["next"].as_str() else { return Ok(false) };
                cursor = format!("&cursor={}", escaped(next));
            }
            ensure!(!cursor.is_empty(), "what answers at {} is not Tariffa", self.address);
        }
        Ok(true)
    }

    /// The items of a list, up to `most`, and whether there were more.
    pub(super) fn list(&self, path: &str, most: usize) -> Result<(Vec<Value>, bool)> {
        let mut all = Vec::new();
        let more = self.pages(path, Some(most), |page| {
            all.extend_from_slice(page);
            Ok(())
        })?;
        Ok((all, more))
    }
}
