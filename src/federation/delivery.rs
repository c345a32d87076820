//! Delivering inter-domain records, in order, as soon as they are written.

use std::time::Duration;

use super::partner::Partner;
use super::{BACKLOG, Federation, LINK};
use crate::diameter::result;
use crate::ledger::{Result, Side, Topic, commands};

/// How often the gauges follow the connection, and a record that was not taken is sent again.
const RETRY: Duration = Duration::from_millis(250);
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);
/// Records that are under way at once.
const AT_ONCE: u64 = 256;

impl Federation {
    /// Delivers a partner's records for as long as it is polled.
    pub(crate) async fn deliver(&self, partner: &Partner) {
        let (mut written, mut is_behind) = (self.engine.wakes(Topic::PartnerRecords), true);
        loop {
            self.gauge(LINK, partner, partner.is_connected().into());
            if is_behind {
                let progress = self.deliver_some(partner).await;
                is_behind = !matches!(progress, Ok(None));
                if matches!(progress, Ok(Some(1..))) {
                    continue;
                }
            }
            is_behind |= tokio::time::timeout(RETRY, written.changed()).await.is_ok();
        }
    }

    /// How many were taken. `None` if there are none to deliver.
    async fn deliver_some(&self, partner: &Partner) -> Result<Option<u64>> {
        let read = |reader: crate::ledger::Reader, realm: &str| {
            let books = reader.partner(realm)?;
            Ok((
                reader.entries(realm, Side::Guests, books.delivered, books.delivered + AT_ONCE)?,
                books,
            ))
        };
        let (entries, books) = self.read(partner, read).await?;
        self.gauge(BACKLOG, partner, books.written.guests - books.delivered);
        let claims: Vec<_> = entries.into_iter().map_while(|entry| entry.claim()).collect();
        let Some(first) = claims.first() else { return Ok(None) };
        let Some(way) = self.way_for(first).await else { return Ok(Some(0)) };
        // They leave in the order in which they are first polled.
        let replies =
            futures_util::future::join_all(claims.iter().map(|claim| self.send(&way, claim))).await;
        let results: Vec<_> =
            replies.iter().map(|reply| reply.as_ref().map(|reply| reply.result)).collect();
        let taken = results.iter().take_while(|result| **result == Some(result::SUCCESS)).count();
        if taken > 0 {
            self.engine
                .run(commands::partner_has(
                    partner.realm.clone(),
                    books.delivered + taken as u64,
                    0,
                ))
                .await?;
        }
        if let Some(claim) = claims.get(taken) {
            tracing::warn!(realm = partner.realm, id = %claim.id, result = results[taken], "a partner has not taken a record; it will be sent again");
            tokio::time::sleep(PAUSE_AFTER_REFUSAL).await;
        }
        Ok(Some(taken as u64))
    }
}
