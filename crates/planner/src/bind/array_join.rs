//! ARRAY JOIN, as a clause and as a function.

use std::sync::Arc;

use hothouse_core::{DataType, NamedType, Result, bail};
use hothouse_execution::operators::{self, ArrayJoin};
use hothouse_functions::TypedExpr;
use hothouse_sql::{Expr, ExprKind};

use super::Named;
use super::rows::{Rows, name_of};
use super::scope::{DeferredStep, Place, Scope, uses_lambda_parameter};
use super::sources::{SourceColumn, Sources};

impl Scope<'_> {
    pub(super) fn array_join_function(&mut self, array: &Expr) -> Result<TypedExpr> {
        let (maker, array) = (self.outermost_function(array), self.bind(array)?);
        let maker = if array.is_constant() { maker } else { String::new() };
        if uses_lambda_parameter(&array) {
            bail!(BadArguments, "The argument of arrayJoin cannot use the parameter of a lambda");
        }
        match element_of(&array.data_type) {
            Some(element) => Ok(self.defer(DeferredStep::ArrayJoin(array.expr, maker), element)),
            None => bail!(
                IllegalTypeOfArgument,
                "Function arrayJoin takes an Array or a Map, not {}",
                array.data_type
            ),
        }
    }

    /// Tells apart calls on a subquery's constant, which ClickHouse does not fold. It looks through aliases, and is empty
    /// for what is no function of a column.
    fn outermost_function(&self, written: &Expr) -> String {
        let behind = |own: &&Expr| self.aliases.0.get(own.as_name()?);
        let last = std::iter::successors(Some(written), behind).take(self.aliases.0.len() + 1).last();
        let mut reads_column = false;
        last.unwrap_or(written).for_each_expr(|part| {
            if let ExprKind::Identifier(parts) = &part.kind {
                reads_column |= matches!(self.sources.find(parts), Ok(Some(_)));
            }
        });
        let function = last
            .filter(|_| reads_column)
            .and_then(Expr::as_function)
            .and_then(|call| hothouse_functions::find(&call.name));
        function.map(|info| info.name).filter(|name| *name != "array").unwrap_or_default().into()
    }

    pub(super) fn array_join_clause(
        &mut self,
        rows: &mut Rows,
        items: &[Expr],
        keeps_empty: bool,
    ) -> Result<()> {
        let items =
            self.expand(items)?.into_iter().flat_map(|item| self.nested_members(item)).collect::<Vec<_>>();
        let mut arrays = self.at(Place::Input("ARRAY JOIN"), |scope| scope.bind_all(&items))?;
        if self.settings().enable_unaligned_array_join && arrays.len() > 1 {
            let lengths =
                arrays.iter().map(|array| self.call("length", vec![array.clone()])).collect::<Result<_>>()?;
            let longest = self.call("greatest", lengths)?;
            let padded = |array| self.call("arrayResize", vec![array, longest.clone()]);
            arrays = arrays.into_iter().map(padded).collect::<Result<_>>()?;
        }
        arrays.iter().try_for_each(|array| self.provide(rows, &array.expr))?;
        let mut joined = Vec::new();
        for (item, copy) in items.iter().zip(rows.copy(self.binder, &arrays)?) {
            let Some(element) = element_of(&copy.data_type) else {
                bail!(TypeMismatch, "ARRAY JOIN takes an Array or a Map, but {item} is {}", copy.data_type);
            };
            joined.push(NamedType::new(name_of(&copy), element.clone()));
            self.name_element(item, copy.retyped(element))?;
        }
        if joined.is_empty() {
            bail!(NumberOfArgumentsDoesntMatch, "ARRAY JOIN needs at least one array");
        }
        let step = Arc::new(ArrayJoin { arrays: joined, keeps_empty });
        rows.then_with_totals(|plan| Ok(operators::apply(step.clone(), vec![plan])?))
    }

    /// `n` stands for the columns `n.a`, `n.b` and so on, if there is no column `n`.
    fn nested_members(&mut self, item: Expr) -> Vec<Expr> {
        let ExprKind::Identifier(parts) = &item.kind else { return vec![item] };
        let prefix = format!("{}.", parts.join("."));
        let member = |(index, column): (usize, &SourceColumn)| {
            let own = column.name.strip_prefix(&prefix)?;
            Some(Expr {
                alias: item.alias.as_ref().map(|alias| format!("{alias}.{own}")),
                ..Sources::reference(index)
            })
        };
        let members: Vec<_> = self.sources.columns.iter().enumerate().filter_map(member).collect();
        if members.is_empty() || !matches!(self.sources.find(parts), Ok(None)) {
            return vec![item];
        }
        self.aliases.0.retain(|_, definition| *definition != item);
        self.sources.joined_nested.push(item.alias.clone().unwrap_or_else(|| parts.join(".")));
        members
    }

    /// Without an alias, the element takes the place of the array.
    fn name_element(&mut self, item: &Expr, value: TypedExpr) -> Result<()> {
        let name = self.result_name(item);
        let was_an_alias = self.aliases.0.remove(&name).is_some();
        if let (ExprKind::Identifier(parts), false) = (&item.kind, was_an_alias || item.alias.is_some())
            && let Some((index, [])) = self.sources.find(parts)?
        {
            let column = &mut self.sources.columns[index];
            (column.value, column.is_element) = (value, true);
            return Ok(());
        }
        self.sources
            .columns
            .iter_mut()
            .filter(|column| column.name == name)
            .for_each(|column| column.is_shadowed = true);
        self.sources.columns.push(SourceColumn { in_asterisk: false, ..Named { name, value }.into() });
        Ok(())
    }
}

fn element_of(data_type: &DataType) -> Option<DataType> {
    match data_type.values() {
        DataType::Map(key, value) => Some(DataType::named_tuple([
            ("keys".into(), (**key).clone()),
            ("values".into(), (**value).clone()),
        ])),
        other => other.element(),
    }
}
