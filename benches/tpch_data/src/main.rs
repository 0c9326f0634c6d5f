//! Writes each table at scale 1 as `NAME.tbl`, and each query's template as `N.sql`, into the current folder.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Write};

use tpchgen::generators::*;

fn write(table: &str, rows: impl IntoIterator<Item = impl Display>) -> io::Result<()> {
    let mut file = BufWriter::new(File::create(format!("{table}.tbl"))?);
    for row in rows {
        writeln!(file, "{}", row.to_string().trim_end_matches('|'))?;
    }
    file.flush()
}

fn main() -> io::Result<()> {
    write("region", RegionGenerator::new(1.0, 1, 1).iter())?;
    write("nation", NationGenerator::new(1.0, 1, 1).iter())?;
    write("part", PartGenerator::new(1.0, 1, 1).iter())?;
    write("supplier", SupplierGenerator::new(1.0, 1, 1).iter())?;
    write("partsupp", PartSuppGenerator::new(1.0, 1, 1).iter())?;
    write("customer", CustomerGenerator::new(1.0, 1, 1).iter())?;
    write("orders", OrderGenerator::new(1.0, 1, 1).iter())?;
    write("lineitem", LineItemGenerator::new(1.0, 1, 1).iter())?;
    for number in 1..=22 {
        std::fs::write(
            format!("{number}.sql"),
            tpchgen::q_and_a::queries::query(number).unwrap_or_default(),
        )?;
    }
    Ok(())
}
