//! The messages that a client sends after start-up, decoded in place.
//!
//! A message is a type byte, a 32-bit length that counts itself, and a body. Every error here closes the
//! connection, and is 08P01 unless the message is only too long. Strings stay bytes, because bad UTF-8 fails only its statement.
//!
//! The `pgwire` crate is not used: its decoders replace bad UTF-8 with U+FFFD, which would store text that the
//! client never sent, take an unterminated string for an empty one, and copy every name and query.

use quire_engine::{Error, Result, SqlState};

use super::violation;

pub const HEADER_BYTES: usize = 5;

/// The limit on messages that carry SQL or data, which is PostgreSQL's.
const MAX_LARGE_BYTES: usize = (1 << 30) - 2;
pub const MAX_SMALL_BYTES: usize = 10_000;

#[derive(Debug, PartialEq)]
pub enum Request<'a> {
    Query(&'a [u8]),
    Parse { name: &'a [u8], sql: &'a [u8], parameter_oids: Vec<u32> },
    Bind(Bind<'a>),
    Describe(Object<'a>),
    Execute { portal: &'a [u8], max_rows: u64 },
    Close(Object<'a>),
    Flush,
    Sync,
    CopyData,
    CopyDone,
    CopyFail(&'a [u8]),
    FunctionCall,
    Terminate,
}

/// What Describe and Close name. The empty name is that of the unnamed statement or portal.
#[derive(Debug, PartialEq)]
pub enum Object<'a> {
    Statement(&'a [u8]),
    Portal(&'a [u8]),
}

#[derive(Debug, PartialEq)]
pub struct Bind<'a> {
    pub portal: &'a [u8],
    pub statement: &'a [u8],
    pub parameter_formats: Formats<'a>,
    pub parameters: Parameters<'a>,
    pub result_formats: Formats<'a>,
}

/// Format codes: none for all text, one for all values, or one for each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Formats<'a>(&'a [[u8; 2]]);

impl Formats<'_> {
    pub fn count(self) -> usize {
        self.0.len()
    }

    pub fn fit(self, value_count: usize) -> bool {
        self.count() <= 1 || self.count() == value_count
    }

    pub fn code(self, index: usize) -> i16 {
        self.0.get(index).or(self.0.first()).map_or(0, |code| i16::from_be_bytes(*code))
    }
}

/// Parameter values whose lengths have been checked. `None` is NULL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Parameters<'a> {
    pub count: usize,
    values: Body<'a>,
}

impl<'a> Parameters<'a> {
    pub fn values(mut self) -> impl Iterator<Item = Option<&'a [u8]>> {
        (0..self.count).map(move |_| self.values.value().expect("decoding walked these values"))
    }
}

/// The length of the message that `input` starts with, once all of it is there.
pub fn whole_length(input: &[u8]) -> Result<Option<usize>> {
    let limit = match input.first() {
        None => return Ok(None),
        Some(b'Q' | b'P' | b'B' | b'd' | b'F') => MAX_LARGE_BYTES,
        Some(b'D' | b'E' | b'C' | b'H' | b'S' | b'c' | b'f' | b'X') => MAX_SMALL_BYTES,
        Some(kind) => return Err(unknown(*kind)),
    };
    let Some(length) = input[1..].first_chunk() else { return Ok(None) };
    let length = u32::from_be_bytes(*length) as usize;
    if limit == MAX_LARGE_BYTES && (limit + 1..=i32::MAX as usize).contains(&length) {
        let message = format!("a message of {length} bytes is longer than the limit of {limit}");
        return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
    } else if !(4..=limit).contains(&length) {
        return Err(violation("invalid message length"));
    }
    Ok((input.len() > length).then_some(length + 1))
}

impl<'a> Request<'a> {
    pub fn decode(message: &'a [u8]) -> Result<Request<'a>> {
        let mut body = Body(message);
        let [kind, ..] = body.array::<HEADER_BYTES>()?;
        let request = match kind {
            b'Q' => Request::Query(body.string()?),
            b'P' => Request::Parse {
                name: body.string()?,
                sql: body.string()?,
                parameter_oids: body.list()?.iter().copied().map(u32::from_be_bytes).collect(),
            },
            b'B' => Request::Bind(Bind {
                portal: body.string()?,
                statement: body.string()?,
                parameter_formats: Formats(body.list()?),
                parameters: body.parameters()?,
                result_formats: Formats(body.list()?),
            }),
            b'D' => Request::Describe(body.object("DESCRIBE")?),
            // A limit that is not positive means no limit.
            b'E' => {
                Request::Execute { portal: body.string()?, max_rows: body.integer()?.try_into().unwrap_or(0) }
            }
            b'C' => Request::Close(body.object("CLOSE")?),
            b'H' => Request::Flush,
            b'S' => Request::Sync,
            b'd' => return Ok(Request::CopyData),
            b'c' => Request::CopyDone,
            b'f' => Request::CopyFail(body.string()?),
            b'F' => return Ok(Request::FunctionCall),
            b'X' => Request::Terminate,
            _ => return Err(unknown(kind)),
        };
        body.finish()?;
        Ok(request)
    }
}

fn unknown(kind: u8) -> Error {
    violation(format!("invalid frontend message type {kind}"))
}

/// What is left to read of a message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Body<'a>(pub &'a [u8]);

impl<'a> Body<'a> {
    pub fn integer(&mut self) -> Result<i32> {
        self.array().map(i32::from_be_bytes)
    }

    pub fn string(&mut self) -> Result<&'a [u8]> {
        let string = std::ffi::CStr::from_bytes_until_nul(self.0);
        let string = string.map_err(|_| violation("invalid string in message"))?.to_bytes();
        self.0 = &self.0[string.len() + 1..];
        Ok(string)
    }

    pub fn finish(self) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(violation("invalid message format")) }
    }

    fn bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(|| violation("insufficient data left in message"))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.bytes(N)?.as_chunks().0[0])
    }

    fn count(&mut self) -> Result<usize> {
        Ok(u16::from_be_bytes(self.array()?).into())
    }

    fn list<const N: usize>(&mut self) -> Result<&'a [[u8; N]]> {
        let count = self.count()?;
        Ok(self.bytes(count * N)?.as_chunks().0)
    }

    fn value(&mut self) -> Result<Option<&'a [u8]>> {
        match self.integer()? {
            -1 => Ok(None),
            length => self.bytes(length.try_into().unwrap_or(usize::MAX)).map(Some),
        }
    }

    fn parameters(&mut self) -> Result<Parameters<'a>> {
        let parameters = Parameters { count: self.count()?, values: *self };
        for _ in 0..parameters.count {
            self.value()?;
        }
        Ok(parameters)
    }

    fn object(&mut self, message: &str) -> Result<Object<'a>> {
        match self.array()? {
            [b'S'] => self.string().map(Object::Statement),
            [b'P'] => self.string().map(Object::Portal),
            [other] => Err(violation(format!("invalid {message} message subtype {other}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BIND: &[u8] = b"B\0\0\0\x1ap\0s\0\0\x01\0\x01\0\x02\xff\xff\xff\xff\0\0\0\x02hi\0\0";

    #[test]
    fn bind_yields_its_values_and_formats() {
        assert_eq!(whole_length(BIND).unwrap(), Some(BIND.len()));
        let Request::Bind(bind) = Request::decode(BIND).unwrap() else { panic!("not a Bind") };
        assert_eq!((bind.portal, bind.statement), (&b"p"[..], &b"s"[..]));
        assert_eq!(bind.parameters.values().collect::<Vec<_>>(), [None, Some(&b"hi"[..])]);
        assert_eq!([bind.parameter_formats.code(1), bind.result_formats.code(1)], [1, 0]);
    }

    #[test]
    fn a_body_that_is_short_or_long_is_refused() {
        for length in 0..BIND.len() {
            assert_eq!(whole_length(&BIND[..length]).unwrap(), None);
            assert_eq!(Request::decode(&BIND[..length]).unwrap_err().state, SqlState::PROTOCOL_VIOLATION);
        }
        assert_eq!(Request::decode(&[BIND, b"!"].concat()).unwrap_err().message, "invalid message format");
    }

    #[test]
    fn a_bad_header_is_refused_before_its_body_comes() {
        for header in [&b"?"[..], b"Q\0\0\0\x03", b"Q\xff\xff\xff\xff", b"S\0\x01\0\0"] {
            assert_eq!(whole_length(header).unwrap_err().state, SqlState::PROTOCOL_VIOLATION);
        }
        assert_eq!(whole_length(b"Q\x3f\xff\xff\xfe").unwrap(), None);
        for header in [b"Q\x3f\xff\xff\xff", b"d\x7f\xff\xff\xff"] {
            assert_eq!(whole_length(header).unwrap_err().state, SqlState::PROGRAM_LIMIT_EXCEEDED);
        }
    }
}
