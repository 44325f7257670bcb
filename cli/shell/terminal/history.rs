//! The history file, which is private to its owner and never gets an entry that may hold a secret.

use std::path::PathBuf;

use rustyline::Config;
use rustyline::history::{FileHistory, History as _};

use crate::connection::secrets::may_hold_secret;

#[derive(Default)]
pub struct History {
    /// The entries that are saved. The editor's own history has the secret ones too, until the shell exits.
    file: Option<(PathBuf, FileHistory)>,
    /// The lines of the entry that is being typed.
    entry: Vec<String>,
}

impl History {
    /// With the entries of earlier sessions, for the editor.
    pub fn open(config: &Config) -> (History, FileHistory) {
        let in_home = || Some(std::env::home_dir()?.join(".quire_history"));
        let path = std::env::var_os("QUIRE_HISTORY").map(PathBuf::from).or_else(in_home);
        let path = path.filter(|path| !path.as_os_str().is_empty() && (path.is_file() || !path.exists()));
        let [mut saved, mut recalled] = [(); 2].map(|()| FileHistory::with_config(config));
        if let Some(path) = path.as_ref().filter(|path| path.exists())
            && let Err(error) = saved.load(path).and_then(|()| recalled.load(path))
        {
            eprintln!("quire: could not read {}: {error}", path.display());
        }
        (History { file: path.map(|path| (path, saved)), entry: Vec::new() }, recalled)
    }

    pub fn note(&mut self, line: &str) {
        self.entry.push(line.to_owned());
    }

    /// Saves the lines that were noted as one entry, if it is fit for that, and returns it unless it is blank.
    pub fn end_entry(&mut self) -> Option<String> {
        let entry =
            Some(std::mem::take(&mut self.entry).join("\n")).filter(|entry| !entry.trim().is_empty())?;
        if let Some((path, saved)) = self.file.as_mut().filter(|_| !may_hold_secret(&entry))
            && let Err(error) = saved.add(&entry).and_then(|_| saved.append(path))
        {
            eprintln!("quire: could not save the history in {}: {error}", path.display());
            self.file = None;
        }
        Some(entry)
    }
}
