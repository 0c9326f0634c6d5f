//! ORDER BY ... WITH FILL: inserts rows into the gaps of a sorted result.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::interleave;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::sharing::array_bytes;
use hothouse_core::{DataType, Header, Result, Value, column, memory};

use super::fill_grid::{Axis, Point, Position, Walk};
use super::{Operator, OperatorContext, columns_named};
use crate::expr::RowExpression;

const MAX_INSERTED_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub struct Fill {
    /// Every input column. In an inserted row, those that are not a prefix, filled or interpolated have defaults.
    pub columns: Header,
    /// Positions of the sort keys before the first filled one. Each run of equal values is filled separately.
    pub prefix: Vec<usize>,
    pub axes: Vec<Axis>,
    pub interpolations: Vec<Interpolation>,
}

/// Computes a column of an inserted row from the row before it.
#[derive(Debug)]
pub struct Interpolation {
    pub column: usize,
    pub value: RowExpression,
}

impl Operator for Fill {
    fn reads(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.name.clone()).collect()
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let defaults = self.columns.iter().map(|column| column::defaults(&column.data_type, 1));
        let filler = Filler {
            walk: Walk::new(&self.axes),
            axis_columns: self
                .axes
                .iter()
                .filter_map(|axis| self.columns.position(&axis.column.name))
                .collect(),
            batch: RecordBatch::new_empty(self.columns.arrow_schema()),
            row: 0,
            has_ended: false,
            prefix: None,
            defaults: defaults.collect::<Result<_>>()?,
            previous: vec![Cell::Default; self.columns.len()],
            operator: self,
            run,
        };
        let batches = stream::try_unfold((input, filler), |(mut input, mut filler)| async {
            while filler.row == filler.batch.num_rows() && !filler.has_ended {
                match input.try_next().await? {
                    Some(batch) => filler.accept(&batch)?,
                    None => filler.has_ended = true,
                }
            }
            // Filling may never end, so yield to allow cancellation.
            hothouse_core::scheduling::yield_if_due().await;
            let batch = filler.next_batch()?;
            Ok((batch.num_rows() > 0).then_some((batch, (input, filler))))
        });
        Ok(batches.boxed())
    }
}

/// One value of an inserted row.
#[derive(Clone)]
enum Cell {
    Default,
    Point(Value),
    /// A one-row array.
    Held(ArrayRef),
}

struct Filler {
    operator: Arc<Fill>,
    run: OperatorContext,
    axis_columns: Vec<usize>,
    /// Each column's default, as a one-row array.
    defaults: Vec<ArrayRef>,
    walk: Walk,
    batch: RecordBatch,
    /// The next row of `batch`.
    row: usize,
    has_ended: bool,
    /// The prefix of the run that is being filled.
    prefix: Option<Vec<ArrayRef>>,
    /// The last output row. It is maintained only for INTERPOLATE.
    previous: Vec<Cell>,
}

/// Gathers one column of a batch from real and inserted rows.
#[derive(Default)]
struct Gathered {
    points: Vec<Value>,
    held: Vec<ArrayRef>,
    /// For each row, its source array and its index there.
    order: Vec<(usize, usize)>,
}

impl Gathered {
    const REAL: usize = 0;
    const DEFAULT: usize = 1;
    const POINTS: usize = 2;
    const FIRST_HELD: usize = 3;

    fn insert(&mut self, cell: Cell) {
        match cell {
            Cell::Default => self.order.push((Self::DEFAULT, 0)),
            Cell::Point(value) => {
                self.order.push((Self::POINTS, self.points.len()));
                self.points.push(value);
            }
            Cell::Held(value) => {
                self.order.push((Self::FIRST_HELD + self.held.len(), 0));
                self.held.push(value);
            }
        }
    }

    fn finish(&self, data_type: &DataType, real: &ArrayRef, default: &ArrayRef) -> Result<ArrayRef> {
        let points = column::from_values(data_type, &self.points)?;
        let sources: Vec<_> =
            [real, default, &points].into_iter().chain(&self.held).map(AsRef::as_ref).collect();
        Ok(interleave(&sources, &self.order)?)
    }
}

impl Filler {
    fn accept(&mut self, batch: &RecordBatch) -> Result<()> {
        self.batch =
            self.operator.columns.batch(columns_named(batch, &self.operator.reads())?, batch.num_rows())?;
        self.row = 0;
        Ok(())
    }

    fn next_batch(&mut self) -> Result<RecordBatch> {
        let mut gathered: Vec<_> = self.defaults.iter().map(|_| Gathered::default()).collect();
        let default_bytes: usize = self.defaults.iter().map(array_bytes).sum();
        let (mut rows, mut inserted_bytes) = (0, 0);
        while rows < self.run.batch_size() && inserted_bytes < MAX_INSERTED_BYTES {
            if let Some(row) = self.next_inserted()? {
                inserted_bytes += default_bytes;
                for (column, cell) in gathered.iter_mut().zip(row) {
                    inserted_bytes += if let Cell::Held(value) = &cell { array_bytes(value) } else { 0 };
                    column.insert(cell);
                }
            } else if self.row < self.batch.num_rows() {
                gathered.iter_mut().for_each(|column| column.order.push((Gathered::REAL, self.row)));
                self.pass_row()?;
            } else {
                break;
            }
            rows += 1;
        }
        memory::reserve(inserted_bytes as u64)?;
        let finish = |name: &String| {
            let index = self.batch.schema_ref().index_of(name)?;
            let data_type = &self.operator.columns[index].data_type;
            gathered[index].finish(data_type, self.batch.column(index), &self.defaults[index])
        };
        let columns = self.run.input_schema.fields().iter().map(|field| finish(field.name()));
        self.run.batch(columns.collect::<Result<Vec<ArrayRef>>>()?, rows)
    }

    /// The row to insert before the next real one, if any is left.
    fn next_inserted(&mut self) -> Result<Option<Vec<Cell>>> {
        let fill = self.operator.clone();
        let has_row = self.row < self.batch.num_rows();
        let next_prefix = has_row.then(|| fill.prefix.iter().map(|&index| self.real_value(index)).collect());
        let is_run_open = self.prefix.is_some() || fill.prefix.is_empty();
        let run_ends =
            if has_row { self.prefix.is_some() && self.prefix != next_prefix } else { self.has_ended };
        if run_ends && is_run_open {
            if let Some(position) = self.walk.next_before(&fill.axes, &vec![None; fill.axes.len()])?.cloned()
            {
                return self.row_at(&position).map(Some);
            }
            if has_row {
                self.walk = Walk::new(&fill.axes);
            }
        }
        if !has_row {
            return Ok(None);
        }
        self.prefix = next_prefix;
        let row = self.position();
        self.walk.next_before(&fill.axes, &row)?.cloned().map(|position| self.row_at(&position)).transpose()
    }

    fn pass_row(&mut self) -> Result<()> {
        let row = self.position();
        self.walk.pass(&self.operator.axes, &row)?;
        if !self.operator.interpolations.is_empty() {
            self.previous =
                (0..self.previous.len()).map(|index| Cell::Held(self.real_value(index))).collect();
        }
        self.row += 1;
        Ok(())
    }

    fn row_at(&mut self, position: &Position) -> Result<Vec<Cell>> {
        let Fill { columns, prefix, axes, interpolations } = &*self.operator;
        let mut row = vec![Cell::Default; columns.len()];
        if !interpolations.is_empty() {
            let previous = self.previous_batch()?;
            for Interpolation { column, value } in interpolations {
                row[*column] = Cell::Held(value.evaluate(&previous)?);
            }
        }
        for (&index, value) in prefix.iter().zip(self.prefix.iter().flatten()) {
            row[index] = Cell::Held(value.clone());
        }
        for ((&index, axis), point) in self.axis_columns.iter().zip(axes).zip(position) {
            if let Some(point) = point {
                row[index] = Cell::Point(point.to_value(&axis.column.data_type));
            }
        }
        self.previous.clone_from(&row);
        Ok(row)
    }

    fn previous_batch(&self) -> Result<RecordBatch> {
        let columns = &self.operator.columns;
        let value = |(index, cell): (usize, &Cell)| match cell {
            Cell::Default => Ok(self.defaults[index].clone()),
            Cell::Point(value) => column::from_values(&columns[index].data_type, std::slice::from_ref(value)),
            Cell::Held(value) => Ok(value.clone()),
        };
        columns.batch(self.previous.iter().enumerate().map(value).collect::<Result<_>>()?, 1)
    }

    fn real_value(&self, column: usize) -> ArrayRef {
        self.batch.column(column).slice(self.row, 1)
    }

    fn position(&self) -> Position {
        let value = |&index: &usize| {
            column::value_at(&self.operator.columns[index].data_type, self.batch.column(index), self.row)
        };
        self.axis_columns.iter().map(|index| Point::from_value(&value(index))).collect()
    }
}

impl fmt::Display for Fill {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Fill: {}",
            self.axes.iter().map(|axis| axis.column.name.as_str()).collect::<Vec<_>>().join(", ")
        )
    }
}
