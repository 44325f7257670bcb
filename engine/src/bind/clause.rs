//! The places where an expression may stand, and what each allows.

use super::FrameUnits;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Clause {
    #[default]
    Select,
    From,
    FromFunction,
    JoinOn,
    Where,
    GroupBy,
    Having,
    OrderBy,
    DistinctOn,
    Filter,
    /// PARTITION BY or ORDER BY of a window.
    Window,
    /// An offset of a window's frame.
    Frame(FrameUnits),
    Limit,
    Offset,
    Values,
    UpdateSet,
    MergeWhen,
    Returning,
    Default,
    Check,
    CopyWhere,
    IndexExpression,
    IndexPredicate,
    Generated,
    Using,
    Execute,
}

impl Clause {
    /// As in "argument of WHERE must be type boolean".
    pub(super) fn keyword(self) -> &'static str {
        match self {
            Self::JoinOn => "JOIN/ON",
            Self::MergeWhen => "WHEN",
            Self::Check => "CHECK",
            Self::CopyWhere | Self::IndexPredicate => "WHERE",
            other => other.description(),
        }
    }

    /// As in "aggregate functions are not allowed in WHERE".
    pub(super) fn description(self) -> &'static str {
        match self {
            Self::Select => "SELECT",
            Self::From => "FROM clause of their own query level",
            Self::FromFunction => "functions in FROM",
            Self::JoinOn => "JOIN conditions",
            Self::Where => "WHERE",
            Self::GroupBy => "GROUP BY",
            Self::Having => "HAVING",
            Self::OrderBy => "ORDER BY",
            Self::DistinctOn => "DISTINCT ON",
            Self::Filter => "FILTER",
            Self::Window => "window definitions",
            Self::Frame(FrameUnits::Rows) => "window ROWS",
            Self::Frame(FrameUnits::Range) => "window RANGE",
            Self::Frame(FrameUnits::Groups) => "window GROUPS",
            Self::Limit => "LIMIT",
            Self::Offset => "OFFSET",
            Self::Values => "VALUES",
            Self::UpdateSet => "UPDATE",
            Self::MergeWhen => "MERGE WHEN conditions",
            Self::Returning => "RETURNING",
            Self::Default => "DEFAULT expressions",
            Self::Check => "check constraints",
            Self::CopyWhere => "COPY FROM WHERE conditions",
            Self::IndexExpression => "index expressions",
            Self::IndexPredicate => "index predicates",
            Self::Generated => "column generation expressions",
            Self::Using => "transform expressions",
            Self::Execute => "EXECUTE parameters",
        }
    }

    pub(super) fn allows_aggregates(self) -> bool {
        matches!(self, Self::Select | Self::Having | Self::OrderBy | Self::DistinctOn | Self::Window)
    }

    pub(super) fn allows_windows(self) -> bool {
        matches!(self, Self::Select | Self::OrderBy | Self::DistinctOn)
    }

    pub(super) fn allows_sets(self) -> bool {
        self.allows_windows() || matches!(self, Self::FromFunction | Self::GroupBy | Self::Window)
    }

    /// As in "cannot use subquery in check constraint", if none may stand here.
    pub(super) fn refuses_subqueries_as(self) -> Option<&'static str> {
        match self {
            Self::Default => Some("DEFAULT expression"),
            Self::Check => Some("check constraint"),
            Self::CopyWhere => Some("COPY FROM WHERE condition"),
            Self::IndexExpression => Some("index expression"),
            Self::IndexPredicate => Some("index predicate"),
            Self::Generated => Some("column generation expression"),
            Self::Using => Some("transform expression"),
            Self::Execute => Some("EXECUTE parameter"),
            _ => None,
        }
    }
}
