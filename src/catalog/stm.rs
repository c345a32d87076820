//! A Service Tariff Map, in the XML of the single-funding-point architecture.

use std::path::Path;

use super::slips;
use super::source::Source;
use super::values::Count;
use super::xml::{Document, Element};
use crate::files::Result;
use crate::model::{Numbering, Unit};
use crate::rating::{Coverage, Rate, TariffMap};

pub(super) fn read(source: Source<'_>, path: &Path) -> Result<TariffMap> {
    map(Document::read(source, path, "stm")?.root())
}

/// The map in the body of a request, and the document as text.
pub(crate) fn parse_tariff_map(bytes: &[u8]) -> Result<(TariffMap, String)> {
    let document = Document::parse(Path::new("the tariff map"), bytes, "stm")?;
    Ok((map(document.root())?, document.text))
}

/// Why a map for these destinations and sites would hardly ever apply.
pub(crate) fn idle_coverage(coverage: &Coverage, numbering: &Numbering) -> Option<String> {
    slips::in_match(&coverage.as_match(), numbering)
}

fn map(stm: Element<'_>) -> Result<TariffMap> {
    stm.only(&["startup", "termination", "event", "rate", "minbalance"], &[])?;
    let event = stm.price("event")?;
    stm.needs("a <rate> or an <event>", stm.child("rate")?.map(drop).or(event.map(drop)))?;
    Ok(TariffMap {
        startup: stm.price("startup")?.unwrap_or_default(),
        termination: stm.price("termination")?.unwrap_or_default(),
        minbalance: stm.price("minbalance")?.unwrap_or_default(),
        event: event.unwrap_or_default(),
        rate: stm.child("rate")?.map(rate).transpose()?.flatten(),
    })
}

/// `None` for nothing per nothing, which is how a map for events fills the element in.
fn rate(rate: Element<'_>) -> Result<Option<(Unit, Rate)>> {
    let price =
        rate.only(&["value", "sec", "octets"], &[])?.needs("a <value>", rate.price("value")?)?;
    if price.is_zero() && rate.child("sec")?.is_some_and(|per| per.text() == "0") {
        return Ok(None);
    }
    match (rate.value::<Count>("sec")?, rate.value::<Count>("octets")?) {
        (Some(per), None) => Ok(Some((Unit::Second, Rate::each(price, per.0)))),
        (None, Some(per)) => Ok(Some((Unit::Octet, Rate::each(price, per.0)))),
        _ => rate.needs("either <sec> or <octets>", None),
    }
}

pub(super) fn write_tariff_map(map: &TariffMap) -> String {
    let TariffMap { startup, termination, minbalance, event, rate } = map;
    let rate = rate.map(|(unit, Rate { price, per, .. })| {
        let tag = if unit == Unit::Octet { "octets" } else { "sec" };
        format!("  <rate><value>{price}</value><{tag}>{per}</{tag}></rate>\n")
    });
    format!(
        "<stm>\n  <startup>{startup}</startup>\n  <termination>{termination}</termination>\n  \
         <event>{event}</event>\n{}  <minbalance>{minbalance}</minbalance>\n</stm>\n",
        rate.unwrap_or_default()
    )
}
