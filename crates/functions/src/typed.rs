//! A DataFusion expression with its ClickHouse type, and the bridge between `UInt8` and Arrow's Boolean.

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType as Arrow;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Cast, Expr, lit};
use hothouse_core::copies::value_bytes;
use hothouse_core::sharing::reserve_unshared;
use hothouse_core::{DataType, Result, Value, bail, column, memory};

/// `expr` has exactly the Arrow form of `data_type`. It is a constant if and only if it is a literal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TypedExpr {
    pub expr: Expr,
    pub data_type: DataType,
}

impl TypedExpr {
    pub fn new(expr: Expr, data_type: DataType) -> Self {
        Self { expr, data_type }
    }

    /// `value` must be a stored form of the type, as for [`column::from_values`].
    pub fn constant(value: &Value, data_type: DataType) -> Result<Self> {
        Self::from_array(&column::from_values(&data_type, std::slice::from_ref(value))?, data_type)
    }

    /// A constant of the type that the value has as a literal.
    pub fn literal(value: impl Into<Value>) -> Result<Self> {
        let value = value.into();
        Self::constant(&value, value.literal_type()?)
    }

    /// The type's default value, which is NULL if it is nullable.
    pub fn default_of(data_type: DataType) -> Result<Self> {
        Self::from_array(&column::defaults(&data_type, 1)?, data_type)
    }

    /// The constant in the first row of an array.
    pub fn from_array(one_row: &ArrayRef, data_type: DataType) -> Result<Self> {
        Ok(Self::new(literal_of(one_row)?, data_type))
    }

    pub fn is_constant(&self) -> bool {
        matches!(self.expr, Expr::Literal(..))
    }

    pub fn is_null_constant(&self) -> bool {
        matches!(&self.expr, Expr::Literal(scalar, _) if scalar.is_null())
    }

    /// A constant as an array of one row.
    pub fn to_array(&self) -> Option<ArrayRef> {
        self.expr.as_literal()?.to_array().ok()
    }

    /// The value of a constant that is no array, map or tuple.
    pub fn value(&self) -> Option<Value> {
        let array = self.to_array().filter(|_| !self.data_type.base().is_composite())?;
        Some(column::value_at(&self.data_type, &array, 0))
    }

    /// The value of any constant.
    pub fn whole_value(&self) -> Result<Option<Value>> {
        self.to_array().map(|array| column::first_value(&self.data_type, &array)).transpose()
    }

    /// The same values under another type that has the same Arrow form.
    #[must_use]
    pub fn retyped(&self, data_type: DataType) -> Self {
        Self::new(self.expr.clone(), data_type)
    }
}

/// About how many copies of a string constant planning keeps. Those of an array share its memory.
pub(crate) const PLANNED_COPIES: u64 = 8;

pub(crate) fn literal_of(one_row: &ArrayRef) -> Result<Expr> {
    let value = one_row.slice(0, 1);
    if value.data_type().is_nested() {
        reserve_unshared([&value])?;
    } else {
        memory::reserve(value_bytes(&value) * PLANNED_COPIES)?;
    }
    Ok(Expr::Literal(ScalarValue::try_from_array(one_row, 0)?, None))
}

/// An Arrow Boolean for WHERE and ON. A comparison comes back bare, so that pruning can read it.
pub fn condition(filter: TypedExpr) -> Result<Expr> {
    let base = filter.data_type.base();
    if !(base.is_integer() || base.is_float() || *base == DataType::Nothing) {
        bail!(IllegalTypeOfColumnForFilter, "Illegal type {} of a condition", filter.data_type);
    }
    if let Some(value) = filter.value() {
        return Ok(lit(ScalarValue::Boolean(value.as_f64().map(|number| number != 0.0))));
    }
    if *base == DataType::Nothing {
        return Ok(lit(ScalarValue::Boolean(None)));
    }
    Ok(match filter.expr {
        Expr::Cast(cast) if *cast.field.data_type() == Arrow::UInt8 && is_predicate(&cast.expr) => *cast.expr,
        // Arrow's `!=` would take -0.0 for true.
        expr if base.is_float() => Expr::Cast(Cast::new(Box::new(expr), Arrow::Boolean)),
        expr => expr.not_eq(TypedExpr::default_of(base.clone())?.expr),
    })
}

/// The `UInt8` that is 1 where an Arrow Boolean is true.
pub fn from_condition(condition: Expr, nullable: bool) -> TypedExpr {
    let expr = match condition {
        Expr::Literal(ScalarValue::Boolean(truth), _) => lit(ScalarValue::UInt8(truth.map(u8::from))),
        other => Expr::Cast(Cast::new(Box::new(other), Arrow::UInt8)),
    };
    TypedExpr::new(expr, DataType::UInt8.nullable_if(nullable))
}

fn is_predicate(expr: &Expr) -> bool {
    match expr {
        Expr::BinaryExpr(binary) => binary.op.is_logic_operator() || binary.op.supports_propagation(),
        Expr::Cast(cast) => *cast.field.data_type() == Arrow::Boolean,
        Expr::ScalarFunction(call) => call.func.return_type(&[]).is_ok_and(|found| found == Arrow::Boolean),
        Expr::Not(_) | Expr::IsNull(_) | Expr::IsNotNull(_) | Expr::InList(_) | Expr::Like(_) => true,
        Expr::IsTrue(_) | Expr::IsNotTrue(_) | Expr::IsFalse(_) | Expr::IsNotFalse(_) => true,
        _ => false,
    }
}

/// Refuses an expression with too many nodes, which nested calls that repeat an argument can produce.
pub fn check_node_count(expr: &Expr) -> Result<()> {
    const MAX_NODES: usize = 100_000;
    let mut nodes = 0;
    let _ = expr.apply(|_| {
        nodes += 1;
        Ok(if nodes > MAX_NODES { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    if nodes > MAX_NODES {
        bail!(TooBigAst, "An expression grows to more than {MAX_NODES} nodes when it is planned");
    }
    Ok(())
}
