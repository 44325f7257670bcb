//! Commands for scripts: variables, conditions, printing, and other programs.

use std::collections::BTreeMap;
use std::io::{self, Write};

use parking_lot::Mutex;

use super::Call;
use crate::shell::input::{Input, Line};
use crate::shell::output::{say, system, unwritable};
use crate::shell::terminal::Prompt;
use crate::shell::variables::{on_or_off, switch};
use crate::shell::{Step, Stop};

/// What `\setenv` has set. The process's own environment cannot be changed safely while it has threads.
static ENVIRONMENT: Mutex<BTreeMap<String, String>> = Mutex::new(BTreeMap::new());

/// What the programs that the shell starts get on top of its own environment.
pub fn environment() -> BTreeMap<String, String> {
    ENVIRONMENT.lock().clone()
}

/// An environment variable, as those programs see it.
pub fn variable(name: &str) -> Option<String> {
    ENVIRONMENT.lock().get(name).cloned().or_else(|| std::env::var(name).ok())
}

pub fn set_environment(call: &mut Call) -> Step {
    let name = call.required()?;
    if name.contains('=') {
        return Err("\\setenv: a name cannot contain \"=\"".into());
    }
    ENVIRONMENT.lock().insert(name, call.rest().concat());
    Ok(())
}

pub fn get_environment(call: &mut Call) -> Step {
    let (name, source) = (call.required()?, call.required()?);
    Ok(variable(&source).map_or(Ok(()), |value| call.shell.variables.set(&name, &value))?)
}

pub fn set(call: &mut Call) -> Step {
    let Some(name) = call.word() else {
        return call.shell.variables.all().try_for_each(|(name, value)| say(&format!("{name} = '{value}'")));
    };
    let value = call.rest().concat();
    let variables = &mut call.shell.variables;
    // `\set ON_ERROR_STOP on;` is a common slip, after which a script would run on past its errors.
    Ok(variables.set(&name, &value).or_else(|_| variables.set(&name, value.trim_end_matches(';')))?)
}

pub fn unset(call: &mut Call) -> Step {
    let name = call.required()?;
    call.shell.variables.unset(&name);
    Ok(())
}

pub fn prompt(call: &mut Call) -> Step {
    let (text, name) = match (call.required()?, call.word()) {
        (text, Some(name)) => (text, name),
        (name, None) => (String::new(), name),
    };
    write!(io::stdout(), "{text}").and_then(|()| io::stdout().flush()).map_err(unwritable)?;
    let line = match call.input.is_standard() {
        true => call.input.read(&Prompt::default()),
        false => Input::standard_line(&call.shell.session.interrupts),
    };
    match line.map_err(|failure| failure.to_string())? {
        Line::Text(value) => Ok(call.shell.variables.set(&name, &value)?),
        _ => Err("\\prompt: could not read a value".into()),
    }
}

pub fn echo(call: &mut Call) -> Step {
    let omits_newline = call.arguments.front().is_some_and(|first| first.text == "-n" && !first.is_quoted);
    let text = call.rest()[usize::from(omits_newline)..].join(" ") + if omits_newline { "" } else { "\n" };
    let print =
        |out: &mut dyn Write| out.write_all(text.as_bytes()).and_then(|()| out.flush()).map_err(unwritable);
    match call.name {
        "qecho" => print(&mut call.shell.output.sink),
        "warn" => print(&mut io::stderr()),
        _ => print(&mut io::stdout()),
    }
}

pub fn timing(call: &mut Call) -> Step {
    call.shell.is_timing = call.word().map_or(Ok(!call.shell.is_timing), |word| switch(&word))?;
    call.shell.remark(&format!("Timing is {}.", on_or_off(call.shell.is_timing)))
}

/// As in psql, a condition that is no Boolean is an error, and counts as false.
pub fn branch(call: &mut Call) -> Step {
    let condition = call.rest().join(" ");
    let Input { branches, buffer, .. } = call.input;
    if call.name == "if" {
        branches.open();
    }
    let condition = if branches.is_undecided() { switch(&condition) } else { Ok(false) };
    let step = match call.name {
        "endif" => branches.close(buffer),
        "else" => branches.turn(None, buffer),
        _ => {
            branches.turn(Some(condition == Ok(true)), buffer).and(condition.map(drop).map_err(Stop::Mistake))
        }
    };
    step.map_err(|stop| match stop {
        Stop::Mistake(complaint) => format!("\\{}: {complaint}", call.name).into(),
        other => other,
    })
}

/// pg_dump brackets its output in these, so that no name in the dump can be run as a command.
pub fn restrict(call: &mut Call) -> Step {
    let key = Some(call.required()?);
    call.shell.restriction = match call.name {
        "restrict" => key,
        _ if key == call.shell.restriction => None,
        _ => return Err("\\unrestrict: wrong key".into()),
    };
    Ok(())
}

pub fn run_program(call: &mut Call) -> Step {
    let command = call.rest().pop().unwrap_or_else(|| "exec \"${SHELL:-/bin/sh}\"".to_owned());
    system(&command).status().map_err(|error| format!("\\!: {error}"))?;
    Ok(())
}
