//! PostgreSQL's functions and operators that Quire lacks, so that calling one gives 0A000 and not the
//! 42883 of a misspelling. Its internal support functions, such as `int4pl`, are not listed.

use crate::types::Type;

/// Whole families, by how their names start.
const PREFIXES: &str = "\
    array_ brin_ col_ covar_ enum_ gin_ has_ inet_ json_ jsonb_ lo_ obj_ percentile_ pg_ regr_ shobj_ \
    to_reg ts_ txid_ xml xpath";

const FUNCTIONS: &str = "\
    abbrev acldefault aclexplode acosd area asind atan2d atand bit bool bound_box box bpchar broadcast \
    cardinality center circle convert corr cosd cotd cume_dist current_query current_schemas current_time \
    datemultirange daterange dense_rank diagonal diameter family first_value float4 float8 format_type \
    gen_random_uuid generate_subscripts get_current_ts_config grouping hashtext hashtextextended height \
    host hostmask int2 int4 int4multirange int4range int8 int8multirange int8range interval is_normalized \
    isclosed isempty isopen lag last_value lead line lower_inc lower_inf lseg macaddr8_set7bit makeaclitem \
    masklen mode money multirange mxid_age name netmask network normalize npoints nth_value ntile numeric \
    nummultirange numnode numrange oid overlaps parse_ident path pclose percent_rank phraseto_tsquery \
    plainto_tsquery point polygon popen query_to_xml querytree radius range_agg range_intersect_agg \
    range_merge rank regexp_match regexp_matches regexp_split_to_array row_number row_security_active \
    row_to_json set_masklen setseed setweight sind slope string_to_array string_to_table strip \
    table_to_xml tand text time timeofday timestamp timestamptz timetz to_ascii to_json to_jsonb to_number \
    to_tsquery to_tsvector trim_array tsmultirange tsquery_phrase tsrange tstzmultirange tstzrange \
    tsvector_to_array unistr unnest upper_inc upper_inf varchar websearch_to_tsquery width";

/// Functions of the `quire` schema that belong to features it lacks.
const QUIRE_FUNCTIONS: &str =
    "committed position promote remove_node saga_abort saga_commit saga_step wait_for";

/// Operators on types that Quire has.
const OPERATORS: &str = "@@ ~<~ ~<=~ ~>=~ ~>~";

/// Operators on types that it lacks, which only an untyped literal could have been meant as.
const FOREIGN_OPERATORS: &str = "!! ## #- #> #>> && &< &> -> ->> -|- <-> <<= <@ >>= ? ?& ?| @> @? ~=";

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
    lists(OPERATORS, symbol)
        || arguments.contains(&Type::Regclass)
        || (lists(FOREIGN_OPERATORS, symbol) && arguments.contains(&Type::Unknown))
}
