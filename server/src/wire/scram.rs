//! The server's side of SCRAM-SHA-256 (RFC 5802), with channel binding where the connection has TLS.
//!
//! ```text
//! server  the mechanisms
//! client  its choice, and  n,,n=,r=<client's nonce>
//! server  r=<both nonces>,s=<salt>,i=<iterations>
//! client  c=<header and binding>,r=<both nonces>,p=<proof>
//! server  v=<signature>
//! ```
//!
//! No error quotes what the client sent: one that has misunderstood may have sent the password itself.

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use bytes::Bytes;
use quire_engine::{Error, Result, SqlState, Verifier};
use quire_storage::env::Random;

use super::reply::{Authentication, Replies};
use super::request::{Body, HEADER_BYTES, MAX_SMALL_BYTES};
use super::socket::{Socket, lost};
use super::violation;

const PLAIN: &str = "SCRAM-SHA-256";
const BOUND: &str = "SCRAM-SHA-256-PLUS";

/// Returns whether the client knows the password. `end_point` is what it may bind the exchange to.
pub async fn authenticate(
    socket: &Socket,
    verifier: &Verifier,
    end_point: Option<&[u8]>,
    random: &dyn Random,
) -> Result<bool> {
    let mechanisms =
        if end_point.is_some() { format!("{BOUND}\0{PLAIN}\0\0") } else { format!("{PLAIN}\0\0") };
    send(socket, Authentication::Sasl, &mechanisms).await?;
    let choice = receive(socket).await?;
    let mut body = Body(&choice);
    let (mechanism, _length) = (body.string()?, body.integer()?);
    let first = ClientFirst::parse(mechanism, text(body.0)?, end_point)?;

    let own_nonce = BASE64.encode([(); 3].map(|()| random.next_u64().to_le_bytes()).concat());
    let nonce = format!("{}{own_nonce}", first.nonce);
    let challenge = format!("r={nonce},s={},i={}", BASE64.encode(&verifier.salt), verifier.iterations);
    send(socket, Authentication::SaslContinue, &challenge).await?;

    let last = receive(socket).await?;
    let (unsigned, proof) = text(&last)?.rsplit_once(",p=").ok_or_else(malformed)?;
    let mut attributes = unsigned.split(',');
    if attributes.next().and_then(|binding| binding.strip_prefix("c=")) != Some(&BASE64.encode(first.binding))
    {
        return Err(Error::new(
            SqlState::INVALID_AUTHORIZATION_SPECIFICATION,
            "SCRAM channel binding check failed",
        ));
    } else if attributes.next().and_then(|own| own.strip_prefix("r=")) != Some(&nonce) {
        return Err(malformed());
    }
    let (exchange, proof) =
        (format!("{},{challenge},{unsigned}", first.bare), BASE64.decode(proof).map_err(|_| malformed())?);
    let Some(signature) = verifier.countersign(exchange.as_bytes(), &proof) else { return Ok(false) };
    send(socket, Authentication::SaslFinal, &format!("v={}", BASE64.encode(signature))).await.map(|()| true)
}

struct ClientFirst<'a> {
    /// The message without its header.
    bare: &'a str,
    nonce: &'a str,
    /// What its last message must repeat.
    binding: Vec<u8>,
}

impl<'a> ClientFirst<'a> {
    fn parse(mechanism: &[u8], message: &'a str, end_point: Option<&[u8]>) -> Result<ClientFirst<'a>> {
        let [flag, "", bare] = message.splitn(3, ',').collect::<Vec<_>>()[..] else {
            return Err(malformed());
        };
        let bound = match (text(mechanism)?, flag, end_point) {
            (BOUND, "p=tls-server-end-point", Some(end_point)) => end_point,
            (PLAIN, "n", _) | (PLAIN, "y", None) => &[],
            // The client could bind, and thinks that the server cannot: somebody has changed the offer.
            (PLAIN, "y", Some(_)) => {
                let message = "SCRAM channel binding negotiation error";
                return Err(Error::new(SqlState::INVALID_AUTHORIZATION_SPECIFICATION, message));
            }
            _ => {
                return Err(violation(
                    "client selected an invalid SASL authentication mechanism or channel binding",
                ));
            }
        };
        // The user is the one that the startup packet named.
        let mut attributes = bare.split(',');
        let nonce = attributes
            .next()
            .filter(|user| user.starts_with("n="))
            .and_then(|_| attributes.next()?.strip_prefix("r="));
        let nonce =
            nonce.filter(|nonce| !nonce.is_empty() && nonce.bytes().all(|byte| byte.is_ascii_graphic()));
        Ok(ClientFirst {
            bare,
            nonce: nonce.ok_or_else(malformed)?,
            binding: [flag.as_bytes(), b",,", bound].concat(),
        })
    }
}

async fn send(socket: &Socket, step: Authentication, data: &str) -> Result<()> {
    let mut replies = Replies::default();
    replies.authentication(step, data.as_bytes());
    socket.send(replies.bytes()).await
}

async fn receive(socket: &Socket) -> Result<Bytes> {
    let header = socket.take(HEADER_BYTES).await.ok_or_else(lost)?;
    match (header[0], usize::try_from(Body(&header[1..]).integer()?)) {
        (b'p', Ok(length @ 4..=MAX_SMALL_BYTES)) => socket.take(length - 4).await.ok_or_else(lost),
        // A client that has no password to give says goodbye.
        (b'X', _) => Err(lost()),
        _ => Err(violation("expected a SASL response")),
    }
}

fn text(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| malformed())
}

fn malformed() -> Error {
    violation("malformed SCRAM message")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_message_must_agree_with_what_was_offered() {
        let (tls, none) = (Some(&b"hash"[..]), None);
        let cases = [
            (PLAIN, "n,,n=,r=abc", none, Ok("n,,")),
            (PLAIN, "y,,n=,r=abc", none, Ok("y,,")),
            (PLAIN, "n,,n=,r=abc", tls, Ok("n,,")),
            (BOUND, "p=tls-server-end-point,,n=,r=abc", tls, Ok("p=tls-server-end-point,,hash")),
            (PLAIN, "y,,n=,r=abc", tls, Err("28000")),
            (BOUND, "n,,n=,r=abc", tls, Err("08P01")),
            (BOUND, "p=tls-unique,,n=,r=abc", tls, Err("08P01")),
            (BOUND, "p=tls-server-end-point,,n=,r=abc", none, Err("08P01")),
            (PLAIN, "n,a=other,n=,r=abc", none, Err("08P01")),
            (PLAIN, "n,,m=extension,n=,r=abc", none, Err("08P01")),
            (PLAIN, "n,,n=,r=", none, Err("08P01")),
            ("PLAIN", "", none, Err("08P01")),
        ];
        for (mechanism, message, end_point, expected) in cases {
            let parsed = ClientFirst::parse(mechanism.as_bytes(), message, end_point);
            let outcome = parsed.map(|first| first.binding).map_err(|error| error.state.code());
            assert_eq!(outcome, expected.map(Vec::from), "{mechanism} {message}");
        }
    }
}
