//! Window functions and their frames.

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr as PlanExpr, WindowFrame, WindowFrameBound, WindowFrameUnits};
use hothouse_core::{DataType, Error, Result, Value, bail, err};
use hothouse_execution::operators::sort_key;
use hothouse_functions::{self as functions, FunctionKind, TypedExpr, WindowSpec};
use hothouse_sql::{Expr, Frame, FrameBound, FrameUnit, Function, Window, WindowDefinition};

use super::aggregation::name_with_nulls_action;
use super::scope::{DeferredStep, Place, Scope, uses_lambda_parameter};

impl Scope<'_> {
    pub(super) fn window_function(
        &mut self,
        function: &Function,
        arguments: &[Expr],
        window: &Window,
    ) -> Result<TypedExpr> {
        let name = &function.name;
        if let Place::Input(clause) | Place::Groups(clause) = self.place {
            bail!(IllegalAggregation, "Window function {name} is found in {clause}");
        }
        if functions::find(name).is_some_and(|info| info.kind == FunctionKind::Scalar) {
            bail!(UnknownAggregateFunction, "Function {name} is neither an aggregate nor a window function");
        }
        let definition = match window {
            Window::Named(name) => self.named_window(name)?,
            Window::Definition(definition) => self.inherit(definition)?,
        };
        let parameters = self.parameters(function)?;
        let (arguments, spec) = self.at(Place::Groups("a window function"), |scope| {
            Result::<_>::Ok((scope.bind_all(arguments)?, scope.window_spec(&definition)?))
        })?;
        if arguments.iter().any(uses_lambda_parameter) {
            bail!(BadArguments, "Window function {name} cannot use the parameter of a lambda");
        }
        let arguments = arguments.into_iter().map(|argument| self.precompute_if_large(argument)).collect();
        let bound = functions::window(
            &name_with_nulls_action(function),
            &parameters,
            arguments,
            spec,
            &self.functions,
        )?;
        let replaced = bound.expr.transform_down(|node| match node {
            PlanExpr::WindowFunction(_) => {
                let column = self.defer(DeferredStep::Window(node), DataType::Nothing);
                Ok(Transformed::new(column.expr, true, TreeNodeRecursion::Jump))
            }
            _ => Ok(Transformed::no(node)),
        });
        Ok(TypedExpr::new(replaced?.data, bound.data_type))
    }

    pub(super) fn define_windows(&mut self, windows: &[(String, WindowDefinition)]) -> Result<()> {
        for (name, definition) in windows {
            if self.windows.insert(name.clone(), self.inherit(definition)?).is_some() {
                bail!(BadArguments, "Window '{name}' is defined twice");
            }
        }
        Ok(())
    }

    fn named_window(&self, name: &str) -> Result<WindowDefinition> {
        self.windows.get(name).cloned().ok_or_else(|| err!(BadArguments, "Window '{name}' does not exist"))
    }

    fn inherit(&self, own: &WindowDefinition) -> Result<WindowDefinition> {
        let Some(name) = &own.parent else { return Ok(own.clone()) };
        let parent = self.named_window(name)?;
        let adds_something = !own.order_by.is_empty() || own.frame.is_some();
        if !own.partition_by.is_empty()
            || (!own.order_by.is_empty() && !parent.order_by.is_empty())
            || (adds_something && parent.frame.is_some())
        {
            bail!(
                BadArguments,
                "A window may only add the ORDER BY and the frame that window '{name}' lacks"
            );
        }
        Ok(WindowDefinition {
            order_by: [parent.order_by, own.order_by.clone()].concat(),
            frame: own.frame.clone().or(parent.frame),
            ..parent
        })
    }

    fn window_spec(&mut self, definition: &WindowDefinition) -> Result<WindowSpec> {
        let partition_by = self.bind_all(&definition.partition_by)?;
        let partition_by = partition_by
            .into_iter()
            .filter(|key| !key.is_constant())
            .map(|key| self.precompute_if_large(key).expr)
            .collect();
        let mut keys =
            definition.order_by.iter().map(|item| self.bind_order_key(item)).collect::<Result<Vec<_>>>()?;
        let default = Frame {
            unit: FrameUnit::Range,
            start: FrameBound::UnboundedPreceding,
            end: FrameBound::CurrentRow,
        };
        let frame = self.frame(definition.frame.as_ref().unwrap_or(&default), &mut keys)?;
        let order_by = keys.into_iter().zip(&definition.order_by).filter(|(key, _)| !key.is_constant());
        let order_by = order_by
            .map(|(key, item)| sort_key(self.precompute_if_large(key), item.descending, item.nulls_first))
            .collect();
        Ok(WindowSpec { partition_by, order_by, is_ordered: !definition.order_by.is_empty(), frame })
    }

    /// A RANGE offset is added to the sort key, so this may widen the key.
    fn frame(&mut self, frame: &Frame, keys: &mut [TypedExpr]) -> Result<WindowFrame> {
        let has_offset =
            |bound: &FrameBound| matches!(bound, FrameBound::Preceding(_) | FrameBound::Following(_));
        let mut offset_type = DataType::UInt64;
        if frame.unit == FrameUnit::Range && (has_offset(&frame.start) || has_offset(&frame.end)) {
            let [key] = keys else {
                bail!(
                    BadArguments,
                    "A RANGE frame with an offset needs one ORDER BY key, not {}",
                    keys.len()
                );
            };
            offset_type = match key.data_type.base() {
                DataType::UInt64 => DataType::UInt64,
                DataType::Float32 | DataType::Float64 => DataType::Float64,
                DataType::Date | DataType::Date32 | DataType::DateTime(_) => DataType::Int64,
                integer if integer.is_integer() => DataType::Int64,
                other => {
                    return Err(Error::unsupported(format_args!(
                        "A RANGE frame with an offset over {other}"
                    )));
                }
            };
            *key = self.cast(key.clone(), &offset_type.nullable_if(key.data_type.is_nullable()))?;
        }
        let (start, from) = self.frame_bound(&frame.start, &offset_type)?;
        let (end, to) = self.frame_bound(&frame.end, &offset_type)?;
        if from > to || from == f64::INFINITY || to == f64::NEG_INFINITY {
            bail!(BadArguments, "The start of a window frame must not come after its end");
        }
        let unbounded = || ScalarValue::UInt64(None);
        Ok(match frame.unit {
            FrameUnit::Rows => WindowFrame::new_bounds(WindowFrameUnits::Rows, start, end),
            // With nothing to sort by, all rows are peers.
            _ if keys.iter().all(TypedExpr::is_constant) => {
                if from > 0.0 || to < 0.0 {
                    return Err(Error::unsupported(
                        "A frame that leaves out the current row, without an ORDER BY",
                    ));
                }
                let (start, end) =
                    (WindowFrameBound::Preceding(unbounded()), WindowFrameBound::Following(unbounded()));
                WindowFrame::new_bounds(WindowFrameUnits::Rows, start, end)
            }
            FrameUnit::Range => WindowFrame::new_bounds(WindowFrameUnits::Range, start, end),
            FrameUnit::Groups => WindowFrame::new_bounds(WindowFrameUnits::Groups, start, end),
        })
    }

    /// The bound, and its distance after the current row.
    fn frame_bound(&mut self, bound: &FrameBound, offset_type: &DataType) -> Result<(WindowFrameBound, f64)> {
        Ok(match bound {
            FrameBound::UnboundedPreceding => {
                (WindowFrameBound::Preceding(ScalarValue::UInt64(None)), f64::NEG_INFINITY)
            }
            FrameBound::UnboundedFollowing => {
                (WindowFrameBound::Following(ScalarValue::UInt64(None)), f64::INFINITY)
            }
            FrameBound::CurrentRow => (WindowFrameBound::CurrentRow, 0.0),
            FrameBound::Preceding(offset) => {
                let (offset, distance) = self.frame_offset(offset, offset_type)?;
                (WindowFrameBound::Preceding(offset), -distance)
            }
            FrameBound::Following(offset) => {
                let (offset, distance) = self.frame_offset(offset, offset_type)?;
                (WindowFrameBound::Following(offset), distance)
            }
        })
    }

    fn frame_offset(&mut self, offset: &Expr, offset_type: &DataType) -> Result<(ScalarValue, f64)> {
        let bound = self.bind(offset)?;
        let is_number = bound.data_type.is_integer() || bound.data_type.is_float();
        let distance = bound.value().as_ref().and_then(Value::as_f64).filter(|_| is_number);
        match (distance, offset_type) {
            (Some(distance @ 0.0..=f64::MAX), DataType::Float64) => Ok((distance.into(), distance)),
            (Some(distance), _)
                if distance.fract() == 0.0 && (0.0..f64::from(i32::MAX)).contains(&distance) =>
            {
                let is_signed = *offset_type == DataType::Int64;
                Ok((if is_signed { (distance as i64).into() } else { (distance as u64).into() }, distance))
            }
            _ => bail!(
                BadArguments,
                "The frame offset {offset} must be a constant, non-negative 32-bit integer"
            ),
        }
    }
}
