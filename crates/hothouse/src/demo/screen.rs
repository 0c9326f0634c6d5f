//! How the demo looks: in colour on a terminal, and plain in a pipe.

use std::io::Write;
use std::time::Duration;

use hothouse_core::Result;

const BAR_CELLS: f64 = 28.0;

#[derive(Clone, Copy)]
pub struct Screen {
    is_coloured: bool,
}

/// What one run of a query cost.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub time: Duration,
    pub requests: u64,
    pub bytes: u64,
}

impl Screen {
    pub fn new(is_terminal: bool) -> Self {
        Self { is_coloured: is_terminal && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()) }
    }

    pub fn heading(self, text: &str) -> Result<()> {
        self.text(&format!("\n{}\n", self.styled("1", text)))
    }

    pub fn text(self, text: &str) -> Result<()> {
        Ok(writeln!(std::io::stdout(), "{text}")?)
    }

    pub fn code(self, code: &str) -> Result<()> {
        code.lines().try_for_each(|line| self.text(&format!("  {}", self.styled("36", line))))
    }

    pub fn table(self, table: &str) -> Result<()> {
        table.lines().try_for_each(|line| self.text(&format!("  {line}")))
    }

    /// The first is the cold run, which the others are compared with.
    pub fn costs(self, costs: &[(&str, Cost)]) -> Result<()> {
        let titles = format!("  {:<14} {:>10} {:>15} {:>14}", "", "time", "store requests", "bytes fetched");
        self.text(&self.styled("2", &titles))?;
        let seconds = |cost: &Cost| cost.time.as_secs_f64().max(1e-6);
        let slowest = costs.iter().map(|(_, cost)| seconds(cost)).fold(0.0, f64::max);
        for (index, (name, cost)) in costs.iter().enumerate() {
            let bar = self.styled(if index == 0 { "33" } else { "32" }, &bar(seconds(cost) / slowest));
            let gain = match seconds(&costs[0].1) / seconds(cost) {
                ..1.1 => String::new(),
                gain @ ..10.0 => format!(" {gain:.1}x faster"),
                gain => format!(" {}x faster", grouped(gain as u64)),
            };
            let (time, bytes) = (duration(cost.time), size(cost.bytes));
            self.text(&format!("  {name:<14} {time:>10} {:>15} {bytes:>14}  {bar}{gain}", cost.requests))?;
        }
        Ok(())
    }

    fn styled(self, style: &str, text: &str) -> String {
        if self.is_coloured { format!("\x1b[{style}m{text}\x1b[0m") } else { text.into() }
    }
}

/// To an eighth of a cell, and never empty.
fn bar(share: f64) -> String {
    let eighths = ((share * BAR_CELLS * 8.0).round() as usize).max(1);
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}

pub fn duration(time: Duration) -> String {
    match time.as_secs_f64() * 1e3 {
        milliseconds @ ..10.0 => format!("{milliseconds:.2} ms"),
        milliseconds @ ..1000.0 => format!("{milliseconds:.0} ms"),
        milliseconds => format!("{:.2} s", milliseconds / 1e3),
    }
}

pub fn size(bytes: u64) -> String {
    match bytes {
        ..1000 => format!("{bytes} B"),
        1000..1_000_000 => format!("{:.1} kB", bytes as f64 / 1e3),
        _ => format!("{:.1} MB", bytes as f64 / 1e6),
    }
}

/// `1,234,567`.
pub fn grouped(number: u64) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        format!("{},{:03}", grouped(number / 1000), number % 1000)
    }
}
