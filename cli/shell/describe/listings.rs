//! The commands that list one kind of object, each as the parts of its query.

use super::catalog;
use super::pattern::{Subject, condition};
use crate::shell::Step;
use crate::shell::interpreter::Shell;
use crate::shell::output::{Style, Table};

/// In its SQL, `ACL(x)` stands for a column of privileges, and `NOTE(x, y)` for one of comments.
struct Listing {
    /// With spaces between them.
    commands: &'static str,
    title: &'static str,
    columns: &'static str,
    /// The further columns that `+` adds.
    detail: &'static str,
    /// It ends in a WHERE clause.
    from: &'static str,
    subject: Subject<'static>,
    /// What leaves out the system's objects, unless `S` or a pattern is given.
    users_only: &'static str,
    order: &'static str,
}

const USER_SCHEMA: &str = "n.nspname NOT IN ('pg_catalog', 'information_schema')";
/// The letters that may follow `\d` in any order, and the kinds of relation that they stand for.
const RELATION_KINDS: [(char, &str); 6] =
    [('t', "'r', 'p'"), ('i', "'i'"), ('v', "'v'"), ('s', "'S'"), ('m', "'m'"), ('E', "'f'")];
const FUNCTION_KINDS: [(char, &str); 4] = [('a', "'a'"), ('n', "'f'"), ('p', "'p'"), ('w', "'w'")];

const fn global(names: &'static [&'static str]) -> Subject<'static> {
    Subject { names, visibility: None }
}

const fn in_schema(names: &'static [&'static str], visibility: &'static str) -> Subject<'static> {
    Subject { names, visibility: Some(visibility) }
}

const PLAIN: Listing = Listing {
    commands: "",
    title: "",
    columns: "",
    detail: "",
    from: "",
    subject: global(&[]),
    users_only: "true",
    order: "1",
};

const LISTINGS: &[Listing] = &[
    Listing {
        commands: "d",
        title: "List of relations",
        columns: r#"n.nspname AS "Schema", c.relname AS "Name",
            CASE c.relkind WHEN 'r' THEN 'table' WHEN 'v' THEN 'view' WHEN 'i' THEN 'index' WHEN 'S' THEN 'sequence'
                WHEN 'm' THEN 'materialized view' WHEN 'p' THEN 'partitioned table' ELSE 'foreign table' END AS "Type",
            pg_get_userbyid(c.relowner) AS "Owner", t.relname AS "Table""#,
        detail: r#"CASE c.relpersistence WHEN 't' THEN 'temporary' WHEN 'u' THEN 'unlogged' ELSE 'permanent' END AS "Persistence",
            (SELECT amname FROM pg_am a WHERE a.oid = c.relam) AS "Access method",
            pg_size_pretty(pg_table_size(c.oid)) AS "Size", NOTE(c.oid, 'pg_class')"#,
        from: "pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace LEFT JOIN pg_index i ON i.indexrelid = c.oid
            LEFT JOIN pg_class t ON t.oid = i.indrelid WHERE true",
        subject: in_schema(&["c.relname"], "pg_table_is_visible(c.oid)"),
        users_only: USER_SCHEMA,
        order: "1, 2",
    },
    Listing {
        commands: "df",
        title: "List of functions",
        columns: r#"n.nspname AS "Schema", proname AS "Name", pg_get_function_result(p.oid) AS "Result data type",
            pg_get_function_arguments(p.oid) AS "Argument data types",
            CASE prokind WHEN 'a' THEN 'agg' WHEN 'w' THEN 'window' WHEN 'p' THEN 'proc' ELSE 'func' END AS "Type""#,
        detail: r#"CASE provolatile WHEN 'i' THEN 'immutable' WHEN 's' THEN 'stable' ELSE 'volatile' END AS "Volatility",
            CASE proparallel WHEN 's' THEN 'safe' WHEN 'r' THEN 'restricted' ELSE 'unsafe' END AS "Parallel",
            pg_get_userbyid(proowner) AS "Owner", CASE WHEN prosecdef THEN 'definer' ELSE 'invoker' END AS "Security",
            ACL(proacl), (SELECT lanname FROM pg_language l WHERE l.oid = prolang) AS "Language",
            coalesce(pg_get_function_sqlbody(p.oid), prosrc) AS "Source code", NOTE(p.oid, 'pg_proc')"#,
        from: "pg_proc p JOIN pg_namespace n ON n.oid = pronamespace WHERE true",
        subject: in_schema(&["proname"], "pg_function_is_visible(p.oid)"),
        users_only: USER_SCHEMA,
        order: "1, 2, 4",
    },
    Listing {
        commands: "da",
        title: "List of aggregate functions",
        columns: r#"n.nspname AS "Schema", proname AS "Name", format_type(prorettype, NULL) AS "Result data type",
            CASE pronargs WHEN 0 THEN '*' ELSE pg_get_function_arguments(p.oid) END AS "Argument data types",
            NOTE(p.oid, 'pg_proc')"#,
        from: "pg_proc p JOIN pg_namespace n ON n.oid = pronamespace WHERE prokind = 'a'",
        subject: in_schema(&["proname"], "pg_function_is_visible(p.oid)"),
        users_only: USER_SCHEMA,
        order: "1, 2, 4",
        ..PLAIN
    },
    Listing {
        commands: "do",
        title: "List of operators",
        columns: r#"n.nspname AS "Schema", oprname AS "Name",
            CASE WHEN oprkind <> 'l' THEN format_type(oprleft, NULL) END AS "Left arg type",
            format_type(oprright, NULL) AS "Right arg type", format_type(oprresult, NULL) AS "Result type",
            NOTE(o.oid, 'pg_operator')"#,
        from: "pg_operator o JOIN pg_namespace n ON n.oid = oprnamespace WHERE true",
        subject: in_schema(&["oprname"], "pg_operator_is_visible(o.oid)"),
        users_only: USER_SCHEMA,
        order: "1, 2, 3, 4",
        ..PLAIN
    },
    Listing {
        commands: "dT",
        title: "List of data types",
        columns: r#"n.nspname AS "Schema", format_type(t.oid, NULL) AS "Name", DETAIL NOTE(t.oid, 'pg_type')"#,
        detail: r#"typname AS "Internal name",
            CASE WHEN typrelid <> 0 THEN 'tuple' WHEN typlen < 0 THEN 'var' ELSE typlen::text END AS "Size",
            (SELECT coalesce(string_agg(enumlabel::text, E'\n' ORDER BY enumsortorder), '') FROM pg_enum WHERE enumtypid = t.oid) AS "Elements",
            pg_get_userbyid(typowner) AS "Owner", ACL(typacl)"#,
        from: "pg_type t JOIN pg_namespace n ON n.oid = typnamespace WHERE t.oid NOT IN (SELECT typarray FROM pg_type)
            AND typrelid NOT IN (SELECT oid FROM pg_class WHERE relkind <> 'c')",
        subject: in_schema(&["typname", "format_type(t.oid, NULL)"], "pg_type_is_visible(t.oid)"),
        users_only: USER_SCHEMA,
        order: "1, 2",
    },
    Listing {
        commands: "dD",
        title: "List of domains",
        columns: r#"n.nspname AS "Schema", typname AS "Name", format_type(typbasetype, typtypmod) AS "Type",
            (SELECT collname FROM pg_collation o, pg_type b
                WHERE o.oid = t.typcollation AND b.oid = t.typbasetype AND b.typcollation <> o.oid) AS "Collation",
            CASE WHEN typnotnull THEN 'not null' END AS "Nullable", typdefault AS "Default",
            (SELECT coalesce(string_agg(pg_get_constraintdef(k.oid, true), ' '), '') FROM pg_constraint k WHERE contypid = t.oid) AS "Check""#,
        detail: "ACL(typacl), NOTE(t.oid, 'pg_type')",
        from: "pg_type t JOIN pg_namespace n ON n.oid = typnamespace WHERE typtype = 'd'",
        subject: in_schema(&["typname"], "pg_type_is_visible(t.oid)"),
        users_only: USER_SCHEMA,
        order: "1, 2",
    },
    Listing {
        commands: "dC",
        title: "List of casts",
        columns: r#"format_type(castsource, NULL) AS "Source type", format_type(casttarget, NULL) AS "Target type",
            CASE castmethod WHEN 'b' THEN '(binary coercible)' WHEN 'i' THEN '(with inout)'
                ELSE (SELECT proname::text FROM pg_proc p WHERE p.oid = castfunc) END AS "Function",
            CASE castcontext WHEN 'e' THEN 'no' WHEN 'a' THEN 'in assignment' ELSE 'yes' END AS "Implicit?""#,
        detail: "NOTE(c.oid, 'pg_cast')",
        from: "pg_cast c JOIN pg_type s ON s.oid = castsource JOIN pg_type t ON t.oid = casttarget WHERE true",
        subject: global(&["s.typname", "t.typname", "format_type(s.oid, NULL)", "format_type(t.oid, NULL)"]),
        order: "1, 2",
        ..PLAIN
    },
    Listing {
        commands: "dO",
        title: "List of collations",
        columns: r#"n.nspname AS "Schema", collname AS "Name", collcollate AS "Collate", collctype AS "Ctype",
            colliculocale AS "ICU Locale",
            CASE collprovider WHEN 'd' THEN 'default' WHEN 'c' THEN 'libc' ELSE 'icu' END AS "Provider",
            CASE WHEN collisdeterministic THEN 'yes' ELSE 'no' END AS "Deterministic?""#,
        detail: "NOTE(c.oid, 'pg_collation')",
        from: "pg_collation c JOIN pg_namespace n ON n.oid = collnamespace WHERE true",
        subject: in_schema(&["collname"], "pg_collation_is_visible(c.oid)"),
        users_only: USER_SCHEMA,
        order: "1, 2",
    },
    Listing {
        commands: "dn",
        title: "List of schemas",
        columns: r#"nspname AS "Name", pg_get_userbyid(nspowner) AS "Owner""#,
        detail: "ACL(nspacl), NOTE(oid, 'pg_namespace')",
        from: "pg_namespace WHERE true",
        subject: global(&["nspname"]),
        users_only: "nspname !~ '^pg_' AND nspname <> 'information_schema'",
        ..PLAIN
    },
    Listing {
        commands: "dd",
        title: "Object descriptions",
        columns: r#"n.nspname AS "Schema", conname AS "Name",
            CASE contypid WHEN 0 THEN 'table constraint' ELSE 'domain constraint' END AS "Object", NOTE(k.oid, 'pg_constraint')"#,
        from: "pg_constraint k JOIN pg_namespace n ON n.oid = connamespace WHERE obj_description(k.oid, 'pg_constraint') IS NOT NULL",
        subject: in_schema(&["conname"], "n.nspname = ANY (current_schemas(true))"),
        users_only: USER_SCHEMA,
        order: "1, 2, 3",
        ..PLAIN
    },
    Listing {
        commands: "du dg",
        title: "List of roles",
        columns: r#"rolname AS "Role name",
            concat_ws(E'\n', nullif(concat_ws(', ', CASE WHEN rolsuper THEN 'Superuser' END,
                    CASE WHEN NOT rolinherit THEN 'No inheritance' END, CASE WHEN rolcreaterole THEN 'Create role' END,
                    CASE WHEN rolcreatedb THEN 'Create DB' END, CASE WHEN NOT rolcanlogin THEN 'Cannot login' END,
                    CASE WHEN rolreplication THEN 'Replication' END, CASE WHEN rolbypassrls THEN 'Bypass RLS' END), ''),
                CASE WHEN rolconnlimit = 0 THEN 'No connections' WHEN rolconnlimit = 1 THEN '1 connection'
                    WHEN rolconnlimit > 1 THEN rolconnlimit || ' connections' END,
                'Password valid until ' || rolvaliduntil) AS "Attributes",
            ARRAY(SELECT pg_get_userbyid(roleid) FROM pg_auth_members WHERE member = r.oid) AS "Member of""#,
        detail: r#"coalesce(shobj_description(r.oid, 'pg_authid'), '') AS "Description""#,
        from: "pg_roles r WHERE true",
        subject: global(&["rolname"]),
        users_only: "rolname !~ '^pg_'",
        ..PLAIN
    },
    Listing {
        commands: "dp z",
        title: "Access privileges",
        columns: r#"n.nspname AS "Schema", relname AS "Name",
            CASE relkind WHEN 'v' THEN 'view' WHEN 'S' THEN 'sequence' ELSE 'table' END AS "Type", ACL(relacl),
            (SELECT coalesce(string_agg(attname || E':\n  ' || array_to_string(attacl, E'\n  '), E'\n' ORDER BY attnum), '')
                FROM pg_attribute WHERE attrelid = c.oid AND NOT attisdropped AND attacl IS NOT NULL) AS "Column privileges",
            '' AS "Policies""#,
        from: "pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE relkind IN ('r', 'v', 'S')",
        subject: in_schema(&["relname"], "n.nspname !~ '^pg_' AND pg_table_is_visible(c.oid)"),
        order: "1, 2",
        ..PLAIN
    },
    Listing {
        commands: "ddp",
        title: "Default access privileges",
        columns: r#"pg_get_userbyid(defaclrole) AS "Owner", n.nspname AS "Schema",
            CASE defaclobjtype WHEN 'r' THEN 'table' WHEN 'S' THEN 'sequence' WHEN 'f' THEN 'function'
                WHEN 'T' THEN 'type' ELSE 'schema' END AS "Type", ACL(defaclacl)"#,
        from: "pg_default_acl LEFT JOIN pg_namespace n ON n.oid = defaclnamespace WHERE true",
        subject: global(&["n.nspname", "pg_get_userbyid(defaclrole)"]),
        order: "1, 2, 3",
        ..PLAIN
    },
    Listing {
        commands: "l list",
        title: "List of databases",
        columns: r#"datname AS "Name", pg_get_userbyid(datdba) AS "Owner", pg_encoding_to_char(encoding) AS "Encoding",
            datcollate AS "Collate", datctype AS "Ctype", daticulocale AS "ICU Locale",
            CASE datlocprovider WHEN 'i' THEN 'icu' ELSE 'libc' END AS "Locale Provider", ACL(datacl)"#,
        detail: r#"shobj_description(oid, 'pg_database') AS "Description""#,
        from: "pg_database WHERE true",
        subject: global(&["datname"]),
        ..PLAIN
    },
    Listing {
        commands: "dconfig",
        title: "List of configuration parameters",
        columns: r#"name AS "Parameter", current_setting(name) AS "Value""#,
        detail: r#"vartype AS "Type", context AS "Context", NULL AS "Access privileges""#,
        from: "pg_settings WHERE true",
        subject: global(&["replace(lower(name), '.', '_')"]),
        users_only: "source <> 'default' AND setting IS DISTINCT FROM boot_val",
        order: "lower(name)",
    },
    Listing {
        commands: "drds",
        title: "List of settings",
        columns: r#"rolname AS "Role", datname AS "Database", array_to_string(setconfig, E'\n') AS "Settings""#,
        from: "pg_db_role_setting LEFT JOIN pg_database d ON d.oid = setdatabase LEFT JOIN pg_roles r ON r.oid = setrole WHERE true",
        subject: global(&["rolname"]),
        order: "1, 2",
        ..PLAIN
    },
    Listing {
        commands: "dx",
        title: "List of installed extensions",
        columns: r#"extname AS "Name", extversion AS "Version", n.nspname AS "Schema", NOTE(e.oid, 'pg_extension')"#,
        from: "pg_extension e JOIN pg_namespace n ON n.oid = extnamespace WHERE true",
        subject: global(&["extname"]),
        ..PLAIN
    },
    Listing {
        commands: "dy",
        title: "List of event triggers",
        columns: r#"evtname AS "Name", evtevent AS "Event", pg_get_userbyid(evtowner) AS "Owner",
            evtenabled AS "Enabled", evtfoid::regproc AS "Function", array_to_string(evttags, ', ') AS "Tags""#,
        from: "pg_event_trigger WHERE true",
        subject: global(&["evtname"]),
        ..PLAIN
    },
    Listing {
        commands: "dRp",
        title: "List of publications",
        columns: r#"pubname AS "Name", pg_get_userbyid(pubowner) AS "Owner", puballtables AS "All tables",
            pubinsert AS "Inserts", pubupdate AS "Updates", pubdelete AS "Deletes", pubtruncate AS "Truncates",
            pubviaroot AS "Via root""#,
        from: "pg_publication WHERE true",
        subject: global(&["pubname"]),
        ..PLAIN
    },
    Listing {
        commands: "db",
        title: "List of tablespaces",
        columns: r#"spcname AS "Name", pg_get_userbyid(spcowner) AS "Owner", pg_tablespace_location(oid) AS "Location""#,
        from: "pg_tablespace WHERE true",
        subject: global(&["spcname"]),
        ..PLAIN
    },
    Listing {
        commands: "dA",
        title: "List of access methods",
        columns: r#"amname AS "Name", CASE amtype WHEN 'i' THEN 'Index' ELSE 'Table' END AS "Type""#,
        from: "pg_am WHERE true",
        subject: global(&["amname"]),
        ..PLAIN
    },
    Listing {
        commands: "dL",
        title: "List of languages",
        columns: r#"lanname AS "Name", pg_get_userbyid(lanowner) AS "Owner", lanpltrusted AS "Trusted", NOTE(oid, 'pg_language')"#,
        from: "pg_language WHERE true",
        subject: global(&["lanname"]),
        users_only: "lanplcallfoid <> 0",
        ..PLAIN
    },
];

pub fn is_listing(command: &str) -> bool {
    !command.starts_with(['S', '+']) && find(&command.replace(['S', '+'], "")).is_some()
}

/// The listing, and a further condition for the letters that narrow it, as in `\dti` and `\dfa`.
fn find(name: &str) -> Option<(&'static Listing, String)> {
    let named =
        |name: &str| LISTINGS.iter().find(|listing| listing.commands.split(' ').any(|own| own == name));
    let narrowed = |prefix: &str, column: &str, kinds: &[(char, &str)]| {
        let letters =
            if name == "d" { "tvsmE" } else { name }.strip_prefix(if name == "d" { "" } else { prefix })?;
        let kind = |letter| kinds.iter().find(|(own, _)| *own == letter).map(|(_, kind)| *kind);
        let kinds =
            letters.chars().map(kind).collect::<Option<Vec<_>>>().filter(|kinds| !kinds.is_empty())?;
        Some((named(prefix)?, format!("{column} IN ({})", kinds.join(", "))))
    };
    let narrowed =
        narrowed("d", "c.relkind", &RELATION_KINDS).or_else(|| narrowed("df", "prokind", &FUNCTION_KINDS));
    narrowed.or_else(|| Some((named(name)?, "true".to_owned())))
}

pub fn print(
    shell: &mut Shell,
    name: &str,
    pattern: Option<&str>,
    has_system: bool,
    has_detail: bool,
) -> Step {
    let (listing, kinds) = find(name).ok_or("there is no such listing")?;
    let Listing { commands, mut title, columns, detail, from, order, .. } = *listing;
    let columns = match if has_detail { detail } else { "" } {
        "" => columns.replace("DETAIL ", ""),
        _ if columns.contains("DETAIL") => columns.replace("DETAIL", &format!("{detail},")),
        _ => format!("{columns}, {detail}"),
    };
    let columns = expand(&columns, "ACL(", r#"array_to_string(%, E'\n') AS "Access privileges""#);
    let columns = expand(&columns, "NOTE(", r#"obj_description(%) AS "Description""#);
    // In a setting's name, a dot is a character like any other.
    let undotted =
        pattern.map(|pattern| if name == "dconfig" { pattern.replace('.', "_") } else { pattern.to_owned() });
    let matching = condition(undotted.as_deref(), &listing.subject, &shell.session.target.database)?;
    let users_only = if has_system || pattern.is_some() { "true" } else { listing.users_only };
    let sql = format!(
        "SELECT {columns}\nFROM {from} AND {kinds} AND {matching} AND {users_only}\nORDER BY {order}"
    );
    let mut rows = catalog(shell, &sql)?;
    if commands == "d" {
        let is_wanted = |column: &str| match column {
            "Table" => name.contains('i'),
            "Access method" => name == "d" || name.contains(['t', 'i', 'm']),
            _ => true,
        };
        for index in (0..rows.columns.len())
            .rev()
            .filter(|index| !is_wanted(&rows.columns[*index].name))
            .collect::<Vec<_>>()
        {
            rows.columns.remove(index);
            rows.rows.iter_mut().for_each(|row| drop(row.remove(index)));
        }
    } else if name == "dconfig" && pattern.is_none() {
        title = "List of non-default configuration parameters";
    }
    if rows.rows.is_empty() && ["d", "drds"].contains(&commands) && !shell.variables.is_on("QUIET") {
        match pattern {
            _ if commands == "drds" => eprintln!("Did not find any settings."),
            Some(pattern) => eprintln!("Did not find any relation named \"{pattern}\"."),
            None => eprintln!("Did not find any relations."),
        }
        return Ok(());
    }
    let style = Style { null: String::new(), ..shell.output.style.clone() };
    let table = Table { footers: (commands == "du dg").then(Vec::new), ..Table::titled(title, rows) };
    shell.output.print_with(&table, Some(&style), None)
}

/// Replaces each `call` and its arguments with `template`, in which `%` stands for them.
fn expand(sql: &str, call: &str, template: &str) -> String {
    let mut pieces = sql.split(call);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces
        .filter_map(|piece| piece.split_once(')'))
        .fold(first, |sql, (arguments, rest)| sql + &template.replace('%', arguments) + rest)
}
