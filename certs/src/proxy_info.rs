//! The ProxyCertInfo extension of RFC 3820, which marks a certificate as a proxy.

use yasna::DERWriter;
use yasna::models::ObjectIdentifier;

pub(crate) const EXTENSION: &str = "1.3.6.1.5.5.7.1.14";
pub(crate) const INHERIT_ALL: &str = "1.3.6.1.5.5.7.21.1";
pub(crate) const LIMITED: &str = "1.3.6.1.4.1.3536.1.1.1.9";

/// The ProxyCertInfo extension.
#[derive(Debug)]
pub(crate) struct ProxyInfo {
    pub(crate) critical: bool,
    pub(crate) max_proxies_below: Option<u32>,
    pub(crate) policy: String,
    /// Rules in the policy's language. Neither of the two that we accept has any.
    pub(crate) has_rules: bool,
}

impl ProxyInfo {
    pub(crate) fn parse(der: &[u8], critical: bool) -> Option<Self> {
        let parsed = yasna::parse_der(der, |info| {
            info.read_sequence(|info| {
                let max_proxies_below = info.read_optional(|limit| limit.read_u32())?;
                info.next().read_sequence(|fields| {
                    let policy = fields.next().read_oid()?.to_string();
                    let has_rules =
                        fields.read_optional(|text| text.read_bytes())?.is_some_and(|text| !text.is_empty());
                    Ok(Self { critical, max_proxies_below, policy, has_rules })
                })
            })
        });
        parsed.ok()
    }

    pub(crate) fn to_der(&self) -> Vec<u8> {
        yasna::construct_der(|info| {
            info.write_sequence(|info| {
                if let Some(limit) = self.max_proxies_below {
                    info.next().write_u32(limit);
                }
                info.next().write_sequence(|policy| write_oid(policy.next(), &self.policy));
            });
        })
    }

    pub(crate) fn is_limited(&self) -> bool {
        self.policy == LIMITED
    }
}

pub(crate) fn write_oid(der: DERWriter<'_>, oid: &str) {
    der.write_oid(&oid.parse::<ObjectIdentifier>().expect("identifiers are constants or were decoded"));
}
