//! All that the page shows, as JSON: every database in brief, and the members as one of them sees them.

use quire_replication::{NodeInfo, NodeRole};
use serde_json::{Value, json};

use super::history::History;
use crate::node::{Database, RELEASE, Report};

pub fn render(report: &Report, chosen: &Database, history: &History) -> String {
    let in_brief = |database: &Database| {
        let latest = database
            .members
            .iter()
            .filter_map(|member| history.of(database.group, &member.name).next_back()?);
        let master = database.members.iter().find(|member| member.role == NodeRole::Master);
        json!({
            "name": database.name,
            "mode": database.mode.name(),
            "master": master.map(|master| &master.name),
            "commits": latest.fold(0.0, |sum, sample| sum + sample.commits),
            "lag": database.members.iter().filter_map(|member| member.lag).max(),
            "in_doubt": database.in_doubt,
        })
    };
    let in_full = |member: &NodeInfo| {
        let tidings = member.tidings.as_ref();
        json!({
            "name": member.name,
            "address": member.address,
            "version": tidings.map(|tidings| &tidings.release),
            "role": member.role.name(),
            "state": if tidings.is_some_and(|tidings| tidings.is_stopping) { "stopping" } else { member.state.name() },
            "lag": member.lag,
            "unreached": tidings.map_or(&[][..], |tidings| &tidings.unreached),
            "history": history.of(chosen.group, &member.name).collect::<Vec<_>>(),
        })
    };
    let status = json!({
        "node": report.node,
        "version": RELEASE,
        "trouble": report.is_ready().err(),
        "databases": report.databases.iter().map(in_brief).collect::<Value>(),
        "database": chosen.name,
        "members": chosen.members.iter().map(in_full).collect::<Value>(),
    });
    status.to_string()
}
