//! Units of time: INTERVAL, EXTRACT, DATE_ADD and DATE_DIFF.

use hothouse_core::{Error, IntervalKind, Result};

use super::Parser;
use super::literal::number;
use crate::Expr;

/// The fields of `'1 2:30:00' DAY TO SECOND` and `'1-6' YEAR TO MONTH`, in order.
const FIELDS: [IntervalKind; 6] = {
    use IntervalKind::{Day, Hour, Minute, Month, Second, Year};
    [Year, Month, Day, Hour, Minute, Second]
};

fn to_interval(kind: IntervalKind, amount: Expr) -> Expr {
    Expr::call(format!("toInterval{}", kind.name()), vec![amount])
}

fn amount(text: &str) -> Option<Expr> {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    digits.starts_with(|first: char| first.is_ascii_digit()).then_some(())?;
    number(digits, text.starts_with('-')).map(Expr::literal)
}

impl Parser<'_> {
    fn unit(&mut self) -> Result<IntervalKind> {
        let kind = IntervalKind::from_unit(self.spelling(0)).ok_or_else(|| self.missing("a unit of time"))?;
        self.advance();
        Ok(kind)
    }

    pub fn interval(&mut self) -> Result<Expr> {
        self.advance();
        let spelled_out = if self.at_string(0) { self.attempt(Self::spelled_out_intervals)? } else { None };
        let mut intervals = match spelled_out {
            Some(intervals) => intervals,
            None => {
                let amount = self.aliased_expr()?;
                vec![to_interval(self.unit()?, amount)]
            }
        };
        self.add_parent(super::limits::CALL_LEVELS)?;
        if intervals.len() == 1 { Ok(intervals.swap_remove(0)) } else { self.call("tuple", intervals) }
    }

    /// `'1 day 2 hours'` or `'1:30' HOUR TO MINUTE`.
    fn spelled_out_intervals(&mut self) -> Result<Vec<Expr>> {
        let text = self.string()?;
        let intervals: Option<Vec<Expr>> = if self.at_ahead(1, "TO") && !text.contains(char::is_alphabetic) {
            let first = self.unit()?;
            self.advance();
            let last = self.unit()?;
            let kinds: Vec<_> = FIELDS.into_iter().filter(|kind| (last..=first).contains(kind)).collect();
            let sign = if text.starts_with('-') { "-" } else { "" };
            let fields: Vec<_> = text.trim_start_matches(['-', '+']).split([' ', ':', '-']).collect();
            let pairs = kinds
                .iter()
                .zip(&fields)
                .map(|(kind, field)| Some(to_interval(*kind, amount(&format!("{sign}{field}"))?)));
            pairs.collect::<Option<_>>().filter(|_| kinds.len() == fields.len())
        } else {
            let words: Vec<_> = text.split_whitespace().collect();
            let pair =
                |pair: &[&str]| Some(to_interval(IntervalKind::from_unit(pair.get(1)?)?, amount(pair[0])?));
            words.chunks(2).map(pair).collect()
        };
        intervals.filter(|intervals| !intervals.is_empty()).ok_or_else(|| self.missing("a unit of time"))
    }

    /// The inside of `EXTRACT(field FROM time)` or `date_part('field', time)`.
    pub fn extract_field(&mut self) -> Result<Expr> {
        let field = self.name_or_string()?.to_ascii_lowercase();
        self.advance();
        let time = self.aliased_expr()?;
        let of = |function: &str| Expr::call(function, vec![time.clone()]);
        let with =
            |function: &str, left: Expr, right: u64| Expr::call(function, vec![left, Expr::literal(right)]);
        let era = |years: u64| with("plus", with("intDiv", with("minus", of("toYear"), 1), years), 1);
        let extracted = match (field.as_str(), IntervalKind::from_unit(&field)) {
            ("epoch", _) => of("toUnixTimestamp"),
            ("dow", _) => with("toDayOfWeek", time.clone(), 2),
            ("isodow", _) => of("toDayOfWeek"),
            ("doy", _) => of("toDayOfYear"),
            ("isoyear", _) => of("toISOYear"),
            ("decade", _) => with("intDiv", of("toYear"), 10),
            ("century", _) => era(100),
            ("millennium", _) => era(1000),
            (_, Some(IntervalKind::Day)) => of("toDayOfMonth"),
            (_, Some(IntervalKind::Week)) => of("toISOWeek"),
            (_, Some(kind)) => of(&format!("to{}", kind.name())),
            ("timezone_hour" | "timezone_minute", _) => {
                return Err(Error::unsupported(format!("EXTRACT({field})")));
            }
            _ => return Err(self.syntax_error("EXTRACT needs a unit of time")),
        };
        self.add_parent(4 * super::limits::CALL_LEVELS).map(|()| extracted)
    }

    fn at_unit_argument(&self) -> bool {
        IntervalKind::from_unit(self.spelling(0)).is_some() && self.at_ahead(1, ",")
    }

    /// The inside of `DATE_ADD(unit, amount, time)` or `DATE_ADD(time, interval)`.
    pub fn date_arithmetic(&mut self, function: &str) -> Result<Expr> {
        let mut arguments = self.list(Self::aliased_expr)?;
        if let [unit, amount, time] = &mut arguments[..]
            && let Some(kind) = unit.as_name().and_then(IntervalKind::from_unit)
        {
            let amount = std::mem::replace(amount, Expr::asterisk());
            arguments = vec![std::mem::replace(time, Expr::asterisk()), to_interval(kind, amount)];
            self.add_parent(super::limits::CALL_LEVELS)?;
        }
        self.call(function, arguments)
    }

    /// The inside of `DATE_DIFF(unit, start, end)`, where the unit may be a bare word.
    pub fn date_difference(&mut self) -> Result<Expr> {
        let mut arguments = Vec::new();
        if self.at_unit_argument() {
            arguments.push(Expr::literal(self.unit()?.name().to_ascii_lowercase()));
            self.advance();
        }
        arguments.extend(self.list(Self::aliased_expr)?);
        self.call("dateDiff", arguments)
    }
}
