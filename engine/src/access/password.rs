//! Passwords, which are kept only as SCRAM-SHA-256 verifiers (RFC 5802 and 7677), in PostgreSQL's text form.

use std::borrow::Cow;
use std::num::NonZero;

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use quire_storage::env::Random;
use ring::{digest, hmac, pbkdf2};
use subtle::ConstantTimeEq;

use crate::error::{Error, Result};

const PREFIX: &str = "SCRAM-SHA-256$";
const ITERATIONS: NonZero<u32> = NonZero::new(4096).expect("it is not zero");
const SALT_BYTES: usize = 16;

type Key = [u8; digest::SHA256_OUTPUT_LEN];

/// What a server needs to check a password, from which the password cannot be had.
#[derive(Clone)]
pub struct Verifier {
    pub iterations: NonZero<u32>,
    pub salt: Vec<u8>,
    stored_key: Key,
    server_key: Key,
}

fn to_key(bytes: impl AsRef<[u8]>) -> Key {
    bytes.as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

fn sign(key: &[u8], message: &[u8]) -> Key {
    to_key(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message))
}

fn hash(key: &[u8]) -> Key {
    to_key(digest::digest(&digest::SHA256, key))
}

impl Verifier {
    /// What PASSWORD was given: a password, or a verifier that the client has made.
    pub(crate) fn of(written: &str, random: &dyn Random) -> Result<Verifier> {
        let is_digest =
            |digits: &str| digits.len() == 32 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        if written.strip_prefix("md5").is_some_and(is_digest) {
            return Err(Error::unsupported("an MD5-encrypted password").with_hint("Use SCRAM-SHA-256."));
        }
        let salt = || [random.next_u64(), random.next_u64()].map(u64::to_le_bytes).concat();
        Ok(Verifier::parse(written).unwrap_or_else(|| Verifier::derive(written, salt())))
    }

    fn derive(password: &str, salt: Vec<u8>) -> Verifier {
        // As in libpq, a password that SASLprep refuses is used as it is.
        let (password, mut salted) =
            (stringprep::saslprep(password).unwrap_or(Cow::Borrowed(password)), Key::default());
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ITERATIONS, &salt, password.as_bytes(), &mut salted);
        let (stored_key, server_key) = (hash(&sign(&salted, b"Client Key")), sign(&salted, b"Server Key"));
        Verifier { iterations: ITERATIONS, salt, stored_key, server_key }
    }

    /// One that no password fits, with a salt that is always the same for this name. A client that is given it
    /// cannot tell a role that does not exist from a wrong password.
    pub(super) fn decoy(secret: &[u8], user: &str) -> Verifier {
        let salt = sign(secret, user.as_bytes())[..SALT_BYTES].to_vec();
        Verifier { iterations: ITERATIONS, salt, stored_key: Key::default(), server_key: Key::default() }
    }

    pub(super) fn parse(text: &str) -> Option<Verifier> {
        let (parameters, keys) = text.strip_prefix(PREFIX)?.split_once('$')?;
        let ((iterations, salt), (stored_key, server_key)) =
            (parameters.split_once(':')?, keys.split_once(':')?);
        let key = |text| BASE64.decode(text).ok()?.try_into().ok();
        Some(Verifier {
            iterations: iterations.parse().ok()?,
            salt: BASE64.decode(salt).ok()?,
            stored_key: key(stored_key)?,
            server_key: key(server_key)?,
        })
    }

    pub(super) fn text(&self) -> String {
        let [salt, stored_key, server_key] =
            [&self.salt[..], &self.stored_key, &self.server_key].map(|part| BASE64.encode(part));
        format!("{PREFIX}{}:{salt}${stored_key}:{server_key}", self.iterations)
    }

    /// If `proof` shows that the author of `exchange` knows the password: the server's own signature of it.
    pub fn countersign(&self, exchange: &[u8], proof: &[u8]) -> Option<[u8; 32]> {
        let (proof, signature) = (Key::try_from(proof).ok()?, sign(&self.stored_key, exchange));
        let client_key: Key = std::array::from_fn(|index| proof[index] ^ signature[index]);
        bool::from(hash(&client_key).ct_eq(&self.stored_key)).then(|| sign(&self.server_key, exchange))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_7677_is_accepted_and_nothing_near_it() {
        let nonce = "rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0";
        let salt = "W22ZaJ0SNY7soEsUEjb6gQ==";
        let exchange = format!("n=user,r=rOprNGfwEbeRWgbNEkqO,r={nonce},s={salt},i=4096,c=biws,r={nonce}");
        let proof = BASE64.decode("dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=").unwrap();
        let stored = |password| {
            Verifier::parse(&Verifier::derive(password, BASE64.decode(salt).unwrap()).text()).unwrap()
        };

        let signature = stored("pencil").countersign(exchange.as_bytes(), &proof).unwrap();
        assert_eq!(BASE64.encode(signature), "6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=");
        // SASLprep drops a soft hyphen.
        assert!(stored("pen\u{ad}cil").countersign(exchange.as_bytes(), &proof).is_some());
        assert!(stored("Pencil").countersign(exchange.as_bytes(), &proof).is_none());
        assert!(stored("pencil").countersign(&exchange.as_bytes()[1..], &proof).is_none());
        assert!(stored("pencil").countersign(exchange.as_bytes(), &proof[1..]).is_none());
    }
}
