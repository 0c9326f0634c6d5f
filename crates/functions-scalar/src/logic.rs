//! AND, OR, NOT and XOR, in SQL's three-valued logic.

use arrow::datatypes::DataType as Arrow;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Case, Expr, Operator, binary_expr, lit};
use hothouse_core::{DataType, Result, bail};
use hothouse_functions::columns::bits;
use hothouse_functions::{
    Call, Cost, Function, Kernel, TypedExpr, check_node_count, condition, cost_of, from_condition,
};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("and", (0, Function::MANY), "Whether all are true.", |call| connect(call, Operator::And))
        .sees_nulls()
        .drops_low_cardinality(),
    Function::new("or", (0, Function::MANY), "Whether any is true.", |call| connect(call, Operator::Or))
        .sees_nulls()
        .drops_low_cardinality(),
    Function::new("xor", (2, Function::MANY), "Whether an odd number are true.", xor),
    Function::new("not", (1, 1), "Whether it is false.", not).case_insensitive(),
];

/// `Bool` if any argument is.
fn result_type(call: &Call) -> Result<DataType> {
    for index in 0..call.count() {
        let is_truth = |found: &DataType| {
            found.base().is_integer() || found.base().is_float() || *found.base() == DataType::Nothing
        };
        call.expect(index, is_truth, "an integer or a float")?;
    }
    let base = if call.types().contains(&DataType::Bool) { DataType::Bool } else { DataType::UInt8 };
    Ok(base.nullable_if(call.types().iter().any(DataType::is_nullable)))
}

pub(super) fn truth_of(condition: &Expr) -> Option<Option<bool>> {
    match condition {
        Expr::Literal(ScalarValue::Boolean(truth), _) => Some(*truth),
        _ => None,
    }
}

fn not(call: &Call) -> Result<TypedExpr> {
    let result = result_type(call)?;
    let negated = match condition(call.argument(0))? {
        Expr::Literal(ScalarValue::Boolean(truth), _) => lit(ScalarValue::Boolean(truth.map(|truth| !truth))),
        Expr::BinaryExpr(comparison) if let Some(opposite) = comparison.op.negate() => {
            binary_expr(*comparison.left, opposite, *comparison.right)
        }
        Expr::Not(inner) => *inner,
        other => !other,
    };
    Ok(TypedExpr::new(from_condition(negated, false).expr, result))
}

fn xor(call: &Call) -> Result<TypedExpr> {
    let result = result_type(call)?;
    let kernel = Kernel::predicate(|input| {
        let terms = (0..input.columns().len())
            .map(|index| input.numbers::<f64>(index))
            .collect::<Result<Vec<_>>>()?;
        Ok(bits(input.rows(), |row| terms.iter().fold(false, |odd, term| odd ^ (term.get(row) != 0.0))))
    });
    Ok(TypedExpr::new(call.apply(kernel.cheap(), call.arguments.clone())?.expr, result))
}

struct Term {
    condition: Expr,
    is_nullable: bool,
}

/// A term that can fail runs only for the rows that the terms before it leave undecided. All others
/// stay plain operands, which can be pushed down, prune and serve as join keys.
fn connect(call: &Call, operator: Operator) -> Result<TypedExpr> {
    if call.count() < 2 {
        bail!(TooFewArgumentsForFunction, "Function {} needs at least 2 arguments", call.name);
    }
    let result = result_type(call)?;
    let deciding = operator == Operator::Or;
    let typed = |condition| Ok(TypedExpr::new(from_condition(condition, false).expr, result.clone()));
    let mut terms = Vec::new();
    for argument in &call.arguments {
        let condition = condition(argument.clone())?;
        match truth_of(&condition) {
            Some(Some(truth)) if truth == deciding => return typed(condition),
            Some(Some(_)) => {}
            _ => terms.push(Term { condition, is_nullable: argument.data_type.is_nullable() }),
        }
    }
    if !terms.is_empty() && terms.iter().all(|term| truth_of(&term.condition).is_some()) {
        return typed(lit(ScalarValue::Boolean(None)));
    }
    let can_fail = |term: &Term| cost_of(&term.condition) == Cost::Fallible;
    let Some(last) = terms.iter().rposition(can_fail).filter(|last| *last > 0) else {
        return typed(balanced(terms.into_iter().map(|term| term.condition).collect(), operator));
    };
    let (mut plain, mut guards, mut undecided) = (Vec::new(), Vec::new(), Vec::new());
    for (index, term) in terms.into_iter().enumerate() {
        let stays_plain = index > last || !(can_fail(&term) || term.condition.is_volatile());
        if index < last {
            let decides = if deciding { term.condition.clone() } else { !term.condition.clone() };
            guards.push((Box::new(decides), Box::new(lit(deciding))));
        }
        if stays_plain {
            plain.push(term.condition);
        } else if index == last || term.is_nullable {
            undecided.push(term.condition);
        }
    }
    let guarded = Expr::Case(Case::new(None, guards, Some(Box::new(balanced(undecided, operator)))));
    check_node_count(&guarded)?;
    // The cast changes nothing, but marks the CASE as a Boolean.
    plain.push(datafusion::logical_expr::cast(guarded, Arrow::Boolean));
    typed(balanced(plain, operator))
}

/// Joins terms into a tree that stays shallow however many they are.
fn balanced(mut terms: Vec<Expr>, operator: Operator) -> Expr {
    if terms.len() < 2 {
        return terms.pop().unwrap_or_else(|| lit(operator == Operator::And));
    }
    let second = terms.split_off(terms.len().div_ceil(2));
    binary_expr(balanced(terms, operator), operator, balanced(second, operator))
}
