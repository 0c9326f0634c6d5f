//! Our filters and comparisons against DataFusion's own, on random rows and conditions.

use datafusion::common::ScalarValue;
use datafusion::execution::context::ExecutionProps;
use datafusion::logical_expr::{binary_expr, ident, lit, when};
use datafusion::physical_expr::create_physical_expr;
use hothouse_core::{DataType, Header, Value, column};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::*;
use crate::expr::compile;

/// Two columns of each type.
const TYPES: [&str; 6] =
    ["Int8", "Nullable(UInt16)", "Int64", "UInt64", "Nullable(Decimal(20, 2))", "Nullable(String)"];

fn value(random: &mut StdRng, data_type: &DataType) -> Value {
    let number: i64 = random.random_range(-20..20);
    match data_type.base() {
        _ if data_type.is_nullable() && random.random_ratio(1, 9) => Value::Null,
        DataType::String => format!("{}{}", "same start ".repeat(number as usize % 3), number % 11).into(),
        DataType::Decimal { scale, .. } => Value::Decimal { units: i128::from(number) << 60, scale: *scale },
        DataType::UInt16 => (number as u16).into(),
        DataType::UInt64 => (number as u64).into(),
        _ => number.into(),
    }
}

fn condition(random: &mut StdRng, rows: &RecordBatch, depth: u32) -> Expr {
    use Connective::*;
    let position = random.random_range(0..rows.num_columns());
    let column = |position: usize| ident(rows.schema().field(position).name());
    let constant = |random: &mut StdRng| {
        lit(ScalarValue::try_from_array(rows.column(position), random.random_range(0..rows.num_rows()))
            .unwrap())
    };
    let operator = *[Eq, Eq, NotEq, Lt, LtEq, Gt, GtEq].choose(random).unwrap();
    let inner = |random: &mut StdRng| condition(random, rows, depth.saturating_sub(1));
    match random.random_range(0..if depth == 0 { 3 } else { 8 }) {
        0 => binary_expr(column(position), operator, constant(random)),
        1 => binary_expr(column(position), operator, column(position ^ 1)),
        2 => column(position).in_list((0..3).map(|_| constant(random)).collect(), operator == NotEq),
        3 => inner(random).or(inner(random)),
        4 => !inner(random),
        5 => when(inner(random), inner(random)).end().unwrap(),
        _ => inner(random).and(inner(random)),
    }
}

#[test]
fn keeps_the_rows_that_datafusion_keeps() {
    let columns =
        TYPES.iter().enumerate().map(|(index, name)| format!("a{index} {name}, b{index} {name}")).join(", ");
    let (header, mut random) = (columns.parse::<Header>().unwrap(), StdRng::seed_from_u64(1));
    let values = (0..1300)
        .map(|_| header.iter().map(|each| value(&mut random, &each.data_type)).collect())
        .collect_vec();
    let all = column::batch_from_rows(&header, &values).unwrap();
    let schema = DFSchema::try_from(all.schema()).unwrap();
    for round in 0..600 {
        let rows = all.slice(round % 70, [0, 1, 63, 512, 1200, 1200][round % 6]);
        let condition = condition(&mut random, &all, 3);
        let plain =
            create_physical_expr(&condition, &schema, &ExecutionProps::new(), &Default::default()).unwrap();
        let expected = evaluate(&plain, &rows).unwrap();
        assert_eq!(
            &evaluate(&compile(&condition, &schema).unwrap(), &rows).unwrap(),
            &expected,
            "{condition}"
        );
        let kept = Filter::new(&condition, &rows.schema(), header.len()).unwrap().apply(&rows).unwrap();
        assert_eq!(kept, filter_record_batch(&rows, expected.as_boolean()).unwrap(), "{condition}");
    }
}
