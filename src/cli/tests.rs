//! The manual against the code: keys, examples, commands and links.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::*;

fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn files(path: &Path, extension: &str) -> Vec<(PathBuf, String)> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path(), extension)).collect(),
        Err(_) if path.extension().is_some_and(|found| found == extension) => {
            vec![(path.into(), fs::read_to_string(path).unwrap())]
        }
        Err(_) => Vec::new(),
    }
}

fn pages() -> Vec<(PathBuf, String)> {
    ["README.md", "CONTRIBUTING.md", "docs"]
        .iter()
        .flat_map(|path| files(&project(path), "md"))
        .collect()
}

fn between<'a>(text: &'a str, mark: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(mark).skip(1).step_by(2)
}

/// The rows of a page's tables that start with code, as cells.
fn rows(page: &str) -> Vec<Vec<String>> {
    let text = fs::read_to_string(project(page)).unwrap();
    text.lines()
        .filter(|line| line.starts_with("| `"))
        .map(|line| line.split('|').skip(1).map(String::from).collect())
        .collect()
}

/// The keys of a section, as the reader lists them when it meets an unknown one.
fn keys_in(section: &str) -> Vec<String> {
    let probe = |header: String| {
        let error = toml::from_str::<Config>(&format!("{header}\nzzz = 1")).unwrap_err();
        error
            .message()
            .strip_prefix("unknown field `zzz`")
            .map(|known| between(known, "`").map(String::from).collect())
    };
    let headers = if section.is_empty() {
        vec![String::new()]
    } else {
        vec![format!("[{section}]"), format!("[[{section}]]")]
    };
    let nested = section.rsplit_once('.').map(|(outer, _)| format!("[[{outer}]]\n[{section}]"));
    headers.into_iter().chain(nested).find_map(probe).unwrap_or_default()
}

fn all_keys(section: &str) -> Vec<String> {
    let below =
        |key: String| Some(all_keys(&key)).filter(|inner| !inner.is_empty()).unwrap_or(vec![key]);
    keys_in(section)
        .iter()
        .map(|key| format!("{section}.{key}").trim_start_matches('.').to_owned())
        .flat_map(below)
        .collect()
}

#[test]
fn the_reference_has_every_key_and_no_other() {
    let (mut undocumented, rows) =
        (BTreeSet::from_iter(all_keys("")), rows("docs/configuration.md"));
    assert!(undocumented.len() > 70);
    for row in &rows {
        for key in between(&row[0], "`") {
            let members = between(&row[2], "`")
                .filter(|member| undocumented.remove(&format!("{key}.{member}")))
                .count();
            assert!(members > 0 || undocumented.remove(key), "there is no key {key}");
        }
    }
    assert_eq!(undocumented, BTreeSet::new());
}

#[test]
fn each_example_of_a_configuration_is_read() {
    let (shipped, mut count): (toml::Table, _) =
        (fs::read_to_string(project("config/tariffa.toml")).unwrap().parse().unwrap(), 0);
    for (page, text) in pages() {
        for example in between(&text, "```").filter(|block| block.starts_with("toml")) {
            let (example, mut whole): (toml::Table, _) =
                (example.split_once('\n').unwrap().1.parse().unwrap(), shipped.clone());
            for (section, keys) in
                example.into_iter().filter(|(section, _)| keys_in("").contains(section))
            {
                whole
                    .entry(section)
                    .or_insert(toml::Table::new().into())
                    .as_table_mut()
                    .unwrap()
                    .extend(keys.as_table().unwrap().clone());
                count += 1;
            }
            toml::from_str::<Config>(&whole.to_string())
                .unwrap_or_else(|error| panic!("{}: {error}", page.display()));
        }
    }
    assert!(count > 5);
}

#[test]
fn each_command_in_the_manual_is_understood() {
    let mut count = 0;
    for (page, text) in pages() {
        for line in between(&text, "```")
            .flat_map(str::lines)
            .filter(|line| line.starts_with("tariffa ") && !line.contains(['$', '"', '\'', '\\']))
        {
            let words = line.split(['#', '&', '>', '|', ';']).next().unwrap().split_whitespace();
            // The files that a walk-through makes are not there.
            let error = Cli::try_parse_from(words).err().map(|error| error.to_string());
            assert!(
                error.as_ref().is_none_or(|error| error.contains("No such file")),
                "{}: {error:?}",
                page.display()
            );
            count += 1;
        }
    }
    assert!(count > 20);
}

#[test]
fn each_link_in_the_manual_leads_somewhere() {
    for (page, text) in pages() {
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            // The second is Asterisk's way to add to a section.
            .filter(|link| !link.starts_with("http") && !link.starts_with('+'))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{}: {link}", page.display());
            let target = fs::read_to_string(target).unwrap_or_default().to_lowercase();
            let mut headings = target.lines().filter(|line| line.starts_with('#')).map(|line| {
                line.trim_start_matches(['#', ' ']).replace(' ', "-").replace(['.', '?'], "")
            });
            assert!(
                anchor.is_empty() || headings.any(|heading| heading == anchor),
                "{}: {link}",
                page.display()
            );
        }
    }
}
