//! GROUP BY with its modifiers, aggregate functions, and HAVING.

use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr as PlanExpr, LogicalPlan, lit, when};
use hothouse_core::settings::TotalsMode;
use hothouse_core::{DataType, Error, ErrorCode, NamedType, Result, Value, bail, err};
use hothouse_execution::operators::{ArrayJoin, SizeLimit};
use hothouse_functions::{self as functions, AggregateStage, FunctionKind, TypedExpr, at_stage};
use hothouse_sql::{Expr, ExprKind, Function, GroupBy, NullsAction};
use itertools::Itertools;

use super::deferred::node_count;
use super::rows::{JoinSpec, Rows, name_of, names_of};
use super::scope::{Aggregation, GroupingSets, Key, Place, Scope, uses_lambda_parameter};

const MAX_GROUPING_SETS: usize = 4096;

impl GroupingSets {
    fn has_key(&self, key: usize) -> PlanExpr {
        let sets = self.members.iter().positions(|members| members.contains(&key)).map(|set| lit(set as u16));
        self.column.expr.clone().in_list(sets.chain([lit(u16::MAX)]).collect(), false)
    }
}

impl Key {
    /// Whether it is a function of keys that are columns, and so can be computed once for each group.
    fn follows_from(&self, keys: &[Self]) -> bool {
        let columns =
            keys.iter().filter(|key| key.column == key.input).filter_map(|key| key.input.expr.try_as_col());
        let (columns, own) = (columns.collect_vec(), &self.input.expr);
        !columns.is_empty()
            && self.column != self.input
            && !own.is_volatile()
            && own.column_refs().iter().all(|column| columns.contains(column))
    }
}

impl Scope<'_> {
    /// Records the keys, so that expressions bound later refer to them.
    pub(super) fn bind_group_by(&mut self, group_by: &GroupBy, results: &[Expr]) -> Result<()> {
        self.aggregation.is_present = true;
        let lists = match group_by {
            GroupBy::All | GroupBy::AllWith { .. } => vec![self.keys_of_all(results)?],
            GroupBy::Keys(keys) | GroupBy::Rollup(keys) | GroupBy::Cube(keys) => {
                vec![self.key_list(keys, results)?]
            }
            GroupBy::Sets(sets) => {
                sets.iter().map(|keys| self.key_list(keys, results)).collect::<Result<_>>()?
            }
        };
        let mut bound = Vec::new();
        for expr in lists.iter().flatten() {
            bound.push((self.at(Place::Input("GROUP BY"), |scope| scope.bind(expr))?, expr));
        }
        let mut inputs = bound.iter().map(|(input, _)| input.clone()).collect_vec().into_iter();
        // Smaller keys first, since a bigger one may contain them.
        bound.sort_by_cached_key(|(input, _)| node_count(&input.expr));
        let has_sets = !matches!(group_by, GroupBy::All | GroupBy::Keys(_));
        for (input, expr) in bound.into_iter().unique_by(|(input, _)| input.clone()) {
            if input.data_type.holds(DataType::is_dynamic)
                && !self.settings().allow_suspicious_types_in_group_by
            {
                bail!(
                    IllegalColumn,
                    "Cannot group by {expr}, of type {}: cast it, or set allow_suspicious_types_in_group_by",
                    input.data_type
                );
            }
            let pattern = self.at(Place::Result, |scope| scope.bind(expr))?;
            self.add_key(input, pattern, has_sets);
        }
        let position = |input: TypedExpr| self.aggregation.keys.iter().position(|key| key.input == input);
        let lists = lists
            .iter()
            .map(|list| inputs.by_ref().take(list.len()).filter_map(position).collect())
            .collect();
        let column = self.binder.new_column("set", DataType::UInt16);
        let gives_rows = matches!(group_by, GroupBy::Sets(_))
            && !self.settings().empty_result_for_aggregation_by_empty_set;
        self.aggregation.sets = grouping_sets(group_by, lists)?.map(|members| {
            let without_rows = members.iter().positions(|keys| gives_rows && keys.is_empty()).collect();
            GroupingSets { members, without_rows, column }
        });
        Ok(())
    }

    fn add_key(&mut self, input: TypedExpr, pattern: TypedExpr, has_sets: bool) {
        let column = if input.expr.try_as_col().is_some() && !has_sets {
            input.clone()
        } else {
            self.binder.new_column(
                "key",
                input.data_type.nullable_if(has_sets && self.settings().group_by_use_nulls),
            )
        };
        self.aggregation.keys.push(Key { input, pattern, column });
    }

    /// Adds a key for a value that a correlated subquery compares with the outer query.
    pub(super) fn add_hidden_key(&mut self, input: TypedExpr) -> TypedExpr {
        let column = self.binder.new_column("key", input.data_type.clone());
        self.aggregation.keys.push(Key { pattern: column.clone(), input, column: column.clone() });
        column
    }

    fn key_list(&mut self, keys: &[Expr], results: &[Expr]) -> Result<Vec<Expr>> {
        let keys = self.positional(keys, results)?;
        // `GROUP BY (a, b)` means `GROUP BY a, b`.
        let elements = |key: Expr| {
            key.arguments_of("tuple")
                .filter(|_| key.alias.is_none())
                .map_or_else(|| vec![key.clone()], <[_]>::to_vec)
        };
        Ok(keys.into_iter().flat_map(elements).collect())
    }

    /// The keys of GROUP BY ALL: the largest subexpressions of the result columns that contain no aggregate.
    pub(super) fn keys_of_all(&mut self, exprs: &[Expr]) -> Result<Vec<Expr>> {
        let mut keys = Vec::new();
        for expr in exprs.iter().filter(|expr| !matches!(expr.kind, ExprKind::Lambda { .. })) {
            match self.at(Place::Input("GROUP BY"), |scope| scope.bind(expr)) {
                Ok(value) if value.is_constant() => {}
                Ok(_) => keys.push(expr.clone()),
                Err(error) if error.code() != ErrorCode::IllegalAggregation => return Err(error),
                Err(_) => {
                    let is_scalar = |name| {
                        !str::eq_ignore_ascii_case(name, "grouping")
                            && functions::find(name).is_none_or(|info| info.kind == FunctionKind::Scalar)
                    };
                    if let Some(function) = expr.as_function().filter(|function| is_scalar(&function.name)) {
                        self.expanding.extend(expr.alias.clone());
                        let inner = self.keys_of_all(&function.arguments);
                        self.expanding.truncate(self.expanding.len() - usize::from(expr.alias.is_some()));
                        keys.extend(inner?);
                    }
                }
            }
        }
        Ok(keys)
    }

    pub(super) fn replace_group_key(&self, value: TypedExpr) -> TypedExpr {
        if matches!(self.place, Place::Input(_)) {
            return value;
        }
        match self.aggregation.keys.iter().find(|key| key.pattern == value || key.input == value) {
            // A constant keeps its value in every set, but `group_by_use_nulls` changes its type.
            Some(key) if value.is_constant() => value.retyped(key.column.data_type.clone()),
            Some(key) => key.column.clone(),
            None => value,
        }
    }

    pub(super) fn aggregate_function(
        &mut self,
        function: &Function,
        arguments: &[Expr],
    ) -> Result<TypedExpr> {
        let name = &function.name;
        if let Place::Input(clause) = self.place {
            bail!(IllegalAggregation, "Aggregate function {name} is found in {clause}");
        }
        if functions::find(name).is_some_and(|info| info.kind == FunctionKind::Window) {
            bail!(BadArguments, "Function {name} needs a window, given by OVER");
        }
        let (parameters, written) = (self.parameters(function)?, arguments);
        let arguments = self.at(Place::Input("an aggregate function"), |scope| scope.bind_all(arguments))?;
        if arguments.iter().any(uses_lambda_parameter) {
            bail!(NotFoundColumnInBlock, "Aggregate function {name} cannot use the parameter of a lambda");
        }
        let called = match (name.as_str(), self.settings().count_distinct_implementation.as_str()) {
            ("countDistinct", chosen) if chosen != "uniqExact" => chosen.to_owned(),
            _ => name_with_nulls_action(function),
        };
        let bound = functions::aggregate(&called, &parameters, arguments, &self.functions)?;
        self.aggregation.is_present = true;
        let shifted = match written {
            [argument] if name.eq_ignore_ascii_case("sum") => self.shifted_sum(argument, &bound.data_type)?,
            _ => None,
        };
        self.register_aggregates(shifted.unwrap_or(bound))
    }

    /// `sum(x + 5)` as `sum(x) + 5 * count()`, which many such sums share. Integers wrap at 64 bits either way.
    fn shifted_sum(&mut self, argument: &Expr, result: &DataType) -> Result<Option<TypedExpr>> {
        let is_simple =
            |operand: &Expr| matches!(operand.kind, ExprKind::Identifier(_) | ExprKind::Literal(_));
        let is_shift = |call: &&Function| {
            matches!(call.name.as_str(), "plus" | "minus")
                && call.arguments.iter().all(is_simple)
                && result.is_integer()
        };
        let Some(shift) = argument.as_function().filter(is_shift) else { return Ok(None) };
        // An alias on the way could change what the names mean.
        if argument.alias.is_some() {
            return Ok(None);
        }
        let operands =
            self.at(Place::Input("an aggregate function"), |scope| scope.bind_all(&shift.arguments))?;
        if !operands.iter().all(|operand| operand.data_type.is_integer())
            || !operands.iter().any(TypedExpr::is_constant)
        {
            return Ok(None);
        }
        let context = &self.functions;
        let total = |operand: TypedExpr| match operand.is_constant() {
            true => functions::call(
                "multiply",
                vec![operand, functions::aggregate("count", &[], Vec::new(), context)?],
                context,
            ),
            false => functions::aggregate("sum", &[], vec![operand], context),
        };
        let sum = functions::call(&shift.name, operands.into_iter().map(total).try_collect()?, context)?;
        functions::cast(sum, result, context).map(Some)
    }

    /// Moves the aggregate calls in `value` into the aggregation, and replaces them with their output columns.
    fn register_aggregates(&mut self, value: TypedExpr) -> Result<TypedExpr> {
        let calls = &mut self.aggregation.calls;
        let replaced = value.expr.transform_down(|node| {
            if !matches!(node, PlanExpr::AggregateFunction(_)) {
                return Ok(Transformed::no(node));
            }
            let position = calls.iter().position(|(call, _)| *call == node).unwrap_or_else(|| {
                calls.push((node, self.binder.new_column("aggregate", DataType::Nothing).expr));
                calls.len() - 1
            });
            Ok(Transformed::new(calls[position].1.clone(), true, TreeNodeRecursion::Jump))
        });
        Ok(TypedExpr::new(replaced?.data, value.data_type))
    }

    pub(super) fn parameters(&mut self, function: &Function) -> Result<Vec<Value>> {
        let constant = |parameter: &Expr| {
            let mut bound = self.bind(parameter)?;
            // A value alone would not tell its scale.
            if let DataType::DateTime64 { scale, .. } = bound.data_type
                && function.name.starts_with("timeSeries")
            {
                bound = functions::cast(bound, &DataType::Decimal { precision: 38, scale }, &self.functions)?;
            }
            bound.whole_value()?.ok_or_else(|| {
                err!(
                    BadArguments,
                    "The parameter {parameter} of function {} must be a constant",
                    function.name
                )
            })
        };
        function.parameters.iter().flatten().map(constant).collect()
    }

    /// A bit for each argument, set where the row's grouping set leaves that key out.
    pub(super) fn grouping(&mut self, arguments: &[Expr]) -> Result<TypedExpr> {
        if let Place::Input(clause) = self.place {
            bail!(IllegalAggregation, "Function grouping is found in {clause}");
        }
        if !(1..=64).contains(&arguments.len()) {
            bail!(TooFewArgumentsForFunction, "Function grouping takes from 1 to 64 arguments");
        }
        self.check_settings("grouping", &[])?;
        let mut mask = lit(0u64);
        for (argument, bit) in arguments.iter().rev().zip(0..) {
            let value = self.at(Place::Input("GROUPING"), |scope| scope.bind(argument))?;
            let Some(key) = self.aggregation.keys.iter().position(|key| key.input == value) else {
                bail!(BadArguments, "The argument {argument} of grouping is not a GROUP BY key");
            };
            if let Some(sets) = &self.aggregation.sets {
                mask = mask | when(sets.has_key(key), lit(0u64)).otherwise(lit(1u64 << bit))?;
            }
        }
        Ok(TypedExpr::new(mask, DataType::UInt64))
    }

    /// Adds the aggregation and HAVING, once every expression of the SELECT is bound.
    pub(super) fn aggregate(
        &mut self,
        rows: &mut Rows,
        having: Option<PlanExpr>,
        with_totals: bool,
    ) -> Result<()> {
        let needs_a_row =
            self.aggregation.keys.is_empty() && self.settings().empty_result_for_aggregation_by_empty_set;
        let rowless_sets =
            self.aggregation.sets.as_ref().map_or(Vec::new(), |sets| sets.without_rows.clone());
        let count = if needs_a_row || !rowless_sets.is_empty() || self.aggregation.calls.is_empty() {
            Some(self.register_aggregates(functions::aggregate(
                "count",
                &[],
                Vec::new(),
                &self.functions,
            )?)?)
        } else {
            None
        };
        let Aggregation { keys, calls, sets, .. } = &self.aggregation;
        *rows = std::mem::take(&mut rows.plan).into();
        for expr in keys.iter().map(|key| &key.input.expr).chain(calls.iter().map(|(call, _)| call)) {
            self.provide(rows, expr)?;
        }
        let aggregates =
            calls.iter().map(|(call, column)| call.clone().alias(column.qualified_name().1)).collect_vec();
        let key_columns =
            keys.iter().map(|key| &key.column).chain(sets.as_ref().map(|sets| &sets.column)).collect_vec();
        let mut input = rows.clone();
        let (mut values, mut grouped) =
            (keys.iter().map(|key| key.input.clone()).collect_vec(), aggregates.clone());
        // Coarser sets are merged from the finest one's states, if that is wanted anyway.
        if sets.as_ref().is_some_and(|sets| {
            sets.members.iter().any(|set| (0..keys.len().max(1)).all(|key| set.contains(&key)))
        }) {
            values = rows.copy(self.binder, &values)?;
            grouped = self.group_finest(rows, &values)?;
        }
        self.compute_keys(rows, &values)?;
        let keyed_input = rows.clone();
        let derived = keys.iter().filter(|key| sets.is_none() && key.follows_from(keys)).collect_vec();
        let is_needed = |column: &&TypedExpr| derived.iter().all(|key| key.column != **column);
        rows.group(&names_of(key_columns.iter().copied().filter(is_needed)), grouped)?;
        rows.limit_size(SizeLimit::of_groups(self.settings()))?;
        if !derived.is_empty() {
            rows.extend(
                derived.iter().map(|key| key.input.expr.clone().alias(name_of(&key.column))).collect(),
            )?;
        }
        if let Some(has_rows) = count.map(functions::condition).transpose()? {
            if needs_a_row {
                rows.filter(has_rows.clone())?;
            }
            for set in rowless_sets {
                let mut if_empty = input.clone();
                if_empty.limit(0, Some(1))?;
                if_empty.group(&[], aggregates.clone())?;
                if_empty.filter(!has_rows.clone())?;
                let row = self.row_without_keys(if_empty, set, rows)?;
                rows.append(row)?;
            }
        }
        if let Some(having) = having {
            self.provide(rows, &having)?;
            rows.filter(having)?;
            if with_totals && !keys.is_empty() && self.settings().totals_mode != TotalsMode::BeforeHaving {
                input = self.rows_of_kept_groups(keyed_input, rows.clone())?;
            }
        }
        if with_totals {
            input.group(&[], aggregates)?;
            rows.totals = Some(self.row_without_keys(input, 0, rows)?);
        }
        Ok(())
    }

    /// Aggregates into states, and returns the aggregates that merge those.
    fn group_finest(&self, rows: &mut Rows, keys: &[TypedExpr]) -> Result<Vec<PlanExpr>> {
        let (mut saving, mut merging) = (Vec::new(), Vec::new());
        for (call, column) in &self.aggregation.calls {
            let PlanExpr::AggregateFunction(call) = call else {
                bail!(LogicalError, "{call} is no aggregate")
            };
            let states = self.binder.new_column("states", DataType::Nothing);
            saving.push(
                at_stage(&call.func, AggregateStage::Save)
                    .call(call.params.args.clone())
                    .alias(name_of(&states)),
            );
            merging.push(
                at_stage(&call.func, AggregateStage::Merge)
                    .call(vec![states.expr])
                    .alias(column.qualified_name().1),
            );
        }
        rows.group(&names_of(keys), saving).map(|()| merging)
    }

    /// With grouping sets, each row is repeated for each set, with defaults for the keys left out.
    fn compute_keys(&self, rows: &mut Rows, values: &[TypedExpr]) -> Result<()> {
        let Aggregation { keys, sets, .. } = &self.aggregation;
        if let Some(sets) = sets {
            let positions = (0..sets.members.len()).collect();
            let positions = TypedExpr::constant(&positions, DataType::array(DataType::UInt16))?;
            rows.extend(vec![positions.expr.alias(name_of(&sets.column))])?;
            let arrays = vec![NamedType::new(name_of(&sets.column), DataType::UInt16)];
            rows.apply(ArrayJoin { arrays, keeps_empty: false })?;
        }
        let mut added = Vec::new();
        for (position, key) in keys.iter().enumerate().filter(|(_, key)| key.column.expr != key.input.expr) {
            let mut value = values[position].expr.clone();
            if let Some(sets) = sets {
                let default = TypedExpr::default_of(key.column.data_type.clone())?.expr;
                value = when(sets.has_key(position), value).otherwise(default)?;
            }
            added.push(value.alias(name_of(&key.column)));
        }
        rows.extend(added)
    }

    fn rows_of_kept_groups(&self, mut input: Rows, mut groups: Rows) -> Result<Rows> {
        if self.aggregation.sets.is_some() {
            return Err(Error::unsupported(
                "WITH TOTALS together with HAVING and ROLLUP, CUBE or GROUPING SETS",
            ));
        }
        let keys = self.aggregation.keys.iter().map(|key| key.column.clone()).collect_vec();
        let kept = groups.copy(self.binder, &keys)?;
        groups.narrow(&names_of(&kept))?;
        input.join(groups, JoinSpec::on_equal_rows(JoinType::LeftSemi, keys, kept))?;
        Ok(input)
    }

    /// Pads the keyless aggregate in `totals` with the other columns of `groups`.
    fn row_without_keys(&self, mut totals: Rows, set: usize, groups: &Rows) -> Result<LogicalPlan> {
        let Aggregation { keys, sets, .. } = &self.aggregation;
        let mut defaults = Vec::new();
        for column in keys.iter().map(|key| &key.column).unique_by(|column| name_of(column)) {
            defaults.push(TypedExpr::default_of(column.data_type.clone())?.expr.alias(name_of(column)));
        }
        defaults.extend(sets.iter().map(|sets| lit(set as u16).alias(name_of(&sets.column))));
        totals.extend(defaults)?;
        for column in groups.plan.schema().columns() {
            self.provide(&mut totals, &PlanExpr::Column(column))?;
        }
        Ok(totals.plan)
    }
}

/// `any(x) RESPECT NULLS` is a different function from `any(x)`.
pub(super) fn name_with_nulls_action(function: &Function) -> String {
    let suffix = if function.nulls == Some(NullsAction::Respect) { "_respect_nulls" } else { "" };
    format!("{}{suffix}", function.name)
}

fn grouping_sets(group_by: &GroupBy, lists: Vec<Vec<usize>>) -> Result<Option<Vec<Vec<usize>>>> {
    let first = lists.first().cloned().unwrap_or_default();
    let sets: Vec<_> = match group_by {
        GroupBy::All | GroupBy::Keys(_) => return Ok(None),
        GroupBy::Rollup(_) | GroupBy::AllWith { is_rollup: true } => {
            (0..=first.len()).rev().map(|length| first[..length].to_vec()).collect()
        }
        GroupBy::Cube(_) | GroupBy::AllWith { is_rollup: false } => {
            let with_or_without = first.iter().map(|&key| [Some(key), None]).multi_cartesian_product();
            with_or_without
                .map(|set| set.into_iter().flatten().collect())
                .take(MAX_GROUPING_SETS + 1)
                .collect()
        }
        GroupBy::Sets(_) => lists,
    };
    if sets.len() > MAX_GROUPING_SETS {
        return Err(Error::unsupported(format_args!(
            "GROUP BY with more than {MAX_GROUPING_SETS} grouping sets"
        )));
    }
    Ok(Some(sets))
}
