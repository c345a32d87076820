//! A list of accounts to import.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use rust_decimal::Decimal;

use super::currencies::{self, Denomination, Unconverted};
use super::dates::{self, DateOrder};
use super::numbers::{DecimalMark, check_not_scientific};
use super::sheet::{Column, Row, Sheet};
use crate::balance::{Profile, Suspension, SuspensionKind};
use crate::config::Config;
use crate::files::Result;
use crate::model::{AccountId, Amount, Identity, IdentityKind, Password, Pattern, Time, UnitPrice};

const ID: usize = 0;
const IDENTITIES: usize = 1;
const BALANCE: usize = 2;
const CREDIT_LIMIT: usize = 3;
const PLAN: usize = 4;
const GROUP: usize = 5;
const PAYER: usize = 6;
const MONTHLY_LIMIT: usize = 7;
const NAME: usize = 8;
const STATUS: usize = 9;
const PAID_UNTIL: usize = 10;
const CURRENCY: usize = 11;
const BUNDLES: usize = 12;
const REASON: usize = 13;
const RESELLER: usize = 14;
const SHARED_MONTHLY_LIMIT: usize = 15;
const MAX_SESSIONS: usize = 16;
const BARRED: usize = 17;
const SHARED_TERMS: usize = 18;
const PASSWORD: usize = 19;
const COLUMNS: &[Column] = &[
    Column::required(&["id", "account", "account id", "user", "name"]),
    Column::required(&["identities", "identity", "msisdn", "number", "numbers", "phone"]),
    Column::required(&["balance", "opening balance", "amount"]).of_money(),
    Column::optional(&["credit_limit"]).of_money(),
    Column::optional(&["plan"]),
    Column::optional(&["group"]),
    Column::optional(&["payer"]),
    Column::optional(&["monthly_limit"]).of_money(),
    Column::optional(&["name", "full name", "customer name", "customer"]),
    Column::optional(&["status", "state"]),
    Column::optional(&["paid_until", "paid through", "paid to"]),
    Column::optional(&["currency"]),
    Column::optional(&["bundles"]),
    Column::optional(&["suspension_reason"]),
    Column::optional(&["reseller"]),
    Column::optional(&["shared_monthly_limit"]).of_money(),
    Column::optional(&["max_sessions", "channels"]),
    Column::optional(&["barred"]),
    Column::optional(&["shared_terms"]),
    Column::optional(&["password"]),
];

/// E.164 allows no more digits.
const NUMBER_DIGITS: usize = 15;
/// What has fewer may be an extension.
const NATIONAL_DIGITS: usize = 8;

pub(crate) struct AccountList {
    pub(crate) rows: Vec<AccountRow>,
    pub(crate) warnings: Vec<String>,
}

pub(crate) struct AccountRow {
    pub(crate) line: usize,
    pub(crate) id: AccountId,
    pub(crate) profile: Profile,
    pub(crate) balance: Amount,
    pub(crate) plan: Option<String>,
    pub(crate) paid_until: Option<Time>,
    pub(crate) suspension: Option<Suspension>,
    /// Each with what is left of it, and its expiry.
    pub(crate) bundles: Vec<(String, String, Option<Time>)>,
}

struct Reader<'a> {
    config: &'a Config,
    order: Option<DateOrder>,
    /// The first of each kind.
    warnings: BTreeMap<&'static str, String>,
}

impl AccountList {
    pub(crate) fn read(path: &Path, mark: Option<DecimalMark>, config: &Config) -> Result<Self> {
        let sheet = Sheet::open(path, COLUMNS, mark)?;
        let order = sheet.find(&[PAID_UNTIL], DateOrder::proven_by)?;
        let mut reader = Reader { config, order, warnings: BTreeMap::new() };
        let (mut rows, mut ids, mut identities) = (Vec::new(), HashMap::new(), HashMap::new());
        sheet.for_each(|row| {
            let account = reader.row(&row)?;
            if let Some(first) = ids.insert(account.id.clone(), row.line) {
                return Err(row.error(format!(
                    "the account {:?} is also on line {first}",
                    account.id.to_string()
                )));
            }
            for identity in account.profile.members() {
                if let Some(first) =
                    identities.insert(identity.clone(), row.line).filter(|own| *own != row.line)
                {
                    return Err(
                        row.error(format!("the identity {identity} is also on line {first}"))
                    );
                }
            }
            rows.push(account);
            Ok(())
        })?;
        let ignored = sheet
            .ignored()
            .into_iter()
            .map(|heading| format!("the column {heading:?} is not read"));
        Ok(Self { rows, warnings: ignored.chain(reader.warnings.into_values()).collect() })
    }
}

impl Reader<'_> {
    fn warn(&mut self, row: &Row<'_>, kind: &'static str, cause: String) {
        self.warnings
            .entry(kind)
            .or_insert_with(|| format!("{} (and so for any like it)", row.error(cause)));
    }

    /// In VU, also if its heading or its cell names the node's currency.
    fn amount(&mut self, row: &Row<'_>, column: usize) -> Result<Option<Amount>> {
        let (currency, (number, sign)) =
            (self.config.node.currency, currencies::split(row.text(column)));
        let own = Denomination::named_by(sign, currency);
        let number = if own.is_named() { number.trim() } else { row.text(column) };
        let Some(amount) = row.amount_in(column, number)? else { return Ok(None) };
        let of = |column| Denomination::named_by(row.heading(column), currency);
        let named = own
            .or(Denomination::named_by(row.text(CURRENCY), currency))
            .or(of(column))
            .or(of(BALANCE));
        match named.in_vu(currency, |_| None) {
            Ok((times, by)) if times == by => Ok(Some(amount)),
            Ok((times, by)) => {
                let value =
                    Decimal::from_i128_with_scale(amount.millionths().abs(), 6).checked_mul(times);
                let value = value.and_then(|value| UnitPrice::of_decimal(value.checked_div(by)?));
                let value = value.ok_or_else(|| row.bad(column, "is over the limit"))?.rounded();
                Ok(Some(if amount < Amount::ZERO { -value } else { value }))
            }
            Err(Unconverted::NoCurrency) if !named.is_hundredths => {
                self.warn(
                    row,
                    "currency",
                    format!("one {named} is taken as one VU, since [node] has no currency"),
                );
                Ok(Some(amount))
            }
            Err(_) => Err(row.bad(
                column,
                format!("is in {named}, which is not the node's currency; convert it"),
            )),
        }
    }

    /// With numbers in the international form that requests have.
    fn identities(&mut self, row: &Row<'_>) -> Result<Vec<Identity>> {
        // In North America a national number has no 0, and only a rewrite tells it.
        let is_dialled =
            !row.text(IDENTITIES).contains('+') && !row.text(IDENTITIES).contains("e164:");
        let mut all = identities(row.text(IDENTITIES)).map_err(|cause| row.error(cause))?;
        for identity in &mut all {
            let (IdentityKind::E164, number) = identity.parts() else { continue };
            if identity.is_range() {
                if number.starts_with('0') {
                    self.warn(row, "range", format!("{number} is in national form; write both ends of a range like +41445550100"));
                }
                continue;
            }
            let is_odd = self.config.numbering.country_code().is_some_and(|own| {
                match number.strip_prefix(own) {
                    Some(rest) => rest.starts_with('0') && own != "39",
                    None => {
                        (NATIONAL_DIGITS..=9).contains(&number.len()) && !number.starts_with('0')
                    }
                }
            });
            if is_odd {
                self.warn(row, "odd", format!("{number} does not look like a whole international number, such as +41790000001"));
            }
            if number.len() < NATIONAL_DIGITS || !(is_dialled || number.starts_with('0')) {
                continue;
            }
            let whole = self.config.numbering.international(number);
            if whole.starts_with('0') {
                self.warn(row, "national", format!("{number} is in national form, so a request for its international one finds no account; add [numbering] with your country_code"));
            } else {
                *identity =
                    Identity::new(IdentityKind::E164, &whole).map_err(|cause| row.error(cause))?;
            }
        }
        Ok(all)
    }

    /// Like `swiss-100=42min until 2027-03-31 | data=1.5GB`.
    fn bundles(&self, row: &Row<'_>) -> Result<Vec<(String, String, Option<Time>)>> {
        let read = |text: &str| {
            let unread = || {
                row.error(format!(
                    "write each bundle like swiss-100=42min until 2027-03-31, not {text:?}"
                ))
            };
            let (bundle, rest) = text.split_once('=').ok_or_else(unread)?;
            let (left, until) = rest
                .split_once(" until ")
                .map_or((rest, None), |(left, until)| (left, Some(until)));
            let (left, zone) = (left.trim(), &self.config.node.timezone);
            let (number, unit) = left.split_at(left.trim_end_matches(char::is_alphabetic).len());
            let number = row
                .amount_in(BUNDLES, number.trim())?
                .map(|own| own.to_string())
                .unwrap_or_default();
            let until = until
                .map(|own| dates::end(own.trim(), self.order.or(DateOrder::proven_by(own)), zone));
            Ok((
                bundle.trim().into(),
                number + unit,
                until.transpose().map_err(|cause| row.error(in_own_words(cause)))?,
            ))
        };
        row.text(BUNDLES)
            .split([';', '|', '\n'])
            .map(str::trim)
            .filter(|own| !own.is_empty())
            .map(read)
            .collect()
    }

    fn row(&mut self, row: &Row<'_>) -> Result<AccountRow> {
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
            identities: self.identities(row)?,
            credit_limit: self.amount(row, CREDIT_LIMIT)?.unwrap_or_default(),
            group: name(GROUP)?,
            payer: name(PAYER)?,
            monthly_limit: self.amount(row, MONTHLY_LIMIT)?,
            name: text(NAME).filter(|_| row.heading(NAME) != row.heading(ID)).map(Box::from),
            reseller: text(RESELLER).map(Box::from),
            shared_monthly_limit: self.amount(row, SHARED_MONTHLY_LIMIT)?,
            max_sessions: (text(MAX_SESSIONS).map(str::parse).transpose())
                .map_err(|_| row.bad(MAX_SESSIONS, "is not a whole number"))?,
            barred: text(BARRED).map(|all| {
                all.split([' ', ',', ';', '|', '\n'])
                    .filter(|own| !own.is_empty())
                    .map(Pattern::new)
                    .collect()
            }),
            shared_terms: match row.text(SHARED_TERMS).to_lowercase().as_str() {
                "" | "no" | "false" | "0" => None,
                "yes" | "true" | "1" => Some(true),
                _ => return Err(row.bad(SHARED_TERMS, "is neither yes nor no")),
            },
            password: text(PASSWORD)
                .map(|own| Password::typed(own).map(Box::new).map_err(|cause| row.error(cause)))
                .transpose()?,
            ..Profile::default()
        };
        let kind = match row.text(STATUS).to_lowercase().as_str() {
            "" | "active" | "enabled" | "ok" | "open" | "1" | "true" | "yes" => None,
            "suspended" | "blocked" | "barred" | "inactive" | "disabled" | "locked" | "closed"
            | "0" | "false" | "no" => Some(SuspensionKind::All),
            "incoming only" | "incoming-only" | "outgoing barred" | "chargeable" => {
                Some(SuspensionKind::Chargeable)
            }
            // A column of that name may be an address's.
            _ if row.heading(STATUS).eq_ignore_ascii_case("state") => {
                self.warn(
                    row,
                    "state",
                    format!("the state {:?} is no status, and is not read", row.text(STATUS)),
                );
                None
            }
            _ => {
                return Err(row.bad(
                    STATUS,
                    format!(
                        "{:?} is neither active nor suspended, nor \"incoming only\"",
                        row.text(STATUS)
                    ),
                ));
            }
        };
        let until = text(PAID_UNTIL)
            .filter(|own| *own != "-")
            .map(|own| dates::end(own, self.order, &self.config.node.timezone));
        let paid_until =
            until.transpose().map_err(|cause| row.bad(PAID_UNTIL, in_own_words(cause)))?;
        if kind.is_none() && text(REASON).is_some() {
            self.warn(
                row,
                "reason",
                "the account is not suspended, so its reason is not read".into(),
            );
        }
        Ok(AccountRow {
            line: row.line,
            plan: text(PLAN).map(String::from),
            id: row.text(ID).parse().map_err(|cause| row.error(cause))?,
            profile: profile.checked().map_err(|cause| row.error(cause))?,
            balance: self
                .amount(row, BALANCE)?
                .ok_or_else(|| row.bad(BALANCE, "is empty; write 0 if there is none"))?,
            paid_until,
            suspension: kind.map(|kind| Suspension {
                kind,
                reason: text(REASON).map(String::from),
                is_for_fraud: false,
            }),
            bundles: self.bundles(row)?,
        })
    }
}

/// Of a date that cannot be read. A list of accounts has no options.
fn in_own_words(cause: String) -> String {
    cause.replace("set the option \"dates\" to dmy or mdy", "write it like 2026-03-01")
}

/// Splits a cell at spaces, commas, semicolons and bars. A number that starts with `+` may have
/// spaces inside, and a URI may have parameters.
fn identities(cell: &str) -> std::result::Result<Vec<Identity>, String> {
    check_not_scientific(cell)?;
    let digits = |text: &str| text.bytes().filter(u8::is_ascii_digit).count();
    let is_bare =
        |word: &str| word.chars().all(|letter| letter.is_ascii_digit() || "-()".contains(letter));
    let mut groups = cell.trim_start_matches('+').split(',');
    let is_group = |own: &str| own.len() <= 3 && digits(own) == own.len();
    if cell.matches(',').count() > 1
        && groups.next().is_some_and(is_group)
        && groups.all(|own| own.len() == 3 && is_group(own))
    {
        return Err(format!(
            "{cell:?} could be one number with its thousands marked; write it without commas, or put | between several"
        ));
    }
    // In +41 (0)79, the 0 is dialled only at home.
    let cell =
        if cell.contains('+') || cell.starts_with("00") { &cell.replace("(0)", "") } else { cell };
    let mut written: Vec<String> = Vec::new();
    for part in cell.trim_start_matches('\'').split([',', ';', '|', '\n']) {
        let is_parameter = !part.contains(':') && part.contains('=');
        let first = written.len();
        for word in part.split_whitespace().filter(|_| !is_parameter || first == 0) {
            match written[first..].last_mut() {
                Some(number) if is_bare(word) && digits(number) + digits(word) <= NUMBER_DIGITS => {
                    if !number.contains('+') && !number.starts_with('0') {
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
        if text.split_once('.').is_some_and(|(whole, rest)| {
            is_bare(whole.trim_start_matches('+')) && rest.bytes().all(|own| own == b'0')
        }) {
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
