//! A `[[reseller]]` as it is written.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use super::composites::Known;
use crate::files::{FileError, Result, suggest};
use crate::model::{AccountId, Unit};
use crate::rating::{Reseller, ServiceTariffs};

/// Tariffs by the ids or types of their services.
type Written = BTreeMap<String, Spanned<String>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenReseller {
    pub(super) id: Spanned<String>,
    account: Spanned<AccountId>,
    #[serde(default)]
    wholesale: Written,
    #[serde(default)]
    retail: Written,
}

fn tariffs(
    written: &Written,
    Known { file, prices, tariff }: &Known<'_>,
    warnings: &mut Vec<FileError>,
) -> Result<ServiceTariffs> {
    let names = || prices.services.iter().flat_map(|own| own.kind.iter().chain([&own.id]));
    let mut all = Vec::new();
    for (name, id) in written {
        // Only a warning, since a service may register itself later.
        if names().all(|own| own != name) {
            let hint = suggest(name, names().map(String::as_str));
            warnings
                .push(file.error(id, format!("no service has the id or the type {name:?}{hint}")));
        }
        all.push((name.clone(), tariff(id)?));
    }
    Ok(ServiceTariffs(all))
}

impl WrittenReseller {
    pub(super) fn build(
        &self,
        known: &Known<'_>,
        warnings: &mut Vec<FileError>,
    ) -> Result<Reseller> {
        let (Known { file, prices, .. }, id, account) =
            (known, self.id.get_ref(), self.account.get_ref());
        if account.partner().is_some() {
            return Err(file.error(&self.account, "that account is kept for a partner"));
        }
        let (wholesale, retail) =
            (tariffs(&self.wholesale, known, warnings)?, tariffs(&self.retail, known, warnings)?);
        let units = |tariff: usize| {
            let own = &prices.tariffs[tariff];
            [own.unit].into_iter().chain(own.volume.map(|_| Unit::Octet))
        };
        let mut unlisted = Vec::new();
        for service in prices.services.iter().filter(|own| own.charged) {
            let sold: Vec<_> =
                retail.of(service).map_or_else(|| service.tariffs().collect(), |own| vec![own]);
            let Some(bought) = wholesale.of(service) else {
                unlisted.push(format!("{:?}", service.id));
                continue;
            };
            if sold
                .iter()
                .any(|&own| units(bought).any(|unit| units(own).all(|other| other != unit)))
            {
                let (tariff, service) = (&prices.tariffs[bought].id, &service.id);
                let cause = format!(
                    "the service {service:?} is not sold by the unit that its wholesale tariff {tariff:?} counts"
                );
                return Err(file.error(&self.id, cause));
            }
            if sold.iter().any(|&own| units(own).count() > units(bought).count()) {
                unlisted.push(format!("one of the two units of {:?}", service.id));
            }
        }
        if !unlisted.is_empty() {
            let cause = format!(
                "the reseller {id:?} has no wholesale tariff for {}, and pays nothing for that",
                unlisted.join(", ")
            );
            warnings.push(file.error(&self.id, cause));
        }
        Ok(Reseller { id: id.clone(), account: account.clone(), wholesale, retail })
    }
}
