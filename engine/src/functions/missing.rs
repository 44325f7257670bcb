//! PostgreSQL's functions and operators that Quire lacks, so that calling one gives 0A000 and not the
//! 42883 of a misspelling. Its internal support functions, such as `int4pl`, are not listed.

use crate::types::Type;

/// Whole families, by how their names start.
const PREFIXES: &str = "brin_ gin_ has_ inet_ jsonb_path_ lo_ pg_ to_reg ts_ txid_ xml xpath";

const FUNCTIONS: &str = "\
    area array_to_tsvector bit bound_box box center circle convert current_query \
    datemultirange daterange diagonal diameter get_current_ts_config height \
    int4multirange int4range int8multirange int8range is_normalized isclosed isempty isopen \
    json_to_tsvector jsonb_to_tsvector line lower_inc lower_inf lseg macaddr8_set7bit makeaclitem \
    money multirange mxid_age normalize npoints nummultirange numnode numrange path pclose \
    phraseto_tsquery plainto_tsquery point polygon popen query_to_xml querytree radius range_agg \
    range_intersect_agg range_merge row_security_active setseed setweight slope strip \
    table_to_xml timeofday to_ascii to_tsquery to_tsvector tsmultirange tsquery tsquery_phrase tsrange \
    tstzmultirange tstzrange tsvector_to_array upper_inc upper_inf websearch_to_tsquery width";

/// Functions of the `quire` schema that belong to features it lacks.
const QUIRE_FUNCTIONS: &str =
    "committed position promote remove_node saga_abort saga_commit saga_step wait_for";

/// Operators on types that Quire has.
const OPERATORS: &str = "@@ ~<~ ~<=~ ~>=~ ~>~";

/// Operators on types that it lacks, which only an untyped literal could have been meant as.
const FOREIGN_OPERATORS: &str = "!! ## &< &> -|- <-> ~=";

fn lists(list: &str, name: &str) -> bool {
    list.split(' ').any(|listed| listed == name)
}

pub(super) fn is_function(schema: &str, name: &str) -> bool {
    match schema {
        "pg_catalog" => {
            super::registry::overloads(name).is_empty()
                && (lists(FUNCTIONS, name) || PREFIXES.split(' ').any(|prefix| name.starts_with(prefix)))
        }
        "quire" => lists(QUIRE_FUNCTIONS, name),
        _ => false,
    }
}

pub(super) fn is_operator(symbol: &str, arguments: &[Type]) -> bool {
    lists(OPERATORS, symbol) || (lists(FOREIGN_OPERATORS, symbol) && arguments.contains(&Type::Unknown))
}
