//! The catalog as it is written, by which two are compared.

use std::collections::BTreeMap;

/// The keys of each item, such as `tariff "voice"`, as they are written.
pub(super) type Items = BTreeMap<String, toml::Table>;

pub(super) fn add(items: &mut Items, file: toml::Table) {
    for (kind, value) in file {
        match value {
            toml::Value::Array(all) => {
                let tables = all.into_iter().filter_map(|own| own.as_table().cloned());
                items.extend(
                    tables.filter_map(|own| Some((format!("{kind} {}", own.get("id")?), own))),
                );
            }
            toml::Value::Table(table) => _ = items.insert(kind, table),
            _ => {}
        }
    }
}
