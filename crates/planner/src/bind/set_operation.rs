//! UNION, INTERSECT and EXCEPT.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::logical_expr::{LogicalPlan, Union};
use hothouse_core::settings::SetOperationMode;
use hothouse_core::{DataType, Header, NamedType, Result, Settings, bail};
use hothouse_execution::operators::LimitBy;
use hothouse_functions::TypedExpr;
use hothouse_functions::cast::common_or_variant;
use hothouse_sql::{Query, QueryBody, SetMode, SetOperator};

use super::rows::{JoinSpec, Rows, name_of, names_of};
use super::{Binder, Environment, Named, Relation, Scope};

impl Binder {
    pub(super) fn set_operation(&self, environment: &Environment, query: &Query) -> Result<Relation> {
        let QueryBody::SetOperation { operator, mode, left, right } = &query.body else {
            return self.query(environment, query);
        };
        let mode = mode_of(*operator, *mode, &environment.with_settings(&query.last_select().settings)?)?;
        let mut operands = vec![&**right];
        let mut first = &**left;
        // A long chain of unions is one operator with many inputs.
        while let QueryBody::SetOperation { operator: SetOperator::Union, mode: inner, left, right } =
            &first.body
            && *operator == SetOperator::Union
            && (mode == SetMode::Distinct || *inner == Some(SetMode::All))
        {
            mode_of(SetOperator::Union, *inner, environment)?;
            operands.push(right);
            first = left;
        }
        let mut inherited = environment.clone();
        inherited.define_with_clause(query.first_select());
        let mut relations = vec![self.query(environment, first)?];
        for operand in operands.into_iter().rev() {
            relations.push(self.query(&inherited, operand)?);
        }
        if relations.iter().any(|relation| !relation.correlation.is_empty()) {
            return Err(hothouse_core::Error::unsupported("A correlated subquery with a set operation"));
        }
        let header = common_header(&relations, &environment.context.settings)?;
        for relation in &mut relations {
            self.convert(environment, relation, &header)?;
        }
        let mut combined = match operator {
            SetOperator::Union => self.union(environment, relations, &header)?,
            SetOperator::Intersect => self.subtract_or_intersect(relations, JoinType::LeftSemi, mode)?,
            SetOperator::Except => self.subtract_or_intersect(relations, JoinType::LeftAnti, mode)?,
        };
        if mode == SetMode::Distinct {
            combined.rows.apply(LimitBy::first(names_of(&combined.values())))?;
        }
        Ok(combined)
    }

    pub(super) fn convert(
        &self,
        environment: &Environment,
        relation: &mut Relation,
        header: &Header,
    ) -> Result<()> {
        let scope = Scope::new(self, environment.clone());
        for (column, wanted) in relation.columns.iter_mut().zip(header.iter()) {
            *column = Named {
                name: wanted.name.clone(),
                value: scope.cast(column.value.clone(), &wanted.data_type)?,
            };
        }
        Ok(())
    }

    pub(super) fn union(
        &self,
        environment: &Environment,
        relations: Vec<Relation>,
        header: &Header,
    ) -> Result<Relation> {
        // Rows of constants are how people write small tables, and they expect them in order.
        if let Some(rows) =
            relations.iter().map(Relation::constant_row).collect::<Result<Option<Vec<_>>>>()?
        {
            let batch = arrow::compute::concat_batches(&header.arrow_schema(), &rows)?;
            return self.scan_batches(environment, header, vec![batch]);
        }
        let named = |column: &NamedType| Named {
            name: column.name.clone(),
            value: self.new_column(&column.name, column.data_type.clone()),
        };
        let columns: Vec<_> = header.iter().map(named).collect();
        let (mut inputs, mut totals) = (Vec::new(), None);
        for Relation { mut rows, columns: own, .. } in relations {
            let aliased = own
                .into_iter()
                .zip(&columns)
                .map(|(own, column)| own.value.expr.alias(name_of(&column.value)));
            rows.extend(aliased.collect())?;
            rows.narrow(&names_of(columns.iter().map(|column| &column.value)))?;
            totals = totals.or(rows.totals);
            inputs.push(Arc::new(rows.plan));
        }
        let plan = LogicalPlan::Union(Union::try_new_with_loose_types(inputs)?);
        Ok(Relation::new(Rows { totals, ..plan.into() }, columns))
    }

    /// With ALL, each row on the right matches at most one equal row on the left.
    fn subtract_or_intersect(
        &self,
        relations: Vec<Relation>,
        kind: JoinType,
        mode: SetMode,
    ) -> Result<Relation> {
        let mut sides = Vec::new();
        for mut relation in relations {
            relation.rows.totals = None;
            relation.rows.compute(self, relation.columns.iter_mut().map(|column| &mut column.value))?;
            let mut keys: Vec<TypedExpr> = relation.values();
            if mode == SetMode::All {
                let number = self.new_column("occurrence", DataType::UInt64);
                relation.rows.apply(LimitBy::numbered(names_of(&keys), name_of(&number)))?;
                keys.push(number);
            }
            sides.push((relation, keys));
        }
        let (mut left, left_keys) = sides.remove(0);
        for (right, right_keys) in sides {
            left.rows.join(right.rows, JoinSpec::on_equal_rows(kind, left_keys.clone(), right_keys))?;
        }
        Ok(left)
    }
}

fn mode_of(operator: SetOperator, written: Option<SetMode>, environment: &Environment) -> Result<SetMode> {
    let settings = &environment.context.settings;
    let (keyword, default) = match operator {
        SetOperator::Union => ("union", settings.union_default_mode),
        SetOperator::Intersect => ("intersect", settings.intersect_default_mode),
        SetOperator::Except => ("except", settings.except_default_mode),
    };
    match (written, default) {
        (Some(mode), _) => Ok(mode),
        (None, SetOperationMode::All) => Ok(SetMode::All),
        (None, SetOperationMode::Distinct) => Ok(SetMode::Distinct),
        (None, SetOperationMode::Unset) => {
            bail!(
                ExpectedAllOrDistinct,
                "Expected ALL or DISTINCT after {}, as {keyword}_default_mode is empty",
                keyword.to_uppercase()
            )
        }
    }
}

/// The first relation's names, with types that hold the values of all.
pub(super) fn common_header(relations: &[Relation], settings: &Settings) -> Result<Header> {
    let first = &relations[0].columns;
    if let Some(other) = relations.iter().find(|relation| relation.columns.len() != first.len()) {
        bail!(
            UnionAllResultStructuresMismatch,
            "The sides of a set operation have {} and {} columns",
            first.len(),
            other.columns.len()
        );
    }
    let common = |(index, column): (usize, &Named)| {
        let types: Vec<_> =
            relations.iter().map(|relation| relation.columns[index].value.data_type.clone()).collect();
        Ok(NamedType::new(&column.name, common_or_variant(&types, settings)?))
    };
    first.iter().enumerate().map(common).collect()
}
