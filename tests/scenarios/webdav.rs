//! What WebDAV clients rely on that does not depend on where a file lies.

use std::sync::Arc;

use rustls::{ClientConnection, ProtocolVersion};

use crate::harness::{Dav, TestBed, tls_config};

/// Runs `story` as bob at each peer, in an empty `/d` on ada's disk. The second client is ada's.
pub fn at_both_peers(story: impl Fn(&TestBed, &Dav, &Dav)) {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    for peer in [&ada, &bob] {
        story(&bed, &peer.dav("bob"), &peer.dav("ada"));
        for name in ada.dav("ada").list("/d") {
            ada.dav("ada").call("DELETE", &format!("/d/{name}")).is(204);
        }
    }
}

#[test]
fn options_advertises_class_2_everywhere_and_everyone_is_challenged() {
    let bed = TestBed::new();
    let ada = bed.found();
    let options = ada.dav("ada").call("OPTIONS", "/").is(200);
    assert_eq!(
        (options.header("dav"), options.header("ms-author-via")),
        ("1, 2".into(), "DAV".into())
    );
    assert_eq!(ada.dav("ada").list("/"), [""; 0]);
    ada.client(None).call("OPTIONS", "/").is(401);
    ada.client(Some("Bearer".into())).call("OPTIONS", "/").is(401);
    ada.dav_with("LAB\\Ada", "ada-secret").call("OPTIONS", "/").is(200);
    assert_eq!(
        ada.client(None).raw("PUT", "/x", "Content-Length: 9\r\nExpect: 100-continue\r\n").status(),
        401
    );
}

#[test]
fn a_large_folder_is_listed_whole() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    let names: Vec<_> = (0..3000).map(|n| format!("file-{n:04}")).collect();
    names.iter().for_each(|name| bed.write(&format!("disk/{name}"), ""));
    assert_eq!(bob.dav("bob").list("/d"), names);
}

#[test]
fn tls_1_2_works_with_no_server_name_and_no_certificate_is_asked_for() {
    #[derive(Debug)]
    struct NeverAsked;
    impl rustls::client::ResolvesClientCert for NeverAsked {
        fn resolve(
            &self,
            _: &[&[u8]],
            _: &[rustls::SignatureScheme],
        ) -> Option<Arc<rustls::sign::CertifiedKey>> {
            panic!("a client was asked for a certificate")
        }

        fn has_certs(&self) -> bool {
            true
        }
    }
    let bed = TestBed::new();
    let ada = bed.found();
    let config = tls_config(&ada.home.join("ca.pem"), &[&rustls::version::TLS12]);
    let mut config = config.with_client_cert_resolver(Arc::new(NeverAsked));
    config.enable_sni = false;
    // Apple's clients want a DNS name in the certificate.
    let mut tls = ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
    tls.complete_io(&mut std::net::TcpStream::connect(ada.address).unwrap()).unwrap();
    assert_eq!(tls.protocol_version(), Some(ProtocolVersion::TLSv1_2));
    assert!(!tls.is_handshaking());
}
