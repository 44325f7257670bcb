//! Functions on `bytea`, hashes, and conversions between bytes and text.

use std::ops::Range;

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};
use md5::Md5;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use super::registry::Registry;
use super::string::{check_size, kept_by_overlay, optional_int, raw_bytes, selection};
use crate::error::{Error, Result, SqlState};
use crate::types::Type::{Bytea, Int4, Int8, Name, Text};
use crate::types::{Type, Value, binary, bytea, text};

const BASE64: GeneralPurpose =
    GeneralPurpose::new(&STANDARD, GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true));
/// The bytes that fill one 76-character line of base64.
const BASE64_LINE_BYTES: usize = 57;

pub(super) fn register(r: &mut Registry) {
    for (name, ty) in [
        ("boolsend", Type::Bool),
        ("int2send", Type::Int2),
        ("int4send", Type::Int4),
        ("int8send", Type::Int8),
        ("float4send", Type::Float4),
        ("float8send", Type::Float8),
        ("numeric_send", Type::Numeric),
        ("uuid_send", Type::Uuid),
    ] {
        r.scalar(name, &[ty], Type::Bytea, |a, _| {
            let mut bytes = Vec::new();
            binary::write(super::typed(a)?.1[0], &a[0], &mut bytes).map(|()| bytes.into())
        })
        .takes_types();
    }
    r.scalar("length octet_length", &[Bytea], Int4, |a, _| Ok((a[0].as_bytes()?.len() as i64).into()));
    r.scalar("bit_length", &[Bytea], Int4, |a, _| Int4.fit_integer(Some(a[0].as_bytes()?.len() as i64 * 8)));
    r.scalar("bit_count", &[Bytea], Int8, |a, _| {
        Ok(a[0].as_bytes()?.iter().map(|byte| i64::from(byte.count_ones())).sum::<i64>().into())
    });
    r.scalar("||", &[Bytea, Bytea], Bytea, |a, _| join(&[a[0].as_bytes()?, a[1].as_bytes()?]));
    r.optional("substring substr", (&[Bytea, Int4, Int4], 2), Bytea, |a, _| {
        Ok(slice(a[0].as_bytes()?, selection(a[1].as_int()?, optional_int(a, 2)?)?).into())
    });
    r.optional("overlay", (&[Bytea, Bytea, Int4, Int4], 3), Bytea, |a, _| {
        let (bytes, replacement) = (a[0].as_bytes()?, a[1].as_bytes()?);
        let [before, after] = kept_by_overlay(a, replacement.len())?;
        join(&[slice(bytes, before), replacement, slice(bytes, after)])
    });
    r.scalar("position", &[Bytea, Bytea], Int4, |a, _| {
        let (bytes, sought) = (a[0].as_bytes()?, a[1].as_bytes()?);
        Ok(memchr::memmem::find(bytes, sought).map_or(0, |start| start as i64 + 1).into())
    });
    r.scalar("btrim", &[Bytea, Bytea], Bytea, |a, _| trim(a, true, true));
    r.scalar("ltrim", &[Bytea, Bytea], Bytea, |a, _| trim(a, true, false));
    r.scalar("rtrim", &[Bytea, Bytea], Bytea, |a, _| trim(a, false, true));
    register_elements(r);
    register_hashes(r);
    register_conversions(r);
}

fn join(parts: &[&[u8]]) -> Result<Value> {
    check_size(parts.iter().map(|part| part.len()).sum())?;
    Ok(parts.concat().into())
}

fn slice(bytes: &[u8], range: Range<usize>) -> &[u8] {
    &bytes[range.start.min(bytes.len())..range.end.min(bytes.len())]
}

fn trim(a: &[Value], start: bool, end: bool) -> Result<Value> {
    let (bytes, mut listed) = (a[0].as_bytes()?, [false; 256]);
    a[1].as_bytes()?.iter().for_each(|byte| listed[usize::from(*byte)] = true);
    let bytes = &bytes[bytes.iter().take_while(|byte| start && listed[usize::from(**byte)]).count()..];
    Ok(bytes
        [..bytes.len() - bytes.iter().rev().take_while(|byte| end && listed[usize::from(**byte)]).count()]
        .into())
}

/// The second argument, as an index among the first's bytes or bits.
fn index(a: &[Value], per_byte: usize) -> Result<usize> {
    let (index, count) = (a[1].as_int()?, a[0].as_bytes()?.len() * per_byte);
    usize::try_from(index).ok().filter(|index| *index < count).ok_or_else(|| {
        Error::new(
            SqlState::ARRAY_SUBSCRIPT_ERROR,
            format!("index {index} out of valid range, 0..{}", count as i64 - 1),
        )
    })
}

fn register_elements(r: &mut Registry) {
    r.scalar("get_byte", &[Bytea, Int4], Int4, |a, _| Ok(Value::Int(a[0].as_bytes()?[index(a, 1)?].into())));
    r.scalar("get_bit", &[Bytea, Int8], Int4, |a, _| {
        let bit = index(a, 8)?;
        Ok(Value::Int((a[0].as_bytes()?[bit / 8] >> (bit % 8) & 1).into()))
    });
    r.scalar("set_byte", &[Bytea, Int4, Int4], Bytea, |a, _| {
        let mut bytes = a[0].as_bytes()?.to_vec();
        bytes[index(a, 1)?] = a[2].as_int()? as u8;
        Ok(bytes.into())
    });
    r.scalar("set_bit", &[Bytea, Int8, Int4], Bytea, |a, _| {
        let (mut bytes, bit) = (a[0].as_bytes()?.to_vec(), index(a, 8)?);
        match a[2].as_int()? {
            0 => bytes[bit / 8] &= !(1 << (bit % 8)),
            1 => bytes[bit / 8] |= 1 << (bit % 8),
            _ => return Err(Error::invalid_parameter("new bit must be 0 or 1")),
        }
        Ok(bytes.into())
    });
}

fn hash<D: Digest>(a: &[Value]) -> Result<Value> {
    Ok(D::digest(a[0].as_bytes()?).as_slice().into())
}

fn register_hashes(r: &mut Registry) {
    for ty in [Text, Bytea] {
        r.scalar("md5", &[ty], Text, |a, _| encode(&Md5::digest(raw_bytes(&a[0])?), "hex"));
    }
    r.scalar("sha224", &[Bytea], Bytea, |a, _| hash::<Sha224>(a));
    r.scalar("sha256", &[Bytea], Bytea, |a, _| hash::<Sha256>(a));
    r.scalar("sha384", &[Bytea], Bytea, |a, _| hash::<Sha384>(a));
    r.scalar("sha512", &[Bytea], Bytea, |a, _| hash::<Sha512>(a));
}

fn register_conversions(r: &mut Registry) {
    r.scalar("encode", &[Bytea, Text], Text, |a, _| encode(a[0].as_bytes()?, a[1].as_str()?));
    r.scalar("decode", &[Text, Text], Bytea, |a, _| decode(a[0].as_str()?, a[1].as_str()?).map(Value::from));
    r.scalar("convert_to", &[Text, Name], Bytea, |a, _| {
        require_utf8(&a[1]).and(raw_bytes(&a[0]).map(Value::from))
    });
    r.scalar("convert_from", &[Bytea, Name], Text, |a, _| {
        require_utf8(&a[1]).and(text::from_utf8(a[0].as_bytes()?).map(Value::from))
    });
}

fn require_utf8(encoding: &Value) -> Result<()> {
    match encoding.as_str()?.to_ascii_lowercase().as_str() {
        "utf8" | "utf-8" | "unicode" => Ok(()),
        other => Err(Error::unsupported(format_args!("encoding \"{other}\""))),
    }
}

fn unknown_encoding(name: &str) -> Error {
    Error::invalid_parameter(format!("unrecognized encoding: \"{name}\""))
}

fn encode(bytes: &[u8], encoding: &str) -> Result<Value> {
    let mut out = Vec::new();
    match encoding.to_ascii_lowercase().as_str() {
        "hex" => bytea::write_hex(bytes, &mut out),
        "escape" => bytea::write_escaped(bytes, |byte| (1..0x80).contains(&byte), &mut out),
        "base64" => {
            for line in bytes.chunks(BASE64_LINE_BYTES) {
                out.extend(
                    BASE64.encode(line).bytes().chain((line.len() == BASE64_LINE_BYTES).then_some(b'\n')),
                );
            }
        }
        _ => return Err(unknown_encoding(encoding)),
    }
    check_size(out.len())?;
    Ok(text::from_utf8(&out)?.into())
}

fn decode(input: &str, encoding: &str) -> Result<Vec<u8>> {
    match encoding.to_ascii_lowercase().as_str() {
        "hex" => bytea::parse_hex(input),
        "escape" => bytea::parse_escaped(input),
        "base64" => BASE64.decode(input.replace([' ', '\t', '\n', '\r'], "")).map_err(|_| {
            let is_foreign =
                |symbol: &char| !symbol.is_ascii_alphanumeric() && !"+/= \t\n\r".contains(*symbol);
            match input.chars().find(is_foreign) {
                Some(symbol) => Error::invalid_parameter(format!(
                    "invalid symbol \"{symbol}\" found while decoding base64 sequence"
                )),
                None => Error::invalid_parameter("invalid base64 end sequence")
                    .with_hint("Input data is missing padding, is truncated, or is otherwise corrupted."),
            }
        }),
        _ => Err(unknown_encoding(encoding)),
    }
}
