//! Tables whose rows are those of others: Distributed, Buffer, Merge and materialized views.

use hothouse_core::{DataType, Header, Result, TableName};
use hothouse_functions::TypedExpr;

use super::from::{Opened, Reading};
use super::scope::Scope;
use super::{Environment, Named};
use crate::{Proxy, ProxyKind, TableColumn};

impl Scope<'_> {
    pub(super) fn open_proxy(
        &self,
        environment: &Environment,
        proxy: &Proxy,
        mut reading: Reading,
    ) -> Result<Opened> {
        let environment = environment.for_subquery()?;
        reading.is_behind_view = proxy.kind == ProxyKind::MaterializedView;
        if proxy.kind == ProxyKind::Merge {
            reading.prefers_final |= std::mem::take(&mut reading.is_final);
        }
        let open =
            |name: &TableName| self.binder.descend(|| self.open_behind(&environment, proxy, name, reading));
        let mut all = proxy.tables.iter().map(open).collect::<Result<Vec<_>>>()?;
        if all.len() == 1 {
            return Ok(all.swap_remove(0));
        }
        let is_common = |column: &&TableColumn| all.iter().all(|opened| opened.declared.contains(column));
        let declared: Vec<_> = all
            .first()
            .map_or(&proxy.columns, |first| &first.declared)
            .iter()
            .filter(is_common)
            .cloned()
            .collect();
        let header: Header = declared.iter().map(TableColumn::named_type).collect();
        let behind = all.iter().flat_map(|opened| opened.behind.clone()).collect();
        let relations = all.into_iter().map(|Opened { mut relation, .. }| {
            relation.columns.retain(|column| header.position(&column.name).is_some());
            relation.columns.sort_by_key(|column| header.position(&column.name));
            relation
        });
        let mut union = Opened::from(match proxy.tables.is_empty() {
            true => self.binder.scan_batches(&environment, &header, Vec::new())?,
            false => self.binder.union(&environment, relations.collect(), &header)?,
        });
        (union.declared, union.behind) = (declared, behind);
        add_names(&mut union, &TableName::new("", "")).map(|()| union)
    }

    /// One of the proxy's tables, with the proxy's columns and its own virtual ones.
    fn open_behind(
        &self,
        environment: &Environment,
        proxy: &Proxy,
        name: &TableName,
        reading: Reading,
    ) -> Result<Opened> {
        let mut opened = self.open_stored(environment, name.clone(), reading)?;
        let (own, declared) =
            (std::mem::take(&mut opened.relation.columns), std::mem::take(&mut opened.declared));
        let mut scope = Scope::over(self.binder, environment.isolated(&name.database), own.clone());
        for wanted in &proxy.columns {
            let value = match (own.iter().find(|column| column.name == wanted.name), &wanted.default) {
                (Some(column), _) => self.cast(column.value.clone(), &wanted.data_type)?,
                (None, Some(default)) => {
                    // It is computed from the table's columns, whether the query names them or not.
                    let mut read = environment.context.dependencies.lock();
                    let names =
                        own.iter().map(|column| &column.name).filter(|name| default.expr.mentions(name));
                    read.tables.entry(name.clone()).or_default().columns.extend(names.cloned());
                    drop(read);
                    scope.bind_alone(&default.expr, Some(&wanted.data_type))?
                }
                (None, None) if proxy.kind == ProxyKind::Merge => {
                    TypedExpr::default_of(wanted.data_type.clone())?
                }
                (None, None) => continue,
            };
            opened.relation.columns.push(Named { name: wanted.name.clone(), value });
            opened.declared.push(wanted.clone());
        }
        for (column, declared) in own.into_iter().zip(declared) {
            if declared.is_virtual && proxy.columns.iter().all(|wanted| wanted.name != declared.name) {
                opened.relation.columns.push(column);
                opened.declared.push(declared);
            }
        }
        opened.behind.push(name.clone());
        if proxy.kind == ProxyKind::Table {
            opened.add_constant("_shard_num", 1u32.into(), DataType::UInt32)?;
        }
        add_names(&mut opened, name).map(|()| opened)
    }
}

fn add_names(opened: &mut Opened, name: &TableName) -> Result<()> {
    opened.add_constant("_database", name.database.as_str().into(), DataType::String.low_cardinality())?;
    opened.add_constant("_table", name.table.as_str().into(), DataType::String.low_cardinality())
}
