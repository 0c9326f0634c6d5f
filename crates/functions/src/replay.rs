//! Binds a call again from its [`Origin`], on another server.

use hothouse_core::{Result, bail};

use crate::aggregate;
use crate::bind::{call, call_with_lambda};
use crate::cast::cast;
use crate::context::FunctionContext;
use crate::in_set::in_set;
use crate::origin::{Entry, Origin};
use crate::typed::TypedExpr;

impl Origin {
    /// Binds the call again. The kernel or aggregate is somewhere in the result, under the same name, unless
    /// the first call saw something in the form of an argument.
    pub fn replay(&self, context: &FunctionContext) -> Result<TypedExpr> {
        let context = &FunctionContext {
            settings: self.settings.clone(),
            time_zone: self.time_zone,
            server_time_zone: self.server_time_zone,
            dictionary: self.dictionary.clone(),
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
                bail!(LogicalError, "A malformed origin")
            }
            (Entry::Cast(to), mut only) => cast(only.remove(0), to, context),
            (Entry::InSet { operator, set, set_type }, mut only) => {
                in_set(operator, only.remove(0), set, set_type, context)
            }
        }
    }
}
