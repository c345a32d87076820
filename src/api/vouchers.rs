//! Routes for vouchers.

use aws_lc_rs::digest;
use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{Body, IdempotencyKey, Path};
use super::logged::Logged;
use super::problem::Problem;
use super::queries::Kind;
use super::secrets::random_bytes;
use super::{Api, Shared};
use crate::balance::Transaction;
use crate::engine;
use crate::ledger::{self, BatchState, LedgerError, Operator, Redemption, VoucherBatch, commands};
use crate::model::{AccountId, Amount, Invalid, Serial, Time, limits};

const MOST: u64 = 10_000;
/// Crockford's Base 32, which has no letter that looks like a digit. Sixteen of them are 80 bits.
const LETTERS: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";

fn new_code() -> Result<String, Problem> {
    let random = random_bytes()?;
    let groups = random
        .chunks(4)
        .take(4)
        .map(|own| own.iter().map(|own| char::from(LETTERS[usize::from(own % 32)])).collect());
    Ok(groups.collect::<Vec<String>>().join("-"))
}

/// The same however the code is typed.
fn digest(code: &str) -> [u8; 16] {
    let plain: String = code.chars().filter(|own| own.is_alphanumeric()).collect();
    let plain = plain.to_uppercase().replace('O', "0").replace(['I', 'L'], "1");
    let digest = digest::digest(&digest::SHA256, plain.as_bytes());
    std::array::from_fn(|place| digest.as_ref()[place])
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct BatchOrder {
    /// 10,000 at most.
    count: u64,
    /// Of each voucher.
    amount: Amount,
    /// With false, it is no good until it is activated.
    active: Option<bool>,
    expires: Option<Time>,
    name: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct BatchView {
    #[serde(flatten)]
    batch: VoucherBatch,
    /// What can still be redeemed of it.
    liability: Amount,
    /// In the order of their serial numbers. Only the answer that makes them has them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    codes: Vec<String>,
}

fn view(batch: VoucherBatch) -> BatchView {
    BatchView { liability: batch.liability(engine::now()), batch, codes: Vec::new() }
}

/// Make a batch of vouchers. Only digests of its codes are stored
#[utoipa::path(post, path = "/v1/vouchers", operation_id = "issue_vouchers", request_body = BatchOrder, responses((status = OK, body = BatchView)))]
pub(super) async fn issue(
    State(api): Shared,
    Body(BatchOrder { count, amount, active, expires, name }): Body<BatchOrder>,
) -> Result<Json<BatchView>, Problem> {
    let cause = match () {
        () if !(1..=MOST).contains(&count) => Some(format!("a batch has 1 to {MOST} vouchers")),
        () if amount <= Amount::ZERO => Some("a voucher's amount is more than 0".into()),
        () if expires.is_some_and(|own| own <= engine::now()) => {
            Some("expires lies in the past".into())
        }
        () => name
            .as_ref()
            .filter(|own| own.len() > limits::TEXT_BYTES)
            .map(|_| format!("a name has at most {} bytes", limits::TEXT_BYTES)),
    };
    cause.map_or(Ok(()), |cause| Err(LedgerError::from(Invalid(cause))))?;
    let codes = (0..count).map(|_| new_code()).collect::<Result<Vec<_>, _>>()?;
    let state = if active == Some(false) { BatchState::Inactive } else { BatchState::Active };
    let batch = VoucherBatch {
        id: Serial::default(),
        name,
        amount,
        count,
        first_serial: 0,
        expires,
        state,
        redeemed: 0,
    };
    let batch = api
        .engine
        .run(commands::issue_vouchers(batch, codes.iter().map(|own| digest(own)).collect()))
        .await?;
    Ok(Json(BatchView { codes, ..view(batch) }))
}

#[derive(Serialize, ToSchema)]
pub(super) struct Batches {
    items: Vec<BatchView>,
    liability: Amount,
}

/// List the batches, the newest first, with what can still be redeemed
#[utoipa::path(get, path = "/v1/vouchers", operation_id = "list_vouchers", responses((status = OK, body = Batches)))]
pub(super) async fn list(State(api): Shared) -> Result<Json<Batches>, Problem> {
    let items: Vec<_> =
        api.read(|reader| reader.voucher_batches()).await?.into_iter().map(view).collect();
    Ok(Json(Batches { liability: items.iter().map(|own| own.liability).sum(), items }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct StateOrder {
    state: BatchState,
}

/// Activate or block a batch
#[utoipa::path(put, path = "/v1/vouchers/{id}", operation_id = "set_vouchers", params(("id" = Serial, Path)), request_body = StateOrder, responses((status = OK, body = BatchView)))]
pub(super) async fn set(
    State(api): Shared,
    Path(id): Path<Serial>,
    Body(StateOrder { state }): Body<StateOrder>,
) -> Result<Json<BatchView>, Problem> {
    Ok(Json(view(api.engine.run(commands::set_vouchers(id, state)).await?)))
}

impl Api {
    /// `by` is the name of the token, unless the subscriber has typed the code.
    pub(super) async fn redeem(
        &self,
        id: AccountId,
        code: &str,
        by: Option<String>,
        key: Option<String>,
    ) -> Result<Transaction, Problem> {
        let account = self.query(Kind::Lookup, move |reader| reader.account(&id)).await?;
        ledger::check_ours(&account.id)?;
        if let Some(payer) = account.profile.payer {
            return Err(Problem::new(
                StatusCode::CONFLICT,
                format!("{payer} pays for this account, so its own balance is not used"),
            ));
        }
        match self.engine.run(commands::redeem(account.id.clone(), digest(code), by, key)).await? {
            Redemption::Done(transaction) => {
                // A timer tries the fee again anyway.
                let _ = self.engine.run(commands::renew(account.id)).await;
                Ok(*transaction)
            }
            Redemption::WrongCode => {
                Err(Problem::new(StatusCode::NOT_FOUND, "there is no voucher with that code"))
            }
            Redemption::Paused(until) => {
                let minutes = until.since(engine::now()).as_secs() / 60 + 1;
                Err(Problem::new(
                    StatusCode::TOO_MANY_REQUESTS,
                    format!("there have been too many wrong codes; try again in {minutes} minutes"),
                ))
            }
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Code {
    code: String,
}

/// Redeem a voucher
///
/// 404 for a wrong code, 409 for one that is used or no good, and 429 after too many wrong ones.
#[utoipa::path(post, path = "/v1/accounts/{id}/redemptions", operation_id = "redeem_voucher", params(("id" = AccountId, Path), ("Idempotency-Key" = Option<String>, Header)), request_body = Code, responses((status = OK, body = Transaction)))]
pub(super) async fn redeem(
    State(api): Shared,
    Extension(operator): Extension<Operator>,
    Path(id): Path<AccountId>,
    key: Result<IdempotencyKey, Problem>,
    Body(Code { code }): Body<Code>,
) -> Result<(Logged, Json<Transaction>), Problem> {
    let transaction = api.redeem(id, &code, Some(operator.name), key.ok().map(|own| own.0)).await?;
    Ok((Logged::changes([format!("{} VU", transaction.amount)]), Json(transaction)))
}
