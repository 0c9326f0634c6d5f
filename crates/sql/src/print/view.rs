//! The clauses that only views have.

use std::fmt::{self, Display, Formatter};

use super::{Name, flag, joined, optional, optional_list};
use crate::{Period, Refresh, Schedule, SqlSecurity};

impl Display for SqlSecurity {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Definer(Some(user)) => write!(f, "DEFINER = {} SQL SECURITY DEFINER", Name(user)),
            Self::Definer(None) => f.write_str("SQL SECURITY DEFINER"),
            Self::Invoker => f.write_str("SQL SECURITY INVOKER"),
            Self::None => f.write_str("SQL SECURITY NONE"),
        }
    }
}

impl Display for Refresh {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("REFRESH")?;
        match self.schedule {
            Some(Schedule::Every { period, offset }) => {
                write!(f, " EVERY {period}{}", optional(" OFFSET ", offset))?
            }
            Some(Schedule::After(period)) => write!(f, " AFTER {period}")?,
            None => {}
        }
        write!(f, "{}", optional(" RANDOMIZE FOR ", self.randomize_for))?;
        write!(f, "{}", optional_list(" DEPENDS ON ", &self.depends_on))?;
        write!(f, "{}{}", optional_list(" SETTINGS ", &self.settings), flag(self.append, " APPEND"))
    }
}

impl Display for Period {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (mut rest, mut terms) = (*self, Vec::new());
        for (name, unit) in Self::UNITS {
            let (left, size) = if unit.months > 0 {
                (&mut rest.months, unit.months)
            } else {
                (&mut rest.seconds, unit.seconds)
            };
            terms.extend((*left >= size).then(|| format!("{} {name}", *left / size)));
            *left %= size;
        }
        if terms.is_empty() { f.write_str("0 SECOND") } else { joined(&terms, " ").fmt(f) }
    }
}
