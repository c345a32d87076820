//! How one catalog differs from another, in words.

use std::collections::{BTreeMap, BTreeSet};

use super::Catalog;
use super::revision::Comparison;
use crate::model::Time;

const LINES: usize = 100;
const VALUE_CHARS: usize = 120;

/// The keys of each item, such as `tariff "voice"`, as they are written.
pub(super) type Items = BTreeMap<String, toml::Table>;

pub(super) fn add_items(items: &mut Items, file: toml::Table) {
    for (kind, value) in file {
        match value {
            toml::Value::Array(all) => {
                let tables = all.into_iter().filter_map(|own| toml::Table::try_from(own).ok());
                items.extend(
                    tables.filter_map(|own| Some((format!("{kind} {}", own.get("id")?), own))),
                );
            }
            toml::Value::Table(table) => _ = items.insert(kind, table),
            _ => {}
        }
    }
}

fn shown(value: Option<&toml::Value>) -> String {
    let text = value.map_or("not set".into(), |own| own.to_string().replace('\n', " "));
    let rest = if text.chars().count() > VALUE_CHARS { "…" } else { "" };
    text.chars().take(VALUE_CHARS).chain(rest.chars()).collect()
}

impl Catalog {
    pub(crate) fn changes_since(&self, old: &Self, now: Time) -> Vec<String> {
        let mut lines = Vec::new();
        for name in old.items.keys().chain(self.items.keys()).collect::<BTreeSet<_>>() {
            let (Some(old), Some(new)) = (old.items.get(name), self.items.get(name)) else {
                lines.push(format!(
                    "{name} is {}",
                    if old.items.contains_key(name) { "removed" } else { "added" }
                ));
                continue;
            };
            for key in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
                let [old, new] = [old, new].map(|own| own.get(key));
                lines.extend(
                    (old != new).then(|| {
                        format!("{name}: {key} was {}, and is {}", shown(old), shown(new))
                    }),
                );
            }
        }
        let order = |one: &Self, other: &Self| -> Vec<String> {
            let ids = one.prices.services.iter().map(|own| own.id.clone());
            ids.filter(|id| other.prices.services.iter().any(|own| own.id == *id)).collect()
        };
        lines.extend(
            (order(old, self) != order(self, old))
                .then(|| "the services are in another order".into()),
        );
        for (user, new) in self
            .decks
            .iter()
            .zip(&self.prices.decks)
            .flat_map(|(own, deck)| own.uses.iter().map(move |user| (user, deck)))
        {
            let words = old
                .deck_of(user)
                .and_then(|old| Comparison::of_decks(user, [old, new], now).in_words());
            lines.extend(words.map(|words| format!("the deck of {user}: {words}")));
        }
        let documents = self.files.iter().filter(|(path, _)| self.documents.contains(path));
        let changed =
            documents.filter(|(path, new)| old.files.get(*path).is_some_and(|old| old != *new));
        lines.extend(changed.map(|(path, _)| format!("{} has changed", path.display())));
        if lines.len() > LINES {
            let more = lines.drain(LINES..).count();
            lines.push(format!("and {more} more"));
        }
        lines
    }
}
