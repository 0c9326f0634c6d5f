//! Parsing on several threads gives the rows and the errors of parsing on one.

use hothouse_core::{DataType, Header, NamedType};

use super::{options, read, write};

/// The rows as text, or the error; and the sizes of the blocks.
fn outcome(format: &str, text: &str, changes: &[(&str, &str)]) -> (String, Vec<usize>) {
    let header: Header =
        vec![NamedType::new("n", DataType::UInt32), NamedType::new("s", DataType::String)].into();
    let options = options(&[&[("max_block_size", "2000")], changes].concat());
    match read(format, &header, text.as_bytes(), &options) {
        Ok(batches) => (
            String::from_utf8(write("TSV", &header, &batches, &options)).unwrap(),
            batches.iter().map(|batch| batch.num_rows()).collect(),
        ),
        Err(error) => (error.to_string(), Vec::new()),
    }
}

#[test]
fn pieces_change_no_row_and_no_error() {
    // In the second row of each format, what follows a line end looks like a row of its own.
    for (format, plain, broken) in [
        ("CSV", "#,@\r\n", "#,\"@\n7,seven\n\"\n"),
        ("TSV", "#\t@\n", "#\t@\\\n7\n"),
        ("JSONEachRow", "{\"n\":#,\"s\":\"@\"},\n", "{\"n\":#,\"s\":\"@\",\"x\":[\n{\"n\":7}\n]}\n"),
    ] {
        for (broken_every, faulty) in [(usize::MAX, None), (1, None), (3, None), (50, Some(13_579))] {
            let row = |n: usize| {
                let number = if faulty == Some(n) { "\"x\"".into() } else { n.to_string() };
                (if n.is_multiple_of(broken_every) { broken } else { plain })
                    .replace('#', &number)
                    .replace('@', &"a".repeat(40 + n % 23))
            };
            let text: String = (0..20_000).map(row).collect();
            for errors in ["0", "1"] {
                let allowed = ("input_format_allow_errors_num", errors);
                let sequential = outcome(format, &text, &[allowed, ("input_format_parallel_parsing", "0")]);
                let [on_one, on_three] =
                    ["1", "3"].map(|threads| outcome(format, &text, &[allowed, ("max_threads", threads)]));
                assert!(on_three.0 == sequential.0, "{format} {broken_every} {errors}");
                assert!(on_three == on_one, "{format} {broken_every} {errors}");
                let is_refused = faulty.is_some() && errors == "0";
                assert_eq!(on_three.1.is_empty(), is_refused, "{}", on_three.0.lines().next().unwrap());
                assert!(is_refused || on_three.1 != sequential.1, "{format} was not cut into pieces");
            }
        }
    }
}
