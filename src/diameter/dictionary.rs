//! The AVPs that we know, from the XML files in `dictionaries/`.

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use super::{Avp, Avps, avp};

const BUILT_IN: [&str; 5] = [
    include_str!("../../dictionaries/base.xml"),
    include_str!("../../dictionaries/credit-control.xml"),
    include_str!("../../dictionaries/network-access.xml"),
    include_str!("../../dictionaries/3gpp.xml"),
    include_str!("../../dictionaries/tariffa.xml"),
];

#[derive(Debug, Clone, Default)]
pub(crate) struct Dictionary {
    /// By vendor and code.
    pub(super) avps: FxHashMap<(u32, u32), Definition>,
}

#[derive(Debug, Clone)]
pub(super) struct Definition {
    pub(super) name: String,
    pub(super) format: Format,
}

/// The data formats of RFC 6733, sections 4.2 to 4.4.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Grouped,
    OctetString,
    Text,
    Address,
    Time,
    Enumerated,
    Integer32,
    Unsigned32,
    Integer64,
    Unsigned64,
}

#[derive(Debug, Clone)]
pub(crate) enum Selector {
    /// An AVP, perhaps inside others, each by its vendor and code.
    Path(Vec<(u32, u32)>),
    /// The value of the Service-Parameter-Info that has this type.
    Parameter(u32),
}

fn is_service(name: &(u32, u32)) -> bool {
    [avp::MULTIPLE_SERVICES_CREDIT_CONTROL, avp::SERVICE_DATA_CONTAINER, avp::TRAFFIC_DATA_VOLUMES]
        .iter()
        .any(|own| (own.vendor, own.code) == *name)
}

impl Format {
    pub(super) fn fixed_bytes(self) -> Option<usize> {
        match self {
            Self::Time | Self::Enumerated | Self::Integer32 | Self::Unsigned32 => Some(4),
            Self::Integer64 | Self::Unsigned64 => Some(8),
            Self::Grouped | Self::OctetString | Self::Text | Self::Address => None,
        }
    }
}

impl Dictionary {
    pub(crate) fn built_in() -> &'static Self {
        static DICTIONARY: LazyLock<Dictionary> = LazyLock::new(|| {
            Dictionary::default().extended(&BUILT_IN).expect("the built-in dictionaries are valid")
        });
        &DICTIONARY
    }

    fn find(&self, avp: &Avp<'_>) -> Option<&Definition> {
        self.avps.get(&(avp.vendor, avp.code))
    }

    pub(super) fn format(&self, avp: &Avp<'_>) -> Option<Format> {
        self.find(avp).map(|known| known.format)
    }

    /// Reads a name, or names with slashes between them. Gives the one that is unknown.
    pub(crate) fn selector<'a>(&self, path: &'a str) -> Result<Selector, &'a str> {
        if let Some((name, kind)) = path.split_once('/')
            && name.trim().eq_ignore_ascii_case("Service-Parameter-Info")
            && let Ok(kind) = kind.trim().parse()
        {
            return Ok(Selector::Parameter(kind));
        }
        let find = |name: &'a str| {
            let within = |dictionary: &Self| {
                dictionary
                    .avps
                    .iter()
                    .filter(|(_, known)| known.name.eq_ignore_ascii_case(name.trim()))
                    .map(|(key, _)| *key)
                    .min()
            };
            within(Self::built_in()).or_else(|| within(self)).ok_or(name)
        };
        path.split('/').map(find).collect::<Result<_, _>>().map(Selector::Path)
    }

    /// The first AVP that a selector names, however deep its path starts, outside the groups that
    /// describe one service. The message must have been checked, which bounds that depth.
    pub(crate) fn select<'a>(&self, avps: Avps<'a>, selector: &Selector) -> Option<Avp<'a>> {
        match selector {
            Selector::Path(path) if path.iter().any(is_service) => None,
            Selector::Path(path) => self.find_path(avps, path),
            Selector::Parameter(kind) => (avps.each(avp::SERVICE_PARAMETER_INFO).map(Avp::group))
                .find(|own| {
                    own.u32(avp::SERVICE_PARAMETER_TYPE).is_ok_and(|own| own == Some(*kind))
                })?
                .get(avp::SERVICE_PARAMETER_VALUE),
        }
    }

    /// The same inside the group of one service.
    pub(crate) fn select_own<'a>(&self, service: Avp<'a>, selector: &Selector) -> Option<Avp<'a>> {
        let Selector::Path(path) = selector else { return self.select(service.group(), selector) };
        let inside = path.rsplit(|step| *step == (service.vendor, service.code)).next()?;
        self.find_path(service.group(), inside)
    }

    fn find_path<'a>(&self, avps: Avps<'a>, path: &[(u32, u32)]) -> Option<Avp<'a>> {
        let codes: Vec<_> = path
            .iter()
            .map(|&(vendor, code)| avp::Code { code, vendor, mandatory: false })
            .collect();
        let mut groups = avps.filter(|avp| {
            self.format(avp) == Some(Format::Grouped) && !is_service(&(avp.vendor, avp.code))
        });
        avps.at(&codes).or_else(|| groups.find_map(|group| self.find_path(group.group(), path)))
    }

    pub(super) fn name(&self, avp: &Avp<'_>) -> String {
        match (self.find(avp), avp.vendor) {
            (Some(known), _) => known.name.clone(),
            (None, 0) => format!("AVP {}", avp.code),
            (None, vendor) => format!("AVP {} of vendor {vendor}", avp.code),
        }
    }

    pub(super) fn least_bytes(&self, avp: &Avp<'_>) -> usize {
        match self.format(avp) {
            // The family and an IPv4 address.
            Some(Format::Address) => 6,
            format => format.and_then(Format::fixed_bytes).unwrap_or(0),
        }
    }
}
