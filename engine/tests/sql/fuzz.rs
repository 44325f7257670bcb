//! Damaged input, for the readers of values and of COPY data. Each must give a clear error, or a value that
//! survives being written and read again. `QUIRE_FUZZ_ROUNDS` sets how many seeds each input gets.

#![allow(clippy::unwrap_used, reason = "a failed call is a failed test")]

use std::panic::{AssertUnwindSafe, catch_unwind};

use quire_engine::types::{TypeName, binary, key, stored, text};
use quire_engine::{Blocking, Engine, Error, Format, Result, Session, Type, Value};
use quire_storage::Store;
use quire_storage::env::{Random, SeededRandom};

use crate::printer::{Printer, run};

/// What the readers treat specially, and numbers at the ends of their ranges.
const WORDS: &str = "{ } [ ] ( ) \" ' \\ , : . - + / = $ @ ? * e T Z \t \n \r \\. \\x \\u \\N é 😀 NULL NaN infinity \
    epoch BC ago J 0 9 24 60 00000000 32768 2147483647 2147483648 9223372036854775807 99999999999999999999 e308 e99999";
const NUMBERS: [&[u8]; 6] =
    [&[0; 4], &[0xff; 4], &[0x7f, 0xff, 0xff, 0xff], &[0x80, 0, 0, 0], &[0x7f, 0xff], &[0, 0, 0, 1]];

fn rounds() -> u64 {
    std::env::var("QUIRE_FUZZ_ROUNDS")
        .map_or(60, |rounds| rounds.parse().expect("QUIRE_FUZZ_ROUNDS is a number"))
}

/// A few insertions, deletions, repetitions and changes.
fn damage(original: &[u8], seed: u64, is_binary: bool) -> Vec<u8> {
    let random = SeededRandom::new(seed ^ u64::from(crc32c::crc32c(original)) << 32);
    let below = |limit: usize| random.next_u64() as usize % limit;
    let (mut bytes, words) = (original.to_vec(), WORDS.split(' ').chain([" "]).collect::<Vec<_>>());
    for _ in 0..=below(3) {
        let start = below(bytes.len() + 1);
        let word =
            if is_binary { NUMBERS[below(NUMBERS.len())] } else { words[below(words.len())].as_bytes() };
        let (removed, added) = match below(8) {
            0 => (below(4), Vec::new()),
            1 => (bytes.len(), Vec::new()),
            2 => (0, bytes[start..bytes.len().min(start + below(8))].repeat(1 + below(9))),
            3 => (1, vec![below(if is_binary { 256 } else { 128 }) as u8]),
            4 | 5 => (0, word.to_vec()),
            _ => (if is_binary { word.len() } else { below(5) }, word.to_vec()),
        };
        bytes.splice(start..bytes.len().min(start + removed), added);
    }
    bytes
}

fn spellings(ty: Type) -> &'static [&'static str] {
    match ty {
        Type::Bool => &["true", " off "],
        Type::Int2 | Type::Int4 | Type::Int8 | Type::Oid | Type::Xid => &["32767", " -12 "],
        Type::Float4 | Type::Float8 | Type::Numeric => {
            &["-12345.678e-2", "Infinity", "123456789012345678901234.50"]
        }
        Type::Bytea => &["\\x00ff 7f", "a\\\\b\\001"],
        Type::Date => &["2024-02-29", "Jan 8, 99 BC", "J2451187", "1999.008", "5874897-12-31"],
        Type::Time | Type::TimeTz => &["04:05:06.789 PM -08:00", "040506 UTC", "24:00:00+15:59"],
        Type::Timestamp | Type::TimestampTz => &[
            "2011-03-27T02:00:00.5+03:30",
            "Mon Feb 10 17:32:01 1997 America/New_York",
            "294276-12-31 23:59:59",
            "4714-11-24 BC",
        ],
        Type::Interval => &[
            "1 year -2 mons 3.5 days 04:05:06.7 ago",
            "P1Y2M3DT4H5M6.5S",
            "P0001-02-03T04:05:06",
            "-1-2 +3 4:05",
        ],
        Type::Uuid => &["{a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11}"],
        Type::Json | Type::Jsonb => &[r#"{"a": [1.5e3, null, true, "\u00e9\ud83d\ude00\n"], "b": {}}"#],
        Type::JsonPath => &[
            r#"strict $.a[0, 2 to last].**{1 to 2} ? (@."b\u00e9" >= -1.5 && !exists(@.*) || $x starts with "a")"#,
            r#"(($.a.size() + 1) * 2 % 3 > -$[*].abs()) is unknown || $ like_regex "a" flag "i""#,
        ],
        Type::Inet | Type::Cidr => &["192.168.1.0/24", "10/8", "2001:db8::/32", "::ffff:1.2.3.4"],
        Type::Int2Vector | Type::OidVector => &["1 2 3"],
        Type::Enum(_) => &["happy"],
        Type::Composite(_) => &[r#"(1.5,"{a,""b c""}",sad)"#, "(,,)"],
        _ => &["a é", "7"],
    }
}

/// Every type that a client can send, and an array of each, with valid text for it.
fn samples() -> Vec<(Type, String)> {
    let name = TypeName { oid: 20_000, array_oid: 20_001, schema: "public".into(), name: "mood".into() };
    let mood = Type::enumeration(name, &["sad", "happy"].map(String::from)).unwrap();
    let row =
        Type::row([Type::Numeric, Type::TEXT_ARRAY, mood].map(|ty| (ty.name(), ty.into())).into()).unwrap();
    let mut samples = Vec::new();
    for ty in Type::all().filter(|ty| ty.is_storable() || ty.is_object_reference()).chain([mood, row]) {
        samples.extend(spellings(ty).iter().map(|spelling| (ty, spelling.to_string())));
        let element = spellings(ty)[0].replace('\\', "\\\\").replace('"', "\\\"");
        samples.extend(ty.array().map(|array| (array, format!("[0:1][1:1]={{{{\"{element}\"}},{{NULL}}}}"))));
    }
    samples
}

#[track_caller]
fn assert_clear(error: &Error) {
    assert!(["08", "0A", "22", "23", "42", "54"].contains(&&error.state.code()[..2]), "{error:?}");
}

fn check_value(ty: Type, outcome: Result<Value>) {
    let value = match outcome {
        Err(error) => return assert_clear(&error),
        // Only a cast can look the name up.
        Ok(_) if !ty.is_storable() => return,
        Ok(value) => value,
    };
    let (format, mut wire, mut row, mut index) = (Format::default(), Vec::new(), Vec::new(), Vec::new());
    let shown = value.to_text(&format);
    // PostgreSQL cannot read the text of the very least interval either.
    if !shown.contains("-2562047788:00:54.775808") {
        assert_eq!(text::parse(ty, &shown, &format).as_ref(), Ok(&value), "by way of {shown}");
    }
    binary::write(ty, &value, &mut wire).unwrap();
    assert_eq!(binary::parse(ty, &wire).unwrap(), value);
    stored::encode(&value, &mut row);
    assert_eq!(stored::decode(&mut &row[..]).unwrap(), value);
    key::encode(&value, key::Order::ASCENDING, &mut index);
    assert_eq!(key::decode(ty, key::Order::ASCENDING, &mut &index[..]).unwrap(), value);
}

/// Runs `check` on damaged copies of an input, and says which one it fails on.
fn fuzz(what: &str, original: &[u8], is_binary: bool, rounds: u64, mut check: impl FnMut(&[u8])) {
    for seed in 0..rounds {
        let input = damage(original, seed, is_binary);
        let outcome = catch_unwind(AssertUnwindSafe(|| check(&input)));
        assert!(outcome.is_ok(), "{what}, seed {seed}: {}", input.escape_ascii());
    }
}

#[test]
fn damaged_text_is_refused_or_read_faithfully() {
    for (ty, spelling) in samples() {
        fuzz(&ty.name(), spelling.as_bytes(), false, rounds(), |input| {
            check_value(
                ty,
                text::from_utf8(input).and_then(|input| text::parse(ty, input, &Format::default())),
            );
        });
    }
}

#[test]
fn damaged_binary_values_are_refused_or_read_faithfully() {
    for (ty, spelling) in samples() {
        let mut bytes = Vec::new();
        binary::write(ty, &text::parse(ty, &spelling, &Format::default()).unwrap(), &mut bytes).unwrap();
        fuzz(&ty.name(), &bytes, true, rounds(), |input| check_value(ty, binary::parse(ty, input)));
    }
}

fn dump(session: &mut Session, options: &str) -> Vec<u8> {
    let mut lines = run(session, &format!("COPY t TO STDOUT ({options})")).unwrap();
    lines.pop();
    if !options.contains("binary") {
        return lines.iter().flat_map(|line| line.bytes().chain([b'\n'])).collect();
    }
    let digits = lines.concat();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

/// Replaces the rows of the table.
fn load(session: &mut Session, options: &str, input: &[u8]) -> Result<()> {
    let mut printer = Printer::default();
    printer.copy_input = input.to_vec().into();
    session.run(&Blocking, &format!("DELETE FROM t; COPY t FROM STDIN ({options})"), &mut printer)
}

#[test]
fn damaged_copy_data_loads_nothing_or_rows_that_can_be_copied_again() {
    for options in
        ["FORMAT text", "FORMAT csv", r"FORMAT csv, HEADER, ESCAPE '\', NULL 'NULL'", "FORMAT binary"]
    {
        let engine = Engine::embedded(Store::in_memory());
        let session = &mut engine.connect(&Blocking, "postgres", "postgres", &[]).unwrap();
        let table = r#"CREATE TABLE t (id int PRIMARY KEY, a text, b varchar(9), c bytea, d numeric(6, 2), e text[]);
            INSERT INTO t VALUES (1, E'a\t"b",\nc\\.', '', '\x00ff', -1.5, '{a,NULL}'), (2, 'é', NULL, NULL, 0, NULL)"#;
        run(session, table).unwrap();
        let (original, mut rows) = (dump(session, options), run(session, "TABLE t").unwrap());
        fuzz(options, &original, options.contains("binary"), 4 * rounds(), |input| {
            match load(session, options, input) {
                Err(error) => assert_clear(&error),
                Ok(()) => {
                    rows = run(session, "TABLE t").unwrap();
                    let again = dump(session, options);
                    load(session, options, &again).unwrap();
                }
            }
            assert_eq!(run(session, "TABLE t").unwrap(), rows);
        });
    }
}
