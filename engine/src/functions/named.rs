//! Calls that name their arguments: `make_interval(days => 1)`.

/// Functions by their names, with their parameters. A default follows `=`.
const PARAMETERS: &[(&str, &str)] = &[
    ("make_interval", "years=0 months=0 weeks=0 days=0 hours=0 mins=0 secs=0"),
    ("make_date", "year month day"),
    ("make_time", "hour min sec"),
    ("make_timestamp make_timestamptz", "year month mday hour min sec"),
    ("make_timestamptz", "year month mday hour min sec timezone"),
    ("jsonb_set", "jsonb_in path replacement create_if_missing=true"),
    ("jsonb_set_lax", "jsonb_in path replacement create_if_missing=true null_value_treatment=use_json_null"),
    ("jsonb_insert", "jsonb_in path replacement insert_after=false"),
    (
        "jsonb_path_exists jsonb_path_match jsonb_path_query jsonb_path_query_array jsonb_path_query_first",
        "target path vars={} silent=false",
    ),
    ("parse_ident", "str strict=true"),
];

/// What goes in one position of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Argument {
    /// The argument that was written in this place.
    Written(usize),
    /// A literal of unknown type.
    Default(&'static str),
}

/// Puts in order the arguments of a call, each of which has a name or not. `None` if no function fits.
pub fn arrange(function: &str, names: &[Option<&str>]) -> Option<Vec<Argument>> {
    let mut candidates =
        PARAMETERS.iter().filter(|(known, _)| known.split(' ').any(|known| known == function));
    candidates.find_map(|(_, parameters)| {
        let arguments = parameters.split(' ').enumerate().map(|(position, parameter)| {
            let mut parts = parameter.split('=');
            let (name, default) = (parts.next(), parts.next());
            match names.get(position) {
                Some(None) => Some(Argument::Written(position)),
                _ => names.iter().position(|given| *given == name).map(Argument::Written),
            }
            .or(default.map(Argument::Default))
        });
        let arguments = arguments.collect::<Option<Vec<_>>>()?;
        (0..names.len()).all(|written| arguments.contains(&Argument::Written(written))).then_some(arguments)
    })
}
