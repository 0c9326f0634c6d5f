//! Binds window functions, and aggregates over a window's frame.

mod adapter;
mod frames;

use std::sync::{Arc, OnceLock};

use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, SortExpr, WindowFrame, WindowUDF};
use hothouse_core::{DataType, Result, Value, bail};

pub use adapter::{Evaluate, WindowRows, evaluator_of, lower, streaming_form};

use crate::aggregate;
use crate::call::Call;
use crate::context::FunctionContext;
use crate::declaration::{FunctionInfo, FunctionKind};
use crate::typed::TypedExpr;

static WINDOWS: OnceLock<Vec<&'static Window>> = OnceLock::new();

pub struct WindowSpec {
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<SortExpr>,
    /// Also by constants, which `order_by` leaves out.
    pub is_ordered: bool,
    pub frame: WindowFrame,
}

/// A DataFusion window function with its arguments, before the window is attached.
pub struct WindowCall {
    pub function: Arc<WindowUDF>,
    pub arguments: Vec<Expr>,
    pub result: DataType,
}

/// The declaration of a window function. Its names are case-insensitive.
pub struct Window {
    info: FunctionInfo,
    has_parameter: bool,
    bind: fn(&Call, &WindowSpec) -> Result<WindowCall>,
}

impl Window {
    pub const fn new(
        name: &'static str,
        aliases: &'static [&'static str],
        description: &'static str,
        bind: fn(&Call, &WindowSpec) -> Result<WindowCall>,
    ) -> Self {
        let info = FunctionInfo::new(name, FunctionKind::Window, description);
        Self { info: FunctionInfo { aliases, case_insensitive: true, ..info }, has_parameter: false, bind }
    }

    /// It takes one parameter, which `bind` gets as its first argument.
    pub const fn parametric(mut self) -> Self {
        self.has_parameter = true;
        self
    }
}

/// Binds a window function, or an aggregate with its suffixes, over a window.
pub fn window(
    name: &str,
    parameters: &[Value],
    mut arguments: Vec<TypedExpr>,
    window: WindowSpec,
    context: &FunctionContext,
) -> Result<TypedExpr> {
    let lowered = match declaration(name) {
        None => frames::over_frames(aggregate::bind(name, parameters, arguments, context)?, context),
        Some(declared) if parameters.len() != usize::from(declared.has_parameter) => {
            bail!(
                BadArguments,
                "Window function {name} takes {} parameter",
                if declared.has_parameter { "one" } else { "no" }
            )
        }
        Some(declared) => {
            arguments.splice(0..0, parameters.first().cloned().map(TypedExpr::literal).transpose()?);
            arguments.iter_mut().for_each(|each| each.data_type = each.data_type.without_low_cardinality());
            (declared.bind)(&Call::internal(declared.info.name, arguments, context), &window)?
        }
    };
    let mut call = WindowFunction::new(lowered.function, lowered.arguments);
    call.params.partition_by = window.partition_by;
    call.params.order_by = window.order_by;
    call.params.window_frame = window.frame;
    Ok(TypedExpr::new(call.into(), lowered.result))
}

pub(crate) fn find(name: &str) -> Option<FunctionInfo> {
    declaration(name).map(|declared| declared.info)
}

pub(crate) fn all() -> impl Iterator<Item = FunctionInfo> {
    WINDOWS.get().into_iter().flatten().map(|declared| declared.info)
}

pub(crate) fn register(all: Vec<&'static Window>) {
    WINDOWS.get_or_init(|| all);
}

fn declaration(name: &str) -> Option<&'static Window> {
    WINDOWS.get()?.iter().copied().find(|Window { info, .. }| {
        info.aliases.iter().chain([&info.name]).any(|known| known.eq_ignore_ascii_case(name))
    })
}
