//! What can befall a cluster.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::world::World;

#[derive(Clone, Debug)]
pub enum Fault {
    Kill(usize),
    CutPower(usize),
    CutAllPower,
    /// All but this machine lose power just when their disks are slow, and come back without it.
    Brownout(usize),
    /// On a slow network, one machine after another is cut off, so that recoveries are themselves interrupted.
    Flapping,
    Pause(usize),
    /// These machines, from all the others.
    Partition(BTreeSet<usize>),
    /// Nothing passes from the first to the second.
    Block(usize, usize),
    /// It hears the others, and they do not hear it.
    Mute(usize),
    ResetConnections(usize),
    SlowNetwork {
        millis: u64,
    },
    SlowDisk {
        machine: usize,
        millis: u64,
    },
    JumpClock {
        machine: usize,
        seconds: i64,
    },
    /// Restarts and resumes one machine.
    Revive(usize),
    Heal,
}

impl Fault {
    /// Half of the faults strike the master, where they matter most.
    pub fn choose(world: &mut World, master: usize) -> Self {
        let (size, random) = (world.machines.len(), &mut world.random);
        let (machine, other) =
            (if random.bool() { master } else { random.usize(..size) }, random.usize(..size));
        match random.u8(..26) {
            0..2 => Self::Kill(machine),
            2..5 => Self::CutPower(machine),
            5 => Self::CutAllPower,
            6..8 => Self::Pause(machine),
            8..11 => Self::Partition([machine].into()),
            11 => Self::Partition([machine, other].into()),
            12 => Self::Block(machine, other),
            13 => Self::Mute(machine),
            14 => Self::ResetConnections(machine),
            15 => Self::SlowNetwork { millis: random.u64(10..150) },
            16..18 => Self::SlowDisk { machine: other, millis: random.u64(20..400) },
            18 => Self::JumpClock { machine, seconds: random.i64(-100_000..100_000) },
            19..21 => Self::Revive(other),
            21 => Self::Brownout(machine),
            22 => Self::Flapping,
            _ => Self::Heal,
        }
    }

    pub fn strike(&self, world: &mut World) {
        let (size, seed) = (world.machines.len(), world.random.u64(..));
        match *self {
            Self::Kill(machine) => world.machines[machine].kill(),
            Self::CutPower(machine) => world.machines[machine].cut_power(seed),
            Self::CutAllPower => {
                (0..size).for_each(|machine| Self::CutPower(machine).strike(world));
                world.run_for(Duration::from_millis(20));
                (0..size).for_each(|machine| world.start(machine));
            }
            Self::Brownout(spared) => {
                let others = || (0..size).filter(|machine| *machine != spared);
                others().for_each(|machine| Self::SlowDisk { machine, millis: 300 }.strike(world));
                world.run_for(Duration::from_millis(50 + seed % 200));
                Self::Partition([spared].into()).strike(world);
                for machine in others() {
                    Self::CutPower(machine).strike(world);
                    Self::SlowDisk { machine, millis: 0 }.strike(world);
                    world.start(machine);
                }
            }
            Self::Flapping => {
                Self::SlowNetwork { millis: 20 + seed % 100 }.strike(world);
                for _ in 0..4 {
                    let (machine, millis) = (world.random.usize(..size), world.random.u64(100..2_000));
                    world.net.state().blocked.clear();
                    Self::Partition([machine].into()).strike(world);
                    world.run_for(Duration::from_millis(millis));
                }
            }
            Self::Pause(machine) => world.machines[machine].pause(),
            Self::Partition(ref side) => block(world, |from, to| side.contains(&from) != side.contains(&to)),
            Self::Block(first, second) => block(world, |from, to| (from, to) == (first, second)),
            Self::Mute(machine) => block(world, |from, _| from == machine),
            Self::ResetConnections(machine) => world.net.state().reset(world.machines[machine].ip()),
            Self::SlowNetwork { millis } => world.net.state().slowest_millis = millis,
            Self::SlowDisk { machine, millis } => {
                world.machines[machine].quirks.disk_delay_millis.store(millis, Ordering::Relaxed)
            }
            Self::JumpClock { machine, seconds } => {
                world.machines[machine]
                    .quirks
                    .clock_offset_micros
                    .store(seconds * 1_000_000, Ordering::Relaxed);
            }
            Self::Revive(machine) => {
                world.machines[machine].resume();
                world.start(machine);
            }
            Self::Heal => {
                world.net.state().blocked.clear();
                Self::SlowNetwork { millis: 2 }.strike(world);
                for machine in 0..size {
                    Self::SlowDisk { machine, millis: 0 }.strike(world);
                    Self::Revive(machine).strike(world);
                }
            }
        }
    }
}

fn block(world: &World, is_blocked: impl Fn(usize, usize) -> bool) {
    let size = world.machines.len();
    let pairs = (0..size)
        .flat_map(|from| (0..size).map(move |to| (from, to)))
        .filter(|(from, to)| is_blocked(*from, *to));
    world
        .net
        .state()
        .blocked
        .extend(pairs.map(|(from, to)| (world.machines[from].ip(), world.machines[to].ip())));
}
