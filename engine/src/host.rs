//! What the engine needs from the program around it: a way to wait, and a cluster.

use std::collections::BTreeMap;
use std::future::Future;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use quire_storage::{ConcurrencyControl, Coordinator, GroupId, Local, NodeId, Point, SpaceId, Store};

use crate::error::{Error, Result};
use crate::types::{Type, Value};

/// How a session waits. The engine is synchronous code, and calls this wherever it needs a future's result.
pub trait Waiter {
    /// Returns once `future` is complete.
    fn wait(&self, future: Pin<&mut dyn Future<Output = ()>>);

    /// Lets others use the thread for a moment. Long statements call it now and then.
    fn pause(&self);

    /// Whether the stack may not hold one more query inside those that are running.
    fn is_stack_low(&self) -> bool {
        stacker::remaining_stack().is_some_and(|bytes| bytes < 256 << 10)
    }

    /// The memory that the work on this waiter has allocated, less what it has freed, from any starting point.
    fn allocated_bytes(&self) -> isize {
        0
    }

    /// The memory that the whole process has in use, if that is known.
    fn process_bytes(&self) -> Option<usize> {
        None
    }
}

impl dyn Waiter + '_ {
    /// The future's result. The waiter is not troubled if that is ready at once, as an uncontended lock is.
    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return output;
        }
        let mut output = None;
        self.wait(pin!(async { output = Some(future.await) }));
        output.expect("a waiter returns only when the future is complete")
    }
}

/// Waits by blocking the thread.
#[derive(Clone, Copy, Debug, Default)]
pub struct Blocking;

impl Waiter for Blocking {
    fn wait(&self, future: Pin<&mut dyn Future<Output = ()>>) {
        futures::executor::block_on(future);
    }

    fn pause(&self) {}
}

/// A view in the schema `quire`.
#[derive(Clone, Debug)]
pub struct HostView {
    pub name: &'static str,
    pub columns: Vec<(&'static str, Type)>,
}

/// A function of the schema `quire` that acts on the cluster.
#[derive(Clone, Copy, Debug)]
pub enum ClusterCall<'a> {
    /// Returns when every node that is up has applied all that this one has.
    Sync,
    Promote(&'a str),
    RemoveNode(&'a str),
}

impl ClusterCall<'_> {
    /// What the call comes to on a node that has no peers.
    pub fn without_cluster(self) -> Result<()> {
        match self {
            Self::Sync => Ok(()),
            _ => Err(quire_storage::Error::Refused("this node runs alone".into()).into()),
        }
    }
}

/// What `COPY quire.name TO STDOUT` sends, one message for each item.
pub type Feed = BoxStream<'static, quire_storage::Result<Bytes>>;

/// The cluster, as far as SQL can see it. Settings are named in full, as in `quire.mode`.
#[async_trait]
pub trait Host: Send + Sync {
    /// Who orders this database's transactions. Asked anew for each transaction.
    fn coordinator(&self, group: GroupId) -> Arc<dyn Coordinator>;

    /// Makes a group ready for use, before the database's catalog row commits.
    async fn create_database(&self, group: GroupId) -> Result<()>;

    /// Forgets a group, after DROP DATABASE has committed.
    async fn dropped_database(&self, group: GroupId);

    /// A database's setting, or `None` if there is no such setting. For `quire.read_consistency` this is the
    /// default that the database's mode implies, asked at each snapshot.
    fn setting(&self, group: GroupId, name: &str) -> Option<String>;

    /// Checks and stores ALTER DATABASE SET or, given `None`, RESET.
    async fn alter_setting(&self, group: GroupId, name: &str, value: Option<&str>) -> Result<()>;

    /// Whether a failover has undone the commit at `point`. None can on a node that runs alone.
    fn is_lost(&self, _group: GroupId, _point: Point) -> bool {
        false
    }

    /// The space of the database's merge state, while its nodes commit on their own.
    fn merge_space(&self, _group: GroupId) -> Option<SpaceId> {
        None
    }

    /// Whether this node has, at some time, had all that its cluster had.
    fn has_joined(&self) -> bool {
        true
    }

    fn node_name(&self, node: NodeId) -> String {
        format!("node {node}")
    }

    fn views(&self) -> &[HostView];

    /// A row that shows values from a table has that table's OID after its last column. It is kept from roles that
    /// cannot read the table.
    fn view_rows(&self, group: GroupId, name: &str) -> Result<Vec<Vec<Value>>>;

    /// Carries out a function of the schema `quire`, such as `quire.sync()`.
    async fn call(&self, call: ClusterCall<'_>) -> Result<()>;

    /// Opens a feed of the schema `quire`, such as a backup, if there is one of this name.
    async fn feed(&self, _name: &str) -> Result<Option<Feed>> {
        Ok(None)
    }
}

pub(crate) const CONCURRENCY_CONTROL: &str = "quire.concurrency_control";

/// The host of an embedded engine: one store and no cluster. Its one setting lasts as long as it does.
pub(crate) struct Alone(pub Store, pub Mutex<BTreeMap<GroupId, ConcurrencyControl>>);

#[async_trait]
impl Host for Alone {
    fn coordinator(&self, group: GroupId) -> Arc<dyn Coordinator> {
        Arc::new(Local::new(self.0.group(group)))
    }

    async fn create_database(&self, _: GroupId) -> Result<()> {
        Ok(())
    }

    async fn dropped_database(&self, _: GroupId) {}

    fn setting(&self, group: GroupId, name: &str) -> Option<String> {
        (name == CONCURRENCY_CONTROL)
            .then(|| self.1.lock().get(&group).copied().unwrap_or_default().to_string())
    }

    async fn alter_setting(&self, group: GroupId, name: &str, value: Option<&str>) -> Result<()> {
        if name != CONCURRENCY_CONTROL {
            return Err(Error::unsupported(format!("setting \"{name}\" without a server")));
        }
        let value = value.unwrap_or(ConcurrencyControl::default().name());
        let invalid =
            || Error::invalid_parameter(format!("invalid value for parameter \"{name}\": \"{value}\""));
        self.1
            .lock()
            .insert(group, ConcurrencyControl::named(&value.to_ascii_lowercase()).ok_or_else(invalid)?);
        Ok(())
    }

    fn views(&self) -> &[HostView] {
        &[]
    }

    fn view_rows(&self, _: GroupId, _: &str) -> Result<Vec<Vec<Value>>> {
        Ok(Vec::new())
    }

    async fn call(&self, call: ClusterCall<'_>) -> Result<()> {
        call.without_cluster()
    }
}
