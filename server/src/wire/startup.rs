//! The first packets of a connection, which have a length and a code but no type byte.

use quire_engine::types::text;
use quire_engine::{Error, Login, Result, SqlState};

use super::registry::Key;
use super::reply::Replies;
use super::request::{Body, MAX_SMALL_BYTES};
use super::socket::{Socket, lost};
use super::{Tls, violation};

const VERSION_3_0: i32 = 3 << 16;
const CANCEL_REQUEST: i32 = 1234 << 16 | 5678;
const SSL_REQUEST: i32 = 1234 << 16 | 5679;
const GSS_REQUEST: i32 = 1234 << 16 | 5680;

/// Marks a start-up parameter as an extension of the protocol, rather than a setting.
const EXTENSION_PREFIX: &str = "_pq_.";

/// What a client has come for.
pub enum Greeting {
    Login(Login),
    Cancel(Key),
}

/// `None` if the client leaves, or seems to speak some other protocol, in which case it is told nothing.
pub async fn greet(socket: &Socket, tls: Option<&Tls>) -> Result<Option<Greeting>> {
    let (mut answered, mut encryption) = (Vec::new(), None);
    loop {
        // Each word is judged as it comes, since what is not a packet may never be followed by the rest of one.
        let Some(length) = socket.take(4).await else { return Ok(None) };
        let Ok(length @ 8..=MAX_SMALL_BYTES) = usize::try_from(Body(&length).integer()?) else {
            return Ok(None);
        };
        let Some(code) = socket.take(4).await else { return Ok(None) };
        let body = async || socket.take(length - 8).await.ok_or_else(lost);
        match Body(&code).integer()? {
            code @ (SSL_REQUEST | GSS_REQUEST) if !answered.contains(&code) && encryption.is_none() => {
                answered.push(code);
                match tls.filter(|_| code == SSL_REQUEST) {
                    _ if length != 8 => return Err(violation("invalid message format")),
                    Some(tls) => encryption = Some(socket.encrypt(tls).await?),
                    None => socket.send(b"N").await?,
                }
            }
            CANCEL_REQUEST if length != 16 => return Err(violation("invalid message format")),
            CANCEL_REQUEST => {
                let key = body().await?;
                let mut body = Body(&key);
                return Ok(Some(Greeting::Cancel(Key {
                    process_id: body.integer()?,
                    secret: body.integer()?,
                })));
            }
            version if version >> 16 == 3 => {
                let login = login(socket, version, Body(&body().await?)).await?;
                return Ok(Some(Greeting::Login(Login { encryption, ..login })));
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
    let mut login = Login {
        user: String::new(),
        database: String::new(),
        options: Vec::new(),
        address: None,
        encryption: None,
    };
    let mut extensions = Vec::new();
    let bad_layout = |_| violation("invalid startup packet layout: expected terminator as last byte");
    while let name @ [_, ..] = body.string().map_err(bad_layout)? {
        let value = text::from_utf8(body.string().map_err(bad_layout)?)?.to_owned();
        match text::from_utf8(name)? {
            "user" => login.user = as_name(value),
            "database" => login.database = as_name(value),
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

/// Cuts a name as the statement that created it did.
fn as_name(mut name: String) -> String {
    name.truncate(name.floor_char_boundary(text::MAX_NAME_BYTES));
    name
}
