//! Calling a webhook, signed as Standard Webhooks describes.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use ureq::tls::{RootCerts, TlsConfig};

use super::secrets::sha256;
use crate::aggregator::Demand;
use crate::engine::{self, Engine};
use crate::host::descriptors;
use crate::ledger::{Response, ServerRequest};

/// How long the receiver has to answer. Standard Webhooks recommends 15 to 30 s.
const PATIENCE: Duration = Duration::from_secs(20);
/// Calls that one client may have under way, each on a thread. Further ones wait their turn.
pub(crate) const HOOK_CALLS: usize = 128;

pub(crate) struct HookClient {
    agent: ureq::Agent,
    room: Semaphore,
}

impl Default for HookClient {
    fn default() -> Self {
        let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build();
        let agent = ureq::Agent::config_builder()
            .tls_config(tls)
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(Some(PATIENCE));
        Self { agent: agent.build().into(), room: Semaphore::new(descriptors::share(HOOK_CALLS)) }
    }
}

impl HookClient {
    /// Gives the status of the answer. `id` is the same each time that one message is sent.
    pub(super) async fn post(
        &self,
        url: &str,
        key: &[u8],
        id: &str,
        body: &Value,
    ) -> Result<u16, String> {
        let _place = self.room.acquire().await;
        let (sent, body) = (engine::now().seconds().to_string(), body.to_string());
        let signature = BASE64_STANDARD.encode(hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, key),
            format!("{id}.{sent}.{body}").as_bytes(),
        ));
        let request = (self.agent.post(url).content_type("application/json"))
            .header("webhook-id", id)
            .header("webhook-timestamp", sent)
            .header("webhook-signature", format!("v1,{signature}"));
        let answer = tokio::task::spawn_blocking(|| request.send(body))
            .await
            .map_err(|error| error.to_string())?;
        Ok(answer.map_err(|error| error.to_string())?.status().as_u16())
    }

    /// Takes a server-initiated request to a service that runs its session over HTTP.
    pub(crate) async fn interrupt(
        &self,
        engine: &Engine,
        service: &str,
        request: &ServerRequest,
    ) -> Response {
        let (reader, id) = (engine.reader(), service.to_owned());
        let Ok(Ok(access)) =
            tokio::task::spawn_blocking(move || reader.service_access(id.as_bytes())).await
        else {
            return Response::None;
        };
        // A service that has registered nothing learns at its next report.
        let Some(hook) = access.interrupt else { return Response::Taken };
        let kind =
            if request.pending.demand == Demand::Stop { "session.stop" } else { "session.report" };
        let body = json!({ "type": kind, "timestamp": request.pending.issued, "data": { "service": service, "session": request.session } });
        match self
            .post(&hook.url, &hook.key, &sha256(body.to_string().as_bytes())[..32], &body)
            .await
        {
            Ok(200..300) => Response::Taken,
            Ok(410) => Response::UnknownSession,
            failure => {
                tracing::warn!(
                    service,
                    ?failure,
                    "the service could not be interrupted; it will be tried again"
                );
                Response::None
            }
        }
    }
}
