//! The infix operators: how each is spelled, how tightly it binds and which function it stands for.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precedence {
    Lambda,
    Ternary,
    Or,
    And,
    Not,
    Is,
    Between,
    Comparison,
    Concatenation,
    Sum,
    Product,
    Sign,
}

pub struct Operator {
    /// Tokens, one space apart.
    pub spelling: &'static str,
    pub function: &'static str,
    pub precedence: Precedence,
}

impl Operator {
    /// Whether `a op b op c` is one call with three arguments.
    pub fn is_variadic(&self) -> bool {
        matches!(self.precedence, Precedence::Or | Precedence::And | Precedence::Concatenation)
    }
}

const fn operator(spelling: &'static str, function: &'static str, precedence: Precedence) -> Operator {
    Operator { spelling, function, precedence }
}

/// A function is printed with its first spelling.
pub const OPERATORS: &[Operator] = &[
    operator("OR", "or", Precedence::Or),
    operator("AND", "and", Precedence::And),
    operator("=", "equals", Precedence::Comparison),
    operator("==", "equals", Precedence::Comparison),
    operator("!=", "notEquals", Precedence::Comparison),
    operator("<>", "notEquals", Precedence::Comparison),
    operator("<", "less", Precedence::Comparison),
    operator(">", "greater", Precedence::Comparison),
    operator("<=", "lessOrEquals", Precedence::Comparison),
    operator(">=", "greaterOrEquals", Precedence::Comparison),
    operator("<=>", "isNotDistinctFrom", Precedence::Comparison),
    operator("IS NOT DISTINCT FROM", "isNotDistinctFrom", Precedence::Is),
    operator("IS DISTINCT FROM", "isDistinctFrom", Precedence::Is),
    operator("LIKE", "like", Precedence::Comparison),
    operator("ILIKE", "ilike", Precedence::Comparison),
    operator("NOT LIKE", "notLike", Precedence::Comparison),
    operator("NOT ILIKE", "notILike", Precedence::Comparison),
    operator("REGEXP", "match", Precedence::Comparison),
    operator("~", "match", Precedence::Comparison),
    operator("~*", "matchCaseInsensitive", Precedence::Comparison),
    operator("!~", "notMatch", Precedence::Comparison),
    operator("!~*", "notMatchCaseInsensitive", Precedence::Comparison),
    operator("IN", "in", Precedence::Comparison),
    operator("NOT IN", "notIn", Precedence::Comparison),
    operator("GLOBAL IN", "globalIn", Precedence::Comparison),
    operator("GLOBAL NOT IN", "globalNotIn", Precedence::Comparison),
    operator("||", "concat", Precedence::Concatenation),
    operator("+", "plus", Precedence::Sum),
    operator("-", "minus", Precedence::Sum),
    operator("−", "minus", Precedence::Sum),
    operator("*", "multiply", Precedence::Product),
    operator("/", "divide", Precedence::Product),
    operator("%", "modulo", Precedence::Product),
    operator("MOD", "modulo", Precedence::Product),
    operator("DIV", "intDiv", Precedence::Product),
    operator("AT TIME ZONE", "toTimeZone", Precedence::Sign),
];
