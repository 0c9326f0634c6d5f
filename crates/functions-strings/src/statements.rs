//! Functions on the text of SQL statements.

use hothouse_core::{DataType, Result};
use hothouse_functions::columns::StringsBuilder;
use hothouse_functions::{Call, Cost, Function, Kernel, TypedExpr};

use crate::strings::StringCall;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("formatQuery", (1, 1), "A statement, laid out on several lines.", format),
    Function::new("formatQueryOrNull", (1, 1), "The same, or NULL if it does not parse.", format),
    Function::new("formatQuerySingleLine", (1, 1), "A statement, laid out on one line.", format),
    Function::new("formatQuerySingleLineOrNull", (1, 1), "The same, or NULL if it does not parse.", format),
];

fn format(call: &Call) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    let (is_lenient, is_one_line, settings) =
        (call.name.ends_with("OrNull"), call.name.contains("SingleLine"), call.context.settings.clone());
    let kernel = Kernel::new(DataType::String.nullable_if(is_lenient), move |input| {
        let (texts, mut out) = (input.strings(0)?, StringsBuilder::with_capacity(input.rows()));
        for row in 0..input.rows() {
            match hothouse_sql::parse(texts.get(row), &settings) {
                Ok(own) if is_one_line => out.push(own.statement.to_string().as_bytes())?,
                Ok(own) => out.push(format!("{:#}", own.statement).as_bytes())?,
                Err(_) if is_lenient => out.push_null(),
                Err(error) => return Err(error),
            }
        }
        Ok(out.finish())
    });
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}
