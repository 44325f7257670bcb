//! The first packets of a connection, which have a length and a code but no type byte.

use quire_engine::types::text;
use quire_engine::{Error, Result, SqlState};

use super::registry::Key;
use super::reply::Replies;
use super::request::Body;
use super::socket::Socket;
use super::violation;

const VERSION_3_0: i32 = 3 << 16;
const CANCEL_REQUEST: i32 = 1234 << 16 | 5678;
const SSL_REQUEST: i32 = 1234 << 16 | 5679;
const GSS_REQUEST: i32 = 1234 << 16 | 5680;

const MAX_PACKET_BYTES: usize = 10_000;

/// Marks a start-up parameter as an extension of the protocol, rather than a setting.
const EXTENSION_PREFIX: &str = "_pq_.";

/// What a client has come for.
pub enum Greeting {
    Login(Login),
    Cancel(Key),
}

pub struct Login {
    pub user: String,
    pub database: String,
    pub options: Vec<(String, String)>,
}

/// `None` if the client leaves, or seems to speak some other protocol, in which case it is told nothing.
pub async fn greet(socket: &Socket) -> Result<Option<Greeting>> {
    let mut declined = Vec::new();
    loop {
        let Some(header) = socket.take(4).await else { return Ok(None) };
        let Ok(length @ 8..=MAX_PACKET_BYTES) = usize::try_from(Body(&header).integer()?) else {
            return Ok(None);
        };
        let Some(packet) = socket.take(length - 4).await else { return Ok(None) };
        let mut body = Body(&packet);
        match body.integer()? {
            code @ (SSL_REQUEST | GSS_REQUEST) if !declined.contains(&code) => {
                body.finish()?;
                declined.push(code);
                socket.send(b"N").await?;
            }
            CANCEL_REQUEST => {
                let key = Key { process_id: body.integer()?, secret: body.integer()? };
                return body.finish().map(|()| Some(Greeting::Cancel(key)));
            }
            version if version >> 16 == 3 => {
                return Ok(Some(Greeting::Login(login(socket, version, body).await?)));
            }
            version => {
                let (major, minor) = ((version >> 16) as u16, version as u16);
                let message =
                    format!("unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.0");
                return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
            }
        }
    }
}

async fn login(socket: &Socket, version: i32, mut body: Body<'_>) -> Result<Login> {
    let mut login = Login { user: String::new(), database: String::new(), options: Vec::new() };
    let mut extensions = Vec::new();
    let bad_layout = |_| violation("invalid startup packet layout: expected terminator as last byte");
    while let name @ [_, ..] = body.string().map_err(bad_layout)? {
        let value = text::from_utf8(body.string().map_err(bad_layout)?)?.to_owned();
        match text::from_utf8(name)? {
            "user" => login.user = value,
            "database" => login.database = value,
            "replication" if text::parse_bool(&value) == Some(false) => {}
            "replication" => return Err(Error::unsupported("the streaming replication protocol")),
            name if name.starts_with(EXTENSION_PREFIX) => extensions.push(name),
            name => login.options.push((name.to_owned(), value)),
        }
    }
    body.finish().map_err(bad_layout)?;
    if version != VERSION_3_0 || !extensions.is_empty() {
        let mut replies = Replies::default();
        replies.negotiate_protocol_version(VERSION_3_0, &extensions);
        socket.send(replies.bytes()).await?;
    }
    if login.user.is_empty() {
        let message = "no PostgreSQL user name specified in startup packet";
        return Err(Error::new(SqlState::INVALID_AUTHORIZATION_SPECIFICATION, message));
    }
    if login.database.is_empty() {
        login.database.clone_from(&login.user);
    }
    Ok(login)
}
