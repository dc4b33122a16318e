//! Which crypto provider is used.

use rustls::crypto::CryptoProvider;
use std::io::{Error, Result};
use std::sync::Arc;

pub(super) fn choose(given: Option<Arc<CryptoProvider>>) -> Result<Arc<CryptoProvider>> {
    let provider = given.or_else(|| CryptoProvider::get_default().cloned());
    #[cfg(feature = "tls-aws-lc")]
    let provider =
        provider.or_else(|| Some(Arc::new(rustls::crypto::aws_lc_rs::default_provider())));
    let advice =
        "no crypto provider: pass one, install a default, or enable the tls-aws-lc feature";
    provider.ok_or_else(|| Error::other(advice))
}
