//! Executable functions: programs that the config names, which get a block of arguments and give a value for each row.

mod process;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use hothouse_core::{DataType, Header, NamedType, Result, bail, err, memory};
use hothouse_formats::{FormatOptions, Statistics};
use hothouse_functions::cast::{Mode, assume_not_null, convert};
use hothouse_functions::columns::{Input, check_cancelled, joined};
use hothouse_functions::{Call, Cost, FunctionContext, Kernel, TypedExpr};
use hothouse_planner::ExternalFunction;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::process::{Process, Reply};
use crate::config::{Config, ExecutableFunction, Fragment};

pub type Executables = BTreeMap<String, Arc<Executable>>;

pub struct Executable {
    name: String,
    /// New with each reload, as the program may have changed. It is in the keys of the caches.
    pub id: String,
    pub declared: Arc<ExecutableFunction>,
    idle: Mutex<Vec<Process>>,
    slots: Semaphore,
    /// Drives the pipes and the timers, while the query's thread waits.
    io_threads: Handle,
}

/// Fails if a function has the name of a built-in one.
pub fn load(config: &Config, io_threads: &Handle) -> Result<Executables> {
    let load = |(name, declared): (&String, &Arc<ExecutableFunction>)| {
        if hothouse_functions::find(name).is_some() {
            bail!(FunctionAlreadyExists, "The executable function '{name}' has the name of a built-in one");
        }
        let executable = Executable {
            name: name.clone(),
            id: uuid::Uuid::new_v4().to_string(),
            declared: declared.clone(),
            idle: Mutex::default(),
            slots: Semaphore::new(declared.pool_size.unwrap_or(Semaphore::MAX_PERMITS)),
            io_threads: io_threads.clone(),
        };
        Ok((name.clone(), Arc::new(executable)))
    };
    config.executable_functions.iter().map(load).collect()
}

impl ExternalFunction for Executable {
    fn id(&self) -> &str {
        &self.id
    }

    fn is_deterministic(&self) -> bool {
        self.declared.is_deterministic
    }

    fn bind(
        self: Arc<Self>,
        parameters: Vec<TypedExpr>,
        arguments: Vec<TypedExpr>,
        context: &FunctionContext,
    ) -> Result<TypedExpr> {
        let (name, declared) = (&self.name, self.declared.clone());
        if parameters.len() != declared.parameters.len() {
            bail!(BadArguments, "Function {name} takes {} parameters", declared.parameters.len());
        } else if arguments.len() != declared.arguments.len() {
            bail!(
                NumberOfArgumentsDoesntMatch,
                "Function {name} takes {} arguments",
                declared.arguments.len()
            );
        }
        let words = self.words(&parameters, context)?;
        // As with other functions, a NULL gives NULL, unless the argument is declared to take it.
        let (mut inputs, mut nullable) = (Vec::new(), Vec::new());
        for (mut argument, NamedType { data_type, .. }) in arguments.into_iter().zip(&declared.arguments) {
            if argument.data_type.is_nullable() && !data_type.is_nullable() {
                let typed = convert(argument, &data_type.nullable(), Mode::Accurate, context)?;
                nullable.push(typed.clone());
                argument = assume_not_null(typed, context)?;
            }
            inputs.push(convert(argument, data_type, Mode::Accurate, context)?);
        }
        let identity = [TypedExpr::literal(self.id.as_str())?].into_iter().chain(parameters).collect();
        let options = FormatOptions::new(&context.settings, context.time_zone);
        let (cancellation, result_type) = (context.cancellation.clone(), declared.result.data_type.clone());
        let kernel = Kernel::new(result_type.clone(), move |input| {
            let result = self.run(&words, input, &options, &cancellation);
            result.map_err(|error| error.context(format_args!("while running the function {}", self.name)))
        });
        let kernel = kernel.costing(Cost::Fallible);
        let kernel = if declared.is_deterministic { kernel } else { kernel.volatile() };
        let result = Call::internal("executable", identity, context).apply(kernel, inputs)?;
        let result_type = result_type.nullable();
        if nullable.is_empty() || !result_type.is_nullable() {
            return Ok(result);
        }
        nullable.insert(0, result);
        let mask = Kernel::new(result_type, |input| input.array(0)).cheap().propagating_nulls(true);
        Call::internal("nullIfAnyNull", nullable.clone(), context).apply(mask, nullable)
    }
}

impl Executable {
    /// The program's arguments, with the values of the parameters.
    fn words(&self, parameters: &[TypedExpr], context: &FunctionContext) -> Result<Vec<OsString>> {
        let text = |(value, declared): (&TypedExpr, &NamedType)| {
            let value = convert(value.clone(), &declared.data_type, Mode::Accurate, context)?;
            let text = convert(value, &DataType::String, Mode::Plain, context)?.value();
            let text = text.as_ref().and_then(|text| text.as_bytes()).filter(|text| !text.contains(&0));
            let wrong = || {
                err!(BadArguments, "The parameter {} must be a constant without zero bytes", declared.name)
            };
            text.map(<[u8]>::to_vec).ok_or_else(wrong)
        };
        let values =
            parameters.iter().zip(&self.declared.parameters).map(text).collect::<Result<Vec<_>>>()?;
        let word = |fragments: &Vec<Fragment>| {
            let bytes = fragments.iter().flat_map(|fragment| match fragment {
                Fragment::Text(text) => text.as_bytes(),
                Fragment::Parameter(position) => &values[*position],
            });
            OsString::from_vec(bytes.copied().collect())
        };
        Ok(self.declared.words.iter().map(word).collect())
    }

    fn run(
        &self,
        words: &[OsString],
        input: &Input,
        options: &FormatOptions,
        cancellation: &CancellationToken,
    ) -> Result<ArrayRef> {
        let (declared, rows) = (&*self.declared, input.rows());
        let request = self.encode(input, options)?;
        let exchange = async {
            let _slot = self.slots.acquire().await;
            let mut process = match self.take_idle() {
                Some(process) => process,
                None => Process::start(&self.name, declared, words)?,
            };
            let decode = |bytes: &[u8]| self.decode(bytes, options);
            let reply = Reply { rows, decode: &decode };
            if declared.pool_size.is_none() {
                return process.run_to_exit(&request, reply).await;
            }
            // After a failure the process is in an unknown state, so it is dropped, which ends it.
            let values = process.exchange(&request, reply).await?;
            self.idle.lock().push(process);
            Ok(values)
        };
        let timed = async {
            let Some(limit) = declared.max_execution_time else { return exchange.await };
            let late =
                || err!(TimeoutExceeded, "A block took longer than max_command_execution_time = {limit:?}");
            tokio::time::timeout(limit, exchange).await.map_err(|_| late())?
        };
        let outcome = hothouse_core::scheduling::step_aside(|| {
            self.io_threads.block_on(cancellation.run_until_cancelled(timed))
        });
        check_cancelled()?;
        outcome.unwrap_or_else(|| bail!(QueryWasCancelled, "Query was cancelled"))
    }

    fn take_idle(&self) -> Option<Process> {
        std::iter::from_fn(|| self.idle.lock().pop()).find_map(Process::if_ready)
    }

    fn encode(&self, input: &Input, options: &FormatOptions) -> Result<Vec<u8>> {
        let (declared, rows) = (&*self.declared, input.rows());
        let mut bytes =
            if declared.sends_chunk_header { format!("{rows}\n").into_bytes() } else { Vec::new() };
        let header = Header::from(declared.arguments.clone());
        if header.is_empty() {
            return Ok(bytes);
        }
        let columns = (0..header.len()).map(|index| input.array(index)).collect::<Result<_>>()?;
        let mut writer = declared.format.writer(&header, options)?;
        for slice in hothouse_core::sharing::small_slices(header.batch(columns, rows)?) {
            memory::check()?;
            writer.batch(&slice, &mut bytes)?;
        }
        writer.finish(&Statistics::default(), &mut bytes).map(|()| bytes)
    }

    fn decode(&self, bytes: &[u8], options: &FormatOptions) -> Result<ArrayRef> {
        let header = Header::from(vec![self.declared.result.clone()]);
        // A first value that spells the column's name is a value all the same.
        let mut options = options.clone();
        let settings = Arc::make_mut(&mut options.settings);
        (settings.input_format_csv_detect_header, settings.input_format_tsv_detect_header) = (false, false);
        (settings.input_format_allow_errors_num, settings.input_format_allow_errors_ratio) =
            Default::default();
        memory::reserve(bytes.len() as u64)?;
        let reader =
            self.declared.format.reader(&header, &options, Box::new(std::io::Cursor::new(bytes.to_vec())))?;
        let mut batches = vec![RecordBatch::new_empty(header.arrow_schema())];
        for block in reader {
            batches.push(block?.batch);
        }
        joined(batches.iter().map(|batch| batch.column(0))).map(|(values, _)| values)
    }
}
