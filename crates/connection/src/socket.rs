//! A blocking socket, plain or TLS, that can be interrupted while it waits.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use std::time::{Duration, Instant};

use hothouse_core::{Result, err};
use hothouse_packets::codes::client::CANCEL;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, SignatureScheme, StreamOwned,
};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it builds with a C compiler alone")]
pub fn cryptography() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
    /// `None` without TLS.
    pub trust: Option<Trust>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    /// Those of the system, or in `$SSL_CERT_FILE`.
    Authorities,
    AnyCertificate,
}

trait Duplex: Read + Write + Send {}

impl<T: Read + Write + Send> Duplex for T {}

pub struct Socket {
    stream: Box<dyn Duplex>,
    /// How long the server may stay silent.
    pub patience: Option<Duration>,
    /// Asked while it waits. `Ok(true)` cancels the statement, and an error gives the connection up.
    pub interruption: Box<dyn Fn() -> Result<bool> + Send>,
    pub has_cancelled: bool,
}

impl Socket {
    pub fn connect(address: &Address, timeout: Duration) -> Result<Self> {
        let (Address { host, port, trust }, timeout) = (address, timeout.max(POLL_INTERVAL));
        let open = || -> io::Result<Box<dyn Duplex>> {
            let mut outcome = Err(ErrorKind::NotFound.into());
            for address in (host.as_str(), *port).to_socket_addrs()? {
                outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
            }
            let mut socket = outcome?;
            socket.set_nodelay(true)?;
            socket.set_read_timeout(Some(timeout))?;
            socket.set_write_timeout(Some(hothouse_core::Settings::default().send_timeout))?;
            let tls = trust.map(|trust| shake_hands(host, trust, &mut socket)).transpose()?;
            socket.set_read_timeout(Some(POLL_INTERVAL))?;
            Ok(match tls {
                Some(tls) => Box::new(StreamOwned::new(tls, socket)),
                None => Box::new(socket),
            })
        };
        let stream =
            open().map_err(|cause| err!(NetworkError, "Cannot connect to {host}:{port}: {cause}"))?;
        Ok(Self::new(stream, Some(timeout)))
    }

    /// To a server in this process.
    pub fn local(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(POLL_INTERVAL))?;
        Ok(Self::new(Box::new(stream), None))
    }

    fn new(stream: Box<dyn Duplex>, patience: Option<Duration>) -> Self {
        Self { stream, patience, interruption: Box::new(|| Ok(false)), has_cancelled: false }
    }

    pub fn send(&mut self, bytes: &[u8]) -> Result<()> {
        let sent = self.stream.write_all(bytes).and_then(|()| self.stream.flush());
        sent.map_err(|cause| err!(NetworkError, "The connection broke: {cause}"))
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let started = Instant::now();
        loop {
            if (self.interruption)()? && !std::mem::replace(&mut self.has_cancelled, true) {
                self.send(&[CANCEL])?;
            }
            let cause = match self.stream.read(buffer) {
                Ok(0) => "the server closed it".into(),
                Ok(length) => return Ok(length),
                Err(_) if self.patience.is_some_and(|patience| started.elapsed() > patience) => {
                    "the server does not answer".into()
                }
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted
                    ) =>
                {
                    continue;
                }
                Err(error) => error.to_string(),
            };
            return Err(err!(NetworkError, "The connection broke: {cause}").into());
        }
    }
}

fn shake_hands(host: &str, trust: Trust, socket: &mut TcpStream) -> io::Result<ClientConnection> {
    let mut authorities = RootCertStore::empty();
    authorities.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let builder = ClientConfig::builder_with_provider(cryptography()).with_safe_default_protocol_versions();
    let mut config =
        builder.map_err(io::Error::other)?.with_root_certificates(authorities).with_no_client_auth();
    if trust == Trust::AnyCertificate {
        let algorithms = config.crypto_provider().signature_verification_algorithms;
        config.dangerous().set_certificate_verifier(Arc::new(AnyCertificate(algorithms)));
    }
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let mut tls = ClientConnection::new(Arc::new(config), name).map_err(io::Error::other)?;
    tls.complete_io(socket).map(|_| tls)
}

#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
