//! The adapter between a kernel over whole arrays and DataFusion.
//!
//! It folds calls on constants, and gives NULL for a NULL argument. What lies under a NULL never raises an error.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, UInt32Array};
use arrow::buffer::NullBuffer;
use arrow::compute::{filter, take};
use arrow::datatypes::DataType as Arrow;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result as DataFusionResult, ScalarValue};
use datafusion::logical_expr::{ColumnarValue, Expr, ScalarUDF, Volatility};
use hothouse_core::copies::value_bytes;
use hothouse_core::memory::{self, Reservation, Usage};
use hothouse_core::sharing::reserve_unshared;
use hothouse_core::{DataType, Result, TimeZone, Value, column};
use siphasher::sip::SipHasher13;
use tokio_util::sync::CancellationToken;

use crate::call::Call;
use crate::clue::Clue;
use crate::columns::{Column, Input, check_cancelled, in_chunks, set_cancellation, with_nulls};
use crate::origin::Origin;
use crate::repeats::Repeats;
use crate::typed::{PLANNED_COPIES, TypedExpr, from_condition, literal_of};
use crate::udf::ClosureUdf;

const MAX_SMALL_CONSTANT_BYTES: usize = 1024;

type Run = dyn Fn(&Input) -> Result<ArrayRef> + Send + Sync;

/// Tells `if`, AND and OR whether they may compute something for rows that do not need it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cost {
    /// Quicker to compute than to skip, and never fails.
    Cheap,
    /// `if` skips it.
    Costly,
    /// Fails for values that a condition may be there to keep out, so AND and OR skip it too.
    Fallible,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Folding {
    Folded,
    Unfolded,
    Volatile,
}

/// Computes `input.rows()` values in the Arrow form of its result type.
///
/// It may hold only what follows from the call's name, types and constants and from the context.
pub struct Kernel {
    result: DataType,
    run: Box<Run>,
    is_predicate: bool,
    is_stateful: bool,
    cost: Cost,
    folding: Folding,
    propagates_nulls: Option<bool>,
    captures: Vec<Expr>,
    body: Option<Expr>,
    true_within: Option<Intervals>,
    clue: Option<Clue>,
}

/// The least and the greatest value of each of some intervals that do not overlap, in any order.
pub type Intervals = [ArrayRef; 2];

impl Kernel {
    pub fn new(result: DataType, run: impl Fn(&Input) -> Result<ArrayRef> + Send + Sync + 'static) -> Self {
        Self {
            result,
            run: Box::new(run),
            is_predicate: false,
            is_stateful: false,
            cost: Cost::Costly,
            folding: Folding::Folded,
            propagates_nulls: None,
            captures: Vec::new(),
            body: None,
            true_within: None,
            clue: None,
        }
    }

    /// A `UInt8` of 0 or 1, computed as bits, which a filter uses as they are.
    pub fn predicate(run: impl Fn(&Input) -> Result<BooleanArray> + Send + Sync + 'static) -> Self {
        Self { is_predicate: true, ..Self::new(DataType::UInt8, move |input| Ok(Arc::new(run(input)?))) }
    }

    /// Promises to be quick and never to fail, so that `if` may run it on rows that do not need it.
    #[must_use]
    pub fn cheap(self) -> Self {
        self.costing(Cost::Cheap)
    }

    /// The default is [`Cost::Costly`].
    #[must_use]
    pub fn costing(mut self, cost: Cost) -> Self {
        self.cost = cost;
        self
    }

    /// Does not become a constant, even if its arguments are.
    #[must_use]
    pub fn unfolded(mut self) -> Self {
        self.folding = Folding::Unfolded;
        self
    }

    /// Runs for each block and sees all its rows, even if its arguments are constants.
    #[must_use]
    pub fn volatile(mut self) -> Self {
        self.folding = Folding::Volatile;
        self
    }

    /// Keeps state between blocks, so its query can be neither distributed nor retried.
    #[must_use]
    pub fn stateful(mut self) -> Self {
        self.is_stateful = true;
        self
    }

    /// Overrides the function's own choice of whether a NULL argument gives NULL.
    #[must_use]
    pub fn propagating_nulls(mut self, propagates: bool) -> Self {
        self.propagates_nulls = Some(propagates);
        self
    }

    /// Promises that a predicate is true only where its first argument lies in one of the intervals, so
    /// that scans can skip the rest.
    #[must_use]
    pub fn true_only_within(mut self, intervals: Option<Intervals>) -> Self {
        self.true_within = intervals;
        self
    }

    /// The same for what its first argument holds, so that indexes can.
    #[must_use]
    pub fn true_only_with(mut self, clue: Option<Clue>) -> Self {
        self.clue = clue;
        self
    }

    /// Passes the values that a lambda's `body` captures, after the arguments.
    #[must_use]
    pub fn capturing(mut self, body: Expr, captures: Vec<Expr>) -> Self {
        (self.body, self.captures) = (Some(body), captures);
        self
    }
}

impl Call<'_> {
    /// Lowers to a kernel over all the arguments.
    pub fn kernel(
        &self,
        result: DataType,
        run: impl Fn(&Input) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Result<TypedExpr> {
        self.apply(Kernel::new(result, run), self.arguments.clone())
    }

    /// Lowers to a kernel over `arguments`, which need not be the call's own.
    pub fn apply(&self, mut kernel: Kernel, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
        if self.only_types_matter {
            return TypedExpr::default_of(kernel.result);
        }
        let ordinal = self.kernels.replace(self.kernels.get() + 1);
        let count = arguments.len();
        let mut exprs: Vec<_> = arguments.into_iter().map(|argument| argument.expr).collect();
        exprs.append(&mut kernel.captures);
        let varies = self.varies_by_row
            || kernel.folding == Folding::Volatile
            || kernel.body.as_ref().is_some_and(Expr::is_volatile);
        let folds = !varies && kernel.folding == Folding::Folded;
        let runner = KernelRunner {
            propagates_nulls: kernel.propagates_nulls.unwrap_or(!self.sees_nulls),
            arguments: count,
            varies,
            cancellation: self.context.cancellation.clone(),
            repeats: (!varies && !kernel.is_stateful && kernel.cost == Cost::Costly).then(Repeats::default),
            kernel,
        };
        let (result, is_predicate) = (runner.kernel.result.clone(), runner.kernel.is_predicate);
        let expr = match exprs.iter().map(Expr::as_literal).collect::<Option<Vec<_>>>() {
            Some(constants) if folds => runner.fold(&constants)?,
            _ => BoundKernel::new(self, ordinal, runner)?.into_udf().call(exprs),
        };
        Ok(if is_predicate { from_condition(expr, false) } else { TypedExpr::new(expr, result) })
    }
}

/// The greatest cost of any kernel in an expression.
pub fn cost_of(expr: &Expr) -> Cost {
    let mut cost = Cost::Cheap;
    let _ = expr.apply(|node| {
        if let Some((kernel, _)) = as_kernel(node) {
            cost = cost.max(kernel.runner.kernel.cost);
        }
        Ok(match node {
            // These are computed before the expression is, for every row.
            Expr::AggregateFunction(_) | Expr::WindowFunction(_) => TreeNodeRecursion::Jump,
            _ => TreeNodeRecursion::Continue,
        })
    });
    cost
}

/// Whether an expression may be computed for rows whose value is then thrown away.
pub fn is_cheap(expr: &Expr) -> bool {
    cost_of(expr) == Cost::Cheap
}

/// Whether any kernel in an expression is [`Kernel::stateful`].
pub fn is_stateful(expr: &Expr) -> bool {
    let has_state = |kernel: &Kernel| kernel.is_stateful || kernel.body.as_ref().is_some_and(is_stateful);
    let found =
        expr.exists(|node| Ok(as_kernel(node).is_some_and(|(bound, _)| has_state(&bound.runner.kernel))));
    found.unwrap_or(true)
}

pub fn kernel_origin(function: &ScalarUDF) -> Option<&Origin> {
    ClosureUdf::payload::<BoundKernel>(function)?.origin.as_deref()
}

/// The arguments of the kernel at the top of an expression, if `function` made it.
pub fn arguments_of<'a>(expr: &'a Expr, function: &str) -> Option<&'a [Expr]> {
    as_kernel(expr).filter(|(kernel, _)| kernel.binding.function == function).map(|(_, arguments)| arguments)
}

/// What pruning may know of the kernel at the top of an expression.
pub struct KernelFacts<'a> {
    pub function: &'static str,
    pub arguments: &'a [Expr],
    /// The types of the call's arguments, with the values of the constant ones. A kernel may take others.
    pub call: &'a [(DataType, Option<Value>)],
    pub result: &'a DataType,
    /// For times that have no zone of their own.
    pub time_zone: TimeZone,
    pub true_within: Option<&'a Intervals>,
    pub clue: Option<&'a Clue>,
}

pub fn kernel_facts(expr: &Expr) -> Option<KernelFacts<'_>> {
    as_kernel(expr).map(|(bound, arguments)| KernelFacts {
        function: bound.binding.function,
        arguments,
        call: &bound.binding.arguments,
        result: &bound.binding.result,
        time_zone: bound.binding.time_zone,
        true_within: bound.runner.kernel.true_within.as_ref(),
        clue: bound.runner.kernel.clue.as_ref(),
    })
}

fn as_kernel(expr: &Expr) -> Option<(&BoundKernel, &[Expr])> {
    let Expr::ScalarFunction(call) = expr else { return None };
    Some((ClosureUdf::payload(&call.func)?, &call.args))
}

struct KernelRunner {
    kernel: Kernel,
    /// How many inputs are arguments, and not captured by a lambda.
    arguments: usize,
    propagates_nulls: bool,
    varies: bool,
    cancellation: CancellationToken,
    repeats: Option<Repeats>,
}

impl KernelRunner {
    fn fold(&self, constants: &[&ScalarValue]) -> DataFusionResult<Expr> {
        let columns = constants.iter().map(|scalar| scalar.to_array().map(Column::constant));
        let result = self.run(&Input::new(columns.collect::<DataFusionResult<_>>()?, 1))?;
        literal_of(&result).map_err(Into::into)
    }

    fn run(&self, input: &Input) -> Result<ArrayRef> {
        let _query = set_cancellation(&self.cancellation);
        check_cancelled()?;
        if self.kernel.cost != Cost::Cheap {
            // Chunking by rows does not help if one array holds the same string many times.
            let columns = input.columns().iter().map(Column::values);
            reserve_unshared(columns.filter(|values| values.data_type().is_nested()))?;
        }
        if self.varies || self.kernel.cost == Cost::Cheap {
            self.run_on_distinct(input)
        } else {
            in_chunks(input, |chunk| self.run_on_distinct(chunk))
        }
    }

    fn run_on_distinct(&self, input: &Input) -> Result<ArrayRef> {
        match &self.repeats {
            Some(repeats) => repeats.run(input, |input| self.run_with_nulls(input)),
            None => self.run_with_nulls(input),
        }
    }

    fn run_with_nulls(&self, input: &Input) -> Result<ArrayRef> {
        let run = &self.kernel.run;
        let Some(nulls) = self.propagates_nulls.then(|| self.null_rows(input)).flatten() else {
            return run(input);
        };
        match run(input) {
            Ok(result) => with_nulls(&result, &nulls),
            Err(_) => self.run_on_valid_rows(input, &nulls),
        }
    }

    fn null_rows(&self, input: &Input) -> Option<NullBuffer> {
        (0..self.arguments)
            .fold(None, |all, index| NullBuffer::union(all.as_ref(), input.nulls(index).as_ref()))
    }

    fn run_on_valid_rows(&self, input: &Input, nulls: &NullBuffer) -> Result<ArrayRef> {
        let rows = nulls.len() - nulls.null_count();
        if rows == 0 {
            return Ok(arrow::array::new_null_array(&self.arrow_type(), nulls.len()));
        }
        let valid = BooleanArray::new(nulls.inner().clone(), None);
        let result = (self.kernel.run)(&input.map_varying(rows, |values| Ok(filter(values, &valid)?))?)?;
        let mut seen = 0u32;
        let positions = nulls.iter().map(|is_valid| {
            seen += u32::from(is_valid);
            seen.saturating_sub(1)
        });
        with_nulls(&take(&result, &UInt32Array::from_iter_values(positions), None)?, nulls)
    }

    fn arrow_type(&self) -> Arrow {
        if self.kernel.is_predicate { Arrow::Boolean } else { self.kernel.result.to_arrow() }
    }
}

/// All that a kernel was made from. Two kernels with equal bindings compute the same.
#[derive(PartialEq, Eq, Hash)]
struct Binding {
    function: &'static str,
    arguments: Vec<(DataType, Option<Value>)>,
    body: Option<Expr>,
    ordinal: u32,
    result: DataType,
    time_zone: TimeZone,
}

struct BoundKernel {
    binding: Binding,
    runner: KernelRunner,
    origin: Option<Arc<Origin>>,
    /// For the copies that planning makes of its constants. An alias can bring one large constant to many calls.
    _reservation: Option<Reservation>,
}

impl BoundKernel {
    fn new(call: &Call, ordinal: u32, runner: KernelRunner) -> Result<Self> {
        let constants = call.arguments.iter().filter_map(TypedExpr::to_array);
        let copies = |constant: &ArrayRef| if constant.data_type().is_nested() { 1 } else { PLANNED_COPIES };
        let bytes: u64 = constants.map(|constant| value_bytes(&constant) * copies(&constant)).sum();
        let tracker = memory::current().filter(|_| bytes > 16 * MAX_SMALL_CONSTANT_BYTES as u64);
        let _reservation = tracker.map(|tracker| tracker.hold(Usage::Held, bytes)).transpose()?;
        let argument = |each: &TypedExpr| {
            (
                each.data_type.clone(),
                each.to_array().map(|array| column::value_at(&each.data_type, &array, 0)),
            )
        };
        let binding = Binding {
            function: call.name,
            arguments: call.arguments.iter().map(argument).collect(),
            body: runner.kernel.body.clone(),
            ordinal,
            result: runner.kernel.result.clone(),
            time_zone: call.context.time_zone,
        };
        Ok(Self { binding, runner, origin: call.context.origin.clone(), _reservation })
    }

    fn into_udf(self) -> ScalarUDF {
        // Physical expressions are compared by name, and saved states are found by it.
        let mut hasher = SipHasher13::new();
        self.binding.hash(&mut hasher);
        let name = format!("{}_{:016x}", self.binding.function, hasher.finish());
        let volatility = if self.runner.varies { Volatility::Volatile } else { Volatility::Immutable };
        let payload = Arc::new(self);
        let kernel = payload.clone();
        let function = ClosureUdf::new(name, Some(payload.runner.arrow_type()), volatility, move |call| {
            kernel.evaluate(call.args, call.number_rows).map(ColumnarValue::Array)
        });
        function.with_payload(payload).into()
    }

    fn evaluate(&self, arguments: Vec<ColumnarValue>, rows: usize) -> DataFusionResult<ArrayRef> {
        if rows == 0 {
            return Ok(arrow::array::new_empty_array(&self.runner.arrow_type()));
        }
        let columns = arguments.into_iter().map(|argument| match argument {
            ColumnarValue::Array(values) => Ok(Column::varying(values)),
            ColumnarValue::Scalar(scalar) => scalar.to_array().map(Column::constant),
        });
        let input = Input::new(columns.collect::<DataFusionResult<_>>()?, rows);
        if self.runner.varies || !input.columns().iter().all(Column::is_constant) {
            return self.runner.run(&input).map_err(Into::into);
        }
        let single = self.runner.run(&Input::new(input.columns().to_vec(), 1))?;
        Column::constant(single).expanded(rows).map_err(Into::into)
    }
}

impl PartialEq for BoundKernel {
    fn eq(&self, other: &Self) -> bool {
        self.binding == other.binding
    }
}

/// A value for each row. Unlike DataFusion's `into_array`, this reserves memory before it copies a large constant.
pub fn expanded(values: ColumnarValue, rows: usize) -> Result<ArrayRef> {
    match values {
        ColumnarValue::Scalar(constant) if is_large(&constant) => {
            Column::constant(constant.to_array()?).expanded(rows)
        }
        values => values.into_array(rows).map_err(Into::into),
    }
}

/// Whether a copy for each row of a block could matter to the memory budget.
pub fn is_large(constant: &ScalarValue) -> bool {
    constant.size() > MAX_SMALL_CONSTANT_BYTES
}
