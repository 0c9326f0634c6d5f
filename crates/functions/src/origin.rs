//! How a function was bound, so that another server can bind the same one.
//!
//! A kernel is a closure, which cannot travel. But it follows from a call's name, types and constants, and
//! from the settings. Under `make_distributed_plan`, each keeps those as its [`Origin`].

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::common::Column;
use datafusion::logical_expr::Expr;
use hothouse_core::{DataType, Result, Settings, TimeZone, Value};

use crate::{FunctionContext, Lambda, TypedExpr, aggregate, call, call_with_lambda, cast, in_set};

#[derive(Debug)]
pub struct Origin {
    pub entry: Entry,
    /// Constants, and a made-up column for each other argument.
    pub arguments: Vec<TypedExpr>,
    pub settings: Arc<Settings>,
    pub time_zone: TimeZone,
    pub server_time_zone: TimeZone,
}

/// The entry point that bound a call, with its inputs other than the arguments.
#[derive(Debug)]
pub enum Entry {
    Call { name: String, lambda: Option<Lambda> },
    Cast(DataType),
    InSet { operator: String, set: ArrayRef, set_type: DataType },
    Aggregate { name: String, parameters: Vec<Value> },
}

impl Origin {
    /// Binds the call again. The kernel or aggregate is somewhere in the result, under the same name, unless
    /// the first call saw something in the form of an argument.
    pub fn replay(&self, context: &FunctionContext) -> Result<TypedExpr> {
        let context = &FunctionContext {
            settings: self.settings.clone(),
            time_zone: self.time_zone,
            server_time_zone: self.server_time_zone,
            ..context.clone()
        };
        match (&self.entry, self.arguments.clone()) {
            (Entry::Call { name, lambda: None }, arguments) => call(name, arguments, context),
            (Entry::Call { name, lambda: Some(lambda) }, arguments) => {
                call_with_lambda(name, lambda.clone(), arguments, context)
            }
            (Entry::Aggregate { name, parameters }, arguments) => {
                aggregate(name, parameters, arguments, context)
            }
            (_, arguments) if arguments.len() != 1 => {
                hothouse_core::bail!(LogicalError, "A malformed origin")
            }
            (Entry::Cast(to), mut only) => cast(only.remove(0), to, context),
            (Entry::InSet { operator, set, set_type }, mut only) => {
                in_set(operator, only.remove(0), set, set_type, context)
            }
        }
    }
}

impl FunctionContext {
    /// This context, with the [`Origin`] of the call that `entry` describes if the plan is distributed.
    pub(crate) fn with_origin(
        &self,
        arguments: &[TypedExpr],
        entry: impl FnOnce() -> Result<Entry>,
    ) -> Result<Cow<'_, Self>> {
        if !self.settings.make_distributed_plan {
            return Ok(Cow::Borrowed(self));
        }
        let stand_in = |(position, argument): (usize, &TypedExpr)| {
            let column = || Expr::Column(Column::new_unqualified(format!("argument{position}")));
            let expr = if argument.is_constant() { argument.expr.clone() } else { column() };
            TypedExpr::new(expr, argument.data_type.clone())
        };
        let origin = Origin {
            entry: entry()?,
            arguments: arguments.iter().enumerate().map(stand_in).collect(),
            settings: self.settings.clone(),
            time_zone: self.time_zone,
            server_time_zone: self.server_time_zone,
        };
        Ok(Cow::Owned(Self { origin: Some(Arc::new(origin)), ..self.clone() }))
    }
}
