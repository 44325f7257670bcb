//! Seeded random queries must give the same rows from tables with indexes as from tables without.
//!
//! The copy without indexes is also read through materialized WITH queries, and has its literals left in place.

use quire_engine::{Blocking, Engine, Session};
use quire_storage::Store;
use quire_storage::env::{Random, SeededRandom};

use crate::printer::Printer;

const SEEDS: u64 = 4;
const QUERIES_PER_SEED: usize = 400;
const TABLES: [&str; 3] = ["t0", "t1", "t2"];
const NUMBER_COLUMNS: [&str; 5] = ["id", "a", "b", "n", "f"];
const COMPARISONS: [&str; 8] = ["=", "=", "=", "<", "<=", ">", ">=", "<>"];

const INDEXES: &str = "
    ALTER TABLE t0 ADD PRIMARY KEY (id);
    CREATE INDEX ON t0 (a, b DESC);
    CREATE INDEX ON t0 (s);
    CREATE INDEX ON t0 (n NULLS FIRST);
    CREATE UNIQUE INDEX ON t1 (id DESC);
    CREATE INDEX ON t1 (b DESC NULLS LAST, s, a);
    CREATE INDEX ON t1 (f);
    ALTER TABLE t2 ADD PRIMARY KEY (id, s);
    CREATE INDEX ON t2 (a DESC);
    CREATE UNIQUE INDEX ON t2 (n, id)";

struct Generator {
    random: SeededRandom,
    aliases: usize,
}

impl Generator {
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
        let rows = (0..14).map(|id| {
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
        match self.below(if depth == 0 { 11 } else { 18 }) {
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
            10 => format!("(coalesce({column}, 1) = {} OR {column} = {})", self.constant(), self.constant()),
            11..14 => {
                format!("{} AND {}", self.condition(scope, depth - 1), self.condition(scope, depth - 1))
            }
            14 => format!(
                "{not} ({} OR {})",
                self.condition(scope, depth - 1),
                self.condition(scope, depth - 1)
            ),
            15 => format!("({column} = {} OR {column} = {})", self.constant(), self.column(scope)),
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
                match self.below(3) {
                    0 => format!("{not} EXISTS (SELECT {rest})"),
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
        let source = match self.below(if depth == 0 { 1 } else { 14 }) {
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
            _ => table,
        };
        (format!("{source} {alias}"), alias)
    }

    fn sort_key(&self, alias: &str) -> String {
        let order = self.pick(&["", "", "DESC", "NULLS FIRST", "DESC NULLS LAST"]);
        format!("{alias}.{} {order}", self.pick(&["id", "a", "b", "n", "f", "s"]))
    }

    /// Its rows are in a total order, so that they can be compared as they come.
    fn query(&mut self) -> String {
        let (mut from, first) = self.item(1);
        let mut scope = vec![first];
        for _ in 0..self.below(5).saturating_sub(1) {
            let (item, alias) = self.item(1);
            let equality = format!("{} = {}", self.column(&scope), self.column(std::slice::from_ref(&alias)));
            scope.push(alias);
            let extra = if self.below(2) == 0 { "true".into() } else { self.condition(&scope, 0) };
            let kind = self.pick(&["", "", "LEFT", "LEFT", "RIGHT", "FULL"]);
            from = format!("{from} {kind} JOIN {item} ON {equality} AND {extra}");
        }
        let rest = format!("FROM {from} WHERE {}", self.condition(&scope, 2));
        if self.below(6) == 0 {
            return format!("SELECT min({}), max({}) {rest}", self.column(&scope), self.column(&scope));
        }
        let keys: Vec<String> = (0..=self.below(3)).map(|_| self.sort_key(&self.pick(&scope))).collect();
        let columns: Vec<&str> = keys.iter().filter_map(|key| key.split(' ').next()).collect();
        let limit = self.pick(&["", "", "LIMIT 3", "LIMIT 4 OFFSET 2"]);
        format!("SELECT {} {rest} ORDER BY {} {limit}", columns.join(", "), keys.join(", "))
    }
}

fn run(session: &mut Session, sql: &str) -> Vec<String> {
    let mut printer = Printer::default();
    session.run(&Blocking, sql, &mut printer).unwrap_or_else(|error| panic!("{error}: {sql}"));
    printer.lines
}

#[test]
fn indexes_and_pushdown_change_no_answer() {
    let fences = TABLES.map(|table| format!("{table} AS MATERIALIZED (SELECT * FROM {table})")).join(", ");
    let (mut indexed_plans, mut answers_with_rows) = (0, 0);
    for seed in 0..SEEDS {
        let mut generator = Generator { random: SeededRandom::new(seed), aliases: 0 };
        let tables = TABLES.map(|name| generator.table(name)).join(";");
        let [mut plain, mut indexed] = [tables.clone(), format!("{tables}; {INDEXES}")].map(|schema| {
            let engine = Engine::embedded(Store::in_memory());
            let mut session = engine.connect(&Blocking, "postgres", "postgres", &[]).unwrap();
            run(&mut session, &schema);
            session
        });
        for _ in 0..QUERIES_PER_SEED {
            let query = generator.query();
            let plan = run(&mut indexed, &format!("EXPLAIN {query}")).join("\n");
            let expected = run(&mut plain, &format!("WITH {fences} {query}"));
            assert_eq!(run(&mut indexed, &query), expected, "seed {seed}: {query}\n{plan}");
            indexed_plans += usize::from(plan.contains("Index Scan"));
            answers_with_rows += usize::from(expected.len() > 2);
        }
    }
    let a_third = SEEDS as usize * QUERIES_PER_SEED / 3;
    assert!(indexed_plans > a_third && answers_with_rows > a_third, "{indexed_plans}, {answers_with_rows}");
}
