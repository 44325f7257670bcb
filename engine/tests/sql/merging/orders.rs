//! Random writes at three nodes, delivered in random causal orders, must leave one state that keeps every
//! constraint. `MERGE_SEEDS=a..b` runs other seeds.

use quire_storage::Timestamp;
use quire_storage::env::{Random, SeededRandom};

use super::peers::{Peer, World};
use crate::printer::run;

const STEPS: usize = 70;
const REPLAYS: u32 = 3;
const KEYS: u64 = 4;

const SCHEMA: &str = "
    CREATE TABLE parent (id int PRIMARY KEY, code int UNIQUE, tag int UNIQUE);
    CREATE TABLE child (
        id int PRIMARY KEY,
        parent bigint REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE,
        code int REFERENCES parent (code) ON DELETE SET NULL,
        sibling int REFERENCES child ON DELETE CASCADE,
        nick int UNIQUE);
    CREATE INDEX ON child (parent);
    CREATE TABLE note (child int REFERENCES child (nick) ON DELETE CASCADE, body int);
    CREATE TABLE tally (id int PRIMARY KEY, label int UNIQUE, hits smallint, price numeric, low int, high int, last int);
    ALTER TABLE tally ALTER hits SET (quire.merge = 'sum');
    ALTER TABLE tally ALTER price SET (quire.merge = 'sum');
    ALTER TABLE tally ALTER low SET (quire.merge = 'min');
    ALTER TABLE tally ALTER high SET (quire.merge = 'max');
    ALTER TABLE tally ALTER last SET (quire.merge = 'latest');
    CREATE TABLE loose (id int PRIMARY KEY, a int, b int);
    CREATE DOMAIN digit AS int CHECK (VALUE BETWEEN 0 AND 2);
    CREATE TABLE pair (
        x int, y int, a digit, b int, total int GENERATED ALWAYS AS (a + b) STORED UNIQUE, PRIMARY KEY (x, y));
    CREATE UNIQUE INDEX ON pair (a DESC, y NULLS FIRST);
    CREATE UNIQUE INDEX ON pair ((b / 2) DESC, x) WHERE a > 0;
    CREATE TABLE link (
        id int PRIMARY KEY DEFERRABLE, x int, y int, rank int UNIQUE DEFERRABLE INITIALLY DEFERRED,
        FOREIGN KEY (x, y) REFERENCES pair ON UPDATE CASCADE DEFERRABLE INITIALLY DEFERRED);
    INSERT INTO pair VALUES (0, 0, 0, 0), (1, 1, 1, 1);
    INSERT INTO link VALUES (0, 0, 0, 0), (1, 1, 1, 1);
    INSERT INTO parent VALUES (0, 0, 0), (1, 1, 1);
    INSERT INTO child VALUES (0, 0, 1, NULL, 0), (1, 1, NULL, 0, 1);
    INSERT INTO tally VALUES (0, 0, 0, 0, 0, 0, 0);
    INSERT INTO loose VALUES (0, 0, 0), (1, 1, 1)";

/// Finds rows only if a foreign key is broken, or a generated column is wrong. Unique keys are `verify`'s to check.
const ORPHANS: &str = "
    SELECT id FROM child WHERE parent + 0 NOT IN (SELECT id FROM parent) AND parent IS NOT NULL
    UNION ALL SELECT id FROM child WHERE code + 0 NOT IN (SELECT coalesce(code, -1) FROM parent) AND code IS NOT NULL
    UNION ALL SELECT id FROM child WHERE sibling + 0 NOT IN (SELECT id FROM child)
    UNION ALL SELECT id FROM link WHERE (x + 0, y + 0) NOT IN (SELECT x, y FROM pair)
    UNION ALL SELECT x FROM pair WHERE total IS DISTINCT FROM a + b
    UNION ALL SELECT body FROM note WHERE child + 0 NOT IN (SELECT coalesce(nick, -1) FROM child) AND child IS NOT NULL";

fn contents(peer: &mut Peer) -> Vec<String> {
    ["parent", "child", "note", "tally", "loose", "pair", "link"]
        .iter()
        .flat_map(|table| peer.sql(&format!("TABLE {table}")))
        .collect()
}

fn below(random: &SeededRandom, limit: usize) -> usize {
    random.next_u64() as usize % limit
}

fn change_of_rows(random: &SeededRandom, theme: u64) -> String {
    let [a, b, c] = [(); 3].map(|()| random.next_u64() % KEYS);
    // Most of a seed's writes go to the same few tables, so that they meet.
    let theme = if below(random, 4) == 0 { random.next_u64() } else { theme };
    let statements = match theme % 6 {
        0 => vec![
            format!("INSERT INTO parent VALUES ({a}, {b}, {c})"),
            format!("DELETE FROM parent WHERE id = {a}"),
            format!("UPDATE parent SET id = {a} WHERE id = {b}"),
            format!("UPDATE parent SET code = {a} WHERE id = {b}"),
            format!("UPDATE parent SET tag = {a} WHERE id = {b}"),
            format!("INSERT INTO child VALUES ({a}, {b}, {c}, NULL, {b})"),
            format!("UPDATE child SET parent = {a}, code = {c} WHERE id = {b}"),
        ],
        1 => vec![
            format!("INSERT INTO child VALUES ({a}, NULL, NULL, {b}, {c})"),
            format!("INSERT INTO child VALUES ({a}, NULL, NULL, NULL, {c})"),
            format!("DELETE FROM child WHERE id = {a}"),
            format!("UPDATE child SET sibling = {a} WHERE id = {b}"),
            format!("UPDATE child SET nick = {a} WHERE id = {b}"),
            format!("INSERT INTO note VALUES ({a}, {b})"),
            format!("UPDATE note SET body = {a} WHERE body = {b}"),
        ],
        2 => vec![
            format!(
                "INSERT INTO tally VALUES ({}, {b}, 1, 0.5, {c}, {c}, {c}) ON CONFLICT (id) DO UPDATE SET hits = tally.hits + 1",
                a % 2
            ),
            format!(
                "UPDATE tally SET hits = {c} * 10000, price = price + {} WHERE id = {}",
                ["1", "0.25", "-0.250", "NULL"][b as usize],
                a % 2
            ),
            format!("UPDATE tally SET low = {b}, high = {c} WHERE id = {}", a % 2),
            format!("UPDATE tally SET last = {b} WHERE id = {}", a % 2),
            format!("UPDATE tally SET label = {b} WHERE id = {}", a % 2),
            format!("UPDATE tally SET id = 1 - id WHERE label = {a}"),
            format!("DELETE FROM tally WHERE id = {a}"),
        ],
        4 | 5 => {
            let (x, y) = (a % 2, a / 2);
            vec![
                format!("INSERT INTO pair VALUES ({x}, {y}, {b}, {c})"),
                format!("UPDATE pair SET a = {b} WHERE (x, y) = ({x}, {y})"),
                format!("UPDATE pair SET b = {c} WHERE (x, y) = ({x}, {y})"),
                format!("UPDATE pair SET y = 1 - y WHERE total = {b}"),
                format!("DELETE FROM pair WHERE (x, y) = ({x}, {y})"),
                format!("INSERT INTO link VALUES ({b}, {x}, {y}, {c})"),
                format!("UPDATE link SET rank = {a} + {b} - rank WHERE rank IN ({a}, {b})"),
                format!("UPDATE link SET id = {a} + {b} - id WHERE id IN ({a}, {b})"),
                format!(
                    "MERGE INTO link USING (VALUES ({b})) new (id) ON link.id = new.id WHEN MATCHED AND rank = {c} \
                     THEN DELETE WHEN MATCHED THEN UPDATE SET x = {x} WHEN NOT MATCHED THEN INSERT VALUES ({b}, {x}, {y}, {c})"
                ),
            ]
        }
        _ => vec![
            format!("INSERT INTO loose (id, a, b) VALUES ({a}, {b}, {c})"),
            format!("UPDATE loose SET a = {b}, b = nullif({c}, 3) WHERE id = {a}"),
            format!("DELETE FROM loose WHERE id = {a}"),
            format!("DELETE FROM parent WHERE id = {a}"),
            format!("INSERT INTO parent VALUES ({a}, {b}, {c})"),
        ],
    };
    statements[below(random, statements.len())].clone()
}

fn change_of_schema(random: &SeededRandom) -> &'static str {
    let statements = [
        "CREATE UNIQUE INDEX one ON loose (a)",
        "DROP INDEX one",
        "CREATE UNIQUE INDEX one ON loose ((6 / (a + 1))) WHERE b > 0",
        "ALTER TABLE loose ADD CONSTRAINT late UNIQUE NULLS NOT DISTINCT (b) DEFERRABLE",
        "ALTER TABLE loose ALTER COLUMN a TYPE bigint USING a + 0",
        "CREATE INDEX ON note (child)",
        "ALTER TABLE loose ADD CONSTRAINT up FOREIGN KEY (b) REFERENCES parent",
        "ALTER TABLE loose ADD CONSTRAINT own FOREIGN KEY (b) REFERENCES loose",
        "ALTER TABLE loose DROP CONSTRAINT up",
        "ALTER TABLE loose ALTER COLUMN b SET NOT NULL",
        "ALTER TABLE loose ALTER COLUMN b DROP NOT NULL",
        "ALTER TABLE loose ADD CONSTRAINT small CHECK (a < 3)",
        "ALTER TABLE loose ADD COLUMN extra int DEFAULT 7",
        "ALTER TABLE loose DROP COLUMN extra",
        "ALTER TABLE loose DROP CONSTRAINT loose_pkey",
        "TRUNCATE loose",
        "TRUNCATE parent CASCADE",
        "ALTER TABLE tally ALTER hits SET (quire.merge = 'max')",
        "ALTER TABLE tally ALTER last RESET (quire.merge)",
        "ALTER TABLE tally ADD COLUMN extra int DEFAULT 7",
        "CREATE UNIQUE INDEX two ON pair (b DESC, y DESC)",
        "DROP INDEX two",
        "ALTER TABLE pair ADD COLUMN twice int GENERATED ALWAYS AS (b * 2) STORED",
        "ALTER TABLE pair DROP COLUMN twice",
        "ALTER DOMAIN digit ADD CONSTRAINT even CHECK (VALUE <> 1)",
        "ALTER DOMAIN digit DROP CONSTRAINT even",
    ];
    statements[below(random, statements.len())]
}

/// Whatever has been merged, a commit shows exactly what its transaction saw last.
fn transact(peer: &mut Peer, statements: &[String]) {
    let outcome = run(&mut peer.session, &format!("BEGIN; {}", statements.join("; ")));
    let expected = outcome.is_ok().then(|| contents(peer));
    match (outcome.and(run(&mut peer.session, "COMMIT")), expected) {
        (Ok(_), Some(expected)) => assert_eq!(contents(peer), expected, "after {statements:?}"),
        (outcome, _) => {
            let error = outcome.expect_err("a statement has failed");
            assert!(
                ["22", "23", "2B", "40", "42", "55006"]
                    .iter()
                    .any(|start| error.state.code().starts_with(start)),
                "{statements:?}: {error:?}"
            );
        }
    }
}

/// Returns false if there was nothing to deliver.
fn deliver_some(peer: &mut Peer, random: &SeededRandom) -> bool {
    let has_news = !peer.deliverable().is_empty();
    for _ in 0..=below(random, 6) {
        let choices = peer.deliverable();
        // Some come twice.
        let repeats = 1 + usize::from(below(random, 8) == 0);
        std::iter::repeat_n(choices.get(below(random, choices.len().max(1))), repeats)
            .flatten()
            .for_each(|number| peer.receive(*number));
    }
    peer.flush();
    assert_eq!(peer.sql(ORPHANS), [""; 0]);
    has_news
}

/// The latest time up to which every node has everything.
fn horizon(world: &World, peers: &[Peer]) -> Timestamp {
    let changes = world.changes.lock();
    let (shared, others): (Vec<_>, Vec<_>) = changes
        .iter()
        .map(|(change, _)| change)
        .partition(|change| peers.iter().all(|peer| peer.has(change)));
    let limit = others.iter().map(|change| change.timestamp).min().unwrap_or(Timestamp::UNCOMMITTED);
    shared.iter().map(|change| change.timestamp).filter(|time| *time < limit).max().unwrap_or_default()
}

fn check_seed(seed: u64) {
    let random = SeededRandom::new(seed);
    let world = World::new(seed, if seed % 5 == 4 { 1500 } else { 1 << 20 }, SCHEMA);
    let mut peers = [1, 2, 3].map(|node| world.peer(node));
    let (alters, sweeps) = (seed % 4 == 3 || seed % 3 == 1, seed % 8 < 6);
    for _ in 0..STEPS {
        let node = below(&random, peers.len());
        match below(&random, 20) {
            0..5 => _ = deliver_some(&mut peers[node], &random),
            5 | 6 if alters => {
                let others = (0..below(&random, 2)).map(|_| change_of_rows(&random, seed));
                transact(
                    &mut peers[node],
                    &others.chain([change_of_schema(&random).into()]).collect::<Vec<_>>(),
                );
            }
            7 if sweeps => {
                peers[node].catch_up();
                let before = contents(&mut peers[node]);
                peers[node].sweep(horizon(&world, &peers));
                assert_eq!(contents(&mut peers[node]), before, "a sweep shows no change");
            }
            _ => transact(
                &mut peers[node],
                &Vec::from_iter((0..=below(&random, 2)).map(|_| change_of_rows(&random, seed))),
            ),
        }
    }

    let mut outcomes = Vec::new();
    let mut replays: Vec<_> = (0..REPLAYS).map(|number| world.peer(4 + number)).collect();
    for peer in peers.iter_mut().chain(&mut replays) {
        while deliver_some(peer, &random) {}
        // Until it is stored, a conflict may lack the stamps that only some nodes have reclaimed.
        let columns = if sweeps { "DISTINCT table_name, reason, detail, loser_row" } else { "*" };
        let mut conflicts = peer.sql(&format!("SELECT {columns} FROM quire.conflicts"));
        conflicts.sort();
        outcomes.push((contents(peer), conflicts, peer.verified_digests()));
    }
    outcomes.iter().for_each(|outcome| assert_eq!(*outcome, outcomes[0]));

    for _ in 0..2 {
        peers[0].sweep(horizon(&world, &peers));
        peers.iter().for_each(Peer::catch_up);
    }
    let settled = peers[0].verified_digests();
    for peer in &mut peers {
        assert!(!peer.has_merge_state());
        assert_eq!((&contents(peer), &peer.verified_digests()), (&outcomes[0].0, &settled));
    }
    world.changes.lock().clear();
}

#[test]
fn every_causal_order_leaves_the_same_state() {
    let seeds = std::env::var("MERGE_SEEDS").unwrap_or_else(|_| "0..30".into());
    let (first, end) = seeds.split_once("..").expect("MERGE_SEEDS is a range");
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        assert!(std::panic::catch_unwind(|| check_seed(seed)).is_ok(), "seed {seed} has failed");
    }
}
