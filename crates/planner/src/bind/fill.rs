//! ORDER BY ... WITH FILL, and INTERPOLATE.

use hothouse_core::{DataType, Header, NamedType, Result, Value, bail, err};
use hothouse_execution::expr::RowExpression;
use hothouse_execution::operators::{Axis, Fill, FillStep, Interpolation, Point};
use hothouse_functions::TypedExpr;
use hothouse_sql::{self as sql, Expr};
use itertools::Itertools;

use super::rows::{Rows, name_of, names_of};
use super::scope::{Place, Scope};
use super::select::Outputs;

impl Scope<'_> {
    /// Every value of `outputs` must be a column by now.
    pub(super) fn fill(
        &mut self,
        rows: &mut Rows,
        outputs: &mut Outputs,
        interpolate: Option<&[sql::Interpolation]>,
    ) -> Result<()> {
        let keys = outputs.order.iter().map(|(key, _)| key);
        let values =
            keys.chain(outputs.columns.iter().map(|column| &column.value)).unique_by(|value| name_of(value));
        let columns: Header =
            values.map(|value| NamedType::new(name_of(value), value.data_type.clone())).collect();
        let unfilled = outputs.order.iter().take_while(|(_, item)| item.fill.is_none()).map(|(key, _)| key);
        let prefix = names_of(unfilled).iter().filter_map(|name| columns.position(name)).collect();
        let mut axes: Vec<Axis> = Vec::new();
        for (position, (key, item)) in outputs.order.iter().enumerate() {
            let Some(fill) = &item.fill else { continue };
            if outputs.order[..position].iter().any(|(earlier, _)| name_of(earlier) == name_of(key)) {
                bail!(
                    InvalidWithFillExpression,
                    "ORDER BY fills {}, by which it has sorted before",
                    item.expr
                );
            }
            axes.push(self.axis(key, item.descending, fill)?);
        }
        let interpolations =
            interpolate.map_or(Ok(Vec::new()), |list| self.interpolations(list, outputs, &columns))?;
        rows.narrow(&columns.iter().map(|column| column.name.clone()).collect_vec())?;
        rows.apply(Fill { columns, prefix, axes, interpolations })
    }

    fn axis(&mut self, key: &TypedExpr, descending: bool, fill: &sql::Fill) -> Result<Axis> {
        let data_type = key.data_type.base();
        if !data_type.is_number() && !data_type.is_temporal() {
            bail!(InvalidWithFillExpression, "WITH FILL needs numbers, dates or times, not {data_type}");
        }
        let from = fill.from.as_ref().map(|from| self.fill_bound(from, data_type)).transpose()?;
        let to = fill.to.as_ref().map(|to| self.fill_bound(to, data_type)).transpose()?;
        if from.zip(to).is_some_and(|(from, to)| if descending { to > from } else { to < from }) {
            bail!(InvalidWithFillExpression, "The TO of WITH FILL comes before its FROM");
        }
        if from.is_some() && fill.staleness.is_some() {
            bail!(InvalidWithFillExpression, "WITH FILL cannot have both FROM and STALENESS");
        }
        let one = Expr::literal(if descending { -1 } else { 1 });
        Ok(Axis {
            column: NamedType::new(name_of(key), key.data_type.clone()),
            descending,
            from,
            to,
            step: self.fill_step(fill.step.as_ref().unwrap_or(&one), key, descending)?,
            staleness: fill
                .staleness
                .as_ref()
                .map(|span| self.fill_step(span, key, descending))
                .transpose()?,
        })
    }

    fn fill_constant(&mut self, expr: &Expr) -> Result<(TypedExpr, Value)> {
        let bound = self.at(Place::Input("WITH FILL"), |scope| scope.bind(expr))?;
        match bound.value().filter(|value| value.as_f64().is_some_and(f64::is_finite)) {
            Some(value) => Ok((bound.retyped(bound.data_type.base().clone()), value)),
            None => bail!(
                InvalidWithFillExpression,
                "WITH FILL needs a constant number, date or time, not {expr}"
            ),
        }
    }

    fn fill_bound(&mut self, expr: &Expr, data_type: &DataType) -> Result<Point> {
        let (bound, value) = self.fill_constant(expr)?;
        if data_type.is_unsigned_integer() && value.as_f64().is_some_and(|number| number < 0.0) {
            bail!(
                InvalidWithFillExpression,
                "The bound {expr} of WITH FILL is negative, but the column is {data_type}"
            );
        }
        let point = match value.as_i128() {
            _ if data_type.is_date() && bound.data_type.is_temporal() && !bound.data_type.is_date() => None,
            // An exclusive bound may lie just outside the type.
            Some(number) if data_type.is_integer() => Some(Point::Whole(number)),
            None if data_type.is_integer() => None,
            _ if bound.data_type.is_temporal() && !data_type.is_temporal() => None,
            _ => self.cast(bound, data_type)?.value().as_ref().and_then(Point::from_value),
        };
        point
            .ok_or_else(|| err!(InvalidWithFillExpression, "The bound {expr} of WITH FILL is no {data_type}"))
    }

    fn fill_step(&mut self, expr: &Expr, key: &TypedExpr, descending: bool) -> Result<FillStep> {
        let (step, value) = self.fill_constant(expr)?;
        let size = value.as_f64().unwrap_or_default();
        if size == 0.0 || (size < 0.0) != descending {
            bail!(
                InvalidWithFillExpression,
                "The step {expr} of WITH FILL does not go in the direction of the sort"
            );
        }
        let data_type = key.data_type.base();
        let point = match (data_type, &step.data_type) {
            (_, DataType::Interval(_)) if data_type.is_temporal() => {
                let header = vec![NamedType::new(name_of(key), key.data_type.clone())].into();
                let next = self.cast(self.call("plus", vec![key.clone(), step])?, &key.data_type)?;
                return RowExpression::new(&header, next).map(FillStep::Calendar);
            }
            (_, other) if !other.is_number() => None,
            (DataType::Float32 | DataType::Float64, _) => Some(Point::Float(size)),
            (DataType::Decimal { scale, .. } | DataType::DateTime64 { scale, .. }, _) => {
                let units = self.cast(step, &DataType::Decimal { precision: 38, scale: *scale })?;
                units.value().as_ref().and_then(Point::from_value)
            }
            _ => value.as_i128().map(Point::Whole),
        };
        point.map(FillStep::By).ok_or_else(|| {
            err!(InvalidWithFillExpression, "The step {expr} of WITH FILL does not suit {data_type}")
        })
    }

    fn interpolations(
        &self,
        list: &[sql::Interpolation],
        outputs: &Outputs,
        columns: &Header,
    ) -> Result<Vec<Interpolation>> {
        let is_key = |value: &TypedExpr| outputs.order.iter().any(|(key, _)| key.expr == value.expr);
        let all = outputs.columns.iter().filter(|column| list.is_empty() && !is_key(&column.value));
        let all =
            all.map(|column| sql::Interpolation { column: column.name.clone(), expr: None }).collect_vec();
        let mut scope = Scope::over(self.binder, self.environment.clone(), outputs.columns.clone());
        let mut interpolations = Vec::new();
        for item in list.iter().chain(&all) {
            let name = Expr::identifier(&item.column);
            let target = scope.bind(&name)?;
            let column =
                columns.position(&name_of(&target)).filter(|_| !is_key(&target)).ok_or_else(|| {
                    err!(
                        InvalidWithFillExpression,
                        "INTERPOLATE needs a result column outside ORDER BY, not {name}"
                    )
                })?;
            let value = scope.bind_alone(item.expr.as_ref().unwrap_or(&name), Some(&target.data_type))?;
            interpolations.push(Interpolation { column, value: RowExpression::new(columns, value)? });
        }
        Ok(interpolations)
    }
}
