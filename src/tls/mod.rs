//! TLS on rustls: settings from PEM files, for the server and for the clients.
//!
//! # The crypto provider
//!
//! The functions here take a provider, or with `None` use the process's default
//! ([`CryptoProvider::install_default`]), or else aws-lc-rs if the `tls-aws-lc` feature is on. They
//! return an error, and never panic, when there is none or when several are linked.

mod der;
mod pem;
#[cfg(feature = "server")]
pub(crate) mod server;
#[cfg(any(feature = "blocking", feature = "tokio"))]
mod session;
mod verifier;

pub use rustls;
#[cfg(any(feature = "blocking", feature = "tokio"))]
pub(crate) use session::Session;

use rustls::client::WebPkiServerVerifier;
use rustls::crypto::CryptoProvider;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use std::io::{Error, ErrorKind, Result};
use std::path::Path;
use std::sync::Arc;
use verifier::Verifier;

/// A server's settings from a certificate chain and its private key, which may be in one file.
///
/// The key may be PKCS#8, RSA or EC. Text around the blocks, CRLF and a byte-order mark are fine.
pub fn server_config(
    chain: impl AsRef<Path>,
    key: impl AsRef<Path>,
    provider: Option<Arc<CryptoProvider>>,
) -> Result<Arc<ServerConfig>> {
    let provider = choose(provider)?;
    let identity = identity(chain.as_ref(), key.as_ref(), &provider)?;
    let builder = ServerConfig::builder_with_provider(provider);
    let builder = builder.with_safe_default_protocol_versions().map_err(Error::other)?;
    Ok(Arc::new(builder.with_no_client_auth().with_cert_resolver(identity)))
}

/// A client's settings. It verifies the server against the certificates in the file `ca`, or with
/// `None` against the system's roots.
///
/// A server may also present one of the file's own certificates that is marked as an authority, as
/// that of a plain `openssl req -x509` is. Its dates are checked, and its name: the alternative
/// names if it has any, and else the common name.
pub fn client_config(
    ca: Option<&Path>,
    provider: Option<Arc<CryptoProvider>>,
) -> Result<Arc<ClientConfig>> {
    let (mut roots, mut listed) = (RootCertStore::empty(), Vec::new());
    if let Some(path) = ca {
        listed = pem::certificates(path)?;
        for certificate in &listed {
            roots.add(certificate.clone()).map_err(|error| pem::invalid(path, error))?;
        }
    } else if roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs).0 == 0
    {
        return Err(Error::new(ErrorKind::NotFound, "the system has no root certificates"));
    }
    let provider = choose(provider)?;
    let standard = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
    let verifier = Arc::new(Verifier { standard: standard.build().map_err(Error::other)?, listed });
    let builder = ClientConfig::builder_with_provider(provider);
    let builder = builder.with_safe_default_protocol_versions().map_err(Error::other)?;
    Ok(Arc::new(
        builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth(),
    ))
}

/// Like [`client_config`], for a client that presents a certificate when the server asks for one.
/// The chain and its key are read as in [`server_config`].
pub fn client_config_with_certificate(
    ca: Option<&Path>,
    chain: impl AsRef<Path>,
    key: impl AsRef<Path>,
    provider: Option<Arc<CryptoProvider>>,
) -> Result<Arc<ClientConfig>> {
    let mut config = Arc::unwrap_or_clone(client_config(ca, provider)?);
    config.client_auth_cert_resolver =
        identity(chain.as_ref(), key.as_ref(), config.crypto_provider())?;
    Ok(Arc::new(config))
}

/// A chain and its key, for either role.
fn identity(
    chain_path: &Path,
    key_path: &Path,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>> {
    let (chain, key) = (pem::certificates(chain_path)?, pem::private_key(key_path)?);
    if chain.first().is_some_and(|own| der::is_version_1(own)) {
        return Err(pem::invalid(chain_path, format!("the {}", der::VERSION_1)));
    }
    let pair = CertifiedKey::from_der(chain, key, provider);
    pair.map(|pair| Arc::new(pair.into())).map_err(|error| match error {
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

/// The settings of a client that was given none. Reading the system's roots is slow, so it is
/// done once.
#[cfg(any(feature = "blocking", feature = "tokio"))]
pub(crate) fn default_client_config() -> Result<Arc<ClientConfig>> {
    static DEFAULT: std::sync::OnceLock<Arc<ClientConfig>> = std::sync::OnceLock::new();
    let config = DEFAULT.get().cloned().map_or_else(|| client_config(None, None), Ok)?;
    Ok(DEFAULT.get_or_init(|| config).clone())
}

fn choose(given: Option<Arc<CryptoProvider>>) -> Result<Arc<CryptoProvider>> {
    let provider = given.or_else(|| CryptoProvider::get_default().cloned());
    #[cfg(feature = "tls-aws-lc")]
    let provider =
        provider.or_else(|| Some(Arc::new(rustls::crypto::aws_lc_rs::default_provider())));
    let advice =
        "no crypto provider: pass one, install a default, or enable the tls-aws-lc feature";
    provider.ok_or_else(|| Error::other(advice))
}
