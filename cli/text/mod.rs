//! Text files as people save them. Scripts, CSV files, the password file and the TOML file are all read here.
//!
//! A file is first read to its end, to settle its [`encoding`], so that one which cannot be decoded is used not at
//! all rather than in part. Then it is handed out as [`lines`].

mod encoding;
mod lines;

use std::fs::File;
use std::io::{self, Seek};
use std::path::Path;

pub use encoding_rs::Encoding;

pub use self::encoding::{Detected, named};
pub use self::lines::Lines;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("line {line} is not valid {} text", .encoding.name())]
    Undecodable { line: u64, encoding: &'static Encoding },
    #[error("line {line} is not valid UTF-8 text, though other parts of the file are")]
    Mixed { line: u64 },
    #[error("line {line} is not valid UTF-8 text, and there is too little to be sure of the code page")]
    Unsure { line: u64, guess: &'static Encoding, sample: String },
    #[error("line {line} has a NUL character, which text cannot hold")]
    Nul { line: u64 },
    #[error("it is {0}, not text")]
    Binary(&'static str),
}

impl Error {
    /// With the way out, where an encoding is named by writing it after `option`. It may quote the file.
    pub fn advising(&self, option: &str) -> String {
        match self {
            Error::Unsure { guess, sample, .. } => {
                let name = guess.name().to_lowercase();
                format!("{self}. In {name} it has \"{sample}\": if that is right, give {option}{name}")
            }
            Error::Undecodable { .. } => format!("{self}; save it as UTF-8, or give {option}NAME"),
            Error::Mixed { .. } => format!("{self}; mend that line, or give {option}NAME"),
            _ => self.to_string(),
        }
    }
}

/// The lines of a regular file from where it stands, in `encoding` or else in the one that it is found to have.
pub fn examine(file: &mut File, encoding: Option<&'static Encoding>) -> Result<(Lines, Detected), Error> {
    let start = file.stream_position()?;
    let detected = encoding::detect(file, encoding)?;
    file.seek(io::SeekFrom::Start(start))?;
    Lines::new(file.try_clone()?, Some(detected.encoding)).try_for_each(|line| line.map(drop))?;
    file.seek(io::SeekFrom::Start(start))?;
    Ok((Lines::new(file.try_clone()?, Some(detected.encoding)), detected))
}

/// Opens a file so that it can be read more than once. What comes from a pipe is first put in a scratch file.
pub fn open_rewindable(path: &Path) -> io::Result<File> {
    let mut file = File::open(path)?;
    if file.metadata()?.is_file() {
        return Ok(file);
    }
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut file, &mut copy)?;
    copy.rewind()?;
    Ok(copy)
}

/// All of a file in which a carriage return is never data, with LF after each line.
pub fn read_settings(path: &Path) -> Result<(String, Detected), Error> {
    let (lines, detected) = examine(&mut open_rewindable(path)?, None)?;
    let lines = lines.map(|line| Ok(line?.trim_end_matches('\r').replace('\r', "\n") + "\n"));
    Ok((lines.collect::<Result<_, Error>>()?, detected))
}

/// "; did you mean ...?" if one of `known` is close to `word`, and otherwise nothing.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let word = word.to_lowercase();
    let distance = |name: &str| strsim::osa_distance(&word, &name.to_lowercase());
    let is_close = |name: &&str| {
        let is_part = word.len().min(name.len()) >= 3 && (name.starts_with(&word) || word.starts_with(name));
        distance(name) <= name.len().saturating_sub(1).div_ceil(4) || is_part
    };
    let nearest = known.into_iter().filter(is_close).min_by_key(|name| distance(name));
    nearest.map(|name| format!("; did you mean \"{name}\"?")).unwrap_or_default()
}

/// Makes text safe to show at a terminal, by spelling out its control characters.
pub fn visible(text: &str) -> String {
    let spell = |character: char| match character.is_control() {
        true => character.escape_default().to_string(),
        false => character.to_string(),
    };
    text.chars().map(spell).collect()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

    use super::*;

    fn read(bytes: &[u8], encoding: Option<&str>) -> Result<String, String> {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).and_then(|()| file.rewind()).unwrap();
        let examined = examine(&mut file, encoding.map(|name| named(name).unwrap()));
        let (lines, _) = examined.map_err(|error| error.advising("encoding="))?;
        Ok(lines.map(Result::unwrap).collect::<Vec<_>>().join("|"))
    }

    #[test]
    fn every_way_of_saving_gives_the_same_lines() {
        for mark in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}a é{ending}{ending}Ċ 😀");
                let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
                for bytes in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                    assert_eq!(read(&bytes, None).unwrap(), "a é||Ċ 😀");
                }
            }
        }
    }

    #[test]
    fn a_carriage_return_is_data_where_lines_end_in_lf() {
        assert_eq!(read(b"a\n'b\r\nc'\n", None).unwrap(), "a|'b\r|c'");
        assert_eq!(read(b"'a\rb'\n", None).unwrap(), "'a\rb'");
    }

    #[test]
    fn a_code_page_is_recognised_given_enough_text() {
        for (encoding, text) in [
            (WINDOWS_1252, "Zoë Müller paid 5 €".to_owned()),
            (WINDOWS_1250, "Příliš žluťoučký kůň úpěl ďábelské ódy. ".repeat(5)),
            (WINDOWS_1251, "Съешь же ещё этих мягких французских булок. ".repeat(2)),
            (SHIFT_JIS, "これは日本語で書かれた短い文章です。".repeat(2)),
        ] {
            assert_eq!(read(&encoding.encode(&text).0, None).unwrap(), text);
        }
    }

    #[test]
    fn a_doubtful_code_page_needs_its_name() {
        let bytes = GBK.encode("name\n北京市\n").0;
        let complaint = read(&bytes, None).unwrap_err();
        assert!(complaint.starts_with("line 2 is not valid UTF-8") && complaint.contains("give encoding="));
        assert_eq!(read(&bytes, Some("cp936")).unwrap(), "name|北京市");
    }

    #[test]
    fn a_dump_may_declare_its_encoding() {
        let read = read(b"SET client_encoding = 'WIN1251';\n'\xe9'", None);
        assert_eq!(read.unwrap(), "SET client_encoding = 'WIN1251';|'й'");
    }

    #[test]
    fn what_is_not_text_is_named() {
        for (bytes, complaint) in [
            (&b"caf\xc3\xa9\r\ncaf\xe9\r\n"[..], "line 2 is not valid UTF-8 text, though"),
            (b"\xef\xbb\xbfok\ncaf\xe9\n", "line 2 is not valid UTF-8"),
            (b"ok\n\nzero \0\n", "line 3 has a NUL"),
            (b"\xff\xfea\0\n\0b", "line 2 is not valid UTF-16"),
            (b"PK\x03\x04\x14\0", "it is a ZIP archive or an .xlsx workbook"),
        ] {
            assert!(read(bytes, None).unwrap_err().starts_with(complaint), "{complaint}");
        }
    }

    #[test]
    fn only_a_near_miss_gets_a_suggestion() {
        assert_eq!(suggestion("Lisen", ["data", "listen"]), "; did you mean \"listen\"?");
        assert_eq!(suggestion("colour", ["data", "listen"]), "");
    }
}
