//! Sets rustls up for GSI: proxy chains in both roles, any SNI, no tickets and no resumption.

use std::hash::Hasher;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::SystemTime;

use gsi_rustls::client::{ClientCredentialResolver, CredentialRequest, Resumption};
use gsi_rustls::crypto::{CryptoProvider, SelectedCredential};
use gsi_rustls::enums::CertificateType;
use gsi_rustls::error::PeerIncompatible;
use gsi_rustls::server::{
    ClientHello, InvalidSniPolicy, NoServerSessionStorage, ServerCredentialResolver, Tls13Tickets,
};
use gsi_rustls::{ClientConfig, Connection, Error, ServerConfig, ServerSide, Tcp};
use gsi_rustls_provider::kx_group;
use rustls_pki_types::ServerName;

use super::session::{Session, Side};
use super::verifier::{ExpectedPeer, Verifier};
use crate::{Credential, GsiError, TrustStore};

/// The TLS versions to offer and accept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TlsVersions {
    /// TLS 1.3, or 1.2 with a peer that lacks it.
    #[default]
    Any,
    /// Only TLS 1.2.
    Tls12,
    /// Only TLS 1.3.
    Tls13,
}

/// One end's credential, trust and TLS versions.
#[derive(Clone, Debug)]
pub(super) struct Endpoint {
    pub(super) credential: Credential,
    pub(super) trust: TrustStore,
    provider: Arc<CryptoProvider>,
}

impl Endpoint {
    /// Refuses an expired credential here, since the peer's refusal would not say why.
    pub(super) fn new(
        credential: &Credential,
        trust: &TrustStore,
        versions: TlsVersions,
    ) -> Result<Self, GsiError> {
        for certificate in credential.chain.iter().filter(|each| !each.is_ca) {
            certificate.check_validity(SystemTime::now())?;
        }
        let mut provider = match versions {
            TlsVersions::Any => gsi_rustls_provider::DEFAULT_PROVIDER,
            TlsVersions::Tls12 => gsi_rustls_provider::DEFAULT_TLS12_PROVIDER,
            TlsVersions::Tls13 => gsi_rustls_provider::DEFAULT_TLS13_PROVIDER,
        };
        // The first group gets the key share. Globus prefers P-384, and any other can cost a round trip.
        provider.kx_groups =
            vec![kx_group::SECP384R1, kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1].into();
        Ok(Self { credential: credential.clone(), trust: trust.clone(), provider: provider.into() })
    }

    pub(super) fn accept(&self, expected: ExpectedPeer) -> Result<Session, GsiError> {
        let verifier = self.verifier(expected);
        let mut config = ServerConfig::builder(self.provider.clone())
            .with_client_cert_verifier(verifier.clone())
            .with_server_credential_resolver(Arc::new(Resolver(self.credential.clone())))
            .map_err(GsiError::tls)?;
        // Globus sends the CN that it expects as the server name, spaces and all.
        config.invalid_sni_policy = InvalidSniPolicy::IgnoreAll;
        // On a PROT C channel, the peer would take a ticket for file data.
        config.send_tls13_tickets = Tls13Tickets { default: 0, max: 0 };
        config.session_storage = Arc::new(NoServerSessionStorage {});
        let connection = Connection::<ServerSide, Tcp>::new(config.into()).map_err(GsiError::tls)?;
        Ok(Session::new(Side::Server(connection), verifier, Vec::new()))
    }

    pub(super) fn connect(&self, expected: ExpectedPeer) -> Result<Session, GsiError> {
        let host = match &expected {
            ExpectedPeer::Host(host) => ServerName::try_from(host.clone()).ok(),
            _ => None,
        };
        let verifier = self.verifier(expected);
        let mut config = ClientConfig::builder(self.provider.clone())
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_credential_resolver(Arc::new(Resolver(self.credential.clone())))
            .map_err(GsiError::tls)?;
        config.resumption = Resumption::disabled();
        // An address is never sent as SNI, so it stands in where there is no name.
        let name = host.unwrap_or_else(|| Ipv4Addr::UNSPECIFIED.into());
        let mut hello = Vec::new();
        let connection = Arc::new(config).connect(name).build(&mut hello).map_err(GsiError::tls)?;
        Ok(Session::new(Side::Client(connection), verifier, hello))
    }

    fn verifier(&self, expected: ExpectedPeer) -> Arc<Verifier> {
        Arc::new(Verifier::new(self.trust.clone(), expected))
    }
}

#[derive(Debug)]
struct Resolver(Credential);

impl ServerCredentialResolver for Resolver {
    fn resolve(&self, hello: &ClientHello<'_>) -> Result<SelectedCredential, Error> {
        self.0
            .tls
            .signer(hello.signature_schemes())
            .ok_or(PeerIncompatible::NoSignatureSchemesInCommon.into())
    }
}

impl ClientCredentialResolver for Resolver {
    fn resolve(&self, request: &CredentialRequest<'_>) -> Option<SelectedCredential> {
        self.0.tls.signer(request.signature_schemes())
    }

    fn supported_certificate_types(&self) -> &'static [CertificateType] {
        &[CertificateType::X509]
    }

    /// The hash only keys resumption, which is off.
    fn hash_config(&self, _: &mut dyn Hasher) {}
}
