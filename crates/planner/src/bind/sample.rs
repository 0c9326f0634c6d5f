//! SAMPLE: a share of the range of a table's sampling key.

use hothouse_core::{Result, Value, bail, err};
use hothouse_sql::{Expr, Sample};

/// Exact, so that `SAMPLE 1/3` with three offsets takes each row once.
#[derive(Clone, Copy)]
struct Ratio {
    numerator: u128,
    denominator: u128,
}

#[derive(Clone, Copy)]
pub(super) struct Sampling {
    /// Above 1, a number of rows.
    size: Ratio,
    offset: Ratio,
    /// The query has a WHERE, so the table's rows say nothing of how many it reads.
    is_filtered: bool,
}

impl Ratio {
    const ONE: Self = Self { numerator: 1, denominator: 1 };
    const ZERO: Self = Self { numerator: 0, denominator: 1 };
    /// Keeps every product here within 128 bits.
    const MAX_DENOMINATOR: u128 = 1 << 30;

    fn of(expr: &Expr) -> Option<Self> {
        let ratio = match (expr.as_literal(), expr.arguments_of("divide")) {
            (Some(Value::Float(number)), _) if *number >= 0.0 => {
                let denominator = 1_000_000_000;
                Self { numerator: (number.min(1e18) * denominator as f64).round() as u128, denominator }
            }
            (Some(value), _) => Self { numerator: value.as_u64()?.into(), denominator: 1 },
            (_, Some([above, below])) => {
                let (above, below) = (Self::of(above)?, Self::of(below)?);
                Self {
                    numerator: above.numerator.checked_mul(below.denominator)?,
                    denominator: above.denominator.checked_mul(below.numerator)?,
                }
            }
            _ => return None,
        };
        (ratio.denominator > 0).then(|| ratio.bounded())
    }

    fn bounded(self) -> Self {
        let excess = self.denominator.div_ceil(Self::MAX_DENOMINATOR);
        Self {
            numerator: (self.numerator / excess).max(self.numerator.min(1)),
            denominator: self.denominator / excess,
        }
    }

    fn is_share(self) -> bool {
        (1..self.denominator).contains(&self.numerator)
    }
}

impl Sampling {
    pub fn new(sample: &Sample, is_filtered: bool) -> Result<Self> {
        let ratio = |expr: &Expr| {
            Ratio::of(expr)
                .ok_or_else(|| err!(SyntaxError, "SAMPLE takes a number or a fraction, not {expr}"))
        };
        let (size, offset) = (ratio(&sample.size)?, sample.offset.as_ref().map_or(Ok(Ratio::ZERO), ratio)?);
        if offset.numerator > 0 && (size.numerator == 0 || size.numerator == size.denominator) {
            bail!(ArgumentOutOfBound, "SAMPLE has an OFFSET, but takes every row");
        }
        Ok(Self { size, offset, is_filtered })
    }

    /// The condition on a key of this many bits, and how many rows each one that passes stands for. `None` takes every row.
    pub fn condition(&self, key: &Expr, bits: u32, table_rows: u64) -> Option<(Expr, f64)> {
        let Self { mut size, offset, is_filtered } = *self;
        if size.numerator > size.denominator {
            let rows =
                Ratio { numerator: size.numerator / size.denominator, denominator: table_rows.max(1).into() };
            size = if is_filtered { Ratio::ONE } else { rows.bounded() };
        }
        if !size.is_share() {
            return None;
        }
        let (values, denominator) = (1u128 << bits, size.denominator * offset.denominator);
        let start = offset.numerator.min(offset.denominator) * size.denominator;
        let [first, end] =
            [start, start + size.numerator * offset.denominator].map(|share| share * values / denominator);
        let compare =
            |function, bound: u128| Expr::call(function, vec![key.clone(), Expr::literal(bound as u64)]);
        let condition = match first < end.min(values) {
            true => Expr::call(
                "and",
                vec![compare("greaterOrEquals", first), compare("lessOrEquals", end.min(values) - 1)],
            ),
            false => Expr::literal(false),
        };
        Some((condition, size.denominator as f64 / size.numerator as f64))
    }
}
