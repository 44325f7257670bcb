//! The views of the `quire` schema that show the cluster.

use quire_engine::types::Timestamp;
use quire_engine::{HostView, Type, Value};
use quire_replication::{InDoubt, LostWrite, NodeInfo, NodeRole, NodeState, Tidings};
use quire_storage::Totals;

use super::RELEASE;

pub const NODES: &str = "nodes";
pub const IN_DOUBT: &str = "in_doubt";
pub const LOST_TRANSACTIONS: &str = "lost_transactions";

pub fn all() -> Vec<HostView> {
    let text = |name| (name, Type::Text);
    let nodes = vec![
        text("name"),
        text("role"),
        text("state"),
        text("address"),
        ("lag", Type::Int8),
        ("priority", Type::Int4),
        ("clock_ahead_s", Type::Int8),
        text("version"),
    ];
    let lost = vec![
        text("position"),
        text("origin"),
        ("committed_at", Type::TimestampTz),
        text("table_name"),
        text("operation"),
        text("before"),
        text("after"),
    ];
    let in_doubt = vec![
        text("transaction"),
        text("coordinator"),
        text("protocol"),
        text("state"),
        ("waited_ms", Type::Int8),
        text("waiting_for"),
    ];
    [(NODES, nodes), (LOST_TRANSACTIONS, lost), (IN_DOUBT, in_doubt)]
        .map(|(name, columns)| HostView { name, columns })
        .into()
}

pub fn in_doubt(InDoubt { id, coordinator, protocol, state, waited, waiting_for }: InDoubt) -> Vec<Value> {
    let (waited, waiting_for) = (Value::Int(waited.as_millis() as i64), Value::text(waiting_for.join(", ")));
    vec![
        Value::text(id),
        Value::text(coordinator),
        Value::text(protocol.name()),
        Value::text(state),
        waited,
        waiting_for,
    ]
}

pub fn node(node: NodeInfo) -> Vec<Value> {
    vec![
        Value::text(node.name),
        Value::text(node.role.name()),
        Value::text(node.state.name()),
        node.address.map(|address| address.to_string()).into(),
        node.lag.map(|lag| lag as i64).into(),
        Value::Int(node.priority.into()),
        node.clock_lead_micros.map(|lead| lead / 1_000_000).into(),
        node.tidings.map(|tidings| tidings.release).into(),
    ]
}

/// A node that runs alone, as if it were a cluster's only member.
pub fn lone_member(name: &str) -> NodeInfo {
    let (release, unreached, totals) = (RELEASE.into(), Vec::new(), Totals::default());
    NodeInfo {
        name: name.into(),
        address: None,
        priority: 0,
        role: NodeRole::Master,
        state: NodeState::Up,
        lag: Some(0),
        clock_lead_micros: Some(0),
        tidings: Some(Tidings { release, is_stopping: false, unreached, totals, clock_micros: 0 }),
    }
}

pub fn lost_write(LostWrite { point, origin, committed_micros, change }: LostWrite) -> Vec<Value> {
    let operation = match (&change.before, &change.after) {
        (None, _) => "INSERT",
        (_, None) => "DELETE",
        _ => "UPDATE",
    };
    let [before, after] = [change.before, change.after].map(|row| row.map_or(Value::Null, Value::text));
    let committed_at = Value::TimestampTz(Timestamp::from_unix_micros(committed_micros));
    vec![
        Value::text(point.to_string()),
        Value::text(origin),
        committed_at,
        Value::text(change.table),
        Value::text(operation),
        before,
        after,
        Value::Int(change.table_id as i64),
    ]
}
