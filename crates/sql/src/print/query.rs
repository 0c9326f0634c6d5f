//! SELECT and its clauses.

use std::fmt::{self, Display, Formatter};

use super::expr::enclosed;
use super::style::Style;
use super::{Name, Text, clause, flag, gap, indented, joined, list, list_clause, optional, optional_names};
use crate::{
    FromClause, FromItem, GroupBy, Interpolation, Join, JoinConstraint, JoinKind, JoinStrictness, LimitBy,
    OrderByItem, Query, QueryBody, Select, SetMode, SetOperator, SettingChange, TableFunctionCall, TablePath,
    TableReference, TableSource, WithItem,
};

impl Display for Query {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        crate::with_stack(|| match &self.body {
            QueryBody::Select(select) => {
                Style { has_lines: f.alternate(), ..Style::current() }.during(|| select.fmt(f))
            }
            QueryBody::SetOperation { operator, mode, left, right } => {
                let is_same = matches!(&left.body, QueryBody::SetOperation { operator: inner, .. } if inner == operator);
                if is_same { left.fmt(f) } else { set_operand(left, f) }?;
                let operator = match operator {
                    SetOperator::Union => "UNION",
                    SetOperator::Intersect => "INTERSECT",
                    SetOperator::Except => "EXCEPT",
                };
                let mode = mode.map(|mode| if mode == SetMode::All { "ALL" } else { "DISTINCT" });
                write!(f, "{0}{operator}{1}{0}", gap(f), optional(" ", mode))?;
                set_operand(right, f)
            }
        })
    }
}

/// With the gap before it.
fn subquery(f: &mut Formatter<'_>, query: &Query) -> fmt::Result {
    if f.alternate() { write!(f, "\n({}\n)", indented(query)) } else { write!(f, " ({query})") }
}

/// What follows a keyword. A single item stays on its line.
pub(super) fn items(f: &mut Formatter<'_>, items: &[impl Display]) -> fmt::Result {
    if let [only] = items { write!(f, " {only}") } else { one_on_each_line(f, items) }
}

fn one_on_each_line(f: &mut Formatter<'_>, items: &[impl Display]) -> fmt::Result {
    if f.alternate() {
        write!(f, "{}", joined(items.iter().map(indented), ","))
    } else {
        write!(f, " {}", list(items))
    }
}

fn set_operand(query: &Query, f: &mut Formatter<'_>) -> fmt::Result {
    match &query.body {
        // `* EXCEPT WITH` would read as a column transformer.
        QueryBody::Select(select) if select.with.is_empty() && !Style::current().has_calls => query.fmt(f),
        _ if f.alternate() => write!(f, "({}\n)", indented(query)),
        _ => write!(f, "({query})"),
    }
}

impl Display for Select {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if !self.with.is_empty() {
            write!(f, "WITH{}", flag(self.with_recursive, " RECURSIVE"))?;
            one_on_each_line(f, &self.with)?;
            f.write_str(gap(f))?;
        }
        write!(f, "SELECT{}", flag(self.distinct, " DISTINCT"))?;
        items(f, &self.columns)?;
        if let Some(from) = &self.from {
            write!(f, "{}FROM", gap(f))?;
            from.fmt(f)?;
        }
        clause(f, "PREWHERE", self.prewhere.as_ref())?;
        clause(f, "WHERE", self.filter.as_ref())?;
        match &self.group_by {
            Some(GroupBy::Keys(keys)) => write!(f, "{}GROUP BY", gap(f)).and_then(|()| items(f, keys))?,
            Some(GroupBy::Rollup(keys) | GroupBy::Cube(keys)) if f.alternate() && !keys.is_empty() => {
                f.write_str("\nGROUP BY").and_then(|()| items(f, keys))?;
                let is_rollup = matches!(self.group_by, Some(GroupBy::Rollup(_)));
                f.write_str(if is_rollup { "\n    WITH ROLLUP" } else { "\n    WITH CUBE" })?;
            }
            Some(GroupBy::Sets(sets)) if f.alternate() => {
                let sets = sets.iter().map(|keys| format!("\n        ({})", list(keys)));
                write!(f, "\nGROUP BY\n    GROUPING SETS ({})", joined(sets, ","))?;
            }
            other => clause(f, "GROUP BY", other.as_ref())?,
        }
        f.write_str(flag(
            self.with_totals,
            if f.alternate() { "\n    WITH TOTALS" } else { " WITH TOTALS" },
        ))?;
        clause(f, "HAVING", self.having.as_ref())?;
        let windows: Vec<_> =
            self.windows.iter().map(|(name, window)| format!("{} AS {window}", Name(name))).collect();
        list_clause(f, "WINDOW", &windows)?;
        clause(f, "QUALIFY", self.qualify.as_ref())?;
        self.fmt_order_and_limits(f)?;
        list_clause(f, "SETTINGS", &self.settings)
    }
}

impl Select {
    fn fmt_order_and_limits(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.order_by[..] {
            [only] if self.order_by_all => clause(f, "ORDER BY ALL", Some(ordering(only)))?,
            [] => {}
            keys => write!(f, "{}ORDER BY", gap(f)).and_then(|()| items(f, keys))?,
        }
        clause(f, "INTERPOLATE", self.interpolate.as_ref().map(|items| format!("({})", list(items))))?;
        if let Some(limit_by) = &self.limit_by {
            write!(f, "{}LIMIT ", gap(f)).and_then(|()| limit_by.fmt(f))?;
        }
        match (&self.limit, &self.offset) {
            (Some(limit), offset) => {
                let offset = offset.as_ref().map(|offset| format!("{offset}, ")).unwrap_or_default();
                write!(f, "{}LIMIT {offset}{limit}{}", gap(f), flag(self.with_ties, " WITH TIES"))
            }
            (None, offset) => clause(f, "OFFSET", offset.as_ref().map(enclosed)),
        }
    }
}

impl Display for WithItem {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Expression(expr) => expr.fmt(f),
            Self::Table { name, column_aliases, query } => {
                write!(f, "{}{} AS", Name(name), optional_names(column_aliases))?;
                subquery(f, query)
            }
        }
    }
}

impl Display for FromClause {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.table.fmt(f)?;
        self.joins.iter().try_for_each(|item| match item {
            FromItem::Join(join) => f.write_str(gap(f)).and_then(|()| join.fmt(f)),
            FromItem::ArrayJoin { left, arrays } => {
                write!(f, "{}{}ARRAY JOIN", gap(f), flag(*left, "LEFT ")).and_then(|()| items(f, arrays))
            }
        })
    }
}

impl Display for Join {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let strictness = match self.strictness {
            None => "",
            Some(JoinStrictness::All) => "ALL ",
            Some(JoinStrictness::Any) => "ANY ",
            Some(JoinStrictness::Semi) => "SEMI ",
            Some(JoinStrictness::Anti) => "ANTI ",
            Some(JoinStrictness::Asof) => "ASOF ",
        };
        let kind = match self.kind {
            JoinKind::Inner => "INNER",
            JoinKind::Left => "LEFT",
            JoinKind::Right => "RIGHT",
            JoinKind::Full => "FULL OUTER",
            JoinKind::Cross => "CROSS",
            JoinKind::Paste => "PASTE",
        };
        let natural = flag(self.constraint == JoinConstraint::Natural, "NATURAL ");
        write!(f, "{natural}{strictness}{kind} JOIN")?;
        self.table.fmt(f)?;
        match &self.constraint {
            JoinConstraint::On(condition) => write!(f, " ON {condition}"),
            JoinConstraint::Using(keys) => write!(f, " USING ({})", list(keys)),
            JoinConstraint::None | JoinConstraint::Natural => Ok(()),
        }
    }
}

/// With the gap before it.
impl Display for TableReference {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let alias = optional(" AS ", self.alias.as_deref().map(Name));
        let as_of =
            self.as_of.as_ref().map(|own| format!("{} AS OF {}", own.keyword(), enclosed(&own.value)));
        match &self.source {
            TableSource::Subquery(query) => subquery(f, query)?,
            other => write!(f, " {other}")?,
        }
        write!(
            f,
            "{}{alias}{}{}",
            optional(" FOR ", as_of),
            optional_names(&self.column_aliases),
            flag(self.is_final, " FINAL")
        )?;
        self.sample.as_ref().map_or(Ok(()), |sample| {
            write!(
                f,
                " SAMPLE {}{}",
                enclosed(&sample.size),
                optional(" OFFSET ", sample.offset.as_ref().map(enclosed))
            )
        })
    }
}

impl Display for TableSource {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Table(table) => table.fmt(f),
            Self::Function(call) => call.fmt(f),
            Self::Subquery(query) => write!(f, "({query})"),
        }
    }
}

impl Display for TablePath {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.database.iter().try_for_each(|database| write!(f, "{}.", Name(database)))?;
        Name(&self.table).fmt(f)
    }
}

impl Display for TableFunctionCall {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.name.eq_ignore_ascii_case("values") {
            f.write_str(&self.name)
        } else {
            Name(&self.name).fmt(f)
        }?;
        write!(f, "({})", list(&self.arguments))
    }
}

impl Display for GroupBy {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("ALL"),
            Self::AllWith { is_rollup } => {
                write!(f, "ALL WITH {}", if *is_rollup { "ROLLUP" } else { "CUBE" })
            }
            Self::Keys(keys) => list(keys).fmt(f),
            Self::Rollup(keys) => write!(f, "ROLLUP({})", list(keys)),
            Self::Cube(keys) => write!(f, "CUBE({})", list(keys)),
            Self::Sets(sets) => {
                write!(f, "GROUPING SETS ({})", list(sets.iter().map(|keys| format!("({})", list(keys)))))
            }
        }
    }
}

impl Display for OrderByItem {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.expr, ordering(self))
    }
}

/// All of an ORDER BY item that follows its expression.
pub(crate) fn ordering(item: &OrderByItem) -> impl Display {
    fmt::from_fn(move |f| {
        let direction = if item.descending { "DESC" } else { "ASC" };
        let collation = optional(" COLLATE ", item.collation.as_deref().map(Text));
        write!(f, "{direction}{}{collation}", flag(item.nulls_first, " NULLS FIRST"))?;
        let Some(fill) = &item.fill else { return Ok(()) };
        f.write_str(" WITH FILL")?;
        [(" FROM ", &fill.from), (" TO ", &fill.to), (" STEP ", &fill.step), (" STALENESS ", &fill.staleness)]
            .into_iter()
            .try_for_each(|(keyword, bound)| optional(keyword, bound.as_ref().map(enclosed)).fmt(f))
    })
}

impl Display for Interpolation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", Name(&self.column), optional(" AS ", self.expr.as_ref().map(enclosed)))
    }
}

impl Display for LimitBy {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.offset.iter().try_for_each(|offset| write!(f, "{offset}, "))?;
        write!(f, "{} BY", self.limit)?;
        if self.keys.is_empty() { f.write_str(" ALL") } else { items(f, &self.keys) }
    }
}

impl Display for SettingChange {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.value {
            Some(value) => write!(f, "{} = {value}", Name(&self.name)),
            None => write!(f, "{} = DEFAULT", Name(&self.name)),
        }
    }
}
