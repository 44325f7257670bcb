//! Which words are keywords, and where each may serve as a name.

use std::sync::LazyLock;

use foldhash::fast::FixedState;

/// How PostgreSQL restricts a word. Words without a class are names everywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Never a name, except after AS or a dot.
    Reserved,
    /// A function or a type may have this name, but not a table or a column.
    FunctionOnly,
    /// A name anywhere, but as a column's label only after AS.
    NeedsAs,
    /// A keyword only in other dialects, whose syntax `sqlparser` would otherwise let through.
    Foreign,
}

const RESERVED: &str = "all analyse analyze and any array as asc asymmetric both case cast check collate column \
    constraint create current_catalog current_date current_role current_time current_timestamp current_user \
    default deferrable desc distinct do else end except false fetch for foreign from grant group having in \
    initially intersect into lateral leading limit localtime localtimestamp not null offset on only or order \
    placing primary references returning select session_user some symmetric table then to trailing true union \
    unique user using variadic when where window with";

const FUNCTION_ONLY: &str = "authorization binary collation concurrently cross current_schema freeze full ilike \
    inner is isnull join left like natural notnull outer overlaps right similar tablesample verbose";

const NEEDS_AS: &str = "char character day filter hour minute month over precision second varying within \
    without year";

const FOREIGN: &str = "anti apply asof auto_increment autoincrement ceil change charset clone connect convert \
    datetime describe distribute div duplicate engine floor fulltext glob ignore interpolate json_table \
    match_recognize member minus modify openjson overwrite percent pivot prewhere qualify regexp respect rlike \
    safe_cast sample semantic_view semi separator settings signed sort spatial straight_join struct substr top \
    try_cast try_convert unnest unpivot unsigned xor zerofill \
    box circle line lseg path point polygon";

static CLASSES: LazyLock<std::collections::HashMap<&str, Class, FixedState>> = LazyLock::new(|| {
    let lists = [
        (RESERVED, Class::Reserved),
        (FUNCTION_ONLY, Class::FunctionOnly),
        (NEEDS_AS, Class::NeedsAs),
        (FOREIGN, Class::Foreign),
    ];
    lists
        .into_iter()
        .flat_map(|(list, class)| list.split_whitespace().map(move |word| (word, class)))
        .collect()
});

/// The class of an unquoted word in lower case.
pub fn class(word: &str) -> Option<Class> {
    CLASSES.get(word).copied()
}

/// Whether an unquoted word may name a table or a column.
pub fn is_name(word: &str) -> bool {
    !matches!(class(word), Some(Class::Reserved | Class::FunctionOnly))
}

/// Whether an unquoted word may label a column of a select list without AS: all may that could not also
/// continue the expression or begin the next clause.
pub fn is_bare_label(word: &str) -> bool {
    const CONTINUING: &str = "array as create except fetch for from grant group having intersect into isnull \
        limit notnull offset on order overlaps returning to union where window with";
    match class(word) {
        None | Some(Class::Foreign) => true,
        Some(Class::NeedsAs) => false,
        Some(Class::Reserved | Class::FunctionOnly) => !CONTINUING.split(' ').any(|listed| listed == word),
    }
}
