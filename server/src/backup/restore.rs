//! Builds a data directory from a backup.
//!
//! The store is made in a subdirectory, and its files are moved up once it is closed, the page file
//! last. Until then the directory has that subdirectory and no page file, which no node will open.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufReader};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use futures::executor::block_on;
use quire_storage::backup::{self, Event, Listener, Restored, Rollforward};
use quire_storage::{Env, Error, Options, PAGE_FILE_NAME, Result, Store};

const WORK_NAME: &str = "incomplete-restore";

fn failed<'a>(action: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Error + 'a {
    move |error| Error::io(action, &path.display().to_string(), &error)
}

/// `data` must be empty or absent, and is left so on an error.
pub fn restore(
    backup: &Path,
    data: &Path,
    rollforward: Option<Rollforward>,
    listener: Listener<'_>,
) -> Result<Restored> {
    let input = File::open(backup).map_err(failed("open", backup))?;
    let (existed, work) = (data.exists(), data.join(WORK_NAME));
    DirBuilder::new().recursive(true).mode(0o700).create(data).map_err(failed("create", data))?;
    let directory = File::open(data).map_err(failed("open", data))?;
    directory
        .try_lock()
        .map_err(|_| Error::Refused(format!("\"{}\" is in use by another process", data.display())))?;
    if let Some(name) = Env::system(data).directory().list()?.into_iter().find(|name| name != "lost+found") {
        return Err(Error::Refused(format!("\"{}\" is not empty: it has \"{name}\"", data.display())));
    }
    // A directory that is another user's stays as it is, and its files are private all the same.
    let _ = directory.set_permissions(fs::Permissions::from_mode(0o700));

    let restored = build(input, backup, &work, rollforward, listener).inspect_err(|_| {
        let removal =
            fs::remove_dir_all(&work).and_then(|()| if existed { Ok(()) } else { fs::remove_dir(data) });
        removal.unwrap_or_else(|why| tracing::warn!("could not remove \"{}\": {why}", work.display()));
    })?;
    let mut names = Env::system(&work).directory().list()?;
    names.sort_by_key(|name| name == PAGE_FILE_NAME);
    for name in names {
        fs::rename(work.join(&name), data.join(&name)).map_err(failed("move", &work.join(&name)))?;
        directory.sync_all().map_err(failed("flush", data))?;
    }
    fs::remove_dir(&work).map_err(failed("remove", &work))?;
    // The directory's own name must last too, and those of any parents that were made for it.
    let whole_path = std::path::absolute(data).map_err(failed("find", data))?;
    let made = whole_path.ancestors().take(if existed { 1 } else { usize::MAX });
    made.map_while(|path| File::open(path).ok()).try_for_each(|parent| parent.sync_all()).or_else(
        |error| {
            // Some file systems on the way up cannot be flushed, and nothing was made in those.
            if error.kind() == io::ErrorKind::InvalidInput {
                Ok(())
            } else {
                Err(failed("flush", data)(error))
            }
        },
    )?;
    Ok(restored)
}

fn build(
    input: File,
    backup: &Path,
    work: &Path,
    rollforward: Option<Rollforward>,
    listener: Listener<'_>,
) -> Result<Restored> {
    let (store, path) = (Store::open(Env::system(work), Options::default())?, backup.display().to_string());
    let outcome = block_on(backup::restore(&store, BufReader::new(input), &path, rollforward, listener))
        .and_then(|restored| {
            listener(Event::Stage { name: "Writing pages".into(), total: 0 }).map(|()| restored)
        });
    // Even after an error, so that nothing is still writing when the files are removed.
    let closed = block_on(store.close());
    outcome.and_then(|restored| closed.map(|()| restored))
}
