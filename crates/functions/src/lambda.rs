//! Lambdas, whose body runs once over the elements of all the arrays of a block.

use hothouse_core::{DataType, Result, bail};

use crate::TypedExpr;
use crate::call::higher_order;

#[derive(Clone, Debug)]
pub struct Lambda {
    /// Columns whose names are unique in the query.
    pub parameters: Vec<TypedExpr>,
    /// May also use outer columns, aggregates and the parameters of outer lambdas.
    pub body: TypedExpr,
}

/// The types with which to bind the body of a lambda that comes before `arguments`.
pub fn lambda_parameter_types(name: &str, arguments: &[TypedExpr], count: usize) -> Result<Vec<DataType>> {
    higher_order(name)?;
    let mut types = Vec::new();
    for argument in arguments {
        match argument.data_type.element() {
            Some(element) => types.push(element.without_low_cardinality()),
            None => bail!(IllegalTypeOfArgument, "Function {name} takes arrays, not {}", argument.data_type),
        }
    }
    if let [DataType::Tuple(tuple)] = types.as_slice()
        && count > 1
    {
        types = tuple.elements.clone();
    }
    if types.len() != count {
        bail!(IllegalTypeOfArgument, "The lambda of function {name} must have {} parameters", types.len());
    }
    Ok(types)
}
