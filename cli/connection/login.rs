//! From a target to an authenticated connection: the socket, TLS, the start-up packet and the password.

use std::io::{self, ErrorKind, Read, Write};
use std::net::ToSocketAddrs;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;
use rustls::ClientConnection;
use socket2::{Socket, TcpKeepalive};

use super::diagnostic::Diagnostic;
use super::target::{Host, Target};
use super::tls::{self, Mode};

const READ_BYTES: usize = 64 << 10;
/// A machine that vanishes without closing its connections is given up after about four of these.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the server wants a password: give it in PGPASSWORD or ~/.pgpass, or type it at a terminal")]
    NeedsPassword,
    /// Another host would answer the same.
    #[error("{0}")]
    Denied(String),
    #[error("{0}")]
    Unavailable(String),
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Refusal {
        Refusal::Unavailable(match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => "it did not answer in time".to_owned(),
            _ => error.to_string(),
        })
    }
}

impl From<Diagnostic> for Refusal {
    fn from(error: Diagnostic) -> Refusal {
        // The class of wrong passwords and unknown roles.
        let kind = if error.code().starts_with("28") { Refusal::Denied } else { Refusal::Unavailable };
        kind(error.to_string())
    }
}

/// Messages over a socket, perhaps encrypted.
pub struct Wire {
    pub socket: Socket,
    pub tls: Option<Box<ClientConnection>>,
    input: BytesMut,
    scratch: Box<[u8]>,
}

impl Wire {
    /// Returns once the server has accepted the user. The target's time limit is still on the socket.
    pub fn log_in(target: &Target, host: &Host) -> Result<Wire, Refusal> {
        let socket = dial(target, host, target.connect_limit)?;
        let mut wire =
            Wire { socket, tls: None, input: BytesMut::new(), scratch: vec![0; READ_BYTES].into() };
        if target.tls.mode != Mode::Disable && target.directory.is_none() && !host.name.starts_with('/') {
            wire.encrypt(target, host)?;
        }
        let settings = target.settings();
        let fixed = [("user", &*target.user), ("database", &target.database), ("client_encoding", "UTF8")];
        let settings = settings.iter().map(|(name, value)| (*name, value.as_str()));
        wire.send(|buffer| frontend::startup_message(fixed.into_iter().chain(settings), buffer))?;
        // Another kind of server may answer with text, whose first letters would pass for a huge length.
        wire.fill()?;
        if !matches!(wire.input[..], [b'R' | b'E'] | [b'R' | b'E', 0, ..]) {
            return Err(foreign());
        }
        match wire.authenticate(target, host) {
            Err(Refusal::Denied(why)) if why.contains("password") => {
                Err(Refusal::Denied(why + target.password_origin(host)))
            }
            outcome => outcome.map(|()| wire),
        }
    }

    fn encrypt(&mut self, target: &Target, host: &Host) -> Result<(), Refusal> {
        self.send(|buffer| {
            frontend::ssl_request(buffer);
            Ok(())
        })?;
        // Just one byte: what follows it must come through TLS, or an intruder could have put it there.
        let mut answer = [0];
        match (self.socket.read(&mut answer)?, &answer) {
            (0, _) => return Err(closed().into()),
            (_, b"S") => {}
            (_, b"N") if target.tls.mode == Mode::Prefer => return Ok(()),
            (_, b"N") => {
                return Err(Refusal::Unavailable("the server has no TLS, which sslmode requires".into()));
            }
            (_, b"E") => return Err(Refusal::Unavailable("the server turned the connection away".into())),
            _ => return Err(foreign()),
        }
        let (config, name) = target.tls.prepare(&host.name).map_err(Refusal::Denied)?;
        let mut connection = ClientConnection::new(config, name).map_err(io::Error::other)?;
        while connection.is_handshaking() {
            connection
                .complete_io(&mut self.socket)
                .map_err(|error| Refusal::Unavailable(tls::explain(&error)))?;
        }
        self.tls = Some(Box::new(connection));
        Ok(())
    }

    fn authenticate(&mut self, target: &Target, host: &Host) -> Result<(), Refusal> {
        let password = || target.password(host).ok_or(Refusal::NeedsPassword);
        let unbound =
            || Refusal::Denied("channel_binding is required, but the server did not offer it".into());
        let must_bind = target.tls.binds_channel == Some(true);
        match self.challenge()? {
            Message::AuthenticationSasl(body) => {
                let offers_binding = body.mechanisms().any(|name| Ok(name == SCRAM_SHA_256_PLUS))?;
                let certificate = self.tls.as_ref().and_then(|tls| tls.peer_certificates()?.first());
                let end_point =
                    certificate.and_then(tls::end_point).filter(|_| target.tls.binds_channel != Some(false));
                let (mechanism, binding) = match end_point {
                    Some(hash) if offers_binding => {
                        (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash))
                    }
                    _ if must_bind => return Err(unbound()),
                    Some(_) => (SCRAM_SHA_256, ChannelBinding::unrequested()),
                    None => (SCRAM_SHA_256, ChannelBinding::unsupported()),
                };
                self.prove(mechanism, ScramSha256::new(password()?.as_bytes(), binding))?;
            }
            _ if must_bind => return Err(unbound()),
            Message::AuthenticationOk => return Ok(()),
            Message::AuthenticationMd5Password(body) => {
                let hash = md5_hash(target.user.as_bytes(), password()?.as_bytes(), body.salt());
                self.send(|buffer| frontend::password_message(hash.as_bytes(), buffer))?;
            }
            Message::AuthenticationCleartextPassword => {
                let password = password()?;
                self.send(|buffer| frontend::password_message(password.as_bytes(), buffer))?;
            }
            _ => {
                return Err(Refusal::Denied(
                    "the server wants a kind of authentication that is not supported".into(),
                ));
            }
        }
        if matches!(self.challenge()?, Message::AuthenticationOk) { Ok(()) } else { Err(foreign()) }
    }

    /// SCRAM, in which the server must prove that it knows the password too.
    fn prove(&mut self, mechanism: &str, mut scram: ScramSha256) -> Result<(), Refusal> {
        let unproven = || Refusal::Denied("the server could not prove that it knows the password".into());
        self.send(|buffer| frontend::sasl_initial_response(mechanism, scram.message(), buffer))?;
        let Message::AuthenticationSaslContinue(body) = self.challenge()? else { return Err(unproven()) };
        scram.update(body.data())?;
        self.send(|buffer| frontend::sasl_response(scram.message(), buffer))?;
        let Message::AuthenticationSaslFinal(body) = self.challenge()? else { return Err(unproven()) };
        scram.finish(body.data()).map_err(|_| unproven())
    }

    fn challenge(&mut self) -> Result<Message, Refusal> {
        match self.receive()? {
            Message::ErrorResponse(body) => Err(Diagnostic::decode(body.fields())?.into()),
            message => Ok(message),
        }
    }

    pub fn send(&mut self, encode: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> io::Result<()> {
        let mut buffer = BytesMut::new();
        encode(&mut buffer)?;
        let Some(tls) = &mut self.tls else { return self.socket.write_all(&buffer) };
        let mut stream = rustls::Stream::new(&mut **tls, &mut self.socket);
        stream.write_all(&buffer).and_then(|()| stream.flush())
    }

    pub fn receive(&mut self) -> io::Result<Message> {
        loop {
            match Message::parse(&mut self.input)? {
                Some(message) => return Ok(message),
                None => self.fill()?,
            }
        }
    }

    fn fill(&mut self) -> io::Result<()> {
        let read = match &mut self.tls {
            Some(tls) => rustls::Stream::new(&mut **tls, &mut self.socket).read(&mut self.scratch),
            None => self.socket.read(&mut self.scratch),
        };
        match read {
            Ok(0) => return Err(closed()),
            Ok(length) => self.input.extend_from_slice(&self.scratch[..length]),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Err(closed()),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

/// `limit` bounds the connecting, and each read after it.
pub fn dial(target: &Target, host: &Host, limit: Option<Duration>) -> io::Result<Socket> {
    let socket = match &target.directory {
        // A node in this process is never gone, only busy.
        Some(node) => return Ok(OwnedFd::from(node.dial()?).into()),
        None if host.name.starts_with('/') => {
            OwnedFd::from(UnixStream::connect(format!("{}/.s.PGSQL.{}", host.name, host.port))?).into()
        }
        None => dial_tcp(host, limit)?,
    };
    socket.set_read_timeout(limit).map(|()| socket)
}

fn dial_tcp(host: &Host, limit: Option<Duration>) -> io::Result<Socket> {
    let mut attempt = Err(io::Error::other("the host has no address"));
    for address in (host.name.as_str(), host.port).to_socket_addrs()? {
        attempt = attempt.or_else(|_| match limit {
            Some(limit) => std::net::TcpStream::connect_timeout(&address, limit),
            None => std::net::TcpStream::connect(address),
        });
    }
    let socket = Socket::from(attempt?);
    socket.set_tcp_nodelay(true)?;
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_INTERVAL).with_interval(KEEPALIVE_INTERVAL);
    socket.set_tcp_keepalive(&keepalive.with_retries(3)).map(|()| socket)
}

fn closed() -> io::Error {
    io::Error::other("the server closed the connection")
}

fn foreign() -> Refusal {
    Refusal::Unavailable("the server does not speak PostgreSQL's protocol".into())
}
