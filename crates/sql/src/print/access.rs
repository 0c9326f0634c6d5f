//! Statements on users, roles, settings profiles, row policies and grants.

use std::fmt::{self, Display, Formatter};

use super::expr::enclosed;
use super::{Name, Text, flag, list, names, optional};
use crate::{
    AccessStatement, AccessVerb, EntityKind, EntityName, GrantScope, Granted, Host, Identified, IfExists,
    PolicyClauses, PolicyName, PrivilegeGrant, ProfileElement, RoleSet, UserClauses, Writability,
};

impl Display for AccessStatement {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::User { verb, names: users, clauses } => {
                write!(f, "{}{clauses}", head(verb, EntityKind::User, names(users)))
            }
            Self::Role { verb, names: roles, settings } => {
                write!(f, "{}{}", head(verb, EntityKind::Role, names(roles)), profile(settings))
            }
            Self::Profile { verb, names: profiles, settings, to } => {
                let head = head(verb, EntityKind::Profile, names(profiles));
                write!(f, "{head}{}{}", profile(settings), optional(" TO ", to.as_ref()))
            }
            Self::RowPolicy { verb, names, clauses } => {
                write!(f, "{}{clauses}", head(verb, EntityKind::RowPolicy, list(names)))
            }
            Self::Drop { entities, if_exists } => {
                let kind = optional("", entities.first().map(EntityName::kind));
                write!(f, "DROP {kind}{} {}", flag(*if_exists, " IF EXISTS"), list(entities))
            }
            Self::Grant { granted, to, with_option, replace } => {
                let option = optional(" WITH ", with_option.then(|| granted.option()));
                write!(f, "GRANT {granted} TO {to}{option}{}", flag(*replace, " WITH REPLACE OPTION"))
            }
            Self::Revoke { granted, from, option_only: false } => write!(f, "REVOKE {granted} FROM {from}"),
            Self::Revoke { granted, from, .. } => {
                write!(f, "REVOKE {} FOR {granted} FROM {from}", granted.option())
            }
            Self::SetRole(None) => f.write_str("SET ROLE DEFAULT"),
            Self::SetRole(Some(roles)) => write!(f, "SET ROLE {roles}"),
            Self::SetDefaultRole { roles, to } => write!(f, "SET DEFAULT ROLE {roles} TO {to}"),
            Self::ShowGrants(grantees) => write!(f, "SHOW GRANTS{}", optional(" FOR ", grantees.as_ref())),
            Self::ShowCreate(None) => f.write_str("SHOW CREATE USER CURRENT_USER"),
            Self::ShowCreate(Some(entity)) => write!(f, "SHOW CREATE {} {entity}", entity.kind()),
            Self::ShowList(EntityKind::RowPolicy) => f.write_str("SHOW ROW POLICIES"),
            Self::ShowPolicies(scope) => write!(f, "SHOW ROW POLICIES ON {scope}"),
            Self::ShowList(kind) => write!(f, "SHOW {kind}S"),
            Self::ShowCurrentRoles => f.write_str("SHOW CURRENT ROLES"),
            Self::ShowEnabledRoles => f.write_str("SHOW ENABLED ROLES"),
        }
    }
}

fn head(verb: &AccessVerb, kind: EntityKind, names: impl Display) -> String {
    match verb {
        AccessVerb::Create(IfExists::Fail) => format!("CREATE {kind} {names}"),
        AccessVerb::Create(IfExists::Keep) => format!("CREATE {kind} IF NOT EXISTS {names}"),
        AccessVerb::Create(IfExists::Replace) => format!("CREATE {kind} OR REPLACE {names}"),
        AccessVerb::Alter { if_exists, rename_to } => {
            let rename = optional(" RENAME TO ", rename_to.as_deref().map(Name));
            format!("ALTER {kind}{} {names}{rename}", flag(*if_exists, " IF EXISTS"))
        }
    }
}

fn list_or_none(items: &[impl Display]) -> String {
    if items.is_empty() { "NONE".into() } else { list(items).to_string() }
}

fn profile(settings: &Option<Vec<ProfileElement>>) -> impl Display {
    optional(" SETTINGS ", settings.as_deref().map(list_or_none))
}

impl Display for EntityKind {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::User => "USER",
            Self::Role => "ROLE",
            Self::Profile => "SETTINGS PROFILE",
            Self::RowPolicy => "ROW POLICY",
        })
    }
}

impl EntityName {
    pub fn kind(&self) -> EntityKind {
        match self {
            Self::User(_) => EntityKind::User,
            Self::Role(_) => EntityKind::Role,
            Self::Profile(_) => EntityKind::Profile,
            Self::RowPolicy(_) => EntityKind::RowPolicy,
        }
    }
}

impl Display for EntityName {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(name) | Self::Role(name) | Self::Profile(name) => Name(name).fmt(f),
            Self::RowPolicy(policy) => policy.fmt(f),
        }
    }
}

impl Display for PolicyName {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.table.table.as_str() {
            "*" => write!(f, "{} ON {}", Name(&self.name), GrantScope::Database(self.table.database.clone())),
            _ => write!(f, "{} ON {}", Name(&self.name), self.table),
        }
    }
}

impl Display for UserClauses {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let database = self
            .default_database
            .as_ref()
            .map(|name| name.as_deref().map_or("NONE".into(), |name| Name(name).to_string()));
        optional(" IDENTIFIED ", self.identified.as_ref()).fmt(f)?;
        optional(" HOST ", self.hosts.as_deref().map(list_or_none)).fmt(f)?;
        optional(" DEFAULT ROLE ", self.default_roles.as_ref()).fmt(f)?;
        write!(f, "{}{}", optional(" DEFAULT DATABASE ", database), profile(&self.settings))
    }
}

impl Display for Identified {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoPassword => f.write_str("WITH no_password"),
            Self::Password(password) => write!(f, "BY {}", Text(password)),
            Self::Sha256Hash { hash, salt } => {
                write!(
                    f,
                    "WITH sha256_hash BY {}{}",
                    Text(hash),
                    optional(" SALT ", salt.as_deref().map(Text))
                )
            }
        }
    }
}

impl Display for Host {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => f.write_str("ANY"),
            Self::Local => f.write_str("LOCAL"),
            Self::Ip(pattern) => write!(f, "IP {}", Text(pattern)),
            Self::Name(pattern) => write!(f, "NAME {}", Text(pattern)),
            Self::Regexp(pattern) => write!(f, "REGEXP {}", Text(pattern)),
            Self::Like(pattern) => write!(f, "LIKE {}", Text(pattern)),
        }
    }
}

impl Display for ProfileElement {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Inherit(profile) => write!(f, "PROFILE {}", Text(profile)),
            Self::Setting { name, value, min, max, writability } => {
                Name(name).fmt(f)?;
                for (introduction, value) in [(" = ", value), (" MIN ", min), (" MAX ", max)] {
                    optional(introduction, value.as_ref()).fmt(f)?;
                }
                f.write_str(match writability {
                    None => "",
                    Some(Writability::Const) => " CONST",
                    Some(Writability::Writable) => " WRITABLE",
                    Some(Writability::ChangeableInReadonly) => " CHANGEABLE_IN_READONLY",
                })
            }
        }
    }
}

impl Display for PolicyClauses {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let kind = self.restrictive.map(|restrictive| if restrictive { "RESTRICTIVE" } else { "PERMISSIVE" });
        let condition = self
            .condition
            .as_ref()
            .map(|condition| list_or_none(Option::as_slice(&condition.as_ref().map(enclosed))));
        write!(
            f,
            "{}{}{}",
            optional(" AS ", kind),
            optional(" FOR SELECT USING ", condition),
            optional(" TO ", self.to.as_ref())
        )
    }
}

impl Display for RoleSet {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let named = self.names.iter().map(|name| Name(name).to_string());
        let members: Vec<_> = named.chain(self.current_user.then(|| "CURRENT_USER".into())).collect();
        match (self.all, members.is_empty()) {
            (true, true) => f.write_str("ALL"),
            (true, false) => write!(f, "ALL EXCEPT {}", list(&members)),
            (false, _) => f.write_str(&list_or_none(&members)),
        }
    }
}

impl Granted {
    fn option(&self) -> &'static str {
        if matches!(self, Self::Roles(_)) { "ADMIN OPTION" } else { "GRANT OPTION" }
    }
}

impl Display for Granted {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let privilege = |grant: &PrivilegeGrant| match &grant.columns[..] {
            [] => grant.privilege.clone(),
            columns => format!("{}({})", grant.privilege, names(columns)),
        };
        match self {
            Self::Roles(roles) => names(roles).fmt(f),
            Self::Privileges(grants) => {
                let groups: Vec<_> = grants.chunk_by(|first, second| first.scope == second.scope).collect();
                list(
                    groups
                        .iter()
                        .map(|group| format!("{} ON {}", list(group.iter().map(privilege)), group[0].scope)),
                )
                .fmt(f)
            }
        }
    }
}

impl Display for GrantScope {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Global => f.write_str("*.*"),
            Self::Database(None) => f.write_str("*"),
            Self::Database(Some(database)) => write!(f, "{}.*", Name(database)),
            Self::Table(table) => table.fmt(f),
        }
    }
}
