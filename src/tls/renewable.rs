//! A server's certificate that can be replaced while it serves.

use super::files::Reader;
use super::roots::{Purpose, Roots};
use super::{identity, pem, provider, verifier};
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{
    ClientHello, ResolvesServerCert, ServerSessionMemoryCache, StoresServerSessions,
    WebPkiClientVerifier,
};
use rustls::sign::CertifiedKey;
use std::io::{Error, Result};
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

/// As many as rustls keeps by default.
const SESSIONS: usize = 256;

/// A server's certificate chain and key, which can be [read again](Self::reload). Clones share them.
///
/// Its settings are plain rustls settings, so they work on any host.
///
/// ```no_run
/// let certificate = keelws::tls::ServerCertificate::load("chain.pem", "key.pem", None)?;
/// let config = certificate.config()?;
/// // After a renewal, on any thread:
/// certificate.reload()?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ServerCertificate(Arc<Files>);

#[derive(Debug)]
struct Files {
    chain: PathBuf,
    key: PathBuf,
    /// It holds what any pipe among the two has given.
    reader: Reader,
    provider: Arc<CryptoProvider>,
    pair: RwLock<Arc<CertifiedKey>>,
}

impl ServerCertificate {
    /// Reads the files as [`server_config`](super::server_config) does.
    pub fn load(
        chain: impl AsRef<Path>,
        key: impl AsRef<Path>,
        provider: Option<Arc<CryptoProvider>>,
    ) -> Result<Self> {
        let (chain, key, provider) = (chain.as_ref(), key.as_ref(), provider::choose(provider)?);
        let mut reader = Reader::new();
        let pair = identity::of_server(&reader.read(chain)?, &reader.read(key)?, &provider)?;
        let pair = RwLock::new(Arc::new(pair));
        Ok(Self(Arc::new(Files { chain: chain.into(), key: key.into(), reader, provider, pair })))
    }

    /// Reads both files again, for every later handshake. Open connections are not touched. If a
    /// file is bad, or the two do not match, it fails and the old pair stays.
    ///
    /// A pipe is never read again. A key that came from one is kept for the new chain. If the chain
    /// came from one, there is nothing to renew, and this fails.
    pub fn reload(&self) -> Result<()> {
        let Files { chain, key, reader, provider, pair } = &*self.0;
        if reader.was_pipe(chain) {
            return Err(pem::invalid(chain, "a pipe is read only once, so it cannot be renewed"));
        }
        let mut reader = reader.clone();
        let (chain, key) = (reader.read_again(chain)?, reader.read_again(key)?);
        let renewed = Arc::new(identity::of_server(&chain, &key, provider)?);
        *pair.write().unwrap_or_else(PoisonError::into_inner) = renewed;
        Ok(())
    }

    /// Settings that present this certificate, and ask clients for none.
    pub fn config(&self) -> Result<Arc<ServerConfig>> {
        self.build(WebPkiClientVerifier::no_client_auth())
    }

    /// Settings that also require of each client a certificate that is in the file `ca`, or comes
    /// from an authority there. The file is read only now, as [`client_config`](super::client_config)
    /// reads its own.
    pub fn config_with_client_ca(&self, ca: impl AsRef<Path>) -> Result<Arc<ServerConfig>> {
        let roots = Roots::from_file(&self.0.reader.clone().read(ca.as_ref())?, Purpose::Clients)?;
        self.build(verifier::of_clients(roots, self.0.provider.clone())?)
    }

    fn build(&self, verifier: Arc<dyn ClientCertVerifier>) -> Result<Arc<ServerConfig>> {
        let builder = ServerConfig::builder_with_provider(self.0.provider.clone());
        let builder = builder.with_safe_default_protocol_versions().map_err(Error::other)?;
        let mut config =
            builder.with_client_cert_verifier(verifier).with_cert_resolver(self.0.clone());
        let cache = ServerSessionMemoryCache::new(SESSIONS);
        config.session_storage = Arc::new(Sessions { files: self.0.clone(), cache });
        Ok(Arc::new(config))
    }
}

impl Files {
    fn pair(&self) -> Arc<CertifiedKey> {
        self.pair.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl ResolvesServerCert for Files {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.pair())
    }
}

/// A resumed session shows no certificate, so a client could go on seeing the old one for ever.
/// Sessions are therefore found only under the certificate with which they were stored.
#[derive(Debug)]
struct Sessions {
    files: Arc<Files>,
    cache: Arc<ServerSessionMemoryCache>,
}

impl Sessions {
    fn qualify(&self, key: &[u8]) -> Vec<u8> {
        // A certificate ends with its signature, which tells it from any other.
        let pair = self.files.pair();
        let own = pair.cert.first().and_then(|own| own.last_chunk::<32>());
        [own.unwrap_or(&[0; 32]), key].concat()
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, key: Vec<u8>, value: Vec<u8>) -> bool {
        self.cache.put(self.qualify(&key), value)
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.cache.get(&self.qualify(key))
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.cache.take(&self.qualify(key))
    }

    fn can_cache(&self) -> bool {
        true
    }
}
