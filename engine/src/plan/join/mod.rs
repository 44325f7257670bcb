//! Orders joins and chooses their methods.
//!
//! `graph` takes a tree of joins apart into *leaves* and the conditions between them. A leaf is either free, or
//! *dependent*: the nullable side of a left join, a lateral item, or a subquery that has become a semi or an anti
//! join. A dependent leaf acts on each row by the columns that it reads, so it can be joined at any point after the
//! leaves that have those columns. `search` finds a cheap order by the estimates of `cost`, and `build` makes
//! the nodes. Only a full join stays as it was written.

mod build;
mod cost;
mod graph;
mod leaves;
mod search;
mod set;

pub use self::build::full;
use self::cost::Costs;
use self::graph::Graph;
use self::leaves::Leaves;
use super::node::{Node, Step};
use super::planner::{Planner, Request};
use crate::bind::Relation;
use crate::error::Result;

/// Plans a relation that may be a join, or whose filters may have subqueries that can become joins.
pub fn plan<'a: 'r, 'r>(
    planner: &mut Planner<'a>,
    relation: &'r Relation,
    mut request: Request,
) -> Result<Node> {
    let mut leaves = Leaves::new(planner, relation, std::mem::take(&mut request.filters))?;
    if let [only] = &leaves.leaves[..] {
        return planner.operator(only.relation, Request { filters: leaves.conditions, ..request });
    }
    let held: Vec<_> = leaves.conditions.extract_if(.., |condition| condition.is_volatile()).collect();
    request.need(&held);
    let graph = Graph::new(planner, leaves, &request.needed)?;
    if graph.inputs.iter().any(|input| input.leaf.is_required() && matches!(input.node.step, Step::Nothing)) {
        return Ok(Node::nothing());
    }
    let mut costs = Costs::new(planner, &graph);
    let any_order = search::cheapest(&mut costs)?;
    let streaming = search::streaming(&mut costs, &request, &any_order)?;
    let node = build::tree(planner, &graph, &any_order, streaming, &request.needed)?;
    Ok(planner.filter(node, held))
}
