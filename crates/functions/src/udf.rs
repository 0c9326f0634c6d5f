//! The one implementation of DataFusion's `ScalarUDFImpl`: a named closure.

use std::any::Any;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, ExpressionPlacement, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

type Invoke = dyn Fn(ScalarFunctionArgs) -> Result<ColumnarValue> + Send + Sync;

/// A scalar function that accepts any arguments and coerces none. `ScalarUDF::from` finishes it.
///
/// Two are equal if their names and payloads are. Physical plans and cache keys see only the name, so
/// functions that compute different things must have different names.
pub struct ClosureUdf {
    name: String,
    return_type: Option<DataType>,
    signature: Signature,
    placement: ExpressionPlacement,
    payload: Arc<dyn Payload>,
    invoke: Box<Invoke>,
}

impl ClosureUdf {
    /// Without a `return_type`, the function returns the type of its first argument.
    pub fn new(
        name: impl Into<String>,
        return_type: Option<DataType>,
        volatility: Volatility,
        invoke: impl Fn(ScalarFunctionArgs) -> Result<ColumnarValue> + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            return_type,
            signature: Signature::user_defined(volatility),
            placement: ExpressionPlacement::KeepInPlace,
            payload: Arc::new(()),
            invoke: Box::new(invoke),
        }
    }

    /// Attaches a value for [`ClosureUdf::payload`] to find. The closure may share it.
    #[must_use]
    pub fn with_payload<P: Any + PartialEq + Send + Sync>(mut self, payload: Arc<P>) -> Self {
        self.payload = payload;
        self
    }

    /// Tells the optimizer where in the plan to evaluate a call. By default it stays in place.
    #[must_use]
    pub fn with_placement(mut self, placement: ExpressionPlacement) -> Self {
        self.placement = placement;
        self
    }

    /// The payload of `function`, if that is a `ClosureUdf` with a payload of type `P`.
    pub fn payload<P: Any>(function: &ScalarUDF) -> Option<&P> {
        let payload: &dyn Any = &*function.inner().downcast_ref::<Self>()?.payload;
        payload.downcast_ref()
    }
}

impl ScalarUDFImpl for ClosureUdf {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        let return_type = self.return_type.as_ref().or(arguments.first()).cloned();
        return_type.ok_or_else(|| internal_datafusion_err!("Function {} needs an argument", self.name))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        (self.invoke)(call)
    }

    fn placement(&self, _: &[ExpressionPlacement]) -> ExpressionPlacement {
        self.placement
    }
}

impl PartialEq for ClosureUdf {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
            && (Arc::ptr_eq(&self.payload, &other.payload) || self.payload.equals(&*other.payload))
    }
}

impl Eq for ClosureUdf {}

impl Hash for ClosureUdf {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl fmt::Debug for ClosureUdf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

trait Payload: Any + Send + Sync {
    fn equals(&self, other: &dyn Any) -> bool;
}

impl<P: Any + PartialEq + Send + Sync> Payload for P {
    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identity(name: &str, payload: u8) -> ScalarUDF {
        ClosureUdf::new(name, None, Volatility::Immutable, |call| Ok(call.args[0].clone()))
            .with_payload(Arc::new(payload))
            .into()
    }

    #[test]
    fn a_payload_is_found_by_its_type() {
        assert_eq!(ClosureUdf::payload::<u8>(&identity("f", 1)), Some(&1));
        assert_eq!(ClosureUdf::payload::<u16>(&identity("f", 1)), None);
    }

    #[test]
    fn functions_are_equal_if_their_names_and_payloads_are() {
        assert_eq!(identity("f", 1), identity("f", 1));
        assert_ne!(identity("f", 1), identity("f", 2));
        assert_ne!(identity("f", 1), identity("g", 1));
    }
}
