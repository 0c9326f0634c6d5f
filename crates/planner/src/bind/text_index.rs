//! As in ClickHouse, a column's text index gives its tokenizer and preprocessor to the searches for tokens in it.

use datafusion::logical_expr::Expr as PlanExpr;
use hothouse_core::{DataType, Error, Result};
use hothouse_functions::TypedExpr;
use hothouse_sql::{Expr, ExprKind, IndexDeclaration};

use super::{Binder, Environment, Named, Scope};

pub(super) struct TextIndex {
    text: PlanExpr,
    declaration: IndexDeclaration,
}

impl Binder {
    pub(super) fn note_text_indexes(
        &self,
        environment: &Environment,
        indexes: &[IndexDeclaration],
        columns: &[Named],
    ) {
        let has_options = |index: &&IndexDeclaration| {
            ["tokenizer", "preprocessor", "postprocessor"].iter().any(|name| index.option(name).is_some())
        };
        for declaration in indexes.iter().filter(has_options) {
            let mut environment = environment.isolated(&environment.context.database);
            // An index that the query does not use must not count as read.
            environment.context.dependencies = Default::default();
            let text = Scope::over(self, environment, columns.to_vec()).bind_alone(&declaration.expr, None);
            let index = text.map(|text| TextIndex { text: text.expr, declaration: declaration.clone() });
            self.text_indexes.borrow_mut().extend(index);
        }
    }
}

impl Scope<'_> {
    pub(super) fn apply_text_index(&mut self, function: &str, arguments: &mut Vec<TypedExpr>) -> Result<()> {
        if !matches!(function, "hasToken" | "hasAllTokens" | "hasAnyTokens") || arguments.len() < 2 {
            return Ok(());
        }
        let is_own = |index: &&TextIndex| index.text == arguments[0].expr;
        let index = self.binder.text_indexes.borrow().iter().find(is_own).map(|own| own.declaration.clone());
        let Some(index) = index else { return Ok(()) };
        if index.option("postprocessor").is_some() {
            return Err(Error::unsupported("A search for tokens by the postprocessor of a text index"));
        }
        if let Some(preprocessor) = index.option("preprocessor") {
            let Some(name) = index.expr.as_name() else {
                return Err(Error::unsupported("The preprocessor of a text index on an expression"));
            };
            let parameters = vec![name.to_owned()];
            let lambda =
                ExprKind::Lambda { parameters: parameters.clone(), body: preprocessor.clone().into() };
            let of_each = Expr::call("arrayMap", vec![lambda.into(), index.expr.clone()]);
            for (position, argument) in arguments.iter_mut().take(2).enumerate() {
                let body = match argument.data_type.base() {
                    // The needles of an array are tokens already.
                    DataType::Array(_) if position == 1 => continue,
                    DataType::Array(_) => &of_each,
                    _ => preprocessor,
                };
                let value = vec![argument.clone()];
                *argument = self.outside_lambdas(|scope| scope.bind_body(&parameters, value, body))?;
            }
        }
        if let Some(tokenizer) =
            index.option("tokenizer").filter(|_| function != "hasToken" && arguments.len() == 2)
        {
            let name = tokenizer.as_literal().and_then(|name| name.as_str()).or(tokenizer.as_name());
            arguments.push(TypedExpr::literal(name.map_or_else(|| tokenizer.to_string(), Into::into))?);
        }
        Ok(())
    }
}
