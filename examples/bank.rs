//! Threads move money between accounts in an embedded database, and none of it goes missing.
//!
//! `cargo run --example bank` keeps nothing. `cargo run --example bank DIR` keeps the accounts in DIR.

use std::{env, thread};

use quiredb::{Connection, Database, Result};

fn main() -> Result<()> {
    let database = env::args_os().nth(1).map_or_else(Database::in_memory, Database::open)?;
    let mut connection = database.connect()?;
    connection.batch(
        "CREATE TABLE IF NOT EXISTS accounts (name text PRIMARY KEY, balance bigint NOT NULL);
         INSERT INTO accounts VALUES ('Ada', 1000), ('Grace', 1000) ON CONFLICT DO NOTHING",
    )?;

    let tellers = [("Ada", "Grace", 3), ("Grace", "Ada", 2)].map(|(from, to, amount)| {
        let database = database.clone();
        thread::spawn(move || {
            let mut connection = database.connect()?;
            (0..100).try_for_each(|_| transfer(&mut connection, from, to, amount))
        })
    });
    for teller in tellers {
        teller.join().expect("a teller panicked")?;
    }

    for row in connection.query("SELECT name, balance FROM accounts ORDER BY name", &[])? {
        println!("{} has {}", row.get::<String>("name")?, row.get::<i64>("balance")?);
    }
    Ok(())
}

fn transfer(connection: &mut Connection, from: &str, to: &str, amount: i64) -> Result<()> {
    const ADD: &str = "UPDATE accounts SET balance = balance + $1 WHERE name = $2";
    loop {
        let outcome: Result<u64> = connection.transaction(|transaction| {
            transaction.execute(ADD, &[&-amount, &from])?;
            transaction.execute(ADD, &[&amount, &to])
        });
        match outcome {
            // The tellers lock the accounts in opposite orders, and so deadlock now and then.
            Err(error) if error.is_retryable() => {}
            outcome => return outcome.map(drop),
        }
    }
}
