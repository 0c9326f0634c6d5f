//! The statements that change or show entities.

mod definitions;
mod grants;
mod printer;

use std::sync::Arc;

use hothouse_core::{Error, Result, Settings, bail, err};
use hothouse_sql::{AccessStatement, RoleSet};
pub use printer::Printer;

use crate::{Directory, Id, IdSet, Principal, Privilege, Snapshot};

/// Applies one statement to a copy of a directory. After an error the copy is of no use.
pub struct Editor<'a> {
    /// The entities that cannot be changed.
    fixed: Arc<Directory>,
    directory: Directory,
    /// `None` for the statements of the users file, which need no privilege.
    author: Option<(&'a Principal, &'a Settings)>,
    current_database: &'a str,
}

impl<'a> Editor<'a> {
    /// An editor of the entities made by SQL.
    pub fn new(
        all: &Snapshot,
        author: &'a Principal,
        settings: &'a Settings,
        current_database: &'a str,
    ) -> Self {
        let directory = Directory::clone(&all.sql);
        Self { fixed: all.file.clone(), directory, author: Some((author, settings)), current_database }
    }

    pub fn of_file(directory: Directory) -> Self {
        Self { fixed: Arc::default(), directory, author: None, current_database: "default" }
    }

    pub fn apply(mut self, statement: &AccessStatement) -> Result<Directory> {
        match statement {
            AccessStatement::User { verb, names, clauses } => self.define_users(verb, names, clauses)?,
            AccessStatement::Role { verb, names, settings } => {
                self.define_roles(verb, names, settings.as_deref())?
            }
            AccessStatement::Profile { verb, names, settings, to } => {
                self.define_profiles(verb, names, settings.as_deref(), to.as_ref())?;
            }
            AccessStatement::RowPolicy { verb, names, clauses } => {
                names.iter().try_for_each(|name| self.define_row_policy(verb, name, clauses))?;
            }
            AccessStatement::Drop { entities, if_exists } => {
                entities.iter().try_for_each(|entity| self.drop_entity(entity, *if_exists))?;
            }
            AccessStatement::Grant { granted, to, with_option, replace } => {
                self.grant(granted, to, *with_option, *replace)?;
            }
            AccessStatement::Revoke { granted, from, option_only } => {
                self.revoke(granted, from, *option_only)?
            }
            AccessStatement::SetDefaultRole { roles, to } => self.set_default_roles(roles, to)?,
            _ => bail!(BadArguments, "This statement changes no user, role, profile or policy"),
        }
        Ok(self.directory)
    }

    fn check(&self, privilege: Privilege, path: &[&str]) -> Result<()> {
        self.author.map_or(Ok(()), |(author, _)| author.check(privilege, path))
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot::new(self.fixed.clone(), Arc::new(self.directory.clone()))
    }

    fn grantees(&self, set: &RoleSet) -> Result<IdSet> {
        self.snapshot().grantees(set, self.author.map(|(author, _)| author.id))
    }
}

impl Snapshot {
    /// Looks up names that may be of users or of roles.
    pub fn grantees(&self, set: &RoleSet, current_user: Option<Id>) -> Result<IdSet> {
        let find = |name: &String| {
            let id = self.user(name).map(|user| user.id).or_else(|| self.role(name).map(|role| role.id));
            id.ok_or_else(|| err!(UnknownRole, "There is no user or role `{name}`"))
        };
        let ids = set.names.iter().map(find).chain(current_user.filter(|_| set.current_user).map(Ok));
        Ok(IdSet { all: set.all, ids: ids.collect::<Result<_>>()? })
    }

    pub fn role_id(&self, name: &str) -> Result<Id> {
        self.role(name).map(|role| role.id).ok_or_else(|| Kind::Role.unknown(name))
    }

    /// Looks up roles, of which each that is chosen by name must be granted to the user.
    pub fn roles_of(&self, user: Id, set: &RoleSet) -> Result<IdSet> {
        let is_granted =
            |role| self.users().any(|(_, each)| each.id == user && each.grants.roles.contains(&role));
        let find = |name: &String| match self.role_id(name)? {
            role if set.all || is_granted(role) => Ok(role),
            _ => Err(err!(SetNonGrantedRole, "Role `{name}` must be granted before it can be set")),
        };
        Ok(IdSet { all: set.all, ids: set.names.iter().map(find).collect::<Result<_>>()? })
    }
}

#[derive(Clone, Copy)]
enum Kind {
    User,
    Role,
    Profile,
    RowPolicy,
}

impl Kind {
    fn noun(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Role => "role",
            Self::Profile => "settings profile",
            Self::RowPolicy => "row policy",
        }
    }

    /// The privileges to create, alter and drop.
    fn privileges(self) -> [Privilege; 3] {
        use Privilege::*;
        match self {
            Self::User => [CreateUser, AlterUser, DropUser],
            Self::Role => [CreateRole, AlterRole, DropRole],
            Self::Profile => [CreateSettingsProfile, AlterSettingsProfile, DropSettingsProfile],
            Self::RowPolicy => [CreateRowPolicy, AlterRowPolicy, DropRowPolicy],
        }
    }

    fn unknown(self, name: &str) -> Error {
        let message = format!("There is no {} `{name}`", self.noun());
        match self {
            Self::User => err!(UnknownUser, "{message}"),
            Self::Role => err!(UnknownRole, "{message}"),
            Self::Profile => err!(ThereIsNoProfile, "{message}"),
            Self::RowPolicy => err!(UnknownRowPolicy, "{message}"),
        }
    }

    fn taken(self, name: &str) -> Error {
        err!(AccessEntityAlreadyExists, "The {} `{name}` already exists", self.noun())
    }

    fn fixed(self, name: &str) -> Error {
        err!(
            AccessStorageReadonly,
            "The {} `{name}` is defined in the users file, which SQL cannot change",
            self.noun()
        )
    }
}
