//! Columns that merge on their own, and how the versions of a row make one candidate.
//!
//! The candidate is the latest write, amended by what that write had not seen. So nothing that every write has
//! seen can matter, which is what lets a history be forgotten. A write carries the rules that it was made under,
//! and is taken apart by slots, so a change of schema never changes a candidate.
//!
//! A sum is the latest write's value plus the increments that it had not seen. Each origin's running total, and
//! a step for each of its change sets, give those in one lookup however many there are.

use bytes::Bytes;
use quire_storage::{Arrival, NodeId, Vector, Workspace};
use serde::{Deserialize, Serialize};

use super::history::{Content, History, Part, Version};
use super::state::{self, Step};
use crate::catalog::{Column, IndexKind, Source, Table};
use crate::error::{Error, Result};
use crate::table::row::{Decoder, Identity, Slots};
use crate::types::{FullType, Numeric, Rounding, Type, Value, stored};

/// An increment with more digits than this is taken for an assignment, so that no total can overflow.
const LONGEST_INCREMENT_DIGITS: i32 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Rule {
    Latest,
    Sum(FullType),
    Min,
    Max,
}

/// By slot.
pub type Rules = Vec<(u16, Rule)>;

/// The option of a column that names its rule.
pub const RULE_OPTION: &str = "quire.merge";

fn rule_of(column: &Column) -> Option<Rule> {
    match column.options.get(RULE_OPTION)?.as_str() {
        "latest" => Some(Rule::Latest),
        "sum" => Some(Rule::Sum(column.data_type)),
        "min" => Some(Rule::Min),
        "max" => Some(Rule::Max),
        _ => None,
    }
}

pub fn rules_of(table: &Table) -> Rules {
    table.columns.iter().filter_map(|column| Some((column.id.0, rule_of(column)?))).collect()
}

/// Refuses a definition in which a merged value could break a constraint that each of the writes has kept.
pub fn check_rules(table: &Table) -> Result<()> {
    for (position, column) in table.columns.iter().enumerate() {
        let Some(rule) = rule_of(column) else { continue };
        let (reads, is_sum) =
            (|source: &Source| source.columns.contains(&column.id), matches!(rule, Rule::Sum(_)));
        let mut keys = table.indexes.iter().filter(|index| index.kind != IndexKind::Plain);
        let key =
            keys.find(|index| index.positions().any(|other| other == position) || index.sources().any(reads));
        let reference = table.foreign_keys.iter().find(|key| key.columns.contains(&position));
        // The other rules pick a value that was written, which has passed any check on it alone.
        let is_at_risk = |source: &Source| {
            reads(source) && (is_sum || source.columns.iter().any(|other| *other != column.id))
        };
        let check = table.checks.iter().find(|check| is_at_risk(&check.condition));
        let names =
            [key.map(|key| &key.name), reference.map(|key| &key.name), check.map(|check| &check.name)];
        let is_tied = |other: &&Column| {
            other.is_computed() && (other.id == column.id || other.default.as_ref().is_some_and(reads))
        };
        let obstacle = match (names.into_iter().flatten().next(), table.columns.iter().find(is_tied)) {
            (Some(name), _) => format!("constraint \"{name}\""),
            (_, Some(computed)) => format!("generated column \"{}\"", computed.name),
            _ if is_sum && column.data_type.domain.is_some() => format!("domain {}", column.data_type),
            _ => continue,
        };
        let message = format!("the merge rule of column \"{}\" could break {obstacle}", column.name);
        return Err(Error::invalid_parameter(message));
    }
    Ok(())
}

/// What a write to a table with rules has done.
#[derive(Serialize, Deserialize)]
pub struct Ruling {
    rules: Rules,
    parts: Vec<Part>,
    increments: Vec<(u16, Value)>,
}

/// What a version keeps of that.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ruled {
    rules: Rules,
    seen: Vector,
    /// For each sum, the increments that are concurrent with it.
    unseen: Vec<(u16, Value)>,
}

/// All that one origin has added to one sum, since the row has had a history.
#[derive(Debug, Serialize, Deserialize)]
pub struct Total {
    slot: u16,
    /// Its last change set that did.
    place: (NodeId, u64),
    amount: Value,
}

/// NULL counts as zero.
fn number(value: &Value) -> Numeric {
    match value {
        Value::Int(integer) => Numeric::from(*integer),
        Value::Numeric(number) => number.clone(),
        _ => Numeric::from(0),
    }
}

fn plus(left: &Value, right: &Numeric) -> Result<Value> {
    number(left).add(right).map(Value::Numeric)
}

impl Ruling {
    /// `is_fresh` says that the key has no history. Only then are an insert's values increments, as for the
    /// first of a counter's upserts.
    pub fn of(
        table: &Table,
        decoder: &Decoder,
        rules: &Rules,
        before: Option<&[u8]>,
        after: Option<&[u8]>,
        is_fresh: bool,
    ) -> Result<Ruling> {
        let mut ruling = Ruling { rules: rules.clone(), parts: vec![Part::Row], increments: Vec::new() };
        let Some(after) = after else { return Ok(ruling) };
        let (mut old, mut new, identity) = (Vec::new(), Vec::new(), Identity::of(after)?);
        decoder.decode(after, &mut new)?;
        let is_update = before.map(Identity::of).transpose()?.is_some_and(|old| old.birth == identity.birth);
        before.filter(|_| is_update).map_or(Ok(()), |before| decoder.decode(before, &mut old))?;
        let adds = is_update || (is_fresh && before.is_none() && !identity.has_moved);
        for (position, (column, new)) in table.columns.iter().zip(&new).enumerate() {
            let (slot, old) = (column.id.0, old.get(position));
            if old.is_some_and(|old| state::encode(old) == state::encode(new)) {
                continue;
            }
            let part = match rules.iter().find(|(ruled, _)| *ruled == slot) {
                None => Part::Plain,
                Some((_, Rule::Sum(_))) => match increment(old.unwrap_or(&Value::Null), new).filter(|_| adds)
                {
                    Some(amount) => {
                        ruling.increments.push((slot, Value::Numeric(amount)));
                        continue;
                    }
                    None => Part::Column(slot),
                },
                Some(_) => Part::Column(slot),
            };
            if !ruling.parts.contains(&part) {
                ruling.parts.push(part);
            }
        }
        Ok(ruling)
    }

    /// Makes `version` speak for the parts that were written, and counts the increments.
    pub fn apply(
        self,
        work: &mut Workspace,
        arrival: &Arrival,
        history: &mut History,
        version: &mut Version,
    ) -> Result<()> {
        let mut ruled = Ruled { rules: self.rules, seen: arrival.seen.clone(), unseen: Vec::new() };
        for total in &history.totals {
            let (origin, last) = total.place;
            let known = arrival.seen.get(&origin).copied().unwrap_or(0);
            if last > known {
                let step = state::step_after(work, &history.id, total.slot, (origin, known))?;
                ruled.miss(total.slot, &number(&total.amount).subtract(&number(&step.before))?)?;
            }
        }
        for (slot, amount) in self.increments {
            let is_own = |total: &Total| (total.slot, total.place.0) == (slot, arrival.place.0);
            let earlier = history.totals.iter().position(is_own).map(|at| history.totals.swap_remove(at));
            let step = Step {
                timestamp: arrival.stamp.timestamp,
                before: earlier.map_or(Value::Null, |total| total.amount),
            };
            state::put_step(work, &history.id, slot, arrival.place, &step)?;
            history.totals.push(Total {
                slot,
                place: arrival.place,
                amount: plus(&step.before, &number(&amount))?,
            });
            for other in history.versions.iter_mut().filter_map(|other| other.ruled.as_mut()) {
                other.miss(slot, &number(&amount))?;
            }
        }
        (version.parts, version.ruled) = (self.parts, Some(Box::new(ruled)));
        Ok(())
    }
}

fn increment(old: &Value, new: &Value) -> Option<Numeric> {
    let amount = number(new).subtract(&number(old)).ok().filter(Numeric::is_finite)?;
    let is_short =
        || amount.round(-LONGEST_INCREMENT_DIGITS, Rounding::TowardZero).is_ok_and(|rest| rest.is_zero());
    (amount.to_integer().is_some() || is_short()).then_some(amount)
}

impl Ruled {
    fn miss(&mut self, slot: u16, amount: &Numeric) -> Result<()> {
        match self.unseen.iter_mut().find(|(other, _)| *other == slot) {
            Some((_, sum)) => *sum = plus(sum, amount)?,
            None => self.unseen.push((slot, Value::Numeric(amount.clone()))),
        }
        Ok(())
    }
}

/// What the versions of a key come to.
#[derive(Default)]
pub struct Candidate<'a> {
    pub row: Option<Bytes>,
    /// Each version that has lost, with one that it lost to.
    pub losers: Vec<(&'a Version, &'a Version)>,
    /// The sums that their columns cannot hold, which keep the latest write's values.
    pub overflows: Vec<(u16, Numeric)>,
}

pub fn resolve(history: &History) -> Result<Candidate<'_>> {
    let Some(winner) = history.winner() else { return Ok(Candidate::default()) };
    let mut candidate = Candidate { row: winner.row().cloned(), ..Candidate::default() };
    if history.versions.len() == 1 {
        return Ok(candidate);
    }
    let ruled = winner.ruled.as_deref().zip(winner.row());
    let is_akin = |other: &&Version| {
        let rules = other.ruled.as_ref().filter(|_| other.row().is_some()).map(|other| &other.rules);
        ruled.is_some_and(|(ruled, _)| rules == Some(&ruled.rules))
    };
    let agrees =
        |other: &Version| matches!((&other.content, &winner.content), (Content::Deleted, Content::Deleted));
    let beaten = history.versions.iter().filter(|other| other.stands() && other.stamp != winner.stamp);
    candidate
        .losers
        .extend(beaten.filter(|other| !is_akin(other) && !agrees(other)).map(|other| (other, winner)));
    if let Some((ruled, row)) = ruled {
        let akin: Vec<_> = history.versions.iter().filter(is_akin).collect();
        Blend { winner, ruled, akin, candidate: &mut candidate }.amend(row)?;
    }
    Ok(candidate)
}

/// The versions of a row that were written under the same rules as the latest.
struct Blend<'a, 'c> {
    winner: &'a Version,
    ruled: &'a Ruled,
    akin: Vec<&'a Version>,
    candidate: &'c mut Candidate<'a>,
}

impl<'a> Blend<'a, '_> {
    fn is_news(&self, version: &Version) -> bool {
        version.stamp != self.winner.stamp && !version.is_within(&self.ruled.seen)
    }

    fn speakers(&self, part: Part) -> impl Iterator<Item = &'a Version> + Clone {
        self.akin.iter().copied().filter(move |version| version.parts.contains(&part))
    }

    /// The latest write to a part, unless the winner has its values already. The others have lost.
    fn latest(&mut self, part: Part) -> Option<&'a Version> {
        let latest = self.speakers(part).max_by_key(|version| version.stamp)?;
        let is_open = self.speakers(part).any(|version| self.is_news(version));
        let losers: Vec<_> =
            self.speakers(part).filter(|other| is_open && other.stamp != latest.stamp).collect();
        self.candidate.losers.extend(losers.into_iter().map(|loser| (loser, latest)));
        Some(latest).filter(|latest| self.is_news(latest))
    }

    /// The least or the greatest of the values that were written to a column. NULL counts only if all are.
    fn extreme(&self, slot: u16, rule: Rule) -> Result<Option<Value>> {
        let speakers = self.speakers(Part::Column(slot));
        let values =
            speakers.map(|version| value_in(if self.is_news(version) { version } else { self.winner }, slot));
        // Values that are equal may differ in form, as 1.0 and 1.00 do.
        let rank =
            |value: &Value| (value.is_null() == (rule == Rule::Min), value.clone(), state::encode(value));
        let values = values.collect::<Result<Vec<_>>>()?.into_iter();
        Ok(if rule == Rule::Min { values.min_by_key(rank) } else { values.max_by_key(rank) })
    }

    fn sum(&mut self, slot: u16, data_type: FullType) -> Result<Option<Value>> {
        let assigned: Vec<_> =
            self.speakers(Part::Column(slot)).filter(|version| self.is_news(version)).collect();
        self.candidate.losers.extend(assigned.into_iter().map(|loser| (loser, self.winner)));
        let unseen =
            self.ruled.unseen.iter().find(|(other, _)| *other == slot).map(|(_, amount)| number(amount));
        let Some(mut unseen) = unseen.filter(|unseen| !unseen.is_zero()) else { return Ok(None) };
        // Its scale would show which increments this node has forgotten.
        while unseen.scale() > 0 && unseen.round(unseen.scale() - 1, Rounding::TowardZero)? == unseen {
            unseen = unseen.round(unseen.scale() - 1, Rounding::TowardZero)?;
        }
        let Ok(sum) = number(&value_in(self.winner, slot)?).add(&unseen) else {
            self.candidate.overflows.push((slot, unseen));
            return Ok(None);
        };
        let value = match data_type.base {
            Type::Int2 => sum.to_integer().filter(|sum| i16::try_from(*sum).is_ok()).map(Value::Int),
            Type::Int4 => sum.to_integer().filter(|sum| i32::try_from(*sum).is_ok()).map(Value::Int),
            Type::Int8 => sum.to_integer().map(Value::Int),
            _ => data_type.enforce(Value::Numeric(sum.clone()), false).ok(),
        };
        self.candidate.overflows.extend(value.is_none().then_some((slot, sum)));
        Ok(value)
    }

    fn amend(mut self, row: &Bytes) -> Result<()> {
        let (mut slots, rules) = (Slots::of(row)?, &self.ruled.rules);
        if let Some(plain) = self.latest(Part::Plain).and_then(Version::row) {
            slots.take_from(&Slots::of(plain)?, |slot| rules.iter().all(|(ruled, _)| *ruled != slot));
        }
        for (slot, rule) in rules.iter().copied() {
            let value = match rule {
                Rule::Latest => {
                    self.latest(Part::Column(slot)).map(|version| value_in(version, slot)).transpose()?
                }
                Rule::Sum(data_type) => self.sum(slot, data_type)?,
                Rule::Min | Rule::Max => self.extreme(slot, rule)?,
            };
            value.into_iter().for_each(|value| slots.set(slot, &value));
        }
        self.candidate.row = Some(slots.to_row());
        Ok(())
    }
}

fn value_in(version: &Version, slot: u16) -> Result<Value> {
    let slots = version.row().map(|row| Slots::of(row)).transpose()?;
    slots
        .as_ref()
        .and_then(|slots| slots.get(slot))
        .map_or(Ok(Value::Null), |mut value| stored::decode(&mut value))
}
