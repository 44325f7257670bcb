//! A node with no peers. Every mode then means the same, but it remembers each database's settings,
//! which take effect if the directory founds a cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use quire_replication::{Change, Settings};
use quire_storage::{
    Asker, Coordinator, Durability, Error, Freshness, Grant, GrantRequest, Group, GroupId, HeldLocks, Key,
    Local, Lock, LockMode, LockOwner, LockStep, Point, PreparedTransaction, Reply, Request, Resource, Result,
    Sequence, Snapshot, SpaceId, Store, Transaction, WriteKind, Writes,
};

pub struct Alone {
    store: Store,
    pub name: String,
    /// If the directory belongs to a cluster: its databases' settings, as it last heard them.
    cluster: Option<BTreeMap<GroupId, Settings>>,
}

pub fn settings_key(group: GroupId) -> Key {
    Key::from_slice(&group.0.to_be_bytes())
}

pub fn stored_settings(store: &Store, group: GroupId) -> Result<Settings> {
    let Some(stored) =
        store.group(GroupId::SYSTEM).snapshot().get(SpaceId::SETTINGS, &settings_key(group))?
    else {
        return Ok(Settings::default());
    };
    postcard::from_bytes(&stored.value)
        .map_err(|_| Error::Damaged("a database's settings are malformed".into()))
}

impl Alone {
    pub fn new(store: Store, name: &str) -> Result<Self> {
        let membership = quire_replication::membership(store.env())?;
        let name = membership.as_ref().map_or(name, |(member, _)| member).to_owned();
        Ok(Self { store, name, cluster: membership.map(|(_, settings)| settings) })
    }

    pub fn is_read_only(&self) -> bool {
        self.cluster.is_some()
    }

    pub fn coordinator(&self, group: GroupId) -> Arc<dyn Coordinator> {
        let group = self.store.group(group);
        if self.is_read_only() { Arc::new(ReadOnly(group)) } else { Arc::new(Local::new(group)) }
    }

    pub fn settings(&self, group: GroupId) -> Result<Settings> {
        match &self.cluster {
            Some(settings) => Ok(settings.get(&group).cloned().unwrap_or_default()),
            None => stored_settings(&self.store, group),
        }
    }

    pub async fn change_settings(&self, group: GroupId, change: &Change) -> Result<()> {
        let mut transaction = Transaction::begin(self.coordinator(GroupId::SYSTEM));
        transaction
            .lock(&[Lock {
                resource: Resource::Key(SpaceId::SETTINGS, settings_key(group)),
                mode: LockMode::UPDATE,
            }])
            .await?;
        let before =
            transaction.get_latest(SpaceId::SETTINGS, &settings_key(group))?.map(|stored| stored.value);
        let old = self.settings(group)?;
        let settings = old.with(change).map_err(Error::Refused)?;
        if settings.mode != old.mode {
            PreparedTransaction::forbid_mode_switch(&self.store.group(group).snapshot())?;
        }
        let after = postcard::to_stdvec(&settings).expect("plain data serializes");
        transaction.write(
            SpaceId::SETTINGS,
            WriteKind::Row,
            &settings_key(group),
            before,
            Some(after.into()),
        )?;
        transaction.commit().await
    }
}

struct ReadOnly(Group);

fn refusal<T>() -> Result<T> {
    Err(Error::ReadOnly(
        "this directory belongs to a cluster, and is read-only unless it is served with --peer-listen".into(),
    ))
}

#[async_trait]
impl Coordinator for ReadOnly {
    fn group(&self) -> &Group {
        &self.0
    }

    async fn snapshot(&self, _: Freshness) -> Result<Snapshot> {
        Ok(self.0.snapshot())
    }

    async fn ask(&self, _: Asker, request: Request<'_>) -> Result<Reply> {
        let is_for_reading = |lock: &Lock| matches!(lock.mode, LockMode::AccessShare | LockMode::RowShare);
        // With no writers, there is nothing for a serializable reader to be kept from.
        match request {
            Request::Lock { locks, .. } if !locks.iter().all(is_for_reading) => refusal(),
            Request::Access { .. } => Ok(Reply::Commits(Vec::new())),
            _ => Ok(Reply::Done),
        }
    }

    fn unlock(&self, _: LockOwner, _: LockStep) {}

    async fn commit(&self, _: Writes, _: HeldLocks, _: Durability) -> Result<Point> {
        refusal()
    }

    async fn grant(self: Arc<Self>, _: &Sequence, _: GrantRequest) -> Result<Option<Grant>> {
        refusal()
    }
}
