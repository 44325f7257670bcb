//! The engine's tests: the transcripts in `scripts/`, a stress test on real threads, random queries with and
//! without indexes, statements of extreme size, and damaged input.
//!
//! A transcript is a [goldenscript](https://docs.rs/goldenscript): commands, `---`, and what they print. To
//! add one, write the commands and run `UPDATE_GOLDENFILES=1 cargo test -p quire-engine --test sql`; set
//! `SCRIPT` to part of a path to run only some. Each command starts with `>`, and then perhaps the name of a
//! session and a colon. A session is opened when it is first named.
//!
//! | Command | Does |
//! |---|---|
//! | SQL | Sends a query string. One that must wait prints `waiting`, and its result once it can go on. Later commands of its session wait behind it. |
//! | `\data TEXT` | Sets the input of the next COPY. `\t`, `\n`, `\r`, `\\` and `\xNN` are escapes. |
//! | `\prepare NAME SQL`, `\bind PORTAL NAME VALUE...`, `\execute PORTAL [ROWS]`, `\sync` | The extended protocol |
//! | `\connect DATABASE [USER]`, `\disconnect`, `\cancel` | As they say |
//! | `\upkeep` | Runs a round of the engine's background work |
//! | `\advance MILLISECONDS` | Moves the clock, which otherwise stands still |

mod depth;
mod fuzz;
mod generator;
mod host;
mod merging;
mod planning;
mod printer;
mod scheduler;
mod spill;
mod stress;
mod transcript;
mod upkeep;

use std::path::{Path, PathBuf};

fn scripts(directory: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(directory).expect("the scripts can be listed");
    let paths = entries.map(|entry| entry.expect("the scripts can be listed").path());
    paths.flat_map(|path| if path.is_dir() { scripts(&path) } else { vec![path] }).collect()
}

#[test]
fn transcripts() {
    let filter = std::env::var("SCRIPT").unwrap_or_default();
    let mut paths = scripts(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/sql/scripts"));
    paths.retain(|path| path.to_string_lossy().contains(&filter));
    paths.sort();
    assert!(!paths.is_empty(), "no script matches {filter:?}");
    // A mismatch prints its difference and panics. The other scripts still run.
    paths.retain(|path| {
        std::panic::catch_unwind(|| goldenscript::run(&mut transcript::Runner::new(), path).unwrap()).is_err()
    });
    assert!(paths.is_empty(), "these transcripts failed: {paths:#?}");
}
