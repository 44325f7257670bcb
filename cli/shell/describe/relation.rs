//! `\d NAME`: the columns of a table, a view, an index, a sequence or a composite type, and what hangs on it.

use super::pattern::{Subject, condition};
use super::{QUIRE_VIEWS, catalog};
use crate::connection::Rows;
use crate::shell::interpreter::Shell;
use crate::shell::output::Table;
use crate::shell::{Step, Stop};

struct Relation {
    oid: String,
    /// With its schema, and unquoted.
    name: String,
    kind: String,
    options: String,
    access_method: String,
}

pub fn describe_all(shell: &mut Shell, pattern: &str, has_detail: bool) -> Step {
    let subject = Subject { names: &["relname"], visibility: Some("pg_table_is_visible(c.oid)") };
    let matching = condition(Some(pattern), &subject, &shell.session.target.database)?;
    let sql = format!(
        "SELECT c.oid, nspname || '.' || relname, relkind, array_to_string(reloptions, ', '),
             (SELECT amname FROM pg_am a WHERE a.oid = relam)
         FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE {matching} ORDER BY nspname, relname"
    );
    let found = catalog(shell, &sql)?.texts();
    if found.is_empty() {
        return describe_quire_view(shell, pattern);
    }
    for row in found {
        let [oid, name, kind, options, access_method] = fields(row)?;
        let table = Relation { oid, name, kind, options, access_method }.describe(shell, has_detail)?;
        print(shell, &table)?;
    }
    Ok(())
}

/// Never expanded, as in psql.
fn print(shell: &mut Shell, table: &Table) -> Step {
    let mut style = shell.output.style.clone();
    (style.expanded, style.null) = (Some(false), String::new());
    shell.output.print_with(table, Some(&style), None)
}

fn describe_quire_view(shell: &mut Shell, pattern: &str) -> Step {
    if !pattern.strip_prefix("quire.").is_some_and(|view| QUIRE_VIEWS.contains(&view)) {
        if !shell.variables.is_on("QUIET") {
            eprintln!("Did not find any relation named \"{pattern}\".");
        }
        return Err(Stop::Reported);
    }
    let columns = catalog(shell, &format!("SELECT * FROM {pattern} LIMIT 0"))?.columns;
    let rows = super::column_types(shell, &columns)?;
    print(shell, &Table { footers: Some(Vec::new()), ..Table::titled(format!("View \"{pattern}\""), rows) })
}

fn fields<const N: usize>(row: Vec<String>) -> Step<[String; N]> {
    Ok(row.try_into().map_err(|_| "the relation has been dropped")?)
}

impl Relation {
    fn describe(&self, shell: &mut Shell, has_detail: bool) -> Step<Table> {
        let (noun, rows, mut footers) = match &*self.kind {
            "S" => ("Sequence", self.sequence(shell)?, self.sequence_owner(shell)?),
            "i" => ("Index", self.columns(shell, has_detail)?, self.index_summary(shell)?),
            "v" if has_detail => {
                let definition = self.lines(shell, "SELECT pg_get_viewdef($oid, true)")?;
                (
                    "View",
                    self.columns(shell, true)?,
                    [vec!["View definition:".to_owned()], definition].concat(),
                )
            }
            "v" => ("View", self.columns(shell, false)?, Vec::new()),
            "c" => ("Composite type", self.columns(shell, has_detail)?, Vec::new()),
            _ => ("Table", self.columns(shell, has_detail)?, self.constraints(shell)?),
        };
        if has_detail && noun == "Table" && !self.access_method.is_empty() {
            footers.push(format!("Access method: {}", self.access_method));
        }
        if has_detail && !self.options.is_empty() {
            footers.push(format!("Options: {}", self.options));
        }
        Ok(Table { footers: Some(footers), ..Table::titled(format!("{noun} \"{}\"", self.name), rows) })
    }

    /// In `sql`, `$oid` stands for the relation's.
    fn query(&self, shell: &mut Shell, sql: &str) -> Step<Rows> {
        let oid: u32 = self.oid.parse().map_err(|_| "the server sent an OID that is no number")?;
        catalog(shell, &sql.replace("$oid", &format!("{oid}::oid")))
    }

    fn lines(&self, shell: &mut Shell, sql: &str) -> Step<Vec<String>> {
        Ok(self.query(shell, sql)?.texts().concat())
    }

    fn columns(&self, shell: &mut Shell, has_detail: bool) -> Step<Rows> {
        let is_index = self.kind == "i";
        let is_table = !["i", "v", "c"].contains(&&*self.kind);
        let columns = [
            (true, r#"attname AS "Column", format_type(atttypid, atttypmod) AS "Type""#),
            (
                is_index,
                r#"(SELECT CASE WHEN attnum <= indnkeyatts THEN 'yes' ELSE 'no' END FROM pg_index WHERE indexrelid = $oid) AS "Key?",
                pg_get_indexdef($oid, attnum, true) AS "Definition""#,
            ),
            (
                !is_index,
                r#"(SELECT collname FROM pg_collation o, pg_type t
                    WHERE o.oid = attcollation AND t.oid = atttypid AND typcollation <> o.oid) AS "Collation",
                CASE WHEN attnotnull THEN 'not null' END AS "Nullable",
                CASE WHEN attidentity = 'a' THEN 'generated always as identity'
                    WHEN attidentity = 'd' THEN 'generated by default as identity'
                    WHEN attgenerated = 's' THEN 'generated always as (' || pg_get_expr(adbin, adrelid, true) || ') stored'
                    ELSE pg_get_expr(adbin, adrelid, true) END AS "Default""#,
            ),
            (
                has_detail,
                r#"CASE attstorage WHEN 'p' THEN 'plain' WHEN 'm' THEN 'main' WHEN 'x' THEN 'extended' ELSE 'external' END AS "Storage""#,
            ),
            (
                has_detail && is_table,
                r#"CASE attcompression WHEN 'p' THEN 'pglz' WHEN 'l' THEN 'lz4' END AS "Compression""#,
            ),
            (has_detail && (is_table || is_index), r#"nullif(attstattarget, -1)::text AS "Stats target""#),
            (has_detail && !is_index, r#"col_description($oid, attnum) AS "Description""#),
        ];
        let columns: Vec<_> =
            columns.into_iter().filter_map(|(is_wanted, sql)| is_wanted.then_some(sql)).collect();
        let from = "pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
            WHERE attrelid = $oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
        self.query(shell, &format!("SELECT {} FROM {from}", columns.join(", ")))
    }

    fn sequence(&self, shell: &mut Shell) -> Step<Rows> {
        let sql = r#"SELECT format_type(seqtypid, NULL) AS "Type", seqstart AS "Start", seqmin AS "Minimum",
            seqmax AS "Maximum", seqincrement AS "Increment", CASE WHEN seqcycle THEN 'yes' ELSE 'no' END AS "Cycles?",
            seqcache AS "Cache" FROM pg_sequence WHERE seqrelid = $oid"#;
        self.query(shell, sql)
    }

    fn sequence_owner(&self, shell: &mut Shell) -> Step<Vec<String>> {
        let sql = "SELECT CASE deptype WHEN 'i' THEN 'Sequence for identity column: ' ELSE 'Owned by: ' END
                || quote_ident(nspname) || '.' || quote_ident(relname) || '.' || quote_ident(attname)
            FROM pg_depend JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid
                JOIN pg_class c ON c.oid = attrelid JOIN pg_namespace n ON n.oid = relnamespace
            WHERE objid = $oid AND classid = 'pg_catalog.pg_class'::regclass AND deptype IN ('a', 'i')";
        self.lines(shell, sql)
    }

    fn index_summary(&self, shell: &mut Shell) -> Step<Vec<String>> {
        let sql = r#"SELECT concat_ws(', ',
                CASE WHEN indisprimary THEN 'primary key' WHEN indnullsnotdistinct THEN 'unique nulls not distinct'
                    WHEN indisunique THEN 'unique' END,
                (SELECT amname FROM pg_am a, pg_class own WHERE own.oid = $oid AND a.oid = own.relam),
                'for table "' || nspname || '.' || relname || '"', 'predicate (' || pg_get_expr(indpred, indrelid, true) || ')',
                CASE WHEN condeferrable THEN 'deferrable' END, CASE WHEN condeferred THEN 'initially deferred' END)
            FROM pg_index JOIN pg_class c ON c.oid = indrelid JOIN pg_namespace n ON n.oid = relnamespace
                LEFT JOIN pg_constraint ON conindid = indexrelid AND contype IN ('p', 'u')
            WHERE indexrelid = $oid"#;
        self.lines(shell, sql)
    }

    fn constraints(&self, shell: &mut Shell) -> Step<Vec<String>> {
        let indexes = r#"SELECT '"' || relname || '" '
                || CASE WHEN indisprimary THEN 'PRIMARY KEY, ' WHEN contype = 'u' THEN 'UNIQUE CONSTRAINT, '
                    WHEN indisunique THEN 'UNIQUE, ' ELSE '' END
                || regexp_replace(pg_get_indexdef(indexrelid, 0, true), '^("[^"]*"|[^"])*? USING ', '')
                || CASE WHEN condeferred THEN ' DEFERRABLE INITIALLY DEFERRED' WHEN condeferrable THEN ' DEFERRABLE' ELSE '' END
            FROM pg_index JOIN pg_class c ON c.oid = indexrelid
                LEFT JOIN pg_constraint ON conindid = indexrelid AND contype IN ('p', 'u')
            WHERE indrelid = $oid ORDER BY NOT indisprimary, relname"#;
        let constraints = |prefix: &str, condition: &str| {
            format!(
                r#"SELECT {prefix} || '"' || conname || '" ' || pg_get_constraintdef(oid, true)
                FROM pg_constraint WHERE {condition} ORDER BY conname"#
            )
        };
        let referrer = r#"'TABLE "' || conrelid::regclass::text || '" CONSTRAINT '"#;
        let mut footers = Vec::new();
        for (heading, sql) in [
            ("Indexes:", indexes),
            ("Check constraints:", &constraints("''", "contype = 'c' AND conrelid = $oid")),
            ("Foreign-key constraints:", &constraints("''", "contype = 'f' AND conrelid = $oid")),
            ("Referenced by:", &constraints(referrer, "contype = 'f' AND confrelid = $oid")),
        ] {
            let lines = self.lines(shell, sql)?;
            footers.extend((!lines.is_empty()).then(|| heading.to_owned()));
            footers.extend(lines.iter().map(|line| format!("    {line}")));
        }
        Ok(footers)
    }
}
