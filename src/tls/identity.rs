//! A certificate chain and its key, from their files.

use super::{der, pem};
use rustls::crypto::CryptoProvider;
use rustls::sign::CertifiedKey;
use std::io::Result;
use std::path::Path;

/// For either role.
pub(super) fn read(
    chain_path: &Path,
    key_path: &Path,
    provider: &CryptoProvider,
) -> Result<CertifiedKey> {
    let (chain, key) = (pem::certificates(chain_path)?, pem::private_key(key_path)?);
    if chain.first().is_some_and(|own| der::is_version_1(own)) {
        return Err(pem::invalid(chain_path, format!("the {}", der::VERSION_1)));
    }
    CertifiedKey::from_der(chain, key, provider).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            let chain = chain_path.display();
            pem::invalid(
                key_path,
                format!("the key is not that of the first certificate in {chain}"),
            )
        }
        rustls::Error::InvalidCertificate(_) => pem::invalid(chain_path, error),
        _ => pem::invalid(key_path, error),
    })
}
