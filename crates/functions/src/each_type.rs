//! Calls a function on a `Variant` or a `Dynamic`, by binding it for each type that turns up.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::{ArrayRef, new_null_array};
use hothouse_core::{DataType, Error, Result};
use hothouse_formats::binary::{Alternative, combine, split};

use crate::call::Call;
use crate::cast::cast;
use crate::columns::{Input, gather};
use crate::context::FunctionContext;
use crate::kernel::{Cost, Kernel};
use crate::lambda::Lambda;
use crate::lambda_body::LambdaBody;
use crate::typed::TypedExpr;

type Bind = dyn Fn(Vec<TypedExpr>) -> Result<TypedExpr> + Send + Sync;

/// Splits the first such argument. `bind` comes back here for the next.
pub(crate) fn bind_for_each_type(
    call: &Call,
    bind: impl Fn(Vec<TypedExpr>) -> Result<TypedExpr> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let is_dynamic = |argument: &TypedExpr| argument.data_type.base().is_dynamic();
    let stand_in = |own: &TypedExpr| {
        if own.is_constant() && !is_dynamic(own) { own.clone() } else { Lambda::parameter(&own.data_type) }
    };
    let arguments: Vec<_> = call.arguments.iter().map(stand_in).collect();
    let bodies = Bodies {
        name: call.name,
        position: arguments.iter().position(is_dynamic).unwrap_or(0),
        result: result_type(&arguments, &bind)?,
        arguments,
        bind: Box::new(bind),
        context: call.context.clone(),
        known: Mutex::default(),
    };
    let kernel = Kernel::new(bodies.result.clone(), move |input| bodies.run(input));
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}

/// The one type that the function gives for all that it takes, if there is one. For a `Dynamic`, a few types stand for all.
fn result_type(arguments: &[TypedExpr], bind: &Bind) -> Result<DataType> {
    use DataType::{Date, DateTime, Decimal, Float64, Int64, String, UInt8};
    let open: Vec<_> =
        arguments.iter().map(|own| own.data_type.base()).filter(|own| own.is_dynamic()).collect();
    let members = if let [DataType::Variant(members)] = open[..] { Some(members.to_vec()) } else { None };
    let samples = || {
        let arrays = [Int64, Float64, String].map(DataType::array);
        [String, Int64, UInt8, Float64, Decimal { precision: 18, scale: 2 }, Date, DateTime(None)]
            .into_iter()
            .chain(arrays)
            .collect()
    };
    let with = |sample: DataType| {
        let replaced = |own: &TypedExpr| {
            if own.data_type.base().is_dynamic() { own.retyped(sample.clone()) } else { own.clone() }
        };
        bind(arguments.iter().map(replaced).collect())
            .map(|bound| bound.data_type.without_low_cardinality().without_nullable())
    };
    let results: Vec<_> = members.clone().unwrap_or_else(samples).into_iter().map(with).collect();
    let types: Vec<_> = results.iter().flatten().collect();
    match (&types[..], members) {
        ([first, ..], _) if types.iter().all(|own| own == first) && first.can_be_inside_nullable() => {
            Ok(first.nullable())
        }
        ([], Some(_)) => results[0].clone(),
        (_, Some(_)) if !types.iter().any(|own| matches!(own, DataType::Dynamic { .. })) => {
            DataType::variant_of(types)
        }
        _ => Ok(DataType::dynamic(DataType::DEFAULT_MAX_TYPES)),
    }
}

struct Bodies {
    name: &'static str,
    /// Constants, and parameters for the others.
    arguments: Vec<TypedExpr>,
    position: usize,
    result: DataType,
    bind: Box<Bind>,
    context: FunctionContext,
    known: Mutex<HashMap<DataType, Arc<LambdaBody>>>,
}

impl Bodies {
    fn run(&self, input: &Input) -> Result<ArrayRef> {
        let mut pieces = Vec::new();
        let base = self.arguments[self.position].data_type.base();
        for Alternative { data_type, rows, values } in split(base, &input.array(self.position)?, |_| true)? {
            let column = |position: usize| match input.column(position) {
                _ if position == self.position => Ok(values.clone()),
                other => gather(other.values(), rows.iter().map(|row| row & other.mask() as u32).collect()),
            };
            let varying =
                (0..self.arguments.len()).filter(|position| !self.arguments[*position].is_constant());
            let results = self.body(&data_type)?.evaluate(varying.map(column).collect::<Result<_>>()?)?;
            pieces.push((rows, results));
        }
        combine(&pieces, &new_null_array(&self.result.to_arrow(), 1), input.rows())
    }

    fn body(&self, data_type: &DataType) -> Result<Arc<LambdaBody>> {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(body) = known.get(data_type) {
            return Ok(body.clone());
        }
        let mut arguments = self.arguments.clone();
        arguments[self.position].data_type = data_type.clone();
        let bound = (self.bind)(arguments.clone())?;
        let (found, promised) = (bound.data_type.base(), self.result.base());
        let fits = found == promised || promised.is_dynamic() || (found.is_string() && promised.is_string());
        arguments.retain(|argument| !argument.is_constant());
        let lambda = fits.then(|| cast(bound.clone(), &self.result, &self.context)).transpose()?;
        match lambda.map(|body| LambdaBody::new(&Lambda { parameters: arguments, body })).transpose()? {
            Some((body, captures)) if captures.is_empty() => {
                Ok(known.entry(data_type.clone()).or_insert(body.into()).clone())
            }
            _ => Err(Error::unsupported(format_args!(
                "Function {} of a {data_type} in a Dynamic, without a cast,",
                self.name
            ))),
        }
    }
}
