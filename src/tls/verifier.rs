//! How the peer's certificate is judged, in both roles: as rustls does, and one case more.
//!
//! rustls wants a chain that leads from a certificate of version 3, which is not marked as an
//! authority, to a root. That rules out what a plain `openssl req -x509` makes, and a server's own
//! certificate without its issuer. We accept any certificate that the user has listed itself, since
//! then there is no chain to check. Its dates and a server's name are still checked, and the peer
//! must still prove that it has the key. One that says that it is no authority counts only in this
//! way, while rustls would take it for a root.

use super::roots::{Roots, no_issuers};
use super::{der, key_kind};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, SignatureScheme,
};
use std::io;
use std::sync::Arc;
use std::time::Duration;

const CLIENT_OF_VERSION_1: &str = "the client has a certificate of X.509 version 1, which is \
    accepted only if it is itself among the trusted ones. Issue it again with an extension, such \
    as extendedKeyUsage=clientAuth";

pub(super) fn of_servers(
    roots: Roots,
    provider: Arc<CryptoProvider>,
) -> io::Result<Arc<dyn ServerCertVerifier>> {
    let build = |store| {
        let builder =
            WebPkiServerVerifier::builder_with_provider(Arc::new(store), provider.clone());
        builder.build().map_err(io::Error::other)
    };
    Ok(Arc::new(Verifier {
        standard: build(roots.issuers())?,
        rootless: build(no_issuers())?,
        roots,
    }))
}

pub(super) fn of_clients(
    roots: Roots,
    provider: Arc<CryptoProvider>,
) -> io::Result<Arc<dyn ClientCertVerifier>> {
    let build = |store, hints| {
        let builder =
            WebPkiClientVerifier::builder_with_provider(Arc::new(store), provider.clone());
        let builder = builder.clear_root_hint_subjects().add_root_hint_subjects(hints);
        builder.build().map_err(io::Error::other)
    };
    let standard = build(roots.issuers(), roots.hints())?;
    Ok(Arc::new(Verifier { standard, rootless: build(no_issuers(), Vec::new())?, roots }))
}

#[derive(Debug)]
struct Verifier<Standard: ?Sized> {
    standard: Arc<Standard>,
    /// It checks what a listed certificate says of itself, and spends no time on issuers.
    rootless: Arc<Standard>,
    roots: Roots,
}

/// Why a certificate is trusted.
enum Trust {
    Chained,
    Listed,
}

impl<Standard: ?Sized> Verifier<Standard> {
    /// `verify` is rustls's check of a certificate with some intermediates at some time.
    fn judge(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
        verify: impl Fn(&Standard, &CertificateDer, &[CertificateDer], UnixTime) -> Result<(), Error>,
    ) -> Result<Trust, Error> {
        use CertificateError::{Expired, ExpiredContext, UnknownIssuer};
        let plain = |error| if is_about_the_mark(&error) { UnknownIssuer.into() } else { error };
        if self.roots.rejects(certificate) {
            return Err(UnknownIssuer.into());
        }
        if !self.roots.trusts(certificate) {
            let allowed = intermediates.iter().filter(|it| !self.roots.rejects(it));
            let allowed: Vec<_> = allowed.map(|it| CertificateDer::from(it.as_ref())).collect();
            verify(&self.standard, certificate, &allowed, now).map_err(plain)?;
            return Ok(Trust::Chained);
        }
        let readable = der::readable(certificate);
        let complaint = |time| verify(&self.rootless, &readable, &[], time).err().map(plain);
        // rustls looks at the dates before the mark and the issuer, so a complaint about those means
        // that the dates are good. It does not promise that order, so we make sure of it.
        let end_of_time = UnixTime::since_unix_epoch(Duration::from_secs(u64::MAX));
        match (complaint(now), complaint(end_of_time)) {
            (
                Some(Error::InvalidCertificate(UnknownIssuer)),
                Some(Error::InvalidCertificate(Expired | ExpiredContext { .. })),
            ) => Ok(Trust::Listed),
            (other, _) => Err(other.unwrap_or(UnknownIssuer.into())),
        }
    }

    /// Whether a certificate's version is what keeps rustls from looking for its issuer.
    fn is_too_old(&self, certificate: &[u8]) -> bool {
        der::is_version_1(certificate) && !self.roots.trusts(certificate)
    }
}

/// The methods that the traits of the two roles have in common.
macro_rules! signature_methods {
    () => {
        signature_methods!(verify_tls12_signature);
        signature_methods!(verify_tls13_signature);

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.standard.supported_verify_schemes()
        }
    };
    ($verify:ident) => {
        fn $verify(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let verdict = self.standard.$verify(message, &der::readable(certificate), signature);
            verdict.map_err(|error| match key_kind::of_certificate(certificate) {
                Some(kind) => refusal(format!("the key of the peer is {kind}")),
                None => error,
            })
        }
    };
}

impl ServerCertVerifier for Verifier<WebPkiServerVerifier> {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.is_too_old(certificate) {
            return Err(refusal(format!("the server's {}", der::VERSION_1)));
        }
        let trust = self.judge(certificate, intermediates, now, |rules, own, others, time| {
            rules.verify_server_cert(own, others, name, ocsp_response, time).map(drop)
        });
        if let Trust::Listed = trust? {
            verify_name(&der::readable(certificate), name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    signature_methods!();
}

impl ClientCertVerifier for Verifier<dyn ClientCertVerifier> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.standard.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if self.is_too_old(certificate) {
            return Err(refusal(CLIENT_OF_VERSION_1.into()));
        }
        let trust = self.judge(certificate, intermediates, now, |rules, own, others, time| {
            rules.verify_client_cert(own, others, time).map(drop)
        });
        trust.map(|_| ClientCertVerified::assertion())
    }

    signature_methods!();
}

fn refusal(cause: String) -> Error {
    Error::Other(OtherError(Arc::new(io::Error::other(cause))))
}

/// Whether the certificate is refused for being marked as an authority. rustls has no variant for
/// this cause, and passes on an error of a crate that it keeps private.
fn is_about_the_mark(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::Other(OtherError(cause)))
        if format!("{cause:?}") == "CaUsedAsEndEntity")
}

/// Unless it is asked for alternative names, `openssl req` gives only a common name. That counts
/// where there are none (RFC 6125 section 6.4.4).
fn verify_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> Result<(), Error> {
    let verdict = verify_server_name(&ParsedCertificate::try_from(certificate)?, name);
    let Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
        presented, ..
    })) = &verdict
    else {
        return verdict;
    };
    match der::common_name(certificate).filter(|_| presented.is_empty()) {
        None => verdict,
        Some(common) if common.eq_ignore_ascii_case(name.to_str().as_bytes()) => Ok(()),
        Some(common) => {
            let presented = vec![format!("CommonName({:?})", String::from_utf8_lossy(common))];
            let expected = name.to_owned();
            Err(CertificateError::NotValidForNameContext { expected, presented }.into())
        }
    }
}
