//! The crate's modules without their tests, and the module to which each path in them leads.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The words of a path. That of a module starts below `crate`.
pub(super) type Path = Vec<String>;

#[derive(Default)]
pub(super) struct Module {
    /// Every path that it writes, in a `use` or in its code. A lone word is a path too.
    pub(super) paths: BTreeSet<Path>,
    imports: BTreeMap<String, Path>,
    globs: Vec<Path>,
    defines: BTreeSet<String>,
}

pub(super) struct Source {
    pub(super) modules: BTreeMap<Path, Module>,
}

/// Gives the text of a file under `src/`, if there is one.
type Read<'a> = &'a dyn Fn(&str) -> Option<String>;

impl Source {
    /// Follows the `mod` items from `lib.rs`, but none under `#[cfg(test)]`.
    pub(super) fn read(read: Read) -> Self {
        let mut source = Self { modules: BTreeMap::new() };
        source.add(&[], read("lib.rs").unwrap().parse().unwrap(), read);
        source
    }

    fn add(&mut self, at: &[String], code: TokenStream, read: Read) {
        let (mut module, mut children) = (Module::default(), Vec::new());
        module.scan(code, true, &mut children);
        self.modules.insert(at.into(), module);
        for (name, body) in children {
            let child = [at, &[name]].concat();
            let body = body.unwrap_or_else(|| {
                let stem = child.join("/");
                let text = read(&format!("{stem}.rs")).or_else(|| read(&format!("{stem}/mod.rs")));
                text.unwrap_or_else(|| panic!("{stem} has no file")).parse().unwrap()
            });
            self.add(&child, body, read);
        }
    }

    /// The module that defines what `path` means in the module `from`, through any re-exports.
    /// There is none for other crates and for variables.
    pub(super) fn resolve(&self, from: &[String], path: &[String]) -> Option<Path> {
        self.follow(from, path, &mut BTreeSet::new())
    }

    /// `seen` has the imports already taken, since `use anyhow::anyhow` would lead to itself.
    fn follow(&self, from: &[String], path: &[String], seen: &mut BTreeSet<Path>) -> Option<Path> {
        let (word, rest) = path.split_first()?;
        let (module, child) = (&self.modules[from], [from, &path[..1]].concat());
        // A function may have the name of its module.
        let is_item = rest.is_empty() && module.imports.contains_key(word);
        let next = match word.as_str() {
            "crate" => Vec::new(),
            "self" => from.into(),
            "super" => from.split_last()?.1.into(),
            _ if self.modules.contains_key(&child) && !is_item => child,
            _ if module.defines.contains(word) => return Some(from.into()),
            _ if !seen.insert(child) => return None,
            _ => {
                return match module.imports.get(word) {
                    Some(import) => self.follow(from, &[import, rest].concat(), seen),
                    None => module.globs.iter().find_map(|glob| {
                        let found = self.resolve_glob(from, glob)?;
                        self.follow(&found, path, seen)
                    }),
                };
            }
        };
        // A macro may define a name where we do not see it.
        let is_unseen = |word| !self.modules[&next].imports.contains_key(word);
        match rest.first() {
            Some(word) => self.follow(&next, rest, seen).or(is_unseen(word).then_some(next)),
            None => Some(next),
        }
    }

    fn resolve_glob(&self, from: &[String], glob: &[String]) -> Option<Path> {
        let first = &glob[0];
        let is_ours = ["crate", "self", "super"].contains(&first.as_str())
            || self.modules.contains_key(&[from, &glob[..1]].concat());
        is_ours.then(|| self.resolve(from, glob))?
    }
}

impl Module {
    /// `children` gets each `mod`, with its body unless that is in a file.
    fn scan(
        &mut self,
        code: TokenStream,
        is_top: bool,
        children: &mut Vec<(String, Option<TokenStream>)>,
    ) {
        const DEFINING: [&str; 7] = ["const", "enum", "fn", "static", "struct", "trait", "type"];
        let tokens = Vec::from_iter(code);
        let mut rest = tokens.as_slice();
        while let [first, after @ ..] = rest {
            rest = match (first, after) {
                (_, [TokenTree::Group(attribute), item @ ..])
                    if is(first, "#")
                        && attribute.to_string().replace(' ', "") == "[cfg(test)]" =>
                {
                    after_item(item)
                }
                (_, [TokenTree::Ident(name), body, after @ ..]) if is(first, "mod") => {
                    let body = if let TokenTree::Group(body) = body { Some(body) } else { None };
                    children.push((name.to_string(), body.map(|body| body.stream())));
                    after
                }
                (_, [next, ..]) if is(first, "use") && !is(next, "<") => {
                    let end = after.iter().position(|token| is(token, ";")).unwrap();
                    self.import(Vec::new(), &after[..end]);
                    &after[end..]
                }
                (_, [TokenTree::Ident(name), ..])
                    if is_top && DEFINING.iter().any(|word| is(first, word)) =>
                {
                    self.defines.insert(name.to_string());
                    after
                }
                (TokenTree::Ident(word), mut after) => {
                    let mut path = vec![word.to_string()];
                    while let [one, two, TokenTree::Ident(word), more @ ..] = after
                        && is(one, ":")
                        && is(two, ":")
                    {
                        path.push(word.to_string());
                        after = more;
                    }
                    self.paths.insert(path);
                    after
                }
                (TokenTree::Group(group), _) => {
                    self.scan(group.stream(), false, children);
                    after
                }
                (TokenTree::Literal(literal), _) => {
                    // As in `#[serde(with = "super::time")]`.
                    let text = literal.to_string();
                    if text.starts_with("\"super::") || text.starts_with("\"crate::") {
                        self.paths
                            .insert(text.trim_matches('"').split("::").map(Into::into).collect());
                    }
                    after
                }
                (TokenTree::Punct(_), _) => after,
            };
        }
    }

    /// Reads what follows `path` in a `use`.
    fn import(&mut self, mut path: Path, tree: &[TokenTree]) {
        let mut words = tree.iter().filter(|token| !is(token, ":"));
        let mut alias = None;
        while let Some(token) = words.next() {
            match token {
                TokenTree::Group(group) => {
                    let branches = Vec::from_iter(group.stream());
                    for branch in branches.split(|token| is(token, ",")) {
                        if !branch.is_empty() {
                            self.import(path.clone(), branch);
                        }
                    }
                    return;
                }
                _ if is(token, "*") => {
                    self.paths.insert(path.clone());
                    return self.globs.push(path);
                }
                _ if is(token, "as") => alias = words.next().map(ToString::to_string),
                _ if is(token, "self") && !path.is_empty() => {}
                _ => path.push(token.to_string()),
            }
        }
        self.imports.insert(alias.unwrap_or_else(|| path[path.len() - 1].clone()), path.clone());
        self.paths.insert(path);
    }

    /// Its paths, with an imported first word spelled out: `fs::read` is `std::fs::read`.
    pub(super) fn full_paths(&self) -> impl Iterator<Item = Path> {
        self.paths.iter().map(|path| match self.imports.get(&path[0]) {
            Some(import) => [import, &path[1..]].concat(),
            None => path.clone(),
        })
    }
}

fn is(token: &TokenTree, text: &str) -> bool {
    match token {
        TokenTree::Ident(word) => word == text,
        TokenTree::Punct(mark) => text.chars().eq([mark.as_char()]),
        _ => false,
    }
}

/// What follows the item, statement or field that `tokens` start with.
fn after_item(tokens: &[TokenTree]) -> &[TokenTree] {
    let mut has_generics = false;
    let end = tokens.iter().position(|token| {
        has_generics |= is(token, "fn") || is(token, "impl") || is(token, "struct");
        matches!(token, TokenTree::Group(body) if body.delimiter() == Delimiter::Brace)
            || is(token, ";")
            || (is(token, ",") && !has_generics)
    });
    end.map_or(&[], |end| &tokens[end + 1..])
}
