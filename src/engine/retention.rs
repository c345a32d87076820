//! Charge records expire. What they came to stays, so that the audit still explains each balance.

use std::ops::ControlFlow;

use minicbor::{Decode, Encode};

use super::cache::Cache;
use super::keys;
use super::ledger::Ledger;
use crate::model::{AccountId, Amount, Serial, Time};
use crate::store::{Result, Table};

const AT_ONCE: usize = 256;
const POLL: std::time::Duration = std::time::Duration::from_secs(1);

/// What an account has paid in the records that have expired in one partition.
#[derive(Clone, Encode, Decode)]
pub(super) struct Carried {
    #[n(0)]
    pub(super) account: AccountId,
    #[n(1)]
    pub(super) paid: Amount,
}

pub(super) struct Retention {
    pub(super) carried: Cache<Vec<u8>, Carried>,
    /// No record before this is left, so a scan need not step over the deleted ones.
    floor: Serial,
    next_poll: Time,
}

impl Default for Retention {
    fn default() -> Self {
        Self {
            carried: Cache::new(Table::Carried, b"", 0),
            floor: Serial::default(),
            next_poll: Time::default(),
        }
    }
}

impl Ledger {
    /// An error leaves the ledger half changed, which is safe because a failed tick discards it.
    pub(super) fn expire_records(&mut self, now: Time) -> Result<()> {
        let Some(kept) = self.policy.retention.filter(|_| now >= self.retention.next_poll) else {
            return Ok(());
        };
        let (end, mut due) = (Serial::first_at(now.less_seconds(kept.as_secs())), Vec::new());
        self.store.scan(
            Table::Records,
            keys::serials(None, self.retention.floor, end, false),
            &mut |key, _| {
                due.extend(key.first_chunk::<8>().copied());
                Ok(if due.len() < AT_ONCE {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                })
            },
        )?;
        if due.len() < AT_ONCE {
            self.retention.next_poll = now + POLL;
        }
        for id in due {
            // By the cache, because this batch may have changed it.
            let Some(record) = self.records.get(&*self.store, &id)? else { continue };
            for line in &record.lines {
                let account = line.payer.as_ref().unwrap_or(&record.payer).clone();
                let key = keys::under(&account, &[self.share.number]);
                let before =
                    self.retention.carried.get(&*self.store, &key)?.map(|carried| carried.paid);
                self.retention.carried.put(
                    key,
                    Carried { account, paid: before.unwrap_or_default() + line.rated.amount },
                );
            }
            for account in record.parties() {
                self.batch.delete(Table::RecordsByAccount, &keys::under(account, &id));
            }
            self.share_mut().expired += record.postings;
            self.records.delete(id);
            self.retention.floor = record.id.successor();
        }
        Ok(())
    }
}
