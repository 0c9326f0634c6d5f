//! Implements the binder's [`Host`] for a user: tables, privileges, row policies and SQL functions.

use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use hothouse_access::Privilege;
use hothouse_catalog as catalog;
use hothouse_core::{Dependencies, Result, Settings, TableName, err};
use hothouse_planner::{ExternalFunction, Host, QueryContext, Select, Source};
use hothouse_sql::{Expr, Query, SettingChange};

use super::caching;
use crate::reader::Reader;
use crate::session::change_settings;
use crate::shared::Shared;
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

    fn check_insert(&self, table: &TableName) -> Result<()> {
        self.principal.check(Privilege::Insert, &[&table.database, &table.table])
    }

    fn row_filter(&self, table: &TableName) -> Result<Option<Expr>> {
        self.current()?.principal.row_filter(table)
    }

    async fn sql_function(&self, name: &str) -> Result<Option<Expr>> {
        sql_function(&self.shared, name, &self.principal.settings).await
    }

    fn external_function(&self, name: &str) -> Option<Arc<dyn ExternalFunction>> {
        self.shared.executables.read().get(name).map(|function| function.clone() as _)
    }

    async fn for_user(&self, name: &str) -> Result<(Arc<dyn Host>, Arc<Settings>)> {
        for_user(&self.shared, name, &self.principal.settings).await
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

/// Has every right. Views with SQL SECURITY NONE run under it, and the others find their definers through it.
pub struct ServerHost(pub Weak<Shared>);

impl ServerHost {
    fn shared(&self) -> Result<Arc<Shared>> {
        self.0.upgrade().ok_or_else(|| err!(Aborted, "The server has stopped"))
    }
}

#[async_trait]
impl Host for ServerHost {
    async fn sql_function(&self, name: &str) -> Result<Option<Expr>> {
        sql_function(&self.shared()?, name, &Settings::default()).await
    }

    fn external_function(&self, name: &str) -> Option<Arc<dyn ExternalFunction>> {
        self.0.upgrade()?.executables.read().get(name).map(|function| function.clone() as _)
    }

    async fn for_user(&self, name: &str) -> Result<(Arc<dyn Host>, Arc<Settings>)> {
        for_user(&self.shared()?, name, &Settings::default()).await
    }
}

async fn sql_function(shared: &Arc<Shared>, name: &str, settings: &Settings) -> Result<Option<Expr>> {
    let is_known = shared.access.snapshot().sql.functions.contains_key(name);
    let max_age = if is_known { tolerated_age(settings) } else { Duration::ZERO };
    let access = shared.access.recent_snapshot(max_age).await?;
    access.sql.functions.get(name).map(|text| hothouse_sql::parse_expression(text)).transpose()
}

async fn for_user(
    shared: &Arc<Shared>,
    name: &str,
    settings: &Settings,
) -> Result<(Arc<dyn Host>, Arc<Settings>)> {
    let max_age =
        if shared.access.snapshot().user(name).is_some() { tolerated_age(settings) } else { Duration::ZERO };
    let access = shared.access.recent_snapshot(max_age).await?;
    let user = access.user(name).ok_or_else(|| err!(UnknownUser, "The definer {name} does not exist"))?;
    let principal = access.principal(user.id, None)?;
    let settings = principal.settings.clone();
    Ok((Arc::new(Reader { shared: shared.clone(), access, principal, roles: None }), settings))
}
