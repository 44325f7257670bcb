//! The cluster secret, and the TLS 1.3 by which two nodes prove that they have it.
//!
//! rustls has no pre-shared keys, so the secret is stretched into an Ed25519 key that every member holds. Each side
//! presents that as a raw public key (RFC 7250), and accepts no other. The key only signs, so a secret that leaks
//! later opens no recorded traffic. A server name is drawn from the secret too. A caller that does not ask for that
//! name is not even shown the public key, against which it could try guesses at leisure.

use std::io;
use std::num::NonZero;
use std::sync::Arc;

use ring::pbkdf2;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, PeerIncompatible, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Socket;

/// Nodes that differ in either of these take each other for strangers.
const SALT: &[u8] = b"Quire cluster secret";
const ROUNDS: NonZero<u32> = NonZero::new(1 << 14).expect("it is not zero");

/// What goes before an Ed25519 seed to make it a PKCS #8 key (RFC 8410, section 7).
const KEY_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

type Checked<T> = Result<T, rustls::Error>;

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, and the provider that has needs a long C build"
)]
fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

#[derive(Clone)]
pub struct Secret {
    name: ServerName<'static>,
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Secret {
    pub fn new(secret: &[u8]) -> Self {
        let member = Arc::new(Member::new(secret));
        Self::between(member.clone(), member)
    }

    /// Proves to be `own`, and accepts only `other`.
    fn between(own: Arc<Member>, other: Arc<Member>) -> Self {
        let provider = Arc::new(provider());
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(other.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(own.key.clone())));
        client.resumption = Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_client_cert_verifier(other.clone())
            .with_cert_resolver(own);
        server.send_tls13_tickets = 0;
        let name = other.name.clone().try_into().expect("a letter and some digits are a host's name");
        Self { name, connector: Arc::new(client).into(), acceptor: Arc::new(server).into() }
    }

    pub(super) async fn call(&self, socket: Box<dyn Socket>) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(self.connector.connect(self.name.clone(), socket).await?))
    }

    pub(super) async fn answer(&self, socket: Box<dyn Socket>) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(self.acceptor.accept(socket).await?))
    }
}

/// What all who have one secret look like.
struct Member {
    name: String,
    key: Arc<CertifiedKey>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Member {
    fn new(secret: &[u8]) -> Self {
        let mut stretched = [0; 48];
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA512, ROUNDS, SALT, secret, &mut stretched);
        let (seed, name) = stretched.split_at(32);
        let signer = rustls::crypto::ring::sign::any_eddsa_type(&[KEY_PREFIX, seed].concat().into())
            .expect("any 32 bytes are a seed");
        let public = signer.public_key().expect("an Ed25519 key has a public half").to_vec();
        Self {
            name: name.iter().fold("q".to_owned(), |name, byte| format!("{name}{byte:02x}")),
            key: Arc::new(CertifiedKey::new(vec![public.into()], signer)),
            algorithms: provider().signature_verification_algorithms,
        }
    }

    fn check_key(&self, shown: &CertificateDer<'_>) -> Checked<()> {
        if *shown == self.key.cert[0] { Ok(()) } else { Err(CertificateError::UnknownIssuer.into()) }
    }

    fn check_signature(
        &self,
        message: &[u8],
        signature: &DigitallySignedStruct,
    ) -> Checked<HandshakeSignatureValid> {
        verify_tls13_signature_with_raw_key(
            message,
            &self.key.cert[0][..].into(),
            signature,
            &self.algorithms,
        )
    }
}

/// rustls demands this, and must be shown nothing that comes from the secret.
impl std::fmt::Debug for Member {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Member")
    }
}

impl ResolvesServerCert for Member {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        (hello.server_name() == Some(&self.name)).then(|| self.key.clone())
    }

    fn only_raw_public_keys(&self) -> bool {
        true
    }
}

/// The methods that rustls's two verifiers have in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Checked<HandshakeSignatureValid> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Checked<HandshakeSignatureValid> {
            self.check_signature(message, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Member {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Checked<ServerCertVerified> {
        self.check_key(shown).map(|()| ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Member {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Checked<ClientCertVerified> {
        self.check_key(shown).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the caller, and the node that is called, each accept the other.
    async fn meet(caller: &Secret, called: &Secret) -> (bool, bool) {
        let (near, far) = tokio::io::duplex(1 << 16);
        let (call, answer) = tokio::join!(caller.call(Box::new(near)), called.answer(Box::new(far)));
        (call.is_ok(), answer.is_ok())
    }

    #[tokio::test]
    async fn only_the_secret_itself_lets_a_node_in_or_makes_it_believed() {
        let (real, other) = (Arc::new(Member::new(b"real")), Member::new(b"other"));
        let member = Secret::new(b"real");
        assert_eq!(meet(&member, &Secret::new(b"real")).await, (true, true));
        assert_eq!(meet(&member, &Secret::new(b"other")).await, (false, false));

        // Each of these has all that is public, and signs with another key.
        for shown in [&other.key.cert, &real.key.cert] {
            let key = Arc::new(CertifiedKey::new(shown.clone(), other.key.key.clone()));
            let guise = Member { name: real.name.clone(), key, algorithms: real.algorithms };
            let stranger = Secret::between(Arc::new(guise), real.clone());
            assert!(!meet(&stranger, &member).await.1);
            assert_eq!(meet(&member, &stranger).await, (false, false));
        }
    }
}
