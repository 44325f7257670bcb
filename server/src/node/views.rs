//! The views of the `quire` schema that show the cluster.

use quire_engine::types::Timestamp;
use quire_engine::{HostView, Type, Value};
use quire_replication::{InDoubt, LostWrite, NodeInfo, NodeRole, NodeState};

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
    let role = match node.role {
        NodeRole::Master => "master",
        NodeRole::Replica => "replica",
        NodeRole::Peer => "peer",
        NodeRole::Witness => "witness",
    };
    let state = match node.state {
        NodeState::Up => "up",
        NodeState::CatchingUp => "catching-up",
        NodeState::Down => "down",
    };
    let (address, lag) =
        (Value::text(node.address.to_string()), node.lag.map_or(Value::Null, |lag| Value::Int(lag as i64)));
    vec![
        Value::text(node.name),
        Value::text(role),
        Value::text(state),
        address,
        lag,
        Value::Int(node.priority.into()),
        node.clock_lead_micros.map(|lead| lead / 1_000_000).into(),
    ]
}

pub fn lone_node(name: &str) -> Vec<Value> {
    vec![
        Value::text(name),
        Value::text("master"),
        Value::text("up"),
        Value::Null,
        Value::Int(0),
        Value::Int(0),
        Value::Int(0),
    ]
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
    ]
}
