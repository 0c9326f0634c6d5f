//! The lambda that a higher-order function is called with.

use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::common::Column;
use datafusion::logical_expr::Expr;
use hothouse_core::DataType;

use crate::typed::TypedExpr;

#[derive(Clone, Debug)]
pub struct Lambda {
    /// Columns whose names are unique in the query.
    pub parameters: Vec<TypedExpr>,
    /// May also use outer columns, aggregates and the parameters of outer lambdas.
    pub body: TypedExpr,
}

impl Lambda {
    /// A parameter with a name of its own, which no plan will show.
    pub fn parameter(data_type: &DataType) -> TypedExpr {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let name = format!("\0element{}", COUNT.fetch_add(1, Ordering::Relaxed));
        TypedExpr::new(Expr::Column(Column::new_unqualified(name)), data_type.clone())
    }
}
