//! A client that sends exactly the bytes it is given, and tells what comes back in one short line.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::process::PATIENCE;

pub const VERSION_3_0: u32 = 3 << 16;

pub struct RawClient {
    pub stream: TcpStream,
    /// The body of BackendKeyData.
    pub key: Vec<u8>,
}

impl RawClient {
    pub fn dial(address: SocketAddr) -> RawClient {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        RawClient { stream, key: Vec::new() }
    }

    pub fn log_in(address: SocketAddr) -> RawClient {
        let mut client = RawClient::dial(address);
        let welcome = client.exchange(&[packet(VERSION_3_0, b"user\0postgres\0\0")]);
        assert!(welcome.ends_with("K Z(I)"), "{welcome}");
        client
    }

    pub fn send(&mut self, messages: &[Vec<u8>]) {
        self.stream.write_all(&messages.concat()).unwrap();
    }

    pub fn exchange(&mut self, messages: &[Vec<u8>]) -> String {
        self.send(messages);
        self.until('Z')
    }

    pub fn query(&mut self, sql: &str) -> String {
        self.exchange(&[query(sql)])
    }

    /// The replies up to one of type `last`, or up to `closed`.
    pub fn until(&mut self, last: char) -> String {
        let mut replies = Vec::new();
        loop {
            let reply = self.receive();
            let is_last = reply.starts_with(last) || reply == "closed";
            replies.push(reply);
            if is_last {
                return replies.join(" ");
            }
        }
    }

    /// A message's type, and in parentheses what matters of its body.
    pub fn receive(&mut self) -> String {
        let mut header = [0; 5];
        match self.stream.read_exact(&mut header).map_err(|error| error.kind()) {
            Err(std::io::ErrorKind::UnexpectedEof | std::io::ErrorKind::ConnectionReset) => {
                return "closed".to_owned();
            }
            read => read.unwrap(),
        }
        let [kind, length @ ..] = header;
        let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
        self.stream.read_exact(&mut body).unwrap();
        let text = String::from_utf8_lossy(&body).into_owned();
        let field = |code| text.split('\0').find_map(|field: &str| field.strip_prefix(code)).unwrap();
        let summary = match kind {
            b'E' | b'N' => format!("{} {}", field('V'), field('C')),
            b'C' | b'S' | b'Z' => text.trim_end_matches('\0').replace('\0', "="),
            b'd' => body.escape_ascii().to_string(),
            b'D' => row(&body[2..]),
            b't' => format!(
                "{:?}",
                body[2..].as_chunks().0.iter().copied().map(u32::from_be_bytes).collect::<Vec<_>>()
            ),
            b'K' => {
                self.key = body;
                return "K".to_owned();
            }
            _ => return char::from(kind).to_string(),
        };
        format!("{}({summary})", char::from(kind))
    }
}

fn row(mut body: &[u8]) -> String {
    let mut values = Vec::new();
    while let Some((length, rest)) = body.split_first_chunk() {
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        values.push(length.map_or("NULL".to_owned(), |length| rest[..length].escape_ascii().to_string()));
        body = &rest[length.unwrap_or(0)..];
    }
    values.join(",")
}

/// A start-up packet.
pub fn packet(code: u32, body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 8).to_be_bytes(), &code.to_be_bytes(), body].concat()
}

pub fn message(kind: u8, body: impl AsRef<[u8]>) -> Vec<u8> {
    [&[kind][..], &(body.as_ref().len() as u32 + 4).to_be_bytes(), body.as_ref()].concat()
}

pub fn query(sql: &str) -> Vec<u8> {
    message(b'Q', format!("{sql}\0"))
}

pub fn parse(name: &str, sql: &str) -> Vec<u8> {
    message(b'P', format!("{name}\0{sql}\0\0\0"))
}

/// With text for all parameters and results.
pub fn bind(portal: &str, statement: &str, values: &[&[u8]]) -> Vec<u8> {
    bind_formats(portal, statement, &[], values, &[])
}

pub fn bind_formats(
    portal: &str,
    statement: &str,
    formats: &[u16],
    values: &[&[u8]],
    results: &[u16],
) -> Vec<u8> {
    let codes =
        |codes: &[u16]| [&[codes.len() as u16], codes].concat().into_iter().flat_map(u16::to_be_bytes);
    let mut body = format!("{portal}\0{statement}\0").into_bytes();
    body.extend(codes(formats).chain((values.len() as u16).to_be_bytes()));
    body.extend(values.iter().flat_map(|value| [&(value.len() as u32).to_be_bytes(), *value].concat()));
    body.extend(codes(results));
    message(b'B', body)
}

pub fn execute(portal: &str, max_rows: u32) -> Vec<u8> {
    message(b'E', [portal.as_bytes(), b"\0", &max_rows.to_be_bytes()].concat())
}

/// Parse, Bind and Execute.
pub fn statement(sql: &str) -> Vec<u8> {
    [parse("", sql), bind("", "", &[]), execute("", 0)].concat()
}

pub fn sync() -> Vec<u8> {
    message(b'S', "")
}
