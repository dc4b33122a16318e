//! The certificates that the user trusts: those of a file, of the environment or of the system.

use super::der;
use super::files::{Reader, naming};
use super::pem::{self, Certificate, Pem};
use rustls::pki_types::TrustAnchor;
use rustls::{DistinguishedName, RootCertStore};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{Error, ErrorKind, Result};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

const ANY_PURPOSE: &[u8] = &[0x55, 0x1d, 0x25, 0];

/// The most bytes of names that a server sends in each handshake. TLS has no room for more than
/// 64 KiB of them, and some clients take only half of that.
const LONGEST_HINTS: usize = 16 << 10;

/// The peers that the certificates are to vouch for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Purpose {
    Servers,
    Clients,
}

#[derive(Debug)]
pub(super) struct Roots {
    purpose: Purpose,
    /// Each certificate, and whether it is trusted. One that is listed twice must be so both times.
    listed: BTreeMap<Vec<u8>, bool>,
    /// The [`holder`] of each certificate that is ruled out.
    rejected: BTreeSet<Vec<u8>>,
}

impl Roots {
    fn new(purpose: Purpose) -> Self {
        Self { purpose, listed: BTreeMap::new(), rejected: BTreeSet::new() }
    }

    /// Warns of each certificate that cannot be read, and fails if none is left.
    pub fn from_file(file: &Pem, purpose: Purpose) -> Result<Self> {
        let (mut roots, mut faults) = (Self::new(purpose), Vec::new());
        roots.add(file, &mut faults);
        if roots.trusted().next().is_some() {
            warn(&faults);
            return Ok(roots);
        }
        Err(faults.into_iter().next().unwrap_or_else(|| match roots.listed.is_empty() {
            true => file.no_certificate(),
            false => pem::invalid(file.path(), purpose.is_ruled_out()),
        }))
    }

    /// Those of `SSL_CERT_FILE` and `SSL_CERT_DIR` if either is set, and else the system's.
    pub fn of_system() -> Result<Self> {
        let variable = std::env::var_os("SSL_CERT_FILE");
        let file = variable.as_ref().filter(|it| !it.is_empty()).map(PathBuf::from);
        let folders = std::env::var_os("SSL_CERT_DIR").unwrap_or_default();
        let folders: Vec<_> =
            std::env::split_paths(&folders).filter(|it| !it.as_os_str().is_empty()).collect();
        let mut roots = Self::new(Purpose::Servers);
        let (mut faults, mut lack) = (Vec::new(), "the system has no root certificates");
        if file.is_none() && folders.is_empty() {
            let native = rustls_native_certs::load_native_certs().certs;
            roots.listed.extend(native.iter().map(|it| (it.to_vec(), true)));
            // rustls-native-certs reads the variable too, and takes an empty one for a path.
            if variable.is_some() {
                lack = "SSL_CERT_FILE is set but empty: unset it to trust the system's roots";
            }
        } else {
            roots.add_paths(file.as_deref(), &folders, &mut faults);
            lack = "SSL_CERT_FILE and SSL_CERT_DIR give no root certificates";
        }
        if roots.trusted().next().is_none() {
            let first = faults.first().map(|fault| format!(": {fault}")).unwrap_or_default();
            return Err(Error::new(ErrorKind::NotFound, format!("{lack}{first}")));
        }
        warn(&faults);
        Ok(roots)
    }

    /// The certificates that may issue others: all but those that say that they are no authority.
    pub fn issuers(&self) -> RootCertStore {
        let mut store = no_issuers();
        let issuers = self.trusted().filter(|it| der::is_authority(it) != Some(false));
        store.add_parsable_certificates(issuers.map(Into::into));
        store
    }

    /// The names of issuers, by which a client chooses among its certificates. If they are too many
    /// there are none, which tells it that any may do (RFC 5246 section 7.4.4).
    pub fn hints(&self) -> Vec<DistinguishedName> {
        let names = self.trusted().flat_map(|it| match der::is_authority(it) {
            Some(true) => [der::subject(it), None],
            Some(false) => [None, der::issuer(it)],
            None => [der::subject(it), der::issuer(it)],
        });
        let names = BTreeSet::from_iter(names.flatten());
        let hints: Vec<_> = names.into_iter().map(DistinguishedName::in_sequence).collect();
        let len: usize = hints.iter().map(|it| size_of::<u16>() + it.as_ref().len()).sum();
        if len <= LONGEST_HINTS { hints } else { Vec::new() }
    }

    /// Whether the user has listed this very certificate as trusted.
    pub fn trusts(&self, certificate: &[u8]) -> bool {
        self.listed.get(certificate) == Some(&true)
    }

    /// Whether the user's settings rule out this certificate's holder, and do not make an exception
    /// of this very certificate.
    pub fn rejects(&self, certificate: &[u8]) -> bool {
        holder(certificate).is_some_and(|it| self.rejected.contains(&it))
            && !self.trusts(certificate)
    }

    fn trusted(&self) -> impl Iterator<Item = &[u8]> {
        self.listed.iter().filter(|(_, is_trusted)| **is_trusted).map(|(der, _)| der.as_slice())
    }

    fn add_paths(&mut self, file: Option<&Path>, folders: &[PathBuf], faults: &mut Vec<Error>) {
        // The variables belong to the process, so a pipe that they name serves all of its clients.
        static READER: Mutex<Reader> = Mutex::new(Reader::new());
        let mut paths = Vec::from_iter(file.map(PathBuf::from));
        for folder in folders {
            match folder.read_dir().map_err(naming(folder)) {
                Ok(all) => {
                    paths.extend(all.flatten().map(|it| it.path()).filter(|it| it.is_file()))
                }
                Err(fault) => faults.push(fault),
            }
        }
        // A folder has several links to each of its files.
        let mut seen = BTreeSet::new();
        paths.retain(|path| path.canonicalize().ok().is_none_or(|real| seen.insert(real)));
        for path in paths {
            match READER.lock().unwrap_or_else(PoisonError::into_inner).read(&path) {
                // A folder may hold other things, such as revocation lists.
                Ok(pem) if file == Some(&path) && pem.certificates().next().is_none() => {
                    faults.push(pem.no_certificate());
                }
                Ok(pem) => self.add(&pem, faults),
                Err(fault) => faults.push(fault),
            }
        }
    }

    fn add(&mut self, file: &Pem, faults: &mut Vec<Error>) {
        for certificate in file.certificates() {
            let added = certificate.and_then(|Certificate { der, settings, line }| {
                let parses = RootCertStore::empty().add(der.clone()).is_ok();
                let is_allowed = self.purpose.is_allowed_by(&settings);
                // Settings that cannot be read may have been meant to reject it.
                if is_allowed != Some(true) {
                    self.rejected.extend(holder(&der));
                }
                let is_trusted = is_allowed.filter(|_| parses);
                *self.listed.entry(der.to_vec()).or_insert(true) &= is_trusted == Some(true);
                let cause = || format!("the certificate at line {line} cannot be parsed");
                is_trusted.ok_or_else(|| pem::invalid(file.path(), cause()))
            });
            faults.extend(added.err());
        }
    }
}

impl Purpose {
    /// Reads trust settings as OpenSSL does: the purpose must not be among those that are rejected,
    /// and if any are trusted it must be among those. `None` means that the settings are malformed.
    fn is_allowed_by(self, settings: &[u8]) -> Option<bool> {
        if settings.is_empty() {
            return Some(true);
        }
        let own: &[u8] = match self {
            Self::Servers => &[0x2b, 6, 1, 5, 5, 7, 3, 1],
            Self::Clients => &[0x2b, 6, 1, 5, 5, 7, 3, 2],
        };
        let is_among = |list: &[u8]| der::values(list).any(|it| it == own || it == ANY_PURPOSE);
        let (mut rest, mut is_allowed) = (der::values(settings).next()?, true);
        while !rest.is_empty() {
            let (tag, list);
            (tag, list, rest) = der::split(rest)?;
            match tag {
                der::SEQUENCE => is_allowed &= is_among(list),
                der::FIELD_0 => is_allowed &= !is_among(list),
                _ => {}
            }
        }
        Some(is_allowed)
    }

    fn is_ruled_out(self) -> &'static str {
        match self {
            Self::Servers => "the trust settings allow no certificate to vouch for a server",
            Self::Clients => "the trust settings allow no certificate to vouch for a client",
        }
    }
}

/// rustls makes no verifier from an empty store, so this has a root that vouches for nobody: its
/// subject is no valid name, and it has no key with which a signature could be checked.
pub(super) fn no_issuers() -> RootCertStore {
    let (subject, subject_public_key_info) = (vec![0].into(), Vec::new().into());
    RootCertStore::from_iter([TrustAnchor {
        subject,
        subject_public_key_info,
        name_constraints: None,
    }])
}

/// The subject and its key. They stay the same when a certificate is signed anew, and they are all
/// that the certificates below it depend on.
fn holder(certificate: &[u8]) -> Option<Vec<u8>> {
    Some([der::subject(certificate)?, der::public_key_info(certificate)?].concat())
}

fn warn(faults: &[Error]) {
    faults.iter().for_each(|fault| log::warn!("left out of the trusted certificates: {fault}"));
}
