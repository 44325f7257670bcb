//! The steps of a physical plan.
//!
//! Each step's description is behind an `Arc`, so that the operator that runs it can hold on to it. A step that
//! stores rows lists the slots to `carry`: those that anything above it still reads.

use std::sync::Arc;

use quire_storage::Direction;

use super::estimate::ARRAY_ELEMENTS;
use crate::bind::{AggregateCall, GroupingSets, SetCall, SetOperator, SortKey, WindowCall};
use crate::catalog::VirtualTable;
use crate::expr::{Expr, Slot};
use crate::functions::Comparison;
use crate::table::Reader;
use crate::types::Type;

#[derive(Clone, Debug)]
pub struct Node {
    /// Shared by its clones.
    identity: Arc<()>,
    pub step: Step,
    /// How many rows it is expected to give.
    pub rows: f64,
    /// The work expected for all of them, in rows read from a table.
    pub cost: f64,
    /// Whether the rows come in the order that the planner asked of it.
    pub ordered: bool,
}

/// Tells the nodes of live plans apart. Its order means nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(usize);

#[derive(Clone, Debug)]
pub enum Step {
    /// No rows.
    Nothing,
    Scan(Arc<Scan>),
    Virtual(Arc<Virtual>),
    Values(Arc<Values>),
    Common(Arc<Common>),
    /// Reads the stored rows of the statement's stage with this id.
    Stage(Arc<Common>),
    With(Arc<With>),
    Filter(Arc<Filter>),
    Compute(Arc<Compute>),
    Expand(Arc<Expand>),
    LoopJoin(Arc<LoopJoin>),
    HashJoin(Arc<HashJoin>),
    Lookup(Arc<Lookup>),
    Window(Arc<Window>),
    Recursion(Arc<Recursion>),
    WorkTable(Arc<WorkTable>),
    Aggregate(Arc<Aggregate>),
    Distinct(Arc<Distinct>),
    Sort(Arc<Sort>),
    Lock(Arc<Lock>),
    Limit(Arc<Limit>),
    Append(Arc<Append>),
    SetOperation(Arc<SetOperation>),
}

/// Expressions over each row of a node.
#[derive(Clone, Debug)]
pub struct Branch {
    pub node: Node,
    pub columns: Vec<Expr>,
}

#[derive(Debug)]
pub struct Scan {
    pub reader: Reader,
    pub alias: String,
    /// Where each of the reader's columns goes.
    pub slots: Vec<Slot>,
    /// `None` reads the whole table.
    pub probe: Option<Probe>,
    pub direction: Direction,
    /// Conditions that read none of the table's columns, and so are checked once, before any row.
    pub guards: Vec<Expr>,
    pub filters: Vec<Expr>,
    /// Whether to note which stored row each is, for UPDATE and DELETE.
    pub locates: bool,
}

/// The part of an index to read. Its expressions are computed each time that the scan starts.
#[derive(Clone, Debug, Default)]
pub struct Probe {
    pub index: usize,
    /// For each leading column, the values that it may equal. At most one column has several.
    pub equal: Vec<Choices>,
    /// Bounds on the next column.
    pub bounds: Vec<(Comparison, Expr)>,
    /// Of the columns in `equal` and `bounds`.
    pub types: Vec<Type>,
    /// The conditions that all this comes from, for EXPLAIN.
    pub conditions: Vec<Expr>,
}

#[derive(Clone, Debug)]
pub enum Choices {
    Listed(Vec<Expr>),
    /// The elements of an array.
    Elements(Expr),
}

impl Choices {
    /// How many values there are, or are taken to be.
    pub fn count(&self) -> usize {
        match self {
            Self::Listed(values) => values.len(),
            Self::Elements(_) => ARRAY_ELEMENTS,
        }
    }
}

#[derive(Debug)]
pub struct Virtual {
    pub table: Arc<VirtualTable>,
    pub alias: String,
    pub slots: Vec<Slot>,
}

#[derive(Debug)]
pub struct Values {
    pub rows: Vec<Vec<Expr>>,
    pub slots: Vec<Slot>,
}

/// Reads the rows of a WITH query, which are computed once for all its readers.
#[derive(Debug)]
pub struct Common {
    pub id: usize,
    pub alias: String,
    pub slots: Vec<Slot>,
}

/// Forgets the rows of these WITH queries whenever it starts.
#[derive(Debug)]
pub struct With {
    pub input: Node,
    pub ids: Vec<usize>,
}

#[derive(Debug)]
pub struct Filter {
    pub input: Node,
    pub filters: Vec<Expr>,
}

#[derive(Debug)]
pub struct Compute {
    pub input: Node,
    pub columns: Vec<(Slot, Expr)>,
}

#[derive(Debug)]
pub struct Expand {
    pub input: Node,
    pub calls: Vec<SetCall>,
    pub ordinal: Option<Slot>,
    pub keeps_empty: bool,
}

/// Runs `inner` again for each row of `outer`, whose slots it reads.
#[derive(Debug)]
pub struct LoopJoin {
    pub outer: Node,
    pub inner: Node,
    /// Of the outer rows.
    pub keeps: Keeps,
    /// The inner slots to make NULL for an outer row that is given alone.
    pub nulled: Vec<Slot>,
}

/// What a join gives of one side's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeps {
    /// Each with every row that it matches.
    Pairs,
    /// The same, and alone those that match nothing: an outer join.
    All,
    /// Alone, those that match: a semi join.
    Matched,
    /// Alone, those that match nothing: an anti join.
    Unmatched,
}

impl Keeps {
    pub fn gives_pairs(self) -> bool {
        matches!(self, Self::Pairs | Self::All)
    }

    pub fn gives_alone(self, is_matched: bool) -> bool {
        if is_matched { self == Self::Matched } else { matches!(self, Self::All | Self::Unmatched) }
    }
}

/// Stores the rows of `build` by key, and looks up each row of `probe`. Without keys, it tries every pair.
#[derive(Debug)]
pub struct HashJoin {
    pub probe: JoinSide,
    pub build: JoinSide,
    pub filters: Vec<Expr>,
    /// Whether the stored rows are the same every time that the join starts.
    pub build_is_fixed: bool,
    /// Unset if the probe rows must pass straight through, in their order.
    pub may_spill: bool,
}

#[derive(Debug)]
pub struct JoinSide {
    pub node: Node,
    pub keys: Vec<Slot>,
    pub carry: Vec<Slot>,
    pub keeps: Keeps,
}

/// Gives the rows of `direct`, which depend on outer columns only through `keys`. Once that has run so many
/// times as `patience` says, the rows for all keys are computed at once and stored, to be looked up.
#[derive(Debug)]
pub struct Lookup {
    pub direct: Node,
    pub keys: Vec<Expr>,
    pub stored: JoinSide,
    /// The rows for a key that is not stored.
    pub missing: Node,
    pub patience: u64,
}

#[derive(Debug)]
pub struct Aggregate {
    pub input: Node,
    pub keys: Vec<(Slot, Expr)>,
    pub calls: Vec<AggregateCall>,
    pub sets: Option<GroupingSets>,
    /// Whether each group's rows are adjacent. Its keys are then plain columns.
    pub is_sorted: bool,
    /// Of an input row that is put off.
    pub carry: Vec<Slot>,
}

#[derive(Debug)]
pub struct Distinct {
    pub input: Node,
    pub keys: Vec<Slot>,
    /// Whether equal rows are adjacent.
    pub is_sorted: bool,
    pub carry: Vec<Slot>,
}

#[derive(Debug)]
pub struct Window {
    pub input: Node,
    pub partition: Vec<Slot>,
    pub order: Vec<SortKey>,
    pub calls: Vec<WindowCall>,
    pub carry: Vec<Slot>,
}

#[derive(Debug)]
pub struct Recursion {
    pub initial: Branch,
    pub step: Branch,
    pub all: bool,
    pub round: Slot,
    pub slots: Vec<Slot>,
}

#[derive(Debug)]
pub struct WorkTable {
    pub round: Slot,
    pub alias: String,
    pub slots: Vec<Slot>,
}

#[derive(Clone, Debug)]
pub struct Sort {
    pub input: Node,
    pub keys: Vec<SortKey>,
    pub carry: Vec<Slot>,
    /// The limit above it, if only the first rows are wanted.
    pub top: Option<crate::bind::Limit>,
}

#[derive(Debug)]
pub struct Lock {
    pub input: Node,
    /// For each, a reader of all its columns, and the slots of those and then of the row's key.
    pub tables: Vec<(Reader, Vec<Slot>)>,
    pub rechecks: Vec<Recheck>,
}

/// What is done again, in order, for a row that has changed by the time that it is locked.
#[derive(Debug)]
pub enum Recheck {
    Require(Expr),
    /// An outer join's condition, and the slots to make NULL if it no longer holds.
    Join(Expr, Vec<Slot>),
    Compute(Slot, Expr),
}

#[derive(Debug)]
pub struct Limit {
    pub input: Node,
    pub limit: crate::bind::Limit,
}

#[derive(Debug)]
pub struct Append {
    pub inputs: Vec<Branch>,
    pub slots: Vec<Slot>,
}

/// INTERSECT or EXCEPT.
#[derive(Debug)]
pub struct SetOperation {
    pub operator: SetOperator,
    pub all: bool,
    pub left: Branch,
    pub right: Branch,
    pub slots: Vec<Slot>,
}

impl Node {
    pub fn new(step: Step, rows: f64, cost: f64) -> Self {
        // The ceiling keeps a product of many tables finite, so that costs still compare.
        Self { identity: Arc::new(()), step, rows: rows.clamp(1.0, 1e100), cost, ordered: false }
    }

    pub fn nothing() -> Self {
        Self::new(Step::Nothing, 0.0, 0.0).in_order(true)
    }

    pub fn in_order(self, ordered: bool) -> Self {
        Self { ordered, ..self }
    }

    /// Whether the work for its first rows is in proportion to their number.
    pub fn is_streaming(&self) -> bool {
        let mut node = self;
        loop {
            node = match &node.step {
                Step::Scan(_) | Step::Expand(_) => return true,
                Step::Filter(filter) => &filter.input,
                Step::Compute(compute) => &compute.input,
                Step::Lock(lock) => &lock.input,
                Step::LoopJoin(join) => &join.outer,
                _ => return false,
            };
        }
    }

    pub fn id(&self) -> NodeId {
        NodeId(Arc::as_ptr(&self.identity).addr())
    }

    /// A step that passes on its input's rows in their order, for a little work on each.
    pub fn over(input: Node, fraction: f64, step: impl FnOnce(Node) -> Step) -> Self {
        let (rows, cost, ordered) = (input.rows * fraction, input.cost + input.rows * 0.1, input.ordered);
        Self { ordered, ..Self::new(step(input), rows, cost) }
    }
}
