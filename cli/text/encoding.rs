//! Tells which encoding a file is in.
//!
//! What the file marks comes first: a byte-order mark, or the `SET client_encoding` of a dump. Then, what is valid
//! UTF-8 is UTF-8. A code page can only be guessed, so a guess is taken only on good evidence, and the caller must
//! show it with its sample.

use std::fmt;
use std::io::{BufRead, BufReader, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{Error, visible};

const HEAD_BYTES: usize = 64 << 10;
/// How much of the text that is not ASCII the guess rests on, at most.
const SAMPLE_BYTES: usize = 256 << 10;
/// With fewer bytes beyond ASCII than this, only Western European text is recognised.
const CONVINCING_BYTES: usize = 48;
const SAMPLE_CHARACTERS: usize = 30;

const BINARY_FORMATS: [(&[u8], &str); 5] = [
    (b"PK\x03\x04", "a ZIP archive or an .xlsx workbook"),
    (b"\xd0\xcf\x11\xe0", "an .xls workbook"),
    (b"\x1f\x8b", "compressed with gzip"),
    (b"PGDMP", "an archive for pg_restore"),
    (b"SQLite format 3\0", "an SQLite database"),
];

pub struct Detected {
    pub encoding: &'static Encoding,
    has_mark: bool,
    /// Of a guess: the first line that is not UTF-8, and a word of it as it now reads.
    sample: Option<(u64, String)>,
}

impl Detected {
    pub fn is_guess(&self) -> bool {
        self.sample.is_some()
    }
}

impl fmt::Display for Detected {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.encoding.name();
        match &self.sample {
            Some((line, word)) => write!(formatter, "{name} (a guess, by which line {line} has \"{word}\")"),
            None if self.has_mark => write!(formatter, "{name} with a byte-order mark"),
            None => formatter.write_str(name),
        }
    }
}

/// By its name on the web, on Windows or in PostgreSQL.
pub fn named(name: &str) -> Result<&'static Encoding, String> {
    let lower = name.to_ascii_lowercase().replace('_', "-");
    let page = ["windows-", "win", "cp"].iter().find_map(|prefix| lower.strip_prefix(prefix));
    let label = match page.unwrap_or(&lower) {
        "932" | "sjis" => "shift_jis".to_owned(),
        "936" | "euc-cn" => "gbk".to_owned(),
        "949" | "uhc" => "euc-kr".to_owned(),
        "950" => "big5".to_owned(),
        "866" => "ibm866".to_owned(),
        "65001" | "unicode" | "utf-8-sig" => "utf-8".to_owned(),
        "utf16" => "utf-16".to_owned(),
        "latin9" => "iso-8859-15".to_owned(),
        "koi8r" | "koi8u" => lower.replace('8', "8-"),
        number if number.parse::<u16>().is_ok() => format!("windows-{number}"),
        _ => lower.clone(),
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| format!("unknown encoding \"{name}\": try utf-8, utf-16 or one like windows-1252"))
}

/// What the first bytes give away. UTF-16 without a mark shows in the zero byte of its first character.
pub fn marked(head: &[u8]) -> Option<&'static Encoding> {
    match head {
        [0xef, 0xbb, 0xbf, ..] => Some(UTF_8),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// The encoding that a line such as `SET client_encoding = 'LATIN1';` or `\encoding win1252` names.
pub fn declared(head: &[u8]) -> Option<&'static Encoding> {
    String::from_utf8_lossy(head).to_ascii_lowercase().lines().take(50).find_map(|line| {
        let rest = line.strip_prefix("set client_encoding").or_else(|| line.strip_prefix("\\encoding"))?;
        let mut words = rest.split([' ', '=', '\'', ';']).filter(|word| !["", "to"].contains(word));
        named(words.next()?).ok()
    })
}

pub fn detect(file: &mut impl Read, given: Option<&'static Encoding>) -> Result<Detected, Error> {
    let mut reader = BufReader::with_capacity(HEAD_BYTES, file);
    let head = reader.fill_buf()?;
    if let Some((_, format)) = BINARY_FORMATS.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(Error::Binary(format));
    } else if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") {
        return Err(Error::Binary("in UTF-32, which is read as binary data"));
    }
    let has_mark = Encoding::for_bom(head).is_some();
    let certain = |encoding| Ok(Detected { encoding, has_mark, sample: None });
    if let Some(encoding) = marked(head).or(given) {
        return certain(encoding);
    }
    // A dump that an editor has saved again as UTF-8 still declares what it was.
    let declared = declared(head);
    match (Evidence::gather(reader)?, declared) {
        (Evidence { first_invalid: None, .. }, _) => certain(UTF_8),
        (_, Some(encoding)) => certain(encoding),
        (evidence, None) => evidence.guess(),
    }
}

#[derive(Default)]
struct Evidence {
    /// The number of the first line that is not UTF-8, and its bytes from the start of the word at fault.
    first_invalid: Option<(u64, Vec<u8>)>,
    /// Lines that are not ASCII.
    sample: Vec<u8>,
    valid_characters: usize,
    invalid_bytes: usize,
}

impl Evidence {
    fn gather(mut reader: impl BufRead) -> Result<Evidence, Error> {
        let (mut evidence, mut line, mut number) = (Evidence::default(), Vec::new(), 0);
        while reader.read_until(b'\n', &mut line)? > 0 {
            number += 1;
            if !line.is_ascii() {
                evidence.note(number, &line);
            }
            line.clear();
        }
        Ok(evidence)
    }

    fn note(&mut self, number: u64, line: &[u8]) {
        for chunk in line.utf8_chunks() {
            self.valid_characters += chunk.valid().chars().filter(|character| !character.is_ascii()).count();
            self.invalid_bytes += chunk.invalid().len();
        }
        if let (Err(error), None) = (str::from_utf8(line), &self.first_invalid) {
            let before = &line[..error.valid_up_to()];
            let start = before.iter().rposition(|byte| *byte < b'0' || *byte == b';').map_or(0, |at| at + 1);
            // Where lines end in CR alone, the whole file came as one line.
            let returns = before.iter().filter(|byte| **byte == b'\r').count() as u64;
            self.first_invalid = Some((number + returns, line[start..].to_vec()));
        }
        if self.sample.len() < SAMPLE_BYTES {
            self.sample.extend(line);
        }
    }

    fn guess(self) -> Result<Detected, Error> {
        let (line, bytes) = self.first_invalid.unwrap_or_default();
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.sample, true);
        let guess = detector.guess(None, Utf8Detection::Deny);
        let decode = |encoding: &'static Encoding| encoding.decode_without_bom_handling(&self.sample).0;
        let is_western = decode(guess) == decode(WINDOWS_1252);
        // Other scripts make valid UTF-8 by chance now and then. Western text all but never does.
        if self.valid_characters >= if is_western { 1 } else { self.invalid_bytes } {
            return Err(Error::Mixed { line });
        }
        let guess = if is_western { WINDOWS_1252 } else { guess };
        let text = guess.decode_without_bom_handling(&bytes).0;
        let word = text.chars().take_while(|next| !",;\t\"'\r\n".contains(*next)).take(SAMPLE_CHARACTERS);
        let sample = visible(&word.collect::<String>());
        // Words made wholly of accented letters are another script, misread.
        let has_long_runs = self.sample.split(u8::is_ascii).any(|run| run.len() > 3);
        let is_ample = self.sample.iter().filter(|byte| !byte.is_ascii()).count() >= CONVINCING_BYTES;
        if is_ample || (is_western && !has_long_runs) {
            Ok(Detected { encoding: guess, has_mark: false, sample: Some((line, sample)) })
        } else {
            Err(Error::Unsure { line, guess, sample })
        }
    }
}
