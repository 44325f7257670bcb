//! What depends on what.
//!
//! Dependencies are not stored apart. They are read off the definitions, where types, stored SQL and foreign
//! keys all name what they use by its OID. Whoever adds one holds a lock on what it depends on, so once an
//! object is locked for dropping, no more can come.

use crate::catalog::{
    Catalog, ColumnId, Index, Object, Oid, RoutineBody, SearchPath, Source, Table, definer,
};

/// Something that can be dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub object: Oid,
    pub part: Part,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Whole,
    Column(ColumnId),
    Default(ColumnId),
    /// One that serves no constraint.
    Index(Oid),
    Constraint(Oid),
}

pub struct Need {
    pub dependent: Item,
    pub on: Item,
    /// Whether the dependent goes along without CASCADE, and without a word.
    pub is_automatic: bool,
}

impl Item {
    pub fn whole(object: Oid) -> Item {
        Item { object, part: Part::Whole }
    }

    pub fn of_index(table: &Table, index: &Index) -> Item {
        let part = if index.is_constraint() {
            Part::Constraint(index.constraint_oid)
        } else {
            Part::Index(index.oid)
        };
        Item { object: table.oid, part }
    }

    /// What messages call it.
    pub fn describe(self, catalog: &Catalog, path: &SearchPath) -> String {
        let Some(object) = catalog.object(self.object) else { return String::new() };
        let mut whole = format!("{} {}", object.kind(), path.spell(catalog, object));
        if let Object::Function(routine) = object {
            whole += &format!(
                "({})",
                routine.signature().iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
            );
        }
        let column =
            |id| object.columns().iter().find(|column| column.id == id).map_or("", |column| &column.name);
        match (self.part, object) {
            (Part::Column(id), _) => format!("column {} of {whole}", column(id)),
            (Part::Default(id), _) => format!("default value for column {} of {whole}", column(id)),
            (Part::Index(oid), Object::Table(table))
                if let Some(index) = table.indexes.iter().find(|index| index.oid == oid) =>
            {
                format!("index {}", crate::functions::quote_identifier(&index.name))
            }
            (Part::Constraint(oid), Object::Table(table))
                if let Some((name, ..)) = table.constraints().find(|(_, own, _)| *own == oid) =>
            {
                format!("constraint {name} on {whole}")
            }
            (Part::Constraint(_), _) => format!("a constraint on {whole}"),
            _ => whole,
        }
    }
}

/// All that an object and its parts depend on.
pub fn needs(catalog: &Catalog, object: &Object) -> Vec<Need> {
    let mut list = List { object: object.oid(), needs: Vec::new() };
    let schema = object.address().0.and_then(|schema| catalog.schema_named(schema));
    list.add(Part::Whole, schema.map(|schema| Item::whole(schema.oid())), false);
    if !matches!(object, Object::Table(_)) {
        let definers = object.used_types().into_iter().filter_map(|used| definer(catalog, used));
        list.add(Part::Whole, definers.map(|definer| Item::whole(definer.oid())), false);
    }
    match object {
        Object::Table(table) => list.add_table(catalog, table),
        Object::Sequence(sequence) => {
            let owners = sequence
                .owner
                .into_iter()
                .flat_map(|(object, id)| [Item::whole(object), Item { object, part: Part::Column(id) }]);
            list.add(Part::Whole, owners, true);
        }
        Object::View(view) => list.add_source(Part::Whole, &view.query),
        Object::Type(user_type) => {
            let Some(domain) = &user_type.domain else { return list.needs };
            domain.default.iter().for_each(|default| list.add_source(Part::Whole, default));
            domain
                .checks
                .iter()
                .for_each(|check| list.add_source(Part::Constraint(check.oid), &check.condition));
        }
        Object::Function(routine) => {
            let body = if let RoutineBody::Return(body) = &routine.body { Some(body) } else { None };
            let defaults = routine.arguments.iter().filter_map(|argument| argument.default.as_ref());
            defaults.chain(body).for_each(|source| list.add_source(Part::Whole, source));
        }
        Object::Schema(_) => {}
    }
    list.needs
}

struct List {
    object: Oid,
    needs: Vec<Need>,
}

impl List {
    fn add(&mut self, part: Part, items: impl IntoIterator<Item = Item>, is_automatic: bool) {
        let dependent = Item { object: self.object, part };
        self.needs.extend(items.into_iter().map(|on| Need { dependent, on, is_automatic }));
    }

    fn add_columns(
        &mut self,
        part: Part,
        object: Oid,
        ids: impl IntoIterator<Item = ColumnId>,
        is_automatic: bool,
    ) {
        self.add(part, ids.into_iter().map(|id| Item { object, part: Part::Column(id) }), is_automatic);
    }

    fn add_source(&mut self, part: Part, source: &Source) {
        for binding in &source.bindings {
            self.add(part, [Item::whole(binding.oid)], false);
            self.add_columns(part, binding.oid, binding.used.iter().copied(), false);
        }
        self.add_columns(part, self.object, source.columns.iter().copied(), !matches!(part, Part::Column(_)));
    }

    fn add_table(&mut self, catalog: &Catalog, table: &Table) {
        let ids = |positions: Vec<usize>| {
            positions.into_iter().filter_map(|position| table.columns.get(position)).map(|column| column.id)
        };
        for column in &table.columns {
            let own = Part::Column(column.id);
            self.add(
                own,
                definer(catalog, column.data_type).map(|definer| Item::whole(definer.oid())),
                false,
            );
            if let Some(default) = &column.default {
                self.add_source(if column.is_computed() { own } else { Part::Default(column.id) }, default);
            }
        }
        for index in &table.indexes {
            let part = Item::of_index(table, index).part;
            self.add_columns(
                part,
                table.oid,
                ids(index.positions().chain(index.included.iter().copied()).collect()),
                true,
            );
            index.sources().for_each(|source| self.add_source(part, source));
        }
        table.checks.iter().for_each(|check| self.add_source(Part::Constraint(check.oid), &check.condition));
        for key in &table.foreign_keys {
            let part = Part::Constraint(key.oid);
            self.add_columns(part, table.oid, ids(key.columns.clone()), true);
            self.add(part, [Item::whole(key.parent)], false);
            self.add_columns(part, key.parent, key.parent_columns.iter().copied(), false);
            let index = catalog.table(key.parent).and_then(|parent| {
                Some(Item::of_index(parent, parent.unique_index_on(&key.parent_columns)?))
            });
            self.add(part, index, false);
        }
    }
}
