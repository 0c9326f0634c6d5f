//! Joins of every kind and strictness.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, lit, when};
use hothouse_core::settings::JoinStrictness as DefaultStrictness;
use hothouse_core::{DataType, Error, Result, bail};
use hothouse_execution::operators::{self, AsofJoin, KeepOrder, LimitBy, SizeLimit};
use hothouse_functions::TypedExpr;
use hothouse_sql::{Join, JoinConstraint, JoinKind, JoinStrictness};

use super::Named;
use super::join_keys::JoinKeys;
use super::rows::{JoinSpec, Rows, name_of, names_of, project};
use super::scope::Scope;

impl Scope<'_> {
    /// With `has_where`, a cross join may turn out to be a join on keys.
    pub(super) fn join(&mut self, rows: &mut Rows, join: &Join, has_where: bool) -> Result<()> {
        let strictness = self.strictness(join)?;
        let left_columns = 0..self.sources.columns.len();
        let mut right = self.add_table(&join.table, true, true)?;
        let right_columns = left_columns.end..self.sources.columns.len();
        let mut left = Rows { totals: rows.totals.take(), ..std::mem::take(&mut rows.plan).into() };
        right.limit_size(SizeLimit::of_join(self.settings()))?;
        // A constant must become a column, so that it can be NULL or the default in unmatched rows.
        for (side, columns) in [(&mut left, &left_columns), (&mut right, &right_columns)] {
            side.compute(
                self.binder,
                self.sources.columns[columns.clone()].iter_mut().map(|column| &mut column.value),
            )?;
        }
        let mut keys =
            self.join_keys(&join.constraint, [&left, &right], strictness == JoinStrictness::Asof)?;
        if join.kind == JoinKind::Paste {
            keys.pairs.push((self.number_rows(&mut left)?, self.number_rows(&mut right)?));
        }
        left.compute(self.binder, keys.pairs.iter_mut().map(|pair| &mut pair.0))?;
        right.compute(self.binder, keys.pairs.iter_mut().map(|pair| &mut pair.1))?;

        let padding = if strictness == JoinStrictness::Semi { JoinKind::Inner } else { join.kind };
        let totals = self.joined_totals([&mut left, &mut right], &keys, padding)?;
        if strictness == JoinStrictness::All && join.strictness == Some(JoinStrictness::Any) {
            right.apply(LimitBy::first(names_of(keys.pairs.iter().map(|pair| &pair.1))))?;
        }
        *rows = match join.kind {
            _ if strictness == JoinStrictness::Asof => asof_join(left, right, join.kind, &keys)?,
            // Build on the left: DataFusion's cross join loops over the build side outermost, which sets the order.
            JoinKind::Cross if !has_where => {
                self.join_sides(right, left, JoinType::Inner, strictness, &keys, true)?
            }
            JoinKind::Inner if strictness == JoinStrictness::Semi => {
                self.join_sides(left, right, JoinType::Left, strictness, &keys, false)?
            }
            JoinKind::Right => self.join_sides(right, left, JoinType::Left, strictness, &keys, true)?,
            JoinKind::Left => self.join_sides(left, right, JoinType::Left, strictness, &keys, false)?,
            JoinKind::Full => self.join_sides(left, right, JoinType::Full, strictness, &keys, false)?,
            _ => self.join_sides(left, right, JoinType::Inner, strictness, &keys, false)?,
        };
        rows.totals = totals;
        let merged = self.merge_keys(&keys, join.kind)?;
        if strictness != JoinStrictness::Semi {
            if matches!(join.kind, JoinKind::Right | JoinKind::Full) {
                self.fill_unmatched(rows, left_columns)?;
            }
            if matches!(join.kind, JoinKind::Left | JoinKind::Full) {
                self.fill_unmatched(rows, right_columns)?;
            }
        }
        self.sources.columns.splice(0..0, merged.into_iter().map(Into::into));
        rows.compute(self.binder, self.sources.columns.iter_mut().map(|column| &mut column.value))
    }

    /// The totals of both sides in one row. A side that has none is filled as if it had no match.
    fn joined_totals(
        &self,
        sides: [&mut Rows; 2],
        keys: &JoinKeys,
        kind: JoinKind,
    ) -> Result<Option<LogicalPlan>> {
        if sides.iter().all(|side| side.totals.is_none()) {
            return Ok(None);
        }
        let pairs = keys.pairs.iter().flat_map(|pair| [&pair.0, &pair.1]);
        let values: Vec<_> = self.sources.columns.iter().map(|column| &column.value).chain(pairs).collect();
        let row = |side: &mut Rows, is_padded: bool| {
            let mut blanks = Vec::new();
            for field in side.plan.schema().fields() {
                let blank = match values.iter().find(|value| !is_padded && name_of(value) == *field.name()) {
                    Some(value) => TypedExpr::default_of(value.data_type.clone())?.expr,
                    None => lit(ScalarValue::try_from(field.data_type())?),
                };
                blanks.push(blank.alias(field.name()));
            }
            side.totals.take().map_or_else(|| project(Rows::one()?.plan, blanks), Ok)
        };
        let [left, right] = sides;
        let left = row(left, matches!(kind, JoinKind::Right | JoinKind::Full))?;
        let right = row(right, matches!(kind, JoinKind::Left | JoinKind::Full))?;
        Ok(Some(LogicalPlanBuilder::from(left).cross_join(right)?.build()?))
    }

    fn strictness(&self, join: &Join) -> Result<JoinStrictness> {
        let strictness = match (join.strictness, self.settings().join_default_strictness) {
            _ if matches!(join.kind, JoinKind::Cross | JoinKind::Paste) => JoinStrictness::All,
            (Some(strictness), _) => strictness,
            (None, DefaultStrictness::All) => JoinStrictness::All,
            (None, DefaultStrictness::Any) => JoinStrictness::Any,
            (None, DefaultStrictness::Unset) => {
                bail!(ExpectedAllOrAny, "JOIN needs ANY or ALL, as join_default_strictness is empty")
            }
        };
        let keeps_left_rows = self.settings().any_join_distinct_right_table_keys;
        match (strictness, join.kind) {
            (JoinStrictness::Any, JoinKind::Inner) if keeps_left_rows => Ok(JoinStrictness::Semi),
            // The right side keeps one row for each key, and then joins as with ALL.
            (JoinStrictness::Any, JoinKind::Right | JoinKind::Full)
                if keeps_left_rows
                    && matches!(join.constraint, JoinConstraint::Using(_))
                    && join.strictness.is_some() =>
            {
                Ok(JoinStrictness::All)
            }
            (JoinStrictness::Any, JoinKind::Right) if keeps_left_rows => {
                Err(Error::unsupported("ANY RIGHT JOIN ON, with any_join_distinct_right_table_keys,"))
            }
            (JoinStrictness::All, _) | (_, JoinKind::Left) => Ok(strictness),
            (JoinStrictness::Any | JoinStrictness::Asof, JoinKind::Inner) => Ok(strictness),
            (JoinStrictness::Any | JoinStrictness::Semi | JoinStrictness::Anti, JoinKind::Right) => {
                Ok(strictness)
            }
            (_, kind) => Err(Error::unsupported(format!("{strictness:?} {kind:?} JOIN").to_uppercase())),
        }
    }

    pub(super) fn number_rows(&self, rows: &mut Rows) -> Result<TypedExpr> {
        let number = self.binder.new_column("row", DataType::UInt64);
        rows.apply(LimitBy::numbered(Vec::new(), name_of(&number)))?;
        Ok(number)
    }

    /// Joins the probe side `probe` with the build side `build`. For `kind`, `probe` is the left side. For `keys`
    /// it is the left side too, unless `is_mirrored`.
    fn join_sides(
        &self,
        mut probe: Rows,
        mut build: Rows,
        kind: JoinType,
        strictness: JoinStrictness,
        keys: &JoinKeys,
        is_mirrored: bool,
    ) -> Result<Rows> {
        let pairs: Vec<_> =
            keys.pairs.iter().cloned().map(|(a, b)| if is_mirrored { (b, a) } else { (a, b) }).collect();
        let (probe_keys, build_keys) =
            (names_of(pairs.iter().map(|pair| &pair.0)), names_of(pairs.iter().map(|pair| &pair.1)));
        // Only the first match is kept for each distinct value of these columns.
        let mut one_match_for = None;
        if matches!(strictness, JoinStrictness::Any | JoinStrictness::Semi) {
            if self.settings().join_any_take_last_row {
                let last_first = vec![self.number_rows(&mut build)?.expr.sort(false, false)];
                build.then(|plan| Ok(LogicalPlanBuilder::from(plan).sort(last_first.clone())?.build()?))?;
                build.apply(KeepOrder(last_first))?;
            }
            if keys.filter.is_empty() {
                build.apply(LimitBy::first(build_keys))?;
            }
            if kind == JoinType::Inner && !probe_keys.is_empty() {
                one_match_for = Some(probe_keys);
            } else if !keys.filter.is_empty() {
                one_match_for = Some(vec![name_of(&self.number_rows(&mut probe)?)]);
            }
        }
        let kind = match strictness {
            JoinStrictness::Semi => JoinType::Inner,
            JoinStrictness::Anti => JoinType::LeftAnti,
            _ => kind,
        };
        let filter = conjunction(keys.filter.iter().cloned());
        let (mut nulls_match, mut pairs) = (keys.nulls_match && !pairs.is_empty(), pairs);
        // DataFusion merges inner joins and the equalities above them, and then has one rule for NULL in all.
        if nulls_match
            && kind == JoinType::Inner
            && pairs.iter().all(|pair| !pair.0.data_type.base().is_dynamic())
        {
            (pairs, nulls_match) = (self.without_nulls(pairs)?, false);
            probe.compute(self.binder, pairs.iter_mut().map(|pair| &mut pair.0))?;
            build.compute(self.binder, pairs.iter_mut().map(|pair| &mut pair.1))?;
        }
        probe.join(build, JoinSpec { kind, nulls_match, keys: pairs, filter })?;
        one_match_for.map_or(Ok(()), |columns| probe.apply(LimitBy::first(columns)))?;
        Ok(probe)
    }

    /// Keys that are never NULL, and are equal where these are not distinct.
    fn without_nulls(&self, pairs: Vec<(TypedExpr, TypedExpr)>) -> Result<Vec<(TypedExpr, TypedExpr)>> {
        let parts = |key: TypedExpr| {
            let default = TypedExpr::default_of(key.data_type.base().clone())?;
            Result::<_>::Ok([
                self.call("isNull", vec![key.clone()])?,
                self.call("ifNull", vec![key, default])?,
            ])
        };
        let mut plain = Vec::new();
        for (own, other) in pairs {
            match own.data_type.is_null() || other.data_type.is_null() {
                true => plain.push((self.call("isNull", vec![own])?, self.call("isNull", vec![other])?)),
                false if !own.data_type.is_nullable() && !other.data_type.is_nullable() => {
                    plain.push((own, other))
                }
                false => plain.extend(parts(own)?.into_iter().zip(parts(other)?)),
            }
        }
        Ok(plain)
    }

    /// The merged columns of USING. Each takes its value from whichever side has the row.
    fn merge_keys(&mut self, keys: &JoinKeys, kind: JoinKind) -> Result<Vec<Named>> {
        let mut merged = Vec::new();
        for ((name, left_index, right_index), (left, right)) in keys.merged.iter().zip(&keys.pairs) {
            let Some(left_index) = *left_index else { continue };
            let data_type = hothouse_core::common_type(&[left.data_type.clone(), right.data_type.clone()])?;
            for (index, value) in [(left_index, left), (*right_index, right)] {
                self.sources.columns[index].value = value.retyped(data_type.clone());
                self.sources.columns[index].is_merged = true;
            }
            self.sources.columns[left_index].is_shadowed |= kind == JoinKind::Right;
            let value = match kind {
                JoinKind::Right => right.retyped(data_type),
                JoinKind::Full => TypedExpr::new(
                    when(left.expr.clone().is_null(), right.expr.clone()).otherwise(left.expr.clone())?,
                    data_type.nullable_if(self.settings().join_use_nulls),
                ),
                _ => left.retyped(data_type),
            };
            merged.push(Named { name: name.clone(), value });
        }
        Ok(merged)
    }

    /// Gives these columns their default value in unmatched rows, or NULL under `join_use_nulls`.
    fn fill_unmatched(&mut self, rows: &Rows, columns: Range<usize>) -> Result<()> {
        let use_nulls = self.settings().join_use_nulls;
        for value in self.sources.columns[columns].iter_mut().map(|column| &mut column.value) {
            let default = TypedExpr::default_of(value.data_type.nullable_if(use_nulls))?;
            *value = match () {
                // An anti join has no columns of the other side.
                () if !rows.covers(&value.expr) => default,
                () if default.data_type.is_nullable() => value.retyped(default.data_type),
                () => {
                    let filled =
                        when(value.expr.clone().is_null(), default.expr).otherwise(value.expr.clone());
                    TypedExpr::new(filled?, default.data_type)
                }
            };
        }
        Ok(())
    }
}

fn asof_join(left: Rows, right: Rows, kind: JoinKind, keys: &JoinKeys) -> Result<Rows> {
    let Some(inequality) = keys.asof.filter(|_| keys.filter.is_empty()) else {
        bail!(
            InvalidJoinOnExpression,
            "ASOF JOIN needs equalities and exactly one of <, <=, > and >= between its sides"
        );
    };
    if keys.pairs.len() < 2 {
        return Err(Error::unsupported("ASOF JOIN without an equality"));
    }
    let operator = AsofJoin {
        left_keys: keys.pairs.iter().map(|pair| name_of(&pair.0)).collect(),
        right_keys: keys.pairs.iter().map(|pair| name_of(&pair.1)).collect(),
        looks_ahead: inequality.right_is_greater,
        allows_equal: inequality.allows_equal,
        keeps_unmatched: kind == JoinKind::Left,
    };
    Ok(operators::apply(Arc::new(operator), vec![left.plan, right.plan])?.into())
}
