//! How PostgreSQL's certificate is checked, and the certificate that is shown to it.

use std::{
    error::Error,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use blobferry_certs::{Credential, service};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, OtherError, RootCertStore, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio_postgres_rustls::MakeRustlsConnect;

/// PostgreSQL refuses direct TLS without it.
const ALPN: &[u8] = b"postgresql";

type Result<T, E = Box<dyn Error + Send + Sync>> = std::result::Result<T, E>;

/// What the server's certificate must prove.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Check {
    /// Its CA and its name, by the rules of the web.
    Strict,
    /// These three are libpq's `verify-full`, `verify-ca` and `require`.
    CaAndName,
    Ca,
    Nothing,
}

pub(super) struct Tls {
    check: Check,
    roots: Roots,
    /// The files of the client's certificate and key.
    identity: Option<(PathBuf, PathBuf)>,
}

enum Roots {
    File(PathBuf),
    System(Vec<CertificateDer<'static>>),
}

impl Tls {
    /// Fails if the files cannot be used. Without `roots`, the system's CAs are trusted. Blocks.
    pub(super) fn new(
        check: Check,
        roots: Option<PathBuf>,
        identity: Option<(PathBuf, PathBuf)>,
    ) -> Result<Self> {
        let roots =
            roots.map_or_else(|| Roots::System(rustls_native_certs::load_native_certs().certs), Roots::File);
        let tls = Self { check, roots, identity };
        tls.connector().map(|_| tls)
    }

    /// Reads the files anew, so that a renewed certificate needs no restart. Blocks.
    pub(super) fn connector(&self) -> Result<MakeRustlsConnect> {
        let roots = match &self.roots {
            Roots::File(file) => {
                CertificateDer::pem_file_iter(file).and_then(Iterator::collect).map_err(|error| {
                    format!(
                        "cannot read {}: {error}",
                        std::path::absolute(file).as_ref().unwrap_or(file).display()
                    )
                })?
            }
            Roots::System(roots) => roots.clone(),
        };
        let (mut store, provider) = (RootCertStore::empty(), Arc::new(aws_lc_rs::default_provider()));
        if store.add_parsable_certificates(roots.clone()).0 == 0 && self.check != Check::Nothing {
            return Err("there is no CA certificate to verify the server with; give sslrootcert=FILE".into());
        }
        let builder =
            ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
        let builder = match self.check {
            Check::Strict => builder.with_root_certificates(store),
            check => builder.dangerous().with_custom_certificate_verifier(Arc::new(LibpqVerifier {
                check,
                roots,
                algorithms: provider.signature_verification_algorithms,
            })),
        };
        let mut config = match &self.identity {
            Some((certificate, key)) => {
                builder.with_client_cert_resolver(Arc::new(load_identity(certificate, key, &provider)?))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![ALPN.to_vec()];
        Ok(MakeRustlsConnect::new(config))
    }

    /// What to add to the `error` of a login, if the strict check has refused the server's certificate.
    pub(super) fn advice(&self, error: &tokio_postgres::Error) -> Option<&'static str> {
        let cause = error.source()?.downcast_ref::<std::io::Error>()?.get_ref()?.downcast_ref();
        (self.check == Check::Strict && matches!(cause, Some(rustls::Error::InvalidCertificate(_)))).then_some(
            "Blobferry checks more than libpq does: in every sslmode, the certificate must come from a trusted CA \
             (sslrootcert=FILE), be of X.509 version 3 and no CA itself, and have the host among its subject alternative names. \
             For the weaker checks that sslmode has in libpq, add sslchecks=libpq to the URL",
        )
    }
}

/// rustls's own way to pair the two refuses X.509 version 1. `Credential` has checked the pair.
fn load_identity(certificate: &Path, key: &Path, provider: &CryptoProvider) -> Result<SingleCertAndKey> {
    let pem = Credential::load(certificate, key)?.to_pem();
    let chain = CertificateDer::pem_slice_iter(&pem).collect::<Result<_, _>>()?;
    let key = provider.key_provider.load_private_key(PrivateKeyDer::from_pem_slice(&pem)?)?;
    Ok(CertifiedKey::new(chain, key).into())
}

/// Whatever its `check`, the server must hold the key of its certificate: channel binding rests on that.
#[derive(Debug)]
struct LibpqVerifier {
    check: Check,
    roots: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for LibpqVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.check != Check::Nothing {
            let chain: Vec<_> = std::iter::once(own).chain(intermediates).cloned().collect();
            let host = (self.check != Check::Ca).then(|| name.to_str());
            let now = SystemTime::UNIX_EPOCH + Duration::from_secs(now.as_secs());
            // An invalid certificate would be shown in its debug form.
            service::check_chain(&chain, &self.roots, host.as_deref(), now)
                .map_err(|error| rustls::Error::Other(OtherError(Arc::new(error))))?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        algorithms
            .filter(|(_, algorithms)| {
                service::has_signed(certificate, algorithms, message, signed.signature())
            })
            .map(|_| HandshakeSignatureValid::assertion())
            .ok_or_else(|| CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.verify_tls12_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
