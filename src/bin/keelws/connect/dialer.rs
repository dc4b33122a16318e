//! The way to the server, and whom to trust on it. Each file is read once, as it may be a pipe.

use super::key_log::KeyFile;
use crate::args::Connect;
use crate::stdio::say;
use keelws::dial::{Dialer, Proxy};
use keelws::hub::Result;
use keelws::tls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use keelws::tls::rustls::client::{ResolvesClientCert, Resumption};
use keelws::tls::rustls::crypto::CryptoProvider;
use keelws::tls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use keelws::tls::rustls::sign::CertifiedKey;
use keelws::tls::rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use keelws::tls::{client_config, client_config_with_certificate};
use std::sync::Arc;

pub fn from_flags(args: &Connect) -> Result<Dialer> {
    let mut dialer = Dialer::new().with_max_redirects(args.max_redirects);
    // This is not left to clap, whose error would quote the password.
    dialer = match args.proxy.as_deref() {
        None => dialer,
        Some("env") => dialer.with_env_proxy(),
        Some(url) => {
            dialer.with_proxy(Proxy::new(url).map_err(|error| format!("--proxy: {error}"))?)
        }
    };
    #[cfg(unix)]
    if let Some(path) = &args.unix {
        dialer = dialer.with_unix_socket(path);
    }

    let key_file = KeyFile::from_environment();
    let mut server = for_server(args)?;
    if server.is_none() && key_file.is_some() {
        // A system without roots is an error only if TLS is needed, and the dialer then reports it.
        server = client_config(None, None).ok().map(Arc::unwrap_or_clone);
    }
    let proxy = for_proxy(args, server.as_ref())?;
    if args.insecure {
        say("warning: --insecure: the server's certificate is not checked");
        server = Some(trusting_anyone(server)?);
    }
    let finish = |mut config: ClientConfig| {
        if let Some(key_file) = &key_file {
            config.key_log = key_file.clone();
        }
        Arc::new(config)
    };
    if let Some(config) = server {
        dialer = dialer.with_tls(finish(config));
    }
    if let Some(config) = proxy {
        dialer = dialer.with_proxy_tls(finish(config));
    }
    Ok(dialer)
}

/// `None` stands for the dialer's default, which reads the system's roots only when it needs them.
fn for_server(args: &Connect) -> Result<Option<ClientConfig>> {
    let config = match (args.ca.as_deref(), args.cert.as_deref().zip(args.key.as_deref())) {
        (ca, Some((chain, key))) => {
            // Where no roots are used, any will do, and the system need not have some.
            let unused =
                (args.insecure && args.proxy.is_none() && chain.is_file()).then_some(chain);
            client_config_with_certificate(ca.or(unused), chain, key, None)?
        }
        (Some(ca), None) => client_config(Some(ca), None)?,
        (None, None) => return Ok(None),
    };
    Ok(Some(Arc::unwrap_or_clone(config)))
}

fn for_proxy(args: &Connect, server: Option<&ClientConfig>) -> Result<Option<ClientConfig>> {
    if args.proxy_ca.is_some() && args.proxy_ca != args.ca {
        return Ok(Some(Arc::unwrap_or_clone(client_config(args.proxy_ca.as_deref(), None)?)));
    }
    Ok(server.filter(|_| args.proxy.is_some()).cloned().map(|mut config| {
        // The proxy gets neither the client's certificate nor its sessions with the server.
        config.client_auth_cert_resolver = Arc::new(NoCertificate);
        config.resumption = Resumption::default();
        config
    }))
}

fn trusting_anyone(config: Option<ClientConfig>) -> Result<ClientConfig> {
    #[cfg(feature = "tls-aws-lc")]
    let _ = keelws::tls::rustls::crypto::aws_lc_rs::default_provider().install_default();
    let provider = CryptoProvider::get_default().ok_or("--insecure: no crypto provider")?;
    let verifier = Arc::new(Anyone(provider.signature_verification_algorithms.supported_schemes()));
    let builder = ClientConfig::builder_with_provider(provider.clone());
    let builder = builder.with_safe_default_protocol_versions()?.dangerous();
    let certificate = config.map(|config| config.client_auth_cert_resolver);
    Ok(builder
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(certificate.unwrap_or_else(|| Arc::new(NoCertificate))))
}

#[derive(Debug)]
struct NoCertificate;

impl ResolvesClientCert for NoCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

/// It checks no signature either. One by an unknown key proves nothing, and checking it would
/// refuse the odd certificates for which people ask for `--insecure`.
#[derive(Debug)]
struct Anyone(Vec<SignatureScheme>);

impl ServerCertVerifier for Anyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.clone()
    }
}
