//! TLS for clients: the node's certificate and key, and the fingerprint that SCRAM binds a login to.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use quire_engine::Encryption;
use quire_storage::{Error, Result};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ProtocolVersion, ServerConfig, ServerConnection};
use sha2::{Digest, Sha256, Sha384, Sha512};
use tokio_rustls::TlsAcceptor;

#[derive(Clone)]
pub struct Tls {
    pub(super) acceptor: TlsAcceptor,
    /// RFC 5929's `tls-server-end-point`, unless that is not defined for this kind of certificate.
    pub(super) end_point: Option<Arc<[u8]>>,
}

impl Tls {
    /// Reads two PEM files: the node's certificate followed by any intermediate ones, and its private key.
    pub fn load(certificate: &Path, key: &Path) -> Result<Tls> {
        let chain = CertificateDer::pem_file_iter(certificate)
            .and_then(Iterator::collect::<std::result::Result<Vec<_>, _>>);
        let chain =
            chain.and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) });
        let chain = chain.map_err(|why| unreadable("certificate", certificate, why))?;
        let private = PrivateKeyDer::from_pem_file(key)
            .map_err(|why| unreadable("unencrypted private key", key, why))?;
        let end_point = end_point(&chain[0]).map(Arc::from);
        #[allow(deprecated, reason = "the provider that has post-quantum key exchange needs a long C build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private))
            .map_err(|why| {
                let why: &dyn Display = match &why {
                    rustls::Error::InconsistentKeys(_) => &"the key is not the certificate's",
                    other => other,
                };
                Error::Refused(format!(
                    "cannot use \"{}\" with \"{}\" for TLS: {why}",
                    certificate.display(),
                    key.display()
                ))
            })?;
        Ok(Tls { acceptor: Arc::new(config).into(), end_point })
    }
}

pub(super) fn agreed(connection: &ServerConnection) -> Encryption {
    let is_old = connection.protocol_version() == Some(ProtocolVersion::TLSv1_2);
    let cipher = connection.negotiated_cipher_suite().and_then(|suite| suite.suite().as_str());
    Encryption {
        version: if is_old { "TLSv1.2" } else { "TLSv1.3" },
        cipher: cipher.unwrap_or_default().replace("TLS13", "TLS"),
    }
}

/// The parser's own messages quote lines of the file, which may be a key's.
fn unreadable(what: &str, path: &Path, why: pem::Error) -> Error {
    let path = path.display();
    Error::Refused(match why {
        pem::Error::Io(why) => format!("could not read \"{path}\": {why}"),
        _ => format!("\"{path}\" holds no {what} in PEM format"),
    })
}

/// The certificate's hash, by the function of its own signature, or by SHA-256 where that is a weaker one.
fn end_point(certificate: &[u8]) -> Option<Vec<u8>> {
    const RSA: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01";
    const ECDSA: &[u8] = b"\x2a\x86\x48\xce\x3d\x04";
    // SEQUENCE { tbsCertificate, SEQUENCE { algorithm, .. }, .. }
    let (_, signature) = element(element(certificate)?.0)?;
    let (algorithm, _) = element(element(signature)?.0)?;
    match (algorithm.strip_prefix(RSA), algorithm.strip_prefix(ECDSA)) {
        (Some([4 | 5 | 11]), _) | (_, Some([1] | [3, 2])) => Some(Sha256::digest(certificate).to_vec()),
        (Some([12]), _) | (_, Some([3, 3])) => Some(Sha384::digest(certificate).to_vec()),
        (Some([13]), _) | (_, Some([3, 4])) => Some(Sha512::digest(certificate).to_vec()),
        _ => None,
    }
}

/// The contents of the DER element that `bytes` start with, and what follows it.
fn element(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&[_tag, first], rest) = bytes.split_first_chunk()?;
    let (digits, rest) = rest.split_at_checked(first.saturating_sub(0x80).into())?;
    let long = || {
        digits.iter().try_fold(0_usize, |length, digit| Some(length.checked_mul(256)? + usize::from(*digit)))
    };
    rest.split_at_checked(if first < 0x80 { first.into() } else { long()? })
}
