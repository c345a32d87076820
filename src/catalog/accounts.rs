//! A list of accounts to import.

use std::collections::HashMap;
use std::path::Path;

use super::numbers::{DecimalMark, check_not_scientific};
use super::sheet::{Column, Row, Sheet};
use crate::balance::Profile;
use crate::files::Result;
use crate::model::{AccountId, Amount, Identity};

const ID: usize = 0;
const IDENTITIES: usize = 1;
const BALANCE: usize = 2;
const CREDIT_LIMIT: usize = 3;
const PLAN: usize = 4;
const GROUP: usize = 5;
const PAYER: usize = 6;
const MONTHLY_LIMIT: usize = 7;
const COLUMNS: &[Column] = &[
    Column::required(&["id", "account", "account id", "user", "name"]),
    Column::required(&["identities", "identity", "msisdn", "number", "numbers", "phone"]),
    Column::required(&["balance", "opening balance", "amount"]).of_money(),
    Column::optional(&["credit_limit"]).of_money(),
    Column::optional(&["plan"]),
    Column::optional(&["group"]),
    Column::optional(&["payer"]),
    Column::optional(&["monthly_limit"]).of_money(),
];

/// E.164 allows no more digits.
const NUMBER_DIGITS: usize = 15;

pub(crate) struct AccountList {
    pub(crate) rows: Vec<AccountRow>,
    /// The headings of columns that were not read.
    pub(crate) ignored: Vec<String>,
}

pub(crate) struct AccountRow {
    pub(crate) line: usize,
    pub(crate) id: AccountId,
    pub(crate) profile: Profile,
    pub(crate) balance: Amount,
    pub(crate) plan: Option<String>,
}

impl AccountList {
    pub(crate) fn read(path: &Path, mark: Option<DecimalMark>) -> Result<Self> {
        let sheet = Sheet::open(path, COLUMNS, mark)?;
        let (mut rows, mut ids, mut identities) = (Vec::new(), HashMap::new(), HashMap::new());
        sheet.for_each(|row| {
            let account = read_row(&row)?;
            if let Some(first) = ids.insert(account.id.clone(), row.line) {
                return Err(row.error(format!(
                    "the account {:?} is also on line {first}",
                    account.id.to_string()
                )));
            }
            for identity in &account.profile.identities {
                if let Some(first) = identities.insert(identity.clone(), row.line) {
                    return Err(
                        row.error(format!("the identity {identity} is also on line {first}"))
                    );
                }
            }
            rows.push(account);
            Ok(())
        })?;
        Ok(Self { rows, ignored: sheet.ignored() })
    }
}

fn read_row(row: &Row<'_>) -> Result<AccountRow> {
    check_not_scientific(row.text(ID)).map_err(|cause| row.bad(ID, cause))?;
    let is_sum = ["total", "totals", "sum", "grand total"]
        .contains(&row.text(ID).to_lowercase().trim_end_matches(':'));
    if is_sum && row.text(IDENTITIES).is_empty() {
        return Err(row.error("this row looks like a sum, not an account; remove it"));
    }
    let text = |column| Some(row.text(column)).filter(|text| !text.is_empty());
    let name = |column| {
        text(column).map(|name| name.parse().map_err(|cause| row.error(cause))).transpose()
    };
    let profile = Profile {
        identities: identities(row.text(IDENTITIES)).map_err(|cause| row.error(cause))?,
        credit_limit: row.amount(CREDIT_LIMIT)?.unwrap_or_default(),
        group: name(GROUP)?,
        payer: name(PAYER)?,
        monthly_limit: row.amount(MONTHLY_LIMIT)?,
        ..Profile::default()
    };
    Ok(AccountRow {
        line: row.line,
        plan: text(PLAN).map(String::from),
        id: row.text(ID).parse().map_err(|cause| row.error(cause))?,
        profile: profile.checked().map_err(|cause| row.error(cause))?,
        balance: row
            .amount(BALANCE)?
            .ok_or_else(|| row.bad(BALANCE, "is empty; write 0 if there is none"))?,
    })
}

/// Splits a cell at spaces, commas, semicolons and bars. A number that starts with `+` may have
/// spaces inside, and a URI may have parameters.
fn identities(cell: &str) -> std::result::Result<Vec<Identity>, String> {
    check_not_scientific(cell)?;
    let digits = |text: &str| text.bytes().filter(u8::is_ascii_digit).count();
    let is_bare =
        |word: &str| word.chars().all(|letter| letter.is_ascii_digit() || "-()".contains(letter));
    let mut written: Vec<String> = Vec::new();
    for part in cell.trim_start_matches('\'').split([',', ';', '|', '\n']) {
        let is_parameter = !part.contains(':') && part.contains('=');
        let first = written.len();
        for word in part.split_whitespace().filter(|_| !is_parameter || first == 0) {
            match written[first..].last_mut() {
                Some(number) if is_bare(word) && digits(number) + digits(word) <= NUMBER_DIGITS => {
                    if !number.contains('+') {
                        return Err(format!(
                            "{:?} could be one number or several; start each with +, or put commas between them",
                            part.trim()
                        ));
                    }
                    number.push_str(word);
                }
                _ => written.push(word.to_owned()),
            }
        }
    }
    let read = |text: &String| {
        check_not_scientific(text)?;
        if text.ends_with(".0") && is_bare(&text[..text.len() - 2]) {
            return Err(format!(
                "{text:?} has been given decimals by a spreadsheet; format the column as text"
            ));
        }
        text.parse::<Identity>().map_err(|cause| cause.0)
    };
    written.iter().map(read).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_holds_identities_in_any_usual_way() {
        let read = |cell| {
            identities(cell)
                .map(|all| all.iter().map(Identity::to_string).collect::<Vec<_>>().join(" "))
        };
        let both = Ok("e164:41790000001 sip:ada@a.example".to_owned());
        assert_eq!(read("e164:41790000001 sip:ada@a.example"), both);
        assert_eq!(read("+41 79 000 00 01; sip:ada@A.example;transport=tcp"), both);
        assert_eq!(read("41790000001|sip:ada@a.example"), both);
        assert_eq!(read("+41790000001 41790000002").unwrap(), "e164:41790000001 e164:41790000002");
        assert!(read("1001 1002").unwrap_err().contains("one number or several"));
        assert!(read("4.179E+10").unwrap_err().contains("shortened"));
        assert!(read("41790000001.0").unwrap_err().contains("decimals"));
    }
}
