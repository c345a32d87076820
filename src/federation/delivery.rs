//! Delivering inter-domain records, in order, as soon as they are written.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::partner::{Channels, Partner};
use super::{BACKLOG, Federation, LINK};
use crate::diameter::result;
use crate::ledger::{Result, Side, Topic, commands};
use crate::model::limits;

/// How often the gauges follow the connection, and a record that was not taken is sent again.
const RETRY: Duration = Duration::from_millis(250);
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);
/// Records that are under way at once.
const AT_ONCE: u64 = 256;

/// The longest pause between tries to align with a home whose HTTP port does not answer.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

enum Progress {
    Done,
    Taken,
    NoWay,
    Refused,
}

impl Federation {
    /// Delivers a partner's records for as long as it is polled.
    pub(crate) async fn deliver(&self, partner: &Partner) {
        let Some(channels) = &partner.channels else { return self.deliver_plainly(partner).await };
        let (mut written, mut is_behind) = (self.engine.wakes(Topic::PartnerRecords), true);
        let (mut known, mut align_at, mut pause) = (None, None, RETRY);
        loop {
            // Either side may have been restored between two connections.
            let connection = channels.links.find(|_| true).map(|(peer, _)| peer.connection);
            self.gauge(LINK, partner, connection.is_some().into());
            if std::mem::replace(&mut known, connection) != connection {
                (align_at, pause) = (connection.map(|_| Instant::now()), RETRY);
            }
            if align_at.take_if(|due| *due <= Instant::now()).is_some()
                && let Err(error) = self.align(partner, channels, u64::MAX).await
            {
                tracing::debug!(realm = partner.realm, %error, "a partner's records could not be read");
                (align_at, pause) = (Some(Instant::now() + pause), LONGEST_PAUSE.min(pause * 2));
            }
            if is_behind {
                match self.deliver_some(partner, connection.is_some()).await {
                    Ok(Progress::Done) => is_behind = false,
                    Ok(Progress::Taken) => continue,
                    Ok(Progress::Refused) => align_at = align_at.or(Some(Instant::now())),
                    Ok(Progress::NoWay) | Err(_) => {}
                }
            }
            is_behind |= timeout(RETRY, written.changed()).await.is_ok();
        }
    }

    /// Makes our numbers fit the home's, after `after` or after what is delivered. What the home
    /// has lost is delivered again, and our records give way to those that we have lost.
    pub(super) async fn align(
        &self,
        partner: &Partner,
        channels: &Channels,
        after: u64,
    ) -> Result<()> {
        let (realm, delivered) = (&partner.realm, self.books(partner).await?.delivered);
        let last = self.soon(self.their_books(channels)).await?.written.guests;
        if last < delivered {
            tracing::warn!(
                realm,
                records = delivered - last,
                "a partner has lost records; they will be sent again"
            );
            self.engine.run(commands::rewind(realm.clone(), last)).await?;
        }
        for after in (after.min(delivered)..last).step_by(limits::PAGE_ITEMS) {
            let end = last.min(after.saturating_add(limits::PAGE_ITEMS as u64));
            let entries = self.their_entries(channels, Side::Guests, after, end).await?;
            if entries.is_empty() {
                break;
            }
            let ids = entries.into_iter().map(|entry| entry.id).collect();
            self.engine.run(commands::align(realm.clone(), after, ids)).await?;
        }
        Ok(())
    }

    async fn deliver_some(&self, partner: &Partner, is_connected: bool) -> Result<Progress> {
        let read = |reader: crate::ledger::Reader, realm: &str| {
            let books = reader.partner(realm)?;
            Ok((
                reader.entries(realm, Side::Guests, books.delivered, books.delivered + AT_ONCE)?,
                books,
            ))
        };
        let (entries, books) = self.read(partner, read).await?;
        self.gauge(BACKLOG, partner, books.written.guests - books.delivered);
        let claims: Vec<_> = entries.into_iter().map(|entry| entry.claim(&books)).collect();
        let Some(first) = claims.first() else { return Ok(Progress::Done) };
        if !is_connected {
            return Ok(Progress::NoWay);
        }
        let Some(way) = self.way_for(first).await else { return Ok(Progress::NoWay) };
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
            return Ok(Progress::Refused);
        }
        Ok(Progress::Taken)
    }
}
