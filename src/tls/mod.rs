//! TLS on rustls: settings from PEM files, for the server and for the clients.
//!
//! # The crypto provider
//!
//! The functions here take a provider, or with `None` use the process's default
//! ([`CryptoProvider::install_default`]), or else aws-lc-rs if the `tls-aws-lc` feature is on. They
//! return an error, and never panic, when there is none or when several are linked.
//!
//! [`CryptoProvider::install_default`]: rustls::crypto::CryptoProvider::install_default

// `config` and `renewable` make rustls's settings. `files` reads a file, and `pem` finds its blocks,
// of which `identity` makes our own certificate and `roots` those that we trust. `provider` chooses
// the cryptography, and `verifier` checks the peer's certificate. `der` and `key_kind` read what
// rustls does not show. With those settings, the `driver` runs a connection in either role, and
// `server` makes a server's sessions.
mod config;
mod der;
#[cfg(any(feature = "blocking", feature = "server", feature = "tokio"))]
pub(crate) mod driver;
mod files;
mod identity;
mod key_kind;
mod pem;
mod provider;
mod renewable;
mod roots;
#[cfg(any(feature = "server", feature = "tokio"))]
pub(crate) mod server;
mod verifier;

#[cfg(any(feature = "blocking", feature = "tokio"))]
pub(crate) use config::default_client_config;
pub use config::{client_config, client_config_with_certificate, server_config};
pub use renewable::ServerCertificate;
pub use rustls;
