//! Bound conditions as SQL for another server. What could mean something else there is left out, since every condition
//! is applied here again.

use datafusion::logical_expr::{Expr, Operator};
use hothouse_core::quoting::{quote, quote_string};
use hothouse_core::{DataType, TimeZone, Value, column};
use hothouse_formats::FormatOptions;
use hothouse_formats::text::to_strings;
use hothouse_functions::{KernelFacts, kernel_facts};
use hothouse_planner::TableColumn;
use itertools::Itertools;

/// A longer one would exceed the other server's `max_query_size`.
const MAX_BYTES: usize = 64 << 10;

/// Those that every ClickHouse has, and whose results no setting changes.
const FUNCTIONS: &str = "equals notEquals less lessOrEquals greater greaterOrEquals like notLike match startsWith \
    endsWith has empty notEmpty length lower upper plus minus multiply modulo intDiv bitAnd cityHash64 sipHash64 \
    intHash32 intHash64 toYYYYMM toYYYYMMDD toYear toMonth toDayOfMonth toHour toMonday toStartOfYear \
    toStartOfMonth toStartOfDay toStartOfHour toUnixTimestamp";

pub fn as_sql(condition: &Expr, columns: &[TableColumn], time_zone: TimeZone) -> Option<String> {
    Some(Printer { columns, time_zone }.print(condition)?.0).filter(|sql| sql.len() <= MAX_BYTES)
}

struct Printer<'a> {
    columns: &'a [TableColumn],
    /// That of the other server.
    time_zone: TimeZone,
}

impl Printer<'_> {
    fn print(&self, expr: &Expr) -> Option<(String, DataType)> {
        let sql = match expr {
            Expr::Alias(alias) => return self.print(&alias.expr),
            Expr::Column(own) => {
                let column = self.columns.iter().find(|column| column.name == own.name)?;
                return Some((quote(own.name.as_bytes(), '`'), column.data_type.base().clone()));
            }
            // The binder widens a number to compare it, and turns a Bool into a UInt8 and back.
            Expr::Cast(cast) => {
                let ((sql, from), to) = (self.print(&cast.expr)?, cast.field.data_type());
                let to = match to.primitive_width() {
                    Some(width) if to.is_integer() => DataType::integer(to.is_signed_integer(), width),
                    None if from == DataType::Bool || from == DataType::UInt8 => {
                        return Some((sql, DataType::Bool));
                    }
                    _ => return None,
                };
                let is_wider = from.is_integer()
                    && from.fixed_size() < to.fixed_size()
                    && (to.is_signed_integer() || from.is_unsigned_integer());
                return (from == DataType::Bool || is_wider).then_some((sql, to));
            }
            Expr::Not(inner) => format!("not({})", self.print(inner)?.0),
            Expr::IsNull(inner) => format!("isNull({})", self.print(inner)?.0),
            Expr::IsNotNull(inner) => format!("isNotNull({})", self.print(inner)?.0),
            Expr::BinaryExpr(own) if matches!(own.op, Operator::And | Operator::Or) => {
                format!("({} {} {})", self.print(&own.left)?.0, own.op, self.print(&own.right)?.0)
            }
            Expr::BinaryExpr(own) => {
                use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
                let (operand, op, other) = match own.left.as_literal() {
                    Some(_) => (&own.right, own.op.swap()?, &own.left),
                    None => (&own.left, own.op, &own.right),
                };
                let (sql, data_type) =
                    self.print(operand).filter(|_| [Eq, NotEq, Lt, LtEq, Gt, GtEq].contains(&op))?;
                let other = constant(other, &data_type)
                    .or_else(|| Some(self.print(other).filter(|own| own.1 == data_type)?.0))?;
                format!("({sql} {op} {other})")
            }
            Expr::InList(own) => {
                let (sql, data_type) = self.print(&own.expr)?;
                let items: Vec<_> =
                    own.list.iter().map(|item| constant(item, &data_type)).collect::<Option<_>>()?;
                format!("({sql} {}IN ({}))", if own.negated { "NOT " } else { "" }, items.join(", "))
            }
            _ => return self.call(&kernel_facts(expr)?),
        };
        Some((sql, DataType::Bool))
    }

    fn call(&self, facts: &KernelFacts) -> Option<(String, DataType)> {
        if let (Some([lows, highs]), "in", [operand]) = (facts.true_within, facts.function, facts.arguments) {
            let (sql, data_type) = self
                .print(operand)
                .filter(|(_, own)| lows == highs && *lows.data_type() == own.to_arrow())?;
            let items =
                (0..lows.len()).map(|row| literal(&column::value_at(&data_type, lows, row), &data_type));
            let items = items
                .collect::<Option<Vec<_>>>()
                .filter(|items| !items.is_empty() && !facts.call[0].0.is_nullable())?;
            return Some((format!("({sql} IN ({}))", items.join(", ")), DataType::Bool));
        }
        let function = match (facts.function, facts.call, facts.result.base()) {
            ("CAST", [(from, _)], DataType::Date) if matches!(from.base(), DataType::DateTime(_)) => "toDate",
            _ => FUNCTIONS.split(' ').find(|name| *name == facts.function)?,
        };
        let mut varying = facts.arguments.iter().filter(|argument| argument.as_literal().is_none());
        let argument = |(data_type, value): &(DataType, Option<Value>)| match value {
            Some(value) => literal(value, data_type.base()),
            None => {
                let (sql, own) = self.print(varying.next()?).filter(|(_, own)| own == data_type.base())?;
                let lacks_zone =
                    own.is_date_time() && own.time_zone().is_none() && facts.time_zone != self.time_zone;
                Some(if lacks_zone { format!("toTimeZone({sql}, '{}')", facts.time_zone) } else { sql })
            }
        };
        let arguments: Vec<_> = facts.call.iter().map(argument).collect::<Option<_>>()?;
        // A date or a text becomes a time in a server's own zone.
        let mut are_times = facts.call.iter().map(|(own, _)| own.base().is_date_time());
        let deals_in_times = function == "toUnixTimestamp"
            || facts.result.base().is_date_time()
            || are_times.clone().any(|is_time| is_time);
        let reads_zone = deals_in_times && are_times.any(|is_time| !is_time);
        (facts.time_zone == self.time_zone || !reads_zone)
            .then(|| (format!("{function}({})", arguments.iter().join(", ")), facts.result.base().clone()))
    }
}

fn constant(expr: &Expr, data_type: &DataType) -> Option<String> {
    let array =
        expr.as_literal()?.to_array().ok().filter(|array| *array.data_type() == data_type.to_arrow())?;
    literal(&column::value_at(data_type, &array, 0), data_type)
}

fn literal(value: &Value, data_type: &DataType) -> Option<String> {
    let text = |data_type: &DataType| {
        let values = column::from_values(data_type, std::slice::from_ref(value)).ok()?;
        let texts = to_strings(data_type, &values, FormatOptions::stored());
        Some(quote_string(column::value_at(&DataType::String, &texts, 0).as_bytes()?))
    };
    Some(match *data_type {
        _ if value.is_null() || data_type.is_wide() => return None,
        DataType::Bool => value.as_u64()?.to_string(),
        DataType::String => quote_string(value.as_bytes()?),
        DataType::DateTime(_) => format!("toDateTime({value})"),
        DataType::DateTime64 { scale, .. } => {
            format!(
                "toDateTime64({}, {scale}, 'UTC')",
                text(&DataType::DateTime64 { scale, zone: Some(TimeZone::UTC) })?
            )
        }
        _ if data_type.is_integer() => format!("to{data_type}({value})"),
        _ if data_type.as_enum().is_some() => {
            quote_string(data_type.as_enum()?.name_of(value.as_i64()?.try_into().ok()?)?)
        }
        // ClickHouse reads a literal exactly, but may round a string's last digit otherwise.
        DataType::Float64 => format!("toFloat64({})", text(data_type)?.trim_matches('\'')),
        DataType::Date | DataType::Date32 | DataType::Uuid | DataType::IPv4 | DataType::IPv6 => {
            format!("to{data_type}({})", text(data_type)?)
        }
        DataType::Decimal { .. } => format!("CAST({} AS {data_type})", text(data_type)?),
        _ => return None,
    })
}
