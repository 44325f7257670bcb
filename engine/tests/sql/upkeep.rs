//! Background work: sagas whose aborts are cut short by a crash, and request ids growing old.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::task::Poll;
use std::time::Duration;

use futures::future::BoxFuture;
use quire_engine::{Blocking, Engine, Upkeep};
use quire_storage::env::{Clock, Fault, MemoryDisk, SeededRandom};
use quire_storage::{Env, Options, Store};

use crate::printer::run;

const STEPS: usize = 4;

fn open(env: Env) -> Option<Engine> {
    Store::open(env, Options { segment_bytes: 1 << 16, ..Options::default() }).ok().map(Engine::embedded)
}

fn open_on(disk: &MemoryDisk) -> Option<Engine> {
    open(Env::with_disk(Arc::new(disk.clone())))
}

/// The first row of a query, or `None` if it fails.
fn ask(engine: &Engine, sql: &str) -> Option<String> {
    let lines = run(&mut engine.connect(&Blocking, "postgres", "postgres", &[]).ok()?, sql).ok()?;
    lines.get(1).or(lines.first()).cloned()
}

/// Takes every step and aborts, as far as the disk allows. Returns how many calls were acknowledged.
fn live_and_abort(engine: &Engine) -> usize {
    let step = |n| {
        format!(
            "UPDATE trail SET done = done || '{n}';
             SELECT quire.saga_step('s', $$UPDATE trail SET undone = '{n}' || undone$$)"
        )
    };
    let calls = (1..=STEPS).map(step).chain(["SELECT quire.saga_abort('s')".into()]);
    calls.take_while(|sql| ask(engine, sql).is_some()).count()
}

#[test]
fn each_compensation_runs_once_wherever_the_power_is_cut() {
    let mut resumed = 0;
    for call in 1.. {
        let (mut disk, random) = (MemoryDisk::default(), SeededRandom::new(call));
        let engine = open_on(&disk).unwrap();
        ask(&engine, "CREATE TABLE trail (done text, undone text); INSERT INTO trail VALUES ('', '')")
            .unwrap();
        disk.inject(disk.calls() + call, Fault::PowerCut);
        let acknowledged = live_and_abort(&engine);

        // The power is cut again, a little later each time, until the node has finished by itself.
        let mut later_call = 0;
        let engine = loop {
            (disk, later_call) = (disk.crash(&random), later_call + 1);
            let engine = open_on(&disk).unwrap();
            if ask(&engine, "SELECT count(*) FROM quire.sagas WHERE state <> 'open'").unwrap() == "0" {
                break engine;
            }
            assert!(acknowledged == STEPS && later_call < 50, "call {call}");
            resumed += 1;
            disk.inject(disk.calls() + later_call, Fault::PowerCut);
            Upkeep::new(engine).round(&Blocking);
        };
        if ask(&engine, "SELECT count(*) FROM quire.sagas").unwrap() == "1" {
            assert!(acknowledged <= STEPS, "call {call}");
            assert_eq!(ask(&engine, "SELECT undone FROM trail").unwrap(), "", "call {call}");
            ask(&engine, "SELECT quire.saga_abort('s')").unwrap();
        }
        let done = ask(&engine, "SELECT done FROM trail").unwrap();
        assert!("1234".starts_with(&done) && done.len() >= acknowledged.min(STEPS), "call {call}: {done}");
        assert_eq!(ask(&engine, "SELECT undone FROM trail").unwrap(), done, "call {call}");
        if acknowledged > STEPS {
            break;
        }
    }
    assert!(resumed >= STEPS, "only {resumed} aborts were cut short");
}

/// A timer and a wall clock that move apart.
#[derive(Default)]
struct Clocks {
    elapsed_seconds: Arc<AtomicI64>,
    wall_seconds: AtomicI64,
}

impl Clock for Clocks {
    fn now_micros(&self) -> i64 {
        self.wall_seconds.load(SeqCst) * 1_000_000
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let elapsed = self.elapsed_seconds.clone();
        let end = elapsed.load(SeqCst) + duration.as_secs().max(1) as i64;
        Box::pin(poll_fn(move |_| if elapsed.load(SeqCst) >= end { Poll::Ready(()) } else { Poll::Pending }))
    }
}

#[test]
fn request_ids_last_a_day_whatever_the_wall_clock_says_and_however_many_nodes_count() {
    const YEAR_SECONDS: i64 = 365 * 86_400;
    let clocks = Arc::new(Clocks::default());
    let engine =
        open(Env { clock: clocks.clone(), ..Env::with_disk(Arc::new(MemoryDisk::default())) }).unwrap();
    let mut nodes = [(); 3].map(|()| Upkeep::new(engine.clone()));
    let mut pass_hours = |hours: usize| {
        for turn in 0..hours * 6 {
            clocks.elapsed_seconds.fetch_add(600, SeqCst);
            clocks
                .wall_seconds
                .fetch_add(if turn % 2 == 0 { YEAR_SECONDS / 4 } else { -YEAR_SECONDS / 8 }, SeqCst);
            nodes[turn % 3].round(&Blocking);
        }
    };
    // More ids than one step of a sweep takes.
    let claim = |prefix: &str| {
        let claims = (1..=300).map(|n| format!("SET LOCAL quire.request_id = '{prefix}{n}'; RESET ALL;"));
        ask(&engine, &claims.collect::<String>()).unwrap();
    };
    let known = |prefix: &str| {
        let sql =
            format!("SELECT count(*) FROM generate_series(1, 300) n WHERE quire.committed('{prefix}' || n)");
        ask(&engine, &sql).unwrap()
    };
    claim("old");
    pass_hours(20);
    claim("young");
    pass_hours(4);
    assert_eq!([known("old"), known("young")], ["300", "300"]);
    pass_hours(3);
    assert_eq!([known("old"), known("young")], ["0", "300"]);
    claim("old");
    pass_hours(17);
    assert_eq!([known("old"), known("young")], ["300", "300"]);
    pass_hours(2);
    assert_eq!([known("old"), known("young")], ["300", "0"]);
}
