//! The backslash commands: one table of their names, their help and their handlers.

mod arguments;
mod buffer;
mod connection;
mod files;
mod scripting;

use std::collections::VecDeque;

use self::arguments::Argument;
pub use self::scripting::{environment, variable};
use super::input::Input;
use super::interpreter::Shell;
use super::output::{Format, OPTION_NAMES, say};
use super::{Step, Stop, describe};
use crate::text::suggestion;

/// What follows a command's name.
#[derive(Clone, Copy)]
enum Takes {
    /// At most this many words.
    Words(usize),
    /// Likewise, but the last may be a `|` and then the rest of the line.
    Pipe(usize),
    /// The rest of the line, as it is.
    Line,
}

const MANY: usize = usize::MAX;

struct Command {
    /// With spaces between them. Help shows the first.
    names: &'static str,
    usage: &'static str,
    /// Empty if help does not list it.
    help: &'static str,
    takes: Takes,
    run: fn(&mut Call) -> Step,
}

const fn command(
    names: &'static str,
    usage: &'static str,
    takes: Takes,
    run: fn(&mut Call) -> Step,
    help: &'static str,
) -> Command {
    Command { names, usage, help, takes, run }
}

const DEMO_GROUP: &str = "The demo's cluster";

#[rustfmt::skip]
const GROUPS: &[(&str, &[Command])] = {
    use Takes::{Line, Pipe, Words};
    &[
    ("General", &[
        command("q quit", "", Words(0), |_| Err(Stop::Quit), "quit"),
        command("?", "[options|variables]", Words(1), help, "show this help, the flags, or the special variables"),
        command("h help", "", Line, help_with_sql, "say where SQL is described"),
        command("errverbose", "", Words(0), buffer::repeat_error, "show the last error in full"),
        command("timing", "[on|off]", Words(1), scripting::timing, "show how long each statement takes"),
    ]),
    ("The statement so far, or else the last one", &[
        command("g", "[(OPTIONS)] [FILE]", Pipe(MANY), buffer::go, "send it; the result may go to a file or a |command"),
        command("gx", "[(OPTIONS)] [FILE]", Pipe(MANY), buffer::go, "the same, with expanded output"),
        command("gset", "[PREFIX]", Words(1), buffer::store, "send it, and keep its one row in variables"),
        command("gexec", "", Words(0), buffer::execute, "send it, and run each value of its result"),
        command("gdesc", "", Words(0), buffer::describe, "show its columns without running it"),
        command("watch", "[SECONDS] [c=COUNT]", Words(2), buffer::watch, "send it again and again, until Ctrl-C"),
        command("e edit", "[FILE] [LINE]", Words(2), buffer::edit, "edit it, or a file, and run the result"),
        command("ef", "FUNCTION", Line, buffer::edit_definition, "edit a function's definition"),
        command("ev", "VIEW", Line, buffer::edit_definition, "edit a view's definition"),
        command("p print", "", Words(0), buffer::print, "show it"),
        command("r reset", "", Words(0), buffer::reset, "forget it"),
        command("w write", "FILE", Pipe(1), buffer::write, "write it to a file"),
        command("s", "[FILE]", Words(1), buffer::history, "show the history, or write it to a file"),
    ]),
    ("Files", &[
        command("import", "FILE [TABLE] [OPTION=VALUE...]", Words(MANY), files::import, "load a CSV file, creating the table if it is missing"),
        command("copy", "...", Line, files::copy, "COPY, with a file or a program on this machine"),
        command("i include", "FILE", Words(1), files::include, "run a script"),
        command("ir include_relative", "FILE", Words(1), files::include, "run a script that is beside the running one"),
        command("o out", "[FILE]", Pipe(1), files::redirect, "send results to a file or a |command, or back here"),
        command("encoding", "[NAME|auto]", Words(1), files::encoding, "show or set the encoding of scripts"),
        command("cd", "[DIRECTORY]", Words(1), files::change_directory, "change the working directory"),
        command("!", "[COMMAND]", Line, scripting::run_program, "run a command, or the system's shell"),
    ]),
    ("Listings (S adds system objects, + adds detail; in a PATTERN, * and ? are wildcards)", &[
        command("nodes", "", Words(0), connection::nodes, "list the cluster's nodes"),
        command("d", "[PATTERN]", Words(1), list, "list relations, or describe those that match"),
        command("dt di dv ds dm dE", "[PATTERN]", Words(1), list, "list tables; \\di indexes, \\dv views, \\ds sequences"),
        command("df da do", "[PATTERN]", Words(1), list, "list functions; \\da aggregates, \\do operators"),
        command("dT dD dC dO", "[PATTERN]", Words(1), list, "list types; \\dD domains, \\dC casts, \\dO collations"),
        command("dn dd", "[PATTERN]", Words(1), list, "list schemas; \\dd comments on constraints"),
        command("du dg", "[PATTERN]", Words(1), list, "list roles"),
        command("dp z ddp", "[PATTERN]", Words(1), list, "list privileges; \\ddp default privileges"),
        command("l list", "[PATTERN]", Words(1), list, "list databases"),
        command("dconfig drds", "[PATTERN]", Words(1), list, "list settings; \\drds those of roles and databases"),
        command("dx db dA dL dy dRp", "[PATTERN]", Words(1), list, "list extensions; \\db tablespaces, \\dA methods, \\dL languages"),
        command("sf", "FUNCTION", Line, show_definition, "show a function's definition"),
        command("sv", "VIEW", Line, show_definition, "show a view's definition"),
    ]),
    ("Output", &[
        command("pset", "[NAME [VALUE]]", Words(2), set_style, "set or list options, such as format csv, json or spreadsheet"),
        command("x", "[on|off|auto]", Words(1), set_style, "show each value on a line of its own"),
        command("t", "[on|off]", Words(1), set_style, "show rows only"),
        command("a", "", Words(0), set_style, "switch between aligned and unaligned"),
        command("H html", "", Words(0), set_style, "switch between aligned and HTML"),
        command("f", "[TEXT]", Words(1), set_style, "set what goes between unaligned values"),
        command("C", "[TEXT]", Words(1), set_style, "set or remove the title"),
        command("T", "[TEXT]", Words(1), set_style, ""),
    ]),
    ("Connection", &[
        command("c connect", "[DATABASE [USER [HOST [PORT]]]]", Words(5), connection::connect, "connect anew; - keeps a part, and a URL replaces all"),
        command("conninfo", "", Words(0), connection::show, "show the connection"),
        command("password", "[ROLE]", Words(1), connection::change_password, "change a password, which is neither shown nor sent"),
    ]),
    ("Scripting (:name, :'name' and :\"name\" stand for a variable, a string of it, and a name)", &[
        command("set", "[NAME [VALUE]]", Words(MANY), scripting::set, "set a variable, or list them"),
        command("unset", "NAME", Words(1), scripting::unset, "remove a variable"),
        command("prompt", "[TEXT] NAME", Words(2), scripting::prompt, "ask for a variable's value"),
        command("getenv", "NAME ENVIRONMENT_NAME", Words(2), scripting::get_environment, "set a variable from the environment"),
        command("setenv", "NAME [VALUE]", Words(2), scripting::set_environment, "set a variable for the programs that the shell runs"),
        command("echo qecho warn", "[-n] [TEXT]", Words(MANY), scripting::echo, "print text; \\qecho with the results, \\warn as an error"),
        command("if elif else endif", "CONDITION", Words(MANY), scripting::branch, "run lines only if it holds; with \\elif, \\else and \\endif"),
        command("restrict unrestrict", "KEY", Words(1), scripting::restrict, "refuse other commands until \\unrestrict KEY"),
    ]),
    (DEMO_GROUP, &[
        command("node", "NAME", Words(1), connection::steer_demo, "move to another node"),
        command("kill start", "NAME", Words(1), connection::steer_demo, "kill a node; \\start NAME starts it again"),
        command("cut heal", "NAME...", Words(MANY), connection::steer_demo, "cut these nodes off from the rest; \\heal mends that"),
    ]),
    ]
};

const VARIABLES_HELP: &str = r"Variables that steer the shell
  AUTOCOMMIT         off begins a transaction before a statement, and leaves it open
  ECHO               all, errors or queries prints those lines or statements
  ECHO_HIDDEN        on prints the queries behind backslash commands
  ON_ERROR_ROLLBACK  on or interactive undoes only the failed statement of a transaction
  ON_ERROR_STOP      on stops a script at its first error
  PROMPT1, 2 and 3   the prompts for a statement, for its further lines, and for COPY's rows
  QUIET              on prints only results and errors
  SINGLELINE         on ends a statement at the end of its line
  VERBOSITY          default, verbose, terse or sqlstate: how much of an error is shown

Variables that the shell sets
  DBNAME, USER, HOST, PORT, ENCODING, SERVER_VERSION_NAME
  ERROR, SQLSTATE, ROW_COUNT, LAST_ERROR_MESSAGE, LAST_ERROR_SQLSTATE";

/// A command that is being carried out.
pub struct Call<'a> {
    pub shell: &'a mut Shell,
    pub input: &'a mut Input,
    /// As it was typed.
    pub name: &'a str,
    arguments: VecDeque<Argument>,
}

impl Call<'_> {
    /// The next argument, without the semicolon that habit puts at the end of a line.
    fn word(&mut self) -> Option<String> {
        self.arguments.pop_front().and_then(Argument::without_semicolon)
    }

    fn required(&mut self) -> Step<String> {
        self.word().ok_or_else(|| format!("\\{}: missing required argument", self.name).into())
    }

    /// The remaining arguments, exactly.
    fn rest(&mut self) -> Vec<String> {
        self.arguments.drain(..).map(|argument| argument.text).collect()
    }
}

pub fn names() -> impl Iterator<Item = &'static str> {
    GROUPS.iter().flat_map(|(_, commands)| *commands).flat_map(|command| command.names.split(' '))
}

fn find(name: &str) -> Option<&'static Command> {
    let named = |name: &str| {
        GROUPS
            .iter()
            .flat_map(|(_, commands)| *commands)
            .find(|command| command.names.split(' ').any(|own| own == name))
    };
    match name {
        "sf+" | "sv+" => named(&name[..2]),
        _ if describe::is_listing(name) => named("d"),
        _ => named(name),
    }
}

/// Consumes a command, less its backslash, from the start of `line`, and carries it out. A command that cannot be
/// read takes the whole line with it.
pub fn run(shell: &mut Shell, input: &mut Input, line: &mut &str) -> Step {
    let text = std::mem::take(line);
    let length =
        if text.starts_with('!') { 1 } else { text.find(arguments::ends_word).unwrap_or(text.len()) };
    let (name, mut rest) = (text[..length].trim_end_matches(';'), &text[length..]);
    if shell.restriction.is_some() && name != "unrestrict" {
        return Err("backslash commands are restricted; only \\unrestrict is allowed".into());
    }
    let Some(command) = find(name) else {
        let advice =
            suggestion(name, names().filter(|name| name.len() > 2)).replacen('"', "\\", 1).replace('"', "");
        let advice = if advice.is_empty() { "; \\? lists the commands" } else { &advice };
        return Err(format!("invalid command \\{name}{advice}").into());
    };
    let is_live = if name == "elif" { input.branches.is_undecided() } else { !input.branches.is_skipping() };
    let arguments = arguments::read(&mut rest, command.takes, is_live.then_some(&shell.variables))?;
    if let Takes::Words(most) | Takes::Pipe(most) = command.takes
        && arguments.iter().skip(most).any(|argument| argument.text != ";")
    {
        // The argument is not quoted, in case it is a password.
        let usage = format!("\\{name} {}", command.usage);
        return Err(format!("\\{name}: extra argument; the usage is {}", usage.trim_end()).into());
    }
    // Two backslashes end the command, and SQL may follow.
    *line = rest.strip_prefix("\\\\").unwrap_or(rest);
    if is_live || command.names.starts_with("if ") {
        (command.run)(&mut Call { shell, input, name, arguments })
    } else {
        Ok(())
    }
}

fn help(call: &mut Call) -> Step {
    let text = match call.word().as_deref() {
        Some("variables") => VARIABLES_HELP.to_owned(),
        Some("options") => {
            let flags = <super::Options as clap::Args>::augment_args(clap::Command::new("quire shell"));
            flags.about(None::<&str>).disable_help_flag(true).render_help().to_string()
        }
        _ => {
            let line = |Command { names, usage, help, .. }: &Command| {
                let usage = format!("  \\{} {usage}", names.split(' ').next().unwrap_or_default());
                if usage.len() < 26 {
                    format!("{usage:26}{help}\n")
                } else {
                    format!("{usage}\n{:26}{help}\n", "")
                }
            };
            let groups = GROUPS.iter().filter(|(title, _)| *title != DEMO_GROUP || call.shell.demo.is_some());
            let group = |(title, commands): &(&str, &[Command])| {
                let lines: String =
                    commands.iter().filter(|command| !command.help.is_empty()).map(line).collect();
                format!("{title}\n{lines}\n")
            };
            groups.map(group).collect()
        }
    };
    call.shell.output.page(&text)
}

fn help_with_sql(_: &mut Call) -> Step {
    say("Quire speaks the SQL of PostgreSQL 15: https://www.postgresql.org/docs/15/sql-commands.html\n\
         Its own docs/sql.md lists what it lacks. \\? lists the shell's commands.")
}

fn list(call: &mut Call) -> Step {
    let pattern = call.word();
    describe::list(call.shell, call.name, pattern.as_deref())
}

fn show_definition(call: &mut Call) -> Step {
    let name = call.required()?;
    let definition = describe::definition(call.shell, call.name.starts_with("sf"), &name)?;
    let text = if call.name.ends_with('+') { describe::numbered(&definition) } else { definition };
    if call.shell.output.sink.is_standard() {
        call.shell.output.page(&text)
    } else {
        call.shell.output.line(&text)
    }
}

fn set_style(call: &mut Call) -> Step {
    let format = call.shell.output.style.format;
    let unless = |present, other: &str| Some(if format == present { "aligned" } else { other }.to_owned());
    let (name, value) = match call.name {
        "pset" => (call.word(), call.rest().pop()),
        "a" => (
            Some("format".to_owned()),
            Some(if format == Format::Aligned { "unaligned" } else { "aligned" }.to_owned()),
        ),
        "H" | "html" => (Some("format".to_owned()), unless(Format::Html, "html")),
        "f" => (Some("fieldsep".to_owned()), call.rest().pop()),
        letter => (Some(letter.to_owned()), call.word()),
    };
    let style = &mut call.shell.output.style;
    let Some(name) = name else {
        return OPTION_NAMES.iter().try_for_each(|name| say(&format!("{name:24} {}", style.value(name))));
    };
    let is_text = ["null", "title"].contains(&&*name) || name.ends_with("sep");
    let value = value.as_deref().map(|value| if is_text { value } else { value.trim_end_matches(';') });
    style.set(&name, value).map_err(|why| format!("\\{}: {why}", call.name))?;
    let sentence = style.describe(&name);
    // psql confirms these two only when they flip.
    if value.is_some() && ["t", "tuples_only", "footer"].contains(&&*name) {
        Ok(())
    } else {
        call.shell.remark(&sentence)
    }
}
