//! Makes rustls's settings from PEM files.

use super::files::Reader;
use super::renewable::ServerCertificate;
use super::roots::{Purpose, Roots};
use super::{identity, provider, verifier};
use rustls::crypto::CryptoProvider;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ServerConfig};
use std::io::{Error, Result};
use std::path::Path;
use std::sync::Arc;

/// A server's settings from a certificate chain and its private key, which may be in one file.
///
/// The key may be PKCS#8, RSA or EC. Text around the blocks, CRLF, a byte-order mark and UTF-16 are
/// fine, and so is a pipe. For renewal or client certificates, use [`ServerCertificate`].
pub fn server_config(
    chain: impl AsRef<Path>,
    key: impl AsRef<Path>,
    provider: Option<Arc<CryptoProvider>>,
) -> Result<Arc<ServerConfig>> {
    ServerCertificate::load(chain, key, provider)?.config()
}

/// A client's settings. It verifies the server against the certificates in the file `ca`, or with
/// `None` against those of `SSL_CERT_FILE` and `SSL_CERT_DIR` or else the system's roots.
///
/// A certificate that cannot be parsed is left out, with a warning through the `log` crate. The
/// settings in a `TRUSTED CERTIFICATE` block apply as they do in OpenSSL.
///
/// A server may also present one of the listed certificates itself, whoever has issued it. Its dates
/// are checked, and its name: the alternative names if it has any, and else the common name. A listed
/// certificate is also trusted as an issuer, unless it says that it is no authority (`CA:FALSE`).
pub fn client_config(
    ca: Option<&Path>,
    provider: Option<Arc<CryptoProvider>>,
) -> Result<Arc<ClientConfig>> {
    trusting(ca, provider, &mut Reader::new()).map(Arc::new)
}

/// Like [`client_config`], for a client that presents a certificate when the server asks for one.
/// The chain and its key are read as in [`server_config`], and the certificate may be of version 1.
pub fn client_config_with_certificate(
    ca: Option<&Path>,
    chain: impl AsRef<Path>,
    key: impl AsRef<Path>,
    provider: Option<Arc<CryptoProvider>>,
) -> Result<Arc<ClientConfig>> {
    let mut reader = Reader::new();
    let mut config = trusting(ca, provider, &mut reader)?;
    let (chain, key) = (reader.read(chain.as_ref())?, reader.read(key.as_ref())?);
    let pair = identity::of_client(&chain, &key, config.crypto_provider())?;
    config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(pair));
    Ok(Arc::new(config))
}

fn trusting(
    ca: Option<&Path>,
    provider: Option<Arc<CryptoProvider>>,
    reader: &mut Reader,
) -> Result<ClientConfig> {
    let roots = match ca {
        Some(path) => Roots::from_file(&reader.read(path)?, Purpose::Servers)?,
        None => Roots::of_system()?,
    };
    let provider = provider::choose(provider)?;
    let verifier = verifier::of_servers(roots, provider.clone())?;
    let builder = ClientConfig::builder_with_provider(provider);
    let builder = builder.with_safe_default_protocol_versions().map_err(Error::other)?;
    Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}

/// The settings of a client that was given none. Reading the system's roots is slow, so it is
/// done once.
#[cfg(any(feature = "blocking", feature = "tokio"))]
pub(crate) fn default_client_config() -> Result<Arc<ClientConfig>> {
    static DEFAULT: std::sync::OnceLock<Arc<ClientConfig>> = std::sync::OnceLock::new();
    let config = DEFAULT.get().cloned().map_or_else(|| client_config(None, None), Ok)?;
    Ok(DEFAULT.get_or_init(|| config).clone())
}
