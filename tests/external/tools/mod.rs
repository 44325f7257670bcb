//! Tools that read the catalog say of Quire exactly what they say of PostgreSQL.

use std::fs;
use std::process::Command;

use quire_harness::Cluster;
use tempfile::NamedTempFile;

use crate::postgres::{Postgres, psql};
use crate::{MODES, QUIRE, run};

fn file(name: &str) -> String {
    format!("{}/tests/external/tools/{name}", env!("CARGO_MANIFEST_DIR"))
}

#[track_caller]
fn assert_same(found: &str, expected: &str) {
    let difference =
        found.lines().zip(expected.lines()).enumerate().find(|(_, (found, expected))| found != expected);
    if let Some((index, (found, expected))) = difference {
        panic!("line {} differs\n     Quire: {found}\nPostgreSQL: {expected}", index + 1);
    }
    assert_eq!(found.lines().count(), expected.lines().count());
}

/// Runs a tool on both servers, once each has the library, and returns what it printed.
fn compare(tool: impl Fn(&str) -> String) -> String {
    let (postgres, cluster) = (Postgres::start(), Cluster::start(QUIRE, 1, MODES[0]));
    let [found, expected] = [cluster.nodes[0].url("postgres"), postgres.url()].map(|url| {
        run(psql(&url).args(["-f", &file("library.sql")]));
        tool(&url)
    });
    assert_same(&found, &expected);
    found
}

fn python(script: &str, url: &str) -> String {
    run(Command::new("python3").args(["-B", &file(script), url]))
}

fn dump(url: &str) -> String {
    without_variables(&run(Command::new("pg_dump").args(["-d", url])))
}

/// Without the server's version, and the key that is drawn for each dump.
fn without_variables(text: &str) -> String {
    let varies = |line: &str| {
        ["-- Dumped from", "\\restrict", "\\unrestrict"].iter().any(|start| line.starts_with(start))
    };
    text.split_inclusive('\n').filter(|line| !varies(line)).collect()
}

fn restore(url: &str, dump: &str) {
    let script = NamedTempFile::new().unwrap().into_temp_path();
    fs::write(&script, dump).unwrap();
    run(psql(url).arg("-f").arg(&script));
}

#[test]
fn psql_describes_every_kind_of_object() {
    let shown = compare(|url| run(psql(url).args(["-f", &file("describe.psql")])));
    assert!(shown.contains("Referenced by:"));
}

#[test]
fn the_shell_prints_what_psql_prints() {
    let cluster = Cluster::start(QUIRE, 1, MODES[0]);
    let (node, url) = (&cluster.nodes[0], cluster.nodes[0].url("postgres"));
    run(psql(&url).args(["-f", &file("library.sql")]));
    let [found, expected] = [QUIRE, "psql"].map(|program| {
        let scripts = ["-f", &file("describe.psql"), "-f", &file("habits.psql")];
        let shown = run(Command::new(program).args(["-X", "-d", &url]).args(scripts));
        node.sql(r#"DROP TABLE "odd name"; DROP ROLE ann, readers"#);
        shown
    });
    assert_same(&found, &expected);
}

#[test]
fn a_dump_restores_into_postgresql_and_back_into_a_cluster() {
    let (first, postgres) = (compare(dump), Postgres::start());
    restore(&postgres.url(), &first);
    // PostgreSQL respells a few expressions when it reads its own output, so the later dumps are held to this one.
    let second = dump(&postgres.url());
    assert!(second.contains("Gösta Berling"));
    for (mode, script) in MODES.into_iter().zip([&first, &second]) {
        let cluster = Cluster::start(QUIRE, 3, mode);
        restore(&cluster.nodes[0].url("postgres"), script);
        assert_eq!(cluster.agreed("SELECT count(*) FROM book"), "2");
        assert_same(&dump(&cluster.nodes[0].url("postgres")), &second);
    }
}

#[test]
fn psql_and_the_dumps_show_roles_and_privileges() {
    let shown = compare(|url| {
        run(psql(url).args(["-f", &file("access.sql")]));
        let commands = [
            "\\du+",
            "\\drds",
            "\\dp *.note*",
            "\\dp",
            "\\ddp",
            "\\dn+",
            "\\l postgres",
            "\\dt desk.*",
            "\\dT+ desk.*",
            "\\df+ desk.*",
        ];
        let described = run(psql(url).args(commands.iter().flat_map(|command| ["-c", command])));
        let roles = run(Command::new("pg_dumpall").args(["--roles-only", "-d", url]));
        described + &without_variables(&roles) + &dump(url)
    });
    assert!(shown.contains("GRANT UPDATE(body) ON TABLE desk.note TO \"Bo B\";"));
}

#[test]
fn sqlalchemy_reflects_a_schema() {
    assert!(compare(|url| python("reflect.py", url)).contains("book_author_fkey"));
}

#[test]
fn django_migrates_its_apps_both_ways_and_inspects_the_database() {
    assert!(compare(|url| python("django_site.py", url)).contains("class AuthUser(models.Model):"));
}
