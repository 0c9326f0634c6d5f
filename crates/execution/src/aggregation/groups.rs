//! The groups of an aggregation with their states: one hash table.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType as Arrow, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Accumulator, EmitTo, Expr, GroupsAccumulator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use hothouse_context::batch;
use hothouse_core::sharing::reserve_unshared;
use hothouse_core::{Error, Result, err};
use hothouse_functions::aggregate::member_words;
use hothouse_functions::columns::encoded::decoded;
use hothouse_functions::depends_on_order;

use crate::expr::{EncodingExpr, compile_all, evaluate_all};
use crate::group_keys::{GroupKeys, has_hash, hashes_of};
use crate::incremental::{Reduction, ReductionKind, Sink, Summary};

/// What an aggregation computes from a batch of its input.
#[derive(Debug)]
pub struct AggregateSpec {
    pub input: SchemaRef,
    pub key_exprs: Vec<Expr>,
    pub calls: Vec<Expr>,
    keys: Vec<EncodingExpr>,
    functions: Vec<AggregateFunctionExpr>,
    /// The keys, then one column with the mergeable state of each function.
    pub partial_schema: SchemaRef,
    /// The same, and then the hash of each key that is a string. Buckets hold this, so that no string is hashed twice.
    hashed_schema: SchemaRef,
    /// The keys, then the results.
    pub schema: SchemaRef,
}

impl AggregateSpec {
    pub fn new(input: SchemaRef, keys: &[Expr], calls: &[Expr], output: &Schema) -> Result<Self> {
        let [key_exprs, calls] = [keys, calls].map(|exprs| unnormalize_cols(exprs.iter().cloned()));
        let function = |expr: &Expr| match expr.clone().unalias_nested().data {
            Expr::AggregateFunction(call) => {
                let builder =
                    AggregateExprBuilder::new(call.func.clone(), compile_all(&call.params.args, &input)?);
                builder.schema(input.clone()).alias(call.func.name()).build().map_err(Error::from)
            }
            other => Err(err!(LogicalError, "{other} is no aggregate")),
        };
        let keys = EncodingExpr::compile_all(&key_exprs, &input)?;
        let functions = calls.iter().map(function).collect::<Result<Vec<_>>>()?;
        let fields: Vec<_> =
            output.fields().iter().map(|field| Field::clone(field).with_nullable(true)).collect();
        let mut partial = fields[..keys.len()].to_vec();
        for function in &functions {
            partial.push(Field::clone(&function.state_fields()?[0]));
        }
        let strings = fields[..keys.len()].iter().filter(|field| has_hash(field.data_type()));
        let hashes =
            strings.map(|field| Field::new(format!("hash of {}", field.name()), Arrow::UInt32, false));
        Ok(Self {
            hashed_schema: Arc::new(Schema::new([partial.clone(), hashes.collect()].concat())),
            input,
            key_exprs,
            calls,
            keys,
            functions,
            partial_schema: Arc::new(Schema::new(partial)),
            schema: Arc::new(Schema::new(fields)),
        })
    }

    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    /// The columns of hashed groups that decide their bucket.
    pub(super) fn bucket_keys(&self) -> Vec<usize> {
        let plain = (0..self.key_count()).filter(|key| !has_hash(self.schema.field(*key).data_type()));
        plain.chain(self.partial_schema.fields().len()..self.hashed_schema.fields().len()).collect()
    }

    /// Adds the hashes to partial groups.
    pub(super) fn hashed(&self, partial: &RecordBatch) -> Result<RecordBatch> {
        let hashes = partial.columns()[..self.key_count()].iter().filter_map(hashes_of);
        let columns = partial.columns().iter().cloned().chain(hashes).collect();
        batch(&self.hashed_schema, columns, partial.num_rows())
    }

    /// The columns of the exact counts of distinct values, each with the words of one member of its sets.
    pub(super) fn sets(&self) -> impl Iterator<Item = (usize, usize)> {
        let each = self.functions.iter().zip(self.key_count()..);
        each.filter_map(|(function, position)| Some((position, member_words(function.fun())?)))
    }

    /// A single group can be split only by the members of its sets.
    pub(super) fn can_spill(&self) -> bool {
        self.key_count() > 0 || self.sets().next().is_some()
    }

    pub(super) fn key(&self, position: usize, rows: &RecordBatch) -> Result<ArrayRef> {
        decoded(&self.keys[position].evaluate(rows)?)
    }

    /// Strings may be encoded.
    fn keys(&self, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let columns = self.keys.iter().map(|key| key.evaluate(rows)).collect::<Result<Vec<_>>>()?;
        reserve_unshared(&columns).map(|()| columns)
    }

    pub fn reduction(self: &Arc<Self>) -> Reduction {
        let spec = self.clone();
        Reduction {
            kind: ReductionKind::Groups,
            exprs: [&self.key_exprs[..], &self.calls].concat(),
            input: self.input.clone(),
            states: self.partial_schema.clone(),
            depends_on_order: self.functions.iter().any(|function| depends_on_order(function.fun())),
            new_summary: Arc::new(move || Ok(Box::new(Groups::new(&spec)?))),
        }
    }
}

fn evaluate(exprs: &[Arc<dyn PhysicalExpr>], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let columns = evaluate_all(exprs, batch)?;
    reserve_unshared(&columns).map(|()| columns)
}

pub struct Groups {
    spec: Arc<AggregateSpec>,
    states: States,
}

enum States {
    /// Without keys there is always one group, even with no rows.
    One(Vec<Box<dyn Accumulator>>),
    Many {
        keys: GroupKeys,
        accumulators: Vec<Box<dyn GroupsAccumulator>>,
        group_of_row: Vec<usize>,
    },
}

impl Groups {
    pub fn new(spec: &Arc<AggregateSpec>) -> Result<Self> {
        let functions = spec.functions.iter();
        let states = match spec.key_count() {
            0 => States::One(
                functions
                    .map(|function| function.create_accumulator().map_err(Error::from))
                    .collect::<Result<_>>()?,
            ),
            count => States::Many {
                keys: GroupKeys::new(spec.schema.fields()[..count].iter().map(|field| field.data_type()))?,
                accumulators: functions
                    .map(|function| function.create_groups_accumulator().map_err(Error::from))
                    .collect::<Result<_>>()?,
                group_of_row: Vec::new(),
            },
        };
        Ok(Self { spec: spec.clone(), states })
    }
}

impl Sink for Groups {
    fn add(&mut self, rows: &RecordBatch) -> Result<()> {
        if rows.num_rows() == 0 {
            return Ok(());
        }
        let arguments = self.spec.functions.iter().map(|function| evaluate(&function.expressions(), rows));
        match &mut self.states {
            States::One(accumulators) => accumulators
                .iter_mut()
                .zip(arguments)
                .try_for_each(|(state, arguments)| state.update_batch(&arguments?).map_err(Error::from)),
            States::Many { keys, accumulators, group_of_row } => {
                keys.intern(&self.spec.keys(rows)?, group_of_row)?;
                let mut pairs = accumulators.iter_mut().zip(arguments);
                pairs.try_for_each(|(states, arguments)| {
                    states.update_batch(&arguments?, group_of_row, None, keys.len()).map_err(Error::from)
                })
            }
        }
    }

    /// Merges partial groups, with their hashes or without.
    fn merge(&mut self, partial: &RecordBatch) -> Result<()> {
        if partial.num_rows() == 0 {
            return Ok(());
        }
        let (columns, hashes) = partial.columns().split_at(self.spec.partial_schema.fields().len());
        let (key_columns, saved) = columns.split_at(self.spec.key_count());
        match &mut self.states {
            States::One(accumulators) => accumulators
                .iter_mut()
                .zip(saved.chunks(1))
                .try_for_each(|(state, saved)| state.merge_batch(saved).map_err(Error::from)),
            States::Many { keys, accumulators, group_of_row } => {
                keys.intern_hashed(key_columns, hashes, group_of_row)?;
                let mut pairs = accumulators.iter_mut().zip(saved.chunks(1));
                pairs.try_for_each(|(states, saved)| {
                    states.merge_batch(saved, group_of_row, keys.len()).map_err(Error::from)
                })
            }
        }
    }
}

impl Summary for Groups {
    fn rows(&self) -> usize {
        self.len()
    }

    fn members(&self) -> usize {
        let of_sets = |(position, words): (usize, usize)| {
            let bytes = match &self.states {
                States::One(accumulators) => accumulators[position].size(),
                States::Many { accumulators, .. } => accumulators[position - self.spec.key_count()].size(),
            };
            // A set is between a quarter and a half full.
            bytes / (3 * words * size_of::<u64>())
        };
        self.len() + self.spec.sets().map(of_sets).sum::<usize>()
    }

    fn bytes(&self) -> usize {
        self.bytes()
    }

    fn finish(self: Box<Self>) -> Result<RecordBatch> {
        self.into_partial()
    }
}

impl Groups {
    /// Converts each row to a partial state of its own, which is faster than hashing when few rows share a key.
    pub fn partial_of_each(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = self.spec.keys(rows)?.iter().map(decoded).collect::<Result<Vec<_>>>()?;
        if let States::Many { accumulators, .. } = &self.states {
            for (states, function) in accumulators.iter().zip(&self.spec.functions) {
                columns.extend(states.convert_to_state(&evaluate(&function.expressions(), rows)?, None)?);
            }
        }
        batch(&self.spec.partial_schema, columns, rows.num_rows())
    }

    pub(super) fn keys(&mut self) -> Option<&mut GroupKeys> {
        if let States::Many { keys, .. } = &mut self.states { Some(keys) } else { None }
    }

    pub fn len(&self) -> usize {
        match &self.states {
            States::One(_) => 1,
            States::Many { keys, .. } => keys.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        match &self.states {
            States::One(accumulators) => accumulators.iter().map(|state| state.size()).sum(),
            States::Many { keys, accumulators, .. } => {
                keys.bytes() + accumulators.iter().map(|states| states.size()).sum::<usize>()
            }
        }
    }

    pub fn into_partial(self) -> Result<RecordBatch> {
        let schema = self.spec.partial_schema.clone();
        self.emit(
            &schema,
            |state| Ok(state.state()?.remove(0)),
            |states| Ok(states.state(EmitTo::All)?.remove(0)),
        )
    }

    pub(super) fn into_hashed(mut self) -> Result<RecordBatch> {
        let (schema, hashes) = (self.spec.hashed_schema.clone(), self.keys().map(|keys| keys.hashes()));
        let partial = self.into_partial()?;
        batch(&schema, [partial.columns(), &hashes.unwrap_or_default()].concat(), partial.num_rows())
    }

    pub fn into_result(self) -> Result<RecordBatch> {
        let schema = self.spec.schema.clone();
        self.emit(&schema, |state| state.evaluate(), |states| states.evaluate(EmitTo::All))
    }

    fn emit(
        self,
        schema: &SchemaRef,
        read_one: fn(&mut dyn Accumulator) -> datafusion::error::Result<ScalarValue>,
        read_many: fn(&mut dyn GroupsAccumulator) -> datafusion::error::Result<ArrayRef>,
    ) -> Result<RecordBatch> {
        let count = self.len();
        let columns: Result<Vec<_>> = match self.states {
            _ if count == 0 => return Ok(RecordBatch::new_empty(schema.clone())),
            States::One(accumulators) => accumulators
                .into_iter()
                .map(|mut state| {
                    read_one(&mut *state).and_then(|value| value.to_array()).map_err(Error::from)
                })
                .collect(),
            States::Many { keys, accumulators, .. } => {
                let values =
                    accumulators.into_iter().map(|mut states| read_many(&mut *states).map_err(Error::from));
                keys.finish()?.into_iter().map(Ok).chain(values).collect()
            }
        };
        batch(schema, columns?, count)
    }
}
