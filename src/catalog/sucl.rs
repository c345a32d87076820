//! Service Usage Constraints and Limits, in the XML of the single-funding-point architecture.

use std::num::NonZeroU16;
use std::path::Path;

use quick_xml::escape::escape;

use super::xml::{Document, Element};
use crate::balance::{Discount, Overdraft, PeriodLimit, UsageLimits};
use crate::files::{Result, suggest};
use crate::model::{Amount, Time, limits};
use crate::rating::PriceList;

/// Services, discounts or domains in one document.
const ENTRIES: usize = 64;

pub(crate) fn parse_usage_limits(name: &Path, bytes: &[u8]) -> Result<UsageLimits> {
    let document = Document::parse(name, bytes, "sucl")?;
    let sucl = document.root().only(&["service", "maxunit", "discount", "negative"], &[])?;
    let services = entries(sucl, "service", |service| name_of(service.only(&[], &[])?))?;
    let mut limits = UsageLimits {
        services: services.into_iter().collect::<Option<_>>().unwrap_or_default(),
        discounts: entries(sucl, "discount", discount)?,
        overdrafts: sucl.child("negative")?.map(overdrafts).transpose()?.unwrap_or_default(),
        ..UsageLimits::default()
    };
    for (index, (element, discount)) in sucl.children("discount").zip(&limits.discounts).enumerate()
    {
        if limits.discounts[..index]
            .iter()
            .any(|other| (&other.domain, &other.service) == (&discount.domain, &discount.service))
        {
            return Err(
                element.error("there is another discount for the same domain and type of service")
            );
        }
    }
    let periods = sucl.children("maxunit").flat_map(|most| most.children("period"));
    let mut parents = [sucl]
        .into_iter()
        .chain(sucl.children("maxunit"))
        .chain(periods)
        .chain(sucl.children("discount"));
    if let Some(parent) = parents.find(|own| !own.text().is_empty()) {
        let cause = format!(
            "the text {:?} stands outside any limit; write one like <maxunit><session>5</session></maxunit>",
            parent.text()
        );
        return Err(parent.error(cause));
    }
    if let Some(most) = sucl.child("maxunit")? {
        most.only(&["session", "event", "period"], &[])?;
        (limits.session, limits.event) = (most.price("session")?, most.price("event")?);
        limits.period = most.child("period")?.map(period).transpose()?;
    }
    Ok(limits)
}

/// A warning for each of the names that is neither a service's id nor its type.
pub(crate) fn unknown_services<'a>(
    names: impl IntoIterator<Item = &'a String>,
    prices: &PriceList,
) -> Vec<String> {
    let known = || {
        prices
            .services
            .iter()
            .flat_map(|own| own.kind.iter().chain([&own.id]))
            .map(String::as_str)
            .chain(["payments", "roaming"])
    };
    // A partner's services have names that we do not know.
    let unknown = names.into_iter().filter(|name| known().all(|own| own != *name)).map(|name| {
        let hint = if name.contains([',', ';', ' ']) {
            "; give each its own element".into()
        } else {
            suggest(name, known())
        };
        format!("no service here has the id or the type {name:?}{hint}")
    });
    unknown.collect()
}

/// Why parts of a document would have no effect.
pub(crate) fn idle_limits(
    limits: &UsageLimits,
    prices: &PriceList,
    is_domain: impl Fn(&str) -> bool,
) -> Vec<String> {
    let services =
        limits.services.iter().chain(limits.discounts.iter().flat_map(|own| &own.service));
    let domains = limits
        .discounts
        .iter()
        .flat_map(|own| &own.domain)
        .chain(limits.overdrafts.iter().flat_map(|own| &own.domain));
    let strangers = domains
        .filter(|own| !is_domain(own))
        .map(|own| format!("the domain {own:?} is neither ours nor a partner's"));
    let is_empty =
        *limits == UsageLimits { services: limits.services.clone(), ..UsageLimits::default() };
    let empty = is_empty.then(|| {
        "the document has no limit, discount or overdraft; it only takes the place of a group's"
            .into()
    });
    unknown_services(services, prices).into_iter().chain(strangers).chain(empty).collect()
}

fn entries<'a, T>(
    parent: Element<'a>,
    name: &'a str,
    read: impl Fn(Element<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    match parent.children(name).nth(ENTRIES) {
        Some(one_too_many) => {
            Err(one_too_many.error(format!("there are more than {ENTRIES} of <{name}>")))
        }
        None => parent.children(name).map(read).collect(),
    }
}

/// `None` for "all".
fn name_of(element: Element<'_>) -> Result<Option<String>> {
    let name = Some(element.text()).filter(|name| (1..=limits::TEXT_BYTES).contains(&name.len()));
    let name = element
        .needs(&format!("\"all\", or a name of up to {} bytes", limits::TEXT_BYTES), name)?;
    Ok((!name.eq_ignore_ascii_case("all")).then(|| name.to_owned()))
}

fn period(period: Element<'_>) -> Result<PeriodLimit> {
    period.only(&["days", "limit", "used"], &[])?;
    Ok(PeriodLimit {
        days: period.needs("<days>", period.value::<NonZeroU16>("days")?)?.get(),
        limit: period.needs("a <limit>", period.price("limit")?)?,
        used: period.price("used")?,
        since: Time::default(),
    })
}

fn discount(discount: Element<'_>) -> Result<Discount> {
    discount.only(&["domain", "tos", "percent"], &[])?;
    let name = |name| {
        Ok(discount.child(name)?.map(|child| name_of(child.only(&[], &[])?)).transpose()?.flatten())
    };
    Ok(Discount {
        domain: name("domain")?,
        service: name("tos")?,
        percent: discount.needs("a <percent>", discount.value("percent")?)?,
    })
}

/// The element's own text says yes or no, and each domain's its name, around their children.
fn overdrafts(negative: Element<'_>) -> Result<Vec<Overdraft>> {
    let overdrafts = entries(negative.only(&["domain"], &[])?, "domain", |domain| {
        let amount: Amount =
            domain.only(&["amount"], &[])?.needs("an <amount>", domain.value("amount")?)?;
        Ok(Overdraft { domain: name_of(domain)?, depth: amount.max(-amount) })
    })?;
    match negative.text().to_lowercase().as_str() {
        "no" => Ok(Vec::new()),
        "yes" => negative.needs(
            "a <domain> with an <amount>, to say how far",
            (!overdrafts.is_empty()).then_some(overdrafts),
        ),
        _ => negative.needs("\"yes\" or \"no\"", None),
    }
}

/// The document, with what has been `used` in the running period if that is known.
pub(crate) fn write_usage_limits(limits: &UsageLimits, used: Option<Amount>) -> String {
    let name = |name: Option<&String>| escape(name.map_or("all", String::as_str)).into_owned();
    let amount = |tag: &str, amount: Option<Amount>| {
        amount.map(|amount| format!("<{tag}>{amount}</{tag}>")).unwrap_or_default()
    };
    let services =
        limits.services.iter().map(Some).chain(limits.services.is_empty().then_some(None));
    let mut lines: Vec<_> =
        services.map(|service| format!("<service>{}</service>", name(service))).collect();
    let period = limits.period.map(|period| {
        format!(
            "<period><days>{}</days><limit>{}</limit>{}</period>",
            period.days,
            period.limit,
            amount("used", used.or(period.used))
        )
    });
    lines.push(format!(
        "<maxunit>{}{}{}</maxunit>",
        amount("session", limits.session),
        amount("event", limits.event),
        period.unwrap_or_default()
    ));
    lines.extend(limits.discounts.iter().map(|Discount { domain, service, percent }| {
        format!(
            "<discount><domain>{}</domain><tos>{}</tos><percent>{percent}</percent></discount>",
            name(domain.as_ref()),
            name(service.as_ref())
        )
    }));
    let domains: String = (limits.overdrafts.iter())
        .map(|overdraft| {
            format!(
                "<domain>{}<amount>{}</amount></domain>",
                name(overdraft.domain.as_ref()),
                -overdraft.depth
            )
        })
        .collect();
    lines.push(format!(
        "<negative>{}{domains}</negative>",
        if domains.is_empty() { "no" } else { "yes" }
    ));
    format!("<?xml version=\"1.0\"?>\n<sucl>\n  {}\n</sucl>\n", lines.join("\n  "))
}
