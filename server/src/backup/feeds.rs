//! What a running node streams for `quire backup` and `quire verify`.
//!
//! The work runs on a thread of its own, a few messages ahead of the client, and ends when the client
//! goes. A backup's messages are its frames. The others' are lines of text, one for each event.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream};
use quire_engine::{Engine, Feed, Host, Names};
use quire_replication::Cluster;
use quire_storage::backup::{Event, Lineage, Moment, write_backup};
use quire_storage::{Error, Freshness, GroupId, Result, Store};
use tokio::sync::mpsc;

use super::{as_amendments, vote};

pub const BACKUP_QUERY: &str = "COPY quire.backup TO STDOUT";
pub const VERIFICATION_QUERY: &str = "COPY quire.verification TO STDOUT";
pub const COMPARISON_QUERY: &str = "COPY quire.comparison TO STDOUT";

const MESSAGES_AHEAD: usize = 8;
/// How long a backup waits for a commit that keeps later ones out of the log.
const IN_DOUBT_LIMIT: Duration = Duration::from_secs(4);

pub async fn open(
    name: &str,
    store: &Store,
    host: &dyn Host,
    cluster: Option<&Cluster>,
) -> Result<Option<Feed>> {
    let copy = store.clone();
    Ok(Some(match name {
        "backup" => {
            let groups = catch_up(store, host).await?;
            let settings =
                cluster.map(|cluster| groups.into_iter().map(|group| (group, cluster.settings(group))));
            let amendments = as_amendments(&settings.map_or_else(BTreeMap::new, Iterator::collect));
            let cluster = cluster.map(Cluster::id);
            produce(store, move |sink| {
                write_backup(
                    copy.env(),
                    &Moment::take(&copy),
                    Lineage::of(&copy, cluster)?,
                    &amendments,
                    sink,
                )
            })?
        }
        "verification" => {
            produce(store, move |sink| quire_engine::verify(&copy, &mut |event| sink(line_of(&event))))?
        }
        "comparison" => {
            let cluster = cluster.ok_or_else(|| Error::Refused("this node runs alone".into()))?;
            let comparison = cluster.compare().await;
            let names = Names::of(store, &Moment::take(store));
            let events = vote::judge(&comparison, &|group, space| names.describe(group, space));
            stream::iter(events).map(|event| Ok(line_of(&event).into())).boxed()
        }
        _ => return Ok(None),
    }))
}

/// Waits until this node has every commit that was acknowledged anywhere, and returns its groups. So
/// a witness, or a node that is cut off or still joining, gives an error and not a hollow backup.
async fn catch_up(store: &Store, host: &dyn Host) -> Result<Vec<GroupId>> {
    let stale = |why: Error| match why {
        Error::Unavailable(why) => Error::Unavailable(format!(
            "this node cannot tell that it is up to date: {why}. Use another, or stop it and back up its directory"
        )),
        other => other,
    };
    host.coordinator(GroupId::SYSTEM).snapshot(Freshness::Linearizable).await.map_err(stale)?;
    let groups = Engine::embedded(store.clone()).groups().map_err(|why| Error::Damaged(why.to_string()))?;
    for group in &groups {
        let coordinator = host.coordinator(*group);
        let mut outcome = coordinator.snapshot(Freshness::Linearizable).await;
        // Where nodes commit on their own, one that is down must not keep the others from being backed up.
        if outcome.is_err() && host.merge_space(*group).is_some() {
            outcome = coordinator.snapshot(Freshness::Sequential).await;
        }
        match outcome {
            Err(why) if !store.group(*group).is_dropped() => return Err(stale(why)),
            _ => {}
        }
        let logged = store.env().within(IN_DOUBT_LIMIT, coordinator.group().until_shown_is_logged()).await;
        logged.ok_or_else(Error::in_doubt)?;
    }
    Ok(groups)
}

fn produce(
    store: &Store,
    work: impl FnOnce(&mut dyn FnMut(Vec<u8>) -> Result<()>) -> Result<()> + Send + 'static,
) -> Result<Feed> {
    let ((sender, mut messages), (tell, outcome)) =
        (mpsc::channel(MESSAGES_AHEAD), tokio::sync::oneshot::channel());
    let task = async move {
        let outcome =
            work(&mut |message| sender.blocking_send(Bytes::from(message)).map_err(|_| Error::Closed));
        // Nobody is left to tell if the client has gone.
        let _ = tell.send(outcome);
    };
    store
        .env()
        .tasks
        .spawn("feed", task.boxed())
        .map_err(|error| Error::io("start the task", "feed", &error))?;
    let died = |_| Err(Error::Io("the work ended early, which is a bug in Quire".into()));
    let failure = stream::once(outcome)
        .filter_map(move |outcome| std::future::ready(outcome.unwrap_or_else(died).err().map(Err)));
    Ok(stream::poll_fn(move |context| messages.poll_recv(context)).map(Ok).chain(failure).boxed())
}

fn line_of(event: &Event) -> Vec<u8> {
    let line = match event {
        Event::Stage { name, total } => format!("stage\t{total}\t{name}\n"),
        Event::Reached(done) => format!("reached\t{done}\n"),
        Event::Finding(text) => format!("finding\t{text}\n"),
        Event::Note(text) => format!("note\t{text}\n"),
    };
    line.into_bytes()
}

/// Reads one message of a verification or a comparison.
pub fn read_event(message: &[u8]) -> Option<Event> {
    let (kind, rest) = str::from_utf8(message).ok()?.strip_suffix('\n')?.split_once('\t')?;
    Some(match kind {
        "stage" => {
            let (total, name) = rest.split_once('\t')?;
            Event::Stage { name: name.to_owned(), total: total.parse().ok()? }
        }
        "reached" => Event::Reached(rest.parse().ok()?),
        "finding" => Event::Finding(rest.to_owned()),
        "note" => Event::Note(rest.to_owned()),
        _ => return None,
    })
}
