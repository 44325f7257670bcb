//! Fills in PROMPT1 and its kin, whose escapes are psql's, with `%N` added for the node.

use crate::shell::input::Input;
use crate::shell::interpreter::Shell;
use crate::text::visible;

#[derive(Default)]
pub struct Prompt {
    pub plain: String,
    /// The same, with colours.
    pub styled: String,
}

impl Prompt {
    pub fn new(variable: &str, shell: &Shell, input: &Input) -> Prompt {
        let (target, client) = (&shell.session.target, shell.session.client());
        let (mut prompt, mut is_hidden) = (Prompt::default(), false);
        let mut rest = shell.variables.get(variable).unwrap_or_default();
        while let Some(first) = rest.chars().next() {
            let escape = rest.strip_prefix('%').and_then(|rest| rest.chars().next());
            rest = &rest[first.len_utf8() + escape.map_or(0, char::len_utf8)..];
            let (text, colour) = match escape {
                None => (first.to_string(), ""),
                Some('N') => (visible(&shell.node()), "36"),
                Some('/' | '~') => (visible(&target.database), ""),
                Some('n') => (visible(client.reported("session_authorization")), ""),
                Some('M' | 'm') => (visible(&client.host.name), ""),
                Some('>') => (client.host.port.to_string(), ""),
                Some('p') => (client.process_id().to_string(), ""),
                Some('R') if input.branches.is_skipping() => ("@".to_owned(), ""),
                Some('R') => (input.buffer.prompt_mark().to_string(), ""),
                Some('x') if client.status == b'T' => ("*".to_owned(), "1;33"),
                Some('x') if client.status == b'E' => ("!".to_owned(), "1;31"),
                Some('x') => (String::new(), ""),
                Some('#') => (if client.reported("is_superuser") == "on" { "#" } else { ">" }.to_owned(), ""),
                Some(':') => {
                    let name;
                    (name, rest) = rest.split_once(':').unwrap_or((rest, ""));
                    (shell.variables.get(name).unwrap_or_default().to_owned(), "")
                }
                Some('0') if rest.starts_with("33") => {
                    rest = &rest[2..];
                    ("\x1b".to_owned(), "")
                }
                Some(bracket @ ('[' | ']')) => {
                    is_hidden = bracket == '[';
                    continue;
                }
                Some(other) => (other.to_string(), ""),
            };
            prompt.plain.push_str(if is_hidden { "" } else { &text });
            prompt.styled.push_str(&if colour.is_empty() {
                text
            } else {
                format!("\x1b[{colour}m{text}\x1b[0m")
            });
        }
        prompt
    }
}
