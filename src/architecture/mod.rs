//! Holds the code to `docs/architecture.md`: which room may use which, no cycle between modules,
//! and no I/O in the core. A room is a folder of `src/`.

mod source;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;

use self::source::{Path, Source};

const CORE: [&str; 5] = ["aggregator", "balance", "ledger", "model", "rating"];
const NOT_IN_THE_CORE: [&str; 13] = [
    "host::clock",
    "tokio",
    "tokio_util",
    "rocksdb",
    "Rocks",
    "postgres",
    "backup",
    "std::fs",
    "std::net",
    "std::thread",
    "Instant::now",
    "SystemTime::now",
    "Timestamp::now",
];

fn project_file(path: &str) -> Option<String> {
    fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).ok()
}

fn tariffa() -> Source {
    Source::read(&|file| project_file(&format!("src/{file}")))
}

/// For each module, the siblings that it uses, each with one path that shows it. A folder uses
/// whatever its files use. What a `mod.rs` defines is nobody's sibling within its folder.
type Uses = BTreeMap<Path, BTreeMap<Path, String>>;

fn uses_of_siblings(source: &Source) -> Uses {
    let mut uses = Uses::new();
    for (from, module) in &source.modules {
        for path in &module.paths {
            let Some(to) = source.resolve(from, path) else { continue };
            if let Some(fork) = from.iter().zip(&to).position(|(from, to)| from != to) {
                let example = format!("{} uses {}", from.join("/"), path.join("::"));
                let used = uses.entry(from[..=fork].into()).or_default();
                used.entry(to[..=fork].into()).or_insert(example);
            }
        }
    }
    uses
}

/// The shortest way from a module back to itself, which starts with that module.
fn cycle_through<'a>(uses: &'a Uses, start: &'a Path) -> Option<Vec<&'a Path>> {
    let (mut ways, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(way) = ways.pop_front() {
        for next in uses.get(way[way.len() - 1]).into_iter().flat_map(BTreeMap::keys) {
            if next == start {
                return Some(way);
            } else if seen.insert(next) {
                ways.push_back([&way[..], &[next]].concat());
            }
        }
    }
    None
}

/// Each is a line like `a/x -> a/y -> a/x`, and then a line for each arrow.
fn cycles(source: &Source) -> BTreeSet<String> {
    let uses = uses_of_siblings(source);
    let cycles = uses.keys().filter_map(|start| cycle_through(&uses, start));
    let describe = |mut cycle: Vec<&Path>| {
        let first = (0..cycle.len()).min_by_key(|&place| cycle[place]).unwrap();
        cycle.rotate_left(first);
        cycle.push(cycle[0]);
        let names: Vec<_> = cycle.iter().map(|module| module.join("/")).collect();
        let arrows = cycle.windows(2).map(|arrow| format!("\n    {}", uses[arrow[0]][arrow[1]]));
        names.join(" -> ") + &arrows.collect::<String>()
    };
    cycles.map(describe).collect()
}

fn io_in_the_core(source: &Source) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for (name, module) in &source.modules {
        if name.first().is_some_and(|room| CORE.contains(&room.as_str())) {
            for path in module.full_paths().map(|path| format!("::{}::", path.join("::"))) {
                let banned =
                    NOT_IN_THE_CORE.iter().filter(|io| path.contains(&format!("::{io}::")));
                found.extend(banned.map(|io| format!("{} uses {io}", name.join("/"))));
            }
        }
    }
    found
}

fn assert_none(found: BTreeSet<String>) {
    assert!(found.is_empty(), "\n{}", Vec::from_iter(found).join("\n"));
}

#[test]
fn rooms_use_only_what_the_architecture_says() {
    let code = |cell: &str| cell.split('`').skip(1).step_by(2).map(String::from).collect();
    let page = project_file("docs/architecture.md").unwrap();
    let drawn: BTreeMap<String, BTreeSet<String>> = page
        .lines()
        .filter_map(|line| match Vec::from_iter(line.strip_prefix("| `")?.split('|'))[..] {
            [room, _, uses, _] => Some((room.trim_matches([' ', '`']).into(), code(uses))),
            _ => None,
        })
        .collect();
    let mut found = BTreeMap::<_, BTreeSet<_>>::new();
    for (name, module) in &tariffa().modules {
        let is_room = |name: &&String| project_file(&format!("src/{name}/mod.rs")).is_some();
        let Some(room) = name.first().filter(is_room) else { continue };
        let named = module.paths.iter().filter(|path| path[0] == "crate");
        let used = named.filter_map(|path| path.get(1)).filter(|used| {
            *used != room && (*used != "model" || room == "diameter" || room == "asterisk")
        });
        found.entry(room.clone()).or_default().extend(used.cloned());
    }
    assert_eq!(found, drawn);
}

#[test]
fn no_modules_use_each_other_in_a_cycle() {
    assert_none(cycles(&tariffa()));
}

#[test]
fn the_core_has_no_io_and_no_clock() {
    assert_none(io_in_the_core(&tariffa()));
}

/// A crate in which `model/b` uses `model/a`, and `model/sub/y` uses `model/sub/x`.
fn sample(a: &str, x: &str) -> Source {
    let files = BTreeMap::from([
        ("lib.rs", "mod model;"),
        (
            "model/mod.rs",
            "mod a; mod b; mod sub; pub use b::{B, B as Alias}; pub struct Shared(B);",
        ),
        ("model/a.rs", a),
        ("model/b.rs", "use super::{a::A, sub::Y}; pub struct B;"),
        ("model/sub/mod.rs", "mod x; mod y; pub use self::y::*;"),
        ("model/sub/x.rs", x),
        ("model/sub/y.rs", "use super::x::X; pub struct Y;"),
    ]);
    Source::read(&|file| files.get(file).map(|text| (*text).into()))
}

#[test]
fn a_cycle_is_found_however_it_is_written() {
    let found = |a, x| -> Vec<String> {
        let cycles = cycles(&sample(a, x));
        cycles.iter().map(|cycle| cycle.lines().next().unwrap().into()).collect()
    };
    for a in [
        "use super::B;",
        "use super::{Shared, b::{self}};",
        "use self::super::Alias;",
        "use crate::model::B as Other;",
        "use crate::model; fn f(_: model::B) {}",
        "use super::*; fn f(_: B) {}",
        "fn f() { println!(\"{}\", super::B::new()); }",
        "#[cfg(test)] mod tests; use super::B;",
    ] {
        assert_eq!(found(a, ""), ["model/a -> model/b -> model/a"], "{a}");
    }
    assert_eq!(found("", "use super::super::B;"), ["model/b -> model/sub -> model/b"]);
    assert_eq!(found("", "use super::Y;"), ["model/sub/x -> model/sub/y -> model/sub/x"]);
    for a in
        ["use super::Shared;", "// super::B", "#[cfg(test)] mod tests { use crate::model::B; }"]
    {
        assert!(found(a, "").is_empty(), "{a}");
    }
}

#[test]
fn io_is_found_however_it_is_written() {
    for (a, count) in [
        ("use std::{fmt, fs};", 1),
        ("#[tokio::main] async fn f() { jiff::Timestamp::now(); }", 2),
        ("use std::time::Instant as Clock; fn f() { Clock::now(); }", 1),
        ("#[cfg(test)] mod tests { use std::thread; }", 0),
    ] {
        assert_eq!(io_in_the_core(&sample(a, "")).len(), count, "{a}");
    }
}
