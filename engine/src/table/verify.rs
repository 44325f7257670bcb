//! Checks every row of every database against its table's definition, and every index against its table.
//!
//! It reads one moment and takes no locks, so commits go on. Damage in one table or index does not
//! keep the others from being checked.

use std::collections::BTreeMap;
use std::sync::Arc;

use quire_storage::backup::{Event, Listener, Moment, audit};
use quire_storage::{Direction, GroupId, KeyRange, Local, Snapshot, SpaceId, Store, Transaction};

use super::row::Decoder;
use super::{Indexer, describe_key, key};
use crate::catalog::{Catalog, Table, database};
use crate::error::{Error, Result};
use crate::types::{Format, Value};

const MOST_FINDINGS_PER_SPACE: u64 = 10;
const ENTRIES_PER_REPORT: u64 = 4096;

type Outcome = quire_storage::Result<()>;

/// Checks a store's files and then its tables. All that is wrong with them goes to `listener`.
pub fn verify(store: &Store, listener: Listener<'_>) -> Outcome {
    let moment = Moment::take(store);
    let names = Names::of(store, &moment);
    audit(store, &|group, space| names.describe(group, space), listener)?;

    listener(Event::Stage { name: "Checking rows and indexes".into(), total: moment.estimate_entries() })?;
    let mut checker =
        Checker { names: &names, listener, entries: 0, findings: BTreeMap::new(), outcome: Ok(()) };
    for snapshot in moment.snapshots() {
        let mut unread = snapshot.spaces();
        match names.catalogs.get(&snapshot.group()) {
            Some(Ok(catalog)) => {
                for table in catalog.tables() {
                    match Indexer::new(catalog, table) {
                        Ok(indexer) => checker.check_table(snapshot, &indexer),
                        Err(why) => checker.find(snapshot, table.space, &why),
                    }
                    unread.retain(|space| {
                        *space != table.space && table.indexes.iter().all(|index| index.space != *space)
                    });
                }
            }
            Some(Err(why)) => checker.find(snapshot, SpaceId::CATALOG, why),
            None => {}
        }
        for space in unread {
            checker.scan(snapshot, space, |_, _, _| Ok(()));
        }
    }
    let Checker { listener, findings, outcome, .. } = checker;
    outcome?;
    for ((group, space), count) in findings.into_iter().filter(|(_, count)| *count > MOST_FINDINGS_PER_SPACE)
    {
        listener(Event::Note(format!("{}: {count} faults in all", names.describe(group, space))))?;
    }
    Ok(())
}

/// What a user calls each space of a store.
pub struct Names {
    databases: BTreeMap<GroupId, String>,
    catalogs: BTreeMap<GroupId, Result<Arc<Catalog>>>,
}

impl Names {
    /// Whatever damage hides goes by its number.
    pub fn of(store: &Store, moment: &Moment) -> Names {
        let begin = |group| Transaction::begin(Arc::new(Local::new(store.group(group))));
        let databases = database::list(&begin(GroupId::SYSTEM)).unwrap_or_default();
        let load = |snapshot: &Snapshot| {
            let transaction = begin(snapshot.group());
            (
                snapshot.group(),
                Catalog::load(&transaction, &transaction.view(snapshot.clone()), &Catalog::default())
                    .map(Arc::new),
            )
        };
        Names {
            databases: databases.into_iter().map(|database| (database.group, database.name)).collect(),
            catalogs: moment
                .snapshots()
                .filter(|snapshot| snapshot.group() != GroupId::SYSTEM)
                .map(load)
                .collect(),
        }
    }

    pub fn describe(&self, group: GroupId, space: SpaceId) -> String {
        let database = match self.databases.get(&group) {
            Some(name) => format!("database \"{name}\""),
            None if group == GroupId::SYSTEM => "the system database".to_owned(),
            None if group == GroupId::LOCAL => "the node's own records".to_owned(),
            None => format!("database {}", group.0),
        };
        let name_in = |table: &Arc<Table>| {
            let name = format!("table \"{}.{}\"", table.schema, table.name);
            let index = table.secondary_indexes().find(|index| index.space == space);
            index
                .map(|index| format!("index \"{}\" of {name}", index.name))
                .or((table.space == space).then_some(name))
        };
        let catalog = self.catalogs.get(&group).and_then(|catalog| catalog.as_ref().ok());
        match catalog.and_then(|catalog| catalog.tables().find_map(name_in)) {
            Some(name) => format!("{database}, {name}"),
            None if space == SpaceId::CATALOG => format!("{database}, the catalog"),
            None => format!("{database}, space {}", space.0),
        }
    }
}

struct Checker<'a> {
    names: &'a Names,
    listener: Listener<'a>,
    entries: u64,
    findings: BTreeMap<(GroupId, SpaceId), u64>,
    /// The listener's refusal, after which nothing more is read.
    outcome: Outcome,
}

impl Checker<'_> {
    fn tell(&mut self, event: Event) {
        if self.outcome.is_ok() {
            self.outcome = (self.listener)(event);
        }
    }

    fn find(&mut self, snapshot: &Snapshot, space: SpaceId, why: &Error) {
        let count = self.findings.entry((snapshot.group(), space)).or_default();
        *count += 1;
        if *count <= MOST_FINDINGS_PER_SPACE {
            self.tell(Event::Finding(format!(
                "{}: {}",
                self.names.describe(snapshot.group(), space),
                why.message
            )));
        }
    }

    /// Calls `check` with each key and value, and takes its errors for findings. Returns how many
    /// there were, unless damage cut the scan short.
    fn scan(
        &mut self,
        snapshot: &Snapshot,
        space: SpaceId,
        mut check: impl FnMut(&mut Self, &[u8], &[u8]) -> Result<()>,
    ) -> Option<u64> {
        let (mut scan, mut count) = (snapshot.scan(space, KeyRange::all(), Direction::Forward), 0);
        while self.outcome.is_ok() {
            let next = scan.advance().map_err(|why| self.find(snapshot, space, &why.into())).ok()?;
            let Some(entry) = next else { return Some(count) };
            if let Err(why) = check(self, entry.key, entry.value) {
                self.find(snapshot, space, &why);
            }
            (count, self.entries) = (count + 1, self.entries + 1);
            if self.entries.is_multiple_of(ENTRIES_PER_REPORT) {
                self.tell(Event::Reached(self.entries));
            }
        }
        None
    }

    fn check_table(&mut self, snapshot: &Snapshot, indexer: &Indexer) {
        let table = indexer.table();
        let secondary = || table.indexes.iter().enumerate().filter(|(_, index)| !index.is_primary());
        let rows = Rows {
            snapshot,
            table,
            indexer,
            decoder: Decoder::new(table, &Vec::from_iter(0..table.columns.len())),
        };
        let mut matched = vec![0; table.secondary_indexes().count()];
        let readable = self.scan(snapshot, table.space, |checker, row_key, stored| {
            let row = rows.decode(row_key, stored)?;
            for ((number, index), matched) in secondary().zip(&mut matched) {
                match rows.check_has_entry(number, row_key, &row) {
                    Ok(true) => *matched += 1,
                    Ok(false) => {}
                    Err(why) => checker.find(snapshot, index.space, &why),
                }
            }
            rows.check_row(row_key, &row)
        });
        for ((number, index), matched) in secondary().zip(matched) {
            // Each row matched an entry of its own, so if there are no more entries, none is astray.
            let entries = self.scan(snapshot, index.space, |_, _, _| Ok(()));
            if readable.is_some() && entries.is_some_and(|entries| entries != matched) {
                self.scan(snapshot, index.space, |_, entry, row_key| {
                    rows.check_has_row(number, entry, row_key)
                });
            }
        }
    }
}

/// One table at one moment.
struct Rows<'a> {
    snapshot: &'a Snapshot,
    table: &'a Table,
    indexer: &'a Indexer,
    decoder: Decoder,
}

impl Rows<'_> {
    fn decode(&self, row_key: &[u8], stored: &[u8]) -> Result<Vec<Value>> {
        let mut row = Vec::new();
        let undecodable = |why: Error| {
            Error::damaged(format!("the row with key {} cannot be decoded: {}", hex(row_key), why.message))
        };
        self.decoder.decode(stored, &mut row).map_err(undecodable)?;
        Ok(row)
    }

    fn describe(&self, row_key: &[u8], row: &[Value]) -> String {
        let Some(primary) = self.table.primary_key() else {
            return format!("the row with key {}", hex(row_key));
        };
        let values = primary.positions().map(|position| &row[position]);
        format!("the row {}", describe_key(self.table, primary.positions(), values, &Format::default()))
    }

    fn check_row(&self, row_key: &[u8], row: &[Value]) -> Result<()> {
        let fault = |why: &str| Err(Error::damaged(format!("{} {why}", self.describe(row_key, row))));
        if let Some(primary) = self.table.primary_key()
            && *key::of_row(primary, row)? != *row_key
        {
            return fault("is stored under another key");
        }
        let missing =
            self.table.columns.iter().zip(row).find(|(column, value)| column.not_null && value.is_null());
        missing.map_or(Ok(()), |(column, _)| {
            fault(&format!("has a null in the NOT NULL column \"{}\"", column.name))
        })
    }

    /// `false` if the row is due none, or if that part of the index is unreadable, which its own scan reports once.
    fn check_has_entry(&self, number: usize, row_key: &[u8], row: &[Value]) -> Result<bool> {
        let Some(due) = self.indexer.entry(number, row, row_key)? else { return Ok(false) };
        match self.snapshot.get(self.table.indexes[number].space, &due.key) {
            Ok(Some(entry)) if entry.value == row_key => Ok(true),
            Ok(_) => Err(Error::damaged(format!("it has no entry for {}", self.describe(row_key, row)))),
            Err(_) => Ok(false),
        }
    }

    fn check_has_row(&self, number: usize, entry: &[u8], row_key: &[u8]) -> Result<()> {
        let Some(stored) = self.snapshot.get(self.table.space, row_key)? else {
            return Err(Error::damaged(format!("its entry {} leads to no row", hex(entry))));
        };
        // A row that cannot be decoded has been reported as the table's fault.
        let Ok(row) = self.decode(row_key, &stored.value) else { return Ok(()) };
        if self.indexer.entry(number, &row, row_key)?.is_some_and(|due| *due.key == *entry) {
            return Ok(());
        }
        Err(Error::damaged(format!(
            "its entry {} does not match {}",
            hex(entry),
            self.describe(row_key, &row)
        )))
    }
}

fn hex(bytes: &[u8]) -> String {
    Value::Bytea(bytes.into()).to_text(&Format::default())
}
