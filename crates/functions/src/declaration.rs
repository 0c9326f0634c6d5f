//! The declaration of a scalar function, and what all kinds of function say about themselves.

use hothouse_core::{Error, Nondeterminism, Result};

use crate::call::Call;
use crate::typed::TypedExpr;

/// Checks the argument types of a call and lowers it.
pub type Bind = fn(&Call) -> Result<TypedExpr>;

/// A scalar function.
///
/// By default `bind` sees types without `Nullable` and `LowCardinality` and never a NULL constant. A NULL
/// argument then gives NULL, and the result type is wrapped as ClickHouse would.
pub struct Function {
    pub(crate) info: FunctionInfo,
    pub(crate) min_arguments: usize,
    pub(crate) max_arguments: usize,
    pub(crate) sees_nulls: bool,
    pub(crate) sees_low_cardinality: bool,
    pub(crate) sees_type_names: bool,
    pub(crate) dynamic: Option<OnDynamic>,
    pub(crate) keeps_low_cardinality: bool,
    pub(crate) takes_lambda: bool,
    pub(crate) bind: Bind,
}

/// What a function does with a `Variant` or a `Dynamic`. By default it sees one only if it sees NULLs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnDynamic {
    /// `bind` gets it whole, with its NULLs.
    Sees,
    /// `bind` is called for each type that turns up in it.
    Splits,
}

impl Function {
    /// The upper bound of a function that takes any number of arguments.
    pub const MANY: usize = usize::MAX;

    /// `arguments` is the minimum and maximum number of arguments, not counting a lambda.
    pub const fn new(
        name: &'static str,
        arguments: (usize, usize),
        description: &'static str,
        bind: Bind,
    ) -> Self {
        let info = FunctionInfo::new(name, FunctionKind::Scalar, description);
        Self {
            info,
            min_arguments: arguments.0,
            max_arguments: arguments.1,
            sees_nulls: false,
            sees_low_cardinality: false,
            sees_type_names: false,
            dynamic: None,
            keeps_low_cardinality: true,
            takes_lambda: false,
            bind,
        }
    }

    /// A function that others add up to: a SQL lambda for each number of arguments. Only the binder can call it.
    pub const fn defined(
        name: &'static str,
        description: &'static str,
        lambdas: &'static [&'static str],
    ) -> Self {
        let mut function = Self::new(name, (0, Self::MANY), description, |call| {
            Err(Error::unsupported(format_args!("Function {} in this place", call.name)))
        });
        function.info.lambdas = lambdas;
        function
    }

    /// Other names, each accepted in any case.
    pub const fn aliases(mut self, aliases: &'static [&'static str]) -> Self {
        self.info.aliases = aliases;
        self
    }

    pub const fn case_insensitive(mut self) -> Self {
        self.info.case_insensitive = true;
        self
    }

    /// With [`Nondeterminism::Row`], calls on constants are not folded.
    pub const fn depends_on(mut self, source: Nondeterminism) -> Self {
        self.info.nondeterminism = Some(source);
        self
    }

    /// `bind` gets `Nullable` types, and its kernels handle NULLs themselves.
    pub const fn sees_nulls(mut self) -> Self {
        self.sees_nulls = true;
        self
    }

    /// `bind` gets `LowCardinality` types, and its result type is left as it is.
    pub const fn sees_low_cardinality(mut self) -> Self {
        self.sees_low_cardinality = true;
        self
    }

    /// `bind` gets the types whole, with `SimpleAggregateFunction`, `LowCardinality` and `Nullable`.
    pub const fn sees_type_names(mut self) -> Self {
        self.sees_type_names = true;
        self.sees_nulls().sees_low_cardinality()
    }

    pub const fn on_dynamic(mut self, choice: OnDynamic) -> Self {
        self.dynamic = Some(choice);
        self
    }

    /// The result is not `LowCardinality`, whatever the arguments are.
    pub const fn drops_low_cardinality(mut self) -> Self {
        self.keeps_low_cardinality = false;
        self
    }

    /// A lambda may come before the arguments, with a parameter for each of them.
    pub const fn takes_lambda(mut self) -> Self {
        self.takes_lambda = true;
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FunctionKind {
    Scalar,
    Aggregate,
    Window,
}

/// What the binder, `system.functions` and the reference page know of a function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FunctionInfo {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub case_insensitive: bool,
    pub description: &'static str,
    pub kind: FunctionKind,
    pub nondeterminism: Option<Nondeterminism>,
    /// See [`Function::defined`].
    pub lambdas: &'static [&'static str],
}

impl FunctionInfo {
    pub(crate) const fn new(name: &'static str, kind: FunctionKind, description: &'static str) -> Self {
        Self {
            name,
            aliases: &[],
            case_insensitive: false,
            description,
            kind,
            nondeterminism: None,
            lambdas: &[],
        }
    }
}
