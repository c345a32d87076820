//! All accounts' ids, names and identities as one text, which is searched from end to end.
//!
//! A change adds a line and leaves the old one, so what is found must be checked against the store.

use std::collections::{BTreeSet, HashSet};

use memchr::{memchr, memmem, memrchr};

use crate::ledger::Listing;
use crate::model::{Sought, fold};

/// A line is the id, the text, and then tags for the reseller and the payer. No part has a control character.
const TEXT: u8 = 1;
const RESELLER: u8 = 2;
const PAYER: u8 = 3;
const END: u8 = b'\n';
const PIECE_BYTES: usize = 1 << 18;

#[derive(Default)]
pub(super) struct Index {
    /// In pieces, so that growing never needs room for a second copy.
    pieces: Vec<Vec<u8>>,
    count: usize,
    /// How many lines have taken the place of another.
    replaced: usize,
}

fn part(line: &[u8], after: Option<u8>) -> &[u8] {
    let start = after.map_or(0, |mark| memchr(mark, line).map_or(line.len(), |at| at + 1));
    line[start..].split(|own| *own < b' ').next().unwrap_or_default()
}

impl Index {
    pub(super) fn add(&mut self, Listing { id, text, reseller, payer, replaces }: Listing) {
        let (folded, mut line) = (fold(&id.to_string()), Vec::new());
        line.extend(id.as_ref().iter().chain(&[TEXT]).chain(text.as_bytes()));
        if folded.as_bytes() != id.as_ref() {
            line.extend([b' '].iter().chain(folded.as_bytes()));
        }
        line.extend(
            reseller
                .into_iter()
                .flat_map(|own| [RESELLER].into_iter().chain(fold(&own).into_bytes())),
        );
        line.extend(payer.iter().flat_map(|own| [PAYER].iter().chain(own.as_ref())));
        line.push(END);
        match self.pieces.last_mut().filter(|own| own.len() + line.len() <= PIECE_BYTES) {
            Some(last) => last.extend(line),
            None => {
                line.reserve_exact(PIECE_BYTES.saturating_sub(line.len()));
                self.pieces.push(line);
            }
        }
        (self.count, self.replaced) = (self.count + 1, self.replaced + usize::from(replaces));
    }

    pub(super) fn is_worn(&self) -> bool {
        self.replaced > 10_000 + self.count / 2
    }

    /// The lines that have `needle`.
    fn with<'a>(&'a self, needle: &[u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let finder = memmem::Finder::new(needle).into_owned();
        let (mut pieces, mut rest) = (self.pieces.iter(), &[][..]);
        std::iter::from_fn(move || {
            let at = loop {
                match finder.find(rest).filter(|at| *at < rest.len()) {
                    Some(at) => break at,
                    None => rest = pieces.next()?,
                }
            };
            let (start, end) = (
                memrchr(END, &rest[..at]).map_or(0, |own| own + 1),
                at + memchr(END, &rest[at..])?,
            );
            let line = &rest[start..end];
            rest = &rest[end + 1..];
            Some(line)
        })
    }

    /// Those of a reseller's customers, and of the accounts that these pay for.
    fn of_reseller(&self, reseller: &str) -> Vec<&[u8]> {
        let name = fold(reseller).into_bytes();
        let mut lines: Vec<_> = self
            .with(&[&[RESELLER], &name[..]].concat())
            .filter(|own| part(own, Some(RESELLER)) == name)
            .collect();
        let payers: HashSet<_> = lines.iter().map(|own| part(own, None)).collect();
        lines.extend(self.with(&[PAYER]).filter(|own| payers.contains(part(own, Some(PAYER)))));
        lines
    }

    /// The first ids `after` this one that may fit, at `most` so many.
    pub(super) fn find<'a>(
        &'a self,
        sought: Option<&Sought>,
        reseller: Option<&str>,
        after: &[u8],
        most: usize,
    ) -> BTreeSet<Vec<u8>> {
        let mut ids = BTreeSet::<&[u8]>::new();
        // A needle may be in a tag.
        let has_tag = |line| memchr::memchr2(RESELLER, PAYER, line).is_some();
        let mut offer = |line: &'a [u8], is_sure: bool| {
            // A line sorts as its id does, which spares most lines all other work.
            if ids.len() >= most && ids.last().is_some_and(|last| line >= *last) {
                return;
            }
            let id = part(line, None);
            let fits = |sought: &Sought| {
                sought.is_in(&String::from_utf8_lossy(&[id, b" ", part(line, Some(TEXT))].concat()))
            };
            if id > after
                && ((is_sure && !has_tag(line)) || sought.is_none_or(fits))
                && ids.insert(id)
                && ids.len() > most
            {
                ids.pop_last();
            }
        };
        match (reseller, sought) {
            (Some(reseller), _) => {
                self.of_reseller(reseller).into_iter().for_each(|line| offer(line, false))
            }
            (None, sought) => {
                for (needle, sought) in
                    sought.iter().flat_map(|own| own.needles().map(move |needle| (needle, own)))
                {
                    let is_sure = !sought.has_words();
                    self.with(needle.as_bytes()).for_each(|line| offer(line, is_sure));
                }
            }
        }
        ids.into_iter().map(Vec::from).collect()
    }
}
