//! GRANT and REVOKE.

use std::collections::BTreeSet;

use hothouse_core::{Result, bail};
use hothouse_sql::{GrantScope, Granted, PrivilegeGrant, RoleSet};

use super::{Editor, Kind};
use crate::principal::grant_text;
use crate::{Grants, Id, IdSet, Privilege, Privileges, Rights};

impl<'a> Editor<'a> {
    pub(super) fn grant(
        &mut self,
        granted: &Granted,
        to: &RoleSet,
        with_option: bool,
        replace: bool,
    ) -> Result<()> {
        if to.all {
            bail!(SyntaxError, "GRANT needs the names of users or roles, not ALL");
        }
        if replace {
            self.revoke_all(granted, to)?;
        }
        let to = self.changeable(to)?;
        match granted {
            Granted::Privileges(list) => {
                for (privileges, path) in self.elements(list)? {
                    self.check_grant_option(privileges, &path)?;
                    for grants in self.grants_of(&to) {
                        grants.rights.grant(privileges, &path);
                        if with_option {
                            grants.grantable.grant(privileges, &path);
                        }
                    }
                }
            }
            Granted::Roles(names) => {
                let roles = self.administered_roles(names)?;
                for grants in self.grants_of(&to) {
                    grants.roles.extend(&roles);
                    grants.admin_of.extend(roles.iter().filter(|_| with_option));
                }
            }
        }
        Ok(())
    }

    pub(super) fn revoke(&mut self, granted: &Granted, from: &RoleSet, option_only: bool) -> Result<()> {
        let from = self.changeable(from)?;
        match granted {
            Granted::Privileges(list) => {
                for (privileges, path) in self.elements(list)? {
                    self.check_may_take(privileges, &path, &from)?;
                    for grants in self.grants_of(&from) {
                        grants.grantable.revoke(privileges, &path);
                        if !option_only {
                            grants.rights.revoke(privileges, &path);
                        }
                    }
                }
            }
            Granted::Roles(names) => {
                let roles = self.administered_roles(names)?;
                for grants in self.grants_of(&from) {
                    grants.admin_of.retain(|role| !roles.contains(role));
                    grants.roles.retain(|role| option_only || !roles.contains(role));
                }
            }
        }
        Ok(())
    }

    /// Takes away every privilege, or every role, as `WITH REPLACE OPTION` does first.
    fn revoke_all(&mut self, kind: &Granted, from: &RoleSet) -> Result<()> {
        let grantees = self.changeable(from)?;
        if let Granted::Roles(_) = kind {
            let held: Vec<_> = self.grants_of(&grantees).flat_map(|grants| grants.roles.clone()).collect();
            let names = self.snapshot().names(&held).into_iter().map(str::to_owned).collect();
            return self.revoke(&Granted::Roles(names), from, false);
        }
        self.check_may_take(Privilege::All.into(), &[], &grantees)?;
        for grants in self.grants_of(&grantees) {
            grants.rights = Rights::default();
            grants.grantable = Rights::default();
        }
        Ok(())
    }

    /// Looks up users and roles, none of which may come from the users file.
    pub(super) fn changeable(&self, set: &RoleSet) -> Result<IdSet> {
        let ids = self.grantees(set)?;
        let is_named = |id| !ids.all && ids.contains(id);
        if let Some((name, _)) = self.fixed.users.iter().find(|(_, user)| is_named(&user.id)) {
            return Err(Kind::User.fixed(name));
        }
        if let Some((name, _)) = self.fixed.roles.iter().find(|(_, role)| is_named(&role.id)) {
            return Err(Kind::Role.fixed(name));
        }
        Ok(ids)
    }

    fn grants_of(&mut self, set: &IdSet) -> impl Iterator<Item = &mut Grants> {
        let users = self.directory.users.values_mut().map(|user| (user.id, &mut user.grants));
        let roles = self.directory.roles.values_mut().map(|role| (role.id, &mut role.grants));
        users.chain(roles).filter(|(id, _)| set.contains(id)).map(|(_, grants)| grants)
    }

    /// Each privilege with the path of its object, a column at a time.
    fn elements<'s>(&self, list: &'s [PrivilegeGrant]) -> Result<Vec<(Privileges, Vec<&'s str>)>>
    where
        'a: 's,
    {
        let mut elements = Vec::new();
        for grant in list.iter().filter(|grant| !["NONE", "USAGE"].contains(&grant.privilege.as_str())) {
            let privileges = Privileges::from(grant.privilege.parse::<Privilege>()?);
            let database = |name: &'s Option<String>| name.as_deref().unwrap_or(self.current_database);
            let scope = match &grant.scope {
                GrantScope::Global => vec![],
                GrantScope::Database(name) => vec![database(name)],
                GrantScope::Table(path) => vec![database(&path.database), &path.table],
            };
            let paths = match (grant.columns.as_slice(), scope.len()) {
                ([], _) => vec![scope],
                (columns, 2) => {
                    columns.iter().map(|column| [&scope[..], &[column.as_str()]].concat()).collect()
                }
                _ => bail!(InvalidGrant, "A grant on columns must name their table"),
            };
            for path in paths {
                match privileges & Privileges::grantable_at(path.len()) {
                    none if none.is_empty() => {
                        bail!(
                            InvalidGrant,
                            "{} is no grant: it needs a wider scope",
                            grant_text(&grant.privilege, &path)
                        )
                    }
                    privileges => elements.push((privileges, path)),
                }
            }
        }
        Ok(elements)
    }

    fn check_grant_option(&self, privileges: Privileges, path: &[&str]) -> Result<()> {
        let Some((author, _)) = self.author else { return Ok(()) };
        match privileges - author.grants.grantable.on_all_of(path) {
            lacking if lacking.is_empty() => Ok(()),
            lacking => {
                Err(author.denial(&format!("{} WITH GRANT OPTION", grant_text(&lacking.to_string(), path))))
            }
        }
    }

    /// A revoke needs the grant option only for what the grantees really lose.
    fn check_may_take(&mut self, privileges: Privileges, path: &[&str], from: &IdSet) -> Result<()> {
        let Some((author, _)) = self.author else { return Ok(()) };
        let mut covered = author.grants.grantable.clone();
        let mut held = Rights::default();
        self.grants_of(from).for_each(|grants| held.add(&grants.rights));
        covered.add(&held);
        let changes = covered.differences().into_iter().chain(author.grants.grantable.differences());
        let inner = changes.map(|change| change.path).filter(|inner| inner.starts_with(path));
        let lacks = |place: &Vec<&str>| {
            !((covered.at(place) - author.grants.grantable.at(place)) & privileges).is_empty()
        };
        match inner.chain([path.to_vec()]).find(lacks) {
            Some(place) => self.check_grant_option(privileges & held.at(&place), &place),
            None => Ok(()),
        }
    }

    fn administered_roles(&self, names: &[String]) -> Result<BTreeSet<Id>> {
        let all = self.snapshot();
        let find = |name: &String| {
            let role = all.role_id(name)?;
            if !self.author.is_some_and(|(author, _)| author.grants.admin_of.contains(&role)) {
                self.check(Privilege::RoleAdmin, &[])?;
            }
            Ok(role)
        };
        names.iter().map(find).collect()
    }
}
