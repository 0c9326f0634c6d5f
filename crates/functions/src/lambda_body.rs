//! Evaluates the body of a lambda, once over the elements of all the arrays of a block.

use std::sync::{Arc, OnceLock};

use arrow::array::{Array, ArrayRef, RecordBatch, new_empty_array};
use arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result as DataFusionResult};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::{ColumnarValue, Expr};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use hothouse_core::{DataType, Result};

use crate::kernel::{Cost, cost_of, expanded};
use crate::lambda::Lambda;
use crate::typed::TypedExpr;

/// A lambda's body, over columns that are named by position: its parameters, then what it captures.
pub struct LambdaBody {
    expr: Expr,
    result: DataType,
    compiled: OnceLock<Arc<dyn PhysicalExpr>>,
}

impl LambdaBody {
    /// Also gives the expressions that the body captures, which are computed once for each outer row.
    pub fn new(lambda: &Lambda) -> Result<(Self, Vec<Expr>)> {
        let mut inputs: Vec<Expr> =
            lambda.parameters.iter().map(|parameter| parameter.expr.clone()).collect();
        let uses_parameter =
            |expr: &Expr| expr.exists(|node| Ok(lambda.parameters.iter().any(|each| each.expr == *node)));
        let rewritten = lambda.body.expr.clone().transform_down(|node| {
            let is_input = match node {
                Expr::Literal(..) => false,
                Expr::Column(_) | Expr::AggregateFunction(_) | Expr::WindowFunction(_) => true,
                // What can fail must stay behind its conditions, and not run for an empty array.
                _ => !uses_parameter(&node)? && cost_of(&node) < Cost::Fallible,
            };
            if !is_input {
                return Ok(Transformed::no(node));
            }
            let position = inputs.iter().position(|input| *input == node).unwrap_or_else(|| {
                inputs.push(node);
                inputs.len() - 1
            });
            Ok(Transformed::new(
                Expr::Column(Column::new_unqualified(position.to_string())),
                true,
                TreeNodeRecursion::Jump,
            ))
        });
        let expr = rewritten?.data;
        let body = Self { expr, result: lambda.body.data_type.clone(), compiled: OnceLock::new() };
        Ok((body, inputs.split_off(lambda.parameters.len())))
    }

    pub fn expr(&self) -> &Expr {
        &self.expr
    }

    pub fn evaluate(&self, columns: Vec<ArrayRef>) -> Result<ArrayRef> {
        if columns.iter().all(|column| column.is_empty()) {
            return Ok(new_empty_array(&self.result.to_arrow()));
        }
        let field = |(position, column): (usize, &ArrayRef)| {
            Field::new(position.to_string(), column.data_type().clone(), true)
        };
        let schema = Arc::new(Schema::new(columns.iter().enumerate().map(field).collect::<Vec<_>>()));
        let batch = RecordBatch::try_new(schema, columns)?;
        expanded(self.run(&batch)?, batch.num_rows())
    }

    /// The types of captured values are known only once there are some.
    fn run(&self, batch: &RecordBatch) -> DataFusionResult<ColumnarValue> {
        let compiled = match self.compiled.get() {
            Some(compiled) => compiled,
            None => {
                let schema = DFSchema::try_from(batch.schema())?;
                let compiled =
                    create_physical_expr(&self.expr, &schema, &ExecutionProps::new(), &Default::default())?;
                self.compiled.get_or_init(|| compiled)
            }
        };
        compiled.evaluate(batch)
    }
}

impl Lambda {
    /// The same lambda over columns that are named by position, with a column for all that it captures.
    pub(crate) fn with_positional_columns(&self) -> Result<Self> {
        let renamed = |(position, parameter): (usize, &TypedExpr)| {
            TypedExpr::new(
                Expr::Column(Column::new_unqualified(position.to_string())),
                parameter.data_type.clone(),
            )
        };
        let body = TypedExpr::new(LambdaBody::new(self)?.0.expr, self.body.data_type.clone());
        Ok(Self { parameters: self.parameters.iter().enumerate().map(renamed).collect(), body })
    }
}
