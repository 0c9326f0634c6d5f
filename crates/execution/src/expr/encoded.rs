//! Expressions over batches whose strings may be [`Encoded`]. What depends on one such column alone is computed once for
//! each entry of its dictionary.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::{DataType as Arrow, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::{ColumnarValue, Expr, ScalarUDF, Volatility};
use datafusion::physical_expr::PhysicalExpr;
use hothouse_core::Result;
use hothouse_functions::columns::encoded::{Encoded, PerDictionary, as_encoded, decoded, repays};
use hothouse_functions::columns::gather;
use hothouse_functions::{ClosureUdf, is_stateful};
use itertools::Itertools;
use parking_lot::Mutex;

use super::compare::packed;
use super::plain::{compile, evaluate};

/// Its result is never encoded.
pub fn compile_decoding(expr: &Expr, input: &DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
    let replace = |node: Expr| {
        let columns = node.column_refs();
        if !columns.iter().any(|column| is_string(column, input)) {
            return Ok(Transformed::new(node, false, TreeNodeRecursion::Jump));
        }
        let Some(column) = only_string(&node, input).cloned() else { return Ok(Transformed::no(node)) };
        let function = match node.try_as_col() {
            Some(_) => function(Arrow::BinaryView, decoded),
            None => {
                let own = OfStrings::new(&node, &column)?;
                function(own.physical.data_type(&own.input)?, move |strings| own.evaluate(strings, false))
            }
        };
        Ok(Transformed::new(function.call(vec![column.into()]), true, TreeNodeRecursion::Jump))
    };
    compile(&expr.clone().unalias().transform_down(replace)?.data, input)
}

fn function(result: Arrow, run: impl Fn(&ArrayRef) -> Result<ArrayRef> + Send + Sync + 'static) -> ScalarUDF {
    let function = ClosureUdf::new("ofStrings", Some(result), Volatility::Immutable, move |call| {
        Ok(ColumnarValue::Array(run(&call.args[0].to_array(call.number_rows)?)?))
    });
    function.into()
}

fn is_string(column: &Column, input: &DFSchema) -> bool {
    input.qualified_field_from_column(column).is_ok_and(|(_, field)| *field.data_type() == Arrow::BinaryView)
}

/// The one column of strings on which each value of `expr` depends.
fn only_string<'a>(expr: &'a Expr, input: &DFSchema) -> Option<&'a Column> {
    let only = expr.column_refs().into_iter().exactly_one().ok()?;
    (is_string(only, input) && !expr.is_volatile() && !is_stateful(expr)).then_some(only)
}

/// Strings that come from one encoded column stay encoded.
#[derive(Debug)]
pub enum EncodingExpr {
    Column(usize),
    OfStrings(usize, OfStrings),
    Other(Arc<dyn PhysicalExpr>),
}

impl EncodingExpr {
    /// The columns in `exprs` must be unqualified.
    pub fn compile_all(exprs: &[Expr], input: &SchemaRef) -> Result<Vec<Self>> {
        let input = DFSchema::try_from(input.clone())?;
        let compile = |expr: &Expr| {
            let expr = expr.clone().unalias();
            Ok(match (expr.try_as_col(), only_string(&expr, &input)) {
                (Some(column), _) => Self::Column(input.index_of_column(column)?),
                (_, Some(column)) => {
                    Self::OfStrings(input.index_of_column(column)?, OfStrings::new(&expr, column)?)
                }
                _ => Self::Other(compile_decoding(&expr, &input)?),
            })
        };
        exprs.iter().map(compile).collect()
    }

    pub fn evaluate(&self, rows: &RecordBatch) -> Result<ArrayRef> {
        match self {
            Self::Column(column) => Ok(rows.column(*column).clone()),
            Self::OfStrings(column, expr) => expr.evaluate(rows.column(*column), true),
            Self::Other(expr) => evaluate(expr, rows),
        }
    }
}

#[derive(Debug)]
pub struct OfStrings {
    physical: Arc<dyn PhysicalExpr>,
    input: SchemaRef,
    /// `None` if some entry is an error. No row need have that one, so the rows then decide.
    results: Mutex<PerDictionary<Option<ArrayRef>>>,
}

impl OfStrings {
    fn new(expr: &Expr, column: &Column) -> Result<Self> {
        let input = Arc::new(Schema::new(vec![Field::new(&column.name, Arrow::BinaryView, true)]));
        let physical = compile(expr, &DFSchema::try_from(input.clone())?)?;
        Ok(Self { physical, input, results: Mutex::default() })
    }

    fn evaluate(&self, strings: &ArrayRef, keeps_encoding: bool) -> Result<ArrayRef> {
        let Some((strings, results)) =
            as_encoded(strings).and_then(|own| Some((own, self.on_dictionary(own)?)))
        else {
            return self.on_plain(decoded(strings)?);
        };
        let codes = strings.keys().values();
        match results.as_boolean_opt() {
            Some(truths) => {
                let nulls = truths.nulls().map(|valid| NullBuffer::new(picked_bits(valid.inner(), codes)));
                Ok(Arc::new(BooleanArray::new(picked_bits(truths.values(), codes), nulls)))
            }
            None if keeps_encoding && *results.data_type() == Arrow::BinaryView => {
                Ok(Arc::new(strings.with_values(results)))
            }
            None => gather(&results, codes.to_vec()),
        }
    }

    fn on_plain(&self, strings: ArrayRef) -> Result<ArrayRef> {
        evaluate(&self.physical, &RecordBatch::try_new(self.input.clone(), vec![strings])?)
    }

    fn on_dictionary(&self, strings: &Encoded) -> Option<ArrayRef> {
        if let Some(known) = self.results.lock().get(strings) {
            return known.clone();
        }
        let values = Some(strings.values()).filter(|_| repays(strings))?;
        // A new handle, since the result may be the dictionary itself, and must not keep that alive.
        let results = self.on_plain(values.slice(0, values.len())).ok();
        self.results.lock().insert(strings, results.clone());
        results
    }
}

fn picked_bits(bits: &BooleanBuffer, codes: &[u32]) -> BooleanBuffer {
    let first = |bits: &BooleanBuffer| [bits.set_indices().next().unwrap_or_default() as u32];
    match bits.count_set_bits() {
        0 => BooleanBuffer::new_unset(codes.len()),
        set if set == bits.len() => BooleanBuffer::new_set(codes.len()),
        1 => packed(codes, &first(bits), |code, only| code == only),
        set if set + 1 == bits.len() => packed(codes, &first(&!bits), |code, only| code != only),
        _ => {
            let bytes = bits.sliced();
            let bytes = bytes.as_slice();
            packed(codes, &[0], |code, _| bytes[code as usize / 8] >> (code % 8) & 1 == 1)
        }
    }
}
