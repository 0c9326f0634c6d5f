//! Certificates and keys, from the config's files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use hothouse_cluster::Trust;
use hothouse_connection::cryptography;
use hothouse_core::{Error, Result, err};

use parking_lot::RwLock;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::config::{ClientCheck, TlsConfig};

const CERTIFICATE: &str = "openSSL.server.certificateFile";
const PRIVATE_KEY: &str = "openSSL.server.privateKeyFile";
const AUTHORITIES: &str = "openSSL.server.caConfig";

pub type MakeAcceptor = fn(&TlsConfig) -> Result<TlsAcceptor>;

/// That of one port. A connection keeps the one that it began with.
pub type Acceptor = Arc<RwLock<TlsAcceptor>>;

/// Those of all ports.
#[derive(Default)]
pub struct Certificates(Vec<(MakeAcceptor, Acceptor)>);

impl Certificates {
    pub fn add(&mut self, make: MakeAcceptor, config: &TlsConfig) -> Result<Acceptor> {
        let acceptor = Arc::new(RwLock::new(make(config)?));
        self.0.push((make, acceptor.clone()));
        Ok(acceptor)
    }

    /// All or none.
    pub fn reload(&self, config: &TlsConfig) -> Result<()> {
        let new: Vec<_> = self.0.iter().map(|(make, _)| make(config)).collect::<Result<_>>()?;
        self.0.iter().zip(new).for_each(|((_, acceptor), new)| *acceptor.write() = new);
        Ok(())
    }
}

/// For HTTPS and the native protocol.
pub fn acceptor(config: &TlsConfig) -> Result<TlsAcceptor> {
    let server = server_config(config, config.certificate_file.as_ref(), config.private_key_file.as_ref())?;
    Ok(Arc::new(server).into())
}

pub fn flight_acceptor(config: &TlsConfig) -> Result<TlsAcceptor> {
    let certificate = config.flight_certificate_file.as_ref().or(config.certificate_file.as_ref());
    let key = config.flight_private_key_file.as_ref().or(config.private_key_file.as_ref());
    server_config(config, certificate, key).map(for_grpc)
}

pub fn cluster_acceptor(config: &TlsConfig) -> Result<TlsAcceptor> {
    server_config(config, config.certificate_file.as_ref(), config.private_key_file.as_ref()).map(for_grpc)
}

/// For calls to the other nodes. Without authorities, all nodes must have this server's certificate.
pub fn cluster_trust(config: &TlsConfig) -> Result<Trust> {
    let read = |file: Option<&PathBuf>, key| {
        required(file, key).and_then(|file| std::fs::read(file).map_err(|cause| unusable(file, cause)))
    };
    let certificate = read(config.certificate_file.as_ref(), CERTIFICATE)?;
    let authorities =
        config.authorities_file.as_ref().map(|file| read(Some(file), AUTHORITIES)).transpose()?;
    let identity = [certificate.clone(), read(config.private_key_file.as_ref(), PRIVATE_KEY)?];
    let identity = (config.client_check == ClientCheck::Strict).then_some(identity);
    Ok(Trust { authorities: authorities.unwrap_or(certificate), identity })
}

fn for_grpc(mut server: ServerConfig) -> TlsAcceptor {
    server.alpn_protocols = vec![b"h2".into()];
    Arc::new(server).into()
}

fn server_config(
    config: &TlsConfig,
    certificate: Option<&PathBuf>,
    key: Option<&PathBuf>,
) -> Result<ServerConfig> {
    let (certificate, key) = (required(certificate, CERTIFICATE)?, required(key, PRIVATE_KEY)?);
    let private_key = PrivateKeyDer::from_pem_file(key).map_err(|cause| unusable(key, cause))?;
    let (verifier, chain) = (client_verifier(config)?, certificates(certificate)?);
    ServerConfig::builder_with_provider(cryptography())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_client_cert_verifier(verifier).with_single_cert(chain, private_key))
        .map_err(|cause| unusable(certificate, format_args!("with the key {}: {cause}", key.display())))
}

fn client_verifier(config: &TlsConfig) -> Result<Arc<dyn ClientCertVerifier>> {
    let file = match (config.client_check, config.authorities_file.as_ref()) {
        (ClientCheck::None, _) | (ClientCheck::Relaxed, None) => {
            return Ok(WebPkiClientVerifier::no_client_auth());
        }
        (_, file) => required(file, AUTHORITIES)?,
    };
    let mut authorities = RootCertStore::empty();
    authorities.add_parsable_certificates(certificates(file)?);
    let verifier = WebPkiClientVerifier::builder_with_provider(authorities.into(), cryptography());
    let verifier =
        if config.client_check == ClientCheck::Strict { verifier } else { verifier.allow_unauthenticated() };
    verifier.build().map_err(|cause| unusable(file, cause))
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(chain) if chain.is_empty() => Err(unusable(file, "it holds no PEM certificate")),
        chain => chain.map_err(|cause| unusable(file, cause)),
    }
}

fn required<'a>(file: Option<&'a PathBuf>, key: &str) -> Result<&'a Path> {
    file.map(PathBuf::as_path).ok_or_else(|| err!(NoElementsInConfig, "TLS needs the config key `{key}`"))
}

fn unusable(file: &Path, cause: impl std::fmt::Display) -> Error {
    err!(InvalidConfigParameter, "Cannot use {} for TLS: {cause}", file.display())
}
