//! What kind of cluster a seed makes.

use std::str::FromStr;
use std::time::Duration;

use fastrand::Rng;

use crate::chores::set;

pub const MASTER_MODES: [&str; 2] = ["eager-master", "lazy-master"];
pub const QUORUM: &str = "eager-quorum";

/// Each has seeds of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suite {
    Masters,
    Quorum,
    MultiMaster,
    /// Random changes of mode among the faults.
    Switching,
}

impl Suite {
    pub const ALL: [Self; 4] = [Self::Masters, Self::Quorum, Self::MultiMaster, Self::Switching];

    pub fn name(self) -> &'static str {
        match self {
            Self::Masters => "masters",
            Self::Quorum => "quorum",
            Self::MultiMaster => "multi-master",
            Self::Switching => "switching",
        }
    }
}

impl FromStr for Suite {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|suite| suite.name() == name);
        known.ok_or_else(|| format!("the suites are {:?}", Self::ALL.map(Self::name)))
    }
}

#[derive(Clone, Debug)]
pub struct Shape {
    pub size: usize,
    pub witnesses: usize,
    /// Those that it may be in, starting with the first.
    pub modes: Vec<&'static str>,
    pub serializable: bool,
    /// The longest that a client rests between transactions.
    pub pause: Duration,
    pub replaces_disk: bool,
}

impl Shape {
    pub fn new(suite: Suite, seed: u64, random: &mut Rng) -> Self {
        let (size, witnesses) = [(3, 0), (3, 0), (3, 0), (5, 0), (5, 0), (3, 1), (5, 1)][random.usize(..7)];
        let mut modes = match suite {
            Suite::Masters => vec![MASTER_MODES[seed as usize % 2]],
            Suite::Quorum => vec![QUORUM],
            Suite::MultiMaster => vec![crate::clashes::MODE],
            // Between the eager modes nothing may be lost, so those are judged the more strictly.
            Suite::Switching if random.bool() => vec![MASTER_MODES[0], QUORUM],
            Suite::Switching => vec![MASTER_MODES[0], MASTER_MODES[1], QUORUM],
        };
        random.shuffle(&mut modes);
        let pause = Duration::from_millis(if suite == Suite::Quorum && size == 3 { 40 } else { 120 });
        Self {
            size,
            witnesses,
            modes,
            serializable: random.u8(..4) > 0,
            pause,
            replaces_disk: random.u8(..8) == 0,
        }
    }

    pub fn is_eager(&self) -> bool {
        self.modes.iter().all(|mode| mode.starts_with("eager"))
    }

    /// A random value for each setting that matters. The cluster refuses some as making no sense together.
    pub fn settings(&self, random: &mut Rng, nodes: &[String]) -> Vec<String> {
        let scheduler = ["locking", "optimistic", "timestamp"][random.usize(..3)];
        let mut settings = vec![set("concurrency_control", scheduler)];
        if self.modes.contains(&QUORUM) {
            let is_even = random.bool();
            let weights: Vec<_> = nodes
                .iter()
                .map(|_| if is_even { 1 } else { [0, 1, 1, 1, 2, 3][random.usize(..6)] })
                .collect();
            let total: usize = weights.iter().sum();
            let write = random.usize(total / 2 + 1..=total.max(1));
            let quorum = match random.u8(..6) {
                0 => "read-one-write-all".to_owned(),
                1 => format!("read={},write={write}", total + 1 - write + random.usize(..2)),
                _ => "majority".to_owned(),
            };
            let weights: Vec<_> =
                nodes.iter().zip(weights).map(|(node, weight)| format!("{node}={weight}")).collect();
            let protocol = if random.u8(..3) == 0 { "two-phase" } else { "three-phase" };
            settings.extend([
                set("weights", &weights.join(",")),
                set("quorum", &quorum),
                set("commit_protocol", protocol),
            ]);
        }
        settings
    }
}
