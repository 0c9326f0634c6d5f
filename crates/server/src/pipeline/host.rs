//! Implements the binder's [`Host`] for a user: tables, privileges, row policies and SQL functions.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hothouse_catalog as catalog;
use hothouse_core::{Dependencies, Result, Settings, TableName, err};
use hothouse_planner::{ExternalFunction, Host, QueryContext, Select, Source};
use hothouse_sql::{Expr, Query, SettingChange};

use super::caching;
use crate::reader::Reader;
use crate::session::change_settings;
use crate::system;

pub(super) use hothouse_catalog::max_age as tolerated_age;

#[async_trait]
impl Host for Reader {
    async fn table(&self, context: &QueryContext, name: &TableName) -> Result<Option<Source>> {
        if name.database == "system" {
            return system::open(self, context, &name.table).await;
        }
        // Together, so that a query waits for the store only once.
        let ((), table) = tokio::try_join!(self.refresh(&context.settings), catalog::open(context, name))?;
        Ok(Some(table))
    }

    fn system_tables(&self) -> Vec<&'static str> {
        system::names().collect()
    }

    fn can_see(&self, database: &str, table: Option<&str>) -> bool {
        self.principal.can_see(&[database].into_iter().chain(table).collect::<Vec<_>>())
    }

    fn check_read(&self, dependencies: &Dependencies) -> Result<()> {
        self.principal.check_read(dependencies)
    }

    fn row_filter(&self, table: &TableName) -> Result<Option<Expr>> {
        self.current()?.principal.row_filter(table)
    }

    async fn sql_function(&self, name: &str) -> Result<Option<Expr>> {
        let is_known = self.shared.access.snapshot().sql.functions.contains_key(name);
        let max_age = if is_known { tolerated_age(&self.principal.settings) } else { Duration::ZERO };
        let access = self.shared.access.recent_snapshot(max_age).await?;
        access.sql.functions.get(name).map(|text| hothouse_sql::parse_expression(text)).transpose()
    }

    fn external_function(&self, name: &str) -> Option<Arc<dyn ExternalFunction>> {
        self.shared.executables.read().get(name).map(|function| function.clone() as _)
    }

    async fn for_user(&self, name: &str) -> Result<(Arc<dyn Host>, Arc<Settings>)> {
        let access = self.shared.access.recent_snapshot(tolerated_age(&self.principal.settings)).await?;
        let user = access.user(name).ok_or_else(|| err!(UnknownUser, "The definer {name} does not exist"))?;
        let principal = access.principal(user.id, None)?;
        let settings = principal.settings.clone();
        Ok((Arc::new(Self { shared: self.shared.clone(), access, principal, roles: None }), settings))
    }

    fn change_settings(&self, settings: &mut Settings, changes: &[SettingChange]) -> Result<()> {
        if !changes.is_empty() {
            let changed =
                change_settings(&self.access, &self.principal, &Arc::new(settings.clone()), changes)?;
            *settings = Arc::unwrap_or_clone(changed);
        }
        Ok(())
    }

    async fn subquery(&self, context: &QueryContext, query: &Query) -> Result<Option<Select>> {
        caching::subquery(self, context, query).await
    }
}
