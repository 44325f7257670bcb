//! The client's side of TLS: what each `sslmode` trusts, and the certificate's hash for SCRAM's channel binding.
//!
//! Two things that libpq accepts and the web does not are accepted here too, because PostgreSQL's manual makes
//! certificates that way: a self-signed certificate that is its own root, and a host named only in the Common Name.

use std::path::PathBuf;
use std::sync::Arc;

use ring::digest;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::{rfc4519, rfc5280, rfc5912};

use super::parameters::Parameters;
use crate::text;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Mode {
    Disable,
    /// Also stands for `allow`, which asks for less.
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone)]
pub struct Tls {
    pub mode: Mode,
    /// Whether SCRAM must be tied to this TLS connection, or must not; `None` if it is whenever it can be.
    pub binds_channel: Option<bool>,
    root_file: Option<String>,
}

impl Tls {
    pub fn new(parameters: &Parameters) -> Result<Tls, String> {
        let root_file = parameters.get("sslrootcert").map(str::to_owned);
        let trusts_system = root_file.as_deref() == Some("system");
        let mode =
            match parameters.get("sslmode").unwrap_or(if trusts_system { "verify-full" } else { "prefer" }) {
                "disable" => Mode::Disable,
                "allow" | "prefer" => Mode::Prefer,
                "require" => Mode::Require,
                "verify-ca" => Mode::VerifyCa,
                "verify-full" => Mode::VerifyFull,
                _ => {
                    return Err(
                        "invalid sslmode: expected disable, allow, prefer, require, verify-ca or verify-full"
                            .into(),
                    );
                }
            };
        if trusts_system && mode != Mode::VerifyFull {
            return Err(
                "sslrootcert=system needs sslmode=verify-full, as anyone can get such a certificate".into()
            );
        }
        let binds_channel = match parameters.get("channel_binding").unwrap_or("prefer") {
            "disable" => Some(false),
            "prefer" => None,
            "require" => Some(true),
            _ => return Err("invalid channel_binding: expected disable, prefer or require".into()),
        };
        Ok(Tls { mode, binds_channel, root_file })
    }

    /// What a handshake with `host` needs.
    pub fn prepare(&self, host: &str) -> Result<(Arc<ClientConfig>, ServerName<'static>), String> {
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, but it needs no long C build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = Verifier {
            roots: self.roots()?,
            checks_name: self.mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| error.to_string())?.dangerous();
        let config = builder.with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth();
        let name =
            ServerName::try_from(host.to_owned()).map_err(|_| "the host's name is not valid in TLS")?;
        Ok((Arc::new(config), name))
    }

    /// `None` if any certificate will do. As in libpq, `require` checks the chain if there are roots to check it by.
    fn roots(&self) -> Result<Option<Vec<CertificateDer<'static>>>, String> {
        let usual = || Some(std::env::home_dir()?.join(".postgresql/root.crt")).filter(|path| path.exists());
        let path = match (self.root_file.as_deref(), self.mode) {
            (_, Mode::Disable | Mode::Prefer) => return Ok(None),
            (Some("system"), _) => return Ok(Some(rustls_native_certs::load_native_certs().certs)),
            (Some(path), _) => PathBuf::from(path),
            (None, mode) => match usual() {
                Some(path) => path,
                None if mode == Mode::Require => return Ok(None),
                None => {
                    return Err(
                        "there is no root certificate to verify the server by: give sslrootcert".into()
                    );
                }
            },
        };
        let unreadable =
            |why: String| format!("could not read the root certificates in {}: {why}", path.display());
        let (pem, _) = text::read_settings(&path).map_err(|error| unreadable(error.to_string()))?;
        match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(roots) if !roots.is_empty() => Ok(Some(roots)),
            _ => Err(unreadable("it holds no certificate in PEM form".to_owned())),
        }
    }
}

/// Why a handshake failed, with the way out if there is a usual one.
pub fn explain(error: &std::io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature)) => {
            "the server's certificate is not signed by any root in sslrootcert".to_owned()
        }
        Some(Error::InvalidCertificate(why)) => format!("the server's certificate is not valid: {why}"),
        _ => format!("the TLS handshake failed: {error}"),
    }
}

/// RFC 5929's `tls-server-end-point`: the certificate's hash, by the function in its signature. There is none for a
/// signature that names no function.
pub fn end_point(certificate: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let algorithm = match Certificate::from_der(certificate).ok()?.signature_algorithm.oid {
        rfc5912::SHA_1_WITH_RSA_ENCRYPTION
        | rfc5912::SHA_256_WITH_RSA_ENCRYPTION
        | rfc5912::ECDSA_WITH_SHA_256 => &digest::SHA256,
        rfc5912::SHA_384_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_384 => &digest::SHA384,
        rfc5912::SHA_512_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_512 => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(algorithm, certificate).as_ref().to_vec())
}

#[derive(Debug)]
struct Verifier {
    roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(certificate)?;
        let fields =
            Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?.tbs_certificate;
        if !roots.contains(certificate) {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(roots.iter().cloned());
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &store,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        } else if now.as_secs() < fields.validity.not_before.to_unix_duration().as_secs() {
            return Err(CertificateError::NotValidYet.into());
        } else if now.as_secs() > fields.validity.not_after.to_unix_duration().as_secs() {
            return Err(CertificateError::Expired.into());
        }
        let has_other_names = fields
            .extensions
            .iter()
            .flatten()
            .any(|extension| extension.extn_id == rfc5280::ID_CE_SUBJECT_ALT_NAME);
        let mut subject = fields.subject.0.iter().flat_map(|part| part.0.iter());
        let is_common_name = subject.any(|attribute| {
            attribute.oid == rfc4519::CN
                && attribute.value.value().eq_ignore_ascii_case(host.to_str().as_bytes())
        });
        if self.checks_name && (has_other_names || !is_common_name) {
            verify_server_name(&parsed, host)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
