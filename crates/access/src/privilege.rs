//! The privileges, by ClickHouse's names, and sets of them.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};
use std::str::FromStr;
use std::sync::LazyLock;

use hothouse_core::{Error, Result, err, suggestion};
use hothouse_sql::{DATA_LAKE_CATALOG, OutsideSource, Place};
use serde::{Deserialize, Serialize};

/// The narrowest kind of object that a privilege can be granted on, as the length of its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    Global = 0,
    Database = 1,
    Table = 2,
    Column = 3,
    /// Stands for the privileges under it.
    Group,
}

struct Declaration {
    privilege: Privilege,
    /// The proper name, then the other accepted ones.
    names: &'static [&'static str],
    level: Level,
    group: Privilege,
}

macro_rules! privileges {
    ($($variant:ident in $group:ident, $level:ident: $($name:literal)|+;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Privilege {
            $($variant,)+
        }

        const DECLARATIONS: &[Declaration] = &[$(Declaration {
            privilege: Privilege::$variant,
            names: &[$($name),+],
            level: Level::$level,
            group: Privilege::$group,
        },)+];
    };
}

// A group comes before its members.
privileges! {
    All in All, Group: "ALL" | "ALL PRIVILEGES";
    Show in All, Group: "SHOW";
    ShowDatabases in Show, Database: "SHOW DATABASES";
    ShowTables in Show, Table: "SHOW TABLES";
    ShowColumns in Show, Column: "SHOW COLUMNS";
    ShowDictionaries in Show, Table: "SHOW DICTIONARIES";
    Select in All, Column: "SELECT";
    Insert in All, Column: "INSERT";
    Alter in All, Group: "ALTER";
    AlterTable in Alter, Group: "ALTER TABLE";
    AlterUpdate in AlterTable, Column: "ALTER UPDATE" | "UPDATE";
    AlterDelete in AlterTable, Column: "ALTER DELETE" | "DELETE";
    AlterColumn in AlterTable, Group: "ALTER COLUMN";
    AlterAddColumn in AlterColumn, Column: "ALTER ADD COLUMN" | "ADD COLUMN";
    AlterModifyColumn in AlterColumn, Column: "ALTER MODIFY COLUMN" | "MODIFY COLUMN";
    AlterDropColumn in AlterColumn, Column: "ALTER DROP COLUMN" | "DROP COLUMN";
    AlterCommentColumn in AlterColumn, Column: "ALTER COMMENT COLUMN" | "COMMENT COLUMN";
    AlterClearColumn in AlterColumn, Column: "ALTER CLEAR COLUMN" | "CLEAR COLUMN";
    AlterRenameColumn in AlterColumn, Column: "ALTER RENAME COLUMN" | "RENAME COLUMN";
    AlterMaterializeColumn in AlterColumn, Column: "ALTER MATERIALIZE COLUMN" | "MATERIALIZE COLUMN";
    AlterModifyComment in AlterTable, Table: "ALTER MODIFY COMMENT" | "MODIFY COMMENT";
    AlterIndex in AlterTable, Group: "ALTER INDEX" | "INDEX";
    AlterOrderBy in AlterIndex, Table: "ALTER ORDER BY" | "ALTER MODIFY ORDER BY" | "MODIFY ORDER BY";
    AlterSampleBy in AlterIndex, Table: "ALTER SAMPLE BY" | "ALTER MODIFY SAMPLE BY" | "MODIFY SAMPLE BY";
    AlterAddIndex in AlterIndex, Table: "ALTER ADD INDEX" | "ADD INDEX";
    AlterDropIndex in AlterIndex, Table: "ALTER DROP INDEX" | "DROP INDEX";
    AlterMaterializeIndex in AlterIndex, Table: "ALTER MATERIALIZE INDEX" | "MATERIALIZE INDEX";
    AlterClearIndex in AlterIndex, Table: "ALTER CLEAR INDEX" | "CLEAR INDEX";
    AlterProjection in AlterTable, Group: "ALTER PROJECTION" | "PROJECTION";
    AlterAddProjection in AlterProjection, Table: "ALTER ADD PROJECTION" | "ADD PROJECTION";
    AlterDropProjection in AlterProjection, Table: "ALTER DROP PROJECTION" | "DROP PROJECTION";
    AlterMaterializeProjection in AlterProjection, Table: "ALTER MATERIALIZE PROJECTION" | "MATERIALIZE PROJECTION";
    AlterClearProjection in AlterProjection, Table: "ALTER CLEAR PROJECTION" | "CLEAR PROJECTION";
    AlterConstraint in AlterTable, Group: "ALTER CONSTRAINT" | "CONSTRAINT";
    AlterAddConstraint in AlterConstraint, Table: "ALTER ADD CONSTRAINT" | "ADD CONSTRAINT";
    AlterDropConstraint in AlterConstraint, Table: "ALTER DROP CONSTRAINT" | "DROP CONSTRAINT";
    AlterTtl in AlterTable, Table: "ALTER TTL" | "ALTER MODIFY TTL" | "MODIFY TTL";
    AlterMaterializeTtl in AlterTable, Table: "ALTER MATERIALIZE TTL" | "MATERIALIZE TTL";
    AlterSettings in AlterTable, Table: "ALTER SETTINGS" | "ALTER SETTING" | "MODIFY SETTING";
    AlterMovePartition in AlterTable, Table:
        "ALTER MOVE PARTITION" | "ALTER MOVE PART" | "MOVE PARTITION" | "MOVE PART";
    AlterView in Alter, Group: "ALTER VIEW";
    AlterViewModifyQuery in AlterView, Table: "ALTER VIEW MODIFY QUERY" | "ALTER TABLE MODIFY QUERY";
    AlterViewModifyRefresh in AlterView, Table: "ALTER VIEW MODIFY REFRESH";
    AlterViewModifySqlSecurity in AlterView, Table:
        "ALTER VIEW MODIFY SQL SECURITY" | "ALTER TABLE MODIFY SQL SECURITY";
    Create in All, Group: "CREATE";
    CreateDatabase in Create, Database: "CREATE DATABASE";
    CreateTable in Create, Table: "CREATE TABLE";
    CreateView in Create, Table: "CREATE VIEW";
    CreateDictionary in Create, Table: "CREATE DICTIONARY";
    CreateTemporaryTable in Create, Global: "CREATE TEMPORARY TABLE" | "CREATE ARBITRARY TEMPORARY TABLE";
    CreateFunction in Create, Global: "CREATE FUNCTION";
    Drop in All, Group: "DROP";
    DropDatabase in Drop, Database: "DROP DATABASE";
    DropTable in Drop, Table: "DROP TABLE";
    DropView in Drop, Table: "DROP VIEW";
    DropDictionary in Drop, Table: "DROP DICTIONARY";
    DropFunction in Drop, Global: "DROP FUNCTION";
    UndropTable in All, Table: "UNDROP TABLE";
    Backup in All, Table: "BACKUP";
    Truncate in All, Table: "TRUNCATE" | "TRUNCATE TABLE";
    Optimize in All, Table: "OPTIMIZE" | "OPTIMIZE TABLE";
    Check in All, Table: "CHECK";
    KillQuery in All, Global: "KILL QUERY";
    AccessManagement in All, Group: "ACCESS MANAGEMENT";
    CreateUser in AccessManagement, Global: "CREATE USER";
    AlterUser in AccessManagement, Global: "ALTER USER";
    DropUser in AccessManagement, Global: "DROP USER";
    CreateRole in AccessManagement, Global: "CREATE ROLE";
    AlterRole in AccessManagement, Global: "ALTER ROLE";
    DropRole in AccessManagement, Global: "DROP ROLE";
    RoleAdmin in AccessManagement, Global: "ROLE ADMIN";
    CreateRowPolicy in AccessManagement, Table: "CREATE ROW POLICY" | "CREATE POLICY";
    AlterRowPolicy in AccessManagement, Table: "ALTER ROW POLICY" | "ALTER POLICY";
    DropRowPolicy in AccessManagement, Table: "DROP ROW POLICY" | "DROP POLICY";
    CreateSettingsProfile in AccessManagement, Global: "CREATE SETTINGS PROFILE" | "CREATE PROFILE";
    AlterSettingsProfile in AccessManagement, Global: "ALTER SETTINGS PROFILE" | "ALTER PROFILE";
    DropSettingsProfile in AccessManagement, Global: "DROP SETTINGS PROFILE" | "DROP PROFILE";
    AllowSqlSecurityNone in AccessManagement, Global:
        "ALLOW SQL SECURITY NONE" | "CREATE SQL SECURITY NONE" | "SQL SECURITY NONE" | "SECURITY NONE";
    ShowAccess in AccessManagement, Group: "SHOW ACCESS";
    ShowUsers in ShowAccess, Global: "SHOW USERS" | "SHOW CREATE USER";
    ShowRoles in ShowAccess, Global: "SHOW ROLES" | "SHOW CREATE ROLE";
    ShowRowPolicies in ShowAccess, Table: "SHOW ROW POLICIES" | "SHOW POLICIES" | "SHOW CREATE ROW POLICY";
    ShowSettingsProfiles in ShowAccess, Global: "SHOW SETTINGS PROFILES" | "SHOW PROFILES";
    SetDefiner in All, Global: "SET DEFINER";
    System in All, Group: "SYSTEM";
    SystemDropCache in System, Group: "SYSTEM DROP CACHE" | "DROP CACHE";
    SystemDropQueryCache in SystemDropCache, Global:
        "SYSTEM DROP QUERY CACHE" | "SYSTEM CLEAR QUERY CACHE" | "SYSTEM DROP QUERY" | "DROP QUERY CACHE" | "DROP QUERY";
    SystemDropPageCache in SystemDropCache, Global:
        "SYSTEM DROP PAGE CACHE" | "SYSTEM CLEAR PAGE CACHE" | "DROP PAGE CACHE";
    SystemPrewarmPageCache in SystemDropCache, Global: "SYSTEM PREWARM PAGE CACHE" | "PREWARM PAGE CACHE";
    SystemDropColumnsCache in SystemDropCache, Global:
        "SYSTEM DROP COLUMNS CACHE" | "SYSTEM CLEAR COLUMNS CACHE" | "DROP COLUMNS CACHE";
    SystemDropPartialAggregateCache in SystemDropCache, Global:
        "SYSTEM DROP PARTIAL AGGREGATE CACHE" | "SYSTEM CLEAR PARTIAL AGGREGATE CACHE";
    SystemDropDistributedCache in SystemDropCache, Global:
        "SYSTEM DROP DISTRIBUTED CACHE" | "SYSTEM CLEAR DISTRIBUTED CACHE" | "DROP DISTRIBUTED CACHE";
    SystemDropFilesystemCache in SystemDropCache, Global:
        "SYSTEM DROP FILESYSTEM CACHE" | "SYSTEM CLEAR FILESYSTEM CACHE" | "DROP FILESYSTEM CACHE";
    SystemSyncFilesystemCache in SystemDropCache, Global: "SYSTEM SYNC FILESYSTEM CACHE";
    SystemDropParquetMetadataCache in SystemDropCache, Global:
        "SYSTEM DROP PARQUET METADATA CACHE" | "SYSTEM CLEAR PARQUET METADATA CACHE";
    SystemRestoreReplica in System, Global: "SYSTEM RESTORE REPLICA" | "RESTORE REPLICA";
    SystemFlushAsyncInsertQueue in System, Global: "SYSTEM FLUSH ASYNC INSERT QUEUE" | "FLUSH ASYNC INSERT QUEUE";
    SystemReload in System, Group: "SYSTEM RELOAD";
    SystemReloadConfig in SystemReload, Global: "SYSTEM RELOAD CONFIG" | "RELOAD CONFIG";
    SystemReloadUsers in SystemReload, Global: "SYSTEM RELOAD USERS" | "RELOAD USERS";
    SystemReloadDictionary in SystemReload, Global:
        "SYSTEM RELOAD DICTIONARY" | "SYSTEM RELOAD DICTIONARIES" | "RELOAD DICTIONARY" | "RELOAD DICTIONARIES";
    SystemReloadFunction in SystemReload, Global:
        "SYSTEM RELOAD FUNCTION" | "SYSTEM RELOAD FUNCTIONS" | "RELOAD FUNCTION" | "RELOAD FUNCTIONS";
    SystemMerges in System, Table:
        "SYSTEM MERGES" | "SYSTEM STOP MERGES" | "SYSTEM START MERGES" | "STOP MERGES" | "START MERGES";
    SystemTtlMerges in System, Table:
        "SYSTEM TTL MERGES" | "SYSTEM STOP TTL MERGES" | "SYSTEM START TTL MERGES" | "STOP TTL MERGES"
        | "START TTL MERGES";
    SystemViews in System, Table:
        "SYSTEM VIEWS" | "SYSTEM REFRESH VIEW" | "SYSTEM START VIEWS" | "SYSTEM STOP VIEWS" | "SYSTEM START VIEW"
        | "SYSTEM STOP VIEW" | "SYSTEM CANCEL VIEW" | "REFRESH VIEW" | "START VIEWS" | "STOP VIEWS" | "START VIEW"
        | "STOP VIEW" | "CANCEL VIEW";
    SystemFlushLogs in System, Global: "SYSTEM FLUSH LOGS" | "FLUSH LOGS" | "SYSTEM FLUSH";
    DictGet in All, Table:
        "dictGet" | "dictHas" | "dictGetHierarchy" | "dictGetChildren" | "dictGetDescendants" | "dictIsIn";
    Sources in All, Group: "SOURCES";
    File in Sources, Global: "FILE";
    Url in Sources, Global: "URL";
    Remote in Sources, Global: "REMOTE";
    S3 in Sources, Global: "S3";
    Azure in Sources, Global: "AZURE";
    Cluster in All, Global: "CLUSTER";
}

const _: () = assert!(DECLARATIONS.len() <= u128::BITS as usize, "`Privileges` has a bit for each");

/// The privileges that each version of the stored grants added, from version 1 on.
const ADDED: &[&[Privilege]] = {
    use Privilege::*;
    &[&[
        ShowDictionaries,
        AlterClearColumn,
        AlterMaterializeColumn,
        AlterIndex,
        AlterProjection,
        AlterConstraint,
        AlterTtl,
        AlterMaterializeTtl,
        AlterMovePartition,
        AlterView,
        CreateDictionary,
        DropDictionary,
        AllowSqlSecurityNone,
        SetDefiner,
        SystemReloadDictionary,
        SystemReloadFunction,
        SystemTtlMerges,
        SystemViews,
        DictGet,
        Cluster,
        Remote,
        UndropTable,
        Backup,
    ]]
};

impl Privilege {
    pub fn name(self) -> &'static str {
        DECLARATIONS[self as usize].names[0]
    }

    /// Whether `allow_ddl = 0` withholds it.
    pub fn is_ddl(self) -> bool {
        [Self::Create, Self::Alter, Self::Drop, Self::Truncate]
            .iter()
            .any(|group| Privileges::from(*group).contains(self.into()))
    }

    /// The privilege that a table function or table engine needs because it reads outside data.
    pub fn of_source(name: &str) -> Option<Self> {
        if name == DATA_LAKE_CATALOG {
            return Some(Self::S3);
        } else if name == "Disk" {
            // A place of backups.
            return Some(Self::File);
        }
        Some(match OutsideSource::named(name)?.place {
            Place::File => Self::File,
            Place::Url => Self::Url,
            Place::S3 => Self::S3,
            Place::Azure => Self::Azure,
            Place::Server { .. } => Self::Remote,
        })
    }
}

impl FromStr for Privilege {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let is_named = |each: &&Declaration| each.names.iter().any(|known| known.eq_ignore_ascii_case(name));
        DECLARATIONS.iter().find(is_named).map(|each| each.privilege).ok_or_else(|| {
            let hint = suggestion(name, DECLARATIONS.iter().map(|each| each.names[0]));
            err!(UnknownAccessType, "Unknown privilege {name}{hint}")
        })
    }
}

/// A set of privileges, with groups resolved to their members. Stored by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Vec<String>", try_from = "Vec<String>")]
pub struct Privileges(u128);

impl Privileges {
    /// The version of the list of privileges, which is stored with grants.
    pub(crate) const VERSION: usize = ADDED.len();

    /// The privileges that an earlier version of the list has.
    pub(crate) fn known_in(version: usize) -> Self {
        let later = ADDED.iter().skip(version).copied().flatten();
        later.fold(Self::grantable_at(0), |known, privilege| known - (*privilege).into())
    }

    /// The members of each group that can be granted at `depth`.
    pub(crate) fn groups_at(depth: usize) -> impl Iterator<Item = Self> {
        let grantable = Self::grantable_at(depth);
        let groups = DECLARATIONS.iter().filter(|each| each.level == Level::Group);
        groups.map(move |group| Self::from(group.privilege) & grantable)
    }

    pub(crate) fn count(self) -> u32 {
        self.0.count_ones()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    /// The privileges that can be granted on an object whose path has `depth` names.
    pub fn grantable_at(depth: usize) -> Self {
        let fits = |each: &&Declaration| each.level != Level::Group && each.level as usize >= depth;
        Self(DECLARATIONS.iter().filter(fits).fold(0, |bits, each| bits | 1 << each.privilege as u32))
    }

    /// The fewest privileges and groups that make up this set on an object at `depth`.
    pub fn summary(self, depth: usize) -> Vec<Privilege> {
        let grantable = Self::grantable_at(depth);
        let mut left = self & grantable;
        let mut summary = Vec::new();
        for declaration in DECLARATIONS {
            let members = Self::from(declaration.privilege) & grantable;
            let is_group_of_one = declaration.level == Level::Group && members.count() == 1;
            if !members.is_empty() && !is_group_of_one && left.contains(members) {
                summary.push(declaration.privilege);
                left = left - members;
            }
        }
        summary
    }
}

impl From<Privilege> for Privileges {
    fn from(privilege: Privilege) -> Self {
        static MEMBERS: LazyLock<Vec<u128>> = LazyLock::new(|| {
            let mut members = vec![0; DECLARATIONS.len()];
            for (index, declaration) in DECLARATIONS.iter().enumerate().rev() {
                members[index] |= u128::from(declaration.level != Level::Group) << index;
                members[declaration.group as usize] |= members[index];
            }
            members
        });
        Self(MEMBERS[privilege as usize])
    }
}

/// Format 1 has no CHECK, and stores ALL on a database or table as a list of the rest. Such a list is read as ALL, unless
/// it has this mark.
const WITHOUT_CHECK: &str = "-CHECK";

impl Privileges {
    fn lacks_only_check(self) -> bool {
        (Self::grantable_at(2) & Self::known_in(0)) - self == Privilege::Check.into()
    }
}

impl From<Privileges> for Vec<String> {
    fn from(privileges: Privileges) -> Self {
        let names = privileges.summary(0).into_iter().map(Privilege::name);
        names.chain(privileges.lacks_only_check().then_some(WITHOUT_CHECK)).map(Into::into).collect()
    }
}

impl TryFrom<Vec<String>> for Privileges {
    type Error = Error;

    fn try_from(names: Vec<String>) -> Result<Self> {
        let (marks, names): (Vec<_>, Vec<_>) = names.iter().partition(|name| *name == WITHOUT_CHECK);
        let set = names.iter().try_fold(Self::default(), |set, name| {
            Result::<_>::Ok(set | name.parse::<Privilege>()?.into())
        })?;
        Ok(if marks.is_empty() && set.lacks_only_check() { set | Privilege::Check.into() } else { set })
    }
}

impl fmt::Display for Privileges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::<String>::from(*self).join(", "))
    }
}

impl BitOr for Privileges {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Privileges {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Privileges {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_holds_its_members_and_is_their_summary() {
        let system = Privileges::from(Privilege::System);
        assert!(system.contains("drop query cache".parse::<Privilege>().unwrap().into()));
        assert!(!system.contains(Privilege::Select.into()));
        assert_eq!((system | Privilege::Select.into()).to_string(), "SELECT, SYSTEM");
        assert_eq!(Privileges::from(Privilege::All), Privileges::grantable_at(0));
    }

    #[test]
    fn a_summary_leaves_out_what_cannot_apply() {
        assert_eq!(Privileges::grantable_at(2).summary(2), [Privilege::All]);
        assert_eq!(Privileges::from(Privilege::System).summary(2), [Privilege::System]);
    }

    #[test]
    fn all_that_format_1_stored_for_a_table_is_still_all() {
        let (all, check) = (Privileges::grantable_at(2), Privileges::from(Privilege::Check));
        let old: Vec<_> =
            (all - check).summary(0).iter().map(|privilege| privilege.name().to_owned()).collect();
        assert_eq!(Privileges::try_from(old), Ok(all));
        for set in [all, all - check, Privilege::Select.into()] {
            assert_eq!(Privileges::try_from(Vec::<String>::from(set)), Ok(set));
        }
    }
}
