//! The shell's flags, which are psql's.

use clap::{Arg, ArgAction, ArgMatches, Args, FromArgMatches};

use super::table::Style;

#[derive(Args)]
#[group(skip)]
pub struct Options {
    #[command(flatten)]
    pub login: Login,
    #[command(flatten)]
    pub work: Work,
}

/// Where to connect, and as whom.
#[derive(Args, Default)]
pub struct Login {
    /// The database, or a postgresql:// URL [default: PGDATABASE, else postgres]
    #[arg(short, long)]
    pub dbname: Option<String>,
    /// The server's host [default: PGHOST, else 127.0.0.1]
    #[arg(short, long)]
    pub host: Option<String>,
    /// The server's port [default: PGPORT, else 5433]
    #[arg(short, long)]
    pub port: Option<String>,
    /// The user [default: PGUSER, else postgres]
    #[arg(short = 'U', long)]
    pub username: Option<String>,
}

/// What to run, and how to show it.
#[derive(Args)]
pub struct Work {
    #[command(flatten)]
    pub actions: Actions,
    /// Separate values with | and do not pad them
    #[arg(short = 'A', long)]
    no_align: bool,
    /// Print rows only, without headings or counts
    #[arg(short, long)]
    tuples_only: bool,
    /// Print each value on a line of its own
    #[arg(short = 'x', long)]
    expanded: bool,
    /// Print only results and errors
    #[arg(short, long)]
    quiet: bool,
    /// ON_ERROR_STOP=1 stops a script at its first error
    #[arg(short = 'v', long = "set", alias = "variable", value_name = "NAME=VALUE", value_parser = assignment)]
    on_error_stop: Vec<bool>,
    /// There is no start-up file to skip, but scripts written for psql pass this.
    #[arg(short = 'X', long, hide = true)]
    no_psqlrc: bool,
}

/// What flags set first, and backslash commands may change.
pub struct Settings {
    pub style: Style,
    pub quiet: bool,
    pub on_error_stop: bool,
    pub timing: bool,
}

impl Work {
    pub fn settings(&self) -> Settings {
        Settings {
            style: Style { aligned: !self.no_align, expanded: self.expanded, tuples_only: self.tuples_only },
            quiet: self.quiet,
            on_error_stop: self.on_error_stop.last() == Some(&true),
            timing: false,
        }
    }
}

fn assignment(text: &str) -> Result<bool, String> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    on_error_stop(name, value)
}

/// The value for the one variable that there is.
pub fn on_error_stop(name: &str, value: &str) -> Result<bool, String> {
    match name {
        "ON_ERROR_STOP" => switch(value),
        _ => Err(format!("variable \"{name}\" is not supported: the only one is ON_ERROR_STOP")),
    }
}

pub fn switch(value: &str) -> Result<bool, String> {
    match value.to_ascii_lowercase().as_str() {
        "" | "on" | "true" | "t" | "yes" | "y" | "1" => Ok(true),
        "off" | "false" | "f" | "no" | "n" | "0" => Ok(false),
        _ => Err(format!("unrecognized value \"{value}\": expected on or off")),
    }
}

pub enum Action {
    Command(String),
    File(String),
}

/// The `-c` and `-f` flags in the order given, which a derived parser would lose.
pub struct Actions(pub Vec<Action>);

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
