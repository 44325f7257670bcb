//! A FROM item or the target of a change that goes by a name, without the clauses of other systems.

use sqlparser::ast::{self, TableFactor};

pub struct NamedFactor<'a> {
    pub name: &'a ast::ObjectName,
    pub alias: &'a Option<ast::TableAlias>,
    /// Present if it is a function.
    pub arguments: Option<&'a [ast::FunctionArg]>,
    pub with_ordinality: bool,
}

impl NamedFactor<'_> {
    /// Whether it has nothing that the target of a change may not.
    pub fn is_target(&self) -> bool {
        let names_columns = self.alias.as_ref().is_some_and(|alias| !alias.columns.is_empty());
        self.arguments.is_none() && !self.with_ordinality && !names_columns
    }

    pub fn of(factor: &TableFactor) -> Option<NamedFactor<'_>> {
        match factor {
            TableFactor::Table {
                name,
                alias,
                args,
                with_ordinality,
                with_hints,
                partitions,
                index_directives,
                version: None,
                json_path: None,
                sample: None,
                // No table has descendants, so ONLY changes nothing.
                inheritance: _,
            } if with_hints.is_empty() && partitions.is_empty() && index_directives.is_empty() => {
                let arguments = args.as_ref().map(|list| &list.args[..]);
                Some(NamedFactor { name, alias, arguments, with_ordinality: *with_ordinality })
            }
            _ => None,
        }
    }
}
