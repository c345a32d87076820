//! The records that an offline partner sends us.

use std::collections::HashMap;
use std::path::Path;

use serde::Serialize;

use super::numbers::{DecimalMark, check_not_scientific};
use super::sheet::{Column, Sheet};
use crate::files::Result;
use crate::model::{Amount, Identity, SessionId};

const ID: usize = 0;
const USER: usize = 1;
const SERVICE: usize = 2;
const AMOUNT: usize = 3;
const COLUMNS: &[Column] = &[
    Column::required(&["id", "record", "record id"]),
    Column::required(&["user", "identity", "msisdn", "number"]),
    Column::required(&["service"]),
    Column::required(&["amount", "price", "cost"]).of_money(),
];

#[derive(Serialize)]
pub(crate) struct InvoiceRow {
    id: SessionId,
    user: Identity,
    service: String,
    amount: Amount,
}

impl InvoiceRow {
    pub(crate) fn read_all(path: &Path, mark: Option<DecimalMark>) -> Result<Vec<Self>> {
        let (mut rows, mut ids) = (Vec::new(), HashMap::new());
        Sheet::open(path, COLUMNS, mark)?.for_each(|row| {
            for column in [ID, USER] {
                check_not_scientific(row.text(column)).map_err(|cause| row.bad(column, cause))?;
            }
            if row.text(ID).is_empty() {
                return Err(row.bad(ID, "is empty"));
            }
            if let Some(first) = ids.insert(row.text(ID).to_owned(), row.line) {
                return Err(
                    row.error(format!("the record {:?} is also on line {first}", row.text(ID)))
                );
            }
            rows.push(Self {
                id: row.text(ID).parse().map_err(|cause| row.error(cause))?,
                user: row
                    .text(USER)
                    .trim_start_matches('\'')
                    .parse()
                    .map_err(|cause| row.error(cause))?,
                service: row.text(SERVICE).into(),
                amount: row.amount(AMOUNT)?.ok_or_else(|| row.bad(AMOUNT, "is empty"))?,
            });
            Ok(())
        })?;
        Ok(rows)
    }
}
