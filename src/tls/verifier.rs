//! How a client judges the server's certificate: as rustls does, and one case more.
//!
//! A plain `openssl req -x509` makes a self-signed certificate that is marked as an authority, and
//! rustls never lets such a one stand for a server. We do if the user has listed that very
//! certificate, since then there is no chain to check. Its dates and its name are still checked,
//! and the server must still prove that it has the key.

use super::der;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, OtherError, SignatureScheme};
use std::sync::Arc;
use std::time::Duration;

#[derive(Debug)]
pub(super) struct Verifier {
    pub standard: Arc<WebPkiServerVerifier>,
    /// The certificates in the user's own file. The system's roots are never among them.
    pub listed: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verify_at = |time| {
            self.standard.verify_server_cert(certificate, intermediates, name, ocsp_response, time)
        };
        // rustls looks at the dates before the mark, so its complaint about the mark means that
        // they are good. It does not promise that order, so we make sure of it.
        let dates_come_first = || {
            let end_of_time = UnixTime::since_unix_epoch(Duration::from_secs(u64::MAX));
            verify_at(end_of_time).is_err_and(|error| !is_about_the_mark(&error))
        };
        match verify_at(now) {
            Err(error)
                if is_about_the_mark(&error)
                    && self.listed.contains(certificate)
                    && dates_come_first() =>
            {
                verify_name(certificate, name).map(|()| ServerCertVerified::assertion())
            }
            Err(_) if der::is_version_1(certificate) => {
                let cause = std::io::Error::other(format!("the server's {}", der::VERSION_1));
                Err(Error::Other(OtherError(Arc::new(cause))))
            }
            Err(error) if is_about_the_mark(&error) && !self.listed.contains(certificate) => {
                Err(rustls::CertificateError::UnknownIssuer.into())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}

/// rustls has no variant for this cause, and passes on an error of a crate that it keeps private.
fn is_about_the_mark(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::Other(OtherError(cause)))
        if format!("{cause:?}") == "CaUsedAsEndEntity")
}

/// Unless it is asked for alternative names, `openssl req` gives only a common name. That counts
/// where there are none (RFC 6125 section 6.4.4).
fn verify_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> Result<(), Error> {
    let is_ours = |common: &[u8]| common.eq_ignore_ascii_case(name.to_str().as_bytes());
    match verify_server_name(&ParsedCertificate::try_from(certificate)?, name) {
        Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
            presented,
            ..
        })) if presented.is_empty() && der::common_name(certificate).is_some_and(is_ours) => Ok(()),
        verdict => verdict,
    }
}
