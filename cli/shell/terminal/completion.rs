//! What Tab offers. The words before the cursor say what kind of thing belongs there, and the server is asked for
//! the names of that kind, so they are never stale.

use std::cell::RefCell;
use std::rc::Rc;

use postgres_protocol::escape::escape_literal;
use rustyline::completion::{FilenameCompleter, Pair};

use crate::connection::{Client, Rows};
use crate::shell::describe::{QUIRE_VIEWS, qualified};
use crate::shell::output::OPTION_NAMES;
use crate::shell::tokens::{Class, KEYWORDS, Token, VERBS, code, name_parts, tokens};
use crate::shell::{commands, splitter};

const BEFORE_RELATION: &str =
    "from join into update table truncate references copy view only lock analyze sequence exists";
const CLAUSES: &str = "select from where by having set returning values on using into";
const KINDS: &str =
    "DATABASE DOMAIN FUNCTION INDEX ROLE SCHEMA SEQUENCE TABLE TEMPORARY TYPE UNIQUE USER VIEW";
const TYPES: &str = "BIGINT BIGSERIAL BOOLEAN BYTEA DATE INTEGER INTERVAL JSONB NUMERIC SERIAL SMALLINT TEXT \
    TIMESTAMP TIMESTAMPTZ UUID VARCHAR";
/// The only words that can follow these.
const SEQUELS: [(&str, &str); 7] = [
    ("insert", "INTO"),
    ("delete", "FROM"),
    ("order group partition", "BY"),
    ("primary foreign", "KEY"),
    ("isolation", "LEVEL"),
    ("level", "READ REPEATABLE SERIALIZABLE"),
    ("inner cross outer", "JOIN"),
];

/// The kind of thing that belongs at the cursor.
#[derive(Debug, PartialEq)]
enum Wanted {
    Nothing,
    Command,
    File,
    Variable,
    /// These, with spaces between them.
    Keywords(String),
    /// These, as they are.
    Words(Vec<String>),
    Relation,
    /// Or a function, or a keyword.
    Column,
    Database,
    Role,
    Schema,
    Function,
    Setting,
}

pub struct Completion {
    pub client: Rc<RefCell<Client>>,
    pub variables: Vec<String>,
}

impl Completion {
    /// Where the word at `cursor` starts, and what could replace it.
    pub fn at(&self, text: &str, cursor: usize) -> (usize, Vec<Pair>) {
        let (start, wanted) = wanted(&text[..cursor]);
        let typed = &text[start..cursor];
        let words = |list: &[&str]| list.iter().map(|word| (*word).to_owned()).collect();
        let candidates: Vec<String> = match wanted {
            Wanted::Nothing => Vec::new(),
            Wanted::File => return FilenameCompleter::new().complete_path(text, cursor).unwrap_or_default(),
            Wanted::Command => commands::names().map(|name| format!("\\{name}")).collect(),
            Wanted::Variable => self.variables.clone(),
            Wanted::Keywords(list) => keywords(&list, typed),
            Wanted::Words(list) => list,
            Wanted::Relation => self.relations(typed),
            Wanted::Column => self.columns(text, cursor, typed),
            Wanted::Database => self.names("SELECT quote_ident(datname) FROM pg_database"),
            Wanted::Role => self.names("SELECT quote_ident(rolname) FROM pg_roles"),
            Wanted::Schema => self.names("SELECT quote_ident(nspname) FROM pg_namespace"),
            Wanted::Function => self.functions(),
            Wanted::Setting => [self.names("SELECT name FROM pg_settings"), words(&["quire.mode"])].concat(),
        };
        let fits = |candidate: &String| {
            if typed.starts_with('\\') { candidate.starts_with(typed) } else { begins(candidate, typed) }
        };
        let mut candidates: Vec<_> = candidates.into_iter().filter(fits).collect();
        candidates.retain(|candidate| !candidate.contains(char::is_control));
        candidates.sort();
        candidates.dedup();
        let is_only = candidates.len() == 1;
        let pair = |display: String| {
            let space =
                if is_only && !display.ends_with(['.', '(', '=']) && cursor == text.len() { " " } else { "" };
            Pair { replacement: format!("{display}{space}"), display }
        };
        (start, candidates.into_iter().map(pair).collect())
    }

    /// Nothing if it fails, which leaves an open transaction as it was.
    fn ask(&self, sql: &str) -> Rows {
        let mut client = self.client.borrow_mut();
        let status = client.status;
        match status {
            b'I' => client.fetch(&qualified(sql)).unwrap_or_default(),
            b'T' if client.fetch("SAVEPOINT quire_completion").is_ok() => {
                let rows = client.fetch(&qualified(sql)).unwrap_or_default();
                drop(client.fetch("ROLLBACK TO quire_completion; RELEASE quire_completion"));
                rows
            }
            _ => Rows::default(),
        }
    }

    fn names(&self, sql: &str) -> Vec<String> {
        self.ask(sql).texts().concat()
    }

    fn functions(&self) -> Vec<String> {
        self.names("SELECT DISTINCT quote_ident(proname) FROM pg_proc")
    }

    /// The user's own if any fit, and otherwise schemas and the system's relations too.
    fn relations(&self, typed: &str) -> Vec<String> {
        let from =
            "FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE relkind IN ('r', 'v', 'S')";
        if typed.contains('.') {
            let mut names =
                self.names(&format!("SELECT quote_ident(nspname) || '.' || quote_ident(relname) {from}"));
            names.extend(QUIRE_VIEWS.map(|view| format!("quire.{view}")));
            return names;
        }
        let visible = format!(
            "SELECT quote_ident(relname), relkind = 'S' OR nspname = 'pg_catalog' {from} AND pg_table_is_visible(c.oid)"
        );
        let (mut own, mut others) = (Vec::new(), vec!["quire.".to_owned()]);
        for row in self.ask(&visible).texts() {
            if row[1] == "t" { &mut others } else { &mut own }.push(row[0].clone());
        }
        if !own.iter().any(|name| begins(name, typed)) {
            own.extend(
                others.into_iter().chain(self.names("SELECT quote_ident(nspname) || '.' FROM pg_namespace")),
            );
        }
        own
    }

    /// Those of the relations that the statement names, before the cursor or after it.
    fn columns(&self, text: &str, cursor: usize, typed: &str) -> Vec<String> {
        let relations = relations_in(text, cursor);
        if let Some((qualifier, _)) = typed.rsplit_once('.') {
            let aliased = relations.iter().find(|(_, alias)| name_parts(alias) == name_parts(qualifier));
            let columns = self.columns_of(aliased.map_or(qualifier, |(name, _)| name));
            return columns.iter().map(|column| format!("{qualifier}.{column}")).collect();
        }
        let columns = match relations.is_empty() {
            false => relations.iter().flat_map(|(name, _)| self.columns_of(name)).collect(),
            true => self.names(
                "SELECT quote_ident(attname) FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
                 WHERE c.oid >= 16384 AND relkind IN ('r', 'v') AND attnum > 0 AND NOT attisdropped",
            ),
        };
        let keywords = keywords(&format!("{KEYWORDS} SELECT"), typed);
        match [columns, keywords].into_iter().find(|names| names.iter().any(|name| begins(name, typed))) {
            Some(names) => names,
            None => self.functions().into_iter().map(|name| name + "(").collect(),
        }
    }

    fn columns_of(&self, relation: &str) -> Vec<String> {
        match &name_parts(relation)[..] {
            [schema, view] if schema == "quire" && QUIRE_VIEWS.contains(&&**view) => self
                .ask(&format!("SELECT * FROM quire.{view} LIMIT 0"))
                .columns
                .into_iter()
                .map(|column| column.name)
                .collect(),
            _ => self.names(&format!(
                "SELECT quote_ident(attname) FROM pg_attribute
                 WHERE attrelid = to_regclass({}) AND attnum > 0 AND NOT attisdropped",
                escape_literal(relation)
            )),
        }
    }
}

/// Case and quotes do not matter, so that `ord` finds `"Orders"`.
fn begins(candidate: &str, typed: &str) -> bool {
    let bare = |name: &str| name.replace('"', "").to_lowercase();
    bare(candidate).starts_with(&bare(typed))
}

/// In lower case if that is what is being typed.
fn keywords(list: &str, typed: &str) -> Vec<String> {
    let is_lower = typed.starts_with(char::is_lowercase);
    list.split(' ').map(|word| if is_lower { word.to_lowercase() } else { word.to_owned() }).collect()
}

/// Where the word at the end of `before` starts, and what belongs there.
fn wanted(before: &str) -> (usize, Wanted) {
    let line_start = before.rfind('\n').map_or(0, |at| at + 1);
    let mut earlier: Vec<_> = tokens(before).collect();
    if let Some(command) =
        earlier.iter().rfind(|token| token.class == Class::Command && token.start >= line_start)
        && !(command.is("\\copy") && command.end() < before.len())
    {
        let start = before
            .rfind(char::is_whitespace)
            .map_or(0, |at| before.ceil_char_boundary(at + 1))
            .max(command.start);
        let arguments: Vec<_> = before[command.end().min(start)..start].split_whitespace().collect();
        return (
            start,
            if start == command.start { Wanted::Command } else { argument(&command.text[1..], &arguments) },
        );
    }
    let mut start = before.len();
    let is_part = |token: &mut Token, start| {
        token.end() == start && (matches!(token.class, Class::Word | Class::QuotedName) || token.is("."))
    };
    while let Some(part) = earlier.pop_if(|token| is_part(token, start)) {
        start = part.start;
    }
    let is_copy = earlier.iter().any(|token| token.is("\\copy"));
    let is_enclosed = earlier.last().is_some_and(|token| {
        token.end() == before.len() && matches!(token.class, Class::String | Class::Comment)
    });
    earlier.retain(|token| token.class != Class::Comment);
    let statement = earlier.rsplit(|token| token.is(";")).next().unwrap_or_default();
    let clause = statement.iter().rfind(|token| token.is(CLAUSES));
    let wanted = match statement {
        _ if is_copy
            && statement.iter().skip(2).any(|token| token.is("from to"))
            && !statement[1].is("(") =>
        {
            Wanted::File
        }
        _ if is_enclosed => Wanted::Nothing,
        [] => Wanted::Keywords(VERBS.to_owned()),
        [.., first, second] if first.is(":") && second.is(":") => Wanted::Keywords(TYPES.to_owned()),
        [.., colon] if colon.is(":") && colon.end() == start => Wanted::Variable,
        [verb] if verb.is("explain") => Wanted::Keywords(VERBS.to_owned()),
        [verb] if verb.is("create drop alter") => Wanted::Keywords(KINDS.to_owned()),
        [verb] if verb.is("set reset show") => Wanted::Setting,
        [verb, noun] if verb.is("create") && noun.is(KINDS) && !noun.is("temporary unique") => {
            Wanted::Nothing
        }
        [.., last] if let Some((_, sequels)) = SEQUELS.iter().find(|(word, _)| last.is(word)) => {
            Wanted::Keywords((*sequels).to_owned())
        }
        [verb, .., last] if verb.is("grant revoke") && last.is("to from") => Wanted::Role,
        [verb, .., last]
            if verb.is("grant revoke create")
                && last.is("on")
                && clause.is_some_and(|_| !statement.iter().any(|token| token.is("join"))) =>
        {
            Wanted::Relation
        }
        [.., last] if last.is(BEFORE_RELATION) || last.is("\\copy") => Wanted::Relation,
        [.., last] if last.is(",") && clause.is_some_and(|clause| clause.is("from")) => Wanted::Relation,
        [.., last] if last.is("database") => Wanted::Database,
        [.., last] if last.is("role user") => Wanted::Role,
        [.., last] if last.is("schema") => Wanted::Schema,
        [.., last] if last.is("function") => Wanted::Function,
        [.., last]
            if last.is_name() || last.is(") *") || matches!(last.class, Class::String | Class::Number) =>
        {
            let types = if statement[0].is("create alter") { TYPES } else { "SET" };
            // So that `wh` is enough for WHERE.
            let is_in_case = statement.iter().any(|token| token.is("case"));
            let keywords = if is_in_case { format!("{KEYWORDS} END") } else { KEYWORDS.replace(" WHEN", "") };
            Wanted::Keywords(format!("{keywords} SELECT VALUES DROP ALTER {types}"))
        }
        _ => Wanted::Column,
    };
    (start, wanted)
}

/// What belongs after a backslash command and these arguments.
fn argument(command: &str, earlier: &[&str]) -> Wanted {
    let words = |list: &str| Wanted::Words(list.split(' ').map(str::to_owned).collect());
    match (command.trim_end_matches(['+', 'S']), earlier) {
        ("i" | "ir" | "o" | "e" | "w" | "s" | "g" | "gx" | "cd" | "import", []) => Wanted::File,
        ("import", [_]) | ("d" | "dt" | "dv" | "ds" | "dp" | "z" | "sv" | "ev", []) => Wanted::Relation,
        ("import", _) => Wanted::Words(crate::import::OPTION_NAMES.map(|name| format!("{name}=")).into()),
        ("c" | "connect" | "l", []) => Wanted::Database,
        ("c" | "connect", [_]) | ("du" | "dg" | "password", []) => Wanted::Role,
        ("dn", []) => Wanted::Schema,
        ("df" | "sf" | "ef", []) => Wanted::Function,
        ("dconfig", []) => Wanted::Setting,
        ("set" | "unset", []) => Wanted::Variable,
        ("pset", []) => words(&OPTION_NAMES.join(" ")),
        ("pset", ["format"]) => words("aligned csv html json spreadsheet unaligned"),
        ("x", []) => words("auto off on"),
        ("t" | "timing", []) => words("off on"),
        _ => Wanted::Nothing,
    }
}

/// The relations in the statement round `cursor`, each with the name that it goes by there.
fn relations_in(text: &str, cursor: usize) -> Vec<(String, String)> {
    let all: Vec<_> = code(text).collect();
    let start = all.iter().rposition(|token| token.is(";") && token.start < cursor).map_or(0, |at| at + 1);
    let statement = all[start..].split(|token| token.is(";")).next().unwrap_or_default();
    let (mut relations, mut is_in_from) = (Vec::new(), false);
    for (index, token) in statement.iter().enumerate() {
        is_in_from = if token.is(CLAUSES) { token.is("from") } else { is_in_from };
        let is_indexed = token.is("on") && statement[0].is("create");
        if !(token.is(BEFORE_RELATION) || token.is("\\copy") || is_indexed || (is_in_from && token.is(","))) {
            continue;
        }
        let is_word = |token: &Token| {
            token.class == Class::QuotedName || token.text.bytes().all(splitter::is_letter_or_digit)
        };
        let (name, last, rest) = match &statement[index + 1..] {
            [schema, dot, name, rest @ ..] if dot.is(".") && is_word(name) => {
                (format!("{}.{}", schema.text, name.text), name, rest)
            }
            [name, rest @ ..] if is_word(name) => (name.text.to_owned(), name, rest),
            _ => continue,
        };
        let alias = rest.iter().find(|token| !token.is("as")).filter(|token| token.is_name()).unwrap_or(last);
        relations.push((name, alias.text.to_owned()));
    }
    relations
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_words_before_the_cursor_say_what_belongs_there() {
        for (before, word, expected) in [
            ("select 1; select * from a, s.\"B c", "s.\"B c", Wanted::Relation),
            ("update t\nset é", "é", Wanted::Column),
            ("select * from t join u on u.", "u.", Wanted::Column),
            ("create index on ", "", Wanted::Relation),
            ("grant select on t to a", "a", Wanted::Role),
            ("insert ", "", Wanted::Keywords("INTO".to_owned())),
            ("select 'from ", "", Wanted::Nothing),
            ("select :va", "va", Wanted::Variable),
            ("select 1 \\wa", "\\wa", Wanted::Command),
            ("\\dt+ it", "it", Wanted::Relation),
            ("\\import a/b", "a/b", Wanted::File),
            ("\\copy it", "it", Wanted::Relation),
        ] {
            let (start, found) = wanted(before);
            assert_eq!((&before[start..], found), (word, expected), "{before}");
        }
    }

    #[test]
    fn relations_are_found_after_the_cursor_too() {
        let found = relations_in("table x; select  from s.a as b, c join \"D\" d on true; table y", 16);
        let expected = [("s.a", "b"), ("c", "c"), ("\"D\"", "d")];
        assert_eq!(found, expected.map(|(name, alias)| (name.to_owned(), alias.to_owned())));
    }
}
