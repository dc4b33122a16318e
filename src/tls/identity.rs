//! A certificate chain and its key, from their files.

use super::pem::{Pem, invalid};
use super::{der, key_kind};
use rustls::crypto::CryptoProvider;
use rustls::sign::CertifiedKey;
use rustls::{Error, InconsistentKeys};
use std::io::Result;

/// A server's certificate must be of version 3, as few clients accept an older one.
pub(super) fn of_server(chain: &Pem, key: &Pem, provider: &CryptoProvider) -> Result<CertifiedKey> {
    let pair = of_client(chain, key, provider)?;
    if der::is_version_1(&pair.cert[0]) {
        return Err(invalid(chain.path(), format!("the {}", der::VERSION_1)));
    }
    Ok(pair)
}

/// A client's certificate may be of any version: the server decides whether it will do.
pub(super) fn of_client(chain: &Pem, key: &Pem, provider: &CryptoProvider) -> Result<CertifiedKey> {
    let (certificates, secret) = (chain.chain()?, key.private_key()?);
    let signer = provider.key_provider.load_private_key(secret.clone_key()).map_err(|error| {
        match key_kind::of_private_key(&secret) {
            Some(kind) => invalid(key.path(), format!("the key is {kind}")),
            None => invalid(key.path(), error),
        }
    })?;
    let own = der::readable(&certificates[0]).into_owned();
    match CertifiedKey::new(vec![own], signer.clone()).keys_match() {
        Ok(()) | Err(Error::InconsistentKeys(InconsistentKeys::Unknown)) => {
            Ok(CertifiedKey::new(certificates, signer))
        }
        // A provider may load such a key and then write its public half in the usual way, which is
        // not the way of the certificate.
        Err(_) if let Some(kind) = key_kind::of_certificate(&certificates[0]) => {
            Err(invalid(chain.path(), format!("the certificate's key is {kind}")))
        }
        Err(Error::InconsistentKeys(_)) => {
            let chain = chain.path().display();
            let cause = format!("the key is not that of the first certificate in {chain}");
            Err(invalid(key.path(), cause))
        }
        Err(Error::InvalidCertificate(cause)) => {
            Err(invalid(chain.path(), format!("the first certificate cannot be parsed: {cause}")))
        }
        Err(error) => Err(invalid(key.path(), error)),
    }
}
