//! The table function `generateRandom(structure[, seed[, max_string_length[, max_array_length]]])`.

use std::io::{self, Read};
use std::num::NonZeroU64;
use std::sync::Arc;

use futures::StreamExt;
use hothouse_core::{DataType, Error, Header, Result, Value, bail, memory};
use hothouse_formats::wire::write_varint;
use hothouse_formats::{Format, FormatOptions};
use hothouse_planner::{QueryContext, Source, table_function_arguments};
use hothouse_sql::TableFunctionCall;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::input::blocks;
use crate::piped::{Piped, structure};

const USUAL_LENGTH: u64 = 10;
const MAX_LENGTH: u64 = 1_000_000;

/// Endless RowBinary.
#[derive(Clone)]
struct Rows {
    header: Header,
    random: StdRng,
    max_string_length: u64,
    max_array_length: u64,
    pending: io::Cursor<Vec<u8>>,
}

pub async fn random_table(context: &QueryContext, call: &TableFunctionCall) -> Result<Source> {
    let mut arguments = table_function_arguments(context, &call.arguments).await?;
    if arguments.first().is_some_and(|first| first.as_str().is_none()) {
        arguments.insert(0, Value::Null);
    }
    let declared = structure(context, &call.name, &arguments).await?;
    let number = |index: usize, usual: u64, most: u64| -> Result<u64> {
        match arguments.get(index) {
            None | Some(Value::Null) => Ok(usual),
            Some(value) => match value.as_u64() {
                Some(number) if number <= most => Ok(number),
                _ => bail!(BadArguments, "Argument {} of generateRandom must be from 0 to {most}", index + 1),
            },
        }
    };
    let rows = Rows {
        header: declared.header,
        random: StdRng::seed_from_u64(number(1, rand::random(), u64::MAX)?),
        max_string_length: number(2, USUAL_LENGTH, MAX_LENGTH)?,
        max_array_length: number(3, USUAL_LENGTH, MAX_LENGTH)?,
        pending: io::Cursor::default(),
    };
    let (settings, zone) = (context.settings.clone(), context.time_zone());
    let open = move |limit: Option<usize>| {
        let mut settings = (*settings).clone();
        let needed = limit.and_then(|rows| NonZeroU64::new(rows as u64));
        settings.max_block_size = settings.max_block_size.min(needed.unwrap_or(NonZeroU64::MAX));
        let options = FormatOptions::new(&settings, zone);
        let reader =
            Format::from_name("RowBinary")?.reader(&rows.header, &options, Box::new(rows.clone()))?;
        Ok(blocks(reader).map(|block| Ok(block?.batch)).boxed())
    };
    Ok(Source::Table(Arc::new(Piped { columns: declared.columns, open: Arc::new(open) })))
}

impl Read for Rows {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.pending.position() == self.pending.get_ref().len() as u64 {
            let (header, mut row) = (self.header.clone(), Vec::new());
            header.iter().try_for_each(|column| self.write(&column.data_type, &mut row))?;
            self.pending = io::Cursor::new(row);
        }
        self.pending.read(buffer)
    }
}

impl Rows {
    fn length(&mut self, most: u64, out: &mut Vec<u8>) -> Result<u64> {
        let length = self.random.random_range(0..=most);
        write_varint(length, out);
        memory::check().map(|()| length)
    }

    fn write(&mut self, data_type: &DataType, out: &mut Vec<u8>) -> Result<()> {
        if data_type.as_qbit().is_some() {
            return Err(Error::unsupported("A QBit in generateRandom"));
        }
        let data_type = data_type.values();
        let width = data_type.fixed_size().unwrap_or(0);
        let ticks = |seconds: i128| seconds * 10i128.pow(data_type.scale().unwrap_or(0).into());
        let range = match data_type {
            _ if data_type.base().is_dynamic() => {
                return Err(Error::unsupported("A Dynamic or a Variant in generateRandom"));
            }
            DataType::LowCardinality(inner) => return self.write(inner, out),
            DataType::Nullable(inner) => {
                let is_null = **inner == DataType::Nothing || self.random.random_ratio(1, 16);
                out.push(is_null.into());
                return if is_null { Ok(()) } else { self.write(inner, out) };
            }
            DataType::Tuple(tuple) if !tuple.elements.is_empty() => {
                return tuple.elements.iter().try_for_each(|element| self.write(element, out));
            }
            DataType::String => {
                let length = self.length(self.max_string_length, out)?;
                out.extend((0..length).map(|_| self.random.random_range(b' '..=b'~')));
                return Ok(());
            }
            DataType::Enum8(members) | DataType::Enum16(members) => {
                let number =
                    i128::from(members.members()[self.random.random_range(0..members.members().len())].1);
                number..=number
            }
            DataType::Bool => 0..=1,
            DataType::Date32 => -25_567..=120_529,
            DataType::DateTime64 { .. } => 0..=ticks(u32::MAX.into()),
            _ if data_type.is_time_of_day() => 0..=ticks(86_400) - 1,
            DataType::Decimal { precision, .. } | DataType::Decimal256 { precision, .. } => {
                let most = 10i128.pow((*precision).min(38).into()) - 1;
                -most..=most
            }
            _ if width > 0 => {
                out.extend((0..width).map(|_| self.random.random::<u8>()));
                return Ok(());
            }
            _ => {
                let Some(element) = data_type.element() else {
                    return Err(Error::unsupported(format_args!("The type {data_type} in generateRandom")));
                };
                return (0..self.length(self.max_array_length, out)?)
                    .try_for_each(|_| self.write(&element, out));
            }
        };
        let number = self.random.random_range(range);
        out.extend(
            number.to_le_bytes().into_iter().chain(std::iter::repeat((number >> 127) as u8)).take(width),
        );
        Ok(())
    }
}
