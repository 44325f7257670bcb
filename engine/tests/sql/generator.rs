//! Seeded random tables and queries. Every query has one right answer, in one order.

use quire_storage::env::{Random, SeededRandom};

pub const TABLES: [&str; 3] = ["t0", "t1", "t2"];
const NUMBER_COLUMNS: [&str; 5] = ["id", "a", "b", "n", "f"];
const COMPARISONS: [&str; 8] = ["=", "=", "=", "<", "<=", ">", ">=", "<>"];

pub const INDEXES: &str = "
    ALTER TABLE t0 ADD PRIMARY KEY (id);
    CREATE INDEX ON t0 (a, b DESC);
    CREATE INDEX ON t0 (s);
    CREATE INDEX ON t0 (n NULLS FIRST);
    CREATE UNIQUE INDEX ON t1 (id DESC);
    CREATE INDEX ON t1 (b DESC NULLS LAST, s, a);
    CREATE INDEX ON t1 (f);
    ALTER TABLE t2 ADD PRIMARY KEY (id, s);
    CREATE INDEX ON t2 (a DESC);
    CREATE UNIQUE INDEX ON t2 (n, id);
    CREATE INDEX ON t0 (b) WHERE a > 1;
    CREATE INDEX ON t1 (n, a) WHERE a IS NOT NULL;
    CREATE INDEX ON t2 (b DESC) WHERE b IN (1, 2, 3) OR f <= 2;
    CREATE INDEX ON t1 (coalesce(a, 1));
    CREATE INDEX ON t2 ((b + 1), f)";

pub struct Generator {
    random: SeededRandom,
    aliases: usize,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { random: SeededRandom::new(seed), aliases: 0 }
    }

    /// The statements that make the tables, which differ in size so that plans do too.
    pub fn tables(&self) -> String {
        TABLES.map(|name| self.table(name)).join(";")
    }

    fn below(&self, bound: usize) -> usize {
        self.random.next_u64() as usize % bound
    }

    fn pick<T: ToString>(&self, choices: &[T]) -> String {
        choices[self.below(choices.len())].to_string()
    }

    fn or_null(&self, value: String) -> String {
        if self.below(7) == 0 { "NULL".into() } else { value }
    }

    fn text(&self) -> String {
        self.pick(&["''", "'a'", "'ab'", "'abc'", "'b'", "'ba'", "'é'"])
    }

    fn table(&self, name: &str) -> String {
        let rows = (0..[5, 14, 14, 30][self.below(4)]).map(|id| {
            let [a, b] = [(); 2].map(|()| self.or_null((self.below(7) as i64 - 1).to_string()));
            let [n, f] = [(); 2].map(|()| self.or_null((self.below(10) as f64 / 2.0).to_string()));
            let s = if name == "t2" { self.text() } else { self.or_null(self.text()) };
            format!("({id}, {a}, {b}, {n}, {f}, {s})")
        });
        let rows = rows.collect::<Vec<_>>().join(", ");
        format!(
            "CREATE TABLE {name} (id int, a int2, b int8, n numeric, f real, s varchar(5)); INSERT INTO {name} VALUES {rows}"
        )
    }

    fn constant(&self) -> String {
        match self.below(8) {
            0 => self.pick(&[
                "NULL::int",
                "2.5",
                "1.5::float8",
                "100000",
                "-3000000000",
                "1e30",
                "'NaN'::float8",
            ]),
            _ => self.below(6).to_string(),
        }
    }

    fn column(&self, scope: &[String]) -> String {
        format!("{}.{}", self.pick(scope), self.pick(&NUMBER_COLUMNS))
    }

    fn condition(&mut self, scope: &[String], depth: usize) -> String {
        let (column, comparison) = (self.column(scope), self.pick(&COMPARISONS));
        let not = self.pick(&["", "", "NOT"]);
        match self.below(if depth == 0 { 13 } else { 23 }) {
            0..3 => format!("{column} {comparison} {}", self.constant()),
            3 => format!("{} {comparison} {column}", self.constant()),
            4 => format!("{column} {comparison} {}", self.column(scope)),
            5 => format!("{column} {not} IN ({}, {}, {})", self.constant(), self.constant(), self.constant()),
            6 => format!("{column} {not} BETWEEN {} AND {}", self.constant(), self.constant()),
            7 => format!("{column} IS {not} NULL"),
            8 => format!(
                "{}.s {not} LIKE {}",
                self.pick(scope),
                self.pick(&["'a%'", "'ab_'", "'b'", "'%a'", "'é%'"])
            ),
            9 => format!("{}.s {comparison} {}", self.pick(scope), self.text()),
            10 if self.below(2) == 0 => format!("coalesce({column}, 1) {comparison} {}", self.constant()),
            10 => format!("(coalesce({column}, 1) = {} OR {column} = {})", self.constant(), self.constant()),
            11 => format!(
                "{column} {comparison} {} (ARRAY[{}, {}])",
                self.pick(&["ANY", "ALL"]),
                self.constant(),
                self.constant()
            ),
            12 => format!(
                "({column}, {}) {comparison} ({}, {})",
                self.column(scope),
                self.constant(),
                self.constant()
            ),
            13..16 => {
                format!("{} AND {}", self.condition(scope, depth - 1), self.condition(scope, depth - 1))
            }
            16 => format!(
                "{not} ({} OR {})",
                self.condition(scope, depth - 1),
                self.condition(scope, depth - 1)
            ),
            17 => {
                let [common, first, second] = [(); 3].map(|()| self.condition(scope, 0));
                format!("({common} AND {first} OR {second} AND {common})")
            }
            18 => format!("({column} = {} OR {column} = {})", self.constant(), self.column(scope)),
            _ => {
                let (item, alias) = self.item(depth - 1);
                let inner = self.column(std::slice::from_ref(&alias));
                let link = if self.below(3) == 0 {
                    "true".into()
                } else {
                    format!("{inner} = {}", self.column(scope))
                };
                let rest = format!(
                    "FROM {item} WHERE {link} AND {}",
                    self.condition(&[scope, &[alias]].concat(), depth - 1)
                );
                match self.below(6) {
                    0 | 2 => format!("{not} EXISTS (SELECT {rest})"),
                    3 => format!("{column} {not} IN (SELECT {inner} {rest})"),
                    1 => format!(
                        "{column} {comparison} {} (SELECT {inner} {rest})",
                        self.pick(&["ANY", "ALL"])
                    ),
                    _ => format!(
                        "{column} {comparison} (SELECT {}({inner}) {rest})",
                        self.pick(&["min", "max", "count"])
                    ),
                }
            }
        }
    }

    /// A FROM item with the tables' columns, and its alias.
    fn item(&mut self, depth: usize) -> (String, String) {
        self.aliases += 1;
        let (alias, table) = (format!("x{}", self.aliases), self.pick(&TABLES));
        let filter = self.condition(std::slice::from_ref(&table), 0);
        let source = match self.below(if depth == 0 { 1 } else { 28 }) {
            1 => format!("(SELECT * FROM {table} WHERE {filter})"),
            2 => format!("(SELECT id, coalesce(a, 0) a, b + 1 b, 2 n, f, s FROM {table} WHERE {filter})"),
            3 => {
                format!("(SELECT count(*) id, a, b, max(n) n, min(f) f, max(s) s FROM {table} GROUP BY a, b)")
            }
            4 => format!(
                "(SELECT * FROM t0 {} SELECT * FROM {table} WHERE {filter})",
                self.pick(&["UNION", "UNION ALL", "EXCEPT"])
            ),
            5 => format!("(SELECT * FROM {table} ORDER BY {}, id LIMIT 6)", self.sort_key(&table)),
            6 => format!("(SELECT DISTINCT ON (a) * FROM {table} ORDER BY a, id DESC)"),
            7 => format!("(SELECT id, a, {} b, n, f, s FROM {table})", self.window_call(&table)),
            8 => format!(
                "(SELECT grouping(a, b) id, a, b, sum(n) FILTER (WHERE {filter}) n, max(f) f, min(s) s FROM {table} GROUP BY {})",
                self.pick(&[
                    "ROLLUP (a, b)",
                    "CUBE (a, b)",
                    "a, ROLLUP (b)",
                    "GROUPING SETS ((a, b), b, ())"
                ])
            ),
            9 => format!(
                "(WITH RECURSIVE r AS (SELECT * FROM {table} WHERE {filter} UNION
                  SELECT o.* FROM r JOIN {table} o ON o.id = r.b) SELECT * FROM r)"
            ),
            10 => format!("(SELECT DISTINCT b id, a, b, 1 n, 2 f, s FROM {table})"),
            11 => {
                format!("(SELECT p.id, q.a, q.b, p.n, q.f, p.s FROM t1 p LEFT JOIN {table} q ON p.a = q.id)")
            }
            _ => table,
        };
        (format!("{source} {alias}"), alias)
    }

    fn sort_key(&self, alias: &str) -> String {
        let order = self.pick(&["", "", "DESC", "NULLS FIRST", "DESC NULLS LAST"]);
        format!("{alias}.{} {order}", self.pick(&["id", "a", "b", "n", "f", "s"]))
    }

    fn window_call(&self, table: &str) -> String {
        let function = self.pick(&[
            "count(*)",
            "sum(b)",
            "min(a)",
            "rank()",
            "dense_rank()",
            "lag(b, 2)",
            "nth_value(b, 2)",
            "ntile(3)",
        ]);
        let (units, partition) =
            (self.pick(&["ROWS", "RANGE", "GROUPS"]), self.pick(&["", "PARTITION BY a", "PARTITION BY s"]));
        // What depends on the order of peers must have none.
        let is_total = units == "ROWS" || function.contains(['2', '3']);
        let key = if is_total { "id".into() } else { self.pick(&NUMBER_COLUMNS) };
        let edges = [
            "UNBOUNDED PRECEDING",
            "2 PRECEDING",
            "1 PRECEDING",
            "CURRENT ROW",
            "1 FOLLOWING",
            "UNBOUNDED FOLLOWING",
        ];
        let start = self.below(5);
        format!(
            "{function} OVER ({partition} ORDER BY {table}.{key} {} {units} BETWEEN {} AND {} {})",
            self.pick(&["", "DESC", "NULLS FIRST"]),
            edges[start],
            self.pick(&edges[start.max(1)..]),
            self.pick(&["", "", "EXCLUDE CURRENT ROW", "EXCLUDE GROUP", "EXCLUDE TIES"])
        )
    }

    /// Its rows are in a total order, so that they can be compared as they come.
    pub fn query(&mut self) -> String {
        let (mut from, first) = self.item(1);
        let mut scope = vec![first];
        for _ in 0..self.below(5).saturating_sub(1) {
            let (mut item, alias) = self.item(1);
            let equality = format!("{} = {}", self.column(&scope), self.column(std::slice::from_ref(&alias)));
            let mut kind = self.pick(&["", "", "", "LEFT", "LEFT", "RIGHT", "FULL"]);
            if self.below(8) == 0 {
                let link = format!("{alias}.b {} {}", self.pick(&COMPARISONS), self.column(&scope));
                item = format!(
                    "LATERAL (SELECT * FROM {item} WHERE {link} {}) {alias}",
                    self.pick(&["", "ORDER BY 1, 2, 3, 4, 5, 6 LIMIT 2"])
                );
                kind = self.pick(&["", "LEFT"]);
            }
            scope.push(alias);
            let depth = usize::from(self.below(6) == 0);
            let extra = if self.below(2) == 0 { "true".into() } else { self.condition(&scope, depth) };
            from = format!("{from} {kind} JOIN {item} ON {equality} AND {extra}");
        }
        let rest = format!("FROM {from} WHERE {}", self.condition(&scope, 2));
        if self.below(6) == 0 {
            return format!("SELECT min({}), max({}) {rest}", self.column(&scope), self.column(&scope));
        }
        if self.below(6) == 0 {
            let (key, other, table) = (self.column(&scope), self.column(&scope), self.pick(&TABLES));
            let inner = format!("(SELECT count(*) FROM {table} WHERE {table}.a = {key})");
            return format!(
                "SELECT {key}, count(*), count(DISTINCT {other}), {inner} {rest} GROUP BY 1 ORDER BY 1"
            );
        }
        let keys: Vec<String> = (0..=self.below(3)).map(|_| self.sort_key(&self.pick(&scope))).collect();
        let columns: Vec<&str> = keys.iter().filter_map(|key| key.split(' ').next()).collect();
        let limit = self.pick(&["", "", "LIMIT 3", "LIMIT 4 OFFSET 2"]);
        format!("SELECT {} {rest} ORDER BY {} {limit}", columns.join(", "), keys.join(", "))
    }
}
