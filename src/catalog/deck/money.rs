//! A deck's prices, brought to VU for the deck's own amount of usage.

use rust_decimal::Decimal;

use super::headings::{Heading, Meaning};
use super::layout::Layout;
use super::looks::is_blank;
use super::options::Role;
use super::{Findings, Setting};
use crate::catalog::currencies::{self, Denomination, Unconverted};
use crate::catalog::numbers::{self, DecimalMark};
use crate::catalog::sheet::{Row, Sheet};
use crate::files::{FileError, Result};
use crate::model::{Amount, Unit, UnitPrice, Units};

/// A numerator and a denominator. `None` is 1.
type Factor = Option<(Decimal, Decimal)>;

pub(super) struct Money<'a> {
    setting: Setting<'a>,
    layout: &'a Layout,
    mark: Option<DecimalMark>,
    /// What the option `currency` says, and what the text around the table does.
    chosen: Denomination,
    titled: Denomination,
    titled_per: Option<(Unit, Units)>,
    /// By a column's role, its cell's sign and its row's currency.
    factors: Vec<((Role, String, String), Factor)>,
}

/// The currency that a title or a note gives for the prices.
pub(super) fn named_in(cells: &[String], setting: Setting<'_>) -> Denomination {
    let text = cells.join(" ");
    let is_about_prices = ["currency", "rate", "price", "tarif", "cents"]
        .iter()
        .any(|own| text.to_lowercase().contains(own));
    let named = Denomination::named_by(&text, setting.config.node.currency);
    let is_common = named
        .currency
        .is_some_and(|own| currencies::COMMON.contains(&own) && text.contains(own.code()));
    Some(named).filter(|own| (is_about_prices || is_common) && !own.is_vu).unwrap_or_default()
}

impl<'a> Money<'a> {
    pub(super) fn new(sheet: &Sheet, layout: &'a Layout, setting: Setting<'a>) -> Result<Self> {
        let (options, currency) = (setting.options, setting.config.node.currency);
        let columns = layout.columns.iter().enumerate();
        let places: Vec<_> =
            columns.filter(|own| own.1.role.is_some_and(Role::is_money)).map(|own| own.0).collect();
        let proven_by = |cell: &str| DecimalMark::proven_by(currencies::split(cell).0.trim());
        let mark = options
            .decimal
            .map_or_else(|| sheet.find_at(&places, proven_by), |own| Ok(Some(own)))?;
        let chosen =
            options.currency.as_ref().map(|text| (text, Denomination::named_by(text, currency)));
        if let Some((text, _)) = chosen.filter(|(_, named)| !named.is_named()) {
            let cause =
                format!("the currency {text:?} is not one like \"EUR\", \"EUR cent\" or \"VU\"");
            return Err(FileError::new(setting.path, cause));
        }
        let mut titled = layout.titles.iter().map(|cells| named_in(cells, setting));
        Ok(Self {
            setting,
            layout,
            mark,
            chosen: chosen.map(|(_, named)| named).unwrap_or_default(),
            titled: titled.find(|own| own.is_named()).unwrap_or(setting.inherited),
            titled_per: (layout
                .titles
                .iter()
                .map(|cells| Heading::new(&cells.join(" "), currency)))
            .find_map(|own| {
                own.per.filter(|_| own.has(&[Meaning::Price]) && own.has(&[Meaning::Per]))
            }),
            factors: Vec::new(),
        })
    }

    /// What the file says that its rates are in.
    pub(super) fn named(&self) -> Denomination {
        self.denomination(
            (
                Role::Rate,
                self.factors.first().map_or("", |own| &own.0.1),
                self.factors.first().map_or("", |own| &own.0.2),
            ),
            &mut Findings::default(),
        )
    }

    /// Whether a price has been changed on its way to VU.
    pub(super) fn has_converted(&self) -> bool {
        self.factors.iter().any(|(_, factor)| factor.is_some())
    }

    /// Whether nothing has said which currency the prices are in.
    pub(super) fn is_unnamed(&self) -> bool {
        let mut headings = self.layout.columns.iter().map(|own| own.heading.denomination);
        !self.chosen.is_named()
            && !self.titled.is_named()
            && !headings.any(Denomination::is_named)
            && self.factors.iter().all(|((_, sign, named), _)| sign.is_empty() && named.is_empty())
    }

    /// The usage that a column's heading gives its prices for, unless the options say.
    pub(super) fn per(&self, role: Role) -> Option<Units> {
        let rate = self.layout.heading(Role::Rate).or(self.layout.heading(Role::Interstate));
        let (unit, per) =
            self.layout.heading(role).and_then(|own| own.per).or(rate?.per).or(self.titled_per)?;
        (unit == self.setting.unit && self.setting.options.per.is_none()).then_some(per)
    }

    fn denomination(
        &self,
        (role, sign, named): (Role, &str, &str),
        findings: &mut Findings,
    ) -> Denomination {
        let of = |text| Denomination::named_by(text, self.setting.config.node.currency);
        let heading =
            |role| self.layout.heading(role).map(|own| own.denomination).unwrap_or_default();
        let (own, rate) = (of(sign).or(of(named)).or(heading(role)), heading(Role::Rate));
        let is_unsure = role == Role::Startup && rate.is_hundredths && !own.is_named();
        let has_ppm =
            self.layout.heading(role).is_some_and(|own| own.text.to_lowercase().contains("ppm"));
        if has_ppm
            && !self.chosen.is_named()
            && self.setting.config.node.currency.real() == Some(iso_currency::Currency::GBP)
        {
            findings.doubt("ppm may be pence or pounds; add currency = \"GBP pence\" to the deck, or currency = \"GBP\"".into());
        }
        if is_unsure && !self.chosen.is_named() {
            findings.doubt(format!(
                "the rates are in {rate}, but the fees do not say; add their unit to their heading, or currency = \"{rate}\" for both"
            ));
        }
        let said = own
            .or(Denomination { is_hundredths: rate.is_hundredths && !is_unsure, ..rate })
            .or(self.titled);
        if self.chosen.currency.zip(said.currency).is_some_and(|(chosen, said)| chosen != said)
            && sign != "$"
        {
            findings.doubt(format!(
                "the file has prices in {said}, but the catalog says {}",
                self.chosen
            ));
        }
        let is_hundredths = self.chosen.is_hundredths || said.is_hundredths;
        Denomination { is_hundredths, ..self.chosen.or(said) }
    }

    /// What is in doubt stays as it is.
    pub(super) fn worth(&self, named: Denomination, findings: &mut Findings) -> (Decimal, Decimal) {
        let Setting { options, config, .. } = self.setting;
        let exchange = |foreign: iso_currency::Currency| {
            let mut rates = options.exchange.iter();
            rates
                .find(|(code, _)| code.eq_ignore_ascii_case(foreign.code()))
                .map(|(_, worth)| worth.0)
        };
        named.in_vu(config.node.currency, exchange).unwrap_or_else(|why| {
            let as_they_are = "or currency = \"VU\" to take the numbers as they are";
            match why {
                Unconverted::Foreign(foreign) => findings.doubt(format!(
                    "the prices are in {named}, and a VU is {}; add exchange = {{ {} = \"…\" }} to the deck with what one is worth in your currency, {as_they_are}",
                    config.node.currency.describe(Amount::ONE),
                    foreign.code()
                )),
                Unconverted::NoCurrency if named.is_hundredths => findings.doubt(format!(
                    "the prices are in {named}, and a VU has no worth; give [node] a currency, {as_they_are}"
                )),
                Unconverted::NoCurrency => findings.warn(format!(
                    "one {named} is taken as one VU; give [node] a currency to have it converted, or the deck currency = \"VU\""
                )),
            }
            (Decimal::ONE, Decimal::ONE)
        })
    }

    fn factor(&mut self, key: (Role, &str, &str), findings: &mut Findings) -> Factor {
        let is_it =
            |(role, sign, named): &(Role, String, String)| (*role, &**sign, &**named) == key;
        if let Some((_, factor)) = self.factors.iter().find(|(own, _)| is_it(own)) {
            return *factor;
        }
        let Setting { options, unit, .. } = self.setting;
        let (mut times, mut by) = self.worth(self.denomination(key, findings), findings);
        times *= options.markup.map_or(Decimal::ONE, |markup| markup.0);
        if let Some(per) = self.per(key.0).filter(|_| key.0 != Role::Startup) {
            (times, by) =
                (times.saturating_mul(options.per(unit).0.into()), by.saturating_mul(per.0.into()));
        }
        let factor = (times != by).then_some((times, by));
        self.factors.truncate(63);
        self.factors.push(((key.0, key.1.into(), key.2.into()), factor));
        factor
    }

    /// `None` if the row has none in that role.
    pub(super) fn price(
        &mut self,
        row: &Row<'_>,
        role: Role,
        findings: &mut Findings,
    ) -> Result<Option<UnitPrice>> {
        let cell = |role| self.layout.place(role).map_or("", |place| row.cell(place));
        let bad = |cause: String| row.error(format!("the {} {cause}", role.name()));
        let (text, named) = (cell(role), cell(Role::Currency));
        let is_by_minute =
            self.per(role).unwrap_or(self.setting.options.per(self.setting.unit)) == Units(60);
        let text = text.strip_suffix("/min").filter(|_| is_by_minute).unwrap_or(text).trim_end();
        if is_blank(text) {
            return Ok(None);
        }
        let is_currency =
            |text| Denomination::named_by(text, self.setting.config.node.currency).is_named();
        let is_known = |sign, named| {
            self.factors.iter().any(|((_, own, other), _)| own == sign && other == named)
        };
        let (number, sign) = match currencies::split(text) {
            _ if text.eq_ignore_ascii_case("free") => ("0", ""),
            (number, sign) if sign.is_empty() || is_known(sign, named) => (number.trim(), sign),
            (number, sign) if !sign.contains('/') && !sign.contains("per") && is_currency(sign) => {
                (number.trim(), sign)
            }
            _ => (text, ""),
        };
        if !named.is_empty() && !is_known(sign, named) && !is_currency(named) {
            return Err(row.error(format!("the currency {named:?} is not a code like EUR")));
        }
        let value = numbers::decimal(number, self.mark, self.layout.delimiter).map_err(bad)?;
        if value < Decimal::ZERO {
            return Err(bad(format!("{number} is negative, and must not be")));
        }
        let value = match self.factor((role, sign, named), findings) {
            Some((times, by)) => value.checked_mul(times).and_then(|value| value.checked_div(by)),
            None => Some(value),
        };
        let price = value.and_then(UnitPrice::of_decimal);
        price
            .map(Some)
            .ok_or_else(|| bad(format!("{text:?} is over the limit of {} VU", Amount::MAX)))
    }
}
