//! `\import`, on files as people save them.

use std::fs;

use encoding_rs::{GBK, WINDOWS_1252};
use tempfile::TempDir;

use crate::process::{Finished, Server, quire, run};

const PLAIN: &str = "id,name,zip,price,born,active
1,Zoë Müller,01234,1234.50,2024-03-04,true
2,José,90210,-0.25,2023-12-25,false
3,Ann,00501,17.00,2022-01-13,true
";
const TABLE: &str = "id integer, name text, zip text, price numeric, born date, active boolean";
const ROWS: &str = "1|Zoë Müller|01234|1234.50|2024-03-04|t
2|José|90210|-0.25|2023-12-25|f
3|Ann|00501|17.00|2022-01-13|t
";

struct Importer {
    server: Server,
    directory: TempDir,
}

impl Importer {
    fn start() -> Importer {
        Importer { server: Server::start(), directory: TempDir::new().unwrap() }
    }

    fn shell(&self, commands: &[&str]) -> Finished {
        let mut command = quire();
        command.current_dir(&self.directory).args([&self.server.url(), "-At", "-P", "null=NULL"]);
        run(command.args(commands.iter().flat_map(|command| ["-c", command])), "")
    }

    /// Into `t`, which has `columns` or else is missing. Gives its rows, and all that was said.
    fn import(&self, file: impl AsRef<[u8]>, columns: &str, options: &str) -> (String, String) {
        fs::write(self.directory.path().join("a b.csv"), file).unwrap();
        let create = if columns.is_empty() { String::new() } else { format!("CREATE TABLE t ({columns})") };
        let import = format!(r"\import 'a b.csv' t {options}");
        let finished = self.shell(&[
            &format!("DROP TABLE IF EXISTS t; {create}"),
            &import,
            r"\echo ~",
            "SELECT * FROM t ORDER BY 1",
        ]);
        let (said, rows) = finished.stdout.split_once("~\n").unwrap();
        (rows.to_owned(), format!("{}{said}", finished.stderr))
    }
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn every_way_of_saving_gives_the_same_table_and_is_reported() {
    let changed = |changes: &[(&str, &str)]| {
        changes.iter().fold(PLAIN.to_owned(), |text, (from, to)| text.replace(from, to))
    };
    let german = [
        (",", ";"),
        (".", ","),
        ("1234,", "1.234,"),
        ("2024-03-04", "04.03.2024"),
        ("2023-12-25", "25.12.2023"),
        ("2022-01-13", "13.01.2022"),
    ];
    let american = [
        ("2024-03-04", "3/4/2024"),
        ("2023-12-25", "12/25/2023"),
        ("2022-01-13", "1/13/2022"),
        ("1234.50", "\"1,234.50\""),
        ("-0.25", "(0.25)"),
    ];
    let importer = Importer::start();
    let files: [(Vec<u8>, &str); 16] = [
        (PLAIN.into(), "UTF-8\n  LF line ends\n  commas between fields\n  the header on line 1"),
        (format!("\u{feff}{}", changed(&[("\n", "\r\n")])).into(), "UTF-8 with a byte-order mark\n  CRLF"),
        (
            utf16(&changed(&[(",", "\t"), ("\n", "\r\n")])),
            "UTF-16LE with a byte-order mark\n  CRLF line ends\n  tabs",
        ),
        (WINDOWS_1252.encode(PLAIN).0.into(), "windows-1252 (a guess, by which line 2 has \"Zoë Müller\")"),
        (changed(&[("\n", "\r")]).into(), "CR line ends"),
        (changed(&[("true\n", "true\r\n"), ("false\n", "false\r")]).trim_end().into(), "Imported|imported"),
        (
            changed(&german).into(),
            "a decimal comma in column \"price\"\n  dates with the day first in column \"born\"",
        ),
        (changed(&american).into(), "dates with the month first"),
        (changed(&[("\n2,", "\n\n,,,,,\n  \n2,")]).into(), "3 empty rows, skipped"),
        (format!("\"Best\" customers, 2025\n\n{PLAIN}").into(), "the header on line 3"),
        (
            format!("Customers,,,,,\nExported,2025-03-04,,,,\n{PLAIN}").into(),
            "the header on line 3; the title",
        ),
        (format!("sep=;\n{}", changed(&[(",", ";"), ("\n", ";\n")])).into(), "semicolons"),
        (changed(&[("id,name,zip", "ID, Name ,ZIP"), ("true", "TRUE")]).into(), "the header on line 1"),
        (changed(&[(",", ", ")]).into(), "trimmed"),
        (
            format!("\"{}", changed(&[(",", "\",\""), ("\n", "\"\n\"")])).trim_end_matches('"').into(),
            "commas",
        ),
        (
            format!("```csv\n{}```\n", changed(&[("\n3,", "\nid,name,zip,price,born,active\n3,")])).into(),
            "1 repeat of the header",
        ),
    ];
    for (file, notes) in files {
        for columns in ["", TABLE] {
            let (rows, said) = importer.import(&file, columns, "");
            assert_eq!(rows, ROWS, "{said}");
            assert!(notes.split('|').any(|note| said.contains(note)), "{notes}: {said}");
            assert_eq!(
                said.contains(&format!("Created the table t ({TABLE}), and imported 3 rows.")),
                columns.is_empty(),
                "{said}"
            );
        }
    }
}

#[test]
fn what_is_ambiguous_stops_and_names_the_option_that_settles_it() {
    let importer = Importer::start();
    let files: [(&[u8], &str, &str, &str, &str); 10] = [
        (
            b"day\n03/04/2025\n",
            "",
            "line 2, column \"day\": \"03/04/2025\" is ambiguous",
            "dates=dmy",
            "2025-04-03\n",
        ),
        (b"day\n03/04/2025\n", "day date", "dates=dmy if it is 2025-04-03", "dates=mdy", "2025-03-04\n"),
        (
            b"day\n13/04/2025\n04/13/2025\n",
            "",
            "line 3, column \"day\": \"04/13/2025\" is not written as",
            "text=day",
            "04/13/2025\n13/04/2025\n",
        ),
        (
            b"day\n45355\n",
            "day date",
            "line 2, column \"day\": \"45355\" is not a date",
            "dates=serial",
            "2024-03-04\n",
        ),
        (b"a;b\nx;1.234\n", "", "line 2, column \"b\": \"1.234\" is ambiguous", "decimal=comma", "x|1234\n"),
        (b"1,2\n3,4\n", "", "line 1 looks like data", "header=none", "1|2\n3|4\n"),
        (b"a,b\nx,1\ny,2\nTotal,3\n", "", "line 4 looks like a row of totals", "totals=skip", "x|1\ny|2\n"),
        (b"a,b\n,kg\nx,1\ny,2\n", "", "line 2 has words", "skip=2", "x|1\ny|2\n"),
        (b"id,nmae\n1,x\n", "id int, name text", "did you mean \"name\"?", "ignore=nmae", "1|NULL\n"),
        (
            b"name\nDoe, John\nRoe, Jane\n",
            "",
            "the header may be line 1",
            "header=1 delimiter=none",
            "Doe, John\nRoe, Jane\n",
        ),
    ];
    for (file, columns, cause, option, expected) in files {
        let (rows, said) = importer.import(file, columns, "");
        assert!(
            rows.is_empty()
                && said.contains(cause)
                && said.contains(option)
                && said.contains("Nothing was loaded."),
            "{said}"
        );
        assert_eq!(importer.import(file, columns, option).0, expected, "{option}");
    }
    assert!(importer.import("a\n1\n", "", "header=99999999999").1.contains("there is no line 99999999999"));
    let chinese = GBK.encode("city\n北京市\n").0;
    assert!(importer.import(&chinese, "", "").1.contains("give encoding="));
    assert_eq!(importer.import(&chinese, "", "encoding=gbk").0, "北京市\n");
}

#[test]
fn a_new_table_keeps_every_value_as_it_was() {
    let importer = Importer::start();
    for (file, definition, expected) in [
        ("a,b\n+4912345,12E4\n", "a text, b text", "+4912345|12E4\n"),
        ("a,b\n3000000000,12345678901234567890\n", "a bigint, b text", "3000000000|12345678901234567890\n"),
        ("a\n1\n2\nn/a\n", "a text", "1\n2\nn/a\n"),
        ("Preis\n1,5\n2,25\n3\n", "preis numeric", "1.5\n2.25\n3\n"),
        ("a;b\n1,5;1,234\n", "a numeric, b numeric", "1.5|1.234\n"),
        ("a,b\n03/04/2025,13/04/2025 1:05 PM\n", "a date, b timestamp", "2025-04-03|2025-04-13 13:05:00\n"),
        (
            "a,b\n2025-03-04T10:00:00+01:00,1.2.10\n",
            "a timestamp with time zone, b text",
            "2025-03-04 09:00:00+00|1.2.10\n",
        ),
        ("Country,2020,2021\nx,1,2\n", "country text, 2020 integer, 2021 integer", "x|1|2\n"),
        (",a\n0,x\n1,y\n", "column_1 integer, a text", "0|x\n1|y\n"),
        (
            "n,select,Select\n1,\"\",\n2,\\.,\"\\N\ty\n\"\n",
            "n integer, select text, select_2 text",
            "1||NULL\n2|\\.|\\N\ty\n\n",
        ),
        ("Staff list\nname,city\nAnn,Oslo\n", "name text, city text", "Ann|Oslo\n"),
        ("Sales, north\n\nname,city\nAnn,Oslo\n", "name text, city text", "Ann|Oslo\n"),
        ("a,,c\nx,x,none\ny,y,3\nz,z,4\n", "a text, column_2 text, c text", "x|x|none\ny|y|3\nz|z|4\n"),
        ("a,b\nu,?\n\nv,?\nw,1\nx,2\ny,3\nz,4\n", "a text, b text", "u|?\nv|?\nw|1\nx|2\ny|3\nz|4\n"),
        ("xmin,xmax\n1,2\n", "xmin_ integer, xmax_ integer", "1|2\n"),
        ("a,b\n", "a text, b text", ""),
    ] {
        let (rows, said) = importer.import(file, "", "");
        assert!(said.contains(&format!("t ({definition})")), "{file}: {said}");
        assert_eq!(rows, expected, "{said}");
    }
}

#[test]
fn a_bad_row_names_its_line_and_column_and_loads_nothing() {
    let importer = Importer::start();
    importer.shell(&["CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1)"]);
    let columns = "id int PRIMARY KEY, note varchar(9) NOT NULL, size int CHECK (size > 0), parent int REFERENCES parent";
    for (row, complaint) in [
        ("x,a,1,1", "column \"ID\": \"x\" is not a number"),
        ("2.5,a,1,1", "column \"ID\": invalid input syntax for type integer"),
        ("1,a,1,1", "column \"ID\": duplicate key"),
        ("2,,1,1", "column \"Note\": null value"),
        ("2,far too long,1,1", "column \"Note\": value too long"),
        ("2,a,0,1", "column \"Size\": new row"),
        ("2,a,1,7", "column \"Parent\": insert or update"),
        ("2,a", "column \"Size\": the row ends before it"),
        ("2,a,1,1,9", "column 5: \"9\" is past the last"),
        ("2,\"a,1,1", "column 2: a quote opens here"),
    ] {
        let (rows, said) = importer.import(
            format!("Title\nID,Note,Size,Parent\n1,\"two\nlines\",1,1\n\n{row}\n3,c,1,1\n"),
            columns,
            "",
        );
        assert!(rows.is_empty() && said.contains(&format!("a b.csv: line 6, {complaint}")), "{row}: {said}");
    }
    // In a transaction, only the import is undone.
    let finished = importer.shell(&[
        "BEGIN",
        "INSERT INTO t VALUES (5, 'kept')",
        r"\import 'a b.csv' t skip=1-2",
        "COMMIT",
        "TABLE t",
    ]);
    assert!(finished.stdout.ends_with("COMMIT\n5|kept|NULL|NULL\n"), "{finished:?}");
    assert_eq!(importer.shell(&[r"\import 'a b.csv' fresh"]).code, Some(1));
    assert_eq!(importer.shell(&["SELECT to_regclass('fresh')"]).stdout, "NULL\n");
}

#[test]
fn what_is_saved_for_a_spreadsheet_comes_back_the_same() {
    let importer = Importer::start();
    let values =
        r#"('007', 1.5), ('=1+"1"', -2), (' a ', NULL), ('', 3), ('03/04/2025', 4), (repeat('9', 300), 5)"#;
    let finished = importer.shell(&[
        &format!("CREATE TABLE first (code text, amount numeric); INSERT INTO first VALUES {values}"),
        r"\t off",
        r"\pset null ''",
        r"\pset format spreadsheet",
        r"\o Second.csv",
        "TABLE first",
        r"\o",
        r"\import Second.csv",
    ]);
    assert!(
        finished.stdout.ends_with("second (code text, amount numeric), and imported 6 rows.\n"),
        "{finished:?}"
    );
    assert_eq!(
        importer.shell(&["SELECT count(*) FROM (TABLE first INTERSECT TABLE second) same"]).stdout,
        "6\n"
    );
}
