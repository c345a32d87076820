//! A partner's tariff maps, as its HTTP routes show them.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Federation;
use crate::ledger::Result;
use crate::model::Invalid;

impl Federation {
    /// Reads the partner's route `/maps`, with the `rest` of the path and the query.
    pub(crate) async fn their_maps<T: DeserializeOwned + Send + 'static>(
        &self,
        realm: &str,
        rest: &str,
    ) -> Result<T> {
        let Some(channels) = &self.partner(realm)?.channels else {
            return Err(Invalid("this partner has no link, so it cannot be asked".into()).into());
        };
        let path = format!("/maps{rest}");
        self.call(channels, "GET", &path, "none", Value::Null).await
    }
}
