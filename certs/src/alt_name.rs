//! A certificate's alternative names, and the name constraints with which a CA limits them.

use std::net::IpAddr;

use x509_parser::extensions::GeneralName;

use crate::name::Name;

/// An alternative name, or the base of a name constraint.
#[derive(Clone, Debug)]
pub(crate) enum AltName {
    Dns(String),
    Email(String),
    /// An address; in a constraint, an address followed by a mask.
    Ip(Vec<u8>),
    Directory(Name),
    Other,
}

impl AltName {
    pub(crate) fn new(name: &GeneralName<'_>) -> Self {
        match name {
            GeneralName::DNSName(name) => Self::Dns(name.to_ascii_lowercase()),
            GeneralName::RFC822Name(address) => Self::Email(address.to_ascii_lowercase()),
            GeneralName::IPAddress(address) => Self::Ip(address.to_vec()),
            GeneralName::DirectoryName(name) => Self::Directory(Name::new(name)),
            _ => Self::Other,
        }
    }

    /// `None` if `base` constrains another kind of name.
    fn is_within(&self, base: &Self) -> Option<bool> {
        Some(match (self, base) {
            (Self::Dns(name), Self::Dns(base)) => name.strip_suffix(base).is_some_and(|front| {
                front.is_empty() || front.ends_with('.') || base.is_empty() || base.starts_with('.')
            }),
            (Self::Email(address), Self::Email(base)) => address
                .strip_suffix(base)
                .is_some_and(|front| front.is_empty() || front.ends_with('@') || base.starts_with('.')),
            (Self::Ip(address), Self::Ip(base)) => {
                let (network, mask) = base.split_at(base.len() / 2);
                address.len() == network.len()
                    && address.iter().zip(network).zip(mask).all(|((a, b), mask)| (a ^ b) & mask == 0)
            }
            (Self::Directory(name), Self::Directory(base)) => name.is_within(base),
            _ => return None,
        })
    }

    pub(crate) fn host(&self) -> Option<String> {
        match self {
            Self::Dns(name) => Some(name.clone()),
            Self::Ip(bytes) => (<[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from))
                .or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from))
                .map(|address| address.to_string())
                .ok(),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct NameConstraints {
    pub(crate) permitted: Vec<AltName>,
    pub(crate) excluded: Vec<AltName>,
}

impl NameConstraints {
    pub(crate) fn allow(&self, subject: &Name, alt_names: &[AltName]) -> bool {
        let subject = AltName::Directory(subject.clone());
        alt_names.iter().chain([&subject]).all(|name| self.allow_name(name))
    }

    fn allow_name(&self, name: &AltName) -> bool {
        if matches!(name, AltName::Other) {
            // A constraint that cannot be evaluated is not met.
            return !self.permitted.iter().chain(&self.excluded).any(|base| matches!(base, AltName::Other));
        }
        let permitted = self.permitted.iter().filter_map(|base| name.is_within(base)).max();
        permitted != Some(false) && !self.excluded.iter().any(|base| name.is_within(base) == Some(true))
    }
}
