//! The values that WITH FILL inserts: a grid with an axis for each filled column.

use std::cmp::Ordering;

use hothouse_core::{DataType, NamedType, Result, Value, column};

use crate::expr::RowExpression;

/// A value on an axis, in the column's stored form.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Point {
    Whole(i128),
    Float(f64),
}

impl Point {
    /// `None` for NULL and NaN, which lie on no grid.
    pub fn from_value(value: &Value) -> Option<Self> {
        match *value {
            Value::Float(number) => (!number.is_nan()).then_some(Self::Float(number)),
            Value::Decimal { units, .. } => Some(Self::Whole(units)),
            _ => value.as_i128().map(Self::Whole),
        }
    }

    pub fn to_value(self, data_type: &DataType) -> Value {
        match (self, data_type.base()) {
            (Self::Float(number), _) => Value::Float(number),
            (Self::Whole(units), &DataType::Decimal { scale, .. }) => Value::Decimal { units, scale },
            (Self::Whole(number), _) => u64::try_from(number).map_or(Value::Int(number as i64), Value::UInt),
        }
    }
}

#[derive(Debug)]
pub enum FillStep {
    By(Point),
    /// Adds an interval, whose length depends on the calendar, to a column of one row.
    Calendar(RowExpression),
}

#[derive(Debug)]
pub struct Axis {
    pub column: NamedType,
    pub descending: bool,
    pub from: Option<Point>,
    /// Exclusive.
    pub to: Option<Point>,
    pub step: FillStep,
    /// How far past a real row the filling goes.
    pub staleness: Option<FillStep>,
}

impl Axis {
    fn compare(&self, left: Point, right: Point) -> Ordering {
        let order = left.partial_cmp(&right).unwrap_or(Ordering::Equal);
        if self.descending { order.reverse() } else { order }
    }

    /// `None` if the step does not advance, as at the end of the type's range.
    fn add(&self, point: Point, step: &FillStep) -> Result<Option<Point>> {
        let data_type = &self.column.data_type;
        let next = match (point, step) {
            (Point::Whole(point), FillStep::By(Point::Whole(step))) => {
                point.checked_add(*step).map(Point::Whole)
            }
            (Point::Float(point), FillStep::By(Point::Float(step))) => Some(Point::Float(point + step)),
            (_, FillStep::By(_)) => None,
            (_, FillStep::Calendar(addition)) => {
                let input = column::batch_from_rows(
                    &vec![self.column.clone()].into(),
                    &[vec![point.to_value(data_type)]],
                )?;
                Point::from_value(&column::value_at(data_type, &addition.evaluate(&input)?, 0))
            }
        };
        Ok(next.filter(|&next| self.compare(point, next).is_lt()))
    }

    /// The last value up to `point` on the grid through `known`. With an INTERVAL step the grid restarts at `point`,
    /// since that value could be found only one step at a time.
    fn last_up_to(&self, known: Option<Point>, point: Point) -> Point {
        match (known, point, &self.step) {
            (Some(Point::Whole(known)), Point::Whole(point), FillStep::By(Point::Whole(step))) => {
                let rest = point.checked_sub(known).and_then(|distance| distance.checked_rem(*step));
                Point::Whole(point - rest.unwrap_or(0))
            }
            (Some(Point::Float(known)), Point::Float(point), FillStep::By(Point::Float(step))) => {
                Point::Float(point - (point - known) % step)
            }
            _ => point,
        }
    }

    /// The next grid value, if it is before `to` and `limit`.
    fn after(&self, point: Option<Point>, limit: Option<Point>) -> Result<Option<Point>> {
        let next = point.map(|point| self.add(point, &self.step)).transpose()?.flatten();
        Ok(next.filter(|&next| {
            [self.to, limit].into_iter().flatten().all(|end| self.compare(next, end).is_lt())
        }))
    }
}

/// A position on all axes. `None` stands for NULL in a row, and for the default value on the grid.
pub type Position = Vec<Option<Point>>;

/// Walks the grid alongside the rows of one sorted run.
pub struct Walk {
    position: Position,
    /// The STALENESS limit of each axis.
    limits: Position,
    started: bool,
    /// `position` is still to be output, as when FROM lies beyond the rows so far.
    is_pending: bool,
}

impl Walk {
    pub fn new(axes: &[Axis]) -> Self {
        Self {
            position: vec![None; axes.len()],
            limits: vec![None; axes.len()],
            started: false,
            is_pending: false,
        }
    }

    /// The next grid position that comes before `row`. A row of `None`s is the end of the run.
    pub fn next_before(&mut self, axes: &[Axis], row: &Position) -> Result<Option<&Position>> {
        if !self.started {
            let starts_at_row = axes[0].from.or(row[0]) == row[0];
            let start = |(axis, own): (&Axis, &Option<Point>)| axis.from.or(own.filter(|_| starts_at_row));
            self.position = axes.iter().zip(row).map(start).collect();
            self.started = self.position[0].is_some();
            self.is_pending = self.started;
        }
        let is_due = self.is_pending && self.is_inside(axes) && self.is_before(axes, row);
        let found = is_due || self.advance(axes, row)?;
        self.is_pending &=
            !found && self.first_difference(row).is_some_and(|index| self.position[index].is_some());
        Ok(found.then_some(&self.position))
    }

    /// Records a real row, once everything before it has been filled.
    pub fn pass(&mut self, axes: &[Axis], row: &Position) -> Result<()> {
        for (index, axis) in axes.iter().enumerate() {
            if let (Some(staleness), Some(point)) = (&axis.staleness, row[index]) {
                self.limits[index] = axis.add(point, staleness)?;
                self.position[index] = Some(axis.last_up_to(self.position[index], point));
                self.is_pending = false;
            }
        }
        Ok(())
    }

    fn is_inside(&self, axes: &[Axis]) -> bool {
        axes.iter()
            .zip(&self.position)
            .all(|(axis, point)| point.zip(axis.to).is_none_or(|(point, to)| axis.compare(point, to).is_lt()))
    }

    /// The first axis on which the walk and `row` differ.
    fn first_difference(&self, row: &Position) -> Option<usize> {
        self.position.iter().zip(row).position(|(own, other)| own != other)
    }

    fn is_before(&self, axes: &[Axis], row: &Position) -> bool {
        self.first_difference(row).is_some_and(|index| match (self.position[index], row[index]) {
            (Some(own), Some(other)) => axes[index].compare(own, other).is_lt(),
            (Some(_), None) => axes[index..].iter().any(|axis| axis.to.is_some() || axis.staleness.is_some()),
            (None, _) => false,
        })
    }

    fn advance(&mut self, axes: &[Axis], row: &Position) -> Result<bool> {
        let Some(outer) = self.first_difference(row).filter(|_| self.is_before(axes, row)) else {
            return Ok(false);
        };
        for index in (outer..axes.len()).rev() {
            let (axis, limit) = (&axes[index], self.limits[index]);
            let bound = row[index].filter(|_| index == outer);
            if bound.or(axis.to).or(limit).is_none() {
                continue;
            }
            let next = axis.after(self.position[index], limit)?;
            let Some(next) = next.filter(|&next| bound.is_none_or(|bound| axis.compare(next, bound).is_le()))
            else {
                continue;
            };
            self.position[index] = Some(next);
            self.is_pending = true;
            let has_reached_row = bound == Some(next);
            for inner in index + 1..axes.len() {
                self.position[inner] = axes[inner].from.or(row[inner].filter(|_| has_reached_row));
            }
            return Ok(self.is_before(axes, row));
        }
        Ok(false)
    }
}
