//! Commands about the connection and the cluster.

use postgres_protocol::escape::{escape_identifier, escape_literal};

use super::Call;
use crate::Failure;
use crate::connection::{Parameters, Target, ask_secret, is_connection_string};
use crate::demo::Act;
use crate::shell::output::{Table, say};
use crate::shell::tokens::{characters_of_name, name_parts};
use crate::shell::{Step, Stop, describe};

pub fn connect(call: &mut Call) -> Step {
    let mut words = std::iter::from_fn(|| call.word()).peekable();
    let reuses = words.next_if(|word| word.starts_with("-reuse-previous=")).map(|word| word.ends_with("=on"));
    let unquoted =
        |word: String| characters_of_name(&word).map(|(character, _)| character).collect::<String>();
    let parts: Vec<_> = words.map(|word| (word != "-").then(|| unquoted(word))).collect();
    let present = &call.shell.session.target;
    let target = match &parts[..] {
        [Some(text)] if is_connection_string(text) => {
            Parameters::parse(text).and_then(|given| match reuses {
                Some(true) => present.changed(given),
                _ => Target::new(Parameters::of_environment().under(given)),
            })
        }
        [Some(text), ..] if is_connection_string(text) => Err("a URL takes no further arguments".to_owned()),
        _ => {
            let mut changes = Parameters::default();
            ["dbname", "user", "host", "port"]
                .into_iter()
                .zip(parts)
                .for_each(|(key, part)| changes.set(key, part));
            present.changed(changes)
        }
    };
    switch(call, target)
}

fn switch(call: &mut Call, target: Result<Target, String>) -> Step {
    let session = &mut call.shell.session;
    let (before, prompting) = (session.client().host.clone(), session.target.prompting);
    let switched = target.map_err(Failure::Connection).and_then(|mut target| {
        target.prompting = prompting;
        session.switch(target)
    });
    match switched {
        Ok(()) => {}
        Err(failure) if call.input.is_terminal() => {
            return Err(format!("{failure}\nPrevious connection kept").into());
        }
        Err(failure) => {
            return Err(Stop::Fatal(Failure::Connection(format!("{}{failure}", call.input.place()))));
        }
    }
    let has_moved = session.client().host != before;
    let place = if has_moved || call.shell.demo.is_some() {
        format!(" at {}", call.shell.node())
    } else {
        String::new()
    };
    call.shell.report_connection();
    let Target { database, user, .. } = &call.shell.session.target;
    call.shell.remark(&format!("You are now connected to database \"{database}\" as user \"{user}\"{place}."))
}

pub fn show(call: &mut Call) -> Step {
    call.shell.session.revive()?;
    let (target, client) = (&call.shell.session.target, call.shell.session.client());
    let place = match target.hosts() {
        [] => format!("in the data directory \"{}\"", target.url()),
        _ => format!("on host \"{}\" at port \"{}\"", client.host.name, client.host.port),
    };
    say(&format!(
        "You are connected to database \"{}\" as user \"{}\" {place}.",
        target.database, target.user
    ))?;
    client.encryption().map_or(Ok(()), |encryption| say(&format!("SSL connection ({encryption})")))
}

/// The server gets only the verifier, from which the password cannot be read.
pub fn change_password(call: &mut Call) -> Step {
    let role = match call.word() {
        Some(name) => name_parts(&name).join("."),
        None => call.shell.session.fetch("SELECT current_user")?.texts().concat().concat(),
    };
    let ask =
        |prompt: &str| ask_secret(prompt).map_err(|error| format!("could not read the new one: {error}"));
    let password = ask(&format!("Enter new password for user \"{role}\": "))?;
    if ask("Enter it again: ")? != password {
        return Err("Passwords didn't match.".into());
    } else if password.is_empty() {
        return Err("an empty one is not allowed; ALTER ROLE can remove a role's password".into());
    }
    let verifier = postgres_protocol::password::scram_sha_256(password.as_bytes());
    call.shell.session.fetch(&format!(
        "ALTER ROLE {} PASSWORD {}",
        escape_identifier(&role),
        escape_literal(&verifier)
    ))?;
    if role == call.shell.session.target.user {
        // Or else the shell could not reconnect.
        call.shell.session.target.remember_password(password);
    }
    Ok(())
}

pub fn nodes(call: &mut Call) -> Step {
    let mode = describe::catalog(call.shell, "SHOW quire.mode")?.texts().concat().concat();
    let here = escape_literal(&call.shell.node());
    let sql = format!(
        r#"SELECT name AS "Name", role AS "Role", state AS "State", address AS "Address", lag AS "Lag",
            priority AS "Priority", CASE WHEN name = {here} THEN '*' END AS "Here" FROM quire.nodes ORDER BY 1"#
    );
    let rows = describe::catalog(call.shell, &sql)?;
    let title = format!("Nodes of database \"{}\" ({mode})", call.shell.session.target.database);
    call.shell.output.print(&Table::titled(title, rows))
}

pub fn steer_demo(call: &mut Call) -> Step {
    let act = match call.name {
        "node" => Act::Visit(call.required()?),
        "kill" => Act::Kill(call.required()?),
        "start" => Act::Start(call.required()?),
        "cut" => Act::Cut([call.required()?].into_iter().chain(std::iter::from_fn(|| call.word())).collect()),
        _ => Act::Heal,
    };
    let demo = call.shell.demo.as_mut().ok_or("that command is only for quire demo")?;
    let present = call.shell.session.client().host.clone();
    let Some(address) = demo.perform(&act, &present).map_err(|failure| failure.to_string())? else {
        return Ok(());
    };
    let mut changes = Parameters::default();
    changes.set("host", Some(address.ip().to_string()));
    changes.set("port", Some(address.port().to_string()));
    let target = call.shell.session.target.changed(changes);
    switch(call, target)
}
