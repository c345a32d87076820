//! How names become keys and partitions. All of it is part of the stored format.

use crate::model::{AccountId, Serial, SessionId, Time};
use crate::store::Range;

/// What a key in the memory table starts with.
pub(super) const ENDED_SESSION: &[u8] = b"s";
pub(super) const ENDED_COMPOSITE: &[u8] = b"k";
pub(super) const SPILLED_ANSWER: &[u8] = b"a";
/// Release 67f9f6e has noted only which session charged a call.
pub(super) const CHARGED_CALL: &[u8] = b"c";
pub(super) const CALL: &[u8] = b"l";
pub(super) const RECORD_NUMBERS: &[u8] = b"n";
pub(super) const IDEMPOTENCY_KEY: &[u8] = b"i";
pub(super) const CLOSED_PAYMENT: &[u8] = b"p";
pub(super) const RECEIVED_PAYMENT: &[u8] = b"r";
pub(super) const ENDED_TOKEN_CALL: &[u8] = b"t";
pub(super) const TICKET: &[u8] = b"u";
/// What an operator has moved on one day, and in each act of that day.
pub(super) const ALLOWANCE: &[u8] = b"q";
/// The wrong voucher codes that have been tried for an account, or with a token.
pub(super) const WRONG_CODES: &[u8] = b"g";
/// A leg of a CDR file that has been charged, or a record that stands for one.
pub(super) const IMPORTED_LEG: &[u8] = b"f";
/// The totals that a NAS has reported under one of its session ids.
pub(super) const TALLY: &[u8] = b"y";
/// What a partition has made of a borrowed account, until its home has that.
pub(super) const LOAN: &[u8] = b"o";

/// What a key in the exchange table has after its realm.
pub(super) const GUEST_ENTRY: u8 = b'g';
pub(super) const ABROAD_ENTRY: u8 = b'a';
/// What format 1 had credited a partner for a session that has no record yet.
pub(super) const CREDITED: u8 = b'c';
/// The id of an entry for our own subscriber, with its amount.
pub(super) const TAKEN: u8 = b'i';
/// The id of an imported entry that the partner has yet to deliver, with what is unpaid of it.
pub(super) const UNNUMBERED: u8 = b'u';
/// The id of our own subscriber's session, with the account.
pub(super) const OWNER: u8 = b'o';
/// The id of our own subscriber's session that has ended here and has no record, as an entry.
pub(super) const UNRECORDED: u8 = b'w';
/// The id of an event that one of our assertions has paid at the partner, with its record here.
pub(super) const BEARER_RECORD: u8 = b'b';
/// The id of a partner's assertion that has been reimbursed here, with its amount.
pub(super) const REIMBURSED: u8 = b'p';
pub(super) const SETTLEMENT_KEY: u8 = b's';

/// What a key in the table of shared values starts with.
pub(super) const CATALOG_PIECE: &[u8] = b"d";
pub(super) const DESTINATIONS: &[u8] = b"b";
/// An identity of a cluster; the value is one byte, the partition of its account.
pub(super) const POINTER: &[u8] = b"w";
/// The files of a cluster's catalog by their digests, and under no digest their list.
pub(super) const CATALOG_FILE: &[u8] = b"f";

/// What a key in the table of re-ratings starts with. Every partition has each order.
pub(super) const RERATING_RUN: &[u8] = b"r";
pub(super) const RERATING_ORDER: &[u8] = b"o";

pub(super) fn renewal(time: Time, account: &AccountId) -> Vec<u8> {
    [&time.to_bytes(), account.as_ref()].concat()
}

pub(super) fn exchange(realm: &str, kind: u8, rest: &[u8]) -> Vec<u8> {
    under(&realm, &[&[kind], rest].concat())
}

pub(super) fn spread(name: &[u8], partitions: u8) -> u8 {
    (xxhash_rust::xxh3::xxh3_64(name) % u64::from(partitions)).to_le_bytes()[0]
}

/// Where an account is, unless it was made with a payer.
pub(crate) fn partition(account: &AccountId, partitions: u8) -> u8 {
    match account.partner() {
        Some(_) if account.is_visitors() => {
            let own = (0..partitions).find(|own| AccountId::visitors(*own) == *account);
            own.unwrap_or_else(|| spread(account.as_ref(), partitions))
        }
        Some(_) => 0,
        None => spread(account.as_ref(), partitions),
    }
}

pub(super) fn line(payer: &AccountId, line: &AccountId) -> Vec<u8> {
    under(payer, line.as_ref())
}

pub(super) fn loan(id: Serial) -> Vec<u8> {
    [LOAN, &id.to_bytes()].concat()
}

/// The realm that a key of the exchange table starts with, or that is a key of the partners' table.
pub(super) fn realm_of(key: &[u8]) -> &str {
    key.split(|byte| *byte == 0).next().and_then(|own| str::from_utf8(own).ok()).unwrap_or_default()
}

/// The receipt of a service's request. No account's id starts with a zero byte, so these keys
/// never meet an account's.
pub(super) fn of_service(service: &AccountId, key: &[u8]) -> Vec<u8> {
    under(&"", &under(service, key))
}

/// A key that sorts with all others of the same `owner`.
pub(super) fn under(owner: &impl AsRef<[u8]>, rest: &[u8]) -> Vec<u8> {
    [owner.as_ref(), &[0], rest].concat()
}

pub(super) fn answer(session: &SessionId, number: u32) -> Vec<u8> {
    under(session, &number.to_be_bytes())
}

/// The keys of an account's serials, or of everyone's, from `from` up to `to`.
pub(super) fn serials(
    account: Option<&AccountId>,
    from: Serial,
    to: Serial,
    backwards: bool,
) -> Range {
    let key = |serial: Serial| match account {
        Some(account) => under(account, &serial.to_bytes()),
        None => serial.to_bytes().to_vec(),
    };
    Range { from: key(from), to: Some(key(to)), backwards }
}
