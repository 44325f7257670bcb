//! The shell's flags, which are psql's.

use std::path::Path;

use clap::{Arg, ArgAction, ArgMatches, Args, FromArgMatches};

use super::interpreter::Shell;
use super::output::Sink;
use crate::Failure;
use crate::connection::{Parameters, Prompting, Target, ask_secret, is_connection_string};

pub const DEFAULT_DIRECTORY: &str = "./quire-data";

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// A postgresql:// URL; after -h or -p, a database; or, after `quire shell`, a data directory to open in-process
    /// [default: the server that PGHOST or PGPORT names, else ./quire-data]
    #[arg(value_name = "TARGET")]
    argument: Option<String>,
    /// The user, as -U gives it
    user: Option<String>,
    /// The database, or a postgresql:// URL [default: PGDATABASE, else postgres]
    #[arg(short, long)]
    dbname: Option<String>,
    /// The server's host, or several with commas between [default: PGHOST, else 127.0.0.1]
    #[arg(short, long)]
    host: Option<String>,
    /// The server's port [default: PGPORT, else 5433]
    #[arg(short, long)]
    port: Option<String>,
    /// The user [default: PGUSER, else postgres]
    #[arg(short = 'U', long)]
    username: Option<String>,
    /// Never ask for a password
    #[arg(short = 'w', long)]
    no_password: bool,
    /// Ask for a password before connecting
    #[arg(short = 'W', long, conflicts_with = "no_password")]
    password: bool,
    #[command(flatten)]
    pub work: Work,
}

impl Options {
    /// The argument, if it would be taken for a data directory.
    pub fn directory(&self) -> Option<&str> {
        let names_server = self.host.is_some()
            || self.port.is_some()
            || self.dbname.as_deref().is_some_and(is_connection_string);
        self.argument.as_deref().filter(|argument| !names_server && !is_connection_string(argument))
    }

    /// A URL's parts win over flags, and flags over `PG*` variables. It opens the data directory, if one is meant.
    pub fn target(&self) -> Result<Target, Failure> {
        let mut parameters = Parameters::of_environment();
        parameters.set("host", self.host.as_ref());
        parameters.set("port", self.port.as_ref());
        parameters.set("user", self.username.as_ref().or(self.user.as_ref()));
        let names = [self.dbname.as_deref(), self.argument.as_deref().filter(|_| self.directory().is_none())];
        for name in names.into_iter().flatten() {
            parameters = parameters.under(Parameters::parse(name).map_err(Failure::General)?);
        }
        let names_server = parameters.names_server() || names.into_iter().flatten().any(is_connection_string);
        let mut target = match self.directory().or((!names_server).then_some(DEFAULT_DIRECTORY)) {
            Some(path) => Target::of_directory(Path::new(path), parameters)?,
            None => Target::new(parameters).map_err(Failure::General)?,
        };
        if self.no_password {
            target.prompting = Prompting::Never;
        } else if self.password {
            target
                .remember_password(ask_secret("Password: ").map_err(Failure::from_doing("read a password"))?);
        }
        Ok(target)
    }
}

/// What to run, and how to show it.
#[derive(Args)]
#[command(args_override_self = true)]
pub struct Work {
    #[command(flatten)]
    actions: Actions,
    /// List the databases
    #[arg(short, long)]
    list: bool,
    /// Run all the commands and scripts as one transaction
    #[arg(short = '1', long)]
    pub single_transaction: bool,
    /// Set a variable; ON_ERROR_STOP=1 stops a script at its first error
    #[arg(short = 'v', long = "set", alias = "variable", value_name = "NAME=VALUE")]
    variables: Vec<String>,
    /// The encoding of scripts, such as windows-1252 [default: PGCLIENTENCODING, else detected]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// Do not run ~/.quirerc first
    #[arg(short = 'X', long)]
    pub no_psqlrc: bool,
    /// Read typed lines without editing, completion or history
    #[arg(short, long)]
    pub no_readline: bool,
    /// End a statement at the end of its line
    #[arg(short = 'S', long)]
    single_line: bool,
    /// Print only results and errors
    #[arg(short, long)]
    quiet: bool,
    /// Print each line of a script
    #[arg(short = 'a', long)]
    echo_all: bool,
    /// Print each statement that fails
    #[arg(short = 'b', long)]
    echo_errors: bool,
    /// Print each statement
    #[arg(short = 'e', long)]
    echo_queries: bool,
    /// Print the queries behind backslash commands
    #[arg(short = 'E', long)]
    echo_hidden: bool,
    /// Send results to a file, or to a |command
    #[arg(short, long, value_name = "FILE")]
    output: Option<String>,
    /// Add each statement and its result to a file too
    #[arg(short = 'L', long, value_name = "FILE")]
    log_file: Option<String>,
    /// Separate values with | and do not pad them
    #[arg(short = 'A', long)]
    no_align: bool,
    /// Print CSV
    #[arg(long)]
    csv: bool,
    /// Print CSV whose text stays text in a spreadsheet
    #[arg(long)]
    spreadsheet: bool,
    /// Print JSON: an array with an object for each row
    #[arg(long)]
    json: bool,
    /// Print an HTML table
    #[arg(short = 'H', long)]
    html: bool,
    /// Print rows only, without headings or counts
    #[arg(short, long)]
    tuples_only: bool,
    /// Print each value on a line of its own
    #[arg(short = 'x', long)]
    expanded: bool,
    /// What goes between unaligned values
    #[arg(short = 'F', long, value_name = "TEXT", allow_hyphen_values = true)]
    field_separator: Option<String>,
    /// What goes between unaligned rows
    #[arg(short = 'R', long, value_name = "TEXT", allow_hyphen_values = true)]
    record_separator: Option<String>,
    /// Put a zero byte between unaligned values
    #[arg(short = 'z', long)]
    field_separator_zero: bool,
    /// Put a zero byte after unaligned rows
    #[arg(short = '0', long)]
    record_separator_zero: bool,
    /// Attributes for HTML's table tag
    #[arg(short = 'T', long, value_name = "TEXT")]
    table_attr: Option<String>,
    /// Set an option of the output, as \pset does
    #[arg(short = 'P', long, value_name = "NAME[=VALUE]")]
    pset: Vec<String>,
}

impl Work {
    pub(super) fn configure(&self, shell: &mut Shell) -> Result<(), String> {
        for (is_given, name, value) in [
            (self.quiet, "QUIET", "on"),
            (self.single_line, "SINGLELINE", "on"),
            (self.echo_hidden, "ECHO_HIDDEN", "on"),
            (self.echo_errors, "ECHO", "errors"),
            (self.echo_queries, "ECHO", "queries"),
            (self.echo_all, "ECHO", "all"),
        ] {
            is_given.then(|| shell.variables.set(name, value)).transpose()?;
        }
        for assignment in &self.variables {
            match assignment.split_once('=') {
                Some((name, value)) => shell.variables.set(name, value)?,
                None => shell.variables.unset(assignment),
            }
        }
        let flagged = [
            ("format", self.no_align.then_some("unaligned")),
            ("format", self.csv.then_some("csv")),
            ("format", self.spreadsheet.then_some("spreadsheet")),
            ("format", self.json.then_some("json")),
            ("format", self.html.then_some("html")),
            ("tuples_only", self.tuples_only.then_some("on")),
            ("expanded", self.expanded.then_some("on")),
            ("fieldsep", self.field_separator_zero.then_some("\0").or(self.field_separator.as_deref())),
            ("recordsep", self.record_separator_zero.then_some("\0").or(self.record_separator.as_deref())),
            ("tableattr", self.table_attr.as_deref()),
        ];
        let named = self.pset.iter().map(|option| {
            option.split_once('=').map_or((&**option, None), |(name, value)| (name, Some(value)))
        });
        for (name, value) in flagged.into_iter().filter(|(_, value)| value.is_some()).chain(named) {
            shell.output.style.set(name, value)?;
        }
        if let Some(name) = &self.output {
            shell.output.redirect(Sink::open(name)?)?;
        }
        if let Some(path) = &self.log_file {
            shell.output.log_to(path)?;
        }
        let variable = std::env::var("PGCLIENTENCODING").ok().filter(|name| !["", "auto"].contains(&&**name));
        shell.encoding =
            self.encoding.clone().or(variable).map(|name| crate::text::named(&name)).transpose()?;
        Ok(())
    }

    pub(super) fn actions(&self) -> Vec<Action> {
        let listing = self.list.then(|| Action::Command("\\l".to_owned()));
        listing.into_iter().chain(self.actions.0.iter().cloned()).collect()
    }
}

#[derive(Clone)]
pub enum Action {
    Command(String),
    File(String),
}

/// The `-c` and `-f` flags in the order given, which a derived parser would lose.
struct Actions(Vec<Action>);

impl Args for Actions {
    fn augment_args(command: clap::Command) -> clap::Command {
        let flag =
            |short, name: &'static str| Arg::new(name).short(short).long(name).action(ArgAction::Append);
        let sql = flag('c', "command").value_name("SQL").allow_hyphen_values(true);
        command.arg(sql.help("Run SQL or one backslash command; may be repeated")).arg(
            flag('f', "file")
                .value_name("FILE")
                .help("Run a script, or standard input for -; may be repeated"),
        )
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Actions {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let placed = |name, action: fn(String) -> Action| {
            let values = matches.get_many::<String>(name).into_iter().flatten().cloned().map(action);
            matches.indices_of(name).into_iter().flatten().zip(values)
        };
        let mut actions: Vec<_> =
            placed("command", Action::Command).chain(placed("file", Action::File)).collect();
        actions.sort_by_key(|(place, _)| *place);
        Ok(Actions(actions.into_iter().map(|(_, action)| action).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|actions| *self = actions)
    }
}
