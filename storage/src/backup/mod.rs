//! Backups, the log archive, restoring from both, and verifying what is stored.
//!
//! 1. A [`Moment`] is every group as of one instant. [`write_backup`] turns it into one `file` of
//!    checksummed `frames`, while commits go on.
//! 2. The [`Archiver`] follows the log, and copies each decided change set into an `archive`. The
//!    log is held for it meanwhile.
//! 3. [`restore`] loads a backup into an empty store. It finds the `route` from there through the
//!    archive to the chosen time, refusing any gap, and only then replays it.
//! 4. [`audit`] reads every file afresh, and a [`Trail`] lets replicas take digests at one point.
//!
//! A [`Lineage`] keeps the files of different histories apart. `docs/backup.md` has the formats.

mod archive;
mod archiver;
mod audit;
mod digest;
mod file;
mod frames;
mod lineage;
mod moment;
mod restore;
mod route;

pub use archiver::{ARCHIVING_FILE_NAME, Archiver};
pub use audit::audit;
pub(crate) use digest::Trails;
pub use digest::{Digests, Trail, digests};
pub use file::{Arrivals, Manifest, write_backup};
pub use lineage::Lineage;
pub use moment::{Moment, undecided};
pub use restore::{Restored, Rollforward, restore};

use crate::{Result, Timestamp};

/// What long work has to say as it goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Starts a stage of about `total` units of work.
    Stage {
        name: String,
        total: u64,
    },
    /// This many of the stage's units are done.
    Reached(u64),
    /// Something is wrong with the data.
    Finding(String),
    Note(String),
}

/// Hears of events. An error from it ends the work.
pub type Listener<'a> = &'a mut dyn FnMut(Event) -> Result<()>;

/// As PostgreSQL writes a time in UTC. That of a store with no commits is before every other.
pub fn show_time(time: Timestamp) -> String {
    if time == Timestamp::default() {
        return "-infinity".into();
    }
    let time = jiff::Timestamp::from_microsecond(time.micros()).unwrap_or(jiff::Timestamp::MAX);
    time.strftime("%Y-%m-%d %H:%M:%S%.6f+00").to_string()
}
