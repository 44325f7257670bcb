//! The deterministic simulator: production nodes, SQL and Raft included, on a simulated disk, clock
//! and network, all driven by one seed.
//!
//! ```sh
//! QUIRE_SEEDS=0..10000 cargo test --release --test simulation seeds                   # a soak of every suite
//! QUIRE_SUITE=quorum QUIRE_SEEDS=42 cargo test --test simulation seeds -- --nocapture   # one seed, with its log
//! ```
#![allow(clippy::unwrap_used, reason = "a failed call is a failed test")]

mod cases;
mod chores;
mod clashes;
mod faults;
mod gossip_cases;
mod machine;
mod network;
mod quorums;
mod scaling;
mod scenario;
mod script;
mod shape;
mod succession;
mod world;

use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, Once};
use std::{env, panic, thread};

use quire_check::Outcome;
use quire_replication::Bug;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::shape::Suite;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const QUICK_BATCH: Range<u64> = 0..16;

thread_local! {
    static PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Runs one seed. A panic is a failure, even in a task whose runtime would swallow it.
fn run(suite: Suite, seed: u64, planted_bug: Option<Bug>) -> Result<scenario::Record, String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            PANIC.set(Some(info.to_string()));
            usual(info);
        }));
    });
    let outcome = panic::catch_unwind(|| scenario::run(suite, seed, planted_bug));
    PANIC.take().map_or_else(|| outcome.unwrap(), Err)
}

/// Runs `seeds` on every core, until `enough` have failed, and returns those with their complaints.
fn failures(suite: Suite, seeds: Range<u64>, planted_bug: Option<Bug>, enough: usize) -> Vec<(u64, String)> {
    let (next, failures) = (AtomicU64::new(seeds.start), Mutex::new(Vec::new()));
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| seeds.contains(seed))
        {
            let complaint = run(suite, seed, planted_bug).err();
            let mut failures = failures.lock().unwrap();
            failures.extend(complaint.map(|complaint| (seed, complaint)));
            if failures.len() >= enough {
                return;
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().unwrap().get()).for_each(|_| drop(scope.spawn(work)))
    });
    let mut failures = failures.into_inner().unwrap();
    failures.sort();
    failures
}

#[test]
fn seeds_are_clean() {
    let seeds = match env::var("QUIRE_SEEDS").as_deref().map(|seeds| seeds.split_once("..").ok_or(seeds)) {
        Err(_) => QUICK_BATCH,
        Ok(Ok((first, end))) => first.parse().unwrap()..end.parse().unwrap(),
        Ok(Err(seed)) => {
            let level = env::var("QUIRE_LOG").map_or(Level::INFO, |level| level.parse().unwrap());
            let lines = tracing_subscriber::fmt::layer().without_time().with_target(false);
            let filter = Targets::new().with_target("quire", level).with_target("simulation", level);
            tracing_subscriber::registry().with(lines).with(filter).init();
            seed.parse().unwrap()..seed.parse::<u64>().unwrap() + 1
        }
    };
    let suites = env::var("QUIRE_SUITE").map_or(Suite::ALL.into(), |suite| vec![suite.parse().unwrap()]);
    let is_clean = |suite: &Suite| {
        let failures = failures(*suite, seeds.clone(), None, 10);
        for (seed, complaint) in &failures {
            eprintln!("QUIRE_SUITE={} QUIRE_SEEDS={seed} fails: {complaint}", suite.name());
        }
        failures.is_empty()
    };
    assert_eq!(suites.iter().filter(|suite| is_clean(suite)).count(), suites.len());
}

#[test]
fn a_seed_replays_byte_for_byte() {
    let run = |seed| run(Suite::ALL[seed as usize % Suite::ALL.len()], seed, None);
    let records: Vec<_> = (0..5).map(|seed| run(seed).unwrap()).collect();
    for (seed, record) in (0..).zip(&records) {
        assert!(run(seed).unwrap() == *record, "seed {seed} took another course the second time");
        assert!(records.iter().filter(|other| other.fingerprint == record.fingerprint).count() == 1);
    }
    assert!(records.iter().map(|record| record.history.count(Outcome::Committed)).sum::<usize>() > 100);
}

/// Finds the first seed that catches each of `bugs`.
fn catch(suite: Suite, bugs: &[Bug]) {
    for bug in bugs {
        let caught = failures(suite, 0..5_000, Some(*bug), 1);
        let (seed, complaint) = caught.first().unwrap_or_else(|| panic!("{bug:?} went unnoticed"));
        println!("{bug:?} is caught after {} seeds: {complaint}", seed + 1);
    }
}

#[test]
fn a_planted_bug_is_caught() {
    catch(Suite::Quorum, &[Bug::SkipReadBarrier, Bug::QuorumsDoNotOverlap]);
}

#[test]
#[ignore = "a soak of hundreds of seeds: run it with --release and --ignored"]
fn every_planted_bug_is_caught() {
    catch(
        Suite::Masters,
        &[Bug::AcknowledgeBeforeFlush, Bug::SkipSeal, Bug::ElectStaleNode, Bug::SkipReadBarrier],
    );
    catch(Suite::Quorum, &[Bug::QuorumsDoNotOverlap, Bug::VoteBeforeFlush, Bug::NoAttemptCounters]);
}
