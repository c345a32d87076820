//! Reading dictionaries in the format of FreeRADIUS 3, which radcli shares.
//!
//! Attributes that a plain packet cannot carry (nested, extended or FreeRADIUS's own) are passed over.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::attribute::Code;
use super::dictionary::{Definition, Dictionary, Format};

/// Of files that include each other.
const DEPTH: usize = 8;

/// The file, the line, and the cause. Line 0 is the whole file.
type Fault = (PathBuf, usize, String);

/// Where in a file a line stands.
#[derive(Default)]
struct Block {
    vendor: Option<Option<u32>>,
    nesting: usize,
}

fn number(text: &str) -> Result<u64, String> {
    let hexadecimal = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    hexadecimal
        .map_or_else(|| text.parse(), |own| u64::from_str_radix(own, 16))
        .map_err(|_| format!("{text:?} is not a number"))
}

fn format(name: &str) -> Result<Format, String> {
    Ok(match name.to_ascii_lowercase().split('[').next().unwrap_or_default() {
        "string" => Format::Text,
        "byte" | "uint8" => Format::Number(1),
        "short" | "uint16" => Format::Number(2),
        "integer" | "uint32" | "signed" | "int32" => Format::Number(4),
        "integer64" | "uint64" => Format::Number(8),
        "date" => Format::Time,
        "ipaddr" | "ipv4addr" => Format::V4,
        "ipv6addr" => Format::V6,
        "octets" | "abinary" | "combo-ip" | "ether" | "ifid" | "ipv4prefix" | "ipv6prefix"
        | "tlv" | "vsa" | "evs" | "extended" | "long-extended" => Format::Bytes,
        _ => return Err(format!("{name:?} is not a type, like string, integer or ipaddr")),
    })
}

impl Dictionary {
    pub(crate) fn built_in() -> Self {
        let (mut new, text) = (Self::default(), include_str!("../../dictionaries/radius"));
        new.extend(Path::new(""), &|_| Ok(text.into())).expect("the tests read it too");
        new
    }

    /// A later definition of a name replaces an earlier one.
    pub(crate) fn extend(
        &mut self,
        path: &Path,
        read: &dyn Fn(&Path) -> Result<String, String>,
    ) -> Result<(), Fault> {
        let text = read(path).map_err(|cause| (path.into(), 0, cause))?;
        self.read_file((path, &text), read, DEPTH)
    }

    fn read_file(
        &mut self,
        (path, text): (&Path, &str),
        read: &dyn Fn(&Path) -> Result<String, String>,
        depth: usize,
    ) -> Result<(), Fault> {
        let mut block = Block::default();
        for (line, words) in (1..).zip(text.lines()) {
            let words: Vec<_> =
                words.split('#').next().unwrap_or_default().split_whitespace().collect();
            let here = |cause| (path.to_owned(), line, cause);
            let [keyword @ ("$INCLUDE" | "$INCLUDE-"), name] = words[..] else {
                self.read_line(&words, &mut block).map_err(here)?;
                continue;
            };
            let included = path.parent().unwrap_or(path).join(name);
            match read(&included) {
                _ if depth == 0 => {
                    return Err(here(format!("files include each other more than {DEPTH} deep")));
                }
                Ok(text) => self.read_file((&included, &text), read, depth - 1)?,
                Err(_) if keyword.ends_with('-') => {}
                Err(cause) => return Err(here(format!("{name} {cause}"))),
            }
        }
        Ok(())
    }

    fn vendor(&self, name: &str) -> Result<Option<u32>, String> {
        self.vendors
            .get(&name.to_ascii_lowercase())
            .copied()
            .ok_or_else(|| format!("no VENDOR line has named {name:?}"))
    }

    fn read_line(&mut self, words: &[&str], block: &mut Block) -> Result<(), String> {
        let Some((keyword, words)) = words.split_first() else { return Ok(()) };
        match (keyword.to_ascii_uppercase().as_str(), words) {
            ("VENDOR", [name, id, form @ ..]) => {
                let id = u32::try_from(number(id)?).map_err(|_| format!("{id} is too large for a vendor"))?;
                self.vendors.insert(name.to_ascii_lowercase(), matches!(form, [] | ["format=1,1"]).then_some(id));
            }
            ("BEGIN-VENDOR", [name, form @ ..]) => block.vendor = Some(self.vendor(name)?.filter(|_| form.is_empty())),
            ("END-VENDOR", [_]) => block.vendor = None,
            ("BEGIN-TLV", [_]) => block.nesting += 1,
            ("END-TLV", [_]) => block.nesting = block.nesting.saturating_sub(1),
            ("ATTRIBUTE", [_, id, _, ..]) if id.contains('.') || block.nesting > 0 => {}
            ("ATTRIBUTE", [name, id, kind, more @ ..]) => {
                let (mut vendor, mut is_hidden) = (block.vendor.unwrap_or(Some(0)), false);
                for flag in more.iter().flat_map(|own| own.split(',')) {
                    match flag.split('=').next().unwrap_or_default() {
                        "encrypt" | "secret" => is_hidden = true,
                        "has_tag" | "array" | "concat" | "virtual" | "internal" => {}
                        _ => vendor = self.vendor(flag.strip_prefix("vendor=").unwrap_or(flag))?,
                    }
                }
                let format = format(kind)?;
                if let Some((vendor, id)) = vendor.zip(u8::try_from(number(id)?).ok()) {
                    let (key, code) = (name.to_ascii_lowercase(), Code(vendor, id));
                    let values = self.definitions.get(&key).map(|own| own.values.clone()).unwrap_or_default();
                    self.names.insert(code, key.clone());
                    self.definitions.insert(key, Definition { name: (*name).into(), code, format, is_hidden, values }.into());
                }
            }
            ("VALUE", [attribute, name, value]) => {
                let (value, known) = (number(value)?, self.definitions.get_mut(&attribute.to_ascii_lowercase()));
                known.into_iter().for_each(|own| Arc::make_mut(own).values.push(((*name).into(), value)));
            }
            _ => return Err("this is no VENDOR, ATTRIBUTE, VALUE or $INCLUDE line, or a word is missing or too many".into()),
        }
        Ok(())
    }
}
