//! Certificates of the server and of its clients.

use std::io::{Read, Write};
use std::net::TcpStream;

use hothouse_tests::{Setup, TestServer};
use rcgen::{CertifiedKey, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

type Identity = CertifiedKey<KeyPair>;

fn identity() -> Identity {
    rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap()
}

/// `files` has the content of the file under each key.
fn setup(folder: &TempDir, mode: &str, files: &[(&str, String)]) -> Setup {
    let entry = |(key, content): &(&str, String)| {
        std::fs::write(folder.path().join(key), content).unwrap();
        format!("{key}: {:?}, ", folder.path().join(key))
    };
    let entries: String = files.iter().map(entry).collect();
    TestServer::setup()
        .config(&format!("{{https_port: 0, openSSL: {{server: {{{entries}verificationMode: {mode}}}}}}}"))
}

fn answers(server: &TestServer, trusted: &Identity, own: Option<&Identity>) -> bool {
    let mut authorities = RootCertStore::empty();
    authorities.add(trusted.cert.der().clone()).unwrap();
    let builder = ClientConfig::builder_with_provider(hothouse_server::cryptography());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(authorities);
    let config = match own {
        Some(own) => {
            let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
            builder.with_client_auth_cert(vec![own.cert.der().clone()], key).unwrap()
        }
        None => builder.with_no_client_auth(),
    };
    let tls = ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
    let mut stream = StreamOwned::new(tls, TcpStream::connect(server.addresses().https.unwrap()).unwrap());
    let mut reply = String::new();
    let request = stream.write_all(b"GET /?query=SELECT+6*7 HTTP/1.0\r\n\r\n");
    request.and_then(|()| stream.read_to_string(&mut reply)).is_ok() && reply.ends_with("42\n")
}

#[test]
fn a_client_s_certificate_is_checked_as_the_mode_says() {
    let (folder, [own, friend, stranger]) = (TempDir::new().unwrap(), [(); 3].map(|()| identity()));
    let files = [
        ("certificateFile", own.cert.pem()),
        ("privateKeyFile", own.signing_key.serialize_pem()),
        ("caConfig", friend.cert.pem()),
    ];
    for (mode, expected) in
        [("none", [true; 3]), ("relaxed", [true, true, false]), ("strict", [false, true, false])]
    {
        let server = setup(&folder, mode, &files).start();
        assert_eq!(
            [None, Some(&friend), Some(&stranger)].map(|client| answers(&server, &own, client)),
            expected,
            "{mode}"
        );
    }
}

#[test]
fn an_unusable_certificate_stops_the_start() {
    let (folder, own) = (TempDir::new().unwrap(), identity());
    let (certificate, key) =
        (("certificateFile", own.cert.pem()), ("privateKeyFile", own.signing_key.serialize_pem()));
    for (mode, files, cause) in [
        ("none", vec![key.clone()], "openSSL.server.certificateFile"),
        ("none", vec![("certificateFile", "text".into()), key.clone()], "no PEM certificate"),
        (
            "none",
            vec![certificate.clone(), ("privateKeyFile", identity().signing_key.serialize_pem())],
            "with the key",
        ),
        ("strict", vec![certificate, key], "openSSL.server.caConfig"),
    ] {
        let error = setup(&folder, mode, &files).start_with(|_| {}).err().unwrap();
        assert!(error.message().contains(cause), "{error}");
    }
}

#[test]
fn a_reload_takes_a_new_certificate_and_keeps_the_old_beside_a_broken_one() {
    let (folder, [old, new]) = (TempDir::new().unwrap(), [(); 2].map(|()| identity()));
    let files = [("certificateFile", old.cert.pem()), ("privateKeyFile", old.signing_key.serialize_pem())];
    let server = setup(&folder, "none", &files).config("config_reload_interval_ms: 0").start();
    std::fs::write(folder.path().join("certificateFile"), new.cert.pem()).unwrap();
    assert!(server.client().post("SYSTEM RELOAD CONFIG").error_code().is_some());
    assert!(answers(&server, &old, None));
    std::fs::write(folder.path().join("privateKeyFile"), new.signing_key.serialize_pem()).unwrap();
    server.query("SYSTEM RELOAD CONFIG");
    assert_eq!([&old, &new].map(|trusted| answers(&server, trusted, None)), [false, true]);
}
