//! Reading entries from one or several shards, as if they were one ordered table.

use std::collections::VecDeque;

use tokio_postgres::Row;

use super::connection::Connection;
use super::homes::Homes;
use crate::store::{Range, Read, Result, Table, Visitor};

/// A scan reads this many rows first, and twice as many each time, up to the second number.
const PAGE_ROWS: (i64, i64) = (128, 4096);
/// No key is as great: each is text, or starts with a number that is far from its limit.
pub(super) const LAST_KEY: [u8; 16] = [0xff; 16];

const GET: &str = "SELECT value FROM tariffa.entries
    WHERE tbl = $1 AND key = $2 AND part BETWEEN $3 AND $4 AND part <> ALL ($5)
    ORDER BY part LIMIT 1";
const FORWARDS: &str = "SELECT key, part, value FROM tariffa.entries
    WHERE tbl = $1 AND key >= $2 AND key < $3 AND (key > $4 OR part > $5) AND part BETWEEN $6 AND $7
        AND part <> ALL ($9)
    ORDER BY key, part LIMIT $8";
const BACKWARDS: &str = "SELECT key, part, value FROM tariffa.entries
    WHERE tbl = $1 AND key >= $2 AND key <= $3 AND (key < $4 OR part < $5) AND part BETWEEN $6 AND $7
        AND part <> ALL ($9)
    ORDER BY key DESC, part DESC LIMIT $8";

pub(super) struct Rows<'a> {
    /// Each with the partitions that it does not have, though it may have entries of theirs.
    shards: Vec<(&'a Connection, Vec<i16>)>,
    /// The one partition that is seen, if not all are.
    only: Option<u8>,
}

/// How far the scan of one shard has come.
struct Cursor<'a> {
    shard: &'a (&'a Connection, Vec<i16>),
    /// The key and partition of the last row that was fetched.
    after: Option<(Vec<u8>, i16)>,
    fetched: VecDeque<Row>,
    page: i64,
}

impl<'a> Rows<'a> {
    pub(super) fn of(shard: &'a Connection, partition: u8) -> Self {
        Self { shards: vec![(shard, Vec::new())], only: Some(partition) }
    }

    /// `shards` have their numbers.
    pub(super) fn all(
        shards: impl IntoIterator<Item = (usize, &'a Connection)>,
        homes: &Homes,
    ) -> Self {
        let shards = shards.into_iter().map(|(number, shard)| (shard, homes.on(number, false)));
        Self { shards: shards.collect(), only: None }
    }

    fn parts(&self) -> (i16, i16) {
        self.only.map_or((0, i16::MAX), |only| (only.into(), only.into()))
    }

    fn refill(&self, cursor: &mut Cursor<'_>, table: Table, range: &Range) -> Result<()> {
        let Some((key, part)) = cursor.after.take_if(|_| cursor.fetched.is_empty()) else {
            return Ok(());
        };
        let ((first, last), end) = (self.parts(), range.to.as_deref().unwrap_or(&LAST_KEY));
        let (sql, from, to) = if range.backwards {
            (BACKWARDS, &range.from, &key[..])
        } else {
            (FORWARDS, &key, end)
        };
        let ((shard, hidden), table) = (cursor.shard, table as i16);
        let rows = shard
            .query(sql, &[&table, from, &to, &key, &part, &first, &last, &cursor.page, hidden])?;
        let is_full = i64::try_from(rows.len()) == Ok(cursor.page);
        cursor.after = rows.last().filter(|_| is_full).map(|row| (row.get(0), row.get(1)));
        (cursor.fetched, cursor.page) = (rows.into(), PAGE_ROWS.1.min(2 * cursor.page));
        Ok(())
    }
}

impl Read for Rows<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (first, last) = self.parts();
        for (shard, hidden) in &self.shards {
            if let Some(row) =
                shard.query(GET, &[&(table as i16), &key, &first, &last, hidden])?.pop()
            {
                return Ok(Some(row.get(0)));
            }
        }
        Ok(None)
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> Result<()> {
        let start = if range.backwards {
            range.to.clone().unwrap_or(LAST_KEY.into())
        } else {
            range.from.clone()
        };
        let begin = |shard| Cursor {
            shard,
            after: Some((start.clone(), -1)),
            fetched: VecDeque::new(),
            page: PAGE_ROWS.0,
        };
        let mut cursors: Vec<_> = self.shards.iter().map(begin).collect();
        loop {
            cursors.iter_mut().try_for_each(|cursor| self.refill(cursor, table, &range))?;
            let heads = cursors.iter().enumerate().filter_map(|(place, cursor)| {
                Some((cursor.fetched.front()?.get::<_, &[u8]>(0), place))
            });
            let next =
                if range.backwards { heads.max() } else { heads.min() }.map(|(_, place)| place);
            match next.and_then(|place| cursors[place].fetched.pop_front()) {
                Some(row) if visit(row.get(0), row.get(2))?.is_continue() => {}
                _ => return Ok(()),
            }
        }
    }
}
