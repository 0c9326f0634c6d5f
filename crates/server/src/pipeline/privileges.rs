//! What each statement needs before it may run. What a query reads is checked as it is bound, and what an
//! access statement changes as it is applied.

use hothouse_access::Privilege;
use hothouse_core::{Result, bail};
use hothouse_sql::{
    AccessStatement, AlterAction, CreateSource, CreateTable, Definition, Element, ElementKind, IfExists,
    Insert, InsertTarget, ObjectName, PartsCommand, Show, SqlSecurity, StatementKind, System, TableKind,
    TablePath, TableSource, TransferCommand,
};

use super::Scope;

pub(super) fn check(scope: &Scope, statement: &StatementKind) -> Result<()> {
    let needs = Needs(scope);
    match statement {
        StatementKind::Insert(insert) => needs.insert(insert),
        StatementKind::Definition(definition) => needs.definition(definition),
        StatementKind::System(command) => needs.system(command),
        // What it saves or creates is checked once that is known.
        StatementKind::Backup(backup) => {
            let source = |place: &hothouse_sql::TableFunctionCall| needs.source(&place.name);
            backup.base.iter().chain([&backup.place]).try_for_each(source).and_then(|()| needs.writable())
        }
        StatementKind::CreateFunction { if_exists, .. } => {
            needs.change(Privilege::CreateFunction, &[])?;
            needs.if_replacing(*if_exists, || needs.change(Privilege::DropFunction, &[]))
        }
        StatementKind::DropFunction { .. } => needs.change(Privilege::DropFunction, &[]),
        StatementKind::Access(statement) if changes_access(statement) => needs.writable(),
        StatementKind::Use(database) => {
            scope.principal().check_can_see(Privilege::ShowDatabases, &[database])
        }
        StatementKind::Check { table: Some(table), .. } => {
            let name = table.resolve(&scope.context.database);
            scope.principal().check(Privilege::Check, &[&name.database, &name.table])
        }
        StatementKind::Exists(object) => needs.sight(object, Privilege::ShowTables),
        StatementKind::Describe(TableSource::Table(table)) => {
            needs.sight_of_table(table, Privilege::ShowColumns)
        }
        StatementKind::Show(show) => match &**show {
            Show::Create(object) => needs.sight(object, Privilege::ShowColumns),
            _ => Ok(()),
        },
        _ => Ok(()),
    }
}

pub(super) fn changes_access(statement: &AccessStatement) -> bool {
    use AccessStatement::*;
    !matches!(
        statement,
        SetRole(_)
            | ShowGrants(_)
            | ShowCreate(_)
            | ShowList(_)
            | ShowPolicies(_)
            | ShowCurrentRoles
            | ShowEnabledRoles
    )
}

struct Needs<'a>(&'a Scope);

impl Needs<'_> {
    fn insert(&self, insert: &Insert) -> Result<()> {
        match &insert.target {
            InsertTarget::Function { call, .. } => self.source(&call.name).and_then(|()| self.writable()),
            InsertTarget::Table(table) => {
                match insert.columns.iter().map(|column| column.as_name()).collect::<Option<Vec<_>>>() {
                    Some(columns) => self.on_table(Privilege::Insert, table, &columns),
                    None => self.on_table(Privilege::Insert, table, &[]),
                }
            }
        }
    }

    fn definition(&self, definition: &Definition) -> Result<()> {
        use Privilege::*;
        let each = |privileges: &[Privilege], table| {
            privileges.iter().try_for_each(|each| self.on_table(*each, table, &[]))
        };
        match definition {
            Definition::CreateDatabase { name, engine, .. } => {
                engine.iter().try_for_each(|engine| self.source(&engine.name))?;
                self.change(CreateDatabase, &[name])
            }
            Definition::DropDatabase { name, .. } => self.change(DropDatabase, &[name]),
            Definition::RenameDatabase { from, to } => {
                let needed = [(Select, from), (DropDatabase, from), (CreateDatabase, to), (Insert, to)];
                needed.into_iter().try_for_each(|(privilege, database)| self.change(privilege, &[database]))
            }
            Definition::CreateTable(create) => self.create(create),
            Definition::DropTables { tables, kind, .. } => match kind {
                TableKind::Temporary => self.session_writable(),
                TableKind::View | TableKind::MaterializedView => tables
                    .iter()
                    .try_for_each(|view| each(&[DropView], view).or_else(|_| each(&[DropTable], view))),
                TableKind::Dictionary => {
                    tables.iter().try_for_each(|name| self.on_stored_table(&[DropDictionary], name))
                }
                TableKind::Table => tables.iter().try_for_each(|table| each(&[DropTable], table)),
            },
            Definition::DetachTables { tables, .. } => {
                tables.iter().try_for_each(|table| self.on_stored_table(&[DropTable], table))
            }
            Definition::Undrop { table, .. } => self.on_stored_table(&[UndropTable], table),
            Definition::AttachTable { table, .. } => self.on_stored_table(&[CreateTable], table),
            Definition::TruncateDatabase { name, keeps_tables, .. } => {
                self.change(if *keeps_tables { Truncate } else { DropDatabase }, &[name])
            }
            Definition::Truncate { temporary: true, .. } => self.session_writable(),
            Definition::Truncate { table, .. } => each(&[Truncate], table),
            Definition::RenameTables { pairs, .. } => pairs.iter().try_for_each(|(from, to)| {
                self.on_stored_table(&[Select, DropTable], from)?;
                self.on_stored_table(&[CreateTable, Insert], to)
            }),
            Definition::ExchangeTables(pairs) => {
                let mut tables = pairs.iter().flat_map(|(first, second)| [first, second]);
                tables.try_for_each(|table| {
                    self.on_stored_table(&[Select, DropTable, CreateTable, Insert], table)
                })
            }
            Definition::Alter { table, actions } => {
                actions.iter().try_for_each(|action| self.alter(table, action))
            }
            Definition::Optimize { table, .. } => each(&[Optimize], table),
        }
    }

    fn create(&self, create: &CreateTable) -> Result<()> {
        create.storage.engine.iter().try_for_each(|engine| self.source(&engine.name))?;
        match &create.source {
            Some(CreateSource::Function(call)) => self.source(&call.name)?,
            Some(CreateSource::Clone(table)) => self.on_stored_table(&[Privilege::Select], table)?,
            // `CREATE TABLE ... AS table` also copies the engine's arguments, which may hold credentials.
            Some(CreateSource::Table(table)) if !self.is_temporary(table) => {
                let name = table.resolve(&self.0.context.database);
                self.0.principal().check(Privilege::Select, &[&name.database, &name.table]).or_else(
                    |denial| {
                        create
                            .storage
                            .engine
                            .as_ref()
                            .map_or(Err(denial), |_| self.sight_of_table(table, Privilege::ShowColumns))
                    },
                )?;
            }
            _ => {}
        }
        create.view.security.iter().try_for_each(|security| self.sql_security(security))?;
        create
            .view
            .to
            .iter()
            .try_for_each(|target| self.on_stored_table(&[Privilege::Select, Privilege::Insert], target))?;
        let (to_create, to_drop) = match create.kind {
            TableKind::Temporary => {
                self.0.principal().check(Privilege::CreateTemporaryTable, &[])?;
                let is_stored = create.storage.engine.as_ref().is_some_and(|engine| engine.name != "Memory");
                return if is_stored { self.writable() } else { self.session_writable() };
            }
            TableKind::Dictionary => (Privilege::CreateDictionary, Privilege::DropDictionary),
            TableKind::Table => (Privilege::CreateTable, Privilege::DropTable),
            TableKind::View | TableKind::MaterializedView => (Privilege::CreateView, Privilege::DropView),
        };
        self.on_stored_table(&[to_create], &create.table)?;
        if create.kind == TableKind::Table
            && matches!(
                create.source,
                Some(CreateSource::Select { empty: false, .. } | CreateSource::Clone(_))
            )
        {
            self.on_stored_table(&[Privilege::Insert], &create.table)?;
        }
        self.if_replacing(create.if_exists, || self.on_stored_table(&[to_drop], &create.table))
    }

    fn alter(&self, table: &TablePath, action: &AlterAction) -> Result<()> {
        use Privilege::*;
        let (privilege, columns): (_, Vec<&str>) = match action {
            AlterAction::AddColumn { column, .. } => (AlterAddColumn, vec![&column.name]),
            AlterAction::DropColumn { name, .. } => (AlterDropColumn, vec![name]),
            AlterAction::RenameColumn { from, .. } => (AlterRenameColumn, vec![from]),
            AlterAction::ModifyColumn { column, .. } if action.only_comments() => {
                (AlterCommentColumn, vec![&column.name])
            }
            AlterAction::ModifyColumn { column, .. } => (AlterModifyColumn, vec![&column.name]),
            AlterAction::RemoveColumnProperty { name, .. } => (AlterModifyColumn, vec![name]),
            AlterAction::ResetColumn { name, is_clear: true, .. } => (AlterClearColumn, vec![name]),
            AlterAction::ResetColumn { name, .. } => (AlterMaterializeColumn, vec![name]),
            AlterAction::AddElement { element: Element::Index(_), .. } => (AlterAddIndex, vec![]),
            AlterAction::AddElement { element: Element::Constraint(_), .. } => (AlterAddConstraint, vec![]),
            AlterAction::AddElement { element: Element::Projection(_), .. } => (AlterAddProjection, vec![]),
            AlterAction::DropElement { kind: ElementKind::Index, .. } => (AlterDropIndex, vec![]),
            AlterAction::DropElement { kind: ElementKind::Constraint, .. } => (AlterDropConstraint, vec![]),
            AlterAction::DropElement { kind: ElementKind::Projection, .. } => (AlterDropProjection, vec![]),
            AlterAction::RebuildElement { kind: ElementKind::Index, is_clear, .. } => {
                (if *is_clear { AlterClearIndex } else { AlterMaterializeIndex }, vec![])
            }
            AlterAction::RebuildElement { is_clear, .. } => {
                (if *is_clear { AlterClearProjection } else { AlterMaterializeProjection }, vec![])
            }
            AlterAction::ModifyOrderBy { .. } => (AlterOrderBy, vec![]),
            AlterAction::ModifySampleBy(_) => (AlterSampleBy, vec![]),
            AlterAction::ModifyTtl(_) | AlterAction::RemoveTtl => (AlterTtl, vec![]),
            AlterAction::MaterializeTtl(_) => (AlterMaterializeTtl, vec![]),
            AlterAction::ModifyQuery(_) => (AlterViewModifyQuery, vec![]),
            AlterAction::ModifyRefresh(_) => (AlterViewModifyRefresh, vec![]),
            AlterAction::ModifySqlSecurity(security) => {
                self.sql_security(security)?;
                (AlterViewModifySqlSecurity, vec![])
            }
            AlterAction::Transfer { command, other, .. } => {
                let (here, there): (&[_], &[_]) = match command {
                    TransferCommand::AttachFrom => (&[Insert], &[Select]),
                    TransferCommand::ReplaceFrom => (&[Insert, AlterDelete], &[Select]),
                    TransferCommand::MoveTo => (&[Select, AlterDelete], &[Insert]),
                };
                return self.on_stored_table(here, table).and_then(|()| self.on_stored_table(there, other));
            }
            // It can undo any change, and bring back any row.
            AlterAction::Restore(_) => return self.on_stored_table(&[AlterTable, Insert], table),
            AlterAction::ModifyComment(_) => (AlterModifyComment, vec![]),
            AlterAction::ModifySettings(_) => (AlterSettings, vec![]),
            AlterAction::Update { assignments, .. } => {
                (AlterUpdate, assignments.iter().map(|(column, _)| column.as_str()).collect())
            }
            AlterAction::Parts(PartsCommand::Attach, _) => (Insert, vec![]),
            AlterAction::Delete { .. } | AlterAction::Parts(..) => (AlterDelete, vec![]),
        };
        self.on_table(privilege, table, &columns)
    }

    fn sql_security(&self, security: &SqlSecurity) -> Result<()> {
        match security {
            SqlSecurity::Definer(Some(user)) if *user != self.0.context.user => {
                self.change(Privilege::SetDefiner, &[])
            }
            SqlSecurity::None => self.change(Privilege::AllowSqlSecurityNone, &[]),
            _ => Ok(()),
        }
    }

    fn system(&self, command: &System) -> Result<()> {
        let privilege = match command {
            System::DropQueryCache(_) => Privilege::SystemDropQueryCache,
            System::DropPageCache => Privilege::SystemDropPageCache,
            System::DropDistributedCache => Privilege::SystemDropDistributedCache,
            System::DropColumnsCache => Privilege::SystemDropColumnsCache,
            System::DropPartialAggregateCache => Privilege::SystemDropPartialAggregateCache,
            System::DropFilesystemCache(_) => Privilege::SystemDropFilesystemCache,
            System::SyncFilesystemCache(_) => Privilege::SystemSyncFilesystemCache,
            System::DropParquetMetadataCache => Privilege::SystemDropParquetMetadataCache,
            System::DropAbsentCache(_) => Privilege::SystemDropCache,
            System::PrewarmPageCache { .. } => Privilege::SystemPrewarmPageCache,
            System::FlushLogs => Privilege::SystemFlushLogs,
            System::FlushAsyncInsertQueue(_) => Privilege::SystemFlushAsyncInsertQueue,
            System::RestoreReplica(_) | System::RestoreCatalog => Privilege::SystemRestoreReplica,
            System::ReloadConfig => Privilege::SystemReloadConfig,
            System::ReloadDictionary(_) => Privilege::SystemReloadDictionary,
            System::ReloadFunction(_) => Privilege::SystemReloadFunction,
            System::ReloadUsers => Privilege::SystemReloadUsers,
            System::StopMerges(Some(table)) | System::StartMerges(Some(table)) => {
                return self.on_stored_table(&[Privilege::SystemMerges], table);
            }
            System::StopMerges(None) | System::StartMerges(None) => Privilege::SystemMerges,
            System::StopTtlMerges(Some(table)) | System::StartTtlMerges(Some(table)) => {
                return self.on_stored_table(&[Privilege::SystemTtlMerges], table);
            }
            System::StopTtlMerges(None) | System::StartTtlMerges(None) => Privilege::SystemTtlMerges,
            System::View(_, Some(view)) => return self.on_stored_table(&[Privilege::SystemViews], view),
            System::View(_, None) => Privilege::SystemViews,
            // They change nothing.
            System::SyncReplica(table) => return self.sight_of_table(table, Privilege::ShowTables),
            System::AbsentQueue(..) => return Ok(()),
        };
        self.change(privilege, &[])
    }

    fn sight(&self, object: &ObjectName, privilege: Privilege) -> Result<()> {
        match object {
            ObjectName::Database(name) => self.0.principal().check_can_see(Privilege::ShowDatabases, &[name]),
            ObjectName::Table(table) | ObjectName::View(table) => self.sight_of_table(table, privilege),
            ObjectName::Dictionary(path) => {
                let name = path.resolve(&self.0.context.database);
                self.0.principal().check_can_see(Privilege::ShowDictionaries, &[&name.database, &name.table])
            }
            ObjectName::TemporaryTable(_) => Ok(()),
        }
    }

    fn sight_of_table(&self, table: &TablePath, privilege: Privilege) -> Result<()> {
        let name = table.resolve(&self.0.context.database);
        if self.is_temporary(table) {
            Ok(())
        } else {
            self.0.principal().check_can_see(privilege, &[&name.database, &name.table])
        }
    }

    fn source(&self, name: &str) -> Result<()> {
        Privilege::of_source(name).map_or(Ok(()), |source| self.0.principal().check(source, &[]))
    }

    fn if_replacing(&self, if_exists: IfExists, check: impl FnOnce() -> Result<()>) -> Result<()> {
        if if_exists == IfExists::Replace { check() } else { Ok(()) }
    }

    /// Without columns, the privilege is needed on all of them. A temporary table of that name comes first.
    fn on_table(&self, privilege: Privilege, table: &TablePath, columns: &[&str]) -> Result<()> {
        use Privilege::{DropTable, Insert, Truncate};
        let name = table.resolve(&self.0.context.database);
        match columns {
            _ if self.is_temporary(table) && matches!(privilege, Insert | DropTable | Truncate) => {
                self.session_writable()
            }
            [] => self.on_stored_table(&[privilege], table),
            _ => columns
                .iter()
                .try_for_each(|column| self.change(privilege, &[&name.database, &name.table, column])),
        }
    }

    fn on_stored_table(&self, privileges: &[Privilege], table: &TablePath) -> Result<()> {
        let name = table.resolve(&self.0.context.database);
        privileges.iter().try_for_each(|privilege| self.change(*privilege, &[&name.database, &name.table]))
    }

    fn change(&self, privilege: Privilege, path: &[&str]) -> Result<()> {
        if let [database, table, ..] = path {
            self.0
                .context
                .dependencies
                .lock()
                .targets
                .insert(hothouse_core::TableName::new(*database, *table));
        }
        self.0.principal().check(privilege, path)?;
        self.writable()?;
        if !self.0.settings().allow_ddl && privilege.is_ddl() {
            bail!(
                QueryIsProhibited,
                "{}: Cannot execute query. DDL queries are prohibited for the user",
                self.0.context.user
            );
        }
        Ok(())
    }

    fn writable(&self) -> Result<()> {
        if self.0.settings().readonly > 0 {
            bail!(
                Readonly,
                "{}: Cannot execute query in readonly mode, which an HTTP GET also implies",
                self.0.context.user
            );
        }
        Ok(())
    }

    /// `readonly = 2` still lets a session have temporary tables.
    fn session_writable(&self) -> Result<()> {
        if self.0.settings().readonly == 1 { self.writable() } else { Ok(()) }
    }

    fn is_temporary(&self, table: &TablePath) -> bool {
        table.database.is_none() && self.0.context.temporary_tables.lock().contains_key(&table.table)
    }
}
