//! A blocking socket, plain or TLS, that passes a Ctrl-C on to the server while it waits.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hothouse_core::{Result, err};
use hothouse_packets::codes::client::CANCEL;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, SignatureScheme, StreamOwned,
};

use super::Arguments;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// How often Ctrl-C was pressed since the statement began.
pub static INTERRUPTS: AtomicU32 = AtomicU32::new(0);

trait Duplex: Read + Write {}

impl<T: Read + Write> Duplex for T {}

pub struct Socket {
    stream: Box<dyn Duplex>,
    /// Until the server has greeted. A statement may then take any time.
    pub deadline: Option<Instant>,
    pub has_cancelled: bool,
}

impl Socket {
    pub fn connect(arguments: &Arguments) -> Result<Self> {
        let (host, port) =
            (&arguments.host, arguments.port.unwrap_or(if arguments.secure { 9440 } else { 9000 }));
        let open = || -> io::Result<Box<dyn Duplex>> {
            let mut outcome = Err(ErrorKind::NotFound.into());
            for address in (host.as_str(), port).to_socket_addrs()? {
                outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
            }
            let mut socket = outcome?;
            socket.set_nodelay(true)?;
            socket.set_read_timeout(Some(CONNECT_TIMEOUT))?;
            let tls = arguments.secure.then(|| shake_hands(arguments, &mut socket)).transpose()?;
            socket.set_read_timeout(Some(POLL_INTERVAL))?;
            Ok(match tls {
                Some(tls) => Box::new(StreamOwned::new(tls, socket)),
                None => Box::new(socket),
            })
        };
        let stream =
            open().map_err(|cause| err!(NetworkError, "Cannot connect to {host}:{port}: {cause}"))?;
        Ok(Self { stream, deadline: Some(Instant::now() + CONNECT_TIMEOUT), has_cancelled: false })
    }

    pub fn send(&mut self, bytes: &[u8]) -> Result<()> {
        let sent = self.stream.write_all(bytes).and_then(|()| self.stream.flush());
        sent.map_err(|cause| err!(NetworkError, "The connection broke: {cause}"))
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if INTERRUPTS.load(Relaxed) > 0 && !std::mem::replace(&mut self.has_cancelled, true) {
                self.send(&[CANCEL])?;
            }
            let cause = match self.stream.read(buffer) {
                Ok(0) => "the server closed it".into(),
                Ok(length) => return Ok(length),
                Err(_) if self.deadline.is_some_and(|deadline| deadline < Instant::now()) => {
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

fn shake_hands(arguments: &Arguments, socket: &mut TcpStream) -> io::Result<ClientConnection> {
    let mut authorities = RootCertStore::empty();
    authorities.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let builder = ClientConfig::builder_with_provider(hothouse_server::cryptography())
        .with_safe_default_protocol_versions();
    let mut config =
        builder.map_err(io::Error::other)?.with_root_certificates(authorities).with_no_client_auth();
    if arguments.accept_invalid_certificate {
        let algorithms = config.crypto_provider().signature_verification_algorithms;
        config.dangerous().set_certificate_verifier(Arc::new(AnyCertificate(algorithms)));
    }
    let name = ServerName::try_from(arguments.host.clone()).map_err(io::Error::other)?;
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
