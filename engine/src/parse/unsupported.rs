//! Tells valid PostgreSQL that cannot be parsed here from a syntax error, so that it gets 0A000 and a name.

use sqlparser::tokenizer::TokenWithSpan;

use super::tokens::{start_with, word};

/// Commands that are known by their first words.
const COMMANDS: &str = "call,cluster,do,import foreign schema,listen,load,notify,\
    refresh materialized view,security label";

/// What else CREATE, ALTER and DROP apply to.
const OBJECTS: &str = "access method,aggregate,cast,collation,constraint trigger,conversion,\
    event trigger,extension,foreign data wrapper,foreign table,language,large object,materialized view,\
    operator,policy,procedure,publication,rule,server,statistics,subscription,system,tablespace,\
    text search,transform,trigger";

/// Words that may stand between CREATE and the kind of object.
const MODIFIERS: [&str; 10] = [
    "or",
    "replace",
    "global",
    "local",
    "temp",
    "temporary",
    "unlogged",
    "recursive",
    "trusted",
    "procedural",
];

/// Clauses that `sqlparser` reads only in part or not at all.
const CLAUSES: &str = "where current of,uescape,collation for,tablesample,is document,xmlelement,xmlexists,\
    xmlforest,xmlparse,xmlpi,xmlroot,xmlserialize";

/// The name of the command that the tokens begin, if it is one that Quire lacks.
pub fn command(tokens: &[TokenWithSpan]) -> Option<String> {
    let name = match word(tokens.first()?)? {
        verb @ ("create" | "alter" | "drop") => {
            let is_modifier =
                |token: &&TokenWithSpan| word(token).is_some_and(|word| MODIFIERS.contains(&word));
            let rest = &tokens[1 + tokens[1..].iter().take_while(is_modifier).count()..];
            format!("{verb} {}", OBJECTS.split(',').find(|object| start_with(rest, object))?)
        }
        _ => COMMANDS.split(',').find(|command| start_with(tokens, command))?.to_owned(),
    };
    Some(name.to_uppercase())
}

/// The name of a clause that Quire lacks, if parsing failed in or just after one.
pub fn clause(tokens: &[TokenWithSpan], failed_position: usize) -> Option<String> {
    /// How far past the start of a clause `sqlparser` may get before it fails.
    const REACH: usize = 6;
    let failed = tokens.partition_point(|token| (token.span.start.column as usize) < failed_position);
    (failed.saturating_sub(REACH)..(failed + 2).min(tokens.len())).find_map(|start| {
        CLAUSES.split(',').find(|clause| start_with(&tokens[start..], clause)).map(str::to_uppercase)
    })
}
