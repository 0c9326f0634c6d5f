//! Users, roles, settings profiles, row policies and grants.

use hothouse_core::{Error, Result};

use super::Parser;
use crate::lexer::Kind;
use crate::{
    AccessStatement, AccessVerb, EntityKind, EntityName, GrantScope, Granted, Host, Identified,
    PolicyClauses, PolicyName, PrivilegeGrant, ProfileElement, RoleSet, TablePath, UserClauses, Writability,
};

const ENTITY_KINDS: &[(&str, EntityKind)] = &[
    ("USER", EntityKind::User),
    ("ROLE", EntityKind::Role),
    ("SETTINGS PROFILE", EntityKind::Profile),
    ("PROFILE", EntityKind::Profile),
    ("ROW POLICY", EntityKind::RowPolicy),
    ("POLICY", EntityKind::RowPolicy),
];

const LISTS: &[(&str, AccessStatement)] = &[
    ("SHOW USERS", AccessStatement::ShowList(EntityKind::User)),
    ("SHOW ROLES", AccessStatement::ShowList(EntityKind::Role)),
    ("SHOW PROFILES", AccessStatement::ShowList(EntityKind::Profile)),
    ("SHOW SETTINGS PROFILES", AccessStatement::ShowList(EntityKind::Profile)),
    ("SHOW POLICIES", AccessStatement::ShowList(EntityKind::RowPolicy)),
    ("SHOW ROW POLICIES", AccessStatement::ShowList(EntityKind::RowPolicy)),
    ("SHOW CURRENT ROLES", AccessStatement::ShowCurrentRoles),
    ("SHOW ENABLED ROLES", AccessStatement::ShowEnabledRoles),
    ("SET ROLE DEFAULT", AccessStatement::SetRole(None)),
];

impl Parser<'_> {
    pub fn access_statement(&mut self) -> Result<Option<AccessStatement>> {
        if let Some((_, statement)) = LISTS.iter().find(|(phrase, _)| self.skip(phrase)) {
            if *statement == AccessStatement::ShowList(EntityKind::RowPolicy) && self.eat("ON") {
                return Ok(Some(AccessStatement::ShowPolicies(self.grant_scope()?)));
            }
            return Ok(Some(statement.clone()));
        }
        let statement = if let Some(kind) = self.entity_kind_after("CREATE") {
            let verb = AccessVerb::Create(self.if_exists(false));
            self.entity(kind, verb)?
        } else if let Some(kind) = self.entity_kind_after("CREATE OR REPLACE") {
            let verb = AccessVerb::Create(self.if_exists(true));
            self.entity(kind, verb)?
        } else if let Some(kind) = self.entity_kind_after("ALTER") {
            let verb = AccessVerb::Alter { if_exists: self.eat("IF EXISTS"), rename_to: None };
            self.entity(kind, verb)?
        } else if let Some(kind) = self.entity_kind_after("DROP") {
            AccessStatement::Drop { if_exists: self.eat("IF EXISTS"), entities: self.entity_names(kind)? }
        } else if let Some(kind) = self.entity_kind_after("SHOW CREATE") {
            let is_self =
                kind == EntityKind::User && (self.at_end() || self.at("FORMAT") || self.current_user());
            AccessStatement::ShowCreate(if is_self {
                None
            } else {
                self.entity_names(kind)?.into_iter().next()
            })
        } else if self.skip("SHOW GRANTS") {
            AccessStatement::ShowGrants(self.after("FOR", Self::role_set)?)
        } else if !self.at_ahead(2, "=") && self.skip("SET ROLE") {
            AccessStatement::SetRole(Some(self.role_set()?))
        } else if self.skip("SET DEFAULT ROLE") {
            let roles = self.role_set()?;
            self.expect("TO")?;
            AccessStatement::SetDefaultRole { roles, to: self.role_set()? }
        } else if self.eat("GRANT") {
            let granted = self.granted("TO")?;
            let to = self.role_set()?;
            let with_option = self.eat_any(&["WITH GRANT OPTION", "WITH ADMIN OPTION"]);
            AccessStatement::Grant { granted, to, with_option, replace: self.eat("WITH REPLACE OPTION") }
        } else if self.eat("REVOKE") {
            let option_only = self.eat_any(&["GRANT OPTION FOR", "ADMIN OPTION FOR"]);
            AccessStatement::Revoke { option_only, granted: self.granted("FROM")?, from: self.role_set()? }
        } else {
            return Ok(None);
        };
        self.on_cluster().map(|()| Some(statement))
    }

    fn entity_kind_after(&mut self, verb: &str) -> Option<EntityKind> {
        let words = verb.split(' ').count();
        let (phrase, kind) =
            ENTITY_KINDS.iter().find(|(phrase, _)| self.at(verb) && self.at_ahead(words, phrase))?;
        self.skip(verb);
        self.skip(phrase);
        Some(*kind)
    }

    fn entity(&mut self, kind: EntityKind, mut verb: AccessVerb) -> Result<AccessStatement> {
        let (names, policies) = match kind {
            EntityKind::RowPolicy => (Vec::new(), self.policy_names()?),
            _ => (self.list(Self::entity_name)?, Vec::new()),
        };
        self.on_cluster()?;
        if let AccessVerb::Alter { rename_to, .. } = &mut verb {
            *rename_to = self.after("RENAME TO", Self::entity_name)?;
        }
        self.refuse(
            "",
            &[
                "ADD SETTINGS",
                "MODIFY SETTINGS",
                "DROP SETTINGS",
                "ADD PROFILES",
                "DROP PROFILES",
                "DROP ALL",
            ],
        )?;
        Ok(match kind {
            EntityKind::User => AccessStatement::User { verb, names, clauses: self.user_clauses()? },
            EntityKind::Role => AccessStatement::Role {
                verb,
                names,
                settings: self.after("SETTINGS", Self::profile_elements)?,
            },
            EntityKind::Profile => {
                let has_settings = self.eat("SETTINGS") || self.at("INHERIT");
                let settings = has_settings.then(|| self.profile_elements()).transpose()?;
                AccessStatement::Profile { verb, names, settings, to: self.after("TO", Self::role_set)? }
            }
            EntityKind::RowPolicy => {
                AccessStatement::RowPolicy { verb, names: policies, clauses: self.policy_clauses()? }
            }
        })
    }

    fn entity_name(&mut self) -> Result<String> {
        let name = self.name_or_string()?;
        if self.at("@") { Err(Error::unsupported("A name of the form user@host")) } else { Ok(name) }
    }

    fn entity_names(&mut self, kind: EntityKind) -> Result<Vec<EntityName>> {
        let named = match kind {
            EntityKind::User => EntityName::User,
            EntityKind::Role => EntityName::Role,
            EntityKind::Profile => EntityName::Profile,
            EntityKind::RowPolicy => {
                return Ok(self.policy_names()?.into_iter().map(EntityName::RowPolicy).collect());
            }
        };
        self.list(|parser| parser.entity_name().map(named))
    }

    /// `p, q ON t`, `p ON t, u` or `p ON t, q ON u`.
    fn policy_names(&mut self) -> Result<Vec<PolicyName>> {
        let mut policies = Vec::new();
        let mut names = Vec::new();
        while names.is_empty() || self.eat(",") {
            if names.is_empty() || self.at_ahead(1, "ON") {
                names = self.list(Self::name_or_string)?;
                self.on_cluster()?;
                self.expect("ON")?;
            }
            let table = match self.grant_scope()? {
                GrantScope::Table(table) => table,
                GrantScope::Database(database) => TablePath { database, table: "*".into() },
                GrantScope::Global => {
                    return Err(self.syntax_error("A row policy is on a table or a database"));
                }
            };
            self.add_nodes(names.len())?;
            policies.extend(names.iter().map(|name| PolicyName { name: name.clone(), table: table.clone() }));
        }
        Ok(policies)
    }

    fn policy_clauses(&mut self) -> Result<PolicyClauses> {
        let mut clauses = PolicyClauses::default();
        loop {
            if self.eat("USING") {
                clauses.condition = Some(if self.skip("NONE") { None } else { Some(self.expr()?) });
            } else if let Some(restrictive) =
                self.choose(&[("AS RESTRICTIVE", true), ("AS PERMISSIVE", false)])
            {
                clauses.restrictive = Some(restrictive);
            } else if self.eat("TO") {
                clauses.to = Some(self.role_set()?);
            } else if !self.eat("FOR SELECT") {
                return Ok(clauses);
            }
        }
    }

    fn user_clauses(&mut self) -> Result<UserClauses> {
        let mut clauses = UserClauses::default();
        loop {
            self.refuse(
                "A user with",
                &["VALID UNTIL", "GRANTEES", "ADD HOST", "DROP HOST", "ADD IDENTIFIED", "RESET"],
            )?;
            if self.eat("NOT IDENTIFIED") {
                clauses.identified = Some(Identified::NoPassword);
            } else if self.eat("IDENTIFIED") {
                clauses.identified = Some(self.identified()?);
            } else if self.eat("HOST") {
                clauses.hosts = Some(if self.eat("NONE") { Vec::new() } else { self.hosts()? });
            } else if self.eat("DEFAULT ROLE") {
                clauses.default_roles = Some(self.role_set()?);
            } else if self.eat("DEFAULT DATABASE") {
                clauses.default_database = Some(if self.eat("NONE") { None } else { Some(self.name()?) });
            } else if self.eat("SETTINGS") {
                clauses.settings = Some(self.profile_elements()?);
            } else {
                return Ok(clauses);
            }
        }
    }

    fn identified(&mut self) -> Result<Identified> {
        const WITH_PASSWORD: &[&str] = &[
            "plaintext_password",
            "sha256_password",
            "double_sha1_password",
            "bcrypt_password",
            "scram_sha256_password",
        ];
        if self.eat("WITH") {
            let others = [
                "double_sha1_hash",
                "bcrypt_hash",
                "scram_sha256_hash",
                "ldap",
                "kerberos",
                "ssl_certificate",
                "ssh_key",
                "http",
            ];
            self.refuse("IDENTIFIED WITH", &others)?;
            if self.eat("no_password") {
                return Ok(Identified::NoPassword);
            } else if self.eat("sha256_hash") {
                self.expect("BY")?;
                return Ok(Identified::Sha256Hash {
                    hash: self.string()?,
                    salt: self.after("SALT", Self::string)?,
                });
            } else if !self.eat_any(WITH_PASSWORD) {
                return Err(self.unexpected());
            }
        }
        self.expect("BY")?;
        self.string().map(Identified::Password)
    }

    fn hosts(&mut self) -> Result<Vec<Host>> {
        type Pattern = fn(String) -> Host;
        let patterns: [(_, Pattern); 4] =
            [("IP", Host::Ip), ("NAME", Host::Name), ("REGEXP", Host::Regexp), ("LIKE", Host::Like)];
        let mut pattern = None;
        self.list(|parser| {
            if let Some(host) = parser.choose(&[("ANY", Host::Any), ("LOCAL", Host::Local)]) {
                return Ok(host);
            }
            pattern = parser.choose(&patterns).or(pattern);
            Ok(pattern.ok_or_else(|| parser.unexpected())?(parser.string()?))
        })
    }

    fn profile_elements(&mut self) -> Result<Vec<ProfileElement>> {
        if self.eat("NONE") { Ok(Vec::new()) } else { self.list(Self::profile_element) }
    }

    fn profile_element(&mut self) -> Result<ProfileElement> {
        const WRITABILITIES: &[(&str, Writability)] = &[
            ("READONLY", Writability::Const),
            ("CONST", Writability::Const),
            ("WRITABLE", Writability::Writable),
            ("CHANGEABLE_IN_READONLY", Writability::ChangeableInReadonly),
        ];
        if self.eat_any(&["PROFILE", "INHERIT"]) {
            self.skip("=");
            return self.name_or_string().map(ProfileElement::Inherit);
        }
        let (name, value) = (self.setting_name()?, self.after("=", Self::setting_value)?);
        let (mut min, mut max, mut writability) = (None, None, None);
        loop {
            if let Some(is_min) = self.choose(&[("MIN", true), ("MAX", false)]) {
                self.skip("=");
                *(if is_min { &mut min } else { &mut max }) = Some(self.setting_value()?);
            } else if let Some(chosen) = self.choose(WRITABILITIES) {
                writability = Some(chosen);
            } else {
                return Ok(ProfileElement::Setting { name, value, min, max, writability });
            }
        }
    }

    fn current_user(&mut self) -> bool {
        ["CURRENT_USER ( )", "currentUser ( )", "CURRENT_USER"].iter().any(|phrase| self.skip(phrase))
    }

    fn role_set(&mut self) -> Result<RoleSet> {
        let mut set = RoleSet { all: self.eat("ALL"), ..RoleSet::default() };
        if if set.all { self.eat("EXCEPT") } else { !self.eat("NONE") } {
            self.list(|parser| {
                if parser.current_user() {
                    set.current_user = true;
                } else {
                    set.names.push(parser.entity_name()?);
                }
                Ok(())
            })?;
        }
        Ok(set)
    }

    /// Roles or privileges, and then `closing`.
    fn granted(&mut self, closing: &'static str) -> Result<Granted> {
        self.on_cluster()?;
        self.refuse("GRANT", &["CURRENT GRANTS"])?;
        let roles = self.attempt(|parser| {
            let roles = parser.list(Self::name_or_string)?;
            parser.expect(closing).map(|()| roles)
        })?;
        if let Some(roles) = roles {
            return Ok(Granted::Roles(roles));
        }
        let groups = self.list(|parser| {
            let privileges = parser.list(|parser| Ok((parser.privilege()?, parser.optional_names()?)))?;
            parser.expect("ON")?;
            let scope = parser.grant_scope()?;
            let grant = |(privilege, columns)| PrivilegeGrant { privilege, columns, scope: scope.clone() };
            Ok(privileges.into_iter().map(grant).collect::<Vec<_>>())
        })?;
        self.expect(closing).map(|()| Granted::Privileges(groups.concat()))
    }

    fn privilege(&mut self) -> Result<String> {
        let mut words = Vec::new();
        while self.peek().kind == Kind::Word && !self.at_any(&["ON", "TO", "FROM"]) {
            words.push(self.name()?.to_ascii_uppercase());
        }
        if words.is_empty() { Err(self.missing("a privilege")) } else { Ok(words.join(" ")) }
    }

    fn grant_scope(&mut self) -> Result<GrantScope> {
        if self.eat("*") {
            return Ok(if self.skip(". *") { GrantScope::Global } else { GrantScope::Database(None) });
        }
        let scope = if self.at_ahead(1, ". *") {
            let database = self.name()?;
            self.skip(". *");
            GrantScope::Database(Some(database))
        } else {
            GrantScope::Table(self.table_path()?)
        };
        if self.at("*") { Err(Error::unsupported("A grant on a prefix of names")) } else { Ok(scope) }
    }
}
