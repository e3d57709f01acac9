//! Validates the peer's chain and handshake signature in place of rustls, which refuses proxies.

use std::hash::Hasher;
use std::sync::Arc;
use std::time::SystemTime;

use gsi_rustls::client::danger::{
    HandshakeSignatureValid, ServerIdentity, ServerVerifier, SignatureVerificationInput,
};
use gsi_rustls::crypto::{Identity, SignatureScheme, VerifiedIdentity};
use gsi_rustls::error::{CertificateError, PeerMisbehaved};
use gsi_rustls::server::danger::{ClientIdentity, ClientVerifier};
use gsi_rustls::{DistinguishedName, Error};
use gsi_rustls_provider::SUPPORTED_SIG_ALGS;
use parking_lot::Mutex;

use crate::{ChainError, Dn, GsiError, Peer, TrustStore};

/// Who may be at the other end, given a valid chain.
#[derive(Clone, Debug)]
pub(super) enum ExpectedPeer {
    Anyone,
    Host(String),
    Identity(Dn),
}

/// Validates the peer of one connection. It keeps the result, since rustls's types can carry neither a
/// [`Peer`] nor the reason for a refusal.
#[derive(Debug)]
pub(super) struct Verifier {
    trust: TrustStore,
    expected: ExpectedPeer,
    result: Mutex<Option<Result<Peer, GsiError>>>,
}

impl Verifier {
    pub(super) fn new(trust: TrustStore, expected: ExpectedPeer) -> Self {
        Self { trust, expected, result: Mutex::new(None) }
    }

    /// The peer's key is proven only once the handshake has ended.
    pub(super) fn take_result(&self) -> Option<Result<Peer, GsiError>> {
        self.result.lock().take()
    }

    fn validate_peer(&self, identity: &Identity<'_>) -> Result<Peer, GsiError> {
        let Identity::X509(presented) = identity else { return Err(ChainError::Empty.into()) };
        let chain = [std::slice::from_ref(&presented.end_entity), &presented.intermediates].concat();
        let peer = self.trust.validate(&chain, SystemTime::now())?;
        match &self.expected {
            ExpectedPeer::Host(host) => peer.check_host(host)?,
            ExpectedPeer::Identity(expected) if expected != peer.identity() => {
                return Err(GsiError::WrongPeer {
                    expected: expected.clone(),
                    found: peer.identity().clone(),
                });
            }
            ExpectedPeer::Identity(_) | ExpectedPeer::Anyone => {}
        }
        Ok(peer)
    }

    fn verify_chain<'a>(&self, identity: &Identity<'a>) -> Result<VerifiedIdentity<'a>, Error> {
        let result = self.validate_peer(identity);
        // Chooses the alert that the peer gets.
        let outcome = match &result {
            Ok(_) => Ok(VerifiedIdentity::assertion(identity.clone())),
            Err(GsiError::Chain(ChainError::Expired { .. })) => Err(CertificateError::Expired),
            Err(GsiError::Chain(ChainError::UnknownCa { .. })) => Err(CertificateError::UnknownIssuer),
            Err(_) => Err(CertificateError::ApplicationVerificationFailure),
        };
        *self.result.lock() = Some(result);
        Ok(outcome?)
    }

    /// rustls's own check parses the certificate with webpki, which refuses proxies.
    fn verify_signature(
        &self,
        input: &SignatureVerificationInput<'_>,
        tls13: bool,
    ) -> Result<HandshakeSignatureValid, Error> {
        let scheme = input.signature.scheme;
        let only_tls12 = matches!(
            scheme,
            SignatureScheme::RSA_PKCS1_SHA256
                | SignatureScheme::RSA_PKCS1_SHA384
                | SignatureScheme::RSA_PKCS1_SHA512
        );
        let (_, algorithms) = (SUPPORTED_SIG_ALGS.mapping().iter())
            .find(|(known, _)| *known == scheme && !(tls13 && only_tls12))
            .ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        let result = self.result.lock();
        let Some(Ok(peer)) = &*result else { return Err(CertificateError::BadSignature.into()) };
        // In TLS 1.3 a scheme also fixes the curve, which is that of its first algorithm.
        let valid = (algorithms.iter().take(if tls13 { 1 } else { usize::MAX }))
            .any(|each| peer.presented[0].key.verifies(*each, input.message, input.signature.signature()));
        if valid {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }
}

impl ClientVerifier for Verifier {
    fn verify_identity<'a>(&self, client: &ClientIdentity<'a, '_>) -> Result<VerifiedIdentity<'a>, Error> {
        self.verify_chain(client.identity)
    }

    fn verify_tls12_signature(
        &self,
        input: &SignatureVerificationInput<'_>,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(input, false)
    }

    fn verify_tls13_signature(
        &self,
        input: &SignatureVerificationInput<'_>,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(input, true)
    }

    fn root_hint_subjects(&self) -> Arc<[DistinguishedName]> {
        Arc::new([])
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        SUPPORTED_SIG_ALGS.supported_schemes()
    }
}

impl ServerVerifier for Verifier {
    fn verify_identity<'a>(&self, server: &ServerIdentity<'a, '_>) -> Result<VerifiedIdentity<'a>, Error> {
        self.verify_chain(server.identity)
    }

    fn verify_tls12_signature(
        &self,
        input: &SignatureVerificationInput<'_>,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(input, false)
    }

    fn verify_tls13_signature(
        &self,
        input: &SignatureVerificationInput<'_>,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(input, true)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        SUPPORTED_SIG_ALGS.supported_schemes()
    }

    fn request_ocsp_response(&self) -> bool {
        false
    }

    /// The hash only keys resumption, which is off.
    fn hash_config(&self, _: &mut dyn Hasher) {}
}
