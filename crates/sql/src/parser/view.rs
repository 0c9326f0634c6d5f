//! The clauses that only views have.

use hothouse_core::{Result, bail, err};

use super::Parser;
use crate::lexer::Kind;
use crate::{Period, Refresh, Schedule, SqlSecurity};

impl Parser<'_> {
    /// `DEFINER = user` and `SQL SECURITY kind`, in either order.
    pub fn sql_security(&mut self) -> Result<Option<SqlSecurity>> {
        let kinds = [
            ("DEFINER", SqlSecurity::Definer(None)),
            ("INVOKER", SqlSecurity::Invoker),
            ("NONE", SqlSecurity::None),
        ];
        let (mut definer, mut kind) = (None, None);
        loop {
            if definer.is_none() && self.skip("DEFINER") {
                self.skip("=");
                let user = (!self.skip("CURRENT_USER")).then(|| self.name_or_string()).transpose()?;
                definer = Some(SqlSecurity::Definer(user));
            } else if kind.is_none() && self.skip("SQL SECURITY") {
                kind = Some(self.choose(&kinds).ok_or_else(|| self.unexpected())?);
            } else {
                return Ok(match kind {
                    None | Some(SqlSecurity::Definer(_)) => definer.or(kind),
                    other => other,
                });
            }
        }
    }

    /// After the word REFRESH.
    pub fn refresh(&mut self) -> Result<Refresh> {
        let schedule = if self.eat("EVERY") {
            let (period, offset) = (self.period()?, self.after("OFFSET", Self::period)?);
            check_calendar(period, offset.unwrap_or_default())?;
            Some(Schedule::Every { period, offset })
        } else {
            self.after("AFTER", Self::period)?.map(Schedule::After)
        };
        let randomize_for = self.after("RANDOMIZE FOR", Self::period)?;
        let depends_on =
            self.after("DEPENDS ON", |parser| parser.list(Self::table_path))?.unwrap_or_default();
        if schedule.is_none() && depends_on.is_empty() {
            return Err(self.unexpected());
        }
        Ok(Refresh {
            schedule,
            randomize_for,
            depends_on,
            settings: self.settings_clause()?,
            append: self.eat("APPEND"),
        })
    }

    /// Such as `1 HOUR 30 MINUTES`.
    fn period(&mut self) -> Result<Period> {
        let mut period = Period::default();
        loop {
            let count = self.whole_number()?;
            let unit =
                Period::UNITS.iter().find(|(name, _)| self.eat(name) || self.skip(&format!("{name}S")));
            let (_, unit) = unit.ok_or_else(|| self.unexpected())?;
            let add = |sum: u32, unit: u32| {
                let sum = u32::try_from(u128::from(sum) + u128::from(count) * u128::from(unit));
                sum.map_err(|_| err!(BadArguments, "The interval of a refresh is too long"))
            };
            period = Period {
                months: add(period.months, unit.months)?,
                seconds: add(period.seconds, unit.seconds)?,
            };
            if !matches!(self.peek().kind, Kind::Number) {
                return Ok(period);
            }
        }
    }
}

fn check_calendar(period: Period, offset: Period) -> Result<()> {
    let shortest = |period: Period| u64::from(period.months) * 28 * 86400 + u64::from(period.seconds);
    if (period.months == 0) == (period.seconds == 0) {
        bail!(
            BadArguments,
            "REFRESH EVERY takes a positive interval, of months and years or of shorter units"
        );
    } else if shortest(offset) >= shortest(period) {
        bail!(BadArguments, "The OFFSET of a refresh must be shorter than its period");
    }
    Ok(())
}
