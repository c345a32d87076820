//! Dictionary files, in our own format and in Wireshark's.
//!
//! Wireshark's are fragments that one file joins by external entities. No entity is ever
//! expanded or followed here, so each file that is wanted must be named.

use std::collections::HashMap;

use quick_xml::events::{BytesStart, Event};

use super::dictionary::{Definition, Format};
use super::{Dictionary, VENDOR_3GPP};

/// An `<avp>`, whose vendor may be a name that another file defines.
struct Written {
    file: usize,
    line: usize,
    vendor: Option<String>,
    code: u32,
    definition: Definition,
}

fn attribute(tag: &BytesStart<'_>, name: &str) -> Option<String> {
    Some(
        tag.attributes()
            .with_checks(false)
            .flatten()
            .find(|found| found.key.0 == name)?
            .value
            .trim()
            .to_owned(),
    )
}

fn format(name: &str) -> Option<Format> {
    Some(match name {
        "Grouped" => Format::Grouped,
        "UTF8String" | "DiameterIdentity" | "DiameterURI" | "IPFilterRule" | "QoSFilterRule" => {
            Format::Text
        }
        "OctetString" | "OctetStringOrUTF8" | "MIPRegistrationRequest" | "Float32" | "Float64" => {
            Format::OctetString
        }
        "Address" | "IPAddress" => Format::Address,
        "Time" => Format::Time,
        "Enumerated" => Format::Enumerated,
        "Integer32" => Format::Integer32,
        "Unsigned32" | "AppId" | "VendorId" => Format::Unsigned32,
        "Integer64" => Format::Integer64,
        "Unsigned64" => Format::Unsigned64,
        _ => return None,
    })
}

/// What is wrong: the place of the file among those given, its line, and the cause.
pub(crate) type DictionaryError = (usize, usize, String);

fn read(
    file: usize,
    text: &str,
    vendors: &mut HashMap<String, u32>,
    avps: &mut Vec<Written>,
) -> Result<(), DictionaryError> {
    let mut reader = quick_xml::Reader::from_str(text);
    let (mut line, mut position, mut vendor, first) = (1, 0, None, avps.len());
    loop {
        let event = reader.read_event();
        let end = usize::try_from(reader.buffer_position()).unwrap_or(position);
        line += text
            .as_bytes()
            .get(position..end)
            .unwrap_or_default()
            .iter()
            .filter(|&&byte| byte == b'\n')
            .count();
        position = end;
        let tag =
            match event.map_err(|error| (file, line, format!("the XML is malformed: {error}")))? {
                Event::Start(tag) | Event::Empty(tag) => tag,
                Event::Eof => return Ok(()),
                _ => continue,
            };
        let needed = |name| {
            attribute(&tag, name).ok_or_else(|| {
                (file, line, format!("<{}> needs the attribute {name}", tag.name().0))
            })
        };
        let number = |name| {
            needed(name)?
                .parse::<u32>()
                .map_err(|_| (file, line, format!("{name} must be a whole number")))
        };
        let known = |name: String| {
            format(&name).ok_or_else(|| {
                (file, line, format!("{name:?} is not a type, like Unsigned32 or UTF8String"))
            })
        };
        match (tag.name().0, avps[first..].last_mut()) {
            ("dictionary", _) => vendor = attribute(&tag, "vendor"),
            ("vendor", _) => drop(vendors.insert(needed("vendor-id")?, number("code")?)),
            ("avp", _) => {
                let definition = Definition {
                    name: needed("name")?,
                    format: attribute(&tag, "type").map_or(Ok(Format::OctetString), known)?,
                };
                avps.push(Written {
                    file,
                    line,
                    vendor: attribute(&tag, "vendor-id").or(vendor.clone()),
                    code: number("code")?,
                    definition,
                });
            }
            ("type", Some(avp)) => avp.definition.format = known(needed("type-name")?)?,
            ("grouped", Some(avp)) => avp.definition.format = Format::Grouped,
            _ => {}
        }
    }
}

impl Dictionary {
    /// This dictionary with the AVPs of these files. What is defined already stays as it is.
    pub(crate) fn extended(mut self, files: &[impl AsRef<str>]) -> Result<Self, DictionaryError> {
        let mut vendors = HashMap::from([("None".to_owned(), 0), ("TGPP".to_owned(), VENDOR_3GPP)]);
        let mut avps = Vec::new();
        for (file, text) in files.iter().enumerate() {
            read(file, text.as_ref(), &mut vendors, &mut avps)?;
        }
        for Written { file, line, vendor, code, definition } in avps {
            let number = |name: String| {
                name.parse().ok().or(vendors.get(&name).copied()).ok_or((
                    file,
                    line,
                    format!("no dictionary defines the vendor {name:?}"),
                ))
            };
            self.avps.entry((vendor.map_or(Ok(0), number)?, code)).or_insert(definition);
        }
        Ok(self)
    }
}
