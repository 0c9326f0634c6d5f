use std::sync::Arc;

use arrow::array::{AsArray, Float64Array, Int8Array, RecordBatch};
use datafusion::common::DFSchema;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::{binary_expr, cast, col, lit, when};
use datafusion::physical_expr::create_physical_expr;
use hothouse_core::DataType;
use proptest::prelude::*;

use super::*;

fn keep(data_type: DataType, filter: &Expr, bounds: &Bounds) -> Vec<bool> {
    let pruner = Pruner::new(&[NamedType::new("x", data_type)], std::slice::from_ref(filter));
    pruner.keep(bounds.min.len(), &|_| Some(bounds.clone())).iter().collect()
}

fn bounds_of(containers: &[Vec<Option<i8>>]) -> Bounds {
    let values = |rows: &Vec<Option<i8>>| rows.iter().flatten().copied().collect::<Vec<_>>();
    Bounds {
        min: Arc::new(Int8Array::from_iter(containers.iter().map(|rows| values(rows).into_iter().min()))),
        max: Arc::new(Int8Array::from_iter(containers.iter().map(|rows| values(rows).into_iter().max()))),
        may_have_nulls: containers.iter().map(|rows| rows.contains(&None)).collect(),
        may_have_values: containers.iter().map(|rows| !values(rows).is_empty()).collect(),
    }
}

fn any_row_passes(filter: &Expr, rows: &[Option<i8>]) -> bool {
    let column = Arc::new(Int8Array::from(rows.to_vec())) as ArrayRef;
    let batch = RecordBatch::try_from_iter_with_nullable([("x", column, true)]).unwrap();
    let schema = DFSchema::try_from(batch.schema()).unwrap();
    let filter = create_physical_expr(filter, &schema, &ExecutionProps::new(), &Default::default()).unwrap();
    filter.evaluate(&batch).unwrap().into_array(rows.len()).unwrap().as_boolean().true_count() > 0
}

fn any_filter() -> impl Strategy<Value = Expr> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    let op = || prop::sample::select(vec![Eq, NotEq, Lt, LtEq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom]);
    let constant = || prop::option::weighted(0.9, -4..4i8).prop_map(|value| lit(ScalarValue::Int8(value)));
    let leaf = prop_oneof![
        (op(), constant()).prop_map(|(op, constant)| binary_expr(col("x"), op, constant)),
        (op(), constant()).prop_map(|(op, constant)| binary_expr(constant, op, col("x"))),
        (op(), constant()).prop_map(|(op, constant)| binary_expr(col("x") % lit(3i8), op, constant)),
        (op(), -4..4i64).prop_map(|(op, value)| binary_expr(
            cast(col("x"), DataType::Int64.to_arrow()),
            op,
            lit(value)
        )),
        (prop::collection::vec(constant(), 1..4), any::<bool>())
            .prop_map(|(list, not)| col("x").in_list(list, not)),
        Just(col("x").is_null()),
        Just(col("x").is_not_null()),
    ];
    leaf.prop_recursive(3, 12, 2, |inner| {
        prop_oneof![
            (inner.clone(), inner.clone()).prop_map(|(left, right)| left.and(right)),
            (inner.clone(), inner.clone()).prop_map(|(left, right)| left.or(right)),
            (inner.clone(), any::<bool>(), inner.clone()).prop_map(|(guard, outcome, rest)| {
                cast(when(guard, lit(outcome)).otherwise(rest).unwrap(), arrow::datatypes::DataType::Boolean)
            }),
            inner.prop_map(|negated| Expr::Not(Box::new(negated))),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn never_drops_a_row_that_passes(
        filter in any_filter(),
        containers in prop::collection::vec(prop::collection::vec(prop::option::weighted(0.7, -4..4i8), 1..4), 1..8),
    ) {
        for (is_kept, rows) in keep(DataType::Int8.nullable(), &filter, &bounds_of(&containers)).into_iter().zip(&containers) {
            prop_assert!(is_kept || !any_row_passes(&filter, rows), "{filter} on {rows:?}");
        }
    }
}

#[test]
fn drops_what_the_bounds_rule_out() {
    let bounds = bounds_of(&[vec![Some(1), Some(3)], vec![Some(5)], vec![None]]);
    for (filter, kept) in [
        (col("x").eq(lit(2i8)), [true, false, false]),
        (col("x").not_eq(lit(5i8)), [true, false, false]),
        (Expr::Not(Box::new(col("x").lt_eq(lit(3i8)))), [false, true, false]),
        (col("x").in_list(vec![lit(4i8), lit(5i8)], false), [false, true, false]),
        (col("x").is_null().or(col("x").gt(lit(9i8))), [false, false, true]),
        ((col("x") % lit(2i8)).eq(lit(0i8)), [true, false, true]),
    ] {
        assert_eq!(keep(DataType::Int8.nullable(), &filter, &bounds), kept, "{filter}");
    }
}

#[test]
fn allows_for_nan_and_negative_zero() {
    let ends = Arc::new(Float64Array::from(vec![-0.0, 1.0, f64::NAN]));
    let bounds = Bounds::without_nulls(ends.clone(), ends);
    for (filter, kept) in [
        (col("x").eq(lit(0.0)), [true, false, true]),
        (col("x").not_eq(lit(1.0)), [true, true, true]),
        (Expr::Not(Box::new(col("x").lt(lit(5.0)))), [true, true, true]),
    ] {
        assert_eq!(keep(DataType::Float64, &filter, &bounds), kept, "{filter}");
    }
}
