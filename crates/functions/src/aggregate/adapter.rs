//! Implements DataFusion's `AggregateUDFImpl` and both kinds of accumulator for a bound aggregate.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::datatypes::{DataType as Arrow, Field, FieldRef};
use datafusion::common::stats::Precision;
use datafusion::common::{Result as DataFusionResult, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, StatisticsArgs,
    Volatility,
};
use hothouse_core::Result;

use super::combinators::add_where;
use super::stage::{AggregateStage, staged};
use super::{Bound, BoundCall, Groups, States};
use crate::origin::Origin;
use crate::typed::TypedExpr;

pub(super) fn lower(call: BoundCall, origin: Option<Arc<Origin>>) -> Result<TypedExpr> {
    let BoundCall { name, bound, arguments, is_plain_count } = call;
    let result = bound.result.clone();
    let state = bound.create(0).save(0)?.data_type().clone();
    let signature = Signature::user_defined(Volatility::Immutable);
    let stage = AggregateStage::Whole;
    let function = BoundAggregate { name, bound, state, stage, is_plain_count, signature, origin };
    Ok(TypedExpr::new(AggregateUDF::new_from_impl(function).call(arguments), result))
}

pub fn aggregate_origin(function: &AggregateUDF) -> Option<&Origin> {
    function.inner().downcast_ref::<BoundAggregate>()?.origin.as_deref()
}

pub fn aggregate_stage(function: &AggregateUDF) -> AggregateStage {
    function.inner().downcast_ref::<BoundAggregate>().map_or(AggregateStage::Whole, |own| own.stage)
}

/// [`Bound::member_words`].
pub fn member_words(function: &AggregateUDF) -> Option<usize> {
    function.inner().downcast_ref::<BoundAggregate>()?.bound.member_words
}

/// One stage of a whole aggregate.
pub fn at_stage(function: &AggregateUDF, stage: AggregateStage) -> AggregateUDF {
    match function.inner().downcast_ref::<BoundAggregate>().filter(|whole| whole.stage != stage) {
        Some(whole) => AggregateUDF::new_from_impl(BoundAggregate {
            name: format!("{} {stage:?}", whole.name),
            bound: staged(&whole.bound, stage),
            stage,
            is_plain_count: false,
            ..whole.clone()
        }),
        None => function.clone(),
    }
}

/// Whether the same rows in another order may give another result, beyond rounding and the error of an estimate.
pub fn depends_on_order(function: &AggregateUDF) -> bool {
    const UNAFFECTED: &[&str] = &[
        "avg", "corr", "count", "covar", "groupbit", "max", "median", "min", "quantile", "stddev", "sum",
        "uniq", "var",
    ];
    let name = function.name().split('(').next().unwrap_or_default().to_ascii_lowercase();
    !UNAFFECTED.iter().any(|prefix| name.starts_with(prefix)) || name.ends_with("_by")
}

#[derive(Clone)]
struct BoundAggregate {
    name: String,
    bound: Bound,
    state: Arrow,
    stage: AggregateStage,
    is_plain_count: bool,
    signature: Signature,
    origin: Option<Arc<Origin>>,
}

impl AggregateUDFImpl for BoundAggregate {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[Arrow]) -> DataFusionResult<Vec<Arrow>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[Arrow]) -> DataFusionResult<Arrow> {
        Ok(if self.stage == AggregateStage::Save { self.state.clone() } else { self.bound.result.to_arrow() })
    }

    fn state_fields(&self, call: StateFieldsArgs) -> DataFusionResult<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[state]", call.name), self.state.clone(), true))])
    }

    fn accumulator(&self, _: AccumulatorArgs) -> DataFusionResult<Box<dyn Accumulator>> {
        Ok(Box::new(OneGroup(self.bound.create(1))))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> DataFusionResult<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(ManyGroups { bound: self.bound.clone(), states: self.bound.create(0), count: 0 }))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn value_from_stats(&self, known: &StatisticsArgs) -> Option<ScalarValue> {
        match known.statistics.num_rows {
            Precision::Exact(rows) if self.is_plain_count => Some(ScalarValue::from(rows as u64)),
            _ => None,
        }
    }

    fn default_value(&self, _: &Arrow) -> DataFusionResult<ScalarValue> {
        OneGroup(self.bound.create(1)).evaluate()
    }
}

impl PartialEq for BoundAggregate {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.bound.result == other.bound.result
    }
}

impl Eq for BoundAggregate {}

impl Hash for BoundAggregate {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl fmt::Debug for BoundAggregate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

struct OneGroup(Box<dyn States>);

impl Accumulator for OneGroup {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> DataFusionResult<()> {
        self.0.add(arguments, Groups::One).map_err(Into::into)
    }

    fn merge_batch(&mut self, saved: &[ArrayRef]) -> DataFusionResult<()> {
        self.0.merge(&saved[0], Groups::One).map_err(Into::into)
    }

    fn state(&mut self) -> DataFusionResult<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::try_from_array(&self.0.save(1)?, 0)?])
    }

    fn evaluate(&mut self) -> DataFusionResult<ScalarValue> {
        ScalarValue::try_from_array(&self.0.finish(1)?, 0)
    }

    fn size(&self) -> usize {
        self.0.size()
    }
}

impl fmt::Debug for OneGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("OneGroup")
    }
}

struct ManyGroups {
    bound: Bound,
    states: Box<dyn States>,
    count: usize,
}

impl ManyGroups {
    fn grow(&mut self, count: usize) -> &mut dyn States {
        self.count = self.count.max(count);
        self.states.grow(self.count);
        &mut *self.states
    }

    fn emit(
        &mut self,
        which: EmitTo,
        read: impl FnOnce(&mut dyn States, usize) -> Result<ArrayRef>,
    ) -> DataFusionResult<ArrayRef> {
        let count = match which {
            EmitTo::All => self.count,
            EmitTo::First(count) => count,
        };
        let column = read(&mut *self.states, count)?;
        self.count -= count;
        if self.count == 0 {
            self.states = self.bound.create(0);
        } else {
            self.states.forget(count)?;
        }
        Ok(column)
    }
}

fn add(
    states: &mut dyn States,
    arguments: &[ArrayRef],
    groups: &[usize],
    keep: Option<&BooleanArray>,
) -> Result<()> {
    match keep {
        None => states.add(arguments, Groups::Each(groups)),
        Some(keep) => {
            let keep = keep.iter().map(|kept| kept == Some(true)).collect();
            add_where(states, arguments, Groups::Each(groups), keep)
        }
    }
}

impl GroupsAccumulator for ManyGroups {
    fn update_batch(
        &mut self,
        arguments: &[ArrayRef],
        groups: &[usize],
        keep: Option<&BooleanArray>,
        count: usize,
    ) -> DataFusionResult<()> {
        add(self.grow(count), arguments, groups, keep).map_err(Into::into)
    }

    fn merge_batch(&mut self, saved: &[ArrayRef], groups: &[usize], count: usize) -> DataFusionResult<()> {
        self.grow(count).merge(&saved[0], Groups::Each(groups)).map_err(Into::into)
    }

    fn state(&mut self, which: EmitTo) -> DataFusionResult<Vec<ArrayRef>> {
        Ok(vec![self.emit(which, |states, count| states.save(count))?])
    }

    fn evaluate(&mut self, which: EmitTo) -> DataFusionResult<ArrayRef> {
        self.emit(which, |states, count| states.finish(count))
    }

    fn convert_to_state(
        &self,
        arguments: &[ArrayRef],
        keep: Option<&BooleanArray>,
    ) -> DataFusionResult<Vec<ArrayRef>> {
        let rows = arguments[0].len();
        let mut states = self.bound.create(rows);
        add(&mut *states, arguments, &Vec::from_iter(0..rows), keep)?;
        Ok(vec![states.save(rows)?])
    }

    fn size(&self) -> usize {
        self.states.size()
    }
}
